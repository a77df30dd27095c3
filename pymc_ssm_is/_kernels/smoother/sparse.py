"""The Kalman filter and smoother for any system, in information form.

The filter runs backwards in time. It carries the information -x' O x / 2 + w' x that all later
sites hold about the state, and integrates out one shock at a time:

    g = O R    d = precision + R' g    h = R' w + e    O -= g g' / d    w -= g h / d

where e is a linear term on the shock. Between steps O <- A' O A and w <- A' w. What is left is the
posterior as a chain that runs forwards (see `Factor`), from which means, variances and draws each
take one pass. No variance is ever inverted, so singular noise, zero or negative curvature and
diffuse starts need no special case. The posterior is proper exactly if every d is positive.
"""

import math

import numpy as np

from ..._arrays import Array
from ..compile.jit import addressed, allocating, inline, loop
from ..system.steps import (
    add_scaled,
    add_shock,
    add_site,
    assign,
    clear,
    dot,
    pull,
    pull_both,
    push_both,
    read_site,
    times_shock,
)
from ..system.structures import Covariance, Factor, FactorBar, Pattern, Values

#: A pivot this far below the terms that cancelled in it has fewer than three digits left.
CANCELLATION = 2e-13
#: The most steps in a `_stretch`.
_STRETCH = 64


@inline
def note_peaks(F: Factor) -> None:
    """Record the size of the terms that may cancel in each slot, in F.work[2, 3] and F.work[2, 4].

    A diffuse shock is held to the largest ever, since nothing else shows that it is not identified.
    For any other the record fades, as new observations outweigh old rounding errors.
    """
    for i in range(F.gain.shape[1]):
        F.work[2, 3, i] = max(F.work[2, 3, i], F.work[0, i, i])
        F.work[2, 4, i] = max(0.5 * F.work[2, 4, i], F.work[0, i, i])


@inline
def eliminate(P: Pattern, S: Values, t: int, F: Factor) -> bool:
    """Integrate the shocks of step t out of O = F.work[0]. Return whether all pivots are sound."""
    O, g, peaks = F.work[0], F.work[2, 0], F.work[2, 3:5]
    m = g.size
    for j in range(P.shock_start[t + 1] - 1, P.shock_start[t] - 1, -1):
        note_peaks(F)
        d = S.precision[j] + times_shock(P, S, j, O, g)
        cancelled = 0.0
        for e in range(P.r_start[j], P.r_start[j + 1]):
            cancelled += S.R[e] ** 2 * peaks[int(S.precision[j]), P.slot[P.r_to[e]]]
        if not CANCELLATION * cancelled < d < math.inf:
            return False
        root = 1.0 / math.sqrt(d)
        F.spread[j] = root * root
        own = P.slot[P.r_to[P.r_start[j]]]
        line = F.work[2, 1]
        for i in range(m):
            line[i] = O[own, i]
            g[i] *= root
            F.gain[j, i] = g[i] * root
        for i in range(m):
            add_scaled(O[i], -g[i], g)
        if P.r_start[j + 1] == P.r_start[j] + 1:
            # The line of a shock's only slot just shrinks: spare it the subtraction.
            shrink = S.precision[j] * F.spread[j]
            peaks[0, own] *= shrink
            peaks[1, own] *= shrink
            for i in range(m):
                O[own, i] = O[i, own] = shrink * line[i]
    return True


@inline
def hand_back(P: Pattern, S: Values, t: int, F: Factor) -> None:
    """Save the lines of the rows of step t, and pass their rounding errors on to their sources."""
    old, first = F.work[2, 0], P.row_start[t]
    for i in range(first, P.row_start[t + 1]):
        assign(F.kept[i], F.work[0, P.slot[i]])
    for which in range(3, 5):
        peak = F.work[2, which]
        for i in range(first, P.row_start[t + 1]):
            old[i - first] = peak[P.slot[i]]
            peak[P.slot[i]] = 0.0
        for i in range(first, P.row_start[t + 1]):
            for e in range(P.a_start[i], P.a_start[i + 1]):
                source = P.slot[P.a_from[e]]
                peak[source] = max(peak[source], min(S.A[e] ** 2, 1.0) * old[i - first])


@inline
def _only_slot(P: Pattern, t: int) -> int:
    """If all that step t does is to scale one slot and to add one shock to it, return that slot."""
    i, j = P.row_start[t], P.shock_start[t]
    if P.row_start[t + 1] != i + 1 or P.shock_start[t + 1] != j + 1:
        return -1
    e = P.a_start[i]
    return P.slot[i] if P.a_start[i + 1] == e + 1 and P.slot[P.a_from[e]] == P.slot[i] else -1


