"""Tell the tensors whose shape is fixed from those whose shape depends on a variable's value.

The length of `x[x > 0]` or of `x[:k]` does, and so does that of a scan that stops by `until`. All
of our own code needs fixed shapes, so it must leave those to PyTensor.
"""

from collections.abc import Mapping
from typing import NamedTuple

import pytensor.scalar as ps
from pymc.distributions.distribution import SymbolicRandomVariable
from pytensor.compile.builders import OpFromGraph
from pytensor.graph import Apply, Constant, Variable
from pytensor.graph.traversal import toposort
from pytensor.scan.op import Scan
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.exceptions import ShapeError
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.shape import Shape, Shape_i

from .._compat import IfElse, inferred_shapes

#: The only Ops that take a length from real numbers. All others need integers or truth values.
_SIZED_BY_REALS = {"ARange", "Nonzero", "Unique"}
#: Their shapes follow from those of their inputs. PyMC fixes that of a random variable.
_SIZED_BY_SHAPES = (Elemwise, DimShuffle, CAReduce, RandomVariable, SymbolicRandomVariable)


class Varies(NamedTuple):
    """What of a tensor depends on the value of some input of its graph."""

    value: bool
    shape: bool


_CONSTANT, _IN_VALUE, _IN_BOTH = Varies(False, False), Varies(True, False), Varies(True, True)


def _is_static(var: Variable) -> bool:
    return None not in getattr(var.type, "shape", ())


class Shapes:
    """Knows which tensors have a fixed shape. The inputs of a graph do."""

    def __init__(self, known: Mapping[Variable, Varies] | None = None) -> None:
        self.known = dict(known or {})

    def varies(self, var: Variable) -> bool:
        """Return whether the shape of a tensor may change with the values of the inputs."""
        return not _is_static(var) and self._of(var).shape

    def any_varies(self, outputs: list[Variable]) -> bool:
        """Return the same of any tensor in a graph."""
        return any(self.varies(x) for node in toposort(outputs) for x in node.outputs)

    def _of(self, var: Variable) -> Varies:
        stack = [var]  # not recursion, since graphs can be very deep
        while stack:
            x = stack.pop()
            if x in self.known:
                continue
            if x.owner is None:
                self.known[x] = _CONSTANT if isinstance(x, Constant) else _IN_VALUE
            elif waiting := [y for y in x.owner.inputs if y not in self.known]:
                stack += [x, *waiting]
            else:
                self._add(x.owner)
        return self.known[var]

    def _add(self, node: Apply) -> None:
        """Record the outputs of a node whose inputs are known."""
        inputs = [self.known[x] for x in node.inputs]
        if isinstance(node.op, Shape | Shape_i):
            self.known[node.outputs[0]] = Varies(inputs[0].shape, False)
            return
        if isinstance(getattr(node.op, "scalar_op", None), ps.Second):  # it reads a shape alone
            inputs[0] = Varies(inputs[0].shape, inputs[0].shape)
        if not any(x.value for x in inputs):
            self.known.update(dict.fromkeys(node.outputs, _CONSTANT))
            return
        # An Op without a formula for its shape gives that of its own output, which then varies.
        self.known.update(dict.fromkeys(node.outputs, _IN_BOTH))
        is_open = not all(map(_is_static, node.outputs))
        shape_varies = is_open and self._is_sized_by_value(node, inputs)
        for x in node.outputs:
            self.known[x] = Varies(True, shape_varies and not _is_static(x))

    def _is_sized_by_value(self, node: Apply, inputs: list[Varies]) -> bool:
        op = node.op
        if any(x.shape for x in inputs):
            return True
        if isinstance(op, _SIZED_BY_SHAPES):
            return False
        if isinstance(op, Scan):
            steps, *_ = inputs
            return bool(op.info.as_while or steps.value)
        if isinstance(op, OpFromGraph):
            inner = Shapes(dict(zip(op.inner_inputs, inputs, strict=True)))
            return any(map(inner.varies, op.inner_outputs))
        if isinstance(op, IfElse):  # only a static shape is known to be that of both branches
            return inputs[0].value
        varying = [x for x, own in zip(node.inputs, inputs, strict=True) if own.value]
        name = type(getattr(op, "core_op", op)).__name__
        if name in _SIZED_BY_REALS:
            return True
        if all(str(getattr(x.type, "dtype", "")).startswith("float") for x in varying):
            return False
        try:
            lengths = [n for shape in inferred_shapes(node) for n in shape or ()]
        except (AttributeError, NotImplementedError, ShapeError):
            return True
        return any(self._of(n).value for n in lengths if isinstance(n, Variable))
