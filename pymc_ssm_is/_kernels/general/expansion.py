"""The quadratic model around some paths.

Around one path it is Taylor's. Around several, each function gets the mean of its slopes and of its
curvatures there. For Gaussian paths that is the least-squares quadratic, by Stein's lemma, which is
the regression of EIS with equal weights.
"""

from ..._arrays import Array
from ..compile.jit import inline, loop
from .functions import (
    Chunk,
    batch_from,
    batch_size,
    execute,
    first_adjoint,
    load,
    load_rev,
    members,
    repeat_to,
    result,
    size_of,
    sum_of,
)
from .structures import (
    EXPAND,
    EXPAND_REV,
    FUNCTION,
    LINEAR,
    SIGNALS,
    GraphProblem,
    Numbers,
    Quadratic,
)


@inline
def _counts(problem: GraphProblem, chunk: Chunk) -> tuple[int, int]:
    """Return the numbers of a member's edges, and of its pairs of signals."""
    signals = problem.library.function_batches[chunk.batch, SIGNALS] + 0
    return signals + 1, signals * (signals + 1) // 2


@inline
def _store_means(problem: GraphProblem, chunk: Chunk, Q: Quadratic) -> None:
    """After EXPAND, average each result over the lanes."""
    P, lanes = problem.P, chunk.lanes
    own = members(problem, chunk)
    edges, pairs = _counts(problem, chunk)
    share = 1.0 / lanes
    for k in range(edges):
        row = result(problem, chunk.batch, EXPAND, k)
        for j in range(chunk.size):
            Q.slope[P.edge_start[own[j]] + k] = share * sum_of(row, j * lanes, lanes)
    for k in range(pairs):
        row = result(problem, chunk.batch, EXPAND, edges + k)
        for j in range(chunk.size):
            Q.curvature[P.pair_start[own[j]] + k] = share * sum_of(row, j * lanes, lanes)


@inline
def _store_means_rev(problem: GraphProblem, chunk: Chunk, Q_bar: Quadratic) -> None:
    """Put the adjoints of the results of EXPAND into `work`."""
    P, lanes = problem.P, chunk.lanes
    own = members(problem, chunk)
    edges, pairs = _counts(problem, chunk)
    adjoints = problem.work[first_adjoint(problem, chunk.batch) :]
    share = 1.0 / lanes
    for k in range(edges):
        for j in range(chunk.size):
            bar = Q_bar.slope[P.edge_start[own[j]] + k]
            repeat_to(adjoints[k], j * lanes, lanes, share * bar)
    for k in range(pairs):
        for j in range(chunk.size):
            bar = Q_bar.curvature[P.pair_start[own[j]] + k]
            repeat_to(adjoints[edges + k], j * lanes, lanes, share * bar)


@loop
def expand(problem: GraphProblem, values: Array, Q: Quadratic) -> None:
    """Fill in the model around values (N, lanes), which need not obey their definitions."""
    P, weight = problem.P, problem.numbers.weight
    lanes = values.shape[1]
    for batch in range(len(problem.library.function_batches)):
        for first in range(0, size_of(problem, batch), batch_size(lanes)):
            chunk = batch_from(problem, batch, first, lanes)
            load(problem, chunk, values)
            execute(problem, chunk, EXPAND)
            _store_means(problem, chunk, Q)

    share = 1.0 / lanes
    for i in range(P.kind.size):
        Q.centre[i] = share * sum_of(values[i], 0, lanes)
        if P.kind[i] == FUNCTION:
            Q.slope[P.edge_start[i]] -= Q.centre[i]
        elif P.kind[i] == LINEAR:
            defect = -Q.centre[i]
            for e in range(P.edge_start[i], P.edge_start[i + 1]):
                Q.slope[e] = weight[e]
                defect += weight[e] * Q.centre[P.parent[e]]
            Q.slope[P.edge_start[i]] = defect


@loop
def expand_rev(
    problem: GraphProblem,
    values: Array,
    Q: Quadratic,
    Q_bar: Quadratic,
    values_bar: Array,
    numbers_bar: Numbers,
) -> None:
    """Reverse `expand`. Adds to `values_bar`, and leaves the adjoint of the centre at 0."""
    P, weight = problem.P, problem.numbers.weight
    lanes = values.shape[1]
    share = 1.0 / lanes
    for i in range(P.kind.size - 1, -1, -1):
        first = P.edge_start[i]
        if P.kind[i] == FUNCTION:
            Q_bar.centre[i] -= Q_bar.slope[first]
        elif P.kind[i] == LINEAR:
            defect_bar = Q_bar.slope[first]
            Q_bar.centre[i] -= defect_bar
            numbers_bar.weight[first] += defect_bar
            for e in range(first + 1, P.edge_start[i + 1] + 0):
                numbers_bar.weight[e] += Q_bar.slope[e] + defect_bar * Q.centre[P.parent[e]]
                Q_bar.centre[P.parent[e]] += defect_bar * weight[e]
        for n in range(lanes):
            values_bar[i, n] += share * Q_bar.centre[i]
        Q_bar.centre[i] = 0.0

    for batch in range(len(problem.library.function_batches)):
        for first_member in range(0, size_of(problem, batch), batch_size(lanes)):
            chunk = batch_from(problem, batch, first_member, lanes)
            load(problem, chunk, values)
            _store_means_rev(problem, chunk, Q_bar)
            execute(problem, chunk, EXPAND_REV)
            load_rev(problem, chunk, EXPAND_REV, values_bar, numbers_bar.prepared)
