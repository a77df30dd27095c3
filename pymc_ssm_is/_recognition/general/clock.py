"""Give each observation a time, so that the later ones can be hidden.

Hiding terms is sound whatever their times are. So these only have to be the natural ones.
"""

from collections.abc import Mapping

import numpy as np

from ..._arrays import Ints
from ..latents.affine_maps import AffineMap
from ..lowering.clock import NEVER
from ..observations.terms import TermBatch
from .network_graph import NetworkGraph
from .schedule import EliminationOrder


def _first_times(
    network: NetworkGraph, maps: Mapping[str, AffineMap], axes: Mapping[str, int]
) -> Ints:
    """Return the first time at which each variable is part of a series, or 0.

    The series end together. One that is under half as long as the longest has coarser steps.
    """
    longest = max((maps[name].shape[axis] for name, axis in axes.items()), default=0)
    first = np.full(network.kind.size, NEVER)
    for name, axis in axes.items():
        affine = network.variables.resolve(maps[name])
        if 2 * affine.shape[axis] > longest:
            place = np.unravel_index(affine.element, affine.shape)[axis]
            np.minimum.at(first, affine.variable, place + longest - affine.shape[axis])
    first[0] = 0  # the constant
    return np.where(first == NEVER, 0, first)


def _regular(times: Ints, batches: list[TermBatch], shape: tuple[int, ...], is_alone: bool) -> Ints:
    """Return times that go up by one along an axis of the data, if they nearly do.

    Delays blur the first few. Data that are alone count in their own steps, as weekly totals do.
    """
    at = np.concatenate([x.at for x in batches])
    for place in np.unravel_index(at, shape) if shape else ():
        places, rows = np.unique(place, return_index=True)
        if places.size < 2:
            continue
        step = np.median(np.diff(times[rows]) / np.diff(places))
        if step == 1 or (step > 1 and is_alone):
            return np.asarray(place + (0 if is_alone else int(np.median(times - place))))
    return times


def term_times(
    network: NetworkGraph,
    plan: EliminationOrder,
    maps: Mapping[str, AffineMap],
    axes: Mapping[str, int],
    data: list[TermBatch],
    shapes: Mapping[str, tuple[int, ...]],
) -> Ints:
    """Return for each term of the data the latest time of a series that it reads."""
    latest = _first_times(network, maps, axes).tolist()
    starts, parents = network.reads.indptr.tolist(), network.reads.indices.tolist()
    for i in plan.variables.tolist():
        latest[i] = max([latest[i], *(latest[x] for x in parents[starts[i] : starts[i + 1]])])
    times = np.array(latest)[np.concatenate([x.nodes for x in network.terms[: len(data)]])]
    names = np.repeat([x.source.name for x in data], [x.at.size for x in data])
    for name, shape in shapes.items():
        batches = [x for x in data if x.source.name == name]
        times[names == name] = _regular(times[names == name], batches, shape, len(shapes) == 1)
    return times
