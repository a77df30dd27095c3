"""The values and shapes of PyTensor graphs at one point, and copies of those graphs."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pytensor.scalar as ps
from pymc.distributions.distribution import SymbolicRandomVariable
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph import Apply, Constant, FunctionGraph, Variable, rewrite_graph
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor import TensorType
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType, random_generator_type
from pytensor.tensor.rewriting.shape import ShapeFeature
from pytensor.tensor.shape import Shape as ShapeOp
from pytensor.tensor.shape import Shape_i

from .._compat import IfElse
from .._errors import NotMarginalised, listed
from .._types import Shape
from .numpy_ops import node_function
from .shapes import Shapes

#: Stands for every random number generator among the roots of a graph.
RANDOM: Variable = random_generator_type("any generator")


def is_random(node: Apply | None) -> bool:
    """Return whether a node draws a random variable."""
    return node is not None and isinstance(node.op, RandomVariable | SymbolicRandomVariable)


def _root_value(x: Variable) -> object:
    if isinstance(x, Constant):
        return x.data
    if isinstance(x, SharedVariable):
        return x.get_value(borrow=True)
    raise KeyError(f"No value for {x}")


class Evaluator:
    """The values of variables at one point, and the roots that each depends on.

    A random variable counts as zeros, since only its shape can matter.
    """

    def __init__(self, point: Mapping[Variable, object] | None = None) -> None:
        self.known: dict[Variable, Any] = dict(point or {})
        #: For each constant that `rebuild` made of a shape: whose it was, and which axes.
        self.shapes_of: dict[Variable, tuple[Variable, int | slice]] = {}
        self._roots: dict[Variable, frozenset[Variable]] = {}
        self.shapes = Shapes()

    def value(self, var: Variable) -> Any:
        """Return the value of a variable, which for a tensor is an array."""
        stack = [var]  # not recursion, since graphs can be very deep
        while stack:
            x = stack.pop()
            node = x.owner
            if x in self.known:
                continue
            if node is None:
                self.known[x] = _root_value(x)
            elif isinstance(x.type, RandomType):
                self.known[x] = None
            elif any(isinstance(y.type, RandomType) for y in node.inputs) or is_random(node):
                self.known[x] = np.zeros(self._inferred_shape(x), dtype=x.dtype)
            elif waiting := [y for y in node.inputs if y not in self.known]:
                stack += [x, *waiting]
            elif isinstance(node.op, OpFromGraph):
                given = zip(node.op.inner_inputs, node.inputs, strict=True)
                inner = Evaluator({own: self.known[y] for own, y in given})
                results = [inner.value(y) for y in node.op.inner_outputs]
                self.known.update(zip(node.outputs, results, strict=True))
            else:
                with np.errstate(all="ignore"):
                    results = node_function(node)(*(self.known[y] for y in node.inputs))
                self.known.update(zip(node.outputs, results, strict=True))
        return self.known[var]

    def shape(self, var: Variable) -> Shape:
        """Return the shape of a variable, or refuse one that has another at other points."""
        if self.shapes.varies(var):
            names = sorted(x.name for x in self.roots(var) if x.name and x is not RANDOM)
            raise NotMarginalised(
                f"The length of a tensor changes with the value of {listed(names)}, as that of "
                "x[:k] or x[x > 0] does. Keep all its elements, and use pm.math.switch.",
                names,
            )
        return np.shape(self.value(var))

    def _inferred_shape(self, var: Variable) -> Shape:
        """Return the shape of a random variable without drawing it."""
        if None not in var.type.shape:
            return tuple(var.type.shape)
        node = var.owner
        if isinstance(node.op, RandomVariable) and node.op.ndim_supp == 0:
            size = self.value(node.op.size_param(node))
            parameters = zip(node.op.dist_params(node), node.op.ndims_params, strict=True)
            shapes = [self.shape(x)[: x.ndim - core] for x, core in parameters]
            return np.broadcast_shapes(*shapes) if size is None else tuple(map(int, size))
        graph = FunctionGraph(outputs=[var.shape], copy_inputs=False, features=[ShapeFeature()])
        rewrite_graph(graph, include=("canonicalize",))
        (shape,) = graph.outputs
        if any(x.owner and x.owner.op == node.op for x in ancestors([shape]) if x.type == var.type):
            raise NotMarginalised(
                f"The shape of {var} is not known until it is drawn. Give it a `shape`."
            )
        return tuple(map(int, self.value(shape)))

    def roots(self, var: Variable) -> frozenset[Variable]:
        """Return the inputs of a variable that are not constant."""
        stack = [var]
        while stack:
            x = stack.pop()
            if x in self._roots:
                continue
            if x.owner is None:
                root = RANDOM if isinstance(x.type, RandomType) else x
                self._roots[x] = frozenset([] if isinstance(x, Constant) else [root])
            elif waiting := [y for y in x.owner.inputs if y not in self._roots]:
                stack += [x, *waiting]
            else:
                self._roots[x] = frozenset().union(*(self._roots[y] for y in x.owner.inputs))
        return self._roots[var]

    def rebuild(self, outputs: Iterable[Variable], new: dict[Variable, Variable]) -> list[Variable]:
        """Copy a graph with the replacements `new`, to which it adds.

        Fixed shapes become constants. After that a variable depends on another only if it reads
        its values. What needs no change is not copied.
        """
        outputs = list(outputs)
        for node in toposort(outputs, blockers=new):
            inputs = [new.get(x, x) for x in node.inputs]
            op = node.op
            if isinstance(op, ShapeOp | Shape_i) and not self.shapes.varies(inputs[0]):
                shape = np.array(self.shape(inputs[0]), dtype="int64")
                value = shape[op.i] if isinstance(op, Shape_i) else shape
                results = [constant_like(node.outputs[0], value)]
                self.shapes_of[results[0]] = (inputs[0], getattr(op, "i", slice(None)))
            elif isinstance(op, IfElse) and not self.roots(inputs[0]):  # it has no batched form
                condition, *branches = inputs
                results = branches[: op.n_outs] if self.value(condition) else branches[op.n_outs :]
            else:
                reads_a_shape = isinstance(op, Elemwise) and isinstance(op.scalar_op, ps.Second)
                if reads_a_shape and not self.shapes.varies(inputs[0]):
                    inputs[0] = constant_like(inputs[0], np.zeros(self.shape(inputs[0])))
                results = _with_inputs(node, inputs).outputs
            for old, result in zip(node.outputs, results, strict=True):
                new.setdefault(old, result)
        return [new.get(x, x) for x in outputs]

    def flatten(
        self, outputs: list[Variable], new: dict[Variable, Variable], keep: Callable[[Apply], bool]
    ) -> list[Variable]:
        """Like `rebuild`, with every `OpFromGraph` written out that is not to be kept."""
        for node in toposort(outputs, blockers=new):
            if isinstance(node.op, OpFromGraph) and not keep(node):
                inputs = self.rebuild(node.inputs, new)
                inner = dict(zip(node.op.inner_inputs, inputs, strict=True))
                flat = self.rebuild(node.op.inner_outputs, inner)
                flat = self.flatten(flat, {x: x for x in inputs}, keep)
                new.update(zip(node.outputs, flat, strict=True))
        return self.rebuild(outputs, new)

    def copy(self) -> "Evaluator":
        """Return a copy, for graphs that this one need not remember."""
        other = Evaluator(self.known)
        other.shapes_of = dict(self.shapes_of)
        other._roots = dict(self._roots)
        other.shapes = Shapes(self.shapes.known)
        return other

    def inline(self, node: Apply) -> list[Variable]:
        """Return the outputs of an `OpFromGraph` node, written out in terms of its inputs."""
        inputs = dict(zip(node.op.inner_inputs, node.inputs, strict=True))
        return self.rebuild(node.op.inner_outputs, inputs)


def _with_inputs(node: Apply, inputs: list[Variable]) -> Apply:
    """Return a node like this one on other inputs, or the node itself if they are its own."""
    pairs = list(zip(inputs, node.inputs, strict=True))
    if isinstance(node, Apply) and all(x is y for x, y in pairs):  # inner graphs have frozen nodes
        return node
    if all(x.type == y.type for x, y in pairs):
        return Apply(node.op, inputs, [x.type(name=x.name) for x in node.outputs])
    return node.op.make_node(*inputs)


def constant_like(var: Variable, value: object) -> Variable:
    """Return a constant with the type and the name of a variable."""
    if isinstance(var.type, TensorType):
        value = np.array(value, dtype=var.dtype)
    return var.type.make_constant(value, name=var.name)
