"""Exact priors on a tape, plus a sum of products of two Chebyshev polynomials in its outputs."""

import math

import numpy as np

from ..._arrays import Array, Index, Ints
from ..compile.jit import entry
from ..numerics import tape
from .array_table import indices, numbers

#: The arrays. z stands for x = CENTRE + ROOT z. ROOT is lower triangular, and STARTS has the first
#: column in each of its rows that is not 0. CONSTANTS is the row VALUE of the tape's `work`.
_CENTRE, _ROOT, _STARTS, _CODE, _OUTPUTS, _CONSTANTS, _AXES, _PRODUCTS, _COEFFICIENTS = range(9)
#: Of each element's own curve. That of an sd is flat on one side and falls on the other.
DEGREE = 8
#: The rows of `axes`. An element, or its log, is mapped from MIDDLE -+ REACH to t = -+1.
IS_LOG, MIDDLE, REACH = range(3)
#: The columns of `products`: two elements, and the degree of each one's polynomial.
ONE, ONE_DEGREE, OTHER, OTHER_DEGREE = range(4)


@entry
def pair_sum(axes: Array, products: Index, coefficients: Array, x: Array, gradient: Array) -> float:
    """Return the sum and fill in its gradient, or return NaN if some t lies beyond -+1."""
    values, slopes = np.empty((x.size, DEGREE + 1)), np.empty((x.size, DEGREE + 1))
    for j in range(x.size):
        is_log = axes[IS_LOG, j] != 0.0
        t = ((math.log(x[j]) if is_log else x[j]) - axes[MIDDLE, j]) / axes[REACH, j]
        if not abs(t) <= 1.0:
            return math.nan
        by_x = 1.0 / (axes[REACH, j] * (x[j] if is_log else 1.0))
        values[j, 0], slopes[j, 0] = 1.0, 0.0
        values[j, 1], slopes[j, 1] = t, by_x
        for p in range(2, DEGREE + 1):
            values[j, p] = 2 * t * values[j, p - 1] - values[j, p - 2]
            slopes[j, p] = 2 * (by_x * values[j, p - 1] + t * slopes[j, p - 1]) - slopes[j, p - 2]
        gradient[j] = 0.0

    total = 0.0
    for i in range(coefficients.size):
        a, p = products[i, ONE], products[i, ONE_DEGREE]
        b, q = products[i, OTHER], products[i, OTHER_DEGREE]
        total += coefficients[i] * values[a, p] * values[b, q]
        gradient[a] += coefficients[i] * slopes[a, p] * values[b, q]
        gradient[b] += coefficients[i] * values[a, p] * slopes[b, q]
    return total


@entry
def log_density(table: Ints, z: Array, gradient: Array) -> float:
    """Return the value and fill in the gradient, or return NaN."""
    centre, root = numbers(table, _CENTRE)[0], numbers(table, _ROOT)
    starts = indices(table, _STARTS)[0]
    x = np.empty(z.size)
    for i in range(z.size):
        total = centre[i]
        for j in range(starts[i], np.uint32(i + 1)):
            total += root[i, j] * z[j]
        x[i] = total

    code, outputs = indices(table, _CODE), indices(table, _OUTPUTS)[0]
    constants = numbers(table, _CONSTANTS)[0]
    work = np.empty((tape.WORK_ROWS, constants.size))
    for slot in range(constants.size):
        work[tape.VALUE, slot] = constants[slot]
    inputs, inputs_bar = np.empty(outputs.size - 1), np.empty(outputs.size - 1)
    value = tape.run(code, outputs, work, x, inputs)
    axes, products = numbers(table, _AXES), indices(table, _PRODUCTS)
    value += pair_sum(axes, products, numbers(table, _COEFFICIENTS)[0], inputs, inputs_bar)

    x_bar = np.empty(z.size)
    if not math.isfinite(value) or not tape.pull_back(code, outputs, work, inputs_bar, x_bar):
        return math.nan
    for i in range(z.size):
        gradient[i] = 0.0
        for j in range(starts[i], np.uint32(i + 1)):
            gradient[j] += root[i, j] * x_bar[i]
    return value
