"""PyMC's own log density of a model, and its gradient, without waiting for a compiler."""

import functools
from typing import NamedTuple

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
from pymc.exceptions import TruncationError
from pymc.logprob.utils import ParameterValueError
from pymc.pytensorf import compile as compile_graph
from pymc.pytensorf import rewrite_pregrad
from pytensor.compile.mode import Mode, get_mode
from pytensor.gradient import NullTypeGradError
from pytensor.graph import rewrite_graph
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import graph_inputs, toposort
from pytensor.scalar import Cast
from pytensor.tensor.elemwise import DimShuffle, Elemwise

#: PyMC's rewrites, less those that only serve compiled code, with each Op run by its own Python.
_REWRITTEN = Mode(
    linker="py",
    optimizer=get_mode("FAST_RUN").provided_optimizer.excluding(
        "fusion", "inplace", "cxx_only", "BlasOpt", "numba"
    ),
)
PLAIN = Mode(linker="py", optimizer="minimum_compile")


class Value(NamedTuple):
    """A log density, and its gradient by the name of each variable that has one."""

    value: float
    gradient: dict[str, np.ndarray]
    #: A bound on the rounding errors in that gradient, if they have been measured.
    errors: dict[str, np.ndarray] | None = None


def draw(dist, rng):
    """Return a draw, or where PyMC can make none a point within the support."""
    try:
        return compile_graph([], dist, mode=PLAIN, random_seed=int(rng.integers(2**31)))()
    except (NotImplementedError, OverflowError, TruncationError):
        centre = compile_graph([], support_point(dist), mode=PLAIN)()
        return centre + rng.random(centre.shape) if centre.dtype.kind == "f" else centre


def _thunk(node, cells):
    """Return what runs a node. The checks of `Elemwise` would take ten times as long as NumPy."""
    if isinstance(node.op, Elemwise) and all(x.dtype in ("float64", "bool") for x in node.outputs):
        name, arity, _ = getattr(node.op.scalar_op, "nfunc_spec", None) or ("", 0, 0)
        is_variadic = name in ("add", "multiply")
        has_floats = any(x.dtype == "float64" for x in node.inputs)
        if hasattr(np, name) and (is_variadic or arity == len(node.inputs)) and has_floats:
            f, inputs, out = getattr(np, name), [cells[x] for x in node.inputs], cells[node.out]
            dtype = node.out.dtype

            def run():
                values = [x[0] for x in inputs]
                out[0] = np.asarray(
                    functools.reduce(f, values) if is_variadic else f(*values), dtype
                )

            return run
    # Running a scan rewrites its inner graph, which the model would then be left with.
    op = node.op.clone() if isinstance(node.op, HasInnerGraph) else node.op
    return op.make_thunk(
        node, cells, {x: [True] for x in (*node.inputs, *node.outputs)}, [], impl="py"
    )


def _interpreted(inputs, outputs):
    """Return a function that runs a graph as it stands, as far as its inputs have changed."""
    nodes = list(toposort(outputs))
    cells = {x: [None] for x in (*inputs, *(y for node in nodes for y in node.outputs))}
    for x in set(graph_inputs(outputs)) - cells.keys():
        cells[x] = [x.data if hasattr(x, "data") else x.get_value()]
    thunks = {node: _thunk(node, cells) for node in nodes}
    last = {}

    @functools.cache
    def thunks_after(changed):
        stale, found = set(changed), []
        for node in nodes:
            if not stale.isdisjoint(node.inputs):
                stale.update(node.outputs)
                found.append(thunks[node])
        return found

    def run(*values):
        given = dict(zip(inputs, values, strict=True))
        changed = frozenset(x for x in inputs if last.get(x) is not given[x])
        due = thunks_after(changed) if last else thunks.values()
        last.clear()  # in case a node raises
        for x in changed:
            cells[x][0] = given[x]
        for thunk in due:
            thunk()
        last.update(given)
        return [np.array(cells[x][0]) for x in outputs]

    return run


def _compiled(inputs, outputs):
    return compile_graph(list(inputs), outputs, mode=_REWRITTEN, on_unused_input="ignore")


def _is_single(var):
    op = getattr(var.owner, "op", None)
    return var.dtype == "float32" and isinstance(op, Elemwise | DimShuffle)


def _widened(var):
    if not _is_single(var) or isinstance(getattr(var.owner.op, "scalar_op", None), Cast):
        return var.astype("float64")
    return var.owner.op(*map(_widened, var.owner.inputs))


