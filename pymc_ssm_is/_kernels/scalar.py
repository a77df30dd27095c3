"""The passes of `sparse` for a state of one slot, which then stays in a register.

Such a system has one row per step, and one entry per shock, per site and per row after the first.
So row t has the coefficient A[t - 1], and R and z are indexed like the shocks and the sites.
"""

import math

from .jit import Array, addressed
from .system import Covariance, Factor, FactorBar, Pattern, Values


@addressed
def factor(P: Pattern, S: Values, c: Array, F: Factor) -> bool:
    O = 0.0
    j, k = F.spread.size, c.size
    for t in range(S.u.size - 1, -1, -1):
        while k > P.site_start[t]:
            k -= 1
            O += c[k] * S.z[k] ** 2
        while j > P.shock_start[t]:
            j -= 1
            d = S.precision[j] + S.R[j] ** 2 * O
            if not 0.0 < d < math.inf:
                return False
            O /= d
            F.spread[j] = 1.0 / d
            F.gain[j, 0] = O * S.R[j]
            O *= S.precision[j]
        F.kept[t, 0] = O
        if t > 0:
            O *= S.A[t - 1] ** 2
    return True


@addressed
def factor_rev(
    P: Pattern, S: Values, c: Array, F: Factor, F_bar: FactorBar, S_bar: Values, c_bar: Array
) -> None:
    W = 0.0
    j = k = 0
    for t in range(S.u.size):
        O = F.kept[t, 0]
        if t > 0:
            if S_bar.A.size:
                S_bar.A[t - 1] += 2.0 * O * S.A[t - 1] * W
            W *= S.A[t - 1] ** 2
        while j < P.shock_start[t + 1]:
            R, gain, spread, gain_bar = S.R[j], F.gain[j, 0], F.spread[j], F_bar.gain[j, 0]
            if S_bar.R.size:
                g_bar = spread * gain_bar - 2.0 * W * gain
                S_bar.R[j] += O * g_bar + (2.0 * F_bar.d[j] / spread - gain_bar * gain) * gain
                O += gain * gain / spread
            shrink = S.precision[j] * spread  # 1 - R gain
            W = shrink**2 * W + R * (shrink * spread * gain_bar + R * F_bar.d[j])
            j += 1
        while k < P.site_start[t + 1]:
            c_bar[k] += S.z[k] ** 2 * W
            if S_bar.z.size:
                S_bar.z[k] += 2.0 * c[k] * S.z[k] * W
            k += 1


@addressed
def backward(P: Pattern, S: Values, F: Factor, b: Array, eta: Array, h: Array, r: Array) -> None:
    w = 0.0
    j, k = h.size, b.size
    for t in range(S.u.size - 1, -1, -1):
        while k > P.site_start[t]:
            k -= 1
            w += b[k] * S.z[k]
        while j > P.shock_start[t]:
            j -= 1
            h[j] = S.R[j] * w - S.precision[j] * eta[j]
            w = S.precision[j] * F.spread[j] * w + S.precision[j] * F.gain[j, 0] * eta[j]
        r[t] = w
        if t > 0:
            w *= S.A[t - 1]


@addressed
def forward(
    P: Pattern, S: Values, F: Factor, h: Array, drift: float, x: Array, eta: Array, s: Array
) -> None:
    state = 0.0
    j = k = 0
    for t in range(S.u.size):
        state = drift * S.u[t] + (S.A[t - 1] * state if t > 0 else 0.0)
        while j < P.shock_start[t + 1]:
            mean = h[j] * F.spread[j]
            eta[j] = mean - F.gain[j, 0] * state
            state = S.precision[j] * F.spread[j] * state + S.R[j] * mean
            j += 1
        x[t] = state
        while k < P.site_start[t + 1]:
            s[k] = drift * S.offset[k] + S.z[k] * state
            k += 1


@addressed
def variance(P: Pattern, S: Values, F: Factor, C: Covariance) -> None:
    # Here `cross` keeps the variance before each shock, which is simpler to reverse.
    X = 0.0
    j = k = 0
    for t in range(S.u.size):
        C.replaced[t, 0] = X
        if t > 0:
            X *= S.A[t - 1] ** 2
        while j < P.shock_start[t + 1]:
            C.cross[j, 0] = X
            X = (S.precision[j] * F.spread[j]) ** 2 * X + S.R[j] ** 2 * F.spread[j]
            j += 1
        while k < P.site_start[t + 1]:
            C.V[k] = S.z[k] ** 2 * X
            k += 1
    C.last[0, 0] = X


@addressed
def variance_rev(
    P: Pattern, S: Values, F: Factor, C: Covariance, V_bar: Array, F_bar: FactorBar, S_bar: Values
) -> None:
    U, X = 0.0, C.last[0, 0]
    j, k = F.spread.size, V_bar.size
    for t in range(S.u.size - 1, -1, -1):
        while k > P.site_start[t]:
            k -= 1
            U += V_bar[k] * S.z[k] ** 2
            if S_bar.z.size:
                S_bar.z[k] += 2.0 * V_bar[k] * S.z[k] * X
        while j > P.shock_start[t]:
            j -= 1
            R, spread, before = S.R[j], F.spread[j], C.cross[j, 0]
            shrink = S.precision[j] * spread
            F_bar.d[j] -= U * (R * spread) ** 2
            F_bar.gain[j, 0] -= 2.0 * U * R * shrink * before
            if S_bar.R.size:
                S_bar.R[j] += 2.0 * U * (R * spread - F.gain[j, 0] * shrink * before)
            U *= shrink**2
        X = C.replaced[t, 0]
        if t > 0:
            if S_bar.A.size:
                S_bar.A[t - 1] += 2.0 * U * S.A[t - 1] * X
            U *= S.A[t - 1] ** 2
