"""A sum of products of two Chebyshev polynomials, which serves within a box."""

import math
from typing import NamedTuple

from ..._arrays import Array, Index
from ..compile.jit import addressed
from .handles import Pointer

#: Of each element's own curve. That of an sd is flat on one side and falls on the other.
DEGREE = 8
#: The rows of `axes`. An element x, or log(x + SHIFT), is mapped from MIDDLE -+ REACH to t = -+1.
#: The shift is 0 for the first sort.
SHIFT, MIDDLE, REACH = range(3)
#: The columns of `products`: two elements, and the degree of each one's polynomial.
ONE, ONE_DEGREE, OTHER, OTHER_DEGREE = range(4)


class Pairs(NamedTuple):
    axes: Array
    products: Index
    coefficients: Array
    #: Beyond the box the sum is that at its edge, less this times the squared excess of each t.
    wall: float
    #: (elements, DEGREE + 1) scratch, for each polynomial and its derivative.
    values: Array
    slopes: Array


@addressed
def pair_sum(pointer: Pointer[Pairs], x: Array, gradient: Array) -> float:
    axes, products, coefficients, wall, values, slopes = pointer[0]
    total = 0.0
    for j in range(x.size):
        is_log, shifted = axes[SHIFT, j] != 0.0, x[j] + axes[SHIFT, j]
        t = ((math.log(shifted) if is_log else shifted) - axes[MIDDLE, j]) / axes[REACH, j]
        by_x = 1.0 / (axes[REACH, j] * (shifted if is_log else 1.0))
        gradient[j] = 0.0
        if not abs(t) <= 1.0:
            edge = math.copysign(1.0, t)
            total -= wall * (t - edge) ** 2
            gradient[j] = -2 * wall * (t - edge) * by_x
            t, by_x = edge, 0.0
        values[j, 0], slopes[j, 0] = 1.0, 0.0
        values[j, 1], slopes[j, 1] = t, by_x
        for p in range(2, DEGREE + 1):
            values[j, p] = 2 * t * values[j, p - 1] - values[j, p - 2]
            slopes[j, p] = 2 * (by_x * values[j, p - 1] + t * slopes[j, p - 1]) - slopes[j, p - 2]

    for i in range(coefficients.size):
        a, p = products[i, ONE], products[i, ONE_DEGREE]
        b, q = products[i, OTHER], products[i, OTHER_DEGREE]
        total += coefficients[i] * values[a, p] * values[b, q]
        gradient[a] += coefficients[i] * slopes[a, p] * values[b, q]
        gradient[b] += coefficients[i] * values[a, p] * slopes[b, q]
    return total
