"""A PyTensor graph as a plain Python function.

PyTensor takes seconds to compile the few operations between the hyperparameters and the kernel.
Written out as NumPy calls they are ready in a millisecond, and run in microseconds.
"""

import functools
from collections.abc import Sequence
from typing import cast

import numpy as np
from pytensor.compile.builders import OpFromGraph
from pytensor.graph import Apply, Op, Variable, vectorize_graph
from pytensor.graph.traversal import toposort
from pytensor.scan.op import Scan
from pytensor.tensor import TensorType

from .._compat import indices_of
from .evaluator import Evaluator
from .lock import LOCK
from .numpy_ops import Function, elementwise_function, is_real, node_function
from .shapes import Shapes
from .stabilised import with_stabilised

_INFIX = {"Add": "+", "Mul": "*", "Sub": "-", "TrueDiv": "/", "LT": "<", "GT": ">", "LE": "<="}
_INFIX |= {"GE": ">=", "EQ": "==", "NEQ": "!=", "AND": "&", "OR": "|"}


def _is_float(var: Variable) -> bool:
    return str(getattr(var.type, "dtype", "")).startswith("float")


def _over_draws(op: Scan) -> Function:
    """Return a scan over a first axis of draws, with each step done for all of them at once."""
    info = op.info
    step = _vectorised(op.inner_inputs, (), op.inner_outputs)
    taps = [*info.mit_sot_in_slices, *info.sit_sot_in_slices]
    unread_outputs = op.inner_outputs[len(taps) :]

    def run(*args: np.ndarray) -> list[np.ndarray]:
        """Return the traces that later steps read, and then those that none does."""
        count = max(map(len, args))
        steps = int(args[0].flat[0])
        given = [np.broadcast_to(x, (count, *x.shape[1:])) for x in args]
        traces = [np.array(x) for x in (*op.outer_mitsot(given), *op.outer_sitsot(given))]
        unread: list[list[np.ndarray]] = [[] for _ in unread_outputs]
        for t in range(steps):
            now = [x[:, t] for x in op.outer_seqs(given)]
            for trace, lags in zip(traces, taps, strict=True):
                now += [trace[:, t + lag - min(lags)] for lag in lags]
            values = step(*now, *op.outer_non_seqs(given))
            for trace, lags, value in zip(traces, taps, values, strict=False):
                trace[:, t - min(lags)] = value
            for kept, var, value in zip(unread, unread_outputs, values[len(taps) :], strict=True):
                own_shape = np.shape(value)[np.ndim(value) - var.ndim :]
                kept.append(np.broadcast_to(value, (count, *own_shape)))
        return [*traces, *(np.stack(x, axis=1) for x in unread)]

    return run


def _general(node: Apply) -> Function:
    """Return a function for a node that has no source of its own."""
    op = node.op
    core = getattr(op, "core_op", None)
    if isinstance(op, OpFromGraph):
        return numpy_function(op.inner_inputs, op.inner_outputs)
    if isinstance(core, Scan) and op.batch_ndim(node) == 1 and not core.info.as_while:
        info = core.info
        if info.n_mit_sot + info.n_sit_sot + info.n_nit_sot == len(node.outputs):
            return _over_draws(core)
    return node_function(node)


class _Writer:
    """Writes a graph as source, node by node.

    Every float in the source is a double, and a scalar need not be an array.
    """

    def __init__(self, inputs: Sequence[Variable]) -> None:
        #: The variables that depend on the inputs. All others are constants, held in the scope.
        self.names = {x: f"a{i}" for i, x in enumerate(inputs)}
        self.scope: dict[str, object] = {"np": np}
        self.lines = [
            f"{name} = np.asarray({name}, {'float' if _is_float(x) else None})[()]"
            for x, name in self.names.items()
            if isinstance(x.type, TensorType)
        ]
        self._fixed = Evaluator()
        self._held: dict[object, str] = {}
        self._written: dict[tuple[Op, str], list[str]] = {}

    def _hold(self, value: object) -> str:
        """Put a value into the scope, once, and return its name there."""
        key = (type(value), repr(value)) if isinstance(value, np.generic) else id(value)
        name = self._held.setdefault(key, f"c{len(self.scope)}")
        self.scope.setdefault(name, value)
        return name

    def name(self, var: Variable, as_float: bool = False) -> str:
        """Return the source that stands for a variable."""
        if var in self.names:
            cast = as_float and not _is_float(var)
            return f"np.float64({self.names[var]})" if cast else self.names[var]
        value = self._fixed.value(var)
        if isinstance(var.type, TensorType):
            value = np.asarray(value, float if as_float or _is_float(var) else None)[()]
        return self._hold(value)

    def _elementwise(self, node: Apply) -> str | None:
        """Return the source of an elementwise node, if it has a plain one."""
        op = node.op.scalar_op
        out = node.outputs[0]
        kind = type(op).__name__
        if not _is_float(out):
            if out.dtype != "bool" or kind not in _INFIX:
                return None
            return f" {_INFIX[kind]} ".join(map(self.name, node.inputs))
        args = [self.name(x, as_float=True) for x in node.inputs]
        if kind in _INFIX:
            return f" {_INFIX[kind]} ".join(args)
        if kind == "Switch" and not out.ndim:
            return f"{args[1]} if {self.name(node.inputs[0])} else {args[2]}"
        if kind in ("Cast", "Identity") or (kind == "Second" and not out.ndim):
            return args[-1]
        function = elementwise_function(op)
        return None if function is None else f"{self._hold(function)}({', '.join(args)})"

    def _expression(self, node: Apply) -> str | None:
        """Return the source of the commonest operations, whose general form is slow."""
        op = node.op
        kind = type(op).__name__
        if kind == "Elemwise":
            return self._elementwise(node) if is_real(node) else None
        if not node.inputs:
            return None
        first = self.name(node.inputs[0])
        fixed = not any(x in self.names for x in node.inputs[1:])
        if kind == "DimShuffle" and list(op.shuffle) == list(range(node.inputs[0].ndim)):
            axes = ["None" if axis == "x" else ":" for axis in op.new_order]
            return f"{first}[{', '.join(axes)}]" if axes else first
        if kind == "Reshape" and fixed:
            return f"{first}.reshape({tuple(self._fixed.value(node.inputs[1]).tolist())})"
        if kind == "Subtensor" and fixed:
            return f"{first}[{self._hold(indices_of(node, self._fixed.value))}]"
        if kind in ("Sum", "All") and not node.inputs[0].ndim:
            return first if node.inputs[0].dtype == node.outputs[0].dtype else None
        if kind == "All" or (kind == "Sum" and _is_float(node.inputs[0])):
            reduce = "add" if kind == "Sum" else "logical_and"
            return f"np.{reduce}.reduce({first}, {op.axis})"
        if kind == "MakeVector" and (_is_float(node.outputs[0]) or op.dtype == "bool"):
            parts = (self.name(x, op.dtype != "bool") for x in node.inputs)
            return f"np.array([{', '.join(parts)}])"
        is_identity = kind in ("SpecifyShape", "SpecifyAssumptions", "ViewOp", "ScalarFromTensor")
        return first if is_identity else None

    def write(self, node: Apply) -> None:
        """Add the line for a node, unless an equal node has one."""
        arguments = ", ".join(map(self.name, node.inputs))
        key = (node.op, arguments)
        if key not in self._written:
            results = [f"v{len(self.lines)}_{i}" for i in range(len(node.outputs))]
            if (text := self._expression(node)) is not None:
                self.lines.append(f"{results[0]} = {text}")
            else:
                f = _general(node)
                self.lines.append(f"{', '.join(results)}, = {self._hold(f)}({arguments})")
            self._written[key] = results
        self.names.update(zip(node.outputs, self._written[key], strict=True))


