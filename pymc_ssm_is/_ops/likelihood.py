"""The Op that holds the marginal log-likelihood."""

import functools
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph import Apply, FunctionGraph, Variable, node_rewriter
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key
from pytensor.tensor.rewriting.basic import register_specialize

from .._compat import DifferentiableOp
from .._density.source import Density
from .._kernels import evaluate
from .._kernels.compile import jit
from .._kernels.filters import genealogy
from .job import Driver, Job, Passes, Sampler
from .program import Program, address_table

_call = jit.caller(evaluate.SIGNATURE)


class MarginalLikelihood(DifferentiableOp):
    """(inputs, indices, numbers, settings, scales, tails) -> (log-likelihood, gradient).

    One pass gives both. A rewrite turns the gradient off where nothing reads it, and the second
    output is then empty. A point with no valid likelihood has the value -inf and the gradient 0.
    """

    __props__ = ("kernel", "passes", "density", "gradient")

    def __init__(
        self,
        kernel: tuple[Driver, Sampler],
        passes: Passes,
        density: Density,
        gradient: bool = True,
    ) -> None:
        self.kernel, self.passes, self.density, self.gradient = kernel, passes, density, gradient

    def __str__(self) -> str:
        return f"MarginalLikelihood{{{self.kernel[0]}, gradient={self.gradient}}}"

    def with_gradient(self, gradient: bool) -> "MarginalLikelihood":
        return MarginalLikelihood(self.kernel, self.passes, self.density, gradient)

    def make_node(self, *inputs: Any) -> Apply:
        variables = [pt.as_tensor_variable(x) for x in inputs]
        wanted = [("float64", 1), ("uint32", 1), ("float64", 1)]
        wanted += [("int64", 1), ("float64", 3), ("float64", 2)]
        if [(x.dtype, x.ndim) for x in variables] != wanted:
            raise TypeError(f"The dtypes and ranks of the inputs must be {wanted}")
        return Apply(self, variables, [pt.dscalar(), pt.dvector()])

    def output_shapes(self, input_shapes: Any) -> Any:
        return [(), input_shapes[0] if self.gradient else (0,)]

    def perform(self, node: Apply, inputs: Any, output_storage: Any) -> None:
        arrays = [np.require(x, requirements=["C", "W"]) for x in inputs]
        outputs = _outputs(arrays[0], arrays[4], self.gradient)
        table = address_table(self.kernel, self.passes, self.density)
        arguments: Any = (table, *arrays, *outputs)
        value = evaluate.evaluate(*arguments)[1]
        output_storage[0][0], output_storage[1][0] = np.asarray(value), outputs[3]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True, True]] + [[False, False]] * 5

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Variable]:
        rest = [DisconnectedType()() for _ in inputs[1:]]
        if not isinstance(cotangents[1].type, DisconnectedType):
            return [grad_not_implemented(self, 0, inputs[0], "There is no Hessian."), *rest]
        gradient = outputs[1] if self.gradient else self.with_gradient(True)(*inputs)[1]
        return [cotangents[0] * gradient, *rest]


def _outputs(inputs: Any, scales: Any, gradient: bool) -> tuple[Any, ...]:
    """Return the arguments of the kernel from `uniforms` on."""
    groups, nothing, no_paths = len(scales), np.empty(0), np.empty((0, 0))
    choice = (nothing, np.empty((groups, 0), dtype=np.int64), np.empty((groups, 0)))
    log_weights = np.empty((groups, scales.shape[1] * scales.shape[2]))
    return (
        *choice,
        np.empty(inputs.size * gradient),
        log_weights,
        np.empty((groups, genealogy.FIGURES)),
        no_paths,
        no_paths,
        no_paths,
    )


@functools.cache
def _compiled(op: MarginalLikelihood) -> tuple[Any, str]:
    symbol = f"pymc_ssm_is_{jit.DIGEST}_{'_'.join(op.kernel)}_{op.passes}_{op.density.key}"
    find_table = jit.publish(symbol, address_table(op.kernel, op.passes, op.density))
    outputs, gradient, whole = numba_njit(_outputs), op.gradient, np.ascontiguousarray

    def marginal_likelihood(
        inputs: Any, indices: Any, numbers: Any, settings: Any, scales: Any, tails: Any
    ) -> Any:
        table, out = find_table(), outputs(inputs, scales, gradient)
        model = (whole(inputs), whole(indices), whole(numbers))
        arguments = (table, *model, whole(settings), whole(scales), whole(tails), *out)
        return np.asarray(_call(table[-1], arguments)[1]), out[3]

    # PyTensor needs a key that changes with this file, since it holds the compiled wrapper.
    key = f"{symbol}_{gradient}_{jit.digest(__file__)}"
    marginal_likelihood.__name__ = marginal_likelihood.__qualname__ = key
    return numba_njit(marginal_likelihood), key


@register_funcify_and_cache_key(MarginalLikelihood)
def _funcify(op: MarginalLikelihood, node: Any = None, **kwargs: Any) -> tuple[Any, str]:
    return _compiled(op)


@register_specialize
@node_rewriter([MarginalLikelihood])
def drop_unused_gradient(fgraph: FunctionGraph, node: Apply) -> dict[Variable, Variable] | None:
    if not node.op.gradient or fgraph.clients[node.outputs[1]]:
        return None
    return {node.outputs[0]: node.op.with_gradient(False)(*node.inputs)[0]}


def log_likelihood(program: Program, inputs: Variable, job: Job) -> Variable:
    """Return the graph of the log-likelihood.

    The tables are shared variables, so compiled code is the same for all data.
    """
    arrays = {"indices": program.indices, "numbers": program.numbers} | job._asdict()
    del arrays["driver"], arrays["sampler"]
    op = MarginalLikelihood((job.driver, job.sampler), program.passes, program.density)
    shared = [pytensor.shared(x, name=f"_ssm_{name}", borrow=True) for name, x in arrays.items()]
    return op(inputs, *shared)[0]
