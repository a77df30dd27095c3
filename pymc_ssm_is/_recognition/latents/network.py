"""The latent variables as a network of scalar definitions.

A *variable* is the constant 1 (number 0), a *shock*, or a *node*, which is an affine map in
variables with lower numbers. Variables are added in batches, and the nodes of one batch are a
*chain*, with a time each. The network also keeps the table of coefficients (see `maps`), whose
entries are 1, the *inputs*, which are graphs of the hyperparameters, and products or reciprocals
of earlier entries.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.graph import Variable

from ..._arrays import Array, Ints, Mask
from ..._types import Shape
from .affine_maps import AffineMap, Coefficients, check_size, nonzero, numbered

# The kinds of variable. Those from NORMAL on are shocks: standard normal, or without a prior.
CONSTANT, NODE, NORMAL, FLAT = range(4)
#: The most slots in a filter's state. The work of a step grows at least with the square of this.
MAX_STATE = 1000


class StudentTShocks(NamedTuple):
    """A batch of standard Student-t shocks. To the network they are of the kind FLAT."""

    owner: str
    numbers: Ints
    nu: Variable


class Products(NamedTuple):
    """New entries of the table, and their two factors. A `left` of 0 means 1 / `right`."""

    new: Ints
    left: Ints
    right: Ints


class Penalty(NamedTuple):
    """A Gaussian density on flat shocks: exp(log_constant - sum(rows**2) / 2)."""

    rows: AffineMap
    log_constant: Variable
    #: The log of the integral of PyMC's density, where that is not 1. It counts as a prior.
    log_excess: Variable


class Network:
    """The variables and the table of coefficients, which grow as a model is traced."""

    def __init__(self) -> None:
        """Start with the constant, as both the first variable and the first entry."""
        self.size = 1
        # One item for each batch. The owner is the latent that errors name.
        self.kind: list[Ints] = [np.array([CONSTANT])]
        self.time: list[Ints] = [np.array([0])]
        self.owners: list[str] = [""]
        #: The `element` of these is the number of a node.
        self.definitions: list[AffineMap] = []
        #: Coefficients that must not be negative.
        self.scales: list[Coefficients] = []
        self.student_t: list[StudentTShocks] = []
        #: Only the precision form can treat these; see `fields`.
        self.penalties: list[Penalty] = []
        self.entries = 1
        self.inputs: dict[Variable, Ints] = {}
        self.products: list[Products] = []

    def _add(self, shape: Shape, kind: int, time: ArrayLike, owner: str) -> Ints:
        """Add a batch of variables, and return their numbers."""
        check_size(int(np.prod(shape)))
        numbers = numbered(shape, self.size)
        self.size += numbers.size
        self.kind.append(np.broadcast_to(kind, shape).ravel())
        self.time.append(np.broadcast_to(time, shape).ravel())
        self.owners.append(owner)
        return numbers

    def shocks(self, shape: Shape, owner: str, flat: bool = False) -> Ints:
        """Add independent shocks: standard normal, or else flat."""
        return self._add(shape, FLAT if flat else NORMAL, 0, owner)

    def chain(self, shape: Shape, owner: str) -> Ints:
        """Add nodes with time along the first axis. Each may read variables of earlier times."""
        time = np.indices(shape, sparse=True)[0]
        return self._add(shape, NODE, time, owner)

    def define(self, nodes: Ints, affine: AffineMap) -> None:
        """Add an affine map to the definition of these nodes."""
        self.definitions.append(affine.broadcast(nodes.shape).into(nodes, ()))

    def input(self, var: Variable, shape: Shape) -> Coefficients:
        """Return a tensor whose graph will be worked out at each point."""
        if var not in self.inputs:
            self.inputs[var] = numbered(shape, self.entries)
            self.entries += self.inputs[var].size
        return Coefficients(self.inputs[var], np.ones(shape))

    def table(self, inputs: Sequence[ArrayLike], count: int = 1) -> Array:
        """Return (entries, count), given each of `inputs` with or without a first axis."""
        table = np.ones((self.entries, count))
        for entries, value in zip(self.inputs.values(), inputs, strict=True):
            own = np.broadcast_to(value, (count, *entries.shape))
            table[entries.ravel()] = own.reshape(count, entries.size).T
        for new, left, right in self.products:
            table[new] = table[left] * table[right] if left.any() else 1 / table[right]
        return table

    def with_factors(self, entries: Sequence[Ints]) -> Mask:
        """Mark these entries of the table, and those that they are worked out from."""
        used = np.zeros(self.entries, dtype=bool)
        for some in entries:
            used[some] = True
        for new, left, right in reversed(self.products):
            used[left[used[new]]] = used[right[used[new]]] = True
        return used

    def products_as_inputs(self, entries: Sequence[Ints]) -> None:
        """Make inputs of the products behind these entries, if that leaves no more inputs in use.

        A likelihood that reads a common scale only times local ones is simpler in the products.
        """
        is_monomial = np.ones(self.entries, dtype=bool)
        for new, left, right in self.products:
            is_monomial[new] = (left > 0) & is_monomial[left] & is_monomial[right]
        is_read = np.zeros(self.entries, dtype=bool)
        for some in entries:
            is_read[some] = True
        for new, left, right in reversed(self.products):
            is_open = is_read[new] & ~is_monomial[new]
            is_read[left[is_open]] = is_read[right[is_open]] = True
        is_input = np.zeros(self.entries, dtype=bool)
        for own in self.inputs.values():
            is_input[own] = True
        products = 1 + np.flatnonzero((is_read & is_monomial & ~is_input)[1:])
        is_factor = self.with_factors([products])
        spared = [x for x in self.inputs.values() if is_factor[x].any() and not is_read[x].any()]
        if not 0 < products.size <= sum(x.size for x in spared):
            return

        factors = {x: own for x, own in self.inputs.items() if is_factor[own].any()}
        table = pt.concatenate([x.astype("float64").ravel() for x in factors])
        order = np.concatenate([x.ravel() for x in factors.values()])
        place = np.zeros(self.entries, dtype=np.int64)
        place[order] = np.arange(order.size)
        size = order.size
        for new, left, right in self.products:
            if (is_own := is_factor[new]).any():
                own = table[place[left[is_own]]] * table[place[right[is_own]]]
                table = pt.concatenate([table, own])
                place[new[is_own]] = size + np.arange(is_own.sum())
                size += int(is_own.sum())
        self.inputs[table[place[products]]] = products
        others = [Products(*(y[~np.isin(x.new, products)] for y in x)) for x in self.products]
        self.products = [x for x in others if x.new.size]

    def multiply(self, a: Coefficients, b: Coefficients) -> Coefficients:
        """Return the elementwise product, adding an entry for each new pair of entries."""
        left, right, weight = np.broadcast_arrays(a.entry, b.entry, a.weight * b.weight)
        entry = np.array(left + right)  # right wherever one of them is 0, the entry for 1
        both = (left > 0) & (right > 0) & (weight != 0)
        if both.any():
            pairs, which = np.unique(left[both] * self.entries + right[both], return_inverse=True)
            new = numbered(pairs.shape, self.entries)
            self.products.append(Products(new, *np.divmod(pairs, self.entries)))
            self.entries += new.size
            entry[both] = new[which]
        return Coefficients(np.where(weight == 0, 0, entry), np.array(weight))

    def reciprocal(self, a: Coefficients) -> Coefficients:
        """Return 1 / a, adding an entry for each one that varies."""
        entry = np.zeros_like(a.entry)
        varies = a.entry > 0
        if varies.any():
            divisors, which = np.unique(a.entry[varies], return_inverse=True)
            new = numbered(divisors.shape, self.entries)
            self.products.append(Products(new, np.zeros_like(new), divisors))
            self.entries += new.size
            entry[varies] = new[which]
        return Coefficients(entry, 1 / a.weight)

    def signs(self) -> Coefficients:
        """Return the distinct coefficients that must not be negative."""
        terms = AffineMap.joined(
            [AffineMap.constant(x) for x in [Coefficients.known(1.0), *self.scales]]
        )
        is_negative = terms.weight < 0
        entry, is_negative = np.divmod(np.unique(2 * terms.entry + is_negative), 2)
        return Coefficients(entry, np.where(is_negative, -1.0, 1.0))

    def scale(self, affine: AffineMap, by: Coefficients) -> AffineMap:
        """Return the elementwise product."""
        shape = np.broadcast_shapes(affine.shape, by.weight.shape)
        by = by.broadcast(shape)
        # Zeros go first, so that a sparse matrix never meets all the terms of an affine map.
        kept = nonzero(by.weight)
        affine = affine.map(lambda x: np.broadcast_to(x, shape).flat[kept]).into(kept, shape)
        factors = by.map(lambda x: x.flat[affine.element])
        entry, weight = self.multiply(Coefficients(affine.entry, affine.weight), factors)
        return AffineMap(shape, affine.element, affine.variable, entry, weight)

    def apply(self, matrix: Coefficients, vectors: AffineMap) -> AffineMap:
        """Return matrix @ vector over the last axes."""
        return self.scale(vectors.map(lambda x: x[..., None, :]), matrix).sum((-1,))
