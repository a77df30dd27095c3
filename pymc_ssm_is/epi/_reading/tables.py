"""A table of numbers or counts over regular times."""

import numpy as np
import pandas as pd

from ..._compat import frequency
from ..._errors import ModelError, warn
from .columns import check_regions
from .dates import are_counters, as_dates
from .layout import time_as_index
from .messages import Table, refuse, shown

DAY, WEEK = pd.Timedelta(days=1), 7
#: The numbers from which a count of weeks or of days falls back to 1 with the new year.
_ENDS_OF_YEAR = (52, 53, 365, 366)
#: New cases do not rise at every one of so many steps.
_RUNNING_TOTAL = 28
#: A running total is revised down by less than this share of its rises.
_REVISIONS = 0.15
#: Growth has slowed once it is below this share of what it was.
_SLOWED = 2 / 3
#: The share of the regions that must look like one. Small ones seldom rise, and one may by chance.
_MANY_REGIONS = 0.25
#: A total may differ from the sum of its regions by this share, for cases without a place.
_UNPLACED = 0.02
_USE_RENEWAL = "To estimate R, `ssm.epi.renewal` takes the table as it is."


def _check_no_new_year(name: str, times: pd.Index) -> None:
    """Refuse numbers that start again with the year, which sorting would put in the wrong order."""
    steps = np.diff(times)
    falls = np.flatnonzero(times[:-1].isin(_ENDS_OF_YEAR) & (times[1:] == 1))
    if falls.size and np.mean(steps > 0) > 0.5 and np.count_nonzero(steps < 0) == falls.size:
        raise ModelError(
            f"The times of `{name}` go from {times[falls[0]]} back to 1, as with a new year. Give "
            "dates, or weeks such as '2024-W01'."
        )


def _times(name: str, labels: pd.Index) -> pd.Index:
    """Return labels as whole numbers or dates. Uneven times of day are dropped."""
    if are_counters(labels):
        _check_no_new_year(name, labels)
        return labels if labels.dtype.kind == "i" else labels.astype(np.int64)
    dates = as_dates(name, labels)
    is_even = dates.is_unique and frequency(dates.sort_values())
    return dates if is_even or not dates.normalize().is_unique else dates.normalize()


