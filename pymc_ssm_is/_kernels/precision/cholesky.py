"""Sparse linear algebra: Z' diag(curvature) Z = L diag(D) L', and its inverse.

The matrix itself is never stored. Its column j is a sum over the rows of Z that read coordinate j,
and what elimination takes from that column is the same sum over the columns of L.

Each array of numbers is a matrix with a column for each lane, or a vector for a single problem.
"""

import numpy as np

from ..._arrays import Array
from ..compile.jit import inline, loop, routine
from ..numerics.lanes import packs
from ..numerics.vectors import fill
from .structures import Decomposition, Inverse, Lines, Sparsity

#: A pivot is kept above this share of its diagonal element. Below, it is rounding error.
_LEAST_PIVOT = 1e-15
#: A factorisation whose pivots have shrunk by more than this has under three digits left.
MOST_LOSS = 1e13
#: Added to each entry of L. Some decay along a series, and subnormal numbers are 100 times slower.
_NEGLIGIBLE = 1e-70
#: Lines with one pattern are added this many at a time, which saves most loads and stores.
_BUNDLE = 4
#: Unsigned, so that Numba need not test an index for being negative.
_ONE = np.uint64(1)


@inline
def add_lines(
    P: Lines, left: Array, right: Array, weight: Array, sign: float, j: int, column: Array
) -> None:
    """Add column j of sign * sum(weight[k] left[k] right[k]'), from the diagonal down.

    `left` and `right` hold the values of two sets of lines with the pattern P.
    """
    reader = np.uint64(P.reader_start[j])
    while reader < P.reader_start[j + 1]:
        k = P.reader_line[reader]
        at = P.reader_at[reader]
        scale = sign * weight[k] * right[at]
        if P.alike[reader] < _BUNDLE:
            for e in range(at, P.start[k + 1]):
                column[P.coordinate[e]] += scale * left[e]
            reader += _ONE
            continue
        at_1, at_2, at_3 = P.reader_at[reader + 1], P.reader_at[reader + 2], P.reader_at[reader + 3]
        scale_1 = sign * weight[k + 1] * right[at_1]
        scale_2 = sign * weight[k + 2] * right[at_2]
        scale_3 = sign * weight[k + 3] * right[at_3]
        for i in range(np.uint64(P.start[k + 1] - at)):
            column[P.coordinate[at + i]] += (
                scale * left[at + i]
                + scale_1 * left[at_1 + i]
                + scale_2 * left[at_2 + i]
                + scale_3 * left[at_3 + i]
            )
        reader += np.uint64(_BUNDLE)


@loop
def factor(T: Sparsity, F: Decomposition) -> None:
    """Fill in L, D and the loss, column by column."""
    z, curvature, L, D = packs(F.z), packs(F.curvature), packs(F.L), packs(F.D)
    column = packs(F.column)
    loss = 1.0
    for j in range(D.size):
        add_lines(T.Z, z, z, curvature, 1.0, j, column)
        diagonal = column[j]
        add_lines(T.L, L, L, D, -1.0, j, column)
        D[j] = max(column[j], _LEAST_PIVOT * diagonal)
        column[j] = 0.0
        inverse = 1.0 / D[j]
        loss = max(diagonal * inverse, loss)
        for e in range(T.L.start[j], T.L.start[j + 1]):
            L[e] = inverse * column[T.L.coordinate[e]] + _NEGLIGIBLE
            column[T.L.coordinate[e]] = 0.0
    packs(F.loss)[0] = loss


@loop
def solve_lower(P: Lines, values: Array, vector: Array) -> None:
    """Multiply a vector by the inverse of L, which has this pattern and these values, in place."""
    L, x = packs(values), packs(vector)
    for j in range(x.size):
        known = x[j]
        for e in range(P.start[j], P.start[j + 1]):
            x[P.coordinate[e]] -= L[e] * known


@loop
def solve_upper(P: Lines, values: Array, vector: Array) -> None:
    """Do the same for the inverse of L'."""
    L, x = packs(values), packs(vector)
    for j in range(x.size - 1, -1, -1):
        total = x[j]
        for e in range(P.start[j], P.start[j + 1]):
            total -= L[e] * x[P.coordinate[e]]
        x[j] = total


@loop
def rows_at(Z: Lines, values: Array, offsets: Array, vector: Array, out: Array) -> None:
    """Work out the first rows of Z x + offset, as many as `out` holds."""
    z, offset, x, rows = packs(values), packs(offsets), packs(vector), packs(out)
    for k in range(rows.size):
        total = offset[k]
        for e in range(Z.start[k], Z.start[k + 1]):
            total += z[e] * x[Z.coordinate[e]]
        rows[k] = total


@loop
def pull_back(Z: Lines, values: Array, by_row: Array, out: Array) -> None:
    """Work out Z' times a vector that covers the first rows."""
    z, rows, x = packs(values), packs(by_row), packs(out)
    for j in range(x.size):
        x[j] = 0.0
    for k in range(rows.size):
        known = rows[k]
        for e in range(Z.start[k], Z.start[k + 1]):
            x[Z.coordinate[e]] += z[e] * known


