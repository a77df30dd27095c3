"""Choose a filter and run it. Each reports the signals of the probes, term by term."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Array
from ..._errors import listed, warn
from ..._kernels.dispatch.columns import EFFICIENCY
from ..._kernels.system.statuses import UNDETERMINED
from ..._methods import EIS, Auxiliary, Bootstrap, Guided, Laplace, Method, is_auto, resolve
from ..._ops.program import Outcome
from ..._recognition.build import build
from ..._recognition.lowering.filter_probes import ProbedBatch, ProbeRequest
from ..._recognition.model.missing import maskable
from ..._recognition.model.snapshot import Snapshot
from ..._recognition.state_space import LOCK, StateSpace
from ..._types import Draws, Point
from ..diagnostics import degeneracy
from ..likelihood.estimator import Estimator
from . import eis_filter
from .liu_west import liu_west
from .windows import require_times

_PARTICLES = 10_000
#: Values of particles that are kept for the statistics: 240 MB in all, but at least 500 each.
_KEPT, _LEAST_KEPT = 30_000_000, 500


class Filtered(NamedTuple):
    space: StateSpace
    probed: list[ProbedBatch]
    #: By term: its log predictive density, and then either values of its signal or, from the
    #: Kalman filter, their mean and variance.
    summary: Array
    coefficients: Array
    method: str
    efficiency: float
    #: The learned hyperparameters, by time.
    learned: Draws

    @property
    def is_exact(self) -> bool:
        return self.method == "Kalman"


def _has_gaussian_shocks(space: StateSpace) -> bool:
    return space.has_gaussian_shocks


def _method(
    space: StateSpace, method: Method | str, learning: bool
) -> Bootstrap | Guided | Auxiliary | EIS | None:
    """Return the particle filter to run, or EIS for refitting, or None for the Kalman filter."""
    chosen = resolve(method, space.gaussian)
    exact = space.gaussian and space.packed.program.density.signals == 1 and not learning
    if isinstance(chosen, Bootstrap) or (isinstance(chosen, Guided | Auxiliary) and not learning):
        return chosen
    if exact and (is_auto(method) or not hasattr(chosen, "n_particles")):
        return None
    if is_auto(method):
        return Bootstrap(_PARTICLES) if learning or space.nonlinear else Guided(_PARTICLES)
    can_refit = _has_gaussian_shocks(space) and not learning
    if can_refit and chosen == EIS():
        return EIS()
    choices = ["bootstrap", *["guided", "auxiliary"] * (not learning), *["eis"] * can_refit]
    raise ValueError(
        f"A filter cannot use {chosen!r} here. Its method is one of {listed(['auto', *choices])}."
    )


def _check_state(plain: StateSpace, method: Method, point: Point, outcome: Outcome) -> None:
    way_out = "Use more particles."
    if _has_gaussian_shocks(plain):
        way_out = "Use method='eis', which takes longer but cannot lose it."
    degeneracy.check(Estimator(plain, method), plain.inputs_at(point), outcome, way_out)


def _check_learning(
    plain: StateSpace, method: Method, point: Point, learned: Draws, rng: Any
) -> None:
    """Learning leaves few ancestors by right, so check a run that is given what was learned."""
    point = point | {name: x[-1].mean(axis=0) for name, x in learned.items()}
    inputs = plain.inputs_at(point)
    estimator = Estimator(plain, method).tuned(inputs)
    if not (outcome := estimator.run(inputs, estimator.job(rng))).status:
        way_out = "Use more particles, or ssm.sample."
        degeneracy.check(estimator, inputs, outcome, way_out)


def _by_refitting(
    plain: StateSpace,
    snapshot: Snapshot,
    wanted: ProbeRequest,
    point: Point,
    rng: Any,
    advance: Any,
) -> Filtered:
    with LOCK:
        space = build(maskable(snapshot), plain.latents, (), wanted)
    assert space.filtering is not None
    require_times(space, "filter")
    done = eis_filter.EISFilter(space, space.filtering, point, rng)
    done.run(advance)
    return _filtered(space, point, done.summary, "Refitting", done.efficiency, eis_filter.PATHS)


def _filtered(
    space: StateSpace, point: Point, summary: Array, method: str, efficiency: float, size: int
) -> Filtered:
    """`summary` is by term or by site, in the order of the schedule."""
    assert space.filtering is not None
    if efficiency * size < 10:
        warn(
            f"The filter's effective size fell to {efficiency * size:.1f}, so it is off around "
            "that time. Use more particles, or method='guided'."
        )
    summary = summary[:: len(summary) // space.term_order.size][np.argsort(space.term_order)]
    coefficients = space.program.coefficients(space.inputs_at(space.initial_point() | point))
    return Filtered(space, space.filtering.probed, summary, coefficients, method, efficiency, {})


def run_filter(
    plain: StateSpace,
    snapshot: Snapshot,
    wanted: ProbeRequest,
    point: Point,
    method: Method | str,
    most_kept: int,
    rng: np.random.Generator,
    advance: Callable[[int], None],
) -> Filtered:
    """`snapshot` is that of `plain` with its gaps restored. What `point` lacks is learned."""
    chosen = _method(plain, method, wanted.learning)
    if isinstance(chosen, EIS):
        return _by_refitting(plain, snapshot, wanted, point, rng, advance)
    with LOCK:
        space = build(snapshot, plain.latents, (), wanted._replace(joint=chosen is None))
    require_times(space, "filter")
    if chosen is None:
        outcome = space.program.run(space.inputs_at(point), space.kalman_job(), summary=3)
        summary = Estimator(space, Laplace()).checked(outcome, point).summary
        return _filtered(space, point, summary, "Kalman", 1.0, _PARTICLES)
    estimator, size = Estimator.of(space, chosen), chosen.n_particles
    kept = min(size, most_kept, max(_KEPT // space.program.total.sites, _LEAST_KEPT))
    if wanted.learning:
        summary, learned, efficiency = liu_west(space, point, chosen, kept, rng, advance)
        _check_learning(plain, chosen, point, learned, rng)
        return _filtered(space, point, summary, repr(chosen), efficiency, size)._replace(
            learned=learned
        )

    may_refit = _has_gaussian_shocks(space) and is_auto(method) and eis_filter.is_affordable(space)
    if may_refit and max(x.m for x in plain.packed.program.sizes) > 1:
        return _by_refitting(plain, snapshot, wanted, point, rng, advance)
    inputs = space.inputs_at(point)
    outcome = estimator.run(inputs, estimator.tuned(inputs).job(rng), summary=1 + kept)
    if may_refit and outcome.status == UNDETERMINED:  # as by a first count of 0
        return _by_refitting(plain, snapshot, wanted, point, rng, advance)
    estimator.checked(outcome, point)
    _check_state(plain, chosen, point, outcome)
    efficiency = outcome.report[:, EFFICIENCY].min()
    return _filtered(space, point, outcome.summary, repr(chosen), efficiency, size)
