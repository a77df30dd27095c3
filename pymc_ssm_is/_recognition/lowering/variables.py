"""The variables of a finished network, as arrays."""

from dataclasses import dataclass, replace

import numpy as np

from ..._arrays import Ints, Mask
from ..._kernels.numerics import ordering
from ..latents.affine_maps import AffineMap
from ..latents.network import NODE, Network


@dataclass
class Variables:
    """The variables of a network, with copies resolved to what they copy."""

    kind: Ints
    #: The batch that each came in, and a node's time within that.
    chain: Ints
    time: Ints
    #: The node that each is a copy of, or else itself.
    alias: Ints
    #: In order of the node, which is their `element`.
    definitions: AffineMap

    @classmethod
    def of(cls, network: Network) -> "Variables":
        """Return the variables as they stand. A node that only repeats another is left out."""
        kind = np.concatenate(network.kind)
        chain = np.repeat(np.arange(len(network.kind)), [x.size for x in network.kind])
        terms = AffineMap.total((network.size,), network.definitions)

        is_only_term = np.bincount(terms.element, minlength=kind.size)[terms.element] == 1
        is_times_one = (terms.entry == 0) & (terms.weight == 1)
        is_copy = is_only_term & is_times_one & (kind[terms.variable] == NODE)
        alias = np.arange(kind.size)
        alias[terms.element[is_copy]] = terms.variable[is_copy]
        while not np.array_equal(alias[alias], alias):  # copies of copies
            alias = alias[alias]

        terms = replace(terms, variable=alias[terms.variable]).select(~is_copy)
        terms = terms.select(np.argsort(terms.element, kind="stable"))
        return cls(kind, chain, np.concatenate(network.time), alias, terms)

    def resolve(self, affine: AffineMap) -> AffineMap:
        """Return an affine map that reads the originals in place of any copies."""
        return replace(affine, variable=self.alias[affine.variable])

    def needed_for(self, variables: Ints, definitions: AffineMap | None = None) -> Mask:
        """Return these variables and all that they depend on, but not the constant."""
        terms = self.definitions if definitions is None else definitions
        marked = with_sources(self.kind.size, variables, terms)
        marked[0] = False
        return marked


def with_sources(size: int, variables: Ints, definitions: AffineMap) -> Mask:
    """Mark these variables and all that they depend on. The definitions must be in order."""
    marked = np.zeros(size, dtype=bool)
    marked[variables] = True
    ordering.mark_sources(definitions.element, definitions.variable, marked)
    return marked


def extreme(reduce: np.ufunc, size: int, start: int, index: Ints, values: Ints) -> Ints:
    """Return the largest or smallest of the values at each index, and `start` where none is."""
    out = np.full(size, start, dtype=np.int64)
    reduce.at(out, index, values)
    return out
