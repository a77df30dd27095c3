"""One estimate of the log-likelihood, with a warning if it should not be trusted."""

from dataclasses import dataclass, field, replace

import numpy as np

from ..._arrays import Array
from ..._errors import warn
from ..._kernels.system import statuses
from ..._methods import Laplace, Method
from ..._ops.program import Outcome
from ..._recognition.state_space import StateSpace
from ..._results.weights import Weights
from ..._runtime.seeds import generator
from ..._types import Point, Seed
from ..likelihood import auto_method
from ..likelihood.estimator import Estimator
from ..likelihood.nested import NestedLaplace
from . import degeneracy
from .multimodality import check_modes, has_diverged
from .precision import check_noise_free

#: Paths are too few if their effective size is below this share, and also below this number. The
#: mcse is then itself unreliable.
_LEAST_SHARE, _ENOUGH_PATHS = 0.02, 100
#: The same for the particles at their worst time. A filter recovers from far fewer.
_LEAST_PARTICLE_SHARE, _ENOUGH_PARTICLES = 1 / 8, 5
#: What `likelihood.nested` does with its outer series. Beside their Hessian these draws cost
#: little.
_NESTED = Laplace(1024)


@dataclass(frozen=True)
class Estimate:
    """An estimate of the log-likelihood.

    Attributes
    ----------
    value : float
        With all constants, and without the priors. The bias of the log of a mean is corrected.
    mcse : float
        Its Monte Carlo standard error. It is 0 without draws, whatever the approximation's error.
    log_weights : ndarray
        One per path, or (groups, paths) if the model falls into independent groups of series.
    efficiency : float
        The effective sample size over the number of paths. NaN without draws.
    pareto_k : float
        The shape of the weights' tail; above 0.7 is poor. NaN with under 25 independent draws.
    max_weight : float
        The largest share of the total weight on one path.
    finite_variance_p : float
        The p-value of the hypothesis that the weights have a finite variance.
    converged : bool
        Whether the mode of the latents was found. If not, `value` is -inf.
    method
        The method, as chosen by "auto".
    n_rounds : int
        How often the proposal was refitted.

    For a particle filter the weights are those at the end, `efficiency` is the lowest at any time,
    and the mean of exp(`value`) is the likelihood. With several groups, the figures on the weights
    are those of the worst.

    Examples
    --------
    >>> with pm.Model():
    ...     level = ssm.LocalLevel("level", sigma=38.33, shape=100)
    ...     y = pm.Normal("y", level, 122.88, observed=ssm.datasets.nile()["flow"])
    ...     round(ssm.compile_likelihood()({}).value, 2)
    -632.55
    """

    value: float
    mcse: float
    converged: bool
    method: Method
    _weights: Weights | None = field(default=None, repr=False, compare=False)
    n_rounds: int = field(default=0, kw_only=True)

    @property
    def log_weights(self) -> Array:
        if self._weights is None:
            return np.empty(0)
        return self._weights.log[0] if len(self._weights.log) == 1 else self._weights.log

    @property
    def efficiency(self) -> float:
        return np.nan if self._weights is None else self._weights.efficiency

    @property
    def pareto_k(self) -> float:
        return np.nan if self._weights is None else self._weights.pareto_k

    @property
    def max_weight(self) -> float:
        return np.nan if self._weights is None else self._weights.max_weight

    @property
    def finite_variance_p(self) -> float:
        return np.nan if self._weights is None else self._weights.finite_variance_p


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


def _nested(space: StateSpace, point: Point, rng: np.random.Generator) -> Estimate:
    """Return the estimate for a form that has an inner one."""
    _, weights = NestedLaplace(space).weighted(point, _NESTED.n_samples // 2, rng)
    weights = replace(weights, log=weights.log + space.other_observations(point))
    weights.check(_LEAST_SHARE * _NESTED.n_samples, "the likelihood", "Use ssm.sample.")
    value = weights.log_means[0] + weights.variance / 2
    return Estimate(float(value), float(np.sqrt(weights.variance)), True, _NESTED, weights)


def estimate(space: StateSpace, method: Method | str, point: Point, random_seed: Seed) -> Estimate:
    """Return the log-likelihood of all observed variables at a point."""
    if space.inner:
        return _nested(space, point, generator(random_seed))
    inputs = space.inputs_at(point)
    estimator = auto_method.at_point(space, method, inputs)
    outcome = estimator.run(inputs, estimator.job(generator(random_seed)))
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
