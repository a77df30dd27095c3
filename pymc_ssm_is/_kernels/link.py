"""The table of addresses through which the likelihood reaches its passes and its density.

Only the passes that suit a model are ever compiled, and a new density compiles nothing but itself.
"""

from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from numba.core import types

from . import simulation
from .jit import MATRIX, VECTOR, Array, Ints, address_of, caller, loop
from .simulation import DRAWS
from .system import COVARIANCE, FACTOR, FACTOR_BAR, PATTERN, VALUES, Pattern, Values

# A density is one function `(task, s, weight, p, out, p_bar)` over arrays whose last axis is the
# sites. p holds its parameters, after PREPARE has worked out all that does not involve the signal.
PREPARE = 0  # out = the prepared parameters, from the raw ones in p
PREPARE_REV = 1  # p_bar += the adjoint of the raw p, where `weight` is that of the prepared ones
DERIVATIVES = 2  # out[0], ..., out[3] = l, l', l'', l''' at s[0]
DERIVATIVES_REV = 3  # p_bar += the derivative of weight[0] l + weight[1] l' + weight[2] l''
VALUE = 4  # out[n] = l(s[n])
VALUE_REV = 5  # out[n] = weight[n] l'(s[n]), and p_bar += the derivative of weight[n] l(s[n])

_SYSTEM = (PATTERN, VALUES)
_SIGNATURES = {
    "factor": types.boolean(*_SYSTEM, VECTOR, FACTOR),
    "factor_rev": types.none(*_SYSTEM, VECTOR, FACTOR, FACTOR_BAR, VALUES, VECTOR),
    "backward": types.none(*_SYSTEM, FACTOR, VECTOR, VECTOR, VECTOR, VECTOR),
    "forward": types.none(*_SYSTEM, FACTOR, VECTOR, types.float64, VECTOR, VECTOR, VECTOR),
    "variance": types.none(*_SYSTEM, FACTOR, COVARIANCE),
    "variance_rev": types.none(*_SYSTEM, FACTOR, COVARIANCE, VECTOR, FACTOR_BAR, VALUES),
    "draw": types.none(*_SYSTEM, FACTOR, DRAWS),
    "draw_rev": types.none(*_SYSTEM, FACTOR, DRAWS, MATRIX, FACTOR_BAR, VALUES),
    "density": types.none(types.int64, MATRIX, MATRIX, MATRIX, MATRIX, MATRIX),
}


def addresses(passes: ModuleType, density: Any) -> Ints:
    """Return the table for a module of passes and a compiled density."""
    special = {"draw": simulation.draw, "draw_rev": simulation.draw_rev, "density": density}
    return np.array(
        [
            address_of(special.get(name) or getattr(passes, name), signature)
            for name, signature in _SIGNATURES.items()
        ]
    )


class Problem(NamedTuple):
    """One independent group of series."""

    table: Ints
    P: Pattern
    S: Values
    p: Array  # (parameters, K) prepared
    m: int


def _through_table(name: str) -> Any:
    """Return a kernel that calls the pass `name` for a problem, with the other arguments given."""
    position, call = list(_SIGNATURES).index(name), caller(_SIGNATURES[name])

    def system_pass(problem: Problem, *args: Any) -> Any:
        return call(problem.table[position], (problem.P, problem.S, *args))

    def density(table: Ints, *args: Any) -> None:
        call(table[position], args)

    chosen = density if name == "density" else system_pass
    chosen.__qualname__ = f"call_{name}"  # keeps the symbols apart
    return loop(chosen)


factor = _through_table("factor")
factor_rev = _through_table("factor_rev")
backward = _through_table("backward")
forward = _through_table("forward")
variance = _through_table("variance")
variance_rev = _through_table("variance_rev")
draw = _through_table("draw")
draw_rev = _through_table("draw_rev")
density = _through_table("density")
