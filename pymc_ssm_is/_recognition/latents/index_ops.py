"""Ops that only move elements about. Running one on positions shows where each element goes."""

from typing import Any, NamedTuple

import numpy as np
import pytensor.scalar as ps
from pytensor.graph import Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorType

from ..._arrays import Ints
from ..._compat import indices_of
from ..._graph.evaluator import Evaluator
from ..._graph.numpy_ops import node_function
from .network import numbered

_FIRST_INPUT = {
    *("DimShuffle", "Reshape", "SpecifyShape", "JoinDims", "SplitDims", "Alloc", "Repeat", "Split"),
    *(
        "Subtensor",
        "AdvancedSubtensor",
        "AdvancedSubtensor1",
        "ExtractDiag",
        "ViewOp",
        "DeepCopyOp",
    ),
}
_UPDATES = {"IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1"}


class Movement(NamedTuple):
    sources: list[Variable]
    #: For each element, its flat position in the sources laid end to end.
    positions: Ints


def _sources(var: Variable) -> list[int]:
    node = var.owner
    op = getattr(node.op, "core_op", node.op)  # through a Blockwise
    name = type(op).__name__
    if name in _FIRST_INPUT or isinstance(op, CheckAndRaise):
        return [0]
    if name in _UPDATES and op.set_instead_of_inc:
        return [0, 1]
    if name in ("Join", "MakeVector"):
        return list(range(name == "Join" and not hasattr(op, "axis"), len(node.inputs)))
    scalar_op = getattr(op, "scalar_op", None)
    if isinstance(scalar_op, ps.Second):
        return [1]
    if isinstance(scalar_op, ps.Identity | ps.Cast) and var.dtype.startswith("float"):
        return [0]
    return []


def movement(var: Variable, evaluator: Evaluator) -> Movement | None:
    """Return where the elements of `var` come from, if its node does nothing but move them."""
    node = var.owner
    moved = _sources(var) if node is not None and isinstance(var.type, TensorType) else []
    # An index or a check that depends on a variable would be frozen at its initial value.
    if not moved or any(evaluator.roots(x) for i, x in enumerate(node.inputs) if i not in moved):
        return None
    if isinstance(node.op, CheckAndRaise) and not all(map(evaluator.value, node.inputs[1:])):
        return None
    inputs: list[Any] = list(node.inputs)
    values, start = [evaluator.value(x) for x in inputs], 0
    for i in moved:
        values[i] = numbered(np.shape(values[i]), start).astype(float)
        inputs[i] = inputs[i].type.clone(dtype="float64")()
        start += values[i].size
    if type(node.op).__name__ == "MakeVector":
        result = np.stack(values)
    elif hasattr(node.op, "scalar_op"):
        result = np.broadcast_to(values[moved[0]], evaluator.shape(var))
    else:
        same = all(node.inputs[i].dtype == "float64" for i in moved)
        result = node_function(node if same else node.op.make_node(*inputs))(*values)[var.index]
    return Movement([node.inputs[i] for i in moved], np.asarray(result).astype(np.int64))


def increment(var: Variable, evaluator: Evaluator) -> Ints | None:
    """If `var` is x[index].inc(y), return the flat positions in x to which y is added."""
    node = var.owner
    if type(node.op).__name__ not in _UPDATES or getattr(node.op, "ignore_duplicates", False):
        return None
    if node.op.set_instead_of_inc or any(map(evaluator.roots, node.inputs[2:])):
        return None
    return numbered(evaluator.shape(var))[indices_of(node, evaluator.value)]
