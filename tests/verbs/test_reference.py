"""Known answers on real data.

Exact values come from quadrature on a grid, or from 100,000 importance draws on the dense prior.
TMB, KFAS and bssm give the same Laplace values. The diffuse cases are from KFAS 1.6.0.
"""

import numpy as np
import pymc as pm
import pytest

import pymc_ssm_is as ssm

from .. import models
from ..models import QUIET, assert_mean, assert_near, assert_sd, laplace, statistic

CASES = {
    "nile": ({}, -640.380720, -640.380720, 0),
    "van": (models.VAN, -526.580062, -526.5719, 2e-4),
    "sp500": (models.SP500, -3439.59667, -3439.301524, 0),
    "campylobacter": (models.CAMPYLOBACTER, -3508.976758, -3508.925860, 0),
    "influenza": (models.INFLUENZA, -505.666263, -504.866739, 0),
    "seats": ({}, -2231.560304, -2231.5315, 6e-4),
}


@pytest.mark.parametrize("name", CASES)
def test_laplace_value(name):
    point, expected = CASES[name][:2]
    assert laplace(getattr(models, name)(), point) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("name", CASES)
def test_simulated_value(name):
    point, _, exact, error = CASES[name]
    likelihood = ssm.compile_likelihood(getattr(models, name)(), method=ssm.EIS(20_000))
    estimate = likelihood(point, random_seed=1)
    assert_near(estimate.value, exact, np.hypot(estimate.mcse, error), cap=0.05, slack=1e-6)


@pytest.mark.parametrize("antithetic", ["none", "location", "both"])
def test_sampling_from_laplace(antithetic):
    method = ssm.Laplace(20_000, antithetic)
    estimate = ssm.compile_likelihood(models.van(), method=method)(models.VAN, 1)
    assert estimate.log_weights.shape == (20_000,)
    assert abs(estimate.value + 526.5719) < 4 * np.hypot(estimate.mcse, 2e-4) < 0.01


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pymc_ssm_is.ReliabilityWarning")  # of the worst district
def test_panel():
    model = models.panel()
    assert laplace(model, models.INFLUENZA) == pytest.approx(-22270.7344, abs=1e-4)
    errors = []
    for method in ("eis", ssm.EIS(2048)):
        likelihood = ssm.compile_likelihood(model, method=method)
        errors.append([likelihood(models.INFLUENZA, seed).value + 22278.4081 for seed in range(12)])
    assert np.std(errors[0], ddof=1) < 5
    few, many = np.sqrt(np.mean(np.square(errors), axis=1))
    assert many < min(few / 2, 2)


@pytest.mark.parametrize(
    ("model", "point", "times", "means", "sds"),
    [
        (
            models.sp500,
            models.SP500,
            [0, 1000, 2779],
            [0.3460, -1.4136, 1.2235],
            [0.4102, 0.3296, 0.3711],
        ),
        (
            models.influenza,
            models.INFLUENZA,
            [0, 5, 30],
            [0.9802, 4.1053, -2.4499],
            [0.9161, 0.3133, 1.5825],
        ),
    ],
)
def test_smoothed(model, point, times, means, sds):
    result = ssm.smooth(point, model=model(), **QUIET)
    mean, sd, mcse = result.smoothed["x"].to_numpy()[:, times]
    assert np.all(np.abs(mean - means) < 4 * mcse)
    assert np.all(mcse < 0.05 * sd)
    np.testing.assert_allclose(sd, sds, rtol=0.07)  # four standard errors at 1,600 draws
    draws = result.posterior["x"].to_numpy()[0][:, times]
    assert np.all(np.abs(draws.mean(axis=0) - means) < 4 * np.hypot(mcse, sd / np.sqrt(1000)))


