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
from ..._kernels.numerics.lanes import WIDTH
from ..._ops.precision_program import Workspace
from ..._recognition.precision_form import PrecisionForm
from ..._results.derived import DerivedVariables, store, take_draws
from ..._runtime import threads
from ..._runtime.progress import progress
from ..._runtime.seeds import generator, seeds
from ..._types import Draws, Layout
from .parabolic import MOST_LOSS, Unsuited, log_likelihoods
from .reference import Reference
from .walkers import Walkers

#: Numbers in one chain's share of a chunk of draws.
_CHUNK = 250_000
#: The most moves in a chunk, and the chunks after which the threads meet, so that an interruption
#: is soon noticed.
_MOST_MOVES, _CHUNKS_PER_ROUND = 32, 16
#: The walkers' centre is the median of the inputs at this many draws, if memory allows. Its noise
#: adds under 3% to the variance of the residuals.
_CENTRAL_DRAWS, _MOST_CENTRAL_NUMBERS = 64, 10_000_000
#: Chains are fenced in at MOST_LOSS, which an sd reaches at a tenth of where it reaches this. If a
#: share of the draws is beyond this, then about a tenth of that share is missing.
_NEAR_THE_FENCE, _MOST_NEAR = MOST_LOSS / 100, 0.02


class CarriedPaths(NamedTuple):
    """The variables on one path for each draw, and the two factors of its estimate."""

    values: Draws
    #: The log of L(theta), and the residual less that at the centre.
    log_likelihoods: Array
    residuals: Array


class _Carrier:
    """Serves one chain. Each lane takes one stretch of its draws, so ArviZ sees any correlation."""

    def __init__(self, form: PrecisionForm, reference: Reference, tries: int, seed: int) -> None:
        self.rng = generator(seed)
        self._program = form.program
        self._tries = tries
        self._walkers = Walkers(form.program, reference, self.rng)
        self._workspace = Workspace(form.program, reference.rule)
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
        return np.array([values, residuals[:used], workspace.gaussian.loss[0, :used]])


def _recentred(form: PrecisionForm, reference: Reference, draws: Draws, total: int) -> Reference:
    """Move the walkers' centre to the median of the draws, which may be far from their mode."""
    if form.program.density.gaussian or not draws:  # no residual then depends on the centre
        return reference
    if total < _CENTRAL_DRAWS or _CENTRAL_DRAWS * reference.inputs.size > _MOST_CENTRAL_NUMBERS:
        return reference
    some = take_draws(draws, np.linspace(0, total - 1, _CENTRAL_DRAWS).astype(int))
    inputs = np.median(form.inputs_for(some, _CENTRAL_DRAWS), axis=0)
    if log_likelihoods(Workspace(form.program, reference.rule), inputs[None])[0] == -np.inf:
        return reference
    return reference._replace(inputs=inputs)


def _by_name(form: PrecisionForm, latents: Array) -> Draws:
    """Split (draws, elements) into the user's variables."""
    shapes = [form.snapshot.shape(name) for name in form.latents]
    parts = np.split(latents, np.cumsum([math.prod(x) for x in shapes])[:-1], axis=1)
    return {
        name: part.reshape(len(latents), *shape)
        for name, part, shape in zip(form.latents, parts, shapes, strict=True)
    }


def _lanes_by_move(draws: int) -> list[Ints]:
    """Return, for each move of the walkers, the draws of a chain that its lanes serve."""
    moves = math.ceil(draws / WIDTH)
    return [np.arange(move, draws, moves) for move in range(moves)]


def carry_paths(
    form: PrecisionForm,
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
    n_outputs = form.program.n_outputs if derived.names else 0
    numbers_per_move = WIDTH * (1 + n_outputs + derived.size + reference.inputs.size)
    per_chunk = int(np.clip(_CHUNK // numbers_per_move, 1, _MOST_MOVES))
    all_moves = _lanes_by_move(layout.draws)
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
                found = derived(points, _by_name(form, latents), carrier.rng)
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
