"""The decorators that compile kernels, and the names under which they are cached.

=============  ==================  ============  ==============
Decorator      Called from         May allocate  Cached on disk
=============  ==================  ============  ==============
`entry`        Python              yes           yes
`allocating`   its address         yes           yes
`addressed`    its address         no            yes
`routine`      other kernels       yes           in its callers
`loop`         other kernels       no            in its callers
`inline`       other kernels       no            in its callers
`exact`        other kernels       no            in its callers
`view`         other kernels       no            in its callers
=============  ==================  ============  ==============

A kernel that never allocates skips reference counting, which would dominate a short loop.
"""

import contextlib
import functools
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar, cast

import numba
from numba.core import types
from numba.core.ccallback import CFunc
from numba.core.typing import Signature

from .numba_internals import deferring_options, forgive_damage, outermost_options

# Numba's types for the arrays that kernels take.
VECTOR = types.float64[::1]
MATRIX = types.float64[:, ::1]
STACK = types.float64[:, :, ::1]
INDEX = types.uint32[::1]
INTS = types.int64[::1]

_Kernel = TypeVar("_Kernel", bound=Callable[..., object])

#: Hexadecimal digits in a digest. 64 bits make a collision negligible, and keep the names of cache
#: files far below the 260 characters that Windows allows a whole path.
_DIGITS = 16


def digest(*parts: str | bytes) -> str:
    """Return a short name that changes whenever one of the parts does."""
    encoded = [part.encode() if isinstance(part, str) else part for part in parts]
    return hashlib.sha256(b"\0".join(encoded)).hexdigest()[:_DIGITS]


def digest_of_folder(folder: Path) -> str:
    """Return the digest of all Python source in a folder and in those below it."""
    return digest(*(path.read_bytes() for path in sorted(folder.rglob("*.py"))))


#: Changes with any kernel, and is part of every cached kernel's name. Numba by itself notices only
#: edits to a function's own file, and would load stale code after an edit to one that it calls.
DIGEST = digest_of_folder(Path(__file__).parents[1])

# Neither fast-math flag in use changes how NaN and infinity behave.
_COMMON = {"error_model": "numpy", "no_cfunc_wrapper": True, "fastmath": {"contract", "reassoc"}}
_INTERNAL = _COMMON | {"no_cpython_wrapper": True}
_ALLOCATING = _INTERNAL | {"_nrt": True}
LOOP_OPTIONS = _INTERNAL | {"_nrt": False}


def _cached(function: _Kernel, options: dict[str, object]) -> _Kernel:
    """Compile a kernel to machine code, and keep that on disk."""
    function.__qualname__ += f"_{DIGEST}"  # Numba names the cache file after it
    dispatcher = numba.njit(**options, **outermost_options())(function)
    if numba.config.DISABLE_JIT:  # `_ops.addresses` then refuses to run any
        return function
    with contextlib.suppress(RuntimeError):  # no writable cache folder: compile each time
        dispatcher.enable_caching()
    forgive_damage(dispatcher)
    return cast(_Kernel, dispatcher)


def _linked(function: _Kernel, options: dict[str, object]) -> _Kernel:
    """Compile a kernel whose code ends up in that of its callers."""
    return cast(_Kernel, numba.njit(**options, **deferring_options())(function))


def entry(function: _Kernel) -> _Kernel:
    """Compile a kernel that Python calls."""
    return _cached(function, _COMMON | {"nogil": True})


def routine(function: _Kernel) -> _Kernel:
    """Compile a kernel that other kernels call, and that may allocate."""
    return _linked(function, _ALLOCATING)


def loop(function: _Kernel) -> _Kernel:
    """Compile a kernel that other kernels call, and that never allocates."""
    return _linked(function, LOOP_OPTIONS)


def inline(function: _Kernel) -> _Kernel:
    """Compile a `loop` into the body of its callers."""
    return _linked(function, LOOP_OPTIONS | {"forceinline": True})


def exact(function: _Kernel) -> _Kernel:
    """Compile a scalar function inline, keeping the order of its arithmetic."""
    return _linked(function, LOOP_OPTIONS | {"forceinline": True, "fastmath": {"contract"}})


def view(function: _Kernel) -> _Kernel:
    """Paste a function that returns part of an array into its callers, before they are typed.

    No other kernel may return an array without counting references.
    """
    return cast(_Kernel, numba.njit(inline="always")(function))


def addressed(function: _Kernel) -> _Kernel:
    """Compile a `loop` that is called through its address."""
    return _cached(function, LOOP_OPTIONS)


def allocating(function: _Kernel) -> _Kernel:
    """Compile a `routine` that is called through its address."""
    return _cached(function, _ALLOCATING)


@functools.cache  # also keeps the machine code alive
def c_function(function: Callable[..., object], signature: Signature) -> CFunc:
    """Compile a function for C to call, now, and keep it on disk."""
    function.__qualname__ = f"{function.__name__}_{DIGEST}"
    types_of = (signature.args, signature.return_type)
    compiled = CFunc(function, types_of, locals={}, options={"error_model": "numpy"})
    with contextlib.suppress(RuntimeError):  # no writable cache folder
        compiled.enable_caching()
    forgive_damage(compiled)
    compiled.compile()
    return compiled
