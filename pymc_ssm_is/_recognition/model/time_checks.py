"""Check the labels of time. A process takes one step per label, whatever the labels say."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from pytensor.graph import Constant
from pytensor.graph.traversal import graph_inputs

from ..._errors import ModelError, warn
from .labels import as_times, continued
from .snapshot import Snapshot

_DAY = pd.Timedelta(days=1)
#: Markets close on fewer than this share of the weekdays.
_HOLIDAYS = 0.1
#: Half months and changes of the clock make steps differ by less than this ratio; a hole, by more.
_UNEVEN = 1.5
#: In under two working weeks, a day of the week may be absent by chance.
_TWO_WEEKS = 10
_WORKING_DAYS = 5
#: An array that is correlated this much with the steps is taken for a function of them.
_FOLLOWS = 0.9


def _is_trading(times: pd.Index) -> bool:
    """Return whether these are the working days of some span, but for a few holidays."""
    if not isinstance(times, pd.DatetimeIndex):
        return False
    days = times.tz_localize(None).normalize()
    if len(days) >= _TWO_WEEKS:
        week = np.isin(range(7), days.day_of_week)
    else:
        week = np.arange(7) < _WORKING_DAYS
    span = np.busday_count(days[0].date(), (days[-1] + _DAY).date(), week.tolist())
    fits = _WORKING_DAYS <= week.sum() < 7 and week[days.day_of_week].all() and days.is_unique
    return bool(fits and len(days) >= (1 - _HOLIDAYS) * span - 1)


def _is_coded(times: pd.Index) -> bool:
    """Return whether these are successive quarters, months or weeks, such as 202412, 202501."""
    if times.dtype.kind not in "iu":
        return False
    years, parts = np.divmod(times.to_numpy(), 100)
    turns = np.isin(parts[:-1], (4, 12, 52, 53)) & (parts[1:] == 1) & (np.diff(years) == 1)
    return bool((turns | (np.diff(times) == 1)).all())


def _steps(times: pd.Index) -> np.ndarray:
    is_date = isinstance(times, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex)
    return np.diff(times.asi8 if is_date else times.to_numpy(dtype=float)).astype(float)


def _reads_spacing(snapshot: Snapshot, steps: np.ndarray) -> bool:
    """Return whether the model has an array with a value per step, or one that follows them."""
    held_times = {snapshot.data[name] for name in snapshot.times}
    for root in set(graph_inputs(snapshot.distributions)) - held_times:
        if not isinstance(root, Constant) and root not in snapshot.given:
            continue
        array = np.asarray(root.data if isinstance(root, Constant) else snapshot.given[root])
        if array.dtype.kind not in "iuf" or array.size < 2 or not np.ptp(array):
            continue
        if steps.size in array.shape:
            return True
        # It may hold the step before each time, or the times themselves.
        for later in (array.ravel()[1:], np.diff(array.ravel().astype(float))):
            varies = later.size == steps.size and np.ptp(later) and np.ptp(steps)
            if varies and abs(np.corrcoef(later, steps)[0, 1]) > _FOLLOWS:
                return True
    return False


def _is_even(times: pd.Index) -> bool:
    """Return whether each label is one step after the last, by any usual calendar."""
    steps = _steps(times)
    is_level = steps.size < 2 or steps.max() < _UNEVEN * steps.min()
    return bool(
        is_level or _is_trading(times) or _is_coded(times) or continued(times, 1) is not None
    )


def _check_order(dim: str, times: pd.Index, labels: Sequence[object], way_out: str) -> None:
    if (back := np.flatnonzero(_steps(times) < 0)).size:
        raise ModelError(
            f"The time '{dim}' runs backwards from {labels[back[0]]} to {labels[back[0] + 1]}, "
            f"but a process steps through its labels in their order. {way_out}"
        )


def _warn_of_step(dim: str, times: pd.Index, labels: Sequence[object], way_out: str) -> None:
    steps = _steps(times)
    usual = np.sort(steps)[(steps.size - 1) // 2]
    odd = int(abs(steps - usual).argmax())
    warn(
        f"The time '{dim}' is not evenly spaced, but each label counts as one step, even from "
        f"{labels[odd]} to {labels[odd + 1]}. {way_out}"
    )


def time_dims(snapshot: Snapshot, time_axes: dict[str, int]) -> dict[str, str]:
    """Return each dim of time that has labels, with a latent that runs along it."""
    dims = {snapshot.dim_name(name, axis): name for name, axis in time_axes.items()}
    return {dim: name for dim, name in dims.items() if snapshot.coords.get(dim) is not None}


def _counts_labels(snapshot: Snapshot, time_axes: dict[str, int], dim: str) -> bool:
    """Return whether some latent along a dim takes a step for each label, and reads no times."""
    held_times = {snapshot.data[name] for name in snapshot.times}
    along = [name for name, axis in time_axes.items() if snapshot.dim_name(name, axis) == dim]
    return any(held_times.isdisjoint(graph_inputs([snapshot.free[x].dist])) for x in along)


def _warn_of_dates_elsewhere(snapshot: Snapshot, name: str, dim: str) -> None:
    """Warn if a latent's time has mere names for labels, while another of its dims has dates."""
    for other in snapshot.dims[name]:
        if other is None:
            continue
        if isinstance(as_times(snapshot.labels(other)), pd.DatetimeIndex | pd.PeriodIndex):
            warn(
                f"'{name}' takes '{dim}' for its time, although '{other}' holds the dates. "
                f"Time is the last axis of a scalar process: put '{other}' there, and "
                "transpose the result if the data have time first."
            )


def check_time(snapshot: Snapshot, time_axes: dict[str, int]) -> None:
    """Refuse time that runs backwards, and warn of holes in it that the model does not know of."""
    for dim, name in time_dims(snapshot, time_axes).items():
        labels = snapshot.labels(dim)
        times = as_times(labels)
        if times is None:
            _warn_of_dates_elsewhere(snapshot, name, dim)
            continue
        _check_order(dim, times, labels, "Sort the data, as with sort_index().")
        if _is_even(times) or not _counts_labels(snapshot, time_axes, dim):
            continue
        if not _reads_spacing(snapshot, _steps(times)):
            way_out = (
                "Give each time one row, with NaN where it has no value, as asfreq() does. Or give "
                "the process an sd for each step, or label time by its position."
            )
            _warn_of_step(dim, times, labels, way_out)


def check_future(snapshot: Snapshot, time_axes: dict[str, int], dim: str, future: pd.Index) -> None:
    """Check that the labels that a user gives for a forecast are the next steps."""
    past, later = as_times(snapshot.labels(dim)), as_times(future)
    if past is None or later is None or (times := as_times(past.append(later))) is None:
        return
    labels = [*snapshot.labels(dim), *future]
    way_out = "Give every future label, in order."
    _check_order(dim, times, labels, way_out)
    if not _counts_labels(snapshot, time_axes, dim):
        return
    if _is_even(past) and not _is_even(times) and not _reads_spacing(snapshot, _steps(past)):
        _warn_of_step(dim, times, labels, f"{way_out} Then select those that you want.")
