"""Pooled step sizes, against quadrature over the step size of each series."""

import numpy as np
import pymc as pm
import pytest
from scipy import optimize, special, stats

import pymc_ssm_is as ssm

from ...models import QUIET, statistic
from ...structured import steps

SERIES, N = 10, 40
_RNG = np.random.default_rng(0)
Y = (_RNG.lognormal(-1, 0.6, (SERIES, 1)) * _RNG.normal(size=(SERIES, N))).cumsum(1)
Y += 0.3 * _RNG.normal(size=Y.shape)
LOG_SDS = np.linspace(-5, 2, 701)
POINT = {"typical": -1.0, "spread": 0.6}


def covariance(log_sd):
    return np.exp(2 * log_sd) * np.tri(N) @ np.tri(N).T + 0.09 * np.eye(N)


#: The log-likelihood of each series at each of the LOG_SDS.
TABLE = np.array([stats.multivariate_normal(cov=covariance(x)).logpdf(Y) for x in LOG_SDS]).T


def joint(typical, spread):
    return TABLE + stats.norm.logpdf(LOG_SDS, typical, spread)


def log_likelihood(typical, spread):
    return special.logsumexp(joint(typical, spread), axis=1, b=0.01).sum()


def pooled(centred):
    with pm.Model() as model:
        typical, spread = pm.Normal("typical", -1, 1), pm.HalfNormal("spread")
        if centred:
            sd = pm.LogNormal("sd", typical, spread, shape=SERIES)
        else:
            sd = pm.math.exp(typical + spread * pm.Normal("offset", shape=SERIES))
        log_sd = pm.Deterministic("log_sd", pm.math.log(sd))
        pm.Normal("y", steps("z", pm.math.exp(log_sd)[:, None], Y.shape), 0.3, observed=Y)
    return model


@pytest.mark.parametrize("centred", [True, False])
def test_fit_integrates_the_step_sizes_out(centred):
    top = optimize.minimize(lambda x: -log_likelihood(*x), [-1, 0.5])
    result = ssm.fit(pooled(centred), **QUIET)
    assert result.fit.attrs["log_likelihood"] == pytest.approx(-top.fun, abs=0.05)
    assert result.fit.attrs["n_parameters"] == 2
    found = [statistic(result.fit, x, "estimate") for x in POINT]
    np.testing.assert_allclose(found, top.x, atol=0.02)

    laws = special.softmax(joint(*found), axis=1)
    mean = laws @ LOG_SDS
    sd = np.sqrt(laws @ LOG_SDS**2 - mean**2)
    np.testing.assert_allclose((result.smoothed["log_sd"][0] - mean) / sd, 0, atol=0.15)
    np.testing.assert_allclose(result.smoothed["log_sd"][1], sd, rtol=0.15)


def test_the_marginal_model_of_all_latents_has_the_slope_of_quadrature():
    marginal = ssm.marginalize(pooled(False), latents="all", random_seed=1)
    assert [x.name for x in marginal.free_RVs] == list(POINT)

    def exact(x):
        priors = stats.norm.logpdf(x[0], -1) + stats.halfnorm.logpdf(np.exp(x[1])) + x[1]
        return log_likelihood(x[0], np.exp(x[1])) + priors

    x = np.array([-0.8, -0.4])
    at = {"typical": x[0], "spread_log__": x[1]}
    assert marginal.compile_logp()(at) == pytest.approx(exact(x), abs=0.2)  # Laplace's error
    slopes = optimize.approx_fprime(x, exact)
    np.testing.assert_allclose(marginal.compile_dlogp()(at), slopes, atol=0.1)


def test_leave_one_out_of_a_fit_is_exact_given_each_draw_of_the_step_sizes():
    with pooled(False):
        result = ssm.compute_log_likelihood(ssm.fit(draws=5, **QUIET), **QUIET)
    for log_sd, found, y in zip(
        result.posterior["log_sd"][0, 3].to_numpy(),
        result.log_likelihood["y"][0, 3],
        Y,
        strict=True,
    ):
        precision = np.linalg.inv(covariance(log_sd))
        gap, sd = precision @ y / np.diag(precision), np.diag(precision) ** -0.5
        np.testing.assert_allclose(found, stats.norm.logpdf(gap, 0, sd), atol=1e-6)


def test_a_forecast_from_a_fit_spreads_by_each_series_own_step_size():
    with pooled(False):
        result = ssm.fit(draws=2000, **QUIET)
        future = ssm.forecast(result, steps=30, **QUIET).predictions["y"].to_numpy()
    variance = np.exp(2 * result.posterior["log_sd"]).mean(["chain", "draw"])
    changes = future[0, :, :, -1] - future[0, :, :, 0]
    np.testing.assert_allclose(changes.var(axis=0), 29 * variance + 0.18, rtol=0.2)
