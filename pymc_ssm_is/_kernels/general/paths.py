"""Draws from a chain, through the true functions.

Each shock is drawn given the frontier as it has really turned out. That feedback keeps a path near
the centre even where the dynamics are unstable. The density of a path is that of its noise, times
the roots of the pivots.
"""

import math

from ..._arrays import Array, Ints
from ..compile.jit import inline, loop
from ..numerics.random import normal_pair
from ..numerics.vectors import clear, fill
from .functions import (
    add_from,
    add_terms,
    add_terms_rev,
    alone,
    copy_to,
    execute,
    first_adjoint,
    load,
    load_rev,
    repeat_to,
    result,
    sum_of,
)
from .structures import (
    LINEAR,
    NORMAL,
    TERM,
    VALUE,
    VALUE_REV,
    GraphProblem,
    Numbers,
    PathLanes,
    Proposal,
    is_shock,
)


@loop
def fill_noise(keys: Ints, scales: Array, noise: Array) -> None:
    """Give each lane a multiple of the column of normals that its key stands for."""
    shocks, lanes = noise.shape
    for pair in range((shocks + 1) // 2):
        even, odd = noise[2 * pair], noise[min(2 * pair + 1, shocks - 1)]
        for n in range(lanes):
            first, second = normal_pair(keys[n], pair)
            odd[n] = scales[n] * second  # after the last shock this is overwritten at once
            even[n] = scales[n] * first


@inline
def _inner(a: Array, b: Array) -> float:
    """Return the sum of a * b over the lanes."""
    if a.size == 1:
        return float(a[0] * b[0])
    total = 0.0
    for n in range(a.size):
        total += a[n] * b[n]
    return total


@inline
def _add_number(target: Array, source: Array, number: float) -> None:
    """Set target = source + number."""
    if target.size == 1:
        target[0] = source[0] + number
    else:
        for n in range(target.size):
            target[n] = source[n] + number


@inline
def draw_shock(row: Array, pivot: float, noise: Array, frontier: Array, out: Array) -> None:
    """Work out a shock's deviation in each lane."""
    inverse = 1.0 / pivot
    repeat_to(out, 0, out.size, 0.0)
    add_from(out, math.sqrt(inverse), noise, 0)
    for a in range(row.size):
        if row[a] != 0.0:
            add_from(out, -inverse * row[a], frontier[a], 0)


@loop
def draw(problem: GraphProblem, centre: Array, C: Proposal, step: float, paths: PathLanes) -> None:
    """Fill in the paths for their noise. Without any, they go this share of Newton's step."""
    P, weight = problem.P, problem.numbers.weight
    noise, values, frontier, log_density = paths
    lanes = log_density.size
    clear(frontier)
    fill(frontier[0], step)
    fill(values[0], 1.0)
    fill(log_density, 0.0)
    shock = 0
    for i in range(1, P.kind.size):
        kind, own = P.kind[i], values[i]
        if kind == TERM:
            continue
        if is_shock(kind):
            row = C.rows[P.row_start[i] : P.row_end[i]]
            draw_shock(row, C.pivot[i], noise[shock], frontier, own)
            _add_number(own, own, centre[i])
            for n in range(lanes if kind == NORMAL else 0):
                log_density[n] -= 0.5 * own[n] ** 2
            shock += 1
        elif kind == LINEAR:
            repeat_to(own, 0, lanes, 0.0)
            for e in range(P.edge_start[i], P.edge_start[i + 1]):
                add_from(own, weight[e], values[P.parent[e]], 0)
        else:
            chunk = alone(problem, i, lanes)
            load(problem, chunk, values)
            execute(problem, chunk, VALUE)
            copy_to(own, 0, result(problem, chunk.batch, VALUE, 0)[:lanes])
        _add_number(frontier[P.slot[i]], own, -centre[i])
    add_terms(problem, paths)


@loop
def draw_rev(
    problem: GraphProblem,
    centre: Array,
    C: Proposal,
    paths: PathLanes,
    paths_bar: PathLanes,
    centre_bar: Array,
    C_bar: Proposal,
    numbers_bar: Numbers,
) -> None:
    """Right after `draw` with a whole step, reverse it. It uses up frontier and `paths_bar`."""
    P, weight = problem.P, problem.numbers.weight
    noise, values, frontier, _ = paths
    _, values_bar, frontier_bar, density_bar = paths_bar
    lanes = density_bar.size
    if _inner(density_bar, density_bar) != 0.0:
        add_terms_rev(problem, paths, paths_bar, numbers_bar.prepared)
    clear(frontier_bar)
    shock = problem.shocks
    for i in range(P.kind.size - 1, 0, -1):
        kind, slot, own_bar = P.kind[i], P.slot[i], values_bar[i]
        if kind == TERM:
            continue
        add_from(own_bar, 1.0, frontier_bar[slot], 0)
        centre_bar[i] -= sum_of(frontier_bar[slot], 0, lanes)
        repeat_to(frontier_bar[slot], 0, lanes, 0.0)

        if is_shock(kind):
            shock -= 1
            for n in range(lanes if kind == NORMAL else 0):
                own_bar[n] -= density_bar[n] * values[i, n]
            centre_bar[i] += sum_of(own_bar, 0, lanes)
            # The deviation is noise / sqrt(pivot) - row . frontier / pivot.
            inverse = 1.0 / C.pivot[i]
            by_noise = 0.5 * math.sqrt(inverse) * _inner(own_bar, noise[shock])
            C_bar.pivot[i] += inverse * (by_noise - _inner(own_bar, frontier[slot]))
            first = P.row_start[i] + 0
            for a in range(P.row_end[i] - first):
                C_bar.rows[first + a] -= inverse * _inner(own_bar, frontier[a])
                add_from(frontier_bar[a], -inverse * C.rows[first + a], own_bar, 0)
        elif kind == LINEAR:
            for e in range(P.edge_start[i], P.edge_start[i + 1]):
                numbers_bar.weight[e] += _inner(own_bar, values[P.parent[e]])
                add_from(values_bar[P.parent[e]], weight[e], own_bar, 0)
        else:
            chunk = alone(problem, i, lanes)
            load(problem, chunk, values)
            copy_to(problem.work[first_adjoint(problem, chunk.batch)], 0, own_bar)
            execute(problem, chunk, VALUE_REV)
            load_rev(problem, chunk, VALUE_REV, values_bar, numbers_bar.prepared)
        _add_number(frontier[slot], values[P.previous[i]], -centre[P.previous[i]])
