"""A path of the latents for each draw of the hyperparameters, and the weight of that pair.

Write a path as x(theta, u) = mean(theta) + root(theta) u, with the moments that the Gaussian sites
give. The exact posterior of theta and the standard vector u is then proportional to

    prior(theta) L(theta) normal(u) exp(log_weight(theta, u)),

where L is the likelihood under the Gaussian sites, and the log weight is the log density of the
data less those. The `PathChains` draw u from its exact law at the centre theta0, whatever theta is.
So

    L(theta) exp(log_weight(theta, u) - log_weight(theta0, u))

is an unbiased estimate of the likelihood, up to one constant. The two log weights nearly cancel
site by site, however many sites there are, because theta moves less the more data there are. But
what is left adds up over hyperparameters. With hundreds of them, each draw averages over several
tries. Independent groups do so each by itself, and then need as many tries as their number, where
whole paths would need its exponential.
"""

import math
import threading
from collections import deque
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._arrays import Array, Ints, Mask
from ..._errors import Unsuited
from ..._kernels.numerics.lanes import WIDTH
from ..._kernels.precision.cholesky import MOST_LOSS
from ..._kernels.precision.structures import ChainState
from ..._ops.precision_program import Workspace
from ..._recognition.lowering.readout import split_by_shape
from ..._recognition.sparse_space import SparseSpace
from ..._results.derived import DerivedVariables, evenly_spaced, store, take_draws
from ..._results.weights import are_good
from ..._runtime import interrupts, threads
from ..._runtime.progress import progress
from ..._runtime.seeds import generator, seeds
from ..._types import Draws, Layout
from ..interface.chains import Chains
from ..interface.protocol import POOR_WEIGHTS
from .approximate import log_likelihoods
from .path_chains import PathChains
from .reference import Reference, central_inputs

#: Numbers in one chain's share of a chunk of draws.
_CHUNK = 250_000
#: The most moves in a chunk, and the chunks after which the threads meet, so that an interruption
#: is soon noticed.
_MOST_MOVES, _CHUNKS_PER_ROUND = 32, 16
#: Draws whose Cholesky pivots lose over 13 digits are rejected, which truncates tiny sds. If a
#: share of the draws loses 11, about a tenth of that share is missing. Give up beyond 2%.
_LARGE_LOSS, _MOST_NEAR = MOST_LOSS / 100, 0.02
#: A path costs a few gradients, so beyond this many tries for a draw another engine is as fast.
_MOST_TRIES = 64
#: A try costs a tenth of a move of the path chains. So it serves up to this many draws in a row,
#: which then seldom choose the same.
_DRAWS_PER_TRY = 4
#: A pilot of this many pairs of moves measures the groups' weights, and the tries are to leave this
#: variance.
_PILOT_MOVES, _VARIANCE = 8, 1.0


class TransportedDraws(NamedTuple):
    """The variables on one path for each draw, and the two factors of its estimate."""

    values: Draws
    #: The log of L(theta), and the log weight less that at the centre.
    log_likelihoods: Array
    log_weights: Array
    #: After an interruption some draws have none of this.
    is_done: Mask


