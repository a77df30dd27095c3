"""The cross-entropy method with a Gaussian Markov proposal (Heyder, Proposition 3.6, Algorithm 8).

The proposal is a free chain: each shock is normal, around a linear function of the state before it.
Working on the shocks, not the states, makes singular noise no special case. A round draws from the
chain, first for the weights and then again for the weighted moments of each shock and its state.
The new chain is the regression of the one on the other. The first chain is the Laplace smoother.

A fit of P numbers to an effective sample of E paths costs about P / E in log efficiency, so a round
moves only the share E / (E + P) of the way. With enough paths that is the plain method, and with
too few the proposal stays near Laplace where the plain method would collapse.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._arrays import Array
from ..compile.jit import allocating, loop, routine
from ..dispatch import calls
from ..dispatch.calls import Problem, Request
from ..numerics import covariance
from ..numerics.random import stream
from ..system.statuses import INVALID_DENSITY, OK
from ..system.steps import add_scaled, assign, clear, dot
from ..system.structures import LANES, Approximation, ApproximationBar, Path, Pattern, Values
from .approximation import move, new_approximation, new_bar, new_path
from .laplace import find_mode, find_mode_rev
from .sampler import Sampler, draw_from, new_sampler, normalise, weigh, weigh_rev

#: Added to a state's variance in proportion to it, since the state's covariance may be singular.
_RIDGE = 1e-6


class Moments(NamedTuple):
    """Weighted moments of y = (the state before a shock, that shock's standard normal)."""

    w: Array  # (paths,)
    shift: Path  # the mean deviation
    first: Array  # (J, m + 1)
    second: Array  # (J, m + 1, m + 1)


@routine
def _live(P: Pattern, m: int) -> Array:
    """Return (J, m), 1 where a slot holds a value that is still to be read when shock j comes."""
    live, now = np.empty((P.r_start.size - 1, m)), np.zeros(m)
    for t in range(P.row_start.size - 2, -1, -1):
        for e in range(P.z_start[P.site_start[t]], P.z_start[P.site_start[t + 1]]):
            now[P.slot[P.z_from[e]]] = 1.0
        for j in range(P.shock_start[t], P.shock_start[t + 1]):
            assign(live[j], now)
        for i in range(P.row_start[t], P.row_start[t + 1]):
            now[P.slot[i]] = 0.0
        for e in range(P.a_start[P.row_start[t]], P.a_start[P.row_start[t + 1]]):
            now[P.slot[P.a_from[e]]] = 1.0
    return live


@loop
def _pair_weights(w: Array, first: int, count: int, out: Array) -> None:
    """Fill the weights of each lane's deviation and of its square: its two paths are mirrored."""
    clear(out)
    for n in range(count):
        plus, minus = w[2 * (first + n)], w[2 * (first + n) + 1]
        out[0, n], out[1, n] = plus - minus, plus + minus


@loop
def _observe(sampler: Sampler, j: int, y: Array) -> None:
    for i in range(len(y) - 1):
        assign(y[i], sampler.D.before[j, i])
    assign(y[len(y) - 1], sampler.D.normals[j])


@routine
def _moments(problem: Problem, G: Approximation, sampler: Sampler) -> Moments:
    D, J, size = sampler.D, problem.S.precision.size, problem.m + 1
    w = np.empty(sampler.scales.size)
    weigh(problem, G, sampler, w)
    normalise(w, w)
    M = Moments(w, new_path(problem.S), np.zeros((J, size)), np.zeros((J, size, size)))
    u, y = np.empty((3, LANES)), np.empty((size, LANES))
    for first in range(0, len(sampler.scales), LANES):
        _pair_weights(w, first, draw_from(problem, G, sampler, first), u)
        for i in range(M.shift.x.size):
            M.shift.x[i] += dot(u[0], D.x[i])
        for n in range(LANES):
            add_scaled(M.shift.s, u[0, n], D.s[n])
        for j in range(J):
            M.shift.eta[j] += dot(u[0], D.eta[j])
            _observe(sampler, j, y)
            for a in range(size):
                M.first[j, a] += dot(u[0], y[a])
                for n in range(LANES):
                    u[2, n] = u[1, n] * y[a, n]
                for b in range(a + 1):
                    M.second[j, a, b] += dot(u[2], y[b])
    return M


@routine
def _moments_rev(
    problem: Problem,
    G: Approximation,
    sampler: Sampler,
    w: Array,
    M_bar: Moments,
    G_bar: ApproximationBar,
    S_bar: Values,
    p_bar: Array,
) -> None:
    """Reverse `_moments`, where M_bar.second is whole and symmetric. Uses up M_bar.w."""
    D, size, w_bar = sampler.D, problem.m + 1, M_bar.w
    u, u_bar = np.empty((3, LANES)), np.empty((2, LANES))
    y, s_bar = np.empty((size, LANES)), np.empty(D.s.shape)
    for first in range(0, len(sampler.scales), LANES):
        count = draw_from(problem, G, sampler, first)
        _pair_weights(w, first, count, u)
        clear(u_bar)
        clear(s_bar)
        for n in range(LANES):
            u_bar[0, n] = dot(M_bar.shift.s, D.s[n])
            add_scaled(s_bar[n], u[0, n], M_bar.shift.s)
        clear(D.eta_bar)
        for j in range(len(M_bar.first)):
            add_scaled(u_bar[0], M_bar.shift.eta[j], D.eta[j])
            add_scaled(D.eta_bar[j], M_bar.shift.eta[j], u[0])
            _observe(sampler, j, y)
            for a in range(size):
                add_scaled(u_bar[0], M_bar.first[j, a], y[a])
                clear(u[2:])
                for b in range(size):
                    add_scaled(u[2], M_bar.second[j, a, b], y[b])
                for n in range(LANES):
                    u_bar[1, n] += u[2, n] * y[a, n]
                    if a < problem.m:
                        D.before_bar[j, a, n] = u[0, n] * M_bar.first[j, a] + 2 * u[1, n] * u[2, n]
        calls.draw_rev(problem, G.F, D, s_bar, G_bar.F, S_bar)
        for n in range(count):
            w_bar[2 * (first + n)] += u_bar[1, n] + u_bar[0, n]
            w_bar[2 * (first + n) + 1] += u_bar[1, n] - u_bar[0, n]
    D.before_bar.fill(0.0)
    centre = dot(w, w_bar)
    for n in range(w.size):
        w_bar[n] = w[n] * (w_bar[n] - centre)
    weigh_rev(problem, G, sampler, w_bar, G_bar, S_bar, p_bar)


@loop
def _regress(live: Array, M: Moments, j: int, gram: Array, beta: Array) -> float:
    """Regress shock j's normal on the live slots, and return the variance left."""
    m, mean, second = beta.size, M.first[j], M.second[j]
    for a in range(m):
        used = live[j, a] > 0.0 and second[a, a] > 0.0
        beta[a] = second[m, a] - mean[m] * mean[a] if used else 0.0
        for b in range(a):
            both = used and live[j, b] > 0.0
            gram[a, b] = second[a, b] - mean[a] * mean[b] if both else 0.0
        gram[a, a] = (1.0 + _RIDGE) * second[a, a] - mean[a] ** 2 if used else 1.0
    covariance.cholesky(gram)
    covariance.solve(gram, beta)
    left = second[m, m] - mean[m] ** 2
    for a in range(m):
        left -= beta[a] * (second[m, a] - mean[m] * mean[a])
    return left


@loop
def _share(live: Array, w: Array) -> tuple[float, float]:
    """Return the share of the way to move, and the count of fitted numbers."""
    numbers = 0.0
    for j in range(len(live)):
        numbers += 2.0 + dot(live[j], live[j])
    return 1.0 / (1.0 + numbers * dot(w, w)), numbers


@routine
def _free_chain(problem: Problem, G: Approximation) -> Approximation:
    """Return a copy of the chain, without the parabolas."""
    new = new_approximation(problem.S, problem.m)
    new.lam.fill(0.0)
    new.c.fill(0.0)
    move(new.mean, 1.0, G.mean)
    assign(new.F.gain.ravel(), G.F.gain.ravel())
    assign(new.F.spread, G.F.spread)
    return new


@routine
def _refit(problem: Problem, live: Array, G: Approximation, M: Moments) -> Approximation:
    new, share = _free_chain(problem, G), _share(live, M.w)[0]
    gram, beta = np.empty((problem.m, problem.m)), np.empty(problem.m)
    move(new.mean, share, M.shift)
    for j in range(len(M.first)):
        new.F.spread[j] *= 1.0 + share * (_regress(live, M, j, gram, beta) - 1.0)
        add_scaled(new.F.gain[j], -share * math.sqrt(G.F.spread[j]), beta)
    return new


@routine
def _refit_rev(
    problem: Problem,
    live: Array,
    G: Approximation,
    M: Moments,
    new: Approximation,
    bar: ApproximationBar,
) -> Moments:
    """Return the adjoint of M, and turn `bar` from the adjoint of `new` into that of G."""
    m, (share, numbers) = problem.m, _share(live, M.w)
    gram, beta, alpha = np.empty((m, m)), np.empty(m), np.empty(m)
    M_bar = Moments(
        np.zeros(M.w.size), new_path(problem.S), np.zeros(M.first.shape), np.zeros(M.second.shape)
    )
    add_scaled(M_bar.shift.s, share, bar.s)
    add_scaled(M_bar.shift.eta, share, bar.eta)
    share_bar = dot(bar.s, M.shift.s) + dot(bar.eta, M.shift.eta)
    for j in range(len(M.first)):
        left, spread = _regress(live, M, j, gram, beta), G.F.spread[j]
        spread_bar = -bar.F.d[j] / new.F.spread[j] ** 2
        along = -math.sqrt(spread) * dot(bar.F.gain[j], beta)
        share_bar += along + spread_bar * spread * (left - 1.0)
        bar.F.d[j] = -spread * (spread_bar * new.F.spread[j] + 0.5 * share * along)
        left_bar, B = spread_bar * spread * share, M_bar.second[j]
        for a in range(m):
            used = live[j, a] > 0.0 and M.second[j, a, a] > 0.0
            alpha[a] = -share * math.sqrt(spread) * bar.F.gain[j, a] if used else 0.0
        covariance.solve(gram, alpha)
        B[m, m] = left_bar
        for a in range(m):
            B[m, a] = B[a, m] = 0.5 * alpha[a] - left_bar * beta[a]
            for b in range(m):
                B[a, b] = left_bar * beta[a] * beta[b] - 0.5 * (
                    alpha[a] * beta[b] + beta[a] * alpha[b]
                )
        for a in range(m + 1):
            M_bar.first[j, a] = -2.0 * dot(B[a], M.first[j])
        for a in range(m):
            B[a, a] *= 1.0 + _RIDGE
    add_scaled(M_bar.w, -2.0 * share_bar * share**2 * numbers, M.w)
    return M_bar


@allocating
def estimate(problem: Problem, request: Request, S_bar: Values, p_bar: Array) -> tuple[int, float]:
    S = problem.S
    status, laplace, terms = find_mode(problem)
    if status != OK:
        return status, -math.inf
    mirrored = np.ones(((request.n_fit + 1) // 2, 2))
    for n in range(len(mirrored)):
        mirrored[n, 1] = -1.0
    sampler = new_sampler(problem, stream(request.key, -1), 0, mirrored, True, True)
    live = _live(problem.P, problem.m)
    G, rounds = _free_chain(problem, laplace), []
    for _ in range(request.rounds):
        M = _moments(problem, G, sampler)
        if math.isnan(M.w[0]):
            return INVALID_DENSITY, -math.inf
        rounds.append((G, M))
        G = _refit(problem, live, G, M)

    bar = new_bar(S, problem.m)
    value, _ = calls.sample(problem.table, problem, G, True, request, bar, S_bar, p_bar)
    if request.gradient:
        for j in range(S.precision.size):  # through `base`
            bar.eta[j] -= S.precision[j] * G.mean.eta[j]
            bar.F.d[j] -= 0.5 * G.F.spread[j]
        for i in range(len(rounds) - 1, -1, -1):
            old, M = rounds[i]
            M_bar = _refit_rev(problem, live, old, M, G, bar)
            _moments_rev(problem, old, sampler, M.w, M_bar, bar, S_bar, p_bar)
            G = old
        bar.lam.fill(0.0)  # the free chains have no parabolas
        bar.c.fill(0.0)
        find_mode_rev(problem, laplace, terms, 0.0, 0.0, bar, S_bar, p_bar)
    return OK, value
