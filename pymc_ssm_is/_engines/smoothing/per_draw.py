"""One path of the latents for each posterior draw, with an unbiased estimate of its likelihood.

Weighting a draw by that estimate, and choosing its path in proportion to the weights that make up
the estimate, is exact for any number of paths (Vihola, Helske and Franks 2020).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._arrays import Array
from ..._errors import warn
from ..._methods import Method, is_auto
from ..._ops.program import Outcome
from ..._recognition.state_space import StateSpace
from ..._results.derived import DerivedVariables, store, take_draws
from ..._runtime import threads
from ..._runtime.progress import progress
from ..._runtime.seeds import seeds
from ..._types import Draws
from ..diagnostics import degeneracy
from ..diagnostics.multimodality import check_modes
from ..interface.protocol import Paths
from ..likelihood import auto_method
from ..likelihood.estimator import Estimator

#: Numbers in one chunk of draws.
_CHUNK = 1_000_000
#: The draws in a chunk: enough to share among threads, and few enough for the progress bar to move.
_FEWEST_DRAWS, _MOST_DRAWS = 4, 250
#: The draws at which a pilot is run.
_PILOT_DRAWS = 8
#: Choosing one of N paths by weight has a bias of the order of the variance of their mean weight.
#: The first is aimed at, and the second gets a warning.
_VARIANCE, _POOR_VARIANCE = 0.05, 0.5


class DrawnPaths(NamedTuple):
    """The variables on one path for each draw, and how the estimates behind them fared."""

    values: Draws
    #: The log of each draw's estimate, and the variance of that.
    log_estimates: Array
    variances: Array
    efficiencies: Array
    max_weight: float
    #: The share of the draws whose filter lost the state, in the worst group of series.
    lost: float
    #: So many of the draws have all this. That is fewer than all only after an interruption.
    finished: int


def pilot_inputs(space: StateSpace, draws: Draws, count: int) -> list[Array]:
    """Return the inputs at a few of the draws, for a pilot."""
    positions = np.linspace(0, count - 1, _PILOT_DRAWS).astype(int)
    return [space.inputs_at(take_draws(draws, i)) for i in positions]


def _outcomes(
    estimator: Estimator,
    points: Draws,
    inputs: Array,
    keys: list[int],
    uniforms: Array,
    cores: int | None,
) -> list[Outcome]:
    """Run the estimator at each draw, on threads, and raise if it fails at any."""

    def one(i: int) -> Outcome:
        outcome = estimator.run(inputs[i], estimator.with_seed(keys[i]), uniforms=uniforms[i])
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
    progressbar: bool = False,
    is_interrupted: Callable[[], bool] = lambda: False,
) -> DrawnPaths:
    """Run the estimator once at each of `count` draws, and choose one of its paths by weight.

    `keys` are those of the filter runs that a PMMH chain held on to. By default they are fresh.
    """
    space = estimator.space
    groups = len(space.program.sizes)
    keys = keys or seeds(rng, count)
    numbers_per_draw = derived.size + space.readout.terms.size + groups * estimator.size
    numbers_per_draw += space.inputs_at(take_draws(draws, 0)).size
    step = int(np.clip(_CHUNK // numbers_per_draw, _FEWEST_DRAWS, _MOST_DRAWS))

    values = Draws()
    log_estimates, variances, efficiencies = np.zeros((3, count))
    max_weights = []
    lost = np.zeros(groups)
    with progress(progressbar, "Drawing states", count) as advance:
        for start in range(0, count, step):
            part = slice(start, start + step)
            points = take_draws(draws, part)
            n = len(keys[part])
            inputs = space.inputs_for(points, n)
            uniforms = rng.random((n, groups))
            outcomes = _outcomes(estimator, points, inputs, keys[part], uniforms, cores)

            # The groups are independent, so a draw's estimate is the product of theirs.
            weights = estimator.weights(*outcomes)
            log_estimates[part] = weights.log_means.reshape(n, groups).sum(axis=1)
            variances[part] = weights.variances.reshape(n, groups).sum(axis=1)
            efficiencies[part] = weights.efficiencies.reshape(n, groups).min(axis=1)
            max_weights.append(weights.max_weight)
            if estimator.has_particles:
                lost += np.sum([degeneracy.collapsed(x) for x in outcomes], axis=0)

            if derived.names:
                rows = np.hstack([outcome.x for outcome in outcomes])
                shocks = np.hstack([outcome.eta for outcome in outcomes])
                latents = space.paths(inputs, rows, shocks, rng)
                store(values, count, part, derived(points, latents, rng))
            advance(n)
            done = start + n
            if is_interrupted():
                break
    return DrawnPaths(
        values, log_estimates, variances, efficiencies, np.max(max_weights), lost.max() / done, done
    )


def for_each(
    space: StateSpace,
    method: Method | str,
    draws: Draws,
    count: int,
    derived: DerivedVariables,
    rng: np.random.Generator,
    progressbar: bool,
) -> Paths:
    """Return a path for each draw, from enough that the draws keep their equal weights."""
    groups = len(space.program.sizes)
    inputs = pilot_inputs(space, draws, count)
    given = auto_method.at_point(space, method, inputs[-1])
    chosen = auto_method.with_enough(given, inputs, _VARIANCE * groups, rng)
    if not is_auto(method) or space.particle_only:
        chosen = chosen.with_size(max(chosen.size, given.size))
    if not chosen.is_plain_filter:
        check_modes(space, inputs[-1])
    done = draw_paths(chosen, draws, count, derived, rng, progressbar=progressbar)
    variance = np.mean(np.nan_to_num(done.variances)) / groups
    if not degeneracy.check_share(chosen, done.lost) and variance > _POOR_VARIANCE:
        warn(
            f"Each path was chosen from an effective sample of about {1 / variance:.0f}, so the "
            "latents may be off. Try a method with more particles."
        )
    return Paths(
        done.values, repr(chosen.method), float(np.mean(done.efficiencies)), done.max_weight
    )
