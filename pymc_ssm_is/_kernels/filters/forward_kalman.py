"""The Kalman filter forwards in time, for filtered moments under Gaussian observations.

The covariance is X + kappa Y with kappa infinite, where Y comes from the diffuse shocks (Durbin and
Koopman 2012, sections 5.2 and 6.4). Observations are taken one at a time. A signal's variance is
f + kappa g, and its observation has the precision c.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._arrays import Array
from ..compile.jit import allocating, loop, routine
from ..dispatch import density_tasks
from ..dispatch.columns import (
    EFFICIENCY_AFTER,
    LOG_PREDICTIVE,
    PREDICTED_MEAN,
    PREDICTED_VARIANCE,
    ROLE,
)
from ..dispatch.density_tasks import (
    EXPANSION_ROWS,
    FIRST_DERIVATIVE,
    LOG_DENSITY,
    POINT,
    SECOND_DERIVATIVE,
)
from ..dispatch.problem import Problem, Request
from ..dispatch.roles import OBSERVED
from ..numerics.special import LOG_2PI
from ..numerics.vectors import add_scaled, assign, fill
from ..system.statuses import OK
from ..system.steps import add_shock, push_both, push_state
from ..system.structures import Values, n_steps

#: A diffuse variance this far below the largest so far is rounding error.
_ZERO = 1e-10
#: One Newton step finds the top of a quadratic, and a second removes the rounding of the first.
_NEWTON_STEPS = 2


class State(NamedTuple):
    """The law of the state, with room for the work on one site."""

    a: Array  # (m,) the mean
    X: Array  # (m, m)
    Y: Array  # (m, m)
    peak: Array  # (m,) each slot's diffuse variance when its row was defined
    spare: Array  # (m,)
    Xz: Array  # (m,) X times the site's loading
    Yz: Array  # (m,)
    work: Array  # (m, m)


@routine
def new_state(m: int) -> State:
    law = (np.zeros(m), np.zeros((m, m)), np.zeros((m, m)), np.zeros(m))
    return State(*law, np.empty(m), np.empty(m), np.empty(m), np.empty((m, m)))


@routine
def _expand_at_observations(problem: Problem) -> Array:
    """Return the density's expansion at the top of each quadratic, which is the observation."""
    expansion = np.zeros((EXPANSION_ROWS, problem.S.offset.size))
    density_tasks.expand(problem.table, problem.p, expansion)
    for _ in range(_NEWTON_STEPS):
        for k in range(expansion.shape[1]):
            if expansion[SECOND_DERIVATIVE, k] != 0.0:
                expansion[POINT, k] -= (
                    expansion[FIRST_DERIVATIVE, k] / expansion[SECOND_DERIVATIVE, k]
                )
        density_tasks.expand(problem.table, problem.p, expansion)
    return expansion


@loop
def advance(problem: Problem, t: int, state: State) -> None:
    """Predict the state after step t."""
    P, S = problem.P, problem.S
    spare = state.spare
    push_state(P, S, t, state.a, spare)
    push_both(P, S, t, state.X, state.work)
    push_both(P, S, t, state.Y, state.work)
    for j in range(P.shock_start[t], P.shock_start[t + 1]):
        fill(spare, 0.0)
        add_shock(P, S, j, state.X if S.precision[j] else state.Y, spare, 1.0)
    for i in range(P.row_start[t], P.row_start[t + 1]):
        state.peak[P.slot[i]] = state.Y[P.slot[i], P.slot[i]]


@loop
def predict(problem: Problem, k: int, state: State) -> tuple[float, float, float]:
    """Return the mean, f and g of the signal at site k. g is exactly 0 unless it is diffuse."""
    P, S = problem.P, problem.S
    entries = range(P.z_start[k], P.z_start[k + 1])
    fill(state.Xz, 0.0)
    fill(state.Yz, 0.0)
    for e in entries:
        slot = P.slot[P.z_from[e]]
        add_scaled(state.Xz, S.z[e], state.X[slot])
        add_scaled(state.Yz, S.z[e], state.Y[slot])
    mean = S.offset[k]
    f = g = largest_g = 0.0
    for e in entries:
        slot = P.slot[P.z_from[e]]
        mean += S.z[e] * state.a[slot]
        f += S.z[e] * state.Xz[slot]
        g += S.z[e] * state.Yz[slot]
        largest_g += S.z[e] ** 2 * state.peak[slot]
    is_diffuse = g > _ZERO * largest_g and largest_g > 0.0
    return mean, f, g if is_diffuse else 0.0


@loop
def subtract(M: Array, scale: float, x: Array, y: Array) -> None:
    """M -= scale (x y' + y x') / 2."""
    for i in range(len(M)):
        line, x_i, y_i = M[i], x[i], y[i]
        for n in range(line.size):
            line[n] -= 0.5 * scale * (x_i * y[n] + y_i * x[n])


@loop
def update(state: State, error: float, f: float, g: float, c: float) -> float:
    """Condition on an observation. Return its log predictive density, less its density's top."""
    Xz, Yz = state.Xz, state.Yz
    variance = f + 1.0 / c
    if g == 0.0:
        add_scaled(state.a, error / variance, Xz)
        subtract(state.X, 1.0 / variance, Xz, Xz)
        return -0.5 * (math.log1p(c * f) + error * error / variance)

    add_scaled(state.a, error / g, Yz)
    add_scaled(Xz, -0.5 * variance / g, Yz)
    subtract(state.X, 2.0 / g, Xz, Yz)
    subtract(state.Y, 1.0 / g, Yz, Yz)
    for i in range(Yz.size):
        if state.Y[i, i] <= _ZERO * state.peak[i]:  # the slot is no longer diffuse
            fill(state.Y[i], 0.0)
            assign(state.Y[:, i], state.Y[i])
    return 0.5 * (LOG_2PI - math.log(c * g))


@allocating
def estimate(problem: Problem, request: Request, S_bar: Values, p_bar: Array) -> tuple[int, float]:
    """Fill the summary with each site's predictive log density, mean and variance."""
    P = problem.P
    out = request.summary
    expansion = _expand_at_observations(problem)
    state = new_state(problem.m)
    total = 0.0
    for t in range(n_steps(P)):
        advance(problem, t, state)
        for k in range(P.site_start[t], P.site_start[t + 1]):
            mean, f, g = predict(problem, k, state)
            out[k, LOG_PREDICTIVE] = expansion[LOG_DENSITY, k]
            out[k, EFFICIENCY_AFTER] = 1.0
            out[k, PREDICTED_MEAN] = mean
            out[k, PREDICTED_VARIANCE] = max(f, 0.0) if g == 0.0 else math.inf
            c = -expansion[SECOND_DERIVATIVE, k]
            if request.site_table[k, ROLE] == OBSERVED and c != 0.0:
                out[k, LOG_PREDICTIVE] += update(state, expansion[POINT, k] - mean, f, g, c)
                total += out[k, LOG_PREDICTIVE]
    return OK, total