@inline
def spread_column(P: Lines, values: Array, j: int, column: Array, products: Array) -> None:
    """Add to a symmetric matrix times each line what its column j gives, on both its sides.

    The columns must come from the last to the first.
    """
    for reader in range(P.reader_start[j], P.reader_start[j + 1]):
        at = P.reader_at[reader]
        own = values[at]
        total = own * column[j]
        for e in range(at + _ONE, P.start[P.reader_line[reader] + 1]):
            covariance = column[P.coordinate[e]]
            total += covariance * values[e]
            products[e] += covariance * own
        products[at] = total


@inline
def covariance_column(P: Lines, L: Array, D: Array, by_L: Array, j: int, column: Array) -> None:
    """Write column j of the covariance. Below the diagonal it is minus the covariance times L's."""
    diagonal = 1.0 / D[j]
    for e in range(P.start[j], P.start[j + 1]):
        column[P.coordinate[e]] = 0.0 - by_L[e]
        diagonal += L[e] * by_L[e]
    column[j] = diagonal


@inline
def finish_sweep(T: Sparsity, F: Decomposition, V: Inverse) -> None:
    """Clear the scratch column, and multiply each row of Z by the matrix times that row."""
    z, column, by_z, variance = packs(F.z), packs(F.column), packs(V.by_z), packs(V.variance)
    for j in range(column.size):
        column[j] = 0.0
    for k in range(variance.size):
        total = 0.0
        for e in range(T.Z.start[k], T.Z.start[k + 1]):
            total += z[e] * by_z[e]
        variance[k] = total


@loop
def invert(T: Sparsity, F: Decomposition, V: Inverse) -> None:
    """Fill in the variances of the rows, by the recursion of Takahashi, Fagan and Chen (1973)."""
    z, L, D, column = packs(F.z), packs(F.L), packs(F.D), packs(F.column)
    by_L, by_z = packs(V.by_L), packs(V.by_z)
    for j in range(D.size - 1, -1, -1):
        covariance_column(T.L, L, D, by_L, j, column)
        spread_column(T.L, L, j, column, by_L)
        spread_column(T.Z, z, j, column, by_z)
    finish_sweep(T, F, V)


@loop
def factor_rev(T: Sparsity, F: Decomposition, L_bar: Array, D_bar: Array, V: Inverse) -> None:
    """Reverse `factor`: fill V as `invert` does, with the matrix's adjoint M for its inverse.

    The curvatures then have the adjoints V.variance, and each row of Z has 2 curvature V.by_z.
    """
    # Step j takes the column (d, d l) off the matrix, and d l l' off the rest. Given the adjoint of
    # that rest, the column's is l_bar / (2 d) - M l, and d_bar + l' M l - l' l_bar / d on top.
    L, column, by_L = F.L, F.column, V.by_L
    for j in range(F.D.size - 1, -1, -1):
        diagonal = D_bar[j]
        for e in range(T.L.start[j], T.L.start[j + 1]):
            direct = L_bar[e] / F.D[j]
            column[T.L.coordinate[e]] = 0.5 * direct - by_L[e]
            diagonal += L[e] * (by_L[e] - direct)
        column[j] = diagonal
        spread_column(T.L, L, j, column, by_L)
        spread_column(T.Z, F.z, j, column, V.by_z)
    finish_sweep(T, F, V)


@routine
def invert_rev(
    T: Sparsity, F: Decomposition, by_L: Array, variance_bar: Array, L_bar: Array, D_bar: Array
) -> None:
    """Reverse `invert`, which gave `by_L`, as far as L and D."""
    # Let W be the adjoint of the covariance S, with the column (w0, w) at step j. That column of S
    # is (1 / d + l' S l, -S l). So the rest of W loses g l' + l g', where g = w - w0 l / 2, and l
    # has the adjoint w0 S l - 2 S g.
    L, D, column = F.L, F.D, F.column
    w0, g_over_d, by_g = np.empty(D.size), np.empty(L.size), np.empty(L.size)
    for j in range(D.size):
        add_lines(T.Z, F.z, F.z, variance_bar, 1.0, j, column)
        add_lines(T.L, L, g_over_d, D, -1.0, j, column)
        add_lines(T.L, g_over_d, L, D, -1.0, j, column)
        w0[j] = column[j]
        column[j] = 0.0
        for e in range(T.L.start[j], T.L.start[j + 1]):
            g_over_d[e] = (column[T.L.coordinate[e]] - 0.5 * w0[j] * L[e]) / D[j]
            column[T.L.coordinate[e]] = 0.0

    for j in range(D.size - 1, -1, -1):
        D_bar[j] -= w0[j] / D[j] ** 2
        for e in range(T.L.start[j], T.L.start[j + 1]):
            L_bar[e] += w0[j] * by_L[e] - 2.0 * D[j] * by_g[e]
        covariance_column(T.L, L, D, by_L, j, column)
        spread_column(T.L, g_over_d, j, column, by_g)
    fill(column, 0.0)
