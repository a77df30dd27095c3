"""Sparse linear algebra on packs: Z' diag(curvature) Z = L diag(D) L', and its inverse.

The matrix itself is never stored. Its column j is a sum over the rows of Z that read coordinate j,
and what elimination takes from that column is the same sum over the columns of L.
"""

import numpy as np

from ..._arrays import Array
from ..compile.jit import inline, loop
from ..numerics.lanes import packs
from .structures import Gaussian, Inverse, Lines, Tables

#: A pivot is kept above this share of its diagonal element. Below, it is rounding error.
_LEAST_PIVOT = 1e-15
#: Added to each entry of L. Some decay along a series, and subnormal numbers are 100 times slower.
_NEGLIGIBLE = 1e-70
#: Lines with one pattern are added this many at a time, which saves most loads and stores.
_BUNDLE = 4
#: Unsigned, so that Numba need not test an index for being negative.
_ONE = np.uint64(1)


@inline
def _add_lines(P: Lines, values: Array, weight: Array, sign: float, j: int, column: Array) -> None:
    """Add column j of sign * sum(weight[k] line[k] line[k]'), from the diagonal down."""
    reader = np.uint64(P.reader_start[j])
    while reader < P.reader_start[j + 1]:
        k = P.reader_line[reader]
        at = P.reader_at[reader]
        scale = sign * weight[k] * values[at]
        if P.alike[reader] < _BUNDLE:
            for e in range(at, P.start[k + 1]):
                column[P.coordinate[e]] += scale * values[e]
            reader += _ONE
            continue
        at_1, at_2, at_3 = P.reader_at[reader + 1], P.reader_at[reader + 2], P.reader_at[reader + 3]
        scale_1 = sign * weight[k + 1] * values[at_1]
        scale_2 = sign * weight[k + 2] * values[at_2]
        scale_3 = sign * weight[k + 3] * values[at_3]
        for i in range(np.uint64(P.start[k + 1] - at)):
            column[P.coordinate[at + i]] += (
                scale * values[at + i]
                + scale_1 * values[at_1 + i]
                + scale_2 * values[at_2 + i]
                + scale_3 * values[at_3 + i]
            )
        reader += np.uint64(_BUNDLE)


@loop
def factor(T: Tables, G: Gaussian) -> None:
    """Fill in L, D and the loss, column by column."""
    z, curvature, L, D = packs(G.z), packs(G.curvature), packs(G.L), packs(G.D)
    column = packs(G.column)
    loss = 1.0
    for j in range(D.size):
        _add_lines(T.Z, z, curvature, 1.0, j, column)
        diagonal = column[j]
        _add_lines(T.L, L, D, -1.0, j, column)
        D[j] = max(column[j], _LEAST_PIVOT * diagonal)
        column[j] = 0.0
        inverse = 1.0 / D[j]
        loss = max(diagonal * inverse, loss)
        for e in range(T.L.start[j], T.L.start[j + 1]):
            L[e] = inverse * column[T.L.coordinate[e]] + _NEGLIGIBLE
            column[T.L.coordinate[e]] = 0.0
    packs(G.loss)[0] = loss


@loop
def solve_lower(T: Tables, G: Gaussian, vector: Array) -> None:
    """Multiply a vector by the inverse of L, in place."""
    L, x = packs(G.L), packs(vector)
    for j in range(x.size):
        known = x[j]
        for e in range(T.L.start[j], T.L.start[j + 1]):
            x[T.L.coordinate[e]] -= L[e] * known


@loop
def solve_upper(T: Tables, G: Gaussian, vector: Array) -> None:
    """Multiply a vector by the inverse of L', in place."""
    L, x = packs(G.L), packs(vector)
    for j in range(x.size - 1, -1, -1):
        total = x[j]
        for e in range(T.L.start[j], T.L.start[j + 1]):
            total -= L[e] * x[T.L.coordinate[e]]
        x[j] = total


@loop
def rows_at(T: Tables, G: Gaussian, vector: Array, out: Array) -> None:
    """Work out the first rows of Z x + offset, as many as `out` holds."""
    z, offset, x, rows = packs(G.z), packs(G.offset), packs(vector), packs(out)
    for k in range(rows.size):
        total = offset[k]
        for e in range(T.Z.start[k], T.Z.start[k + 1]):
            total += z[e] * x[T.Z.coordinate[e]]
        rows[k] = total


@loop
def pull_back(T: Tables, G: Gaussian, by_row: Array, out: Array) -> None:
    """Work out Z' times a vector that covers the first rows."""
    z, rows, x = packs(G.z), packs(by_row), packs(out)
    for j in range(x.size):
        x[j] = 0.0
    for k in range(rows.size):
        known = rows[k]
        for e in range(T.Z.start[k], T.Z.start[k + 1]):
            x[T.Z.coordinate[e]] += z[e] * known


@inline
def _spread_column(P: Lines, values: Array, j: int, column: Array, products: Array) -> None:
    """Add to covariance times line what column j of the covariance gives, on both its sides."""
    for reader in range(P.reader_start[j], P.reader_start[j + 1]):
        at = P.reader_at[reader]
        own = values[at]
        total = own * column[j]
        for e in range(at + _ONE, P.start[P.reader_line[reader] + 1]):
            covariance = column[P.coordinate[e]]
            total += covariance * values[e]
            products[e] += covariance * own
        products[at] = total


@loop
def invert(T: Tables, G: Gaussian, V: Inverse) -> None:
    """Fill in the variances of the rows, by the recursion of Takahashi, Fagan and Chen (1973).

    Below the diagonal, column j of the covariance is minus the covariance times column j of L.
    """
    z, L, D, column = packs(G.z), packs(G.L), packs(G.D), packs(G.column)
    by_L, by_z, variance = packs(V.by_L), packs(V.by_z), packs(V.variance)
    for j in range(D.size - 1, -1, -1):
        diagonal = 1.0 / D[j]
        for e in range(T.L.start[j], T.L.start[j + 1]):
            column[T.L.coordinate[e]] = 0.0 - by_L[e]
            diagonal += L[e] * by_L[e]
        column[j] = diagonal
        _spread_column(T.L, L, j, column, by_L)
        _spread_column(T.Z, z, j, column, by_z)
    for j in range(D.size):
        column[j] = 0.0

    for k in range(variance.size):
        total = 0.0
        for e in range(T.Z.start[k], T.Z.start[k + 1]):
            total += z[e] * by_z[e]
        variance[k] = total
