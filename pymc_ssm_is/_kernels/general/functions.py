"""The functions and terms of a model at given paths: into the interpreter, and out again.

A *batch* is some members of one family that follow each other. In `work`, each takes as many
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
    Paths,
    Problem,
)


class Batch(NamedTuple):
    """Some members of a family: `size` of them, from its member number `first` on."""

    family: int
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
def size_of(problem: Problem, family: int) -> int:
    start = problem.P.member_start
    return int(start[family + 1]) - int(start[family])


@inline
def batch_size(lanes: int) -> int:
    return max(1, CHUNK // lanes)


@inline
def batch_from(problem: Problem, family: int, first: int, lanes: int) -> Batch:
    return Batch(family, first, min(batch_size(lanes), size_of(problem, family) - first), lanes)


@inline
def alone(problem: Problem, i: int, lanes: int) -> Batch:
    """Return the batch of one variable."""
    return Batch(problem.P.family[i] + 0, problem.P.member[i] + 0, 1, lanes)


@view
def members(problem: Problem, batch: Batch) -> Index:
    first = problem.P.member_start[batch.family] + batch.first
    return problem.P.members[first : first + batch.size]


@view
def result(problem: Problem, family: int, task: int, number: int) -> Array:
    """Return the row of `work` with one result of a task."""
    library = problem.library
    return problem.work[library.results[library.result_start[TASKS * family + task] + number]]


@inline
def first_adjoint(problem: Problem, family: int) -> int:
    """Return the row of `work` from which VALUE_REV and EXPAND_REV read the adjoints."""
    families = problem.library.families
    return int(families[family, SIGNALS]) + int(families[family, PREPARED])


@inline
def execute(problem: Problem, batch: Batch, task: int) -> None:
    library = problem.library
    number = TASKS * batch.family + task
    code = library.code[library.code_start[number] : library.code_start[number + 1]]
    interpreter.run(code, library.constants, problem.work, batch.size * batch.lanes)


@inline
def _prepared_at(problem: Problem, batch: Batch, parameter: int) -> int:
    """Return where one prepared parameter of a batch begins."""
    first = problem.P.prepared_start[batch.family] + batch.first
    return int(first + parameter * size_of(problem, batch.family))


@inline
def load_parameters(problem: Problem, batch: Batch) -> None:
    """Put the prepared parameters of a batch into `work`."""
    families = problem.library.families
    for k in range(families[batch.family, PREPARED]):
        row = problem.work[families[batch.family, SIGNALS] + k]
        source = problem.numbers.prepared[_prepared_at(problem, batch, k) :]
        if batch.lanes == 1:
            copy_to(row, 0, source[: batch.size])
        else:
            for j in range(batch.size):
                repeat_to(row, j * batch.lanes, batch.lanes, source[j])


@inline
def load(problem: Problem, batch: Batch, values: Array) -> None:
    """Put the signals and the parameters of a batch into `work`."""
    P = problem.P
    own = members(problem, batch)
    for a in range(problem.library.families[batch.family, SIGNALS]):
        row = problem.work[a]
        for j in range(batch.size):
            copy_to(row, j * batch.lanes, values[P.parent[P.edge_start[own[j]] + 1 + a]])
    load_parameters(problem, batch)


@inline
def load_rev(
    problem: Problem, batch: Batch, task: int, values_bar: Array, prepared_bar: Array
) -> None:
    """Add the results of VALUE_REV or EXPAND_REV to the adjoints of what `load` has read."""
    P, families = problem.P, problem.library.families
    own = members(problem, batch)
    signals = families[batch.family, SIGNALS]
    for a in range(signals):
        row = result(problem, batch.family, task, a)
        for j in range(batch.size):
            add_from(values_bar[P.parent[P.edge_start[own[j]] + 1 + a]], 1.0, row, j * batch.lanes)
    for k in range(families[batch.family, MOVING]):
        row = result(problem, batch.family, task, signals + k)
        target = prepared_bar[_prepared_at(problem, batch, k) :]
        for j in range(batch.size):
            target[j] += sum_of(row, j * batch.lanes, batch.lanes)


@inline
def _load_raw(problem: Problem, batch: Batch, raw: Array) -> None:
    size = size_of(problem, batch.family)
    for k in range(problem.library.families[batch.family, RAW]):
        at = problem.P.raw_start[batch.family] + k * size + batch.first
        copy_to(problem.work[k], 0, raw[at : at + batch.size])


@loop
def prepare(problem: Problem, raw: Array) -> None:
    """Work out what the functions take from their parameters alone."""
    families = problem.library.families
    for family in range(len(families)):
        for first in range(0, size_of(problem, family), CHUNK):
            batch = batch_from(problem, family, first, 1)
            _load_raw(problem, batch, raw)
            execute(problem, batch, PREPARE)
            for k in range(families[family, PREPARED]):
                found = result(problem, family, PREPARE, k)[: batch.size]
                copy_to(problem.numbers.prepared, _prepared_at(problem, batch, k), found)


@loop
def prepare_rev(problem: Problem, raw: Array, prepared_bar: Array, raw_bar: Array) -> None:
    """Reverse `prepare`."""
    families = problem.library.families
    for family in range(len(families)):
        size = size_of(problem, family)
        for first in range(0, size if families[family, MOVING] else 0, CHUNK):
            batch = batch_from(problem, family, first, 1)
            _load_raw(problem, batch, raw)
            for k in range(families[family, MOVING]):
                at = _prepared_at(problem, batch, k)
                row = problem.work[families[family, RAW] + k]
                copy_to(row, 0, prepared_bar[at : at + batch.size])
            execute(problem, batch, PREPARE_REV)
            for k in range(families[family, RAW]):
                found = result(problem, family, PREPARE_REV, k)[: batch.size]
                copy_to(raw_bar, problem.P.raw_start[family] + k * size + first, found)


@loop
def add_terms(problem: Problem, paths: Paths) -> None:
    """Add all terms to the log density of each path."""
    lanes = paths.log_density.size
    families = problem.library.families
    for family in range(len(families)):
        if families[family, KIND] != TERM:
            continue
        for first in range(0, size_of(problem, family), batch_size(lanes)):
            batch = batch_from(problem, family, first, lanes)
            load(problem, batch, paths.values)
            execute(problem, batch, VALUE)
            found = result(problem, family, VALUE, 0)
            if lanes == 1:
                paths.log_density[0] += sum_of(found, 0, batch.size)
            else:
                for j in range(batch.size):
                    add_from(paths.log_density, 1.0, found, j * lanes)


@loop
def add_terms_rev(problem: Problem, paths: Paths, paths_bar: Paths, prepared_bar: Array) -> None:
    """Reverse `add_terms`."""
    lanes = paths.log_density.size
    families = problem.library.families
    for family in range(len(families)):
        if families[family, KIND] != TERM:
            continue
        adjoints = problem.work[first_adjoint(problem, family)]
        for first in range(0, size_of(problem, family), batch_size(lanes)):
            batch = batch_from(problem, family, first, lanes)
            load(problem, batch, paths.values)
            for j in range(batch.size):
                copy_to(adjoints, j * lanes, paths_bar.log_density)
            execute(problem, batch, VALUE_REV)
            load_rev(problem, batch, VALUE_REV, paths_bar.values, prepared_bar)
