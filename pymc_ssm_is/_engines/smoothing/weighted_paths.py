"""The posterior of the latents at one point, from weighted paths.

The paths are drawn first for their weights, and then again in chunks for their values, so memory
does not grow with their number.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..._arrays import Array, Ints
from ..._errors import NotMarginalised, describe_point, listed
from ..._methods import Method, Twisted, is_auto
from ..._ops.fixed_seed_estimator import Passes
from ..._ops.program import Outcome
from ..._recognition.state_space import StateSpace
from ..._results.derived import DerivedVariables, repeated, store
from ..._results.weights import systematic
from ..._runtime.memory import CHUNK
from ..._types import Advance, Draws, Point
from ..diagnostics import degeneracy
from ..likelihood import auto_method
from ..likelihood.estimator import Estimator
from .moments import Moments

#: The least effective size to aim for, whatever the number of draws.
EFFECTIVE = 2000
#: Aiming stops at this many times that size, or at this many signal values.
_MOST_PATHS, _MOST_VALUES = 25, 400_000_000
#: A density costs about as much as this many products with a gain or a loading.
_PRODUCTS_PER_DENSITY = 30
#: The first try draws one path in so many to spare, which is enough if the weights are nearly
#: equal.
_FIRST_MARGIN = 32
#: A later one draws this multiple of what the last efficiency calls for, since that is noisy.
_LATER_MARGIN = 1.25
#: Each chunk begins with a search for the mode, which with these passes is best started there.
_COSTLY_SEARCH = (Passes.DENSE, Passes.CHOLESKY)
#: With those, and in the general form, that search is worth larger chunks.
_IN_LARGE_CHUNKS, _LARGE_CHUNK = (*_COSTLY_SEARCH, Passes.GENERAL), 4 * CHUNK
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
            self._seeded = self.estimator.seeded(rng)
            outcome = self._run()
            self.weights = self.estimator.weights(outcome)
            if np.isnan(self.weights.efficiency):
                raise NotMarginalised(
                    f"No path of {listed(space.latents)} has any weight at "
                    f"{describe_point(point)}. Use ssm.sample, or objective='posterior' in ssm.fit."
                )
            self._is_lost = degeneracy.rests_on_few_runs(self.estimator, outcome, self.weights)
            if self.weights.effective_size >= size or count >= most or self._is_lost:
                break
            count = min(int(_LATER_MARGIN * size / self.weights.efficiency), most)

        self.rounds = self.estimator.rounds_taken(outcome)
        numbers = _LARGE_CHUNK if space.program.passes in _IN_LARGE_CHUNKS else CHUNK
        copies = self.estimator.copies
        sets = numbers // (copies * (derived.size + space.readout.terms.size))
        self._chunk = copies * max(sets, 1)

    def _run(self, paths: Ints | None = None) -> Outcome:
        outcome = self.estimator.run(self.inputs, self._seeded, paths=paths)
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
        draws = repeated(self.point, count)
        for part, chunk in self.resampled(count):
            store(draws, count, part, chunk)
        return draws

    def check(self) -> None:
        """Warn if these paths do not stand for the posterior."""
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
            weights = np.full(EFFECTIVE // 2, 2 / EFFECTIVE)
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
    if space.program.passes in _COSTLY_SEARCH:  # each chunk begins with the search for the mode
        space = space.starting_from(inputs)
    estimator = auto_method.at_point(space, method, inputs)
    if is_auto(method) and isinstance(estimator.method, Twisted):
        estimator = auto_method.with_enough(
            estimator, [inputs] * 2, _RUN_VARIANCE * len(space.program.sizes), rng
        )
    size = max(2 * count, EFFECTIVE)
    paths = WeightedPaths(estimator, point, size, derived, rng)
    # Skewed nodes can give whole paths a heavy tail of weights, which a pilot is too short to show.
    may_filter = is_auto(method) and space.program.passes is Passes.GENERAL
    if may_filter and not estimator.has_particles and paths.weights.has_heavy_tail:
        return WeightedPaths(replace(estimator, method=Twisted()), point, size, derived, rng)
    return paths