@loop
def _stretch(P: Pattern, S: Values, c: Array, F: Factor, last: int, pending: Array) -> int:
    """Do the steps from `last` back while one slot moves beside static ones.

    Returns the next step to do, or -2 if the posterior is improper. Such steps read one line of O
    only. What they take from the rest waits in `pending` (m, steps).
    """
    m, own, t = F.gain.shape[1], _only_slot(P, last), last
    O, line, corner = F.work[0], F.work[2, 0], F.work[0, own, own]
    assign(line, O[own])
    while t >= 0 and last - t < pending.shape[1] and _only_slot(P, t) == own:
        for k in range(P.site_start[t], P.site_start[t + 1]):
            add_site(P, S, k, O, c[k])
            z = 0.0
            for e in range(P.z_start[k], P.z_start[k + 1]):
                z += S.z[e] if P.slot[P.z_from[e]] == own else 0.0
            for e in range(P.z_start[k], P.z_start[k + 1]):
                line[P.slot[P.z_from[e]]] += c[k] * z * S.z[e]
            corner += c[k] * z * z
        row, j = P.row_start[t], P.shock_start[t]
        R, A = S.R[P.r_start[j]], S.A[P.a_start[row]]
        F.spread[j] = spread = 1.0 / (S.precision[j] + R * R * corner)
        if not 0.0 < spread < math.inf:
            return -2
        shrink, root, gain, kept = (
            S.precision[j] * spread,
            R * math.sqrt(spread),
            F.gain[j],
            F.kept[row],
        )
        for i in range(m):
            value = line[i]
            gain[i], kept[i], line[i] = R * spread * value, shrink * value, A * shrink * value
            pending[i, last - t] = root * value
        gain[own], kept[own] = R * spread * corner, shrink * corner
        corner *= A * A * shrink
        t -= 1
    O[own, own] = corner
    note_peaks(F)
    for i in range(m):
        for n in range(i + 1):
            O[i, n] = O[n, i] = O[i, n] - dot(pending[i, : last - t], pending[n, : last - t])
    for i in range(m):
        O[own, i] = O[i, own] = line[i]
    O[own, own] = F.work[2, 3, own] = F.work[2, 4, own] = corner
    return t


@allocating
def factor(P: Pattern, S: Values, c: Array, F: Factor) -> bool:
    """Fill F for the curvatures c (K,). Return whether the posterior is proper."""
    return _factor(P, S, c, F, np.empty((F.gain.shape[1], _STRETCH)))


@loop
def _factor(P: Pattern, S: Values, c: Array, F: Factor, pending: Array) -> bool:
    O, t = F.work[0, : F.gain.shape[1]], P.row_start.size - 2
    clear(O)
    clear(F.work[2, :5])
    while t >= 0:
        if t > 0 and 0 <= _only_slot(P, t) == _only_slot(P, t - 1):
            t = _stretch(P, S, c, F, t, pending)
            continue
        for k in range(P.site_start[t], P.site_start[t + 1]):
            add_site(P, S, k, O, c[k])
        if not eliminate(P, S, t, F):
            return False
        hand_back(P, S, t, F)
        pull_both(P, S, t, O, F.work[1])
        t -= 1
    return t == -1


@inline
def transition_rev(
    P: Pattern, S: Values, t: int, lines: Array, M: Array, A_bar: Array, work: Array
) -> None:
    """Add the entries of 2 X A M to A_bar, where `lines` are those of X for the rows of step t."""
    if not A_bar.size:
        return
    for i in range(P.row_start[t], P.row_start[t + 1]):
        assign(work[0], lines[i - P.row_start[t]])
        pull(P, S, t, work[0], work[1])
        for e in range(P.a_start[i], P.a_start[i + 1]):
            A_bar[e] += 2.0 * dot(work[0], M[P.slot[P.a_from[e]]])


