"""The matrix passes of `sparse`, with BLAS for a dense transition and for many shocks in one step.

Let R (shocks, m) hold the loadings of a step's shocks, and O be the information before them.
Integrating them out one by one is the factorisation

    diag(precision) + R O R' = T' diag(d) T,    T = I + the strictly lower part of gain R',

so these passes fill the same `Factor`, and the other passes serve unchanged.
"""

import math

import numpy as np

from ..._arrays import Array
from ..compile.jit import allocating, inline, loop, routine
from ..numerics.vectors import add_scaled, assign, clear, dot
from ..system.steps import add_site, pull_both, push_both, read_site
from ..system.structures import (
    MANY,
    PEAK_LATELY,
    SPARE_LINES,
    VECTORS,
    Covariance,
    Factor,
    FactorBar,
    Pattern,
    Values,
    n_steps,
)
from . import sparse
from .sparse import CANCELLATION, backward, carried, forward

__all__ = ["backward", "factor", "factor_rev", "forward", "variance", "variance_rev"]

#: Shocks integrated out between two matrix products. Within a panel the work is in plain loops and
#: grows with the square of this; with fewer, the products are too small for BLAS to gain.
_PANEL = 48


@inline
def _is_dense(P: Pattern, t: int, m: int) -> bool:
    """Return whether the transition of step t has enough entries for BLAS."""
    return P.a_start[P.row_start[t + 1]] - P.a_start[P.row_start[t]] >= MANY * m


@inline
def _shocks(P: Pattern, t: int) -> tuple[int, int]:
    """Return the range of the shocks of step t. Adding 0 makes the numbers signed."""
    return P.shock_start[t] + 0, P.shock_start[t + 1] + 0


@loop
def _symmetrise(M: Array, keep: float, scale: float, X: Array) -> None:
    """M <- keep M + scale (X + X') / 2."""
    for i in range(M.shape[0]):
        for n in range(i + 1):
            M[i, n] = M[n, i] = keep * M[i, n] + 0.5 * scale * (X[i, n] + X[n, i])


@routine
def _transition(P: Pattern, S: Values, t: int, m: int) -> Array:
    """Return the transition matrix (m, m) of step t."""
    A = np.eye(m)
    for i in range(P.row_start[t], P.row_start[t + 1]):
        A[P.slot[i], P.slot[i]] = 0.0
        for e in range(P.a_start[i], P.a_start[i + 1]):
            A[P.slot[i], P.slot[P.a_from[e]]] = S.A[e]
    return A


@routine
def _pull(P: Pattern, S: Values, t: int, M: Array, work: Array) -> None:
    """Take an information matrix back across step t: M <- A' M A."""
    if _is_dense(P, t, len(M)):
        A = _transition(P, S, t, len(M))
        _symmetrise(M, 0.0, 1.0, A.T @ M @ A)
    else:
        pull_both(P, S, t, M, work)


@routine
def _push(P: Pattern, S: Values, t: int, M: Array, work: Array) -> None:
    """Take a covariance forwards across step t: M <- A M A'."""
    if _is_dense(P, t, len(M)):
        A = _transition(P, S, t, len(M))
        _symmetrise(M, 0.0, 1.0, A @ M @ A.T)
    else:
        push_both(P, S, t, M, work)


@routine
def _transition_rev(
    P: Pattern, S: Values, t: int, lines: Array, M: Array, A_bar: Array, F: Factor
) -> None:
    """Do `sparse.transition_rev`, with BLAS if the transition is dense."""
    if not _is_dense(P, t, len(M)):
        sparse.transition_rev(P, S, t, lines, M, A_bar, F)
    elif A_bar.size:
        first = P.row_start[t]
        product = lines[: P.row_start[t + 1] - first] @ _transition(P, S, t, len(M)) @ M
        for i in range(first, P.row_start[t + 1]):
            for e in range(P.a_start[i], P.a_start[i + 1]):
                A_bar[e] += 2.0 * product[i - first, P.slot[P.a_from[e]]]


@routine
def _loadings(P: Pattern, S: Values, first: int, last: int, m: int) -> Array:
    """Return R (shocks, m) for a range of shocks."""
    R = np.zeros((last - first, m))
    for j in range(first, last):
        for e in range(P.r_start[j], P.r_start[j + 1]):
            R[j - first, P.slot[P.r_to[e]]] = S.R[e]
    return R


@loop
def _loadings_rev(P: Pattern, first: int, R_bar: Array, S_bar: Values) -> None:
    for j in range(first, first + len(R_bar)):
        for e in range(P.r_start[j], P.r_start[j + 1]):
            S_bar.R[e] += R_bar[j - first, P.slot[P.r_to[e]]]


@routine
def _scaled(scales: Array, power: int, M: Array) -> Array:
    """Return diag(scales)**power M."""
    out = np.zeros(M.shape)
    for i in range(len(M)):
        add_scaled(out[i], scales[i] ** power, M[i])
    return out


