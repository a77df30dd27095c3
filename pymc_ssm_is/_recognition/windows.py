"""One recognised model, in which only the data up to some time count."""

from typing import NamedTuple

import numpy as np

from .._arrays import Ints
from .._errors import ModelError, listed
from .lowering.clock import NO_TIME
from .model.missing import showing
from .model.snapshot import Snapshot
from .state_space import StateSpace

#: The time of a gap.
NEVER = -NO_TIME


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


class Windows:
    """Hides the later data of a model that was built on a `maskable` snapshot."""

    def __init__(self, space: StateSpace) -> None:
        """Lay the times of the terms out like their variables."""
        self._snapshot = space.snapshot
        #: The time from which each term can be predicted.
        self.ready_by_term = (
            np.full(space.clock.size, NO_TIME) if space.starts is None else space.starts.ready
        )
        #: By observed variable: the time of each term, and the time from which it can be predicted.
        self.times: dict[str, Ints] = {}
        self.ready: dict[str, Ints] = {}
        for batch, numbers in space.observed_batches():
            shape = space.snapshot.evaluator.shape(batch.source.logp)
            for table, values in ((self.times, space.clock), (self.ready, self.ready_by_term)):
                own = table.setdefault(batch.source.name, np.full(shape, NEVER))
                own.flat[batch.at] = values[numbers]

    def until(self, time: int, also: Observation | None = None) -> Snapshot:
        """Return the model with the data up to this time, and perhaps one later observation."""
        masks = {name: x <= time for name, x in self.times.items()}
        if also is not None:
            masks[also.name].reshape(also.total, -1)[also.position] = True
        for name, mask in masks.items():
            shape = self._snapshot.observed[name].data.shape
            masks[name] = np.broadcast_to(mask[(..., *[None] * (len(shape) - mask.ndim))], shape)
        return showing(self._snapshot, masks)


def in_window(space: StateSpace, snapshot: Snapshot, until: int | None) -> StateSpace:
    """Return a form on other values of its `given` inputs, which may hide the data after a time."""
    window = space.on(snapshot)
    if until is None or space.starts is None:
        return window
    # A diffuse shock that nothing has read gets a proper prior, which integrates to 1.
    return window.with_precision(space.starts.shocks[space.starts.first_read > until], 1.0)