@inline
def eliminate_rev(
    P: Pattern, S: Values, t: int, F: Factor, F_bar: FactorBar, S_bar: Values
) -> None:
    """Carry W = F.work[0], the adjoint of O, across the shocks of step t."""
    # With O' = O - g g' / d, gain = g / d, g = O R and d = precision + R' g:
    #   g_bar = gain_bar / d - 2 W gain,   q = d_bar + gain' W gain - gain_bar' gain / d,
    #   W += sym(g_bar R') + q R R',       R_bar = O' g_bar + (2 d d_bar - gain_bar' gain) gain.
    m = F.gain.shape[1]
    W, lines, y = F.work[0, :m], F.work[1], F.work[2, 0]
    first, last = P.row_start[t], P.row_start[t + 1]
    for i in range(first, last):
        assign(lines[i - first], F.kept[i])
    for j in range(P.shock_start[t], P.shock_start[t + 1]):
        gain, spread = F.gain[j], F.spread[j]
        overlap = dot(F_bar.gain[j], gain)
        q = F_bar.d[j] - overlap * spread
        for i in range(m):
            product = dot(W[i], gain)
            q += gain[i] * product
            y[i] = 0.5 * spread * F_bar.gain[j, i] - product  # half of g_bar
        if S_bar.R.size:
            along = 2.0 * F_bar.d[j] / spread - overlap
            for e in range(P.r_start[j], P.r_start[j + 1]):
                i = P.r_to[e]
                S_bar.R[e] += 2.0 * dot(lines[i - first], y) + along * gain[P.slot[i]]
            for i in range(first, last):
                add_scaled(lines[i - first], gain[P.slot[i]] / spread, gain)
        add_shock(P, S, j, W, y, q)


@addressed
def factor_rev(
    P: Pattern, S: Values, c: Array, F: Factor, F_bar: FactorBar, S_bar: Values, c_bar: Array
) -> None:
    W = F.work[0, : F.gain.shape[1]]
    clear(W)
    for t in range(P.row_start.size - 1):
        transition_rev(P, S, t, F.kept[P.row_start[t] :], W, S_bar.A, F.work[2])
        push_both(P, S, t, W, F.work[1])
        eliminate_rev(P, S, t, F, F_bar, S_bar)
        for k in range(P.site_start[t], P.site_start[t + 1]):
            c_bar[k] += read_site(P, S, k, W, c[k], S_bar.z)


@addressed
def backward(P: Pattern, S: Values, F: Factor, b: Array, eta: Array, h: Array, r: Array) -> None:
    """Filter the slopes b (K,) at a path with shocks eta (J,), whose prior slope is -precision eta.

    Fills h (J,) and r (I,). If the path is the posterior mean, h is zero and r is the derivative of
    the log posterior with respect to u.
    """
    w = F.work[2, 0]
    clear(F.work[2, :1])
    for t in range(P.row_start.size - 2, -1, -1):
        for k in range(P.site_start[t], P.site_start[t + 1]):
            for e in range(P.z_start[k], P.z_start[k + 1]):
                w[P.slot[P.z_from[e]]] += b[k] * S.z[e]
        for j in range(P.shock_start[t + 1] - 1, P.shock_start[t] - 1, -1):
            total = -S.precision[j] * eta[j]
            for e in range(P.r_start[j], P.r_start[j + 1]):
                total += S.R[e] * w[P.slot[P.r_to[e]]]
            h[j] = total
            add_scaled(w, -total, F.gain[j])
        for i in range(P.row_start[t], P.row_start[t + 1]):
            r[i] = w[P.slot[i]]
        pull(P, S, t, w, F.work[2, 1])


@addressed
def forward(
    P: Pattern, S: Values, F: Factor, h: Array, drift: float, x: Array, eta: Array, s: Array
) -> None:
    """Follow the chain without noise, filling x (I,), eta (J,) and s (K,).

    `drift` scales u and the offsets: it is 1 for a path and 0 for a change in one.
    """
    state = F.work[2, 0]
    clear(F.work[2, :1])
    for t in range(P.row_start.size - 1):
        for i in range(P.row_start[t], P.row_start[t + 1]):
            total = drift * S.u[i]
            for e in range(P.a_start[i], P.a_start[i + 1]):
                total += S.A[e] * x[P.a_from[e]]
            x[i] = state[P.slot[i]] = total
        for j in range(P.shock_start[t], P.shock_start[t + 1]):
            eta[j] = shock = h[j] * F.spread[j] - dot(F.gain[j], state)
            for e in range(P.r_start[j], P.r_start[j + 1]):
                i = P.r_to[e]
                x[i] = state[P.slot[i]] = x[i] + S.R[e] * shock
        for k in range(P.site_start[t], P.site_start[t + 1]):
            total = drift * S.offset[k]
            for e in range(P.z_start[k], P.z_start[k + 1]):
                total += S.z[e] * x[P.z_from[e]]
            s[k] = total