@loop
def _clear_above(M: Array, diagonal: int) -> None:
    """Clear a diagonal and all above it. The main one is 0, and the next above is 1."""
    for i in range(len(M)):
        for n in range(i + diagonal, len(M)):
            M[i, n] = 0.0


@routine
def _inverse_chain(gain: Array, R: Array) -> Array:
    """Return inv(T), by forward substitution."""
    T = gain @ R.T  # of which only the strictly lower part is read
    inverse = np.eye(len(R))
    for i in range(len(R)):
        for n in range(i):
            add_scaled(inverse[i, : n + 1], -T[i, n], inverse[n, : n + 1])
    return inverse


@routine
def _eliminate(P: Pattern, S: Values, first: int, last: int, F: Factor) -> bool:
    """Do `sparse.eliminate` for a range of shocks, updating O once for each panel of them."""
    m = F.gain.shape[1]
    O = carried(F)
    sparse.note_peaks(F)
    for stop in range(last, first, -_PANEL):
        start = max(first, stop - _PANEL)
        R = _loadings(P, S, start, stop, m)
        G = R @ O
        for n in range(len(R) - 1, -1, -1):
            j = start + n
            d = S.precision[j] + dot(R[n], G[n])
            peaks = sparse.peaks_for(F, S.precision[j])
            cancelled = 0.0
            for i in range(m):
                cancelled += R[n, i] ** 2 * peaks[i]
            if not CANCELLATION * cancelled < d < math.inf:
                return False
            F.variance[j] = 1.0 / d
            for i in range(m):
                F.gain[j, i] = G[n, i] / d
            for earlier in range(n):
                add_scaled(G[earlier], -dot(R[earlier], G[n]), F.gain[j])
        add_scaled(O.ravel(), -1.0, (G.T @ F.gain[start:stop]).ravel())
    _symmetrise(O, 0.0, 1.0, O)
    return True


@allocating
def factor(P: Pattern, S: Values, c: Array, F: Factor) -> bool:
    """Fill F for the curvatures c (K,). Return whether the posterior is proper."""
    O = carried(F)
    clear(O)
    clear(F.work[VECTORS, : PEAK_LATELY + 1])
    for t in range(n_steps(P) - 1, -1, -1):
        for k in range(P.site_start[t], P.site_start[t + 1]):
            add_site(P, S, k, O, c[k])
        first, last = _shocks(P, t)
        if last - first >= MANY:
            proper = _eliminate(P, S, first, last, F)
        else:
            proper = sparse.eliminate(P, S, t, F)
        if not proper:
            return False
        sparse.retire_rows(P, S, t, F)
        _pull(P, S, t, O, F.work[SPARE_LINES])
    return True


@routine
def _eliminate_rev(
    P: Pattern, S: Values, t: int, F: Factor, F_bar: FactorBar, S_bar: Values
) -> None:
    """Do `sparse.eliminate_rev` for all shocks of step t at once."""
    # With G = R O and D = T' diag(d) T: gain = diag(1/d) inv(T)' G and O' = O - G' inv(D) G. A
    # change E = inv(T)' dD inv(T) moves d by its diagonal, and T by diag(1/d) lower(E) T.
    m = F.gain.shape[1]
    first, last = _shocks(P, t)
    W = carried(F)
    gain = F.gain[first:last]
    variance = F.variance[first:last]
    R = _loadings(P, S, first, last, m)
    inverse = _inverse_chain(gain, R)

    H_bar = _scaled(variance, 1, F_bar.gain[first:last])  # the adjoint of H = inv(T)' G
    pulled = gain @ W
    E = gain @ H_bar.T
    _clear_above(E, 1)
    E_bar = pulled @ gain.T
    _symmetrise(E_bar, 1.0, -1.0, E)
    for j in range(len(R)):
        E_bar[j, j] += F_bar.d[first + j]
        add_scaled(H_bar[j], -2.0, pulled[j])

    by_D = inverse @ E_bar @ inverse.T @ R
    G_bar = inverse @ H_bar
    add_scaled(G_bar.ravel(), 1.0, by_D.ravel())
    _symmetrise(W, 1.0, 1.0, R.T @ G_bar)
    if S_bar.R.size:
        O = gain.T @ _scaled(variance, -1, gain)  # right only in the lines of this step's rows
        for i in range(P.row_start[t], P.row_start[t + 1]):
            add_scaled(O[P.slot[i]], 1.0, F.kept[i])
        add_scaled(G_bar.ravel(), 1.0, by_D.ravel())
        _loadings_rev(P, first, G_bar @ O.T, S_bar)


