"""Particle filters: bootstrap, guided, auxiliary and twisted.

The twisted filter follows the chain of a Gaussian approximation, which has seen all the data, and
weights by the residuals of `approximation`. So it is importance sampling with resampling on the
way, and exact if the residuals are constant. The other three see no observation before its time.

A request's *column* is one run of the filter. If it has as many copies as particles, its weights
are those of the particles at the end. Otherwise each copy has the run's estimate as its weight, and
stands for one path drawn from that run. The estimate is unbiased for any number of particles.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._arrays import Array
from ..compile.jit import allocating, loop, routine
from ..dispatch.calls import Problem, Request
from ..dispatch.columns import EFFICIENCY
from ..dispatch.roles import AHEAD, OBSERVED, PROBE
from ..importance.approximation import base
from ..importance.sampler import pick
from ..numerics.random import stream, uniform
from ..numerics.special import exp
from ..system.statuses import OK, UNDETERMINED
from ..system.steps import add_scaled, assign, dot
from ..system.structures import Approximation, ApproximationBar, Values
from . import genealogy, guidance, twisting
from .genealogy import Lineage, new_lineage
from .guidance import Scout, new_scout
from .particles import (
    GUIDED,
    PRIOR,
    TWISTED,
    Chain,
    History,
    Swarm,
    fill,
    follow_parents,
    log_density,
    move,
    new_history,
    new_swarm,
    normalise,
    prior_chain,
    read_signals,
    set_intercepts,
)
from .resampling import SYSTEMATIC, resample

KINDS = ("bootstrap", "auxiliary", "guided", "eis", "grid", "iterated", "mixture")
BOOTSTRAP, AUXILIARY, GUIDE, SITES, GRID, ITERATED, MIXTURE = range(7)
#: Positions in a request's options. The threshold is in millionths of the number of particles.
KIND, PARTICLES, SCHEME, THRESHOLD = range(4)


class Filter(NamedTuple):
    chain: Chain
    psi: Array  # empty unless the kind is GRID or later
    swarm: Swarm
    scout: Scout
    history: History
    lineage: Lineage


@loop
def _select(
    problem: Problem, request: Request, f: Filter, last: int, key: int
) -> tuple[bool, float]:
    """Resample if the weights are uneven. Return whether it did, and what the estimate gained."""
    swarm, count, gained = f.swarm, f.swarm.w.size, 0.0
    ahead, auxiliary = swarm.work[2], request.options[KIND] == AUXILIARY
    if auxiliary:
        guidance.first_stage(problem, request.tails, last, swarm.w, f.scout, ahead)
        add_scaled(swarm.log_w, 1.0, ahead)
        gained = normalise(swarm)
    uneven = 1e6 / dot(swarm.w, swarm.w) < request.options[THRESHOLD] * count * (1.0 - 1e-9)
    if uneven:
        genealogy.weigh(f.lineage, swarm.w, request.report)
        resample(request.options[SCHEME], key, swarm.w, swarm.work[0], swarm.parents)
        follow_parents(swarm)
        fill(swarm.log_w, -math.log(count))
        fill(swarm.w, 1.0 / count)
        genealogy.inherit(f.lineage, swarm.parents, swarm.w)
    if auxiliary:
        for n in range(count):
            swarm.log_w[n] -= ahead[swarm.parents[n] if uneven else n]
    return uneven, gained


@loop
def _report(problem: Problem, request: Request, k: int, swarm: Swarm) -> None:
    """Put equally weighted values of the signal of site k into the summary."""
    chosen = swarm.parents[: request.summary.shape[1] - 1]
    resample(SYSTEMATIC, request.key, swarm.w, swarm.work[0], chosen)
    read_signals(problem, k, swarm)
    for n in range(chosen.size):
        request.summary[k, 1 + n] = swarm.s[0, chosen[n]]


@loop
def _report_ahead(problem: Problem, request: Request, f: Filter, first: int, last: int) -> None:
    """Report the terms AHEAD from the noisy scouts, since guided particles have seen too much."""
    P, trial, diffuse = problem.P, f.scout.noisy, False
    for j in range(P.shock_start[first], P.shock_start[last + 1]):
        diffuse |= problem.S.precision[j] == 0.0 and f.chain.heavy[j] < 0
    assign(trial.log_w, f.swarm.log_w)
    for k in range(P.site_start[last], P.site_start[last + 1], len(trial.s)):
        if request.tails[k, 3] == AHEAD:
            normalise(trial)
            _report(problem, request, k, trial)
            if diffuse:
                fill(request.summary[k], math.nan)
        elif request.tails[k, 3] == OBSERVED and request.tails[k, 0] == 0.0:
            log_density(problem, k, trial)
            add_scaled(trial.log_w, 1.0, trial.work[0])


@loop
def _observe(problem: Problem, request: Request, f: Filter, t: int, gained: float) -> float:
    """Weight by the observations of step t, report its probes, and return the estimate's gain."""
    swarm, G, summary, width = f.swarm, f.chain.G, request.summary, len(f.swarm.s)
    total, pending = 0.0, True
    for k in range(problem.P.site_start[t], problem.P.site_start[t + 1], width):
        if request.tails[k, 3] == OBSERVED:
            log_density(problem, k, swarm)
            add_scaled(swarm.log_w, 1.0, swarm.work[0])
            for site in range(width if request.options[KIND] == SITES else 0):
                s, centre, c, lam = (
                    swarm.s[site],
                    G.mean.s[k + site],
                    G.c[k + site],
                    G.lam[k + site],
                )
                for n in range(s.size):
                    swarm.log_w[n] += (0.5 * c * (s[n] - centre) - lam) * (s[n] - centre)
        if summary.size:  # each term then has its own gain
            summary[k, 0] = gained + normalise(swarm)
            total, gained, pending = total + summary[k, 0], 0.0, False
            role = request.tails[k, 3]
            if role == PROBE or (role == AHEAD and request.options[KIND] != GUIDE):
                _report(problem, request, k, swarm)
    return gained + normalise(swarm) if pending else total


