"""A generation time or a delay within a model, where its mean and sd may have priors."""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.graph import Variable

from ..._arrays import Array
from .._reading.weights import LagLaw, UncertainLags, delay_weights, generation_weights
from .priors import Priors

#: A Weibull's shape is about its coefficient of variation to this power (Justus and others, 1978).
WEIBULL_POWER = -1.086
#: The middle of the half day that lag 0 stands for.
_LAG_0 = 0.25


class LagWeights(NamedTuple):
    """Weights that sum to 1, for each lag from the `first` on."""

    weights: Variable
    #: The same at the medians of any priors.
    typical: Array
    first: int

    @property
    def lags(self) -> Array:
        return self.first + np.arange(float(self.typical.size))

    @property
    def mean(self) -> Variable:
        return (self.weights * self.lags).sum()

    @property
    def variance(self) -> Variable:
        return (self.weights * (self.lags - self.mean) ** 2).sum()


def _gamma(x: Array, mean: Variable, sd: Variable) -> Variable:
    return (mean / sd) ** 2 * (np.log(x) - x / mean)


def _lognormal(x: Array, mean: Variable, sd: Variable) -> Variable:
    variance = pt.log1p((sd / mean) ** 2)
    return -((pt.log(x / mean) + variance / 2) ** 2) / (2 * variance)


def _weibull(x: Array, mean: Variable, sd: Variable) -> Variable:
    shape = (sd / mean) ** WEIBULL_POWER
    logs = shape * (pt.log(x / mean) + pt.gammaln(1 + 1 / shape))
    return logs - pt.exp(logs)


#: By family the log density, up to terms that lack either the lag or the parameters.
_LOG_DENSITIES: dict[str, Callable[[Array, Variable, Variable], Variable]] = {
    "gamma": _gamma,
    "lognormal": _lognormal,
    "weibull": _weibull,
}


def _sampled(priors: Priors, name: str, law: LagLaw) -> Variable:
    """Add a mean and an sd, and return their weights from lag 0 on.

    Those are the typical ones, times the change in the family's density.
    """
    mean, sd = priors.add(f"{name}_mean", law.mean), priors.add(f"{name}_sd", law.sd)
    lags = np.maximum(law.typical.index.to_numpy(dtype=float), _LAG_0)
    log_density = _LOG_DENSITIES[law.family]
    change = log_density(lags, mean, sd) - log_density(lags, *map(pt.as_tensor, law.medians))
    logs = np.log(np.maximum(law.typical.to_numpy(), np.finfo(float).tiny)) + change
    return pt.concatenate([np.zeros(law.typical.index[0]), pt.special.softmax(logs, axis=0)])


def typical_lags(given: ArrayLike | UncertainLags) -> ArrayLike:
    """Return weights as they were given, or those at the medians of their priors."""
    return given.typical if isinstance(given, UncertainLags) else given


def _in_model(priors: Priors, name: str, given: object, typical: Array, first: int) -> LagWeights:
    if not isinstance(given, UncertainLags):
        return LagWeights(pt.as_tensor(typical), typical, first)
    has_many = sum(isinstance(x, LagLaw) for x in given.parts) > 1
    parts = [
        _sampled(priors, f"{name}_{i}" if has_many else name, x) if isinstance(x, LagLaw) else x
        for i, x in enumerate(given.parts)
    ]
    whole = reduce(pt.signal.convolve1d, map(pt.as_tensor, parts))[first : first + typical.size]
    return LagWeights(pt.specify_shape(whole, typical.shape), typical, first)


def add_generation_time(priors: Priors, given: ArrayLike | UncertainLags) -> LagWeights:
    return _in_model(priors, "generation_time", given, generation_weights(typical_lags(given)), 1)


def add_delay(priors: Priors, given: ArrayLike | UncertainLags | None) -> LagWeights:
    typical = np.ones(1) if given is None else delay_weights("delay", typical_lags(given))
    return _in_model(priors, "delay", given, typical, 0)
