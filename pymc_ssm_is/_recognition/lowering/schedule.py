"""Order a network into the steps of `_kernels.system`, with as few slots as its structure allows.

Sites are sorted by time. Each node is defined just before the first site that needs it, and gives
up its slot after its last use. So lags, static effects, series at different frequencies and noise
per row all find their place by one rule, and series that share nothing fall into separate groups.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ..._arrays import Ints
from ..._kernels.numerics import ordering
from ..latents.network import NODE, NORMAL, Form, Network

_NEVER = int(np.iinfo(np.int64).max)
#: The time of a site that reads no node.
NO_TIME = -(2**60)


@dataclass
class Variables:
    """The variables of a network, with copies resolved to what they copy."""

    kind: Ints
    chain: Ints
    time: Ints
    alias: Ints
    #: In order of the node, which is their `element`.
    definitions: Form

    @classmethod
    def of(cls, network: Network) -> "Variables":
        kind = np.concatenate(network.kind)
        chain = np.repeat(np.arange(len(network.kind)), [x.size for x in network.kind])
        terms = Form.total((network.size,), [Form.of(np.zeros(0, int)), *network.definitions])
        only = np.bincount(terms.element, minlength=kind.size)[terms.element] == 1
        copy = only & (terms.entry == 0) & (terms.weight == 1) & (kind[terms.variable] == NODE)
        alias = np.arange(kind.size)
        alias[terms.element[copy]] = terms.variable[copy]
        while not np.array_equal(further := alias[alias], alias):
            alias = further
        terms = replace(terms, variable=alias[terms.variable]).select(~copy)
        terms = terms.select(np.argsort(terms.element, kind="stable"))
        return cls(kind, chain, np.concatenate(network.time), alias, terms)

    def resolve(self, form: Form) -> Form:
        return replace(form, variable=self.alias[form.variable])

    def needed_for(self, variables: Ints, definitions: Form | None = None) -> np.ndarray:
        marked = np.zeros(self.kind.size, dtype=bool)
        marked[variables] = True
        terms = self.definitions if definitions is None else definitions
        ordering.mark_sources(terms.element, terms.variable, marked)
        marked[0] = False
        return marked


@dataclass
class Schedule:
    """Rows, shocks and sites in the order of execution. Numbers of steps run across the groups."""

    #: The terms of the rows and of the sites, each by its place in this order.
    rows: Form
    sites: Form
    #: The place of each variable among the rows or the shocks, or -1. Variables past those of the
    #: network are shocks that needed a row of their own.
    place: Ints
    kind: Ints
    row_step: Ints
    shock_step: Ints
    site_step: Ints
    step_group: Ints
    slot: Ints
    previous: Ints
    #: The original number of each term.
    term_order: Ints


def extreme(reduce: np.ufunc, size: int, start: int, index: Ints, values: Ints) -> Ints:
    out = np.full(size, start, dtype=np.int64)
    reduce.at(out, index, values)
    return out


def site_times(variables: Variables, signals: Form) -> Ints:
    """Put the sites on one clock: that of the longest chain, to which the others are matched."""
    chain, time = variables.chain[signals.variable], variables.time[signals.variable]
    timed = variables.kind[signals.variable] == NODE
    clock = np.full(signals.size, NO_TIME)
    lengths = {c: time[timed & (chain == c)].max() + 1 for c in np.unique(chain[timed]).tolist()}
    for c in sorted(lengths, key=lambda c: -lengths[c]):
        own = timed & (chain == c)
        latest = extreme(np.maximum, signals.size, -1, signals.element[own], time[own])
        shared, alone = (latest >= 0) & (clock > NO_TIME), (latest >= 0) & (clock == NO_TIME)
        ticks = np.arange(lengths[c])
        if shared.any():
            last = int(latest[shared].max())
            first_use = extreme(np.minimum, last + 1, _NEVER, latest[shared], clock[shared])
            ticks += first_use[last] - last
            # A time that is never read keeps its place, if the others are all in step.
            if ((first_use != ticks[: last + 1]) & (first_use != _NEVER)).any():
                ticks[: last + 1] = np.minimum.accumulate(first_use[::-1])[::-1]
        clock[alone] = ticks[latest[alone]]
    return clock


def _promote(
    variables: Variables, terms: Form, signals: Form, block: Ints
) -> tuple[Form, Form, Ints, Ints]:
    """Give a row of its own to each shock that is read by a site, or in more than one step.

    Returns the new terms and signals, the kinds of all variables, and the shocks so treated.
    """
    count = variables.kind.size
    low = extreme(np.minimum, count, _NEVER, terms.variable, block[terms.element])
    high = extreme(np.maximum, count, -1, terms.variable, block[terms.element])
    shared = low < high
    shared[signals.variable] = True
    shocks = np.flatnonzero(shared & (variables.kind > NODE))
    renamed = np.arange(count)
    renamed[shocks] = count + np.arange(shocks.size)
    own = Form.of(shocks).into(renamed[shocks], ())
    terms = Form.total((), [own, replace(terms, variable=renamed[terms.variable])])
    kind = np.append(variables.kind, np.full(shocks.size, NODE))
    return terms, replace(signals, variable=renamed[signals.variable]), kind, shocks


def _groups(size: int, terms: Form, signals: Form) -> tuple[Ints, Ints]:
    """Return the group of each variable and of each site, numbered by their first sites."""
    edges = Form.total((), [terms, replace(signals, element=signals.element + size)])
    edges = edges.select(edges.variable > 0)
    total = size + signals.size
    links = coo_array(
        (np.ones(edges.element.size), (edges.element, edges.variable)), (total, total)
    )
    count, label = connected_components(links, directed=False)
    first = extreme(np.minimum, count, _NEVER, label[size:], np.arange(signals.size))
    number = np.argsort(np.argsort(first, kind="stable"))[label]
    return number[:size], number[size:]


def with_anchor(network: Network, signals: Form) -> Form:
    """Let terms that read no latent read one spare shock with weight 0, so each has a group."""
    terms, width = signals.shape
    bare = np.bincount(signals.element[signals.variable > 0] // width, minlength=terms) == 0
    if not bare.any():
        return signals
    spare = Form.of(np.full(bare.sum(), network.shocks((), "").item()))
    return Form.total(
        signals.shape, [signals, spare.muted().into(np.flatnonzero(bare) * width, ())]
    )


def by_term(signals: Form) -> Form:
    return replace(signals, shape=signals.shape[:1], element=signals.element // signals.shape[1])


def _ranks(order: Ints) -> Ints:
    ranks = np.empty_like(order)
    ranks[order] = np.arange(order.size)
    return ranks


def schedule(variables: Variables, signals: Form, clock: Ints) -> Schedule:
    """Return the schedule for signals (terms, sites per term), with the terms in this order."""
    # Until the end a term counts as one site, so that all its sites fall into one step.
    width, within, signals = signals.shape[1], signals.element % signals.shape[1], by_term(signals)
    signals = variables.resolve(signals)
    needed = variables.needed_for(signals.variable)
    terms = variables.definitions.select(needed[variables.definitions.element])
    group, site_group = _groups(needed.size, terms, signals)
    site_order = np.lexsort((clock, site_group))
    signals = replace(signals, element=_ranks(site_order)[signals.element])

    # A block is the nodes of one chain, time and group. Chains and times are in causal order.
    nodes = np.flatnonzero(needed & (variables.kind == NODE))
    moment = np.cumsum(
        np.diff(variables.chain, prepend=0) | np.diff(variables.time, prepend=0) != 0
    )
    block = np.zeros(needed.size, dtype=np.int64)
    keys, block[nodes] = np.unique(moment[nodes] * needed.size + group[nodes], return_inverse=True)
    terms, signals, kind, promoted = _promote(variables, terms, signals, block)
    block = np.append(block + promoted.size, np.arange(promoted.size))
    nodes = np.append(nodes, needed.size + np.arange(promoted.size))
    steps = keys.size + promoted.size

    reads, links = (
        signals.select(kind[signals.variable] == NODE),
        terms.select(kind[terms.variable] == NODE),
    )
    due = extreme(np.minimum, steps, _NEVER, block[reads.variable], reads.element)
    lead = np.zeros(steps, dtype=np.int64)
    by_target = np.argsort(block[links.element], kind="stable")
    ordering.deadlines(block[links.element][by_target], block[links.variable][by_target], due, lead)
    order = np.lexsort((-lead, due))
    step = _ranks(order)
    site_step = np.searchsorted(due[order], np.arange(signals.size), side="right") - 1

    nodes = nodes[np.argsort(step[block[nodes]], kind="stable")]
    row_step = step[block[nodes]]
    place = np.full(kind.size, -1)
    place[nodes] = np.arange(nodes.size)
    shocked = terms.select(kind[terms.variable] >= NORMAL)
    when = extreme(np.maximum, kind.size, -1, shocked.variable, row_step[place[shocked.element]])
    shocks = np.flatnonzero(when >= 0)
    shocks = shocks[np.argsort(when[shocks], kind="stable")]
    place[shocks] = np.arange(shocks.size)

    release = row_step + 1
    np.maximum.at(release, place[links.variable], row_step[place[links.element]])
    np.maximum.at(release, place[reads.variable], site_step[reads.element] + 1)
    step_group = site_group[site_order][due[order]]
    slot, previous = np.empty_like(nodes), np.empty_like(nodes)
    row_start = np.searchsorted(row_step, np.arange(steps + 1))
    ordering.allocate(
        row_start, step_group, release, np.argsort(release, kind="stable"), slot, previous
    )
    rows = replace(terms, shape=nodes.shape, element=place[terms.element])
    sites = replace(
        signals, shape=(signals.size * width,), element=signals.element * width + within
    )
    return Schedule(
        *(rows, sites, place, kind, row_step, when[shocks], np.repeat(site_step, width)),
        *(step_group, slot, previous, site_order),
    )
