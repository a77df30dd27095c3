"""Empirical Bayes: estimate the hyperparameters, then smooth at the estimate."""

import math
from dataclasses import dataclass

import numpy as np

from ..._arrays import Array
from ..._errors import check_whole, collecting
from ..._methods import Method, Twisted, is_auto
from ..._recognition.state_space import StateSpace
from ..._results import arviz_groups
from ..._results.derived import DerivedVariables
from ..._results.user_params import UserParams
from ..._runtime.progress import progress
from ..._types import Advance, Groups, Layout, Names, Params
from ..diagnostics.checked_estimate import estimate
from ..diagnostics.multimodality import check_modes
from ..diagnostics.precision import check_noise_free
from ..diagnostics.prior_conflict import check_starts
from ..likelihood import auto_method, nested
from ..likelihood.estimator import Estimator
from ..likelihood.objective import Objective
from ..smoothing.at_point import smooth_at
from .ignored import check_no_gaps, warn_of_constraints, warn_of_jumps
from .search import Found, find_maximum
from .standard_errors import with_errors


def _estimates(found: Found, rng: np.random.Generator) -> Groups:
    """Return the groups `fit`, with each estimate and its errors, and `fit_covariance`."""
    objective, top, estimator = found.objective, found.top, found.estimator
    space = objective.space
    warm = objective.warm()

    def gradient_again() -> Array:
        _, gradient = warm(estimator.job(rng), top.x)
        return gradient

    is_random = estimator.sets or found.job.n_fit
    statistics, covariance = with_errors(objective, top, gradient_again if is_random else None)
    groups = {}
    if statistics:
        names = space.hyperparameters
        groups["fit_covariance"] = arviz_groups.covariance(space.snapshot, names, covariance)
    else:  # ArviZ drops a group without variables
        statistics["log_likelihood"] = np.array([found.log_likelihood, np.nan, np.nan])
    fit = arviz_groups.dataset(
        space.snapshot,
        statistics,
        {"statistic": ["estimate", "sd", "mcse"]},
        log_likelihood=found.log_likelihood,
        converged=int(top.converged),  # netCDF has no booleans
        method=repr(estimator.method),
        n_rounds=found.rounds,
    )
    return {"fit": fit} | groups


def _criteria(space: StateSpace, parameters: int, log_likelihood: float) -> dict[str, float]:
    """Return Akaike's criterion and the Bayesian one, with what they count."""
    observations = sum(int(x.mask.sum()) for x in space.snapshot.observed.values())
    bic_penalty = math.log(observations) if observations else math.nan  # a Potential holds the data
    return {
        "n_parameters": parameters,
        "n_observations": observations,
        "aic": 2 * parameters - 2 * log_likelihood,
        "bic": bic_penalty * parameters - 2 * log_likelihood,
    }


@dataclass(frozen=True)
class Fit:
    """The arguments of `fit` that do not depend on the data. Call it on a recognised model."""

    objective: str = "likelihood"
    draws: int = 1000
    initvals: Params = None
    var_names: Names | None = None
    method: Method | str = "auto"

    def check(self, space: StateSpace) -> None:
        """Refuse what cannot work for this model, before any work starts."""
        if self.objective not in ("likelihood", "posterior"):
            raise ValueError(
                f"`objective` must be 'likelihood' or 'posterior', not {self.objective!r}."
            )
        check_whole("draws", self.draws)
        if self.objective == "likelihood":
            check_no_gaps(space)
        with collecting():  # the fit itself will warn
            Estimator.of(space, self.method).require_gradient("fit")
        DerivedVariables(space, self.var_names).require_memory(self.draws)

    def search(
        self, space: StateSpace, rng: np.random.Generator, advance: Advance = lambda count: None
    ) -> Found:
        """Return the estimate alone."""
        start = space.initial_point()
        if self.initvals is not None:
            start = UserParams(space).point(self.initvals, start, "initvals")
        objective = Objective(space, with_priors=self.objective == "posterior")
        warn_of_jumps(space)
        found = find_maximum(objective, self.method, start, rng, advance)
        if self.objective == "likelihood":
            warn_of_constraints(space, found.point)
        return found

    def __call__(
        self, space: StateSpace, rng: np.random.Generator, progressbar: bool = False
    ) -> Groups:
        """Return the groups of the result."""
        with progress(progressbar, "Fitting") as advance:
            found = self.search(space, rng, advance)
        estimates = _estimates(found, rng)
        group = estimates["fit"]
        point = found.point
        inputs = space.inputs_at(point)
        check_starts(space, point)
        derived = DerivedVariables(space, self.var_names)
        if space.inner:
            group.attrs["method"] = nested.NAME
            group.attrs["log_likelihood"] = estimate(space, self.method, point, rng).value
        elif (
            is_auto(self.method) and auto_method.at_point(space, self.method, inputs).has_particles
        ):
            # Degenerate paths find the maximum well enough, but not its height.
            group.attrs["log_likelihood"] = estimate(space, Twisted(), point, rng).value
        group.attrs["objective"] = self.objective
        group.attrs |= _criteria(space, found.top.x.size, group.attrs["log_likelihood"])

        if not self.draws and not derived.names:
            if not space.inner:
                check_modes(space, inputs)
                check_noise_free(space, point)
            return estimates
        layout = Layout(1, self.draws)
        smoothed = smooth_at(space, self.method, point, layout, derived, rng, progressbar)
        return smoothed | estimates
