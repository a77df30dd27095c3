"""The likelihood as a function, and as a PyMC model."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pymc as pm

from .._arrays import Array
from .._errors import warn
from .._inference.diagnostics import degeneracy
from .._inference.diagnostics.multimodality import check_modes, has_diverged
from .._inference.likelihood import auto_method
from .._inference.likelihood.estimator import Estimator, generator
from .._kernels.system import statuses
from .._methods import Method
from .._recognition.marginal_model import marginal_model
from .._recognition.recognise import recognise
from .._recognition.state_space import StateSpace
from .._results.user_params import UserParams
from .._results.weights import Weights
from .._types import Point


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


def estimate(space: StateSpace, method: Method | str, point: Point, random_seed: Any) -> Estimate:
    inputs = space.inputs_at(point)
    estimator = auto_method.at_point(space, method, inputs)
    outcome = estimator.run(inputs, estimator.job(generator(random_seed)))
    if status := outcome.status:
        error, lost = (
            estimator.failure(status, point),
            estimator.has_particles and status == statuses.INVALID_DENSITY,
        )
        if not lost and (status != statuses.NO_MODE or space.diffuse):
            raise error
        warn(str(error))
        return Estimate(-np.inf, np.nan, False, estimator.method)
    if not estimator.is_plain_filter:
        check_modes(space, inputs)
        if estimator.rounds and not space.log_concave:
            has_diverged(space, inputs, outcome.value)
    value, weights = outcome.value + space.other_observations(point), None
    if estimator.sets:
        outcome.log_weights[0] += value - outcome.value
        weights = estimator.weights(outcome)
        advice = f"Its error may exceed the mcse. {estimator.remedy}"
        if not estimator.has_particles:
            weights.check(min(0.02 * estimator.size, 100), "the likelihood", advice)
        elif not degeneracy.check(estimator, inputs, outcome, estimator.remedy):
            weights.check(min(5, estimator.size / 8), "the filter at its worst time", advice)
    return Estimate(
        value, float(np.sqrt(weights.variance)) if weights else 0.0, True, estimator.method, weights
    )


class _Likelihood:
    def __init__(self, model: pm.Model, latents: Any, method: Method | str, seed: Any) -> None:
        self._model, self._latents, self._method, self._seed = model, latents, method, seed
        self._recognise()

    def _recognise(self) -> None:
        space = recognise(self._model, self._latents)
        self._space, self._parameters = space, UserParams(space)
        Estimator.of(space, self._method)  # refuses now what cannot work
        space.program  # noqa: B018 (compile now, not in the first call)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Likelihood, (self._model, self._latents, self._method, self._seed)

    def __call__(
        self, params: Mapping[str, Any] | None = None, random_seed: Any = None
    ) -> Estimate:
        if not self._space.snapshot.is_current():
            self._recognise()
        seed = self._seed if random_seed is None else random_seed
        return estimate(self._space, self._method, self._parameters.single(params), seed)


def compile_likelihood(
    model: pm.Model | None = None,
    *,
    latents: Any = None,
    method: Method | str = "auto",
    random_seed: Any = None,
) -> Callable[..., Estimate]:
    """Return the log-likelihood as a function of the hyperparameters.

    Parameters
    ----------
    model, latents, method
        See `marginalize`.
    random_seed
        Serves the calls that give none. With an integer, those all use the same random numbers.

    Returns
    -------
    callable
        `(params: dict, random_seed=None) -> Estimate`, with `params` on their natural scale. It
        follows `pm.set_data`.

    Examples
    --------
    >>> with pm.Model():
    ...     level = ssm.LocalLevel("level", sigma=pm.HalfNormal("sigma"), shape=192)
    ...     counts = ssm.datasets.seatbelts()["van_killed"]
    ...     y = pm.Poisson("y", pm.math.exp(level), observed=counts)
    ...     likelihood = ssm.compile_likelihood()
    >>> likelihood({"sigma": 0.03}, random_seed=1).efficiency > 0.9
    True
    """
    return _Likelihood(pm.modelcontext(model), latents, method, random_seed)


def marginalize(
    model: pm.Model | None = None,
    *,
    latents: Any = None,
    method: Method | str = "auto",
    random_seed: Any = None,
) -> pm.Model:
    """Return a model over the hyperparameters alone, with the latents integrated out.

    Its log density is a smooth deterministic function with a gradient, since the random numbers are
    fixed. It is -inf where there is no valid likelihood. The data are those of the moment: call
    this again after `pm.set_data`.

    Parameters
    ----------
    model : pm.Model, optional
        By default the model in context.
    latents : list of str or variables, optional
        The variables to integrate out. By default, every Gaussian time series that is recognised.
    method : str or method
        "auto", "laplace", "eis", "ce", "twisted", "bootstrap", "guided", "auxiliary", or an object
        such as `EIS(n_samples=1024)`. Particle methods have no gradient, and cannot serve here.
    random_seed
        Anything that PyMC takes as a seed.

    Examples
    --------
    >>> with pm.Model():
    ...     level = ssm.LocalLevel("level", sigma=pm.HalfNormal("sigma"), shape=20)
    ...     y = pm.Poisson("y", pm.math.exp(level), observed=np.arange(20))
    ...     ssm.marginalize().free_RVs
    [sigma]
    """
    estimator = Estimator.of(recognise(model, latents), method)
    estimator.require_gradient("marginalize")
    space = auto_method.centred(estimator.space)
    estimator = replace(estimator, space=space).tuned(space.inputs_at(space.initial_point()))
    return marginal_model(space, estimator.job(generator(random_seed)))
