"""The log-likelihood of a model in the general form, its gradient, and weighted paths."""

import math
from typing import cast

import numpy as np

from ..._arrays import Array, Index, Ints
from ..compile.jit import entry, loop, routine
from ..dispatch.columns import (
    FIRST_COVARIANCE,
    FIRST_OPTION,
    KEY,
    LAST_CHANGE,
    MEAN,
    N_FIT,
    NO_SEARCH,
    PARTICLES,
    ROUNDS,
    ROUNDS_TAKEN,
    TOLERANCE,
    TOLERANCE_PARTS,
    VARIANCE,
)
from ..dispatch.problem import Request
from ..importance.sampler import conclude
from ..numerics.random import stream
from ..numerics.vectors import fill
from ..system import tables
from ..system.statuses import INVALID_DENSITY, INVALID_SYSTEM, OK
from . import mode, weights
from .elimination import eliminate_rev, log_volume, log_volume_rev
from .functions import prepare, prepare_rev
from .paths import draw
from .proposal import (
    Stage,
    fitting_paths,
    laplace_rev,
    largest_change,
    new_stage,
    on_fixed_sites,
    refit,
    stage_rev,
)
from .structures import (
    CHUNK,
    TERM,
    Graph,
    GraphProblem,
    Numbers,
    Quadratic,
    is_shock,
    new_paths,
    read_library,
    read_pattern,
)
from .twisted import run_filters

#: What two counts of the header mean in this form: the library's constants, and the rows of `work`.
CONSTANTS, WORK_ROWS = tables.NODES, tables.PREPARED
#: A refit is judged on the paths that it was fitted to, and so must lower their variance this far.
_GAIN = 0.7
#: A NumPy integer: for a literal, Numba would compile `new_paths` once more.
_ONE_LANE = cast(int, np.int64(1))


@loop
def _covariances(P: Graph, i: int, Q_bar: Quadratic, out: Array) -> None:
    """Read the covariance of a term's signals from the derivatives of the log volume."""
    pair = 0
    for a in range(P.edge_start[i + 1] - 1 - P.edge_start[i]):
        for b in range(min(a + 1, out.size - pair)):
            out[pair] = Q_bar.curvature[P.pair_start[i] + pair] * (2.0 if a == b else 1.0)
            pair += 1


@routine
def _summarise(problem: GraphProblem, stage: Stage, summary: Array) -> None:
    """Fill in the centre of each variable, and the variances if there is room."""
    for i in range(len(summary)):
        summary[i, MEAN] = stage.Q.centre[i]
    has_variances = summary.shape[1] > VARIANCE
    if has_variances:
        bar = new_stage(problem, has_variances)
        log_volume_rev(problem.P, stage.C, bar.C)
        eliminate_rev(problem, stage.Q, stage.C, 0.0, bar.C, bar.Q)
        for i in range(len(summary)):
            summary[i, VARIANCE] = -2.0 * bar.C.pivot[i]
            if problem.P.kind[i] == TERM:
                _covariances(problem.P, i, bar.Q, summary[i, FIRST_COVARIANCE:])


