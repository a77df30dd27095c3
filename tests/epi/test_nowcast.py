"""Nowcasts of simulated triangles, and the triangles themselves."""

import io

import numpy as np
import pandas as pd
import pytest
from scipy import special

import pymc_ssm_is as ssm
from pymc_ssm_is import epi
from pymc_ssm_is._recognition.recognise import recognise
from pymc_ssm_is.epi._reading.triangles import triangle_of

from ..models import QUIET, laplace
from .simulated import DAYS, cells, unfinished


def chain_ladder(triangle):
    totals = triangle.cumsum(axis=1, skipna=False).to_numpy(copy=True)
    for before, after in zip(totals.T, totals.T[1:], strict=False):
        is_seen = ~np.isnan(after)
        after[~is_seen] = before[~is_seen] * after[is_seen].sum() / before[is_seen].sum()
    return totals[:, -1]


@pytest.mark.slow
@pytest.mark.parametrize("delays", [8, 41])
def test_nowcast_beats_a_chain_ladder(delays):
    whole = cells(delays)
    result = ssm.sample(200, model=epi.nowcast(unfinished(whole)), chains=2, **QUIET)
    totals, truth = result.posterior["total"][..., -7:], whole.sum(axis=1).to_numpy()[-7:]
    errors = abs(totals.median(["chain", "draw"]) - truth)
    assert errors.mean() < 0.8 * abs(chain_ladder(unfinished(whole))[-7:] - truth).mean()
    assert (errors < 3 * totals.std(["chain", "draw"])).all()


def test_the_state_does_not_grow_with_the_delays():
    few, many = (recognise(epi.nowcast(unfinished(cells(n)))).program for n in (12, 41))
    assert (many.total.m, many.density.signals) == (few.total.m, 1)


def test_parameters_without_noise_or_dispersion_still_serve():
    model = epi.nowcast(unfinished(cells(3)))
    params = {"trend_sigma": 0.01, "hazard_sigma": 0.05}
    without = laplace(model, params | {"daily_sigma": 1e-9, "dispersion": 1e9})
    assert laplace(model, params) == pytest.approx(without, abs=0.01)
    result = ssm.smooth(params, model=model, draws=20, **QUIET)
    del result.posterior["daily_sigma"], result.posterior["dispersion"]
    assert ssm.forecast(result, 2, model=model, **QUIET).predictions["reported"].shape == (
        1,
        20,
        2,
        3,
    )


def long_table(whole):
    table = whole.stack().rename("count").rename_axis(["event", "delay"]).reset_index()
    return table.assign(report=table["event"] + pd.to_timedelta(table.pop("delay"), "D"))


def test_a_long_table_is_summed():
    whole = cells(5)
    table = long_table(whole)
    for options in ({}, {"event": "event", "report": "report"}, {"count": "count"}):
        found = epi.reporting_triangle(table, DAYS[55], **options)
        np.testing.assert_array_equal(found, unfinished(whole))
    table.loc[7, "count"] = 0
    assert epi.reporting_triangle(table).index[-1] == DAYS[55]


def test_a_numbered_line_list_counts_each_row_once():
    table = ssm.datasets.hus().assign(n=np.arange(1, 631), place="a")
    assert epi.reporting_triangle(table).sum(axis=None) == 630
    assert epi.reporting_triangle(table.set_index(["place", "n"])).sum(axis=None) == 630


def test_a_correction_is_taken_off_earlier_delays():
    table = long_table(pd.DataFrame([[5, 2, -3, 1]], DAYS[:1]))
    with pytest.warns(ssm.ReliabilityWarning, match="1 negative counts are taken off"):
        assert epi.reporting_triangle(table).iloc[0].tolist() == [4, 0, 0, 1]
    published = unfinished(pd.DataFrame([[5, 2, -3], [4, -1, 0], [6, 0, 0]], DAYS[:3]))
    with pytest.warns(ssm.ReliabilityWarning, match="2 negative counts are taken off"):
        found = triangle_of(published)
    np.testing.assert_array_equal(found, [[4, 0, 0], [3, 0, np.nan], [6, np.nan, np.nan]])


@pytest.mark.slow
def test_weeks():
    table = long_table(cells(20))
    with pytest.warns(ssm.ReliabilityWarning, match="their week has not ended"):
        found = epi.reporting_triangle(table, DAYS[52], step="W-SUN")
    weeks = [table[x].dt.isocalendar()["week"].astype(int) for x in ("event", "report")]
    by_week = table["count"][weeks[1] <= 7].groupby([weeks[0], weeks[1] - weeks[0]]).sum()
    np.testing.assert_array_equal(found, by_week.unstack())
    assert found.index[-1] == DAYS[48]
    triangle = epi.reporting_triangle(table, DAYS[55], step="W")
    totals = ssm.sample(200, model=epi.nowcast(triangle), chains=2, **QUIET).posterior["total"]
    assert totals[..., -1].median() == pytest.approx(cells(20)[-7:].sum(axis=None), rel=0.2)


