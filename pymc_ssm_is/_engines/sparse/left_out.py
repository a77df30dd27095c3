"""The density of each observation given all the others, at many draws and with no search.

The Gaussian sites come from the centre of the draws. Where those stray so far that this shows, each
draw's are refitted, as often as a pilot finds necessary.
"""

import numpy as np

from ..._arrays import Array, Ints
from ..._errors import Unsuited
from ..._kernels.numerics.lanes import WIDTH
from ..._kernels.precision.cholesky import MOST_LOSS
from ..._ops.precision_program import CavityWorkspace
from ..._recognition.sparse_space import SparseSpace
from ..._results.derived import evenly_spaced, store, take_draws
from ..._runtime import memory
from ..._types import Advance, Draws
from ..smoothing import cavities
from ..smoothing.replicates import from_signals
from .reference import central_inputs, reference_at

#: Gauss-Hermite's nodes for the tilted laws, as many as EIS takes.
_NODES = 7
#: Refitting ends once a further round would change no log density by more than this.
_SETTLED = 0.02
#: Expectation propagation gains most of a digit in a round. With more, it is not converging.
_MOST_ROUNDS = 6
#: The pilot is at this many draws, the furthest from the centre among this many.
_PILOT_DRAWS, _CANDIDATES = 2 * WIDTH, 64


def _quadrature(nodes: int) -> Array:
    x, weights = np.polynomial.hermite_e.hermegauss(nodes)
    return np.array([x, weights / weights.sum()])[:, np.argsort(abs(x))].copy()


def _densities(workspace: CavityWorkspace, inputs: Array, rounds: int) -> Array:
    out = np.empty((len(inputs), workspace.program.tables.site.size))
    for lanes in (slice(i, i + WIDTH) for i in range(0, len(inputs), WIDTH)):
        workspace.leave_out(
            inputs[lanes], rounds, cavities.FLAT, out[lanes], np.zeros(out.shape[1])
        )
    return out


def _rounds(workspace: CavityWorkspace, inputs: Array, centre: Array) -> int:
    """Return how often the Gaussian sites must be refitted, given the inputs at some draws."""
    spread = np.maximum(inputs.std(axis=0), np.finfo(float).tiny)
    distances = (((inputs - centre) / spread) ** 2).sum(axis=1)
    pilot = inputs[np.argsort(distances)[-_PILOT_DRAWS:]]
    last = _densities(workspace, pilot, 0)
    for rounds in range(_MOST_ROUNDS):
        better = _densities(workspace, pilot, rounds + 1)
        if abs(better - last).max() < _SETTLED:
            return rounds
        last = better
    raise Unsuited("their approximation does not settle")


def _replicates(
    form: SparseSpace, workspace: CavityWorkspace, lanes: Ints, rng: np.random.Generator
) -> Array:
    """Return a signal (lanes, terms, 1) from each cavity, after the workspace has found them."""
    own = workspace.cavities
    centre = workspace.quadrature.centre[form.in_lanes.tables.site]
    mean, variance, c = own.mean[lanes], own.variance[lanes], own.curvature[lanes]
    wider = variance / (1 - c * variance)
    mean = mean - wider * (own.slope[lanes] - c * (mean - centre))
    return np.asarray(mean + np.sqrt(wider) * rng.standard_normal(mean.shape))[..., None]


def by_term(
    form: SparseSpace,
    draws: Draws,
    count: int,
    rows: Ints,
    rng: np.random.Generator,
    advance: Advance,
) -> cavities.ByTerm:
    """Do `cavities.from_summaries` for terms of one signal, or raise `Unsuited`."""
    reference = reference_at(form, central_inputs(form, draws, count))
    quadrature = _quadrature(1 if form.gaussian else _NODES)
    workspace = CavityWorkspace(form.in_lanes, reference.quadrature, quadrature)
    rounds = 0
    if not form.gaussian:
        some = evenly_spaced(count, min(count, _CANDIDATES))
        inputs = form.inputs_for(take_draws(draws, some), some.size)
        rounds = _rounds(workspace, inputs, reference.inputs)

    terms = form.term_order.size
    densities, pull, drawn = np.empty((count, terms)), np.zeros(terms), Draws()
    step = WIDTH * int(np.clip(memory.CHUNK // terms, WIDTH, cavities.MOST_DRAWS) // WIDTH)
    for start in range(0, count, step):
        stop = min(start + step, count)
        inputs = form.inputs_for(take_draws(draws, slice(start, stop)), stop - start)
        signals = []
        for first in range(start, stop, WIDTH):
            out = densities[first : first + WIDTH]
            workspace.leave_out(inputs[first - start :][:WIDTH], rounds, cavities.FLAT, out, pull)
            if workspace.gaussian.F.loss.max() >= MOST_LOSS:
                raise Unsuited("the precision of the latents is singular at some draws")
            if (lanes := rows[(rows >= first) & (rows < first + WIDTH)] - first).size:
                signals.append(_replicates(form, workspace, lanes, rng))
        if signals:
            places = np.flatnonzero((rows >= start) & (rows < stop))
            own = from_signals(form, take_draws(draws, rows[places]), np.concatenate(signals), rng)
            store(drawn, rows.size, places, own)
        advance(stop - start)
    cavities.check_noise(form, workspace.cavities.curvature[0], workspace.cavities.variance[0])
    return cavities.ByTerm(densities, pull / count, drawn)
