"""Conversions between the growth factor per step, the doubling time and reproduction numbers."""

from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy import special

from .._errors import ModelError
from ._reading import tables
from ._reading.weights import generation_weights

#: Numbers of the kind that was given: a scalar, an array, or a pandas or xarray object.
Like: TypeAlias = Any

#: Newton's method needs a handful of steps to reach this change in the log of the growth factor.
_MOST_STEPS, _TOLERANCE = 100, 1e-14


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
        See `renewal`.

    Examples
    --------
    >>> round(float(ssm.epi.growth_to_R(1.1, [0, 1])), 2)
    1.21
    """
    weights = generation_weights(generation_time)
    powers = _positive("growth", growth)[..., None] ** -np.arange(1.0, weights.size + 1)
    return _like(growth, 1 / (powers @ weights))


def R_to_growth(R: ArrayLike, generation_time: ArrayLike) -> Like:
    """Return the growth factor per step: the inverse of `growth_to_R`.

    Examples
    --------
    >>> round(float(ssm.epi.R_to_growth(1.21, [0, 1])), 2)
    1.1
    """
    weights = generation_weights(generation_time)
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


def _later_mean(R: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the weighted mean of the next values along the last axis, and NaN beyond its end."""
    padded = np.concatenate([R[..., 1:], np.full((*R.shape[:-1], weights.size), np.nan)], axis=-1)
    return np.asarray(np.lib.stride_tricks.sliding_window_view(padded, weights.size, -1) @ weights)


def case_reproduction_number(R: ArrayLike, generation_time: ArrayLike) -> Like:
    """Return how many a case of each day goes on to infect: the sum of w[lag] R[day + lag].

    It is NaN for the last days, whose lags reach beyond `R`. Append a forecast to fill those in.

    Parameters
    ----------
    R : Series, DataFrame, DataArray or array
        By date. Draws have the dim `date`, as `result.posterior["R"]` does. A plain array has time
        along its last axis.
    generation_time : array_like
        See `renewal`.

    Examples
    --------
    >>> ssm.epi.case_reproduction_number([3.0, 2.0, 1.0, 1.0], [0.5, 0.5])
    array([1.5, 1. , nan, nan])
    """
    weights = generation_weights(generation_time)
    if isinstance(R, xr.DataArray):
        if "date" not in R.dims:
            raise ModelError(f"`R` must have the dim 'date', and has {R.dims}. Rename its time.")
        by_date = R.transpose(..., "date")
        return by_date.copy(data=_later_mean(by_date.to_numpy(), weights)).transpose(*R.dims)
    if isinstance(R, pd.Series | pd.DataFrame):
        table = tables.by_time("R", R)
        return _like(table.fillna(0.0), _later_mean(table.to_numpy().T, weights).T)
    return _later_mean(np.asarray(R, dtype=float), weights)
