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


@inline
def _is_plain(P: Pattern) -> bool:
    """Whether each step has one shock and one site. The passes then run without inner loops."""
    odd = np.uint32(0)
    for t in range(P.site_start.size):
        odd |= (P.site_start[t] ^ np.uint32(t)) | (P.shock_start[t] ^ np.uint32(t))
    return bool(odd == 0)


@loop
def _plain_factor(S: Values, c: Array, F: Factor) -> bool:
    """O is held as top / bottom for a few steps, in which none waits for a division."""
    top, sound = 0.0, True
    for block in range(c.size, 0, -4):
        bottom, O = 1.0, 0.0
        for step in range(block - 1, max(block - 5, -1), -1):
            t = np.uint64(step)
            top += c[t] * S.z[t] ** 2 * bottom
            before, bottom = bottom, S.precision[t] * bottom + S.R[t] ** 2 * top
            inverse, onward = 1.0 / bottom, S.precision[t] * (S.A[t - _ONE] ** 2 if step else 0.0)
            F.spread[t] = spread = before * inverse
            sound &= (spread > 0.0) & (spread < math.inf)
            F.gain[t, 0], F.kept[t, 0] = top * inverse * S.R[t], top * inverse * S.precision[t]
            top *= onward
            O = top * inverse
        top = O
    return sound


@addressed
def factor(P: Pattern, S: Values, c: Array, F: Factor) -> bool:
    if _is_plain(P) and _plain_factor(S, c, F):  # which may fail by overflow alone
        return True
    O = 0.0
    j, k = np.uint64(F.spread.size), np.uint64(c.size)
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
            F.spread[j] = 1.0 / d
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
    W = 0.0
    j = k = np.uint64(0)
    for step in range(S.u.size):
        t = np.uint64(step)
        O = F.kept[t, 0]
        if step > 0:
            if S_bar.A.size:
                S_bar.A[t - _ONE] += 2.0 * O * S.A[t - _ONE] * W
            W *= S.A[t - _ONE] ** 2
        while j < P.shock_start[t + _ONE]:
            R, gain, spread, gain_bar = S.R[j], F.gain[j, 0], F.spread[j], F_bar.gain[j, 0]
            if S_bar.R.size:
                g_bar = spread * gain_bar - 2.0 * W * gain
                S_bar.R[j] += O * g_bar + (2.0 * F_bar.d[j] / spread - gain_bar * gain) * gain
                O += gain * gain / spread
            shrink = S.precision[j] * spread  # 1 - R gain
            W = shrink**2 * W + R * (shrink * spread * gain_bar + R * F_bar.d[j])
            j += _ONE
        while k < P.site_start[t + _ONE]:
            c_bar[k] += S.z[k] ** 2 * W
            if S_bar.z.size:
                S_bar.z[k] += 2.0 * c[k] * S.z[k] * W
            k += _ONE


@addressed
def backward(P: Pattern, S: Values, F: Factor, b: Array, eta: Array, h: Array, r: Array) -> None:
    w = 0.0
    if _is_plain(P):
        for step in range(b.size - 1, -1, -1):
            t = np.uint64(step)
            own, prior = b[t] * S.z[t], S.precision[t] * eta[t]
            shrink, A = S.precision[t] * F.spread[t], S.A[t - _ONE] if step else 0.0
            rest = shrink * own + F.gain[t, 0] * prior
            h[t], r[t] = S.R[t] * (w + own) - prior, fused(shrink, w, rest)
            w = fused(A * shrink, w, A * rest)
        return
    j, k = np.uint64(h.size), np.uint64(b.size)
    for step in range(S.u.size - 1, -1, -1):
        t = np.uint64(step)
        while k > P.site_start[t]:
            k -= _ONE
            w += b[k] * S.z[k]
        while j > P.shock_start[t]:
            j -= _ONE
            h[j] = S.R[j] * w - S.precision[j] * eta[j]
            w = S.precision[j] * F.spread[j] * w + S.precision[j] * F.gain[j, 0] * eta[j]
        r[t] = w
        if step > 0:
            w *= S.A[t - _ONE]


@addressed
def forward(
    P: Pattern, S: Values, F: Factor, h: Array, drift: float, x: Array, eta: Array, s: Array
) -> None:
    state = 0.0
    if _is_plain(P):
        for step in range(s.size):
            t = np.uint64(step)
            mean, u = h[t] * F.spread[t], drift * S.u[t]
            shrink, A = S.precision[t] * F.spread[t], S.A[t - _ONE] if step else 0.0
            eta[t] = mean - F.gain[t, 0] * (u + A * state)
            x[t] = state = fused(shrink * A, state, shrink * u + S.R[t] * mean)
            s[t] = drift * S.offset[t] + S.z[t] * state
        return
    j = k = np.uint64(0)
    for step in range(S.u.size):
        t = np.uint64(step)
        state = drift * S.u[t] + (S.A[t - _ONE] * state if step > 0 else 0.0)
        while j < P.shock_start[t + _ONE]:
            mean = h[j] * F.spread[j]
            eta[j] = mean - F.gain[j, 0] * state
            state = S.precision[j] * F.spread[j] * state + S.R[j] * mean
            j += _ONE
        x[t] = state
        while k < P.site_start[t + _ONE]:
            s[k] = drift * S.offset[k] + S.z[k] * state
            k += _ONE


@addressed
def variance(P: Pattern, S: Values, F: Factor, C: Covariance) -> None:
    # Here `cross` keeps the variance before each shock, which is simpler to reverse.
    X = 0.0
    j = k = np.uint64(0)
    for step in range(S.u.size):
        t = np.uint64(step)
        C.replaced[t, 0] = X
        if step > 0:
            X *= S.A[t - _ONE] ** 2
        while j < P.shock_start[t + _ONE]:
            C.cross[j, 0] = X
            X = (S.precision[j] * F.spread[j]) ** 2 * X + S.R[j] ** 2 * F.spread[j]
            j += _ONE
        while k < P.site_start[t + _ONE]:
            C.V[k] = S.z[k] ** 2 * X
            k += _ONE
    C.last[0, 0] = X


@addressed
def variance_rev(
    P: Pattern, S: Values, F: Factor, C: Covariance, V_bar: Array, F_bar: FactorBar, S_bar: Values
) -> None:
    U, X = 0.0, C.last[0, 0]
    j, k = np.uint64(F.spread.size), np.uint64(V_bar.size)
    for step in range(S.u.size - 1, -1, -1):
        t = np.uint64(step)
        while k > P.site_start[t]:
            k -= _ONE
            U += V_bar[k] * S.z[k] ** 2
            if S_bar.z.size:
                S_bar.z[k] += 2.0 * V_bar[k] * S.z[k] * X
        while j > P.shock_start[t]:
            j -= _ONE
            R, spread, before = S.R[j], F.spread[j], C.cross[j, 0]
            shrink = S.precision[j] * spread
            F_bar.d[j] -= U * (R * spread) ** 2
            F_bar.gain[j, 0] -= 2.0 * U * R * shrink * before
            if S_bar.R.size:
                S_bar.R[j] += 2.0 * U * (R * spread - F.gain[j, 0] * shrink * before)
            U *= shrink**2
        X = C.replaced[t, 0]
        if step > 0:
            if S_bar.A.size:
                S_bar.A[t - _ONE] += 2.0 * U * S.A[t - _ONE] * X
            U *= S.A[t - _ONE] ** 2
