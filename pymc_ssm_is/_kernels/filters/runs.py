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
from .backward_sampling import Tracing, accumulate_weights, new_tracing, trace
from .genealogy import new_lineage
from .guidance import Scout, new_scout
from .moves import Chain, prior_chain, set_intercepts
from .particle_filter import AUXILIARY, GUIDE, ITERATED, MIXTURE, Filter, run
from .particles import new_history, new_particles

#: The trial runs on whose particles ITERATED refits its twisting functions.
_REFITS = 2
#: The fewest particles in one of those, since a fit to very few could be worse than the grid's.
_FEWEST_TO_FIT = 256
#: A uniform number times this is the integer made of its bits.
_TO_BITS = 2.0**52


@routine
def _new_filter(problem: Problem, chain: Chain, count: int, recorded: int) -> Filter:
    """Return a filter of `count` particles, with a history for `recorded`: all of them or none."""
    history = new_history(problem, recorded)
    return Filter(chain, new_particles(problem, count), history, new_lineage(count))


@routine
def _runs(
    problem: Problem,
    request: Request,
    chain: Chain,
    scout: Scout | None,
    psi: Array | None,
    tracing: Tracing | None,
    level: float,
) -> tuple[int, float]:
    """Fill the request's weights and paths. `level` is added to the log of each estimate.

    Returns the status, and the log-likelihood if there is one run. Otherwise the weights give it,
    among which a failed run just has none.
    """
    count = request.options[PARTICLES]
    runs, copies = request.scales.shape
    columns = request.columns
    recorded = count if columns.size else 0
    f = _new_filter(problem, chain, count, recorded)

    estimate = 0.0
    for column in range(runs):
        status, value = run(problem, request, f, scout, psi, stream(request.key, column))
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

    accumulate_weights(f.history)
    in_history = runs - 1
    for path in range(columns.size):
        key = stream(request.key, columns[path])
        if columns[path] != in_history:
            run(problem, request, f, scout, psi, key)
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
    looks_ahead = request.options[KIND] in (AUXILIARY, GUIDE)
    scout = new_scout(problem, request.options[PARTICLES] if looks_ahead else 0)
    chain = prior_chain(problem, request.site_table)
    return _runs(problem, request, chain, scout, None, new_tracing(problem, request), 0.0)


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
    """Run the filter that G twists, in the place of `importance.sampler.sample`.

    It has no gradient. It seldom resamples, so its paths are the particles' own.
    """
    prior = prior_chain(problem, request.site_table)
    chain = Chain(G, prior.intercept, prior.student_t_site)
    state, work = np.zeros(problem.m), np.empty(problem.m)
    set_intercepts(problem.P, problem.S, G.F, G.mean.eta, state, work, chain.intercept)
    _, value = _runs(problem, request, chain, None, None, None, base(problem.S, G))
    return value, 0.0


@allocating
def sample_scalar(
    problem: Problem,
    G: Approximation,
    free: bool,
    request: Request,
    G_bar: ApproximationBar,
    S_bar: Values,
    p_bar: Array,
) -> tuple[float, float]:
    """Do that with the functions of `twisting`, which G only centres."""
    kind = request.options[KIND]
    prior = prior_chain(problem, request.site_table)
    chain = Chain(G, prior.intercept, prior.student_t_site)
    psi = twisting.fit_on_grid(problem, G, 2 if kind == MIXTURE else 1)
    count = max(request.options[PARTICLES], _FEWEST_TO_FIT)
    for refit in range(_REFITS if kind == ITERATED else 0):
        f = _new_filter(problem, chain, count, count)
        _, value = run(problem, request, f, None, psi, stream(request.key, -1 - refit))
        if math.isfinite(value):
            twisting.fit_on_particles(problem, G.mean.x, psi, f.history)
    _, value = _runs(problem, request, chain, None, psi, None, 0.0)
    return value, 0.0
