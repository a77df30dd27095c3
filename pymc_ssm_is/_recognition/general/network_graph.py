"""The variables of the general form that the terms need, and who reads whom."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from ..._arrays import Ints, Mask
from ..._density.expression import Expr
from ..._kernels.general import structures
from ..latents import network as kinds
from ..latents.affine_maps import AffineMap, Coefficients
from ..latents.network import Network
from ..lowering.variables import Variables
from ..observations.terms import TermBatch

#: The kernels' kind for each of the network's.
_KINDS = {
    kinds.CONSTANT: structures.CONSTANT,
    kinds.NODE: structures.LINEAR,
    kinds.NORMAL: structures.NORMAL,
    kinds.FLAT: structures.FLAT,
}


class Members(NamedTuple):
    """The functions, or the terms, that share one expression."""

    kind: int
    value: Expr
    nodes: Ints
    #: (members, signals) The variables that each reads.
    parents: Ints
    parameters: list[Coefficients]


def _as_variables(network: Network, signal: AffineMap, owner: str) -> Ints:
    """Return a variable for each element of a signal: the one that it is, or else a new node."""
    is_only_term = np.bincount(signal.element, minlength=signal.size)[signal.element] == 1
    is_plain = is_only_term & (signal.entry == 0) & (signal.weight == 1) & (signal.variable > 0)
    variables = np.zeros(signal.size, dtype=np.int64)
    variables[signal.element[is_plain]] = signal.variable[is_plain]
    others = np.flatnonzero(variables == 0)
    if others.size:
        (variables[others],) = network.chain((1, others.size), owner)
        network.define(variables[others], signal.take(others))
    return variables


def _members(network: Network, batch: TermBatch, kind: int) -> Members:
    """Return a batch in terms of variables, and add the nodes that this needs."""
    name, count = batch.source.name, batch.at.size
    parents = np.zeros((count, len(batch.signals)), dtype=np.int64)
    for a, signal in enumerate(batch.signals):
        parents[:, a] = _as_variables(network, signal, name)
    nodes = network.chain((1, count), name)[0] if kind == structures.TERM else batch.nodes
    return Members(kind, batch.log_density, nodes, parents, batch.parameters)


def _function_batches(batches: list[Members]) -> list[Members]:
    """Join the batches that are alike."""
    by_value: dict[tuple[int, Expr, int], list[Members]] = {}
    for x in batches:
        by_value.setdefault((x.kind, x.value, x.parents.shape[1]), []).append(x)
    return [
        parts[0]._replace(
            nodes=np.concatenate([x.nodes for x in parts]),
            parents=np.concatenate([x.parents for x in parts]),
            parameters=[
                *map(Coefficients.joined, zip(*(x.parameters for x in parts), strict=True))
            ],
        )
        for parts in by_value.values()
    ]


def behind(reads: sparse.csr_array, variables: Ints) -> Mask:
    """Mark these variables and all that they depend on. The constant, which reads none, leads."""
    from_constant = (np.ones(variables.size), (np.zeros_like(variables), variables))
    graph = reads + sparse.csr_array(from_constant, reads.shape)
    marked = np.zeros(reads.shape[0], dtype=bool)
    marked[breadth_first_order(graph, 0, return_predecessors=False)[1:]] = True
    return marked


@dataclass(frozen=True)
class NetworkGraph:
    """A finished network, with its functions and terms as variables."""

    variables: Variables
    #: By variable: its kind in the kernels, and whether the kernels hold it.
    kind: Ints
    is_needed: Mask
    #: With the needed members only.
    function_batches: list[Members]
    #: The terms, batch by batch.
    terms: list[Members]
    #: Each variable's row has an entry for each parent but the constant.
    reads: sparse.csr_array

    @classmethod
    def of(
        cls,
        network: Network,
        functions: list[TermBatch],
        terms: list[TermBatch],
        latents: AffineMap,
    ) -> "NetworkGraph":
        """Return the graph for some terms. The linear rest of the `latents` is drawn afterwards."""
        batches = [_members(network, x, structures.TERM) for x in terms]
        batches += [_members(network, x, structures.FUNCTION) for x in functions]
        variables = Variables.of(network)
        batches = [x._replace(parents=variables.alias[x.parents]) for x in batches]
        function_batches = _function_batches(batches)
        kind = np.array([_KINDS[x] for x in sorted(_KINDS)])[variables.kind]
        for x in function_batches:
            kind[x.nodes] = x.kind

        linear = variables.definitions.select(variables.definitions.variable > 0)
        readers = [linear.element, *(x.nodes.repeat(x.parents.shape[1]) for x in function_batches)]
        parents = [linear.variable, *(x.parents.ravel() for x in function_batches)]
        pairs = (np.concatenate(readers), np.concatenate(parents))
        reads = sparse.csr_array((np.ones(pairs[0].size), pairs), (kind.size, kind.size))

        in_latents = behind(reads, variables.resolve(latents).variable)
        is_end = (kind == structures.TERM) | (in_latents & (kind == structures.FUNCTION))
        is_needed = behind(reads, np.flatnonzero(is_end))
        needed = [
            _select(x, is_needed[x.nodes]) for x in function_batches if is_needed[x.nodes].any()
        ]
        return cls(variables, kind, is_needed, needed, batches[: len(terms)], reads)

    def timed(self) -> Variables:
        """Return the variables with definitions through which a shock finds its step's time."""
        variables = self.variables
        chains = np.unique(variables.chain[variables.time > 0])
        is_step = np.isin(variables.chain, chains)
        time = variables.time.copy()
        has_time = is_step.copy()
        copies = np.flatnonzero(is_step & (variables.alias != np.arange(time.size)))
        readers, parents = self.reads.nonzero()
        readers, parents = np.append(readers, copies), np.append(parents, variables.alias[copies])
        while (is_new := has_time[readers] & ~has_time[parents]).any():
            time[parents[is_new]] = time[readers[is_new]]
            has_time[parents[is_new]] = True
        return replace(variables, time=time, definitions=AffineMap.zero(()))


def _select(batch: Members, is_kept: Mask) -> Members:
    parameters = [x.map(lambda x: x[is_kept]) for x in batch.parameters]
    return Members(
        batch.kind, batch.value, batch.nodes[is_kept], batch.parents[is_kept], parameters
    )
