"""Leave-one-out densities, residuals and backtests, against dense and grid computations."""

from concurrent.futures import ThreadPoolExecutor

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import statsmodels.api as sm
from scipy import special, stats

import pymc_ssm_is as ssm

from . import models, oracle
from .models import QUIET, ar1, counts, small, walk

exp = pm.math.exp


def leave_one_out(model, params=None, **options):
    result = ssm.smooth(params, model=model, draws=2, var_names=None, **QUIET)
    group = ssm.compute_log_likelihood(result, model=model, **options, **QUIET).log_likelihood
    return {name: x.to_numpy()[0, 0] for name, x in group.items()}


def ar_counts(y):
    with pm.Model() as model:
        pm.Poisson("y", exp(1 + ar1("x", 0.8, 0.4, shape=np.shape(y))), observed=y)
    return model


def on_grid(y):
    def logp(s):
        return np.nan_to_num(stats.poisson.logpmf(y, np.exp(1 + s)))

    return oracle.ar1_on_grid(logp, 0.8, 0.4, 201)


def without(y, k):
    return np.where(np.arange(len(y)) == k, np.nan, y)


def test_leave_one_out_for_influenza():
    found = leave_one_out(models.influenza(), models.INFLUENZA)["y"]
    assert found.sum() == pytest.approx(-447.162, rel=0.01)


def test_leave_one_out_with_gaps():
    y = without(counts(12), 4)
    exact = [on_grid(y)[1] - on_grid(without(y, k))[1] for k in range(12) if k != 4]
    np.testing.assert_allclose(leave_one_out(ar_counts(y))["y_observed"], exact, atol=0.01)


def test_leave_one_out_of_vectors_and_of_other_variables():
    y, noise = np.random.default_rng(0).normal(size=(6, 2)), np.array([[1, 0.5], [0.5, 2]])
    with pm.Model() as model:
        pm.MvNormal("y", ssm.LocalLevel("x", 0.5, init_sigma=1, shape=(2, 6)).T, noise, observed=y)
        pm.Normal("other", 1, 2, observed=[0.0, 1.0])
    loading = oracle.walk(6, 0.5).loading
    cov = np.kron(loading @ loading.T, np.eye(2)) + np.kron(np.eye(6), noise)

    def logp(kept):
        return stats.multivariate_normal(cov=cov[np.ix_(kept, kept)]).logpdf(y.ravel()[kept])

    rows, found = np.arange(12) // 2, leave_one_out(model)
    np.testing.assert_allclose(found["y"], [logp(rows >= 0) - logp(rows != k) for k in range(6)])
    np.testing.assert_allclose(found["other"], stats.norm.logpdf([0, 1], 1, 2))


def test_leave_one_out_of_a_nonlinear_process():
    y = counts(8)
    with pm.Model() as model:
        law = lambda x: pm.Laplace.dist(0.8 * x, 0.2)  # noqa: E731
        pm.Poisson("y", exp(1 + ssm.Markov("x", pm.Normal.dist(0, 0.3), law, shape=8)), observed=y)
    grid = np.linspace(-5, 5, 1001)
    laws = stats.norm.pdf(grid, 0, 0.3), stats.laplace.pdf(grid, 0.8 * grid[:, None], 0.2)
    logp = lambda y: np.nan_to_num(stats.poisson.logpmf(y[:, None], np.exp(1 + grid)))  # noqa: E731
    values = [oracle.on_grid(grid, *laws, logp(without(y, k)))[0] for k in range(-1, 8)]
    np.testing.assert_allclose(
        leave_one_out(model)["y"], values[0] - np.array(values[1:]), atol=0.15
    )


def test_compare_prefers_the_negative_binomial():
    rng = np.random.default_rng(0)
    y = rng.negative_binomial(2, 2 / (2 + np.exp(2 + 0.05 * rng.normal(size=150).cumsum())))
    results = {}
    for name in ("poisson", "negative binomial"):
        with pm.Model():
            rate = exp(walk("x", pm.HalfNormal("sigma", 0.1), 2, 1, shape=150))
            if name == "poisson":
                pm.Poisson("y", rate, observed=y)
            else:
                pm.NegativeBinomial("y", rate, pm.HalfNormal("alpha", 10), observed=y)
            result = ssm.sample(500, chains=2, **QUIET)
            results[name] = ssm.compute_log_likelihood(result, **QUIET)
            assert "log_likelihood" not in result
    assert az.compare(results).index[0] == "negative binomial"
    assert az.loo(results["negative binomial"], pointwise=True).pareto_k.max() < 0.7


