"""Ops for the root of a covariance that may be singular, and for a stationary covariance."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Variable
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key

from .._arrays import Array
from .._compat import DifferentiableOp, OutputStorage, SymbolicShape
from .._kernels.compile import jit
from .._kernels.numerics import covariance
from .._types import TensorLike


class StackOp(DifferentiableOp):
    """A kernel of `numerics.covariance`, from stacks of matrices to one stack of that shape."""

    __props__ = ("kernel",)

    def __init__(self, kernel: str) -> None:
        self.kernel = kernel

    def make_node(self, *inputs: TensorLike) -> Apply:
        stacks = [pt.as_tensor_variable(x, ndim=3).astype("float64") for x in inputs]
        return Apply(self, stacks, [stacks[0].type()])

    def output_shapes(self, input_shapes: Sequence[SymbolicShape]) -> Sequence[SymbolicShape]:
        return input_shapes[:1]

    def perform(self, node: Apply, inputs: Sequence[Array], output_storage: OutputStorage) -> None:
        stacks = [np.array(x, dtype=float, order="C") for x in inputs]
        output_storage[0][0] = getattr(covariance, self.kernel)(*stacks)

    def pullback(
        self,
        inputs: Sequence[Variable],
        outputs: Sequence[Variable],
        cotangents: Sequence[Variable],
    ) -> list[Variable]:
        """Return the cotangents of the inputs of `root` or of `stationary`."""
        if self.kernel == "root":
            return [StackOp("root_rev")(outputs[0], cotangents[0])]
        if self.kernel != "stationary":
            raise NotImplementedError("There is no second derivative of a covariance's root.")
        # X = A X A' + Q is linear in X, and its transpose is the same equation in A'.
        A, X = inputs[0], outputs[0]
        Q_bar = self(A.mT, cotangents[0])
        return [Q_bar @ A @ X.mT + Q_bar.mT @ A @ X, Q_bar]


@register_funcify_and_cache_key(StackOp)
def _funcify(op: StackOp, node: Apply, **kwargs: object) -> tuple[Callable[..., Array], str]:
    """Return the Op as a Numba function, and its cache key. The copies are contiguous."""
    kernel = getattr(covariance, op.kernel)

    def of_one(x: Array) -> Array:
        return kernel(x.copy())

    def of_two(x: Array, y: Array) -> Array:
        return kernel(x.copy(), y.copy())

    key = jit.digest(op.kernel, jit.DIGEST, Path(__file__).read_bytes())
    return numba_njit(of_one if len(node.inputs) == 1 else of_two), key


def _over_batch(kernel: str, *matrices: Variable) -> Variable:
    """Apply a kernel to matrices with any number of batch axes."""
    first = matrices[0]
    if first.ndim == 2:
        return StackOp(kernel)(*(x[None] for x in matrices))[0]
    stacks = [x.reshape((-1, first.shape[-2], first.shape[-1])) for x in matrices]
    return StackOp(kernel)(*stacks).reshape(first.shape, ndim=first.ndim)


def psd_root(cov: Variable) -> Variable:
    """Return lower-triangular L with L L' = cov, or NaN if cov is not positive semi-definite."""
    return _over_batch("root", cov)


def stationary_cov(transition: Variable, cov: Variable) -> Variable:
    """Return X with X = transition X transition' + cov, or NaN if the transition is unstable."""
    return _over_batch("stationary", *pt.broadcast_arrays(transition, cov))
