"""The Kalman filter and smoother for any system, in information form.

The filter runs backwards in time. It carries the information -x' O x / 2 + w' x that all later
sites hold about the state, and integrates out one shock at a time:

    g = O R    d = precision + R' g    h = R' w + e    O -= g g' / d    w -= g h / d

where e is a linear term on the shock. Between steps O <- A' O A and w <- A' w. What is left is the
posterior as a chain that runs forwards (see `Factor`), from which means, variances and draws each
take one pass. No variance is ever inverted, so singular noise, zero or negative curvature and
diffuse starts need no special case. The posterior is proper exactly if every pivot d is positive.
"""

import math

import numpy as np

from ..._arrays import Array
from ..compile.jit import addressed, allocating, inline, loop, view
from ..numerics.vectors import add_scaled, assign, clear, dot, fill
from ..system.steps import add_shock, add_site, pull, pull_both, push_both, read_site, times_shock
from ..system.structures import (
    CARRIED,
    OTHER_SPARE,
    PEAK_EVER,
    PEAK_LATELY,
    SPARE,
    SPARE_LINES,
    VECTORS,
    Covariance,
    Factor,
    FactorBar,
    Pattern,
    Values,
    n_steps,
)

#: A pivot this far below the terms that cancelled in it has fewer than three digits left.
CANCELLATION = 2e-13
#: The most steps in a `_stretch`. It bounds the scratch space, and is long enough for the one
#: update of the whole matrix to cost little beside the steps.
_LONGEST_STRETCH = 64
#: What `_only_slot` returns for a step that does more.
_NO_SLOT = -1
#: What `_stretch` returns in place of the next step. It ends the loop, and differs from the -1 that
#: follows step 0.
_IMPROPER = -2


@view
def carried(F: Factor) -> Array:
    """Return the scratch matrix (m, m) that a pass takes from step to step."""
    return F.work[CARRIED, : F.gain.shape[1]]


@inline
def note_peaks(F: Factor) -> None:
    """Record how large the information on each slot has been, to judge pivots by.

    A pivot is a difference of terms of that size, so one far below it is rounding error. A diffuse
    shock is held to the largest ever, since nothing else shows that it is not identified. For any
    other the record fades, as new observations outweigh old rounding errors.
    """
    for i in range(F.gain.shape[1]):
        information = F.work[CARRIED, i, i]
        F.work[VECTORS, PEAK_EVER, i] = max(F.work[VECTORS, PEAK_EVER, i], information)
        F.work[VECTORS, PEAK_LATELY, i] = max(0.5 * F.work[VECTORS, PEAK_LATELY, i], information)


@view
def peaks_for(F: Factor, precision: float) -> Array:
    """Return the record of `note_peaks` (m,) that a shock of this prior precision is held to."""
    return F.work[VECTORS, PEAK_EVER if precision == 0.0 else PEAK_LATELY]


@inline
def eliminate(P: Pattern, S: Values, t: int, F: Factor) -> bool:
    """Integrate the shocks of step t out of the carried O. Return whether all pivots are sound."""
    O = F.work[CARRIED]
    g = F.work[VECTORS, SPARE]
    m = g.size
    for j in range(P.shock_start[t + 1] - 1, P.shock_start[t] - 1, -1):
        note_peaks(F)
        d = S.precision[j] + times_shock(P, S, j, O, g)
        peaks = peaks_for(F, S.precision[j])
        cancelled = 0.0
        for e in range(P.r_start[j], P.r_start[j + 1]):
            cancelled += S.R[e] ** 2 * peaks[P.slot[P.r_to[e]]]
        if not CANCELLATION * cancelled < d < math.inf:
            return False

        # O -= g g' / d. With g scaled by sqrt(1 / d), it stays exactly symmetric.
        root = 1.0 / math.sqrt(d)
        F.variance[j] = root * root
        own = P.slot[P.r_to[P.r_start[j]]]
        own_line = F.work[VECTORS, OTHER_SPARE]
        for i in range(m):
            own_line[i] = O[own, i]
            g[i] *= root
            F.gain[j, i] = g[i] * root
        for i in range(m):
            add_scaled(O[i], -g[i], g)

        if P.r_start[j + 1] == P.r_start[j] + 1:
            # The line of a shock's only slot just shrinks: spare it the subtraction's rounding.
            shrink = S.precision[j] * F.variance[j]
            F.work[VECTORS, PEAK_EVER, own] *= shrink
            F.work[VECTORS, PEAK_LATELY, own] *= shrink
            for i in range(m):
                O[own, i] = O[i, own] = shrink * own_line[i]
    return True


