"""Efficient importance sampling by a general regression, for any term and any cloud of points.

A term's residual is regressed on its signals' deviations and their products, with each point
weighted by the exponential of that term's own residual. The points are either a quadrature rule on
the term's marginal, which serves terms with several signals, or the signals of simulated paths,
which is the modified EIS of Koopman, Lit and Nguyen (2019). `eis` is the faster special case for
one signal.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._arrays import Array
from ..compile.jit import allocating, loop, routine
from ..dispatch import calls
from ..dispatch.calls import Problem, Request
from ..numerics import covariance
from ..numerics.random import stream
from ..system.statuses import OK, SINGULAR
from ..system.steps import add_scaled, assign, clear, dot
from ..system.structures import (
    LANES,
    Approximation,
    ApproximationBar,
    Covariance,
    Values,
    new_covariance,
)
from .approximation import (
    new_approximation,
    new_bar,
    residuals,
    residuals_rev,
    revise,
    revise_rev,
    summarise,
)
from .eis_scalar import FLOOR, NOISE, RIDGE
from .laplace import find_mode, find_mode_rev
from .sampler import draw_from, new_sampler

#: Added to a term's variances, in proportion to their sum, against the rounding in its covariances.
_JITTER = 1e-13


class Cloud(NamedTuple):
    delta: Array  # (points, K)
    f: Array  # (points, K) the residuals
    prior: Array  # (points,) the weights of the points
    C: Covariance
    roots: Array  # (terms, q, q) of the marginal covariances; empty for simulated points


class Work(NamedTuple):
    """One term's regression."""

    features: Array  # (points, features), centred by `_regress`
    w: Array
    left: Array  # (points,) the response, and then what the fit leaves of it
    gram: Array  # its Cholesky factor
    ridge: Array
    mean: Array
    beta: Array


