"""The table of addresses through which the likelihood reaches its method, passes and density.

Only the code that suits a model is ever compiled, and a new density compiles nothing but itself.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numba.core import types

from ..._arrays import Array, Ints
from ..compile.jit import INTS, MATRIX, VECTOR, address_of, caller, loop
from ..smoother.simulation import DRAWS
from ..system.structures import (
    APPROXIMATION,
    APPROXIMATION_BAR,
    COVARIANCE,
    FACTOR,
    FACTOR_BAR,
    PATTERN,
    VALUES,
    Pattern,
    Values,
)

# A density is one function `(task, s, weight, p, out, p_bar)`. The last axis of s, weight and out
# runs over the sites, and that of p over the terms. p holds the parameters, after PREPARE has
# worked out all that does not involve the signals. A term's l, and its weight, are at its first
# site.
PREPARE = 0  # out = the prepared parameters, from the raw ones in p
PREPARE_REV = 1  # p_bar += the adjoint of the raw p, where `weight` is that of the prepared ones
DERIVATIVES = 2  # out[:4] = l, l', l'' and a positive curvature to fall back on, at s[0]
DERIVATIVES_REV = 3  # p_bar += the derivative of weight[0] l + weight[1] l' + weight[2] l''
CURVATURE_REV = 4  # out[0] = the derivative of weight[0] l'' with respect to s[0]
VALUE = 5  # out[n] = l(s[n])
VALUE_REV = 6  # out[n] = weight[n] l'(s[n]), and p_bar += the derivative of weight[n] l(s[n])
# The last two take one term's p, and its signals s (q, particles).
PARTICLES = 7  # out[0] = l
DRAW = 8  # out[0] = the next value of a nonlinear process, from Numba's own generator


class Problem(NamedTuple):
    """One independent group of series."""

    table: Ints
    P: Pattern
    S: Values
    p: Array  # (parameters, terms) prepared
    m: int
    q: int  # signals per term
    guess: Array  # (K,) of the signals, or NaN
    nodes: Array  # (points, q + 1) a rule for q standard normals, with its weights last


class Request(NamedTuple):
    """One group's part of the arguments of `likelihood.evaluate`, which describes them."""

    key: int
    rounds: int
    n_fit: int
    options: Ints
    gradient: bool
    scales: Array
    tails: Array
    uniform: float
    columns: Ints
    multipliers: Array
    log_w: Array
    report: Array
    summary: Array
    x: Array
    eta: Array


_INT, _REAL = types.int64, types.float64
PROBLEM = types.NamedTuple([INTS, PATTERN, VALUES, MATRIX, _INT, _INT, VECTOR, MATRIX], Problem)
REQUEST = types.NamedTuple(
    [*[_INT] * 3, INTS, types.boolean, MATRIX, MATRIX, _REAL, INTS, *[VECTOR] * 3, *[MATRIX] * 3],
    Request,
)

_SYSTEM = (PATTERN, VALUES)
SIGNATURES = {
    "factor": types.boolean(*_SYSTEM, VECTOR, FACTOR),
    "factor_rev": types.none(*_SYSTEM, VECTOR, FACTOR, FACTOR_BAR, VALUES, VECTOR),
    "backward": types.none(*_SYSTEM, FACTOR, VECTOR, VECTOR, VECTOR, VECTOR),
    "forward": types.none(*_SYSTEM, FACTOR, VECTOR, _REAL, VECTOR, VECTOR, VECTOR),
    "variance": types.none(*_SYSTEM, FACTOR, COVARIANCE),
    "variance_rev": types.none(*_SYSTEM, FACTOR, COVARIANCE, VECTOR, FACTOR_BAR, VALUES),
    "draw": types.none(*_SYSTEM, FACTOR, DRAWS),
    "draw_rev": types.none(*_SYSTEM, FACTOR, DRAWS, MATRIX, FACTOR_BAR, VALUES),
    "density": types.none(_INT, MATRIX, MATRIX, MATRIX, MATRIX, MATRIX),
    "sample": types.UniTuple(_REAL, 2)(
        PROBLEM, APPROXIMATION, types.boolean, REQUEST, APPROXIMATION_BAR, VALUES, MATRIX
    ),
    # A method returns a status and the log-likelihood, and adds to S_bar and p_bar.
    "estimate": types.Tuple([_INT, _REAL])(PROBLEM, REQUEST, VALUES, MATRIX),
}


def addresses(kernels: Mapping[str, Any]) -> Ints:
    """Return the table, given a kernel for each name that will be called."""
    return np.array(
        [address_of(kernels[name], x) if name in kernels else 0 for name, x in SIGNATURES.items()]
    )


def _through_table(name: str) -> Any:
    """Return a kernel that calls `name`, given a problem (for a pass) or a table."""
    position, call = list(SIGNATURES).index(name), caller(SIGNATURES[name])

    def system_pass(problem: Problem, *args: Any) -> Any:
        return call(problem.table[position], (problem.P, problem.S, *args))

    def other(table: Ints, *args: Any) -> Any:
        return call(table[position], args)

    chosen = system_pass if SIGNATURES[name].args[:2] == _SYSTEM else other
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
sample = _through_table("sample")
estimate = _through_table("estimate")