@inline
def retire_rows(P: Pattern, S: Values, t: int, F: Factor) -> None:
    """Save the lines of the rows of step t, and pass their peaks on to the rows that they read."""
    first = P.row_start[t]
    for i in range(first, P.row_start[t + 1]):
        assign(F.kept[i], F.work[CARRIED, P.slot[i]])
    old = F.work[VECTORS, SPARE]
    for record in range(PEAK_EVER, PEAK_LATELY + 1):
        peak = F.work[VECTORS, record]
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
    i = P.row_start[t]
    if P.row_start[t + 1] != i + 1 or P.shock_start[t + 1] != P.shock_start[t] + 1:
        return _NO_SLOT
    e = P.a_start[i]
    if P.a_start[i + 1] != e + 1 or P.slot[P.a_from[e]] != P.slot[i]:
        return _NO_SLOT
    return P.slot[i]


@loop
def _stretch(P: Pattern, S: Values, c: Array, F: Factor, last: int, pending: Array) -> int:
    """Do the steps from `last` back for as long as one slot moves beside static ones.

    That is a random walk or an AR(1) with regression coefficients. Such steps read only the moving
    slot's line of O. What they take from the rest of O waits in `pending` (m, steps), and is
    subtracted once at the end. Returns the next step to do, or _IMPROPER.
    """
    m = F.gain.shape[1]
    own = _only_slot(P, last)
    O = F.work[CARRIED]
    line = F.work[VECTORS, SPARE]
    assign(line, O[own])
    corner = O[own, own]  # held apart from the line, since the transition scales it twice

    t = last
    while t >= 0 and last - t < pending.shape[1] and _only_slot(P, t) == own:
        for k in range(P.site_start[t], P.site_start[t + 1]):
            add_site(P, S, k, O, c[k])
            z = 0.0
            for e in range(P.z_start[k], P.z_start[k + 1]):
                z += S.z[e] if P.slot[P.z_from[e]] == own else 0.0
            for e in range(P.z_start[k], P.z_start[k + 1]):
                line[P.slot[P.z_from[e]]] += c[k] * z * S.z[e]
            corner += c[k] * z * z

        row = P.row_start[t]
        j = P.shock_start[t]
        R = S.R[P.r_start[j]]
        A = S.A[P.a_start[row]]
        F.variance[j] = variance = 1.0 / (S.precision[j] + R * R * corner)
        if not 0.0 < variance < math.inf:
            return _IMPROPER
        shrink = S.precision[j] * variance
        root = R * math.sqrt(variance)
        gain = F.gain[j]
        kept = F.kept[row]
        for i in range(m):
            value = line[i]
            gain[i] = R * variance * value
            kept[i] = shrink * value
            line[i] = A * shrink * value
            pending[i, last - t] = root * value
        gain[own] = R * variance * corner
        kept[own] = shrink * corner
        corner *= A * A * shrink
        t -= 1

    O[own, own] = corner
    note_peaks(F)
    done = last - t
    for i in range(m):
        for n in range(i + 1):
            O[i, n] = O[n, i] = O[i, n] - dot(pending[i, :done], pending[n, :done])
    for i in range(m):
        O[own, i] = O[i, own] = line[i]
    O[own, own] = corner
    F.work[VECTORS, PEAK_EVER, own] = F.work[VECTORS, PEAK_LATELY, own] = corner
    return t


@allocating
def factor(P: Pattern, S: Values, c: Array, F: Factor) -> bool:
    """Fill F for the curvatures c (K,). Return whether the posterior is proper."""
    return _factor(P, S, c, F, np.empty((F.gain.shape[1], _LONGEST_STRETCH)))


@loop
def _factor(P: Pattern, S: Values, c: Array, F: Factor, pending: Array) -> bool:
    """Do the work of `factor`, apart from it so that the loops count no references."""
    O = carried(F)
    clear(O)
    clear(F.work[VECTORS, : PEAK_LATELY + 1])
    t = n_steps(P) - 1
    while t >= 0:
        if t > 0 and _NO_SLOT < _only_slot(P, t) == _only_slot(P, t - 1):
            t = _stretch(P, S, c, F, t, pending)
            continue
        for k in range(P.site_start[t], P.site_start[t + 1]):
            add_site(P, S, k, O, c[k])
        if not eliminate(P, S, t, F):
            return False
        retire_rows(P, S, t, F)
        pull_both(P, S, t, O, F.work[SPARE_LINES])
        t -= 1
    return t != _IMPROPER