def test_van_maximum_likelihood():
    fit = ssm.fit(models.van(), draws=0, **QUIET).fit
    np.testing.assert_allclose(fit["sigma"][:2], [0.02334, 0.0078], atol=5e-5)
    np.testing.assert_allclose(fit["effect"][:2], [-0.2817, 0.149], atol=5e-4)
    assert fit.attrs["log_likelihood"] == pytest.approx(-526.550, abs=0.01)
    assert fit.attrs["converged"]


def test_sp500_maximum_likelihood():
    fit = ssm.fit(models.sp500(), draws=0, method=ssm.EIS(1024), var_names=[], **QUIET).fit
    for name, expected, digit in [
        ("mu", -0.393, 1e-3),
        ("phi", 0.98797, 1e-5),
        ("sigma", 0.1255, 1e-4),
    ]:
        estimate, sd, mcse = fit[name].to_numpy()
        assert abs(estimate - expected) < 4 * mcse + digit / 2 < 0.1 * sd
    assert fit.attrs["log_likelihood"] == pytest.approx(-3437.868, abs=0.08)


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (models.van, {"sigma": (0.0288, 0.0097), "effect": (-0.267, 0.160)}),
        pytest.param(
            models.sp500,
            {"mu": (-0.382, 0.230), "phi": (0.9873, 0.0047), "sigma": (0.1308, 0.0186)},
            marks=pytest.mark.slow,
        ),
    ],
)
def test_posterior(model, expected):
    result = ssm.sample(model=model(), chains=4, tune=500, var_names=[], **QUIET)
    for name, (mean, sd) in expected.items():
        draws = result.posterior[name].to_numpy()
        assert_mean(draws, mean, slack=0.01 * sd)
        assert_sd(draws, mean, sd, slack=0.01 * sd)


def test_diffuse_nile():
    with pm.Model():
        level = ssm.LocalLevel("level", pm.HalfNormal("sigma"), shape=100)
        pm.Normal("flow", level, pm.HalfNormal("noise"), observed=ssm.datasets.nile()["flow"])
        fit = ssm.fit(draws=0, **QUIET).fit
    assert statistic(fit, "sigma", "estimate") ** 2 == pytest.approx(1469.2, abs=0.1)
    assert statistic(fit, "noise", "estimate") ** 2 == pytest.approx(15098.5, abs=0.1)
    assert fit.attrs["log_likelihood"] == pytest.approx(-632.545625, abs=1e-6)


def test_diffuse_van():
    data, latents = ssm.datasets.seatbelts(), ["level", "season", "effect"]
    with pm.Model():
        level = ssm.LocalLevel("level", pm.HalfNormal("sigma", 0.1), shape=192)
        signal = (
            level
            + ssm.Seasonal("season", 12, shape=192)
            + pm.Flat("effect") * data["law"].to_numpy()
        )
        pm.Poisson("killed", pm.math.exp(signal), observed=data["van_killed"])
        assert laplace(params={"sigma": 0.025}, latents=latents) == pytest.approx(
            -488.87324, abs=1e-4
        )
        result = ssm.fit(method="laplace", latents=latents, **QUIET)
    assert result.fit.attrs["log_likelihood"] == pytest.approx(-488.87067, abs=1e-4)
    assert statistic(result.fit, "sigma", "estimate") == pytest.approx(0.02440, abs=1e-5)
    # The reference is the mode, which is within a twentieth of an sd of the mean.
    assert statistic(result.smoothed, "effect", "mean") == pytest.approx(-0.2764, abs=0.0075)


def test_diffuse_drivers():
    with pm.Model():
        signal = ssm.LocalLinearTrend("trend", 0.02, 0.001, shape=192)
        signal += ssm.Seasonal("season", 12, sigma=0.003, harmonics=6, shape=192)
        signal += ssm.ARMA("noise", ar=[0.5], ma=[0.3], sigma=0.03, shape=192)
        y = ssm.datasets.seatbelts()["drivers"]
        pm.NegativeBinomial("drivers", pm.math.exp(signal), 500, observed=y)
        assert laplace() == pytest.approx(-1252.37355, abs=1e-4)
