"""Hand a log density of one vector, named "z", to nutpie: as Python, or as a C function.

nutpie documents only the first. The second is how it runs its own compiled PyMC models. It is
several times faster, and lets the chains run side by side. A change to that interface could crash
the process, so it is used only with the releases that it was tested on.
"""

import contextlib
import dataclasses
import queue
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import nutpie
from nutpie.compiled_pyfunc import from_pyfunc

from .._arrays import Array
from .._errors import Unsuited
from .._kernels.compile.jit import c_function
from .._kernels.posterior import callbacks
from .._runtime import interrupts
from .._types import Advance
from .compiled_functions import CompiledFunction, ForC

_TESTED_RELEASES = "0.16."
#: What nutpie says if no start has a finite density.
_NO_START = "All initialization points failed"
#: Seconds between two looks at whether to give up. An error in a density would make nutpie panic.
_POLL = 0.1


class Overdrawn(Exception):
    """The chains have taken more work than they were allowed."""


def calls_directly() -> bool:
    """Return whether this release of nutpie can be given a C function."""
    return bool(nutpie.__version__.startswith(_TESTED_RELEASES))


def _in_python(
    copies: Sequence[CompiledFunction], size: int, start: Callable[[int], Array], advance: Advance
) -> Any:
    """Return the density as a nutpie model that calls Python at each leapfrog step."""
    idle: queue.SimpleQueue[CompiledFunction] = queue.SimpleQueue()
    for copy in copies:
        idle.put(copy)

    def log_density(z: Array) -> tuple[float, Array]:
        function = idle.get()
        try:
            value, gradient = function(z)
        except Exception:  # which the function keeps among its `errors`
            value, gradient = -np.inf, np.zeros(size)
        finally:
            idle.put(function)
        return (value, gradient) if np.isfinite(gradient).all() else (-np.inf, np.zeros(size))

    def keep_draw(z: Array) -> dict[str, Array]:
        advance(1)
        return {"z": z}

    return from_pyfunc(
        size,
        lambda: log_density,
        lambda *seeds: keep_draw,
        [np.dtype(float)],
        [(size,)],
        ["z"],
        make_initial_point_fn=start,
    )


def _compiled(
    copies: Sequence[CompiledFunction],
    size: int,
    start: Callable[[int], Array],
    on_draw: ForC | None,
) -> Any:
    """Return the density as one of nutpie's compiled models, with None in the fields unread."""
    from nutpie.compile_pymc import CompiledPyMCModel

    record = np.zeros((len(copies), callbacks.WIDTH), dtype=np.int64)
    record[:, [callbacks.KERNEL, callbacks.STATE]] = [x.handle for x in copies]
    record[:, callbacks.COPIES] = len(copies)
    record[:, callbacks.ON_DRAW] = 0 if on_draw is None else on_draw.address
    unused = dict.fromkeys(x.name for x in dataclasses.fields(CompiledPyMCModel))
    fields: dict[str, Any] = {
        "compiled_logp_func": c_function(callbacks.log_density, callbacks.LOG_DENSITY),
        "compiled_expand_func": c_function(callbacks.keep_draw, callbacks.KEEP_DRAW),
        "initial_point_func": start,
        "user_data": record,
        # nutpie holds on to the model for as long as a chain runs, and so to these.
        "shared_data": {"copies": copies, "on_draw": on_draw},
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
    copies: Sequence[CompiledFunction],
    size: int,
    start: Callable[[int], Array],
    advance: Advance | None = None,
    is_overdrawn: Callable[[], bool] = lambda: False,
    **settings: Any,
) -> Any:
    """Return nutpie's trace, or raise `Overdrawn`.

    There is a copy of the log density for each thread, and `start` maps a seed to a point. Once
    `is_overdrawn` holds it must always do, so that the outcome does not depend on when it is asked.
    """
    on_draw = None if advance is None else ForC(lambda z: advance(1), 1)
    if calls_directly():
        model = _compiled(copies, size, start, on_draw)
    else:
        model = _in_python(copies, size, start, advance or (lambda count: None))

    def errors() -> list[BaseException]:
        of_draws = [] if on_draw is None else on_draw.errors
        return [*(x for copy in copies for x in copy.errors), *of_draws]

    try:
        sampler = nutpie.sample(
            model,
            cores=len(copies),
            blocking=False,
            save_warmup=False,
            progress_bar=False,
            **settings,
        )
        trace = _wait(sampler, lambda: bool(errors()) or is_overdrawn())
    except RuntimeError as error:
        if not errors() and _NO_START in str(error):
            raise Unsuited("no start was found at which the posterior has a gradient") from error
        if not errors():
            raise
    if errors():
        raise errors()[0]
    if trace is None:
        raise Overdrawn
    return trace