@loop
def _run(problem: Problem, request: Request, f: Filter, key: int) -> tuple[int, float]:
    """Run the filter once. Return the status, and the log of the estimate less any `base`."""
    P, swarm, history, kind = problem.P, f.swarm, f.history, request.options[KIND]
    how = TWISTED if kind >= SITES else GUIDED if kind == GUIDE else PRIOR
    fill(swarm.log_w, -math.log(swarm.w.size))
    fill(swarm.w, 1.0 / swarm.w.size)
    genealogy.begin(f.lineage, swarm.w.size, request.report)
    value, first = 0.0, 0
    for last in range(P.row_start.size - 1):
        if P.site_start[last + 1] == P.site_start[last] and kind < GRID:
            continue
        ahead = stream(key, -2)
        if kind == AUXILIARY:
            guidance.send_ahead(problem, f.chain, request.tails, first, last, ahead, swarm, f.scout)
        resampled, gained = _select(problem, request, f, last, stream(key, -3 - last))
        if kind == GUIDE:
            guidance.send_ahead(problem, f.chain, request.tails, first, last, ahead, swarm, f.scout)
            if request.summary.size:
                _report_ahead(problem, request, f, first, last)
            if not guidance.guide(problem, f.chain, request.tails, first, last, swarm, f.scout):
                return UNDETERMINED, -math.inf
        for t in range(first, last + 1):
            if kind >= GRID:
                twisting.move(problem, f.chain.G.mean.x, f.psi, t, key, swarm, history)
            else:
                move(problem, f.chain, request.tails, t, how, key, swarm, history)
            for n in range(history.parents.shape[1]):
                history.parents[t, n] = swarm.parents[n] if resampled and t == first else n
                history.w[t, n] = math.nan  # not known within a stretch
        value += _observe(problem, request, f, last, gained)
        if not math.isfinite(value):
            return OK, -math.inf
        assign(history.w[last], swarm.w)
        efficiency = 1.0 / (swarm.w.size * dot(swarm.w, swarm.w))
        request.report[EFFICIENCY] = min(request.report[EFFICIENCY], efficiency)
        first = last + 1
    genealogy.weigh(f.lineage, swarm.w, request.report)
    return OK, value


