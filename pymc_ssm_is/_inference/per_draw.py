"""One path of the latents for each posterior draw, with an unbiased estimate of its likelihood.

Weighting a draw by that estimate, and choosing its path in proportion to the weights that make up
the estimate, is exact for any number of paths (Vihola, Helske and Franks 2020).
"""

import os
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from .._kernels.jit import Array
from .._kernels.system import LANES
from .._ops.program import Job
from .derived import Derived, Draws, store
from .estimator import Estimator, failure, generator, seeds
from .progress import progress
from .weights import Weights

#: Paths times sites for one draw, about 10 ms.
_MOST_VALUES = 2_000_000
#: Numbers in one chunk of draws.
_CHUNK = 2_000_000


class Completed(NamedTuple):
    values: Draws
    #: The log of each draw's estimate over the likelihood that was sampled.
    log_weights: Array
    #: The variance of the log of each draw's estimate.
    variances: Array
    efficiencies: Array
    max_weight: float


def _nth(draws: Draws, i: int) -> Draws:
    return {name: x[i] for name, x in draws.items()}


def with_enough_paths(
    estimator: Estimator, draws: Draws, count: int, variance: float, rng: np.random.Generator
) -> Estimator:
    """Return the estimator with paths enough for this variance of the log-likelihood."""
    if estimator.space.gaussian:
        return estimator.with_paths(1)
    estimator = estimator.tuned(estimator.space.inputs_at(_nth(draws, count - 1)))
    pilot, found = estimator.with_paths(128), [0.0]
    for i in np.linspace(0, count - 1, 8).astype(int):
        outcome = pilot.run(pilot.space.inputs_at(_nth(draws, i)), pilot.job(rng))
        if not outcome.status:
            found.append(Weights(outcome.log_weights, pilot.copies).variance)
    block = LANES * estimator.copies
    most = _MOST_VALUES / estimator.space.program.total.sites
    wanted = min(128 * float(np.mean(found[1:] or found)) / variance, most)
    return estimator.with_paths(block * max(1, int(np.ceil(wanted / block))))


def complete(
    estimator: Estimator,
    draws: Draws,
    count: int,
    derived: Derived,
    rng: np.random.Generator,
    *,
    sampled: Job | None = None,
    threads: int | None = None,
    progressbar: object = False,
) -> Completed:
    space = estimator.space
    groups = len(space.program.sizes)

    def one(point: Draws, inputs: Array, seed: int) -> tuple[Draws, tuple[float, ...]]:
        own = generator(seed)
        outcome = estimator.run(inputs, estimator.job(own), uniforms=own.random(groups))
        if outcome.status:
            raise failure(space, outcome.status, point)
        weights = Weights(outcome.log_weights, estimator.copies)
        ratio = (
            0.0 if sampled is None else weights.log_mean - space.program.run(inputs, sampled).value
        )
        figures = (ratio, weights.variance, weights.efficiency, weights.max_weight)
        return space.paths(inputs, outcome, own), figures

    values: Draws = {}
    figures = np.empty((count, 4))
    step = int(np.clip(_CHUNK // (derived.size + space.readout.terms.size), 1, 250))
    pool = ThreadPoolExecutor(threads or min(4, os.cpu_count() or 1))
    with pool, progress(progressbar, "Drawing states", count) as advance:
        for start in range(0, count, step):
            part = slice(start, min(start + step, count))
            points = [_nth(draws, i) for i in range(part.start, part.stop)]
            inputs = [space.inputs_at(point) for point in points]
            done = pool.map(one, points, inputs, seeds(rng, len(points)))
            paths, figures[part] = zip(*done, strict=True)
            latents = {name: np.concatenate([x[name] for x in paths]) for name in space.latents}
            store(
                values, count, start, derived({k: x[part] for k, x in draws.items()}, latents, rng)
            )
            advance(len(points))
    return Completed(values, figures[:, 0], figures[:, 1], figures[:, 2], figures[:, 3].max())
