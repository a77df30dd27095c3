"""Scores of a forecast that is given by draws, along the first axis."""

import numpy as np

from ..._arrays import Array

#: The 23 quantiles of the COVID-19 forecast hubs: a median and 11 central intervals.
_LEVELS = np.r_[0.01, 0.025, np.arange(1, 20) / 20, 0.975, 0.99]


def crps(draws: Array, truth: Array) -> Array:
    """Return E|X - y| - E|X - X'| / 2, without bias (Gneiting and Raftery 2007)."""
    n = len(draws)
    ranks = (2 * np.arange(n) - n + 1) / (n * (n - 1))
    return np.asarray(
        np.abs(draws - truth).mean(axis=0) - np.tensordot(ranks, np.sort(draws, axis=0), 1)
    )


def wis(draws: Array, truth: Array) -> Array:
    """Return the weighted interval score (Bracher, Ray, Gneiting and Reich 2021)."""
    gaps = np.moveaxis(truth - np.quantile(draws, _LEVELS, axis=0, method="inverted_cdf"), 0, -1)
    return np.asarray(2 * (gaps * np.where(gaps < 0, _LEVELS - 1, _LEVELS)).mean(axis=-1))


def pit(draws: Array, truth: Array, rng: np.random.Generator) -> Array:
    """Return the rank of the truth among the draws, at a random place among its ties."""
    ties = (draws == truth).sum(axis=0) + 1  # with the truth itself
    return np.asarray(
        ((draws < truth).sum(axis=0) + ties * rng.random(truth.shape)) / (len(draws) + 1)
    )
