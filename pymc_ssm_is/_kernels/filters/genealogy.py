"""The error of a particle filter, read from its family tree.

Split the particles of an earlier time into equal families. If their descendants now hold the shares
W of the weight, sum (W - 1 / families)**2 estimates the variance that the log-likelihood has gained
since (Chan and Lai 2013). In time one family takes over by chance, so the families are founded
afresh at intervals (Olsson and Douc 2019).

A filter that forgets its past gains about as much variance as its single resamplings add up to. If
it gains far more, the same few families win time after time: the particles lag behind a state that
has too little noise to catch up. Their weights need not be uneven at any one time, yet the estimate
can be too low by thousands. The excess over twice that sum is reported as the *collapse*.

Resampling keeps the particles in order, so a family is a range of them.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._arrays import Array, Ints
from ..compile.jit import inline, loop, routine

#: Positions in a request's report: the variance of the log of the estimate, the lowest efficiency,
#: and the largest collapse.
VARIANCE, EFFICIENCY, COLLAPSE = range(3)
FIGURES = 3
#: Neighbours that found one family, since they may be mirrored or siblings.
_BLOCK = 4
#: The families of the last resampling, and two older sets that overlap, so that no run of
#: resamplings is cut short.
_LAST, _YOUNG, _OLD = range(3)
#: The young set becomes the old when chance alone has spread it by this much, plus this many
#: resamplings' worth. Much more would saturate the old set, and much less would miss slow losses.
_SPREAD, _RESAMPLINGS = 0.04, 10.0
#: Positions in `totals`: the variance by single resamplings, and by the old families.
_APART, _TOGETHER = range(2)


class Lineage(NamedTuple):
    edges: Ints  # (3, families + 1) the first particle of each family
    chance: Array  # (3,) the sum of the spreads of the single resamplings since each was founded
    totals: Array  # (2,)
    spare: Ints  # (N + 1,)


@routine
def new_lineage(count: int) -> Lineage:
    edges = np.empty((3, (count + _BLOCK - 1) // _BLOCK + 1), dtype=np.int64)
    return Lineage(edges, np.empty(3), np.empty(2), np.empty(count + 1, dtype=np.int64))


@inline
def _found(lineage: Lineage, which: int, count: int) -> None:
    for g in range(lineage.edges.shape[1]):
        lineage.edges[which, g] = min(g * _BLOCK, count)
    lineage.chance[which] = 0.0


@loop
def begin(lineage: Lineage, count: int, report: Array) -> None:
    for which in range(3):
        _found(lineage, which, count)
    lineage.totals[_APART], lineage.totals[_TOGETHER] = 0.0, 0.0
    report[VARIANCE], report[EFFICIENCY], report[COLLAPSE] = 0.0, 1.0, 0.0


@loop
def _spreads(edges: Ints, w: Array) -> tuple[float, float]:
    """Return how far the families' shares have moved, squared: by weight, and by number."""
    families, unit, by_weight, by_number = edges.size - 1, 1.0 / w.size, 0.0, 0.0
    for g in range(families):
        first, share = unit * min(_BLOCK, w.size - g * _BLOCK), 0.0
        for n in range(edges[g], edges[g + 1]):
            share += w[n]
        by_weight += (share - first) ** 2
        by_number += (unit * (edges[g + 1] - edges[g]) - first) ** 2
    return by_weight * families / (families - 1.0), by_number * families / (families - 1.0)


@loop
def weigh(lineage: Lineage, w: Array, report: Array) -> None:
    """Report on the normalised weights w, just before a resampling or at the end."""
    alone, totals = _spreads(lineage.edges[_LAST], w)[0], lineage.totals
    now, before = _spreads(lineage.edges[_OLD], w)
    totals[_APART] += alone
    totals[_TOGETHER] += now - before  # the noise of resampling itself leaves the estimate alone
    report[VARIANCE] = max(totals[_APART], totals[_TOGETHER])
    allowed = 1.0 - math.exp(-2.0 * (lineage.chance[_OLD] + alone))  # a spread levels off at 1
    report[COLLAPSE] = max(report[COLLAPSE], now - allowed)


@loop
def inherit(lineage: Lineage, parents: Ints, w: Array) -> None:
    """Follow a resampling, which has made w equal."""
    edges, chance, spare, count = lineage.edges, lineage.chance, lineage.spare, parents.size
    for n in range(count + 1):
        spare[n] = count
    for n in range(count - 1, -1, -1):
        spare[parents[n]] = n
    for n in range(count - 1, -1, -1):
        spare[n] = min(spare[n], spare[n + 1])  # the first child of this particle or a later one
    for which in range(3):
        for g in range(edges.shape[1]):
            edges[which, g] = spare[edges[which, g]]
    spread = _spreads(edges[_LAST], w)[1]
    chance[_YOUNG] += spread
    chance[_OLD] += spread
    _found(lineage, _LAST, count)
    if chance[_YOUNG] > _SPREAD + _RESAMPLINGS / count:
        for g in range(edges.shape[1]):
            edges[_OLD, g] = edges[_YOUNG, g]
        chance[_OLD] = chance[_YOUNG]
        _found(lineage, _YOUNG, count)
