"""A polynomial in a few variables, which serves within a ball and above a floor."""

import math

import numpy as np

from ..._arrays import Array, Ints
from ..compile.jit import entry
from .array_table import indices, numbers

#: The arrays. The polynomial is in z / radius. Monomial 0 is 1, and each other is an earlier one
#: (its PARENT) times one element (its FACTOR). COEFFICIENTS has a row for the value, and one for
#: each derivative.
_LIMITS, _MONOMIALS, _COEFFICIENTS = range(3)
_RADIUS, _FLOOR = range(2)
_PARENT, _FACTOR = range(2)


@entry
def log_density(table: Ints, z: Array, gradient: Array) -> float:
    """Return the value and fill in the gradient, or return NaN."""
    limits = numbers(table, _LIMITS)[0]
    recipes = indices(table, _MONOMIALS)
    coefficients = numbers(table, _COEFFICIENTS)
    squared_length = 0.0
    for j in range(z.size):
        squared_length += z[j] * z[j]
    if not squared_length < limits[_RADIUS] ** 2:
        return math.nan

    scale = 1.0 / limits[_RADIUS]
    monomials = np.empty(recipes.shape[0])
    monomials[0] = 1.0
    for i in range(1, monomials.size):
        monomials[i] = monomials[recipes[i, _PARENT]] * (scale * z[recipes[i, _FACTOR]])

    total = 0.0
    for row in range(z.size, -1, -1):  # the value is last
        total = 0.0
        for i in range(monomials.size):
            total += coefficients[row, i] * monomials[i]
        if row > 0:
            gradient[row - 1] = total
    return total if total > limits[_FLOOR] else math.nan
