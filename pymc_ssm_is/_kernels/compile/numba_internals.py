"""Short cuts through Numba's compiler, as far as this Numba allows them.

Numba optimises every function and turns it into machine code, together with all that it calls. For
kernels that call each other six deep, that is most of the time spent compiling. A *deferred*
function is only translated, so it can be called from compiled code alone.

Deferring overrides private methods of Numba's code library, which any release may change. So it is
tried on a small function when the first kernel is compiled. If that fails, Numba compiles in its
usual way: the first use takes longer, and the results are the same.
"""

import contextlib
import functools
import importlib
import logging
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

import numba

from .collector import paused_collector

_log = logging.getLogger("pymc_ssm_is")

#: The methods that are overridden. Were one renamed, its override would do nothing, unseen.
_OVERRIDDEN = ("_optimize_final_module", "_finalize_final_module", "get_pointer_to_function")

#: What Numba calls, with its contexts, a library and the argument types, to get a compiler.
Pipeline = Callable[..., object]
#: What this thread calls when a kernel turns out not to be in the cache.
_ON_COMPILING: ContextVar[Callable[[], None]] = ContextVar("on_compiling", default=lambda: None)


class _WithoutEnvironment:
    """A code generator that does not look a function up, which would compile it."""

    def __init__(self, codegen: object) -> None:
        self._codegen = codegen

    def __getattr__(self, name: str) -> object:
        return getattr(self._codegen, name)

    def set_env(self, name: str, environment: object) -> None:
        """Do nothing: only code that handles Python objects reads its environment."""


def _deferring_pipeline(plain: Pipeline) -> Pipeline:
    """Return `plain` with a code library that neither optimises nor makes machine code."""
    from numba.core.codegen import JITCodeLibrary

    for name in _OVERRIDDEN:
        if not hasattr(JITCodeLibrary, name):
            raise AttributeError(f"JITCodeLibrary has no method {name}")

    class DeferredLibrary(JITCodeLibrary):
        @property
        def codegen(self) -> _WithoutEnvironment:
            return _WithoutEnvironment(self._codegen)

        def _optimize_final_module(self) -> None:
            pass

        def _finalize_final_module(self) -> None:
            self._finalized = True

        def get_pointer_to_function(self, name: str) -> int:
            return 0

    def pipeline(typing: object, target: Any, library: object, *args: Any, **kwargs: Any) -> object:
        library = library or DeferredLibrary(target.codegen(), "deferred")
        return plain(typing, target, library, *args, **kwargs)

    return pipeline


def _try_out(pipeline: Pipeline) -> None:
    """Raise unless a function compiled by this pipeline gives its caller the right answer."""
    options = {"no_cfunc_wrapper": True, "_nrt": False}
    double = numba.njit(pipeline_class=pipeline, no_cpython_wrapper=True, **options)(
        lambda x: x + x
    )
    answer = numba.njit(**options)(lambda x: double(x))(21)
    if answer != 42:
        raise ArithmeticError(f"Twice 21 came out as {answer}")


@functools.cache
def checked_pipeline(plain: Pipeline) -> Pipeline:
    """Return the deferring pipeline if it works with this Numba, and otherwise the plain one."""
    try:
        deferring = _deferring_pipeline(plain)
        _try_out(deferring)
    except Exception as error:  # a changed private interface can fail in any way
        _log.debug("Numba %s compiles kernels the slow way: %r", numba.__version__, error)
        return plain
    return deferring


def deferring_options() -> dict[str, object]:
    """Return the options for `numba.njit` that defer a function. Nothing is tried out yet."""
    try:
        plain = importlib.import_module("numba.core.compiler").Compiler
    except (ImportError, AttributeError):
        return {}

    def pipeline(*args: Any, **kwargs: Any) -> object:
        return checked_pipeline(plain)(*args, **kwargs)

    return {"pipeline_class": pipeline}


def forgive_damage(compiled: object) -> None:
    """Make a cached function take a damaged file for a missing one, and so compile anew."""
    cache: Any = getattr(compiled, "_cache", None)
    if not hasattr(cache, "load_overload"):
        return
    load = cache.load_overload

    def load_or_forget(*args: object) -> object:
        try:
            return load(*args)
        except Exception as error:  # unpickling a damaged file can fail in any way
            _log.debug("A damaged file in %s is compiled anew: %r", cache.cache_path, error)
        try:
            cache.flush()  # saving reads the index, which may be the damaged file
        except OSError:
            cache.disable()
        return None

    cache.load_overload = load_or_forget


@contextlib.contextmanager
def on_compiling(callback: Callable[[], None]) -> Iterator[None]:
    """Call back whenever this thread begins to compile a kernel that has `outermost_options`."""
    token = _ON_COMPILING.set(callback)
    try:
        yield
    finally:
        _ON_COMPILING.reset(token)


@functools.cache
def outermost_options() -> dict[str, object]:
    """Return the options for `numba.njit` that announce a compilation and pause the collector."""
    try:
        plain = importlib.import_module("numba.core.compiler").Compiler
    except (ImportError, AttributeError):
        return {}

    def compile_extra(self: object, function: object) -> object:
        _ON_COMPILING.get()()
        with paused_collector():
            return plain.compile_extra(self, function)

    return {"pipeline_class": type("Outermost", (plain,), {"compile_extra": compile_extra})}
