"""Inputs that have broken similar tools. Those on forecasts and refusals are with their kind."""

import os
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
import xarray as xr
from pymc.model.transform.optimization import freeze_dims_and_data
from scipy import stats

import pymc_ssm_is as ssm

from .. import oracle
from ..engines.diagnostics.test_outliers import burst, student
from ..models import QUIET, ar1, assert_near, counts, laplace, small, statistic, walk

exp = pm.math.exp
Y = counts(100)


def poisson_walk(y, sigma=0.1, mean=0.0, sd=1.0):
    with pm.Model() as model:
        pm.Poisson("y", exp(walk("x", sigma, mean, sd, shape=np.shape(y)[-1])), observed=y)
    return model


def dense(y, sigma=0.1):
    seen = ~np.isnan(y)
    prior = oracle.walk(len(y), sigma)
    return prior, oracle.laplace(prior.take(seen), oracle.poisson(y[seen]))


def right_or_warned(model, exact=None, tolerance=0.0, warning=None):
    """Demand the `warning` that fits the case, or if none does, silence and the right value."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        estimate = ssm.compile_likelihood(model)({}, 1)
    messages = [str(x.message) for x in caught if x.category is ssm.ReliabilityWarning]
    if warning:
        assert any(warning in x for x in messages), messages
    else:
        assert not messages
        assert_near(estimate.value, exact, estimate.mcse, cap=0.06, slack=tolerance)
    return estimate.value


@pytest.mark.parametrize("sd", [1, 100, 1e4])
def test_zeros_with_two_early_ones(sd):
    y, grid = 1 * np.isin(np.arange(52), [1, 3]), np.linspace(-90, 8, 1200)
    laws = stats.norm.pdf(grid, 0, sd), stats.norm.pdf(grid, grid[:, None], 2)
    exact = oracle.on_grid(grid, *laws, stats.poisson.logpmf(y[:, None], np.exp(grid)))[0]
    assert -np.inf < right_or_warned(poisson_walk(y, 2, sd=sd), exact, 0.05) <= 0


def test_all_successes_have_no_mode():
    with pm.Model():
        pm.Binomial("y", 5, logit_p=ssm.LocalLevel("x", 0.1, shape=100), observed=[5] * 100)
        with pytest.raises(ssm.ModelError, match="None exists if a start is diffuse"):
            ssm.smooth(**QUIET)


def test_scan_of_the_step_size_is_smooth_and_the_same_both_ways():
    with pm.Model():
        y = np.random.default_rng(0).poisson(0.1, 400)
        pm.Poisson("y", exp(walk("x", pm.HalfNormal("sigma"), shape=400)), observed=y)
        smooth, auto = (
            ssm.compile_likelihood(method=x, random_seed=1) for x in ("laplace", "auto")
        )
    points = [{"sigma": x} for x in np.exp(np.linspace(-12, 4, 65))]
    for f, noise in ((smooth, 0), (auto, 2)):
        with warnings.catch_warnings(action="ignore", category=ssm.ReliabilityWarning):
            up, down = ([f(x).value for x in order] for order in (points, points[::-1]))
        assert up == down[::-1]
        assert np.max(up) < 0
        assert np.abs(np.diff(up, 2)).max() < 0.15 * np.abs(np.diff(up)).max() + noise


def test_long_trend_with_wide_exposures_from_a_far_start():
    rng = np.random.default_rng(0)
    exposure = 10 ** rng.uniform(0, 6, 1800)
    level = (rng.normal(0, 1e-4, 1800).cumsum() + rng.normal(0, 0.02, 1800)).cumsum()
    with pm.Model():
        trend = ssm.LocalLinearTrend("x", pm.HalfNormal("a"), pm.HalfNormal("b"), shape=1800)
        pm.Poisson("y", exposure * exp(trend), observed=rng.poisson(exposure * np.exp(level - 3)))
        fit = ssm.fit(draws=0, initvals={"a": 1.6, "b": 1.6}, var_names=[], **QUIET).fit
    assert fit.attrs["converged"]
    assert abs(fit["a"][0] - 0.02) < 4 * fit["a"][1]


@pytest.mark.parametrize("size", [3e9, 5e9, 1e12])
def test_huge_counts(size):
    """Such counts show the walk itself, so the likelihood is its density over the counts.

    In 32 bits they would wrap around, and those near 5e9 to values that look right.
    """
    x = np.log(size) + np.random.default_rng(0).normal(0, 0.1, 100).cumsum() * 0.1
    y = np.exp(x).round()

    whole, steps = y.astype(np.int64), np.diff(np.log(y))
    expected = stats.norm.logpdf(steps, 0, 0.01).sum() - np.log(y).sum()
    for data in (lambda: y, lambda: whole, lambda: pd.Series(whole), lambda: pm.Data("d", whole)):
        with pm.Model() as model:
            level = ssm.LocalLevel("x", pm.HalfNormal("sigma"), shape=100)
            pm.Poisson("y", exp(level), observed=data())
        assert laplace(model, {"sigma": 0.01}) == pytest.approx(expected, abs=1e-3)
        dlogp = ssm.marginalize(model, method="laplace").compile_dlogp(jacobian=False)
        gradient = dlogp({"sigma_log__": np.log(0.01)})[0] + 0.01**2  # less the prior's part
        assert gradient == pytest.approx(np.sum((steps / 0.01) ** 2 - 1), abs=1e-2)
    np.testing.assert_array_equal(ssm.fit(model, draws=0, **QUIET).observed_data["y"], whole)


def test_large_integers_in_an_exposure_and_in_single_precision():
    def with_exposure(exposure):
        with pm.Model():
            rate = pm.Data("exposure", exposure) * exp(walk("x", 0.1, -21.0, shape=100))
            pm.Poisson("y", rate, observed=Y)
            return laplace()

    assert with_exposure(np.full(100, 5 * 10**9)) == pytest.approx(with_exposure(np.full(100, 5e9)))
    y = 70_000 + 100 * Y.astype(np.int64)
    expected = laplace(poisson_walk(y, mean=11.0))
    with pytensor.config.change_flags(floatX="float32"):
        assert laplace(poisson_walk(y, mean=11.0)) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("value", [2.5, 3 - 1e-12, np.inf])
@pytest.mark.parametrize("gap", [1.0, np.nan])
@pytest.mark.parametrize("kind", [np.array, list, pd.Series])
@pytest.mark.filterwarnings("ignore:invalid value encountered in cast")
def test_counts_that_are_not_whole(kind, gap, value):
    model = poisson_walk(kind([1, gap, 0, value, 2]))
    for copy in (model, cloudpickle.loads(cloudpickle.dumps(model)), freeze_dims_and_data(model)):
        with pytest.raises(ssm.ModelError, match=rf"'y' takes whole .* {value} at position \[3\]"):
            ssm.describe(copy)


@pytest.mark.parametrize(("alpha", "gap"), [(1e4, 2e-2), (1e8, 2e-6), (1e15, 1e-8)])
def test_negative_binomial_tends_to_poisson(alpha, gap):
    with pm.Model():
        pm.NegativeBinomial("y", exp(walk("x", 0.1, shape=100)), pm.HalfNormal("alpha"), observed=Y)
        assert laplace(params={"alpha": alpha}) == pytest.approx(dense(Y)[1].value, abs=gap)


@pytest.mark.parametrize(
    ("phi", "stationary"), [(0.9999, True), (-0.999, True), (1, False), (1.02, False)]
)
def test_extreme_autoregressions(phi, stationary):
    sd = 0.1 / np.sqrt(1 - phi**2) if stationary else 1.0
    with pm.Model():
        x = pm.AR("x", [phi], sigma=0.1, init_dist=pm.Normal.dist(0, sd), shape=100)
        pm.Poisson("y", exp(x), observed=Y)
        prior = oracle.states(100, [[phi]], [[0.1]], 0.0, np.zeros(1), np.array([[sd]]))
        assert laplace() == pytest.approx(oracle.laplace(prior, oracle.poisson(Y)).value, abs=1e-6)


def test_step_sd_of_zero_is_a_constant_rate():
    constant = oracle.laplace(oracle.proper(1.0, np.ones((30, 1))), oracle.poisson(counts()))
    assert laplace(small(), {"sigma": 0.0}) == pytest.approx(constant.value)


def test_rescaling_rescales_the_fit():
    x, flow = np.random.default_rng(0).normal(size=100), ssm.datasets.nile()["flow"].to_numpy()

    def fitted(scale=1.0, shift=0.0):
        with pm.Model():
            signal = ssm.LocalLevel("level", pm.HalfNormal("sigma", 100), shape=100)
            signal += pm.Normal("beta") * scale * x
            pm.Normal("y", signal, pm.HalfNormal("noise", 100), observed=flow + shift)
            fit = ssm.fit(draws=0, var_names=[], **QUIET).fit
        return [fit["sigma"][:2], scale * fit["beta"][:2], fit["noise"][:2]]

    for changed in (fitted(1e-6), fitted(1e6), fitted(shift=1e9)):
        np.testing.assert_allclose(changed, fitted(), rtol=2e-3)


@pytest.mark.parametrize("where", [0, 20, 39, "jump"])
def test_student_t_with_outliers_and_jumps(where):
    y, times = np.random.default_rng(0).normal(size=40), np.arange(40)
    y += 8 * (times >= 20) if where == "jump" else 50 * (times == where)
    with pm.Model() as model:
        pm.StudentT("y", 3, mu=walk("x", 0.3, 0, 10, shape=40), sigma=1, observed=y)
    grid = np.linspace(-15, 60, 1200)
    laws = stats.norm.pdf(grid, 0, 10), stats.norm.pdf(grid, grid[:, None], 0.3)
    exact, _, _ = oracle.on_grid(grid, *laws, stats.t.logpdf(y[:, None], 3, grid))
    right_or_warned(model, exact, 0.02)


def test_student_t_with_a_burst_that_may_be_a_shift():
    right_or_warned(student(burst(30, 4), 0.5), warning="'x' has a second mode")


def test_gamma_with_tiny_values():
    y = np.random.default_rng(0).gamma(0.5, 2e-8, 100)
    with pm.Model():
        pm.Gamma("y", 0.5, 0.5 / exp(walk("x", 0.1, -18, 2, shape=100)), observed=y)
        density = oracle.differenced(lambda s: stats.gamma.logpdf(y, 0.5, scale=2 * np.exp(s)))
        assert laplace() == pytest.approx(
            oracle.laplace(oracle.walk(100, 0.1, -18, 2), density).value, abs=1e-5
        )


TIMES = np.arange(100)
GAPS = {
    "leading": TIMES < 20,
    "trailing": TIMES >= 80,
    "middle": abs(TIMES - 50) <= 15,
    "90%": TIMES % 10 > 0,
    "one observation": TIMES != 40,
}


@pytest.mark.parametrize("kind", GAPS)
def test_gaps(kind):
    y = np.where(GAPS[kind], np.nan, Y + 20)
    (prior, expected), model = dense(y), poisson_walk(y)
    assert laplace(model) == pytest.approx(expected.value)
    draws = ssm.smooth(model=model, draws=4000, **QUIET).posterior["x"].to_numpy()[0]
    for matrix in (np.eye(100), np.diff(np.eye(100), axis=0)):  # the values, and the steps
        loading = matrix @ prior.loading
        sd = np.sqrt(np.diag(loading @ expected.cov @ loading.T))
        np.testing.assert_array_less(
            abs((draws @ matrix.T).mean(0) - loading @ expected.shocks), 0.2 * sd
        )
        np.testing.assert_allclose((draws @ matrix.T).std(0), sd, rtol=0.07)


def test_one_time_point_and_a_missing_series():
    assert laplace(poisson_walk(Y[:1])) == pytest.approx(dense(Y[:1])[1].value)
    assert ssm.forecast(model=poisson_walk(Y[:1]), steps=2, **QUIET).predictions["y"].shape[2] == 2
    with pm.Model():
        y = np.array([Y, np.nan * Y])
        pm.Poisson("y", exp(walk("x", 0.1, shape=(2, 100))), observed=y)
        assert laplace() == pytest.approx(dense(Y)[1].value)
        sd = statistic(ssm.smooth(draws=0, **QUIET).smoothed, "x", "sd")[1]
    np.testing.assert_allclose(sd, np.sqrt(1 + 0.01 * TIMES), rtol=0.1)


def test_every_kind_of_gap_and_of_container():
    gaps = GAPS["middle"]
    expected = dense(np.where(gaps, np.nan, Y))[1].value
    for y in (
        np.ma.masked_array(Y, gaps),
        pd.Series(Y, dtype="Int64").mask(gaps),
        pd.Series(Y).mask(gaps),
    ):
        assert laplace(poisson_walk(y)) == pytest.approx(expected)
    with pm.Model():
        pm.Poisson("y", exp(walk("x", 0.1, shape=100))[~gaps], observed=Y[~gaps])
        assert laplace() == pytest.approx(expected)
    kinds = (
        list,
        pd.Series,
        xr.DataArray,
        np.float64,
        np.float32,
        np.uint8,
        lambda y: pd.DataFrame([y]),
    )
    for kind in kinds:
        assert laplace(poisson_walk(kind(Y))) == pytest.approx(dense(Y)[1].value)


def test_single_precision():
    expected = ssm.fit(small(), **QUIET).fit["sigma"]
    with pytensor.config.change_flags(floatX="float32"), small():
        result = ssm.fit(**QUIET)
        assert ssm.sample(50, tune=100, **QUIET).posterior["sigma"].std() > 0
        assert ssm.forecast(result, 2, **QUIET).predictions["y"].notnull().all()
    np.testing.assert_allclose(result.fit["sigma"][:2], expected[:2], rtol=1e-4)


@pytest.mark.parametrize(
    ("y", "x", "message"),
    [
        (np.inf, 1.0, r"'y' at position \[3\] has the value inf"),
        (1.0, np.nan, r"position \[3\] reads NaN"),
    ],
)
def test_values_that_are_not_numbers(y, x, message):
    with pm.Model():
        y, x = (np.where(TIMES == 3, value, 1.0) for value in (y, x))
        pm.Normal("y", walk("level", 0.1, shape=100) * x, observed=y)
        with pytest.raises(ssm.ModelError, match=message):
            laplace()


def test_order_of_rows_and_of_columns():
    month = np.sort(np.random.default_rng(0).choice([0, 1, 2, 4, 5], 100))
    cov, values = np.array([[0.01, 0.009], [0.009, 0.0225]]), []
    for rows, columns in ((TIMES, [0, 1]), (np.random.default_rng(1).permutation(100), [1, 0])):
        with pm.Model():
            start, own = pm.MvNormal.dist(np.zeros(2), np.eye(2)), cov[columns][:, columns]
            x = pm.MvGaussianRandomWalk("x", np.zeros(2), cov=own, init_dist=start, shape=(6, 2))
            pm.Poisson("y", exp(x[month[rows]]), observed=np.c_[Y, Y[::-1]][rows][:, columns])
            values.append(laplace())
    assert values[0] == pytest.approx(values[1], abs=1e-8)


def test_square_panel():
    y = np.array([counts(20, seed) for seed in range(20)])
    with pm.Model(coords={"town": range(20), "day": range(20)}):
        pm.Poisson("y", exp(walk("x", 0.1, dims=("town", "day"))), observed=y)
        assert "time is 'day'" in ssm.describe()
        assert laplace() == pytest.approx(sum(dense(row)[1].value for row in y))


def test_every_verb_without_hyperparameters():
    with poisson_walk(Y[:20]):
        result = ssm.fit(**QUIET)
        assert ssm.compute_log_likelihood(result, **QUIET).log_likelihood["y"].shape == (
            1,
            1000,
            20,
        )
        assert ssm.forecast(result, 2, **QUIET).predictions["x"].shape == (1, 1000, 2)
        assert ssm.filter(result, **QUIET).filtered["x"].shape == (5, 20)
        assert ssm.residuals(**QUIET)["y"].notnull().all()
        assert ssm.backtest(start=18, refit=True, **QUIET)["crps"].notnull().all()
        assert ssm.fit_many({0: {"y": Y[:20]}}, **QUIET)[0].fit.attrs["converged"]


def test_rate_that_sums_over_times_is_exact():
    with pm.Model():
        x = exp(walk("x", 0.3, shape=4))
        pm.Poisson("y", 0.7 * x[1:] + 0.3 * x[:-1], observed=Y[:3])
        estimate = ssm.compile_likelihood()({}, 1)

    def logp(s):
        return stats.poisson.logpmf(Y[:3], 0.7 * np.exp(s[:, 1:]) + 0.3 * np.exp(s[:, :-1])).sum(
            axis=1
        )

    exact = oracle.by_quadrature(oracle.walk(4, 0.3), logp)
    assert_near(estimate.value, exact, estimate.mcse, cap=0.02)


def test_renewal_of_latent_infections():
    with pm.Model():
        R = exp(walk("log_R", 0.1, shape=20))
        options = {"outputs_info": [np.float64(5)], "return_updates": False}
        pm.Poisson("y", pytensor.scan(lambda R, last: R * last, [R], **options), observed=Y[:20])
        value = laplace()
    log_R = oracle.walk(20, 0.1)
    log_rate = oracle.proper(np.log(5), log_R.loading.cumsum(0))
    assert value == pytest.approx(oracle.laplace(log_rate, oracle.poisson(Y[:20])).value)


@pytest.mark.slow
@pytest.mark.slowest
def test_two_processes_compile_a_read_only_install(tmp_path):
    site = tmp_path / "site" / "pymc_ssm_is"
    shutil.copytree(Path(ssm.__file__).parent, site, ignore=shutil.ignore_patterns("__pycache__"))
    for folder in [site, *site.rglob("*/")]:
        (folder / "__pycache__").touch()  # nothing can be cached there, even by root
    code = (
        "import pymc as pm, pymc_ssm_is as ssm\n"
        "with pm.Model():\n"
        "    pm.Poisson('y', pm.math.exp(ssm.LocalLevel('x', 0.1, 0, 1, shape=3)), observed=[1, 2, "
        "3])\n"
        "    print(ssm.__file__, ssm.compile_likelihood(method='laplace')({}).value)"
    )
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path / "cache")}
    options = {"cwd": site.parent, "env": environment, "stdout": subprocess.PIPE, "text": True}
    for process in [subprocess.Popen([sys.executable, "-c", code], **options) for _ in range(2)]:
        file, value = process.communicate()[0].split()
        assert Path(file).parent == site
        assert float(value) == pytest.approx(dense(np.array([1.0, 2, 3]))[1].value)


@pytest.mark.slow
def test_beyond_the_limits_of_the_filter():
    with pm.Model():
        x = ar1("x", 0.5, 0.1, shape=(1001, 3))
        pm.Poisson("y", exp(x.sum(axis=0)), observed=Y[:3])
        with pytest.raises(ssm.ModelError, match="limits are 1000 states"):
            ssm.fit(method="ce")
    with pm.Model():
        x = ar1("x", 0.5, 0.1, shape=(13, 3))
        pm.Poisson("y", exp(x).sum(axis=0), observed=Y[:3])
        estimate = ssm.compile_likelihood()({}, 1)
    rates = np.exp(pm.draw(x, 20_000, random_seed=1)).sum(axis=1)
    expected = np.log(stats.poisson.pmf(Y[:3], rates).prod(axis=1).mean())
    assert estimate.value == pytest.approx(expected, abs=0.03)


@pytest.mark.slow
def test_the_sparse_engine_takes_a_sum_beyond_those_limits():
    with pm.Model():
        x = ar1("x", 0.5, 0.1, shape=(1001, 3))
        pm.Poisson("y", exp(x.sum(axis=0)), observed=Y[:3])
        found = ssm.compile_likelihood(method="laplace")({}).value
    covariance = 1001 * 0.01 / 0.75 * 0.5 ** abs(np.subtract.outer(range(3), range(3)))
    exact = oracle.laplace(oracle.from_covariance(covariance), oracle.poisson(Y[:3]))
    assert found == pytest.approx(exact.value)
