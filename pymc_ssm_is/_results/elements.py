"""A few elements of a tensor, without working out all the others.

A forecast needs the last times of a graph that runs over all of them. So the index is moved up
through each operation that treats its elements one by one.
"""

import math

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.math import Dot

from .._graph.evaluator import Evaluator
from .._recognition.latents.index_ops import core_op, movement
from .._types import Shape

#: The index goes up through at most so many operations. A Python loop may have very many in a row.
_DEEPEST = 50


class SomeElements:
    """Writes graphs of the elements at some flat positions, which are an input."""

    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator = evaluator
        self.positions = pt.lvector("positions")
        self._written: dict[tuple[Variable, Variable], Variable] = {}

    def of(self, var: Variable, shape: Shape) -> Variable:
        """Return the elements of a tensor, broadcast to this shape. One may stand for all."""
        return self._broadcast(var, shape, self.positions, 0)

    def _broadcast(self, var: Variable, shape: Shape, at: Variable, depth: int) -> Variable:
        own = self._evaluator.shape(var)
        if math.prod(own) == 1:
            return pt.specify_broadcastable(var.reshape((1,)), 0)
        if math.prod(own) < math.prod(shape):
            numbers = np.arange(math.prod(own)).reshape(own)
            at = pt.constant(np.broadcast_to(numbers, shape).ravel())[at]
        if (var, at) not in self._written:
            self._written[var, at] = self._taken(var, own, at, depth + 1)
        return self._written[var, at]

    def _taken(self, var: Variable, shape: Shape, at: Variable, depth: int) -> Variable:
        node, shape_of = var.owner, self._evaluator.shape
        if node is None or depth > _DEEPEST or not self._evaluator.roots(var):
            return var.reshape((math.prod(shape),))[at]
        if isinstance(node.op, Elemwise) and len(node.outputs) == 1:
            return node.op(*(self._broadcast(x, shape, at, depth) for x in node.inputs))
        if isinstance(node.op, CheckAndRaise):
            return node.op(self._broadcast(node.inputs[0], shape, at, depth), *node.inputs[1:])
        if isinstance(core_op(node), Dot) and all(x.ndim == 2 for x in node.inputs):
            left, right = node.inputs
            return (left[at // shape[1]] * right.T[at % shape[1]]).sum(-1)
        moved = movement(var, self._evaluator)
        if moved is not None and len(moved.sources) == 1:
            (source,) = moved.sources
            own = pt.constant(moved.positions.ravel())[at]
            return self._broadcast(source, shape_of(source), own, depth)
        return var.reshape((math.prod(shape),))[at]
