"""Matern processes against their dense covariance."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_ssm_is as ssm

from ..models import QUIET, assert_same_posterior, laplace

NUS = [0.5, 1.5, 2.5]
#: Uneven, with ties, a step that is all but one, and a long pause.
TIMES = np.sort(np.r_[np.random.default_rng(0).uniform(0, 30, 30), 5, 5, 5, 5 + 1e-7, 400, 400])
Y = np.sin(TIMES) + 0.3 * np.random.default_rng(1).normal(size=TIMES.size)
POINT = {"sigma": 1.3, "length": 2.0}


def covariance(times, sigma, length, nu):
    u = np.sqrt(2 * nu) * abs(np.subtract.outer(times, times)) / length
    return sigma**2 * np.exp(-u) * {0.5: 1, 1.5: 1 + u, 2.5: 1 + u + u**2 / 3}[nu]


def dense(nu, sigma, length, times=TIMES, y=Y):
    noisy = covariance(times, sigma, length, nu) + 0.09 * np.eye(len(y))
    return stats.multivariate_normal(cov=noisy).logpdf(y)


def noisy(nu, times=TIMES, y=Y):
    with pm.Model(coords={"time": times}) as model:
        f = ssm.Matern(
            "f", times, pm.HalfNormal("sigma"), pm.Gamma("length", 3, 1), nu, dims="time"
        )
        pm.Normal("y", f, 0.3, observed=y, dims="time")
    return model


@pytest.mark.parametrize("nu", NUS)
def test_the_covariance_is_that_of_pymc(nu):
    kernel = getattr(pm.gp.cov, f"Matern{int(2 * nu)}2")(1, 2.0)
    np.testing.assert_allclose(
        kernel(TIMES[:, None]).eval(), covariance(TIMES, 1, 2, nu), atol=1e-5
    )


@pytest.mark.parametrize("nu", NUS)
@pytest.mark.parametrize("length", [1e-3, 2.0, 1e4])
def test_the_likelihood_is_the_dense_one(nu, length):
    found = laplace(noisy(nu), {"sigma": 1.3, "length": length})
    assert found == pytest.approx(dense(nu, 1.3, length), abs=1e-7)


@pytest.mark.parametrize("nu", NUS)
def test_fit_finds_the_top_of_the_dense_likelihood(nu):
    fit = ssm.fit(noisy(nu), draws=0, var_names=[], **QUIET).fit
    top = np.array([fit[x][0] for x in POINT])
    slopes = [dense(nu, *top + h) - dense(nu, *top - h) for h in 1e-5 * np.eye(2)]
    np.testing.assert_allclose(np.divide(slopes, 2e-5), 0, atol=1e-3)


@pytest.mark.parametrize("nu", NUS)
@pytest.mark.parametrize("from_paths", [False, True])
def test_a_forecast_has_the_dense_conditional_law(nu, from_paths):
    future = [400.0, 400.3, 400.3, 402.0]
    with noisy(nu):
        params = ssm.smooth(POINT, draws=8000, **QUIET) if from_paths else POINT
        f = ssm.forecast(params, coords={"time": future}, draws=8000, **QUIET).predictions["f"]
    joint, n = covariance(np.r_[TIMES, future], 1.3, 2.0, nu), TIMES.size
    gain = np.linalg.solve(joint[:n, :n] + 0.09 * np.eye(n), joint[:n, n:]).T
    left = joint[n:, n:] - gain @ joint[:n, n:]
    sd = np.sqrt(left.diagonal())
    assert f["time"].to_numpy().tolist() == future
    assert (abs(f[0].mean("draw") - gain @ Y) < 4 * sd / np.sqrt(8000)).all()
    assert (abs(np.cov(f[0].T) - left) < 4 * np.outer(sd, sd) * np.sqrt(2 / 8000)).all()


@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
def test_dates_count_in_days(zone):
    dates = (pd.Timestamp("2024-03-20", tz=zone) + pd.to_timedelta(TIMES, "D")).round("us")
    model = noisy(1.5, dates)
    assert laplace(model, POINT) == pytest.approx(dense(1.5, 1.3, 2.0), abs=1e-7)
    later = {"time": dates[-1] + pd.to_timedelta([1, 3], "D")}
    ours = ssm.forecast(POINT, coords=later, model=model, **QUIET).predictions["f"]
    theirs = ssm.forecast(POINT, coords={"time": [401, 403]}, model=noisy(1.5), **QUIET)
    np.testing.assert_allclose(ours, theirs.predictions["f"], atol=1e-6)


def test_future_dates_are_read_as_the_past_ones():
    days = pd.DatetimeIndex(["2024-01-01", "2024-01-02", "2024-01-09"])

    def ahead(past, future):
        with pm.Model():
            f = ssm.Matern("f", past, 1, 1) + ssm.Matern("g", past, 1, 5, 1.5)
            pm.Normal("y", f, 0.3, observed=Y[:3])
            return ssm.forecast(coords={"f_time": future}, **QUIET).predictions["y"]

    next_day = pd.DatetimeIndex(["2024-01-10"])
    for past in (days.tz_localize("Asia/Tokyo"), days.strftime("%Y-%m-%d"), days.date):
        np.testing.assert_allclose(ahead(past, next_day), ahead([0, 1, 8], [9]))
    for future in ([9.0], next_day.tz_localize("UTC")):
        with pytest.raises(ssm.ModelError, match="times of that kind"):
            ahead(days, future)


def test_a_process_beside_it_still_needs_even_times():
    def model(times):
        with pm.Model(coords={"t": times}) as model:
            f = ssm.Matern("f", times, 1, 5, dims="t") + ssm.LocalLevel("level", 1, dims="t")
            pm.Normal("y", f, 0.3, observed=Y[:5], dims="t")
        return model

    with pytest.warns(ssm.ReliabilityWarning, match="not evenly spaced"):
        ssm.smooth(model=model([0, 1, 2, 7, 8]), draws=1, **QUIET)
    with pytest.warns(ssm.ReliabilityWarning, match="not evenly spaced"):
        ssm.forecast(coords={"t": [6, 100]}, model=model(range(5)), **QUIET)


@pytest.mark.parametrize("dims", [None, ("site", "time")])
def test_a_batch_is_its_series_one_by_one(dims):
    with pm.Model(coords={"site": ["a", "b"]}):
        f = ssm.Matern("f", TIMES, [1.3, 0.5], [2.0, 7.0], 2.5, dims=dims)
        pm.Normal("y", f, 0.3, observed=[Y, -Y])
        assert laplace() == pytest.approx(dense(2.5, 1.3, 2.0) + dense(2.5, 0.5, 7.0), abs=1e-7)
        far = ssm.forecast(coords={"time" if dims else "f_time": [1e4]}, **QUIET).predictions["f"]
    np.testing.assert_allclose(far[0].std("draw").squeeze(), [1.3, 0.5], rtol=0.1)


def test_times_that_are_not_the_labels_go_on_by_data():
    with pm.Model(coords={"row": range(TIMES.size)}):
        pm.Normal("y", ssm.Matern("f", TIMES, 1.3, 2.0, dims="row"), 0.3, observed=Y, dims="row")
        with pytest.raises(ssm.ModelError, match=r"'f_times'\. Give its future values in `data`"):
            ssm.forecast(steps=2, **QUIET)
        with pytest.raises(ssm.ModelError, match="array of numbers"):
            ssm.forecast(data={"f_times": pd.date_range("2024-01-01", periods=2)}, **QUIET)
        ours = ssm.forecast(data={"f_times": [401, 403]}, **QUIET).predictions["f"]
    theirs = ssm.forecast(POINT, coords={"time": [401, 403]}, model=noisy(0.5), **QUIET)
    np.testing.assert_allclose(ours, theirs.predictions["f"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0, 2, 1], 1, 1), "backwards after position 1. Sort"),
        (([0, np.nan, 1], 1, 1), "missing value"),
        ((["a", "b"], 1, 1), "numbers or dates"),
        (([0, 1, 2], 1, 1, 2), "`nu`"),
    ],
)
@pytest.mark.filterwarnings("ignore:Could not infer format")
def test_mistakes_are_named(arguments, message):
    with pm.Model(), pytest.raises(ssm.ModelError, match=message):
        ssm.Matern("f", *arguments)


@pytest.mark.slow
@pytest.mark.slowest
def test_both_routes_agree_on_a_smooth_process_with_close_times():
    rng = np.random.default_rng(0)
    times = np.sort(rng.uniform(0, 50, 600).round(3))
    X = rng.normal(size=(600, 8))
    with pm.Model():
        f = ssm.Matern("f", times, pm.HalfNormal("sigma"), pm.Gamma("length", 5, 1), 2.5)
        rate = pm.math.exp(1 + f + X @ pm.Normal("beta", 0, 0.3, shape=8))
        pm.Poisson("y", rate, observed=rng.poisson(np.exp(1 + np.sin(times / 3) + 0.2 * X[:, 0])))
        ours = ssm.sample(500, **QUIET)
        theirs = ssm.sample(500, method="laplace", latents=["f_state", "beta"], **QUIET)
    assert_same_posterior(ours, theirs, ["sigma", "length", "beta", "f"])
