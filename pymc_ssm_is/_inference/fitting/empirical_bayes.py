"""Empirical Bayes: estimate the hyperparameters, then smooth at the estimate."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from ..._arrays import Array
from ..._errors import check_whole, collecting
from ..._methods import Method, Twisted, is_auto
from ..._recognition.state_space import StateSpace
from ..._results import arviz_groups
from ..._results.derived import DerivedVariables
from ..._results.user_params import UserParams
from ..._runtime.progress import progress
from ..._types import Groups, Layout, Names, Params
from ..diagnostics.checked_estimate import estimate
from ..diagnostics.multimodality import check_modes
from ..diagnostics.prior_conflict import check_starts
from ..likelihood import auto_method, nested
from ..likelihood.estimator import Estimator
from ..likelihood.objective import Objective
from ..smoothing.at_point import smooth_at
from .ignored import check_no_gaps, warn_of_constraints, warn_of_jumps
from .search import Found, find_maximum
from .standard_errors import with_errors


def _fit_group(found: Found, rng: np.random.Generator) -> xr.Dataset:
    """Return the group `fit`: each estimate with its errors."""
    objective, top, estimator = found.objective, found.top, found.estimator
    warm = objective.warm()

    def gradient_again() -> Array:
        _, gradient = warm(estimator.job(rng), top.x)
        return gradient

    is_random = estimator.sets or found.job.n_fit
    statistics = with_errors(objective, top, gradient_again if is_random else None)
    if not statistics:  # ArviZ drops a group without variables
        statistics["log_likelihood"] = np.array([found.log_likelihood, np.nan, np.nan])
    return arviz_groups.dataset(
        objective.space.snapshot,
        statistics,
        {"statistic": ["estimate", "sd", "mcse"]},
        log_likelihood=found.log_likelihood,
        converged=int(top.converged),  # netCDF has no booleans
        method=repr(estimator.method),
    )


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
        self, space: StateSpace, rng: np.random.Generator, progressbar: bool = False
    ) -> Found:
        """Return the estimate alone."""
        start = space.initial_point()
        if self.initvals is not None:
            start = UserParams(space).point(self.initvals, start, "initvals")
        objective = Objective(space, with_priors=self.objective == "posterior")
        warn_of_jumps(space)
        with progress(progressbar, "Fitting") as advance:
            found = find_maximum(objective, self.method, start, rng, advance)
        if self.objective == "likelihood":
            warn_of_constraints(space, found.point)
        return found

    def __call__(
        self, space: StateSpace, rng: np.random.Generator, progressbar: bool = False
    ) -> Groups:
        """Return the groups of the result."""
        found = self.search(space, rng, progressbar)
        group = _fit_group(found, rng)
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

        if not self.draws and not derived.names:
            if not space.inner:
                check_modes(space, inputs)
            return {"fit": group}
        layout = Layout(1, self.draws)
        smoothed = smooth_at(space, self.method, point, layout, derived, rng, progressbar)
        return smoothed | {"fit": group}
