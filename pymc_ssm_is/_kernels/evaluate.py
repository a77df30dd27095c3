"""The log-likelihood of a whole model, its gradient, and weighted paths.

Groups of series that share no latent are independent given the hyperparameters. Each is a problem
of its own, with its own weights, and the log-likelihood is their sum.
"""

import math

import numpy as np
from numba.core import types

from .._arrays import Array, Index, Ints
from .compile.jit import INDEX, INTS, MATRIX, STACK, VECTOR, entry
from .dispatch import calls, density_tasks
from .dispatch.columns import FIRST_OPTION, KEY, N_FIT, ROUNDS, TOLERANCE, TOLERANCE_PARTS
from .dispatch.problem import Problem, Request
from .numerics.random import stream
from .numerics.vectors import fill
from .system import tables
from .system.statuses import INVALID_DENSITY, INVALID_SYSTEM, OK
from .system.structures import sites_per_term


@entry
def evaluate(
    table: Ints,
    inputs: Array,
    indices: Index,
    numbers: Array,
    settings: Ints,
    scales: Array,
    site_table: Array,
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
    `dispatch.columns` names the positions in `settings`, `site_table`, `report` and `summary`.

    Parameters
    ----------
    table
        The addresses of the method, the sampler, the passes and the density; see `dispatch.calls`.
    inputs, indices, numbers
        The model; see `system.tables`.
    settings
        The key of the random numbers, how the proposal is fitted, and any options of a filter.
    scales : (groups, columns, copies)
        The antithetic copies of each column; see `importance.sampler`. Without columns the estimate
        is deterministic.
    site_table : (K, SITE_TABLE_WIDTH) or empty
        For Student-t shocks and for filters.
    uniforms : (groups,) or empty
        If given, each picks by weight the one path of its group that is returned.
    columns, multipliers : (groups, paths)
        The paths to return.
    gradient : like `inputs`, or empty
        Zero on failure.
    log_w : (groups, columns * copies)
        Each weight is an unbiased estimate of its group's likelihood.
    report : (groups, REPORT_WIDTH)
        How a particle filter or EIS fared.
    summary : (K, any)
        What the approximation or the filter says of each site.
    x : (I, paths)
        The rows of the paths.
    eta : (J, paths)
        Their shocks.
    """
    wants_gradient = gradient.size > 0
    fill(gradient, 0.0)
    coefficients, expanded = tables.expand(indices, numbers, inputs)
    expanded_bar = np.zeros(expanded.size if wants_gradient else 0)
    for i in range(indices[tables.CHECKS]):
        if not expanded[i] >= 0.0:
            return INVALID_SYSTEM, -math.inf
    nodes = tables.read_nodes(indices, expanded)
    q = tables.header(indices, tables.SIGNALS)

    total = 0.0
    pattern_at, numbers_at = tables.first_group(indices)
    first_row = first_shock = first_site = 0
    for group in range(tables.header(indices, tables.GROUPS)):
        n, P, pattern_at = tables.read_pattern(indices, pattern_at)
        at = tables.number_starts(indices, n, numbers_at)
        if not tables.all_finite(expanded[at.u : at.guess]):
            return INVALID_SYSTEM, -math.inf
        S = tables.read_values(expanded, at)
        S_bar = tables.read_adjoints(indices, expanded_bar, at)

        terms = n.sites // sites_per_term(q)
        raw = expanded[at.raw : at.end].reshape((tables.header(indices, tables.RAW), terms))
        p = np.empty((tables.header(indices, tables.PREPARED), terms))
        calls.density(table, density_tasks.PREPARE, p, p, raw, p, p)
        p_bar = np.zeros(p.shape)

        problem = Problem(table, P, S, p, n.m, q, expanded[at.guess : at.raw], nodes)
        request = Request(
            stream(settings[KEY], group),
            settings[ROUNDS],
            settings[N_FIT],
            settings[TOLERANCE] / TOLERANCE_PARTS,
            settings[FIRST_OPTION:],
            wants_gradient,
            scales[group],
            site_table[first_site : first_site + n.sites],
            uniforms[group] if uniforms.size else math.nan,
            columns[group],
            multipliers[group],
            log_w[group],
            report[group],
            summary[first_site : first_site + n.sites],
            x[first_row : first_row + n.rows],
            eta[first_shock : first_shock + n.shocks],
        )
        status, value = calls.estimate(table, problem, request, S_bar, p_bar)
        if status != OK:
            return status, -math.inf
        if not math.isfinite(value):
            return INVALID_DENSITY, -math.inf
        if wants_gradient:
            raw_bar = expanded_bar[at.raw : at.end].reshape(raw.shape)
            calls.density(table, density_tasks.PREPARE_REV, p, p_bar, raw, p, raw_bar)

        total += value
        numbers_at = at.end
        first_row += n.rows
        first_shock += n.shocks
        first_site += n.sites

    log_jacobian = tables.log_jacobian(indices, expanded, expanded_bar)
    total += log_jacobian
    for path in range(log_w.shape[1]):
        log_w[0, path] += log_jacobian
    if wants_gradient:
        tables.expand_rev(indices, numbers, coefficients, expanded_bar, gradient)
    return OK, total


SIGNATURE = types.Tuple([types.int64, types.float64])(
    *(INTS, VECTOR, INDEX, VECTOR),  # the table and the model
    *(INTS, STACK, MATRIX),  # the fixed-seed estimator
    *(VECTOR, types.int64[:, ::1], MATRIX),  # the choice of paths
    *(VECTOR, MATRIX, MATRIX, MATRIX, MATRIX, MATRIX),  # the outputs
)
