"""Forecasts from a rolling origin, scored against what came next."""

from typing import Any, Literal

import numpy as np
import pymc as pm
import xarray as xr

from .._arrays import Array
from .._errors import ModelError, check_whole, warn
from .._inference.backtesting.rolling_origin import SCORES, RollingOrigin
from .._inference.likelihood.estimator import generator, seeds
from .._inference.smoothing import choose_smoother
from .._methods import Method
from .._recognition.recognise import recognise
from .._results import arviz_groups
from .._results.derived import take_draws
from .._results.user_params import UserParams
from .._runtime.executors import run_all
from .._types import Draws
from .fit import Fit


def _padded(arrays: list[Array]) -> Array:
    """Stack arrays after filling their last axes up with NaN."""
    out = np.full((len(arrays), *arrays[0].shape[:-1], max(x.shape[-1] for x in arrays)), np.nan)
    for row, x in zip(out, arrays, strict=True):
        row[..., : x.shape[-1]] = x
    return out


def _origin_labels(task: RollingOrigin, lengths: range) -> Any:
    """Return the label of each window's last time point, or failing that its position."""
    snapshot, last = task.space.snapshot, np.array(lengths) - 1
    axes = [(name, axis, task.first - time) for name, (axis, time) in task.axes.items()]
    for name, axis, shift in [*axes, *((*x, task.first) for x in task.space.time_axes.items())]:
        if (dim := snapshot.dim_name(name, axis)) in snapshot.coords:
            labels, at = snapshot.labels(dim), last + shift
            if at.min() >= 0 and at.max() < len(labels):
                return labels[at]
    return last


def _dataset(task: RollingOrigin, lengths: range, done: list[dict[str, list[Array]]]) -> xr.Dataset:
    snapshot, name = task.space.snapshot, task.names[0]
    coords = {"origin": _origin_labels(task, lengths), "horizon": 1 + np.arange(task.horizon)}
    if len(task.names) == 1 and name in task.axes:
        values = np.array([step for x in done for step in x[name]])
        for axis, n in enumerate(task.times[name].shape):
            if axis != task.axes[name][0]:
                dim = snapshot.dim_name(name, axis)
                coords[dim] = snapshot.labels(dim) if dim in snapshot.coords else np.arange(n)
    else:
        rows = [[step.reshape(len(SCORES), -1) for x in done for step in x[k]] for k in task.names]
        values = np.moveaxis(_padded([*map(_padded, rows)]), 0, 2)
        coords |= {"variable": np.array(task.names), "row": np.arange(values.shape[-1])}
        for dim in ("variable", "row"):
            if len(coords[dim]) == 1:
                del coords[dim]
    shape = [len(x) for x in coords.values()]
    variables = {x: (list(coords), values[:, i].reshape(shape)) for i, x in enumerate(SCORES)}
    return xr.Dataset(
        variables, {dim: (dim, arviz_groups.storable(x)) for dim, x in coords.items()}
    )


def backtest(
    params: Any = None,
    *,
    start: int,
    horizon: int = 1,
    stride: int = 1,
    refit: bool = False,
    executor: Any = None,
    draws: int = 1000,
    objective: Literal["likelihood", "posterior"] = "likelihood",
    model: pm.Model | None = None,
    latents: Any = None,
    method: Method | str = "auto",
    random_seed: Any = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """Forecast from a growing window of the data, and score each forecast.

    A forecast sees no observation past its origin, except through `params` if there is no refit.
    Covariates count as known.

    Parameters
    ----------
    params : dict or result, optional
        Hyperparameter values on their natural scale, or any result with their posterior. With
        `refit` they are only where each search starts.
    start : int
        The number of time points in the first window.
    horizon, stride : int
        How many steps to forecast, and how many to move the origin by. The last origin is at least
        `horizon` steps from the end.
    refit : bool
        Estimate the hyperparameters anew in each window, as `fit` does with `objective`.
    executor : concurrent.futures.Executor or distributed.Client, optional
        By default the origins run in this process. The result is the same on any.
    draws : int
        For each forecast.
    objective : {"likelihood", "posterior"}
    model, latents, method, random_seed
        See `marginalize`.
    progressbar : bool

    Returns
    -------
    xarray.Dataset
        `log_score` (the log predictive density: higher is better), `crps`, `wis` and `pit`, over
        `origin`, `horizon` and any other dims of the observations. An origin is labelled by the
        last time in its window. Gaps are NaN.

    Examples
    --------
    >>> with pm.Model():
    ...     level = ssm.LocalLevel("level", sigma=0.2, shape=20)
    ...     y = pm.Poisson("y", pm.math.exp(level), observed=np.arange(20))
    ...     scores = ssm.backtest(start=15, horizon=2, random_seed=1, progressbar=False)
    >>> dict(scores["crps"].sizes)
    {'origin': 4, 'horizon': 2}
    """
    for name, value in (("start", start), ("horizon", horizon), ("stride", stride)):
        check_whole(name, value, 1)
    check_whole("draws", draws, 2)
    model, rng = pm.modelcontext(model), generator(random_seed)
    space, fit, given = recognise(model, latents), None, Draws()
    if refit:
        initvals = None if params is None else UserParams(space).mean(params)
        fit = Fit(objective, 0, initvals, [], method)
        fit.check(space)
    else:
        given, layout = UserParams(space).draws_or_point(params)
        given = take_draws(given, choose_smoother.evenly_spaced(layout.total, draws))
    for name in space.declined:
        raise ModelError(
            f"'{name}' is not integrated out, so its draws have seen all the data. Backtest a "
            "model without it."
        )
    task = RollingOrigin(model, space.latents, method, given, draws, horizon, fit)
    if not (lengths := range(start, task.length - horizon + 1, stride)):
        raise ModelError(
            f"`start` + `horizon` is {start + horizon}, but the data have {task.length} time "
            "points up to the last observation. Lower one of them."
        )
    items = list(zip(lengths, seeds(rng, len(lengths)), strict=True))
    done = run_all(task, items, executor, "Backtesting", progressbar)
    failed = [(n, x) for n, (x, _) in zip(lengths, done, strict=True) if isinstance(x, Exception)]
    if len(failed) == len(done) or any(not isinstance(x, ModelError) for _, x in failed):
        raise next((x for _, x in failed if not isinstance(x, ModelError)), failed[-1][1])
    if failed:
        warn(
            f"{len(failed)} of {len(done)} windows have no forecast, and NaN for scores. With "
            f"{failed[-1][0]} time points: {failed[-1][1]}"
        )
    if doubts := [(n, x[0]) for n, (_, x) in zip(lengths, done, strict=True) if x]:
        warn(
            f"{len(doubts)} of {len(done)} windows gave a warning. With {doubts[0][0]} time "
            f"points: {doubts[0][1]}"
        )
    sound = next(x for x, _ in done if not isinstance(x, Exception))
    blank = {name: [np.nan * x for x in steps] for name, steps in sound.items()}
    return _dataset(task, lengths, [blank if isinstance(x, Exception) else x for x, _ in done])
