"""The regression of `eis` for any term and any cloud of points.

A term's log-weight term is regressed on its signals' deviations and their products, with each point
weighted by the exponential of that term's own log-weight term. The points are either a quadrature
rule on the term's marginal, which serves terms with several signals, or the signals of simulated
paths, which is the modified EIS of Koopman, Lit and Nguyen (2019). `eis_scalar` is the faster
special case for one signal.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._arrays import Array
from ..compile.jit import allocating, loop, routine
from ..dispatch import calls
from ..dispatch.columns import LOG_CORRECTION, WITH_CORRECTIONS
from ..dispatch.problem import Problem, Request
from ..numerics import covariance
from ..numerics.vectors import add_scaled, assign, clear, dot, fill, largest
from ..system.structures import (
    LANES,
    Approximation,
    ApproximationBar,
    Covariance,
    Values,
    new_covariance,
    sites_per_term,
)
from .approximation import log_weight_terms, log_weight_terms_rev
from .eis import FLOOR, NOISE, RIDGE, driver
from .sampler import Sampler, draw_from, fitting_key, new_sampler

#: Added to a term's variances, in proportion to their sum, against the rounding in its covariances.
_JITTER = 1e-13
#: A ridge below this has underflowed: the signal never moves, and any positive pivot will do.
_VANISHED = 1e-290
#: The number of paths that stands for the quadrature rule. A literal 0 would make Numba compile
#: `_cloud` a second time.
_BY_QUADRATURE = np.int64(0)


class Cloud(NamedTuple):
    """The points at which all terms are fitted, as deviations of the signals from their mean."""

    delta: Array  # (points, K)
    f: Array  # (points, K) the log-weight terms
    prior: Array  # (points,) the weights of the points
    C: Covariance
    roots: Array  # (terms, q, q) of the marginal covariances; empty for simulated points


class Regression(NamedTuple):
    """One term's regression."""

    features: Array  # (points, features), centred by `_regress`
    w: Array  # (points,)
    response: Array  # (points,) centred too
    gram: Array  # the Cholesky factor of the features' covariance
    ridge: Array  # (features,)
    mean: Array  # (features,)
    beta: Array  # (features,) the coefficients


@loop
def _marginals(V: Array, cov: Array) -> None:
    """Fill in each term's covariance, from the variances of its signals and of their sums."""
    q = cov.shape[1]
    for term in range(len(cov)):
        own = V[term * sites_per_term(q) :]
        site = q  # the next that is a sum of two
        total = 0.0
        for a in range(q):
            total += own[a]
        for a in range(q):
            cov[term, a, a] = own[a] + _JITTER * total
            for b in range(a):
                cov[term, a, b] = cov[term, b, a] = 0.5 * (own[site] - own[a] - own[b])
                site += 1


@loop
def _marginals_rev(cov_bar: Array, V_bar: Array) -> None:
    """Reverse `_marginals`, adding to V_bar."""
    q = cov_bar.shape[1]
    for term in range(len(cov_bar)):
        own = V_bar[term * sites_per_term(q) :]
        site = q  # the next that is a sum of two
        for a in range(q):
            own[a] += cov_bar[term, a, a]
            for b in range(q):
                own[b] += _JITTER * cov_bar[term, a, a]
            for b in range(a):
                own[site] += cov_bar[term, a, b]
                own[a] -= cov_bar[term, a, b]
                own[b] -= cov_bar[term, a, b]
                site += 1


@loop
def _place(nodes: Array, roots: Array, delta: Array) -> None:
    """Fill delta (points, K) with the nodes of the rule, mapped to each term's marginal."""
    q = roots.shape[1]
    for n in range(len(nodes)):
        for term in range(len(roots)):
            own = delta[n, term * sites_per_term(q) :]
            site = q  # the next that is a sum of two
            for a in range(q):
                own[a] = dot(roots[term, a], nodes[n])
                for b in range(a):
                    own[site] = own[a] + own[b]
                    site += 1


