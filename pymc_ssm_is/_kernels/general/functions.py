"""The functions and terms of a model at given paths: into the interpreter, and out again.

A *chunk* is some members of one batch that follow each other. In `work`, each takes as many
columns as there are lanes. The helpers treat a single lane apart, since a loop of length 1 costs
several times its body.
"""

from typing import NamedTuple

from ..._arrays import Array, Index
from ..compile.jit import inline, loop, view
from . import interpreter
from .structures import (
    CHUNK,
    KIND,
    MOVING,
    PREPARE,
    PREPARE_REV,
    PREPARED,
    RAW,
    SIGNALS,
    TASKS,
    TERM,
    VALUE,
    VALUE_REV,
    GraphProblem,
    PathLanes,
)


class Chunk(NamedTuple):
    """Some members of a batch: `size` of them, from its member number `first` on."""

    batch: int
    first: int
    size: int
    lanes: int


@inline
def copy_to(row: Array, at: int, source: Array) -> None:
    """Copy a number for each lane into a row."""
    if source.size == 1:
        row[at] = source[0]
    else:
        target = row[at:]
        for n in range(source.size):
            target[n] = source[n]


@inline
def repeat_to(row: Array, at: int, lanes: int, value: float) -> None:
    """Put one number into all lanes."""
    if lanes == 1:
        row[at] = value
    else:
        target = row[at:]
        for n in range(lanes):
            target[n] = value


@inline
def add_from(target: Array, scale: float, row: Array, at: int) -> None:
    """Add a multiple of some lanes of a row."""
    if target.size == 1:
        target[0] += scale * row[at]
    else:
        source = row[at:]
        for n in range(target.size):
            target[n] += scale * source[n]


@inline
def sum_of(row: Array, at: int, lanes: int) -> float:
    """Return the sum over the lanes."""
    if lanes == 1:
        return float(row[at])
    source = row[at:]
    total = 0.0
    for n in range(lanes):
        total += source[n]
    return total


@inline
def size_of(problem: GraphProblem, batch: int) -> int:
    start = problem.P.member_start
    return int(start[batch + 1]) - int(start[batch])


