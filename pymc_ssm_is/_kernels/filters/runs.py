"""The runs of a particle filter that a request asks for, and the paths drawn from them.

A request's *column* is one run of the filter. If it has as many copies as particles, its weights
are those of the particles at the end. Otherwise each copy has the run's estimate as its weight, and
stands for one path drawn from that run.
"""

import math

import numpy as np

from ..._arrays import Array
from ..compile.jit import allocating, routine
from ..dispatch.columns import KIND, PARTICLES
from ..dispatch.problem import Problem, Request
from ..importance.approximation import base
from ..numerics.random import stream
from ..system.statuses import OK
from ..system.structures import Approximation, ApproximationBar, Values
from . import twisting
from .backward_sampling import accumulate_weights, new_tracing, trace
from .genealogy import new_lineage
from .guidance import new_scout
from .moves import Chain, prior_chain, set_intercepts
from .particle_filter import AUXILIARY, GUIDE, ITERATED, MIXTURE, SITES, Filter, run
from .particles import new_history, new_particles

#: The trial runs on whose particles ITERATED refits its twisting functions.
_REFITS = 2
#: The fewest particles in one of those, since a fit to very few could be worse than the grid's.
_FEWEST_TO_FIT = 256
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
    if not math.isfinite(estimate) or not columns.size:
        return OK, estimate

    # The twisted filters seldom resample, so their paths are the particles' own.
    tracing = new_tracing(problem, request.site_table, request.options[KIND] < SITES)
    accumulate_weights(f.history)
    in_history = runs - 1
    for path in range(columns.size):
        key = stream(request.key, columns[path])
        if columns[path] != in_history:
            run(problem, request, f, key)
            accumulate_weights(f.history)
            in_history = columns[path]
        # What tells the paths of one run apart: the copy's number, or else the uniform.
        is_numbered = math.isnan(request.uniform)
        number = request.multipliers[path] if is_numbered else request.uniform * _TO_BITS
        trace(problem, request, f.history, tracing, stream(~key, int(number)), path)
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
