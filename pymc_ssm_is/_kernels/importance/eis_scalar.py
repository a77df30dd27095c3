"""Efficient importance sampling with one signal per term, each fitted by quadrature.

A round regresses a site's residual f (see `approximation`) on (1, x, x**2) at the Gauss-Hermite
nodes x of its signal's marginal, weighting the nodes by exp(f), and adds the fitted parabola to the
site's own. This is the numerically accelerated form of Koopman, Lucas and Scharth (2015). It needs
no draws, and a fixed number of rounds is a smooth function of the system.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._arrays import Array
from ..compile.jit import allocating, inline, loop, routine
from ..dispatch import calls
from ..dispatch.calls import Problem, Request
from ..numerics.special import exp, log
from ..system.statuses import OK, SINGULAR
from ..system.steps import add_scaled
from ..system.structures import Approximation, ApproximationBar, Covariance, Values, new_covariance
from .approximation import (
    base,
    new_approximation,
    new_bar,
    residuals,
    residuals_rev,
    revise,
    revise_rev,
    summarise,
)
from .laplace import find_mode, find_mode_rev

_POINTS = 7
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(_POINTS)
_WEIGHTS /= _WEIGHTS.sum()
#: Leaves a site as it is when its weight falls on fewer than three nodes.
RIDGE = 1e-6
#: A residual this far below the largest has no weight. So has one that is not a number.
FLOOR = -700.0
#: A fitted parabola this small beside l itself is rounding error.
NOISE = 1e-13


class Quadrature(NamedTuple):
    C: Covariance
    sd: Array  # (K,)
    delta: Array  # (points, K)
    f: Array  # (points, K) less each site's largest
    w: Array  # (points, K) normalised for each site
    peak: Array  # (K,) the largest residual
    mass: Array  # (K,) the sum that normalised w


@routine
def _integrate(problem: Problem, G: Approximation) -> Quadrature:
    """Evaluate the residuals on each signal's marginal."""
    C, K = new_covariance(problem.S, problem.m), G.c.size
    calls.variance(problem, G.F, C)
    shape = (_POINTS, K)
    Q = Quadrature(
        C, np.empty(K), np.empty(shape), np.empty(shape), np.empty(shape), np.empty(K), np.zeros(K)
    )
    _fill(problem, G, Q)
    return Q


@loop
def _fill(problem: Problem, G: Approximation, Q: Quadrature) -> None:
    K = G.c.size
    for k in range(K):
        Q.sd[k] = math.sqrt(max(Q.C.V[k], 0.0))
        Q.peak[k] = -math.inf
    for n in range(_POINTS):
        for k in range(K):
            Q.delta[n, k] = _NODES[n] * Q.sd[k]
    residuals(problem, G, Q.delta, Q.w, Q.f)
    for n in range(_POINTS):
        for k in range(K):
            Q.peak[k] = Q.f[n, k] if Q.f[n, k] > Q.peak[k] else Q.peak[k]
    for n in range(_POINTS):
        f, w, weight = Q.f[n], Q.w[n], _WEIGHTS[n]
        for k in range(K):
            shifted = f[k] - Q.peak[k]
            counts = shifted > FLOOR
            f[k] = shifted if counts else 0.0
            w[k] = weight * exp(shifted) if counts else 0.0
        add_scaled(Q.mass, 1.0, w)
    for n in range(_POINTS):
        for k in range(K):
            Q.w[n, k] /= Q.mass[k]


@routine
def _integrate_rev(
    problem: Problem,
    G: Approximation,
    Q: Quadrature,
    f_bar: Array,
    sd_bar: Array,
    G_bar: ApproximationBar,
    S_bar: Values,
    p_bar: Array,
) -> None:
    """Reverse `_integrate`, using up Q and sd_bar."""
    delta_bar = np.empty(Q.f.shape)
    residuals_rev(problem, G, Q.delta, Q.f, f_bar, G_bar, p_bar, delta_bar)
    for n in range(_POINTS):
        add_scaled(sd_bar, _NODES[n], delta_bar[n])
    for k in range(sd_bar.size):
        sd_bar[k] = 0.5 * sd_bar[k] / Q.sd[k] if Q.sd[k] > 0.0 else 0.0
    calls.variance_rev(problem, G.F, Q.C, sd_bar, G_bar.F, S_bar)


@loop
def _marginal_correction(Q: Quadrature, summary: Array) -> float:
    """Return the sum of log E exp(f[k]): the expectation as if the signals were independent.

    Its derivative with respect to f is Q.w.
    """
    total = 0.0
    for k in range(Q.peak.size):
        total += Q.peak[k] + log(Q.mass[k])
    for k in range(Q.peak.size if summary.shape[1] > 4 else 0):
        summary[k, 4] = Q.peak[k] + log(Q.mass[k])
    return total


