"""The posterior of the latents at one point, from weighted paths.

The paths are drawn first for their weights, and then again in chunks for their values, so memory
does not grow with their number.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from ..._arrays import Array, Ints
from ..._methods import Method, Twisted, is_auto
from ..._ops.job import Passes
from ..._ops.program import Outcome
from ..._recognition.state_space import StateSpace
from ..._results import arviz_groups
from ..._results.derived import DerivedVariables, store
from ..._results.weights import systematic
from ..._runtime.progress import progress
from ..._types import Draws, Layout, Point
from ..diagnostics import degeneracy
from ..diagnostics.multimodality import check_modes
from ..likelihood import auto_method
from ..likelihood.estimator import CHUNK, Estimator

#: The least effective size to aim for, whatever the number of draws.
_EFFECTIVE = 2000
#: Aiming stops at this many times that size, or at this many signal values.
_MOST_PATHS, _MOST_VALUES = 25, 400_000_000


class WeightedPaths:
    def __init__(
        self, estimator: Estimator, point: Point, size: int, derived: DerivedVariables, rng: Any
    ) -> None:
        """Draw paths until their effective number is `size`, or until that costs too much."""
        space, self.point, self.derived, self.rng = estimator.space, point, derived, rng
        self.inputs = space.inputs_at(point)
        self.estimator, least = estimator, 0 if estimator.has_particles else estimator.size
        # A product with a gain or a loading is much cheaper than a density.
        cost = sum(x.sites + (x.shocks * x.m + x.r_entries) // 30 for x in space.program.sizes) * (
            estimator.size / estimator.with_paths(size).copies if estimator.has_particles else 1
        )
        most = max(min(_MOST_PATHS * size, int(_MOST_VALUES / cost)), size // 2)
        count = max(min(size + size // 32, most), least)
        while True:
            self.estimator = self.estimator.with_paths(count)
            self._job = self.estimator.job(rng)
            self.weights = self.estimator.weights(outcome := self._run())
            self._is_lost = degeneracy.rests_on_few_runs(self.estimator, outcome, self.weights)
            if self.weights.effective_size >= size or count >= most or self._is_lost:
                break
            count = min(int(1.25 * size / self.weights.efficiency), most)
        chunk = CHUNK * (4 if space.program.passes == Passes.DENSE else 1)
        sets = chunk // (self.estimator.copies * (derived.size + space.readout.terms.size))
        self._chunk = self.estimator.copies * max(sets, 1)

    def _run(self, paths: Ints | None = None) -> Outcome:
        return self.estimator.checked(
            self.estimator.run(self.inputs, self._job, paths=paths), self.point
        )

    def _values(self, paths: Ints) -> Iterator[tuple[slice, Draws]]:
        """Yield the variables on the paths with these numbers (groups, count), chunk by chunk."""
        point = {name: x[None] for name, x in self.point.items()}
        for start in range(0, paths.shape[1] if self.derived.names else 0, self._chunk):
            part = slice(start, start + self._chunk)
            outcome = self._run(paths[:, part])
            latents = self.estimator.space.paths(self.inputs, outcome.x, outcome.eta, self.rng)
            yield part, self.derived(point, latents, self.rng)

    def resampled(self, count: int) -> Iterator[tuple[Ints, Draws]]:
        """Yield equally weighted draws, with their places. Each group of series picks its own."""
        picks = np.array([systematic(w, count, self.rng) for w in self.weights.normalised])
        picks[1:] = self.rng.permuted(picks[1:], axis=1)  # in order, a filter need not run again
        places = self.rng.permutation(count)
        return ((places[part], values) for part, values in self._values(picks))

    def draws(self, count: int) -> Draws:
        """Return equally weighted draws, with the hyperparameters repeated."""
        draws = {k: np.repeat(x[None], count, axis=0) for k, x in self.point.items()}
        for part, chunk in self.resampled(count):
            store(draws, count, part, chunk)
        return draws

    def check(self) -> None:
        if not self.estimator.is_plain_filter:
            check_modes(self.estimator.space, self.inputs)
        if self._is_lost:
            evidence = "a few runs of the filter have all the weight, so the latents may be far off"
            degeneracy.warn_of_loss(evidence, self.estimator.remedy)
        else:
            advice = f"Their summaries may be off. {self.estimator.remedy}"
            self.weights.check(100, "the latents", advice)

    def moments(self, advance: Any) -> dict[str, Array]:
        """Return the mean, sd and mcse of each variable."""
        if len(self.weights.log) == 1:
            sums, weights = _Moments(self.estimator.copies), self.weights.normalised[0]
            chunks: Iterator[tuple[Any, Draws]]
            chunks, inflation = self._values(np.arange(weights.size)[None]), 1.0
        else:  # a variable may mix groups, whose joint weight would collapse
            sums, weights = _Moments(1), np.full(_EFFECTIVE // 2, 2 / _EFFECTIVE)
            chunks = self.resampled(weights.size)
            inflation = np.sqrt(1 + weights.size / self.weights.effective_size)
        for part, values in chunks:
            sums.add(values, weights[part])
            advance(weights[part].size)
        statistics = sums.statistics()
        for x in statistics.values():
            x[2] *= inflation
        return statistics


class _Moments:
    """Weighted moments, and the error of the mean (Durbin and Koopman 2012, eq. 11.23)."""

    def __init__(self, copies: int) -> None:
        self._copies, self._squared_shares = copies, 0.0
        self._centres: dict[str, Array] = {}
        self._sums: dict[str, Array] = {}

    def add(self, values: Draws, weights: Array) -> None:
        shares = weights.reshape(-1, self._copies).sum(axis=1)
        self._squared_shares += float(shares @ shares)
        for name, x in values.items():
            centre = self._centres.setdefault(name, x[weights.argmax()].astype(float))
            gap = (x - centre).reshape(len(x), -1)
            gap[weights == 0] = 0.0  # such a path may be NaN
            weighted = gap * weights[:, None]
            by_set = weighted.reshape(shares.size, self._copies, -1).sum(axis=1)
            sums = [by_set.sum(axis=0), np.einsum("ij,ij->j", weighted, gap)]
            sums += [np.einsum("ij,ij->j", by_set, by_set), shares @ by_set]
            self._sums[name] = self._sums.get(name, np.zeros(())) + np.reshape(
                sums, (4, *centre.shape)
            )

    def statistics(self) -> dict[str, Array]:
        out = {}
        for name, (mean, square, set_square, cross) in self._sums.items():
            error = set_square - 2 * mean * cross + mean**2 * self._squared_shares
            spreads = np.sqrt(np.maximum([square - mean**2, error], 0.0))
            out[name] = np.stack([self._centres[name] + mean, *spreads])
        return out


def weighted_paths(
    space: StateSpace,
    method: Method | str,
    point: Point,
    count: int,
    derived: DerivedVariables,
    rng: Any,
) -> WeightedPaths:
    """Return enough paths to choose `count` draws from."""
    inputs = space.inputs_at(point)
    if (
        space.program.passes == Passes.DENSE
    ):  # each chunk of paths begins with the search for the mode
        space = space.starting_from(inputs)
    estimator = auto_method.at_point(space, method, inputs)
    if is_auto(method) and isinstance(estimator.method, Twisted):
        estimator = auto_method.with_enough(
            estimator, [inputs] * 2, 0.25 * len(space.program.sizes), rng
        )
    return WeightedPaths(estimator, point, max(2 * count, _EFFECTIVE), derived, rng)


def smooth_at(
    space: StateSpace,
    method: Method | str,
    point: Point,
    layout: Layout,
    derived: DerivedVariables,
    rng: np.random.Generator,
    progressbar: object,
) -> dict[str, xr.Dataset]:
    """Return the groups `smoothed`, `importance` and, if there are to be draws, `posterior`."""
    count, groups = layout.total, {}
    derived.require_memory(count)
    with progress(progressbar, "Drawing states") as advance:
        paths = weighted_paths(space, method, point, count, derived, rng)
        statistics = paths.moments(advance)
        if count:
            groups["posterior"] = arviz_groups.posterior(space, paths.draws(count), layout)
    leading = {"statistic": ["mean", "sd", "mcse"]}
    groups["smoothed"] = arviz_groups.dataset(
        space.snapshot, statistics, leading, None, **arviz_groups.times(space)
    )
    groups["importance"] = arviz_groups.importance(paths.weights, paths.estimator.method)
    paths.check()
    return groups
