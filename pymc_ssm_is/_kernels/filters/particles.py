"""A weighted set of N particles, and the densities at them.

Particles are the last axis of every array, so that loops over them vectorise. Usually all share the
numbers of one system. To learn hyperparameters each needs its own, which is the argument `own`.
Where that is left out, Numba compiles the kernel without the branches that read it.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._arrays import Array, Index, Ints
from ..compile.jit import inline, loop, routine, view
from ..dispatch import calls, density_tasks
from ..dispatch.problem import Problem
from ..numerics.special import exp
from ..numerics.vectors import add_scaled, assign, fill, largest
from ..system.structures import n_steps, sites_per_term
from ..system.tables import Starts

# The rows of the particles' scratch array `work`: what the density returns, which is always in the
# first row; one shock's standard normals, and its values; and the auxiliary filter's log weights.
RESULT, NORMALS, SHOCKS, FIRST_STAGE = range(4)


class Particles(NamedTuple):
    """The state of a filter, with room for its work."""

    x: Array  # (m, N)
    log_w: Array  # (N,)
    w: Array  # (N,) normalised, as of the last `normalise`
    spare: Array  # (m, N)
    s: Array  # (sites per term, N) the signals of one term
    p: Array  # (parameters, 1) of that term
    work: Array  # (4, N); see RESULT
    parents: Ints  # (N,)


class History(NamedTuple):
    """All that the particles did. It is empty unless paths are wanted."""

    x: Array  # (I, N)
    eta: Array  # (J, N)
    w: Array  # (T, N) after each step
    parents: np.ndarray  # (T, N) chosen just before each step


class OwnNumbers(NamedTuple):
    """The part of a system's numbers that differs between particles; see `system.tables`.

    The system then holds only the constants. Number i adds weights[e] times the coefficient
    sources[e], for e from start[i] up to start[i + 1].
    """

    coefficients: Array  # (coefficients, N)
    start: Ints
    sources: Index
    weights: Array
    constants: Array
    at: Starts  # where the system's numbers are
    #: (K,) the coefficient that multiplies the degrees of freedom in the site table.
    nu_source: Ints
    # Scratch for the arguments of the density, for one particle.
    raw: Array  # (raw parameters, 1)
    s: Array  # (sites per term, 1)
    result: Array  # (1, 1)


@routine
def new_particles(problem: Problem, count: int) -> Particles:
    """Return particles at zero, with equal weights."""
    return Particles(
        np.zeros((problem.m, count)),
        np.zeros(count),
        np.full(count, 1.0 / max(count, 1)),
        np.empty((problem.m, count)),
        np.empty((sites_per_term(problem.q), count)),
        np.empty((len(problem.p), 1)),
        np.empty((FIRST_STAGE + 1, count)),
        np.empty(count, dtype=np.int64),
    )


@routine
def new_history(problem: Problem, count: int) -> History:
    by_step = (n_steps(problem.P), count)
    x = np.empty((problem.S.u.size, count))
    eta = np.empty((problem.S.precision.size, count))
    return History(x, eta, np.empty(by_step), np.empty(by_step, dtype=np.int32))


@inline
def add_own(target: Array, own: OwnNumbers, i: int, source: Array) -> None:
    """Add to each particle's target its own part of number i, times its source."""
    for e in range(own.start[i], own.start[i + 1]):
        coefficient = own.coefficients[own.sources[e]]
        for n in range(target.size):
            target[n] += own.weights[e] * coefficient[n] * source[n]


@view
def ones(own: OwnNumbers) -> Array:
    """Return a 1 for each particle, which is what the first coefficient always is."""
    return own.coefficients[0]


@loop
def read_signals(
    problem: Problem, k: int, particles: Particles, own: OwnNumbers | None = None
) -> None:
    """Fill in the signals of the term whose first site is k, and the parameters that all share."""
    P, S = problem.P, problem.S
    width = len(particles.s)
    for site in range(k, k + width):
        s = particles.s[site - k]
        fill(s, S.offset[site])
        if own is not None:
            add_own(s, own, own.at.offset + site, ones(own))
        for e in range(P.z_start[site], P.z_start[site + 1]):
            source = particles.x[P.slot[P.z_from[e]]]
            add_scaled(s, S.z[e], source)
            if own is not None:
                add_own(s, own, own.at.z + e, source)
    if own is None:
        assign(particles.p[:, 0], problem.p[:, k // width])


@loop
def _ask_one_by_one(
    problem: Problem, task: int, k: int, particles: Particles, own: OwnNumbers
) -> None:
    """Do a task of the density for each particle in turn, with that particle's parameters."""
    raw, p = own.raw, particles.p
    width = len(particles.s)
    terms = problem.S.offset.size // width
    for n in range(particles.w.size):
        for parameter in range(len(raw)):
            i = own.at.raw + parameter * terms + k // width
            raw[parameter, 0] = own.constants[i]
            for e in range(own.start[i], own.start[i + 1]):
                raw[parameter, 0] += own.weights[e] * own.coefficients[own.sources[e], n]
        assign(own.s[:, 0], particles.s[:, n])
        calls.density(problem.table, density_tasks.PREPARE, p, p, raw, p, p)
        calls.density(problem.table, task, own.s, own.s, p, own.result, own.result)
        particles.work[RESULT, n] = own.result[0, 0]


@inline
def ask_density(
    problem: Problem, task: int, k: int, particles: Particles, own: OwnNumbers | None = None
) -> None:
    """Do the task PARTICLES or DRAW for the term at site k, into the row RESULT of the work."""
    read_signals(problem, k, particles, own)
    if own is None:
        s, work = particles.s, particles.work
        calls.density(problem.table, task, s, s, particles.p, work, work)
    else:
        _ask_one_by_one(problem, task, k, particles, own)


@loop
def add_log_density(
    problem: Problem, k: int, particles: Particles, scale: float, target: Array
) -> None:
    """Add to the target a multiple of each particle's log density for the term at site k."""
    ask_density(problem, density_tasks.PARTICLES, k, particles)
    add_scaled(target, scale, particles.work[RESULT])


@loop
def make_equal(particles: Particles) -> None:
    """Give all particles the same weight."""
    fill(particles.log_w, -math.log(particles.w.size))
    fill(particles.w, 1.0 / particles.w.size)


@loop
def normalise(particles: Particles) -> float:
    """Scale the weights to sum to 1, and return the log of their sum before."""
    log_w, w = particles.log_w, particles.w
    peak = largest(log_w)
    for n in range(w.size):
        log_w[n] = log_w[n] if log_w[n] > -math.inf else -math.inf  # NaN is outside the support
        w[n] = exp(log_w[n] - peak)
    total = 0.0
    for n in range(w.size):
        total += w[n]
    level = peak + math.log(total)
    scale = 1.0 / total
    for n in range(w.size):
        w[n] *= scale
        log_w[n] -= level
    return level


@loop
def follow_parents(particles: Particles) -> None:
    """Give each particle the state of its parent."""
    for i in range(len(particles.x)):
        for n in range(particles.parents.size):
            particles.spare[i, n] = particles.x[i, particles.parents[n]]
        assign(particles.x[i], particles.spare[i])
