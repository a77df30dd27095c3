"""Work out PyTensor graphs with NumPy, without compiling them, and always in double precision."""

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.scalar as ps
import scipy.special
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.logprob.utils import CheckParameterValue
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.ops import TypeCastingOp
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph import Apply, Constant, FunctionGraph, Variable, rewrite_graph
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import ancestors, toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorType
from pytensor.tensor.basic import AllocEmpty
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.rewriting.shape import ShapeFeature
from pytensor.tensor.shape import Shape, Shape_i

from .._errors import ModelError

#: Stands for every random number generator among the roots of a graph.
RANDOM = object()

_WITHOUT_UFUNC: dict[str, Callable[..., Any]] = {
    "Second": lambda x, y: np.broadcast_arrays(x, y)[1],
    "Identity": lambda x: x,
    "Cast": lambda x: x,
    "Softplus": lambda x: np.logaddexp(0.0, x),
    "Log1mexp": lambda x: np.where(x < -0.5, np.log1p(-np.exp(x)), np.log(-np.expm1(x))),
    "Clip": np.clip,
    "Draw": lambda *args: np.ones(np.broadcast(*args).shape),
}


def is_random(node: Apply | None) -> bool:
    return node is not None and isinstance(node.op, RandomVariable | SymbolicRandomVariable)


def _elementwise(node: Apply) -> Callable[..., Any] | None:
    op = node.op.scalar_op
    function = _WITHOUT_UFUNC.get(type(op).__name__)
    if function is None and getattr(op, "nfunc_spec", None):
        name = op.nfunc_spec[0]
        function = getattr(scipy.special if "." in name else np, name.rpartition(".")[2])
        if isinstance(op, ps.Add | ps.Mul):
            function = functools.partial(lambda f, *args: functools.reduce(f, args), function)
    if function is None:
        return None
    dtype = node.outputs[0].dtype
    if dtype.startswith("float"):  # PyTensor would take the log of a small integer in float32
        return lambda *args: [np.asarray(function(*(np.asarray(x, float) for x in args)), float)]
    return lambda *args: [np.asarray(function(*args)).astype(dtype, copy=False)]


def node_function(node: Apply) -> Callable[..., list[Any]]:
    """Return a function from the values of a node's inputs to those of its outputs."""
    op = node.op
    if isinstance(op, CheckParameterValue):
        return lambda x, *conditions: [x if all(conditions) else np.full(np.shape(x), -np.inf)]
    if isinstance(op, TypeCastingOp | CheckAndRaise):
        return lambda x, *conditions: [x]
    if isinstance(op, AllocEmpty):
        return lambda *shape: [np.zeros(shape, dtype=op.dtype)]
    if isinstance(op, OpFromGraph):
        return numpy_function(op.inner_inputs, op.inner_outputs)
    if isinstance(op, Elemwise) and (function := _elementwise(node)):
        return function
    if isinstance(op, HasInnerGraph):
        op = op.clone()  # running a scan rewrites its inner graph
    storage: dict[Variable, list[Any]] = {x: [None] for x in (*node.inputs, *node.outputs)}
    thunk = op.make_thunk(node, storage, {x: [True] for x in storage}, [], impl="py")

    def run(*args: Any) -> list[Any]:
        for x, value in zip(node.inputs, args, strict=True):
            storage[x][0] = value
        thunk()
        results = [storage[x][0] for x in node.outputs]
        for cell in storage.values():
            cell[0] = None
        return results

    return run


def _root_value(x: Variable) -> Any:
    if isinstance(x, Constant | SharedVariable):
        return x.data if isinstance(x, Constant) else x.get_value(borrow=True)
    raise KeyError(f"No value for {x}")


def numpy_function(
    inputs: Sequence[Variable], outputs: Sequence[Variable]
) -> Callable[..., list[Any]]:
    """Return a function of the inputs that gives the outputs. What is constant is done once."""
    moving, steps = set(inputs), []
    fixed = Evaluator()
    for node in toposort(outputs, blockers=inputs):
        if moving.intersection(node.inputs):
            moving.update(node.outputs)
            steps.append((node_function(node), node.inputs, node.outputs))
    needed = [x for _, arguments, _ in steps for x in arguments] + list(outputs)
    constants = {x: fixed.value(x) for x in needed if x not in moving}

    def run(*args: Any) -> list[Any]:
        values = constants | dict(zip(inputs, map(np.asarray, args), strict=True))
        with np.errstate(all="ignore"):
            for function, arguments, results in steps:
                values.update(zip(results, function(*[values[x] for x in arguments]), strict=True))
        return [values[x] for x in outputs]

    return run


