"""In-place operations on vectors.

NumPy's own (`x[:] = y`, `x += a * y`) would allocate or check for overlap, and compile slowly.
"""

import math

from ..._arrays import Array
from ..compile.jit import inline


@inline
def clear(M: Array) -> None:
    """Set a matrix to zero."""
    for i in range(M.shape[0]):
        for n in range(M.shape[1]):
            M[i, n] = 0.0


@inline
def fill(target: Array, value: float) -> None:
    for n in range(target.size):
        target[n] = value


@inline
def assign(target: Array, source: Array) -> None:
    for i in range(target.size):
        target[i] = source[i]


@inline
def assign_scaled(target: Array, scale: float, source: Array) -> None:
    for n in range(target.size):
        target[n] = scale * source[n]


@inline
def add_scaled(target: Array, scale: float, source: Array) -> None:
    for i in range(target.size):
        target[i] += scale * source[i]


@inline
def dot(x: Array, y: Array) -> float:
    """Return the inner product over the length of x. y may be longer."""
    total = 0.0
    for i in range(x.size):
        total += x[i] * y[i]
    return total


@inline
def largest(x: Array) -> float:
    """Return the largest item that is a number, or -inf if none is."""
    peak = -math.inf
    for n in range(x.size):
        peak = x[n] if x[n] > peak else peak
    return peak
