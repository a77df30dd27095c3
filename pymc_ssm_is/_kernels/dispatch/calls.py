"""The table of addresses through which the likelihood reaches its method, passes and density.

`_ops.addresses.address_table` chooses the kernels. The kernels at the end of this file call them:
`calls.factor(problem, c, F)` runs whichever `factor` suits the problem's system.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numba.core import types
from numba.core.dispatcher import Dispatcher

from ..._arrays import Ints
from ..compile.addresses import address_of, caller
from ..compile.jit import MATRIX, VECTOR, loop
from ..smoother.simulation import DRAWS
from ..system.structures import (
    APPROXIMATION,
    APPROXIMATION_BAR,
    COVARIANCE,
    FACTOR,
    FACTOR_BAR,
    PATTERN,
    VALUES,
)
from .problem import PROBLEM, REQUEST, Problem

_INT, _REAL = types.int64, types.float64
_SYSTEM = (PATTERN, VALUES)
#: The entries of the table, in order.
SIGNATURES = {
    # The passes; see `smoother`.
    "factor": types.boolean(*_SYSTEM, VECTOR, FACTOR),
    "factor_rev": types.none(*_SYSTEM, VECTOR, FACTOR, FACTOR_BAR, VALUES, VECTOR),
    "backward": types.none(*_SYSTEM, FACTOR, VECTOR, VECTOR, VECTOR, VECTOR),
    "forward": types.none(*_SYSTEM, FACTOR, VECTOR, _REAL, VECTOR, VECTOR, VECTOR),
    "variance": types.none(*_SYSTEM, FACTOR, COVARIANCE),
    "variance_rev": types.none(*_SYSTEM, FACTOR, COVARIANCE, VECTOR, FACTOR_BAR, VALUES),
    "draw": types.none(*_SYSTEM, FACTOR, DRAWS),
    "draw_rev": types.none(*_SYSTEM, FACTOR, DRAWS, MATRIX, FACTOR_BAR, VALUES),
    # See `density_tasks`.
    "density": types.none(_INT, MATRIX, MATRIX, MATRIX, MATRIX, MATRIX),
    # A sampler turns a proposal into weighted paths; see `importance.sampler.sample`.
    "sample": types.UniTuple(_REAL, 2)(
        PROBLEM, APPROXIMATION, types.boolean, REQUEST, APPROXIMATION_BAR, VALUES, MATRIX
    ),
    # A method returns a status and the log-likelihood, and adds to S_bar and p_bar.
    "estimate": types.Tuple([_INT, _REAL])(PROBLEM, REQUEST, VALUES, MATRIX),
}


def addresses(kernels: Mapping[str, Dispatcher]) -> Ints:
    """Return the table, given a kernel for each name that will be called."""
    table = np.zeros(len(SIGNATURES), dtype=np.int64)
    for position, (name, signature) in enumerate(SIGNATURES.items()):
        if name in kernels:
            table[position] = address_of(kernels[name], signature)
    return table


def _through_table(name: str) -> Callable[..., Any]:
    """Return a kernel that calls `name`, given a problem (for a pass) or a table."""
    position = list(SIGNATURES).index(name)
    call = caller(SIGNATURES[name])

    def on_system(problem: Problem, *args: object) -> object:
        return call(problem.table[position], (problem.P, problem.S, *args))

    def as_given(table: Ints, *args: object) -> object:
        return call(table[position], args)

    is_pass = SIGNATURES[name].args[: len(_SYSTEM)] == _SYSTEM
    kernel = on_system if is_pass else as_given
    kernel.__qualname__ = f"call_{name}"  # keeps the symbols apart
    return loop(kernel)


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
