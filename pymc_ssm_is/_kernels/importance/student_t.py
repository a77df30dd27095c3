"""Importance sampling with Student-t shocks, from a mixture of Gaussian approximations.

A single Gaussian cannot stand for both the many small steps and the rare jump: on the Nile its
weights miss a tenth of the likelihood after a million paths. But a standard t shock e is N(0,
1/lam) given a Gamma precision lam. So each column first draws every lam from a Gamma law q, and
then its paths from the approximation in which those shocks' Gaussian sites are -lam e**2 / 2. The
weight gains the factor r(lam | e) / q(lam), where r is the Gamma law of lam given e. As r
integrates to 1, any fixed degrees of freedom in it keep the estimate unbiased.

A request's site table holds those degrees of freedom, and the shape and rate of q.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._arrays import Array
from ..compile.jit import allocating, loop, routine
from ..dispatch import calls
from ..dispatch.columns import GAMMA_RATE, GAMMA_SHAPE, NU
from ..dispatch.problem import Problem, Request
from ..numerics.random import gamma, stream
from ..numerics.vectors import add_scaled
from ..system.structures import LANES, Approximation, ApproximationBar, Values
from .approximation import base, new_approximation, new_bar, revise, revise_rev
from .sampler import Sampler, conclude, draw_from, new_sampler, weigh, weigh_rev, write_paths


class Component(NamedTuple):
    """The member of the mixture from which one column is drawn."""

    G: Approximation
    lam: Array  # (K,) the precisions, at the sites of Student-t shocks
    share: float  # see `approximation.revise`


@routine
def _component(problem: Problem, G: Approximation, request: Request, column: int) -> Component:
    """Draw a column's precisions, and put their Gaussian sites in the place of those of G."""
    laws = request.site_table
    key = stream(stream(request.key, column), -1)  # apart from the column's normals
    K = G.c.size
    lam, slope, curvature = np.zeros(K), np.zeros(K), np.zeros(K)
    for k in range(K):
        if laws[k, NU] > 0.0:
            lam[k] = gamma(stream(key, k), laws[k, GAMMA_SHAPE]) / laws[k, GAMMA_RATE]
            slope[k] = -lam[k] * G.mean.s[k] - G.slope[k]
            curvature[k] = lam[k] - G.c[k]
    new = new_approximation(problem.S, problem.m)
    return Component(new, lam, revise(problem, G, slope, curvature, new))


@routine
def _column_sampler(problem: Problem, request: Request, column: int) -> Sampler:
    scales = request.scales[column : column + 1]
    return new_sampler(problem, request.key, column, scales, False, False)


@loop
def _log_gamma(x: float, shape: float, rate: float) -> float:
    """Return the log density of log x under a Gamma law. In a ratio of two, x may stand for it."""
    return shape * math.log(rate * x) - rate * x - math.lgamma(shape)


@routine
def _weigh_column(
    problem: Problem, request: Request, column: int, component: Component, log_w: Array
) -> None:
    """Fill in the log weights (copies,) of one column."""
    G, lam, _ = component
    laws = request.site_table
    sampler = _column_sampler(problem, request, column)
    weigh(problem, G, sampler, log_w)
    deviation = sampler.D.s[0]  # the only lane in use
    level = base(problem.S, G)
    for i in range(log_w.size):
        log_w[i] += level
        for k in range(lam.size):
            nu = laws[k, NU]
            if nu > 0.0:
                e = G.mean.s[k] + request.scales[column, i] * deviation[k]
                log_w[i] += _log_gamma(lam[k], 0.5 * (nu + 1.0), 0.5 * (nu + e * e))
                log_w[i] -= _log_gamma(lam[k], laws[k, GAMMA_SHAPE], laws[k, GAMMA_RATE])


@routine
def _column_rev(
    problem: Problem,
    G: Approximation,
    request: Request,
    column: int,
    log_w_bar: Array,
    G_bar: ApproximationBar,
    S_bar: Values,
    p_bar: Array,
) -> None:
    """Reverse `_weigh_column` and then `_component`, which is drawn again."""
    new, lam, share = _component(problem, G, request, column)
    laws = request.site_table
    sampler = _column_sampler(problem, request, column)
    bar = new_bar(problem.S, problem.m)
    weigh_rev(problem, new, sampler, log_w_bar, bar, S_bar, p_bar)

    # Through r(lam | e). The draws were used up, and are made once more.
    draw_from(problem, new, sampler, 0)
    s_bar = np.zeros((LANES, lam.size))
    deviation, deviation_bar = sampler.D.s[0], s_bar[0]  # the only lane in use
    base_bar = 0.0
    for i in range(log_w_bar.size):
        base_bar += log_w_bar[i]
        scale = request.scales[column, i]
        for k in range(lam.size):
            nu = laws[k, NU]
            if nu > 0.0:
                e = new.mean.s[k] + scale * deviation[k]
                e_bar = log_w_bar[i] * e * ((nu + 1.0) / (nu + e * e) - lam[k])
                bar.s[k] += e_bar
                deviation_bar[k] += scale * e_bar
    calls.draw_rev(problem, new.F, sampler.D, s_bar, bar.F, S_bar)

    # Through the revision, and the changes that it was given.
    old_bar = revise_rev(problem, G, new, share, base_bar, bar, S_bar)
    add_scaled(G_bar.s, 1.0, old_bar.s)
    add_scaled(G_bar.slope, 1.0, old_bar.slope)
    add_scaled(G_bar.c, 1.0, old_bar.c)
    for k in range(lam.size):
        if laws[k, NU] > 0.0:
            G_bar.s[k] -= lam[k] * bar.slope[k]
            G_bar.slope[k] -= bar.slope[k]
            G_bar.c[k] -= bar.c[k]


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
    """Do what `sampler.sample` does, from the mixture. The `base` of G is not in the estimate."""
    log_w = request.log_w.reshape(request.scales.shape)
    for column in range(len(log_w)):
        component = _component(problem, G, request, column)
        if math.isnan(component.share):
            return math.nan, 0.0
        _weigh_column(problem, request, column, component, log_w[column])
    log_w_bar = np.empty(log_w.shape)
    value = conclude(request, log_w_bar.reshape(-1)) if log_w.size else 0.0

    if request.gradient and math.isfinite(value):
        for column in range(len(log_w)):
            _column_rev(problem, G, request, column, log_w_bar[column], G_bar, S_bar, p_bar)

    sampler = new_sampler(problem, request.key, 0, request.scales, False, False)
    for path in range(request.columns.size):
        component = _component(problem, G, request, request.columns[path])
        write_paths(problem, component.G, sampler, request, path, 1)
    return value, 0.0
