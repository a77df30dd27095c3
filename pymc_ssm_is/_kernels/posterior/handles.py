"""Call a function by its address, so that each is compiled once for all its callers."""

from typing import NamedTuple, Protocol, TypeVar

from numba.core import types

from ..._arrays import Array
from ..compile.addresses import caller
from ..compile.jit import VECTOR, entry, inline

_State_co = TypeVar("_State_co", covariant=True)
# To the processor, the pointer that a function takes is a whole number.
_call = caller(types.float64(types.int64, VECTOR, VECTOR))


class Pointer(Protocol[_State_co]):
    """Where a function's state is. `pointer[0]` is that state."""

    def __getitem__(self, index: int, /) -> _State_co: ...


class Handle(NamedTuple):
    """The addresses of a function and of its state."""

    kernel: int
    state: int


@inline
def call(handle: Handle, x: Array, gradient: Array) -> float:
    return _call(handle.kernel, (handle.state, x, gradient))


@entry
def call_from_python(kernel: int, state: int, x: Array, gradient: Array) -> float:
    return call(Handle(kernel, state), x, gradient)
