"""The surrogates of `_kernels.posterior`, with their arrays."""

import math
from typing import NamedTuple

import numpy as np

from .._arrays import Array, Index
from .._kernels.posterior import pairs, polynomial
from .compiled_functions import CompiledFunction

#: That of the curve which a `PairSurrogate` has for each input.
DEGREE = pairs.DEGREE


def polynomial_sum(
    radius: float, floor: float, recipes: Index, coefficients: Array
) -> CompiledFunction:
    """Return the function of a `polynomial.Polynomial`."""
    arrays = recipes.copy("C"), coefficients.copy("C"), np.zeros(len(recipes))
    state = polynomial.Polynomial(float(radius), float(floor), *arrays)
    return CompiledFunction(polynomial.polynomial, state)


class PairSurrogate(NamedTuple):
    """The sum of `_kernels.posterior.pairs`, in the kernel's inputs."""

    axes: Array
    products: Index
    coefficients: Array

    def compiled(self, wall: float = math.nan) -> CompiledFunction:
        """Return the function. Without a `wall` it is NaN outside its box."""
        axes, coefficients = self.axes.copy("C"), self.coefficients.copy()
        scratch = np.zeros((2, axes.shape[1], DEGREE + 1))
        state = pairs.Pairs(axes, self.products.copy("C"), coefficients, wall, *scratch)
        return CompiledFunction(pairs.pair_sum, state)


class Box(NamedTuple):
    """The range in which a `PairSurrogate` serves. Each field has an item for each input."""

    #: An input is taken as log(input + shift), unless this is 0.
    shift: Array
    middle: Array
    reach: Array

    @property
    def axes(self) -> Array:
        """The same as the kernel takes it."""
        axes = np.empty((len(self), self.middle.size))
        axes[[pairs.SHIFT, pairs.MIDDLE, pairs.REACH]] = self
        return axes
