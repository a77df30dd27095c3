"""One estimate of the log-likelihood, with a warning if it should not be trusted."""

import numpy as np

from ..._arrays import Array
from ..._errors import warn
from ..._kernels.system import statuses
from ..._ops.program import Outcome
from ..._results.weights import Weights
from ..._types import Point
from ..interface.estimate import Estimate
from ..likelihood.estimator import Estimator
from ..likelihood.failures import has_diverged
from . import degeneracy
from .multimodality import check_modes
from .precision import check_noise_free

#: Paths are too few if their effective size is below this share, and also below this number. The
#: mcse is then itself unreliable.
_LEAST_SHARE, _ENOUGH_PATHS = 0.02, 100
#: The same for the particles at their worst time. A filter recovers from far fewer.
_LEAST_PARTICLE_SHARE, _ENOUGH_PARTICLES = 1 / 8, 5


def _failed(estimator: Estimator, status: int, point: Point) -> Estimate:
    """Return -inf with a warning if another point or seed may do, and otherwise raise."""
    error = estimator.failure(status, point)
    particles_died = estimator.has_particles and status == statuses.INVALID_DENSITY
    search_failed = status == statuses.NO_MODE and not estimator.space.diffuse
    if not (particles_died or search_failed):
        raise error
    warn(str(error))
    return Estimate(-np.inf, np.nan, False, estimator.method)


def _check_weights(estimator: Estimator, inputs: Array, outcome: Outcome, weights: Weights) -> None:
    advice = f"Its error may exceed the mcse. {estimator.remedy}"
    if not estimator.has_particles:
        weights.check(min(_LEAST_SHARE * estimator.size, _ENOUGH_PATHS), "the likelihood", advice)
    elif not degeneracy.check(estimator, inputs, outcome, estimator.remedy):
        least = min(_LEAST_PARTICLE_SHARE * estimator.size, _ENOUGH_PARTICLES)
        weights.check(least, "the filter at its worst time", advice)


def estimate(estimator: Estimator, point: Point, rng: np.random.Generator) -> Estimate:
    """Return the log-likelihood of all observed variables at a point."""
    space = estimator.space
    inputs = space.inputs_at(point)
    outcome = estimator.run(inputs, estimator.seeded(rng))
    if outcome.status:
        return _failed(estimator, outcome.status, point)
    if not estimator.is_plain_filter:
        check_modes(space, inputs)
        check_noise_free(space, point)
        if estimator.rounds and not space.log_concave:
            has_diverged(space, inputs, outcome.value)

    value = outcome.value + space.other_observations(point)
    rounds = estimator.rounds_taken(outcome)
    if not estimator.sets:
        return Estimate(value, 0.0, True, estimator.method, n_rounds=rounds)
    outcome.log_weights[0] += value - outcome.value  # the first group takes the other observations
    weights = estimator.weights(outcome)
    _check_weights(estimator, inputs, outcome, weights)
    mcse = float(np.sqrt(weights.variance))
    return Estimate(value, mcse, True, estimator.method, weights, n_rounds=rounds)
