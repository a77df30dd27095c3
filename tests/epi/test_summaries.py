"""The tables of a report, against quantiles of the draws."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import pymc_ssm_is as ssm
from pymc_ssm_is import epi

from ..models import QUIET
from .simulated import DAYS, GENERATION, cells, reports, unfinished

POINT = {"trend_sigma": 0.2, "dispersion": 60, "regional_sigma": 0.1}


@cache
def weekly_results():
    cases = pd.DataFrame({"North": reports(), "South": reports(1)})[:42].resample("W").sum()
    with epi.renewal(cases, GENERATION):
        return ssm.smooth(POINT, draws=200, **QUIET), ssm.forecast(POINT, 14, draws=200, **QUIET)


@pytest.mark.parametrize("date", [None, "2024-01-20", "2024-02-15"])
def test_summary(date):
    past, future = weekly_results()
    result, draws = (future, future.predictions) if date == "2024-02-15" else (past, past.posterior)
    table = epi.summary(result, date)
    assert table.index.tolist() == ["North", "South"]
    own = {
        x: draws[x].sel(date=date or DAYS[41], region="South").to_numpy()
        for x in ("R", "infections", "growth")
    }
    row = table.loc["South"]
    for name, values in own.items():
        found = row[[f"{name}_lower", name, f"{name}_upper"]]
        np.testing.assert_allclose(found, np.quantile(values, [0.05, 0.5, 0.95]))
    assert row["probability_R_above_1"] == np.mean(own["R"] > 1)
    assert row["growth"] ** row["doubling_time"] == pytest.approx(2)
    assert row["growth_upper"] ** row["doubling_time_lower"] == pytest.approx(2)


def test_a_date_without_an_estimate_is_refused():
    with pytest.raises(ssm.ModelError, match="run from 2024-01-01 to 2024-02-11"):
        epi.summary(weekly_results()[0], "2025-01-01")


def test_to_hub():
    _, future = weekly_results()
    table = epi.to_hub(future, "cases", target="wk inc case")
    assert table.columns.tolist() == [
        *("reference_date", "target", "horizon", "target_end_date", "location"),
        *("output_type", "output_type_id", "value"),
    ]
    assert len(table) == 2 * 2 * 23
    assert {*table["reference_date"]} == {DAYS[41]}
    own = table.query("location == 'South' and horizon == 2")
    assert {*own["target_end_date"]} == {DAYS[55]}
    levels = np.r_[1, 2.5, 5:100:5, 97.5, 99] / 100
    np.testing.assert_array_equal(own["output_type_id"], levels)
    draws = future.predictions["cases"].sel(week=DAYS[55], region="South")
    np.testing.assert_allclose(own["value"], np.quantile(draws, levels))
    later = epi.to_hub(future, "cases", target="wk inc case", reference_date=DAYS[48])
    assert {*later["horizon"]} == {0, 1}


def test_a_nowcast_has_the_horizons_up_to_0():
    with epi.nowcast(unfinished(cells(3, length=14))):
        result = ssm.smooth({"trend_sigma": 0.01, "hazard_sigma": 0.05}, draws=50, **QUIET)
    assert {*epi.to_hub(result, "total", target="cases")["horizon"]} == {*range(-13, 1)}
