"""The future observations and Deterministics, given the longer latents."""

from typing import NamedTuple

import numpy as np
from pytensor.graph import Variable

from ..._errors import ModelError, listed
from ..._resizing.future_model import FutureModel
from ..._results.derived import check_not_random
from ..._results.forward_sampling import BatchedFunction, Elements, ForwardSampler
from ..._runtime.seeds import generator
from ..._types import Draws

#: The draws on which it is checked that an observation reads only its past.
_TRIAL_DRAWS = 20
#: Added to the values that are still to be drawn. Any draw that reads one of them then changes.
_DISTURBANCE = 1000

_Values = dict[str | Variable, np.ndarray]


class _Turn(NamedTuple):
    """One future time of an observed variable that reads its own past."""

    step: int
    name: str
    at: Elements


class FutureObservations:
    """Works out the future part of every variable to forecast."""

    def __init__(self, extension: FutureModel, latents: list[str]) -> None:
        """Write the functions, and refuse a latent that reads the observations."""
        self._extension = extension
        self._snapshot = snapshot = extension.snapshot
        inputs = list(extension.feedback.values())
        deterministics = {k: x for k, x in snapshot.deterministics.items() if k in extension.future}
        check_not_random(snapshot, deterministics)
        self._names = list(deterministics)
        self._function = BatchedFunction(snapshot, list(deterministics.values()), inputs)
        self._samplers = {
            k: ForwardSampler(snapshot, k, x, inputs) for k, x in extension.observations.items()
        }
        graphs = deterministics | extension.observations
        graphs |= {name: snapshot.free[name].placeholder for name in latents}
        #: Over the past and the future.
        self.shapes = {name: snapshot.evaluator.shape(x) for name, x in graphs.items()}
        for name in latents:
            if not snapshot.evaluator.roots(snapshot.free[name].dist).isdisjoint(inputs):
                raise ModelError(
                    f"'{name}' reads the values of {listed(extension.feedback)}, so it cannot be "
                    "forecast. Let the observations read their own past instead."
                )

    def _turns(self) -> list[_Turn]:
        """Return the future times of the variables that read their own past, in order."""
        turns = []
        for name in self._extension.feedback:
            cuts = self._extension.future[name]
            axis = next(i for i, cut in enumerate(cuts) if cut.start)
            for step, t in enumerate(range(cuts[axis].start, self.shapes[name][axis])):
                turns.append(_Turn(step, name, (*cuts[:axis], t, *cuts[axis + 1 :])))
        return sorted(turns, key=lambda turn: turn.step)

    def _feed_back(self, values: _Values, count: int, rng: np.random.Generator) -> None:
        """Draw the observations that read their own past, one time after another."""
        feedback = self._extension.feedback
        for var in feedback.values():
            values[var] = np.repeat(self._snapshot.evaluator.value(var)[None], count, axis=0)
        turns = self._turns()
        for i, (step, name, at) in enumerate(turns):
            if step == 0:
                self._check_causal(values, min(count, _TRIAL_DRAWS), turns[i:])
            drawn = self._samplers[name](self._snapshot, values, count, rng, at)
            var = feedback[name]
            values[var] = values[var].astype(np.result_type(values[var], drawn), copy=False)
            values[var][:, *at] = drawn

    def _check_causal(self, values: _Values, count: int, turns: list[_Turn]) -> None:
        """Refuse the first turn if it reads a value that is still to be drawn."""
        feedback = self._extension.feedback
        plain = {key: x[:count] for key, x in values.items()}
        disturbed = plain | {var: plain[var].copy() for var in feedback.values()}
        for turn in turns:
            disturbed[feedback[turn.name]][:, *turn.at] += _DISTURBANCE
        _, name, at = turns[0]
        first = self._samplers[name](self._snapshot, plain, count, generator(0), at)
        second = self._samplers[name](self._snapshot, disturbed, count, generator(0), at)
        if not np.array_equal(first, second, equal_nan=True):
            raise ModelError(
                f"'{name}' reads observed values of its own time or later, so it cannot be "
                "forecast. Hold what it needs of them, such as totals, in a pm.Data of its own."
            )

    def __call__(self, given: Draws, count: int, rng: np.random.Generator) -> Draws:
        """Return the future, given draws of the hyperparameters and of the longer latents."""
        values: _Values = {**given}
        self._feed_back(values, count, rng)
        values |= zip(self._names, self._function(self._snapshot, values), strict=True)
        values |= {name: values[var] for name, var in self._extension.feedback.items()}
        future = {}
        for name, cuts in self._extension.future.items():
            if name in values:
                future[name] = np.broadcast_to(values[name], (count, *self.shapes[name]))[:, *cuts]
            else:
                future[name] = self._samplers[name](self._snapshot, values, count, rng, cuts)
        return future
