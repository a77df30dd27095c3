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
from ..dispatch.problem import Problem, Request
from ..numerics import covariance
from ..numerics.vectors import add_scaled, assign, clear, dot, fill
from ..system.statuses import INVALID_DENSITY, OK
from ..system.structures import (
    LANES,
    Approximation,
    ApproximationBar,
    Path,
    Pattern,
    Values,
    n_steps,
)
from .approximation import move, new_approximation, new_bar, new_path
from .laplace import find_mode, find_mode_rev
from .sampler import Sampler, draw_from, fitting_key, new_sampler, normalise, weigh, weigh_rev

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
    live = np.empty((P.r_start.size - 1, m))
    now = np.zeros(m)
    for t in range(n_steps(P) - 1, -1, -1):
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
def _pair_weights(w: Array, first: int, count: int, odd: Array, even: Array) -> None:
    """Fill in each lane's weight in odd and in even moments: its two paths are mirrored."""
    fill(odd, 0.0)
    fill(even, 0.0)
    for n in range(count):
        plus, minus = w[2 * (first + n)], w[2 * (first + n) + 1]
        odd[n] = plus - minus
        even[n] = plus + minus


@loop
def _observe(sampler: Sampler, j: int, y: Array) -> None:
    """Fill y (m + 1, LANES) with the state before shock j, and the shock's standard normal."""
    for i in range(len(y) - 1):
        assign(y[i], sampler.D.before[j, i])
    assign(y[len(y) - 1], sampler.D.normals[j])


@routine
def _moments(problem: Problem, G: Approximation, sampler: Sampler) -> Moments:
    """Draw from the chain, and return the weighted moments of its paths."""
    D = sampler.D
    J = problem.S.precision.size
    size = problem.m + 1
    w = np.empty(sampler.scales.size)
    weigh(problem, G, sampler, w)
    normalise(w, w)
    M = Moments(w, new_path(problem.S), np.zeros((J, size)), np.zeros((J, size, size)))

    odd, even, weighted = np.empty(LANES), np.empty(LANES), np.empty(LANES)
    y = np.empty((size, LANES))
    for first in range(0, len(sampler.scales), LANES):
        _pair_weights(w, first, draw_from(problem, G, sampler, first), odd, even)
        for i in range(M.shift.x.size):
            M.shift.x[i] += dot(odd, D.x[i])
        for n in range(LANES):
            add_scaled(M.shift.s, odd[n], D.s[n])
        for j in range(J):
            M.shift.eta[j] += dot(odd, D.eta[j])
            _observe(sampler, j, y)
            for a in range(size):
                M.first[j, a] += dot(odd, y[a])
                for n in range(LANES):
                    weighted[n] = even[n] * y[a, n]
                for b in range(a + 1):
                    M.second[j, a, b] += dot(weighted, y[b])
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
    D = sampler.D
    size = problem.m + 1
    w_bar = M_bar.w
    odd, even = np.empty(LANES), np.empty(LANES)
    odd_bar, even_bar = np.empty(LANES), np.empty(LANES)
    y = np.empty((size, LANES))
    product = np.empty(LANES)  # one line of M_bar.second times y
    s_bar = np.empty(D.s.shape)
    for first in range(0, len(sampler.scales), LANES):
        count = draw_from(problem, G, sampler, first)
        _pair_weights(w, first, count, odd, even)
        fill(even_bar, 0.0)
        clear(s_bar)
        for n in range(LANES):
            odd_bar[n] = dot(M_bar.shift.s, D.s[n])
            add_scaled(s_bar[n], odd[n], M_bar.shift.s)
        clear(D.eta_bar)
        for j in range(len(M_bar.first)):
            add_scaled(odd_bar, M_bar.shift.eta[j], D.eta[j])
            add_scaled(D.eta_bar[j], M_bar.shift.eta[j], odd)
            _observe(sampler, j, y)
            for a in range(size):
                add_scaled(odd_bar, M_bar.first[j, a], y[a])
                fill(product, 0.0)
                for b in range(size):
                    add_scaled(product, M_bar.second[j, a, b], y[b])
                for n in range(LANES):
                    even_bar[n] += product[n] * y[a, n]
                    if a < problem.m:
                        D.before_bar[j, a, n] = (
                            odd[n] * M_bar.first[j, a] + 2 * even[n] * product[n]
                        )
        calls.draw_rev(problem, G.F, D, s_bar, G_bar.F, S_bar)
        for n in range(count):
            w_bar[2 * (first + n)] += even_bar[n] + odd_bar[n]
            w_bar[2 * (first + n) + 1] += even_bar[n] - odd_bar[n]
    D.before_bar.fill(0.0)

    # Through the normalised weights.
    centre = dot(w, w_bar)
    for n in range(w.size):
        w_bar[n] = w[n] * (w_bar[n] - centre)
    weigh_rev(problem, G, sampler, w_bar, G_bar, S_bar, p_bar)


