"""Values far from their prediction, where one Gaussian approximation does not reach."""

import warnings

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import special, stats

import pymc_ssm_is as ssm
from pymc_ssm_is._compat import make_result
from pymc_ssm_is._engines.planning import costs
from pymc_ssm_is._engines.smoothing import outliers

from ... import oracle
from ...models import QUIET, small, statistic, walk

exp = pm.math.exp


def on_grid(logp, sigma, low, high, start=2):
    grid = np.linspace(low, high, 1200)
    laws = stats.norm.pdf(grid, 0, start), stats.norm.pdf(grid, grid[:, None], sigma)
    return oracle.on_grid(grid, *laws, np.nan_to_num(logp(grid[:, None]), neginf=-np.inf).T)[0]


def student(y, sigma, scale=0.1):
    with pm.Model() as model:
        sigma = sigma or pm.HalfNormal("sigma")
        pm.StudentT("y", 3, mu=walk("x", sigma, 0, 2, shape=y.size), sigma=scale, observed=y)
    return model


def burst(n, length):
    rng = np.random.default_rng(0)
    y = rng.normal(0, 0.1, n).cumsum() + rng.normal(0, 0.1, n)
    return y + 4 * ((np.arange(n) >= 12) & (np.arange(n) < 12 + length))


@pytest.mark.filterwarnings("ignore:The (importance weights|particles have lost)")
@pytest.mark.parametrize(("length", "sigma"), [(4, 0.5), (8, 0.3)])
def test_a_burst_that_may_be_a_shift_gives_a_warning(length, sigma):
    with student(burst(30, length), sigma):
        for verb in (ssm.fit, ssm.smooth, lambda **k: ssm.compile_likelihood()({}, 1)):
            with pytest.warns(ssm.ReliabilityWarning, match="has a second mode"):
                verb(**QUIET)


def test_fit_leaves_the_maximum_that_follows_a_burst():
    y, sigmas = burst(40, 5), np.geomspace(0.05, 1.2, 25)
    values = [on_grid(lambda s: stats.t.logpdf(y, 3, s, 0.1), x, -4, 8) for x in sigmas]
    assert (np.diff(np.sign(np.diff(values))) < 0).sum() == 2  # there are two maxima
    found = ssm.fit(student(y, None), draws=0, var_names=[], **QUIET).fit
    assert statistic(found, "sigma", "estimate") == pytest.approx(
        sigmas[np.argmax(values)], rel=0.1
    )
    assert found.attrs["log_likelihood"] == pytest.approx(max(values), abs=0.2)


@pytest.mark.parametrize("method", ["auto", ssm.Laplace(4096)])
def test_a_spike_of_the_approximation_is_no_maximum(method):
    # The mode splits near sigma = 0.68. The true likelihood is level there, with an sd near 0.15.
    rng = np.random.default_rng(0)
    y = rng.normal(0, 0.1, 40).cumsum() + rng.normal(0, 0.2, 40)
    y[15:20] += 4
    with pm.Model(), warnings.catch_warnings(record=True, action="always") as caught:
        level = ssm.LocalLevel("x", pm.HalfNormal("sigma"), init_sigma=2, shape=40)
        pm.StudentT("y", 4, mu=level, sigma=0.2, observed=y)
        found = ssm.fit(draws=0, var_names=[], method=method, **QUIET).fit
    assert any(x.category is ssm.ReliabilityWarning for x in caught)
    assert not found.attrs["converged"]
    assert np.isnan(statistic(found, "sigma", "sd"))


@pytest.mark.parametrize("family", ["counts", "volatility"])
def test_leaving_out_an_outlier(family):
    is_count = family == "counts"
    y = 1.0 * (np.arange(30) == 8) if is_count else np.random.default_rng(0).normal(size=30)
    y[20] = 12
    with pm.Model():
        x = walk("x", 0.7, 0, 2, shape=30)
        pm.Poisson("y", exp(x), observed=y) if is_count else pm.Normal(
            "y", 0, exp(x / 2), observed=y
        )
        found = ssm.compute_log_likelihood(ssm.smooth(draws=2, **QUIET), **QUIET).log_likelihood

    def total(y):
        if is_count:
            return on_grid(lambda s: stats.poisson.logpmf(y, np.exp(s)), 0.7, -20, 8)
        return on_grid(lambda s: stats.norm.logpdf(y, 0, np.exp(s / 2)), 0.7, -14, 14)

    exact = total(y) - total(np.where(np.arange(30) == 20, np.nan, y))
    assert found["y"][0, 0, 20] == pytest.approx(exact, rel=0.02)


