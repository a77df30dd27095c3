"""Slips and corner cases of everyday use: in the data, and in drawing them."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_ssm_is as ssm

from ..models import QUIET, counts, laplace, small, walk

exp = pm.math.exp


@pytest.mark.parametrize("y", [counts(), np.r_[np.nan, counts(29)]])
def test_future_data_set_in_the_model(y):
    with pm.Model(coords={"t": range(30)}):
        signal = walk("x", 0.1, dims="t") + pm.Data("z", np.ones(30), dims="t")
        pm.Poisson("y", exp(signal), observed=y, dims="t")
        pm.set_data({"z": np.ones(32)}, coords={"t": range(32)})
        with pytest.raises(ssm.ModelError, match=r"of 'y' do not fit together.*ssm\.forecast"):
            laplace()


def test_a_table_of_one_column_as_the_data():
    with pm.Model():
        pm.Poisson("y", exp(walk("x", 0.1, shape=30)), observed=counts()[:, None])
        with pytest.raises(ssm.ModelError, match=r"'y' .*shape.*\(30, 1\)"):
            laplace()


def _hurdle(rate):
    return lambda k: np.where(k == 0, 0.3, 0.7 * stats.poisson.pmf(k, rate) / -np.expm1(-rate))


LAWS = {
    "zero-inflated": (
        lambda x, y: pm.ZeroInflatedPoisson("y", 0.7, 2 * x, observed=y),
        lambda k: 0.3 * (k == 0) + 0.7 * stats.poisson.pmf(k, 2),
    ),
    "hurdle": (lambda x, y: pm.HurdlePoisson("y", 0.7, 2 * x, observed=y), _hurdle(2)),
    "rare hurdle": (lambda x, y: pm.HurdlePoisson("y", 0.7, x / 100, observed=y), _hurdle(0.01)),
    "censored below": (
        lambda x, y: pm.Censored("y", pm.Poisson.dist(2 * x), 1, None, observed=np.maximum(y, 1)),
        lambda k: np.where(k == 1, stats.poisson.cdf(1, 2), stats.poisson.pmf(k, 2) * (k > 1)),
    ),
    "trials as floats": (
        lambda x, y: pm.Binomial("y", pm.Data("n", 5.0), 0.4 * x, observed=y),
        stats.binom(5, 0.4).pmf,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", LAWS)
def test_gaps_forecasts_and_backtests_draw_from_the_law(name):
    observe, pmf = LAWS[name]
    with pm.Model():
        observe(exp(walk("x", 1e-6, 0, 1e-6, shape=6)), np.array([0, 1, np.nan, 1, 0, 1]))
        gap = ssm.smooth(draws=4000, **QUIET).posterior["y"][0, :, 2]
        future = ssm.forecast(steps=1, draws=4000, **QUIET).predictions["y"][0, :, 0]
        scores = ssm.backtest(start=5, draws=4000, **QUIET)
    k = np.arange(30)
    p = pmf(k)
    for drawn in (gap, future):
        shares = np.bincount(drawn.to_numpy().astype(int), minlength=30) / 4000
        assert np.all(np.abs(shares - p) <= 4 * np.sqrt(p * (1 - p) / 4000) + 1 / 4000)
    assert scores["crps"].item() == pytest.approx(np.sum((p.cumsum() - (k >= 1)) ** 2), abs=0.05)


def test_one_sided_truncation_and_a_custom_law():
    y, values = np.linspace(0.5, 2, 10), []
    for upper in (None, 50):
        with pm.Model():
            pm.TruncatedNormal("y", walk("x", 0.1, shape=10), 1, lower=0, upper=upper, observed=y)
            values.append(laplace())
    assert values[0] == pytest.approx(values[1], abs=1e-9)
    with pm.Model():
        law = lambda mu, size: exp(pm.Normal.dist(mu, 0.5, size=size))  # noqa: E731
        pm.CustomDist("y", walk("x", 0.1, shape=10), dist=law, observed=y)
        future = ssm.forecast(steps=2, **QUIET).predictions
    noise = np.log(future["y"].to_numpy()) - future["x"].to_numpy()
    assert stats.kstest(noise.ravel(), stats.norm(0, 0.5).cdf).pvalue > 0.001


def test_residuals_at_an_atom():
    rng = np.random.default_rng(0)
    y = rng.gamma(3, 1 / 3, 200) * (rng.random(200) < 0.6)
    with pm.Model():
        pm.HurdleGamma("y", 0.6, 3, 3 * exp(walk("x", 1e-3, 0, 1e-3, shape=200)), observed=y)
        assert stats.kstest(ssm.residuals(**QUIET)["y"], "norm").pvalue > 0.001


def test_paths_are_drawn_anew_after_a_covariate_has_changed():
    with pm.Model():  # at the initial point the coefficients are 0, and hide the covariates
        signal = walk("x", 0.1, shape=30) + pm.Data("X", np.zeros((30, 2))) @ pm.Normal(
            "b", shape=2
        )
        pm.Normal("y", signal, 0.1, observed=np.zeros(30))
        result = ssm.smooth({"b": [1, 1]}, **QUIET)
        pm.set_data({"X": np.ones((30, 2))})
        future = ssm.forecast(result, 1, data={"X": 0}, **QUIET).predictions
    assert future["x"].mean() == pytest.approx(-2, abs=0.02)


def test_a_square_table_of_future_data_with_its_axes_swapped():
    with pm.Model(coords={"town": ["a", "b"], "t": range(9)}):
        z = pm.Data("z", np.zeros((2, 9)), dims=("town", "t"))
        pm.Normal("y", walk("x", 0.5, dims=("town", "t")) + z, observed=np.zeros((2, 9)))
        with pytest.raises(ssm.ModelError, match="axes of 'z' swapped"):
            ssm.forecast(steps=2, data={"z": pd.DataFrame({"a": [0, 0], "b": [1, 1]}, [9, 10])})


def test_a_backtest_that_would_see_the_mean_of_all_data():
    with pm.Model():
        y = pm.Data("data", np.arange(20.0))
        pm.Normal("y", y.mean() + walk("x", 0.3, shape=20), observed=y)
        with pytest.raises(ssm.ModelError, match="reads later values of 'y'"):
            ssm.backtest(start=10)


def test_a_median_and_a_mask_in_a_deterministic():
    with small() as model:
        pm.Deterministic("median", pt.median(model["level"]))
        drawn = ssm.smooth({"sigma": 0.2}, draws=9, **QUIET).posterior
        np.testing.assert_allclose(drawn["median"], drawn["level"].median("week"))
        pm.Deterministic("high", model["level"][model["level"] > 1].sum())
        drawn = ssm.smooth({"sigma": 0.2}, draws=9, **QUIET).posterior
        level = drawn["level"]
        np.testing.assert_allclose(drawn["high"], level.where(level > 1).sum("week"))


def test_a_density_alone_gives_no_residuals():
    with pm.Model():
        x = walk("x", 0.1, shape=6)
        pm.CustomDist("y", x, logp=lambda y, x: -((y - x) ** 2), observed=np.zeros(6))
        with pytest.raises(ssm.ModelError, match="'y', so it has no residuals"):
            ssm.residuals(**QUIET)


def test_slips_in_a_table_of_cases():
    days = pd.date_range("2024-03-04", periods=28)
    cases = pd.Series(100, days, name="cases")
    for table, weights, message in [
        (cases, stats.gamma(4), "`generation_time` must be a vector"),
        (cases * (days.day_of_week < 5), [1] * 5, "is 0 on 2024-03-09 and on that day of every"),
    ]:
        with pytest.raises(ssm.ModelError, match=message):
            ssm.epi.reproduction_number(table, weights)
