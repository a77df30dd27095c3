"""The joint log density that the likelihood kernel has for a model, at modes of the latents."""

from collections.abc import Iterable

import numpy as np

from ..._arrays import Array
from ..._density.expression import evaluate
from ..._density.source import site_signals
from ..._kernels.dispatch.columns import MEAN, MEANS_ONLY
from ..._kernels.system.statuses import INVALID_DENSITY
from ..._ops.program import Outcome
from ..._recognition.general_space import GeneralSpace
from ..._recognition.observations.terms import TermBatch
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


def _total(space: StateSpace, inputs: Array, terms: Iterable[tuple[TermBatch, Array]]) -> float:
    """Return the sum of some batches of terms, each at its signals (terms, signals)."""
    table = space.program.coefficients(inputs)[space.renumber]
    total = 0.0
    for batch, signals in terms:
        values = evaluate(batch.log_density, signals.T, batch.parameters_at(table))
        total += float(np.broadcast_to(values, batch.at.shape).sum())
    return total


def _of_data(space: StateSpace, inputs: Array, mode: Outcome) -> float:
    in_order = mode.summary[:, MEAN].reshape(-1, len(site_signals(space.density.signals)))
    signals = in_order[np.argsort(space.term_order)]
    return _total(space, inputs, ((x, signals[terms]) for x, terms in space.observed_batches()))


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
    """Return those of the general form, in which many priors are terms too."""
    inputs = space.inputs_at(point)
    mode = space.program.mode(inputs, MEANS_ONLY)
    paths = _without_a_mode(mode)
    if not mode.status:
        terms = ((x, mode.summary[sites.signals, MEAN]) for x, sites in space.stated_terms)
        data = _total(space, inputs, terms)
        paths = [PathDensity(_latents(space, inputs, mode), data)]
    return Densities(space, point, paths, space.stated)
