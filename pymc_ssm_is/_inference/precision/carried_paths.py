"""A path of the latents for each draw of the hyperparameters, and the weight of that pair.

Write a path as x(theta, u) = mean(theta) + root(theta) u, with the moments that the parabolas give.
The exact posterior of theta and the standard vector u is then proportional to

    prior(theta) L(theta) normal(u) exp(residual(theta, u)),

where L is the likelihood under the parabolas, and the residual is the log density of the data less
those. The `Walkers` draw u from its exact law at the centre theta0, whatever theta is. So

    L(theta) exp(residual(theta, u) - residual(theta0, u))

is an unbiased estimate of the likelihood, up to one constant. The two residuals nearly cancel site
by site, however many sites there are, because theta moves less the more data there are.
"""

import math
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
from .parabolic import MOST_LOSS, Unsuited
from .reference import Reference
from .walkers import Walkers

#: Numbers in one chain's share of a chunk of draws.
_CHUNK = 1_000_000
#: The most moves in a chunk, so that the progress bar moves.
_MOST_MOVES = 64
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

    def __init__(self, form: PrecisionForm, reference: Reference, seed: int) -> None:
        self._program = form.program
        self._walkers = Walkers(form.program, reference, generator(seed))
        self._workspace = Workspace(form.program, reference.rule)
        self._path = self._workspace.new_walker()

    def carry(self, inputs: Array, latents: Array | None) -> Array:
        """Fill in the latents of up to WIDTH points. Return log L, the residuals and the losses."""
        workspace, used = self._workspace, len(inputs)
        self._walkers.move()
        at_centre = self._walkers.now
        path = self._path._replace(u=at_centre.u)
        workspace.load(inputs)
        log_likelihoods = workspace.solve()
        workspace.find_path(path)
        if not self._program.density.gaussian:
            workspace.weigh(path)
        if latents is not None:
            latents[:] = workspace.latents(path).T[:used]
        residuals = path.residual - at_centre.residual
        return np.array([log_likelihoods, residuals[0, :used], workspace.gaussian.loss[0, :used]])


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
    rng: np.random.Generator,
    cores: int,
    progressbar: bool,
) -> CarriedPaths:
    """Return a path for each draw, or raise `Unsuited`. The number of `cores` changes nothing."""
    keys = seeds(rng, layout.chains)
    chains = range(layout.chains)
    carriers = threads.each(lambda chain: _Carrier(form, reference, keys[chain]), chains, cores)
    n_outputs = form.program.n_outputs if derived.names else 0
    numbers_per_move = WIDTH * (1 + n_outputs + derived.size + reference.inputs.size)
    per_chunk = int(np.clip(_CHUNK // numbers_per_move, 1, _MOST_MOVES))
    values = Draws()
    figures = np.empty((3, layout.total))
    log_likelihoods, residuals, losses = figures

    def do_chunk(moves: list[Ints]) -> int:
        """Serve the draws of some moves in all chains, and return how many they are."""
        places = np.concatenate(moves) + layout.draws * np.array(chains)[:, None]
        ends = np.cumsum([0, *map(len, moves)])
        points = take_draws(draws, places.ravel())
        inputs = form.inputs_for(points, places.size).reshape(*places.shape, -1)
        latents = np.empty((*places.shape, n_outputs))

        def do_chain(chain: int) -> None:
            for lanes in map(slice, ends[:-1], ends[1:]):
                at = places[chain, lanes]
                wanted = latents[chain, lanes] if n_outputs else None
                figures[:, at] = carriers[chain].carry(inputs[chain, lanes], wanted)

        threads.each(do_chain, chains, cores)
        if derived.names:
            by_name = _by_name(form, latents.reshape(places.size, n_outputs))
            store(values, layout.total, places.ravel(), derived(points, by_name, rng))
        return places.size

    all_moves = _lanes_by_move(layout.draws)
    with progress(progressbar, "Drawing states", layout.total) as advance:
        for first in range(0, len(all_moves), per_chunk):
            advance(do_chunk(all_moves[first : first + per_chunk]))

    if np.mean(losses > _NEAR_THE_FENCE) > _MOST_NEAR:
        raise Unsuited("the precision of the latents is nearly singular at some draws")
    is_lost = losses >= MOST_LOSS
    # If a path of the centre is impossible at some draw, the reverse holds too, and would not show.
    if not np.isfinite(figures[:, ~is_lost]).all():
        raise Unsuited("some paths leave the range that the density allows")
    log_likelihoods[is_lost], residuals[is_lost] = -np.inf, 0.0
    return CarriedPaths(values, log_likelihoods, residuals)
