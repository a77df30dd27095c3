"""Weights by lag, from a mean and an sd, and those of a sum of delays."""

import numbers
from collections.abc import Callable
from functools import reduce
from itertools import chain
from typing import Any, Literal

import numpy as np
import pandas as pd
import pymc as pm
from numpy.typing import ArrayLike
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph import Variable
from scipy import optimize, special, stats

from .._errors import ModelError, check_whole
from ._parts.lag_weights import WEIBULL_POWER, typical_lags
from ._parts.priors import Prior, is_distribution
from ._reading.weights import LagLaw, UncertainLags, delay_weights

#: By default the lags end where this much is left. Each further one widens a model's state.
_TAIL = 1e-3
#: The mean and the sd are met to within this share of the sd.
_TOLERANCE = 1e-6
#: With priors, that holds for a mean and an sd at this quantile of theirs.
_LONG = 0.9
#: The draws that tell those quantiles.
_DRAWS = 2000


def _gamma(mean: float, sd: float) -> Any:
    return stats.gamma((mean / sd) ** 2, scale=sd**2 / mean)


def _lognormal(mean: float, sd: float) -> Any:
    variance = np.log1p((sd / mean) ** 2)
    return stats.lognorm(np.sqrt(variance), scale=mean * np.exp(-variance / 2))


def _weibull(mean: float, sd: float) -> Any:
    shape = (sd / mean) ** WEIBULL_POWER
    return stats.weibull_min(shape, scale=mean / special.gamma(1 + 1 / shape))


_FAMILIES: dict[str, Callable[[float, float], Any]] = {
    "gamma": _gamma,
    "lognormal": _lognormal,
    "weibull": _weibull,
}


def _matched(mean: float, sd: float, family: str, first: int, last: int | None) -> pd.Series:
    """Do `lags` for two numbers."""
    if not (first < mean < np.inf and 0 < sd < np.inf):
        raise ModelError(f"`mean` must lie above the first lag, {first}, and `sd` above 0.")
    law = _FAMILIES[family]
    if last is None:
        last = int(np.ceil(law(mean, sd).isf(_TAIL)))
    check_whole("last", last, first + 1)
    steps = np.arange(first, last + 1)

    def weights(logs: np.ndarray) -> np.ndarray:
        chances = -np.diff(law(*np.exp(logs)).sf(np.r_[steps - 0.5, last + 0.5]))
        return np.asarray(chances / chances.sum())

    def misses(logs: np.ndarray) -> np.ndarray:
        own = weights(logs)
        centre = own @ steps
        return np.array([centre - mean, np.sqrt(own @ (steps - centre) ** 2) - sd]) / sd

    with np.errstate(all="ignore"):
        start = np.log([mean, sd])
        found = optimize.least_squares(misses, start, gtol=1e-14) if mean < last else None
    if found is None or not abs(found.fun).max() < _TOLERANCE:
        raise ModelError(
            f"No {family} weights on the lags {first} to {last} have the mean {mean} and the sd "
            f"{sd}. Allow more lags, or write the weights out."
        )
    return pd.Series(weights(found.x), pd.Index(steps, name="lag"), name="weight")


def _with_quantiles(name: str, given: Prior, lowest: float) -> tuple[Prior, float, float]:
    """Return a number or a positive prior, with its median and its `_LONG` quantile."""
    if isinstance(given, numbers.Real):
        return float(given), float(given), float(given)
    prior: Variable = given
    if not is_distribution(prior) or prior.ndim or prior.name or prior.dtype.startswith("int"):
        raise ModelError(
            f"`{name}` must be a number, or a continuous distribution of one made with `.dist`, "
            "such as pm.LogNormal.dist(1.5, 0.1)."
        )
    if isinstance(prior.owner.op, pm.Normal):
        prior = pm.TruncatedNormal.dist(*prior.owner.op.dist_params(prior.owner), lower=lowest)
    draws = pm.draw(change_dist_size(prior, _DRAWS), random_seed=0, mode="FAST_COMPILE")
    if draws.min() <= 0 or pm.logp(prior, -draws.min()).eval(mode="FAST_COMPILE") > -np.inf:
        raise ModelError(f"The prior of `{name}` must be positive, as pm.LogNormal is.")
    return prior, float(np.median(draws)), float(np.quantile(draws, _LONG))


def lags(
    mean: Prior,
    sd: Prior,
    *,
    family: Literal["gamma", "lognormal", "weibull"] = "gamma",
    first: int = 1,
    last: int | None = None,
) -> pd.Series | UncertainLags:
    """Return weights by lag that have this mean and sd, for a generation time or a delay.

    Each lag gets the probability of the half days around it. The family's parameters are then
    adjusted, so that rounding and the two ends leave the mean and the sd as they were given.

    Parameters
    ----------
    mean, sd : float or distribution
        In days. Either may be a prior made with `.dist`, which `renewal` then samples. A Normal
        is cut off below, at the `first` lag for the mean and at 0 for the sd.
    family : {"gamma", "lognormal", "weibull"}
    first : int
        1 suits a generation time, and 0 a delay.
    last : int, optional
        By default, the lag that 99.9% do not exceed.

    Returns
    -------
    Series
        By lag. With a prior it is an object for `renewal` and `add_lags` instead.

    Examples
    --------
    >>> weights = ssm.epi.lags(4.7, 2.9)
    >>> round(float(weights @ weights.index), 3), int(weights.index[-1])
    (4.7, 19)
    """
    if family not in _FAMILIES:
        raise ModelError(f"`family` must be 'gamma', 'lognormal' or 'weibull', not {family!r}.")
    check_whole("first", first)
    if not (isinstance(mean, Variable) or isinstance(sd, Variable)):
        return _matched(mean, sd, family, first, last)
    mean, usual_mean, long_mean = _with_quantiles("mean", mean, first)
    sd, usual_sd, long_sd = _with_quantiles("sd", sd, 0)
    if last is None:
        last = _matched(long_mean, long_sd, family, first, None).index[-1]
    typical = _matched(usual_mean, usual_sd, family, first, last)
    return UncertainLags((LagLaw(family, mean, sd, (usual_mean, usual_sd), typical),), typical)


def add_lags(*lags: ArrayLike | UncertainLags) -> pd.Series | UncertainLags:
    """Return the weights by lag of a sum of independent delays, such as incubation and reporting.

    Parameters
    ----------
    *lags : array_like
        As from `lags`, with any priors. An array starts at lag 0, and a Series is read by index.

    Examples
    --------
    >>> ssm.epi.add_lags([0.5, 0.5], [0, 0.5, 0.5]).to_dict()
    {1: 0.25, 2: 0.5, 3: 0.25}
    """
    if not lags:
        raise ModelError("`add_lags` needs some weights by lag, as from ssm.epi.lags.")
    each = [delay_weights(f"lags[{i}]", typical_lags(x)) for i, x in enumerate(lags)]
    weights = reduce(np.convolve, each)
    steps = np.arange(np.flatnonzero(weights)[0], weights.size)
    typical = pd.Series(weights[steps], pd.Index(steps, name="lag"), name="weight")
    if not any(isinstance(x, UncertainLags) for x in lags):
        return typical
    parts = (
        x.parts if isinstance(x, UncertainLags) else (own,)
        for x, own in zip(lags, each, strict=True)
    )
    return UncertainLags(tuple(chain.from_iterable(parts)), typical)
