"""Functions that are made of others."""

import math
from typing import NamedTuple

import numpy as np

from ..._arrays import Array, Index, Ints
from ..compile.addresses import call_c
from ..compile.jit import addressed, allocating
from ..numerics import tape
from ..numerics.vectors import add_scaled, assign, dot, fill
from .handles import Handle, Pointer, call


class Whitened(NamedTuple):
    """A function of x = centre + root z. The root is lower triangular, and 1 beyond its size."""

    inner: Handle
    centre: Array
    root: Array
    #: The first column in each row of the root that is not 0.
    starts: Index
    x: Array
    x_bar: Array


@addressed
def whitened(pointer: Pointer[Whitened], z: Array, gradient: Array) -> float:
    inner, centre, root, starts, x, x_bar = pointer[0]
    assign(x, z)
    for i in range(centre.size):
        x[i] = centre[i] + dot(root[i, starts[i] : i + 1], z[starts[i] :])
    value = call(inner, x, x_bar)
    assign(gradient, x_bar)
    fill(gradient[: centre.size], 0.0)
    for i in range(centre.size):
        add_scaled(gradient[starts[i] : i + 1], x_bar[i], root[i, starts[i] :])
    return value


class Taped(NamedTuple):
    """The rest of a tape, plus a function of its other outputs."""

    inner: Handle
    code: tape.Code
    inputs: Array
    inputs_bar: Array


@allocating
def taped(pointer: Pointer[Taped], x: Array, gradient: Array) -> float:
    """Return NaN if the tape overflows. It lacks the rewrites by which PyTensor might not."""
    inner, (blocks, operands, outputs, work), inputs, inputs_bar = pointer[0]
    value = tape.run(blocks, operands, outputs, work, x, inputs)
    if not math.isfinite(value + dot(inputs, inputs)):
        return math.nan
    value += call(inner, inputs, inputs_bar)
    if not math.isfinite(value):
        return value
    is_finite = tape.pull_back(blocks, operands, outputs, work, inputs_bar, gradient)
    return value if is_finite else math.nan


class Either(NamedTuple):
    """One function, and another where that does not serve."""

    first: Handle
    second: Handle
    #: (2,) How often each has been called.
    calls: Ints


@addressed
def either(pointer: Pointer[Either], x: Array, gradient: Array) -> float:
    first, second, calls = pointer[0]
    calls[0] += 1
    value = call(first, x, gradient)
    if not math.isnan(value):
        return value
    calls[1] += 1
    return call(second, x, gradient)


class InPython(NamedTuple):
    """A C function of the addresses of the point, the gradient and the value."""

    function: int
    value: Array  # (1,)


@addressed
def in_python(pointer: Pointer[InPython], x: Array, gradient: Array) -> float:
    function, value = pointer[0]
    addresses = np.int64(x.ctypes.data), np.int64(gradient.ctypes.data), np.int64(value.ctypes.data)
    call_c(function, addresses)  # type: ignore[arg-type]
    return float(value[0])


class Constant(NamedTuple):
    value: float


@addressed
def constant(pointer: Pointer[Constant], x: Array, gradient: Array) -> float:
    fill(gradient, 0.0)
    return pointer[0].value
