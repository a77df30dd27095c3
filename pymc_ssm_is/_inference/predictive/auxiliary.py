"""Auxiliary residuals (Harvey and Koopman 1992): the smoothed disturbances, each over its own sd.

For a disturbance of prior variance Q and posterior variance V, that sd is sqrt(Q - V). For a
Gaussian observation the result equals its standard score given all other data, which is what other
families get too. Both come from one Gaussian approximation of a model with probes.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import pymc as pm
import xarray as xr

from ..._arrays import Array
from ..._engines.interface.filters import Filter
from ..._errors import ModelError, listed
from ..._recognition.latents.selection import is_series
from ..._recognition.lowering.filter_probes import ProbeRequest
from ..._recognition.model.logp import given_the_rest
from ..._recognition.model.missing import restored
from ..._recognition.model.noise_free import for_leaving_out
from ..._recognition.model.snapshot import Snapshot
from ..._recognition.partition import Partition
from ..._results import arviz_groups
from ..._results.derived import names_in
from ..._types import Names, Point
from .filter_reports import normal_scores, observed_series


def _processes(space: Partition, whole: Snapshot) -> dict[str, str]:
    """Return the variables that have disturbances, each with its latent."""
    found = {}
    for latent in filter(whole.free.__contains__, space.latents):
        series = latent.removesuffix("_state")
        if series in whole.deterministics and whole.reads(whole.deterministics[series]) == {latent}:
            found[series] = latent
        found[latent] = latent
    return found


def _of_processes(
    plain: Partition, whole: Snapshot, found: dict[str, Array], processes: dict[str, str]
) -> dict[str, Array]:
    """Return the residuals of the processes. A step stands at the time from which it leads on."""
    for name, values in found.items():
        latent = processes[name]
        if is_series(whole.free[latent].dist) and latent in plain.time_axes:
            by_time = np.moveaxis(values, plain.time_axes[latent], 0)
            by_time[:-1] = by_time[1:].copy()
            by_time[-1] = np.nan
    return found


def _without_repeats(found: dict[str, Array], processes: dict[str, str]) -> dict[str, Array]:
    """Drop the processes without any residual, and each state that has only those of its series."""
    dropped = {name for name, x in found.items() if np.isnan(x).all()}
    for name, latent in processes.items():
        if name != latent and name in found and latent in found:
            series, state = abs(found[name]), abs(found[latent])
            if series.ndim < state.ndim:
                series = series[..., None]
            else:  # a vector series is the first part of its state
                state = state[..., : series.shape[-1]]
            if (np.isclose(state, series) | np.isnan(state)).all():
                dropped.add(latent)
    return {name: x for name, x in found.items() if name not in dropped}


def auxiliary_residuals(
    engine: Filter, point: Point, var_names: Names | None, rng: np.random.Generator
) -> xr.Dataset:
    """Return the result of `residuals` for kind="auxiliary"."""
    space = engine.form
    if not engine.has_cavities:
        raise ModelError(
            "Auxiliary residuals need linear steps with Normal noise, which "
            f"{listed(space.latents)} has not. Use kind='one_step', or look at the steps in a "
            "result of ssm.smooth."
        )
    whole = restored(space.snapshot)
    whole = replace(whole, observed={k: for_leaving_out(x) for k, x in whole.observed.items()})
    observed, processes = observed_series(space, whole), _processes(space, whole)
    names = [*observed, *processes] if var_names is None else names_in(var_names)
    if unknown := [x for x in names if x not in observed and x not in processes]:
        raise ModelError(
            f"`var_names` has {listed(unknown)}. Choose from {listed([*observed, *processes])}."
        )
    engine.check_modes(point)

    found: dict[str, Array] = {}
    vectors = [x for x in observed if isinstance(whole.observed[x].dist.owner.op, pm.MvNormal)]
    if own := [x for x in names if x in observed and x not in vectors]:
        found, _ = normal_scores(
            whole, own, partial(engine.given_the_others, whole, point=point), rng
        )
    # The terms of an MvNormal are each given the elements before it only, so it takes the formula.
    if own := [x for x in names if x in vectors]:
        scores = {name: {name: given_the_rest(whole.observed[name])} for name in own}
        found |= engine.standardised(whole, ProbeRequest(ahead=scores), point, prior_variance=1.0)
    if own := [x for x in names if x in processes]:
        steps = engine.standardised(whole, ProbeRequest(disturbances=own), point, None)
        steps = _of_processes(space, whole, steps, processes)
        found |= _without_repeats(steps, processes) if var_names is None else steps
    attrs = {"method": "Kalman" if engine.is_exact else "EIS", "kind": "auxiliary"}
    return arviz_groups.dataset(whole, found, {}, None, **attrs, **arviz_groups.times(space))
