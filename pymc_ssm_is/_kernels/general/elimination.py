"""From a quadratic model to its chain, by eliminating the variables from the last to the first.

The log density of all later variables, maximised over them, is -frontier' A frontier. A is not kept
symmetric, so that an update writes whole rows. A variable leaves the frontier as follows.

- A term adds its Gaussian site.
- A node is replaced by its tangent. Its curvature counts in proportion to its *adjoint*, the slope
  of that log density in it.
- A shock is maximised over, which gives its conditional law.
"""

import math

import numpy as np

from ..._arrays import Array
from ..compile.jit import inline, loop, routine
from ..numerics.special import LOG_2PI, log
from ..numerics.vectors import add_scaled, assign, dot
from .structures import (
    FLAT,
    LINEAR,
    NORMAL,
    TERM,
    Graph,
    GraphProblem,
    Proposal,
    Quadratic,
    is_shock,
)

#: A pivot below this share of what elimination has taken from it is rounding error.
_LEAST_PIVOT = 1e-13


@inline
def _slot(P: Graph, edge: int) -> int:
    return int(P.slot[P.parent[edge]])


@inline
def _add_curvature(P: Graph, Q: Quadratic, i: int, adjoint: float, A: Array) -> None:
    """Add a multiple of the second-order part of a function or a term to the log density."""
    first = P.edge_start[i] + 1
    pair = P.pair_start[i] + 0
    for a in range(first, P.edge_start[i + 1] + 0):
        own = _slot(P, a)
        for b in range(first, a):
            A[own, _slot(P, b)] -= adjoint * Q.curvature[pair]
            pair += 1
        A[own, own] -= 0.5 * adjoint * Q.curvature[pair]
        pair += 1


@inline
def _add_curvature_rev(
    P: Graph, Q: Quadratic, i: int, adjoint: float, A_bar: Array, Q_bar: Quadratic
) -> float:
    """Reverse `_add_curvature`, and return the adjoint of its multiple."""
    first = P.edge_start[i] + 1
    pair = P.pair_start[i] + 0
    adjoint_bar = 0.0
    for a in range(first, P.edge_start[i + 1] + 0):
        for b in range(first, a + 1):
            bar = A_bar[_slot(P, a), _slot(P, b)] * (-0.5 if a == b else -1.0)
            Q_bar.curvature[pair] = adjoint * bar
            adjoint_bar += Q.curvature[pair] * bar
            pair += 1
    return adjoint_bar