@inline
def spread(P: Pattern, S: Values, t: int, F: Factor, C: Covariance) -> None:
    """Carry the covariance C.last across the shocks of step t."""
    X, y = C.last, F.work[2, 0]
    for j in range(P.shock_start[t], P.shock_start[t + 1]):
        for i in range(y.size):
            C.cross[j, i] = dot(X[i], F.gain[j])
            y[i] = -C.cross[j, i]
        add_shock(P, S, j, X, y, dot(F.gain[j], C.cross[j]) + F.spread[j])


@addressed
def variance(P: Pattern, S: Values, F: Factor, C: Covariance) -> None:
    """Fill C with the posterior variance of each signal."""
    clear(C.last)
    for t in range(P.row_start.size - 1):
        for i in range(P.row_start[t], P.row_start[t + 1]):
            assign(C.replaced[i], C.last[P.slot[i]])
        push_both(P, S, t, C.last, F.work[1])
        spread(P, S, t, F, C)
        for k in range(P.site_start[t], P.site_start[t + 1]):
            C.V[k] = read_site(P, S, k, C.last, 0.0, C.V[:0])


@inline
def restore(P: Pattern, t: int, C: Covariance) -> None:
    """Take the covariance back to where it was before step t."""
    for i in range(P.row_start[t], P.row_start[t + 1]):
        for n in range(C.last.shape[0]):
            C.last[P.slot[i], n] = C.last[n, P.slot[i]] = C.replaced[i, n]


@inline
def spread_rev(
    P: Pattern, S: Values, t: int, F: Factor, C: Covariance, F_bar: FactorBar, S_bar: Values
) -> None:
    """Carry U = F.work[0], the adjoint of the covariance X, back across the shocks of step t."""
    # A shock maps X to M X M' + R R' / d, with M = I - R gain'. With p = U R, q = R' p, and v the
    # shock's variance: d_bar = -q / d**2, gain_bar = 2 (q cross - X p), R_bar = 2 (v p - U cross).
    m = F.gain.shape[1]
    X, U, y, p = C.last, F.work[0, :m], F.work[2, 0], F.work[2, 1]
    for j in range(P.shock_start[t + 1] - 1, P.shock_start[t] - 1, -1):
        gain, cross = F.gain[j], C.cross[j]
        v = dot(gain, cross) + F.spread[j]
        assign(y, cross)
        add_shock(P, S, j, X, y, -v)
        q = times_shock(P, S, j, U, p)
        F_bar.d[j] -= q * F.spread[j] ** 2
        for i in range(m):
            F_bar.gain[j, i] += 2.0 * (q * cross[i] - dot(X[i], p))
        if S_bar.R.size:
            for e in range(P.r_start[j], P.r_start[j + 1]):
                i = P.slot[P.r_to[e]]
                S_bar.R[e] += 2.0 * (v * p[i] - dot(U[i], cross))
        add_scaled(p, -0.5 * q, gain)
        for i in range(m):
            for n in range(m):
                U[i, n] -= gain[i] * p[n] + p[i] * gain[n]


@inline
def sites_rev(
    P: Pattern, S: Values, t: int, U: Array, X: Array, V_bar: Array, S_bar: Values
) -> None:
    for k in range(P.site_start[t], P.site_start[t + 1]):
        add_site(P, S, k, U, V_bar[k])
        if S_bar.z.size:
            read_site(P, S, k, X, V_bar[k], S_bar.z)


@inline
def lines_of(P: Pattern, t: int, M: Array, out: Array) -> None:
    """Copy the lines of M that belong to the rows of step t."""
    for i in range(P.row_start[t], P.row_start[t + 1]):
        assign(out[i - P.row_start[t]], M[P.slot[i]])


@addressed
def variance_rev(
    P: Pattern, S: Values, F: Factor, C: Covariance, V_bar: Array, F_bar: FactorBar, S_bar: Values
) -> None:
    """Reverse `variance`, using up C.last."""
    U = F.work[0, : F.gain.shape[1]]
    clear(U)
    for t in range(P.row_start.size - 2, -1, -1):
        sites_rev(P, S, t, U, C.last, V_bar, S_bar)
        spread_rev(P, S, t, F, C, F_bar, S_bar)
        restore(P, t, C)
        lines_of(P, t, U, F.work[1])
        transition_rev(P, S, t, F.work[1], C.last, S_bar.A, F.work[2])
        pull_both(P, S, t, U, F.work[1])
