"""Processes that are observed without noise, against statsmodels and dense algebra."""

import numpy as np
import pymc as pm
import pytest
import statsmodels.api as sm
from scipy import linalg, stats
from statsmodels.tsa.arima_process import arma_acovf

import pymc_ssm_is as ssm

from ...models import QUIET, counts, laplace, statistic

FLOW = ssm.datasets.nile()["flow"].to_numpy(float)
GAPPY = np.where(np.isin(range(100), [0, 20, 21, 50]), np.nan, FLOW - FLOW.mean())
POINT = {"ar": 0.8, "ma": -0.5, "sigma": 140.0}
PEER = sm.tsa.SARIMAX(GAPPY, order=(1, 0, 1)).smooth([0.8, -0.5, 140.0**2])


def coefficients():
    return [pm.Uniform("ar", -1, 1)], [pm.Uniform("ma", -1, 1)], pm.HalfNormal("sigma", 200)


def arma(y=GAPPY):
    with pm.Model() as model:
        ssm.ARMA("x", *coefficients(), observed=y)
    return model


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e4])
def test_the_nile_is_an_arma_in_any_unit(unit):
    with pm.Model():
        signal = pm.Flat("mean") + ssm.ARMA("x", *coefficients(), shape=100)
        pm.DiracDelta("y", signal, observed=unit * FLOW)
        fit = ssm.fit(**QUIET).fit
    assert [statistic(fit, x, "estimate") for x in ("ar", "ma")] == pytest.approx(
        [0.861, -0.518], abs=1e-3
    )
    assert fit.attrs["log_likelihood"] + 100 * np.log(unit) == pytest.approx(-637.04, abs=5e-3)


@pytest.mark.parametrize(("ma", "sigma"), [(-0.5, 140.0), (-2.0, 70.0), (-0.5, 1400.0)])
def test_the_likelihood_with_gaps_is_that_of_statsmodels(ma, sigma):
    with pm.Model():
        ssm.ARMA("x", [0.8], [ma], sigma, observed=GAPPY)
        found = laplace()
    peer = sm.tsa.SARIMAX(GAPPY, order=(1, 0, 1), enforce_invertibility=False)
    assert found == pytest.approx(peer.loglike([0.8, ma, sigma**2]), abs=1e-5)


def test_residuals_gaps_and_forecasts_are_those_of_statsmodels():
    with arma():
        errors = ssm.residuals(POINT, **QUIET)["x"].to_numpy()
        smoothed = ssm.smooth(POINT, **QUIET).smoothed
        future = ssm.forecast(POINT, 3, draws=4000, **QUIET).predictions["x"][0]
    seen = ~np.isnan(GAPPY)
    np.testing.assert_allclose(errors[seen], PEER.standardized_forecasts_error[0, seen], atol=1e-6)
    np.testing.assert_allclose(statistic(smoothed, "x", "mean"), PEER.smoothed_state[0], atol=1e-4)
    theirs = PEER.get_forecast(3)
    assert (abs(future.mean("draw") - theirs.predicted_mean) < 4 * theirs.se_mean / 63).all()
    np.testing.assert_allclose(future.std("draw"), theirs.se_mean, rtol=0.05)


def test_each_value_given_the_others():
    seen = ~np.isnan(GAPPY)
    covariance = linalg.toeplitz(arma_acovf([1, -0.8], [1, -0.5], 100, 140.0**2))
    precision = np.linalg.inv(covariance[seen][:, seen])
    scores = precision @ GAPPY[seen] / np.sqrt(precision.diagonal())
    with arma():
        result = ssm.compute_log_likelihood(ssm.smooth(POINT, draws=1, **QUIET), **QUIET)
        auxiliary = ssm.residuals(POINT, "auxiliary", **QUIET)["x"]
    densities = stats.norm.logpdf(scores) + 0.5 * np.log(precision.diagonal())
    np.testing.assert_allclose(result.log_likelihood["x_observed"][0, 0], densities, atol=1e-4)
    np.testing.assert_allclose(auxiliary[seen], scores, atol=1e-4)


