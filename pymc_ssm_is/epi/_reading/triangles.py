"""A reporting triangle: new reports by date and by delay."""

import numpy as np
import pandas as pd

from ..._errors import ModelError, warn
from .messages import refuse
from .tables import by_time, check_counts

#: New reports do not rise from each delay to the next over so many delays, on so many dates.
_RISING_DELAYS, _RISING_DATES = 3, 5
#: No report at all where earlier dates had so many is no chance, but one in a thousand.
_EXPECTED_REPORTS = 7


def _check_increments(triangle: pd.DataFrame) -> None:
    """Warn of running totals."""
    whole = triangle.dropna().to_numpy()
    is_large = len(whole) >= _RISING_DATES and triangle.shape[1] >= _RISING_DELAYS
    steps = np.diff(triangle.to_numpy())
    if is_large and not (steps < 0).any() and whole[:, :-1].any():
        warn(
            "No row of `triangle` ever falls, as with running totals. It must hold the new reports "
            "at each delay: pass triangle - triangle.shift(axis=1, fill_value=0)."
        )


def _future_as_unknown(triangle: pd.DataFrame) -> pd.DataFrame:
    """Return a triangle with NaN for its future, if that is filled with zeros."""
    counts = triangle.to_numpy()
    is_future = np.add(*np.indices(counts.shape)) >= len(counts)
    if not (counts[is_future] == 0).all():
        return triangle
    known = triangle.mask(is_future)
    # What a chain ladder would expect at the next delay of each date.
    so_far = known.cumsum(axis=1).shift(axis=1)
    ratios = known.sum() / so_far.where(known.notna()).sum()
    if not (so_far.where(is_future) * ratios).sum().sum() > _EXPECTED_REPORTS:
        return triangle
    warn("`triangle` is 0 wherever its last date is passed. Those cells are taken for unknown.")
    return known


def triangle_of(given: pd.DataFrame) -> pd.DataFrame:
    """Return a reporting triangle, with its columns in order if their labels are numbers."""
    table = by_time("triangle", given) if isinstance(given, pd.DataFrame) else None
    if not isinstance(table, pd.DataFrame) or table.shape[1] < 2:
        raise ModelError(
            "`triangle` must be a DataFrame with a row per date and a column per delay, at least "
            "two. `reporting_triangle` makes one."
        )
    refuse(
        "triangle",
        table,
        table < 0,
        "Take a negative correction off the earlier delays of its date instead.",
    )
    check_counts("triangle", table)
    delays = pd.to_numeric(table.columns, errors="coerce")
    table = _future_as_unknown(table if delays.hasnans else table.iloc[:, delays.argsort()])
    _check_increments(table)
    return table


def cases_for(triangle: pd.DataFrame, given: pd.Series) -> pd.Series:
    """Return the denominator of each row of a triangle."""
    cases = by_time("cases", given)
    if not isinstance(cases, pd.Series):
        raise ModelError("`cases` must be a Series, indexed like `triangle`.")
    cases = cases.reindex(triangle.index)
    refuse("cases", cases, ~(cases > 0), "It needs a positive number for every date of `triangle`.")
    return cases
