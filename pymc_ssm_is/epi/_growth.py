"""Conversions between the growth factor per step, the doubling time and the reproduction number."""

from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from .._errors import ModelError

#: Numbers of the kind that was given: a scalar, an array, or a pandas or xarray object.
Like: TypeAlias = Any

#: Newton's method needs a handful of steps to reach this change in the log of the growth factor.
_MOST_STEPS, _TOLERANCE = 100, 1e-14


def lag_weights(generation_time: ArrayLike) -> np.ndarray:
    """Return the weights of the lags 1, 2, ..., which sum to 1."""
    if isinstance(generation_time, pd.Series) and pd.api.types.is_integer_dtype(
        generation_time.index
    ):
        lags = generation_time.index
        if lags.has_duplicates or (lags.min() < 1 and lags.name is not None):
            raise ModelError("The index of `generation_time` must hold each lag once, from 1 on.")
        generation_time = generation_time.reindex(
            range(min(lags.min(), 1), lags.max() + 1), fill_value=0
        )
    try:
        weights = np.asarray(generation_time, dtype=float)
    except (TypeError, ValueError):
        weights = np.empty(0)
    if weights.ndim != 1 or not (weights >= 0).all() or not 0 < weights.sum() < np.inf:
        raise ModelError(
            "`generation_time` must be a vector of weights for the lags 1, 2, ..., none negative "
            "and not all 0. For a SciPy distribution, take np.diff(dist.cdf(range(15)))."
        )
    return np.asarray(np.trim_zeros(weights, "b") / weights.sum())


def _positive(name: str, values: ArrayLike) -> np.ndarray:
    array = np.asarray(values, dtype=float)
    if (array <= 0).any():
        raise ValueError(f"`{name}` is a factor, such as 1.05, and must be positive.")
    return array


def _like(template: ArrayLike, values: np.ndarray) -> Like:
    """Give values the labels of a pandas or xarray object."""
    return np.add(np.multiply(template, 0.0), values)


def growth_to_doubling_time(growth: ArrayLike) -> Like:
    """Return the steps in which cases double, given their factor per step. Halving is negative.

    Examples
    --------
    >>> ssm.epi.growth_to_doubling_time([2.0, 0.5])
    array([ 1., -1.])
    """
    with np.errstate(divide="ignore"):
        return _like(growth, np.log(2) / np.log(_positive("growth", growth)))


def doubling_time_to_growth(doubling_time: ArrayLike) -> Like:
    """Return the growth factor per step.

    Examples
    --------
    >>> float(ssm.epi.doubling_time_to_growth(0.5))
    4.0
    """
    return np.exp2(np.divide(1.0, doubling_time))


def growth_to_R(growth: ArrayLike, generation_time: ArrayLike) -> Like:
    """Return the reproduction number of steady growth: 1 / R is the sum of w[lag] / growth**lag.

    Parameters
    ----------
    growth : array_like
        The factor per step of `generation_time`. For a weekly one, take its seventh root.
    generation_time : array_like
        See `reproduction_number`.

    Examples
    --------
    >>> round(float(ssm.epi.growth_to_R(1.1, [0, 1])), 2)
    1.21
    """
    weights = lag_weights(generation_time)
    powers = _positive("growth", growth)[..., None] ** -np.arange(1.0, weights.size + 1)
    return _like(growth, 1 / (powers @ weights))


def R_to_growth(R: ArrayLike, generation_time: ArrayLike) -> Like:
    """Return the growth factor per step: the inverse of `growth_to_R`.

    Examples
    --------
    >>> round(float(ssm.epi.R_to_growth(1.21, [0, 1])), 2)
    1.1
    """
    weights = lag_weights(generation_time)
    lags = 1 + np.flatnonzero(weights)
    target = np.log(_positive("R", R))
    rate = np.zeros(target.shape)
    for _ in range(_MOST_STEPS):  # Newton steps on a convex, falling function
        terms = np.log(weights[lags - 1]) - lags * rate[..., None]
        step = (special.logsumexp(terms, axis=-1) + target) / (
            special.softmax(terms, axis=-1) @ lags
        )
        rate = rate + step
        if not (np.abs(step) > _TOLERANCE).any():
            break
    return _like(R, np.exp(rate))
