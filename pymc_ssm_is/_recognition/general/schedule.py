"""Put the variables of the general form into an order with a narrow frontier.

The terms are taken in turn, and each pulls in what it needs. Their depth is their time where the
latents are recursions. Where only terms tie the latents together, a sweep through the graph serves.
Many series that share just one are best taken one after another, with all of that one at hand.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra

from ..._arrays import Ints, Mask
from ..._kernels.general import ordering
from ..._kernels.general.ordering import Graph
from ..._kernels.general.structures import FLAT, NORMAL, TERM
from .network_graph import NetworkGraph, behind

#: With a frontier no wider than this, the work on it is less than the rest, and the search ends.
_NARROW = 6
#: A variable is a hub, as a static effect is, if it has more readers than this and than the root of
#: the number of variables.
_FEWEST_READERS = 8
#: The first sweep finds an end of each part, and the next two run from both ends.
_SWEEPS = 3
#: So many series are tried as the one that the others share. It is made before those that read it.
_MOST_SERIES = 8


class EliminationOrder(NamedTuple):
    """The variables in order, with the constant before each group, and what each of them has."""

    variables: Ints
    slot: Ints
    #: Of the frontier around it.
    width: Ints
    #: The multiplications of one elimination.
    work: int


def _graph(reads: sparse.csr_array, depth: Ints | None = None) -> Graph:
    """Return the kernels' graph, in which each variable's deepest parent comes last."""
    parents = reads.indices
    if depth is not None:
        rows = np.repeat(np.arange(reads.shape[0]), np.diff(reads.indptr))
        parents = parents[np.lexsort((depth[parents], rows))]
    readers = reads.tocsc()
    arrays = (reads.indptr, parents, readers.indptr, readers.indices)
    return Graph(*(x.astype(np.int64) for x in arrays))


def _groups(reads: sparse.csr_array, is_shock: Mask) -> Ints:
    """Number the parts that share no variable. Those without a shock join the first."""
    _, part = connected_components(reads, directed=False)
    random_parts = np.unique(part[is_shock])
    return np.where(np.isin(part, random_parts), np.searchsorted(random_parts, part), 0)


def _parts_without(reads: sparse.csr_array, is_shared: Mask) -> tuple[sparse.csr_array, Ints]:
    """Return who reads whom but for some variables, and the part of that graph that each is in."""
    local = sparse.csr_array(reads @ sparse.diags_array((~is_shared).astype(float)))
    local.eliminate_zeros()
    return local, connected_components(local, directed=False)[1]


def _ranks(reads: sparse.csr_array, depth: Ints, series: list[Mask]) -> Iterator[Ints]:
    """Yield numbers by which to sort the terms, the most natural first."""
    yield depth
    readers = np.bincount(reads.indices, minlength=depth.size)
    is_hub = readers > max(_FEWEST_READERS, np.sqrt(depth.size))
    local, part = _parts_without(reads, is_hub)
    yield part * (depth.max() + 1) + depth

    ends = readers == 0
    for is_shared in series:
        _, own = _parts_without(reads, is_shared)
        if np.unique(own[ends]).size > 1:
            yield own * (depth.max() + 1) + depth

    # Sweep each part from a variable that is furthest from any other, and then from the far end.
    distance = depth
    for _ in range(_SWEEPS):
        by_distance = np.lexsort((distance, part))
        furthest = by_distance[np.diff(part[by_distance], append=-1) != 0]
        steps = dijkstra(local, directed=False, indices=furthest, unweighted=True, min_only=True)
        distance = steps.astype(np.int64)
        yield part * (distance.max() + 1) + distance


def _series(network: NetworkGraph) -> list[Mask]:
    """Mark for each series all that follows from it, and from nothing else but what it reads."""
    chain, time = network.variables.chain, network.variables.time
    marks = []
    for number in np.unique(chain[time > 0])[:_MOST_SERIES]:
        is_other = network.is_needed & ~behind(network.reads, np.flatnonzero(chain == number))
        other_shocks = np.flatnonzero(is_other & np.isin(network.kind, (NORMAL, FLAT)))
        marks.append(~behind(sparse.csr_array(network.reads.T), other_shocks)[network.is_needed])
    return marks


def schedule(network: NetworkGraph) -> EliminationOrder:
    """Return the cheapest of a few orders."""
    numbers = np.flatnonzero(network.is_needed)
    kind = network.kind[numbers]
    reads = network.reads[numbers][:, numbers]
    is_shock = np.isin(kind, (NORMAL, FLAT))
    group = _groups(reads, is_shock)
    graph = _graph(reads)
    ends = np.flatnonzero(np.diff(graph.reader_start) == 0)
    depth = ordering.depths(graph, ordering.pull(graph, ends))
    graph = _graph(reads, depth)

    found = []
    for rank in _ranks(reads, depth, _series(network)):
        order = ordering.pull(graph, ends[np.lexsort((rank[ends], group[ends]))])
        slot, width = ordering.assign_slots(graph, order, kind == TERM)
        work = int(width @ np.where(is_shock, width, 1 + np.diff(graph.start)))
        starts = np.flatnonzero(np.diff(group[order], prepend=-1))
        variables, slot, width = (np.insert(x[order], starts, 0) for x in (numbers, slot, width))
        found.append(EliminationOrder(variables, slot, width, work))
        if width.max() <= _NARROW:
            break
    return min(found, key=lambda x: x.work)
