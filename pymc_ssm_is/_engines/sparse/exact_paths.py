"""Paths from the path chains that need no weights: at one point, or at each of some draws."""

import math
from collections import deque
from collections.abc import Iterator

import numpy as np

from ..._arrays import Array
from ..._kernels.numerics.lanes import WIDTH
from ..._recognition.lowering.readout import split_by_shape
from ..._recognition.sparse_space import SparseSpace
from ..._results import arviz_groups
from ..._results.derived import DerivedVariables, repeated, store, take_draws
from ..._results.weights import Weights
from ..._runtime.progress import progress
from ..._types import Advance, Draws, Point
from ..interface.protocol import Paths, Smoothed
from ..smoothing.moments import Moments
from .path_chains import PathChains
from .reference import central_inputs, reference_at
from .transported_draws import lanes_by_move

#: How a result names these paths.
NAME = "Markov chains"
#: The moves of one lane that count as one independent batch, for the error of a mean.
_BATCH = 8
#: Numbers in a chunk of draws, which then stays in the processor's cache.
_CHUNK = 500_000
#: A path that is transported to a draw is nearly exact there: no mean is off by more of its sd than
#: the sd of the change in its log weight. Each accepted move leaves under this share of that error.
_LEFT = 0.25
#: It moves until the error is below the first figure. That is so in any case after two moves, once
#: the chance that none was accepted is below the second.
_MOST_ERROR, _UNMOVED = 0.1, 0.1
#: The changes of so many transports tell that sd.
_TRANSPORTS = 8
#: With more moves than this for a draw on average, they are cut into more steps.
_MOST_MEAN_MOVES = 2.5


def _chunks(
    form: SparseSpace, point: Point, size: int, derived: DerivedVariables, rng: np.random.Generator
) -> Iterator[Draws]:
    """Yield the variables on at least so many paths at one point, in whole batches."""
    path_chains = PathChains(form.in_lanes, reference_at(form, form.inputs_at(point)), rng)
    at = {name: x[None] for name, x in point.items()}
    outputs = form.in_lanes.n_outputs
    batches = math.ceil(size / (WIDTH * _BATCH))
    step = max(1, _CHUNK // (WIDTH * _BATCH * (outputs + derived.size)))
    for first in range(0, batches, step):
        latents = np.empty((WIDTH, _BATCH * min(step, batches - first), outputs))
        for move in range(latents.shape[1]):
            path_chains.move()
            latents[:, move] = path_chains.latents().T
        yield derived(at, split_by_shape(latents.reshape(-1, outputs).T, form.readout.shapes), rng)


def at_point(
    form: SparseSpace,
    point: Point,
    count: int,
    least: int,
    derived: DerivedVariables,
    rng: np.random.Generator,
    advance: Advance,
) -> Smoothed:
    """Return the first `count` draws, and unless `least` is 0 the statistics of so many."""
    size = WIDTH * _BATCH * math.ceil(max(count, least) / (WIDTH * _BATCH))
    draws = repeated(point, count)
    moments = Moments(_BATCH)
    done = 0
    for values in _chunks(form, point, size, derived, rng) if derived.names else ():
        length = len(values[derived.names[0]])
        if least:
            moments.add(values, np.full(length, 1 / size))
        if done < count:
            store(draws, count, slice(done, done + length), take_draws(values, slice(count - done)))
        done += length
        advance(length)
    importance = arviz_groups.importance(Weights(np.zeros((1, size))), NAME)
    return Smoothed(moments.statistics(), draws, importance.assign_attrs(n_rounds=0))


class _Follower:
    """Takes the path chains from draw to draw, with as many moves as their errors call for."""

    def __init__(self, path_chains: PathChains) -> None:
        self.path_chains = path_chains
        self._inputs = np.zeros(0)
        #: For each group, the mean square change of the log weights in the last transports.
        self._changes: deque[Array] = deque(maxlen=_TRANSPORTS)

    def _error(self, inputs: Array) -> float:
        """Go to these inputs, and return the error to expect there. Earlier changes tell that."""
        if np.array_equal(inputs, self._inputs):
            return 0.0
        is_known = len(self._changes) == _TRANSPORTS
        error = np.sqrt(np.mean(self._changes, axis=0).max()) if is_known else np.inf
        before = self.path_chains.now.log_weight.copy()
        self.path_chains.go_to(inputs)
        self._changes.append(np.mean((self.path_chains.now.log_weight - before) ** 2, axis=1))
        self._inputs = inputs
        return float(error)

    def settle_at(self, inputs: Array) -> tuple[int, float]:
        """Move the chains until they are exact at these inputs. Return the moves, and a chance."""
        error = self._error(inputs)
        unmoved = np.ones(self.path_chains.now.log_weight.shape)
        chances: list[Array] = []
        is_settled = False
        while not is_settled:
            chances.append(self.path_chains.move())
            unmoved *= 1 - chances[-1]
            error *= 1 - (1 - _LEFT) * chances[-1].mean()
            have_all_moved = len(chances) > 1 and float(unmoved.max()) <= _UNMOVED
            is_settled = float(error) < _MOST_ERROR or have_all_moved
        return len(chances), float(np.mean(chances))


def at_draws(
    form: SparseSpace,
    draws: Draws,
    count: int,
    derived: DerivedVariables,
    rng: np.random.Generator,
    progressbar: bool,
) -> Paths:
    """Return a path for each draw. The mean chance of a move stands for the efficiency."""
    reference = reference_at(form, central_inputs(form, draws, count))
    path_chains = PathChains(form.in_lanes, reference, rng, stays_at_centre=False)
    follower = _Follower(path_chains)
    outputs = form.in_lanes.n_outputs
    all_moves = lanes_by_move(count)
    step = max(1, _CHUNK // (WIDTH * (outputs + derived.size + reference.inputs.size)))
    values, chances = Draws(), []
    with progress(progressbar, "Drawing states", count) as advance:
        for first in range(0, len(all_moves), step):
            places = np.concatenate(all_moves[first : first + step])
            points = take_draws(draws, places)
            inputs, latents = form.inputs_for(points, places.size), np.empty((places.size, outputs))
            ends = np.cumsum([0, *map(len, all_moves[first : first + step])])
            taken = []
            for lanes in map(slice, ends[:-1], ends[1:]):
                moves, chance = follower.settle_at(
                    np.resize(inputs[lanes], (WIDTH, inputs.shape[1]))
                )
                latents[lanes] = path_chains.latents().T[: lanes.stop - lanes.start]
                taken.append(moves)
                chances.append(chance)
            if np.mean(taken) > _MOST_MEAN_MOVES:
                path_chains.refine()
            own = split_by_shape(latents.T, form.readout.shapes)
            store(values, count, places, derived(points, own, rng))
            advance(places.size)
    return Paths(values, NAME, float(np.mean(chances)), np.nan)
