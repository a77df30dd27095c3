"""The log-likelihood of a whole model, its gradient, and weighted paths.

Each group of series is a problem of its own, with its own weights. The methods differ in two
numbers only: the rounds of EIS that follow the Laplace approximation, and the paths that are drawn.
"""

import math
from typing import NamedTuple

import numpy as np
from numba.core import types

from . import eis, importance, link, tables
from .approximation import base, new_approximation, new_bar
from .jit import INDEX, MATRIX, VECTOR, Array, Index, Ints, entry, routine
from .laplace import find_mode, find_mode_rev
from .link import Problem
from .simulation import new_draws
from .steps import assign
from .system import INVALID_DENSITY, INVALID_SYSTEM, OK, SINGULAR, Values


class Request(NamedTuple):
    """The part of the arguments of `evaluate` that belongs to one group."""

    rounds: int
    gradient: bool
    normals: Array
    scales: Array
    uniform: float
    log_w: Array
    mode: Array
    x: Array
    eta: Array


@routine
def _estimate(
    problem: Problem, guess: Array, request: Request, S_bar: Values, p_bar: Array
) -> tuple[int, float]:
    S, m, K = problem.S, problem.m, guess.size
    G = new_approximation(S, m)
    terms = np.empty((5, K))
    status = find_mode(problem, guess, G, terms)
    if status != OK:
        return status, -math.inf
    assign(request.mode, G.mean.s)

    rounds = []
    for _ in range(request.rounds):
        Q, new = eis.integrate(problem, G), new_approximation(S, m)
        if not eis.refit(problem, G, Q, new):
            return SINGULAR, -math.inf
        rounds.append((G, Q))
        G = new

    value, own = base(S, G), 0.0
    G_bar = new_bar(S, m)
    normals, scales, log_w = request.normals, request.scales, request.log_w
    if log_w.size:
        D = new_draws(S.u.size, S.precision.size, K, m)
        importance.weigh(problem, G, normals, scales, D, log_w)
        for n in range(log_w.size):
            log_w[n] += value
        log_w_bar = np.empty(log_w.size)
        value = importance.log_mean(log_w, scales.shape[1], log_w_bar)
        first = 0 if math.isnan(request.uniform) else importance.pick(log_w, request.uniform)
        importance.write_paths(problem, G, normals, scales, D, first, request.x, request.eta)
        if request.gradient:
            importance.weigh_rev(problem, G, normals, scales, D, log_w_bar, G_bar, S_bar, p_bar)
    elif request.rounds:
        Q = eis.integrate(problem, G)
        value += eis.marginal_correction(Q)
        if request.gradient:
            eis.integrate_rev(problem, G, Q, Q.w, np.zeros(K), G_bar, S_bar, p_bar)
    else:
        own = 1.0
        for k in range(K):
            value += terms[0, k]
    if not math.isfinite(value):
        return INVALID_DENSITY, -math.inf

    if request.gradient:
        weight = 1.0  # only the last approximation's `base` is in the value
        for i in range(len(rounds) - 1, -1, -1):
            old, Q = rounds[i]
            old_bar, f_bar, sd_bar = new_bar(S, m), np.empty(Q.f.shape), np.empty(K)
            eis.refit_rev(problem, old, Q, G, weight, G_bar, old_bar, S_bar, f_bar, sd_bar)
            eis.integrate_rev(problem, old, Q, f_bar, sd_bar, old_bar, S_bar, p_bar)
            G, G_bar, weight = old, old_bar, 0.0
        find_mode_rev(problem, G, terms, weight, own, G_bar, S_bar, p_bar)
    return OK, value


@entry
def evaluate(
    table: Ints,
    inputs: Array,
    indices: Index,
    numbers: Array,
    rounds: int,
    normals: Array,
    scales: Array,
    uniforms: Array,
    gradient: Array,
    log_w: Array,
    mode: Array,
    x: Array,
    eta: Array,
) -> tuple[int, int, float]:
    """Return the status, the last group reached, and the log-likelihood (-inf on failure).

    Below, I, J and K are totals over the groups, and the arrays from `gradient` on are outputs.

    Parameters
    ----------
    table
        See `link`.
    inputs, indices, numbers
        See `tables`.
    rounds
        Of EIS; 0 for the Laplace approximation.
    normals : (J, B)
    scales : (groups, B, copies)
        See `importance`. With B = 0 the estimate is deterministic.
    uniforms : (groups,) or empty
        If given, each picks the one path of its group that is returned.
    gradient : like `inputs`, or empty
        Zero on failure.
    log_w : (groups, B * copies)
        Each weight is an unbiased estimate of its group's likelihood.
    mode : (K,) or empty
    x : (I, paths)
    eta : (J, paths)
        There may be no paths, one with `uniforms`, or all without.
    """
    for i in range(gradient.size):
        gradient[i] = 0.0
    v, w = tables.expand(indices, numbers, inputs)
    w_bar = np.zeros(w.size if gradient.size else 0)
    at = np.int64(indices[tables.CHECKS])
    for i in range(at):
        if not w[i] >= 0.0:
            return INVALID_SYSTEM, 0, -math.inf

    everything = np.ones(3, dtype=np.uint32)
    cursor = tables.HEADER + 2 * (np.int64(indices[tables.PRODUCTS]) + indices[tables.TERMS])
    total, row, shock, site = 0.0, 0, 0, 0
    for group in range(np.int64(indices[tables.GROUPS])):
        n, P, cursor = tables.read_pattern(indices, cursor)
        S, size = tables.read_values(w[at:], n, everything)
        S_bar, _ = tables.read_values(w_bar[at:], n, indices[tables.A_VARIES :])
        if not tables.all_finite(w[at : at + size]):
            return INVALID_SYSTEM, group, -math.inf
        guess = w[at + size : at + size + n.sites]
        at += size + n.sites
        shape = (np.int64(indices[tables.RAW]), n.sites)
        raw = w[at : at + shape[0] * shape[1]].reshape(shape)
        p = np.empty((np.int64(indices[tables.PREPARED]), n.sites))
        link.density(table, link.PREPARE, p, p, raw, p, p)
        p_bar = np.zeros(p.shape)
        request = Request(
            rounds,
            gradient.size > 0,
            normals[shock : shock + n.shocks],
            scales[group],
            uniforms[group] if uniforms.size else math.nan,
            log_w[group],
            mode[site : site + n.sites],
            x[row : row + n.rows],
            eta[shock : shock + n.shocks],
        )
        status, value = _estimate(Problem(table, P, S, p, n.m), guess, request, S_bar, p_bar)
        if status != OK:
            return status, group, -math.inf
        if gradient.size:
            raw_bar = w_bar[at : at + raw.size].reshape(shape)
            link.density(table, link.PREPARE_REV, p, p_bar, raw, p, raw_bar)
        total += value
        at, row, shock, site = at + raw.size, row + n.rows, shock + n.shocks, site + n.sites

    if gradient.size:
        tables.expand_rev(indices, numbers, v, w_bar, gradient)
    return OK, 0, total


_CUBE = types.float64[:, :, ::1]
SIGNATURE = types.Tuple([types.int64, types.int64, types.float64])(
    *(types.int64[::1], VECTOR, INDEX, VECTOR, types.int64, MATRIX, _CUBE, VECTOR),
    *(VECTOR, MATRIX, VECTOR, MATRIX, MATRIX),
)
