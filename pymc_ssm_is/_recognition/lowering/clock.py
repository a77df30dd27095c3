"""Give every term a time, although each chain of nodes counts time in its own way."""

from dataclasses import replace

import numpy as np

from ..._arrays import Ints
from ..latents.affine_maps import AffineMap
from ..latents.network import NODE
from .variables import Variables, extreme

#: Later than any time, step or site.
NEVER = int(np.iinfo(np.int64).max)
#: The time of a site that reads no node. It is earlier than any, with room to add to it.
NO_TIME = -(2**60)


def by_term(signals: AffineMap) -> AffineMap:
    """Return signals (terms, sites per term) with the sites of each term merged."""
    terms, width = signals.shape
    return replace(signals, shape=(terms,), element=signals.element // width)


def _matched(length: int, own_times: Ints, clock_times: Ints) -> Ints:
    """Return the clock's time for each time of a chain, given the sites that read both."""
    ticks = np.arange(length)
    if not own_times.size:
        return ticks
    last = int(own_times.max())
    first_use = extreme(np.minimum, last + 1, NEVER, own_times, clock_times)
    ticks += first_use[last] - last
    # A time that is never read keeps its place, if the others are all in step.
    if ((first_use != ticks[: last + 1]) & (first_use != NEVER)).any():
        ticks[: last + 1] = np.minimum.accumulate(first_use[::-1])[::-1]
    return ticks


def site_times(variables: Variables, signals: AffineMap) -> Ints:
    """Put the sites on one clock: that of the longest chain, to which the others are matched."""
    chain = variables.chain[signals.variable]
    time = variables.time[signals.variable]
    is_node = variables.kind[signals.variable] == NODE
    chains = np.unique(chain[is_node]).tolist()
    lengths = {c: time[is_node & (chain == c)].max() + 1 for c in chains}

    clock = np.full(signals.size, NO_TIME)
    for c in sorted(chains, key=lambda c: -lengths[c]):
        own = is_node & (chain == c)
        latest = extreme(np.maximum, signals.size, -1, signals.element[own], time[own])
        has_time = (latest >= 0) & (clock > NO_TIME)
        needs_time = (latest >= 0) & (clock == NO_TIME)
        ticks = _matched(lengths[c], latest[has_time], clock[has_time])
        clock[needs_time] = ticks[latest[needs_time]]
    return clock


def time_axis(variables: Variables, affine: AffineMap) -> int | None:
    """Return the axis along which a latent's elements enter at later and later times."""
    terms = variables.definitions
    time = variables.time.copy()
    is_shock = variables.kind[terms.variable] > NODE  # which has the time of the node that it moves
    time[terms.variable[is_shock]] = variables.time[terms.element[is_shock]]
    latest = extreme(np.maximum, affine.size, 0, affine.element, time[affine.variable])
    for axis in range(len(affine.shape)):
        if np.diff(latest.reshape(affine.shape), axis=axis).any():
            return axis
    return None