@loop
def _marginals(V: Array, cov: Array) -> None:
    """Fill in each term's covariance, from the variances of its signals and of their sums."""
    q = cov.shape[1]
    for term in range(len(cov)):
        own, site, total = V[term * (q * (q + 1) // 2) :], q, 0.0
        for a in range(q):
            total += own[a]
        for a in range(q):
            cov[term, a, a] = own[a] + _JITTER * total
            for b in range(a):
                cov[term, a, b] = cov[term, b, a] = 0.5 * (own[site] - own[a] - own[b])
                site += 1


@loop
def _marginals_rev(cov_bar: Array, V_bar: Array) -> None:
    q = cov_bar.shape[1]
    for term in range(len(cov_bar)):
        own, site = V_bar[term * (q * (q + 1) // 2) :], q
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
    q = roots.shape[1]
    for n in range(len(nodes)):
        for term in range(len(roots)):
            own, site = delta[n, term * (q * (q + 1) // 2) :], q
            for a in range(q):
                own[a] = dot(roots[term, a], nodes[n])
                for b in range(a):
                    own[site] = own[a] + own[b]
                    site += 1


@loop
def _place_rev(nodes: Array, delta_bar: Array, roots_bar: Array) -> None:
    q = roots_bar.shape[1]
    for n in range(len(nodes)):
        for term in range(len(roots_bar)):
            own, site = delta_bar[n, term * (q * (q + 1) // 2) :], q
            for a in range(q):
                add_scaled(roots_bar[term, a], own[a], nodes[n])
                for b in range(a):
                    add_scaled(roots_bar[term, a], float(own[site]), nodes[n])
                    add_scaled(roots_bar[term, b], float(own[site]), nodes[n])
                    site += 1


@routine
def _cloud(problem: Problem, G: Approximation, key: int, n_fit: int) -> Cloud:
    """Return the residuals on n_fit simulated paths, or with n_fit = 0 on the quadrature rule."""
    S, q, K = problem.S, problem.q, G.c.size
    points = 2 * ((n_fit + 1) // 2) if n_fit else len(problem.nodes)
    delta, prior = np.empty((points, K)), np.full(points, 1.0 / points)
    C, roots = new_covariance(S, problem.m), np.empty((0 if n_fit else problem.p.shape[1], q, q))
    if n_fit:
        sampler = new_sampler(problem, key, 0, np.ones((points // 2, 1)), False, False)
        for first in range(0, points // 2, LANES):
            for n in range(draw_from(problem, G, sampler, first)):
                for k in range(K):
                    delta[2 * (first + n), k] = sampler.D.s[n, k]
                    delta[2 * (first + n) + 1, k] = -sampler.D.s[n, k]
    else:
        calls.variance(problem, G.F, C)
        _marginals(C.V, roots)
        roots = covariance.root(roots)
        _place(problem.nodes, roots, delta)
        assign(prior, problem.nodes[:, q])
    f = np.empty(delta.shape)
    residuals(problem, G, delta, np.empty(delta.shape), f)
    return Cloud(delta, f, prior, C, roots)


@routine
def _cloud_rev(
    problem: Problem,
    G: Approximation,
    key: int,
    cloud: Cloud,
    f_bar: Array,
    delta_bar: Array,
    G_bar: ApproximationBar,
    S_bar: Values,
    p_bar: Array,
) -> None:
    """Reverse `_cloud`, using it up."""
    through_f, (points, K) = np.empty(f_bar.shape), f_bar.shape
    residuals_rev(problem, G, cloud.delta, cloud.f, f_bar, G_bar, p_bar, through_f)
    add_scaled(delta_bar.ravel(), 1.0, through_f.ravel())
    if cloud.roots.size:
        roots_bar, V_bar = np.zeros(cloud.roots.shape), np.zeros(K)
        _place_rev(problem.nodes, delta_bar, roots_bar)
        _marginals_rev(covariance.root_rev(cloud.roots, roots_bar), V_bar)
        calls.variance_rev(problem, G.F, cloud.C, V_bar, G_bar.F, S_bar)
        return
    sampler = new_sampler(problem, key, 0, np.ones((points // 2, 1)), False, False)
    s_bar = np.empty((LANES, K))
    for first in range(0, points // 2, LANES):
        clear(s_bar)
        for n in range(draw_from(problem, G, sampler, first)):
            add_scaled(s_bar[n], 1.0, delta_bar[2 * (first + n)])
            add_scaled(s_bar[n], -1.0, delta_bar[2 * (first + n) + 1])
        calls.draw_rev(problem, G.F, sampler.D, s_bar, G_bar.F, S_bar)


@routine
def _new_work(points: int, q: int) -> Work:
    size = q + q * (q + 1) // 2
    features, gram = np.empty((points, size)), np.empty((size, size))
    by_point, by_feature = np.empty((2, points)), np.empty((3, size))
    return Work(
        features, by_point[0], by_point[1], gram, by_feature[0], by_feature[1], by_feature[2]
    )


@loop
def _weigh(cloud: Cloud, start: int, width: int, W: Work) -> float:
    """Fill in the weights and the response of a term, and return log E exp(f)."""
    peak, mass = -math.inf, 0.0
    for n in range(W.w.size):
        total = 0.0
        for k in range(start, start + width):
            total += cloud.f[n, k]
        W.left[n], peak = total, total if total > peak else peak
    for n in range(W.w.size):
        counts = W.left[n] - peak > FLOOR
        W.left[n] = W.left[n] - peak if counts else 0.0
        W.w[n] = cloud.prior[n] * math.exp(W.left[n]) if counts else 0.0
        mass += W.w[n]
    for n in range(W.w.size):
        W.w[n] /= mass
    return peak + math.log(mass)


@loop
def _regress(cloud: Cloud, start: int, q: int, W: Work) -> bool:
    """Fit the term whose sites begin at `start`. Return whether there is anything to fit.

    The features are the deviations and then, site by site, minus half of each square, and minus
    each product.
    """
    level = _weigh(cloud, start, q * (q + 1) // 2, W)
    clear(W.gram)
    for i in range(W.beta.size):
        W.ridge[i] = W.mean[i] = W.beta[i] = 0.0
    for n in range(W.w.size):
        own, x, i = cloud.delta[n, start:], W.features[n], 2 * q
        for a in range(q):
            x[a], x[q + a] = own[a], -0.5 * own[a] ** 2
            for b in range(a):
                x[i] = -own[a] * own[b]
                i += 1
        add_scaled(W.mean, W.w[n], x)
        for i in range(x.size):
            W.ridge[i] += RIDGE * cloud.prior[n] * x[i] ** 2
    centre, spread = dot(W.w, W.left), 0.0
    for n in range(W.w.size):
        x = W.features[n]
        add_scaled(x, -1.0, W.mean)
        W.left[n] -= centre
        spread += W.w[n] * W.left[n] ** 2
        add_scaled(W.beta, W.w[n] * W.left[n], x)
        for i in range(x.size):
            add_scaled(W.gram[i], W.w[n] * x[i], x)
    if not spread > (NOISE * (1.0 + abs(level))) ** 2:
        return False
    for i in range(W.beta.size):
        W.gram[i, i] += W.ridge[i] if W.ridge[i] > 1e-290 else 1.0  # or the signal never moves
    covariance.cholesky(W.gram)
    covariance.solve(W.gram, W.beta)
    return True


@routine
def _increments(problem: Problem, cloud: Cloud) -> tuple[Array, Array]:
    """Return what the fit adds to each site's slope and curvature."""
    q, K = problem.q, cloud.f.shape[1]
    W, slope, bend = _new_work(len(cloud.f), q), np.zeros(K), np.zeros(K)
    for start in range(0, K, q * (q + 1) // 2):
        if _regress(cloud, start, q, W):
            site = q
            for a in range(q):
                slope[start + a], bend[start + a] = W.beta[a], W.beta[q + a]
                for b in range(a):  # a product is half the square of the sum, less the two others
                    bend[start + site] = W.beta[q + site]
                    bend[start + a] -= W.beta[q + site]
                    bend[start + b] -= W.beta[q + site]
                    site += 1
    return slope, bend


@routine
def _increments_rev(
    problem: Problem,
    cloud: Cloud,
    slope_bar: Array,
    bend_bar: Array,
    f_bar: Array,
    delta_bar: Array,
) -> None:
    q, (points, K) = problem.q, cloud.f.shape
    W, width = _new_work(points, q), q * (q + 1) // 2
    alpha, x_bar = np.empty(W.beta.size), np.empty(W.beta.size)
    for start in range(0, K, width):
        if not _regress(cloud, start, q, W):
            continue
        site, own = q, bend_bar[start:]
        for a in range(q):
            alpha[a], alpha[q + a] = slope_bar[start + a], own[a]
            for b in range(a):
                alpha[q + site] = own[site] - own[a] - own[b]
                site += 1
        covariance.solve(W.gram, alpha)
        shift = 0.0
        for i in range(alpha.size):
            shift += W.ridge[i] * alpha[i] * W.beta[i]
        for n in range(points):
            x, d, d_bar = W.features[n], cloud.delta[n, start:], delta_bar[n, start:]
            pull, left = dot(alpha, x), W.left[n] - dot(W.beta, x)
            for k in range(start, start + width):
                f_bar[n, k] = W.w[n] * (pull * (1.0 + left) - shift)
            for i in range(x.size):
                x_bar[i] = W.w[n] * (alpha[i] * left - W.beta[i] * pull)
                x_bar[i] -= 2.0 * RIDGE * cloud.prior[n] * alpha[i] * W.beta[i] * (x[i] + W.mean[i])
            i = 2 * q
            for a in range(q):
                d_bar[a] += x_bar[a] - d[a] * x_bar[q + a]
                for b in range(a):
                    d_bar[a] -= d[b] * x_bar[i]
                    d_bar[b] -= d[a] * x_bar[i]
                    i += 1


@routine
def _marginal_correction(problem: Problem, cloud: Cloud, f_bar: Array, summary: Array) -> float:
    """Return the sum of log E exp(f) over the terms, and fill f_bar with its derivative."""
    W, width = _new_work(len(cloud.f), problem.q), problem.q * (problem.q + 1) // 2
    total = 0.0
    for start in range(0, f_bar.shape[1], width):
        own = _weigh(cloud, start, width, W)
        total += own
        if summary.shape[1] > 4:
            summary[start, 4] = own
        for n in range(len(f_bar)):
            for k in range(start, start + width):
                f_bar[n, k] = W.w[n]
    return total


@allocating
def estimate(problem: Problem, request: Request, S_bar: Values, p_bar: Array) -> tuple[int, float]:
    S, m, key = problem.S, problem.m, stream(request.key, -1)
    status, G, terms = find_mode(problem)
    if status != OK:
        return status, -math.inf
    rounds = []
    for _ in range(request.rounds):
        cloud, new = _cloud(problem, G, key, request.n_fit), new_approximation(S, m)
        slope, bend = _increments(problem, cloud)
        share = revise(problem, G, slope, bend, new)
        if math.isnan(share):
            return SINGULAR, -math.inf
        rounds.append((G, cloud, share))
        G = new

    summarise(problem, G, request.summary)
    G_bar = new_bar(S, m)
    value, weight = calls.sample(problem.table, problem, G, False, request, G_bar, S_bar, p_bar)
    if not request.log_w.size and not request.x.size:
        cloud = _cloud(problem, G, key, 0)
        f_bar = np.empty(cloud.f.shape)
        value += _marginal_correction(problem, cloud, f_bar, request.summary)
        if request.gradient:
            _cloud_rev(problem, G, key, cloud, f_bar, np.zeros(f_bar.shape), G_bar, S_bar, p_bar)
    if request.gradient:
        for i in range(len(rounds) - 1, -1, -1):
            old, cloud, share = rounds[i]
            old_bar = revise_rev(problem, old, G, share, weight, G_bar, S_bar)
            f_bar, delta_bar = np.zeros(cloud.f.shape), np.zeros(cloud.f.shape)
            _increments_rev(problem, cloud, G_bar.lam, G_bar.c, f_bar, delta_bar)
            _cloud_rev(problem, old, key, cloud, f_bar, delta_bar, old_bar, S_bar, p_bar)
            G, G_bar, weight = old, old_bar, 0.0
        find_mode_rev(problem, G, terms, weight, 0.0, G_bar, S_bar, p_bar)
    return OK, value
