"""One path of the latents for each posterior draw, with an unbiased estimate of its likelihood.

Weighting a draw by that estimate, and choosing its path in proportion to the weights that make up
the estimate, is exact for any number of paths (Vihola, Helske and Franks 2020).
"""

import os
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from .._kernels.jit import Array
from .._ops.program import Job
from .._recognition.state_space import StateSpace
from .derived import Derived, Draws, store
from .estimator import Estimator, generator, seeds
from .progress import progress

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


def spread_inputs(space: StateSpace, draws: Draws, count: int) -> list[Array]:
    """Return the inputs at a few of the draws, for a pilot."""
    return [space.inputs_at(_nth(draws, i)) for i in np.linspace(0, count - 1, 8).astype(int)]


def complete(
    estimator: Estimator,
    draws: Draws,
    count: int,
    derived: Derived,
    rng: np.random.Generator,
    *,
    sampled: Job | None = None,
    filter_seeds: np.ndarray | None = None,
    threads: int | None = None,
    progressbar: object = False,
) -> Completed:
    """`sampled` is the likelihood that the chain ran on, and `filter_seeds` its filter runs."""
    space = estimator.space
    groups = len(space.program.sizes)

    def one(
        point: Draws, inputs: Array, seed: int, job_seed: int
    ) -> tuple[Draws, tuple[float, ...]]:
        own = generator(seed)
        outcome = estimator.run(
            inputs, estimator.job(generator(job_seed)), uniforms=own.random(groups)
        )
        if outcome.status:
            raise estimator.failure(outcome.status, point)
        weights = estimator.weights(outcome)
        ratio = (
            0.0 if sampled is None else weights.log_mean - space.program.run(inputs, sampled).value
        )
        figures = (ratio, weights.variance, weights.efficiency, weights.max_weight)
        return space.paths(inputs, outcome, own), figures

    values: Draws = {}
    job_seeds = seeds(rng, count) if filter_seeds is None else filter_seeds
    figures = np.empty((count, 4))
    step = int(np.clip(_CHUNK // (derived.size + space.readout.terms.size), 1, 250))
    pool = ThreadPoolExecutor(threads or min(4, os.cpu_count() or 1))
    with pool, progress(progressbar, "Drawing states", count) as advance:
        for start in range(0, count, step):
            part = slice(start, min(start + step, count))
            points = [_nth(draws, i) for i in range(part.start, part.stop)]
            inputs = [space.inputs_at(point) for point in points]
            done = pool.map(one, points, inputs, seeds(rng, len(points)), job_seeds[part])
            paths, figures[part] = zip(*done, strict=True)
            latents = {name: np.concatenate([x[name] for x in paths]) for name in space.latents}
            store(
                values, count, part, derived({k: x[part] for k, x in draws.items()}, latents, rng)
            )
            advance(len(points))
    return Completed(values, figures[:, 0], figures[:, 1], figures[:, 2], figures[:, 3].max())
