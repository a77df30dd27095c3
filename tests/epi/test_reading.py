"""An untidy table gives what the clean one does, or an error that names the cause."""

import io
import re

import numpy as np
import pandas as pd
import pytest

import pymc_ssm_is as ssm
from pymc_ssm_is import epi
from pymc_ssm_is.epi._parts.truncation import known_share
from pymc_ssm_is.epi._reading.reports import read_reports
from pymc_ssm_is.epi._reading.tables import whole_cases

from ..models import laplace
from .simulated import DAYS, GENERATION, made_up, reports

CASES = reports()
PANEL = pd.DataFrame({"North": CASES, "South": reports(1)})
WEEKS = pd.date_range("2023-10-01", periods=len(DAYS), freq="7D")


def assert_same(found, clean):
    assert found.index.tolist() == clean.index.tolist()
    np.testing.assert_array_equal(pd.DataFrame(found), pd.DataFrame(clean))


def assert_read_as(table, clean):
    assert_same(read_reports(table).counts, clean)
    assert_same(whole_cases(table), clean)


FORMATS = [
    "%d.%m.%Y",
    "%m/%d/%Y",
    "%d/%m/%y",
    "%b %d %Y",
    "%d %B %Y",
    "%a, %d-%b-%y",
    "%Y%m%d",
    "%Y/%m/%d",
]
SPRING = pd.date_range("2024-03-01", periods=len(DAYS), tz="Europe/Berlin")
LABELS = {form: (DAYS.strftime(form), DAYS) for form in FORMATS} | {
    "no zeros": ([f"{x.month}/{x.day}/{x.year}" for x in DAYS], DAYS),
    "numbers": (DAYS.strftime("%Y%m%d").astype(int), DAYS),
    "Excel": (45292 + np.arange(len(DAYS)), DAYS),
    "date objects": (DAYS.date, DAYS),
    "ISO weeks": (WEEKS.strftime("%G-W%V"), WEEKS),
    "numbered weeks": (WEEKS.strftime("%G%V").astype(int), WEEKS),
    "daylight saving": ([x.isoformat() for x in SPRING], SPRING.tz_localize(None)),
    "times of day": (DAYS + pd.to_timedelta(np.arange(len(DAYS)) ** 2 % 23, "h"), DAYS),
}


@pytest.mark.parametrize("kind", LABELS)
def test_dates(kind):
    labels, dates = LABELS[kind]
    table = CASES.set_axis(labels).sample(frac=1, random_state=0)
    assert_read_as(table, CASES.set_axis(dates))
    assert_read_as(table.rename("n").rename_axis("date").reset_index(), CASES.set_axis(dates))


def test_dates_with_two_readings_name_both_and_the_way_out():
    labels = DAYS[:12].strftime("%d/%m/%Y")
    with pytest.raises(ssm.ModelError, match="may be 2024-01-02 or 2024-02-01") as error:
        epi.cori(CASES[:12].set_axis(labels), GENERATION)
    first, _ = re.findall("format='(.*?)'", str(error.value))
    assert pd.to_datetime(labels, format=first).equals(DAYS[:12])


LONG = PANEL.rename_axis(index="date", columns="place").stack().rename("cases")
LAYOUTS = {
    "a column of dates": PANEL.rename_axis("when").reset_index(),
    "long": LONG.reset_index(),
    "long, in another order": LONG.reset_index().iloc[:, ::-1],
    "long, by date": LONG.reset_index("place"),
    "two levels": LONG.swaplevel(),
    "codes": LONG.reset_index().assign(place=lambda x: 1001 + (x["place"] == "South")),
    "a spreadsheet": pd.read_csv(
        io.StringIO(PANEL.rename_axis("date").to_csv().replace("\n", ",\n") + ",,,\n")
    ),
}


@pytest.mark.parametrize("kind", LAYOUTS)
def test_layouts(kind):
    assert_read_as(LAYOUTS[kind], PANEL)


