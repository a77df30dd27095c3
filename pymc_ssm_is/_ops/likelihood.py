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
from .._kernels import jit, likelihood
from .program import Noise, Program, address_table

_call = jit.caller(likelihood.SIGNATURE)


class MarginalLikelihood(DifferentiableOp):
    """(inputs, indices, numbers, normals, scales) -> (log-likelihood, its gradient).

    One pass gives both. A rewrite turns the gradient off where nothing reads it, and the second
    output is then empty. A point with no valid likelihood has the value -inf and the gradient 0.
    """

    __props__ = ("passes", "density", "rounds", "gradient")

    def __init__(self, passes: str, density: Density, rounds: int, gradient: bool = True) -> None:
        self.passes, self.density, self.rounds, self.gradient = passes, density, rounds, gradient

    def __str__(self) -> str:
        return f"MarginalLikelihood{{rounds={self.rounds}, gradient={self.gradient}}}"

    def with_gradient(self, gradient: bool) -> "MarginalLikelihood":
        return MarginalLikelihood(self.passes, self.density, self.rounds, gradient)

    def make_node(self, *inputs: Any) -> Apply:
        variables = [pt.as_tensor_variable(x) for x in inputs]
        wanted = [("float64", 1), ("uint32", 1), ("float64", 1), ("float64", 2), ("float64", 3)]
        if [(x.dtype, x.ndim) for x in variables] != wanted:
            raise TypeError(f"The dtypes and ranks of the inputs must be {wanted}")
        return Apply(self, variables, [pt.dscalar(), pt.dvector()])

    def output_shapes(self, input_shapes: Any) -> Any:
        return [(), input_shapes[0] if self.gradient else (0,)]

    def perform(self, node: Apply, inputs: Any, output_storage: Any) -> None:
        arrays: Any = [np.require(x, requirements=["C", "W"]) for x in inputs]
        table = address_table(self.passes, self.density)
        outputs = _outputs(arrays[0], arrays[4], self.gradient)
        arguments: Any = (table, *arrays[:3], self.rounds, *arrays[3:], *outputs)
        value = likelihood.evaluate(*arguments)[2]
        output_storage[0][0], output_storage[1][0] = np.asarray(value), outputs[1]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True, True]] + [[False, False]] * 4

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Variable]:
        rest = [DisconnectedType()() for _ in inputs[1:]]
        if not isinstance(cotangents[1].type, DisconnectedType):
            return [grad_not_implemented(self, 0, inputs[0], "There is no Hessian."), *rest]
        gradient = outputs[1] if self.gradient else self.with_gradient(True)(*inputs)[1]
        return [cotangents[0] * gradient, *rest]


def _outputs(inputs: Any, scales: Any, gradient: bool) -> tuple[Any, ...]:
    """Return the arguments of the kernel from `uniforms` on."""
    nothing, no_paths = np.empty(0), np.empty((0, 0))
    log_weights = np.empty((scales.shape[0], scales.shape[1] * scales.shape[2]))
    return nothing, np.empty(inputs.size * gradient), log_weights, nothing, no_paths, no_paths


@functools.cache
def _compiled(op: MarginalLikelihood) -> tuple[Any, str]:
    symbol = f"pymc_ssm_is_{jit.DIGEST}_{op.passes}_{op.density.key}"
    find_table = jit.publish(symbol, address_table(op.passes, op.density))
    outputs, rounds, gradient = numba_njit(_outputs), op.rounds, op.gradient

    def marginal_likelihood(
        inputs: Any, indices: Any, numbers: Any, normals: Any, scales: Any
    ) -> Any:
        table, out = find_table(), outputs(inputs, scales, gradient)
        model = (np.ascontiguousarray(inputs), np.ascontiguousarray(indices))
        noise = (np.ascontiguousarray(normals), np.ascontiguousarray(scales))
        arguments = (table, *model, np.ascontiguousarray(numbers), rounds, *noise, *out)
        return np.asarray(_call(table[-1], arguments)[2]), out[1]

    # PyTensor needs a key that changes with this file, since it holds the compiled wrapper.
    key = f"{symbol}_{rounds}_{gradient}_{jit.digest(__file__)}"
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


def log_likelihood(program: Program, inputs: Variable, rounds: int, noise: Noise) -> Variable:
    """Return the graph of the log-likelihood.

    The tables are shared variables, so compiled code is the same for all data.
    """
    arrays = {"indices": program.indices, "numbers": program.numbers} | noise._asdict()
    shared = [pytensor.shared(x, name=f"_ssm_{name}", borrow=True) for name, x in arrays.items()]
    return MarginalLikelihood(program.passes, program.density, rounds)(inputs, *shared)[0]
