"""Weights by lag, from a mean and an sd, and those of a sum of delays."""

from collections.abc import Callable
from functools import reduce
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import optimize, special, stats

from .._errors import ModelError, check_whole
from ._reading.weights import delay_weights

#: By default the lags end where this much is left. Each further one widens a model's state.
_TAIL = 1e-3
#: The mean and the sd are met to within this share of the sd.
_TOLERANCE = 1e-6
#: A Weibull's shape is about its coefficient of variation to this power (Justus and others, 1978).
_WEIBULL_POWER = -1.086


def _gamma(mean: float, sd: float) -> Any:
    return stats.gamma((mean / sd) ** 2, scale=sd**2 / mean)


def _lognormal(mean: float, sd: float) -> Any:
    variance = np.log1p((sd / mean) ** 2)
    return stats.lognorm(np.sqrt(variance), scale=mean * np.exp(-variance / 2))


def _weibull(mean: float, sd: float) -> Any:
    shape = (sd / mean) ** _WEIBULL_POWER
    return stats.weibull_min(shape, scale=mean / special.gamma(1 + 1 / shape))


_FAMILIES: dict[str, Callable[[float, float], Any]] = {
    "gamma": _gamma,
    "lognormal": _lognormal,
    "weibull": _weibull,
}


def lags(
    mean: float,
    sd: float,
    *,
    family: Literal["gamma", "lognormal", "weibull"] = "gamma",
    first: int = 1,
    last: int | None = None,
) -> pd.Series:
    """Return weights by lag that have this mean and sd, for a generation time or a delay.

    Each lag gets the probability of the half days around it. The family's parameters are then
    adjusted, so that rounding and the two ends leave the mean and the sd as they were given.

    Parameters
    ----------
    mean, sd : float
        In days.
    family : {"gamma", "lognormal", "weibull"}
    first : int
        1 suits a generation time, and 0 a delay.
    last : int, optional
        By default, the lag that 99.9% do not exceed.

    Examples
    --------
    >>> weights = ssm.epi.lags(4.7, 2.9)
    >>> round(float(weights @ weights.index), 3), int(weights.index[-1])
    (4.7, 19)
    """
    if family not in _FAMILIES:
        raise ModelError(f"`family` must be 'gamma', 'lognormal' or 'weibull', not {family!r}.")
    check_whole("first", first)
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


def add_lags(*lags: ArrayLike) -> pd.Series:
    """Return the weights by lag of a sum of independent delays, such as incubation and reporting.

    Parameters
    ----------
    *lags : array_like
        As from `lags`. An array starts at lag 0, and a Series is read by its index.

    Examples
    --------
    >>> ssm.epi.add_lags([0.5, 0.5], [0, 0.5, 0.5]).to_dict()
    {1: 0.25, 2: 0.5, 3: 0.25}
    """
    if not lags:
        raise ModelError("`add_lags` needs some weights by lag, as from ssm.epi.lags.")
    weights = reduce(np.convolve, (delay_weights(f"lags[{i}]", x) for i, x in enumerate(lags)))
    steps = np.arange(np.flatnonzero(weights)[0], weights.size)
    return pd.Series(weights[steps], pd.Index(steps, name="lag"), name="weight")