def test_gaussian_residuals_equal_statsmodels():
    gas = np.log(ssm.datasets.ukgas()["gas"]).mask(lambda y: np.arange(108) == 30)
    with pm.Model(coords={"quarter": gas.index}):
        signal = ssm.LocalLinearTrend("trend", 0.05, 0.01, dims="quarter")
        signal += ssm.Seasonal("season", 4, 0.1, dims="quarter")
        pm.Normal("y", signal, 0.1, observed=gas, dims="quarter")
        found = ssm.residuals(**QUIET)["y"]
    options = {"level": "lltrend", "seasonal": 4, "use_exact_diffuse": True}
    theirs = sm.tsa.UnobservedComponents(gas, **options).filter([0.01, 0.0025, 1e-4, 0.01])
    expected = np.where(
        gas.isna() | (np.arange(108) < 5), np.nan, theirs.standardized_forecasts_error[0]
    )
    np.testing.assert_allclose(found, expected, atol=1e-7)
    assert found.dims == ("quarter",)


def test_residuals_of_vectors_are_the_whitened_data():
    y, noise = np.random.default_rng(0).normal(size=(6, 2)), np.array([[1, 0.5], [0.5, 2]])
    with pm.Model():
        pm.MvNormal("y", ssm.LocalLevel("x", 0.5, init_sigma=1, shape=(2, 6)).T, noise, observed=y)
        found = ssm.residuals(**QUIET)["y"].to_numpy()
    loading = oracle.walk(6, 0.5).loading
    cov = np.kron(loading @ loading.T, np.eye(2)) + np.kron(np.eye(6), noise)
    np.testing.assert_allclose(found.ravel(), np.linalg.solve(np.linalg.cholesky(cov), y.ravel()))


def as_two_states(y):
    """The same AR(1), as a sum of two."""
    with pm.Model() as model:
        x = ar1("a", 0.8, 0.4 * 0.6, shape=len(y)) + ar1("b", 0.8, 0.4 * 0.8, shape=len(y))
        pm.Poisson("y", exp(1 + pm.Deterministic("x", x)), observed=y)
    return model


@pytest.mark.parametrize(
    ("build", "method"), [(ar_counts, "auto"), (ar_counts, "bootstrap"), (as_two_states, "auto")]
)
def test_count_residuals_lie_within_their_probability(build, method):
    y = without(counts(30, 3), 7)
    found = special.ndtr(ssm.residuals(model=build(y), method=method, **QUIET)["y"].to_numpy())
    assert np.array_equal(np.isnan(found), np.isnan(y))
    places = []
    for t in np.flatnonzero(~np.isnan(y)):
        grid, _, laws, _ = on_grid(np.r_[y[:t], np.nan])
        low, high = stats.poisson.cdf([[y[t] - 1], [y[t]]], np.exp(1 + grid)) @ laws[-1]
        assert low - 0.03 < found[t] < high + 0.03
        places.append((found[t] - low) / (high - low))
    assert stats.kstest(places, "uniform").pvalue > 0.001


def test_filter_follows_a_fixed_season():
    with models.van():
        filtered = ssm.filter(models.VAN, var_names=["level"], **QUIET).filtered
        smoothed = ssm.smooth(models.VAN, draws=0, **QUIET).smoothed
        with pytest.warns(ssm.ReliabilityWarning) as caught:
            ssm.filter(models.VAN, var_names=[], method="guided", **QUIET)
    assert "lost the state" in str(caught[0].message)
    assert filtered["log_predictive"].sum() == pytest.approx(-526.5719, abs=0.15)
    np.testing.assert_allclose(filtered["level"][:2, -1], smoothed["level"][:2, -1], atol=0.012)


def test_refitted_filter_agrees_with_quadrature_and_ignores_later_data():
    y = counts(15)
    a, b = (
        ssm.filter(model=as_two_states(x), **QUIET).filtered for x in (y, np.r_[y[:12], 9, 9, 9])
    )
    grid, value, laws, _ = on_grid(y)
    np.testing.assert_allclose(a["x"][0], laws @ grid, atol=0.05)
    assert a["log_predictive"].sum() == pytest.approx(value, abs=0.1)
    np.testing.assert_allclose(a["x"][:, :12], b["x"][:, :12], atol=1e-7)


def test_refitted_filter_waits_for_diffuse_states():
    y, law = counts(20) + 5, 1.0 * (np.arange(20) >= 12)
    with pm.Model():
        signal = ssm.LocalLevel("level", 0.1, shape=20) + ssm.Seasonal("season", 3, shape=20)
        pm.Poisson("y", exp(signal + ssm.DynamicRegression("law", law, 0)), observed=y)
        filtered, residuals = ssm.filter(**QUIET).filtered, ssm.residuals(**QUIET)["y"]
        value = ssm.compile_likelihood()({}, 1).value
    assert np.flatnonzero(np.isnan(residuals)).tolist() == [0, 1, 2, 12]
    assert np.flatnonzero(np.isnan(filtered["level"][0])).tolist() == [0, 1]
    assert np.flatnonzero(np.isnan(filtered["law_state"][0, :, 0])).tolist() == list(range(12))
    assert filtered["log_predictive"].sum() == pytest.approx(value, abs=0.1)


