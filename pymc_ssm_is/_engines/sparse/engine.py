"""The engine for the sparse precision."""

import contextlib
import math
from dataclasses import replace
from functools import partial

import numpy as np
import pymc as pm

from ..._arrays import Array, Ints
from ..._errors import Unsuited
from ..._kernels.numerics.lanes import WIDTH
from ..._methods import EIS, Laplace, Method, is_auto
from ..._objective.normal_approximation import NormalApproximation
from ..._objective.unconstrained import Unconstrained
from ..._ops.precision_program import Workspace
from ..._recognition.sparse_space import SparseSpace
from ..._recognition.state_space import PASSES_PER_GRADIENT, StateSpace
from ..._results.derived import DerivedVariables, take_draws
from ..._runtime.seeds import seeds
from ..._types import Advance, Draws, Point
from ..common.engine import KernelEngine
from ..common.target import model_with
from ..diagnostics.prior_conflict import check_start_rows
from ..interface.chains import Chains
from ..interface.estimate import Estimate
from ..interface.protocol import Paths, Smoothed, Target, UnbiasedLikelihood, Weighted, Wishes
from ..likelihood import auto_method
from ..likelihood.estimator import Estimator
from ..likelihood.fixed_seed import FixedSeedLikelihood
from ..likelihood.survey import centred
from ..smoothing import cavities
from ..smoothing.weighted_paths import EFFECTIVE
from . import exact_paths, left_out
from .approximate import ApproximatePosterior
from .many_sites import lognormal_estimate, plain_estimate
from .reference import Reference, central_inputs, densities_in_lanes, find_reference, reference_at
from .transported_draws import good_paths
from .unbiased import ByTransport

#: How a result names the method and the correction of chains on Gaussian sites that stay fixed.
_METHOD, _CORRECTION = "parabolas", "carried paths"
#: The paths of a named method serve while their log weights have a variance below this. Beyond it
#: the path chains give an effective draw for less.
_EVEN = 0.3
#: Below this many draws, a search at each costs less than the pilot of the lanes.
_MANY_DRAWS = 2 * WIDTH
#: Random effects make funnels with their sds, which cost any other route this many times the steps.
_FUNNELS = 4


