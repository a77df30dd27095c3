"""The plots show the numbers of their results."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_ssm_is as ssm

from ..models import QUIET, counts, small


def lines(ax):
    return {line.get_label(): line.get_xydata() for line in ax.lines}


def panel(count):
    y = np.array([counts(20, seed) for seed in range(count)])
    with pm.Model(coords={"town": [f"t{i}" for i in range(count)], "day": range(20)}) as model:
        level = ssm.LocalLevel("level", 0.2, dims=("town", "day"))
        pm.Poisson("y", pm.math.exp(level), observed=y, dims=("town", "day"))
    return model


def test_states_have_the_data_where_the_scale_fits():
    y = np.where(np.arange(30) == 5, np.nan, 10 + counts())
    result = ssm.smooth({"sigma": 0.1}, model=small(y), **QUIET)
    level, rate = ssm.plot_states(result)
    assert (level.get_title(), list(lines(level))) == ("level", ["median"])
    np.testing.assert_array_equal(lines(rate)["y"], np.c_[100 + np.arange(30), y])
    median = result.posterior["rate"].median(["chain", "draw"])
    np.testing.assert_allclose(lines(rate)["median"][:, 1], median, rtol=0.01)


@pytest.mark.parametrize("group", ["smoothed", "filtered"])
def test_states_without_draws(group):
    with small():
        params = {"sigma": 0.2}
        result = (
            ssm.smooth(params, draws=0, **QUIET)
            if group == "smoothed"
            else ssm.filter(params, **QUIET)
        )
    ax = plt.subplots()[1]
    assert ssm.plot_states(result, ax=ax) is ax
    centre = getattr(result, group)["rate"].sel(statistic="mean" if group == "smoothed" else "q50")
    np.testing.assert_allclose(lines(ax)["median"][:, 1], centre)


def test_panels_are_faceted():
    with panel(14):
        smoothed, future = ssm.smooth(draws=50, **QUIET), ssm.forecast(steps=1, draws=50, **QUIET)
    assert len(ssm.plot_states(smoothed)) == 12
    axes = ssm.plot_forecast(future, coords={"town": ["t13", "t2"]}, history=5)
    assert [x.get_title() for x in axes] == ["y, t13", "y, t2"]
    np.testing.assert_array_equal(lines(axes[1])["observed"][:, 1], counts(20, 2)[-5:])
    with pytest.raises(ValueError, match="14 series, which need 14 axes"):
        ssm.plot_forecast(future, ax=axes)
    with pytest.raises(ValueError, match="It has: level_state, level"):
        ssm.plot_states(smoothed, "rate")


def test_residuals():
    residuals = ssm.residuals(model=panel(2), **QUIET)
    axes = ssm.plot_residuals(residuals)
    assert axes.shape == (2, 4)
    np.testing.assert_array_equal(axes[1, 0].lines[0].get_ydata(), residuals["y"][1])
    assert sum(x.get_height() for x in axes[0, 3].patches) == pytest.approx(10)


@pytest.mark.parametrize("verb", [ssm.smooth, ssm.filter])
def test_regimes_shade_the_data_or_the_other_series(verb):
    y = np.array([[0, 1, 9, 7, 2, 0], [8, 0, 1, 0, 1, 0]])
    coords = {"shop": ["a", "b"], "day": pd.date_range("2020", periods=6)}
    with pm.Model(coords=coords):
        regime = ssm.Regimes("regime", [[0.9, 0.1], [0.3, 0.7]], dims=("shop", "day"))
        pm.Poisson("y", 1 + 7 * regime, observed=y, dims=("shop", "day"))
        result = verb(**QUIET)
        pm.Deterministic("rate", 1.0 + 7 * regime, dims=("shop", "day"))
        with_rate = ssm.plot_states(verb(**QUIET), coords={"shop": "b"})
    group = result.smoothed if verb is ssm.smooth else result.filtered
    high = group["regime_probability"].sel(shop="b", regime_regime=1)
    axes = ssm.plot_states(result, coords={"shop": "b"})
    assert [x.get_title() for x in axes] == ["y, b", "regime, b"]
    assert [x.get_title() for x in with_rate] == ["regime, b", "rate, b"]
    np.testing.assert_allclose(axes[1].lines[1].get_ydata(), high)
    for ax in (*axes, *with_rate):
        np.testing.assert_allclose(ax.collections[-1].get_array()[0, :, -1], 0.3 * high)
