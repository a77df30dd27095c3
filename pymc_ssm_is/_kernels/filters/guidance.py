"""What the guided and auxiliary filters learn from the next observations, and no later ones.

A *stretch* is the steps up to and including the next one that has sites.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._arrays import Array
from ..compile.jit import loop, routine
from ..dispatch import calls
from ..dispatch.calls import Problem
from ..dispatch.roles import OBSERVED
from ..smoother import sparse
from ..system.steps import add_scaled, assign, dot
from ..system.structures import Pattern
from .particles import (
    PRIOR,
    STILL,
    Chain,
    History,
    Swarm,
    fill,
    log_density,
    move,
    new_history,
    new_swarm,
    read_signals,
    set_intercepts,
)

#: A first-stage weight is at least exp(-this) of the largest, so that no particle is ruled out.
_RANGE = 12.0


class Scout(NamedTuple):
    """Two trial moves of the particles, without and with noise."""

    still: Swarm
    noisy: Swarm
    nowhere: History
    term: Array  # (9, sites per term): four derivatives, the point, its mean, two variances, a step
    zeros: Array  # (J,)


@routine
def new_scout(problem: Problem, count: int) -> Scout:
    still, noisy = new_swarm(problem, count), new_swarm(problem, count)
    term, zeros = np.zeros((9, len(still.s))), np.zeros(problem.S.precision.size)
    return Scout(still, noisy, new_history(problem, 0), term, zeros)


@loop
def send_ahead(
    problem: Problem,
    chain: Chain,
    tails: Array,
    first: int,
    last: int,
    key: int,
    swarm: Swarm,
    scout: Scout,
) -> None:
    for trial, how in ((scout.still, STILL), (scout.noisy, PRIOR)):
        for i in range(len(swarm.x)):
            assign(trial.x[i], swarm.x[i])
        for t in range(first, last + 1):
            move(problem, chain, tails, t, how, key + how, trial, scout.nowhere)


@loop
def _predict(problem: Problem, k: int, w: Array, scout: Scout) -> None:
    """Predict a term's signals: their mean, variance, and variance from the shocks alone."""
    read_signals(problem, k, scout.still)
    read_signals(problem, k, scout.noisy)
    term = scout.term
    for a in range(problem.q):
        still, noisy = scout.still.s[a], scout.noisy.s[a]
        mean, total, fresh = dot(w, still), 0.0, 0.0
        for n in range(w.size):
            total += w[n] * (noisy[n] - mean) ** 2
            fresh += w[n] * (noisy[n] - still[n]) ** 2
        term[4, a], term[5, a], term[6, a], term[7, a] = mean, mean, total, fresh


@loop
def _expand(problem: Problem, scout: Scout) -> float:
    """Expand the term at its point, and return its log posterior there under the prediction."""
    term = scout.term
    calls.density(problem.table, calls.DERIVATIVES, term[4:], term, scout.still.p, term, term)
    value = term[0, 0]
    for a in range(problem.q):
        value -= 0.5 * (term[4, a] - term[5, a]) ** 2 / term[6, a] if term[6, a] > 0.0 else 0.0
    return value


@loop
def _climb(problem: Problem, scout: Scout) -> bool:
    """Move a term's point to about its mode, by Newton steps on each signal. Return success."""
    term, value = scout.term, _expand(problem, scout)
    for _ in range(60):
        length = size = 0.0
        for a in range(problem.q):
            slope = term[1, a] - (term[4, a] - term[5, a]) / term[6, a]
            term[8, a] = slope / (term[3, a] + 1.0 / term[6, a]) if term[6, a] > 0.0 else 0.0
            length += term[8, a] * slope if term[6, a] > 0.0 else 0.0
            size += abs(term[8, a]) if term[6, a] == math.inf else 0.0
        if not length > 1e-3 and not size > 1e-3:
            return math.isfinite(value + length)
        scale, before = 1.0, value
        add_scaled(term[4], scale, term[8])
        value = _expand(problem, scout)
        while not value >= before and scale > 1e-30:
            scale *= 0.5
            add_scaled(term[4], -scale, term[8])
            value = _expand(problem, scout)
    return False


@loop
def guide(
    problem: Problem, chain: Chain, tails: Array, first: int, last: int, swarm: Swarm, scout: Scout
) -> bool:
    """Fit the chain over a stretch: the prior times a parabola at each term's predicted mode.

    For Gaussian observations this is the locally optimal proposal. Returns False if the stretch
    leaves a diffuse state undetermined.
    """
    P, S, G, term = problem.P, problem.S, chain.G, scout.term
    diffuse = False
    for j in range(P.shock_start[first], P.shock_start[last + 1]):
        diffuse |= S.precision[j] == 0.0 and chain.heavy[j] < 0
    for k in range(P.site_start[last], P.site_start[last + 1], term.shape[1]):
        fill(G.c[k : k + term.shape[1]], 0.0)
        fill(G.lam[k : k + term.shape[1]], 0.0)
        if tails[k, 0] > 0.0:  # a Student-t shock, which is drawn from its prior
            G.c[k] = 1.0
        elif tails[k, 3] == OBSERVED:
            _predict(problem, k, swarm.w, scout)
            if diffuse:
                fill(term[6], math.inf)
            if _climb(problem, scout):
                for a in range(problem.q):
                    c = max(-term[2, 0], 0.0) if problem.q == 1 else term[3, a]
                    G.c[k + a], G.lam[k + a] = c, term[1, a] - c * (term[5, a] - term[4, a])
    own = slice(first, last + 2)
    stretch = Pattern(P.row_start[own], P.shock_start[own], P.site_start[own], *P[3:])
    if not sparse.factor(stretch, S, G.c, G.F):
        return False
    sparse.backward(stretch, S, G.F, G.lam, scout.zeros, chain.intercept, G.mean.x)
    for j in range(P.shock_start[first], P.shock_start[last + 1]):
        chain.intercept[j] *= G.F.spread[j]
    centre = G.F.work[2, 0]
    for i in range(centre.size):
        centre[i] = dot(swarm.w, swarm.x[i])
    set_intercepts(stretch, S, G.F, scout.zeros, centre, G.F.work[2, 1], chain.intercept)
    return True


@loop
def first_stage(
    problem: Problem, tails: Array, last: int, w: Array, scout: Scout, out: Array
) -> None:
    """Fill in the log of how well each particle is placed for the stretch's observations.

    That is the density at its predicted signals (Pitt and Shephard 1999), flattened by as much as
    the shocks would flatten a Gaussian one.
    """
    P, term = problem.P, scout.term
    fill(out, 0.0)
    for k in range(P.site_start[last], P.site_start[last + 1], term.shape[1]):
        if tails[k, 3] == OBSERVED and tails[k, 0] == 0.0:
            _predict(problem, k, w, scout)
            if _climb(problem, scout):
                log_density(problem, k, scout.still)
                share = 1.0 / (1.0 + dot(term[3, : problem.q], term[7]))
                add_scaled(out, share, scout.still.work[0])
    peak = -math.inf
    for value in out:
        peak = value if value > peak else peak
    for n in range(out.size):
        out[n] = out[n] - peak if out[n] - peak > -_RANGE else -_RANGE