def _every_time(name: str, times: pd.Index) -> pd.Index:
    """Return the regular run of times from the first of these to the last."""
    if len(times) < 3:
        return times
    step = (times[1:] - times[:-1]).min()
    if isinstance(times, pd.DatetimeIndex) and step != DAY and frequency(times):  # as months are
        return times
    every = pd.Index(times[0] + step * np.arange((times[-1] - times[0]) // step + 1))
    if (stray := times.difference(every.astype(times.dtype))).size:
        raise ModelError(
            f"The times of `{name}` are not evenly spaced, from {shown(stray[0])} on. Correct that "
            "date, or add the counts up over equal steps."
        )
    return times if len(every) == len(times) else every.astype(times.dtype).rename(times.name)


def as_numbers(name: str, table: Table) -> Table:
    """Return a table as floats, refusing any cell that is neither a finite number nor missing."""
    for column, dtype in pd.DataFrame(table).dtypes.items():
        if dtype.kind in "mM":  # which would pass for huge numbers
            raise ModelError(f"`{name}` has times in {shown(column)}. It must hold numbers.")
    if isinstance(table, pd.Series):
        numbers = pd.to_numeric(table, errors="coerce").astype(float)
    else:
        numbers = table.apply(pd.to_numeric, errors="coerce").astype(float)
    refuse(
        name,
        table,
        (numbers.isna() & table.notna()) | np.isinf(numbers),
        "It must hold numbers only, or NaN for what is unknown. pd.read_csv takes `thousands`, "
        "`na_values` and `skipinitialspace`.",
    )
    return numbers


def in_order(
    name: str, given: pd.Series | pd.DataFrame, skipped: float = np.nan
) -> pd.Series | pd.DataFrame:
    """Return a table of floats, sorted by its dates or whole numbers.

    A region gets the value `skipped` on the dates for which a long table has no row of it.
    """
    if not isinstance(given, pd.Series | pd.DataFrame) or given.empty:
        raise ModelError(
            f"`{name}` must be a pandas object with some rows, and with time as its index."
        )
    table = time_as_index(name, given, skipped)
    if table.empty:
        raise ModelError(f"`{name}` has no counts beside its dates. Check the file's separator.")
    table = table.set_axis(_times(name, table.index))
    for labels in table.axes:
        if labels.has_duplicates:
            raise ModelError(
                f"`{name}` has {shown(labels[labels.duplicated()][0])} twice. Drop one if it is "
                "repeated, or add the two up if they count different cases."
            )
    return as_numbers(name, table.sort_index())


def by_time(name: str, given: pd.Series | pd.DataFrame) -> pd.Series | pd.DataFrame:
    """Return `in_order` with a row of NaN for each skipped time."""
    table = in_order(name, given)
    return table.reindex(_every_time(name, table.index))


def check_counts(name: str, table: Table) -> None:
    """Refuse fractions, and a table without any case."""
    refuse(
        name,
        table,
        table % 1 > 0,
        "Give whole counts, and not averages or rates. If the point parts thousands, tell "
        "pd.read_csv so with `thousands`.",
    )
    if not (table.to_numpy() > 0).any():
        raise ModelError(f"`{name}` has no cases at all, so there is nothing to estimate.")


def _is_running_total(counts: pd.Series) -> bool:
    """Return whether counts never fall, or level off and fall just as little as by revisions."""
    values = counts.dropna().to_numpy()
    rises, falls = (np.maximum(sign * np.diff(values), 0).sum() for sign in (1, -1))
    if len(values) <= _RUNNING_TOTAL or not falls < _REVISIONS * rises:
        return False
    # New cases hardly fall either while they grow fast. That is told by the last two quarters.
    marks = values[[len(values) // 2, -len(values) // 4, -1]]
    before, last = np.diff(np.log1p(marks.clip(min=0)))
    has_levelled_off = last < np.log(2)
    has_slowed = last < _SLOWED * before
    return bool(not falls or has_levelled_off or has_slowed)


def _warn_of_total(table: pd.DataFrame) -> None:
    """Warn of a region that is the sum of the others, as a country is beside its states."""
    totals = table.sum()
    label = totals.idxmax()
    others = table.drop(columns=label)
    if (
        others.shape[1] > 1
        and (table[label] - others.sum(axis=1)).abs().sum() < _UNPLACED * totals[label]
    ):
        warn(
            f"{shown(label)} in `cases` looks like the sum of the other regions, whose cases would "
            "then count twice. Drop it, or pass it alone."
        )


def check_cases(table: Table) -> None:
    """Do `check_counts` for cases by time, and perhaps by region."""
    if table.ndim == 2:
        check_regions("cases", table.columns)
        _warn_of_total(table)
    check_counts("cases", table)
    by_region = pd.DataFrame(table)
    if by_region.apply(_is_running_total).mean() >= _MANY_REGIONS:
        warn(
            "`cases` hardly ever falls. If it is a running total, index it by pd.to_datetime of "
            "its dates. Then pass each region's sort_index().dropna().diff().iloc[1:] instead, "
            "and to `renewal` gaps='accumulate'."
        )


def whole_cases(given: pd.Series | pd.DataFrame) -> pd.Series | pd.DataFrame:
    """Return the cases for a model whose counts infect later ones, and so must all be known."""
    table = in_order("cases", given)
    if (skipped := _every_time("cases", table.index).difference(table.index)).size:
        raise ModelError(
            f"`cases` skips {shown(skipped[0])}. {_USE_RENEWAL} Only if there were no cases then, "
            "add such rows with reindex(..., fill_value=0)."
        )
    check_cases(table)
    refuse("cases", table, table < 0, f"Later counts cannot rest on a correction. {_USE_RENEWAL}")
    refuse("cases", table, table.isna(), f"Later counts depend on it. {_USE_RENEWAL}")
    return table


def is_daily(times: pd.Index) -> bool:
    """Return whether each time is one day after the last. Whole numbers count as days."""
    day = DAY if isinstance(times, pd.DatetimeIndex) else 1
    return bool((times[1:] - times[:-1] == day).all())


def is_weekly(times: pd.Index) -> bool:
    """Return whether the times are whole weeks apart, or are numbers that are named as weeks."""
    if isinstance(times, pd.DatetimeIndex):
        steps = np.diff((times - times[0]).days)
    else:
        steps = np.diff(times) * (WEEK if counts_weeks(times) else 1)
    return bool(steps.size and steps.min() == WEEK and not (steps % WEEK).any())


def counts_weeks(times: pd.Index) -> bool:
    return times.dtype.kind == "i" and "week" in str(times.name).casefold()


def check_daily(name: str, times: pd.Index) -> None:
    if not is_daily(times):
        raise ModelError(f"`{name}` is not daily, so it has no weekday effect. Pass weekday=False.")
