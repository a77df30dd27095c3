"""A reporting triangle: new reports by date and by delay."""

import numpy as np
import pandas as pd

from ..._arrays import Array
from ..._errors import ModelError, warn
from .columns import check_separator, delays_in_order
from .layout import holds_dates
from .messages import refuse, shown, some
from .releases import with_releases_settled
from .tables import by_time, check_counts

#: New reports do not rise from each delay to the next over so many delays, on so many dates.
_RISING_DELAYS, RISING_DATES = 3, 5
#: Revisions take less than the first share off running totals, and the last step adds less than the
#: second.
_REVISED, _LAST_STEP = 0.1, 0.25
#: No report at all where earlier dates had so many is no chance, but one in a thousand.
_EXPECTED_REPORTS = 7


def are_running_totals(counts: pd.Series) -> bool:
    """Return whether counts by date and delay hardly ever fall, and level off in the end.

    New reports fall from their peak to nearly nothing, or else are still rising.
    """
    by_date = counts.groupby(level=0)
    steps = by_date.diff()
    is_last = (by_date.cumcount() >= _RISING_DELAYS - 1) & (by_date.cumcount(ascending=False) == 0)
    if is_last.sum() < RISING_DATES or counts.nunique() == 1:
        return False
    rises, falls = steps.clip(lower=0).sum(), -steps.clip(upper=0).sum()
    hardly_falls = falls < _REVISED * by_date.max().sum() and 2 * falls <= rises
    return bool(hardly_falls and steps[is_last].sum() < _LAST_STEP * counts[is_last].sum())


def _check_increments(triangle: pd.DataFrame) -> None:
    """Warn of running totals."""
    whole = triangle.dropna().to_numpy()
    is_large = len(whole) >= RISING_DATES and triangle.shape[1] >= _RISING_DELAYS
    never_falls = is_large and whole[:, :-1].any() and not (np.diff(triangle) < 0).any()
    if never_falls or are_running_totals(triangle.stack().dropna()):
        warn(
            "The rows of `triangle` hardly ever fall, as with running totals. It must hold the new "
            "reports at each delay: pass triangle - triangle.shift(axis=1, fill_value=0)."
        )


def without_corrections(counts: Array) -> Array:
    """Take each negative count off the earlier delays of its date."""
    if not (counts < 0).any():
        return counts
    warn(f"{(counts < 0).sum()} negative counts are taken off the earlier delays of their dates.")
    totals = np.minimum.accumulate(np.nancumsum(counts, axis=1)[:, ::-1], axis=1)[:, ::-1]
    return np.where(np.isnan(counts), np.nan, np.diff(np.maximum(totals, 0), axis=1, prepend=0))


def _one_stratum(given: pd.DataFrame) -> pd.DataFrame:
    """Return a triangle without the columns that name its place or its age group."""
    check_separator("triangle", given)
    for label, column in given.items():
        digits = column.astype(str).str.replace(r"[,'\s]", "", regex=True)  # as of 1,234
        is_text = column.notna().any() and pd.to_numeric(digits, errors="coerce").isna().all()
        if not is_text or holds_dates(column):
            continue
        if column.nunique() > 1:
            raise ModelError(
                f"`triangle` has {some(pd.Index(column.dropna().unique()))} in its column "
                f"{shown(label)}. Select the rows of one, or drop the column if it is no stratum."
            )
        given = given.drop(columns=label)
    return given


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
    """Return a reporting triangle, with its delays in order."""
    table = by_time("triangle", _one_stratum(given)) if isinstance(given, pd.DataFrame) else None
    if isinstance(table, pd.DataFrame):
        table = table[delays_in_order("triangle", table.columns)]
    if not isinstance(table, pd.DataFrame) or table.shape[1] < 2:
        raise ModelError(
            "`triangle` must be a DataFrame with a row per date and a column per delay, at least "
            "two. `reporting_triangle` makes one."
        )
    check_counts("triangle", table)
    table = pd.DataFrame(without_corrections(table.to_numpy()), table.index, table.columns)
    table = with_releases_settled(_future_as_unknown(table))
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