def numpy_function(inputs: Sequence[Variable], outputs: Sequence[Variable]) -> Function:
    """Return a function of the inputs that gives the outputs. What is constant is done once."""
    writer = _Writer(inputs)
    arguments = ", ".join(writer.names.values())
    for node in toposort(outputs, blockers=inputs):
        if any(x in writer.names for x in node.inputs):
            writer.write(node)
    body = [*writer.lines, f"return [{', '.join(map(writer.name, outputs))}]"]
    lines = [f"def run({arguments}):", "    with np.errstate(all='ignore'):"]
    lines += [f"        {line}" for line in body]
    exec("\n".join(lines), writer.scope)
    return cast(Function, writer.scope["run"])


def stable_function(inputs: Sequence[Variable], outputs: Sequence[Variable]) -> Function:
    """Do the same, with PyTensor's stabilising rewrites wherever an output is not finite."""
    return with_stabilised(functools.partial(numpy_function, inputs), outputs)


def _vectorised(
    inputs: Sequence[Variable], shared: Sequence[Variable], outputs: Sequence[Variable]
) -> Function:
    batch = [TensorType(x.dtype, (None, *x.type.shape))() for x in inputs]
    new = dict(zip(inputs, batch, strict=True))
    return numpy_function(
        [*batch, *shared], vectorize_graph(list(outputs), new) if new else outputs
    )


def _draw_by_draw(
    inputs: Sequence[Variable], shared: Sequence[Variable], outputs: Sequence[Variable]
) -> Function:
    one = numpy_function([*inputs, *shared], outputs)

    def run(*args: np.ndarray) -> list[np.ndarray]:
        own, fixed = args[: len(inputs)], args[len(inputs) :]
        count = max(map(len, own))
        batch = [np.broadcast_to(x, (count, *x.shape[1:])) for x in own]
        results = [one(*draw, *fixed) for draw in zip(*batch, strict=True)]
        return [np.stack(x) for x in zip(*results, strict=True)]

    return run


def _for_many(
    inputs: Sequence[Variable], shared: Sequence[Variable], outputs: Sequence[Variable]
) -> Function:
    """Return the vectorised function, or a loop over the draws where that fails."""

    @functools.cache
    def loop() -> Function:
        with LOCK:
            return _draw_by_draw(inputs, shared, outputs)

    if Shapes().any_varies(list(outputs)):
        return loop()
    # Not every Op can be vectorised, and each of the others fails in its own way.
    try:
        vectorised = _vectorised(inputs, shared, outputs)
    except Exception:
        return loop()

    def run(*args: np.ndarray) -> list[np.ndarray]:
        try:
            return vectorised(*args)
        except Exception:
            return loop()(*args)

    return run


def vectorised_function(
    inputs: Sequence[Variable], outputs: Sequence[Variable], shared: Sequence[Variable] = ()
) -> Function:
    """Return a function of `inputs` with a new first axis, and then of `shared` as they are.

    An output that reads none of `inputs` may lack that axis.
    """
    return _for_many(inputs, shared, outputs) if inputs else numpy_function(shared, outputs)


def batched_function(
    inputs: Sequence[Variable], outputs: Sequence[Variable], shared: Sequence[Variable] = ()
) -> Function:
    """Do the same, with PyTensor's stabilising rewrites wherever an output is not finite."""
    return with_stabilised(lambda graphs: vectorised_function(inputs, graphs, shared), outputs)