class Transport:
    """Serves one chain. Each lane takes one stretch of its draws, so ArviZ sees any correlation."""

    def __init__(self, form: SparseSpace, reference: Reference, seed: int) -> None:
        self.rng = generator(seed)
        self._form = form
        self._program = form.in_lanes
        self.path_chains = PathChains(form.in_lanes, reference, self.rng)
        self._workspace = Workspace(form.in_lanes, reference.quadrature)
        self._path, self._other_path = (self._workspace.new_chain_state() for _ in range(2))
        #: The last states of the path chains, as standard vectors and their log weights.
        self._tries: deque[tuple[Array, Array]] = deque(maxlen=1)

    def take(self, tries: int) -> None:
        """Set the number of tries for each draw."""
        self._tries = deque(maxlen=tries)

    def _renew_tries(self) -> None:
        wanted = self._tries.maxlen or 1
        fresh = max(min(wanted, 2), math.ceil(wanted / _DRAWS_PER_TRY), wanted - len(self._tries))
        for _ in range(fresh):
            self.path_chains.move()
            now = self.path_chains.now
            self._tries.append((now.u.copy() if wanted > 1 else now.u, now.log_weight.copy()))

    def _try_path(self, u: Array, at_centre: Array, path: ChainState) -> Array:
        """Transport paths to what is loaded. Return the changes in the groups' log weights."""
        path = path._replace(u=u)
        self._workspace.find_path(path)
        if not self._program.density.gaussian:
            self._workspace.weigh(path)
        return np.asarray(path.log_weight - at_centre)

    def _choose_path(self) -> Array:
        """Keep one try for each group, chosen by weight. Return the logs of their mean weights.

        This is weighted reservoir sampling: each try replaces the kept path with a chance that is
        its share of the weight so far. The mean weight is still an unbiased estimate.
        """
        self._renew_tries()
        first, *others = self._tries
        total = self._try_path(*first, self._path)
        for other in others:
            log_weights = self._try_path(*other, self._other_path)
            with np.errstate(invalid="ignore"):
                # An impossible path must show; see the end of `transport_draws`.
                total = np.where(
                    np.isfinite(total + log_weights), np.logaddexp(total, log_weights), np.nan
                )
                is_taken = self.rng.random(total.shape) < np.exp(log_weights - total)
            self._program.copy_groups(is_taken, self._other_path.x, self._path.x)
        return total - math.log(len(self._tries))

    def tries_needed(self, draws: Draws, count: int) -> int:
        """Return the tries that independent groups call for, at some of these draws."""
        if self._program.groups.size == 1 or not draws or self._program.density.gaussian:
            return 1
        some = evenly_spaced(count, _PILOT_MOVES * WIDTH)
        inputs = self._form.inputs_for(take_draws(draws, some), some.size)
        differences = []
        for lanes in inputs.reshape(_PILOT_MOVES, WIDTH, -1):
            self._workspace.load(lanes)
            self._workspace.solve()
            differences.append(self._choose_path() - self._choose_path())
        with np.errstate(all="ignore"):
            variances = np.mean(np.square(differences), axis=(0, 2)) / 2
            tries = np.nan_to_num(np.expm1(variances).sum() / _VARIANCE)
        if tries > _MOST_TRIES:
            raise Unsuited(POOR_WEIGHTS)
        return max(1, math.ceil(tries))

    def transport(self, inputs: Array, latents: Array | None) -> Array:
        """Fill in the latents of up to WIDTH points. Return log L, log weights and losses."""
        workspace, used = self._workspace, len(inputs)
        workspace.load(inputs)
        values = workspace.solve()
        log_weights = self._choose_path().sum(axis=0)
        if latents is not None:
            latents[:] = workspace.latents(self._path).T[:used]
        return np.array([values, log_weights[:used], workspace.gaussian.F.loss[0, :used]])


def _recentred(form: SparseSpace, reference: Reference, draws: Draws, total: int) -> Reference:
    """Move the path chains' centre to the median of the draws, which may be far from their mode."""
    if form.in_lanes.density.gaussian or not draws:  # no log weight then depends on the centre
        return reference
    inputs = central_inputs(form, draws, total)
    if log_likelihoods(Workspace(form.in_lanes, reference.quadrature), inputs[None])[0] == -np.inf:
        return reference
    return reference._replace(inputs=inputs)


def lanes_by_move(draws: int) -> list[Ints]:
    """Return, for each move of the path chains, the draws of a chain that its lanes serve."""
    moves = math.ceil(draws / WIDTH)
    return [np.arange(move, draws, moves) for move in range(moves)]


