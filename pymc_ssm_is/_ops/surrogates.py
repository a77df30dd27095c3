"""A kernel of `_kernels.surrogates` together with its arrays."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .._arrays import Array, Index, Ints
from .._kernels.numerics.tape import VALUE
from .._kernels.surrogates import pairs, polynomial
from .._kernels.surrogates.array_table import table_of

#: That of the curve which a `PairSurrogate` has for each input.
DEGREE = pairs.DEGREE


class CompiledSurrogate:
    """An approximate log density of a whitened vector. Any thread may call it."""

    def __init__(
        self, kernel: Callable[[Ints, Array, Array], float], arrays: Sequence[Array | Index]
    ) -> None:
        self.kernel = kernel
        self._arrays = [x.copy(order="C") for x in arrays]  # the table points into these
        self.table = table_of(self._arrays)

    def __call__(self, z: Array) -> tuple[float, Array]:
        """Return the value and the gradient. The value is not finite where it does not serve."""
        gradient = np.empty(z.size)
        return self.kernel(self.table, z, gradient), gradient


def polynomial_sum(limits: Array, recipes: Index, coefficients: Array) -> CompiledSurrogate:
    """Return the polynomial of `_kernels.surrogates.polynomial`."""
    return CompiledSurrogate(polynomial.log_density, [limits, recipes, coefficients])


class PairSurrogate(NamedTuple):
    """The sum of `_kernels.surrogates.pairs`, in the kernel's inputs. It is NaN outside its box."""

    axes: Array
    products: Index
    coefficients: Array

    def at(self, inputs: Array) -> tuple[float, Array]:
        gradient = np.empty(inputs.size)
        return pairs.pair_sum(*self, inputs, gradient), gradient

    def with_priors(
        self, centre: Array, root: Array, tape: tuple[Index, Index, Array]
    ) -> CompiledSurrogate:
        """Return the log posterior of the whitened vector, given a tape and its work."""
        code, outputs, work = tape
        starts = (root != 0).argmax(axis=1).astype(np.uint32)
        return CompiledSurrogate(
            pairs.log_density, [centre, root, starts, code, outputs, work[VALUE], *self]
        )


class Box(NamedTuple):
    """The range in which a `PairSurrogate` serves. Each field has an item for each input."""

    #: 1 for an input that is taken on the log scale.
    is_log: Array
    middle: Array
    reach: Array

    @property
    def axes(self) -> Array:
        """The same as the kernel takes it."""
        axes = np.empty((len(self), self.middle.size))
        axes[[pairs.IS_LOG, pairs.MIDDLE, pairs.REACH]] = self
        return axes
