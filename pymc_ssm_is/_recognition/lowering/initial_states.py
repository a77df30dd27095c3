"""The starts of the latents: which shocks they are, and when the data first read a diffuse one."""

from typing import NamedTuple

import numpy as np

from ..._arrays import Ints, Mask
from ..._kernels.numerics import ordering
from ..latents.affine_maps import AffineMap
from ..latents.network import NORMAL
from .clock import NO_TIME
from .schedule import Schedule
from .variables import Variables, extreme

#: Shocks count as a start if they move no time after this, which allows for an AR of a high order,
_LATEST_START = 8
#: and none after this share of the series, or else all steps of a short series would count.
_EARLY_SHARE = 0.25


def start_shocks(
    variables: Variables, shocks: Ints, owners: list[str], groups: int
) -> dict[str, Ints]:
    """Return those of some Normal shocks that start each latent, or are added to all of it."""
    terms = variables.definitions
    size = variables.kind.size
    moves = extreme(np.maximum, size, -1, terms.variable, variables.time[terms.element])
    found: dict[str, Ints] = {}
    for batch in np.unique(variables.chain[shocks]).tolist():
        own = shocks[variables.chain[shocks] == batch]
        latest = moves[own].max()
        is_early = 0 <= latest <= min(_LATEST_START, _EARLY_SHARE * variables.time.max())
        is_level = latest < 0 and own.size <= groups  # one for each group of series
        if is_early or is_level:
            found.setdefault(owners[batch], own)
    return found


def proper_starts(variables: Variables, plan: Schedule, owners: list[str]) -> dict[str, Ints]:
    """Return the places of the `start_shocks` in a schedule."""
    used = (variables.kind == NORMAL) & (plan.place[: variables.kind.size] >= 0)
    found = start_shocks(variables, np.flatnonzero(used), owners, plan.step_group[-1] + 1)
    return {name: plan.place[shocks] for name, shocks in found.items()}


class DiffuseStarts(NamedTuple):
    """When the data determine each diffuse shock, for a model with some of its data hidden."""

    #: The place of each diffuse shock, and the time of the first observation that reads it.
    shocks: Ints
    first_read: Ints
    #: By term, the time from which every diffuse shock that it reads has been read.
    ready: Ints

    @classmethod
    def of(
        cls,
        variables: Variables,
        place: Ints,
        diffuse: Ints,
        signals: AffineMap,
        clock: Ints,
        observed: Mask,
    ) -> "DiffuseStarts":
        """Trace the times of the data back to the shocks.

        `place` has each shock's place in the system, or -1. The last three arguments are by term.
        """
        size = variables.kind.size
        diffuse = diffuse[place[diffuse] >= 0]
        edges = variables.definitions.select(variables.definitions.weight != 0)
        reads = variables.resolve(signals.select(signals.weight != 0))
        data = reads.select(observed[reads.element])
        first = extreme(np.minimum, size, -NO_TIME, data.variable, clock[data.element])
        ordering.deadlines(edges.element, edges.variable, first, np.zeros(size, dtype=np.int64))

        latest = np.full(size, NO_TIME)
        latest[diffuse] = first[diffuse]
        ordering.pass_on_largest(edges.element, edges.variable, latest)
        ready = extreme(np.maximum, clock.size, NO_TIME, reads.element, latest[reads.variable])
        return cls(place[diffuse], first[diffuse], ready)
