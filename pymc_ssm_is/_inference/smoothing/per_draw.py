"""One path of the latents for each posterior draw, with an unbiased estimate of its likelihood.

Weighting a draw by that estimate, and choosing its path in proportion to the weights that make up
the estimate, is exact for any number of paths (Vihola, Helske and Franks 2020).
"""

from typing import NamedTuple

import numpy as np

from ..._arrays import Array
from ..._ops.program import Outcome
from ..._recognition.state_space import StateSpace
from ..._results.derived import DerivedVariables, store, take_draws
from ..._runtime import threads
from ..._runtime.progress import progress
from ..._types import Draws
from ..diagnostics import degeneracy
from ..likelihood.estimator import Estimator, seeds

#: Numbers in one chunk of draws.
_CHUNK = 1_000_000


class DrawnPaths(NamedTuple):
    values: Draws
    #: The log of each draw's estimate, and the variance of that.
    log_estimates: Array
    variances: Array
    efficiencies: Array
    max_weight: float
    #: The share of the draws whose filter lost the state, in the worst group of series.
    lost: float


def spread_inputs(space: StateSpace, draws: Draws, count: int) -> list[Array]:
    """Return the inputs at a few of the draws, for a pilot."""
    return [space.inputs_at(take_draws(draws, i)) for i in np.linspace(0, count - 1, 8).astype(int)]


def _outcomes(
    estimator: Estimator,
    points: Draws,
    inputs: Array,
    keys: list[int],
    uniforms: Array,
    cores: int | None,
) -> list[Outcome]:
    def one(i: int) -> Outcome:
        outcome = estimator.run(inputs[i], estimator.job_for(keys[i]), uniforms=uniforms[i])
        return estimator.checked(outcome, take_draws(points, i)) if outcome.status else outcome

    return threads.each(one, range(len(keys)), cores)


def draw_paths(
    estimator: Estimator,
    draws: Draws,
    count: int,
    derived: DerivedVariables,
    rng: np.random.Generator,
    *,
    keys: list[int] | None = None,
    cores: int | None = None,
    progressbar: object = False,
) -> DrawnPaths:
    """`keys` are those of the filter runs that a PMMH chain held on to."""
    space, values, figures = estimator.space, Draws(), np.empty((4, count))
    groups, keys = len(space.program.sizes), keys or seeds(rng, count)
    lost = np.zeros(groups)
    size = derived.size + space.readout.terms.size + groups * estimator.size
    step = int(np.clip(_CHUNK // size, 4, 250))
    with progress(progressbar, "Drawing states", count) as advance:
        for start in range(0, count, step):
            part = slice(start, start + step)
            points, n = take_draws(draws, part), len(keys[part])
            inputs = space.inputs_for(points, n)
            done = _outcomes(estimator, points, inputs, keys[part], rng.random((n, groups)), cores)
            weights = estimator.weights(*done)
            figures[:2, part] = np.reshape([weights.log_means, weights.variances], (2, n, -1)).sum(
                axis=2
            )
            figures[2, part] = weights.efficiencies.reshape(n, -1).min(axis=1)
            figures[3, part] = weights.max_weight
            if estimator.has_particles:
                lost += np.sum([degeneracy.collapsed(x) for x in done], axis=0)
            if derived.names:
                x, eta = np.hstack([o.x for o in done]), np.hstack([o.eta for o in done])
                store(values, count, part, derived(points, space.paths(inputs, x, eta, rng), rng))
            advance(n)
    return DrawnPaths(
        values, figures[0], figures[1], figures[2], figures[3].max(), lost.max() / count
    )
