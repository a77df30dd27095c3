"""A set of particles, and how it moves through the steps of a system.

A request's `tails` (K, 4) says what each term is. Its first three columns are those of `mixture`,
and the last is the term's role.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._arrays import Array, Ints
from ..compile.jit import inline, loop, routine
from ..dispatch import calls
from ..dispatch.calls import Problem
from ..dispatch.roles import DRAWN
from ..importance.approximation import new_approximation
from ..numerics.random import gamma, normal_pair, stream, uniform
from ..numerics.special import exp
from ..system.steps import add_scaled, assign, dot
from ..system.structures import Approximation, Factor, Pattern, Values

LOG_2PI = math.log(2.0 * math.pi)


class Swarm(NamedTuple):
    x: Array  # (m, N)
    log_w: Array  # (N,)
    w: Array  # (N,) normalised, as of the last `normalise`
    spare: Array  # (m, N)
    s: Array  # (sites per term, N)
    work: Array  # (3, N)
    p: Array  # (parameters, 1) of one term
    parents: Ints  # (N,)


class Chain(NamedTuple):
    """A proposal: shock j is N(intercept - gain . x, spread), unless it is a Student-t shock."""

    G: Approximation  # its F holds the gains and spreads
    intercept: Array  # (J,)
    #: (J,) the site of each Student-t shock, or -1.
    heavy: Ints


class History(NamedTuple):
    """All that the particles did. It is empty unless paths are wanted."""

    x: Array  # (I, N)
    eta: Array  # (J, N)
    w: Array  # (T, N) after each step
    parents: np.ndarray  # (T, N) chosen just before each step


@routine
def new_swarm(problem: Problem, count: int) -> Swarm:
    shape, width = (problem.m, count), problem.q * (problem.q + 1) // 2
    return Swarm(
        np.zeros(shape),
        np.zeros(count),
        np.full(count, 1.0 / max(count, 1)),
        np.empty(shape),
        np.empty((width, count)),
        np.empty((3, count)),
        np.empty((len(problem.p), 1)),
        np.empty(count, dtype=np.int64),
    )


@routine
def new_history(problem: Problem, count: int) -> History:
    S, shape = problem.S, (problem.P.row_start.size - 1, count)
    x, eta = np.empty((S.u.size, count)), np.empty((S.precision.size, count))
    return History(x, eta, np.empty(shape), np.empty(shape, dtype=np.int32))


@routine
def prior_chain(problem: Problem, tails: Array) -> Chain:
    P, S, G = problem.P, problem.S, new_approximation(problem.S, problem.m)
    G.F.gain.fill(0.0)
    G.F.spread.fill(1.0)
    G.lam.fill(0.0)
    G.c.fill(0.0)
    site, heavy = np.full(S.u.size, -1), np.full(S.precision.size, -1)
    for k in range(len(tails)):
        for e in range(P.z_start[k], P.z_start[k + 1]):
            if tails[k, 0] > 0.0 and S.z[e] != 0.0:
                site[P.z_from[e]] = k
    for j in range(heavy.size):
        heavy[j] = site[P.r_to[P.r_start[j]]]
    return Chain(G, np.zeros(heavy.size), heavy)


@loop
def set_intercepts(
    P: Pattern, S: Values, F: Factor, eta: Array, state: Array, work: Array, out: Array
) -> None:
    """Add to `out` what centres the chain on the path that has the shocks eta from `state` on."""
    for t in range(P.row_start.size - 1):
        first = P.row_start[t]
        for i in range(first, P.row_start[t + 1]):
            work[i - first] = S.u[i]
            for e in range(P.a_start[i], P.a_start[i + 1]):
                work[i - first] += S.A[e] * state[P.slot[P.a_from[e]]]
        for i in range(first, P.row_start[t + 1]):
            state[P.slot[i]] = work[i - first]
        for j in range(P.shock_start[t], P.shock_start[t + 1]):
            out[j] += eta[j] + dot(F.gain[j], state)
            for e in range(P.r_start[j], P.r_start[j + 1]):
                state[P.slot[P.r_to[e]]] += S.R[e] * eta[j]


@inline
def fill(target: Array, value: float) -> None:
    for n in range(target.size):
        target[n] = value


@loop
def fill_normals(key: int, mirrored: bool, out: Array) -> None:
    """Fill in standard normals. If `mirrored`, neighbours are each other's negatives."""
    half = out.size // 2
    if mirrored:
        for n in range(out.size // 4):
            a, b = normal_pair(key, n)
            out[4 * n], out[4 * n + 1], out[4 * n + 2], out[4 * n + 3] = a, -a, b, -b
    else:
        low, high = out[:half], out[half:]
        for n in range(half):
            low[n], high[n] = normal_pair(key, n)
    for n in range(out.size // 4 * 4 if mirrored else 2 * half, out.size):
        out[n] = normal_pair(key, n)[0]


@loop
def _heavy_shock(chain: Chain, j: int, law: Array, key: int, twisted: bool, swarm: Swarm) -> None:
    """Draw a Student-t shock through its precision, as `mixture` does, for each particle.

    On entry the shocks hold the chain's mean. The weights lose the density of the draw.
    """
    eps, eta, G, k = swarm.work[0], swarm.work[1], chain.G, chain.heavy[j]
    nu, spread = law[0], G.F.spread[j]
    shape, rate = (law[1], law[2]) if twisted else (0.5 * nu, 0.5 * nu)
    ahead = max(1.0 / spread - G.c[k], 0.0) if twisted else 0.0
    level = math.lgamma(shape) - math.lgamma(0.5 * (nu + 1.0))
    for n in range(eta.size):
        lam, mean = gamma(stream(key, n), shape) / rate, eta[n]
        pull = mean / spread - G.lam[k] - G.c[k] * G.mean.s[k] if ahead > 0.0 else 0.0
        e = eta[n] = pull / (ahead + lam) + eps[n] / math.sqrt(ahead + lam)
        given = 0.5 * (nu + e * e) * lam
        total = level + 0.5 * (nu + 1.0) * math.log(given) - given
        total += (
            rate * lam - shape * math.log(rate * lam) + 0.5 * (eps[n] ** 2 - math.log(ahead + lam))
        )
        # A twisted weight is relative to the chain, and any other to the shock's flat prior.
        total -= 0.5 * ((e - mean) ** 2 / spread + math.log(spread) if twisted else -LOG_2PI)
        swarm.log_w[n] += total


@loop
def read_signals(problem: Problem, k: int, swarm: Swarm) -> None:
    """Fill in the signals and the parameters of the term whose first site is k."""
    P, S = problem.P, problem.S
    for site in range(len(swarm.s)):
        fill(swarm.s[site], S.offset[k + site])
        for e in range(P.z_start[k + site], P.z_start[k + site + 1]):
            add_scaled(swarm.s[site], S.z[e], swarm.x[P.slot[P.z_from[e]]])
    for i in range(len(swarm.p)):
        swarm.p[i, 0] = problem.p[i, k // len(swarm.s)]


@loop
def log_density(problem: Problem, k: int, swarm: Swarm) -> None:
    """Put each particle's log density for the term at site k into swarm.work[0]."""
    read_signals(problem, k, swarm)
    calls.density(problem.table, calls.PARTICLES, swarm.s, swarm.s, swarm.p, swarm.work, swarm.work)


# How `move` treats the shocks.
STILL, PRIOR, GUIDED, TWISTED = range(4)


@loop
def move(
    problem: Problem,
    chain: Chain,
    tails: Array,
    t: int,
    how: int,
    key: int,
    swarm: Swarm,
    history: History,
) -> None:
    """Take the particles through step t, short of its observations.

    STILL leaves out the noise. GUIDED weights the chain against the prior. TWISTED leaves that to
    the residuals of the sites.
    """
    P, S, F, x = problem.P, problem.S, chain.G.F, swarm.x
    eps, eta, first = swarm.work[0], swarm.work[1], P.row_start[t]
    for i in range(first, P.row_start[t + 1]):
        fill(swarm.spare[i - first], S.u[i])
        for e in range(P.a_start[i], P.a_start[i + 1]):
            add_scaled(swarm.spare[i - first], S.A[e], x[P.slot[P.a_from[e]]])
    for i in range(first, P.row_start[t + 1]):
        assign(x[P.slot[i]], swarm.spare[i - first])
    for j in range(P.shock_start[t], P.shock_start[t + 1] if how != STILL else 0):
        fill_normals(stream(key, j), how == TWISTED, eps)
        fill(eta, chain.intercept[j] if how >= GUIDED else 0.0)
        for i in range(len(x) if how >= GUIDED else 0):
            add_scaled(eta, -F.gain[j, i], x[i])
        if chain.heavy[j] >= 0:
            _heavy_shock(chain, j, tails[chain.heavy[j]], stream(~key, j), how == TWISTED, swarm)
        else:
            add_scaled(eta, math.sqrt(F.spread[j]) if how >= GUIDED else 1.0, eps)
            if how == GUIDED:
                level = math.log(F.spread[j]) + (1.0 - S.precision[j]) * LOG_2PI
                for n in range(eta.size):
                    swarm.log_w[n] += 0.5 * (level + eps[n] ** 2 - S.precision[j] * eta[n] ** 2)
        for e in range(P.r_start[j], P.r_start[j + 1]):
            add_scaled(x[P.slot[P.r_to[e]]], S.R[e], eta)
        if history.eta.size:
            assign(history.eta[j], eta)
    for i in range(first, P.row_start[t + 1] if history.x.size else 0):
        assign(history.x[i], x[P.slot[i]])
    for k in range(P.site_start[t], P.site_start[t + 1], len(swarm.s)):
        row = int(tails[k, 3]) - DRAWN
        if row >= 0:
            read_signals(problem, k, swarm)
            np.random.seed(int(uniform(stream(key, -1), k) * 2.0**32))  # noqa: NPY002 (Numba's own)
            calls.density(
                problem.table, calls.DRAW, swarm.s, swarm.s, swarm.p, swarm.work, swarm.work
            )
            assign(x[P.slot[row]], swarm.work[0])
            if history.x.size:
                assign(history.x[row], swarm.work[0])


@loop
def normalise(swarm: Swarm) -> float:
    """Scale the weights to sum to 1, and return the log of their sum before."""
    log_w, w, peak, total = swarm.log_w, swarm.w, -math.inf, 0.0
    for n in range(w.size):
        peak = log_w[n] if log_w[n] > peak else peak
    for n in range(w.size):
        log_w[n] = log_w[n] if log_w[n] > -math.inf else -math.inf  # NaN is outside the support
        w[n] = exp(log_w[n] - peak)
    for n in range(w.size):
        total += w[n]
    level, scale = peak + math.log(total), 1.0 / total
    for n in range(w.size):
        w[n] *= scale
        log_w[n] -= level
    return level


@loop
def follow_parents(swarm: Swarm) -> None:
    for i in range(len(swarm.x)):
        for n in range(swarm.parents.size):
            swarm.spare[i, n] = swarm.x[i, swarm.parents[n]]
        assign(swarm.x[i], swarm.spare[i])
