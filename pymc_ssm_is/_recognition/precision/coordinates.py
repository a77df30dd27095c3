"""Change from shocks to coordinates in which the precision matrix is sparse.

In terms of its shocks, each value of a random walk reads all before it. In terms of its values,
each shock reads two. So the equation of each node is solved for one variable, its *pivot*, which
then *depends* on the others. The variables that remain are the coordinates. A node's pivot is

1. a shock that no other node reads, or else
2. an earlier node of the first sort, as the slope is for a level without noise, or else
3. the node itself, which is then written out in terms of what it reads.

No pivot of the second sort is read by two nodes that lack a shock. So the dependent variables
form no cycle, and the Jacobian is the product of the pivots' coefficients.
"""

from dataclasses import replace

import numpy as np

from ..._arrays import Ints, Mask
from ..._errors import NotMarginalised
from ..latents.affine_maps import AffineMap, Coefficients
from ..latents.network import NODE, Network
from ..lowering.variables import Variables, extreme

#: Writing out may multiply the terms by this, beyond an allowance for small models. More is a sign
#: of growth with the square of the length, as under a moving average.
_GROWTH, _ALLOWANCE = 8, 100_000


def _pivots(kind: Ints, terms: AffineMap) -> Ints:
    """Return the positions among the terms of the pivots of the first two sorts."""

    def last_of_each_node(is_candidate: Mask) -> Ints:
        positions = np.flatnonzero(is_candidate)
        last = extreme(np.maximum, kind.size, -1, terms.element[positions], positions)
        return last[last >= 0]

    is_only_reader = np.bincount(terms.variable, minlength=kind.size)[terms.variable] == 1
    shocks = last_of_each_node(is_only_reader & (kind[terms.variable] > NODE))
    has_shock = np.zeros(kind.size, dtype=bool)
    has_shock[terms.element[shocks]] = True

    is_open = ~has_shock[terms.element] & has_shock[terms.variable]
    is_only_reader = np.bincount(terms.variable[is_open], minlength=kind.size)[terms.variable] == 1
    never_vanishes = terms.entry == 0
    return np.append(shocks, last_of_each_node(is_open & is_only_reader & never_vanishes))


class Coordinates:
    """The free variables of a network, and each other variable as an affine map in those."""

    def __init__(self, network: Network, variables: Variables, read: AffineMap) -> None:
        """Solve the equations of all nodes that `read` depends on, or raise `NotMarginalised`."""
        self._network = network
        self._variables = variables
        kind = variables.kind
        terms = variables.definitions.collected()
        #: The variables that anything reads.
        self.needed = variables.needed_for(variables.resolve(read).variable, terms)
        terms = terms.select(self.needed[terms.element])
        self._most_terms = _ALLOWANCE + _GROWTH * (terms.weight.size + read.weight.size)

        # With x = a pivot + rest, the pivot is (x - rest) / a.
        at = _pivots(kind, terms)
        pivots = terms.select(at)
        #: The factors of the Jacobian from the coordinates to the shocks.
        self.jacobian = network.reciprocal(Coefficients(pivots.entry, pivots.weight))
        equation = np.full(kind.size, -1)
        equation[pivots.element] = np.arange(at.size)
        rest = terms.select(np.setdiff1d(np.flatnonzero(equation[terms.element] >= 0), at))
        rest = replace(rest, shape=at.shape, element=equation[rest.element])
        solved = network.scale(AffineMap.of(pivots.element) + rest.negated(), self.jacobian)

        self._depends = (kind == NODE) & (equation < 0)
        self._depends[pivots.variable] = True
        written_out = terms.select(equation[terms.element] < 0)
        self._maps = AffineMap.total(kind.shape, [written_out, solved.into(pivots.variable, ())])
        while self._depends[self._maps.variable].any():  # each round doubles the depth that is done
            self._maps = self.express(self._maps)

    @property
    def free(self) -> Ints:
        """The variables that are coordinates."""
        return np.flatnonzero(self.needed & ~self._depends)

    def express(self, affine: AffineMap) -> AffineMap:
        """Return an affine map with each dependent variable replaced by its own affine map."""
        affine = self._variables.resolve(affine)
        is_dependent = self._depends[affine.variable]
        outer = affine.select(is_dependent)
        lengths = np.bincount(self._maps.element, minlength=self._depends.size)
        if lengths[outer.variable].sum() > self._most_terms:
            raise NotMarginalised("The latents have no sparse precision matrix.")
        inner = self._maps.take(outer.variable)
        inner = self._network.scale(inner, Coefficients(outer.entry, outer.weight))
        parts = [affine.select(~is_dependent), inner.into(outer.element, ())]
        return AffineMap.total(affine.shape, parts).collected()
