"""Results as long tables."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_ssm_is as ssm

from ..models import QUIET, counts, small, statistic

DAYS = pd.date_range("2024-01-01", periods=12)


@pytest.fixture(scope="module")
def panel():
    with pm.Model(coords={"site": ["north", "south"], "day": DAYS}) as model:
        sigma = pm.HalfNormal("sigma", 0.5, dims="site")
        level = ssm.LocalLevel("level", sigma, dims=("site", "day"))
        y = [counts(12, seed) for seed in (0, 1)]
        pm.Poisson("y", pm.math.exp(level), observed=y, dims=("site", "day"))
    return model


def test_each_row_summarises_the_draws_at_its_labels(panel):
    result = ssm.sample(100, model=panel, chains=2, compute_convergence_checks=False, **QUIET)
    table = ssm.to_frame(result, ["sigma", "level"], quantiles=[0.1, 0.5])
    assert table.columns.tolist() == ["variable", "site", "day", "mean", "sd", "q0.1", "q0.5"]
    assert table["variable"].value_counts().to_dict() == {"level": 24, "sigma": 2}
    assert table["day"].isna().sum() == 2
    row = table.set_index(["variable", "site", "day"]).sort_index().loc["level", "south", DAYS[3]]
    draws = result.posterior["level"].sel(site="south", day=DAYS[3]).to_numpy()
    np.testing.assert_allclose(row, [draws.mean(), draws.std(), *np.quantile(draws, [0.1, 0.5])])


def test_a_forecast_has_its_future_labels(panel):
    table = ssm.to_frame(ssm.forecast({"sigma": 0.1}, 2, model=panel, **QUIET), "y")
    assert table["day"].tolist() == pd.date_range("2024-01-13", periods=2).tolist() * 2
    assert table.notna().all(axis=None)


@pytest.mark.parametrize("draws", [0, 50])
def test_an_estimate_has_its_standard_error(draws):
    result = ssm.fit(small(), draws=draws, **QUIET)
    table = ssm.to_frame(result)
    (row,) = table[table["variable"] == "sigma"].itertuples()
    assert [row.mean, row.sd] == [statistic(result.fit, "sigma", x) for x in ("estimate", "sd")]
    assert table["week"].dropna().tolist() == [*range(100, 130)] * 2
    assert table["week"].dtype == "Int64"


def test_a_function_of_the_estimates_has_no_sd():
    with small() as model:
        pm.Deterministic("variance", model["sigma"] ** 2)
        table = ssm.to_frame(ssm.fit(**QUIET), "variance", [0.5])
    assert table.iloc[0].isna().tolist() == [False, False, True, True]


def test_a_filter_gives_the_quantiles_that_it_has():
    result = ssm.filter({"sigma": 0.2}, model=small(), **QUIET)
    table = ssm.to_frame(result, "rate")
    np.testing.assert_array_equal(table["q0.05"], statistic(result.filtered, "rate", "q05"))
    assert table["q0.25"].isna().all()


def test_mistakes_are_named():
    result = ssm.smooth({"sigma": 0.2}, model=small(), draws=10, **QUIET)
    with pytest.raises(ValueError, match="which has 'sigma', 'level', 'rate'"):
        ssm.to_frame(result, "y")
    with pytest.raises(ValueError, match="between 0 and 1"):
        ssm.to_frame(result, quantiles=[5, 95])
    with pytest.raises(ValueError, match="'posterior', 'smoothed'"):
        ssm.to_frame(result, group="predictions")
    with pytest.raises(TypeError, match="whole result"):
        ssm.to_frame(result.posterior["rate"])
