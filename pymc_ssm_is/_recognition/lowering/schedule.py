"""Order a network into the steps of `_kernels.system`, with as few slots as its structure allows.

Sites are sorted by time. Each node is defined just before the first site that needs it, and gives
up its slot after its last use. So lags, static effects, series at different frequencies and noise
per row all find their place by one rule, and series that share nothing fall into separate groups.

A *block* is the nodes of one chain, time and group. Each block becomes one step.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ..._arrays import Ints
from ..._kernels.numerics import ordering
from ..latents.affine_maps import AffineMap
from ..latents.network import NODE, NORMAL, Network
from .clock import NEVER, by_term
from .variables import Variables, extreme


@dataclass
class Schedule:
    """Rows, shocks and sites in the order of execution. Numbers of steps run across the groups."""

    #: The terms of the rows and of the sites, each by its place in this order.
    rows: AffineMap
    sites: AffineMap
    #: The place of each variable among the rows or the shocks, or -1. Variables past those of the
    #: network are shocks that needed a row of their own.
    place: Ints
    kind: Ints
    row_step: Ints
    shock_step: Ints
    site_step: Ints
    step_group: Ints
    #: By row: its slot, and the row that had that before, or -1.
    slot: Ints
    previous: Ints
    #: The original number of each term.
    term_order: Ints


def with_anchor(network: Network, signals: AffineMap) -> AffineMap:
    """Let terms that read no latent read one spare shock with weight 0, so each has a group."""
    terms, width = signals.shape
    bare = np.bincount(signals.element[signals.variable > 0] // width, minlength=terms) == 0
    if not bare.any():
        return signals
    spare = AffineMap.of(np.full(bare.sum(), network.shocks((), "").item()))
    anchors = spare.muted().into(np.flatnonzero(bare) * width, ())
    return AffineMap.total(signals.shape, [signals, anchors])


def _ranks(order: Ints) -> Ints:
    """Return the inverse of a permutation."""
    ranks = np.empty_like(order)
    ranks[order] = np.arange(order.size)
    return ranks


def _groups(size: int, terms: AffineMap, signals: AffineMap) -> tuple[Ints, Ints]:
    """Return the group of each variable and of each site, numbered by their first sites."""
    # In one graph of both, the sites are numbered after the variables.
    edges = AffineMap.total((), [terms, replace(signals, element=signals.element + size)])
    edges = edges.select(edges.variable > 0)
    total = size + signals.size
    ones = np.ones(edges.element.size)
    graph = coo_array((ones, (edges.element, edges.variable)), (total, total))
    count, label = connected_components(graph, directed=False)
    first_site = extreme(np.minimum, count, NEVER, label[size:], np.arange(signals.size))
    number = _ranks(np.argsort(first_site, kind="stable"))[label]
    return number[:size], number[size:]


def _blocks(variables: Variables, nodes: Ints, group: Ints) -> tuple[Ints, int]:
    """Return the block of each of these nodes (by variable), in causal order, and their count."""
    size = variables.kind.size
    is_new = (np.diff(variables.chain, prepend=0) != 0) | (np.diff(variables.time, prepend=0) != 0)
    moment = np.cumsum(is_new)
    block = np.zeros(size, dtype=np.int64)
    keys, block[nodes] = np.unique(moment[nodes] * size + group[nodes], return_inverse=True)
    return block, keys.size


def _promote(
    variables: Variables, terms: AffineMap, signals: AffineMap, block: Ints
) -> tuple[AffineMap, AffineMap, Ints]:
    """Give a row of its own to each shock that is read by a site, or in more than one step.

    Returns the new terms and signals, and the new nodes, which are numbered after the variables.
    """
    count = variables.kind.size
    first_block = extreme(np.minimum, count, NEVER, terms.variable, block[terms.element])
    last_block = extreme(np.maximum, count, -1, terms.variable, block[terms.element])
    needs_row = first_block < last_block
    needs_row[signals.variable] = True
    shocks = np.flatnonzero(needs_row & (variables.kind > NODE))
    nodes = count + np.arange(shocks.size)

    renamed = np.arange(count)
    renamed[shocks] = nodes
    own_rows = AffineMap.of(shocks).into(nodes, ())
    terms = AffineMap.total((), [own_rows, replace(terms, variable=renamed[terms.variable])])
    return terms, replace(signals, variable=renamed[signals.variable]), nodes


def _order_blocks(count: int, block: Ints, reads: AffineMap, links: AffineMap) -> tuple[Ints, Ints]:
    """Return the step of each block, and for each step the first site that needs it.

    `reads` are the terms by which sites read nodes, and `links` those by which nodes do.
    """
    due = extreme(np.minimum, count, NEVER, block[reads.variable], reads.element)
    lead = np.zeros(count, dtype=np.int64)
    by_target = np.argsort(block[links.element], kind="stable")
    ordering.deadlines(block[links.element][by_target], block[links.variable][by_target], due, lead)
    order = np.lexsort((-lead, due))
    return _ranks(order), due[order]


def _slots(row_step: Ints, step_group: Ints, release: Ints) -> tuple[Ints, Ints]:
    """Return each row's slot and predecessor, given the step from which it is no longer needed."""
    slot, previous = np.empty_like(row_step), np.empty_like(row_step)
    row_start = np.searchsorted(row_step, np.arange(step_group.size + 1))
    by_release = np.argsort(release, kind="stable")
    ordering.allocate(row_start, step_group, release, by_release, slot, previous)
    return slot, previous


