"""Ops that only move elements about. Running one on positions shows where each element goes."""

from typing import NamedTuple

import numpy as np
import pytensor.scalar as ps
from pytensor.graph import Apply, Op, Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorType

from ..._arrays import Ints
from ..._compat import indices_of
from ..._graph.evaluator import Evaluator
from ..._graph.numpy_ops import node_function
from .affine_maps import numbered

#: The Ops that move the elements of their first input, by name: not all exist in every PyTensor.
_FIRST_INPUT = {
    *("DimShuffle", "Reshape", "SpecifyShape", "JoinDims", "SplitDims", "Alloc", "Repeat", "Split"),
    *("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1"),
    *("ExtractDiag", "ViewOp", "DeepCopyOp", "SpecifyAssumptions"),
}
#: Those that set or increase some elements of their first input by their second.
_UPDATES = {"IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1"}


class Movement(NamedTuple):
    """Where the elements of a tensor come from."""

    sources: list[Variable]
    #: For each element, its flat position in the sources laid end to end.
    positions: Ints


def core_op(node: Apply) -> Op:
    """Return a node's Op, or the one inside it if it is a `Blockwise`."""
    return getattr(node.op, "core_op", node.op)


def moved_inputs(var: Variable) -> list[int]:
    """Return which inputs of its node a tensor is made of, or none if the node computes."""
    node = var.owner
    if node is None or not isinstance(var.type, TensorType):
        return []
    op = core_op(node)
    name = type(op).__name__
    if name in _FIRST_INPUT or isinstance(op, CheckAndRaise):
        return [0]
    if name in _UPDATES and op.set_instead_of_inc:
        return [0, 1]
    if name == "Join" and not hasattr(op, "axis"):  # the axis is then the first input
        return list(range(1, len(node.inputs)))
    if name in ("Join", "MakeVector"):
        return list(range(len(node.inputs)))
    scalar_op = getattr(op, "scalar_op", None)
    if isinstance(scalar_op, ps.Second):
        return [1]
    if isinstance(scalar_op, ps.Identity | ps.Cast) and var.dtype.startswith("float"):
        return [0]
    return []


def indexing_inputs(var: Variable) -> list[Variable]:
    """Return the indices, if a tensor is some elements of another, or that with some changed."""
    name = type(var.owner.op).__name__
    if name in _UPDATES:
        return list(var.owner.inputs[2:])
    return list(var.owner.inputs[1:]) if "Subtensor" in name else []


def movement(var: Variable, evaluator: Evaluator) -> Movement | None:
    """Return where the elements of `var` come from, if its node does nothing but move them."""
    node = var.owner
    moved = moved_inputs(var)
    # An index or a check that depends on a variable would be frozen at its initial value.
    if not moved or any(evaluator.roots(x) for i, x in enumerate(node.inputs) if i not in moved):
        return None
    if isinstance(node.op, CheckAndRaise) and not all(map(evaluator.value, node.inputs[1:])):
        return None

    inputs = list(node.inputs)
    values = [evaluator.value(x) for x in inputs]
    start = 0
    for i in moved:
        values[i] = numbered(np.shape(values[i]), start).astype(float)
        inputs[i] = inputs[i].type.clone(dtype="float64")()
        start += values[i].size
    if type(node.op).__name__ == "MakeVector":
        result = np.stack(values)
    elif hasattr(node.op, "scalar_op"):
        result = np.broadcast_to(values[moved[0]], evaluator.shape(var))
    else:
        holds_positions = all(node.inputs[i].dtype == "float64" for i in moved)
        run = node_function(node if holds_positions else node.op.make_node(*inputs))
        result = run(*values)[var.index]
    return Movement([node.inputs[i] for i in moved], np.asarray(result).astype(np.int64))


def increment(var: Variable, evaluator: Evaluator) -> Ints | None:
    """If `var` is x[index].inc(y), return the flat positions in x to which y is added."""
    node = var.owner
    if type(node.op).__name__ not in _UPDATES or getattr(node.op, "ignore_duplicates", False):
        return None
    if node.op.set_instead_of_inc or any(map(evaluator.roots, node.inputs[2:])):
        return None
    return numbered(evaluator.shape(var))[indices_of(node, evaluator.value)]
