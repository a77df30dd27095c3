"""The days without a report, and which of them were made up later.

A *hole* is a run of such days. Its cases are either lost, or are in the count that follows it.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

from ..._arrays import Array, Ints, Mask
from .baseline import baseline, log_probability

#: A zero is implausible if it has less than this probability, under counts no more regular than
#: this dispersion says.
_IMPLAUSIBLE, _MOST_DISPERSION = np.log(1e-3), 10.0
#: Zeros on one weekday of weeks in a row count together, where each stands for at least so many.
_LEAST_LEVEL = 2.0
#: A count below this share of those on both sides is as good as none.
_NEXT_TO_NOTHING = 0.05
#: The steps on each side of a hole that tell its level.
_SIDE = 7
#: One count is never better evidence than this on the log scale, since it may be an outlier.
_MOST_EVIDENCE = 8.0
#: A hole is a routine if it recurs so many times, and in half of the weeks.
_FEWEST_REPEATS = 4
#: The share of holes that are made up settles in so many rounds.
_ROUNDS = 20
#: The latest count looks incomplete if it is below this share of what its trend leads one to
#: expect, and by so many sds of such ratios.
_INCOMPLETE, _SDS = 0.6, 4.0
#: Earlier dips of this share of its depth are like it.
_ALIKE = 0.8


class Gaps(NamedTuple):
    """The reports of one series."""

    #: NaN in each hole.
    counts: Array
    #: For each step, the one whose count holds its cases, or -1 if they are lost.
    counted_at: Ints
    #: The zeros that were taken for no report.
    is_implausible: Mask


def runs(mask: Mask) -> list[tuple[int, int]]:
    """Return the start and the end of each run of True."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


def _side_level(counts: Array) -> float:
    """Return a low guess at the level beside a hole, from the counts there, the nearest first."""
    known = counts[counts >= 0][:_SIDE]
    return float(min(known[0], known.mean())) if known.size else np.nan


def _next_to_nothing(counts: Array) -> Mask:
    """Mark the counts that are tiny beside those before them and after them."""
    known = pd.Series(counts).where(counts > 0)
    before = known.shift(1).rolling(_SIDE, min_periods=2).median()
    after = known[::-1].shift(1).rolling(_SIDE, min_periods=2).median()[::-1]
    return np.asarray(known < _NEXT_TO_NOTHING * np.minimum(before, after))


def implausible_zeros(counts: Array, period: int) -> Mask:
    """Mark the zeros, and counts next to it, that cannot be chance. The pattern has this period."""
    is_low = (counts == 0) | _next_to_nothing(counts)
    usable = (counts > 0) & ~is_low
    _, pattern, dispersion = baseline(counts, usable, period)
    level = np.zeros(counts.size)
    for start, end in runs(~usable):
        level[start:end] = np.fmin(_side_level(counts[:start][::-1]), _side_level(counts[end:]))
    level = np.nan_to_num(level) * np.minimum(pattern, 1.0)
    chance = log_probability(0, level, min(dispersion, _MOST_DISPERSION))

    # A whole week without a case is no habit of some weekday. The epidemic may have died down.
    is_brief = is_low & (level >= _LEAST_LEVEL)
    for start, end in runs(is_low):
        is_brief[start:end] &= end - start < period
    for day in range(period if period > 1 else 0):
        own = chance[day::period]
        for start, end in runs(is_brief[day::period]):
            # Each further week has to earn its place, or long series would have such runs by
            # chance.
            own[start:end] = min(own[start:end].sum() + np.log(own.size), own[start:end].min())
    return is_low & (chance < _IMPLAUSIBLE)


