"""Chains over discrete hyperparameters, against sums over their values."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_ssm_is as ssm
from pymc_ssm_is._objective import nuts

from ...models import QUIET, assert_mean, assert_sd

OPTIONS = QUIET | {"chains": 2, "cores": 1}


def test_nuts_keeps_a_skewed_law():
    def f(z):  # the log of a Gamma(2), beside a narrow normal
        return 2 * z[0] - np.exp(z[0]) - 2 * z[1] ** 2, np.array([2 - np.exp(z[0]), -4 * z[1]])

    rng, at, draws = np.random.default_rng(0), nuts.Position(np.zeros(2), *f(np.zeros(2))), []
    for _ in range(20_000):
        at, _ = nuts.transition(f, at, 0.4, 10, rng)
        draws.append(at.z)
    means, sds = [special.digamma(2), 0], [special.polygamma(1, 2) ** 0.5, 0.5]
    for own, mean, sd in zip(np.transpose(draws)[:, None], means, sds, strict=True):
        assert_mean(own, mean, share=0.02)
        assert_sd(own, mean, sd, share=0.02)


def assert_law(result, name, values, logs, least=400):
    weights = special.softmax(logs)
    mean = weights @ values
    assert "n_steps" in result.sample_stats
    assert_mean(result.posterior[name], mean)
    assert_sd(result.posterior[name], mean, np.sqrt(weights @ (values - mean) ** 2))
    assert float(az.ess(result, var_names=[name])[name]) > least


def test_a_change_point_beside_noise_jumps_between_its_two_modes():
    """A level that rises and falls again has a mode at each edge, with opposite signs."""
    n, t = 60, np.arange(60)
    y = np.random.default_rng(0).normal(1.2 * ((t >= 20) & (t < 40)), 0.5)
    y = (y + y[::-1]) / 2
    with pm.Model():
        level, when = pm.Normal("level", 0, 2, shape=2), pm.DiscreteUniform("when", 1, n - 1)
        noise = ssm.ARMA("noise", ar=[0.5], sigma=0.1, shape=n)
        pm.Normal("y", pt.switch(t < when, level[0], level[1]) + noise, 0.4, observed=y)
        result = ssm.sample(**OPTIONS)
    cov = 0.01 / 0.75 * 0.5 ** abs(t - t[:, None]) + 0.16 * np.eye(n)
    logs = [
        stats.multivariate_normal.logpdf(y, cov=cov + 4 * ((t < k) == (t < k)[:, None]))
        for k in t[1:]
    ]
    assert result.importance.attrs["engine"] == "kalman"
    assert_law(result, "when", t[1:], logs)


def test_whole_degrees_of_freedom_over_a_static_level():
    y = np.random.default_rng(0).standard_t(4, 80)
    with pm.Model():
        h = ssm.LocalLevel("h", 1e-4, init_sigma=1, shape=y.size)
        pm.StudentT("y", nu=1 + pm.Poisson("nu", 6), sigma=pt.exp(h / 2), observed=y)
        result = ssm.sample(**OPTIONS)
    nus, grid = np.arange(40), np.linspace(-3, 3, 301)
    logs = stats.t.logpdf(y, 1 + nus[:, None, None], scale=np.exp(grid / 2)[:, None]).sum(axis=-1)
    logs = special.logsumexp(logs + stats.norm.logpdf(grid), axis=1) + stats.poisson.logpmf(nus, 6)
    assert_law(result, "nu", nus, logs)


def test_a_population_size_moves_along_its_ridge():
    y = np.array([31, 28, 35, 30, 26, 33])
    with pm.Model():
        size = pm.NegativeBinomial("size", 100, 5, initval=100)
        pm.Binomial("y", size, pm.Beta("p", 2, 4), observed=y)
        result = ssm.sample(**OPTIONS)
    sizes = np.arange(35, 900)
    logs = np.log(special.comb(sizes[:, None], y)).sum(axis=1) + stats.nbinom.logpmf(
        sizes, 5, 5 / 105
    )
    logs += special.betaln(2 + y.sum(), 4 + y.size * sizes - y.sum())
    assert_law(result, "size", sizes, logs)


def test_two_change_points_in_order():
    t = np.arange(150)
    y = np.random.default_rng(0).poisson(np.repeat([2, 6, 3.5], 50))
    with pm.Model():
        first = pm.DiscreteUniform("first", 1, 148)
        second = pm.DiscreteUniform("second", first + 1, 149)
        rates = pm.Gamma("rates", 2, 0.5, shape=3)
        pm.Poisson(
            "y", pt.switch(t < first, rates[0], pt.switch(t < second, *rates[1:])), observed=y
        )
        result = ssm.sample(**OPTIONS)
    a, b = np.triu_indices(150, 1)
    a, b, totals = a[a > 0], b[a > 0], np.r_[0, y.cumsum()]
    logs = -np.log(149 - a)
    for start, stop in ((0, a), (a, b), (b, 150)):
        count = 2 + totals[stop] - totals[start]
        logs += special.gammaln(count) - count * np.log(0.5 + stop - start)
    assert_law(result, "first", a, logs)
    assert_law(result, "second", b, logs)


def test_chains_start_where_the_user_says_and_repeat_with_a_seed():
    y = np.random.default_rng(0).poisson(np.repeat([5, 1], 200))
    with pm.Model():
        rates = pm.Gamma("rates", 2, 0.5, shape=2)
        pm.Poisson(
            "y", pt.switch(np.arange(400) < pm.DiscreteUniform("when", 1, 399), *rates), observed=y
        )
        options = QUIET | {"chains": 2, "tune": 100, "initvals": [{"when": 10}, {"when": 390}]}
        one, two = (ssm.sample(90, cores=x, **options).posterior["when"] for x in (1, 2))
    np.testing.assert_array_equal(one, two)
    assert float(one.mean()) == pytest.approx(200, abs=3)
