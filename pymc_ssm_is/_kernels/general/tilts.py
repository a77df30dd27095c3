"""The covariance of each node's adjoint with its slope, which the slopes of EIS need.

EIS needs E[a f'] = E[a] E[f'] + Cov(a, f'), where a is the adjoint of the node f. `expansion` takes
the two means, and this module gets the covariance, which it calls the *tilt*. It is as large as all
else that EIS changes: without it, log(exp(x)) would seem steeper than x. By Stein's lemma it is the
function's curvature times the covariance of the adjoint with the parents.
"""

import numpy as np

from ..._arrays import Array, Ints
from ..compile.jit import inline, routine
from ..numerics.vectors import add_scaled, assign_scaled, dot, fill
from .functions import sum_of
from .structures import FUNCTION, Graph, GraphProblem, Proposal, Quadratic


@inline
def _pair(P: Graph, i: int, a: int, b: int) -> int:
    """Return the place in `Quadratic.curvature` for two signals of a function."""
    row, column = max(a, b), min(a, b)
    return int(P.pair_start[i]) + row * (row + 1) // 2 + column


@inline
def _centre(values: Array) -> None:
    mean = sum_of(values, 0, values.size) / values.size
    for n in range(values.size):
        values[n] -= mean


@inline
def _weights(P: Graph, C: Proposal, i: int, holder: Ints, values: Array, out: Array) -> None:
    """Work out what gives a covariance with a function's adjoint, as a sum over the paths."""
    share = -1.0 / out.size
    assign_scaled(out, share * C.pivot[i], values[i])
    first = P.row_start[i] + 0
    for slot in range(1, P.row_end[i] - first):
        if C.rows[first + slot] != 0.0:
            add_scaled(out, share * C.rows[first + slot], values[holder[slot]])
    _centre(out)


@routine
def add_tilts(problem: GraphProblem, C: Proposal, values: Array, Q: Quadratic) -> None:
    """After `expand` around paths from this chain, fill in the tilts."""
    P = problem.P
    holder = np.zeros(problem.m, np.int64)  # the variable in each slot
    weights = np.empty(values.shape[1])
    for i in range(1, P.kind.size):
        if P.kind[i] == FUNCTION:
            _weights(P, C, i, holder, values, weights)
            first = P.edge_start[i] + 1
            signals = P.edge_start[i + 1] - first
            for b in range(signals):
                covariance = dot(weights, values[P.parent[first + b]])
                for a in range(signals):
                    Q.tilt[first + a] += Q.curvature[_pair(P, i, a, b)] * covariance
        holder[P.slot[i]] = i


@routine
def add_tilts_rev(
    problem: GraphProblem,
    C: Proposal,
    values: Array,
    Q: Quadratic,
    Q_bar: Quadratic,
    C_bar: Proposal,
    values_bar: Array,
) -> None:
    """Reverse `add_tilts`. Adds to the adjoints of the curvatures, the chain and the values."""
    P, lanes = problem.P, values.shape[1]
    holder = np.zeros(problem.m, np.int64)
    weights, weights_bar = np.empty(lanes), np.empty(lanes)
    for i in range(1, P.kind.size):
        if P.kind[i] == FUNCTION:
            _weights(P, C, i, holder, values, weights)
            fill(weights_bar, 0.0)
            first = P.edge_start[i] + 1
            signals = P.edge_start[i + 1] - first
            for b in range(signals):
                parent = P.parent[first + b]
                covariance, covariance_bar = dot(weights, values[parent]), 0.0
                for a in range(signals):
                    covariance_bar += Q_bar.tilt[first + a] * Q.curvature[_pair(P, i, a, b)]
                    Q_bar.curvature[_pair(P, i, a, b)] += Q_bar.tilt[first + a] * covariance
                add_scaled(values_bar[parent], covariance_bar, weights)
                add_scaled(weights_bar, -covariance_bar / lanes, values[parent])

            _centre(weights_bar)
            C_bar.pivot[i] += dot(weights_bar, values[i])
            add_scaled(values_bar[i], C.pivot[i], weights_bar)
            row = P.row_start[i] + 0
            for slot in range(1, P.row_end[i] - row):
                C_bar.rows[row + slot] += dot(weights_bar, values[holder[slot]])
                add_scaled(values_bar[holder[slot]], C.rows[row + slot], weights_bar)
        holder[P.slot[i]] = i
