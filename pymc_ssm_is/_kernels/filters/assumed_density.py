"""Assumed-density filtering: a Kalman filter for terms of one signal that are not Gaussian.

After each observation the state is given the Gaussian law with the exact mean and covariance, which
take one quadrature over the signal (West, Harrison and Migon 1985; Minka 2001). No particles are
needed, so any number of series may share the state. The error is of the order of the skewness.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._arrays import Array
from ..compile.jit import allocating, loop, routine
from ..dispatch import calls, density_tasks
from ..dispatch.columns import (
    EFFICIENCY_AFTER,
    GIVEN_CURVATURE,
    GIVEN_SIGNAL,
    GIVEN_SLOPE,
    LOG_PREDICTIVE,
    MATCH_MOMENTS,
    PREDICTED_MEAN,
    PREDICTED_VARIANCE,
    ROLE,
    SKEWNESS,
    SKIP,
    TREATMENT,
)
from ..dispatch.problem import Problem, Request
from ..dispatch.roles import OBSERVED
from ..numerics.vectors import add_scaled, largest
from ..system.statuses import INVALID_DENSITY, OK
from ..system.structures import Values, n_steps
from .forward_kalman import State, advance, new_state, predict, subtract, update

#: The trapezoid rule, half an sd apart. It is exact to 1e-10 for a normal law, and unlike Gauss's
#: bears one that is three times as narrow as expected, or has an exponential tail.
_NODES = np.linspace(-8.0, 8.0, 33)
#: The nodes are laid anew until the mean moves by less than this many sds, and the log sd as
#: little.
_SETTLED, _MOST_TRIES = 0.25, 20
#: If one node has all the weight, the next nodes are closer by this factor and no more.
_MOST_NARROWING = 0.25
#: An observation that adds less than this share of the precision skews nothing but by rounding.
_LEAST_SHARE = 1e-6


class _Tilted(NamedTuple):
    """The law of a signal after its observation, and that observation's log predictive density."""

    mean: float
    variance: float
    skewness: float
    log_density: float


class _Term(NamedTuple):
    """One term's parameters, and room for its density at the nodes."""

    p: Array  # (parameters, 1)
    signals: Array  # (1, nodes)
    values: Array  # (1, nodes)


@loop
def _integrate(
    problem: Problem, term: _Term, mean: float, variance: float, centre: float, sd: float
) -> _Tilted:
    """Multiply a normal law by the term's density, on nodes with this centre and sd."""
    signals, log_w = term.signals[0], term.values[0]
    for n in range(_NODES.size):
        signals[n] = centre + sd * _NODES[n]
    calls.density(
        problem.table, density_tasks.PARTICLES, term.signals, term.p, term.p, term.values, term.p
    )
    for n in range(_NODES.size):
        log_w[n] -= 0.5 * (signals[n] - mean) ** 2 / variance
    peak = largest(log_w)
    mass = first = second = third = 0.0
    for n in range(_NODES.size):
        x = _NODES[n]
        w = 0.0 if math.isnan(log_w[n]) else math.exp(log_w[n] - peak)  # NaN is outside the support
        mass, first, second, third = mass + w, first + w * x, second + w * x**2, third + w * x**3
    first, second, third = first / mass, second / mass, third / mass
    spread = max(second - first**2, _MOST_NARROWING**2)
    skewness = (third - 3.0 * first * second + 2.0 * first**3) / spread**1.5
    area = mass * (_NODES[1] - _NODES[0]) * sd / math.sqrt(2.0 * math.pi * variance)
    return _Tilted(centre + sd * first, sd * sd * spread, skewness, peak + math.log(area))


@loop
def _by_gaussian_site(given: Array, mean: float, variance: float) -> _Tilted:
    """Multiply a normal law by the Gaussian site in a row of the site table."""
    c = max(given[GIVEN_CURVATURE], 0.0)
    after = variance / (1.0 + c * variance)
    slope = given[GIVEN_SLOPE] - c * (mean - given[GIVEN_SIGNAL])
    return _Tilted(mean + after * slope, after, 0.0, 0.0)


@loop
def _by_density(problem: Problem, term: _Term, mean: float, f: float, guess: _Tilted) -> _Tilted:
    """Multiply a normal law by the term's density, on nodes that follow the product."""
    found = guess
    for _ in range(_MOST_TRIES):
        centre, sd = found.mean, math.sqrt(found.variance)
        found = _integrate(problem, term, mean, f, centre, sd)
        widening = 0.5 * math.log(found.variance) - math.log(sd)
        if not max(abs(found.mean - centre) / sd, abs(widening)) > _SETTLED:
            break
    return found


@loop
def _observe_diffuse(problem: Problem, term: _Term, given: Array, k: int, state: State) -> float:
    """Condition a diffuse signal on the given Gaussian site. Return the log predictive density."""
    mean, f, g = predict(problem, k, state)
    c = given[GIVEN_CURVATURE]
    top = given[GIVEN_SIGNAL] + given[GIVEN_SLOPE] / c
    term.signals[0, 0] = top
    calls.density(
        problem.table, density_tasks.PARTICLES, term.signals, term.p, term.p, term.values, term.p
    )
    return term.values[0, 0] + update(state, top - mean, f, g, c)


@loop
def _visit(problem: Problem, term: _Term, given: Array, k: int, state: State, out: Array) -> None:
    """Report the prediction of site k, and condition the state on its term if that is data."""
    mean, f, g = predict(problem, k, state)
    out[EFFICIENCY_AFTER] = 1.0
    out[PREDICTED_MEAN] = mean
    out[PREDICTED_VARIANCE] = max(f, 0.0) if g == 0.0 else math.inf
    if given[ROLE] != OBSERVED:
        return
    for i in range(len(term.p)):
        term.p[i, 0] = problem.p[i, k]
    if g != 0.0:
        out[SKEWNESS] = math.inf
        if given[GIVEN_CURVATURE] > 0.0:
            out[LOG_PREDICTIVE] = _observe_diffuse(problem, term, given, k, state)
        return

    # A signal that is known still has a density, which the narrowest of nodes give.
    variance = max(f, (1e-12 * (1.0 + abs(mean))) ** 2)
    tilted = _by_gaussian_site(given, mean, variance)
    if given[TREATMENT] == MATCH_MOMENTS:
        tilted = _by_density(problem, term, mean, variance, tilted)
    share = 1.0 - tilted.variance / variance
    out[LOG_PREDICTIVE] = tilted.log_density
    if variance == f:
        out[SKEWNESS] = tilted.skewness / max(share, _LEAST_SHARE)
        add_scaled(state.a, (tilted.mean - mean) / f, state.Xz)
        subtract(state.X, share / f, state.Xz, state.Xz)


@routine
def _new_term(problem: Problem) -> _Term:
    by_node = (1, _NODES.size)
    return _Term(np.empty((len(problem.p), 1)), np.zeros(by_node), np.empty(by_node))


@allocating
def estimate(problem: Problem, request: Request, S_bar: Values, p_bar: Array) -> tuple[int, float]:
    """Fill the summary with each site's predictive log density, mean, variance and skewness."""
    P = problem.P
    state, term = new_state(problem.m), _new_term(problem)
    total = 0.0
    for t in range(n_steps(P)):
        advance(problem, t, state)
        for k in range(P.site_start[t], P.site_start[t + 1]):
            if request.site_table[k, TREATMENT] != SKIP:
                _visit(problem, term, request.site_table[k], k, state, request.summary[k])
                total += request.summary[k, LOG_PREDICTIVE]
    return OK if math.isfinite(total) else INVALID_DENSITY, total
