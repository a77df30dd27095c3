"""Residuals of discrete families without a formula for their distribution function."""

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_ssm_is as ssm

from ... import oracle
from ...models import QUIET, walk

GRID = np.linspace(-7, 7, 400)
P = special.expit(GRID)


def beta_binomial(x, y):
    p = pm.math.sigmoid(x)
    pm.BetaBinomial("y", alpha=20 * p, beta=20 * (1 - p), n=200, observed=y)
    return stats.betabinom.pmf(np.arange(201)[:, None], 200, 20 * P, 20 * (1 - P))


def ordered(x, y):
    cuts = np.linspace(-2, 2, 9)
    pm.OrderedLogistic("y", x, cuts, observed=y // 20)
    return np.diff(special.expit(np.r_[-np.inf, cuts, np.inf][:, None] - GRID), axis=0)


@pytest.mark.slow
@pytest.mark.parametrize("family", [beta_binomial, ordered])
def test_each_score_lies_within_its_step_of_the_predictive_law(family):
    y = np.array([90, 120, np.nan, 150, 60, 100, 170])
    with pm.Model():
        masses = family(walk("x", 0.4, shape=7), y)
        scores = ssm.residuals({}, **QUIET)["y"].to_numpy()
    seen = ~np.isnan(y)
    values = np.nan_to_num(y // 20 if family is ordered else y).astype(int)
    moves = stats.norm.pdf(GRID - GRID[:, None], 0, 0.4)
    densities = np.log(masses[values] + 1e-300) * seen[:, None]
    _, filtered, _ = oracle.on_grid(GRID, stats.norm.pdf(GRID), moves, densities)
    predicted = np.vstack([stats.norm.pdf(GRID), filtered[:-1] @ moves]) * (GRID[1] - GRID[0])
    cdf = np.vstack([np.zeros(7), (masses @ predicted.T).cumsum(axis=0)])
    low, high = cdf[values, range(7)], cdf[values + 1, range(7)]
    found = special.ndtr(scores)
    np.testing.assert_array_equal(np.isnan(scores), ~seen)
    assert ((low - 0.03 < found) & (found < high + 0.03))[seen].all()
