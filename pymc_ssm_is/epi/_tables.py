"""Check a user's tables, and put them in order."""

from typing import TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._compat import frequency
from .._errors import ModelError
from .._types import Labels

Table = TypeVar("Table", pd.Series, pd.DataFrame)


def shown(label: object) -> str:
    """Return a label or a value as a message shows it."""
    if isinstance(label, pd.Timestamp) and label == label.normalize():
        return str(label.date())
    return repr(label.item() if isinstance(label, np.generic) else label)


def as_dates(name: str, given: Labels) -> pd.DatetimeIndex:
    """Return labels as dates. Strings must begin with the year: 01/02/2024 could be either day."""
    labels = pd.Index(given)
    if isinstance(labels, pd.PeriodIndex):
        dates = labels.to_timestamp()
    else:
        text = labels if isinstance(labels, pd.DatetimeIndex) else labels.astype(str).str.strip()
        dates = pd.DatetimeIndex(pd.to_datetime(text, format="ISO8601", errors="coerce"))
    if dates.hasnans:
        row = int(dates.isna().argmax())
        raise ModelError(
            f"`{name}` has {shown(labels[row])} for a date, in row {row}. Write dates as "
            "2024-02-01, or convert them with pd.to_datetime."
        )
    return dates.tz_localize(None)


def _every_time(name: str, times: pd.Index) -> pd.Index:
    """Return the regular run of times from the first of these to the last."""
    if len(times) < 3 or (isinstance(times, pd.DatetimeIndex) and frequency(times)):
        return times
    step = (times[1:] - times[:-1]).min()
    every = pd.Index(times[0] + step * np.arange((times[-1] - times[0]) // step + 1)).astype(
        times.dtype
    )
    if (stray := times.difference(every)).size:
        raise ModelError(
            f"The times of `{name}` are not evenly spaced, from {shown(stray[0])} on. Resample it."
        )
    return every


def by_time(name: str, table: Table, fill_skipped: bool = False) -> Table:
    """Return a table of floats, sorted by its dates or whole numbers."""
    if not isinstance(table, pd.Series | pd.DataFrame) or table.index.nlevels > 1 or table.empty:
        raise ModelError(
            f"`{name}` must be a pandas object with some rows, and with time as its index."
        )
    if not pd.api.types.is_integer_dtype(table.index):
        table = table.set_axis(as_dates(name, table.index))
    for labels in table.axes:
        if labels.has_duplicates:
            raise ModelError(
                f"`{name}` has {shown(labels[labels.duplicated()][0])} twice. Add the two up, or "
                "drop one."
            )
    table = as_numbers(name, table.sort_index())
    every = _every_time(name, table.index)
    if len(every) > len(table) and not fill_skipped:
        raise ModelError(
            f"`{name}` skips {shown(every.difference(table.index)[0])}. If there were no cases, "
            "add such rows with reindex(..., fill_value=0)."
        )
    return table.reindex(every)


def refuse(name: str, table: Table, wrong: ArrayLike, advice: str) -> None:
    """Name the first cell in the mask `wrong`, if there is one."""
    if (cells := np.argwhere(np.asarray(wrong))).size:
        place = ", ".join(shown(labels[i]) for labels, i in zip(table.axes, cells[0], strict=True))
        raise ModelError(
            f"`{name}` has {shown(table.to_numpy()[tuple(cells[0])])} at {place}. {advice}"
        )


def as_numbers(name: str, table: Table) -> Table:
    """Return a table as floats, refusing any cell that is neither a finite number nor missing."""
    for column, dtype in pd.DataFrame(table).dtypes.items():
        if dtype.kind in "mM":  # which would pass for huge numbers
            raise ModelError(
                f"`{name}` has times in its column {shown(column)}. Make them its index, with "
                "set_index."
            )
    if isinstance(table, pd.Series):
        numbers = pd.to_numeric(table, errors="coerce").astype(float)
    else:
        numbers = table.apply(pd.to_numeric, errors="coerce").astype(float)
    refuse(
        name,
        table,
        (numbers.isna() & table.notna()) | np.isinf(numbers),
        "It must hold numbers only.",
    )
    return numbers


def counts(name: str, table: Table, gaps: bool = False) -> Table:
    """Return `by_time` of a table of counts. With `gaps`, a skipped time is one."""
    table = by_time(name, table, gaps)
    refuse(name, table, table < 0, "Take a negative correction off the earlier counts instead.")
    refuse(name, table, table % 1 > 0, "Give whole counts, and not averages or rates.")
    if not gaps:
        refuse(
            name,
            table,
            table.isna(),
            "Later counts depend on it: fill it in, or cut the table there.",
        )
    if not (table.to_numpy() > 0).any():
        raise ModelError(f"`{name}` has no cases at all, so there is nothing to estimate.")
    return table


def triangle_of(table: pd.DataFrame) -> pd.DataFrame:
    """Return a reporting triangle, with its columns in order if their labels are numbers."""
    if not isinstance(table, pd.DataFrame) or table.shape[1] < 2:
        raise ModelError(
            "`triangle` must be a DataFrame with a row per date and a column per delay, at least "
            "two."
        )
    table = counts("triangle", table, gaps=True)
    delays = pd.to_numeric(table.columns, errors="coerce")
    return table if delays.hasnans else table.iloc[:, delays.argsort()]


def cases_for(triangle: pd.DataFrame, cases: pd.Series) -> pd.Series:
    """Return the denominator of each row of a triangle."""
    if not isinstance(cases, pd.Series):
        raise ModelError("`cases` must be a Series, indexed like `triangle`.")
    cases = by_time("cases", cases, fill_skipped=True).reindex(triangle.index)
    refuse("cases", cases, ~(cases > 0), "It needs a positive number for every date of `triangle`.")
    return cases


def by_region(name: str, table: Table, regions: pd.Index) -> Table:
    """Return a table with the regions along each of its axes, in their order."""
    if not isinstance(table, pd.Series | pd.DataFrame):
        raise ModelError(f"`{name}` must be a pandas object, labelled by region.")
    for axis, labels in enumerate(table.axes):
        for problem, odd in (
            ("lacks the region", regions[~regions.isin(labels)]),
            ("has the unknown region", labels[~labels.isin(regions)]),
            ("repeats the region", labels[labels.duplicated()]),
        ):
            if odd.size:
                raise ModelError(
                    f"`{name}` {problem} {shown(odd[0])}. Its labels must be the columns of "
                    "`cases`, and of the same type."
                )
        table = table.reindex(regions, axis=axis)
    table = as_numbers(name, table)
    refuse(name, table, table < 0, "It must not be negative.")
    return table.fillna(0.0) if table.ndim == 2 else table


def is_daily(times: pd.Index) -> bool:
    """Return whether each time is one day after the last. Whole numbers count as days."""
    day = pd.Timedelta(days=1) if isinstance(times, pd.DatetimeIndex) else 1
    return bool((times[1:] - times[:-1] == day).all())


def check_daily(name: str, times: pd.Index) -> None:
    if not is_daily(times):
        raise ModelError(f"`{name}` is not daily, so it has no weekday effect. Pass weekday=False.")