REFUSED = {
    "column 'year'": PANEL.assign(year=2024),
    "column 'week'": PANEL.assign(week=np.arange(len(DAYS))).reset_index(drop=True),
    "column 'Total'": PANEL.assign(Total=PANEL.sum(axis=1)),
    "column 'imported'.*`imports`": PANEL.assign(imported=1),
    "column 'Imported Cases'.*`imports`": CASES.to_frame("Cases").assign(**{"Imported Cases": 1}),
    "column 'case_count_7day_avg'": CASES.to_frame("case_count").assign(case_count_7day_avg=5),
    "column 'cases'": CASES.to_frame("cases").assign(icu=5),
    "column 'ISO week'": PANEL.assign(**{"ISO week": 5}),
    "regions 'North' and 'north '": PANEL.assign(**{"north ": 1}),
    "from 52 back to 1": CASES[:52].set_axis(np.roll(np.arange(1, 53), 26)),
    "'Total' for a date, in row 84": pd.concat(
        [CASES.set_axis(DAYS.astype(str)), pd.Series({"Total": 9})]
    ),
    "'2023-W53' for a date": CASES[:3].set_axis(["2023-W51", "2023-W52", "2023-W53"]),
    "twice for 'North'": pd.concat([LONG, LONG[:1]]),
    "keep just its date, its region and its count": LONG.reset_index().assign(age=1),
}


@pytest.mark.parametrize("message", REFUSED)
@pytest.mark.parametrize("build", [epi.renewal, epi.reproduction_number, epi.cori])
def test_refused_by_name(build, message):
    with pytest.raises(ssm.ModelError, match=message):
        build(REFUSED[message], GENERATION)


def test_running_totals_are_warned_of():
    with pytest.warns(ssm.ReliabilityWarning, match="running total"):
        epi.renewal(CASES.cumsum(), GENERATION)


def test_what_reported_cases_cannot_bear_points_to_renewal():
    for table in (CASES[DAYS.day_of_week < 5], CASES.mask(DAYS[9] == DAYS, -5)):
        with pytest.raises(ssm.ModelError, match=r"ssm\.epi\.renewal"):
            epi.reproduction_number(table, GENERATION)
    for table, message in (
        (made_up(CASES, DAYS[50] == DAYS), "implausibly few on 2024-02-20"),
        (made_up(CASES, (DAYS.day_of_week > 4) & (DAYS[30] < DAYS)), "implausibly few"),
        (CASES.set_axis(WEEKS), r"a mean of 4\.7 weeks"),
    ):
        with pytest.warns(ssm.ReliabilityWarning, match=rf"{message}.*ssm\.epi\.renewal"):
            epi.reproduction_number(table, GENERATION, weekday=False)


def test_weeks_as_periods_or_numbers_cover_their_days():
    weekly = CASES.resample("W").sum()
    assert read_reports(weekly.to_period("W")).days.equals(DAYS)
    assert len(read_reports(weekly.reset_index(drop=True).rename_axis("week")).days) == len(DAYS)
    assert len(read_reports(pd.DataFrame({"week": range(12), "n": weekly.array})).days) == len(DAYS)


def test_generation_times():
    def R(weights):
        return float(epi.growth_to_R(1.2, weights))

    assert R(pd.Series([0, 0.3, 0.7, np.nan])) == R([0.3, 0.7]) == R(pd.Series({2: 7, 1: 3}))
    with pytest.warns(ssm.ReliabilityWarning, match="taken for positions"):
        assert R(pd.Series([0.3, 0.7])) == R([0.3, 0.7])
    with pytest.warns(ssm.ReliabilityWarning, match=r"ssm\.epi\.lags"):
        R((4.7, 2.9))
    for parameters in ({"mean": 4.7, "sd": 2.9}, pd.Series({"mean": 4.7, "sd": 2.9})):
        with pytest.raises(ssm.ModelError, match=r"ssm\.epi\.lags"):
            R(parameters)
    with pytest.raises(ssm.ModelError, match="weight at lag 0"):
        R(epi.lags(4.7, 2.9, first=0))
    with pytest.raises(ssm.ModelError, match=r"np\.diff\(truncation"):
        epi.renewal(CASES, GENERATION, truncation=[0.4, 0.8, 1.0])


@pytest.mark.parametrize("index_col", [0, None])
def test_commuters_with_numeric_codes(index_col):
    flows = pd.read_csv(
        io.StringIO("home,01001,01002\n01001,90,10\n01002,30,70"), index_col=index_col
    )
    clean = pd.DataFrame([[90, 10], [30, 70]], PANEL.columns, PANEL.columns)
    point = {"mixing": 0.1, "home_weight": 2, "persistence": 0, "dispersion": 20}
    point |= {"national_sigma": 0.1, "regional_sigma": 0.1}
    found = laplace(epi.regional_growth(PANEL[:9].set_axis([1001, 1002], axis=1), flows), point)
    assert found == pytest.approx(laplace(epi.regional_growth(PANEL[:9], clean), point))


def test_regions_may_share_a_word_or_hold_one():
    for names in (["cases_north", "cases_south"], ["Test Valley", "under 1 year"]):
        assert_read_as(PANEL.set_axis(names, axis=1), PANEL)