@inline
def _regress(Q: Quadrature, k: int) -> tuple[float, ...]:
    """Return the two coefficients, the means of x, x**2 and f, and the inverse covariance."""
    m1 = m2 = m3 = m4 = y0 = y1 = y2 = 0.0
    for n in range(_POINTS):
        x, w = _NODES[n], Q.w[n, k]
        wf = w * Q.f[n, k]
        m1, m2, m3, m4 = m1 + w * x, m2 + w * x**2, m3 + w * x**3, m4 + w * x**4
        y0, y1, y2 = y0 + wf, y1 + wf * x, y2 + wf * x**2
    c11, c12, c22 = m2 - m1 * m1 + RIDGE, m3 - m1 * m2, m4 - m2 * m2 + RIDGE
    scale = 1.0 / (c11 * c22 - c12 * c12)
    i11, i12, i22 = c22 * scale, -c12 * scale, c11 * scale
    y1, y2 = y1 - y0 * m1, y2 - y0 * m2
    return i11 * y1 + i12 * y2, i12 * y1 + i22 * y2, m1, m2, y0, i11, i12, i22


@inline
def _inverse_sd(Q: Quadrature, k: int, beta1: float, beta2: float) -> float:
    """Return 1 / sd, or 0 for a site that stays as it is."""
    moves = (abs(beta1) + abs(beta2) > NOISE * (1.0 + abs(Q.peak[k]))) & (Q.sd[k] > 0.0)
    return 1.0 / Q.sd[k] if moves else 0.0


@routine
def _increments(Q: Quadrature) -> tuple[Array, Array]:
    """Return what the fit adds to each site's slope and curvature."""
    slope, bend = np.empty(Q.sd.size), np.empty(Q.sd.size)
    for k in range(slope.size):
        beta1, beta2 = _regress(Q, k)[:2]
        inverse = _inverse_sd(Q, k, beta1, beta2)
        slope[k], bend[k] = beta1 * inverse, -2.0 * beta2 * inverse * inverse
    return slope, bend


@loop
def _increments_rev(Q: Quadrature, b_bar: Array, c_bar: Array, f_bar: Array, sd_bar: Array) -> None:
    for k in range(b_bar.size):
        beta1, beta2, m1, m2, y0, i11, i12, i22 = _regress(Q, k)
        inverse = _inverse_sd(Q, k, beta1, beta2)
        bar1, bar2 = b_bar[k] * inverse, -2.0 * c_bar[k] * inverse * inverse
        sd_bar[k] = -(bar1 * beta1 + 2.0 * bar2 * beta2) * inverse
        # f moves the fit directly, and through its weight in proportion to what the fit leaves.
        a1, a2 = i11 * bar1 + i12 * bar2, i12 * bar1 + i22 * bar2
        shift = RIDGE * (a1 * beta1 + a2 * beta2)
        for n in range(_POINTS):
            x1, x2 = _NODES[n] - m1, _NODES[n] ** 2 - m2
            left = Q.f[n, k] - y0 - beta1 * x1 - beta2 * x2
            f_bar[n, k] = Q.w[n, k] * ((a1 * x1 + a2 * x2) * (1.0 + left) - shift)


@allocating
def estimate(problem: Problem, request: Request, S_bar: Values, p_bar: Array) -> tuple[int, float]:
    """With no rounds this is the Laplace method, and then serves terms of any width."""
    S, m, K = problem.S, problem.m, problem.guess.size
    status, G, terms = find_mode(problem)
    if status != OK:
        return status, -math.inf
    rounds = []
    for _ in range(request.rounds):
        Q, new = _integrate(problem, G), new_approximation(S, m)
        slope, bend = _increments(Q)
        share = revise(problem, G, slope, bend, new)
        if math.isnan(share):
            return SINGULAR, -math.inf
        rounds.append((G, Q, share))
        G = new

    summarise(problem, G, request.summary)
    G_bar, weight, own = new_bar(S, m), 1.0, 0.0
    if request.log_w.size or request.x.size:
        value, weight = calls.sample(problem.table, problem, G, False, request, G_bar, S_bar, p_bar)
    elif request.rounds:
        Q = _integrate(problem, G)
        value = base(S, G) + _marginal_correction(Q, request.summary)
        if request.gradient:
            _integrate_rev(problem, G, Q, Q.w, np.zeros(K), G_bar, S_bar, p_bar)
    else:
        value, own = base(S, G), 1.0
        for k in range(K):
            value += terms[0, k]
    if request.gradient:
        for i in range(len(rounds) - 1, -1, -1):
            old, Q, share = rounds[i]
            old_bar = revise_rev(problem, old, G, share, weight, G_bar, S_bar)
            f_bar, sd_bar = np.empty(Q.f.shape), np.empty(K)
            _increments_rev(Q, G_bar.lam, G_bar.c, f_bar, sd_bar)
            _integrate_rev(problem, old, Q, f_bar, sd_bar, old_bar, S_bar, p_bar)
            G, G_bar, weight = old, old_bar, 0.0
        find_mode_rev(problem, G, terms, weight, own, G_bar, S_bar, p_bar)
    return OK, value