class SparseEngine(KernelEngine):
    """Its work grows with the entries of a sparse Cholesky factor."""

    name = "sparse"
    form: SparseSpace
    gains_by_repeats = True
    _survey_method = Laplace()

    # The likelihood.

    def _degenerates(self, point: Point) -> bool:
        return auto_method.degenerates(self.form, self.method, self.form.inputs_at(point))

    def estimate(self, point: Point, rng: np.random.Generator) -> Estimate:
        if not self._degenerates(point):
            return super().estimate(point, rng)
        self.check(point)
        try:
            return lognormal_estimate(self.form, point, rng)
        except Unsuited:
            if self._is_on_trial:
                raise
        return plain_estimate(self.form, point, rng)

    def height(self, point: Point, value: float, rng: np.random.Generator) -> float:
        """Return the likelihood by paths, which the search has left out if they degenerate."""
        if not self._degenerates(point):
            return value
        try:
            return lognormal_estimate(self.form, point, rng).value
        except Unsuited:  # the maximum is still good, and the plain mean comes with its warning
            return plain_estimate(self.form, point, rng).value

    def unbiased(self, draws: Draws, count: int, rng: np.random.Generator) -> UnbiasedLikelihood:
        self.check(take_draws(draws, -1))
        return ByTransport(self.form, draws, count, rng)

    def marginal_model(self, rng: np.random.Generator) -> pm.Model:
        space = centred(self.form)
        inputs = space.inputs_at(space.initial_point())
        estimator = auto_method.for_maximising(space, self.method, inputs)
        return model_with(FixedSeedLikelihood(estimator, *seeds(rng, 1)))

    # Markov chains.

    def _cheapest_target(
        self,
        space: StateSpace,
        found: NormalApproximation | None,
        interpolated: bool,
        rng: np.random.Generator,
    ) -> Method:
        return EIS(0, n_rounds=1)

    def _transport(
        self,
        reference: Reference,
        chains: Chains,
        derived: DerivedVariables,
        rng: np.random.Generator,
        cores: int,
        progressbar: bool,
    ) -> Weighted:
        """Weight the draws of chains that ran on the Gaussian sites of this reference."""
        paths = good_paths(self.form, reference, chains, derived, rng, cores, progressbar)
        check_start_rows(self.form, reference.inputs, reference.quadrature)
        self.check(take_draws(chains.draws, -1))
        log_estimates = paths.log_likelihoods + paths.log_weights
        return Weighted(
            paths.values, log_estimates, _CORRECTION, paths.log_likelihoods, paths.is_done
        )

    def _weigh_any(
        self,
        correct: bool,
        chains: Chains,
        derived: DerivedVariables,
        rng: np.random.Generator,
        cores: int,
        progressbar: bool,
    ) -> Weighted:
        """Do the same for chains on any other likelihood."""
        form, count = self.form, chains.layout.total
        reference = reference_at(form, central_inputs(form, chains.draws, count))
        weighted = self._transport(reference, chains, derived, rng, cores, progressbar)
        if form.gaussian:
            return weighted._replace(log_estimates=None, log_likelihoods=None)
        if not correct:  # a transported draw is right only with its weight
            weighted.values.update(
                self.paths(chains.draws, count, derived, rng, progressbar).values
            )
        return weighted._replace(log_likelihoods=None)

    def target(self, wishes: Wishes, rng: np.random.Generator) -> Target:
        """Return the posterior under fixed Gaussian sites, unless the user asks for another."""
        form = self.form
        if not (is_auto(self.method) and wishes.correct and wishes.allows_surrogate):
            return replace(
                super().target(wishes, rng), weigh=partial(self._weigh_any, wishes.correct)
            )
        objective = Unconstrained.for_sampling(form)
        start = objective.unconstrain(wishes.start)
        found, reference = find_reference(objective, start)

        def rough(near: Array | None) -> ApproximatePosterior:
            own = reference if near is None else reference_at(form, objective.forward(near)[0])
            return ApproximatePosterior(found.objective, own.quadrature)

        most_steps = form.most_steps(PASSES_PER_GRADIENT) * (_FUNNELS if form.effects else 1)
        return Target(
            form=form,
            method=_METHOD,
            start=wishes.start,
            model=partial(self.marginal_model, rng),
            weigh=partial(self._transport, reference),
            densities=partial(densities_in_lanes, form, reference),
            found=None if found.is_drawn_by_priors(start) else found,
            new_exact=partial(ApproximatePosterior, found.objective, reference.quadrature),
            new_likelihood=lambda: Workspace(form.in_lanes, reference.quadrature).compiled(),
            rough=rough,
            may_interpolate=True,
            is_on_trial=True,
            most_steps=most_steps if self._is_on_trial else math.inf,
        )

    # The latents.

    def _has_even_weights(self, point: Point) -> bool:
        """Return whether a method is named whose weighted paths serve at this point."""
        if is_auto(self.method):
            return False
        estimator = Estimator.of(self.form, self.method)
        return auto_method.path_variance(estimator, self.form.inputs_at(point)) < _EVEN

    def smooth(
        self,
        point: Point,
        count: int,
        derived: DerivedVariables,
        rng: np.random.Generator,
        advance: Advance,
    ) -> Smoothed:
        if self._has_even_weights(point):
            return super().smooth(point, count, derived, rng, advance)
        self.check(point)
        return exact_paths.at_point(self.form, point, count, EFFECTIVE, derived, rng, advance)

    def draws_at(
        self, point: Point, count: int, derived: DerivedVariables, rng: np.random.Generator
    ) -> Draws:
        self.check(point)
        return exact_paths.at_point(self.form, point, count, 0, derived, rng, lambda _: None).draws

    def paths(
        self,
        draws: Draws,
        count: int,
        derived: DerivedVariables,
        rng: np.random.Generator,
        progressbar: bool,
    ) -> Paths:
        self.check(take_draws(draws, -1))
        return exact_paths.at_draws(self.form, draws, count, derived, rng, progressbar)

    # Observations left out.

    def _by_term(
        self, draws: Draws, count: int, rows: Ints, rng: np.random.Generator, advance: Advance
    ) -> cavities.ByTerm:
        """Use the lanes where expectation propagation is safe, or else search at each draw."""
        if self.form.density.signals == 1 and self.form.log_concave and count >= _MANY_DRAWS:
            with contextlib.suppress(Unsuited):
                return left_out.by_term(self.form, draws, count, rows, rng, advance)
        return super()._by_term(draws, count, rows, rng, advance)
