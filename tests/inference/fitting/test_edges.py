"""Constraints, initial points without a likelihood, and noise at the limit of precision."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import optimize, stats

import pymc_ssm_is as ssm
from pymc_ssm_is._kernels.system.statuses import NO_MODE
from pymc_ssm_is._recognition.recognise import recognise

from ...models import QUIET, statistic, van, walk


@pytest.mark.parametrize("penalty", [-np.inf, -1e10])
def test_an_ignored_constraint_is_warned_of(penalty):
    with van() as model:
        pm.Potential("bound", pt.switch(model["effect"] > -0.2, 0, penalty))
        with pytest.warns(ssm.ReliabilityWarning, match="ignored the Potential 'bound'"):
            ssm.fit(draws=0, **QUIET)


def test_a_constraint_that_holds_is_not():
    with van() as model:
        pm.Potential("bound", pt.switch(model["effect"] < 0.5, 0, -np.inf))
        assert statistic(ssm.fit(draws=0, **QUIET).fit, "effect", "estimate") < -0.2


def test_a_start_without_a_gradient_is_moved():
    n, lags = 40, abs(np.subtract.outer(range(3), range(3)))
    rng = np.random.default_rng(0)
    y = rng.normal(rng.multivariate_normal(np.zeros(3), 0.7**lags, n).cumsum(0), 0.3)
    with pm.Model():
        cov = pm.Uniform("rho", -1, 1) ** lags
        start = pm.MvNormal.dist(np.zeros(3), np.eye(3))
        x = pm.MvGaussianRandomWalk("x", np.zeros(3), cov=cov, init_dist=start, shape=(n, 3))
        pm.Normal("y", x, 0.3, observed=y)
        fitted, sampled = ssm.fit(draws=0, **QUIET), ssm.sample(500, chains=2, **QUIET)

    def loss(rho):
        steps = np.kron(np.minimum.outer(range(n), range(n)), rho**lags)
        cov = steps + np.kron(np.ones((n, n)), np.eye(3)) + 0.09 * np.eye(3 * n)
        return -stats.multivariate_normal.logpdf(y.ravel(), cov=cov)

    best = optimize.minimize_scalar(loss, bounds=(0, 0.99), method="bounded")
    assert statistic(fitted.fit, "rho", "estimate") == pytest.approx(best.x, abs=1e-3)
    assert sampled.posterior["rho"].mean() == pytest.approx(best.x, abs=0.05)


def factor_volatility(n=500):
    rng = np.random.default_rng(0)
    h = np.zeros((2, n))
    for t in range(1, n):
        h[:, t] = 0.95 * h[:, t - 1] + rng.normal(0, 0.2, 2)
    y = rng.normal(0.7 * rng.normal(size=n), np.exp(h / 2))
    with pm.Model() as model:
        rho = pt.stack([pm.Normal("constant", shape=2), pm.Uniform("phi", -1, 1, shape=2)], axis=-1)
        sigma, start = pm.HalfNormal("sigma", shape=2), pm.Normal.dist(0, 100)
        x = pm.AR("h", rho, sigma, constant=True, init_dist=start, shape=(2, n))
        factor = pm.Normal("factor", 0, pm.HalfNormal("scale"), shape=n)
        pm.Normal("y", factor, pt.exp(x / 2), observed=y)
    return model


@pytest.mark.slow
@pytest.mark.slowest
@pytest.mark.filterwarnings("ignore::pymc_ssm_is.ReliabilityWarning")
def test_a_start_without_a_mode_is_moved():
    """The mode may be lost again on the way, where the factor fits one series exactly."""
    with factor_volatility():
        space = recognise(None)
        assert space.program.run(space.inputs_at(space.initial_point())).status == NO_MODE
        with pytest.warns(ssm.ReliabilityWarning, match="The optimiser stopped"):
            fit = ssm.fit(draws=0, var_names=[], method="laplace", **QUIET).fit
    assert not fit.attrs["converged"]
    assert np.isfinite(fit.attrs["log_likelihood"])


@pytest.mark.parametrize("noise", [1e-2, 1e-4, 1e-5, 1e-6, 1e-8])
def test_arma_under_vanishing_noise_is_right_or_names_the_precision(noise):
    with pm.Model():
        ar, ma = pm.Uniform("ar", -1, 1), pm.Uniform("ma", -1, 1)
        x = ssm.ARMA("x", [ar], [ma], pm.HalfNormal("sigma", 100), shape=100)
        pm.Normal("y", pm.Normal("mu", 900, 100) + x, noise, observed=ssm.datasets.nile()["flow"])
        try:
            fit = ssm.fit(draws=0, **QUIET).fit
        except ssm.ModelError as error:
            assert noise < 1e-4
            assert "Raise the sd" in str(error)  # noqa: PT017
            return
    assert fit.attrs["log_likelihood"] == pytest.approx(-637.04, abs=0.01)
    found = [statistic(fit, name, "estimate") for name in ("ar", "ma")]
    np.testing.assert_allclose(found, [0.861, -0.518], atol=2e-3)


@pytest.mark.parametrize("steps", [10, 14, 3])
def test_a_forecast_counts_the_finest_steps(steps):
    y = np.random.default_rng(0).normal(size=28)
    with pm.Model():
        signal = walk("daily", 0.2, shape=28) + pt.repeat(walk("weekly", 0.5, shape=4), 7)
        pm.Normal("y", signal, 0.3, observed=y)
        future = ssm.forecast({}, steps=steps, draws=4000, **QUIET).predictions["y"]
    t = np.arange(28 + steps)
    cov = 2 + 0.04 * np.minimum.outer(t, t) + 0.25 * np.minimum.outer(t // 7, t // 7)
    cov += 0.09 * np.eye(t.size)
    gain = np.linalg.solve(cov[:28, :28], cov[:28, 28:]).T
    sd = np.sqrt(np.diag(cov[28:, 28:] - gain @ cov[:28, 28:]))
    np.testing.assert_allclose(future.mean(("chain", "draw")), gain @ y, atol=0.06)
    np.testing.assert_allclose(future.std(("chain", "draw")), sd, rtol=0.05)
