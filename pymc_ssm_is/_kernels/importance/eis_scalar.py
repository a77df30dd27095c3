"""The regression of `eis` for terms of one signal, fitted by quadrature.

A round regresses a site's log-weight term f (see `approximation`) on (1, x, x**2) at the
Gauss-Hermite nodes x of its signal's marginal, weighting the nodes by exp(f). This is the
numerically accelerated form of Koopman, Lucas and Scharth (2015), and needs no draws.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._arrays import Array
from ..compile.jit import allocating, inline, loop, routine
from ..dispatch import calls
from ..dispatch.columns import LOG_CORRECTION, NO_SEARCH, WITH_CORRECTIONS
from ..dispatch.problem import Problem, Request
from ..numerics.special import exp, log
from ..numerics.vectors import add_scaled
from ..system.statuses import OK
from ..system.structures import Approximation, ApproximationBar, Covariance, Values, new_covariance
from .approximation import log_weight_terms, log_weight_terms_rev
from .eis import FLOOR, NOISE, RIDGE, driver
from .laplace import on_fixed_sites

#: The nodes of the rule, which is exact to degree 13. The weighted fourth moments need it to be
#: well past degree 4, and each node costs one evaluation of the density.
_POINTS = 7
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(_POINTS)
_WEIGHTS /= _WEIGHTS.sum()


class Quadratic(NamedTuple):
    """One site's fit f = y0 + beta1 (x - m1) + beta2 (x**2 - m2), for a standardised signal x."""

    beta1: float
    beta2: float
    m1: float
    m2: float
    y0: float
    # The inverse of the covariance of x and x**2.
    i11: float
    i12: float
    i22: float


class Quadrature(NamedTuple):
    """The log-weight terms of all sites, at the nodes of their marginals."""

    C: Covariance
    sd: Array  # (K,)
    delta: Array  # (points, K)
    f: Array  # (points, K) less each site's largest
    w: Array  # (points, K) normalised for each site
    peak: Array  # (K,) the largest log-weight term
    mass: Array  # (K,) the sum that normalised w


@routine
def _integrate(problem: Problem, G: Approximation) -> Quadrature:
    """Evaluate the log-weight terms on each signal's marginal."""
    C = new_covariance(problem.S, problem.m)
    calls.variance(problem, G.F, C)
    K = G.c.size
    shape = (_POINTS, K)
    Q = Quadrature(
        C, np.empty(K), np.empty(shape), np.empty(shape), np.empty(shape), np.empty(K), np.zeros(K)
    )
    _fill(problem, G, Q)
    return Q


@loop
def _fill(problem: Problem, G: Approximation, Q: Quadrature) -> None:
    """Fill in the rest of Q from its variances. The inner loops run over sites, and vectorise."""
    K = G.c.size
    for k in range(K):
        Q.sd[k] = math.sqrt(max(Q.C.V[k], 0.0))
        Q.peak[k] = -math.inf
    for n in range(_POINTS):
        for k in range(K):
            Q.delta[n, k] = _NODES[n] * Q.sd[k]
    log_weight_terms(problem, G, Q.delta, Q.w, Q.f)  # Q.w is scratch for the signals
    for n in range(_POINTS):
        for k in range(K):
            Q.peak[k] = Q.f[n, k] if Q.f[n, k] > Q.peak[k] else Q.peak[k]
    for n in range(_POINTS):
        f, w = Q.f[n], Q.w[n]
        weight = _WEIGHTS[n]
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
    log_weight_terms_rev(problem, G, Q.delta, Q.f, f_bar, G_bar, p_bar, delta_bar)
    for n in range(_POINTS):
        add_scaled(sd_bar, _NODES[n], delta_bar[n])
    V_bar = sd_bar  # in place
    for k in range(sd_bar.size):
        V_bar[k] = 0.5 * sd_bar[k] / Q.sd[k] if Q.sd[k] > 0.0 else 0.0
    calls.variance_rev(problem, G.F, Q.C, V_bar, G_bar.F, S_bar)


@inline
def _regress(Q: Quadrature, k: int) -> Quadratic:
    """Regress the log-weight term of site k on x and x**2, by weighted least squares."""
    # m1 to m4 are the weighted moments of x, and y0 to y2 those of f, f x and f x**2.
    m1 = m2 = m3 = m4 = y0 = y1 = y2 = 0.0
    for n in range(_POINTS):
        x = _NODES[n]
        w = Q.w[n, k]
        wf = w * Q.f[n, k]
        m1, m2, m3, m4 = m1 + w * x, m2 + w * x**2, m3 + w * x**3, m4 + w * x**4
        y0, y1, y2 = y0 + wf, y1 + wf * x, y2 + wf * x**2
    # The covariance of (x, x**2), its inverse, and the covariances with f.
    c11, c12, c22 = m2 - m1 * m1 + RIDGE, m3 - m1 * m2, m4 - m2 * m2 + RIDGE
    scale = 1.0 / (c11 * c22 - c12 * c12)
    i11, i12, i22 = c22 * scale, -c12 * scale, c11 * scale
    y1, y2 = y1 - y0 * m1, y2 - y0 * m2
    return Quadratic(i11 * y1 + i12 * y2, i12 * y1 + i22 * y2, m1, m2, y0, i11, i12, i22)