def transport_draws(
    form: SparseSpace,
    reference: Reference,
    draws: Draws,
    layout: Layout,
    derived: DerivedVariables,
    tries: int,
    rng: np.random.Generator,
    cores: int,
    progressbar: bool,
) -> TransportedDraws:
    """Return a path for each draw, or raise `Unsuited`. The number of `cores` changes nothing.

    Each has so many `tries`, times those that any independent groups need.
    """
    reference = _recentred(form, reference, draws, layout.total)
    keys = seeds(rng, layout.chains)
    chains = range(layout.chains)
    transports = threads.each(lambda i: Transport(form, reference, keys[i]), chains, cores)
    tries *= transports[0].tries_needed(draws, layout.total)
    for transport in transports:
        transport.take(tries)
    n_outputs = form.in_lanes.n_outputs if derived.names else 0
    numbers_per_move = WIDTH * (1 + n_outputs + derived.size + reference.inputs.size)
    per_chunk = int(np.clip(_CHUNK // numbers_per_move, 1, _MOST_MOVES))
    all_moves = lanes_by_move(layout.draws)
    chunks = [all_moves[i : i + per_chunk] for i in range(0, len(all_moves), per_chunk)]
    values = Draws()
    figures = np.zeros((3, layout.total))
    is_done = np.zeros(layout.total, dtype=bool)
    likelihoods, log_weights, losses = figures
    # The graphs and `values` are for one thread at a time. The others are in the kernels meanwhile.
    lock = threading.Lock()

    def do_chunk(chain: int, moves: list[Ints]) -> int:
        """Serve the draws of some moves, and return how many they are."""
        transport = transports[chain]
        places = np.concatenate(moves) + layout.draws * chain
        ends = np.cumsum([0, *map(len, moves)])
        points = take_draws(draws, places)
        with lock:
            inputs = form.inputs_for(points, places.size)
        latents = np.empty((places.size, n_outputs))
        for lanes in map(slice, ends[:-1], ends[1:]):
            wanted = latents[lanes] if n_outputs else None
            figures[:, places[lanes]] = transport.transport(inputs[lanes], wanted)
        if derived.names:
            with lock:
                found = derived(
                    points, split_by_shape(latents.T, form.readout.shapes), transport.rng
                )
                store(values, layout.total, places, found)
        is_done[places] = True
        return places.size

    def do_round(first: int, chain: int) -> None:
        for moves in chunks[first : first + _CHUNKS_PER_ROUND]:
            advance(do_chunk(chain, moves))

    with progress(progressbar, "Drawing states", layout.total) as advance:
        for first in range(0, len(chunks), _CHUNKS_PER_ROUND):
            threads.each(partial(do_round, first), chains, cores)
            if interrupts.take():
                break

    if np.mean(losses[is_done] > _LARGE_LOSS) > _MOST_NEAR:
        raise Unsuited("the precision of the latents is nearly singular at some draws")
    is_lost = losses >= MOST_LOSS
    # If a path of the centre is impossible at some draw, the reverse holds too, and would not show.
    if not np.isfinite(figures[:, ~is_lost]).all():
        raise Unsuited("some paths leave the range that the density allows")
    likelihoods[is_lost], log_weights[is_lost] = -np.inf, 0.0
    return TransportedDraws(values, likelihoods, log_weights, is_done)


def good_paths(
    form: SparseSpace,
    reference: Reference,
    chains: Chains,
    derived: DerivedVariables,
    rng: np.random.Generator,
    cores: int,
    progressbar: bool,
) -> TransportedDraws:
    """Return paths whose log weights make good weights, with more tries for each if need be."""

    def transport(tries: int) -> TransportedDraws:
        how = (tries, rng, cores, progressbar)
        return transport_draws(form, reference, chains.draws, chains.layout, derived, *how)

    paths = transport(1)
    if interrupts.has_happened() or are_good(paths.log_weights):
        return paths
    # The relative variance of lognormal weights. As many tries give an efficiency of a half.
    with np.errstate(over="ignore"):
        tries = np.expm1(paths.log_weights.var())
    if tries < _MOST_TRIES:
        paths.values.clear()
        paths = transport(max(2, math.ceil(tries)))
        if interrupts.has_happened() or are_good(paths.log_weights):
            return paths
    raise Unsuited(POOR_WEIGHTS)
