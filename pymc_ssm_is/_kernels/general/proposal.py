"""The Laplace approximation, its improvement by EIS, and the reverse of both.

Each *stage* is the quadratic model around paths from the stage before. The first is Taylor's at the
mode. There a Newton step does not depend on where it starts, so the mode moves with the
hyperparameters as the end of one more step does, and the search itself is not differentiated.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._arrays import Array
from ..compile.jit import loop, routine
from ..dispatch.problem import Request
from ..importance.sampler import fitting_key
from ..numerics.random import stream
from ..numerics.vectors import fill
from ..system.tables import all_finite
from .elimination import eliminate, eliminate_rev, log_volume, log_volume_rev
from .expansion import expand, expand_rev
from .paths import draw, draw_rev, fill_noise
from .structures import (
    Graph,
    GraphProblem,
    Numbers,
    PathLanes,
    Proposal,
    Quadratic,
    is_shock,
    new_chain,
    new_paths,
    new_quadratic,
)
from .tilts import add_tilts, add_tilts_rev

#: In place of quadrature, which would need a rule for every set of signals, EIS is fitted on so
#: many paths with a key that never changes. Their noise costs about an eighth of what EIS gains.
FIXED_PATHS = 32
_FIXED_KEY = 0


class Stage(NamedTuple):
    """A quadratic model with its chain, or the adjoints of both."""

    Q: Quadratic
    C: Proposal


@routine
def new_stage(problem: GraphProblem, is_reversible: bool) -> Stage:
    return Stage(new_quadratic(problem.P), new_chain(problem.P, is_reversible))


@routine
def fitting_paths(problem: GraphProblem, request: Request) -> PathLanes:
    """Return room for the paths on which EIS is fitted, with their noise in mirrored pairs."""
    lanes = 2 * (request.n_fit // 2) if request.n_fit else FIXED_PATHS
    key = fitting_key(request) if request.n_fit else _FIXED_KEY
    keys, signs = np.empty(lanes, np.int64), np.empty(lanes)
    for n in range(lanes):
        keys[n] = stream(key, n // 2)
        signs[n] = -1.0 if n % 2 else 1.0
    paths = new_paths(problem, lanes)
    fill_noise(keys, signs, paths.noise)
    return paths


@routine
def refit(problem: GraphProblem, last: Stage, paths: PathLanes, new: Stage) -> float:
    """Fill in the next stage and return its maximum, or NaN if it has none."""
    draw(problem, last.Q.centre, last.C, 1.0, paths)
    if not all_finite(paths.log_density):
        return math.nan
    expand(problem, paths.values, new.Q)
    add_tilts(problem, last.C, paths.values, new.Q)
    maximum, _ = eliminate(problem, new.Q, 0.0, new.C)
    return maximum


@loop
def largest_change(P: Graph, last: Stage, new: Stage) -> float:
    """Return the largest change in the law of a shock; see `importance.eis`."""
    change = 0.0
    for i in range(P.kind.size):
        if is_shock(P.kind[i]):
            shift = abs(new.Q.centre[i] - last.Q.centre[i]) * math.sqrt(new.C.pivot[i])
            change = max(change, shift, abs(last.C.pivot[i] / new.C.pivot[i] - 1.0))
    return change


@routine
def stage_rev(
    problem: GraphProblem,
    last: Stage,
    paths: PathLanes,
    stage: Stage,
    maximum_bar: float,
    bar: Stage,
    numbers_bar: Numbers,
) -> None:
    """Reverse `refit`: turn `bar` from the adjoint of a stage into that of the last."""
    paths_bar = new_paths(problem, paths.log_density.size)
    fill(paths_bar.log_density, 0.0)
    draw(problem, last.Q.centre, last.C, 1.0, paths)
    eliminate_rev(problem, stage.Q, stage.C, maximum_bar, bar.C, bar.Q)
    fill(bar.C.rows, 0.0)
    fill(bar.C.pivot, 0.0)
    if paths.log_density.size > 1:
        add_tilts_rev(problem, last.C, paths.values, stage.Q, bar.Q, bar.C, paths_bar.values)
    expand_rev(problem, paths.values, stage.Q, bar.Q, paths_bar.values, numbers_bar)
    draw_rev(problem, last.Q.centre, last.C, paths, paths_bar, bar.Q.centre, bar.C, numbers_bar)


@routine
def laplace_rev(
    problem: GraphProblem,
    stage: Stage,
    path: PathLanes,
    maximum_bar: float,
    bar: Stage,
    numbers_bar: Numbers,
) -> None:
    """Pull the adjoint of the first stage back. `path` is one without noise."""
    stage_rev(problem, stage, path, stage, maximum_bar, bar, numbers_bar)
    eliminate_rev(problem, stage.Q, stage.C, 0.0, bar.C, bar.Q)
    expand_rev(problem, path.values, stage.Q, bar.Q, np.zeros(path.values.shape), numbers_bar)


@routine
def on_fixed_sites(
    problem: GraphProblem, guess: Array, has_gradient: bool, numbers_bar: Numbers
) -> float:
    """Return the log integral of Taylor's model at the guess, and add its derivative.

    That serves while the guess is the mode for hyperparameters nearby. It is NaN if it is none.
    """
    if guess[0] != 1.0:
        return math.nan
    stage, values = new_stage(problem, has_gradient), guess.reshape((guess.size, 1))
    expand(problem, values, stage.Q)
    maximum, _ = eliminate(problem, stage.Q, 0.0, stage.C)
    if not math.isfinite(maximum):
        return math.nan
    if has_gradient:
        bar = new_stage(problem, has_gradient)
        log_volume_rev(problem.P, stage.C, bar.C)
        eliminate_rev(problem, stage.Q, stage.C, 1.0, bar.C, bar.Q)
        expand_rev(problem, values, stage.Q, bar.Q, np.zeros(values.shape), numbers_bar)
    return maximum + log_volume(problem.P, stage.C)