@inline
def transition_rev(
    P: Pattern, S: Values, t: int, lines: Array, M: Array, A_bar: Array, F: Factor
) -> None:
    """Add the entries of 2 X A M to A_bar, where `lines` are those of X for the rows of step t."""
    if not A_bar.size:
        return
    line = F.work[VECTORS, SPARE]
    for i in range(P.row_start[t], P.row_start[t + 1]):
        assign(line, lines[i - P.row_start[t]])
        pull(P, S, t, line, F.work[VECTORS, OTHER_SPARE])
        for e in range(P.a_start[i], P.a_start[i + 1]):
            A_bar[e] += 2.0 * dot(line, M[P.slot[P.a_from[e]]])


@inline
def eliminate_rev(
    P: Pattern, S: Values, t: int, F: Factor, F_bar: FactorBar, S_bar: Values
) -> None:
    """Reverse `eliminate`, taking the carried W, the adjoint of O, across the shocks of step t."""
    # With O' = O - g g' / d, gain = g / d, g = O R and d = precision + R' g:
    #   g_bar = gain_bar / d - 2 W gain,   q = d_bar + gain' W gain - gain_bar' gain / d,
    #   W += sym(g_bar R') + q R R',       R_bar = O' g_bar + (2 d d_bar - gain_bar' gain) gain.
    W = carried(F)
    half_g_bar = F.work[VECTORS, SPARE]
    first, last = P.row_start[t], P.row_start[t + 1]
    lines = F.work[SPARE_LINES]  # of O', for the step's rows; each shock is put back in turn
    for i in range(first, last):
        assign(lines[i - first], F.kept[i])

    for j in range(P.shock_start[t], P.shock_start[t + 1]):
        gain = F.gain[j]
        variance = F.variance[j]
        overlap = dot(F_bar.gain[j], gain)
        q = F_bar.d[j] - overlap * variance
        for i in range(gain.size):
            product = dot(W[i], gain)
            q += gain[i] * product
            half_g_bar[i] = 0.5 * variance * F_bar.gain[j, i] - product
        if S_bar.R.size:
            along_gain = 2.0 * F_bar.d[j] / variance - overlap
            for e in range(P.r_start[j], P.r_start[j + 1]):
                i = P.r_to[e]
                S_bar.R[e] += 2.0 * dot(lines[i - first], half_g_bar) + along_gain * gain[P.slot[i]]
            for i in range(first, last):
                add_scaled(lines[i - first], gain[P.slot[i]] / variance, gain)
        add_shock(P, S, j, W, half_g_bar, q)


@addressed
def factor_rev(
    P: Pattern, S: Values, c: Array, F: Factor, F_bar: FactorBar, S_bar: Values, c_bar: Array
) -> None:
    """Reverse `factor`, adding to S_bar and c_bar. It runs forwards in time."""
    W = carried(F)
    clear(W)
    for t in range(n_steps(P)):
        transition_rev(P, S, t, F.kept[P.row_start[t] :], W, S_bar.A, F)
        push_both(P, S, t, W, F.work[SPARE_LINES])
        eliminate_rev(P, S, t, F, F_bar, S_bar)
        for k in range(P.site_start[t], P.site_start[t + 1]):
            c_bar[k] += read_site(P, S, k, W, c[k], S_bar.z)


@addressed
def backward(P: Pattern, S: Values, F: Factor, b: Array, eta: Array, h: Array, r: Array) -> None:
    """Filter the slopes b (K,) at a path with shocks eta (J,), whose prior slope is -precision eta.

    Fills h (J,) and r (I,). If the path is the posterior mean, h is zero and r is the derivative of
    the log posterior with respect to u.
    """
    w = F.work[VECTORS, SPARE]
    fill(w, 0.0)
    for t in range(n_steps(P) - 1, -1, -1):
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
        pull(P, S, t, w, F.work[VECTORS, OTHER_SPARE])


@addressed
def forward(
    P: Pattern, S: Values, F: Factor, h: Array, drift: float, x: Array, eta: Array, s: Array
) -> None:
    """Follow the chain without noise, filling x (I,), eta (J,) and s (K,).

    `drift` scales u and the offsets: it is 1 for a path and 0 for a change in one.
    """
    state = F.work[VECTORS, SPARE]
    fill(state, 0.0)
    for t in range(n_steps(P)):
        for i in range(P.row_start[t], P.row_start[t + 1]):
            total = drift * S.u[i]
            for e in range(P.a_start[i], P.a_start[i + 1]):
                total += S.A[e] * x[P.a_from[e]]
            x[i] = state[P.slot[i]] = total
        for j in range(P.shock_start[t], P.shock_start[t + 1]):
            eta[j] = shock = h[j] * F.variance[j] - dot(F.gain[j], state)
            for e in range(P.r_start[j], P.r_start[j + 1]):
                i = P.r_to[e]
                x[i] = state[P.slot[i]] = x[i] + S.R[e] * shock
        for k in range(P.site_start[t], P.site_start[t + 1]):
            total = drift * S.offset[k]
            for e in range(P.z_start[k], P.z_start[k + 1]):
                total += S.z[e] * x[P.z_from[e]]
            s[k] = total


