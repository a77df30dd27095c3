"""The Kalman filter forwards in time, for filtered moments under Gaussian observations.

The covariance is X + kappa Y with kappa infinite, where Y comes from the diffuse shocks (Durbin and
Koopman 2012, sections 5.2 and 6.4).
"""

import math

import numpy as np

from ..._arrays import Array
from ..compile.jit import allocating, loop
from ..dispatch import calls
from ..dispatch.calls import Problem, Request
from ..dispatch.roles import OBSERVED
from ..system.statuses import OK
from ..system.steps import add_scaled, add_shock, assign, dot, push_both
from ..system.structures import Values
from .particles import LOG_2PI, fill

#: A diffuse variance this far below the largest so far is rounding error.
_ZERO = 1e-10


@loop
def _advance(problem: Problem, t: int, a: Array, X: Array, Y: Array, work: Array) -> None:
    P, S = problem.P, problem.S
    first = P.row_start[t]
    for i in range(first, P.row_start[t + 1]):
        work[0, i - first] = S.u[i]
        for e in range(P.a_start[i], P.a_start[i + 1]):
            work[0, i - first] += S.A[e] * a[P.slot[P.a_from[e]]]
    for i in range(first, P.row_start[t + 1]):
        a[P.slot[i]] = work[0, i - first]
    push_both(P, S, t, X, work)
    push_both(P, S, t, Y, work)
    for j in range(P.shock_start[t], P.shock_start[t + 1]):
        fill(work[0], 0.0)
        add_shock(P, S, j, X if S.precision[j] else Y, work[0], 1.0)


@loop
def _subtract(M: Array, scale: float, x: Array, y: Array) -> None:
    """M -= scale (x y' + y x') / 2."""
    for i in range(len(M)):
        for n in range(len(M)):
            M[i, n] -= 0.5 * scale * (x[i] * y[n] + y[i] * x[n])


@allocating
def estimate(problem: Problem, request: Request, S_bar: Values, p_bar: Array) -> tuple[int, float]:
    """Fill the summary (K, 3) with each site's predictive log density, mean and variance."""
    P, S, m, out = problem.P, problem.S, problem.m, request.summary
    # Two Newton steps from 0 find the top of each parabola, which is the observation itself.
    terms = np.zeros((5, S.offset.size))
    for again in range(3):
        calls.density(problem.table, calls.DERIVATIVES, terms[4:], terms, problem.p, terms, terms)
        for k in range(S.offset.size if again < 2 else 0):
            terms[4, k] -= terms[1, k] / terms[2, k] if terms[2, k] != 0.0 else 0.0
    X, Y, work, vectors = np.zeros((m, m)), np.zeros((m, m)), np.empty((m, m)), np.zeros((5, m))
    a, z, Xz, Yz, peak = vectors[0], vectors[1], vectors[2], vectors[3], vectors[4]
    total = 0.0
    for t in range(P.row_start.size - 1):
        _advance(problem, t, a, X, Y, work)
        for i in range(P.row_start[t], P.row_start[t + 1]):
            peak[P.slot[i]] = Y[P.slot[i], P.slot[i]]
        for k in range(P.site_start[t], P.site_start[t + 1]):
            fill(z, 0.0)
            size = 0.0
            for e in range(P.z_start[k], P.z_start[k + 1]):
                z[P.slot[P.z_from[e]]] = S.z[e]
                size += S.z[e] ** 2 * peak[P.slot[P.z_from[e]]]
            for i in range(m):
                Xz[i], Yz[i] = dot(X[i], z), dot(Y[i], z)
            mean, f, g = S.offset[k] + dot(z, a), dot(z, Xz), dot(z, Yz)
            diffuse, c, gap = g > _ZERO * size and size > 0.0, -terms[2, k], terms[4, k] - mean
            out[k, 0], out[k, 1], out[k, 2] = (
                terms[0, k],
                mean,
                math.inf if diffuse else max(f, 0.0),
            )
            if request.tails[k, 3] != OBSERVED or c == 0.0:
                continue
            if diffuse:
                out[k, 0] += 0.5 * (LOG_2PI - math.log(c * g))
                add_scaled(a, gap / g, Yz)
                add_scaled(Xz, -0.5 * (f + 1.0 / c) / g, Yz)
                _subtract(X, 2.0 / g, Xz, Yz)
                _subtract(Y, 1.0 / g, Yz, Yz)
                for i in range(m):
                    if Y[i, i] <= _ZERO * peak[i]:
                        fill(Y[i], 0.0)
                        assign(Y[:, i], Y[i])
            else:
                out[k, 0] -= 0.5 * (math.log1p(c * f) + gap * gap / (f + 1.0 / c))
                add_scaled(a, gap / (f + 1.0 / c), Xz)
                _subtract(X, 1.0 / (f + 1.0 / c), Xz, Xz)
            total += out[k, 0]
    return OK, total
