"""What the density of a model can be asked to do. `_density.source` writes its code.

A density is one function `(task, s, weight, p, out, p_bar)`, so that a new model compiles once. All
five arrays are matrices. A task ignores those that its line below does not name, and callers pass
any matrix at hand for them.

The last axis of s, weight and out runs over the sites, and that of p over the terms. p holds the
parameters, after PREPARE has worked out all that does not involve the signals. A term's log density
l, and its weight, are at its first site.
"""

from ..._arrays import Array, Ints
from ..compile.jit import inline
from . import calls

PREPARE = 0  # out = the prepared parameters, from the raw ones in p
PREPARE_REV = 1  # p_bar += the adjoint of the raw p, where `weight` is that of the prepared ones
DERIVATIVES = 2  # out = the first four rows of an expansion, at the one row of s
DERIVATIVES_REV = 3  # p_bar += the derivative of the first three rows, times those of `weight`
CURVATURE_REV = 4  # out = the derivative of weight l'' with respect to s, each of one row
VALUE = 5  # out[n] = l(s[n])
VALUE_REV = 6  # out[n] = weight[n] l'(s[n]), and p_bar += the derivative of weight[n] l(s[n])
# The last two take one term's p and its signals s (q, particles), and fill one row of out.
PARTICLES = 7  # with l
DRAW = 8  # with a nonlinear process's next value, from Numba's generator, or a transition factor

# The rows of an *expansion* of the density: l, l', l'', a curvature to fall back on that is never
# negative, and the signals at which these are taken.
LOG_DENSITY, FIRST_DERIVATIVE, SECOND_DERIVATIVE, SAFE_CURVATURE, POINT = range(5)
EXPANSION_ROWS = 5


@inline
def expand(table: Ints, p: Array, expansion: Array) -> None:
    """Fill in an expansion, at the signals in its row POINT."""
    calls.density(table, DERIVATIVES, expansion[POINT:], expansion, p, expansion, expansion)
