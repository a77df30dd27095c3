"""One run of a particle filter: bootstrap, guided, auxiliary or twisted.

The twisted filter follows the chain of a Gaussian approximation, which has seen all the data, and
weights by the log-weight terms of `importance.approximation`. So it is importance sampling with
resampling on the way, and exact if the log-weight terms are constant. The other three see no
observation before its time. The estimate of the likelihood is unbiased for any number of particles.

A run goes by *stretches*: the steps up to and including the next one that has sites. For each it
resamples if the weights are uneven, moves the particles, and weights them by the observations.

Only the plain filters have a `scout`, and only the kinds from GRID on have the functions `psi` of
`twisting`. Where either is None, Numba compiles a run without the branches that read it.
"""

import math
from typing import NamedTuple

from ..._arrays import Array
from ..compile.jit import inline, loop
from ..dispatch.columns import (
    EFFICIENCY,
    EFFICIENCY_AFTER,
    FILTER_KINDS,
    FIRST_VALUE,
    KIND,
    LOG_PREDICTIVE,
    NU,
    RESAMPLED,
    ROLE,
    SCHEME,
    THRESHOLD,
    THRESHOLD_PARTS,
)
from ..dispatch.problem import Problem, Request
from ..dispatch.roles import AHEAD, OBSERVED, PROBE
from ..numerics.random import stream
from ..numerics.vectors import add_scaled, assign, dot, fill
from ..system.statuses import OK, UNDETERMINED
from ..system.structures import Approximation, n_steps
from . import genealogy, guidance, twisting
from .genealogy import Lineage
from .guidance import Scout
from .moves import GUIDED, PRIOR, TWISTED, Chain, has_diffuse_shock, move
from .particles import (
    FIRST_STAGE,
    RESULT,
    History,
    Particles,
    add_log_density,
    follow_parents,
    make_equal,
    normalise,
    read_signals,
)
from .resampling import SYSTEMATIC, resample

# The kinds of filter. Those from SITES on are twisted, and those from GRID on by `twisting`.
BOOTSTRAP, AUXILIARY, GUIDE, SITES, GRID, ITERATED, MIXTURE = range(len(FILTER_KINDS))
#: Equal weights must not count as uneven by rounding, when the threshold is 1.
_ROUNDING = 1e-9
# A run's streams of random numbers. Those from -1 up are the moves'. Each resampling has the next
# one down from _RESAMPLING.
_LOOKING_AHEAD, _RESAMPLING = -2, -3


class Filter(NamedTuple):
    """All that a run works on."""

    chain: Chain
    particles: Particles
    history: History
    lineage: Lineage


@inline
def _efficiency(particles: Particles) -> float:
    return 1.0 / (particles.w.size * dot(particles.w, particles.w))


@inline
def _is_uneven(request: Request, particles: Particles) -> bool:
    threshold = request.options[THRESHOLD] / THRESHOLD_PARTS
    return bool(_efficiency(particles) < threshold * (1.0 - _ROUNDING))


@inline
def _note_resampling(problem: Problem, request: Request, t: int, width: int) -> None:
    """Mark in any summary that a resampling follows the last observation before step t."""
    k = problem.P.site_start[t] - width if request.summary.size else -1
    while k >= 0 and request.site_table[k, ROLE] != OBSERVED:
        k -= width
    if k >= 0:
        request.summary[k, RESAMPLED] = 1.0


@loop
def _select(
    problem: Problem, request: Request, f: Filter, scout: Scout | None, last: int, key: int
) -> tuple[bool, float]:
    """Resample if the weights are uneven. Return whether it did, and what the estimate gained."""
    particles = f.particles
    count = particles.w.size
    is_auxiliary = request.options[KIND] == AUXILIARY
    first_stage = particles.work[FIRST_STAGE]
    gained = 0.0
    if scout is not None and is_auxiliary:
        guidance.first_stage(problem, request.site_table, last, particles.w, scout, first_stage)
        add_scaled(particles.log_w, 1.0, first_stage)
        gained = normalise(particles)

    is_uneven = _is_uneven(request, particles)
    if is_uneven:
        if scout is not None:
            _note_resampling(problem, request, last, len(particles.s))
        genealogy.weigh(f.lineage, particles.w, request.report)
        scheme = request.options[SCHEME]
        resample(scheme, key, particles.w, particles.work[RESULT], particles.parents)
        follow_parents(particles)
        make_equal(particles)
        genealogy.inherit(f.lineage, particles.parents, particles.w)

    if is_auxiliary:  # the first stage only steers the choice
        for n in range(count):
            particles.log_w[n] -= first_stage[particles.parents[n] if is_uneven else n]
    return is_uneven, gained


@loop
def _report(problem: Problem, request: Request, k: int, particles: Particles) -> None:
    """Put equally weighted values of the signal of site k into the summary."""
    values = request.summary[k, FIRST_VALUE:]
    chosen = particles.parents[: values.size]
    resample(SYSTEMATIC, request.key, particles.w, particles.work[RESULT], chosen)
    read_signals(problem, k, particles)
    for n in range(chosen.size):
        values[n] = particles.s[0, chosen[n]]


