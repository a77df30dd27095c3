"""The error of a particle filter, read from its family tree.

Split the particles of an earlier time into equal families. If their descendants now hold the shares
W of the weight, sum (W - 1 / families)**2 estimates the variance that the log-likelihood has gained
since (Chan and Lai 2013). In time one family takes over by chance, so the families are founded
afresh at intervals (Olsson and Douc 2019). That sum is the families' *spread*.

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
from ..dispatch.columns import COLLAPSE, EFFICIENCY, ESTIMATE_VARIANCE

#: Neighbours that found one family, since they may be mirrored or siblings.
_BLOCK = 4
#: The families of the last resampling, and two older sets that overlap, so that no run of
#: resamplings is cut short.
_LAST, _YOUNG, _OLD = range(3)
_SETS = 3
#: The young set becomes the old when chance alone has spread it by this much, plus this many
#: resamplings' worth. Much more would saturate the old set, and much less would miss slow losses.
_SPREAD, _RESAMPLINGS = 0.04, 10.0
#: Positions in `totals`: the variance by single resamplings, and by the old families.
_APART, _TOGETHER = range(2)


class Lineage(NamedTuple):
    """Which particles belong to which family, in each of three sets of families."""

    edges: Ints  # (3, families + 1) the first particle of each family
    chance: Array  # (3,) the sum of the spreads of the single resamplings since each was founded
    totals: Array  # (2,)
    first_child: Ints  # (N + 1,) scratch


@routine
def new_lineage(count: int) -> Lineage:
    edges = np.empty((_SETS, (count + _BLOCK - 1) // _BLOCK + 1), dtype=np.int64)
    return Lineage(edges, np.empty(_SETS), np.empty(2), np.empty(count + 1, dtype=np.int64))


@inline
def _found(lineage: Lineage, which: int, count: int) -> None:
    """Start one set of families afresh."""
    for g in range(lineage.edges.shape[1]):
        lineage.edges[which, g] = min(g * _BLOCK, count)
    lineage.chance[which] = 0.0


@loop
def begin(lineage: Lineage, count: int, report: Array) -> None:
    """Start the families and the report of a new run."""
    for which in range(_SETS):
        _found(lineage, which, count)
    lineage.totals[_APART] = lineage.totals[_TOGETHER] = 0.0
    report[ESTIMATE_VARIANCE] = report[COLLAPSE] = 0.0
    report[EFFICIENCY] = 1.0


@loop
def _spreads(edges: Ints, w: Array) -> tuple[float, float]:
    """Return how far the families' shares have moved, squared: by weight, and by number."""
    families = edges.size - 1
    unit = 1.0 / w.size
    by_weight = by_number = 0.0
    for g in range(families):
        at_first = unit * min(_BLOCK, w.size - g * _BLOCK)
        share = 0.0
        for n in range(edges[g], edges[g + 1]):
            share += w[n]
        by_weight += (share - at_first) ** 2
        by_number += (unit * (edges[g + 1] - edges[g]) - at_first) ** 2
    return by_weight * families / (families - 1.0), by_number * families / (families - 1.0)


@loop
def weigh(lineage: Lineage, w: Array, report: Array) -> None:
    """Report on the normalised weights w, just before a resampling or at the end."""
    totals = lineage.totals
    alone, _ = _spreads(lineage.edges[_LAST], w)
    now, before = _spreads(lineage.edges[_OLD], w)
    totals[_APART] += alone
    totals[_TOGETHER] += now - before  # the noise of resampling itself leaves the estimate alone
    report[ESTIMATE_VARIANCE] = max(totals[_APART], totals[_TOGETHER])
    allowed = 1.0 - math.exp(-2.0 * (lineage.chance[_OLD] + alone))  # a spread levels off at 1
    report[COLLAPSE] = max(report[COLLAPSE], now - allowed)


@loop
def inherit(lineage: Lineage, parents: Ints, w: Array) -> None:
    """Follow a resampling, which has made w equal."""
    edges, chance, _, first_child = lineage
    count = parents.size
    for n in range(count + 1):
        first_child[n] = count
    for n in range(count - 1, -1, -1):
        first_child[parents[n]] = n
    for n in range(count - 1, -1, -1):
        first_child[n] = min(first_child[n], first_child[n + 1])  # or that of a later particle
    for which in range(_SETS):
        for g in range(edges.shape[1]):
            edges[which, g] = first_child[edges[which, g]]

    _, spread = _spreads(edges[_LAST], w)
    chance[_YOUNG] += spread
    chance[_OLD] += spread
    _found(lineage, _LAST, count)
    if chance[_YOUNG] > _SPREAD + _RESAMPLINGS / count:
        for g in range(edges.shape[1]):
            edges[_OLD, g] = edges[_YOUNG, g]
        chance[_OLD] = chance[_YOUNG]
        _found(lineage, _YOUNG, count)
