"""The Op that holds the marginal log-likelihood."""

import functools
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile import optdb
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph import Apply, FunctionGraph, Variable, node_rewriter
from pytensor.graph.rewriting.basic import in2out
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key
from pytensor.tensor.rewriting.basic import register_specialize

from .._arrays import Array, Index, Ints
from .._compat import DifferentiableOp, OutputStorage, SymbolicShape
from .._density.source import Density
from .._kernels import evaluate
from .._kernels.compile import jit
from .._kernels.compile.addresses import caller, publish
from .._kernels.dispatch.columns import REPORT_WIDTH
from .._types import Function, TensorLike
from . import jax_callback
from .addresses import address_table, likelihood_kernel
from .fixed_seed_estimator import Driver, FixedSeedEstimator, Passes, Sampler
from .program import Program

_call_evaluate = caller(evaluate.SIGNATURE)
#: The Op's inputs, with their dtypes and ranks. `_kernels.evaluate.evaluate` describes them.
_INPUTS = {
    "inputs": ("float64", 1),
    "indices": ("uint32", 1),
    "numbers": ("float64", 1),
    "settings": ("int64", 1),
    "scales": ("float64", 3),
    "site_table": ("float64", 2),
}


class LikelihoodOp(DifferentiableOp):
    """An Op that gives a log-likelihood, and its gradient by the first input.

    A point with no valid likelihood has the value -inf and the gradient 0.
    """

    #: If false, the second output is empty.
    gradient = True

    def with_gradient(self, gradient: bool) -> "LikelihoodOp":
        return self

    def evaluate(self, *arrays: np.ndarray) -> tuple[Array, Array]:
        """Return both outputs."""
        raise NotImplementedError

    def output_shapes(self, input_shapes: Sequence[SymbolicShape]) -> Sequence[SymbolicShape]:
        return [(), input_shapes[0] if self.gradient else (0,)]

    def perform(
        self, node: Apply, inputs: Sequence[np.ndarray], output_storage: OutputStorage
    ) -> None:
        value_storage, gradient_storage = output_storage
        value_storage[0], gradient_storage[0] = self.evaluate(*inputs)

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[i == 0] * 2 for i in range(len(node.inputs))]

    def pullback(
        self,
        inputs: Sequence[Variable],
        outputs: Sequence[Variable],
        cotangents: Sequence[Variable],
    ) -> list[Variable]:
        """Return the cotangents of the inputs, of which only the first is connected."""
        value_bar, gradient_bar = cotangents
        disconnected = [DisconnectedType()() for _ in inputs[1:]]
        if not isinstance(gradient_bar.type, DisconnectedType):
            return [grad_not_implemented(self, 0, inputs[0], "There is no Hessian."), *disconnected]
        _, gradient = outputs if self.gradient else self.with_gradient(True)(*inputs)
        return [value_bar * gradient, *disconnected]


class MarginalLikelihood(LikelihoodOp):
    """The likelihood kernel, on the arrays that `_INPUTS` names.

    One pass gives both outputs. A rewrite turns the gradient off where nothing reads it.
    """

    __props__ = ("driver", "sampler", "passes", "density", "gradient")

    def __init__(
        self,
        driver: Driver,
        sampler: Sampler,
        passes: Passes,
        density: Density,
        gradient: bool = True,
    ) -> None:
        self.driver = driver
        self.sampler = sampler
        self.passes = passes
        self.density = density
        self.gradient = gradient

    def __str__(self) -> str:
        return f"MarginalLikelihood{{{self.driver}, gradient={self.gradient}}}"

    def with_gradient(self, gradient: bool) -> "MarginalLikelihood":
        return MarginalLikelihood(self.driver, self.sampler, self.passes, self.density, gradient)

    def addresses(self) -> Ints:
        return address_table(self.driver, self.sampler, self.passes, self.density)

    def make_node(self, *inputs: TensorLike) -> Apply:
        variables = [pt.as_tensor_variable(x) for x in inputs]
        wanted = list(_INPUTS.values())
        if [(x.dtype, x.ndim) for x in variables] != wanted:
            raise TypeError(f"The dtypes and ranks of the inputs must be {wanted}")
        return Apply(self, variables, [pt.dscalar(), pt.dvector()])

    def evaluate(self, *arrays: np.ndarray) -> tuple[Array, Array]:
        """Call the kernel from Python, for the backends other than Numba."""
        x, indices, numbers, settings, scales, site_table = (
            np.require(x, requirements=["C", "W"]) for x in arrays
        )
        gradient = np.empty(x.size if self.gradient else 0)
        last = _last_arguments(scales, gradient)
        _, value = likelihood_kernel(self.passes)(
            self.addresses(), x, indices, numbers, settings, scales, site_table, *last
        )
        return np.asarray(value), gradient