def test_running_totals_are_warned_of_with_the_way_back():
    triangle = unfinished(cells(8))
    totals = triangle.cumsum(axis=1)
    with pytest.warns(
        ssm.ReliabilityWarning, match=r"pass triangle - triangle.shift\(axis=1, fill_value=0\)"
    ):
        epi.nowcast(totals)
    pd.testing.assert_frame_equal(
        totals - totals.shift(axis=1, fill_value=0), triangle, check_dtype=False
    )


def test_zeros_for_the_future_are_unknown():
    triangle = unfinished(cells(8))
    with pytest.warns(ssm.ReliabilityWarning, match="taken for unknown"):
        found = epi.proportion_nowcast(triangle.fillna(0))
    pd.testing.assert_frame_equal(found, epi.proportion_nowcast(triangle))


def test_untidy_line_lists():
    clean = ssm.datasets.hus().astype(str)
    expected = epi.reporting_triangle(clean[2:])
    for column, values, message in (
        (0, [None, " "], "2 of 630 cases lack a date"),
        (1, ["2042-05-20", "2042-05-21"], "2042-05-20 is far from all others"),
    ):
        table = clean.copy()
        table.iloc[:2, column] = values
        with pytest.warns(ssm.ReliabilityWarning, match=message):
            pd.testing.assert_frame_equal(epi.reporting_triangle(table), expected)
    for rows in (1, len(clean)):
        table = clean.copy()
        table.iloc[:rows, 0] = "2011-05"
        with pytest.raises(ssm.ModelError, match="'2011-05' for a date"):
            epi.reporting_triangle(table)


def test_proportions_by_week_and_by_stratum():
    strata = {"young": unfinished(cells(3, 0)), "old": unfinished(cells(3, 1))}
    cases = pd.DataFrame({"old": 1000.0 + np.arange(56), "young": 900.0}, DAYS[:56])
    found = epi.proportion_nowcast(strata, cases, by_week=True, law={"young": "normal"})
    old = strata["old"].to_numpy()
    assert found.loc["old", "estimate"].iloc[-1] == pytest.approx(
        old[-1, 0] + 1055 / 1048 * old[-8, 1:].sum()
    )
    alone = epi.proportion_nowcast(strata["young"], cases["young"], by_week=True, law="normal")
    pd.testing.assert_frame_equal(found.loc["young"], alone, check_freq=False)
    total = found.loc["total"]
    np.testing.assert_allclose(total["estimate"], alone["estimate"] + found.loc["old", "estimate"])
    assert (
        total["estimate"].iloc[-1]
        < total["q0.9"].iloc[-1]
        < found["q0.9"].drop("total").xs(DAYS[55], level=1).sum()
    )


def weekly_triangle():
    counts = np.random.default_rng(0).poisson([700, 200, 100], (20, 3))
    return unfinished(pd.DataFrame(counts, pd.date_range("2024-01-07", periods=20, freq="W")))


def test_a_missed_last_release_is_unknown():
    triangle = weekly_triangle()
    triangle[np.add(*np.indices(triangle.shape)) == 19] = 0
    with pytest.warns(ssm.ReliabilityWarning, match="on 2024-05-19.*a missed release"):
        model = epi.nowcast(triangle)
    params = {"trend_sigma": 0.01, "hazard_sigma": 0.02}
    totals = ssm.smooth(params, model=model, **QUIET).posterior["total"][..., -3:]
    np.testing.assert_allclose(totals.median(["chain", "draw"]), 1000, rtol=0.08)


def test_the_release_after_a_missed_one_is_shared_out():
    clean = weekly_triangle()
    late = clean.copy()
    for row, delay in ((10, 0), (9, 1)):
        late.iloc[row, delay + 1] += late.iloc[row, delay]
        late.iloc[row, delay] = 0
    late.iloc[8, 2] = 0
    with pytest.warns(ssm.ReliabilityWarning, match="on 2024-03-17.*a missed release"):
        found = triangle_of(late)
    np.testing.assert_array_equal(found.iloc[9:].sum(axis=1), clean.iloc[9:].sum(axis=1))
    np.testing.assert_allclose(found.iloc[9:11], clean.iloc[9:11], rtol=0.15)
    assert np.isnan(found.iloc[8, 2])


def test_the_second_release_may_be_missed():
    triangle = weekly_triangle()
    triangle[np.add(*np.indices(triangle.shape)) == 1] = 0
    with pytest.warns(ssm.ReliabilityWarning, match="on 2024-01-14.*a missed release"):
        assert (triangle_of(triangle).iloc[1] > 0).all()


def test_a_weekday_that_never_has_a_release_is_data():
    triangle = unfinished(cells(8))
    triangle[(np.add(*np.indices(triangle.shape)) % 7 == 6) & triangle.notna()] = 0
    np.testing.assert_array_equal(triangle_of(triangle), triangle)


