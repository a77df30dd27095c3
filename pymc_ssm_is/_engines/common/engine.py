"""Each task of an engine, by the methods of the likelihood kernel."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np
import pymc as pm

from ..._arrays import Array, Ints, Mask
from ..._errors import ModelError, Unsuited, at_initial_point, collecting, warn
from ..._methods import EIS, FixedSites, Laplace, Method, Twisted, is_auto
from ..._objective.normal_approximation import NormalApproximation
from ..._objective.unconstrained import Unconstrained
from ..._recognition.state_space import StateSpace
from ..._results import arviz_groups
from ..._results.derived import DerivedVariables, take_draws
from ..._results.weights import are_good
from ..._runtime import interrupts
from ..._runtime.seeds import seeds
from ..._types import Advance, Draws, Point
from ..diagnostics import degeneracy
from ..diagnostics.checked_estimate import estimate
from ..diagnostics.densities import linear_densities
from ..diagnostics.multimodality import check_modes
from ..diagnostics.precision import check_noise_free, lack_of_precision
from ..diagnostics.prior_conflict import check_starts
from ..interface.chains import Chains
from ..interface.densities import Densities
from ..interface.estimate import Estimate
from ..interface.protocol import (
    MOST_FOR_POLYNOMIAL,
    POOR_WEIGHTS,
    Engine,
    LeftOut,
    Likelihood,
    Paths,
    Smoothed,
    Target,
    UnbiasedLikelihood,
    Weighted,
    Wishes,
)
from ..likelihood import auto_method
from ..likelihood.estimator import Estimator
from ..likelihood.failures import failure
from ..likelihood.fixed_seed import FixedSeedLikelihood
from ..likelihood.survey import centred
from ..likelihood.unbiased import ByEstimator
from ..smoothing import cavities, outliers
from ..smoothing.per_draw import DrawnPaths, draw_paths, for_each, pilot_inputs
from ..smoothing.weighted_paths import weighted_paths
from .target import (
    Searched,
    has_gradient,
    model_with,
    noisy_likelihood,
    rough_posterior,
    sized_for_pmmh,
    surveyed,
    usable_point,
)

#: A pilot at a few draws sets the size of the correction's estimator, and cannot see that a rare
#: estimate is far too high. So many times the particles cost less than another engine would.
_MORE_PARTICLES = 4
#: The share of the weights that are not counted as their tail.
_BULK = 0.95
#: The variance of the log of a filter's estimate that costs the evidence least for its error.
_FILTER_VARIANCE = 0.5


def _has_outliers(chains: Chains, paths: DrawnPaths) -> bool:
    """Return whether the weights of the correction are even, but for a heavy tail."""
    if chains.sampled is None or interrupts.has_happened():
        return False
    log_weights = paths.log_estimates - chains.sampled
    if not np.isfinite(log_weights).all() or are_good(log_weights):
        return False
    return are_good(np.minimum(log_weights, np.quantile(log_weights, _BULK)))


class KernelEngine(Engine):
    """An engine for any `StateSpace`. A subclass changes what its form does better or worse."""

    form: StateSpace
    #: The method by which the mode of the hyperparameters is sought before any chain runs.
    _survey_method: Method = EIS(0)
    #: The likelihoods that NUTS may call at each step, before another engine is the sooner.
    _cheap_methods: tuple[Method, ...] = (FixedSites(), Laplace())
    #: The variance of a likelihood's error over the posterior, up to which it serves as a target.
    _repairable = auto_method.REPAIRABLE
    #: As in `Target`.
    _has_spikes = False

    def __init__(self, form: StateSpace, method: Method | str, is_on_trial: bool = False) -> None:
        """If it `is_on_trial`, its chains give way to another engine at the first doubt."""
        self.form = form
        self._is_on_trial = is_on_trial
        self.method = method
        self.has_one_mode = form.log_concave
        self.has_cavities = form.has_gaussian_shocks
        self.is_exact = form.gaussian
        self.offsets = frozenset(form.hyperparameters) - form.beyond_offsets

    @property
    def work(self) -> float:
        return self.form.pass_work

    def check_method(self, gradient_for: str | None = None) -> None:
        with collecting():  # the work itself will warn
            estimator = Estimator.of(self.form, self.method)
        if gradient_for:
            estimator.require_gradient(gradient_for)

    def _compile(self, method: Method | str, progressbar: bool) -> None:
        with collecting():
            estimator = Estimator.of(self.form, method)
        estimator.with_size(max(estimator.size, 1)).compile(progressbar)

    def compile(self, progressbar: bool) -> None:
        self._compile(self.method, progressbar)

    # The likelihood.

    def laplace(self) -> Likelihood:
        return FixedSeedLikelihood(Estimator(self.form, Laplace()), 0)

    def likelihood(self, inputs: Array, key: int) -> Likelihood:
        return FixedSeedLikelihood(auto_method.for_maximising(self.form, self.method, inputs), key)

    def failure(self, point: Point) -> ModelError | None:
        status = self.form.program.run(self.form.inputs_at(point)).status
        return failure(self.form, status, point) if status else None

    def lack_of_precision(self, point: Point) -> str | None:
        return lack_of_precision(self.form, point)

    def estimate(self, point: Point, rng: np.random.Generator) -> Estimate:
        estimator = auto_method.at_point(self.form, self.method, self.form.inputs_at(point))
        return estimate(estimator, point, rng)

    def height(self, point: Point, value: float, rng: np.random.Generator) -> float:
        """Return a filter's estimate where paths degenerate. They find a maximum, but not that."""
        inputs = self.form.inputs_at(point)
        if not auto_method.degenerates(self.form, self.method, inputs):
            return value
        return estimate(Estimator(self.form, Twisted()).tuned(inputs), point, rng).value

    def unbiased(self, draws: Draws, count: int, rng: np.random.Generator) -> UnbiasedLikelihood:
        """Return a named method's estimates if it has paths, and else those of the correction."""
        space, inputs = self.form, pilot_inputs(self.form, draws, count)
        estimator = Estimator.of(space, self.method)
        if space.particle_only:
            enough = auto_method.with_enough(estimator, inputs, _FILTER_VARIANCE, rng)
            estimator = enough.with_size(max(enough.size, estimator.size))
        elif is_auto(self.method) or not estimator.sets:
            estimator = self._for_correction(space.starting_from(inputs[-1]), inputs, rng)
        self._check_chains(estimator, take_draws(draws, -1))
        return ByEstimator(estimator.tuned(inputs[-1]), rng)

    def marginal_model(self, rng: np.random.Generator) -> pm.Model:
        estimator = Estimator.of(self.form, self.method)
        space = centred(self.form)
        estimator = replace(estimator, space=space).tuned(space.inputs_at(space.initial_point()))
        return model_with(FixedSeedLikelihood(estimator, *seeds(rng, 1)))

    # Markov chains.

    def _cheapest_target(
        self,
        space: StateSpace,
        found: NormalApproximation | None,
        interpolated: bool,
        rng: np.random.Generator,
    ) -> Method:
        """Return the cheapest method whose error the correction can remove."""
        candidates: list[Method] = [Laplace(), EIS(0), EIS(64)]
        if interpolated:  # its cost then hardly counts, which was Laplace's only advantage
            candidates.remove(Laplace())
        return auto_method.target_for_sampling(space, found, candidates, self._repairable, rng)

    def _for_correction(
        self, space: StateSpace, inputs: list[Array], rng: np.random.Generator
    ) -> Estimator:
        """Return the estimator that weights a chain's draws, given the inputs at a few."""
        _, refitted = auto_method.for_correction(space, inputs, rng, Twisted())
        return refitted

    def _check_chains(self, target: Estimator, last: Point) -> None:
        """Warn of what the weights would not show, given the last draw."""
        space = target.space
        if message := lack_of_precision(space, last):
            warn(f"{message} These chains were kept from part of the posterior.")
        check_starts(space, last)
        check_noise_free(space, last)
        if not target.is_plain_filter:
            check_modes(space, space.inputs_at(last))

    def _weigh(
        self,
        target: Estimator,
        chains: Chains,
        derived: DerivedVariables,
        rng: np.random.Generator,
        cores: int,
        progressbar: bool,
    ) -> Weighted:
        """Run PMMH's own filter at each draw, or else an estimator of a size to suit them."""
        space, count = target.space, chains.layout.total
        self._check_chains(target, take_draws(chains.draws, -1))
        estimator = target
        if not target.has_particles:
            estimator = self._for_correction(space, pilot_inputs(space, chains.draws, count), rng)
        draw = partial(
            draw_paths,
            draws=chains.draws,
            count=count,
            derived=derived,
            rng=rng,
            keys=chains.keys,
            cores=cores,
            progressbar=progressbar,
            is_interrupted=interrupts.take,
        )
        paths = draw(estimator)
        if self._is_on_trial and not space.gaussian and _has_outliers(chains, paths):
            paths.values.clear()
            estimator = estimator.with_size(_MORE_PARTICLES * estimator.size)
            paths = draw(estimator)
        degeneracy.check_share(estimator, paths.lost)
        is_exact = target.has_particles or (space.gaussian and not chains.interpolated)
        log_estimates = None if is_exact else paths.log_estimates
        is_done = np.arange(count) < paths.finished
        return Weighted(paths.values, log_estimates, repr(estimator.method), is_done=is_done)

    def _surveyed(self, wishes: Wishes) -> tuple[Point, StateSpace, NormalApproximation | None]:
        """Return the start of the chains, the form centred, and a first idea of the posterior."""
        start = wishes.start if wishes.is_start_fixed else usable_point(self.form, wishes.start)
        return start, *surveyed(self.form, start, self._survey_method)

    def _target_on(
        self, estimator: Estimator, start: Point, found: NormalApproximation | None, key: int
    ) -> Target:
        """Return the posterior under an estimator with this seed."""
        space = estimator.space
        likelihood = FixedSeedLikelihood(estimator, key)
        target = Target(
            form=space,
            method=likelihood.name,
            start=start,
            model=partial(model_with, likelihood),
            weigh=partial(self._weigh, estimator),
            densities=partial(self._densities, space),
            found=found,
            log_likelihood=likelihood.value,
            has_series=bool(space.not_marginalised),
            has_spikes=self._has_spikes,
            is_on_trial=self._is_on_trial,
        )
        if self._is_on_trial:
            target = replace(
                target, most_steps=space.most_steps(auto_method.passes(estimator.method))
            )
        if has_gradient(space) and not space.particle_only:
            target = replace(target, rough=partial(rough_posterior, space))
        if estimator.has_particles:
            return replace(target, noisy=noisy_likelihood(estimator))
        if not space.stepwise:
            target = replace(target, new_likelihood=likelihood.compiled)
        if has_gradient(space):
            new_exact = partial(Searched, Unconstrained.for_sampling(space), likelihood)
            target = replace(target, new_exact=new_exact)
        return target

    def _without_surrogate(
        self, first: Target, candidates: Sequence[Method], rng: np.random.Generator
    ) -> Target:
        """Return the cheapest of some likelihoods that can be repaired, for NUTS to call itself."""
        space = cast(StateSpace, first.form)
        method = auto_method.first_repairable(space, first.found, candidates, self._repairable, rng)
        if method is None:
            raise Unsuited(POOR_WEIGHTS)
        estimator = Estimator(space, method).tuned(space.inputs_at(first.start))
        target = self._target_on(estimator, first.start, first.found, *seeds(rng, 1))
        others = () if space.gaussian else candidates[candidates.index(method) + 1 :]
        successor = partial(self._without_surrogate, first, others, rng) if others else None
        return replace(target, successor=successor)

    def target(self, wishes: Wishes, rng: np.random.Generator) -> Target:
        """Return the method's likelihood, or for "auto" the cheapest that can be corrected."""
        # Any approximation may be sampled if the user has named none, and a correction will follow.
        is_free = is_auto(self.method) and wishes.correct and not self.form.gaussian
        twists = is_free and self.form.offers(Twisted()) and not self.form.particle_only
        self._compile(Twisted() if twists else self.method, wishes.progressbar)
        estimator = Estimator.of(self.form, self.method)
        start, space, found = self._surveyed(wishes)
        estimator = replace(estimator, space=space)
        inputs = space.inputs_at(start) if found is None else found.inputs(found.centre)

        may_interpolate = (is_free or self._is_on_trial) and wishes.allows_surrogate
        may_interpolate &= found is not None
        if is_auto(self.method) and space.particle_only:
            estimator = sized_for_pmmh(estimator, inputs, rng)
        elif is_free:
            interpolated = may_interpolate and space.size <= MOST_FOR_POLYNOMIAL
            estimator = Estimator(space, self._cheapest_target(space, found, interpolated, rng))
        if self._is_on_trial and may_interpolate and estimator.has_particles:
            raise Unsuited(POOR_WEIGHTS)
        estimator = estimator.tuned(inputs)
        if not estimator.has_particles and (
            status := estimator.run(inputs, estimator.with_seed(0)).status
        ):
            raise at_initial_point(estimator.failure(status, start))

        key = 0 if estimator.has_particles else seeds(rng, 1)[0]
        target = self._target_on(estimator, start, found, key)
        target = replace(target, may_interpolate=may_interpolate)
        if not (self._is_on_trial and may_interpolate):
            return target
        successor = partial(self._without_surrogate, target, self._cheap_methods, rng)
        return replace(target, successor=successor)

    # The latents.

    def _densities(self, space: StateSpace, point: Point) -> Densities:
        return Densities(space, point) if space.particle_only else linear_densities(space, point)

    def densities(self, point: Point) -> Densities:
        return self._densities(self.form, point)

    def check_starts(self, point: Point) -> None:
        check_starts(self.form, point)

    def check_modes(self, point: Point) -> None:
        check_modes(self.form, self.form.inputs_at(point))

    def check(self, point: Point) -> None:
        self.check_modes(point)
        check_noise_free(self.form, point)

    def smooth(
        self,
        point: Point,
        count: int,
        derived: DerivedVariables,
        rng: np.random.Generator,
        advance: Advance,
    ) -> Smoothed:
        paths = weighted_paths(self.form, self.method, point, count, derived, rng)
        statistics = paths.moments(advance)
        draws = paths.draws(count) if count else {}
        self.check(point)
        paths.check()
        importance = arviz_groups.importance(paths.weights, paths.estimator.method)
        return Smoothed(statistics, draws, importance.assign_attrs(n_rounds=paths.rounds))

    def draws_at(
        self, point: Point, count: int, derived: DerivedVariables, rng: np.random.Generator
    ) -> Draws:
        paths = weighted_paths(self.form, self.method, point, count, derived, rng)
        self.check(point)
        paths.check()
        return paths.draws(count)

    def paths(
        self,
        draws: Draws,
        count: int,
        derived: DerivedVariables,
        rng: np.random.Generator,
        progressbar: bool,
    ) -> Paths:
        return for_each(self.form, self.method, draws, count, derived, rng, progressbar)

    # Observations left out.

    def _by_term(
        self, draws: Draws, count: int, rows: Ints, rng: np.random.Generator, advance: Advance
    ) -> cavities.ByTerm:
        summarise = partial(cavities.summaries_at, self.form)
        return cavities.from_summaries(self.form, summarise, draws, count, rows, rng, advance)

    def _suspects(self, found: cavities.ByTerm, draws: Draws, row: Ints) -> Mask:
        """Mark the terms whose densities are to be checked by the ratio of two likelihoods."""
        (inputs,) = self.form.inputs_for(take_draws(draws, row), 1)
        errors = outliers.expected_errors(self.form, inputs, found.pull)
        return outliers.suspects(self.form, found, row, errors)

    def left_out(
        self, draws: Draws, count: int, rows: Ints, rng: np.random.Generator, advance: Advance
    ) -> LeftOut:
        found = self._by_term(draws, count, rows, rng, advance)
        if not self.form.gaussian:
            with np.errstate(invalid="ignore"):  # a density that is not finite stays as it is
                row = outliers.typical(found.densities)
                if (terms := np.flatnonzero(self._suspects(found, draws, row))).size:
                    outliers.correct(self.form, draws, found.densities, row, terms)
        return LeftOut(cavities.by_variable(self.form, found.densities), found.replicates)

    def log_likelihoods(self, method: Method, draws: Draws, count: int) -> Array:
        return Estimator(self.form, method).values_at(draws, count)
