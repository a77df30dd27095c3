"""The posterior of the latents at one point, from weighted paths.

Paths are made in chunks from stored seeds, first for their weights and then again for their values,
so memory does not grow with their number.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from .._kernels.jit import Array
from .._ops.program import Noise, Outcome
from . import results
from .derived import Derived, Draws, store
from .estimator import Estimator, failure, generator, seeds
from .parameters import Point
from .progress import progress
from .weights import Weights, systematic

#: The least effective size to aim for, whatever the number of draws.
_EFFECTIVE = 2000
#: Aiming stops at this many times that size, or at this many signal values.
_MOST_PATHS, _MOST_VALUES = 25, 400_000_000


class WeightedPaths:
    def __init__(
        self, estimator: Estimator, point: Point, size: int, derived: Derived, rng: Any
    ) -> None:
        """Draw paths until their effective number is `size`, or until that costs too much."""
        self.estimator, self.point, self.derived, self.rng = estimator, point, derived, rng
        self.inputs = estimator.space.inputs_at(point)
        self._sets = min(estimator.sets_per_chunk, -(-size // (2 * estimator.copies)) + 16)
        affordable = _MOST_VALUES // estimator.space.program.total.sites
        most = max(min(_MOST_PATHS * size, affordable), size // 2, estimator.method.n_samples)
        self._seeds: list[int] = []
        logs: list[Array] = []
        count = 0
        while count < most:
            self._seeds += seeds(rng, 1)
            logs.append(self._run(self._noise(self._seeds[-1])).log_weights)
            count += logs[-1].shape[1]
            if len(logs) < 8 or not len(logs) % 8 or count >= most:
                self.weights = Weights(np.hstack(logs), estimator.copies)
                if self.weights.effective_size >= size and count >= estimator.method.n_samples:
                    break

    def _noise(self, seed: int) -> Noise:
        return self.estimator.noise(generator(seed), self._sets)

    def _run(self, noise: Noise, paths: bool = False) -> Outcome:
        outcome = self.estimator.run(self.inputs, noise, paths=paths)
        if outcome.status:
            raise failure(self.estimator.space, outcome.status, self.point)
        return outcome

    def _values(self, noise: Noise) -> Draws:
        latents = self.estimator.space.paths(self.inputs, self._run(noise, paths=True), self.rng)
        return self.derived({k: x[None] for k, x in self.point.items()}, latents, self.rng)

    def resampled(self, count: int) -> Iterator[Draws]:
        """Yield chunks of equally weighted draws. Each group of series picks its own paths."""
        program, copies = self.estimator.space.program, self.estimator.copies
        picks = [
            self.rng.permutation(systematic(w, count, self.rng)) for w in self.weights.normalised
        ]
        bounds = np.cumsum([0] + [x.shocks for x in program.sizes])
        normals = np.empty((program.total.shocks, count))
        for number, seed in enumerate(self._seeds):
            noise = self._noise(seed)
            for group, picked in enumerate(picks):
                chunk, path = np.divmod(picked, self._sets * copies)
                column, copy = np.divmod(path[chunk == number], copies)
                own = slice(bounds[group], bounds[group + 1])
                normals[own, chunk == number] = (
                    noise.normals[own, column] * noise.scales[group, column, copy]
                )
        for start in range(0, count, self._sets * copies):
            part = np.ascontiguousarray(normals[:, start : start + self._sets * copies])
            yield self._values(Noise(part, np.ones((len(picks), part.shape[1], 1))))

    def moments(self, advance: Any) -> dict[str, Array]:
        """Return the mean, sd and mcse of each variable."""
        groups = len(self.weights.log)
        sums = _Moments(self.estimator.copies if groups == 1 else 1)
        if groups == 1:
            parts = np.split(self.weights.normalised[0], len(self._seeds))
            for seed, weights in zip(self._seeds, parts, strict=True):
                sums.add(self._values(self._noise(seed)), weights)
                advance(weights.size)
            return sums.statistics()
        # A variable may mix groups, whose joint weight would collapse, so use resampled paths.
        count = _EFFECTIVE // 2
        for values in self.resampled(count):
            size = len(next(iter(values.values()), ()))
            sums.add(values, np.full(size, 1 / count))
            advance(size)
        statistics = sums.statistics()
        for x in statistics.values():
            x[2] *= np.sqrt(1 + count / self.weights.effective_size)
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


def smooth_at(
    estimator: Estimator,
    point: Point,
    layout: tuple[int, int],
    derived: Derived,
    rng: np.random.Generator,
    progressbar: object,
) -> dict[str, xr.Dataset]:
    """Return the groups `smoothed`, `importance` and, if there are to be draws, `posterior`."""
    snapshot, count = estimator.space.snapshot, layout[0] * layout[1]
    groups = {}
    with progress(progressbar, "Drawing states") as advance:
        paths = WeightedPaths(estimator, point, max(2 * count, _EFFECTIVE), derived, rng)
        statistics = paths.moments(advance)
        if count:
            draws = {k: np.repeat(x[None], count, axis=0) for k, x in point.items()}
            start = 0
            for chunk in paths.resampled(count) if derived.names else ():
                store(draws, count, start, chunk)
                start += len(next(iter(chunk.values())))
            groups["posterior"] = results.posterior(snapshot, draws, layout)
    groups["smoothed"] = results.dataset(
        snapshot, statistics, {"statistic": ["mean", "sd", "mcse"]}
    )
    used = estimator.with_paths(paths.weights.log.shape[1]).method
    groups["importance"] = results.importance(paths.weights, used)
    paths.weights.check(
        100, "the latents", "Their summaries may be off. Try method='eis' with more n_samples."
    )
    return groups
