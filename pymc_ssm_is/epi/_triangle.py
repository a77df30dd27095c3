"""From a line list, or a long table of counts, to a reporting triangle."""

import datetime
from collections.abc import Hashable

import numpy as np
import pandas as pd

from .._errors import ModelError, check_whole, warn
from ._reading.columns import check_separator, folded, names_a_count
from ._reading.dates import as_dates
from ._reading.layout import holds_dates, without_empty
from ._reading.messages import note, refuse, shown, some
from ._reading.tables import DAY, WEEK, as_numbers, check_counts
from ._reading.triangles import RISING_DATES, are_running_totals, without_corrections

_COUNT_NAMES = ("count", "counts", "n", "cases")
_STEPS = {"D": 1, "1D": 1, "W": WEEK, "1W": WEEK, "7D": WEEK}
_WEEK_ENDS = ("W-MON", "W-TUE", "W-WED", "W-THU", "W-FRI", "W-SAT", "W-SUN")
#: Dates are strays if they are at most this share of all, and lie further from the rest than this
#: and than the rest's own span. A mistyped year does.
_FEW, _FAR = 0.05, pd.Timedelta(days=180)


def _date_columns(
    table: pd.DataFrame, event: Hashable, report: Hashable, count: Hashable
) -> list[Hashable]:
    """Return the names of the two columns of dates."""
    choices = [x for x in table.columns if x != count]
    if len(choices) > 2:
        choices = [x for x in choices if holds_dates(table[x]) or x in (event, report)]
    rest = [x for x in choices if x not in (event, report)] if len(choices) == 2 else []
    names = [rest.pop(0) if x is None and rest else x for x in (event, report)]
    for argument, name in zip(("event", "report"), names, strict=True):
        if name not in table.columns:
            raise ModelError(f"`{argument}` must name one of the columns {list(table.columns)}.")
    return names


def _may_be_counts(column: pd.Series) -> bool:
    """Return whether a column is mostly numbers, and does not just number the rows."""
    numbers = pd.to_numeric(column, errors="coerce")
    is_numbering = len(numbers) > 2 and (numbers.sort_values().diff().iloc[1:] == 1).all()
    return bool(numbers.count() >= column.count() / 2 and not is_numbering)


def _count_column(table: pd.DataFrame, count: Hashable) -> Hashable:
    """Return the name of the column of counts, or None if each row is a case."""
    if count is not None:
        if count not in table.columns:
            raise ModelError(f"`count` must name one of the columns {list(table.columns)}.")
        return count
    for name, column in table.items():
        if folded(name) in _COUNT_NAMES and _may_be_counts(column):
            note(f"Each row of `line_list` counts as often as its column {shown(name)} says.")
            return name
    return None


def _days(table: pd.DataFrame, name: Hashable) -> pd.DatetimeIndex:
    subject = f"line_list[{name!r}]"
    if table[name].astype(str).str.fullmatch(r"\s*\d{4}[-/]\d\d?\s*").all():
        raise ModelError(f"`{subject}` has {shown(table[name].iloc[0])} for a date. Give its day.")
    return as_dates(subject, table[name], blanks=True).normalize()


def _strays(dates: pd.Series) -> pd.Series:
    """Mark the few dates that lie far from all others."""
    low, high = dates.quantile(_FEW, "higher"), dates.quantile(1 - _FEW, "lower")
    distinct = pd.DatetimeIndex(dates.unique()).sort_values()
    is_far = np.r_[False, distinct[1:] - distinct[:-1] > max(_FAR, high - low)]
    cluster = pd.Series(is_far.cumsum(), distinct)
    return ~dates.map(cluster).between(cluster[low], cluster[high])


def _check_no_counts(table: pd.DataFrame, rows: pd.DataFrame) -> None:
    """Refuse to count each row as a case, if some column may say how many it stands for."""
    pairs = rows.groupby(["event", "report"]).size()
    reports_each = len(pairs) / max(rows["event"].nunique(), 1)
    # No line list has every pair of dates equally often, with several reports for each event.
    is_grid = pairs.nunique() == 1 and reports_each >= 2 and rows["event"].nunique() >= RISING_DATES
    columns = [name for name, x in table.items() if _may_be_counts(x) and x.nunique() > 1]
    for name in sorted(columns, key=lambda x: not names_a_count(x)):
        if is_grid or names_a_count(name):
            raise ModelError(
                f"The column {shown(name)} of `line_list` may hold counts. If it does, pass "
                f"count={name!r}. If each row is one case, drop that column."
            )


def _check_new_reports(rows: pd.DataFrame, count: Hashable) -> None:
    """Refuse running totals."""
    if are_running_totals(rows.groupby(["event", "report"])["count"].sum()):
        raise ModelError(
            f"The column {shown(count)} of `line_list` holds running totals, and must hold new "
            "reports. Sort the rows by report. Then replace it with "
            f"table.groupby(event)[{count!r}].diff().fillna(table[{count!r}]), grouping by any "
            "strata too."
        )