@loop
def _report_ahead(
    problem: Problem, request: Request, f: Filter, scout: Scout, first: int, last: int
) -> None:
    """Report the terms AHEAD from the noisy scouts, since guided particles have seen too much."""
    P = problem.P
    trial = scout.noisy
    assign(trial.log_w, f.particles.log_w)
    for k in range(P.site_start[last], P.site_start[last + 1], len(trial.s)):
        if request.site_table[k, ROLE] == AHEAD:
            normalise(trial)
            _report(problem, request, k, trial)
            if has_diffuse_shock(problem, f.chain, first, last):  # nothing can be predicted
                fill(request.summary[k], math.nan)
        elif request.site_table[k, ROLE] == OBSERVED and request.site_table[k, NU] == 0.0:
            add_log_density(problem, k, trial, 1.0, trial.log_w)


@inline
def _subtract_sites(G: Approximation, k: int, particles: Particles) -> None:
    """Make the weight of the term at site k its log-weight term. Its signals have been read."""
    for site in range(k, k + len(particles.s)):
        s = particles.s[site - k]
        centre = G.mean.s[site]
        c = G.c[site]
        slope = G.slope[site]
        for n in range(s.size):
            particles.log_w[n] += (0.5 * c * (s[n] - centre) - slope) * (s[n] - centre)


@loop
def _observe(
    problem: Problem, request: Request, f: Filter, scout: Scout | None, t: int, gained: float
) -> float:
    """Weight by the observations of step t, report its probes, and return the estimate's gain.

    `gained` is what the stretch has gained already.
    """
    particles = f.particles
    kind = request.options[KIND]
    total = 0.0
    is_normalised = False
    for k in range(problem.P.site_start[t], problem.P.site_start[t + 1], len(particles.s)):
        role = request.site_table[k, ROLE]
        if role == OBSERVED:
            add_log_density(problem, k, particles, 1.0, particles.log_w)
            if kind == SITES:
                _subtract_sites(f.chain.G, k, particles)
        if scout is not None and request.summary.size:  # each term then has its own gain
            request.summary[k, LOG_PREDICTIVE] = gained + normalise(particles)
            request.summary[k, EFFICIENCY_AFTER] = _efficiency(particles)
            total += request.summary[k, LOG_PREDICTIVE]
            gained = 0.0
            is_normalised = True
            if role == PROBE or (role == AHEAD and kind != GUIDE):
                _report(problem, request, k, particles)
    return total if is_normalised else gained + normalise(particles)


@inline
def _move_stretch(
    problem: Problem,
    request: Request,
    f: Filter,
    psi: Array | None,
    first: int,
    last: int,
    key: int,
    resampled: bool,
) -> None:
    """Take the particles through the steps from first to last, and note their parents."""
    particles, history = f.particles, f.history
    kind = request.options[KIND]
    how = PRIOR
    if kind == GUIDE:
        how = GUIDED
    elif kind == SITES:
        how = TWISTED
    for t in range(first, last + 1):
        if psi is not None:
            twisting.move(problem, f.chain.G.mean.x, psi, t, key, particles, history)
        else:
            move(problem, f.chain, request.site_table, t, how, key, particles, history)
        for n in range(history.parents.shape[1]):
            history.parents[t, n] = particles.parents[n] if resampled and t == first else n
            history.w[t, n] = math.nan  # not known within a stretch


@loop
def run(
    problem: Problem, request: Request, f: Filter, scout: Scout | None, psi: Array | None, key: int
) -> tuple[int, float]:
    """Run the filter once. Return the status, and the log of the estimate less any `base`."""
    P = problem.P
    particles, chain = f.particles, f.chain
    site_table = request.site_table
    kind = request.options[KIND]
    scouts_key = stream(key, _LOOKING_AHEAD)
    make_equal(particles)
    genealogy.begin(f.lineage, particles.w.size, request.report)

    value = 0.0
    first = 0
    for last in range(n_steps(P)):
        has_sites = P.site_start[last + 1] > P.site_start[last]
        if not has_sites and psi is None:  # a twisting function weights every step
            continue
        if scout is not None and kind == AUXILIARY:
            guidance.send_ahead(
                problem, chain, site_table, first, last, scouts_key, particles, scout
            )
        resampled, gained = _select(
            problem, request, f, scout, last, stream(key, _RESAMPLING - last)
        )
        if scout is not None and kind == GUIDE:
            guidance.send_ahead(
                problem, chain, site_table, first, last, scouts_key, particles, scout
            )
            if request.summary.size:
                _report_ahead(problem, request, f, scout, first, last)
            if not guidance.guide(problem, chain, site_table, first, last, particles, scout):
                return UNDETERMINED, -math.inf
        _move_stretch(problem, request, f, psi, first, last, key, resampled)
        value += _observe(problem, request, f, scout, last, gained)
        if not math.isfinite(value):
            return OK, -math.inf

        assign(f.history.w[last], particles.w)
        request.report[EFFICIENCY] = min(request.report[EFFICIENCY], _efficiency(particles))
        first = last + 1
    if scout is not None and _is_uneven(
        request, particles
    ):  # as it would before one more observation
        _note_resampling(problem, request, n_steps(P), len(particles.s))
    genealogy.weigh(f.lineage, particles.w, request.report)
    return OK, value
