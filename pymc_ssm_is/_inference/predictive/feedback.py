"""Draw observations that read their own past, one time after another."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from pytensor.graph import Variable

from ..._errors import ModelError
from ..._recognition.model.snapshot import Observed, Snapshot
from ..._resizing.lags import Copy
from ..._results.forward_sampling import Elements, ForwardSampler
from ..._runtime.seeds import generator

#: The draws on which it is checked that an observation reads only its past.
_TRIAL_DRAWS = 20
#: Added to the values that are still to be drawn. Any draw that reads one of them then changes.
_DISTURBANCE = 1000

#: Draws of variables by name, and of an array that holds observations by its input.
Values: TypeAlias = dict[str | Variable, np.ndarray]


class Turn(NamedTuple):
    """The elements of one observed variable at one time."""

    step: int
    name: str
    at: Elements
    #: Whether it keeps any data that there are. Otherwise it is drawn in spite of them.
    keeps_data: bool = False


class Feedback:
    """Writes draws of observations into the arrays that hold copies of them."""

    def __init__(
        self,
        snapshot: Snapshot,
        observed: Mapping[str, Observed],
        copies: Sequence[Copy],
        samplers: Mapping[str, ForwardSampler],
    ) -> None:
        """The arrays of the `copies` are inputs of the `samplers`."""
        self._snapshot = snapshot
        self._copies = copies
        self._samplers = samplers
        self._observed = {x.name: observed[x.name] for x in copies}

    @property
    def names(self) -> list[str]:
        """The observed variables that are fed back."""
        return list(self._observed)

    def start(self, count: int) -> Values:
        """Return those variables and their arrays for so many draws, with the data in each."""
        values: Values = {name: x.data for name, x in self._observed.items()}
        values |= {x.array: self._snapshot.evaluator.value(x.array) for x in self._copies}
        return {key: np.repeat(x[None], count, axis=0) for key, x in values.items()}

    def _write(self, values: Values, turn: Turn, drawn: np.ndarray) -> None:
        copies = [x for x in self._copies if x.name == turn.name]
        for key in (turn.name, *(x.array for x in copies)):  # a count that overflows is NaN
            values[key] = values[key].astype(np.result_type(values[key], drawn), copy=False)
        own = values[turn.name]
        own[:, *turn.at] = drawn
        is_drawn = np.zeros(own.shape[1:], dtype=bool)
        is_drawn[turn.at] = True
        for _, array, sources, targets in copies:
            taken = is_drawn.ravel()[sources]
            flat = values[array].reshape(len(own), -1)
            flat[:, targets[taken]] = own.reshape(len(own), -1)[:, sources[taken]]

    def _check_causal(self, values: Values, count: int, turns: Sequence[Turn]) -> None:
        """Refuse the first turn if it reads a value that is still to be drawn."""
        plain = {key: x[:count] for key, x in values.items()}
        disturbed = plain | {key: plain[key].copy() for key in self.start(0)}
        for turn in turns:
            self._write(disturbed, turn, plain[turn.name][:, *turn.at] + _DISTURBANCE)
        _, name, at, _ = turns[0]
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
        """Draw these turns in order, into `values`."""
        for i, turn in enumerate(turns):
            if turn.step == 0:
                self._check_causal(values, min(count, _TRIAL_DRAWS), turns[i:])
            drawn = self._samplers[turn.name](self._snapshot, values, count, rng, turn.at)
            if turn.keeps_data:
                x = self._observed[turn.name]
                drawn = np.where(x.mask[turn.at], x.data[turn.at], drawn)
            self._write(values, turn, drawn)
