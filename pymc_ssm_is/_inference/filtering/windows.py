"""One recognised model, in which only the data up to some time count."""

from dataclasses import replace

import numpy as np

from ..._arrays import Ints
from ..._errors import ModelError, listed
from ..._recognition.lowering.schedule import NO_TIME
from ..._recognition.model.missing import showing
from ..._recognition.state_space import StateSpace

#: The time of a gap.
NEVER = -NO_TIME


def require_times(space: StateSpace, verb: str) -> None:
    """Refuse a series whose first values all wait for one later state, as in x - x[7]."""
    lengths = {
        space.snapshot.shape(name)[axis] + start
        for name, axis in space.time_axes.items()
        for start in (0, 1)
    }
    for sites, numbers in space.observed_batches():
        shape, times = space.snapshot.evaluator.shape(sites.source.logp), space.clock[numbers]
        for n, place in zip(shape, np.unravel_index(sites.at, shape or (1,)), strict=False):
            last = place[times == times.min()].max()
            waits = np.array_equal(times - times.min(), np.maximum(place - last, 0))
            # Terms that read static latents alone all come before time 0, and wait for nothing.
            if n in lengths and n > 2 and last > place.min() and waits and times.min() > 0:
                raise ModelError(
                    f"Up to position {last}, '{sites.source.name}' reads {listed(space.latents)} "
                    f"at a later time, as through x - x.mean(). So ssm.{verb} cannot take the data "
                    "in turn. Leave the centring out, and any intercept with it."
                )


class Windows:
    """`space` is built on a `maskable` snapshot."""

    def __init__(self, space: StateSpace) -> None:
        assert space.starts is not None
        self.space, self.starts, shape = space, space.starts, space.snapshot.evaluator.shape
        #: By observed variable: the time of each term, and the time from which it can be predicted.
        self.times: dict[str, Ints] = {}
        self.ready: dict[str, Ints] = {}
        for sites, numbers in space.observed_batches():
            for table, values in ((self.times, space.clock), (self.ready, self.starts.ready)):
                own = table.setdefault(sites.source.name, np.full(shape(sites.source.logp), NEVER))
                own.flat[sites.at] = values[numbers]

    def until(self, time: int, also: tuple[str, int, int] | None = None) -> StateSpace:
        """Return the model with the data up to this time.

        `also` adds a later observation: its variable, its position, and the count of those.
        """
        space, masks = self.space, {name: x <= time for name, x in self.times.items()}
        if also is not None:
            masks[also[0]].reshape(also[2], -1)[also[1]] = True
        for name, mask in masks.items():
            shape = space.snapshot.observed[name].data.shape
            masks[name] = np.broadcast_to(mask[(..., *[None] * (len(shape) - mask.ndim))], shape)
        # A diffuse shock that nothing has read gets a proper prior, which integrates to 1.
        program = space.packed.program.copy()
        program.numbers[
            space.packed.precisions[self.starts.shocks[self.starts.first_read > time]]
        ] = 1.0
        packed = space.packed._replace(program=program)
        return replace(space, snapshot=showing(space.snapshot, masks), packed=packed)
