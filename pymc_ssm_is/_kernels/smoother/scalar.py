"""The passes of `sparse` for a state of one slot, which then stays in a register.

Such a system has one row per step, and one entry per shock, per site and per row after the first.
So row t has the coefficient A[t - 1], and R and z are indexed like the shocks and the sites.
"""

import math

import numpy as np

from ..._arrays import Array
from ..compile.jit import addressed, inline, loop
from ..numerics.special import fused
from ..system.structures import Covariance, Factor, FactorBar, Pattern, Values

#: Unsigned indices spare each access its test for a negative one.
_ONE = np.uint64(1)
#: Steps between two divisions in `_plain_factor`. More would overflow for ordinary curvatures.
_BLOCK = 4


@inline
def _is_plain(P: Pattern) -> bool:
    """Return whether each step has one shock and one site, so that no inner loops are needed."""
    # The differences are gathered bit by bit: without a branch, the loop vectorises.
    odd = np.uint32(0)
    for t in range(P.site_start.size):
        odd |= (P.site_start[t] ^ np.uint32(t)) | (P.shock_start[t] ^ np.uint32(t))
    return bool(odd == 0)


@loop
def _plain_factor(S: Values, c: Array, F: Factor) -> bool:
    """Do `factor` for a plain system. Return False if it is improper, or if a product overflows.

    Each step of the usual recursion waits for the division in the step before. Here O is held as
    the fraction top / bottom, whose recursion has none, and is divided out once in each block.
    """
    top = 0.0
    sound = True
    for block in range(c.size, 0, -_BLOCK):
        bottom = 1.0
        O = 0.0
        for step in range(block - 1, max(block - 1 - _BLOCK, -1), -1):
            t = np.uint64(step)
            top += c[t] * S.z[t] ** 2 * bottom
            before = bottom
            bottom = S.precision[t] * bottom + S.R[t] ** 2 * top  # the pivot is bottom / before
            inverse = 1.0 / bottom
            F.variance[t] = variance = before * inverse
            sound &= (variance > 0.0) & (variance < math.inf)
            F.gain[t, 0] = top * inverse * S.R[t]
            F.kept[t, 0] = top * inverse * S.precision[t]
            top *= S.precision[t] * (S.A[t - _ONE] ** 2 if step else 0.0)
            O = top * inverse
        top = O
    return sound


@addressed
def factor(P: Pattern, S: Values, c: Array, F: Factor) -> bool:
    """Fill F for the curvatures c (K,). Return whether the posterior is proper."""
    if _is_plain(P) and _plain_factor(S, c, F):
        return True
    O = 0.0
    j = np.uint64(F.variance.size)
    k = np.uint64(c.size)
    for step in range(S.u.size - 1, -1, -1):
        t = np.uint64(step)
        while k > P.site_start[t]:
            k -= _ONE
            O += c[k] * S.z[k] ** 2
        while j > P.shock_start[t]:
            j -= _ONE
            d = S.precision[j] + S.R[j] ** 2 * O
            if not 0.0 < d < math.inf:
                return False
            O /= d
            F.variance[j] = 1.0 / d
            F.gain[j, 0] = O * S.R[j]
            O *= S.precision[j]
        F.kept[t, 0] = O
        if step > 0:
            O *= S.A[t - _ONE] ** 2
    return True


@addressed
def factor_rev(
    P: Pattern, S: Values, c: Array, F: Factor, F_bar: FactorBar, S_bar: Values, c_bar: Array
) -> None:
    """Reverse `factor`, adding to S_bar and c_bar; see `sparse.eliminate_rev`."""
    W = 0.0  # the adjoint of O
    j = k = np.uint64(0)
    for step in range(S.u.size):
        t = np.uint64(step)
        O = F.kept[t, 0]
        if step > 0:
            if S_bar.A.size:
                S_bar.A[t - _ONE] += 2.0 * O * S.A[t - _ONE] * W
            W *= S.A[t - _ONE] ** 2
        while j < P.shock_start[t + _ONE]:
            R = S.R[j]
            variance = F.variance[j]
            gain, gain_bar = F.gain[j, 0], F_bar.gain[j, 0]
            if S_bar.R.size:
                g_bar = variance * gain_bar - 2.0 * W * gain
                S_bar.R[j] += O * g_bar + (2.0 * F_bar.d[j] / variance - gain_bar * gain) * gain
                O += gain * gain / variance
            shrink = S.precision[j] * variance  # 1 - R gain
            W = shrink**2 * W + R * (shrink * variance * gain_bar + R * F_bar.d[j])
            j += _ONE
        while k < P.site_start[t + _ONE]:
            c_bar[k] += S.z[k] ** 2 * W
            if S_bar.z.size:
                S_bar.z[k] += 2.0 * c[k] * S.z[k] * W
            k += _ONE


