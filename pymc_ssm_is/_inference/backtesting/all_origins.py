"""Forecast from every origin, and lay the scores out as a table."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from ..._arrays import Array
from ..._errors import ModelError, warn
from ..._results import arviz_groups
from ..._runtime.executors import Done, Executor, run_all
from ..._runtime.seeds import seeds
from ..._types import Labels
from .leaks import warn_of_lagged_copies
from .rolling_origin import SCORES, STATISTICS, RollingOrigin, Scored, Scores


def _with_blanks(lengths: range, done: list[Done]) -> list[Scores]:
    """Return the scores of each window, with NaN and one warning for those without a forecast."""
    failed = {n: x.result for n, x in zip(lengths, done, strict=True) if x.has_failed}
    for error in failed.values():
        if not isinstance(error, ModelError):
            raise error
    if failed:
        longest = max(failed)
        if len(failed) == len(done):
            raise failed[longest]
        warn(
            f"{len(failed)} of {len(done)} windows have no forecast, and NaN for scores. With "
            f"{longest} time points: {failed[longest]}"
        )
    doubts = {n: x.warnings[0] for n, x in zip(lengths, done, strict=True) if x.warnings}
    if doubts:
        shortest = min(doubts)
        warn(
            f"{len(doubts)} of {len(done)} windows gave a warning. With {shortest} time points: "
            f"{doubts[shortest]}"
        )
    sound = next(x.result for x in done if not x.has_failed)
    blank = {
        name: [Scored(*(np.nan * y for y in x)) for x in steps] for name, steps in sound.items()
    }
    return [blank if x.has_failed else x.result for x in done]


def _padded(arrays: list[Array]) -> Array:
    """Stack arrays after filling each axis up with NaN."""
    out = np.full((len(arrays), *np.max([x.shape for x in arrays], axis=0)), np.nan)
    for row, x in zip(out, arrays, strict=True):
        row[tuple(map(slice, x.shape))] = x
    return out


def _origin_labels(task: RollingOrigin, lengths: range) -> Labels:
    """Return the label of each window's last time point, or failing that its position."""
    snapshot = task.space.snapshot
    last = np.array(lengths) - 1
    # The observations' own labels are tried first, and then those of the latents.
    axes = [(name, x.axis, x.start) for name, x in task.axes.items()]
    axes += [(name, axis, 0) for name, axis in task.space.time_axes.items()]
    for name, axis, start in axes:
        dim = snapshot.dim_name(name, axis)
        if dim in snapshot.coords:
            labels = snapshot.labels(dim)
            at = last + task.first - start
            if at.min() >= 0 and at.max() < len(labels):
                return labels[at]
    return last


class _Laid(NamedTuple):
    """The forecasts as `Scored` has them, after an axis for the origins and steps together."""

    scores: Array
    values: Array
    #: The dims of the observations, and those within a vector.
    coords: dict[str, Labels]
    vector_coords: dict[str, Labels]


def _with_own_dims(task: RollingOrigin, name: str, steps: list[Scored]) -> _Laid:
    """Lay one variable out over its dims other than time."""
    snapshot = task.space.snapshot
    laid = _Laid(np.array([x.scores for x in steps]), np.array([x.values for x in steps]), {}, {})
    for axis, n in enumerate(snapshot.observed[name].data.shape):
        if axis != task.axes[name].axis:
            dim = snapshot.dim_name(name, axis)
            coords = laid.coords if axis < task.times[name].ndim else laid.vector_coords
            coords[dim] = snapshot.labels(dim) if dim in snapshot.coords else np.arange(n)
    return laid


def _by_row(steps: dict[str, list[Scored]]) -> _Laid:
    """Lay any variables out over their names, and over the rows that each has at one time."""

    def rows(x: Scored) -> tuple[Array, Array]:
        count = x.scores[0].size
        width = x.values[0].size // max(count, 1)
        return x.scores.reshape(len(SCORES), count), x.values.reshape(len(x.values), count, width)

    by_variable = [[*zip(*map(rows, own), strict=True)] for own in steps.values()]
    scores, values = (
        np.moveaxis(_padded([_padded(list(own[i])) for own in by_variable]), 0, 2) for i in (0, 1)
    )
    coords: dict[str, Labels] = {"variable": np.array([*steps]), "row": np.arange(scores.shape[-1])}
    vector: dict[str, Labels] = {"element": np.arange(values.shape[-1])}
    long = ({dim: x for dim, x in own.items() if len(x) != 1} for own in (coords, vector))
    return _Laid(scores, values, *long)


def _table(task: RollingOrigin, lengths: range, scores: list[Scores]) -> xr.Dataset:
    """Return the scores over origin and horizon, and over the dims of one variable or by row."""
    steps = {name: [step for x in scores for step in x[name]] for name in task.names}
    name, *others = task.names
    is_regular = not others and name in task.axes
    laid = _with_own_dims(task, name, steps[name]) if is_regular else _by_row(steps)
    coords = {"origin": _origin_labels(task, lengths), "horizon": 1 + np.arange(task.horizon)}
    coords |= laid.coords

    def over(dims: dict[str, Labels], values: Array) -> tuple[list[str], Array]:
        return list(dims), values.reshape([len(x) for x in dims.values()])

    variables = {x: over(coords, laid.scores[:, i]) for i, x in enumerate(SCORES)}
    coords |= laid.vector_coords
    variables["observed"] = over(coords, laid.values[:, 0])
    coords["statistic"] = np.array(STATISTICS)
    variables["predicted"] = over(coords, np.moveaxis(laid.values[:, 1:], 1, -1))
    return xr.Dataset(
        variables, {dim: (dim, arviz_groups.storable(x)) for dim, x in coords.items()}
    )


def score_origins(
    task: RollingOrigin,
    start: int,
    stride: int,
    executor: Executor | None,
    rng: np.random.Generator,
    progressbar: bool,
) -> xr.Dataset:
    """Return the scores of windows that have `start` time points, and `stride` more each time."""
    lengths = range(start, task.length - task.horizon + 1, stride)
    if not lengths:
        raise ModelError(
            f"`start` + `horizon` is {start + task.horizon}, but the data have {task.length} time "
            "points up to the last observation. Lower one of them."
        )
    for name, x in task.axes.items():
        warn_of_lagged_copies(task.space.snapshot, name, x.axis, task.horizon)
    items = list(zip(lengths, seeds(rng, len(lengths)), strict=True))
    done = run_all(task, items, executor, "Backtesting", progressbar)
    return _table(task, lengths, _with_blanks(lengths, done))
