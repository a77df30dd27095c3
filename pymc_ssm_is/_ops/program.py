"""A recognised model in the form that the likelihood kernel takes, and the call from Python."""

import copy
import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._arrays import Array, Index, Ints
from .._density.source import Density
from .._kernels.dispatch.columns import REPORT_WIDTH, SITE_TABLE_WIDTH
from .._kernels.posterior import likelihoods
from .._kernels.system import tables
from .addresses import address_table, likelihood_kernel
from .compiled_functions import CompiledFunction
from .fixed_seed_estimator import Driver, FixedSeedEstimator, Passes, Sampler, kernel_settings
from .own_generator import call_kernel


class Outcome(NamedTuple):
    """The results of `_kernels.evaluate.evaluate`. Arrays not asked for are empty."""

    status: int
    value: float
    gradient: Array
    log_weights: Array
    report: Array
    summary: Array
    x: Array
    eta: Array


@dataclass(frozen=True)
class Program:
    """The tables of a model (see `_kernels.system.tables`), and the code that suits them."""

    indices: Index
    numbers: Array
    density: Density
    passes: Passes
    #: Of each group of series.
    sizes: tuple[tables.Sizes, ...]

    @functools.cached_property
    def total(self) -> tables.Sizes:
        """The sizes of all groups together."""
        return tables.Sizes(*map(sum, zip(*self.sizes, strict=True)))

    @functools.cached_property
    def laplace(self) -> FixedSeedEstimator:
        """The fixed-seed estimator that gives the Laplace approximation, with no draws."""
        no_scales = np.empty((len(self.sizes), 0, 1))
        no_sites = np.empty((0, SITE_TABLE_WIDTH))
        return FixedSeedEstimator(
            Driver.EIS_SCALAR, Sampler.MEAN, kernel_settings(), no_scales, no_sites
        )

    def copy(self) -> "Program":
        """Return a program with `numbers` of its own, which may be changed in place."""
        other = copy.copy(self)
        object.__setattr__(other, "numbers", self.numbers.copy())
        return other

    def coefficients(self, inputs: Array) -> Array:
        """Return the table of coefficients, with a last axis over any first axis of `inputs`."""
        count, first = int(self.indices[tables.PRODUCTS]), 1 + inputs.shape[-1]
        left, right = self.indices[tables.HEADER :][: 2 * count].reshape(2, count)
        table = np.ones((first + count, *inputs.shape[:-1]))
        table[1:first] = inputs.T

        # A product may read earlier ones; see `tables`. So each round takes the next run of them
        # whose factors are all in the table. A `left` of 0 marks a reciprocal.
        last_read = np.maximum.accumulate(np.maximum(left, right))
        done = 0
        while done < count:
            run = slice(done, int(last_read.searchsorted(np.uint32(first + done))))
            products, factors = table[first:][run], table[right[run]]
            is_reciprocal = left[run] == 0
            with np.errstate(all="ignore"):
                products[:] = table[left[run]] * factors
                products[is_reciprocal] = 1 / factors[is_reciprocal]
            done = run.stop
        return table

    def mode(self, inputs: Array, summary: int = 0) -> Outcome:
        """Return an outcome whose one path is the mode."""
        groups = len(self.sizes)
        seeded = self.laplace._replace(scales=np.zeros((groups, 1, 1)))
        paths = np.zeros((groups, 1), dtype=np.int64)
        return self.run(inputs, seeded, summary=summary, paths=paths)

    def compiled(self, seeded: FixedSeedEstimator) -> CompiledFunction:
        """Return the value and the gradient of `run`, with no Python in between."""
        groups, columns, copies = seeded.scales.shape
        state = likelihoods.Searching(
            table=address_table(seeded.driver, seeded.sampler, self.passes, self.density),
            indices=self.indices,
            numbers=self.numbers,
            settings=seeded.settings,
            scales=seeded.scales,
            site_table=seeded.site_table,
            uniforms=np.empty(0),
            columns=np.empty((groups, 0), dtype=np.int64),
            multipliers=np.empty((groups, 0)),
            log_w=np.empty((groups, columns * copies)),
            report=np.empty((groups, REPORT_WIDTH)),
            summary=np.empty((self.total.sites, 0)),
            x=np.empty((self.total.rows, 0)),
            eta=np.empty((self.total.shocks, 0)),
        )
        return CompiledFunction(likelihoods.searching, state)

    def run(
        self,
        inputs: Array,
        seeded: FixedSeedEstimator | None = None,
        *,
        gradient: bool = False,
        summary: int = 0,
        paths: Ints | None = None,
        uniforms: Array | None = None,
    ) -> Outcome:
        """Evaluate the likelihood, by default its Laplace approximation.

        Parameters
        ----------
        gradient
            Whether to return the derivative with respect to the inputs.
        summary
            The columns to work out for each site; see `_kernels.dispatch.columns`.
        paths : (groups, count)
            Return the paths with these numbers, and no weights.
        uniforms : (groups,)
            Also return one path, chosen by weight with these.
        """
        driver, sampler, settings, scales, site_table = seeded or self.laplace
        groups, _, copies = scales.shape
        if paths is None:
            columns = np.zeros((groups, 0 if uniforms is None else 1), dtype=np.int64)
            multipliers = np.ones(columns.shape)
        else:
            columns = np.ascontiguousarray(paths // copies)
            multipliers = np.take_along_axis(scales.reshape(groups, -1), paths, axis=1).copy()
            scales = np.empty((groups, 0, copies))
        outputs = (
            np.empty(inputs.size if gradient else 0),
            np.empty((groups, scales.shape[1] * copies)),
            np.empty((groups, REPORT_WIDTH)),
            np.zeros((self.total.sites, summary)),
            np.empty((self.total.rows, columns.shape[1])),
            np.empty((self.total.shocks, columns.shape[1])),
        )
        status, value = call_kernel(
            self.density,
            likelihood_kernel(self.passes),
            address_table(driver, sampler, self.passes, self.density),
            *(inputs, self.indices, self.numbers),
            *(settings, scales, site_table),
            *(np.empty(0) if uniforms is None else uniforms, columns, multipliers),
            *outputs,
        )
        return Outcome(status, value, *outputs)
