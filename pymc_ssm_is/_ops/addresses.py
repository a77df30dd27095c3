"""Choose and compile the kernels for a fixed-seed estimator and a model, and list where they are.

`_kernels.dispatch.calls` is how the kernels read that table.
"""

import functools
import itertools
import math
from collections.abc import Callable

import numba
import numpy as np
import pytensor
from numba.core.dispatcher import Dispatcher
from pytensor.link.numba.cache import compile_numba_function_src

from .._arrays import Ints
from .._density.source import Density
from .._kernels import evaluate
from .._kernels.compile import jit
from .._kernels.compile.addresses import address_of
from .._kernels.compile.numba_internals import forgive_damage, outermost_options
from .._kernels.dispatch import calls
from .._kernels.filters import assumed_density, forward_kalman, runs
from .._kernels.general import evaluate as general
from .._kernels.importance import cross_entropy, eis_general, eis_scalar, sampler, student_t
from .._kernels.numerics import incomplete, special
from .._kernels.precision import passes as cholesky
from .._kernels.smoother import dense, scalar, simulation, sparse
from .compiling import Kernel, compile_all, require_compiler
from .fixed_seed_estimator import Driver, Passes, Sampler

_DRIVERS = {
    Driver.EIS_SCALAR: eis_scalar.estimate,
    Driver.EIS_GENERAL: eis_general.estimate,
    Driver.CROSS_ENTROPY: cross_entropy.estimate,
    Driver.PLAIN_FILTER: runs.estimate,
    Driver.KALMAN: forward_kalman.estimate,
    Driver.ASSUMED_DENSITY: assumed_density.estimate,
}
#: These fit no proposal, so the sampler and the passes need not be compiled for them.
_SELF_CONTAINED = (Driver.PLAIN_FILTER, Driver.KALMAN, Driver.ASSUMED_DENSITY)
_SAMPLERS = {
    Sampler.MEAN: sampler.take_mean,
    Sampler.GAUSSIAN: sampler.sample,
    Sampler.STUDENT_T: student_t.sample,
    Sampler.TWISTED_FILTER: runs.sample,
    Sampler.SCALAR_TWISTING: runs.sample_scalar,
}
#: The drivers and the samplers that draw whole paths.
_DRAWING = (Driver.EIS_GENERAL, Driver.CROSS_ENTROPY, Sampler.GAUSSIAN, Sampler.STUDENT_T)
_SMOOTHERS = {
    Passes.SCALAR: scalar,
    Passes.SPARSE: sparse,
    Passes.DENSE: dense,
    Passes.CHOLESKY: cholesky,
}
#: With the slowest to compile first.
_PASSES = ("factor", "factor_rev", "variance_rev", "variance", "backward", "forward")


@functools.cache
def _compile_density(density: Density) -> Dispatcher:
    """Return the generated source as a kernel, cached on disk where PyTensor caches its own."""
    require_compiler()
    key = jit.digest(density.source, jit.DIGEST)
    name = f"density_{key}"  # Numba makes the symbol from it
    source = density.source.replace("def density(", f"def {name}(")
    scope = {"math": math, "np": np, "special": special, "incomplete": incomplete}
    scope_with_constants = scope | {"__name__": __name__, "inf": math.inf, "nan": math.nan}
    function = compile_numba_function_src(source, name, scope_with_constants, cache_key=key)
    # The formulas are arranged against cancellation, so they must not be reassociated.
    options = jit.LOOP_OPTIONS | {"fastmath": {"contract"}, "cache": pytensor.config.numba__cache}
    kernel: Dispatcher = numba.njit(**options, **outermost_options())(function)
    forgive_damage(kernel)
    return kernel


def density_table(density: Density) -> Ints:
    """Return a table that holds only the density."""
    return calls.addresses({"density": _compile_density(density)})


def likelihood_kernel(passes: Passes) -> Callable[..., tuple[int, float]]:
    """Return the kernel that takes the tables of a program."""
    return general.evaluate if passes == Passes.GENERAL else evaluate.evaluate


def _entries(driver: Driver, sampler: Sampler, passes: Passes) -> dict[str, Dispatcher]:
    """Return the kernels in a fixed-seed estimator's table but for the density."""
    if passes == Passes.GENERAL:
        return {}
    kernels: dict[str, Dispatcher] = {"estimate": _DRIVERS[driver]}
    if driver in _SELF_CONTAINED:
        return kernels
    kernels["sample"] = _SAMPLERS[sampler]
    kernels |= {name: getattr(_SMOOTHERS[passes], name) for name in _PASSES}
    if driver in _DRAWING or sampler in _DRAWING:
        drawing = cholesky if passes == Passes.CHOLESKY else simulation
        kernels |= {"draw": drawing.draw, "draw_rev": drawing.draw_rev}
    return kernels


def kernels_for(driver: Driver, sampler: Sampler, passes: Passes) -> list[Kernel]:
    """Return all that an estimator needs compiled but for the density, the largest first."""
    entries = _entries(driver, sampler, passes)
    names = ["estimate"] if sampler == Sampler.MEAN else ["estimate", "sample"]
    large = [Kernel(entries.pop(x), calls.SIGNATURES[x]) for x in names if x in entries]
    small = [Kernel(x, calls.SIGNATURES[name]) for name, x in entries.items()]
    return [*large, Kernel(likelihood_kernel(passes), evaluate.SIGNATURE), *small]


def every_kernel() -> list[Kernel]:
    """Return those of all fixed-seed estimators."""
    choices = itertools.product(Driver, Sampler, reversed(Passes))
    return list(dict.fromkeys(x for seeded in choices for x in kernels_for(*seeded)))


@functools.cache  # also keeps the table alive, as `publish` needs
def address_table(driver: Driver, sampler: Sampler, passes: Passes, density: Density) -> Ints:
    """Return the table of addresses, followed by that of the likelihood kernel itself."""
    kernels = _entries(driver, sampler, passes)
    if kernels:
        kernels["density"] = _compile_density(density)
    compile_all(kernels_for(driver, sampler, passes))
    own = address_of(likelihood_kernel(passes), evaluate.SIGNATURE)
    return np.append(calls.addresses(kernels), own)
