"""A longer model that the user has built, as a `FutureModel`."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from pytensor.graph import Variable

from .._errors import ModelError, listed, warn
from .._recognition.model.missing import as_input
from .._recognition.model.snapshot import Snapshot
from .._recognition.observed_series import given_its_past, is_garch
from .future_model import FutureModel
from .lags import Copy, in_covariates, without_nan
from .overlap import SAME_PAST, Overlap, as_index


class GivenFuture(NamedTuple):
    """Two models, matched."""

    overlap: Overlap
    extension: FutureModel
    #: The arrays in `overlap.long` that hold future observations.
    lags: set[Variable]


def _time_axes(overlap: Overlap) -> dict[str, int]:
    """Return the axis along which each observed variable goes on."""
    places = {name: overlap.beyond(name) or () for name in overlap.long.observed}
    return {k: i for k, at in places.items() for i, new in enumerate(at) if new is not None}


def _check_unknowns(overlap: Overlap, lags: list[Copy]) -> None:
    """Warn if no observation is left to predict. Refuse known values that read unknown ones."""
    data = {name: x for name, x in overlap.data.items() if overlap.beyond(name) is not None}
    if data and all(x.mask[~overlap.is_past(name)].all() for name, x in data.items()):
        warn(
            f"`future` gives all new values of {listed(data)}, so the forecast only repeats them. "
            "Put NaN for what is to be predicted. A pm.Data takes NaN through pm.set_data."
        )
    # For each variable, which values are known at each step ahead.
    steps = []
    for name, axis in _time_axes(overlap).items():
        future = as_index(overlap.beyond(name) or (), overlap.shapes[name])
        steps.append(np.moveaxis(data[name].mask[future], axis, 0))
    last_known = max((t for x in steps for t, seen in enumerate(x) if seen.any()), default=-1)
    if lags and not all(x[: max(last_known, 0)].all() for x in steps):
        raise ModelError(
            f"{listed(dict.fromkeys(x.name for x in lags))} is read by later observations, and "
            "`future` has known values after unknown ones. Leave those out, or fill the others in."
        )


def _with_feedback(extension: FutureModel, lags: list[Copy]) -> FutureModel:
    """Return the model with an input in the place of each array that holds lags."""
    long = extension.snapshot
    new = {x.array: as_input(long, without_nan(x.array.data)) for x in lags}

    def copied(var: Variable) -> Variable:
        return long.evaluator.rebuild([var], new)[0]

    snapshot = replace(
        long,
        free={k: x._replace(dist=copied(x.dist)) for k, x in long.free.items()},
        deterministics={k: copied(x) for k, x in long.deterministics.items()},
    )
    return replace(
        extension,
        snapshot=snapshot,
        observations={
            k: x._replace(dist=copied(x.dist)) for k, x in extension.observations.items()
        },
        feedback=[x._replace(array=new[x.array]) for x in lags],
    )


def _extension(overlap: Overlap, var_names: Collection[str] | None) -> FutureModel:
    """Return the longer model with the places of its future, or refuse one that has none."""
    long = overlap.long
    choices = [x for x in (*long.free, *long.deterministics) if x in overlap.shapes]
    if unknown := [x for x in var_names or () if x not in (*choices, *overlap.data)]:
        raise ModelError(f"`var_names` has {listed(unknown)}. Choose from {listed(choices)}.")
    wanted = [*(x for x in choices if var_names is None or x in var_names), *overlap.data]
    future = {name: at for name in wanted if (at := overlap.beyond(name)) is not None}
    if not future:
        raise ModelError(
            f"`future` has nothing to forecast beyond the model. {SAME_PAST} Pass the model that "
            "was sampled as `model`. For the gaps within it, use ssm.smooth."
        )
    covariates = {x: at for x in long.constants if (at := overlap.beyond(x)) is not None}
    coords = {}
    for name, places in (future | covariates).items():
        for axis, new in enumerate(places):
            dim = long.dim_name(name, axis)
            if new is not None:
                coords[dim] = long.labels(dim)[new] if dim in long.coords else pd.Index(new)
    return FutureModel(
        snapshot=long,
        observations={name: x for name, x in long.observed.items() if name in future},
        future=future,
        feedback=[],
        data={k: long.constants[k][as_index(x, overlap.shapes[k])] for k, x in covariates.items()},
        coords=coords,
        adds_times=not overlap.adds_series_only(),
    )


def matched(
    short: Snapshot, long: Snapshot, time_axes: Mapping[str, int], var_names: Collection[str] | None
) -> GivenFuture:
    """Match two snapshots whose gaps are restored, or refuse the longer one."""
    for name in filter(partial(is_garch, long), short.observed.keys() & long.observed.keys()):
        short, long = (given_its_past(x, name) for x in (short, long))
    overlap = Overlap(short, long, time_axes)
    extension = _extension(overlap, var_names)
    lags = in_covariates(long, _time_axes(overlap))
    _check_unknowns(overlap, lags)
    extension = _with_feedback(extension, lags) if lags else extension
    return GivenFuture(overlap, extension, {x.array for x in lags})
