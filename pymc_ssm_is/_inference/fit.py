"""Empirical Bayes: estimate the hyperparameters, then smooth at the estimate."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pymc as pm
import xarray as xr

from .._compat import Result
from .._errors import ModelError, check_whole, collecting, listed, warn
from .._kernels.jit import Array
from .._methods import Method, Twisted, is_auto
from .._ops.program import Job
from .._recognition.recognise import recognise
from .._recognition.state_space import StateSpace
from . import pilot, results
from .at_point import smooth_at
from .derived import Derived
from .estimator import Estimator, describe_point, failure, generator, seeds
from .likelihood import estimate
from .objective import Objective
from .optimise import Function, Maximum, approach, first_inverse, maximise, scales
from .parameters import Parameters, Point
from .progress import progress

#: Independent gradients from which the Monte Carlo error of the estimate is worked out.
_REPLICATES = 16


def _names(objective: Objective, mask: np.ndarray) -> str:
    return listed(list(dict.fromkeys(objective.owners[mask])))


def _start(objective: Objective, f: Function, start: Point) -> tuple[Array, Array]:
    """Check the initial point, and return it with a guess of the covariance."""
    space, x = objective.space, objective.unconstrain(start)
    if not np.isfinite(x).all():
        raise ModelError(
            f"{_names(objective, ~np.isfinite(x))} starts on the boundary of its range. Give "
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
    if ignored.any():
        raise ModelError(
            f"The objective does not depend on {_names(objective, ignored)}, or on some elements "
            "of it, so it cannot be estimated. If it only sets another variable's prior, use "
            "objective='posterior' or ssm.sample, or name that variable in `latents`. Otherwise "
            "fix it at a value."
        )
    return x, first_inverse(scale, objective.transformed)


def _covariance(objective: Objective, top: Maximum) -> tuple[Array, np.ndarray]:
    """Return the covariance of the unconstrained estimate, and which elements have none."""
    inside = np.flatnonzero(~top.boundary)
    information = top.information[np.ix_(inside, inside)]
    size = np.sqrt(np.maximum(np.abs(np.diag(information)), 1e-200))
    values, vectors = np.linalg.eigh(information / np.outer(size, size))
    flat = values < 1e-6  # differences of the gradient are good to about this
    loose = np.zeros(top.x.size, dtype=bool)
    loose[inside] = (np.abs(vectors[:, flat]) > 0.01).any(axis=1)
    if top.boundary.any():
        warn(
            f"The estimate of {_names(objective, top.boundary)} is on the boundary of its range, "
            "so it has no standard error. Fix it at that value, or use ssm.sample."
        )
    if loose.any():
        warn(
            f"The data do not determine {_names(objective, loose)} separately, so the estimates "
            "are arbitrary and have no standard errors. Drop one, or let the priors decide."
        )
    covariance = np.zeros((top.x.size,) * 2)
    kept = vectors[:, ~flat] / size[:, None]
    covariance[np.ix_(inside, inside)] = (kept / values[~flat]) @ kept.T
    return covariance, top.boundary | loose


def _statistics(
    objective: Objective, top: Maximum, gradient_again: Callable[[], Array] | None
) -> dict[str, Array]:
    """Return each hyperparameter's estimate, sd and mcse, by the delta method."""
    covariance, unknown = _covariance(objective, top)
    simulation = np.zeros_like(covariance)
    if gradient_again is not None and top.x.size:
        # Durbin and Koopman (2012), eq. 11.33, with the gradient's variance from replicates.
        shifts = np.array([gradient_again() for _ in range(_REPLICATES)]) @ covariance
        simulation = np.atleast_2d(np.cov(shifts.T))
    steps = np.diag(np.where(objective.transformed, 1e-5, 1e-5 * (1 + np.abs(top.x))))
    moved = [
        (objective.natural(top.x + h), objective.natural(top.x - h), 2 * h.sum()) for h in steps
    ]
    out = {}
    for name, value in objective.natural(top.x).items():
        slopes = np.stack([(up[name] - down[name]) / h for up, down, h in moved], axis=-1)
        errors = [np.sqrt(((slopes @ x) * slopes).sum(axis=-1)) for x in (covariance, simulation)]
        out[name] = np.stack([value, *np.where(slopes[..., unknown].any(axis=-1), np.nan, errors)])
    return out


