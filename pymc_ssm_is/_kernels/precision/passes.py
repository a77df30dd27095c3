"""The passes of `smoother`, by a sparse Cholesky factor in place of the Kalman filter.

With these, the mode search, EIS, the importance sampler and all their gradients work on the sparse
precision as they stand. They see a system of one step, whose arrays mean this:

    x           the n coordinates, and then zeros up to the number of shocks
    eta         the rows of the prior, A x + u. Those of penalties make them more than n.
    F.gain      the entries of L, as one vector. m is just large enough for all that is kept.
    F.variance  1 / D, and then ones
    F.kept      the rest of the `Decomposition`, one array after another
    P.factor    n, the numbers of the entries of Z and of L, and the arrays of the `Sparsity`

Z has the rows of the sites, and then those of the prior, as in `structures`.
"""

import math

import numpy as np

from ..._arrays import Array, Index
from ..compile.jit import allocating, inline, routine
from ..numerics.vectors import add_scaled, assign, assign_scaled, dot, fill
from ..smoother.simulation import Draws
from ..system.structures import LANES, Covariance, Factor, FactorBar, Pattern, Values
from . import cholesky
from .structures import Decomposition, Inverse, Lines, Sparsity

#: The counts at the start of `Pattern.factor`.
_N, _Z_ENTRIES, _L_ENTRIES, _COUNTS = range(4)


@routine
def _read_lines(flat: Index, lines: int, n: int, entries: int) -> tuple[Lines, Index]:
    """Return the lines whose arrays come first in `flat`, and what follows them."""
    coordinate = lines + 1
    reader_start = coordinate + entries
    reader_line = reader_start + n + 1
    reader_at = reader_line + entries
    alike = reader_at + entries
    found = Lines(
        flat[:coordinate],
        flat[coordinate:reader_start],
        flat[reader_start:reader_line],
        flat[reader_line:reader_at],
        flat[reader_at:alike],
        flat[alike : alike + entries],
    )
    return found, flat[alike + entries :]


@routine
def _read(P: Pattern, S: Values, F: Factor) -> tuple[Sparsity, Decomposition]:
    """Return a system and its factor as `cholesky` takes them."""
    n, z_entries, l_entries = P.factor[_N] + 0, P.factor[_Z_ENTRIES] + 0, P.factor[_L_ENTRIES] + 0
    rows = S.offset.size + S.precision.size
    Z, rest = _read_lines(P.factor[_COUNTS:], rows, n, z_entries)
    L, _ = _read_lines(rest, n, n, l_entries)

    kept = F.kept.reshape(-1)
    curvature = z_entries
    D = curvature + rows
    loss = D + n
    column = loss + 1
    numbers = Decomposition(
        kept[:curvature],
        kept[curvature:D],
        F.gain.reshape(-1)[:l_entries],
        kept[D:loss],
        kept[loss:column],
        kept[column : column + n],
    )
    return Sparsity(Z, L), numbers


@inline
def _add_by_row(start: Index, scale: float, weight: Array, by_z: Array, z_bar: Array) -> None:
    """Add to the adjoint of each row's entries, if that is wanted, a multiple of `by_z`."""
    for k in range(weight.size if z_bar.size else 0):
        for e in range(start[k], start[k + 1]):
            z_bar[e] += scale * weight[k] * by_z[e]


@allocating
def factor(P: Pattern, S: Values, c: Array, F: Factor) -> bool:
    """Fill F for the curvatures c (K,). Return whether the posterior is proper, beyond rounding."""
    T, G = _read(P, S, F)
    assign(G.z[: S.z.size], S.z)
    assign(G.z[S.z.size :], S.A)
    assign(G.curvature[: c.size], c)
    assign(G.curvature[c.size :], S.precision)
    fill(G.column, 0.0)
    cholesky.factor(T, G)

    fill(F.variance, 1.0)
    is_proper = G.loss[0] < cholesky.MOST_LOSS
    for j in range(G.D.size):
        F.variance[j] = 1.0 / G.D[j]
        is_proper &= 0.0 < G.D[j] < math.inf
    return bool(is_proper)


@allocating
def factor_rev(
    P: Pattern, S: Values, c: Array, F: Factor, F_bar: FactorBar, S_bar: Values, c_bar: Array
) -> None:
    """Reverse `factor`, adding to S_bar and c_bar."""
    T, G = _read(P, S, F)
    V = Inverse(np.empty(G.L.size), np.empty(G.z.size), np.empty(G.curvature.size))
    cholesky.factor_rev(T, G, F_bar.gain.reshape(-1), F_bar.d, V)
    add_scaled(c_bar, 1.0, V.variance)
    _add_by_row(P.z_start, 2.0, c, V.by_z, S_bar.z)
    _add_by_row(P.a_start, 2.0, S.precision, V.by_z[S.z.size :], S_bar.A)


