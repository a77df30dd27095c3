"""All that `renewal` and `cori` know of their cases."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._arrays import Array, Ints
from ..._errors import ModelError, warn
from . import tables
from .columns import names_a_start
from .gaps import Gaps, looks_incomplete, settle
from .messages import note, refuse, shown, some
from .regions import by_region_columns
from .tables import DAY, WEEK

#: Reports that are never closer than so many days tell little of a generation.
_LONGEST_STEP = 14
#: By the kind of a gap, how to overrule what was made of it.
_ADVICE = {
    "no count": "To say so yourself, set `gaps` to 'missing', 'accumulate' or 'zero'.",
    "a negative correction": "Better take it off the dates that it corrects.",
    "implausibly few cases": "If those counts are true, pass gaps='missing'.",
}


class Reports(NamedTuple):
    """Counts over even steps of a day or a week, with a column for each region."""

    counts: pd.DataFrame
    #: Every day that they cover.
    days: pd.Index
    has_regions: bool

    @property
    def days_per_step(self) -> int:
        return len(self.days) // len(self.counts)

    @property
    def period(self) -> int:
        """The steps after which a pattern of weekdays repeats."""
        return WEEK // self.days_per_step


def _by_last_day(
    name: str, given: pd.Series | pd.DataFrame, week: str, skipped: float = np.nan
) -> pd.Series | pd.DataFrame:
    """Return a table by whole days, in which a period is dated by its end."""
    if week not in ("start", "end"):
        raise ModelError(f"`week` must be 'start' or 'end', not {week!r}.")
    is_period = isinstance(getattr(given, "index", None), pd.PeriodIndex)
    if is_period:
        given = given.to_timestamp(how="end")
    table = tables.in_order(name, given, skipped)
    times = table.index
    if tables.counts_weeks(times):
        note(f"`{name}` is numbered by week. Week k is taken to end on day 7 k + 6.")
        return table.set_axis(pd.Index(WEEK * times.to_numpy() + WEEK - 1))
    if isinstance(times, pd.DatetimeIndex):
        if not times.normalize().is_unique:
            raise ModelError(f"`{name}` has several rows for a day. Use resample('D').sum().")
        times = times.normalize()
        are_starts = (week == "start" or names_a_start(times.name)) and not is_period
        if are_starts and tables.is_weekly(times):
            note(f"`{name}` is dated by the starts of its weeks. Results are dated by their ends.")
            times += (WEEK - 1) * DAY
        return table.set_axis(times)
    return table


def read_reports(
    given: pd.Series | pd.DataFrame, week: str = "end", skipped: float = np.nan
) -> Reports:
    """Return the cases as they stand, with this value for each `skipped` step."""
    table = pd.DataFrame(_by_last_day("cases", given, week, skipped))
    tables.check_cases(table if table.shape[1] > 1 else table.iloc[:, 0])
    times = table.index
    day = DAY if isinstance(times, pd.DatetimeIndex) else 1
    if len(times) < 3 or (times[1:] - times[:-1]).min() >= _LONGEST_STEP * day:
        raise ModelError("`cases` needs at least three counts, by day or by week.")

    step = WEEK if tables.is_weekly(times) else 1
    count = (times[-1] - times[0]) // day + step
    days = pd.Index(times[-1] - day * np.arange(count)[::-1]).astype(times.dtype)
    if step == WEEK:
        note(f"`cases` is read as totals of weeks, the last of which ends on {shown(times[-1])}.")
    return Reports(
        table.reindex(days[step - 1 :: step], fill_value=skipped), days, table.shape[1] > 1
    )


def _report(subject: str, counts: pd.Series, found: Gaps, gaps: str) -> None:
    """Say what was done with the holes of one series."""
    kinds = {
        "no count": counts.isna().to_numpy(),
        "a negative correction": (counts < 0).to_numpy(),
        "implausibly few cases": found.is_implausible,
    }
    fates = {"lost": found.counted_at < 0, "made up by the next count": found.counted_at >= 0}
    for kind, is_own in kinds.items():
        for fate, has_it in fates.items():
            if (dates := counts.index[is_own & has_it]).size:
                is_as_given = kind == "no count" and (fate == "lost" or gaps != "auto")
                message = f"{subject} has {kind} on {some(dates)}: taken as {fate}."
                if is_as_given:
                    note(message)
                else:
                    warn(f"{message} {_ADVICE[kind]}")


def with_gaps_settled(reports: Reports, gaps: str, known_share: Array | None) -> tuple[Array, Ints]:
    """Return the `counts` and `counted_at` of `Gaps` by step and region, and say what was done."""
    if gaps not in ("auto", "missing", "accumulate", "zero"):
        raise ModelError(f"`gaps` must be 'auto', 'missing', 'accumulate' or 'zero', not {gaps!r}.")
    share = np.ones(len(reports.counts))
    if known_share is not None:
        share = known_share.reshape(len(share), -1).mean(axis=1)
    settled = []
    for region, counts in reports.counts.items():
        subject = f"{shown(region)} in `cases`" if reports.has_regions else "`cases`"
        found = settle(counts.to_numpy(), gaps, reports.period, share)
        _report(subject, counts, found, gaps)
        covered = np.bincount(found.counted_at[found.counted_at >= 0], minlength=len(counts))
        if known_share is None and looks_incomplete(
            found.counts / np.maximum(covered, 1), reports.period
        ):
            warn(
                f"The last counts of {subject} look incomplete, which would pull R down. Give "
                "`truncation`, or leave out the dates that are still being reported."
            )
        settled.append(found)
    return np.stack([x.counts for x in settled], 1), np.stack([x.counted_at for x in settled], 1)


def read_imports(
    given: pd.Series | pd.DataFrame, days: pd.Index, regions: pd.Index | None, week: str = "end"
) -> pd.DataFrame:
    """Return imported cases for these days, by region if the cases have any."""
    table = _by_last_day("imports", given, week)
    refuse("imports", table, table < 0, "It must not be negative.")
    if regions is None and table.ndim == 2 and table.shape[1] > 1:
        raise ModelError("`imports` has several columns, and `cases` has one. Pass a Series.")
    if regions is not None and table.ndim == 2:
        table = by_region_columns("imports", table, regions)
    table = pd.DataFrame(table)
    if table.index.dtype.kind != days.dtype.kind or not table.index.isin(days).any():
        raise ModelError("`imports` has none of the dates of `cases`. Index both alike.")
    if len(table) > 2 and tables.is_weekly(table.index):
        day = DAY if isinstance(days, pd.DatetimeIndex) else 1
        table = pd.concat([table.set_axis(table.index - k * day) for k in range(WEEK)]) / WEEK
    return table.reindex(days).fillna(0.0)
