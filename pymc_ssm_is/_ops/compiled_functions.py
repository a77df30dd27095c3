"""The functions of `_kernels.posterior`, with their states, as objects that Python can call too."""

import ctypes
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numba
import numpy as np
from numba.core import types

from .._arrays import Array, Ints
from .._kernels.compile.addresses import address_of
from .._kernels.compile.jit import VECTOR
from .._kernels.numerics.tape import Code
from .._kernels.posterior import composites
from .._kernels.posterior.handles import Handle, call_from_python
from .._types import Function
from .compiling import require_compiler


def _words(item: Any) -> Iterator[int]:
    """Yield the words of 64 bits in which Numba holds a tuple, an array or a number."""
    if isinstance(item, tuple):
        for member in item:
            yield from _words(member)
    elif isinstance(item, np.ndarray):
        no_owners = (0, 0)  # so that no references are counted
        yield from (*no_owners, item.size, item.itemsize, item.ctypes.data)
        yield from (*item.shape, *item.strides)
    else:
        yield int(np.float64(item).view(np.int64)) if isinstance(item, float) else int(item)


class CompiledFunction:
    """A value and its gradient, for one thread at a time."""

    def __init__(
        self, kernel: Callable[..., float], state: Any, parts: Sequence["CompiledFunction"] = ()
    ) -> None:
        """Compile or load a kernel for a state, which has the handles of these other functions."""
        require_compiler()
        self.state = state
        self._parts = parts
        self._memory = np.array([*_words(state)], dtype=np.int64)
        self.handle = Handle(self._address(kernel), self._memory.ctypes.data)

    def _address(self, kernel: Callable[..., float]) -> int:
        signature = types.float64(types.CPointer(numba.typeof(self.state)), VECTOR, VECTOR)
        return address_of(kernel, signature)

    @property
    def errors(self) -> list[BaseException]:
        """What any Python within it has raised."""
        return [x for part in self._parts for x in part.errors]

    def __call__(self, x: Array) -> tuple[float, Array]:
        gradient = np.zeros(x.size)
        value = call_from_python(*self.handle, np.array(x, dtype=float), gradient)
        if not np.isfinite(value) and self.errors:
            raise self.errors[0]
        return value, gradient


class ForC:
    """A Python function of whole numbers, whose address holds for as long as this object lives."""

    def __init__(self, function: Callable[..., object], arguments: int) -> None:
        #: No exception can pass through C, so they wait here.
        self.errors: list[BaseException] = []
        errors = self.errors

        def guarded(*args: int) -> int:
            try:
                function(*args)
            except BaseException as error:
                errors.append(error)
            return 0

        self._callback = ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_int64] * arguments)(guarded)
        self.address = ctypes.cast(self._callback, ctypes.c_void_p).value or 0


class InPython(CompiledFunction):
    """A Python function of a vector of some size. Where that raises an error, this gives -inf."""

    def __init__(self, function: Function, size: int) -> None:
        def at(address: int, count: int) -> Array:
            return np.frombuffer(memoryview((ctypes.c_double * count).from_address(address)))

        def write(x: int, gradient: int, value: int) -> None:
            at(value, 1)[0] = -np.inf
            found, at(gradient, size)[:] = function(at(x, size).copy())
            at(value, 1)[0] = found

        self._for_c = ForC(write, 3)
        state = composites.InPython(self._for_c.address, np.zeros(1))
        super().__init__(composites.in_python, state)

    @property
    def errors(self) -> list[BaseException]:
        return self._for_c.errors


def zero() -> CompiledFunction:
    return CompiledFunction(composites.constant, composites.Constant(0.0))


def whitened(inner: CompiledFunction, size: int, centre: Array, root: Array) -> CompiledFunction:
    """Return a function of z, whose first elements stand for centre + root z."""
    starts = np.array([np.flatnonzero(row)[0] for row in root], dtype=np.uint32)
    scratch = np.zeros((2, size))
    state = composites.Whitened(inner.handle, centre.copy(), root.copy("C"), starts, *scratch)
    return CompiledFunction(composites.whitened, state, [inner])


def taped(code: Code, inner: CompiledFunction) -> CompiledFunction:
    """Return the rest of a tape, plus a function of its other outputs."""
    state = composites.Taped(inner.handle, code, *np.zeros((2, code.outputs.size - 1)))
    return CompiledFunction(composites.taped, state, [inner])


def either(first: CompiledFunction, second: CompiledFunction) -> CompiledFunction:
    """Return one function, with another wherever that does not serve."""
    state = composites.Either(first.handle, second.handle, np.zeros(2, dtype=np.int64))
    return CompiledFunction(composites.either, state, [first, second])


def calls_of(choice: CompiledFunction) -> Ints:
    """Return how often a result of `either` has called its first function, and its second."""
    calls: Ints = choice.state.calls
    return calls