@allocating
def backward(P: Pattern, S: Values, F: Factor, b: Array, eta: Array, h: Array, r: Array) -> None:
    """Solve the slopes b (K,) at a path with shocks eta by L. r gets the slopes of the prior."""
    T, G = _read(P, S, F)
    for j in range(r.size):
        r[j] = -S.precision[j] * eta[j]
    fill(h, 0.0)
    for k in range(b.size):
        for e in range(P.z_start[k], P.z_start[k + 1]):
            h[P.z_from[e]] += S.z[e] * b[k]
    for j in range(r.size):
        for e in range(P.a_start[j], P.a_start[j + 1]):
            h[P.a_from[e]] += S.A[e] * r[j]
    cholesky.solve_lower(T.L, G.L, h[: G.D.size])


@inline
def _rows(
    start: Index, read: Index, values: Array, drift: float, offset: Array, x: Array, out: Array
) -> None:
    """Work out the rows of a sparse matrix times x, plus a multiple of their offsets."""
    for k in range(out.size):
        total = drift * offset[k]
        for e in range(start[k], start[k + 1]):
            total += values[e] * x[read[e]]
        out[k] = total


@allocating
def forward(
    P: Pattern, S: Values, F: Factor, h: Array, drift: float, x: Array, eta: Array, s: Array
) -> None:
    """Solve h by D L', filling x, eta and s. `drift` is 1 for a path and 0 for a change in one."""
    T, G = _read(P, S, F)
    for j in range(x.size):
        x[j] = h[j] * F.variance[j]
    cholesky.solve_upper(T.L, G.L, x[: G.D.size])
    _rows(P.a_start, P.a_from, S.A, drift, S.u, x, eta)
    _rows(P.z_start, P.z_from, S.z, drift, S.offset, x, s)


@allocating
def variance(P: Pattern, S: Values, F: Factor, C: Covariance) -> None:
    """Fill C with the variance of each signal. C.cross keeps `by_L`, and C.replaced `by_z`."""
    T, G = _read(P, S, F)
    cholesky.invert(T, G, Inverse(C.cross.reshape(-1), C.replaced.reshape(-1), C.V))


@allocating
def variance_rev(
    P: Pattern, S: Values, F: Factor, C: Covariance, V_bar: Array, F_bar: FactorBar, S_bar: Values
) -> None:
    """Reverse `variance`."""
    T, G = _read(P, S, F)
    _add_by_row(P.z_start, 2.0, V_bar, C.replaced.reshape(-1), S_bar.z)
    by_row = np.zeros(G.curvature.size)
    assign(by_row[: V_bar.size], V_bar)
    cholesky.invert_rev(T, G, C.cross.reshape(-1), by_row, F_bar.gain.reshape(-1), F_bar.d)


@allocating
def draw(P: Pattern, S: Values, F: Factor, D: Draws) -> None:
    """Turn D.normals into deviations of the coordinates and the signals. Those of eta are 0."""
    T, G = _read(P, S, F)
    total = np.empty(LANES)
    for j in range(G.D.size - 1, -1, -1):
        assign_scaled(total, math.sqrt(F.variance[j]), D.normals[j])
        for e in range(T.L.start[j], T.L.start[j + 1]):
            add_scaled(total, -G.L[e], D.x[T.L.coordinate[e]])
        assign(D.x[j], total)
    fill(D.eta.reshape(-1), 0.0)
    for k in range(S.offset.size):
        fill(total, 0.0)
        for e in range(P.z_start[k], P.z_start[k + 1]):
            add_scaled(total, S.z[e], D.x[P.z_from[e]])
        for n in range(LANES):
            D.s[n, k] = total[n]


@allocating
def draw_rev(
    P: Pattern, S: Values, F: Factor, D: Draws, s_bar: Array, F_bar: FactorBar, S_bar: Values
) -> None:
    """Reverse `draw` for the adjoint s_bar (LANES, K), using D.eta for that of the coordinates."""
    T, G = _read(P, S, F)
    x_bar, L_bar, own = D.eta, F_bar.gain.reshape(-1), np.empty(LANES)
    for k in range(S.offset.size):
        for n in range(LANES):
            own[n] = s_bar[n, k]
        for e in range(P.z_start[k], P.z_start[k + 1]):
            add_scaled(x_bar[P.z_from[e]], S.z[e], own)
            if S_bar.z.size:
                S_bar.z[e] += dot(own, D.x[P.z_from[e]])
    for j in range(G.D.size):
        assign(own, x_bar[j])
        F_bar.d[j] -= 0.5 * F.variance[j] * math.sqrt(F.variance[j]) * dot(own, D.normals[j])
        for e in range(T.L.start[j], T.L.start[j + 1]):
            L_bar[e] -= dot(own, D.x[T.L.coordinate[e]])
            add_scaled(x_bar[T.L.coordinate[e]], -G.L[e], own)
