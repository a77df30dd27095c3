"""The likelihood with the discrete variables summed out, its gradient, and draws of those."""

import math
from typing import NamedTuple

import numpy as np
from numba.core import types
from numba.extending import register_jitable

from ..._arrays import Array, Ints
from ..compile.jit import INDEX, INTS, VECTOR, addressed, allocating, entry, loop, routine
from ..numerics.random import stream
from ..numerics.vectors import assign, fill
from . import factors, recursions
from .structures import LANES, PREPARED, REGIMES, STEPS, WORK_ROWS, Tables, Work

#: The numbers in a line of the cache.
_LINE = 8
#: Rows whose length is a power of two would all compete for the same lines of the cache.
_ROW = LANES + _LINE
_INT_TABLE, _INDEX_TABLE = types.int64[:, ::1], types.uint32[:, ::1]
_TABLES = (INTS, *[_INT_TABLE] * 3, _INDEX_TABLE, VECTOR, INDEX, INDEX, INDEX, _INDEX_TABLE, VECTOR)
#: That of `evaluate`.
SIGNATURE = types.float64(types.NamedTuple(_TABLES, Tables), VECTOR, VECTOR)


class Summing(NamedTuple):
    """The state of `summed`."""

    T: Tables
    W: Work


@register_jitable
def _rows(count: int) -> Array:
    """Return rows that each start on a line of the cache. A vector across two lines is slow."""
    memory = np.zeros(count * _ROW + _LINE)
    first = -(np.int64(memory.ctypes.data) // memory.itemsize) % _LINE
    return memory[first : first + count * _ROW].reshape((count, _ROW))


def new_work(T: Tables, inputs: int) -> Work:
    """Return the memory for one thread."""
    windows = T.result_of.shape[1]
    states = windows // T.sizes[REGIMES]
    moving = inputs + T.sizes[PREPARED]
    return Work(
        np.concatenate((np.zeros(moving), T.numbers)),
        np.zeros(moving),
        _rows(T.sizes[WORK_ROWS]),
        _rows(windows),
        np.empty((T.sizes[STEPS], windows)),
        np.zeros(states),
        np.zeros(states),
        (np.arange(windows) // T.sizes[REGIMES]).astype(np.uint32),
        (np.arange(windows) % states).astype(np.uint32),
        _rows(windows),
        _rows(2),
        np.zeros(states),
        np.zeros(windows),
    )


_new_work = routine(new_work)


@loop
def _forward(T: Tables, W: Work, inputs: Array) -> float:
    """Return the log-likelihood, and leave `backward` and `last` behind."""
    steps = len(W.backward)
    factors.prepare(T, W, inputs)
    fill(W.log_filtered, -math.inf)
    W.log_filtered[0] = 0.0  # no factor reads what comes before the first variable
    value = 0.0
    for start in range(0, steps, LANES):
        stop = min(start + LANES, steps)
        factors.tabulate(T, W, start, stop)
        backward = W.backward[start:stop]
        gain = recursions.forward_scaled(W, backward)
        if math.isnan(gain):
            gain = recursions.forward(W.table, backward, W.log_filtered, W.by_state)
        value += gain
    total = 0.0
    for j in range(W.last.size):
        W.last[j] = math.exp(W.log_filtered[j])
        total += W.last[j]
    for j in range(W.last.size):
        W.last[j] /= total
    value += math.log(total)
    return value if math.isfinite(value) else -math.inf


@loop
def _forward_rev(T: Tables, W: Work, gradient: Array) -> None:
    steps = len(W.backward)
    fill(W.values_bar, 0.0)
    assign(W.by_state, W.last)
    for start in range((steps - 1) // LANES * LANES, -1, -LANES):
        stop = min(start + LANES, steps)
        recursions.forward_rev(W, W.backward[start:stop])
        factors.tabulate_rev(T, W, start, stop)
    factors.prepare_rev(T, W, gradient)


@loop
def _with_gradient(T: Tables, W: Work, inputs: Array, gradient: Array) -> float:
    value = _forward(T, W, inputs)
    fill(gradient, 0.0)
    if gradient.size and value > -math.inf:
        _forward_rev(T, W, gradient)
    return value


@addressed
def summed(pointer: "tuple[Summing]", inputs: Array, gradient: Array) -> float:
    """Return the log-likelihood, and fill in its gradient unless that is empty.

    It is a function of `posterior.handles`. Where the data are impossible they are -inf and 0.
    """
    T, W = pointer[0]
    return _with_gradient(T, W, inputs, gradient)


@allocating
def evaluate(T: Tables, inputs: Array, gradient: Array) -> float:
    """Do the same with memory of its own, as a PyTensor Op needs."""
    return _with_gradient(T, _new_work(T, inputs.size), inputs, gradient)


@entry
def draw_paths(backward: Array, last: Array, key: int, paths: Ints) -> None:
    """Fill each row with an independent draw, after `summed` has left those two behind."""
    for row in range(len(paths)):
        recursions.draw(backward, last, stream(key, row), paths[row])
