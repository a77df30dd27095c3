"""A path of the latents for each draw of the hyperparameters, and the weight of that pair.

Write a path as x(theta, u) = mean(theta) + root(theta) u, with the moments that the parabolas give.
The exact posterior of theta and the standard vector u is then proportional to

    prior(theta) L(theta) normal(u) exp(residual(theta, u)),

where L is the likelihood under the parabolas, and the residual is the log density of the data less
those. The `Walkers` draw u from its exact law at the centre theta0, whatever theta is. So

    L(theta) exp(residual(theta, u) - residual(theta0, u))

is an unbiased estimate of the likelihood, up to one constant. The two residuals nearly cancel site
by site, however many sites there are, because theta moves less the more data there are. But what is
left adds up over hyperparameters. With hundreds of them, each draw averages over several tries.
"""

import math
import threading
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._arrays import Array, Ints
from ..._errors import Unsuited
from ..._kernels.numerics.lanes import WIDTH
from ..._kernels.precision.cholesky import MOST_LOSS
from ..._ops.precision_program import Workspace
from ..._recognition.lowering.readout import split_by_shape
from ..._recognition.sparse_space import SparseSpace
from ..._results.derived import DerivedVariables, store, take_draws
from ..._results.weights import are_good
from ..._runtime import threads
from ..._runtime.progress import progress
from ..._runtime.seeds import generator, seeds
from ..._types import Draws, Layout
from ..interface.chains import Chains
from ..interface.protocol import POOR_WEIGHTS
from .parabolic import log_likelihoods
from .reference import Reference, central_inputs
from .walkers import Walkers

#: Numbers in one chain's share of a chunk of draws.
_CHUNK = 250_000
#: The most moves in a chunk, and the chunks after which the threads meet, so that an interruption
#: is soon noticed.
_MOST_MOVES, _CHUNKS_PER_ROUND = 32, 16
#: Draws whose Cholesky pivots lose over 13 digits are rejected, which truncates tiny sds. If a share
#: of the draws loses 11, about a tenth of that share is missing. Give up beyond 2%.
_NEAR_THE_FENCE, _MOST_NEAR = MOST_LOSS / 100, 0.02
#: A path costs a few gradients, so beyond this many tries for a draw another engine is as fast.
_MOST_TRIES = 64


class CarriedPaths(NamedTuple):
    """The variables on one path for each draw, and the two factors of its estimate."""

    values: Draws
    #: The log of L(theta), and the residual less that at the centre.
    log_likelihoods: Array
    residuals: Array


class _Carrier:
    """Serves one chain. Each lane takes one stretch of its draws, so ArviZ sees any correlation."""

    def __init__(self, form: SparseSpace, reference: Reference, tries: int, seed: int) -> None:
        self.rng = generator(seed)
        self._program = form.in_lanes
        self._tries = tries
        self._walkers = Walkers(form.in_lanes, reference, self.rng)
        self._workspace = Workspace(form.in_lanes, reference.rule)
        self._path = self._workspace.new_walker()

    def _try_path(self) -> Array:
        """Carry the walkers' next paths to what is loaded. Return the changes in the residual."""
        self._walkers.move()
        at_centre = self._walkers.now
        path = self._path._replace(u=at_centre.u)
        self._workspace.find_path(path)
        if not self._program.density.gaussian:
            self._workspace.weigh(path)
        return np.asarray(path.residual[0] - at_centre.residual[0])

    def _choose_path(self) -> Array:
        """Keep one of the tries, chosen by weight, and return the log of their mean weight.

        This is weighted reservoir sampling: each try replaces the kept path with a chance that is
        its share of the weight so far. The mean weight is still an unbiased estimate.
        """
        total = self._try_path()
        for _ in range(1, self._tries):
            before = self._path.x.copy()
            residuals = self._try_path()
            with np.errstate(invalid="ignore"):
                # An impossible path must show; see the end of `carry_paths`.
                total = np.where(
                    np.isfinite(total + residuals), np.logaddexp(total, residuals), np.nan
                )
                stays = self.rng.random(WIDTH) >= np.exp(residuals - total)
            self._path.x[:, stays] = before[:, stays]
        return total - math.log(self._tries)

    def carry(self, inputs: Array, latents: Array | None) -> Array:
        """Fill in the latents of up to WIDTH points. Return log L, the residuals and the losses."""
        workspace, used = self._workspace, len(inputs)
        workspace.load(inputs)
        values = workspace.solve()
        residuals = self._choose_path()
        if latents is not None:
            latents[:] = workspace.latents(self._path).T[:used]
        return np.array([values, residuals[:used], workspace.gaussian.F.loss[0, :used]])