@loop
def _place_rev(nodes: Array, delta_bar: Array, roots_bar: Array) -> None:
    """Reverse `_place`, adding to roots_bar."""
    q = roots_bar.shape[1]
    for n in range(len(nodes)):
        for term in range(len(roots_bar)):
            own = delta_bar[n, term * sites_per_term(q) :]
            site = q  # the next that is a sum of two
            for a in range(q):
                add_scaled(roots_bar[term, a], own[a], nodes[n])
                for b in range(a):
                    add_scaled(roots_bar[term, a], float(own[site]), nodes[n])
                    add_scaled(roots_bar[term, b], float(own[site]), nodes[n])
                    site += 1


@routine
def _pair_sampler(problem: Problem, request: Request, points: int) -> Sampler:
    """Return a sampler of one deviation for each mirrored pair of points."""
    return new_sampler(problem, fitting_key(request), 0, np.ones((points // 2, 1)), False, False)


@routine
def _cloud(problem: Problem, request: Request, G: Approximation, n_fit: int | np.int64) -> Cloud:
    """Return the log-weight terms on n_fit simulated paths, or if that is 0 by quadrature."""
    q = problem.q
    points = int(n_fit + n_fit % 2) if n_fit else len(problem.nodes)
    delta = np.empty((points, G.c.size))
    prior = np.full(points, 1.0 / points)
    C = new_covariance(problem.S, problem.m)
    if n_fit:
        roots = np.empty((0, q, q))
        sampler = _pair_sampler(problem, request, points)
        for first in range(0, points // 2, LANES):
            for n in range(draw_from(problem, G, sampler, first)):
                for k in range(G.c.size):
                    delta[2 * (first + n), k] = sampler.D.s[n, k]
                    delta[2 * (first + n) + 1, k] = -sampler.D.s[n, k]
    else:
        calls.variance(problem, G.F, C)
        marginals = np.empty((problem.p.shape[1], q, q))
        _marginals(C.V, marginals)
        roots = covariance.root(marginals)
        _place(problem.nodes, roots, delta)
        assign(prior, problem.nodes[:, q])
    f = np.empty(delta.shape)
    log_weight_terms(problem, G, delta, np.empty(delta.shape), f)
    return Cloud(delta, f, prior, C, roots)


@routine
def _cloud_rev(
    problem: Problem,
    request: Request,
    G: Approximation,
    cloud: Cloud,
    f_bar: Array,
    delta_bar: Array,
    G_bar: ApproximationBar,
    S_bar: Values,
    p_bar: Array,
) -> None:
    """Reverse `_cloud`, using it up."""
    points, K = f_bar.shape
    through_f = np.empty(f_bar.shape)
    log_weight_terms_rev(problem, G, cloud.delta, cloud.f, f_bar, G_bar, p_bar, through_f)
    add_scaled(delta_bar.ravel(), 1.0, through_f.ravel())

    if cloud.roots.size:
        roots_bar = np.zeros(cloud.roots.shape)
        _place_rev(problem.nodes, delta_bar, roots_bar)
        V_bar = np.zeros(K)
        _marginals_rev(covariance.root_rev(cloud.roots, roots_bar), V_bar)
        calls.variance_rev(problem, G.F, cloud.C, V_bar, G_bar.F, S_bar)
        return

    sampler = _pair_sampler(problem, request, points)
    s_bar = np.empty((LANES, K))
    for first in range(0, points // 2, LANES):
        clear(s_bar)
        for n in range(draw_from(problem, G, sampler, first)):
            add_scaled(s_bar[n], 1.0, delta_bar[2 * (first + n)])
            add_scaled(s_bar[n], -1.0, delta_bar[2 * (first + n) + 1])
        calls.draw_rev(problem, G.F, sampler.D, s_bar, G_bar.F, S_bar)


@routine
def _new_regression(points: int, q: int) -> Regression:
    size = q + sites_per_term(q)
    by_point = np.empty((points, size)), np.empty(points), np.empty(points)
    return Regression(
        *by_point, np.empty((size, size)), np.empty(size), np.empty(size), np.empty(size)
    )


@loop
def _weigh(cloud: Cloud, start: int, width: int, W: Regression) -> float:
    """Fill in the weights and the response of a term, and return log E exp(f)."""
    for n in range(W.w.size):
        total = 0.0
        for k in range(start, start + width):
            total += cloud.f[n, k]
        W.response[n] = total
    peak = largest(W.response)
    mass = 0.0
    for n in range(W.w.size):
        counts = W.response[n] - peak > FLOOR
        W.response[n] = W.response[n] - peak if counts else 0.0
        W.w[n] = cloud.prior[n] * math.exp(W.response[n]) if counts else 0.0
        mass += W.w[n]
    for n in range(W.w.size):
        W.w[n] /= mass
    return peak + math.log(mass)


@loop
def _regress(cloud: Cloud, start: int, q: int, W: Regression) -> bool:
    """Fit the term whose sites begin at `start`. Return whether there is anything to fit.

    The features are the deviations and then, site by site, minus half of each square, and minus
    each product.
    """
    level = _weigh(cloud, start, sites_per_term(q), W)
    clear(W.gram)
    for i in range(W.beta.size):
        W.ridge[i] = W.mean[i] = W.beta[i] = 0.0
    for n in range(W.w.size):
        own = cloud.delta[n, start:]
        x = W.features[n]
        product = 2 * q
        for a in range(q):
            x[a] = own[a]
            x[q + a] = -0.5 * own[a] ** 2
            for b in range(a):
                x[product] = -own[a] * own[b]
                product += 1
        add_scaled(W.mean, W.w[n], x)
        for i in range(x.size):
            W.ridge[i] += RIDGE * cloud.prior[n] * x[i] ** 2

    centre = dot(W.w, W.response)
    variance = 0.0
    for n in range(W.w.size):
        x = W.features[n]
        add_scaled(x, -1.0, W.mean)
        W.response[n] -= centre
        variance += W.w[n] * W.response[n] ** 2
        add_scaled(W.beta, W.w[n] * W.response[n], x)
        for i in range(x.size):
            add_scaled(W.gram[i], W.w[n] * x[i], x)
    if not variance > (NOISE * (1.0 + abs(level))) ** 2:
        return False
    for i in range(W.beta.size):
        W.gram[i, i] += W.ridge[i] if W.ridge[i] > _VANISHED else 1.0
    covariance.cholesky(W.gram)
    covariance.solve(W.gram, W.beta)
    return True


@routine
def _fit(problem: Problem, request: Request, G: Approximation) -> tuple[Cloud, Array, Array]:
    """Fit one round; see `eis.driver`."""
    cloud = _cloud(problem, request, G, request.n_fit)
    q = problem.q
    W = _new_regression(len(cloud.f), q)
    slope, curvature = np.zeros(G.c.size), np.zeros(G.c.size)
    for start in range(0, G.c.size, sites_per_term(q)):
        if not _regress(cloud, start, q, W):
            continue
        site = q
        for a in range(q):
            slope[start + a] = W.beta[a]
            curvature[start + a] = W.beta[q + a]
            for b in range(a):  # a product is half the square of the sum, less the two others
                curvature[start + site] = W.beta[q + site]
                curvature[start + a] -= W.beta[q + site]
                curvature[start + b] -= W.beta[q + site]
                site += 1
    return cloud, slope, curvature


@loop
def _regress_rev(
    cloud: Cloud,
    start: int,
    q: int,
    W: Regression,
    alpha: Array,
    x_bar: Array,
    f_bar: Array,
    delta_bar: Array,
) -> None:
    """Reverse `_regress`, where alpha holds the adjoint of the coefficients. x_bar is scratch."""
    covariance.solve(W.gram, alpha)
    shift = 0.0
    for i in range(alpha.size):
        shift += W.ridge[i] * alpha[i] * W.beta[i]

    for n in range(W.w.size):
        # f moves the fit directly, and through its weight in proportion to what the fit leaves.
        x = W.features[n]
        pull = dot(alpha, x)
        left = W.response[n] - dot(W.beta, x)
        for k in range(start, start + sites_per_term(q)):
            f_bar[n, k] = W.w[n] * (pull * (1.0 + left) - shift)

        # The deviations move it through the features, and through the ridge.
        for i in range(x.size):
            x_bar[i] = W.w[n] * (alpha[i] * left - W.beta[i] * pull)
            x_bar[i] -= 2.0 * RIDGE * cloud.prior[n] * alpha[i] * W.beta[i] * (x[i] + W.mean[i])
        d, d_bar = cloud.delta[n, start:], delta_bar[n, start:]
        product = 2 * q
        for a in range(q):
            d_bar[a] += x_bar[a] - d[a] * x_bar[q + a]
            for b in range(a):
                d_bar[a] -= d[b] * x_bar[product]
                d_bar[b] -= d[a] * x_bar[product]
                product += 1


@routine
def _fit_rev(
    problem: Problem,
    request: Request,
    G: Approximation,
    cloud: Cloud,
    slope_bar: Array,
    curvature_bar: Array,
    G_bar: ApproximationBar,
    S_bar: Values,
    p_bar: Array,
) -> None:
    """Reverse `_fit`, using up the cloud. Each regression is done again, not saved."""
    q = problem.q
    W = _new_regression(len(cloud.f), q)
    beta_bar, x_bar = np.empty(W.beta.size), np.empty(W.beta.size)
    f_bar, delta_bar = np.zeros(cloud.f.shape), np.zeros(cloud.f.shape)
    for start in range(0, G.c.size, sites_per_term(q)):
        if not _regress(cloud, start, q, W):
            continue
        c_bar = curvature_bar[start:]
        site = q
        for a in range(q):
            beta_bar[a] = slope_bar[start + a]
            beta_bar[q + a] = c_bar[a]
            for b in range(a):
                beta_bar[q + site] = c_bar[site] - c_bar[a] - c_bar[b]
                site += 1
        _regress_rev(cloud, start, q, W, beta_bar, x_bar, f_bar, delta_bar)
    _cloud_rev(problem, request, G, cloud, f_bar, delta_bar, G_bar, S_bar, p_bar)


@routine
def _correct(
    problem: Problem,
    request: Request,
    G: Approximation,
    G_bar: ApproximationBar,
    S_bar: Values,
    p_bar: Array,
) -> float:
    """Return the sum of log E exp(f) over the terms, by quadrature; see `eis.driver`."""
    cloud = _cloud(problem, request, G, _BY_QUADRATURE)
    W = _new_regression(len(cloud.f), problem.q)
    width = sites_per_term(problem.q)
    f_bar = np.empty(cloud.f.shape)
    total = 0.0
    for start in range(0, G.c.size, width):
        own = _weigh(cloud, start, width, W)
        total += own
        if request.summary.shape[1] == WITH_CORRECTIONS:
            request.summary[start, LOG_CORRECTION] = own
        for n in range(len(f_bar)):  # the derivative with respect to f is the weight
            fill(f_bar[n, start : start + width], W.w[n])
    if request.gradient:
        _cloud_rev(problem, request, G, cloud, f_bar, np.zeros(f_bar.shape), G_bar, S_bar, p_bar)
    return total


_run = driver(_fit, _fit_rev, _correct)


@allocating
def estimate(problem: Problem, request: Request, S_bar: Values, p_bar: Array) -> tuple[int, float]:
    """Do EIS with the general regression."""
    return _run(problem, request, S_bar, p_bar)