def _maximum(
    objective: Objective,
    method: Method | str,
    start: Point,
    rng: Any,
    advance: Callable[[int], None],
) -> tuple[Maximum, Estimator, Job]:
    space = objective.space

    def function(own: Objective, job: Job) -> Function:
        def f(x: Array) -> tuple[float, Array]:
            advance(1)
            return own(job, x)

        return f

    transformed, (key,) = objective.transformed, seeds(rng, 1)
    for own in (objective.warm(), objective):
        first, inverse = _start(objective, function(own, space.program.laplace), start)
        x, inverse = approach(function(own, space.program.laplace), first, transformed, inverse)
        estimator = pilot.for_maximising(space, method, objective.forward(x)[0])
        job = estimator.job_for(key)
        top = maximise(function(own, job), x, transformed, inverse, first)
        inputs, rest = objective.forward(top.x)
        # The two differ only if the latents have several modes.
        if abs(estimator.run(inputs, job).value + rest - top.value) < 1e-4 + 1e-10 * abs(top.value):
            break
    if not top.converged:
        warn(
            f"The optimiser stopped at {describe_point(objective.natural(top.x))} without "
            "converging. Try other `initvals`, or objective='posterior'."
        )
    return top, estimator, job


def _fit_group(
    objective: Objective, top: Maximum, estimator: Estimator, job: Job, rng: Any
) -> xr.Dataset:
    space, point, warm = objective.space, objective.natural(top.x), objective.warm()
    outcome = estimator.checked(estimator.run(space.inputs_at(point), job), point)

    def gradient_again() -> Array:
        return warm(estimator.job(rng), top.x)[1]

    is_random = estimator.sets or job.settings[2]
    statistics = _statistics(objective, top, gradient_again if is_random else None)
    value = outcome.value + space.other_observations(point)
    if not statistics:  # ArviZ drops a group without variables
        statistics["log_likelihood"] = np.array([value, np.nan, np.nan])
    group = results.dataset(space.snapshot, statistics, {"statistic": ["estimate", "sd", "mcse"]})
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
        Derived(space, self.var_names).require_memory(self.draws)

    def _search(
        self, space: StateSpace, rng: Any, progressbar: bool
    ) -> tuple[Objective, Maximum, Estimator, Job]:
        start = Parameters(space).point(self.initvals, space.initial_point(), "initvals")
        objective = Objective(space, self.objective == "posterior")
        with progress(progressbar, "Fitting") as advance:
            return objective, *_maximum(objective, self.method, start, rng, advance)

    def estimate(self, space: StateSpace, rng: Any) -> Point:
        objective, top, *_ = self._search(space, rng, False)
        return objective.natural(top.x)

    def __call__(
        self, space: StateSpace, rng: Any, progressbar: bool = False
    ) -> dict[str, xr.Dataset]:
        """Return the groups of the result."""
        found = self._search(space, rng, progressbar)
        point, group = found[0].natural(found[1].x), _fit_group(*found, rng)
        method, derived = self.method, Derived(space, self.var_names)
        if is_auto(method) and pilot.at_point(space, method, space.inputs_at(point)).has_particles:
            group.attrs["log_likelihood"] = estimate(space, Twisted(), point, rng).value
        group.attrs["objective"] = self.objective
        if not self.draws and not derived.names:
            return {"fit": group}
        return smooth_at(space, method, point, (1, self.draws), derived, rng, progressbar) | {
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
    return results.assemble(space.snapshot, task(space, generator(random_seed), progressbar))