class Evaluator:
    """The values of variables at one point, and the roots that each depends on.

    A random variable counts as zeros, since only its shape can matter.
    """

    def __init__(self, point: Mapping[Variable, Any] | None = None) -> None:
        self.known: dict[Variable, Any] = dict(point or {})
        self._roots: dict[Variable, frozenset[Any]] = {}

    def value(self, var: Variable) -> Any:
        stack = [var]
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
            else:
                with np.errstate(all="ignore"):
                    results = node_function(node)(*(self.known[y] for y in node.inputs))
                self.known.update(zip(node.outputs, results, strict=True))
        return self.known[var]

    def shape(self, var: Variable) -> tuple[int, ...]:
        return np.shape(self.value(var))

    def _inferred_shape(self, var: Variable) -> tuple[int, ...]:
        if None not in var.type.shape:
            return tuple(var.type.shape)
        node = var.owner
        if isinstance(node.op, RandomVariable) and node.op.ndim_supp == 0:
            size = self.value(node.op.size_param(node))
            shapes = [self.shape(x) for x in node.op.dist_params(node)]
            return np.broadcast_shapes(*shapes) if size is None else tuple(map(int, size))
        graph = FunctionGraph(outputs=[var.shape], copy_inputs=False, features=[ShapeFeature()])
        rewrite_graph(graph, include=("canonicalize",))
        (shape,) = graph.outputs
        if any(x.owner and x.owner.op == node.op for x in ancestors([shape]) if x.type == var.type):
            raise ModelError(
                f"The shape of {var} is not known until it is drawn. Give it a `shape`."
            )
        return tuple(map(int, self.value(shape)))

    def roots(self, var: Variable) -> frozenset[Any]:
        """Return the inputs of a variable that are not constant."""
        stack = [var]
        while stack:
            x = stack.pop()
            if x in self._roots:
                continue
            if x.owner is None:
                random = isinstance(x.type, RandomType)
                own = () if isinstance(x, Constant) else (RANDOM if random else x,)
                self._roots[x] = frozenset(own)
            elif waiting := [y for y in x.owner.inputs if y not in self._roots]:
                stack += [x, *waiting]
            else:
                self._roots[x] = frozenset().union(*(self._roots[y] for y in x.owner.inputs))
        return self._roots[var]

    def rebuild(self, outputs: Iterable[Variable], new: dict[Variable, Variable]) -> list[Variable]:
        """Copy a graph with the replacements `new`, to which it adds. Shapes become constants.

        After that a variable depends on another only if it reads its values. What needs no change
        is not copied.
        """
        outputs = list(outputs)
        for node in toposort(outputs, blockers=new):
            inputs = [new.get(x, x) for x in node.inputs]
            op = node.op
            if isinstance(op, Shape | Shape_i):
                shape = np.array(self.shape(inputs[0]), dtype="int64")
                value = shape[op.i] if isinstance(op, Shape_i) else shape
                results = [constant_like(node.outputs[0], value)]
            else:
                if isinstance(op, Elemwise) and isinstance(op.scalar_op, ps.Second):
                    inputs[0] = constant_like(inputs[0], np.zeros(self.shape(inputs[0])))
                results = _with_inputs(node, inputs).outputs
            for old, result in zip(node.outputs, results, strict=True):
                new.setdefault(old, result)
        return [new.get(x, x) for x in outputs]

    def inline(self, node: Apply) -> list[Variable]:
        """Return the outputs of an `OpFromGraph` node, written out in terms of its inputs."""
        inputs = dict(zip(node.op.inner_inputs, node.inputs, strict=True))
        return self.rebuild(node.op.inner_outputs, inputs)


def _with_inputs(node: Apply, inputs: list[Variable]) -> Apply:
    pairs = list(zip(inputs, node.inputs, strict=True))
    if isinstance(node, Apply) and all(x is y for x, y in pairs):  # inner graphs have frozen nodes
        return node
    if all(x.type == y.type for x, y in pairs):
        return Apply(node.op, inputs, [x.type(name=x.name) for x in node.outputs])
    return node.op.make_node(*inputs)


def constant_like(var: Variable, value: Any) -> Variable:
    if isinstance(var.type, TensorType):
        value = np.array(value, dtype=var.dtype)
    return var.type.make_constant(value, name=var.name)