@allocating
def factor_rev(
    P: Pattern, S: Values, c: Array, F: Factor, F_bar: FactorBar, S_bar: Values, c_bar: Array
) -> None:
    """Reverse `factor`, adding to S_bar and c_bar."""
    W = carried(F)
    clear(W)
    for t in range(n_steps(P)):
        _transition_rev(P, S, t, F.kept[P.row_start[t] :], W, S_bar.A, F)
        _push(P, S, t, W, F.work[SPARE_LINES])
        if P.shock_start[t + 1] - P.shock_start[t] >= MANY:
            _eliminate_rev(P, S, t, F, F_bar, S_bar)
        else:
            sparse.eliminate_rev(P, S, t, F, F_bar, S_bar)
        for k in range(P.site_start[t], P.site_start[t + 1]):
            c_bar[k] += read_site(P, S, k, W, c[k], S_bar.z)


@routine
def _shock_map(P: Pattern, S: Values, t: int, F: Factor) -> tuple[Array, Array, Array, Array]:
    """Return R, inv(T), L and M, where the shocks take x to M x + L' (independent noise)."""
    m = F.gain.shape[1]
    first, last = _shocks(P, t)
    R = _loadings(P, S, first, last, m)
    inverse = _inverse_chain(F.gain[first:last], R)
    L = inverse.T @ R
    M = np.eye(m)
    add_scaled(M.ravel(), -1.0, (L.T @ F.gain[first:last]).ravel())
    return R, inverse, L, M


@allocating
def variance(P: Pattern, S: Values, F: Factor, C: Covariance) -> None:
    """Fill C with the posterior variance of each signal."""
    no_adjoint = C.V[:0]
    X = C.last
    clear(X)
    for t in range(n_steps(P)):
        for i in range(P.row_start[t], P.row_start[t + 1]):
            assign(C.replaced[i], X[P.slot[i]])
        _push(P, S, t, X, F.work[SPARE_LINES])
        first, last = _shocks(P, t)
        if last - first >= MANY:
            _, _, L, M = _shock_map(P, S, t, F)
            _symmetrise(X, 0.0, 1.0, M @ X @ M.T)
            _symmetrise(X, 1.0, 1.0, L.T @ _scaled(F.variance[first:last], 1, L))
        else:
            sparse.shock_covariance(P, S, t, F, C)
        for k in range(P.site_start[t], P.site_start[t + 1]):
            C.V[k] = read_site(P, S, k, X, 0.0, no_adjoint)


@routine
def _shock_covariance_rev(
    P: Pattern, S: Values, t: int, F: Factor, X: Array, F_bar: FactorBar, S_bar: Values
) -> None:
    """Reverse X -> M X M' + L' diag(1/d) L, where X is the covariance before the shocks."""
    first, last = _shocks(P, t)
    U = carried(F)  # the adjoint of the covariance after them
    gain = F.gain[first:last]
    variance = F.variance[first:last]
    R, inverse, L, M = _shock_map(P, S, t, F)
    UM = U @ M
    LU = L @ U

    # Back through M = I - L' gain, L = inv(T)' R, and T. Each product with U counts twice.
    half_M_bar = UM @ X
    minus_half_gain_bar = L @ half_M_bar
    half_L_bar = _scaled(variance, 1, LU)
    add_scaled(half_L_bar.ravel(), -1.0, (gain @ half_M_bar.T).ravel())
    half_R_bar = inverse @ half_L_bar
    minus_half_T_bar = L @ half_R_bar.T
    _clear_above(minus_half_T_bar, 0)
    add_scaled(minus_half_gain_bar.ravel(), 1.0, (minus_half_T_bar @ R).ravel())

    add_scaled(F_bar.gain[first:last].ravel(), -2.0, minus_half_gain_bar.ravel())
    for j in range(len(R)):
        F_bar.d[first + j] -= dot(LU[j], L[j]) * variance[j] ** 2
    if S_bar.R.size:
        add_scaled(half_R_bar.ravel(), -1.0, (minus_half_T_bar.T @ gain).ravel())
        add_scaled(half_R_bar.ravel(), 1.0, half_R_bar.ravel())  # doubled in place
        _loadings_rev(P, first, half_R_bar, S_bar)
    _symmetrise(U, 0.0, 1.0, M.T @ UM)


@allocating
def variance_rev(
    P: Pattern, S: Values, F: Factor, C: Covariance, V_bar: Array, F_bar: FactorBar, S_bar: Values
) -> None:
    """Reverse `variance`, using up C.last."""
    U = carried(F)
    clear(U)
    for t in range(n_steps(P) - 1, -1, -1):
        sparse.sites_rev(P, S, t, U, C.last, V_bar, S_bar)
        many = P.shock_start[t + 1] - P.shock_start[t] >= MANY
        if not many:
            sparse.shock_covariance_rev(P, S, t, F, C, F_bar, S_bar)
        sparse.restore(P, t, C)
        if many:
            before = C.last.copy()
            _push(P, S, t, before, F.work[SPARE_LINES])
            _shock_covariance_rev(P, S, t, F, before, F_bar, S_bar)
        sparse.lines_of(P, t, U, F.work[SPARE_LINES])
        _transition_rev(P, S, t, F.work[SPARE_LINES], C.last, S_bar.A, F)
        _pull(P, S, t, U, F.work[SPARE_LINES])
