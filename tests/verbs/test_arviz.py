"""ArviZ's figures on a corrected posterior, against quadrature."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_ssm_is as ssm
from pymc_ssm_is._compat import PYMC6

from .. import oracle
from ..models import QUIET, assert_near, walk

#: Sparse counts, on which the correction has work to do.
Y = np.array([0, 0, 1, 0, 3, 6, 2, 0, 0, 0, 0, 1])
GRID, SIGMAS = np.linspace(-12, 6, 360), np.linspace(0.06, 3.5, 87)
PRIOR = stats.gamma(4, scale=0.2)


def model_of(scale=1.0):
    with pm.Model() as model:
        level = walk("level", scale * pm.Gamma("sigma", 4, 5), shape=Y.size)
        pm.Poisson("y", pm.math.exp(level), observed=Y)
    return model


def log_joint(without=None):
    """The log density of sigma and the data, at each of SIGMAS."""
    densities = stats.poisson.logpmf(Y[:, None], np.exp(GRID))
    densities *= (np.arange(Y.size) != without)[:, None]
    moves = (stats.norm.pdf(GRID - GRID[:, None], 0, x) for x in SIGMAS)
    values = [oracle.on_grid(GRID, stats.norm.pdf(GRID), x, densities)[0] for x in moves]
    return values + PRIOR.logpdf(SIGMAS)


@pytest.fixture(scope="module")
def result():
    with model_of():
        groups = {"log_prior": True}
        sampled = ssm.sample(3000, chains=2, method="laplace", idata_kwargs=groups, **QUIET)
        return ssm.compute_log_likelihood(sampled, predictive=True, **QUIET)


def test_summaries(result):
    weights = special.softmax(log_joint())
    mean = weights @ SIGMAS
    summary = az.summary(result, var_names=["sigma"], round_to="none").astype(float).iloc[0]
    assert_near(summary["mean"], mean, summary["mcse_mean"], cap=0.05 * summary["sd"])
    assert summary["sd"] == pytest.approx(np.sqrt(weights @ (SIGMAS - mean) ** 2), rel=0.06)
    assert summary["r_hat"] < 1.01
    options = {"prob": 0.8} if PYMC6 else {"hdi_prob": 0.8}
    low, high = az.hdi(result, var_names=["sigma"], **options)["sigma"].to_numpy()
    inside = np.diff(np.interp([low, high], SIGMAS + 0.02, weights.cumsum()))
    assert inside == pytest.approx(0.8, abs=0.03)


def test_energy_is_that_of_the_chains(result):
    energy = result.sample_stats["energy"].to_numpy()
    found = az.bfmi(result)
    expected = np.mean(np.diff(energy) ** 2, axis=1) / energy.var(axis=1)
    np.testing.assert_allclose(found["energy"] if PYMC6 else found, expected, rtol=0.01)


@pytest.mark.slow
def test_loo_is_what_refitting_without_each_value_gives(result):
    whole = special.logsumexp(log_joint())
    exact = [whole - special.logsumexp(log_joint(k)) for k in range(Y.size)]
    loo = az.loo(result, pointwise=True)
    found = loo.elpd_i if PYMC6 else loo.loo_i
    assert float(found.sum()) == pytest.approx(sum(exact), rel=0.01)
    np.testing.assert_allclose(found, exact, rtol=0.05, atol=0.02)
    with model_of(0.05):
        stiff = ssm.sample(chains=2, idata_kwargs={"log_likelihood": True}, **QUIET)
    table = az.compare({"stiff": stiff, "free": result})
    assert list(table.index) == ["free", "stiff"]


@pytest.mark.skipif(not PYMC6, reason="ArviZ 0 has no power scaling of a summary")
def test_scaling_the_prior(result):
    from arviz_stats.psense import power_scale_dataset

    scaled = power_scale_dataset(result, "prior", (0.7, 1.5), ["chain", "draw"], None, None)
    for alpha in (0.7, 1.5):
        exact = special.softmax(log_joint() + (alpha - 1) * PRIOR.logpdf(SIGMAS)) @ SIGMAS
        assert scaled["sigma"].sel(alpha=alpha).mean() == pytest.approx(exact, abs=0.03)


@pytest.mark.slow
@pytest.mark.slowest
def test_the_monte_carlo_error_is_the_spread_over_seeds():
    mean = special.softmax(log_joint()) @ SIGMAS
    options = {"model": model_of(), "chains": 2, "method": "laplace", "progressbar": False}
    results = [ssm.sample(500, random_seed=seed, var_names=[], **options) for seed in range(40)]
    scores = [float((x.posterior["sigma"].mean() - mean) / az.mcse(x)["sigma"]) for x in results]
    assert np.sqrt(np.mean(np.square(scores))) == pytest.approx(1, abs=0.35)