def test_a_total_among_the_regions_is_warned_of():
    with pytest.warns(ssm.ReliabilityWarning, match="'Country' in `cases` looks like the sum"):
        read_reports(PANEL.assign(Country=PANEL.sum(axis=1) + 3))


def test_running_totals_with_revisions_and_gaps_are_warned_of():
    totals = PANEL.cumsum().mask(np.random.default_rng(0).random(PANEL.shape) < 0.3)
    totals.iloc[[20, 50]] -= 2000
    with pytest.warns(ssm.ReliabilityWarning, match="running total"):
        read_reports(totals)
    growth = np.random.default_rng(0).poisson(5 * 1.15 ** np.arange(50))
    assert_read_as(pd.Series(growth), pd.Series(growth))


@pytest.mark.parametrize(
    "totals",
    [
        np.r_[
            6, 2, 12, [0] * 9, np.random.default_rng(0).poisson(np.arange(60) ** 2 / 20).cumsum()
        ],
        np.r_[0:22:3, 21, 22, [20] * 25],
    ],
    ids=["still growing", "long over"],
)
def test_the_advice_on_a_revised_running_total_works(totals):
    table = pd.DataFrame({"Date": DAYS[: totals.size].strftime("%m/%d/%Y"), "Cases": totals})[::-1]
    with pytest.warns(ssm.ReliabilityWarning, match="running total"):
        read_reports(table)
    cases = table.set_index(pd.to_datetime(table["Date"]))["Cases"]
    found = read_reports(cases.sort_index().dropna().diff().iloc[1:]).counts
    np.testing.assert_array_equal(found.iloc[:, 0], np.diff(totals))


def test_a_refusal_names_the_other_columns_too():
    with pytest.raises(ssm.ModelError, match="'cases', which would pass for a region beside 'si'"):
        read_reports(pd.DataFrame({"cases": CASES, "si": 0.0}))


def test_weeks_may_be_dated_by_their_start():
    weekly = CASES.resample("W").sum()
    by_start = weekly.set_axis(weekly.index - pd.Timedelta(days=6))
    for table, week in (
        (by_start, "start"),
        (by_start.rename_axis("week_start").reset_index(), "end"),
    ):
        assert epi.renewal(table, GENERATION, week=week).coords["date"] == tuple(DAYS)
    assert read_reports(CASES, "start").days.equals(DAYS)


def test_a_week_53_that_only_the_united_states_have():
    found = read_reports(CASES[:4].set_axis([202552, 202553, 202601, 202602])).counts
    assert found.index.tolist() == pd.date_range("2025-12-27", periods=4, freq="7D").tolist()


def test_skipped_dates_may_be_zeros():
    clean = PANEL.mask(np.random.default_rng(0).random(PANEL.shape) < 0.3, 0)[1:-1]
    clean.iloc[[0, -1]] = 5
    long = clean.rename_axis(index="date", columns="place").stack().rename("cases")
    for table, whole in (
        (long[long > 0], clean),
        (clean["North"][clean["North"] > 0], clean["North"]),
    ):
        model = epi.renewal(table, GENERATION, gaps="zero")
        np.testing.assert_array_equal(model.rvs_to_values[model["cases"]].data, whole)


def test_delays_are_added_by_add_lags_and_not_by_plus():
    first, second = epi.lags(5, 2, first=0), epi.lags(4, 2, first=0)
    for mixture in (
        first + second,
        first.add(second, fill_value=0).to_numpy(),
        first + epi.lags(4, 2),
    ):
        with pytest.raises(ssm.ModelError, match=r"ssm\.epi\.add_lags"):
            epi.renewal(CASES, GENERATION, delay=mixture)
    both = epi.add_lags(first, second, [0, 1])
    mean = both @ both.index
    assert (both.sum(), mean, both @ (both.index - mean) ** 2) == pytest.approx(
        (1, 10, 8), rel=1e-5
    )


def test_a_truncation_of_weekly_counts_names_both_readings():
    weekly, weights = CASES.resample("W").sum(), [0.5, 0.3, 0.2]
    with pytest.warns(ssm.ReliabilityWarning, match=r"by day or by week.*index=7 \* np\.arange"):
        epi.renewal(weekly, GENERATION, truncation=weights)
    known = known_share(pd.Series(weights, index=7 * np.arange(3)), read_reports(weekly))
    np.testing.assert_allclose(known[-21:], np.repeat([1, 0.8, 0.5], 7))