def _evidence(counts: Array, holes: list[tuple[int, int]], is_hole: Mask, period: int) -> Array:
    """Return for each hole the log odds that the next count makes it up, by that count's size."""
    usable = ~is_hole & ~np.r_[False, is_hole[:-1]]
    level, pattern, dispersion = baseline(counts, usable, period)
    evidence = np.zeros(len(holes))
    for i, (start, end) in enumerate(holes):
        if np.isnan(level[end]):  # no day stands alone, so reports come at intervals
            evidence[i] = _MOST_EVIDENCE
            continue
        days = np.nan_to_num(level[start : end + 1], nan=level[end]) * pattern[start : end + 1]
        both = log_probability(np.round(counts[end]), np.array([days.sum(), days[-1]]), dispersion)
        evidence[i] = both[0] - both[1]
    return np.clip(evidence, -_MOST_EVIDENCE, _MOST_EVIDENCE)


def _with_routines(evidence: Array, holes: list[tuple[int, int]], period: int) -> Array:
    """Give the holes that recur on the same weekdays one verdict, as weekends must have."""
    by_days = pd.Series(evidence).groupby(
        np.array([period * (b - a) + b % period for a, b in holes])
    )
    weeks = (holes[-1][1] - holes[0][1]) / period + 1 if holes else 0
    is_routine = by_days.transform("size") >= max(_FEWEST_REPEATS, weeks / 2)
    return np.where(is_routine & (period > 1), by_days.transform("median"), evidence)


def _with_habit(evidence: Array) -> Mask:
    """Return which holes of one kind were made up, given how often the others were."""
    chances = special.expit(evidence)
    for _ in range(_ROUNDS):
        others = chances.sum() - chances
        chances = special.expit(evidence + np.log((others + 0.5) / (chances.size - others - 0.5)))
    return np.asarray(chances > 0.5)


def settle(counts: Array, gaps: str, period: int, known_share: Array) -> Gaps:
    """Find the holes of a series, as the argument `gaps` of `renewal` says.

    `known_share` is the part of each count that has come in so far.
    """
    final = counts / np.where(known_share > 0, known_share, np.nan)
    is_implausible = np.zeros(counts.size, dtype=bool)
    if gaps == "auto":
        is_implausible = implausible_zeros(final, period) & (known_share > 0.5)
    is_hole = ~(final >= 0) | is_implausible
    holes = [(start, end) for start, end in runs(is_hole) if end < counts.size]

    evidence = _with_routines(_evidence(final, holes, is_hole, period), holes, period)
    is_blank = np.array([np.isnan(counts[start:end]).all() for start, end in holes], dtype=bool)
    is_correction = np.array([(counts[start:end] < 0).any() for start, end in holes], dtype=bool)
    is_made_up = np.zeros(len(holes), dtype=bool)
    for kind in (is_blank, is_correction, ~is_blank & ~is_correction):
        is_made_up[kind] = _with_habit(evidence[kind])
    if gaps != "auto":
        is_made_up[is_blank] = gaps == "accumulate"

    settled = np.where(is_hole, np.nan, counts)
    counted_at = np.where(is_hole, -1, np.arange(counts.size))
    for start, end in np.array(holes, dtype=int).reshape(-1, 2)[is_made_up]:
        counted_at[start:end] = end
        settled[end] += counts[start:end][is_implausible[start:end]].sum()
    return Gaps(settled, counted_at, is_implausible)


def looks_incomplete(counts: Array, period: int) -> bool:
    """Return whether the last count, which may be NaN, is far below the trend of those before."""
    logs = pd.Series(np.log(counts + 1))
    growth = logs.diff(period)
    # The steps just before may be incomplete too, and do not count for the trend.
    trend = growth.shift((period + 1) // 2).rolling(max(period, 3), min_periods=2).median()
    surprises = (growth - trend).to_numpy()
    earlier = surprises[: -max(period // 2, 1)]
    earlier = earlier[np.isfinite(earlier)]
    if earlier.size < _SIDE or not np.isfinite(surprises[-1]):
        return False
    by_chance = np.sqrt(2 / (counts[-1 - period] + 1))
    sd = max(stats.median_abs_deviation(earlier[-4 * _SIDE :], scale="normal"), by_chance)
    is_new = np.count_nonzero(earlier < surprises[-1] * _ALIKE) < 2  # unlike a holiday's dip
    return bool(is_new and surprises[-1] < min(np.log(_INCOMPLETE), -_SDS * sd))