@pytest.mark.parametrize("form", ["d{}", "value_{}w", "Delay {}", "{}"])
def test_delays_are_ordered_by_their_number(form):
    clean = unfinished(cells(12))
    labels = [*map(form.format, range(11)), form.format(">10")]
    table = clean.set_axis(labels, axis=1)[sorted(labels)].assign(location="DE")
    np.testing.assert_array_equal(triangle_of(table), clean)


@pytest.mark.parametrize("name", ["year", "week", "Total", "total_7d"])
def test_a_column_that_is_no_delay_is_set_aside(name):
    clean = weekly_triangle()
    with pytest.warns(ssm.ReliabilityWarning, match=f"'{name}' in `triangle` is no delay"):
        np.testing.assert_array_equal(triangle_of(clean.assign(**{name: 2024})), clean)


def test_other_columns_of_a_triangle_are_refused_by_name():
    with pytest.raises(ssm.ModelError, match="column 'beds' beside the delays"):
        epi.nowcast(weekly_triangle().assign(beds=30))
    strata = pd.concat([weekly_triangle().assign(age=x) for x in ("young", "old")])
    with pytest.raises(ssm.ModelError, match="'young', 'old' in its column 'age'"):
        epi.nowcast(strata)


@pytest.mark.parametrize("name", ["confirm", "value", "Fallzahl", "x"])
def test_running_totals_in_a_long_table_are_refused_with_a_way_out(name):
    whole = cells(8)
    whole.iloc[3, 5] = -2
    table = long_table(whole.cumsum(axis=1)).rename(columns={"count": name})
    with pytest.raises(ssm.ModelError, match=f"pass count='{name}'"):
        epi.reporting_triangle(table)
    with pytest.raises(ssm.ModelError, match=f"'{name}' of `line_list` holds running totals"):
        epi.reporting_triangle(table, count=name)
    table[name] = table.groupby("event")[name].diff().fillna(table[name])
    with pytest.warns(ssm.ReliabilityWarning, match="1 negative counts"):
        found = epi.reporting_triangle(table, count=name)
    np.testing.assert_array_equal(found.sum(axis=1)[: len(whole)], whole.sum(axis=1))


def test_the_ages_in_a_line_list_are_no_counts():
    table = ssm.datasets.hus().assign(age=np.random.default_rng(0).integers(1, 90, 630))
    assert epi.reporting_triangle(table).sum(axis=None) == 630


@pytest.mark.parametrize(("separator", "word"), [(";", "semicolons"), ("\t", "tabs")])
@pytest.mark.parametrize("read", [epi.reporting_triangle, epi.nowcast])
def test_another_separator_is_named(separator, word, read):
    text = long_table(cells(3)).to_csv(sep=separator, index=False)
    with pytest.raises(ssm.ModelError, match=f"separated by {word}"):
        read(pd.read_csv(io.StringIO(text)))


@pytest.mark.parametrize(
    "names", [["value_-1w", "value_0w", "value_1w", "value_>1w"], ["d-0", "d-1", "d-2", "d-10"]]
)
def test_a_delay_may_be_negative(names):
    triangle = unfinished(cells(4)).set_axis(names, axis=1)
    assert triangle_of(triangle.iloc[:, ::-1]).columns.tolist() == names


def test_a_forecast_has_the_total():
    point = {"trend_sigma": 0.01, "hazard_sigma": 0.01}
    future = ssm.forecast(point, 3, model=epi.nowcast(unfinished(cells(5))), **QUIET).predictions
    np.testing.assert_array_equal(future["total"], future["reported"].sum("delay"))


@pytest.mark.slow
def test_a_weekly_wave_with_batches_of_late_reports_beats_a_chain_ladder():
    """It triples in a month and then turns, while the share that is in at once drifts."""
    rng, weeks = np.random.default_rng(0), pd.date_range("2023-07-02", periods=40, freq="W")
    totals = 50 + 3e4 * np.exp(-(abs(np.arange(40) - 33) ** 1.3) / 7 + rng.normal(0, 0.1, 40))
    first = special.expit(rng.normal(0, 0.15, 40).cumsum() + rng.normal(0, 0.1, 40))[:, None]
    late = 0.01 * rng.gamma(0.5, 2, (40, 3))
    whole = pd.DataFrame(rng.poisson(totals[:, None] * np.c_[first, 1 - first, late]), weeks)
    errors = []
    for end in range(28, 38):
        triangle = unfinished(whole[end - 26 : end])
        short = {"chains": 2, "compute_convergence_checks": False, **QUIET}
        drawn = ssm.sample(200, model=epi.nowcast(triangle), **short).posterior["total"][..., -1]
        found = [drawn.median(), chain_ladder(triangle)[-1]]
        errors.append(abs(np.array(found) - whole.iloc[end - 1].sum()))
    ours, theirs = np.mean(errors, axis=0)
    assert ours < theirs


def test_thousands_with_commas_are_no_stratum():
    triangle = unfinished(cells(3) + 1000)
    triangle[0] = triangle[0].map("{:,.0f}".format)
    with pytest.raises(ssm.ModelError, match="read_csv takes `thousands`"):
        epi.nowcast(triangle)
