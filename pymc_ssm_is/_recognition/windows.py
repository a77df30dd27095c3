"""One recognised model, in which only the data up to some time count."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._arrays import Ints
from .._errors import ModelError, listed, warn
from .latents.selection import is_series
from .lowering.clock import NO_TIME
from .model.labels import as_times
from .model.logp import log_density
from .model.missing import showing
from .model.snapshot import Snapshot
from .regime_space import RegimeSpace
from .state_space import StateSpace

#: The time of a gap.
NEVER = -NO_TIME
_TIME_WORDS = ("t", "time", "date", "hour", "day", "week", "month", "quarter", "year", "period")


class Observation(NamedTuple):
    """One observation of a variable, which may be a vector."""

    name: str
    position: int
    #: Of that variable's observations.
    total: int


def require_times(space: StateSpace, verb: str) -> None:
    """Refuse a series whose first values all wait for one later state, as in x - x[7]."""
    lengths = {space.snapshot.shape(name)[axis] for name, axis in space.time_axes.items()}
    lengths |= {n + 1 for n in lengths}  # with a start
    for batch, numbers in space.observed_batches():
        shape = space.snapshot.evaluator.shape(batch.source.logp)
        times = space.clock[numbers]
        if times.min() <= 0:  # terms that read static latents alone come first, and do not wait
            continue
        for n, place in zip(shape, np.unravel_index(batch.at, shape or (1,)), strict=False):
            last = place[times == times.min()].max()
            waits = np.array_equal(times - times.min(), np.maximum(place - last, 0))
            if n in lengths and n > 2 and last > place.min() and waits:
                raise ModelError(
                    f"Up to position {last}, '{batch.source.name}' reads {listed(space.latents)} "
                    f"at a later time, as through x - x.mean(). So ssm.{verb} cannot take the data "
                    "in turn. Leave the centring out, and any intercept with it."
                )


def ready_by_term(space: StateSpace) -> Ints:
    """Return the time from which each term can be predicted."""
    return np.full(space.clock.size, NO_TIME) if space.starts is None else space.starts.ready


def _dates(snapshot: Snapshot, name: str, axis: int) -> pd.Index | None:
    dim = snapshot.dim_name(name, axis)
    times = as_times(snapshot.labels(dim)) if dim in snapshot.coords else None
    return times if isinstance(times, pd.DatetimeIndex | pd.PeriodIndex) else None


def require_times_apart(snapshot: Snapshot, name: str) -> None:
    """Refuse an observed series that has one density for all its values."""
    if is_series(snapshot.observed[name].dist):
        raise ModelError(
            f"'{name}' has one density for all its values, so its times cannot be taken apart. "
            "Hold the data in a pm.Data D, and observe D[1:] with a distribution that reads D[:-1]."
        )


def _likeness_to_time(snapshot: Snapshot, name: str, axis: int) -> tuple[bool, bool, bool]:
    """Return whether an axis has dates, the name of a time, and labels that are not mere names."""
    dim = snapshot.dim_name(name, axis)
    has_numbers = dim not in snapshot.coords or as_times(snapshot.labels(dim)) is not None
    return _dates(snapshot, name, axis) is not None, _is_named_as_time(dim), has_numbers


def _is_named_as_time(dim: str) -> bool:
    return dim.lower().removesuffix("s") in _TIME_WORDS


def time_axis(snapshot: Snapshot, name: str) -> int:
    """Return the axis of time of data that read no series: the likeliest, or else the longest."""
    x = snapshot.observed[name]
    vector_axes = 0 if is_series(x.dist) else getattr(x.dist.owner.op, "ndim_supp", 0)
    axes = range(x.data.ndim - vector_axes)
    if not axes:
        raise ModelError(
            f"'{name}' is one observation, with no axis of time. For a gp.Marginal, write the same "
            "process as a gp.Latent under Normal observations."
        )
    return max(axes, key=lambda i: (_likeness_to_time(snapshot, name, i), x.data.shape[i]))


def _check_rows(snapshot: Snapshot, name: str) -> None:
    """Warn if rows are taken for times, in a model whose own times are fewer."""
    axis = time_axis(snapshot, name)
    if any(_likeness_to_time(snapshot, name, axis)[:2]):
        return
    for dim, length in snapshot.lengths.items():
        is_time = _is_named_as_time(dim) or snapshot.labels(dim).dtype.kind == "M"
        if is_time and length < snapshot.observed[name].data.shape[axis]:
            warn(
                f"Each row of '{name}' counts as a time, since no series ties it to '{dim}'. "
                "If several rows share a time, give their dim the date of each row as its label."
            )


def _own_times(snapshot: Snapshot, name: str) -> Ints:
    """Return the time of each observation: the rank of its date, or else its position."""
    require_times_apart(snapshot, name)
    _check_rows(snapshot, name)
    x, axis = snapshot.observed[name], time_axis(snapshot, name)
    seen = x.mask.any(axis=tuple(range(-getattr(x.dist.owner.op, "ndim_supp", 0), 0)))
    times: Ints = np.indices(seen.shape, sparse=True)[axis]
    if (dates := _dates(snapshot, name, axis)) is not None:
        times = dates.factorize(sort=True)[0][times]
    return np.where(seen, times, NEVER)


@dataclass
class Windows:
    """Hides the later data of a `maskable` snapshot."""

    snapshot: Snapshot
    #: By observed variable: the time of each term, and the time from which it can be predicted.
    times: dict[str, Ints]
    ready: dict[str, Ints]

    @classmethod
    def of(cls, space: StateSpace) -> "Windows":
        """Lay the times of a form's terms out like their variables."""
        windows = cls(space.snapshot, {}, {})
        by_term = ((windows.times, space.clock), (windows.ready, ready_by_term(space)))
        for batch, numbers in space.observed_batches():
            shape = space.snapshot.evaluator.shape(batch.source.logp)
            for table, values in by_term:
                own = table.setdefault(batch.source.name, np.full(shape, NEVER))
                own.flat[batch.at] = values[numbers]
        return windows

    @classmethod
    def of_regimes(cls, space: RegimeSpace) -> "Windows":
        """Give each observation the time of the latest regime that it reads."""
        snapshot = space.written
        if not space.time_axes:
            return cls.of_observations(snapshot)
        times = {}
        for name in space.observed:
            (logp,) = snapshot.evaluator.rebuild([log_density(snapshot.observed[name])], {})
            times[name] = np.full(snapshot.evaluator.shape(logp), NEVER)
        for factors, steps, _ in space.data:
            if factors.name in times:
                times[factors.name].flat[factors.at] = space.order.time[steps]
        return cls(snapshot, times, {k: np.full(x.shape, NO_TIME) for k, x in times.items()})

    @classmethod
    def of_observations(cls, snapshot: Snapshot) -> "Windows":
        """Take the times from the observed variables themselves, where no series tells them."""
        if not snapshot.observed:
            raise ModelError("Nothing is observed. Write the data as an observed variable.")
        times = {name: _own_times(snapshot, name) for name in snapshot.observed}
        if len({snapshot.observed[x].data.shape[time_axis(snapshot, x)] for x in times}) > 1:
            raise ModelError(
                f"{listed(times)} differ in length, and no latent series tells their times. Give "
                "them one length, with NaN for what is missing."
            )
        return cls(snapshot, times, {k: np.full(x.shape, NO_TIME) for k, x in times.items()})

    def until(self, time: int, also: Observation | None = None) -> Snapshot:
        """Return the model with the data up to this time, and perhaps one later observation."""
        masks = {name: x <= time for name, x in self.times.items()}
        if also is not None:
            masks[also.name].reshape(also.total, -1)[also.position] = True
        for name, mask in masks.items():
            shape = self.snapshot.observed[name].data.shape
            masks[name] = np.broadcast_to(mask[(..., *[None] * (len(shape) - mask.ndim))], shape)
        return showing(self.snapshot, masks)


def in_window(space: StateSpace, snapshot: Snapshot, until: int | None) -> StateSpace:
    """Return a form on other values of its `given` inputs, which may hide the data after a time."""
    window = space.on(snapshot)
    if until is None or space.starts is None:
        return window
    # A diffuse shock that nothing has read gets a proper prior, which integrates to 1.
    return window.with_precision(space.starts.shocks[space.starts.first_read > until], 1.0)
