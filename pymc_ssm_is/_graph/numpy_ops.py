"""One PyTensor node as a NumPy function, without compiling it, and always in double precision."""

import functools
import threading
from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.scalar as ps
import scipy.special
from pymc.logprob.utils import CheckParameterValue
from pytensor.compile.ops import TypeCastingOp
from pytensor.graph import Apply, Variable
from pytensor.graph.op import HasInnerGraph
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorType
from pytensor.tensor.basic import AllocEmpty
from pytensor.tensor.elemwise import CAReduce, Elemwise

from .._density.operations import log1mexp

#: From the values of some variables to those of others. Most values are arrays, but a variable may
#: also hold a slice, None or a generator.
Function = Callable[..., list[Any]]

_WITHOUT_UFUNC: dict[str, Callable[..., np.ndarray]] = {
    "Second": lambda x, y: y + np.zeros(np.shape(x), dtype=y.dtype),
    "Identity": lambda x: x,
    "Cast": lambda x: x,
    "Softplus": lambda x: np.logaddexp(0.0, x),
    "Log1mexp": log1mexp,
    # Unlike np.clip if the bounds cross, as they do where pm.Censored passes x for an absent one.
    "Clip": lambda x, low, high: np.where(x < low, low, np.where(x > high, high, x)),
    # A nonlinear transition's draw, of which only the shape can matter here.
    "Draw": lambda *args: np.ones(np.broadcast(*args).shape),
}


def elementwise_function(op: ps.ScalarOp) -> Callable[..., np.ndarray] | None:
    """Return NumPy's counterpart of a scalar Op, if it has one."""
    function = _WITHOUT_UFUNC.get(type(op).__name__)
    if function is None and getattr(op, "nfunc_spec", None):
        name = op.nfunc_spec[0]
        function = getattr(scipy.special if "." in name else np, name.rpartition(".")[2])
        if isinstance(op, ps.Add | ps.Mul):  # these take any number of arguments
            function = functools.partial(lambda f, *args: functools.reduce(f, args), function)
    return function


def is_real(node: Apply) -> bool:
    """Return whether all inputs of a node are real. Some gradients have complex ones."""
    return not any(x.dtype.startswith("complex") for x in node.inputs)


def node_function(node: Apply) -> Function:
    """Return a function from the values of a node's inputs to those of its outputs."""
    op = node.op
    if isinstance(op, CheckParameterValue):
        return lambda x, *conditions: [x if all(conditions) else np.full(np.shape(x), -np.inf)]
    if isinstance(op, TypeCastingOp | CheckAndRaise):
        return lambda x, *conditions: [x]
    if isinstance(op, AllocEmpty):
        return lambda *shape: [np.zeros(shape, dtype=op.dtype)]
    if isinstance(op, Elemwise) and is_real(node) and (f := elementwise_function(op.scalar_op)):
        dtype = node.outputs[0].dtype
        if dtype.startswith("float"):  # PyTensor would take the log of a small integer in float32
            return lambda *args: [np.asarray(f(*(np.asarray(x, float) for x in args)), float)]
        return lambda *args: [np.asarray(f(*args)).astype(dtype, copy=False)]
    if isinstance(op, CAReduce) and not node.inputs[0].ndim:  # which its own Python cannot do
        return lambda x: [np.asarray(x, dtype=node.outputs[0].dtype)]
    if type(getattr(op, "core_op", None)).__name__ == "Solve" and op.core_op.assume_a == "gen":
        return _solving_all_at_once(node)
    return _by_own_python(node)


def _solving_all_at_once(node: Apply) -> Function:
    """Return a batch of linear solves as one call. PyTensor would loop over them in Python."""
    one_by_one, takes_vectors = _by_own_python(node), node.op.core_op.b_ndim == 1

    def run(a: np.ndarray, b: np.ndarray) -> list[np.ndarray]:
        try:
            x = np.linalg.solve(a, b[..., None] if takes_vectors else b)
        except np.linalg.LinAlgError:  # what a singular matrix gives is PyTensor's to say
            return one_by_one(a, b)
        return [x[..., 0] if takes_vectors else x]

    return run


def _by_own_python(node: Apply) -> Function:
    """Return a node as a function that runs the Op's own Python implementation."""
    op = node.op
    if isinstance(op, HasInnerGraph):
        op = op.clone()  # running a scan rewrites its inner graph
    elif isinstance(getattr(op, "core_op", None), HasInnerGraph):
        op = type(op)(op.core_op.clone(), signature=op.signature)
        node = Apply(op, node.inputs, [x.type() for x in node.outputs])
    storage: dict[Variable, list[object]] = {x: [None] for x in (*node.inputs, *node.outputs)}
    thunk = op.make_thunk(node, storage, {x: [True] for x in storage}, [], impl="py")
    lock = threading.Lock()  # all calls share the storage

    def run(*args: object) -> list[object]:
        with lock:
            for x, value in zip(node.inputs, args, strict=True):
                storage[x][0] = np.asarray(value) if isinstance(x.type, TensorType) else value
            thunk()
            results = [storage[x][0] for x in node.outputs]
            for cell in storage.values():
                cell[0] = None
        return results

    return run
