"""The log-likelihood or log posterior of a state-space form, on the unconstrained scale."""

import copy
from functools import partial

from ..._arrays import Array
from ..._kernels.dispatch.columns import MEAN, MEANS_ONLY
from ..._ops.job import Driver, Job
from ..._ops.program import Outcome, Program
from ..._recognition.state_space import StateSpace
from .unconstrained import Unconstrained


class Objective(Unconstrained[StateSpace]):
    """What the optimiser climbs and NUTS samples. Call it with a job and a vector."""

    _warm: Program | None = None

    def warm(self) -> "Objective":
        """Return a copy for one thread, whose searches start from the mode at its last call."""
        other = copy.copy(self)
        other._warm = self.space.program.copy()
        return other

    def _run(self, inputs: Array, job: Job) -> Outcome:
        """Run the kernel for a gradient, and if this is a `warm` copy, remember the mode."""
        if self._warm is None or job.driver == Driver.CROSS_ENTROPY:  # which gives no summary
            return self.space.program.run(inputs, job, gradient=True)
        outcome = self._warm.run(inputs, job, gradient=True, summary=MEANS_ONLY)
        if not outcome.status:
            self._warm.numbers[self.space.packed.guesses] = outcome.summary[:, MEAN]
        return outcome

    def _likelihood(self, job: Job, inputs: Array) -> tuple[float, Array]:
        outcome = self._run(inputs, job)
        return outcome.value, outcome.gradient

    def __call__(self, job: Job, x: Array) -> tuple[float, Array]:
        """Return the value and its gradient; -inf and zeros where either is not finite."""
        return self.plus(partial(self._likelihood, job), x)
