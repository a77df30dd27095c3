"""How particles move through one step of a system: its rows, its shocks, and any nonlinear draws.

A request's site table says what each term is; see `dispatch.columns`.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._arrays import Array, Ints
from ..compile.jit import inline, loop, routine
from ..dispatch import density_tasks
from ..dispatch.columns import GAMMA_RATE, GAMMA_SHAPE, NU, ROLE
from ..dispatch.problem import Problem
from ..dispatch.roles import DRAWN
from ..importance.approximation import new_approximation
from ..numerics.random import gamma, normal_pair, stream, uniform
from ..numerics.special import LOG_2PI
from ..numerics.vectors import add_scaled, assign, dot, fill
from ..system.steps import push_state
from ..system.structures import Approximation, Factor, Pattern, Values, n_steps
from .particles import (
    NORMALS,
    RESULT,
    SHOCKS,
    History,
    OwnNumbers,
    Particles,
    add_own,
    ask_density,
    ones,
)

# How `move` draws the shocks: not at all; from their prior; from a chain, weighted against the
# prior; or from a chain that the log-weight terms of the sites will answer for.
STILL, PRIOR, GUIDED, TWISTED = range(4)
#: In `Chain.student_t_site`, a shock that is not Student-t.
GAUSSIAN = -1


class Chain(NamedTuple):
    """A proposal: shock j is N(intercept - gain . x, variance), unless it is a Student-t shock."""

    G: Approximation  # its F holds the gains and variances
    intercept: Array  # (J,)
    student_t_site: Ints  # (J,) the site that holds the shock's density, or GAUSSIAN


@routine
def prior_chain(problem: Problem, site_table: Array) -> Chain:
    """Return the chain whose shocks are all standard normal, but for those that are Student-t."""
    P, S = problem.P, problem.S
    G = new_approximation(S, problem.m)
    G.F.gain.fill(0.0)
    G.F.variance.fill(1.0)
    G.slope.fill(0.0)
    G.c.fill(0.0)

    # A Student-t shock has a row of its own, which only the site of its density reads so.
    site_of_row = np.full(S.u.size, GAUSSIAN)
    for k in range(len(site_table)):
        for e in range(P.z_start[k], P.z_start[k + 1]):
            if site_table[k, NU] > 0.0 and S.z[e] != 0.0:
                site_of_row[P.z_from[e]] = k
    site_of_shock = np.empty(S.precision.size, np.int64)
    for j in range(S.precision.size):
        site_of_shock[j] = site_of_row[P.r_to[P.r_start[j]]]
    return Chain(G, np.zeros(S.precision.size), site_of_shock)


@loop
def has_diffuse_shock(problem: Problem, chain: Chain, first: int, last: int) -> bool:
    """Return whether any step from first to last has a shock without a prior."""
    for j in range(problem.P.shock_start[first], problem.P.shock_start[last + 1]):
        if problem.S.precision[j] == 0.0 and chain.student_t_site[j] == GAUSSIAN:
            return True
    return False


@loop
def set_intercepts(
    P: Pattern, S: Values, F: Factor, eta: Array, state: Array, work: Array, out: Array
) -> None:
    """Add to `out` what centres the chain on the path that has the shocks eta from `state` on."""
    for t in range(n_steps(P)):
        push_state(P, S, t, state, work)
        for j in range(P.shock_start[t], P.shock_start[t + 1]):
            out[j] += eta[j] + dot(F.gain[j], state)
            for e in range(P.r_start[j], P.r_start[j + 1]):
                state[P.slot[P.r_to[e]]] += S.R[e] * eta[j]


@loop
def fill_normals(key: int, mirrored: bool, out: Array) -> None:
    """Fill in standard normals. If `mirrored`, neighbours are each other's negatives."""
    if mirrored:
        for n in range(out.size // 4):
            a, b = normal_pair(key, n)
            out[4 * n], out[4 * n + 1], out[4 * n + 2], out[4 * n + 3] = a, -a, b, -b
        filled = out.size // 4 * 4
    else:
        half = out.size // 2
        low, high = out[:half], out[half:]
        for n in range(half):
            low[n], high[n] = normal_pair(key, n)
        filled = 2 * half
    for n in range(filled, out.size):
        out[n], _ = normal_pair(key, n)


@loop
def _draw_student_t(
    chain: Chain, j: int, law: Array, key: int, twisted: bool, particles: Particles
) -> None:
    """Draw a Student-t shock through its precision lam, as `importance.student_t` does.

    On entry the shocks hold the chain's mean. The weights lose the density of the draw.
    """
    eps, eta = particles.work[NORMALS], particles.work[SHOCKS]
    G = chain.G
    k = chain.student_t_site[j]
    nu = law[NU]
    variance = G.F.variance[j]
    if twisted:
        shape, rate = law[GAMMA_SHAPE], law[GAMMA_RATE]
        ahead = max(1.0 / variance - G.c[k], 0.0)  # what the data add to the shock's precision
    else:
        shape = rate = 0.5 * nu
        ahead = 0.0

    level = math.lgamma(shape) - math.lgamma(0.5 * (nu + 1.0))
    for n in range(eta.size):
        lam = gamma(stream(key, n), shape) / rate
        mean = eta[n]
        pull = mean / variance - G.slope[k] - G.c[k] * G.mean.s[k] if ahead > 0.0 else 0.0
        e = eta[n] = pull / (ahead + lam) + eps[n] / math.sqrt(ahead + lam)
        # The law of lam given e, over the laws from which lam and then e were drawn.
        given = 0.5 * (nu + e * e) * lam
        total = level + 0.5 * (nu + 1.0) * math.log(given) - given
        total += (
            rate * lam - shape * math.log(rate * lam) + 0.5 * (eps[n] ** 2 - math.log(ahead + lam))
        )
        # A twisted weight is relative to the chain, and any other to the shock's flat prior.
        total -= 0.5 * ((e - mean) ** 2 / variance + math.log(variance) if twisted else -LOG_2PI)
        particles.log_w[n] += total


@inline
def _draw_own_student_t(nu: float, factors: Array, key: int, particles: Particles) -> None:
    """Draw a Student-t shock from its prior, with nu times each particle's own factor."""
    eps, eta = particles.work[NORMALS], particles.work[SHOCKS]
    for n in range(eta.size):
        half = 0.5 * nu * factors[n]
        eta[n] = eps[n] / math.sqrt(gamma(stream(key, n), half) / half)


@inline
def _define_rows(problem: Problem, t: int, particles: Particles, own: OwnNumbers | None) -> None:
    """Define the rows of step t in every particle: x <- A x + u."""
    P, S = problem.P, problem.S
    first = P.row_start[t]
    for i in range(first, P.row_start[t + 1]):
        row = particles.spare[i - first]
        fill(row, S.u[i])
        if own is not None:
            add_own(row, own, own.at.u + i, ones(own))
        for e in range(P.a_start[i], P.a_start[i + 1]):
            source = particles.x[P.slot[P.a_from[e]]]
            add_scaled(row, S.A[e], source)
            if own is not None:
                add_own(row, own, own.at.A + e, source)
    for i in range(first, P.row_start[t + 1]):
        assign(particles.x[P.slot[i]], particles.spare[i - first])


@inline
def _draw_shock(
    problem: Problem,
    chain: Chain,
    site_table: Array,
    j: int,
    how: int,
    key: int,
    particles: Particles,
    own: OwnNumbers | None,
) -> None:
    """Draw shock j for every particle, into the row SHOCKS of their work."""
    F = chain.G.F
    eps, eta = particles.work[NORMALS], particles.work[SHOCKS]
    fill_normals(stream(key, j), how == TWISTED, eps)
    if how == PRIOR:
        fill(eta, 0.0)
        sd = 1.0
    else:
        fill(eta, chain.intercept[j])
        for i in range(len(particles.x)):
            add_scaled(eta, -F.gain[j, i], particles.x[i])
        sd = math.sqrt(F.variance[j])

    k = chain.student_t_site[j]
    if k == GAUSSIAN:
        add_scaled(eta, sd, eps)
        if how == GUIDED:
            precision = problem.S.precision[j]
            level = math.log(F.variance[j]) + (1.0 - precision) * LOG_2PI
            for n in range(eta.size):
                particles.log_w[n] += 0.5 * (level + eps[n] ** 2 - precision * eta[n] ** 2)
    elif own is None:
        _draw_student_t(chain, j, site_table[k], stream(~key, j), how == TWISTED, particles)
    else:
        factors = own.coefficients[own.nu_source[k]]
        _draw_own_student_t(site_table[k, NU], factors, stream(~key, j), particles)


@loop
def move(
    problem: Problem,
    chain: Chain,
    site_table: Array,
    t: int,
    how: int,
    key: int,
    particles: Particles,
    history: History,
    own: OwnNumbers | None = None,
) -> None:
    """Take the particles through step t, short of its observations. See STILL for `how`."""
    P, S = problem.P, problem.S
    x = particles.x
    _define_rows(problem, t, particles, own)

    if how != STILL:
        eta = particles.work[SHOCKS]
        for j in range(P.shock_start[t], P.shock_start[t + 1]):
            _draw_shock(problem, chain, site_table, j, how, key, particles, own)
            for e in range(P.r_start[j], P.r_start[j + 1]):
                add_scaled(x[P.slot[P.r_to[e]]], S.R[e], eta)
                if own is not None:
                    add_own(x[P.slot[P.r_to[e]]], own, own.at.R + e, eta)
            if history.eta.size:
                assign(history.eta[j], eta)
    if history.x.size:
        for i in range(P.row_start[t], P.row_start[t + 1]):
            assign(history.x[i], x[P.slot[i]])

    for k in range(P.site_start[t], P.site_start[t + 1], len(particles.s)):
        if site_table[k, ROLE] >= DRAWN:
            row = int(site_table[k, ROLE]) - DRAWN
            # This is Numba's generator for the thread, not NumPy's. Its seed has 32 bits.
            np.random.seed(int(uniform(stream(key, -1), k) * 2.0**32))  # noqa: NPY002
            ask_density(problem, density_tasks.DRAW, k, particles, own)
            drawn = particles.work[RESULT]
            assign(x[P.slot[row]], drawn)
            if history.x.size:
                assign(history.x[row], drawn)
