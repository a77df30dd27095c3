"""The posterior of the latents at one point, from weighted paths.

The paths are drawn first for their weights, and then again in chunks for their values, so memory
does not grow with their number.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from ..._arrays import Array, Ints
from ..._errors import Declined, listed
from ..._methods import Method, Twisted, is_auto
from ..._ops.job import Passes
from ..._ops.program import Outcome
from ..._recognition.state_space import StateSpace
from ..._results import arviz_groups
from ..._results.derived import DerivedVariables, store
from ..._results.weights import systematic
from ..._runtime.memory import CHUNK
from ..._runtime.progress import progress
from ..._types import Advance, Draws, Groups, Layout, Point
from ..diagnostics import degeneracy
from ..diagnostics.multimodality import check_modes
from ..diagnostics.precision import check_noise_free, check_recomputable
from ..likelihood import auto_method, nested
from ..likelihood.estimator import Estimator
from ..likelihood.failures import describe_point
from .moments import STATISTICS, Moments
from .nested_paths import nested_draws

#: The least effective size to aim for, whatever the number of draws.
_EFFECTIVE = 2000
#: Aiming stops at this many times that size, or at this many signal values.
_MOST_PATHS, _MOST_VALUES = 25, 400_000_000
#: A density costs about as much as this many products with a gain or a loading.
_PRODUCTS_PER_DENSITY = 30
#: The first try draws one path in so many to spare, which is enough if the weights are nearly
#: equal.
_FIRST_MARGIN = 32
#: A later one draws this multiple of what the last efficiency calls for, since that is noisy.
_LATER_MARGIN = 1.25
#: Each chunk begins with a search for the mode, which in a dense state is worth larger chunks.
_DENSE_CHUNK = 4 * CHUNK
#: Below this effective size, a mean is off by over a tenth of an sd.
_TOO_FEW = 100
#: For each group, the variance of the log estimate at which a filter's runs count about equally.
_RUN_VARIANCE = 0.25


def _most_paths(estimator: Estimator, size: int) -> int:
    """Return the most paths that are worth drawing for an effective number of `size`."""
    sizes = estimator.space.program.sizes
    cost: float = sum(
        x.sites + (x.shocks * x.m + x.r_entries) // _PRODUCTS_PER_DENSITY for x in sizes
    )
    if estimator.has_particles:
        cost *= estimator.size / estimator.with_paths(size).copies
    return max(min(_MOST_PATHS * size, int(_MOST_VALUES / cost)), size // 2)


class WeightedPaths:
    """Weighted paths at one point, of which only the weights and the random numbers are kept."""

    def __init__(
        self,
        estimator: Estimator,
        point: Point,
        size: int,
        derived: DerivedVariables,
        rng: np.random.Generator,
    ) -> None:
        """Draw paths until their effective number is `size`, or until that costs too much."""
        space = estimator.space
        self.point = point
        self.derived = derived
        self.rng = rng
        self.inputs = space.inputs_at(point)

        most = _most_paths(estimator, size)
        count = min(size + size // _FIRST_MARGIN, most)
        if not estimator.has_particles:
            count = max(count, estimator.size)
        while True:
            self.estimator = estimator.with_paths(count)
            self._job = self.estimator.job(rng)
            outcome = self._run()
            self.weights = self.estimator.weights(outcome)
            if np.isnan(self.weights.efficiency):
                raise Declined(
                    f"No path of {listed(space.latents)} has any weight at "
                    f"{describe_point(point)}. Use ssm.sample, or objective='posterior' in ssm.fit."
                )
            self._is_lost = degeneracy.rests_on_few_runs(self.estimator, outcome, self.weights)
            if self.weights.effective_size >= size or count >= most or self._is_lost:
                break
            count = min(int(_LATER_MARGIN * size / self.weights.efficiency), most)

        self.rounds = self.estimator.rounds_taken(outcome)
        numbers = _DENSE_CHUNK if space.program.passes == Passes.DENSE else CHUNK
        copies = self.estimator.copies
        sets = numbers // (copies * (derived.size + space.readout.terms.size))
        self._chunk = copies * max(sets, 1)

    def _run(self, paths: Ints | None = None) -> Outcome:
        outcome = self.estimator.run(self.inputs, self._job, paths=paths)
        return self.estimator.checked(outcome, self.point)

    def _values(self, paths: Ints) -> Iterator[tuple[slice, Draws]]:
        """Yield the variables on the paths with these numbers (groups, count), chunk by chunk."""
        if not self.derived.names:
            return
        point = {name: x[None] for name, x in self.point.items()}
        for start in range(0, paths.shape[1], self._chunk):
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
        """Warn if these paths do not stand for the posterior."""
        if not self.estimator.is_plain_filter:
            check_modes(self.estimator.space, self.inputs)
        check_noise_free(self.estimator.space, self.point)
        check_recomputable(self.estimator.space, self.point)
        if self._is_lost:
            evidence = "a few runs of the filter have all the weight, so the latents may be far off"
            degeneracy.warn_of_loss(evidence, self.estimator.remedy)
        else:
            advice = f"Their summaries may be off. {self.estimator.remedy}"
            self.weights.check(_TOO_FEW, "the latents", advice)

    def moments(self, advance: Advance) -> dict[str, Array]:
        """Return the mean, sd and mcse of each variable."""
        chunks: Iterator[tuple[slice | Ints, Draws]]
        if len(self.weights.log) == 1:
            (weights,) = self.weights.normalised
            sums = Moments(self.estimator.copies)
            chunks = self._values(np.arange(weights.size)[None])
            inflation = 1.0
        else:  # a variable may mix groups, whose joint weight would collapse
            weights = np.full(_EFFECTIVE // 2, 2 / _EFFECTIVE)
            sums = Moments(1)
            chunks = self.resampled(weights.size)
            inflation = np.sqrt(1 + weights.size / self.weights.effective_size)
        for part, values in chunks:
            sums.add(values, weights[part])
            advance(weights[part].size)
        return sums.statistics(inflation)


def weighted_paths(
    space: StateSpace,
    method: Method | str,
    point: Point,
    count: int,
    derived: DerivedVariables,
    rng: np.random.Generator,
) -> WeightedPaths:
    """Return enough paths to choose `count` draws from."""
    inputs = space.inputs_at(point)
    if space.program.passes == Passes.DENSE:  # each chunk begins with the search for the mode
        space = space.starting_from(inputs)
    estimator = auto_method.at_point(space, method, inputs)
    if is_auto(method) and isinstance(estimator.method, Twisted):
        estimator = auto_method.with_enough(
            estimator, [inputs] * 2, _RUN_VARIANCE * len(space.program.sizes), rng
        )
    return WeightedPaths(estimator, point, max(2 * count, _EFFECTIVE), derived, rng)


class _Summary(NamedTuple):
    """The STATISTICS of each variable, equally weighted draws, and the group `importance`."""

    statistics: dict[str, Array]
    draws: Draws
    importance: xr.Dataset


def _by_weights(
    method: Method | str,
    advance: Advance,
    space: StateSpace,
    point: Point,
    count: int,
    derived: DerivedVariables,
    rng: np.random.Generator,
) -> _Summary:
    """Summarise the weighted paths of a method."""
    paths = weighted_paths(space, method, point, count, derived, rng)
    statistics = paths.moments(advance)
    draws = paths.draws(count) if count else {}
    paths.check()
    importance = arviz_groups.importance(paths.weights, paths.estimator.method)
    importance.attrs["n_rounds"] = paths.rounds
    return _Summary(statistics, draws, importance)


def _by_nesting(
    space: StateSpace, point: Point, count: int, derived: DerivedVariables, rng: np.random.Generator
) -> _Summary:
    """Summarise draws for a form that has an inner one."""
    size = max(count, _EFFECTIVE // 2)
    free, weights = nested_draws(space, point, size, rng)
    draws = {name: free[name] for name in point}
    values = derived(draws, {name: free[name] for name in space.latents}, rng)
    moments = Moments(1)
    moments.add(values, np.full(size, 1 / size))
    statistics = moments.statistics(np.sqrt(1 + size / weights.effective_size))
    kept = {name: np.array(x[:count]) for name, x in (draws | values).items()}
    return _Summary(statistics, kept, arviz_groups.importance(weights, nested.NAME))


def smooth_at(
    space: StateSpace,
    method: Method | str,
    point: Point,
    layout: Layout,
    derived: DerivedVariables,
    rng: np.random.Generator,
    progressbar: bool,
) -> Groups:
    """Return the groups `smoothed`, `importance` and, if there are to be draws, `posterior`."""
    count = layout.total
    groups = {}
    derived.require_memory(count)
    with progress(progressbar, "Drawing states") as advance:
        summarise = _by_nesting if space.inner else partial(_by_weights, method, advance)
        statistics, draws, groups["importance"] = summarise(space, point, count, derived, rng)
    if count:
        groups["posterior"] = arviz_groups.posterior(space, draws, layout)
    leading = {"statistic": STATISTICS}
    groups["smoothed"] = arviz_groups.dataset(
        space.snapshot, statistics, leading, None, **arviz_groups.times(space)
    )
    return {x: groups[x] for x in ("posterior", "smoothed", "importance") if x in groups}