@loop
def _regress(live: Array, M: Moments, j: int, gram: Array, beta: Array) -> float:
    """Regress shock j's normal on the live slots, and return the variance left."""
    m = beta.size
    mean, second = M.first[j], M.second[j]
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
    for j in range(len(live)):  # a mean, a variance, and a gain on each live slot
        numbers += 2.0 + dot(live[j], live[j])
    return 1.0 / (1.0 + numbers * dot(w, w)), numbers


@routine
def _free_chain(problem: Problem, G: Approximation) -> Approximation:
    """Return a copy of the chain, without the Gaussian sites."""
    new = new_approximation(problem.S, problem.m)
    new.slope.fill(0.0)
    new.c.fill(0.0)
    move(new.mean, 1.0, G.mean)
    assign(new.F.gain.ravel(), G.F.gain.ravel())
    assign(new.F.variance, G.F.variance)
    return new


@routine
def _refit(problem: Problem, live: Array, G: Approximation, M: Moments) -> Approximation:
    """Return the chain that lies a share of the way from G to the fit of these moments."""
    new = _free_chain(problem, G)
    share, _ = _share(live, M.w)
    gram = np.empty((problem.m, problem.m))
    beta = np.empty(problem.m)
    move(new.mean, share, M.shift)
    for j in range(len(M.first)):
        new.F.variance[j] *= 1.0 + share * (_regress(live, M, j, gram, beta) - 1.0)
        add_scaled(new.F.gain[j], -share * math.sqrt(G.F.variance[j]), beta)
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
    m = problem.m
    share, numbers = _share(live, M.w)
    gram = np.empty((m, m))
    beta, alpha = np.empty(m), np.empty(m)
    M_bar = Moments(
        np.zeros(M.w.size), new_path(problem.S), np.zeros(M.first.shape), np.zeros(M.second.shape)
    )
    add_scaled(M_bar.shift.s, share, bar.s)
    add_scaled(M_bar.shift.eta, share, bar.eta)
    share_bar = dot(bar.s, M.shift.s) + dot(bar.eta, M.shift.eta)
    for j in range(len(M.first)):
        left = _regress(live, M, j, gram, beta)
        variance = G.F.variance[j]
        variance_bar = -bar.F.d[j] / new.F.variance[j] ** 2
        along = -math.sqrt(variance) * dot(bar.F.gain[j], beta)
        share_bar += along + variance_bar * variance * (left - 1.0)
        bar.F.d[j] = -variance * (variance_bar * new.F.variance[j] + 0.5 * share * along)

        # Through the regression: alpha is the adjoint of beta, solved with the Gram matrix.
        left_bar = variance_bar * variance * share
        B = M_bar.second[j]
        for a in range(m):
            used = live[j, a] > 0.0 and M.second[j, a, a] > 0.0
            alpha[a] = -share * math.sqrt(variance) * bar.F.gain[j, a] if used else 0.0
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
    """Return the status and the log-likelihood, and add its derivative to S_bar and p_bar."""
    S = problem.S
    status, laplace, expansion = find_mode(problem)
    if status != OK:
        return status, -math.inf

    mirrored = np.ones(((request.n_fit + 1) // 2, 2))
    for scales in mirrored:
        scales[-1] = -1.0
    sampler = new_sampler(problem, fitting_key(request), 0, mirrored, True, True)
    live = _live(problem.P, problem.m)
    G = _free_chain(problem, laplace)
    rounds = []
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
            bar.F.d[j] -= 0.5 * G.F.variance[j]
        for i in range(len(rounds) - 1, -1, -1):
            old, M = rounds[i]
            M_bar = _refit_rev(problem, live, old, M, G, bar)
            _moments_rev(problem, old, sampler, M.w, M_bar, bar, S_bar, p_bar)
            G = old
        bar.slope.fill(0.0)  # the free chains have no Gaussian sites
        bar.c.fill(0.0)
        find_mode_rev(problem, laplace, expansion, 0.0, 0.0, bar, S_bar, p_bar)
    return OK, value
