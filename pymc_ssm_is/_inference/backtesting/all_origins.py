"""Forecast from every origin, and lay the scores out as a table."""

import numpy as np
import xarray as xr

from ..._arrays import Array
from ..._errors import ModelError, warn
from ..._results import arviz_groups
from ..._runtime.executors import Done, Executor, run_all
from ..._runtime.seeds import seeds
from ..._types import Labels
from .rolling_origin import SCORES, RollingOrigin, Scores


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
    blank = {name: [np.nan * x for x in steps] for name, steps in sound.items()}
    return [blank if x.has_failed else x.result for x in done]


def _padded(arrays: list[Array]) -> Array:
    """Stack arrays after filling their last axes up with NaN."""
    out = np.full((len(arrays), *arrays[0].shape[:-1], max(x.shape[-1] for x in arrays)), np.nan)
    for row, x in zip(out, arrays, strict=True):
        row[..., : x.shape[-1]] = x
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


def _table(task: RollingOrigin, lengths: range, scores: list[Scores]) -> xr.Dataset:
    """Return the scores over origin and horizon, and over the dims of one variable or by row."""
    snapshot = task.space.snapshot
    coords = {"origin": _origin_labels(task, lengths), "horizon": 1 + np.arange(task.horizon)}
    steps = {name: [step for x in scores for step in x[name]] for name in task.names}
    name, *others = task.names
    if not others and name in task.axes:
        values = np.array(steps[name])
        for axis, n in enumerate(task.times[name].shape):
            if axis != task.axes[name].axis:
                dim = snapshot.dim_name(name, axis)
                coords[dim] = snapshot.labels(dim) if dim in snapshot.coords else np.arange(n)
    else:
        by_variable = [_padded([x.reshape(len(SCORES), -1) for x in own]) for own in steps.values()]
        values = np.moveaxis(_padded(by_variable), 0, 2)
        more = {"variable": np.array(task.names), "row": np.arange(values.shape[-1])}
        coords |= {dim: labels for dim, labels in more.items() if len(labels) != 1}
    shape = [len(x) for x in coords.values()]
    variables = {x: (list(coords), values[:, i].reshape(shape)) for i, x in enumerate(SCORES)}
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
    items = list(zip(lengths, seeds(rng, len(lengths)), strict=True))
    done = run_all(task, items, executor, "Backtesting", progressbar)
    return _table(task, lengths, _with_blanks(lengths, done))