@inline
def shock_covariance(P: Pattern, S: Values, t: int, F: Factor, C: Covariance) -> None:
    """Take the covariance C.last of the state across the shocks of step t."""
    X = C.last
    y = F.work[VECTORS, SPARE]
    for j in range(P.shock_start[t], P.shock_start[t + 1]):
        for i in range(y.size):
            C.cross[j, i] = dot(X[i], F.gain[j])
            y[i] = -C.cross[j, i]
        add_shock(P, S, j, X, y, dot(F.gain[j], C.cross[j]) + F.variance[j])


@addressed
def variance(P: Pattern, S: Values, F: Factor, C: Covariance) -> None:
    """Fill C with the posterior variance of each signal."""
    no_adjoint = C.V[:0]
    clear(C.last)
    for t in range(n_steps(P)):
        for i in range(P.row_start[t], P.row_start[t + 1]):
            assign(C.replaced[i], C.last[P.slot[i]])
        push_both(P, S, t, C.last, F.work[SPARE_LINES])
        shock_covariance(P, S, t, F, C)
        for k in range(P.site_start[t], P.site_start[t + 1]):
            C.V[k] = read_site(P, S, k, C.last, 0.0, no_adjoint)


@inline
def restore(P: Pattern, t: int, C: Covariance) -> None:
    """Put back the lines of the covariance that the rows of step t replaced."""
    for i in range(P.row_start[t], P.row_start[t + 1]):
        for n in range(C.last.shape[0]):
            C.last[P.slot[i], n] = C.last[n, P.slot[i]] = C.replaced[i, n]


@inline
def shock_covariance_rev(
    P: Pattern, S: Values, t: int, F: Factor, C: Covariance, F_bar: FactorBar, S_bar: Values
) -> None:
    """Reverse `shock_covariance`, taking X = C.last and its adjoint, the carried U, back."""
    # A shock maps X to M X M' + R R' / d, with M = I - R gain'. With p = U R, q = R' p, and v the
    # shock's variance: d_bar = -q / d**2, gain_bar = 2 (q cross - X p), R_bar = 2 (v p - U cross).
    m = F.gain.shape[1]
    X = C.last
    U = carried(F)
    y = F.work[VECTORS, SPARE]
    p = F.work[VECTORS, OTHER_SPARE]
    for j in range(P.shock_start[t + 1] - 1, P.shock_start[t] - 1, -1):
        gain = F.gain[j]
        cross = C.cross[j]
        v = dot(gain, cross) + F.variance[j]
        assign(y, cross)
        add_shock(P, S, j, X, y, -v)  # X as it was before the shock

        q = times_shock(P, S, j, U, p)
        F_bar.d[j] -= q * F.variance[j] ** 2
        for i in range(m):
            F_bar.gain[j, i] += 2.0 * (q * cross[i] - dot(X[i], p))
        if S_bar.R.size:
            for e in range(P.r_start[j], P.r_start[j + 1]):
                i = P.slot[P.r_to[e]]
                S_bar.R[e] += 2.0 * (v * p[i] - dot(U[i], cross))

        # U <- M' U M
        add_scaled(p, -0.5 * q, gain)
        for i in range(m):
            for n in range(m):
                U[i, n] -= gain[i] * p[n] + p[i] * gain[n]


@inline
def sites_rev(
    P: Pattern, S: Values, t: int, U: Array, X: Array, V_bar: Array, S_bar: Values
) -> None:
    """Reverse V = z' X z for the sites of step t, adding to U, the adjoint of X."""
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
    U = carried(F)
    lines = F.work[SPARE_LINES]
    clear(U)
    for t in range(n_steps(P) - 1, -1, -1):
        sites_rev(P, S, t, U, C.last, V_bar, S_bar)
        shock_covariance_rev(P, S, t, F, C, F_bar, S_bar)
        restore(P, t, C)
        lines_of(P, t, U, lines)
        transition_rev(P, S, t, lines, C.last, S_bar.A, F)
        pull_both(P, S, t, U, lines)
