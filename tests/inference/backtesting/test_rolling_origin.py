"""Backtests, against dense and grid computations."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import statsmodels.api as sm
from scipy import stats

import pymc_ssm_is as ssm

from ...models import QUIET, counts, small
from ...panels import ar_counts, on_grid, without

exp = pm.math.exp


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
        np.testing.assert_array_equal(own["observed"], truth)
        summaries = [law.mean(), *law.ppf([[0.05], [0.5], [0.95]])]
        np.testing.assert_allclose(own["predicted"].T, summaries, atol=15)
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
    assert dict(found["crps"].sizes) == {"origin": 2, "horizon": 1, "variable": 2, "row": 3}
    np.testing.assert_array_equal(found["observed"][-1, 0], [counts()[:3], [1, np.nan, np.nan]])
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
