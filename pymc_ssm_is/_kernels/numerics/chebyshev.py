"""A sum of products of two Chebyshev polynomials, each in one element of a vector."""

import math

from ..._arrays import Array, Index
from ..compile.jit import entry

#: The rows of `axes`. An element, or its log, is mapped from MIDDLE -+ REACH to t = -+1.
IS_LOG, MIDDLE, REACH = range(3)
#: The columns of `products`: two elements, and the degree of each one's polynomial.
ONE, ONE_DEGREE, OTHER, OTHER_DEGREE = range(4)
#: The layers of `table`, which is scratch by element and degree.
_VALUE, _SLOPE = range(2)
TABLE_LAYERS = 2


@entry
def pair_sum(
    axes: Array, products: Index, coefficients: Array, table: Array, x: Array, gradient: Array
) -> float:
    """Return the sum and fill in its gradient, or return NaN if some t lies beyond -+1."""
    values, slopes = table[_VALUE], table[_SLOPE]
    for j in range(x.size):
        is_log = axes[IS_LOG, j] != 0.0
        t = ((math.log(x[j]) if is_log else x[j]) - axes[MIDDLE, j]) / axes[REACH, j]
        if not abs(t) <= 1.0:
            return math.nan
        by_x = 1.0 / (axes[REACH, j] * (x[j] if is_log else 1.0))
        values[j, 0], slopes[j, 0] = 1.0, 0.0
        values[j, 1], slopes[j, 1] = t, by_x
        for p in range(2, values.shape[1]):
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