def each_left_out(grid, start, steps, logp):
    """The log density of each value given the others, by quadrature."""
    times = np.arange(len(logp))[:, None]
    whole, *without = (
        oracle.on_grid(grid, start, steps, logp * (times != k))[0] for k in range(-1, len(logp))
    )
    return whole - np.array(without)


@pytest.mark.parametrize("engine", ["kalman", "sparse"])
@pytest.mark.parametrize("family", ["Poisson", "Bernoulli"])
def test_every_density_among_sparse_counts_at_every_draw(family, engine, monkeypatch):
    y = ssm.datasets.influenza()["9162"].to_numpy()[5:45]
    y = y if family == "Poisson" else (y > 0) ^ (np.arange(y.size) % 7 == 0)
    sigmas = np.random.default_rng(0).uniform(0.7, 1.1, 100)
    posterior = make_result({"posterior": xr.Dataset({"sigma": (("chain", "draw"), [sigmas])})}, {})
    monkeypatch.setattr(costs, "kalman_work", lambda *_, **__: np.inf if engine == "sparse" else 0)
    with pm.Model():
        x = walk("x", pm.HalfNormal("sigma"), 0, 2, shape=y.size)
        getattr(pm, family)("y", exp(x) if family == "Poisson" else pm.math.sigmoid(x), observed=y)
        found = ssm.compute_log_likelihood(posterior, **QUIET).log_likelihood["y"][0]
    grid = np.linspace(-25, 12, 150) if family == "Bernoulli" else np.linspace(-40, 6, 400)
    law = (
        stats.poisson(np.exp(grid)) if family == "Poisson" else stats.bernoulli(special.expit(grid))
    )
    for draw in np.argsort(sigmas)[[10, 90]]:
        laws = stats.norm.pdf(grid, 0, 2), stats.norm.pdf(grid, grid[:, None], sigmas[draw])
        exact = each_left_out(grid, *laws, law.logpmf(y[:, None]))
        np.testing.assert_allclose(found[draw], exact, rtol=0.02, atol=0.03)  # the manual's figure


def test_ordinary_counts_need_no_second_likelihood(monkeypatch):
    monkeypatch.setattr(outliers, "correct", None)
    with small():
        ssm.compute_log_likelihood(ssm.smooth({"sigma": 0.2}, draws=2, **QUIET), **QUIET)


@pytest.mark.parametrize("is_sparse", [False, True])
def test_log_score_of_a_surprise_counts_every_draw(monkeypatch, is_sparse):
    if is_sparse:  # whose paths share draws
        monkeypatch.setattr(costs, "kalman_work", lambda *_, **__: np.inf)
    y, t = np.r_[np.zeros(15), 5], np.arange(16)
    sigmas = np.random.default_rng(0).lognormal(-0.7, 0.4, 1000)
    posterior = xr.Dataset({"sigma": (("chain", "draw"), sigmas[None])})
    with pm.Model():
        pm.Normal("y", walk("x", pm.HalfNormal("sigma"), 0, 2, shape=16), 0.4, observed=y)
        with warnings.catch_warnings(action="ignore", category=ssm.ReliabilityWarning):
            scores = ssm.backtest(make_result({"posterior": posterior}, {}), start=15, **QUIET)
    covs = 4 + sigmas[:, None, None] ** 2 * np.minimum.outer(t, t) + 0.16 * np.eye(16)
    exact = stats.norm.logpdf(5, 0, np.linalg.cholesky(covs)[:, -1, -1])
    assert scores["log_score"].item() == pytest.approx(special.logsumexp(exact) - np.log(1000))


def test_log_score_between_two_modes_is_possible():
    rng = np.random.default_rng(3)
    y = rng.normal(0, 0.3, 30).cumsum() + 0.3 * rng.standard_t(3, (2, 30))[1]
    y = (y + 4 * (np.arange(30) >= 15))[:19]
    with warnings.catch_warnings(action="ignore", category=ssm.ReliabilityWarning):
        score = ssm.backtest(model=student(y, 0.3, 0.3), start=18, **QUIET)["log_score"].item()
    assert -10 < score < stats.t.logpdf(0, 3, 0, 0.3)