@routine
def _estimate(
    problem: GraphProblem, guess: Array, request: Request, numbers_bar: Numbers
) -> tuple[int, float]:
    """Return the status and the log-likelihood of one group, and fill in all that is asked for."""
    if request.rounds == NO_SEARCH:
        value = on_fixed_sites(problem, guess, request.gradient, numbers_bar)
        if math.isfinite(value):
            return OK, value
    has_particles = request.options.size > 0
    is_reversible = request.gradient or request.summary.shape[1] > VARIANCE
    stages = [new_stage(problem, is_reversible)]
    path = new_paths(problem, _ONE_LANE)
    tolerance = mode.ROUGH if has_particles else mode.PRECISE
    status, maximum = mode.find_mode(problem, guess, tolerance, stages[0].Q, stages[0].C, path)
    if request.summary.size:
        _summarise(problem, stages[0], request.summary)
    if status != OK:
        return status, -math.inf

    fitting = fitting_paths(problem, request) if request.rounds > 0 else path
    change = math.inf
    # A refit can do harm where a node is very skewed, so a filter takes the most even stage.
    # Any other estimate keeps to the last, or it would jump with the hyperparameters.
    evenest, evenest_maximum, least = stages[0], maximum, math.inf
    while len(stages) <= request.rounds and not change < request.tolerance:
        new = new_stage(problem, is_reversible)
        found = refit(problem, stages[-1], fitting, new)
        if has_particles:
            variance = weights.log_weight_variance(fitting)
            if variance <= _GAIN * least:
                evenest, evenest_maximum, least = stages[-1], maximum, variance
        if not math.isfinite(found):  # the last proposal stands
            break
        change = largest_change(problem.P, stages[-1], new)
        stages.append(new)
        maximum = found
    request.report[ROUNDS_TAKEN] = len(stages) - 1
    request.report[LAST_CHANGE] = change
    stage = stages[-1]
    if has_particles and len(stages) > 1:
        draw(problem, stage.Q.centre, stage.C, 1.0, fitting)
        if weights.log_weight_variance(fitting) > _GAIN * least:
            stage, maximum = evenest, evenest_maximum
    value = maximum + log_volume(problem.P, stage.C)
    if has_particles:
        return OK, run_filters(problem, stage, value, request)

    bar = new_stage(problem, is_reversible) if request.gradient else stage
    maximum_bar = 1.0
    if request.log_w.size:
        maximum_bar = 0.0
        log_w_bar = np.empty(request.log_w.size)
        weights.weigh(problem, stage, request)
        value = conclude(request, log_w_bar)
        if request.gradient and math.isfinite(value):
            weights.weigh_rev(problem, stage, request, log_w_bar, bar, numbers_bar)
    elif len(stages) > 1:
        # Without draws the estimate is the mean log weight of the fitting paths.
        log_w = np.empty(fitting.log_density.size)
        weights.weigh_paths(problem, stage, value - maximum, fitting, log_w)
        maximum_bar = 0.0
        value = log_w.mean()
        if request.gradient and math.isfinite(value):
            fill(log_w, 1.0 / log_w.size)
            weights.weigh_paths_rev(problem, stage, fitting, log_w, bar, numbers_bar)
    if request.columns.size:
        weights.write_paths(problem, stage, request)

    if request.gradient and math.isfinite(value):
        log_volume_rev(problem.P, stage.C, bar.C)
        for k in range(len(stages) - 1, 0, -1):
            stage_rev(problem, stages[k - 1], fitting, stages[k], 0.0, bar, numbers_bar)
        laplace_rev(problem, stages[0], path, maximum_bar, bar, numbers_bar)
    return OK, value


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
    """Do what `_kernels.evaluate.evaluate` does, for the tables of `structures`.

    The summary has a row for each variable, where the search for the mode has ended. `table` and
    `site_table` are not read.
    """
    wants_gradient = gradient.size > 0
    fill(gradient, 0.0)
    coefficients, expanded = tables.expand(indices, numbers, inputs)
    expanded_bar = np.zeros(expanded.size if wants_gradient else 0)
    at = tables.header(indices, tables.CHECKS)
    for i in range(at):
        if not expanded[i] >= 0.0:
            return INVALID_SYSTEM, -math.inf
    cursor = np.empty(1, np.uint32)
    cursor[0], _ = tables.first_group(indices)
    library = read_library(indices, cursor, expanded[at : at + indices[CONSTANTS]])
    at += library.constants.size
    options = settings[FIRST_OPTION:]
    lanes = max(CHUNK, settings[N_FIT], options[PARTICLES] if options.size else 0)
    work = np.empty((tables.header(indices, WORK_ROWS), lanes))

    total = 0.0
    first_variable = first_node = first_shock = 0
    for group in range(tables.header(indices, tables.GROUPS)):
        P = read_pattern(indices, cursor)
        guess_at = at + P.parent.size
        raw_at = guess_at + P.kind.size
        end = raw_at + P.raw_start[-1]
        if not tables.all_finite(expanded[at:guess_at]):
            return INVALID_SYSTEM, -math.inf
        m = shocks = nodes = 0
        for i in range(P.kind.size):
            m = max(m, P.slot[i] + 1)
            shocks += is_shock(P.kind[i])
            nodes += P.slot[i] > 0 and not is_shock(P.kind[i])
        own = Numbers(expanded[at:guess_at], np.empty(P.prepared_start[-1]))
        own_bar = Numbers(expanded_bar[at:guess_at], np.zeros(wants_gradient * own.prepared.size))
        problem = GraphProblem(P, library, own, work, m, shocks)
        prepare(problem, expanded[raw_at:end])

        request = Request(
            stream(settings[KEY], group),
            settings[ROUNDS],
            settings[N_FIT],
            settings[TOLERANCE] / TOLERANCE_PARTS,
            options,
            wants_gradient,
            scales[group],
            site_table,
            uniforms[group] if uniforms.size else math.nan,
            columns[group],
            multipliers[group],
            log_w[group],
            report[group],
            summary[first_variable : first_variable + P.kind.size],
            x[first_node : first_node + nodes],
            eta[first_shock : first_shock + shocks],
        )
        status, value = _estimate(problem, expanded[guess_at:raw_at], request, own_bar)
        if status != OK:
            return status, -math.inf
        if not math.isfinite(value):
            return INVALID_DENSITY, -math.inf
        if wants_gradient:
            prepare_rev(problem, expanded[raw_at:end], own_bar.prepared, expanded_bar[raw_at:end])

        total += value
        at = end
        first_variable += P.kind.size
        first_node += nodes
        first_shock += shocks

    if wants_gradient:
        tables.expand_rev(indices, numbers, coefficients, expanded_bar, gradient)
    return OK, total