@loop
def _trace(problem: Problem, request: Request, f: Filter, key: int, out: int) -> None:
    """Draw one path from the history, from its end back.

    The twisted filters seldom resample, and their paths are the particles' own. After the other
    filters a scalar Gaussian state is drawn by backward sampling, wherever its step has noise.
    """
    P, S, history, w = problem.P, problem.S, f.history, f.swarm.work[0]
    steps, backward = len(history.w), problem.m == 1 and request.options[KIND] < SITES
    n = pick(history.w[steps - 1], uniform(key, steps))
    for t in range(steps - 1, -1, -1):
        j = P.shock_start[t]
        for i in range(P.row_start[t], P.row_start[t + 1]):
            request.x[i, out] = history.x[i, n]
        for shock in range(j, P.shock_start[t + 1]):
            request.eta[shock, out] = history.eta[shock, n]
        noisy = P.shock_start[t + 1] == j + 1 and S.R[P.r_start[j]] != 0.0
        if backward and noisy and t > 0 and not math.isnan(history.w[t - 1, 0]):
            gap, before = history.x[t, n] - S.u[t], history.x[t - 1]
            total = 0.0
            for i in range(w.size):
                w[i] = 0.5 * ((gap - S.A[t - 1] * before[i]) / S.R[j]) ** 2
            least = w[history.parents[t, n]]  # the true parent is never far below the best
            for i in range(w.size):
                w[i] = history.w[t - 1, i] * exp(min(least - w[i], 600.0))
                total += w[i]
            n = pick(w, total * uniform(key, t))
            request.eta[j, out] = (gap - S.A[t - 1] * before[n]) / S.R[j]
        else:
            n = history.parents[t, n]


@routine
def _runs(
    problem: Problem, request: Request, chain: Chain, psi: Array, level: float
) -> tuple[int, float]:
    """Fill the request's weights and paths. Return the status and the first run's estimate."""
    count, copies, columns = request.options[PARTICLES], request.scales.shape[1], request.columns
    scout = new_scout(problem, count if AUXILIARY <= request.options[KIND] <= GUIDE else 0)
    history = new_history(problem, count if columns.size else 0)
    f = Filter(chain, psi, new_swarm(problem, count), scout, history, new_lineage(count))
    estimate, done = 0.0, -1
    for run in range(len(request.scales)):
        status, value = _run(problem, request, f, stream(request.key, run))
        if status != OK:
            return status, -math.inf
        estimate, done = level + value if run == 0 else estimate, run
        for i in range(copies):
            own = (
                f.swarm.log_w[i] + math.log(count) if copies == count and value > -math.inf else 0.0
            )
            request.log_w[run * copies + i] = level + value + own
    # Among many runs a failed one just has no weight.
    estimate = 0.0 if len(request.scales) > 1 else estimate
    for out in range(columns.size if math.isfinite(estimate) else 0):
        key = stream(request.key, columns[out])
        if columns[out] != done:
            _run(problem, request, f, key)
            done = columns[out]
        own = request.multipliers[out] if math.isnan(request.uniform) else request.uniform * 2.0**52
        _trace(problem, request, f, stream(~key, int(own)), out)
    return OK, estimate


@allocating
def estimate(problem: Problem, request: Request, S_bar: Values, p_bar: Array) -> tuple[int, float]:
    """Run a filter that needs no Gaussian approximation."""
    return _runs(problem, request, prior_chain(problem, request.tails), np.empty((0, 1, 3)), 0.0)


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
    """Run a twisted filter, in the place of `importance.sample`."""
    kind, prior = request.options[KIND], prior_chain(problem, request.tails)
    chain, psi, level = Chain(G, prior.intercept, prior.heavy), np.empty((0, 1, 3)), 0.0
    if kind == SITES:
        work, level = np.zeros((2, problem.m)), base(problem.S, G)
        set_intercepts(problem.P, problem.S, G.F, G.mean.eta, work[0], work[1], chain.intercept)
    else:
        psi = twisting.fit_on_grid(problem, G, 2 if kind == MIXTURE else 1)
    for again in range(2 if kind == ITERATED else 0):
        count = max(request.options[PARTICLES], 256)
        history, scout = new_history(problem, count), new_scout(problem, 0)
        f = Filter(chain, psi, new_swarm(problem, count), scout, history, new_lineage(count))
        if math.isfinite(_run(problem, request, f, stream(request.key, -1 - again))[1]):
            twisting.fit_on_particles(problem, G.mean.x, psi, history)
    return _runs(problem, request, chain, psi, level)[1], 0.0
