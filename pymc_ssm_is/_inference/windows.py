"""One recognised model, in which only the data up to some time count."""

from dataclasses import replace

import numpy as np

from .._errors import ModelError, listed
from .._kernels.jit import Ints
from .._recognition.gaps import showing
from .._recognition.schedule import NO_TIME
from .._recognition.state_space import StateSpace

#: The time of a gap.
NEVER = -NO_TIME


def require_times(space: StateSpace, verb: str) -> None:
    """Refuse a model whose observations, spread over time as they are, all read the last state."""
    lengths = {space.snapshot.shape(name)[axis] for name, axis in space.time_axes.items()}
    times = np.concatenate([space.clock[numbers] for _, numbers in space.observed_sites()])
    if np.ptp(times) == 0 and 2 * times.size > max(lengths, default=0) > 2:
        raise ModelError(
            f"All of {listed(space.observed)} reads {listed(space.latents)} up to one and the same "
            f"time, as through x - x.mean(), so ssm.{verb} cannot take the data in turn. Leave the "
            "centring out, and any intercept with it."
        )


class Windows:
    """`space` is built on a `maskable` snapshot."""

    def __init__(self, space: StateSpace) -> None:
        assert space.starts is not None
        self.space, self.starts, shape = space, space.starts, space.snapshot.evaluator.shape
        #: By observed variable: the time of each term, and the time from which it can be predicted.
        self.times: dict[str, Ints] = {}
        self.ready: dict[str, Ints] = {}
        for sites, numbers in space.observed_sites():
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
