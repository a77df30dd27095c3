"""How kernels are compiled, cached and called.

Numba copies a callee into every caller and optimises it again there. Under PyTensor and nutpie a
kernel has four or five such callers, so each new model would pay for the kernels several times.
Large kernels are therefore compiled once, cached on disk, and called through their address.
"""

import contextlib
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from llvmlite import binding, ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from ..._arrays import Ints
from .numba_internals import DeferredCompiler

VECTOR = types.float64[::1]
MATRIX = types.float64[:, ::1]
INDEX = types.uint32[::1]
INTS = types.int64[::1]

_F = TypeVar("_F", bound=Callable[..., Any])


def digest(*paths: str | Path) -> str:
    """Return a short name for the contents of these files."""
    return hashlib.sha256(b"".join(Path(path).read_bytes() for path in paths)).hexdigest()[:12]


#: Changes with any kernel. Numba itself notices edits to a function's own file only.
DIGEST = digest(*sorted(Path(__file__).parents[1].rglob("*.py")))

# Neither fast-math flag in use changes how NaN and infinity behave.
_COMMON = {"error_model": "numpy", "no_cfunc_wrapper": True, "fastmath": {"contract", "reassoc"}}
_INTERNAL = _COMMON | {"no_cpython_wrapper": True}
LOOP_OPTIONS = _INTERNAL | {"_nrt": False}


def _compile(function: _F, options: dict[str, Any], cache: bool) -> _F:
    if cache:
        function.__qualname__ += f"_{DIGEST}"  # Numba names the cache file after it
    else:
        options = options | {"pipeline_class": DeferredCompiler}
    dispatcher = numba.njit(**options)(function)
    if cache:
        with contextlib.suppress(RuntimeError):  # no writable cache folder: compile each time
            dispatcher.enable_caching()
    return cast(_F, dispatcher)


def entry(function: _F) -> _F:
    """Compile a kernel that Python calls."""
    return _compile(function, _COMMON | {"nogil": True}, cache=True)


def routine(function: _F) -> _F:
    """Compile a kernel that other kernels call, and that may allocate."""
    return _compile(function, _INTERNAL | {"_nrt": True}, cache=False)


def loop(function: _F) -> _F:
    """Compile a kernel that never allocates, and so can skip reference counting."""
    return _compile(function, LOOP_OPTIONS, cache=False)


def inline(function: _F) -> _F:
    """Compile a `loop` into its callers."""
    return _compile(function, LOOP_OPTIONS | {"forceinline": True}, cache=False)


def exact(function: _F) -> _F:
    """Compile a scalar function inline, keeping the order of its arithmetic."""
    options = {"forceinline": True, "fastmath": {"contract"}}
    return _compile(function, LOOP_OPTIONS | options, cache=False)


def addressed(function: _F) -> _F:
    """Compile a `loop` that is called through its address."""
    return _compile(function, LOOP_OPTIONS, cache=True)


def allocating(function: _F) -> _F:
    """Compile a `routine` that is called through its address."""
    return _compile(function, _INTERNAL | {"_nrt": True}, cache=True)


def address_of(dispatcher: Any, signature: Any) -> int:
    """Compile or load a kernel, and return where it is in this process."""
    dispatcher.compile(signature)
    result = dispatcher.overloads[signature.args]
    if result.signature.return_type != signature.return_type:
        raise TypeError(f"{dispatcher} has the signature {result.signature}, not {signature}")
    return int(result.library.get_pointer_to_function(result.fndesc.llvm_func_name))


def caller(signature: Any) -> Callable[..., Any]:
    """Return `call(address, args)`, by which compiled code runs a kernel of this signature."""

    def writable(given: Any) -> Any:
        # nutpie hands over read-only arrays, which look the same in memory.
        return given.copy(readonly=False) if isinstance(given, types.Array) else given

    def call(typing: Any, address: Any, args: Any) -> Any:
        pairs = list(zip(map(writable, args), signature.args, strict=True))
        if any(typing.can_convert(given, wanted) is None for given, wanted in pairs):
            return None

        def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
            convention, result = context.call_conv, signature.return_type
            kind = convention.get_function_type(result, signature.args)
            unpacked = cgutils.unpack_tuple(builder, values[1])
            converted = [
                context.cast(builder, x, *pair) for x, pair in zip(unpacked, pairs, strict=True)
            ]
            target = builder.inttoptr(values[0], kind.as_pointer())
            status, value = convention.call_function(
                builder, target, result, signature.args, converted
            )
            with builder.if_then(status.is_error, likely=False):
                convention.return_status_propagate(builder, status)
            return value

        return signature.return_type(types.int64, args), generate

    return cast(Callable[..., Any], intrinsic(call))


def publish(name: str, table: Ints) -> Callable[[], Ints]:
    """Return a function by which compiled code finds `table`, which must live for ever.

    The code holds only the name, so it can be cached on disk although the table differs from
    process to process.
    """
    binding.add_symbol(name, table.ctypes.data)
    size = table.size

    @intrinsic
    def locate(typing: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            known = builder.module.globals.get(name)
            return known or ir.GlobalVariable(builder.module, ir.IntType(64), name)

        return types.CPointer(types.int64)(), generate

    def find() -> Ints:
        return numba.carray(locate(), size)

    return cast(Callable[[], Ints], numba.njit(inline="always")(find))
