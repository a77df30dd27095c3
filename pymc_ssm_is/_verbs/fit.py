"""Empirical Bayes: estimate the hyperparameters, then smooth at the estimate."""

import functools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
import pymc as pm
import xarray as xr

from .._arrays import Array
from .._errors import ModelError, check_whole, collecting, warn
from .._inference.diagnostics.multimodality import check_modes, has_diverged
from .._inference.diagnostics.prior_conflict import check_starts
from .._inference.fitting.standard_errors import with_errors
from .._inference.likelihood import auto_method
from .._inference.likelihood.estimator import Estimator, describe_point, failure, generator, seeds
from .._inference.likelihood.objective import Objective
from .._inference.likelihood.optimise import (
    Function,
    Maximum,
    approach,
    first_inverse,
    highest,
    maximise,
    scales,
    spikes,
)
from .._inference.smoothing.at_point import smooth_at
from .._methods import Method, Twisted, is_auto
from .._ops.job import Job
from .._recognition.recognise import recognise
from .._recognition.state_space import StateSpace
from .._results import arviz_groups
from .._results.derived import DerivedVariables
from .._results.user_params import UserParams
from .._runtime.progress import progress
from .._types import Layout, Point, Result
from .marginalize import estimate

#: A scale above this is checked for being real.
_WIDE = 1e6


def _start(objective: Objective, f: Function, start: Point) -> tuple[Array, Array]:
    """Check the initial point, and return it with a guess of the covariance."""
    space, x = objective.space, objective.unconstrain(start)
    if not np.isfinite(x).all():
        raise ModelError(
            f"{objective.named(~np.isfinite(x))} starts on the boundary of its range. Give "
            "`initvals` a value inside it."
        )
    value, gradient = f(x)
    if not np.isfinite(value):
        status = space.program.run(space.inputs_at(start)).status
        cause = (
            failure(space, status, start)
            if status
            else f"The objective is not finite at {describe_point(start)}."
        )
        raise ModelError(f"{cause} This is the initial point; `initvals` gives another.")
    scale = scales(f, x, gradient, objective.transformed)
    if (ignored := np.isinf(scale)).any():  # it may be that another's start hides it, as 0 does
        nudged = x + 0.1 * np.minimum(scale, 1.0) * np.cos(np.arange(x.size))
        ignored &= f(nudged)[1] == 0
    for i in np.flatnonzero(~objective.transformed & (scale > _WIDE) & np.isfinite(scale)):
        # Over a tenth of a true scale f bends by 0.01. This one may be a ratio of rounding errors.
        step = 0.1 * scale[i] * (np.arange(x.size) == i)
        if abs(f(x + step)[0] - value) + abs(f(x - step)[0] - value) < 2e-3:
            raise ModelError(
                f"The likelihood does not change with {objective.named(step > 0)}, so it cannot be "
                "estimated. A diffuse level or slope does the job of an intercept or a trend: "
                "drop the latter, or give the process a finite init_sigma."
            )
    if ignored.any():
        raise ModelError(
            f"The objective does not depend on {objective.named(ignored)}, or on some elements "
            "of it, so it cannot be estimated. If it only sets another variable's prior, use "
            "objective='posterior' or ssm.sample, or name that variable in `latents`. Otherwise "
            "fix it at a value."
        )
    return x, first_inverse(scale, objective.transformed)


class _Found(NamedTuple):
    objective: Objective
    top: Maximum
    point: Point
    log_likelihood: float
    estimator: Estimator
    job: Job


def _checked(objective: Objective, f: Function, top: Maximum) -> Maximum:
    """Warn if the search has not found a true maximum."""
    where = "" if top.converged else describe_point(objective.natural(top.x))
    stopped = f"The optimiser stopped at {where}"
    if top.blocked.any():
        warn(
            f"{stopped}, next to values of {objective.named(top.blocked)} that have no likelihood, "
            "so this may be no maximum. Bound its prior, or use a link that keeps the "
            "observations' parameters in range."
        )
    elif not top.converged:
        warn(f"{stopped} without converging. Try other `initvals`, or objective='posterior'.")
    elif not objective.space.log_concave and (narrow := spikes(f, top)).any():
        warn(
            f"The maximum in {objective.named(narrow)} is a narrow spike of the approximation, as "
            "where the mode of the latents splits in two. Make outlying runs of data gaps, or use "
            "ssm.sample with method='guided'."
        )
        return top._replace(converged=False, blocked=narrow)
    return top


def _maximum(
    objective: Objective,
    method: Method | str,
    start: Point,
    rng: Any,
    advance: Callable[[int], None],
) -> _Found:
    space = objective.space

    def function(own: Objective, job: Job) -> Function:
        @functools.lru_cache(maxsize=8)  # each stage begins where an earlier one has been
        def at(x: bytes) -> tuple[float, Array]:
            advance(1)
            return own(job, np.frombuffer(x).copy())

        return lambda x: at(x.tobytes())

    transformed, (key,) = objective.transformed, seeds(rng, 1)
    for own in (objective.warm(), objective):
        f = function(own, space.program.laplace)
        first, inverse = _start(objective, f, start)
        x, inverse = approach(f, first, transformed, inverse)
        if not space.log_concave:
            x, inverse = highest(
                function(objective, space.program.laplace), x, transformed, inverse
            )
        estimator = auto_method.for_maximising(space, method, objective.forward(x)[0])
        job = estimator.job_for(key)
        f = function(own, job) if estimator.rounds or estimator.sets else f
        top = maximise(f, x, transformed, inverse, first)
        inputs, rest = objective.forward(top.x)
        outcome = estimator.run(inputs, job)
        # The two differ only if the latents have several modes.
        if abs(outcome.value + rest - top.value) < 1e-4 + 1e-10 * abs(top.value):
            break
    point = objective.natural(top.x)
    value = estimator.checked(outcome, point).value + space.other_observations(point)
    top = _checked(objective, f, top)
    if estimator.rounds and has_diverged(space, inputs, outcome.value):
        top = top._replace(converged=False)
    return _Found(objective, top, point, value, estimator, job)


