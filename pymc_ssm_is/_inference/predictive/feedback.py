"""Draw observations that read their own past, one time after another."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from pytensor.graph import Variable

from ..._arrays import Ints
from ..._errors import ModelError
from ..._recognition.model.snapshot import Observed, Snapshot
from ..._results.forward_sampling import Elements, ForwardSampler
from ..._runtime.seeds import generator

#: The draws on which it is checked that an observation reads only its past.
_TRIAL_DRAWS = 20
#: Added to the values that are still to be drawn. Any draw that reads one of them then changes.
_DISTURBANCE = 1000

#: Draws of the free variables by name, and of what stands for a `pm.Data` by that input.
Values: TypeAlias = dict[str | Variable, np.ndarray]


class Turn(NamedTuple):
    """The elements of one observed variable at one time."""

    step: int
    name: str
    at: Elements


class Feedback:
    """Writes draws of observations into the `pm.Data` that holds them."""

    def __init__(
        self,
        snapshot: Snapshot,
        observed: Mapping[str, Observed],
        inputs: Mapping[str, Variable],
        samplers: Mapping[str, ForwardSampler],
    ) -> None:
        """`inputs` stand for some of the `pm.Data`, by name, in the graphs of the `samplers`."""
        self._snapshot = snapshot
        self._inputs = list(inputs.values())
        self._samplers = samplers
        #: By observed variable: the input that holds it, and its flat positions there.
        self._held: dict[str, tuple[Variable, Ints]] = {}
        for name, x in observed.items():
            if x.source and x.source.name in inputs:
                var = inputs[x.source.name]
                numbers = np.arange(np.prod(var.type.shape)).reshape(var.type.shape)
                self._held[name] = var, x.source.of(numbers)

    @property
    def names(self) -> list[str]:
        """The observed variables that are fed back."""
        return list(self._held)

    def start(self, count: int) -> Values:
        """Return the inputs for so many draws, with the data in each."""
        value = self._snapshot.evaluator.value
        return {x: np.repeat(value(x)[None], count, axis=0) for x in self._inputs}

    def read(self, values: Values, name: str) -> np.ndarray:
        """Return the draws of an observed variable."""
        var, positions = self._held[name]
        return values[var].reshape(len(values[var]), -1)[:, positions]

    def _write(self, values: Values, turn: Turn, drawn: np.ndarray) -> None:
        var, positions = self._held[turn.name]
        values[var] = values[var].astype(np.result_type(values[var], drawn), copy=False)
        values[var].reshape(len(drawn), -1)[:, positions[turn.at]] = drawn

    def _check_causal(self, values: Values, count: int, turns: Sequence[Turn]) -> None:
        """Refuse the first turn if it reads a value that is still to be drawn."""
        plain = {key: x[:count] for key, x in values.items()}
        disturbed = plain | {var: plain[var].copy() for var in self._inputs}
        for turn in turns:
            self._write(disturbed, turn, self.read(plain, turn.name)[:, *turn.at] + _DISTURBANCE)
        _, name, at = turns[0]
        first = self._samplers[name](self._snapshot, plain, count, generator(0), at)
        second = self._samplers[name](self._snapshot, disturbed, count, generator(0), at)
        if not np.array_equal(first, second, equal_nan=True):
            raise ModelError(
                f"'{name}' reads observed values of its own time or later, so it cannot be "
                "forecast. Hold what it needs of them, such as totals, in a pm.Data of its own."
            )

    def run(
        self, values: Values, count: int, turns: Sequence[Turn], rng: np.random.Generator
    ) -> None:
        """Draw these turns in order, into the inputs among `values`."""
        for i, turn in enumerate(turns):
            if turn.step == 0:
                self._check_causal(values, min(count, _TRIAL_DRAWS), turns[i:])
            self._write(
                values, turn, self._samplers[turn.name](self._snapshot, values, count, rng, turn.at)
            )
