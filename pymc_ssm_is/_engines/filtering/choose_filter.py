"""Choose a filter and run it. Each reports the signals of the probes, term by term."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._arrays import Array
from ..._errors import listed, warn
from ..._graph.lock import LOCK
from ..._kernels.dispatch.columns import EFFICIENCY, FIRST_VALUE, KALMAN_SUMMARY_WIDTH
from ..._kernels.system.statuses import UNDETERMINED
from ..._methods import (
    EIS,
    Auxiliary,
    Bootstrap,
    Guided,
    Laplace,
    Method,
    ParticleMethod,
    is_auto,
    resolve,
)
from ..._recognition.build import build
from ..._recognition.lowering.filter_probes import ProbedBatch, ProbeRequest
from ..._recognition.model.missing import maskable
from ..._recognition.model.snapshot import Snapshot
from ..._recognition.state_space import StateSpace
from ..._recognition.windows import require_times
from ..._types import Advance, Draws, Point
from ..diagnostics import degeneracy
from ..likelihood.estimator import Estimator
from . import eis_filter
from .assumed_density import AssumedDensityFilter
from .liu_west import liu_west

#: Of an "auto" filter. A filtered mean is then off by about a hundredth of an sd.
_PARTICLES = 10_000
#: Values of particles that are kept for the statistics: 240 MB in all, but at least 500 each.
_KEPT, _LEAST_KEPT = 30_000_000, 500
#: Below this effective size, a mean is off by a third of an sd.
_TOO_FEW = 10
#: Particles over which a distribution function is averaged. That is done for every observation.
_KEPT_FOR_RESIDUALS = 2000
#: Matching moments is as good as 2,000 paths while the skewness is below this: a 5% quantile is
#: then off by under 0.09 sds.
_SLIGHT_SKEWNESS = 0.3
#: Beyond this it is off by a quarter of an sd.
_STRONG_SKEWNESS = 1.0
#: Paths cannot take more observations than this at one time, since their weights multiply.
_MOST_AT_A_TIME = 8
_BY_MOMENTS = "Assumed density"


class Filtered(NamedTuple):
    """The outcome of any filter."""

    #: The model with its probes.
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

    @property
    def has_moments(self) -> bool:
        """Whether the summary holds means and variances."""
        return self.is_exact or self.method == _BY_MOMENTS


def _method(
    space: StateSpace, method: Method | str, learning: bool
) -> Bootstrap | Guided | Auxiliary | EIS | None:
    """Return the particle filter to run, or EIS for refitting, or None for the Kalman filter."""
    chosen = resolve(method, space.gaussian)
    if isinstance(chosen, Bootstrap) or (isinstance(chosen, Guided | Auxiliary) and not learning):
        return chosen
    has_kalman = space.gaussian and space.packed.program.density.signals == 1 and not learning
    if has_kalman and not isinstance(chosen, ParticleMethod):
        return None
    if is_auto(method):
        return Bootstrap(_PARTICLES) if learning or space.particle_only else Guided(_PARTICLES)
    can_refit = space.has_gaussian_shocks and not learning
    if can_refit and chosen == EIS():
        return EIS()

    choices = ["auto", "bootstrap"]
    if not learning:
        choices += ["guided", "auxiliary"]
    if can_refit:
        choices.append("eis")
    raise ValueError(
        f"A filter cannot use {chosen!r} here. Its method is one of {listed(choices)}."
    )


def _filtered(
    space: StateSpace, point: Point, summary: Array, method: str, efficiency: float, size: int
) -> Filtered:
    """Return the outcome, from a summary by term or by site in the order of the schedule."""
    assert space.filtering is not None
    if efficiency * size < _TOO_FEW:
        other = "guided" if method.startswith(("Bootstrap", "Auxiliary")) else "eis"
        can_change = method != "Refitting" and (other == "guided" or space.has_gaussian_shocks)
        way_out = f"Use more particles, or method='{other}'." if can_change else "Use ssm.smooth."
        warn(
            f"The filter's effective size fell to {efficiency * size:.1f}, so it is off around "
            f"that time. {way_out}"
        )
    by_term = summary[:: len(summary) // space.term_order.size]
    summary = by_term[np.argsort(space.term_order)]
    coefficients = space.program.coefficients(space.inputs_at(space.initial_point() | point))
    return Filtered(space, space.filtering.probed, summary, coefficients, method, efficiency, {})


@dataclass(frozen=True)
class _Task:
    """One call of a filter. Each method does it in one way."""

    #: The model without probes, and its snapshot with the gaps restored.
    plain: StateSpace
    snapshot: Snapshot
    wanted: ProbeRequest
    point: Point
    rng: np.random.Generator
    advance: Advance

    def with_probes(self, snapshot: Snapshot, joint: bool = False) -> StateSpace:
        with LOCK:
            space = build(snapshot, self.plain.latents, (), self.wanted._replace(joint=joint))
        require_times(space, "filter")
        return space

    def by_kalman(self) -> Filtered:
        space = self.with_probes(self.snapshot, joint=True)
        inputs = space.inputs_at(self.point)
        outcome = space.program.run(inputs, space.kalman_estimator(), summary=KALMAN_SUMMARY_WIDTH)
        summary = Estimator(space, Laplace()).checked(outcome, self.point).summary
        return _filtered(space, self.point, summary, "Kalman", 1.0, _PARTICLES)

    def by_refitting(self) -> Filtered:
        space = self.with_probes(maskable(self.snapshot))
        done = eis_filter.EISFilter(space, self.point, self.rng)
        done.run(self.advance)
        size = eis_filter.PATHS
        return _filtered(space, self.point, done.summary, "Refitting", done.efficiency, size)

    def by_moments(self) -> Filtered | None:
        """Run the assumed-density filter, unless the state is skewed and paths can follow it."""
        space = self.with_probes(maskable(self.snapshot), joint=True)
        done = AssumedDensityFilter(self.plain, space, self.point)
        if not done.start():
            return None
        is_panel = done.most_at_a_time > _MOST_AT_A_TIME
        if done.skewness > _SLIGHT_SKEWNESS and not is_panel and eis_filter.is_affordable(space):
            return None
        done.refit(self.advance)
        if done.skewness > _STRONG_SKEWNESS:
            warn(
                f"The filter takes {listed(space.latents)} for Gaussian, but the data leave them a "
                f"skewness of {done.skewness:.1f}, so quantiles and residuals may be off "
                "by a quarter of an sd. Check the model with ssm.compute_log_likelihood, or use "
                "method='eis'."
            )
        return _filtered(space, self.point, done.summary, _BY_MOMENTS, 1.0, _PARTICLES)

    def by_learning(self, space: StateSpace, method: ParticleMethod, kept: int) -> Filtered:
        """Run the filter of Liu and West."""
        summary, learned, efficiency = liu_west(
            space, self.point, method, kept, self.rng, self.advance
        )

        # Learning leaves few ancestors by right, so check a run that is given what was learned.
        last = {name: x[-1].mean(axis=0) for name, x in learned.items()}
        inputs = self.plain.inputs_at(self.point | last)
        estimator = Estimator(self.plain, method).tuned(inputs)
        outcome = estimator.run(inputs, estimator.seeded(self.rng))
        if not outcome.status:
            degeneracy.check(estimator, inputs, outcome, "Use more particles, or ssm.sample.")
        done = _filtered(space, self.point, summary, repr(method), efficiency, method.n_particles)
        return done._replace(learned=learned)

    def by_particles(self, estimator: Estimator, kept: int, may_refit: bool) -> Filtered:
        """Run a particle filter, and warn if it has lost the state."""
        space, method = estimator.space, estimator.method
        inputs = space.inputs_at(self.point)
        seeded = estimator.tuned(inputs).seeded(self.rng)
        outcome = estimator.run(inputs, seeded, summary=FIRST_VALUE + kept)
        if may_refit and outcome.status == UNDETERMINED:  # as by a first count of 0
            return self.by_refitting()
        estimator.checked(outcome, self.point)

        way_out = "Use more particles."
        if self.plain.has_gaussian_shocks:
            way_out = "Use method='eis', which takes longer but cannot lose it."
        plain_inputs = self.plain.inputs_at(self.point)
        degeneracy.check(Estimator(self.plain, method), plain_inputs, outcome, way_out)
        efficiency = outcome.report[:, EFFICIENCY].min()
        return _filtered(
            space, self.point, outcome.summary, repr(method), efficiency, estimator.size
        )


def run_filter(
    plain: StateSpace,
    snapshot: Snapshot,
    wanted: ProbeRequest,
    point: Point,
    method: Method | str,
    rng: np.random.Generator,
    advance: Advance,
) -> Filtered:
    """Filter a model in the way that suits it and `method`. What `point` lacks is learned.

    `snapshot` is that of `plain` with its gaps restored.
    """
    task = _Task(plain, snapshot, wanted, point, rng, advance)
    chosen = _method(plain, method, wanted.learning)
    if chosen is None:
        return task.by_kalman()
    if isinstance(chosen, EIS):
        plain.check_size()
        return task.by_refitting()

    # Particles lose the slow parts of a larger state.
    is_large = max(x.m for x in plain.packed.program.sizes) > 1
    may_fit = is_auto(method) and plain.has_gaussian_shocks and not wanted.learning
    has_moments = plain.log_concave and plain.density.signals == 1
    if may_fit and is_large and has_moments and (done := task.by_moments()):
        return done

    plain.check_size()
    space = task.with_probes(snapshot)
    estimator = Estimator.of(space, chosen)
    affordable = max(_KEPT // space.program.total.sites, _LEAST_KEPT)
    kept = min(chosen.n_particles, _KEPT_FOR_RESIDUALS if wanted.ahead else affordable, affordable)
    if wanted.learning:
        return task.by_learning(space, chosen, kept)

    may_refit = may_fit and eis_filter.is_affordable(space)
    if may_refit and is_large:
        return task.by_refitting()
    return task.by_particles(estimator, kept, may_refit)
