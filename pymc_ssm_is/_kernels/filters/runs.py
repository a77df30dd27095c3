"""The runs of a particle filter that a request asks for, and the paths drawn from them.

A request's *column* is one run of the filter. If it has as many copies as particles, its weights
are those of the particles at the end. Otherwise each copy has the run's estimate as its weight, and
stands for one path drawn from that run.
"""

import math

import numpy as np

from ..._arrays import Array
from ..compile.jit import allocating, inline, loop, routine
from ..dispatch.columns import KIND, PARTICLES
from ..dispatch.problem import Problem, Request
from ..importance.approximation import base
from ..importance.sampler import pick
from ..numerics.random import stream, uniform
from ..numerics.special import exp
from ..system.statuses import OK
from ..system.structures import Approximation, ApproximationBar, Values
from . import twisting
from .genealogy import new_lineage
from .guidance import new_scout
from .moves import Chain, prior_chain, set_intercepts
from .particle_filter import AUXILIARY, GUIDE, ITERATED, MIXTURE, SITES, Filter, run
from .particles import RESULT, History, new_history, new_particles

#: The trial runs on whose particles ITERATED refits its twisting functions.
_REFITS = 2
#: The fewest particles in one of those, since a fit to very few could be worse than the grid's.
_FEWEST_TO_FIT = 256
#: Keeps an exponential, and a sum of many, from overflowing.
_LARGEST_EXPONENT = 600.0
#: A uniform number times this is the integer made of its bits.
_TO_BITS = 2.0**52


@routine
def _new_filter(
    problem: Problem, chain: Chain, psi: Array, kind: int, count: int, recorded: int
) -> Filter:
    """Return a filter of `count` particles, with a history for `recorded`: all of them or none."""
    scout = new_scout(problem, count if kind in (AUXILIARY, GUIDE) else 0)
    history = new_history(problem, recorded)
    return Filter(chain, psi, new_particles(problem, count), scout, history, new_lineage(count))


@inline
def _sample_backwards(
    S: Values, history: History, t: int, j: int, n: int, key: int, w: Array
) -> tuple[int, float]:
    """Choose afresh which particle led to particle n of step t. Return it, and the shock j between.

    The state is a scalar. w is scratch.
    """
    before = history.x[t - 1]
    gap = history.x[t, n] - S.u[t]
    for i in range(w.size):
        w[i] = 0.5 * ((gap - S.A[t - 1] * before[i]) / S.R[j]) ** 2
    least = w[history.parents[t, n]]  # the true parent is never far below the best
    total = 0.0
    for i in range(w.size):
        w[i] = history.w[t - 1, i] * exp(min(least - w[i], _LARGEST_EXPONENT))
        total += w[i]
    parent = pick(w, total * uniform(key, t))
    return parent, (gap - S.A[t - 1] * before[parent]) / S.R[j]


@loop
def _trace(problem: Problem, request: Request, f: Filter, key: int, path: int) -> None:
    """Draw one path from the history, from its end back.

    The twisted filters seldom resample, and their paths are the particles' own. After the other
    filters a scalar Gaussian state is drawn by backward sampling, wherever its step has noise.
    """
    P, S = problem.P, problem.S
    history = f.history
    steps = len(history.w)
    may_sample_backwards = problem.m == 1 and request.options[KIND] < SITES
    n = pick(history.w[steps - 1], uniform(key, steps))
    for t in range(steps - 1, -1, -1):
        for i in range(P.row_start[t], P.row_start[t + 1]):
            request.x[i, path] = history.x[i, n]
        for shock in range(P.shock_start[t], P.shock_start[t + 1]):
            request.eta[shock, path] = history.eta[shock, n]

        j = P.shock_start[t]
        has_noise = P.shock_start[t + 1] == j + 1 and S.R[P.r_start[j]] != 0.0
        has_weights_before = t > 0 and not math.isnan(history.w[t - 1, 0])
        if may_sample_backwards and has_noise and has_weights_before:
            n, eta = _sample_backwards(S, history, t, j, n, key, f.particles.work[RESULT])
            request.eta[j, path] = eta
        else:
            n = history.parents[t, n]


@routine
def _runs(
    problem: Problem, request: Request, chain: Chain, psi: Array, level: float
) -> tuple[int, float]:
    """Fill the request's weights and paths. `level` is added to the log of each estimate.

    Returns the status, and the log-likelihood if there is one run. Otherwise the weights give it,
    among which a failed run just has none.
    """
    count = request.options[PARTICLES]
    runs, copies = request.scales.shape
    columns = request.columns
    recorded = count if columns.size else 0
    f = _new_filter(problem, chain, psi, request.options[KIND], count, recorded)

    estimate = 0.0
    for column in range(runs):
        status, value = run(problem, request, f, stream(request.key, column))
        if status != OK:
            return status, -math.inf
        if runs == 1:
            estimate = level + value
        copies_are_particles = copies == count and value > -math.inf
        for i in range(copies):
            own = f.particles.log_w[i] + math.log(count) if copies_are_particles else 0.0
            request.log_w[column * copies + i] = level + value + own
    if not math.isfinite(estimate):
        return OK, estimate

    in_history = runs - 1
    for path in range(columns.size):
        key = stream(request.key, columns[path])
        if columns[path] != in_history:
            run(problem, request, f, key)
            in_history = columns[path]
        # What tells the paths of one run apart: the copy's number, or else the uniform.
        is_numbered = math.isnan(request.uniform)
        number = request.multipliers[path] if is_numbered else request.uniform * _TO_BITS
        _trace(problem, request, f, stream(~key, int(number)), path)
    return OK, estimate


@allocating
def estimate(problem: Problem, request: Request, S_bar: Values, p_bar: Array) -> tuple[int, float]:
    """Run a filter that needs no Gaussian approximation."""
    return _runs(problem, request, prior_chain(problem, request.site_table), twisting.none(), 0.0)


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
    """Run a twisted filter, in the place of `importance.sampler.sample`. It has no gradient."""
    kind = request.options[KIND]
    prior = prior_chain(problem, request.site_table)
    chain = Chain(G, prior.intercept, prior.student_t_site)
    if kind == SITES:
        state, work = np.zeros(problem.m), np.empty(problem.m)
        set_intercepts(problem.P, problem.S, G.F, G.mean.eta, state, work, chain.intercept)
        psi = twisting.none()
        level = base(problem.S, G)
    else:
        psi = twisting.fit_on_grid(problem, G, 2 if kind == MIXTURE else 1)
        level = 0.0

    if kind == ITERATED:
        count = max(request.options[PARTICLES], _FEWEST_TO_FIT)
        for refit in range(_REFITS):
            f = _new_filter(problem, chain, psi, kind, count, count)
            _, value = run(problem, request, f, stream(request.key, -1 - refit))
            if math.isfinite(value):
                twisting.fit_on_particles(problem, G.mean.x, psi, f.history)
    _, value = _runs(problem, request, chain, psi, level)
    return value, 0.0
