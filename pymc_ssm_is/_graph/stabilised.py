"""Graphs with PyTensor's stabilising rewrites, for the points at which they overflow as written.

PyMC's formulas count on those rewrites: log(1 - sigmoid(40)) is -inf without them, and a branch of
a switch that is not taken can spoil a gradient. They take longer than many a whole fit, so a graph
gets them only once a value has turned out not to be finite.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Variable, rewrite_graph
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import graph_inputs, toposort
from pytensor.tensor import TensorConstant
from pytensor.tensor.elemwise import DimShuffle, Elemwise

from .lock import LOCK
from .numpy_ops import Function

#: Those that PyMC applies before it takes a gradient, with its own for a check that fails. Without
#: the first, PyTensor 2 may rewrite 0 / x to zeros of the shape of 0 / x for ever.
_REWRITES = ("ShapeOpt", "canonicalize", "stabilize", "local_check_parameter_to_ninf_switch")


def _rewritten(outputs: Sequence[Variable], rewrites: Sequence[str]) -> list[Variable]:
    same = {x: x for x in graph_inputs(outputs)}
    with LOCK:
        copies = clone_replace(list(outputs), same)
        return list(rewrite_graph(copies, include=rewrites))


def stabilised(outputs: Sequence[Variable]) -> list[Variable]:
    """Return a rewritten copy of some graphs, on the same inputs."""
    return _rewritten(outputs, _REWRITES)


def specialised(outputs: Sequence[Variable]) -> list[Variable]:
    """Do the same with the rewrites that follow when PyMC compiles. Some mend a gradient too."""
    return _rewritten(outputs, (*_REWRITES, "specialize"))


def _kind(var: Variable) -> str:
    """Return the name of the Op behind a tensor, past any new axes, or "1" for that constant."""
    while var.owner is not None and isinstance(var.owner.op, DimShuffle):
        (var,) = var.owner.inputs
    if var.owner is None:
        return "1" if isinstance(var, TensorConstant) and (var.data == 1).all() else ""
    return type(getattr(var.owner.op, "scalar_op", var.owner.op)).__name__


def as_log1p(var: Variable) -> Variable | None:
    """Return log(1 + x) as log1p(x), which keeps the digits of a tiny x. For all else, None."""
    if _kind(var) != "Log" or not isinstance(var.owner.op, Elemwise):
        return None
    total = var.owner.inputs[0].owner
    if total is None or total.op != pt.add:
        return None
    others = [x for x in total.inputs if _kind(x) != "1" or not all(x.type.broadcastable)]
    return pt.log1p(others[0]) if len(others) == 1 and len(total.inputs) == 2 else None


def _cancels(node: Apply) -> bool:
    """Return whether a node is one that loses its digits unless it is rewritten."""
    kind, arguments = _kind(node.outputs[0]), {_kind(x) for x in node.inputs}
    if kind == "Sub":
        return arguments in ({"Exp", "1"}, {"Sigmoid", "1"})
    if kind != "Log" or node.inputs[0].owner is None:
        return False
    if arguments <= {"Add", "Sub"}:
        return not {"1", "Exp"}.isdisjoint(map(_kind, node.inputs[0].owner.inputs))
    return arguments <= {"Sigmoid", "Softmax", "Erfc"}


def stabilised_if_cancelling(outputs: list[Variable]) -> list[Variable]:
    """Stabilise the graphs that may be wrong and yet finite, as log(1 + x) is for a tiny x."""
    return stabilised(outputs) if any(map(_cancels, toposort(outputs))) else outputs


def _is_finite(value: Any) -> bool:
    return getattr(value, "dtype", None) != np.float64 or bool(np.isfinite(value).all())


def with_fallback(plain: Function, write_stable: Callable[[], Function]) -> Function:
    """Return `plain`, with another function in its place wherever an output is not finite."""

    @functools.cache
    def stable() -> Function:
        with LOCK:
            return write_stable()

    def run(*args: object) -> list[object]:
        values = plain(*args)
        return values if all(map(_is_finite, values)) else stable()(*args)

    return run


def with_stabilised(
    write: Callable[[Sequence[Variable]], Function], outputs: Sequence[Variable]
) -> Function:
    """Return the function that `write` makes of some graphs, stabilised where that is needed."""
    return with_fallback(write(outputs), lambda: write(stabilised(outputs)))
