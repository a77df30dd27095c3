"""The posterior of the hyperparameters, with a search for the mode at each point."""

from typing import Any

import numpy as np
import pymc as pm

from ..._arrays import Array
from ..._errors import ModelError
from ..._methods import Laplace, Method
from ..._objective.nearby import usable_start
from ..._objective.normal_approximation import NormalApproximation
from ..._objective.unconstrained import Unconstrained
from ..._ops.likelihood import log_likelihood
from ..._recognition.marginal_model import marginal_model
from ..._recognition.state_space import StateSpace
from ..._types import Function, Point
from ..interface.protocol import Likelihood, NoisyLikelihood
from ..likelihood import auto_method
from ..likelihood.estimator import Estimator
from ..likelihood.fixed_seed import FixedSeedLikelihood
from ..likelihood.survey import approximate_posterior

#: The variance of the log of a filter's estimate at which PMMH does best.
_PMMH_VARIANCE = 0.8
#: The pilot runs that measure it. They are at the initial point, where the filter may have an
#: easier time than in the posterior, so there is a floor on the particles too.
_PILOT_RUNS, _FEWEST_PARTICLES = 4, 500


class Searched:
    """The log posterior for one likelihood and one thread."""

    def __init__(self, objective: Unconstrained[Any], likelihood: Likelihood) -> None:
        self.objective = objective.taped()
        self._function = likelihood.function()

    def likelihoods(self, inputs: Array) -> tuple[Array, Array]:
        values, gradients = zip(*map(self._function, np.ascontiguousarray(inputs)), strict=True)
        return np.array(values), np.array(gradients)

    def __call__(self, x: Array) -> tuple[float, Array]:
        return self.objective.plus(self._function, x)

    def many(self, xs: Array) -> list[tuple[float, Array]]:
        return [self(x) for x in xs]


def has_gradient(space: StateSpace) -> bool:
    """Return whether nutpie should call the kernel itself. A series is better off compiled."""
    return space.is_smooth and not space.not_marginalised


def rough_posterior(space: StateSpace, near: Array | None = None) -> Function:
    """Return the log posterior by Laplace's method, which serves near any point."""
    likelihood = FixedSeedLikelihood(Estimator(space, Laplace()), 0)
    return Searched(Unconstrained.for_sampling(space), likelihood)


def usable_point(space: StateSpace, point: Point) -> Point:
    """Return the initial point, or one nearby if that has no likelihood or no gradient."""
    if not has_gradient(space) or space.particle_only:
        return point
    objective = Unconstrained.for_sampling(space)
    x = objective.unconstrain(point)
    moved = usable_start(rough_posterior(space), x)
    return point if np.array_equal(moved, x) else objective.natural(moved)


def surveyed(
    space: StateSpace, start: Point, method: Method
) -> tuple[StateSpace, NormalApproximation | None]:
    """Return the form with its searches centred, and a first idea of the posterior."""
    found = approximate_posterior(space, start, method) if has_gradient(space) else None
    if found is None:
        return space, None
    centred = space.starting_from(found.inputs(found.centre))
    return centred, found._replace(objective=Unconstrained.for_sampling(centred))


def sized_for_pmmh(estimator: Estimator, inputs: Array, rng: np.random.Generator) -> Estimator:
    sized = auto_method.with_enough(estimator, [inputs] * _PILOT_RUNS, _PMMH_VARIANCE, rng)
    return sized.with_size(max(sized.size, _FEWEST_PARTICLES))


def noisy_likelihood(estimator: Estimator) -> NoisyLikelihood:
    """Return a particle filter as PMMH takes it."""

    def estimate(inputs: Array, key: int) -> float:
        return estimator.run(inputs, estimator.with_seed(key)).value

    def failure(point: Point) -> ModelError | None:
        status = estimator.run(estimator.space.inputs_at(point), estimator.with_seed(0)).status
        return estimator.failure(status, point) if status else None

    return NoisyLikelihood(estimate, failure, estimator.remedy)


def model_with(likelihood: FixedSeedLikelihood) -> pm.Model:
    """Return the marginal model, in which the likelihood is a PyTensor Op."""
    space = likelihood.estimator.space
    return marginal_model(space, log_likelihood(space.program, space.inputs, likelihood.seeded))
