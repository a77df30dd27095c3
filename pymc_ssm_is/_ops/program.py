"""A recognised model in the form that the likelihood kernel takes, and the call from Python."""

import functools
import importlib
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numba
import numpy as np
import pytensor
from pytensor.link.numba.cache import compile_numba_function_src

from .._density.source import Density
from .._kernels import likelihood, link, special, tables
from .._kernels.jit import DIGEST, LOOP_OPTIONS, Array, Index, Ints, address_of


class Noise(NamedTuple):
    """The random numbers of importance sampling; see `_kernels.importance`."""

    normals: Array  # (shocks, columns)
    scales: Array  # (groups, columns, copies)


class Outcome(NamedTuple):
    """The results of `_kernels.likelihood.evaluate`. Arrays not asked for are empty."""

    status: int
    group: int
    value: float
    gradient: Array
    log_weights: Array
    mode: Array
    x: Array
    eta: Array


@functools.cache
def _compile_density(density: Density) -> Any:
    name = f"density_{density.key}_{DIGEST}"  # Numba makes the symbol from it
    scope = {"__name__": __name__, "math": math, "special": special}
    function = compile_numba_function_src(
        density.source.replace("def density(", f"def {name}("),
        name,
        scope | {"inf": math.inf, "nan": math.nan},
        cache_key=name,
    )
    options = LOOP_OPTIONS | {"fastmath": {"contract"}, "cache": pytensor.config.numba__cache}
    return numba.njit(**options)(function)


@functools.cache  # also keeps the table alive, as `jit.publish` needs
def address_table(passes: str, density: Density) -> Ints:
    """Return the table of `_kernels.link`, followed by the address of the likelihood kernel."""
    module = importlib.import_module(f"{link.__package__}.{passes}")
    entry = address_of(likelihood.evaluate, likelihood.SIGNATURE)
    return np.append(link.addresses(module, _compile_density(density)), entry)


@dataclass(frozen=True)
class Program:
    """The tables of a model (see `_kernels.tables`), and the code that suits them."""

    indices: Index
    numbers: Array
    density: Density
    #: The module of `_kernels` that filters it.
    passes: str
    sizes: tuple[tables.Sizes, ...]

    @functools.cached_property
    def total(self) -> tables.Sizes:
        return tables.Sizes(*np.sum(self.sizes, axis=0).tolist())

    @functools.cached_property
    def no_noise(self) -> Noise:
        return Noise(np.empty((self.total.shocks, 0)), np.empty((len(self.sizes), 0, 1)))

    def run(
        self,
        inputs: Array,
        rounds: int = 0,
        noise: Noise | None = None,
        *,
        gradient: bool = False,
        paths: bool = False,
        uniforms: Array | None = None,
    ) -> Outcome:
        """Evaluate the likelihood. `paths` returns every path, `uniforms` one chosen by weight."""
        normals, scales = noise or self.no_noise
        groups, count = len(self.sizes), scales.shape[1] * scales.shape[2]
        returned = count if paths else int(uniforms is not None)
        outputs = (
            np.empty(inputs.size if gradient else 0),
            np.empty((groups, count)),
            np.empty(self.total.sites),
            np.empty((self.total.rows, returned)),
            np.empty((self.total.shocks, returned)),
        )
        status, group, value = likelihood.evaluate(
            address_table(self.passes, self.density),
            inputs,
            self.indices,
            self.numbers,
            rounds,
            normals,
            scales,
            np.empty(0) if uniforms is None else uniforms,
            *outputs,
        )
        return Outcome(status, group, value, *outputs)
