"""The table of log factors for some steps, and its adjoints."""

from ..._arrays import Array, Index
from ..compile.jit import inline, loop
from ..general import interpreter
from ..numerics.vectors import add_scaled, assign, fill
from .structures import (
    CODE,
    COLUMNS,
    FACTORS,
    LANES,
    LAYOUT,
    MOVES,
    PREPARED,
    RESULTS,
    RUN,
    SHARED,
    START,
    Tables,
    Work,
)


@loop
def _load(T: Tables, W: Work, batch: int, first: int, count: int) -> int:
    """Put a batch's columns into the first rows, for some of its factors. Return their number."""
    columns = T.columns[T.batches[batch, COLUMNS] : T.batches[batch + 1, COLUMNS]]
    for j in range(len(columns)):
        row, start = W.rows[j, :count], columns[j, START]
        if columns[j, LAYOUT] == SHARED:
            fill(row, W.values[start])
        elif columns[j, LAYOUT] == RUN:
            assign(row, W.values[start + first :])
        else:
            places = T.gathers[start + first :]
            for n in range(count):
                row[n] = W.values[places[n]]
    return len(columns)


@inline
def _total(x: Array) -> float:
    total = 0.0
    for n in range(x.size):
        total += x[n]
    return total


@loop
def _run(T: Tables, W: Work, listing: int, count: int) -> None:
    code = T.code[T.listings[listing, CODE] : T.listings[listing + 1, CODE]]
    interpreter.run(code, T.constants, W.rows, count)


@loop
def _pull_back(T: Tables, W: Work, batch: int, first: int, count: int) -> None:
    """Add the adjoints of a batch's columns, given those of its results in the rows after them."""
    _run(T, W, 2 * batch + 1, count)
    columns = T.columns[T.batches[batch, COLUMNS] : T.batches[batch + 1, COLUMNS]]
    results = T.results[T.listings[2 * batch + 1, RESULTS] :]
    for j in range(len(columns)):
        if not columns[j, MOVES]:
            continue
        row, start = W.rows[results[j], :count], columns[j, START]
        if columns[j, LAYOUT] == SHARED:
            W.values_bar[start] += _total(row)
        elif columns[j, LAYOUT] == RUN:
            add_scaled(W.values_bar[start + first : start + first + count], 1.0, row)
        else:
            places = T.gathers[start + first :]
            for n in range(count):
                W.values_bar[places[n]] += row[n]


@loop
def prepare(T: Tables, W: Work, inputs: Array) -> None:
    """Put the inputs into the values, and after them all that the factors share."""
    assign(W.values[: inputs.size], inputs)
    _load(T, W, 0, 0, 1)
    _run(T, W, 0, 1)
    for j in range(T.sizes[PREPARED]):
        W.values[inputs.size + j] = W.rows[T.results[j], 0]


@loop
def prepare_rev(T: Tables, W: Work, gradient: Array) -> None:
    columns = _load(T, W, 0, 0, 1)
    for j in range(T.sizes[PREPARED]):
        W.rows[columns + j, 0] = W.values_bar[gradient.size + j]
    _pull_back(T, W, 0, 0, 1)
    assign(gradient, W.values_bar)


@inline
def _before(steps: Index, step: int) -> int:
    """Return how many of some ascending steps lie before this one."""
    low, high = 0, steps.size
    while low < high:
        middle = (low + high) // 2
        if steps[middle] < step:
            low = middle + 1
        else:
            high = middle
    return low


@inline
def _is_a_run(steps: Index) -> bool:
    is_run = True
    for n in range(1, steps.size):
        is_run &= steps[n] == steps[n - 1] + 1
    return is_run


@loop
def tabulate(T: Tables, W: Work, start: int, stop: int) -> None:
    """Fill the table with the log factors of these steps, which are no more than LANES."""
    for c in range(len(W.table)):
        fill(W.table[c, : stop - start], 0.0)
    for batch in range(1, len(T.batches) - 1):
        steps = T.steps[T.batches[batch, FACTORS] : T.batches[batch + 1, FACTORS]]
        results = T.results[T.listings[2 * batch, RESULTS] :]
        end = _before(steps, stop)
        for first in range(_before(steps, start), end, LANES):
            own = steps[first : min(first + LANES, end)]
            _load(T, W, batch, first, own.size)
            _run(T, W, 2 * batch, own.size)
            is_run, offset = _is_a_run(own), own[0] - start
            for c in range(len(W.table)):
                row = W.rows[results[T.result_of[batch, c]]]
                if is_run:
                    add_scaled(W.table[c, offset : offset + own.size], 1.0, row)
                else:
                    for n in range(own.size):
                        W.table[c, own[n] - start] += row[n]


@loop
def tabulate_rev(T: Tables, W: Work, start: int, stop: int) -> None:
    """Add to the adjoints of the values, given those of the table in its place."""
    for batch in range(1, len(T.batches) - 1):
        steps = T.steps[T.batches[batch, FACTORS] : T.batches[batch + 1, FACTORS]]
        results = T.listings[2 * batch + 1, RESULTS] - T.listings[2 * batch, RESULTS]
        end = _before(steps, stop)
        for first in range(_before(steps, start), end, LANES):
            own = steps[first : min(first + LANES, end)]
            columns = _load(T, W, batch, first, own.size)
            for j in range(results):
                fill(W.rows[columns + j, : own.size], 0.0)
            is_run, offset = _is_a_run(own), own[0] - start
            for c in range(len(W.table)):
                row = W.rows[columns + T.result_of[batch, c], : own.size]
                if is_run:
                    add_scaled(row, 1.0, W.table[c, offset:])
                else:
                    for n in range(own.size):
                        row[n] += W.table[c, own[n] - start]
            _pull_back(T, W, batch, first, own.size)
