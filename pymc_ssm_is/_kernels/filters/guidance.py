"""What the guided and auxiliary filters learn from the next observations, and no later ones.

Copies of the particles, the *scouts*, go through a stretch without being weighted. They give a
Gaussian prediction of each term's signals. The term's density is then expanded at its mode under
that prediction.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._arrays import Array
from ..compile.jit import loop, routine
from ..dispatch import density_tasks
from ..dispatch.columns import NU, ROLE
from ..dispatch.density_tasks import (
    EXPANSION_ROWS,
    FIRST_DERIVATIVE,
    LOG_DENSITY,
    POINT,
    SAFE_CURVATURE,
    SECOND_DERIVATIVE,
)
from ..dispatch.problem import Problem
from ..dispatch.roles import OBSERVED
from ..numerics.vectors import add_scaled, assign, dot, fill, largest
from ..smoother import sparse
from ..system.structures import OTHER_SPARE, SPARE, VECTORS, Pattern
from .moves import PRIOR, STILL, Chain, has_diffuse_shock, move, set_intercepts
from .particles import History, Particles, add_log_density, new_history, new_particles, read_signals

# The rows of `Scout.term`, after those of an expansion: the predicted mean and variance of each
# signal, its variance from the stretch's shocks alone, and a Newton step.
PRIOR_MEAN, PRIOR_VARIANCE, SHOCK_VARIANCE, STEP = range(EXPANSION_ROWS, EXPANSION_ROWS + 4)

#: A first-stage weight is at least exp(-this) of the largest, so that no particle is ruled out.
_RANGE = 12.0
#: The weights correct any proposal, so the search may stop at a step this short.
_NEAR_ENOUGH = 1e-3
#: Enough to descend an exponential wall unit by unit. After that the term guides nothing.
_MAX_STEPS = 60
#: Only ends the halving of a step that gains nothing.
_SMALLEST_SCALE = 1e-30


class Scout(NamedTuple):
    """Two trial moves of the particles, without and with noise."""

    still: Particles
    noisy: Particles
    no_history: History
    term: Array  # (9, sites per term); see PRIOR_MEAN
    zeros: Array  # (J,)


@routine
def new_scout(problem: Problem, count: int) -> Scout:
    still, noisy = new_particles(problem, count), new_particles(problem, count)
    term = np.zeros((STEP + 1, len(still.s)))
    return Scout(still, noisy, new_history(problem, 0), term, np.zeros(problem.S.precision.size))


@loop
def send_ahead(
    problem: Problem,
    chain: Chain,
    site_table: Array,
    first: int,
    last: int,
    key: int,
    particles: Particles,
    scout: Scout,
) -> None:
    """Start the scouts where the particles are, and move them through a stretch."""
    for trial, how in ((scout.still, STILL), (scout.noisy, PRIOR)):
        for i in range(len(particles.x)):
            assign(trial.x[i], particles.x[i])
        for t in range(first, last + 1):
            move(problem, chain, site_table, t, how, key + how, trial, scout.no_history)


@loop
def _predict(problem: Problem, k: int, w: Array, scout: Scout) -> None:
    """Predict a term's signals: their mean, variance, and variance from the shocks alone."""
    read_signals(problem, k, scout.still)
    read_signals(problem, k, scout.noisy)
    term = scout.term
    for a in range(problem.q):
        still, noisy = scout.still.s[a], scout.noisy.s[a]
        mean = dot(w, still)
        total = fresh = 0.0
        for n in range(w.size):
            total += w[n] * (noisy[n] - mean) ** 2
            fresh += w[n] * (noisy[n] - still[n]) ** 2
        term[POINT, a] = term[PRIOR_MEAN, a] = mean
        term[PRIOR_VARIANCE, a] = total
        term[SHOCK_VARIANCE, a] = fresh


@loop
def _expand(problem: Problem, scout: Scout) -> float:
    """Expand the term at its point, and return its log posterior there under the prediction."""
    term = scout.term
    density_tasks.expand(problem.table, scout.still.p, term)
    value = term[LOG_DENSITY, 0]
    for a in range(problem.q):
        if term[PRIOR_VARIANCE, a] > 0.0:
            value -= 0.5 * (term[POINT, a] - term[PRIOR_MEAN, a]) ** 2 / term[PRIOR_VARIANCE, a]
    return value