def test_gaussian_backtest_has_the_scores_of_normal_laws():
    flow = ssm.datasets.nile()["flow"]
    with pm.Model(coords={"year": flow.index}):
        pm.Normal("y", ssm.LocalLevel("x", 38, dims="year"), 123, observed=flow, dims="year")
        found = ssm.backtest(start=80, horizon=3, stride=6, draws=10_000, **QUIET)
    assert found["origin"].to_numpy().tolist() == [1950, 1956, 1962]
    for year in found["origin"].to_numpy():
        past = sm.tsa.UnobservedComponents(
            flow.loc[:year].to_numpy(), "llevel", use_exact_diffuse=True
        )
        theirs, truth = (
            past.filter([123.0**2, 38.0**2]).get_forecast(3),
            flow.loc[year + 1 : year + 3],
        )
        law, own = stats.norm(theirs.predicted_mean, sd := theirs.se_mean), found.sel(origin=year)
        z = (truth - law.mean()) / sd
        np.testing.assert_allclose(own["log_score"], law.logpdf(truth), atol=1e-7)
        np.testing.assert_allclose(own["pit"], law.cdf(truth), atol=0.02)
        crps = sd * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
        np.testing.assert_allclose(own["crps"], crps, atol=5)
        wis = 0.5 * abs(truth - law.median())
        for alpha in (0.02, 0.05, *np.arange(1, 10) / 10):
            low, high = law.interval(1 - alpha)
            wis += (
                alpha / 2 * (high - low) + np.maximum(low - truth, 0) + np.maximum(truth - high, 0)
            )
        np.testing.assert_allclose(own["wis"], wis / 11.5, atol=5)


def test_count_backtest_of_a_panel_agrees_with_quadrature():
    y = np.array([without(counts(14), 11), np.r_[counts(13, 1), 40]])
    found = ssm.backtest(model=ar_counts(y), start=10, horizon=2, draws=4000, **QUIET)["log_score"]
    assert found.shape == (3, 2, 2)
    for origin, step, series in np.ndindex(found.shape):
        past, next_value = y[series, : 10 + origin], y[series, 10 + origin + step]
        exact = on_grid(np.r_[past, [np.nan] * step, next_value])[1] - on_grid(past)[1]
        exact = np.nan if np.isnan(next_value) else exact
        assert found[origin, step, series] == pytest.approx(exact, abs=0.06, nan_ok=True)


@pytest.mark.parametrize("refit", [False, True])
def test_backtest_sees_nothing_past_its_origin(refit):
    options = {"start": 22, "refit": refit, "objective": "posterior", **QUIET}
    a, b = (
        ssm.backtest({"sigma": 0.2}, model=small(np.r_[counts(26, 2), [end] * 4]), **options)
        for end in (2, 30)
    )
    for name in a:
        np.testing.assert_allclose(a[name][:4], b[name][:4], rtol=1e-6)
        assert not np.allclose(a[name][4:], b[name][4:])
    with ThreadPoolExecutor(2) as pool:
        model = small(np.r_[counts(26, 2), [2] * 4])
        assert ssm.backtest({"sigma": 0.2}, model=model, executor=pool, **options).equals(a)


def test_backtest_of_several_variables_and_rows():
    with pm.Model(coords={"month": pd.date_range("2020", periods=10, freq="MS")}):
        level = ssm.LocalLevel("level", 0.1, dims="month")
        pm.Poisson("y", exp(level[np.arange(30)[::-1] // 3]), observed=counts())
        pm.Normal("z", level, 1, observed=np.ones(10))
        found = ssm.backtest(start=8, **QUIET)
        with pytest.raises(ssm.ModelError, match="the data have 10 time points"):
            ssm.backtest(start=10)
    assert dict(found.sizes) == {"origin": 2, "horizon": 1, "variable": 2, "row": 3}
    assert found.indexes["origin"][0] == pd.Timestamp("2020-08-01")
    assert found["crps"].count(["origin", "horizon", "row"]).to_numpy().tolist() == [6, 2]


def test_intervals_cover_as_they_should():
    rng = np.random.default_rng(0)
    x = np.zeros((400, 30))
    x[:, 0] = rng.normal(0, 0.4 / 0.6, 400)
    for t in range(1, 30):
        x[:, t] = 0.8 * x[:, t - 1] + rng.normal(0, 0.4, 400)
    y = rng.poisson(np.exp(1 + x))
    future = ssm.forecast(model=ar_counts(y[:, :25]), steps=5, var_names=[], **QUIET).predictions[
        "y"
    ][0]
    for step in (0, 4):
        truth, draws = y[:, 25 + step], future[..., step].to_numpy()
        ranks = (draws < truth).mean(axis=0) + rng.random(400) * (draws == truth).mean(axis=0)
        for level in (0.5, 0.95):
            covered = int(np.sum(abs(ranks - 0.5) < level / 2))
            assert stats.binomtest(covered, 400, level).pvalue > 0.001
