"""Hand a log density of one vector, named "z", to nutpie: as Python, or as a C function.

nutpie documents only the first. The second is how it runs its own compiled PyMC models. It is
several times faster on a surrogate, and lets the chains run side by side. A change to that
interface could crash the process, so it is used only with the releases that it was tested on.
"""

import contextlib
import ctypes
import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import nutpie
from nutpie.compiled_pyfunc import from_pyfunc

from .._arrays import Array
from .._errors import Unsuited
from .._kernels.compile.addresses import address_of
from .._kernels.compile.jit import c_function
from .._kernels.surrogates import array_table, callbacks
from .._runtime import interrupts
from .._types import Advance, Function
from .surrogates import CompiledSurrogate

_TESTED_RELEASES = "0.16."
#: What nutpie says if no start has a finite density.
_NO_START = "All initialization points failed"
#: Seconds between two looks at whether to give up. An error in a density would make nutpie panic.
_POLL = 0.1


class OutsideSurrogate(Exception):
    """The chains have needed the exact function too often."""


class LogDensity(NamedTuple):
    """A surrogate where there is one and it serves, and elsewhere the exact function."""

    size: int
    #: Returns that function for one thread.
    new_exact: Callable[[], Function]
    compiled: CompiledSurrogate | None
    #: Once this holds it always does, so the outcome does not depend on when it is asked.
    is_overdrawn: Callable[[], bool] = lambda: False

    @property
    def is_compiled(self) -> bool:
        return self.compiled is not None and nutpie.__version__.startswith(_TESTED_RELEASES)

    def new_function(self) -> Function:
        """Return the whole as a Python function for one thread."""
        exact, compiled = self.new_exact(), self.compiled
        if compiled is None:
            return exact

        def function(z: Array) -> tuple[float, Array]:
            value, gradient = compiled(z)
            return (value, gradient) if math.isfinite(value) else exact(z)

        return function


def _in_python(density: LogDensity, start: Callable[[int], Array], advance: Advance | None) -> Any:
    """Return the density as a nutpie model that calls Python at each leapfrog step."""

    def keep_draw(z: Array) -> dict[str, Array]:
        if advance is not None:
            advance(1)
        return {"z": z}

    return from_pyfunc(
        density.size,
        density.new_function,
        lambda *seeds: keep_draw,
        [np.dtype(float)],
        [(density.size,)],
        ["z"],
        make_initial_point_fn=start,
    )


class _WayBack:
    """The Python functions that the C functions call, on nutpie's threads."""

    def __init__(self, density: LogDensity, advance: Advance | None) -> None:
        self._density = density
        #: Exact functions that no thread is in. Each has a workspace, so threads cannot share one.
        self._idle: list[Function] = []
        self._alive: list[Any] = []
        #: No exception can pass through C, so they wait here.
        self.errors: list[BaseException] = []
        self.exact = self._for_c(self._exact, 3)
        self.on_draw = 0
        if advance is not None:
            self.on_draw = self._for_c(lambda z: advance(1) or 0, 1)

    def _for_c(self, function: Callable[..., int], arguments: int) -> int:
        """Return the address of a function, which holds for as long as this object lives."""

        def guarded(*args: int) -> int:
            try:
                return function(*args)
            except BaseException as error:
                self.errors.append(error)
                return callbacks.NOT_FINITE

        whole = ctypes.c_int64
        self._alive.append(ctypes.CFUNCTYPE(whole, *[whole] * arguments)(guarded))
        return ctypes.cast(self._alive[-1], ctypes.c_void_p).value or 0

    def _exact(self, z: int, gradient: int, value: int) -> int:
        """Write the exact log density and its gradient to these addresses, and return a status."""

        def at(address: int, size: int) -> Array:
            return np.frombuffer(memoryview((ctypes.c_double * size).from_address(address)))

        try:
            exact = self._idle.pop()
        except IndexError:
            exact = self._density.new_exact()
        size = self._density.size
        found, at(gradient, size)[:] = exact(at(z, size).copy())
        at(value, 1)[0] = found
        self._idle.append(exact)
        return callbacks.FINE if math.isfinite(found) else callbacks.NOT_FINITE


def _compiled(
    compiled: CompiledSurrogate, size: int, start: Callable[[int], Array], way_back: _WayBack
) -> Any:
    """Return the surrogate as one of nutpie's compiled models, with None in the fields unread."""
    from nutpie.compile_pymc import CompiledPyMCModel

    record = np.empty(callbacks.FIELDS, dtype=np.int64)
    record[callbacks.SURROGATE] = address_of(compiled.kernel, array_table.SIGNATURE)
    record[[callbacks.TABLE, callbacks.TABLE_ROWS]] = (
        compiled.table.ctypes.data,
        len(compiled.table),
    )
    record[[callbacks.EXACT, callbacks.ON_DRAW]] = way_back.exact, way_back.on_draw
    unused = dict.fromkeys(x.name for x in dataclasses.fields(CompiledPyMCModel))
    fields: dict[str, Any] = {
        "compiled_logp_func": c_function(callbacks.log_density, callbacks.LOG_DENSITY),
        "compiled_expand_func": c_function(callbacks.keep_draw, callbacks.KEEP_DRAW),
        "initial_point_func": start,
        "user_data": record,
        # nutpie holds on to the model for as long as a chain runs, and so to these.
        "shared_data": {"surrogate": compiled, "way_back": way_back},
        "n_expanded": size,
        "shape_info": (["z"], [slice(0, size)], [(size,)]),
        "dims": {},
        "_n_dim": size,
        "_shapes": {"z": (size,)},
        "_coords": {},
    }
    return CompiledPyMCModel(**unused | fields)


def _wait(sampler: Any, is_futile: Callable[[], bool]) -> Any:
    """Return the trace, or its start after an interruption, or None once going on is futile."""
    interrupts.defer()
    try:
        while not is_futile():
            if interrupts.take():
                return sampler.abort()
            with contextlib.suppress(TimeoutError):
                trace = sampler.wait(timeout=_POLL)
                return None if is_futile() else trace
    except KeyboardInterrupt:  # a second one, or one that could not be deferred
        with contextlib.suppress(ValueError):  # if the trace was on its way out just then
            return sampler.abort()
        raise
    except BaseException:
        sampler.cancel()
        raise
    sampler.cancel()
    return None


def run_nutpie(
    density: LogDensity, start: Callable[[int], Array], advance: Advance | None, **settings: Any
) -> Any:
    """Return nutpie's trace, or raise `OutsideSurrogate`. `start` maps a seed to a point."""
    way_back = _WayBack(density, advance)
    if density.compiled is not None and density.is_compiled:
        model = _compiled(density.compiled, density.size, start, way_back)
    else:
        model = _in_python(density, start, advance)
    try:
        sampler = nutpie.sample(
            model, blocking=False, save_warmup=False, progress_bar=False, **settings
        )
        trace = _wait(sampler, lambda: bool(way_back.errors) or density.is_overdrawn())
    except RuntimeError as error:
        if way_back.errors or _NO_START not in str(error):
            raise
        raise Unsuited("no start was found at which the posterior has a gradient") from error
    if way_back.errors:
        raise way_back.errors[0]
    if trace is None:
        raise OutsideSurrogate
    return trace
