"""Importance sampling of whole paths. `importance.sampler` describes columns and their copies."""

import math

import numpy as np

from ..._arrays import Array, Ints
from ..compile.jit import loop, routine
from ..dispatch.problem import Request
from ..numerics.random import stream
from ..numerics.vectors import assign
from .elimination import log_volume
from .functions import copy_to, sum_of
from .paths import draw, draw_rev, fill_noise
from .proposal import Stage
from .structures import TERM, GraphProblem, Numbers, PathLanes, is_shock, new_paths

#: The paths that are drawn side by side.
LANES = 32


@routine
def _column_noise(key: int, columns: Ints, scales: Array, paths: PathLanes) -> None:
    """Give the first lanes these multiples of these columns, and the others no noise."""
    lanes = paths.log_density.size
    keys, multiples = np.zeros(lanes, np.int64), np.zeros(lanes)
    for n in range(columns.size):
        keys[n] = stream(key, columns[n])
        multiples[n] = scales[n]
    fill_noise(keys, multiples, paths.noise)


@routine
def _numbered_noise(request: Request, first: int, scales: Array, paths: PathLanes) -> None:
    """Do that for the paths from number `first` on."""
    columns = np.empty(scales.size, np.int64)
    for n in range(scales.size):
        columns[n] = (first + n) // request.scales.shape[1]
    _column_noise(request.key, columns, scales, paths)


@loop
def _log_weights(paths: PathLanes, log_w: Array) -> None:
    """Work out the log weights of the first paths, but for the proposal's log volume."""
    assign(log_w, paths.log_density)
    for noise in paths.noise:
        for n in range(log_w.size):
            log_w[n] += 0.5 * noise[n] ** 2


@loop
def weigh_paths(
    problem: GraphProblem, stage: Stage, volume: float, paths: PathLanes, log_w: Array
) -> None:
    """Draw the paths for their noise, and work out the log weights of the first ones."""
    draw(problem, stage.Q.centre, stage.C, 1.0, paths)
    _log_weights(paths, log_w)
    for n in range(log_w.size):
        # A path on which the density is undefined lies outside the support.
        log_w[n] = log_w[n] + volume if log_w[n] < math.inf else -math.inf


@routine
def log_weight_variance(paths: PathLanes) -> float:
    """Return the variance of the log weights of paths that were just drawn, or infinity."""
    log_w = np.empty(paths.log_density.size)
    _log_weights(paths, log_w)
    mean = sum_of(log_w, 0, log_w.size) / log_w.size
    variance = 0.0
    for n in range(log_w.size):
        variance += (log_w[n] - mean) ** 2 / log_w.size
    return variance if math.isfinite(variance) else math.inf


@routine
def weigh_paths_rev(
    problem: GraphProblem,
    stage: Stage,
    paths: PathLanes,
    log_w_bar: Array,
    bar: Stage,
    numbers_bar: Numbers,
) -> None:
    """Reverse `weigh_paths`, but for the volume."""
    paths_bar = new_paths(problem, paths.log_density.size)
    for n in range(paths_bar.log_density.size):
        paths_bar.log_density[n] = log_w_bar[n] if n < log_w_bar.size else 0.0
    centre = stage.Q.centre
    draw(problem, centre, stage.C, 1.0, paths)
    draw_rev(problem, centre, stage.C, paths, paths_bar, bar.Q.centre, bar.C, numbers_bar)


@routine
def weigh(problem: GraphProblem, stage: Stage, request: Request) -> None:
    """Fill in the request's weights."""
    scales = request.scales.reshape(-1)
    paths = new_paths(problem, min(LANES, scales.size))
    volume = log_volume(problem.P, stage.C)
    for first in range(0, scales.size, LANES):
        _numbered_noise(request, first, scales[first : first + LANES], paths)
        weigh_paths(problem, stage, volume, paths, request.log_w[first : first + LANES])


@routine
def weigh_rev(
    problem: GraphProblem,
    stage: Stage,
    request: Request,
    log_w_bar: Array,
    bar: Stage,
    numbers_bar: Numbers,
) -> None:
    """Reverse `weigh`, but for the volume, drawing the same paths again."""
    scales = request.scales.copy().reshape(-1)
    for n in range(scales.size):
        if log_w_bar[n] == 0.0:  # such a path may be NaN, which no adjoint of 0 would cancel
            scales[n] = 0.0
    paths = new_paths(problem, min(LANES, scales.size))
    for first in range(0, scales.size, LANES):
        _numbered_noise(request, first, scales[first : first + LANES], paths)
        weigh_paths_rev(problem, stage, paths, log_w_bar[first : first + LANES], bar, numbers_bar)


@loop
def write_out(
    problem: GraphProblem, stage: Stage, paths: PathLanes, request: Request, first: int
) -> None:
    """Draw the paths for their noise, and store them as the request's from number `first` on."""
    draw(problem, stage.Q.centre, stage.C, 1.0, paths)
    count = min(paths.log_density.size, request.columns.size - first)
    node = shock = 0
    for i in range(1, problem.P.kind.size):
        if is_shock(problem.P.kind[i]):
            copy_to(request.eta[shock], first, paths.values[i, :count])
            shock += 1
        elif problem.P.kind[i] != TERM:
            copy_to(request.x[node], first, paths.values[i, :count])
            node += 1


@routine
def write_paths(problem: GraphProblem, stage: Stage, request: Request) -> None:
    """Fill in the paths that the request asks for."""
    paths = new_paths(problem, min(LANES, request.columns.size))
    for first in range(0, request.columns.size, LANES):
        part = slice(first, first + LANES)
        _column_noise(request.key, request.columns[part], request.multipliers[part], paths)
        write_out(problem, stage, paths, request, first)