@inline
def _damp(P: Graph, Q: Quadratic, i: int, damping: float, A: Array) -> None:
    """Add to the diagonal `damping` times what makes a term surely concave.

    That is Gershgorin's bound, with the signals scaled to equal curvatures where they have any.
    """
    first = P.edge_start[i] + 1
    signals = P.edge_start[i + 1] - first
    H = Q.curvature[P.pair_start[i] :]
    for a in range(signals):
        own = H[a * (a + 3) // 2]
        lack = own
        for b in range(signals):
            other = H[b * (b + 3) // 2]
            mixed = H[max(a, b) * (max(a, b) + 1) // 2 + min(a, b)]
            ratio = math.sqrt(abs(own / other)) if own * other != 0.0 else 1.0
            lack += abs(mixed) * ratio if b != a else 0.0
        A[_slot(P, first + a), _slot(P, first + a)] += 0.5 * damping * max(lack, 0.0)


@inline
def _halfway(P: Graph, Q: Quadratic, i: int, row: Array, pivot: float, out: Array) -> None:
    """Work out row + pivot tangent / 2, whose product with the tangent is a node's part of A."""
    assign(out, row)
    for e in range(P.edge_start[i], P.edge_start[i + 1]):
        out[_slot(P, e)] += 0.5 * pivot * Q.slope[e]


@routine
def eliminate(
    problem: GraphProblem, Q: Quadratic, damping: float, C: Proposal
) -> tuple[float, float]:
    """Fill in the chain. Return the model's maximum, and the squared distance to it in sds.

    Both are NaN if it has no maximum. With any damping the curvature of the nodes is left out, as
    in the method of Gauss and Newton. Far from the mode their adjoints are huge, and would halt it.
    """
    P = problem.P
    A = np.zeros((problem.m, problem.m))
    taken = np.zeros(problem.m)
    scratch, spare_row = np.empty(problem.m), np.empty(problem.m)
    squared_length = 0.0
    for i in range(P.kind.size - 1, 0, -1):
        kind = P.kind[i]
        if kind == TERM:
            for e in range(P.edge_start[i], P.edge_start[i + 1]):
                A[_slot(P, e), 0] -= Q.slope[e]
            _add_curvature(P, Q, i, 1.0, A)
            if damping:
                _damp(P, Q, i, damping, A)
            continue

        slot, start, end = P.slot[i], P.row_start[i], P.row_end[i]
        row = C.rows[start:end] if end <= C.rows.size else spare_row[: end - start]
        for a in range(row.size):
            row[a] = A[slot, a] + A[a, slot]
            A[slot, a] = A[a, slot] = 0.0
        pivot, lost = row[slot], taken[slot]
        row[slot] = taken[slot] = 0.0

        if is_shock(kind):
            if kind == NORMAL:
                pivot += 1.0
                row[0] += Q.centre[i]
                A[0, 0] += 0.5 * Q.centre[i] ** 2
            if not _LEAST_PIVOT * lost < pivot < math.inf:
                return math.nan, math.nan
            inverse = 1.0 / pivot
            for a in range(row.size):
                if row[a] != 0.0:
                    add_scaled(A[a, : row.size], -0.5 * inverse * row[a], row)
                    taken[a] = max(taken[a], inverse * row[a] ** 2)
            squared_length += inverse * row[0] ** 2
        else:
            halfway = scratch[: row.size]
            _halfway(P, Q, i, row, pivot, halfway)
            for e in range(P.edge_start[i], P.edge_start[i + 1]):
                own = _slot(P, e)
                add_scaled(A[own, : row.size], Q.slope[e], halfway)
                taken[own] = max(taken[own], lost * min(Q.slope[e] ** 2, 1.0))
            if kind != LINEAR:
                for e in range(P.edge_start[i] + 1, P.edge_start[i + 1] + 0):
                    A[_slot(P, e), 0] -= Q.tilt[e]
                if not damping:
                    _add_curvature(P, Q, i, -row[0], A)
        C.pivot[i] = pivot
    return -A[0, 0], squared_length


@routine
def eliminate_rev(
    problem: GraphProblem,
    Q: Quadratic,
    C: Proposal,
    maximum_bar: float,
    C_bar: Proposal,
    Q_bar: Quadratic,
) -> None:
    """Reverse `eliminate` without damping. Adds to the adjoints of C and of the centre.

    For the log of the model's integral, that of A is minus the mean of frontier frontier', and that
    of a pivot is minus half the mean square of its deviation.
    """
    P = problem.P
    A_bar = np.zeros((problem.m, problem.m))
    A_bar[0, 0] = -maximum_bar
    scratch, scratch_bar = np.empty(problem.m), np.empty(problem.m)
    for i in range(1, P.kind.size):
        kind = P.kind[i]
        if kind == TERM:
            for e in range(P.edge_start[i], P.edge_start[i + 1]):
                Q_bar.slope[e] = -A_bar[_slot(P, e), 0]
            _add_curvature_rev(P, Q, i, 1.0, A_bar, Q_bar)
            continue

        row = C.rows[P.row_start[i] : P.row_end[i]]
        row_bar = C_bar.rows[P.row_start[i] : P.row_end[i]]
        pivot, pivot_bar = C.pivot[i], C_bar.pivot[i]
        if is_shock(kind):
            inverse = 1.0 / pivot
            for a in range(row.size):
                product = inverse * dot(row, A_bar[a])
                row_bar[a] -= product
                pivot_bar += 0.5 * inverse * row[a] * product
            if kind == NORMAL:
                Q_bar.centre[i] += row_bar[0] + A_bar[0, 0] * Q.centre[i]
        else:
            halfway, halfway_bar = scratch[: row.size], scratch_bar[: row.size]
            _halfway(P, Q, i, row, pivot, halfway)
            for a in range(row.size):
                halfway_bar[a] = 0.0
            for e in range(P.edge_start[i], P.edge_start[i + 1]):
                Q_bar.slope[e] = dot(halfway, A_bar[_slot(P, e)])
                add_scaled(halfway_bar, Q.slope[e], A_bar[_slot(P, e)])
            for e in range(P.edge_start[i], P.edge_start[i + 1]):
                Q_bar.slope[e] += 0.5 * pivot * halfway_bar[_slot(P, e)]
                pivot_bar += 0.5 * Q.slope[e] * halfway_bar[_slot(P, e)]
            add_scaled(row_bar, 1.0, halfway_bar)
            if kind != LINEAR:
                for e in range(P.edge_start[i] + 1, P.edge_start[i + 1] + 0):
                    Q_bar.tilt[e] = -A_bar[_slot(P, e), 0]
                row_bar[0] -= _add_curvature_rev(P, Q, i, -row[0], A_bar, Q_bar)

        slot = P.slot[i]
        for a in range(row.size):
            A_bar[slot, a] = A_bar[a, slot] = row_bar[a]
        A_bar[slot, slot] = 2.0 * pivot_bar
        C_bar.pivot[i] = pivot_bar


@loop
def log_volume(P: Graph, C: Proposal) -> float:
    """Return the log of the model's integral, less its maximum."""
    total = 0.0
    for i in range(P.kind.size):
        total -= 0.5 * log(C.pivot[i] if is_shock(P.kind[i]) else 1.0)
        total += 0.5 * LOG_2PI if P.kind[i] == FLAT else 0.0
    return total


@loop
def log_volume_rev(P: Graph, C: Proposal, C_bar: Proposal) -> None:
    for i in range(P.kind.size):
        if is_shock(P.kind[i]):
            C_bar.pivot[i] -= 0.5 / C.pivot[i]