@addressed
def backward(P: Pattern, S: Values, F: Factor, b: Array, eta: Array, h: Array, r: Array) -> None:
    """Filter the slopes b at a path with shocks eta, filling h and r; see `sparse.backward`."""
    w = 0.0
    if _is_plain(P):
        for step in range(b.size - 1, -1, -1):
            t = np.uint64(step)
            A = S.A[t - _ONE] if step else 0.0
            own = b[t] * S.z[t]
            prior = S.precision[t] * eta[t]
            shrink = S.precision[t] * F.variance[t]
            rest = shrink * own + F.gain[t, 0] * prior
            h[t] = S.R[t] * (w + own) - prior
            r[t] = fused(shrink, w, rest)
            # This is A r[t], written so that a step waits for one instruction of the last.
            w = fused(A * shrink, w, A * rest)
        return
    j = np.uint64(h.size)
    k = np.uint64(b.size)
    for step in range(S.u.size - 1, -1, -1):
        t = np.uint64(step)
        while k > P.site_start[t]:
            k -= _ONE
            w += b[k] * S.z[k]
        while j > P.shock_start[t]:
            j -= _ONE
            h[j] = S.R[j] * w - S.precision[j] * eta[j]
            w = S.precision[j] * F.variance[j] * w + S.precision[j] * F.gain[j, 0] * eta[j]
        r[t] = w
        if step > 0:
            w *= S.A[t - _ONE]


@addressed
def forward(
    P: Pattern, S: Values, F: Factor, h: Array, drift: float, x: Array, eta: Array, s: Array
) -> None:
    """Follow the chain without noise, filling x, eta and s; see `sparse.forward`."""
    state = 0.0
    if _is_plain(P):
        for step in range(s.size):
            t = np.uint64(step)
            A = S.A[t - _ONE] if step else 0.0
            u = drift * S.u[t]
            mean = h[t] * F.variance[t]
            shrink = S.precision[t] * F.variance[t]
            eta[t] = mean - F.gain[t, 0] * (u + A * state)
            x[t] = state = fused(shrink * A, state, shrink * u + S.R[t] * mean)
            s[t] = drift * S.offset[t] + S.z[t] * state
        return
    j = k = np.uint64(0)
    for step in range(S.u.size):
        t = np.uint64(step)
        state = drift * S.u[t] + (S.A[t - _ONE] * state if step > 0 else 0.0)
        while j < P.shock_start[t + _ONE]:
            mean = h[j] * F.variance[j]
            eta[j] = mean - F.gain[j, 0] * state
            state = S.precision[j] * F.variance[j] * state + S.R[j] * mean
            j += _ONE
        x[t] = state
        while k < P.site_start[t + _ONE]:
            s[k] = drift * S.offset[k] + S.z[k] * state
            k += _ONE


@addressed
def variance(P: Pattern, S: Values, F: Factor, C: Covariance) -> None:
    """Fill C with the posterior variance of each signal.

    Here C.cross keeps the variance of the state before each shock, which is simpler to reverse.
    """
    X = 0.0
    j = k = np.uint64(0)
    for step in range(S.u.size):
        t = np.uint64(step)
        C.replaced[t, 0] = X
        if step > 0:
            X *= S.A[t - _ONE] ** 2
        while j < P.shock_start[t + _ONE]:
            C.cross[j, 0] = X
            X = (S.precision[j] * F.variance[j]) ** 2 * X + S.R[j] ** 2 * F.variance[j]
            j += _ONE
        while k < P.site_start[t + _ONE]:
            C.V[k] = S.z[k] ** 2 * X
            k += _ONE
    C.last[0, 0] = X


@addressed
def variance_rev(
    P: Pattern, S: Values, F: Factor, C: Covariance, V_bar: Array, F_bar: FactorBar, S_bar: Values
) -> None:
    """Reverse `variance`; see `sparse.shock_covariance_rev`."""
    X = C.last[0, 0]
    U = 0.0  # the adjoint of X
    j = np.uint64(F.variance.size)
    k = np.uint64(V_bar.size)
    for step in range(S.u.size - 1, -1, -1):
        t = np.uint64(step)
        while k > P.site_start[t]:
            k -= _ONE
            U += V_bar[k] * S.z[k] ** 2
            if S_bar.z.size:
                S_bar.z[k] += 2.0 * V_bar[k] * S.z[k] * X
        while j > P.shock_start[t]:
            j -= _ONE
            R = S.R[j]
            variance = F.variance[j]
            before = C.cross[j, 0]
            shrink = S.precision[j] * variance
            F_bar.d[j] -= U * (R * variance) ** 2
            F_bar.gain[j, 0] -= 2.0 * U * R * shrink * before
            if S_bar.R.size:
                S_bar.R[j] += 2.0 * U * (R * variance - F.gain[j, 0] * shrink * before)
            U *= shrink**2
        X = C.replaced[t, 0]
        if step > 0:
            if S_bar.A.size:
                S_bar.A[t - _ONE] += 2.0 * U * S.A[t - _ONE] * X
            U *= S.A[t - _ONE] ** 2
