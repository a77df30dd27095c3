"""Paths from the Gaussian posterior, their weights, and a Markov chain that makes them exact.

Given the hyperparameters, the standard vector u has the exact log density -|u|**2 / 2 +
log_weight(u).
Hamilton's equations for the first part are a rotation, which is done exactly, and the log weight
adds kicks (Shahbaba, Lan, Johnson and Neal 2014). A quarter turn gives an independent draw. The log
weight is small at every site, so a few steps make that turn, however many coordinates there are.
Independent groups have a log weight each, and Metropolis' rule takes each by itself.
"""

import math

from ..._arrays import Array, Index, Ints, Mask
from ..compile.jit import entry, inline, loop
from ..dispatch import calls
from ..dispatch import density_tasks as tasks
from ..numerics.lanes import WIDTH, flat, packs
from ..numerics.vectors import clear
from . import cholesky
from .gaussian_sites import prepared_for
from .structures import ChainState, Gaussian, Groups, QuadratureRule, Sums, Tables, Terms


@inline
def _standardise(G: Gaussian, source: Array, target: Array) -> None:
    """Divide by the roots of the pivots."""
    pivots = flat(G.F.D)
    values, out = flat(source), flat(target)
    for i in range(pivots.size):
        out[i] = values[i] / math.sqrt(pivots[i])


@entry
def find_path(T: Tables, G: Gaussian, W: ChainState) -> None:
    """Fill in the path of a chain."""
    _standardise(G, W.u, W.x)
    cholesky.solve_upper(T.sparsity.L, G.F.L, W.x)
    x, mean = packs(W.x), packs(G.mean)
    for j in range(x.size):
        x[j] += mean[j]


@loop
def _find_signals(T: Tables, G: Gaussian, P: Terms, W: ChainState) -> None:
    """Put the signals of the path into `G.by_row`, and those of each term into `P.signals`."""
    cholesky.rows_at(T.sparsity.Z, G.F.z, G.offset, W.x, G.by_row[: T.n_sites])
    for i in range(T.site.size):
        for lane in range(WIDTH):
            P.signals[lane, i] = G.by_row[T.site[i], lane]


@loop
def _sum_log_weight_terms(
    table: Ints, T: Tables, R: QuadratureRule, G: Gaussian, P: Terms, K: Groups, W: ChainState
) -> None:
    """Fill in the log weights, after `_find_signals`."""
    s, slope, curvature = packs(G.by_row), packs(G.slope), packs(G.F.curvature)
    log_weight = packs(W.log_weight)
    clear(W.log_weight)
    log_weight[0] -= packs(G.height)[0]
    for k in range(T.n_sites):
        shift = s[k] - R.centre[k]
        log_weight[K.site[k]] -= shift * (slope[k] - 0.5 * curvature[k] * shift)

    width = T.site.size // T.repeats.size
    for lane in range(WIDTH):
        p = prepared_for(P, lane)
        calls.density(table, tasks.VALUE, P.signals[lane : lane + 1], p, p, P.out, p)
        for term in range(T.repeats.size):
            W.log_weight[K.term[term], lane] += T.repeats[term] * P.out[0, width * term]


@entry
def weigh(
    table: Ints, T: Tables, R: QuadratureRule, G: Gaussian, P: Terms, K: Groups, W: ChainState
) -> None:
    """Fill in the log weights of a chain's path."""
    _find_signals(T, G, P, W)
    _sum_log_weight_terms(table, T, R, G, P, K, W)


@loop
def _find_force(
    table: Ints, T: Tables, R: QuadratureRule, G: Gaussian, P: Terms, W: ChainState
) -> None:
    """Fill in the force, after `_find_signals`."""
    width = T.site.size // T.repeats.size
    for lane in range(WIDTH):
        for term in range(T.repeats.size):
            P.weight[lane, width * term] = T.repeats[term]
        s, weight, out = P.signals[lane : lane + 1], P.weight[lane:], P.out[lane:]
        calls.density(table, tasks.VALUE_REV, s, weight, prepared_for(P, lane), out, P.prepared_bar)

    pull, slope, curvature = packs(G.by_row), packs(G.slope), packs(G.F.curvature)
    for k in range(T.n_sites):
        pull[k] = curvature[k] * (pull[k] - R.centre[k]) - slope[k]
    for i in range(T.site.size):
        for lane in range(WIDTH):
            G.by_row[T.site[i], lane] += P.out[lane, i]
    cholesky.pull_back(T.sparsity.Z, G.F.z, G.by_row[: T.n_sites], W.force)
    cholesky.solve_lower(T.sparsity.L, G.F.L, W.force)
    _standardise(G, W.force, W.force)


@entry
def turn(
    table: Ints,
    T: Tables,
    R: QuadratureRule,
    G: Gaussian,
    P: Terms,
    K: Groups,
    W: ChainState,
    momentum: Array,
    angle: float,
    steps: int,
    gain: Array,
) -> None:
    """Move a chain through an angle, and put the logs of Metropolis' ratios into `gain`."""
    u, p, force = packs(W.u), packs(momentum), packs(W.force)
    half_step = 0.5 * angle / steps
    cosine, sine = math.cos(2 * half_step), math.sin(2 * half_step)
    # A rotation keeps the Gaussian part of the energy, so only the kicks change that.
    change, log_weight = packs(gain), packs(W.log_weight)
    for group in range(K.size):
        change[group] = 0.0 - log_weight[group]
    for step in range(steps):
        for j in range(u.size):
            kicked = p[j] + half_step * force[j]
            change[K.coordinate[j]] -= 0.5 * half_step * force[j] * (p[j] + kicked)
            p[j] = cosine * kicked - sine * u[j]
            u[j] = cosine * u[j] + sine * kicked
        find_path(T, G, W)
        _find_signals(T, G, P, W)
        if step == steps - 1:
            _sum_log_weight_terms(table, T, R, G, P, K, W)
        _find_force(table, T, R, G, P, W)
        for j in range(u.size):
            kicked = p[j] + half_step * force[j]
            change[K.coordinate[j]] -= 0.5 * half_step * force[j] * (p[j] + kicked)
            p[j] = kicked
    for group in range(K.size):
        change[group] += log_weight[group]


@entry
def copy_groups(group: Index, is_taken: Mask, source: Array, target: Array) -> None:
    """Copy the rows of those groups, in those lanes, that are taken (groups, lanes)."""
    for j in range(group.size):
        for lane in range(WIDTH):
            if is_taken[group[j], lane]:
                target[j, lane] = source[j, lane]


@entry
def read_out(S: Sums, coordinate: Index, G: Gaussian, W: ChainState, out: Array) -> None:
    """Work out linear forms of the path. A `coordinate` past the last stands for the number 1."""
    table, x, values = packs(G.table), packs(W.x), packs(out)
    for i in range(values.size):
        values[i] = 0.0
    for e in range(S.target.size):
        scale = S.weight[e] * table[S.entry[e]]
        values[S.target[e]] += scale * x[coordinate[e]] if coordinate[e] < x.size else scale
