"""Empirical Bayes: estimate the hyperparameters, then smooth at the estimate."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr

from ..._arrays import Array
from ..._engines.interface.plan import Plan, Purpose, Task
from ..._engines.interface.protocol import Engine
from ..._engines.planning.planner import Planner
from ..._errors import check_whole
from ..._methods import Method
from ..._objective.unconstrained import Unconstrained
from ..._recognition.partition import Partition
from ..._results import arviz_groups
from ..._results.arviz_groups import EFFECTS
from ..._results.derived import DerivedVariables
from ..._results.user_params import UserParams, names_held
from ..._runtime.progress import progress
from ..._types import Advance, Groups, Layout, Names, Params
from ..agreement.compare import Comparison
from ..agreement.points import around_estimate
from ..smoothing.paths import smooth_at
from .ignored import check_no_gaps, warn_of_constraints, warn_of_jumps
from .search import Found, find_maximum
from .standard_errors import with_errors


def _estimates(found: Found, rng: np.random.Generator) -> Groups:
    """Return the groups `fit`, with each estimate and its errors, and `fit_covariance`."""
    objective, top, likelihood = found.objective, found.top, found.likelihood
    space = objective.space

    def gradient_again() -> Array:
        _, gradient = objective.plus(likelihood.reseeded(rng).function(warm=True), top.x)
        return gradient

    statistics, covariance = with_errors(
        objective, top, gradient_again if likelihood.is_random else None
    )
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
        method=likelihood.name,
        n_rounds=found.rounds,
    )
    return {"fit": fit} | groups


def _with_effects(fit: xr.Dataset, smoothed: xr.Dataset, effects: list[str]) -> xr.Dataset:
    """Add the mean, the sd and the mcse of each random effect, given the estimates."""
    own = smoothed[effects].assign_coords(statistic=fit["statistic"])
    return fit.assign(own.data_vars).assign_attrs({EFFECTS: ",".join(effects)})


def _criteria(space: Partition, parameters: int, log_likelihood: float) -> dict[str, float]:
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
    #: The random effects that are to be estimated all the same.
    held: Collection[str] = ()
    #: The model's own density, if it is on the data that are fitted.
    comparison: Comparison | None = None

    def plan(self, planner: Planner) -> Plan:
        return planner.plan(Task(Purpose.FITTING, self.method, self.held))

    def check(self, plan: Plan) -> None:
        """Refuse what cannot work for this model, before any work starts."""
        if self.objective not in ("likelihood", "posterior"):
            raise ValueError(
                f"`objective` must be 'likelihood' or 'posterior', not {self.objective!r}."
            )
        check_whole("draws", self.draws)
        engine = plan.first
        if self.objective == "likelihood":
            check_no_gaps(engine.form)
        engine.check_method("fit")
        DerivedVariables(engine.form, self.var_names).require_memory(self.draws)

    def _search(self, rng: np.random.Generator, advance: Advance, engine: Engine) -> Found:
        space = engine.form
        start = space.initial_point()
        if self.initvals is not None:
            start = UserParams(space).point(self.initvals, start, "initvals")
        objective = Unconstrained(space, with_priors=self.objective == "posterior")
        if not space.snapshot.given:  # or else each data set would need a tape of its own
            objective = objective.taped()
        named = () if self.initvals is None else names_held(self.initvals)
        found = find_maximum(engine, objective, engine.first_point(start), named, rng, advance)
        if self.comparison is not None:
            points = around_estimate(objective, found.top)
            self.comparison.check_estimate(engine.densities, points, self.objective == "posterior")
        if self.objective == "likelihood":
            warn_of_constraints(space, found.point)
        return found

    def search(
        self, plan: Plan, rng: np.random.Generator, advance: Advance = lambda count: None
    ) -> Found:
        """Return the estimate alone, from the first engine with which the search converges."""
        warn_of_jumps(plan.first.form)
        return plan.run(partial(self._search, rng, advance), lambda found: found.top.converged)

    def _smoothed(
        self, planner: Planner, found: Found, rng: np.random.Generator, progressbar: bool
    ) -> Groups:
        """Return the groups of the latents at the estimate, if any are wanted."""
        space, point = found.engine.form, found.point
        if not (self.draws or space.effects or DerivedVariables(space, self.var_names).names):
            found.engine.check(point)
            return {}
        plan = planner.plan(Task(Purpose.SMOOTHING, self.method, point.keys(), point))
        layout = Layout(1, self.draws)
        return plan.run(
            lambda engine: smooth_at(engine, point, layout, self.var_names, rng, progressbar)
        )

    def __call__(
        self, planner: Planner, plan: Plan, rng: np.random.Generator, progressbar: bool = False
    ) -> Groups:
        """Return the groups of the result, given this fit's `plan` for the model."""
        with progress(progressbar, "Fitting") as advance:
            found = self.search(plan, rng, advance)
        engine, point = found.engine, found.point
        estimates = _estimates(found, rng)
        engine.check_starts(point)
        height = engine.height(point, found.log_likelihood, rng)
        attrs = {"log_likelihood": height, "objective": self.objective}
        estimates["fit"].attrs |= attrs | _criteria(engine.form, found.top.x.size, height)
        smoothed = self._smoothed(planner, found, rng, progressbar)
        if effects := engine.form.effects:
            estimates["fit"] = _with_effects(estimates["fit"], smoothed["smoothed"], effects)
        return smoothed | estimates