def _rows(table: pd.DataFrame, event: Hashable, report: Hashable, count: Hashable) -> pd.DataFrame:
    """Return the usable rows, with the columns event, report and count."""
    count = _count_column(table, count)
    names = _date_columns(table, event, report, count)
    rows = pd.DataFrame(
        {"event": _days(table, names[0]), "report": _days(table, names[1]), "count": 1.0}
    )
    if count is None:
        _check_no_counts(table.drop(columns=names), rows)
    else:
        counts = as_numbers(f"line_list[{count!r}]", table[count])
        check_counts(f"line_list[{count!r}]", counts)
        is_dated = rows.notna().all(axis=1).to_numpy()
        refuse("line_list", counts, counts.isna() & is_dated, "Write 0 if there were no reports.")
        rows["count"] = counts.to_numpy()
        _check_new_reports(rows, count)
        if (is_repeated := rows[is_dated].duplicated(["event", "report"])).any():
            note(
                f"{is_repeated.sum()} rows of `line_list` repeat a pair of dates, and are added up."
            )

    if (is_blank := rows[["event", "report"]].isna().any(axis=1)).any():
        if is_blank.all():
            raise ModelError("No row of `line_list` has both of its dates.")
        warn(
            f"{rows['count'][is_blank].sum():.0f} of {rows['count'].sum():.0f} cases lack a date, "
            f"and are left out (rows {some(rows.index[is_blank])}). So the totals are too low."
        )
    rows = rows[~is_blank]
    for column in ("event", "report"):
        if (is_stray := _strays(rows[column])).any():
            warn(
                f"Rows {some(rows.index[is_stray])} of `line_list` are left out, since the "
                f"{column} on {shown(rows[column][is_stray].iloc[0])} is far from all others. "
                "Check its year."
            )
            rows = rows[~is_stray]
    if (early := rows[rows["report"] < rows["event"]]).size:
        first = early.iloc[0]
        raise ModelError(
            f"Row {first.name} of `line_list` was reported on {shown(first['report'])}, before its "
            f"event on {shown(first['event'])}. Correct it, or check `event` and `report`."
        )
    return rows


def _steps(step: str, today: pd.Timestamp) -> tuple[int, pd.Timestamp]:
    """Return the days in a step, and the last day on which one has ended."""
    name = str(step).upper()
    if name in _STEPS:
        return _STEPS[name], today
    if name not in _WEEK_ENDS:
        raise ModelError(f"`step` must be 'D', 'W' or a week's end such as 'W-SUN', not {step!r}.")
    end = today - DAY * ((today.day_of_week - _WEEK_ENDS.index(name)) % WEEK)
    if end < today:
        warn(f"The reports after {shown(end)} are left out, since their week has not ended.")
    return WEEK, end


def reporting_triangle(
    line_list: pd.DataFrame,
    as_of: str | datetime.date | None = None,
    *,
    max_delay: int | None = None,
    event: Hashable = None,
    report: Hashable = None,
    count: Hashable = None,
    step: str = "D",
) -> pd.DataFrame:
    """Count the cases by date and by delay, as they were known on some day.

    Parameters
    ----------
    line_list : DataFrame
        One row per case, or per pair of dates with a `count`. A row that lacks a date is left out,
        with a warning.
    as_of : date, optional
        Later reports are left out. By default, the day of the last report.
    max_delay : int, optional
        In steps. Longer delays count in the last column, which passes for complete after this many
        steps, so few should be longer. By default, the longest so far.
    event, report : str, optional
        The columns with the two dates. A table with two such columns needs neither.
    count : str, optional
        The column with the number of new reports. By default one named "count", "n" or "cases".
        Any other that may hold counts is refused unless it is named.
    step : str
        "D" for days, or "W" for the weeks that end on `as_of`. "W-SUN" ends them on Sundays.

    Returns
    -------
    DataFrame
        With a row for each step up to `as_of`, dated by its last day, a column for each delay from
        0, and NaN for what lies after `as_of`. A table that lists its zeros ends with its own
        events.

    Examples
    --------
    >>> triangle = ssm.epi.reporting_triangle(ssm.datasets.hus(), "2011-06-01", max_delay=2)
    >>> triangle.notna().to_numpy()[-2:]
    array([[ True,  True, False],
           [ True, False, False]])
    """
    if not isinstance(line_list, pd.DataFrame) or line_list.empty:
        raise ModelError("`line_list` must be a DataFrame with a row for each case.")
    check_separator("line_list", line_list)
    rows = _rows(without_empty(line_list), event, report, count)
    today = rows["report"].max() if as_of is None else as_dates("as_of", [as_of])[0].normalize()
    days, today = _steps(step, today)
    known = rows[rows["report"] <= today]
    if known.empty:
        first = shown(rows["report"].min())
        raise ModelError(f"Nothing was reported by `as_of`. The first report is from {first}.")

    # Both are counted in whole steps before today.
    age, report_age = ((today - known[x]).dt.days.to_numpy() // days for x in ("event", "report"))
    delays = age - report_age
    max_delay = int(delays.max()) if max_delay is None else max_delay
    check_whole("max_delay", max_delay)
    counts = np.zeros((age.max() + 1, max_delay + 1))
    np.add.at(counts, (age.max() - age, np.minimum(delays, max_delay)), known["count"])
    counts = without_corrections(counts)
    counts[np.add(*np.indices(counts.shape)) >= len(counts)] = np.nan
    dates = pd.date_range(end=today, periods=len(counts), freq=f"{days}D", name="date")
    triangle = pd.DataFrame(counts, dates, pd.RangeIndex(max_delay + 1, name="delay"))
    if (rows["count"] == 0).any():
        return triangle[: len(triangle) - age.min()]
    return triangle