class PythonLikelihood(LikelihoodOp):
    """A likelihood that only Python can work out. Numba calls it in object mode."""

    def __init__(self, function: Function) -> None:
        self._function = function

    def make_node(self, inputs: TensorLike) -> Apply:
        return Apply(self, [pt.as_tensor_variable(inputs)], [pt.dscalar(), pt.dvector()])

    def evaluate(self, *arrays: np.ndarray) -> tuple[Array, Array]:
        value, gradient = self._function(np.array(arrays[0]))
        return np.asarray(value), gradient


def _last_arguments(
    scales: Array, gradient: Array
) -> tuple[Array, Ints, Array, Array, Array, Array, Array, Array, Array]:
    """Return the kernel's arguments from `uniforms` on, asking for no paths and no summary."""
    groups, columns, copies = scales.shape
    no_paths = (np.empty(0), np.empty((groups, 0), dtype=np.int64), np.empty((groups, 0)))
    log_weights = np.empty((groups, columns * copies))
    report = np.empty((groups, REPORT_WIDTH))
    unwanted = np.empty((0, 0))
    return (*no_paths, gradient, log_weights, report, unwanted, unwanted, unwanted)


@functools.cache
def _compiled(op: MarginalLikelihood) -> tuple[Callable[..., tuple[Array, Array]], str]:
    """Return the Op as a Numba function, and the key under which PyTensor may cache it."""
    kernels = jit.digest(jit.DIGEST, op.driver, op.sampler, op.passes, op.density.source)
    find_table = publish(f"pymc_ssm_is_{kernels}", op.addresses())
    last_arguments = numba_njit(_last_arguments)
    wants_gradient = op.gradient
    whole = np.ascontiguousarray

    def marginal_likelihood(
        inputs: Array,
        indices: Index,
        numbers: Array,
        settings: Ints,
        scales: Array,
        site_table: Array,
    ) -> tuple[Array, Array]:
        table = find_table()
        model = (whole(inputs), whole(indices), whole(numbers))
        seeded = (whole(settings), whole(scales), whole(site_table))
        gradient = np.empty(inputs.size if wants_gradient else 0)
        arguments = (table, *model, *seeded, *last_arguments(scales, gradient))
        _, value = _call_evaluate(table[-1], arguments)
        return np.asarray(value), gradient

    # The key changes with this file too, since PyTensor caches the wrapper above.
    key = jit.digest(kernels, str(wants_gradient), Path(__file__).read_bytes())
    marginal_likelihood.__name__ = marginal_likelihood.__qualname__ = f"likelihood_{key}"
    return numba_njit(marginal_likelihood), key


@register_funcify_and_cache_key(MarginalLikelihood)
def _funcify(
    op: MarginalLikelihood, node: Apply | None = None, **kwargs: object
) -> tuple[Callable[..., tuple[Array, Array]], str]:
    return _compiled(op)


@register_specialize
@node_rewriter([MarginalLikelihood])
def drop_unused_gradient(fgraph: FunctionGraph, node: Apply) -> dict[Variable, Variable] | None:
    """Replace the Op by one without a gradient, if nothing reads that."""
    value, gradient = node.outputs
    if not node.op.gradient or fgraph.clients[gradient]:
        return None
    new_value, _ = node.op.with_gradient(False)(*node.inputs)
    return {value: new_value}


@node_rewriter([LikelihoodOp])
def teach_jax(fgraph: FunctionGraph, node: Apply) -> None:
    """Register the Op with the JAX backend once a graph is bound for it, and change nothing.

    JAX is optional, and slow to import. PyTensor's backend also changes its settings.
    """
    jax_callback.register(LikelihoodOp)


optdb.register("pymc_ssm_is_jax", in2out(teach_jax), "jax", position=100)


def log_likelihood(program: Program, inputs: Variable, seeded: FixedSeedEstimator) -> Variable:
    """Return the graph of the log-likelihood.

    The tables are shared variables, so compiled code is the same for all data.
    """
    arrays = (program.indices, program.numbers, seeded.settings, seeded.scales, seeded.site_table)
    _, *names = _INPUTS
    shared = [
        pytensor.shared(array, name=f"_ssm_{name}", borrow=True)
        for name, array in zip(names, arrays, strict=True)
    ]
    op = MarginalLikelihood(seeded.driver, seeded.sampler, program.passes, program.density)
    value, _ = op(inputs, *shared)
    return value