def schedule(variables: Variables, signals: AffineMap, clock: Ints) -> Schedule:
    """Return the schedule for signals (terms, sites per term), with the terms in this order."""
    # Until the end a term counts as one site, so that all its sites fall into one step.
    _, width = signals.shape
    within_term = signals.element % width
    signals = variables.resolve(by_term(signals))

    # Keep what the sites depend on, and sort the sites by group and time.
    needed = variables.needed_for(signals.variable)
    terms = variables.definitions.select(needed[variables.definitions.element])
    group, site_group = _groups(needed.size, terms, signals)
    site_order = np.lexsort((clock, site_group))
    signals = replace(signals, element=_ranks(site_order)[signals.element])

    # A promoted shock depends on nothing. Each is a block of its own, before all others.
    nodes = np.flatnonzero(needed & (variables.kind == NODE))
    block, n_blocks = _blocks(variables, nodes, group)
    terms, signals, promoted = _promote(variables, terms, signals, block)
    kind = np.append(variables.kind, np.full(promoted.size, NODE))
    block = np.append(block + promoted.size, np.arange(promoted.size))
    nodes = np.append(nodes, promoted)

    reads = signals.select(kind[signals.variable] == NODE)
    links = terms.select(kind[terms.variable] == NODE)
    step, first_site = _order_blocks(n_blocks + promoted.size, block, reads, links)
    site_step = np.searchsorted(first_site, np.arange(signals.size), side="right") - 1
    step_group = site_group[site_order][first_site]

    # Number the rows by their steps, and the shocks by those of the rows that they move.
    place = np.full(kind.size, -1)
    nodes = nodes[np.argsort(step[block[nodes]], kind="stable")]
    place[nodes] = np.arange(nodes.size)
    row_step = step[block[nodes]]
    shocked = terms.select(kind[terms.variable] >= NORMAL)
    when = extreme(np.maximum, kind.size, -1, shocked.variable, row_step[place[shocked.element]])
    shocks = np.flatnonzero(when >= 0)
    shocks = shocks[np.argsort(when[shocks], kind="stable")]
    place[shocks] = np.arange(shocks.size)

    # The last step that reads a row may take its slot. A site reads after the step's rows.
    release = row_step + 1
    np.maximum.at(release, place[links.variable], row_step[place[links.element]])
    np.maximum.at(release, place[reads.variable], site_step[reads.element] + 1)
    slot, previous = _slots(row_step, step_group, release)

    site = signals.element * width + within_term
    return Schedule(
        rows=replace(terms, shape=nodes.shape, element=place[terms.element]),
        sites=replace(signals, shape=(signals.size * width,), element=site),
        place=place,
        kind=kind,
        row_step=row_step,
        shock_step=when[shocks],
        site_step=np.repeat(site_step, width),
        step_group=step_group,
        slot=slot,
        previous=previous,
        term_order=site_order,
    )
