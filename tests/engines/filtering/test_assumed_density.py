"""The filter of a panel, against quadrature and against the smoother of the data so far."""

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_ssm_is as ssm

from ... import oracle
from ...models import QUIET, ar1, statistic

SERIES, N = 30, 12


def panel(mean, seed=0):
    rng = np.random.default_rng(seed)
    signal = 0.2 * rng.normal(size=N).cumsum() + 0.1 * rng.normal(size=(SERIES, N)).cumsum(1)
    return rng.poisson(mean * np.exp(signal))


@pytest.mark.parametrize("mean", [0.3, 20])
def test_a_common_trend_is_filtered_as_by_quadrature(mean):
    """The two states add up to one AR(1), of which the grid knows."""
    y = panel(mean)
    with pm.Model():
        x = ar1("a", 0.9, 0.3 * 0.6, shape=N) + ar1("b", 0.9, 0.3 * 0.8, shape=N)
        pm.Poisson("y", mean * pm.math.exp(pm.Deterministic("x", x)), observed=y)
        filtered = ssm.filter(**QUIET).filtered

    def logp(s):
        return stats.poisson.logpmf(y[:, None], mean * np.exp(s)).sum(axis=0)

    grid, log_likelihood, laws, _ = oracle.ar1_on_grid(logp, 0.9, 0.3, 1201, 4.0)
    centre = laws @ grid
    sd = np.sqrt(laws @ grid**2 - centre**2)
    np.testing.assert_allclose((statistic(filtered, "x", "mean") - centre) / sd, 0, atol=0.05)
    np.testing.assert_allclose(statistic(filtered, "x", "sd"), sd, rtol=0.05)
    assert filtered["log_predictive"].sum() == pytest.approx(log_likelihood, abs=0.2)


def with_own_walks(y, start_sd):
    with pm.Model() as model:
        common = ssm.LocalLevel("common", 0.2, 0, start_sd, shape=y.shape[1])
        own = ssm.LocalLevel("own", 0.1, 0, 0.3, shape=y.shape)
        pm.Poisson("y", pm.math.exp(pm.Deterministic("x", common + own)), observed=y)
    return model


@pytest.mark.slow
@pytest.mark.parametrize("start_sd", [3.0, np.inf])
@pytest.mark.parametrize("mean", [0.5, 20])
def test_the_filter_of_a_panel_is_the_smoother_of_the_data_so_far(mean, start_sd):
    y = panel(mean)
    filtered = ssm.filter(model=with_own_walks(y, start_sd), **QUIET).filtered
    for t in (1, N - 1):
        past = with_own_walks(y[:, : t + 1], start_sd)
        mean, sd, _ = ssm.smooth(model=past, draws=8000, **QUIET).smoothed["x"].to_numpy()[..., t]
        np.testing.assert_allclose(
            (statistic(filtered, "x", "mean")[:, t] - mean) / sd, 0, atol=0.1
        )
        np.testing.assert_allclose(statistic(filtered, "x", "sd")[:, t], sd, rtol=0.1)


@pytest.mark.parametrize("mean", [0.5, 20])
def test_the_residuals_of_a_panel_lie_within_their_probability(mean):
    y = panel(mean)
    found = special.ndtr(ssm.residuals(model=with_own_walks(y, 3.0), **QUIET)["y"].to_numpy())
    assert stats.kstest(found.ravel(), "uniform").pvalue > 0.001
    for series in (0, SERIES - 1):  # given all earlier times, and the earlier series of its own
        past = y.astype(float)
        past[series:, -1] = np.nan
        drawn = ssm.smooth(model=with_own_walks(past, 3.0), draws=4000, **QUIET).posterior["x"]
        rates = np.exp(drawn.to_numpy()[0, :, series, -1])
        low, high = (stats.poisson.cdf(y[series, -1] - k, rates).mean() for k in (1, 0))
        assert low - 0.03 < found[series, -1] < high + 0.03
