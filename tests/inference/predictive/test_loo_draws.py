"""Draws of each observation given the others, against dense algebra, and ArviZ on them."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_ssm_is as ssm
from pymc_ssm_is._compat import PYMC6

from ... import oracle
from ...models import QUIET, walk

DRAWS = 4000


def left_out(model, draws=DRAWS):
    result = ssm.smooth(model=model, draws=draws, **QUIET)
    return ssm.compute_log_likelihood(result, model=model, predictive=True, **QUIET)


def walk_cov(n, sd):
    t = np.arange(n)
    return 1 + sd**2 * np.minimum.outer(t, t)


def dense(y, cov, width=1):
    """The mean and sd of each element, given all rows of this width but its own."""
    mean, sd = [], []
    for start in range(0, y.size, width):
        own = np.arange(start, start + width)
        rest = np.setdiff1d(np.flatnonzero(~np.isnan(y)), own)
        gain = np.linalg.solve(cov[np.ix_(rest, rest)], cov[np.ix_(rest, own)]).T
        mean += [*gain @ y[rest]]
        sd += [*np.sqrt(np.diag(cov[np.ix_(own, own)] - gain @ cov[np.ix_(rest, own)]))]
    return np.array(mean)[~np.isnan(y)], np.array(sd)[~np.isnan(y)]


def assert_moments(drawn, mean, sd):
    drawn = drawn.to_numpy().reshape(DRAWS, -1)
    np.testing.assert_allclose((drawn.mean(axis=0) - mean) / sd, 0, atol=0.08)
    np.testing.assert_allclose(drawn.std(axis=0), sd, rtol=0.07)


@pytest.mark.parametrize("gap", [False, True])
def test_series_that_share_their_signal(gap):
    y = np.random.default_rng(0).normal(size=(8, 3))
    y[2, 1] = np.nan if gap else 0
    with pm.Model() as model:
        pm.Normal("y", walk("level", 0.5, shape=8)[:, None], 0.3, observed=y)
    cov = np.kron(walk_cov(8, 0.5), np.ones((3, 3))) + 0.09 * np.eye(24)
    drawn = left_out(model).posterior_predictive["y_observed" if gap else "y"]
    assert_moments(drawn, *dense(y.ravel(), cov))


def test_a_vector_is_left_out_whole():
    y = np.random.default_rng(0).normal(size=(8, 2))
    y[3, 0] = np.nan
    noise = np.array([[1, 0.8], [0.8, 1]]) / 4
    with pm.Model() as model:
        pm.MvNormal("y", walk("level", 0.5, shape=(2, 8)).T, noise, observed=y)
    cov = np.kron(walk_cov(8, 0.5), np.eye(2)) + np.kron(np.eye(8), noise)
    assert_moments(left_out(model).posterior_predictive["y_observed"], *dense(y.ravel(), cov, 2))


@pytest.mark.parametrize("steps", [stats.norm(0, 0.3), stats.t(3, 0, 0.3)], ids=["cavity", "paths"])
def test_counts_against_quadrature(steps):
    y = np.array([3, 1, 4, 7, 2, 5])
    step = pm.Normal.dist(0, 0.3) if steps.dist.name == "norm" else pm.StudentT.dist(3, sigma=0.3)
    with pm.Model() as model:
        level = pm.RandomWalk("level", init_dist=pm.Normal.dist(1), innovation_dist=step, shape=6)
        pm.Poisson("y", pm.math.exp(level), observed=y)
    drawn = left_out(model).posterior_predictive["y"].to_numpy()[0]
    grid = np.linspace(-6, 7, 600)
    for k in range(y.size):
        densities = stats.poisson.logpmf(y[:, None], np.exp(grid)) * (np.arange(6) != k)[:, None]
        moves = steps.pdf(grid - grid[:, None])
        *_, smoothed = oracle.on_grid(grid, stats.norm.pdf(grid, 1), moves, densities)
        below = smoothed[k] @ stats.poisson.cdf(y[k], np.exp(grid))
        assert np.mean(drawn[:, k] <= y[k]) == pytest.approx(below, abs=0.04)


def test_arviz_scores_are_out_of_sample():
    rng = np.random.default_rng(0)
    y = rng.normal(0.5 * rng.normal(size=200).cumsum(), 0.3)
    with pm.Model() as model:
        sigma = pm.LogNormal("sigma", np.log(0.5), 0.01)
        pm.Normal("y", walk("level", sigma, shape=200), 0.3, observed=y)
        sampled = ssm.sample(chains=2, **QUIET)
        result = ssm.compute_log_likelihood(sampled, predictive=True, **QUIET)
    mean, sd = dense(y, walk_cov(200, 0.5) + 0.09 * np.eye(200))
    pit = az.loo_pit(result)["y"] if PYMC6 else az.loo_pit(result, y="y")
    np.testing.assert_allclose(pit, stats.norm.cdf(y, mean, sd), atol=0.05)
    loo = az.loo(result)
    elpd = loo.elpd if PYMC6 else loo.elpd_loo
    assert elpd == pytest.approx(stats.norm.logpdf(y, mean, sd).sum(), abs=0.1)
    if PYMC6:
        rmse = np.sqrt(np.mean((y - mean) ** 2))
        assert az.loo_metrics(result, kind="rmse").mean == pytest.approx(rmse, abs=0.01)

    ssm.compute_log_likelihood(result, model=model, **QUIET)  # its own draws are no cause to warn
    pm.sample_posterior_predictive(sampled, model, extend_inferencedata=True, **QUIET)
    with pytest.warns(ssm.ReliabilityWarning, match="predictive=True"):
        ssm.compute_log_likelihood(sampled, model=model, **QUIET)
