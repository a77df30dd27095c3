"""Importance sampling with Student-t shocks, from a mixture of Gaussian approximations.

A single Gaussian cannot stand for both the many small steps and the rare jump: on the Nile its
weights miss a tenth of the likelihood after a million paths. But a standard t shock e is N(0,
1/lam) given a Gamma precision lam. So each column first draws every lam from a Gamma law q, and
then its paths from the approximation in which those shocks' parabolas are -lam e**2 / 2. The weight
gains the factor r(lam | e) / q(lam), where r is the Gamma law of lam given e. As r integrates to 1,
any fixed degrees of freedom in it keep the estimate unbiased.

The columns of a request's `tails` begin with those degrees of freedom, and the shape and rate of q.
They are 0 for other sites.
"""

import math

import numpy as np

from ..._arrays import Array
from ..compile.jit import allocating, loop, routine
from ..dispatch import calls
from ..dispatch.calls import Problem, Request
from ..numerics.random import gamma, stream
from ..system.steps import add_scaled, clear
from ..system.structures import LANES, Approximation, ApproximationBar, Values
from .approximation import base, new_approximation, new_bar, revise, revise_rev
from .sampler import conclude, draw_from, new_sampler, weigh, weigh_rev, write_paths


@routine
def _component(
    problem: Problem, G: Approximation, request: Request, column: int, lam: Array
) -> tuple[Approximation, float]:
    """Draw a column's precisions into lam, and return its approximation and the share in it."""
    key, new = stream(stream(request.key, column), -1), new_approximation(problem.S, problem.m)
    slope, bend = np.zeros(lam.size), np.zeros(lam.size)
    for k in range(lam.size):
        if request.tails[k, 0] > 0.0:
            lam[k] = gamma(stream(key, k), request.tails[k, 1]) / request.tails[k, 2]
            slope[k], bend[k] = -lam[k] * G.mean.s[k] - G.lam[k], lam[k] - G.c[k]
    return new, revise(problem, G, slope, bend, new)


@loop
def _log_gamma(x: float, shape: float, rate: float) -> float:
    return shape * math.log(rate * x) - rate * x - math.lgamma(shape)


@allocating
def sample(
    problem: Problem,
    G: Approximation,
    free: bool,
    request: Request,
    G_bar: ApproximationBar,
    S_bar: Values,
    p_bar: Array,
) -> tuple[float, float]:
    """As `importance.sample`. The `base` of G itself is not in the estimate."""
    scales, tails, log_w, K = request.scales, request.tails, request.log_w, G.c.size
    copies, lam = scales.shape[1], np.zeros(K)
    for n in range(len(scales)):
        new, share = _component(problem, G, request, n, lam)
        if math.isnan(share):
            return math.nan, 0.0
        sampler = new_sampler(problem, request.key, n, scales[n : n + 1], False, False)
        own, level = log_w[n * copies : (n + 1) * copies], base(problem.S, new)
        weigh(problem, new, sampler, own)
        for i in range(copies):
            own[i] += level
            for k in range(K):
                if tails[k, 0] > 0.0:
                    nu, e = tails[k, 0], new.mean.s[k] + scales[n, i] * sampler.D.s[0, k]
                    own[i] += _log_gamma(lam[k], 0.5 * (nu + 1.0), 0.5 * (nu + e * e))
                    own[i] -= _log_gamma(lam[k], tails[k, 1], tails[k, 2])
    w = np.empty(log_w.size)
    value = conclude(request, w) if w.size else 0.0

    s_bar = np.empty((LANES, K))
    for n in range(len(scales) if request.gradient and math.isfinite(value) else 0):
        new, share = _component(problem, G, request, n, lam)
        sampler = new_sampler(problem, request.key, n, scales[n : n + 1], False, False)
        own, bar, weight = w[n * copies : (n + 1) * copies], new_bar(problem.S, problem.m), 0.0
        weigh_rev(problem, new, sampler, own, bar, S_bar, p_bar)
        draw_from(problem, new, sampler, 0)
        clear(s_bar)
        for i in range(copies):
            weight += own[i]
            for k in range(K):
                if tails[k, 0] > 0.0:
                    nu, e = tails[k, 0], new.mean.s[k] + scales[n, i] * sampler.D.s[0, k]
                    e_bar = own[i] * e * ((nu + 1.0) / (nu + e * e) - lam[k])
                    bar.s[k] += e_bar
                    s_bar[0, k] += scales[n, i] * e_bar
        calls.draw_rev(problem, new.F, sampler.D, s_bar, bar.F, S_bar)
        old = revise_rev(problem, G, new, share, weight, bar, S_bar)
        add_scaled(G_bar.s, 1.0, old.s)
        add_scaled(G_bar.lam, 1.0, old.lam)
        add_scaled(G_bar.c, 1.0, old.c)
        for k in range(K):
            if tails[k, 0] > 0.0:
                G_bar.s[k] -= lam[k] * bar.lam[k]
                G_bar.lam[k] -= bar.lam[k]
                G_bar.c[k] -= bar.c[k]

    sampler = new_sampler(problem, request.key, 0, scales, False, False)
    for out in range(request.columns.size):
        new, _ = _component(problem, G, request, request.columns[out], lam)
        write_paths(problem, new, sampler, request, out, 1)
    return value, 0.0