def _fit_group(found: _Found, rng: np.random.Generator) -> xr.Dataset:
    objective, top, _, value, estimator, job = found
    space, warm = objective.space, objective.warm()

    def gradient_again() -> Array:
        return warm(estimator.job(rng), top.x)[1]

    is_random = estimator.sets or job.n_fit
    statistics = with_errors(objective, top, gradient_again if is_random else None)
    if not statistics:  # ArviZ drops a group without variables
        statistics["log_likelihood"] = np.array([value, np.nan, np.nan])
    group = arviz_groups.dataset(
        space.snapshot, statistics, {"statistic": ["estimate", "sd", "mcse"]}
    )
    group.attrs["log_likelihood"] = value
    group.attrs["converged"] = int(top.converged)  # netCDF has no booleans
    group.attrs["method"] = repr(estimator.method)
    return group


@dataclass(frozen=True)
class Fit:
    """The arguments of `fit` that do not depend on the data."""

    objective: str = "likelihood"
    draws: int = 1000
    initvals: Mapping[str, Any] | None = None
    var_names: Iterable[str] | None = None
    method: Method | str = "auto"

    def check(self, space: StateSpace) -> None:
        if self.objective not in ("likelihood", "posterior"):
            raise ValueError(
                f"`objective` must be 'likelihood' or 'posterior', not {self.objective!r}."
            )
        check_whole("draws", self.draws)
        for name, reason in space.declined.items():
            raise ModelError(
                f"ssm.fit would take the whole series '{name}' for parameters, because {reason} "
                "ssm.sample can treat it as it stands."
            )
        with collecting():  # the fit itself will warn
            Estimator.of(space, self.method).require_gradient("fit")
        DerivedVariables(space, self.var_names).require_memory(self.draws)

    def search(self, space: StateSpace, rng: Any, progressbar: bool = False) -> _Found:
        start = space.initial_point()
        if self.initvals is not None:
            start = UserParams(space).point(self.initvals, start, "initvals")
        objective = Objective(space, self.objective == "posterior")
        with progress(progressbar, "Fitting") as advance:
            return _maximum(objective, self.method, start, rng, advance)

    def __call__(
        self, space: StateSpace, rng: Any, progressbar: bool = False
    ) -> dict[str, xr.Dataset]:
        """Return the groups of the result."""
        found = self.search(space, rng, progressbar)
        point, group = found.point, _fit_group(found, rng)
        check_starts(space, point)
        method, derived = self.method, DerivedVariables(space, self.var_names)
        if (
            is_auto(method)
            and auto_method.at_point(space, method, space.inputs_at(point)).has_particles
        ):
            group.attrs["log_likelihood"] = estimate(space, Twisted(), point, rng).value
        group.attrs["objective"] = self.objective
        if not self.draws and not derived.names:
            check_modes(space, space.inputs_at(point))
            return {"fit": group}
        return smooth_at(space, method, point, Layout(1, self.draws), derived, rng, progressbar) | {
            "fit": group
        }


def fit(
    model: pm.Model | None = None,
    objective: Literal["likelihood", "posterior"] = "likelihood",
    draws: int = 1000,
    initvals: Mapping[str, Any] | None = None,
    var_names: Iterable[str] | None = None,
    *,
    latents: Any = None,
    method: Method | str = "auto",
    random_seed: Any = None,
    progressbar: bool = True,
) -> Result:
    """Estimate the hyperparameters, and draw the latents at the estimate.

    The Laplace approximation is maximised first, and then the likelihood of `method` with its
    random numbers fixed.

    Parameters
    ----------
    model, latents, method, random_seed
        See `marginalize`.
    objective : {"likelihood", "posterior"}
        "likelihood" ignores the priors and Potentials, except for the ranges that the priors set.
        "posterior" finds the posterior mode on the natural scale.
    draws : int
        Of the latents. With 0 there is no `posterior` group.
    initvals : dict, optional
        Where to start, on the natural scale. By default, the model's initial point.
    var_names : list of str, optional
        The latents and Deterministics to keep. By default, all. With none and no draws, the result
        has the estimates alone.
    progressbar : bool

    Returns
    -------
    InferenceData or DataTree
        With the groups `fit`, `smoothed`, `posterior` and `importance`.

    Examples
    --------
    >>> with pm.Model():
    ...     level = ssm.LocalLevel("level", sigma=pm.HalfNormal("sigma", 100), shape=100)
    ...     noise = pm.HalfNormal("noise", 100)
    ...     y = pm.Normal("y", level, noise, observed=ssm.datasets.nile()["flow"])
    ...     result = ssm.fit(random_seed=1, progressbar=False)
    >>> round(float(result.fit["sigma"].sel(statistic="estimate")), 1)
    38.3
    """
    space, task = recognise(model, latents), Fit(objective, draws, initvals, var_names, method)
    task.check(space)
    return arviz_groups.assemble(space.snapshot, task(space, generator(random_seed), progressbar))
