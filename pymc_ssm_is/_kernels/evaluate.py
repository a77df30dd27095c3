"""The log-likelihood of a whole model, its gradient, and weighted paths.

Each group of series is a problem of its own, with its own weights.
"""

import math

import numpy as np
from numba.core import types

from .._arrays import Array, Index, Ints
from .compile.jit import INDEX, INTS, MATRIX, VECTOR, entry
from .dispatch import calls
from .dispatch.calls import Problem, Request
from .numerics.random import stream
from .system import tables
from .system.statuses import INVALID_DENSITY, INVALID_SYSTEM, OK


@entry
def evaluate(
    table: Ints,
    inputs: Array,
    indices: Index,
    numbers: Array,
    settings: Ints,
    scales: Array,
    tails: Array,
    uniforms: Array,
    columns: Ints,
    multipliers: Array,
    gradient: Array,
    log_w: Array,
    report: Array,
    summary: Array,
    x: Array,
    eta: Array,
) -> tuple[int, float]:
    """Return the status and the log-likelihood, which is -inf on failure.

    Below, I, J and K are totals over the groups, and the arrays from `gradient` on are outputs.

    Parameters
    ----------
    table
        See `link`. It holds the method.
    inputs, indices, numbers
        See `tables`.
    settings
        The key of the random numbers, the rounds in which the Laplace proposal is improved, and the
        paths to draw in each. Any options of `particles` follow.
    scales : (groups, columns, copies)
    tails : (K, 4) or empty
        See `importance` and `mixture`. Without columns the estimate is deterministic.
    uniforms : (groups,) or empty
        If given, each picks by weight the one path of its group that is returned.
    columns, multipliers : (groups, paths)
        The paths to return.
    gradient : like `inputs`, or empty
        Zero on failure.
    log_w : (groups, columns * copies)
        Each weight is an unbiased estimate of its group's likelihood.
    report : (groups, 3)
        See `lineage`.
    summary : (K, any)
        See `approximation.summarise`, `particles` and `kalman`.
    x : (I, paths)
    eta : (J, paths)
    """
    for i in range(gradient.size):
        gradient[i] = 0.0
    v, w = tables.expand(indices, numbers, inputs)
    w_bar = np.zeros(w.size if gradient.size else 0)
    at, q = np.int64(indices[tables.CHECKS]), indices[tables.SIGNALS] + 0
    for i in range(at):
        if not w[i] >= 0.0:
            return INVALID_SYSTEM, -math.inf
    nodes = w[at : at + indices[tables.NODES] * (q + 1)].reshape((-1, q + 1))
    at += nodes.size

    everything = np.ones(3, dtype=np.uint32)
    cursor = tables.HEADER + 2 * (np.int64(indices[tables.PRODUCTS]) + indices[tables.TERMS])
    total, row, shock, site = 0.0, 0, 0, 0
    for group in range(np.int64(indices[tables.GROUPS])):
        n, P, cursor = tables.read_pattern(indices, cursor)
        S, size = tables.read_values(w[at:], n, everything)
        S_bar, _ = tables.read_values(w_bar[at:], n, indices[tables.A_VARIES :])
        if not tables.all_finite(w[at : at + size]):
            return INVALID_SYSTEM, -math.inf
        guess = w[at + size : at + size + n.sites]
        at += size + n.sites
        shape = (np.int64(indices[tables.RAW]), n.sites // (q * (q + 1) // 2))
        raw = w[at : at + shape[0] * shape[1]].reshape(shape)
        p = np.empty((np.int64(indices[tables.PREPARED]), shape[1]))
        calls.density(table, calls.PREPARE, p, p, raw, p, p)
        p_bar = np.zeros(p.shape)
        request = Request(
            stream(settings[0], group),
            settings[1],
            settings[2],
            settings[3:],
            gradient.size > 0,
            scales[group],
            tails[site : site + n.sites],
            uniforms[group] if uniforms.size else math.nan,
            columns[group],
            multipliers[group],
            log_w[group],
            report[group],
            summary[site : site + n.sites],
            x[row : row + n.rows],
            eta[shock : shock + n.shocks],
        )
        problem = Problem(table, P, S, p, n.m, q, guess, nodes)
        status, value = calls.estimate(table, problem, request, S_bar, p_bar)
        if status != OK or not math.isfinite(value):
            return status if status != OK else INVALID_DENSITY, -math.inf
        if gradient.size:
            raw_bar = w_bar[at : at + raw.size].reshape(shape)
            calls.density(table, calls.PREPARE_REV, p, p_bar, raw, p, raw_bar)
        total += value
        at, row, shock, site = at + raw.size, row + n.rows, shock + n.shocks, site + n.sites

    if gradient.size:
        tables.expand_rev(indices, numbers, v, w_bar, gradient)
    return OK, total


SIGNATURE = types.Tuple([types.int64, types.float64])(
    *(INTS, VECTOR, INDEX, VECTOR, INTS, types.float64[:, :, ::1], MATRIX),
    *(VECTOR, types.int64[:, ::1], MATRIX, VECTOR, *[MATRIX] * 5),
)
