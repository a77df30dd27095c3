"""The joint log density that the likelihood kernel has for a model, at modes of the latents."""

import numpy as np

from ..._arrays import Array
from ..._density.expression import evaluate
from ..._density.source import site_signals
from ..._kernels.dispatch.columns import MEAN, MEANS_ONLY
from ..._kernels.system.statuses import INVALID_DENSITY
from ..._ops.program import Outcome
from ..._recognition.general_space import GeneralSpace
from ..._recognition.state_space import StateSpace
from ..._types import Point
from ..interface.densities import Densities, PathDensity

#: A second path is the mode under priors with this share of their precision. It follows the data
#: more closely than the first, and so is about as rough as a draw.
_LOOSER = 0.25


def _latents(space: StateSpace, inputs: Array, mode: Outcome) -> Point:
    """Return a mode as the user's variables. Any shocks that no data read are always the same."""
    paths = space.paths(inputs, mode.x, mode.eta, np.random.default_rng(0))
    return {name: x[0] for name, x in paths.items()}


def _of_data(space: StateSpace, inputs: Array, mode: Outcome) -> float:
    table = space.program.coefficients(inputs)[space.renumber]
    in_order = mode.summary[:, MEAN].reshape(-1, len(site_signals(space.density.signals)))
    signals = in_order[np.argsort(space.term_order)]
    total = 0.0
    for batch, terms in space.observed_batches():
        values = evaluate(batch.log_density, signals[terms].T, batch.parameters_at(table))
        total += float(np.broadcast_to(values, batch.at.shape).sum())
    return total


def _without_a_mode(mode: Outcome) -> list[PathDensity]:
    return [PathDensity({}, -np.inf)] if mode.status == INVALID_DENSITY else []


def linear_densities(space: StateSpace, point: Point) -> Densities:
    """Return the densities for latents that are linear in their shocks."""
    inputs = space.inputs_at(point)
    precisions = space.program.numbers[space.packed.precisions]
    program = space.program.copy()
    paths: list[PathDensity] = []
    for share in (1.0, _LOOSER):
        program.numbers[space.packed.precisions] = share * precisions
        mode = program.mode(inputs, MEANS_ONLY)
        if mode.status:
            paths = paths or _without_a_mode(mode)
            break
        prior = None if space.has_student_t else -0.5 * float(precisions @ mode.eta[:, 0] ** 2)
        data = _of_data(space, inputs, mode)
        paths.append(PathDensity(_latents(space, inputs, mode), data, prior))
    return Densities(space, point, paths, space.observed, space.latents)


def general_densities(space: GeneralSpace, point: Point) -> Densities:
    """Return those of the general form, in which the kernel reports the value of each term."""
    inputs = space.inputs_at(point)
    mode = space.program.mode(inputs, MEANS_ONLY)
    paths = _without_a_mode(mode)
    if not mode.status:
        data = float(mode.summary[space.stated_sites, MEAN].sum())
        paths = [PathDensity(_latents(space, inputs, mode), data)]
    return Densities(space, point, paths, space.stated)