@inline
def batch_size(lanes: int) -> int:
    return max(1, CHUNK // lanes)


@inline
def batch_from(problem: GraphProblem, batch: int, first: int, lanes: int) -> Chunk:
    return Chunk(batch, first, min(batch_size(lanes), size_of(problem, batch) - first), lanes)


@inline
def alone(problem: GraphProblem, i: int, lanes: int) -> Chunk:
    """Return the chunk of one variable."""
    return Chunk(problem.P.batch[i] + 0, problem.P.member[i] + 0, 1, lanes)


@view
def members(problem: GraphProblem, chunk: Chunk) -> Index:
    first = problem.P.member_start[chunk.batch] + chunk.first
    return problem.P.members[first : first + chunk.size]


@view
def result(problem: GraphProblem, batch: int, task: int, number: int) -> Array:
    """Return the row of `work` with one result of a task."""
    library = problem.library
    return problem.work[library.results[library.result_start[TASKS * batch + task] + number]]


@inline
def first_adjoint(problem: GraphProblem, batch: int) -> int:
    """Return the row of `work` from which VALUE_REV and EXPAND_REV read the adjoints."""
    function_batches = problem.library.function_batches
    return int(function_batches[batch, SIGNALS]) + int(function_batches[batch, PREPARED])


@inline
def execute(problem: GraphProblem, chunk: Chunk, task: int) -> None:
    library = problem.library
    number = TASKS * chunk.batch + task
    code = library.code[library.code_start[number] : library.code_start[number + 1]]
    interpreter.run(code, library.constants, problem.work, chunk.size * chunk.lanes)


@inline
def _prepared_at(problem: GraphProblem, chunk: Chunk, parameter: int) -> int:
    """Return where one prepared parameter of a chunk begins."""
    first = problem.P.prepared_start[chunk.batch] + chunk.first
    return int(first + parameter * size_of(problem, chunk.batch))


@inline
def load_parameters(problem: GraphProblem, chunk: Chunk) -> None:
    """Put the prepared parameters of a chunk into `work`."""
    function_batches = problem.library.function_batches
    for k in range(function_batches[chunk.batch, PREPARED]):
        row = problem.work[function_batches[chunk.batch, SIGNALS] + k]
        source = problem.numbers.prepared[_prepared_at(problem, chunk, k) :]
        if chunk.lanes == 1:
            copy_to(row, 0, source[: chunk.size])
        else:
            for j in range(chunk.size):
                repeat_to(row, j * chunk.lanes, chunk.lanes, source[j])


@inline
def load(problem: GraphProblem, chunk: Chunk, values: Array) -> None:
    """Put the signals and the parameters of a chunk into `work`."""
    P = problem.P
    own = members(problem, chunk)
    for a in range(problem.library.function_batches[chunk.batch, SIGNALS]):
        row = problem.work[a]
        for j in range(chunk.size):
            copy_to(row, j * chunk.lanes, values[P.parent[P.edge_start[own[j]] + 1 + a]])
    load_parameters(problem, chunk)


@inline
def load_rev(
    problem: GraphProblem, chunk: Chunk, task: int, values_bar: Array, prepared_bar: Array
) -> None:
    """Add the results of VALUE_REV or EXPAND_REV to the adjoints of what `load` has read."""
    P, function_batches = problem.P, problem.library.function_batches
    own = members(problem, chunk)
    signals = function_batches[chunk.batch, SIGNALS]
    for a in range(signals):
        row = result(problem, chunk.batch, task, a)
        for j in range(chunk.size):
            add_from(values_bar[P.parent[P.edge_start[own[j]] + 1 + a]], 1.0, row, j * chunk.lanes)
    for k in range(function_batches[chunk.batch, MOVING]):
        row = result(problem, chunk.batch, task, signals + k)
        target = prepared_bar[_prepared_at(problem, chunk, k) :]
        for j in range(chunk.size):
            target[j] += sum_of(row, j * chunk.lanes, chunk.lanes)


@inline
def _load_raw(problem: GraphProblem, chunk: Chunk, raw: Array) -> None:
    size = size_of(problem, chunk.batch)
    for k in range(problem.library.function_batches[chunk.batch, RAW]):
        at = problem.P.raw_start[chunk.batch] + k * size + chunk.first
        copy_to(problem.work[k], 0, raw[at : at + chunk.size])


@loop
def prepare(problem: GraphProblem, raw: Array) -> None:
    """Work out what the functions take from their parameters alone."""
    function_batches = problem.library.function_batches
    for batch in range(len(function_batches)):
        for first in range(0, size_of(problem, batch), CHUNK):
            chunk = batch_from(problem, batch, first, 1)
            _load_raw(problem, chunk, raw)
            execute(problem, chunk, PREPARE)
            for k in range(function_batches[batch, PREPARED]):
                found = result(problem, batch, PREPARE, k)[: chunk.size]
                copy_to(problem.numbers.prepared, _prepared_at(problem, chunk, k), found)


@loop
def prepare_rev(problem: GraphProblem, raw: Array, prepared_bar: Array, raw_bar: Array) -> None:
    """Reverse `prepare`."""
    function_batches = problem.library.function_batches
    for batch in range(len(function_batches)):
        size = size_of(problem, batch)
        for first in range(0, size if function_batches[batch, MOVING] else 0, CHUNK):
            chunk = batch_from(problem, batch, first, 1)
            _load_raw(problem, chunk, raw)
            for k in range(function_batches[batch, MOVING]):
                at = _prepared_at(problem, chunk, k)
                row = problem.work[function_batches[batch, RAW] + k]
                copy_to(row, 0, prepared_bar[at : at + chunk.size])
            execute(problem, chunk, PREPARE_REV)
            for k in range(function_batches[batch, RAW]):
                found = result(problem, batch, PREPARE_REV, k)[: chunk.size]
                copy_to(raw_bar, problem.P.raw_start[batch] + k * size + first, found)


@loop
def add_terms(problem: GraphProblem, paths: PathLanes) -> None:
    """Add all terms to the log density of each path."""
    lanes = paths.log_density.size
    function_batches = problem.library.function_batches
    for batch in range(len(function_batches)):
        if function_batches[batch, KIND] != TERM:
            continue
        for first in range(0, size_of(problem, batch), batch_size(lanes)):
            chunk = batch_from(problem, batch, first, lanes)
            load(problem, chunk, paths.values)
            execute(problem, chunk, VALUE)
            found = result(problem, batch, VALUE, 0)
            if lanes == 1:
                paths.log_density[0] += sum_of(found, 0, chunk.size)
            else:
                for j in range(chunk.size):
                    add_from(paths.log_density, 1.0, found, j * lanes)


@loop
def add_terms_rev(
    problem: GraphProblem, paths: PathLanes, paths_bar: PathLanes, prepared_bar: Array
) -> None:
    """Reverse `add_terms`."""
    lanes = paths.log_density.size
    function_batches = problem.library.function_batches
    for batch in range(len(function_batches)):
        if function_batches[batch, KIND] != TERM:
            continue
        adjoints = problem.work[first_adjoint(problem, batch)]
        for first in range(0, size_of(problem, batch), batch_size(lanes)):
            chunk = batch_from(problem, batch, first, lanes)
            load(problem, chunk, paths.values)
            for j in range(chunk.size):
                copy_to(adjoints, j * lanes, paths_bar.log_density)
            execute(problem, chunk, VALUE_REV)
            load_rev(problem, chunk, VALUE_REV, paths_bar.values, prepared_bar)
