"""`ssm.forecast` against statsmodels, quadrature and the same model padded with gaps."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import statsmodels.api as sm
from scipy import stats

import pymc_ssm_is as ssm

from ... import models, oracle
from ...models import QUIET, ar1, counts, small, walk
from .moments import assert_moments, conditional, draws_of, padded

exp = pm.math.exp


@pytest.mark.parametrize("from_paths", [False, True])
def test_gaussian_forecast_equals_statsmodels(from_paths):
    gas = np.log(ssm.datasets.ukgas()["gas"])
    with pm.Model(coords={"quarter": gas.index}):
        trend = ssm.LocalLinearTrend("trend", 0.05, 0.01, dims="quarter")
        season = ssm.Seasonal("season", 4, 0.1, dims="quarter")
        pm.Normal("y", trend + season, 0.1, observed=gas, dims="quarter")
        params = ssm.smooth(draws=10_000, **QUIET) if from_paths else None
        future = ssm.forecast(params, 9, draws=10_000, random_seed=2, progressbar=False)
    options = {"level": "lltrend", "seasonal": 4, "use_exact_diffuse": True}
    theirs = sm.tsa.UnobservedComponents(gas, **options).filter([0.01, 0.0025, 1e-4, 0.01])
    theirs = theirs.get_forecast(9)
    assert_moments(draws_of(future, "y"), theirs.predicted_mean, theirs.se_mean.to_numpy())
    assert list(future.predictions.indexes["quarter"]) == list(theirs.predicted_mean.index)


def test_count_forecast_agrees_with_quadrature():
    y = counts(25)
    with pm.Model():
        pm.Poisson("y", exp(1 + ar1("x", 0.8, 0.4, shape=25)), observed=y)
        future = draws_of(ssm.forecast(steps=3, draws=20_000, **QUIET), "y")
    grid, _, filtered, _ = oracle.ar1_on_grid(
        lambda s: stats.poisson.logpmf(y, np.exp(1 + s)), 0.8, 0.4
    )
    law, values = filtered[-1], np.arange(15)
    for step in range(3):
        law = law @ stats.norm.pdf(grid, 0.8 * grid[:, None], 0.4) * (grid[1] - grid[0])
        exact = stats.poisson.cdf(values[:, None], np.exp(1 + grid)) @ law
        found = (future[:, step, None] <= values).mean(axis=0)
        np.testing.assert_allclose(found, exact, atol=2 / np.sqrt(20_000))


def _scan(n):
    options = {"outputs_info": [pm.Normal("x0")], "return_updates": False}
    return pytensor.scan(lambda z, x: 0.8 * x + 0.3 * z, [pm.Normal("z", shape=n)], **options)


def _heavy(n):
    start, step = pm.Normal.dist(), pm.StudentT.dist(8, sigma=0.2)
    return pm.RandomWalk("x", init_dist=start, innovation_dist=step, shape=n)


def _hidden(n):
    """The series does not show its slope."""

    def dist(size):
        slope = pm.Normal.dist(0, 0.05, shape=size).cumsum()
        return (slope + pm.Normal.dist(0, 0.2, shape=size)).cumsum()

    return pm.CustomDist("x", dist=dist, shape=n)


SERIES = {
    "walk": lambda n: walk("x", 0.2, shape=n),
    "AR(2)": lambda n: pm.AR(
        "x", [0.3, 0.5, 0.2], 0.3, constant=True, init_dist=pm.Normal.dist(), shape=n
    ),
    "structural": lambda n: (
        ssm.LocalLinearTrend("a", 0.1, 0.02, shape=n) + ssm.Seasonal("b", 5, 0.05, 2, shape=n)
    ),
    "ARMA": lambda n: ssm.ARMA("x", [0.7], [0.5], 0.3, shape=n),
    "cumsum": lambda n: pt.concatenate(
        [pm.Normal("a", shape=1), 0.2 * pm.Normal("z", shape=n - 1)]
    ).cumsum(),
    "scan": _scan,
    "noise": lambda n: walk("x", 0.1, shape=n) + pm.Normal("e", 0, 0.3, shape=n),
    "lag": lambda n: (x := walk("x", 0.2, shape=n + 1))[1:] - 0.5 * x[:-1],
    "time index": lambda n: walk("x", 0.1, shape=n) + 0.02 * pt.arange(n),
    "t steps": _heavy,
    "hidden": _hidden,
    "Markov": lambda n: ssm.Markov(
        "x", pm.Normal.dist(), lambda x: pm.Laplace.dist(pt.tanh(x), 0.3), shape=n
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("series", SERIES)
def test_padding_with_gaps_gives_the_same_forecast(series):
    def model(y):
        with pm.Model() as model:
            pm.Poisson("y", exp(pm.Deterministic("signal", SERIES[series](len(y)))), observed=y)
        return model

    padded = ssm.smooth(model=model(np.r_[counts(20), [np.nan] * 4]), draws=4000, **QUIET)
    expected = draws_of(padded, "signal", "posterior")[:, 20:]
    with model(counts(20)):
        for params in (None, ssm.smooth(draws=4000, random_seed=2, progressbar=False)):
            future = ssm.forecast(params, 4, draws=4000, random_seed=3, progressbar=False)
            assert_moments(draws_of(future, "signal"), expected.mean(0), expected.std(0), 1500)
            assert future.predictions["y"].shape == (1, 4000, 4)


@pytest.mark.parametrize("steps", [1, 71, 192])
def test_paths_continue_each_draw(steps):
    with models.van():
        past = ssm.smooth(models.VAN, draws=300, **QUIET)
        future = ssm.forecast(past, steps, data={"law": np.ones(steps)}, **QUIET).predictions
        with pytest.raises(ssm.ModelError, match=r"pm\.Data 'law'\. Give its future values"):
            ssm.forecast(past, steps)
    jump = future["level"][..., 0] - past.posterior["level"][..., -1]
    assert_moments(jump.to_numpy()[0], 0, 0.025)
    np.testing.assert_allclose(
        future["season"][..., 0], past.posterior["season"][..., -12], atol=1e-9
    )
    np.testing.assert_allclose(future["rate"], np.exp(future["level"] + future["season"] - 0.28))
    assert future.indexes["month"][0] == pd.Timestamp("1985-01-01")


def test_old_result_serves_for_appended_data():
    old = ssm.sample(200, model=small(), tune=200, chains=2, **QUIET)
    with small(np.r_[counts(), [40] * 5]):
        future, updated = ssm.forecast(old, 1, **QUIET), ssm.smooth(old, **QUIET)
    assert future.predictions["y"].shape == (2, 200, 1)
    last = float(updated.posterior["rate"][..., -1].median())
    assert last > 3 * old.posterior["rate"][..., -1].median()
    assert future.predictions["rate"].median() == pytest.approx(last, rel=0.05)
    same_length = ssm.forecast(old, 1, model=small(counts() + 40), **QUIET)
    assert same_length.predictions["rate"].median() > 35


def test_future_exposure_and_overdispersion():
    with pm.Model(coords={"t": range(30)}):
        exposure = pm.Data("exposure", np.ones(30), dims="t")
        rate = pm.Deterministic("rate", exposure * exp(walk("x", 0.05, dims="t")), dims="t")
        pm.NegativeBinomial("y", rate, 0.5, observed=counts(), dims="t")
        future = ssm.forecast(data={"exposure": [100, 1]}, draws=40_000, **QUIET)
    rate, y = draws_of(future, "rate"), draws_of(future, "y")
    assert rate[:, 0].mean() / rate[:, 1].mean() == pytest.approx(100, rel=0.01)
    variance = (rate + 2 * rate**2).mean(axis=0) + rate.var(axis=0)
    np.testing.assert_allclose(y.mean(axis=0), rate.mean(axis=0), rtol=0.04)
    np.testing.assert_allclose(y.var(axis=0), variance, rtol=0.12)


def test_panel_and_vector_observations():
    y = np.array([counts(12, seed) for seed in range(12)]) + 50 * (np.arange(12) == 3)[:, None]
    with pm.Model(coords={"town": list("abcdefghijkl"), "day": pd.date_range("2020", periods=12)}):
        level = ssm.LocalLevel("level", 0.05, dims=("town", "day"))
        pm.ZeroInflatedPoisson("y", 0.9, exp(level), observed=y, dims=("town", "day"))
        future = ssm.forecast(steps=2, **QUIET).predictions["y"]
    assert future.shape == (1, 1000, 12, 2)
    assert (future.sel(town="d") == 0).mean() == pytest.approx(0.1, abs=0.03)
    with pm.Model():
        x = ssm.VAR("x", 0.5 * np.eye(2), np.eye(2), shape=(12, 2))
        pm.MvNormal("y", x, [[1, 0.9], [0.9, 1]], observed=y[:2].T)
        future = ssm.forecast(steps=3, draws=4000, **QUIET)
    errors = draws_of(future, "y") - draws_of(future, "x")
    np.testing.assert_allclose(np.cov(errors.reshape(-1, 2).T), [[1, 0.9], [0.9, 1]], atol=0.06)


def test_rows_on_a_time_index():
    with pm.Model():
        month = pm.Data("month", np.arange(30) // 5)
        rate = pm.Deterministic("rate", exp(walk("x", 0.2, shape=6)[month]))
        pm.Poisson("y", rate, observed=counts())
        future = ssm.forecast(steps=2, data={"month": [7, 6, 7]}, **QUIET)
        with pytest.raises(ssm.ModelError, match="Hold its index in pm"):
            ssm.forecast(steps=2)
    np.testing.assert_allclose(
        draws_of(future, "rate"), np.exp(draws_of(future, "x")[:, [1, 0, 1]])
    )


def test_counts_feed_back_into_their_offset():
    with pm.Model():
        y = pm.Data("past", np.full(10, 100))
        previous = pt.concatenate([[100], y[:-1]])
        pm.Poisson("y", previous * exp(walk("x", 1e-9, 0.1, 1e-9, shape=10)), observed=y)
        future = draws_of(ssm.forecast(steps=3, draws=10_000, **QUIET), "y")
    mean, variance, moments = 100, 0, []
    for _ in range(3):  # a branching process
        mean, variance = np.exp(0.1) * mean, np.exp(0.1) * mean + np.exp(0.2) * variance
        moments.append((mean, np.sqrt(variance)))
    assert_moments(future, *np.transpose(moments))


def test_a_deterministic_may_read_data_with_gaps():
    with pm.Model(coords={"time": range(10), "kind": ["a", "b"]}):
        data = np.where(np.eye(10, 2), np.nan, counts(20).reshape(10, 2))
        rate = exp(walk("x", 0.1, dims="time"))[:, None]
        with pytest.warns(pm.exceptions.ImputationWarning):
            y = pm.Poisson("y", rate, observed=data, dims=("time", "kind"))
        pm.Deterministic("total", y.sum(axis=1), dims="time")
        pm.Deterministic("centred", y - y.mean(), dims=("time", "kind"))
        future = ssm.forecast(steps=3, draws=50, **QUIET).predictions
        with pytest.raises(ssm.ModelError, match="'centred'"):
            ssm.forecast(steps=3, var_names=["centred"], **QUIET)
    np.testing.assert_array_equal(future["total"], future["y"].sum("kind"))
    assert "centred" not in future


def test_reading_the_present_is_refused():
    with pm.Model():
        y = pm.Data("data", counts(10))
        pm.Binomial("y", y + 2, logit_p=walk("x", 0.1, shape=10), observed=y)
        with pytest.raises(ssm.ModelError, match="'y' reads observed values of its own time"):
            ssm.forecast(steps=2, **QUIET)


def test_a_few_draws_overflow():
    with small(), pytest.warns(ssm.ReliabilityWarning, match=r"'y' overflows .* in \d\d of 1000"):
        future = ssm.forecast({"sigma": 0.9}, 500, **QUIET)
    y, rate = draws_of(future, "y"), draws_of(future, "rate")
    assert np.array_equal(np.isnan(y), rate > 9.223372006484771e18)
    np.testing.assert_allclose(
        y[(rate > 1e8) & (rate < 1e18)], rate[(rate > 1e8) & (rate < 1e18)], rtol=1e-3
    )


def labelled(labels):
    with pm.Model(coords={"t": labels}) as model:
        pm.Poisson("y", exp(walk("x", 0.1, dims="t")), observed=counts(len(labels)), dims="t")
    return model


LABELS = {
    "no freq": pd.DatetimeIndex(list(pd.date_range("2020-01-06", periods=10, freq="7D"))),
    "month ends": pd.date_range("2020-01-31", periods=10, freq="ME"),
    "business days": pd.bdate_range("2020-01-01", periods=10),
    "time zone": pd.date_range("2020-03-20", periods=10, tz="Europe/Berlin"),
    "periods": pd.period_range("2020Q1", periods=10, freq="Q"),
    "strings": pd.date_range("2020-02-22", periods=10).strftime("%Y-%m-%d"),
    "integers": 1990 + 5 * np.arange(10),
}


@pytest.mark.parametrize("kind", LABELS)
def test_regular_labels_are_continued(kind, tmp_path):
    future = ssm.forecast(steps=3, model=labelled(LABELS[kind][:7]), draws=5, **QUIET)
    whole = ssm.smooth(model=labelled(LABELS[kind]), draws=5, **QUIET)
    assert list(future.predictions.indexes["t"]) == list(whole.posterior.indexes["t"][7:])
    future.to_netcdf(tmp_path / "future.nc")


@pytest.mark.parametrize(
    "labels", [list("abcde"), [1, 2, 4, 5, 9], pd.to_datetime([0, 1, 3, 4, 9], unit="D")]
)
@pytest.mark.filterwarnings("ignore:.*not evenly spaced")
def test_other_labels_must_be_given(labels):
    with labelled(labels[:4]):
        with pytest.raises(ssm.ModelError, match="labels of 't' are not regular"):
            ssm.forecast(steps=1)
        future = ssm.forecast(coords={"t": labels[4:]}, draws=5, **QUIET)
    assert list(future.predictions.indexes["t"]) == list(labels[4:])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"steps": 2, "data": {"x": [1, 2]}}, "reads a plain array of shape"),
        ({"steps": 2, "data": {"x": np.ones(12)}}, r"Give its future part only, of shape \(2,\)"),
        ({"steps": 2, "data": {"z": [1, 2]}}, "names 'z', which is not a pm.Data"),
        ({"data": {"x": [1, np.nan]}}, r"'x' takes finite numbers, but has nan at position \[1\]"),
        ({}, "Give `steps`"),
    ],
)
def test_what_cannot_be_extended(options, message):
    with pm.Model():
        signal = walk("level", 0.1, shape=10) + pm.Data("x", np.ones(10)) + np.arange(10.0)
        pm.Poisson("y", exp(signal), observed=counts(10))
        with pytest.raises(ssm.ModelError, match=f"{message}.*future=longer"):
            ssm.forecast(**options)


def test_a_new_series_in_coords_points_to_the_longer_model():
    with pm.Model(coords={"shop": list("abc"), "day": range(10)}):
        price = pm.Data("price", np.ones((3, 10)), dims=("shop", "day"))
        level = pm.Normal("z", dims=("shop", "day")).cumsum(-1)
        pm.Poisson("y", exp(level + price), observed=counts().reshape(3, 10), dims=("shop", "day"))
        with pytest.raises(ssm.ModelError, match=r"'price' would gain series.*future=longer"):
            ssm.forecast(steps=2, coords={"shop": ["d"]}, data={"price": np.ones((1, 2))})


TIMES = np.r_[np.arange(30.0), 30, 31.5, 34][:, None]
CURVE = np.sin(TIMES[:30, 0] / 4) + np.random.default_rng(0).normal(0, 0.2, 30)


@pytest.mark.parametrize("is_fixed", [False, True])
@pytest.mark.parametrize("kind", ["HSGP", "Latent", "centred"])
def test_a_gaussian_process_goes_on_to_new_inputs(kind, is_fixed):
    with pm.Model():
        X = pm.Data("X", TIMES[:30])
        kernel = pm.gp.cov.Matern52(1, 6.0 if is_fixed else pm.Gamma("span", 6, 1))
        if kind == "HSGP":
            f = pm.gp.HSGP([80], c=4, cov_func=kernel).prior("f", X)
        else:
            f = pm.gp.Latent(cov_func=kernel).prior("f", X, reparameterize=kind == "Latent")
        pm.Normal("y", f, 0.2, observed=CURVE)
        point = {} if is_fixed else {"span": 6.0}
        future = ssm.forecast(point, data={"X": TIMES[30:]}, draws=3000, **QUIET)
        scores = ssm.backtest(point, start=26, horizon=3, **QUIET)["log_score"]
    cov = pm.gp.cov.Matern52(1, 6.0)(TIMES).eval() + 0.04 * np.eye(33)
    assert_moments(draws_of(future, "y"), *conditional(cov, padded(CURVE, 3)))
    law = stats.norm(*conditional(cov[:29, :29], padded(CURVE[:26], 3)))
    np.testing.assert_allclose(scores[0], law.logpdf(CURVE[26:29]), atol=0.02)


def test_inputs_beyond_the_basis_of_an_hsgp_are_refused():
    with pm.Model():
        X = pm.Data("X", TIMES[:30])
        f = pm.gp.HSGP([20], c=1.2, cov_func=pm.gp.cov.Matern52(1, 6.0)).prior("f", X)
        pm.Normal("y", f, 0.2, observed=CURVE)
        with pytest.raises(ssm.ModelError, match=r"'f_hsgp_coeffs.* beyond the boundary"):
            ssm.forecast(data={"X": TIMES[30:]}, **QUIET)


def test_a_var_with_drifting_coefficients_reads_its_own_draws():
    """Its coefficients are all but known, so the forecast is that of a plain VAR."""
    A, rng = np.array([[0.6, 0.3], [-0.2, 0.8]]), np.random.default_rng(0)
    series = rng.normal(0, 0.5, (25, 2))
    for t in range(1, 25):
        series[t] += A @ series[t - 1]
    with pm.Model():
        D = pm.Data("D", series)
        B = A + 1e-5 * pm.Normal("z", shape=(24, 2, 2)).cumsum(0)
        pm.MvNormal("y", (B * D[:-1, None, :]).sum(-1), 0.25 * np.eye(2), observed=D[1:])
        future = ssm.forecast(steps=3, draws=4000, **QUIET)
        scores = ssm.backtest(start=21, horizon=3, draws=20_000, **QUIET)
    powers = [np.linalg.matrix_power(A, h) for h in range(4)]
    covs = 0.25 * np.cumsum([x @ x.T for x in powers[:3]], axis=0)
    sds = np.sqrt(np.diagonal(covs, axis1=1, axis2=2))
    assert_moments(draws_of(future, "y"), np.array(powers[1:]) @ series[-1], sds)
    means = np.array(powers[1:]) @ series[21]
    exact = [stats.multivariate_normal(means[h], covs[h]).logpdf(series[22 + h]) for h in range(3)]
    np.testing.assert_allclose(scores["log_score"][0], exact, atol=0.05)
    np.testing.assert_allclose(scores["predicted"].sel(statistic="mean")[0], means, atol=0.03)
    np.testing.assert_array_equal(scores["observed"][0], series[22:])


def test_an_observed_series_beside_a_latent_goes_on_from_its_data():
    with pm.Model(coords={"t": range(30)}):
        pm.Poisson("y", exp(walk("level", 0.1, dims="t")), observed=counts(), dims="t")
        walk("index", 0.5, observed=np.arange(30.0), dims="t")
        future = ssm.forecast(steps=2, **QUIET)
    assert_moments(draws_of(future, "index"), 29, 0.5 * np.sqrt([1, 2]))


def test_a_result_of_pymc_has_its_paths_continued():
    """No engine can draw these latents at many points, so the result's own must serve."""
    y, rng = np.random.default_rng(0).normal(size=12).cumsum(), np.random.default_rng(1)
    with pm.Model():
        h, g = (walk(x, pm.HalfNormal(f"{x}_sd", 0.3), shape=12) for x in "hg")
        trend = pm.Deterministic("trend", (exp(g / 2) * pm.Normal("z", shape=12)).cumsum())
        pm.Normal("y", trend, exp(h / 2), observed=y)
        options = {"chains": 1, "compute_convergence_checks": False, "progressbar": False}
        result = pm.sample(400, tune=100, random_seed=rng, **options)
        future = ssm.forecast(result, steps=1, **QUIET).predictions
    past = result.posterior
    for name, sd in (("g", past["g_sd"]), ("trend", np.exp(future["g"][..., 0] / 2))):
        steps = (future[name][..., 0] - past[name][..., -1]) / sd
        assert_moments(steps.to_numpy().ravel(), 0, 1)