def _doubled(graph):
    """Return a graph without the rounding of log(0.5), which PyTensor takes in single precision.

    A large factor, such as an extreme shape, would magnify that.
    """
    new = {}
    for node in toposort([graph]):
        inputs = [new.get(x, x) for x in node.inputs]
        if isinstance(node.op, Elemwise) and node.outputs[0].dtype == "float64":
            inputs = [_widened(x) if _is_single(x) else x for x in inputs]
        if inputs != node.inputs:
            clone = node.clone_with_new_inputs(inputs, strict=False)
            new.update(zip(node.outputs, clone.outputs, strict=True))
    return new.get(graph, graph)


def _before_gradients(graph):
    """Rewrite as PyMC does. On PyTensor 2 that may never end, unless shapes are tracked too."""
    if pytensor.__version__.startswith("2."):
        return rewrite_graph(graph, include=("ShapeOpt", "canonicalize", "stabilize"))
    return rewrite_pregrad(graph)


def _gradients(cost, values):
    """Return the gradients by those of these variables for which PyTensor has one."""
    try:
        found = pt.grad(cost, list(values.values()), disconnected_inputs="ignore")
    except (NullTypeGradError, NotImplementedError):
        parts = [_gradients(cost, {k: x}) for k, x in values.items()] if len(values) > 1 else []
        return {k: x for part in parts for k, x in part.items()}
    return dict(zip(values, found, strict=True))


def natural(model, point):
    """Return the free variables on their own scales, given their unconstrained values."""
    run = _interpreted(model.value_vars, model.replace_rvs_by_values(model.free_RVs))
    names = [x.name for x in model.free_RVs]
    return dict(zip(names, run(*(point[x] for x in names)), strict=True))


class Density:
    """The log density of a model, without some of its terms, at its unconstrained values.

    It takes the names of the free variables. Each way to work it out is dearer than the one before,
    and closer to what `pm.sample` runs.
    """

    def __init__(self, model, without=()):
        self._values = {x.name: model.rvs_to_values[x] for x in model.free_RVs}
        terms = [x for x in model.basic_RVs + model.potentials if x.name not in without]
        self._logp = model.logp(terms)

    def value_only(self, point):
        """Run the graph as PyMC writes it, but all in double precision."""
        return self._call(self._value_only, [], point)

    def stabilised(self, point):
        """Run it, and its gradient, after the rewrites that come before PyMC differentiates."""
        return self._call(self._stabilised, self._in_double[1], point)

    def compiled(self, point):
        """Run those two in PyMC's own precision, after all other rewrites too."""
        return self._call(self._compiled, self._as_written[1], point)

    def compiled_in_double(self, point):
        """Do the same in double precision."""
        return self._call(self._compiled_in_double, self._in_double[1], point)

    def error(self, point):
        """Return the message of any `ValueError` that the compiled graphs raise."""
        try:
            self._compiled(*(point[x] for x in self._values))
        except ValueError as error:
            return str(error)
        return ""

    def _with_gradients(self, logp):
        cost = _before_gradients(logp)
        real = {k: x for k, x in self._values.items() if x.dtype.startswith("float")}
        gradients = _gradients(cost, real) if real else {}
        return [cost, *gradients.values()], list(gradients)

    @functools.cached_property
    def _in_double(self):
        return self._with_gradients(_doubled(self._logp))

    @functools.cached_property
    def _as_written(self):
        return self._with_gradients(self._logp)

    @functools.cached_property
    def _value_only(self):
        return _interpreted(self._values.values(), [_doubled(self._logp)])

    @functools.cached_property
    def _stabilised(self):
        return _interpreted(self._values.values(), self._in_double[0])

    @functools.cached_property
    def _compiled(self):
        return _compiled(self._values.values(), self._as_written[0])

    @functools.cached_property
    def _compiled_in_double(self):
        return _compiled(self._values.values(), self._in_double[0])

    def _call(self, function, names, point):
        try:
            with np.errstate(all="ignore"):
                value, *gradients = function(*(point[x] for x in self._values))
        except (ValueError, ArithmeticError, AssertionError, IndexError) as error:
            value = -np.inf if isinstance(error, ParameterValueError) else np.nan
            gradients = [np.nan * point[x] for x in names]
        return Value(float(value), dict(zip(names, gradients, strict=True)))