@inline
def _inverse_sd(Q: Quadrature, k: int, fitted: Quadratic) -> float:
    """Return 1 / sd, which takes the fit from x to the signal, or 0 to leave the site as it is."""
    is_real = abs(fitted.beta1) + abs(fitted.beta2) > NOISE * (1.0 + abs(Q.peak[k]))
    return 1.0 / Q.sd[k] if is_real & (Q.sd[k] > 0.0) else 0.0  # `and` would not vectorise


@loop
def _regress_rev(Q: Quadrature, b_bar: Array, c_bar: Array, f_bar: Array, sd_bar: Array) -> None:
    """Fill f_bar and sd_bar, given the adjoints of the fitted slopes and curvatures."""
    for k in range(b_bar.size):
        fitted = _regress(Q, k)
        beta1, beta2, m1, m2, y0, i11, i12, i22 = fitted
        inverse = _inverse_sd(Q, k, fitted)
        bar1, bar2 = b_bar[k] * inverse, -2.0 * c_bar[k] * inverse * inverse
        sd_bar[k] = -(bar1 * beta1 + 2.0 * bar2 * beta2) * inverse
        # f moves the fit directly, and through its weight in proportion to what the fit leaves.
        a1, a2 = i11 * bar1 + i12 * bar2, i12 * bar1 + i22 * bar2
        shift = RIDGE * (a1 * beta1 + a2 * beta2)
        for n in range(_POINTS):
            x1, x2 = _NODES[n] - m1, _NODES[n] ** 2 - m2
            left = Q.f[n, k] - y0 - beta1 * x1 - beta2 * x2
            f_bar[n, k] = Q.w[n, k] * ((a1 * x1 + a2 * x2) * (1.0 + left) - shift)


@routine
def _fit(problem: Problem, request: Request, G: Approximation) -> tuple[Quadrature, Array, Array]:
    """Fit one round; see `eis.driver`."""
    Q = _integrate(problem, G)
    slope, curvature = np.empty(G.c.size), np.empty(G.c.size)
    for k in range(slope.size):
        fitted = _regress(Q, k)
        inverse = _inverse_sd(Q, k, fitted)
        slope[k] = fitted.beta1 * inverse
        curvature[k] = -2.0 * fitted.beta2 * inverse * inverse
    return Q, slope, curvature


@routine
def _fit_rev(
    problem: Problem,
    request: Request,
    G: Approximation,
    Q: Quadrature,
    slope_bar: Array,
    curvature_bar: Array,
    G_bar: ApproximationBar,
    S_bar: Values,
    p_bar: Array,
) -> None:
    """Reverse `_fit`, using up Q."""
    f_bar = np.empty(Q.f.shape)
    sd_bar = np.empty(G.c.size)
    _regress_rev(Q, slope_bar, curvature_bar, f_bar, sd_bar)
    _integrate_rev(problem, G, Q, f_bar, sd_bar, G_bar, S_bar, p_bar)


@routine
def _correct(
    problem: Problem,
    request: Request,
    G: Approximation,
    G_bar: ApproximationBar,
    S_bar: Values,
    p_bar: Array,
) -> float:
    """Return the sum of log E exp(f[k]) over the sites; see `eis.driver`."""
    Q = _integrate(problem, G)
    total = 0.0
    for k in range(Q.peak.size):
        total += Q.peak[k] + log(Q.mass[k])
    if request.summary.shape[1] == WITH_CORRECTIONS:
        for k in range(Q.peak.size):
            request.summary[k, LOG_CORRECTION] = Q.peak[k] + log(Q.mass[k])
    if request.gradient:  # the derivative with respect to f is the weight
        _integrate_rev(problem, G, Q, Q.w, np.zeros(G.c.size), G_bar, S_bar, p_bar)
    return total


_run = driver(_fit, _fit_rev, _correct)


@allocating
def estimate(problem: Problem, request: Request, S_bar: Values, p_bar: Array) -> tuple[int, float]:
    """Do EIS. With no rounds this is the Laplace method, and then serves terms of any width."""
    if request.rounds == NO_SEARCH:
        value = on_fixed_sites(problem, S_bar, p_bar, request.gradient)
        if math.isfinite(value):
            return OK, value
    return _run(problem, request, S_bar, p_bar)