@loop
def _climb(problem: Problem, scout: Scout) -> bool:
    """Move a term's point to about its mode, by Newton steps on each signal. Return success."""
    term = scout.term
    value = _expand(problem, scout)
    for _ in range(_MAX_STEPS):
        # A Newton step on log p(y | s) + log N(s; mean, variance).
        length = 0.0
        diffuse_change = 0.0  # a step towards infinity can be short in standard deviations
        for a in range(problem.q):
            variance = term[PRIOR_VARIANCE, a]
            term[STEP, a] = 0.0
            if variance > 0.0:
                slope = (
                    term[FIRST_DERIVATIVE, a] - (term[POINT, a] - term[PRIOR_MEAN, a]) / variance
                )
                term[STEP, a] = slope / (term[SAFE_CURVATURE, a] + 1.0 / variance)
                length += term[STEP, a] * slope
            if variance == math.inf:
                diffuse_change += abs(term[STEP, a])
        if not length > _NEAR_ENOUGH and not diffuse_change > _NEAR_ENOUGH:
            return math.isfinite(value + length)

        before = value
        scale = 1.0
        add_scaled(term[POINT], scale, term[STEP])
        value = _expand(problem, scout)
        while not value >= before and scale > _SMALLEST_SCALE:
            scale *= 0.5
            add_scaled(term[POINT], -scale, term[STEP])
            value = _expand(problem, scout)
    return False


@loop
def guide(
    problem: Problem,
    chain: Chain,
    site_table: Array,
    first: int,
    last: int,
    particles: Particles,
    scout: Scout,
) -> bool:
    """Fit the chain over a stretch: the prior times a Gaussian site at each term's predicted mode.

    For Gaussian observations this is the locally optimal proposal. Returns False if the stretch
    leaves a diffuse state undetermined.
    """
    P, S = problem.P, problem.S
    G = chain.G
    term = scout.term
    width = term.shape[1]
    is_diffuse = has_diffuse_shock(problem, chain, first, last)
    for k in range(P.site_start[last], P.site_start[last + 1], width):
        fill(G.c[k : k + width], 0.0)
        fill(G.slope[k : k + width], 0.0)
        if site_table[k, NU] > 0.0:  # a Student-t shock, which is drawn from its prior
            G.c[k] = 1.0
        elif site_table[k, ROLE] == OBSERVED:
            _predict(problem, k, particles.w, scout)
            if is_diffuse:
                fill(term[PRIOR_VARIANCE], math.inf)
            if not _climb(problem, scout):
                continue
            for a in range(problem.q):  # the slopes are given at the predicted mean
                is_alone = problem.q == 1
                c = max(-term[SECOND_DERIVATIVE, a], 0.0) if is_alone else term[SAFE_CURVATURE, a]
                G.c[k + a] = c
                G.slope[k + a] = term[FIRST_DERIVATIVE, a] - c * (
                    term[PRIOR_MEAN, a] - term[POINT, a]
                )

    # Smooth the stretch as a system of its own, around the mean particle's path without shocks.
    steps = slice(first, last + 2)
    stretch = Pattern(P.row_start[steps], P.shock_start[steps], P.site_start[steps], *P[3:])
    if not sparse.factor(stretch, S, G.c, G.F):
        return False
    sparse.backward(stretch, S, G.F, G.slope, scout.zeros, chain.intercept, G.mean.x)
    for j in range(P.shock_start[first], P.shock_start[last + 1]):
        chain.intercept[j] *= G.F.variance[j]
    centre, work = G.F.work[VECTORS, SPARE], G.F.work[VECTORS, OTHER_SPARE]
    for i in range(centre.size):
        centre[i] = dot(particles.w, particles.x[i])
    set_intercepts(stretch, S, G.F, scout.zeros, centre, work, chain.intercept)
    return True


@loop
def first_stage(
    problem: Problem, site_table: Array, last: int, w: Array, scout: Scout, out: Array
) -> None:
    """Fill in the log of how well each particle is placed for the stretch's observations.

    That is the density at its predicted signals (Pitt and Shephard 1999), flattened by as much as
    the shocks would flatten a Gaussian one.
    """
    P = problem.P
    term = scout.term
    fill(out, 0.0)
    for k in range(P.site_start[last], P.site_start[last + 1], term.shape[1]):
        if site_table[k, ROLE] == OBSERVED and site_table[k, NU] == 0.0:
            _predict(problem, k, w, scout)
            if _climb(problem, scout):
                share = 1.0 / (1.0 + dot(term[SAFE_CURVATURE, : problem.q], term[SHOCK_VARIANCE]))
                add_log_density(problem, k, scout.still, share, out)
    peak = largest(out)
    for n in range(out.size):
        out[n] = out[n] - peak if out[n] - peak > -_RANGE else -_RANGE  # NaN gets the least too
