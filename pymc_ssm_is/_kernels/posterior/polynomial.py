"""A polynomial in a few variables, which serves within a ball and above a floor."""

import math
from typing import NamedTuple

from ..._arrays import Array, Index
from ..compile.jit import addressed
from ..numerics.vectors import dot
from .handles import Pointer

_PARENT, _FACTOR = range(2)


class Polynomial(NamedTuple):
    """A polynomial in z / radius."""

    radius: float
    floor: float
    #: Monomial 0 is 1. Each other is an earlier one, its parent, times one element, its factor.
    recipes: Index
    #: A row for the value, and one for each derivative.
    coefficients: Array
    monomials: Array  # scratch


@addressed
def polynomial(pointer: Pointer[Polynomial], z: Array, gradient: Array) -> float:
    radius, floor, recipes, coefficients, monomials = pointer[0]
    if not dot(z, z) < radius**2:
        return math.nan
    scale = 1.0 / radius
    monomials[0] = 1.0
    for i in range(1, monomials.size):
        monomials[i] = monomials[recipes[i, _PARENT]] * (scale * z[recipes[i, _FACTOR]])
    for j in range(z.size):
        gradient[j] = dot(monomials, coefficients[1 + j])
    value = dot(monomials, coefficients[0])
    return value if value > floor else math.nan
