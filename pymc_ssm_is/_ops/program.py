"""A recognised model in the form that the likelihood kernel takes, and the call from Python."""

import copy
import functools
import importlib
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numba
import numpy as np
import pytensor
from pytensor.link.numba.cache import compile_numba_function_src

from .._arrays import Array, Index, Ints
from .._density.source import Density
from .._kernels import evaluate
from .._kernels.compile.jit import DIGEST, LOOP_OPTIONS, address_of
from .._kernels.dispatch import calls
from .._kernels.filters import genealogy
from .._kernels.numerics import incomplete, special
from .._kernels.smoother import simulation
from .._kernels.system import tables
from .job import Driver, Job, Passes, Sampler, job_settings

_M = {
    "eis_scalar": "importance.eis_scalar",
    "eis_general": "importance.eis_general",
    "cross_entropy": "importance.cross_entropy",
    "plain_filter": "filters.particle_filter",
    "kalman": "filters.forward_kalman",
    "gaussian": "importance.sampler",
    "student_t": "importance.student_t",
    "twisted_filter": "filters.particle_filter",
    "scalar": "smoother.scalar",
    "sparse": "smoother.sparse",
    "dense": "smoother.dense",
}


class Outcome(NamedTuple):
    """The results of `_kernels.likelihood.evaluate`. Arrays not asked for are empty."""

    status: int
    value: float
    gradient: Array
    log_weights: Array
    report: Array
    summary: Array
    x: Array
    eta: Array


@functools.cache
def _compile_density(density: Density) -> Any:
    name = f"density_{density.key}_{DIGEST}"  # Numba makes the symbol from it
    scope = {
        "__name__": __name__,
        "math": math,
        "np": np,
        "special": special,
        "incomplete": incomplete,
    }
    function = compile_numba_function_src(
        density.source.replace("def density(", f"def {name}("),
        name,
        scope | {"inf": math.inf, "nan": math.nan},
        cache_key=name,
    )
    options = LOOP_OPTIONS | {"fastmath": {"contract"}, "cache": pytensor.config.numba__cache}
    return numba.njit(**options)(function)


@functools.cache  # also keeps the table alive, as `jit.publish` needs
def address_table(kernel: tuple[Driver, Sampler], passes: Passes, density: Density) -> Ints:
    """Return the table of `_kernels.link`, followed by the address of the likelihood kernel."""
    modules = (importlib.import_module(f"pymc_ssm_is._kernels.{_M[x]}") for x in (*kernel, passes))
    method, sampler, filters = modules
    kernels = vars(simulation) | vars(filters)
    kernels |= {"estimate": method.estimate, "sample": sampler.sample}
    if kernel[0] in (Driver.PLAIN_FILTER, Driver.KALMAN):  # these call none of the others
        kernels = {"estimate": method.estimate}
    table = calls.addresses(kernels | {"density": _compile_density(density)})
    return np.append(table, address_of(evaluate.evaluate, evaluate.SIGNATURE))


@dataclass(frozen=True)
class Program:
    """The tables of a model (see `_kernels.tables`), and the code that suits them."""

    indices: Index
    numbers: Array
    density: Density
    #: The module of `_kernels` that filters it.
    passes: Passes
    sizes: tuple[tables.Sizes, ...]

    @functools.cached_property
    def total(self) -> tables.Sizes:
        return tables.Sizes(*map(sum, zip(*self.sizes, strict=True)))

    @functools.cached_property
    def laplace(self) -> Job:
        nothing = np.empty((len(self.sizes), 0, 1)), np.empty((0, 4))
        return Job(Driver.EIS_SCALAR, Sampler.GAUSSIAN, job_settings(), *nothing)

    def copy(self) -> "Program":
        """Return a program with `numbers` of its own, which may be changed in place."""
        other = copy.copy(self)
        object.__setattr__(other, "numbers", self.numbers.copy())
        return other

    def coefficients(self, inputs: Array) -> Array:
        """Return the table of coefficients, with a last axis over any first axis of `inputs`."""
        table = tables.coefficients(self.indices, np.ascontiguousarray(np.atleast_2d(inputs)))
        return np.ascontiguousarray(table.T) if inputs.ndim > 1 else table[0]

    def run(
        self,
        inputs: Array,
        job: Job | None = None,
        *,
        gradient: bool = False,
        summary: int = 0,
        paths: Ints | None = None,
        uniforms: Array | None = None,
    ) -> Outcome:
        """Evaluate the likelihood, by default its Laplace approximation.

        `uniforms` also returns one path, chosen by weight. `paths` (groups, count) returns the
        paths with those numbers, and no weights.
        """
        driver, sampler, settings, scales, tails = job or self.laplace
        kernel = (driver, sampler)
        groups, copies = len(self.sizes), scales.shape[2]
        if paths is None:
            columns = np.zeros((groups, int(uniforms is not None)), dtype=np.int64)
            multipliers = np.ones(columns.shape)
        else:
            columns = np.ascontiguousarray(paths // copies)
            multipliers = np.take_along_axis(scales.reshape(groups, -1), paths, axis=1).copy()
            scales = np.empty((groups, 0, copies))
        outputs = (
            np.empty(inputs.size if gradient else 0),
            np.empty((groups, scales.shape[1] * copies)),
            np.empty((groups, genealogy.FIGURES)),
            np.zeros((self.total.sites, summary)),
            np.empty((self.total.rows, columns.shape[1])),
            np.empty((self.total.shocks, columns.shape[1])),
        )
        status, value = evaluate.evaluate(
            address_table(kernel, self.passes, self.density),
            *(inputs, self.indices, self.numbers),
            *(settings, scales, tails),
            *(np.empty(0) if uniforms is None else uniforms, columns, multipliers),
            *outputs,
        )
        return Outcome(status, value, *outputs)
