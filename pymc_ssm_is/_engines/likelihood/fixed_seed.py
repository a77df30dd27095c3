"""An estimator with its random numbers fixed, which makes it a smooth function of the inputs."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._arrays import Array
from ..._kernels.dispatch.columns import MEAN, MEANS_ONLY
from ..._ops.compiled_functions import CompiledFunction
from ..._ops.fixed_seed_estimator import Driver, FixedSeedEstimator
from ..._runtime.seeds import seeds
from ..._types import Function, Point
from ..interface.protocol import Evaluation
from .estimator import Estimator
from .failures import has_diverged


@dataclass(frozen=True)
class FixedSeedLikelihood:
    """The `Likelihood` of a form that the likelihood kernel takes."""

    estimator: Estimator
    key: int

    @cached_property
    def seeded(self) -> FixedSeedEstimator:
        return self.estimator.with_seed(self.key)

    @property
    def name(self) -> str:
        return repr(self.estimator.method)

    @property
    def is_laplace(self) -> bool:
        return not (self.estimator.rounds or self.estimator.sets)

    @property
    def is_random(self) -> bool:
        return bool(self.estimator.sets or self.seeded.n_fit)

    def reseeded(self, rng: np.random.Generator) -> "FixedSeedLikelihood":
        return FixedSeedLikelihood(self.estimator, *seeds(rng, 1))

    def value(self, inputs: Array) -> float:
        return self.estimator.run(inputs, self.seeded).value

    def function(self, warm: bool = False) -> Function:
        """Return the value and the gradient as a function, for one thread if it is `warm`."""
        space, seeded = self.estimator.space, self.seeded
        remembers = warm and seeded.driver != Driver.CROSS_ENTROPY  # which gives no summary
        program = space.program.copy() if remembers else space.program

        def function(inputs: Array) -> tuple[float, Array]:
            outcome = program.run(inputs, seeded, gradient=True, summary=MEANS_ONLY * remembers)
            if remembers and not outcome.status:
                program.numbers[space.packed.guesses] = outcome.summary[:, MEAN]
            return outcome.value, outcome.gradient

        return function

    def compiled(self) -> CompiledFunction:
        return self.estimator.space.program.compiled(self.seeded)

    def evaluation(self, inputs: Array) -> Evaluation:
        """Return the value after a search from the usual start, and how that went."""
        estimator = self.estimator
        outcome = estimator.run(inputs, self.seeded)

        def check(point: Point) -> tuple[int, bool]:
            estimator.checked(outcome, point)
            is_sound = not (
                estimator.rounds and has_diverged(estimator.space, inputs, outcome.value)
            )
            return estimator.rounds_taken(outcome), is_sound

        return Evaluation(outcome.value, check)
