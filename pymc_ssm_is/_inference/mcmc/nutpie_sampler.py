"""Run nutpie on an objective itself, which needs nothing compiled for the model."""

import time
from typing import Any, NamedTuple

import numpy as np
import nutpie
import xarray as xr
from nutpie.compiled_pyfunc import from_pyfunc

from ..._arrays import Array
from ..._compat import groups_of
from ..._ops.job import Job
from ..._recognition.state_space import StateSpace
from ..._runtime import threads
from ..._runtime.progress import progress
from ..likelihood.auto_method import NormalApproximation
from ..likelihood.objective import Objective
from ..likelihood.optimise import Function
from .pymc_sampler import whole_draws
from .surrogate import DEGREES, Surrogate

_OPTIONS = {"draws", "tune", "chains", "cores", "target_accept", "progressbar"}
_TUNE = 500


class Run(NamedTuple):
    x: Array  # (chains, draws, size), unconstrained
    stats: xr.Dataset
    attrs: dict[str, Any]
    interpolated: bool


def suits(space: StateSpace, options: dict[str, Any]) -> bool:
    """Other keywords are for `pm.sample`, whose compiled graph also suits a declined series."""
    given = {key for key, value in options.items() if value is not None}
    return space.is_continuous and not space.declined and given <= _OPTIONS


def can_interpolate(found: NormalApproximation | None) -> bool:
    return found is not None and found.centre.size in DEGREES


def run(
    objective: Objective,
    job: Job,
    found: NormalApproximation | None,
    start: Array,
    interpolate: bool,
    rng: np.random.Generator,
    options: dict[str, Any],
) -> Run:
    """With a survey the sampler works on whitened values, and starts up to 3 sds out."""
    size, began = start.size, time.perf_counter()
    centre = start if found is None else found.centre
    root = np.eye(size) if found is None else np.linalg.cholesky(found.covariance)

    def exact(z: Array) -> tuple[float, Array]:
        value, gradient = objective(job, centre + root.dot(z))
        return value, gradient.dot(root)

    target: Function = exact
    cores = options.get("cores") or threads.default_count()
    chains, tune = options.get("chains") or max(2, cores), options.get("tune")
    tune = max(1, _TUNE if tune is None else tune)
    if interpolate and (polynomial := Surrogate(exact, size)).fit(rng):
        target, cores = polynomial, 1  # threads would only queue for the interpreter

    def initial_point(seed: int) -> Array:
        own = np.random.default_rng(seed)
        return own.uniform(-1, 1, size) * (1 if found is None else 3) * own.choice([1, 1, 0.1])

    with progress(
        options["progressbar"], "Sampling", chains * (tune + options["draws"])
    ) as advance:

        def record(z: Array) -> dict[str, Array]:
            advance(1)
            return {"z": z}

        model = from_pyfunc(
            size,
            lambda: target,
            lambda *seeds: record,
            [np.dtype(float)],
            [(size,)],
            ["z"],
            make_initial_point_fn=initial_point,
        )
        trace = nutpie.sample(
            model,
            draws=options["draws"],
            tune=tune,
            chains=chains,
            cores=cores,
            seed=int(rng.integers(2**30)),
            target_accept=options.get("target_accept") or 0.8,
            save_warmup=False,
            progress_bar=False,
        )
    groups = whole_draws(groups_of(trace) or {}, ["z"])
    attrs: dict[str, Any] = {"inference_library": "nutpie", "tuning_steps": tune}
    attrs["sampling_time"] = time.perf_counter() - began
    x = centre + groups["posterior"]["z"].to_numpy() @ root.T
    return Run(x, groups["sample_stats"], attrs, target is not exact)
