"""What a method receives for one group of series: the problem, and what is wanted of it."""

from typing import NamedTuple

from numba.core import types

from ..._arrays import Array, Ints
from ..compile.jit import INTS, MATRIX, VECTOR
from ..system.structures import PATTERN, VALUES, Pattern, Values


class Problem(NamedTuple):
    """One independent group of series, at one value of the hyperparameters."""

    table: Ints  # of addresses; see `calls`
    P: Pattern
    S: Values
    p: Array  # (parameters, terms) of the density, prepared
    m: int  # slots in the state
    q: int  # signals per term
    guess: Array  # (K,) of the signals, or NaN
    nodes: Array  # (points, q + 1) a rule for q standard normals, with its weights last


class Request(NamedTuple):
    """One group's part of the arguments of `evaluate.evaluate`, which describes them."""

    key: int
    rounds: int
    n_fit: int
    tolerance: float
    options: Ints
    gradient: bool
    scales: Array
    site_table: Array
    uniform: float  # NaN unless a path is to be picked by weight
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
    [
        *(_INT, _INT, _INT, _REAL, INTS, types.boolean, MATRIX, MATRIX),  # the fixed-seed estimator
        *(_REAL, INTS, VECTOR),  # the choice of paths
        *(VECTOR, VECTOR, MATRIX, MATRIX, MATRIX),  # the outputs
    ],
    Request,
)