def _recentred(form: SparseSpace, reference: Reference, draws: Draws, total: int) -> Reference:
    """Move the walkers' centre to the median of the draws, which may be far from their mode."""
    if form.in_lanes.density.gaussian or not draws:  # no residual then depends on the centre
        return reference
    inputs = central_inputs(form, draws, total)
    if log_likelihoods(Workspace(form.in_lanes, reference.rule), inputs[None])[0] == -np.inf:
        return reference
    return reference._replace(inputs=inputs)


def lanes_by_move(draws: int) -> list[Ints]:
    """Return, for each move of the walkers, the draws of a chain that its lanes serve."""
    moves = math.ceil(draws / WIDTH)
    return [np.arange(move, draws, moves) for move in range(moves)]


def carry_paths(
    form: SparseSpace,
    reference: Reference,
    draws: Draws,
    layout: Layout,
    derived: DerivedVariables,
    tries: int,
    rng: np.random.Generator,
    cores: int,
    progressbar: bool,
) -> CarriedPaths:
    """Return a path for each draw, or raise `Unsuited`. The number of `cores` changes nothing."""
    reference = _recentred(form, reference, draws, layout.total)
    keys = seeds(rng, layout.chains)
    chains = range(layout.chains)
    carriers = threads.each(lambda i: _Carrier(form, reference, tries, keys[i]), chains, cores)
    n_outputs = form.in_lanes.n_outputs if derived.names else 0
    numbers_per_move = WIDTH * (1 + n_outputs + derived.size + reference.inputs.size)
    per_chunk = int(np.clip(_CHUNK // numbers_per_move, 1, _MOST_MOVES))
    all_moves = lanes_by_move(layout.draws)
    chunks = [all_moves[i : i + per_chunk] for i in range(0, len(all_moves), per_chunk)]
    values = Draws()
    figures = np.empty((3, layout.total))
    likelihoods, residuals, losses = figures
    # The graphs and `values` are for one thread at a time. The others are in the kernels meanwhile.
    lock = threading.Lock()

    def do_chunk(chain: int, moves: list[Ints]) -> int:
        """Serve the draws of some moves, and return how many they are."""
        carrier = carriers[chain]
        places = np.concatenate(moves) + layout.draws * chain
        ends = np.cumsum([0, *map(len, moves)])
        points = take_draws(draws, places)
        with lock:
            inputs = form.inputs_for(points, places.size)
        latents = np.empty((places.size, n_outputs))
        for lanes in map(slice, ends[:-1], ends[1:]):
            wanted = latents[lanes] if n_outputs else None
            figures[:, places[lanes]] = carrier.carry(inputs[lanes], wanted)
        if derived.names:
            with lock:
                found = derived(points, split_by_shape(latents.T, form.readout.shapes), carrier.rng)
                store(values, layout.total, places, found)
        return places.size

    def do_round(first: int, chain: int) -> None:
        for moves in chunks[first : first + _CHUNKS_PER_ROUND]:
            advance(do_chunk(chain, moves))

    with progress(progressbar, "Drawing states", layout.total) as advance:
        for first in range(0, len(chunks), _CHUNKS_PER_ROUND):
            threads.each(partial(do_round, first), chains, cores)

    if np.mean(losses > _NEAR_THE_FENCE) > _MOST_NEAR:
        raise Unsuited("the precision of the latents is nearly singular at some draws")
    is_lost = losses >= MOST_LOSS
    # If a path of the centre is impossible at some draw, the reverse holds too, and would not show.
    if not np.isfinite(figures[:, ~is_lost]).all():
        raise Unsuited("some paths leave the range that the density allows")
    likelihoods[is_lost], residuals[is_lost] = -np.inf, 0.0
    return CarriedPaths(values, likelihoods, residuals)


def good_paths(
    form: SparseSpace,
    reference: Reference,
    chains: Chains,
    derived: DerivedVariables,
    rng: np.random.Generator,
    cores: int,
    progressbar: bool,
) -> CarriedPaths:
    """Return paths whose residuals make good weights, with more tries for each if need be."""

    def carry(tries: int) -> CarriedPaths:
        how = (tries, rng, cores, progressbar)
        return carry_paths(form, reference, chains.draws, chains.layout, derived, *how)

    paths = carry(1)
    if are_good(paths.residuals):
        return paths
    # The relative variance of lognormal weights. As many tries give an efficiency of a half.
    with np.errstate(over="ignore"):
        tries = np.expm1(paths.residuals.var())
    if tries < _MOST_TRIES:
        paths.values.clear()
        paths = carry(max(2, math.ceil(tries)))
        if are_good(paths.residuals):
            return paths
    raise Unsuited(POOR_WEIGHTS)