def test_leaving_out_warns_of_a_noise_that_is_too_small():
    with pm.Model():
        pm.Normal("y", ssm.ARMA("x", [0.8], [-0.5], 140, shape=100), 0.01, observed=FLOW - 919)
        result = ssm.smooth(draws=1, **QUIET)
        with pytest.warns(ssm.ReliabilityWarning, match=r"too small.*DiracDelta"):
            ssm.compute_log_likelihood(result, **QUIET)


def test_a_var_whose_series_have_very_different_units():
    units = np.array([1e6, 1.0, 1e-3])
    A = np.array([[0.5, 0.2, 0.0], [0.0, 0.7, 0.1], [0.1, 0.0, 0.3]])
    noise = 0.5 + 0.5 * np.eye(3)
    y = np.random.default_rng(0).normal(size=(40, 3))
    y[3, 1] = y[10] = np.nan
    with pm.Model():
        ssm.VAR(
            "x", A * np.outer(units, 1 / units), noise * np.outer(units, units), observed=y * units
        )
        found = laplace() + np.nansum(0 * y + np.log(units))
    peer = sm.tsa.VARMAX(y, order=(1, 0), trend="n")
    expected = peer.loglike(np.r_[A.ravel(), np.linalg.cholesky(noise)[np.tril_indices(3)]])
    assert found == pytest.approx(expected, abs=1e-5)


def test_a_sum_of_processes_is_that_of_statsmodels():
    y = np.log(ssm.datasets.ukgas().to_numpy(float)[:, 0])
    with pm.Model():
        trend = ssm.LocalLinearTrend("trend", 0, 0.01, shape=y.size)
        pm.DiracDelta("y", trend + ssm.Seasonal("season", 4, 0.09, shape=y.size), observed=y)
        found, draws = laplace(), ssm.smooth(draws=50, **QUIET).posterior
    options = {"level": True, "trend": True, "stochastic_trend": True, "seasonal": 4}
    peer = sm.tsa.UnobservedComponents(y, use_exact_diffuse=True, **options)
    # statsmodels gives each of five diffuse states the density 1 / sqrt(2 pi), and we give it 1.
    expected = peer.loglike(np.square([0.01, 0.09])) + 2.5 * np.log(2 * np.pi)
    assert found == pytest.approx(expected, abs=1e-4)
    assert abs(draws["trend"].to_numpy() + draws["season"].to_numpy() - y).max() < 1e-3 * y.std()


def test_an_exact_series_may_drive_counts():
    x, y = GAPPY[1:20] / 200, counts(19)
    with pm.Model():
        ssm.ARMA("x", [0.5], sigma=0.8, shape=19)
        pm.DiracDelta("seen", pm.modelcontext(None)["x"], observed=x)
        pm.Poisson("y", pm.math.exp(1 + pm.modelcontext(None)["x"]), observed=y)
        found = ssm.compile_likelihood()({}, 1).value
    covariance = linalg.toeplitz(arma_acovf([1, -0.5], [1], 19, 0.64))
    expected = stats.multivariate_normal(cov=covariance).logpdf(x)
    assert found == pytest.approx(expected + stats.poisson.logpmf(y, np.exp(1 + x)).sum(), abs=1e-4)


def test_each_data_set_has_its_own_scale():
    datasets = {unit: {"x": unit * GAPPY} for unit in (1.0, 1e-4)}
    results = ssm.fit_many(datasets, model=arma(), draws=0, **QUIET)
    first, second = (x.fit.attrs["log_likelihood"] + 96 * np.log(k) for k, x in results.items())
    assert first == pytest.approx(second, abs=1e-4)


def test_a_table_must_say_where_its_time_is():
    with pm.Model(), pytest.raises(ssm.ModelError, match="time as its last axis"):
        ssm.ARMA("x", [0.5], observed=ssm.datasets.nile())


def test_the_gaps_can_be_plotted():
    assert ssm.plot_states(ssm.smooth(POINT, model=arma(), **QUIET)).get_title() == "x"


def test_data_without_a_density_are_warned_of():
    with pm.Model():
        pm.DiracDelta("y", ssm.Matern("f", [0, 1, 1, 2], 1, 1), observed=[0.1, 0.5, 0.5, 0.2])
        with pytest.warns(ssm.ReliabilityWarning, match="'y' all but follow from the others"):
            laplace()
