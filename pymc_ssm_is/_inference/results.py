"""Lay arrays out as the groups of an ArviZ result."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from .._compat import Result, make_result
from .._recognition.snapshot import Snapshot
from .._version import __version__
from .weights import FIGURES, Weights

#: The layout of a saved result. A change that old files need converting for raises it.
FORMAT = 1
_STAMP = {"pymc_ssm_is_version": __version__, "pymc_ssm_is_format": FORMAT}


def dataset(
    snapshot: Snapshot, values: Mapping[str, Any], leading: Mapping[str, Any], **attrs: Any
) -> xr.Dataset:
    """Return model variables with their dims and coords, after the `leading` dims."""
    variables, coords = {}, dict(leading)
    for name, array in values.items():
        shape = np.shape(array)[len(leading) :]
        named = snapshot.dims.get(name) or (None,) * len(shape)
        dims = [dim or f"{name}_dim_{i}" for i, dim in enumerate(named)]
        for dim, given, length in zip(dims, named, shape, strict=True):
            coords[dim] = np.arange(length) if given is None else snapshot.labels(given)
        variables[name] = ((*leading, *dims), array)
    return xr.Dataset(variables, {dim: (dim, x) for dim, x in coords.items()}, attrs)


def sample_dims(layout: tuple[int, int]) -> dict[str, np.ndarray]:
    return {"chain": np.arange(layout[0]), "draw": np.arange(layout[1])}


def posterior(
    snapshot: Snapshot, draws: Mapping[str, np.ndarray], layout: tuple[int, int], **attrs: Any
) -> xr.Dataset:
    """Return the group for draws that run chain after chain along their first axis."""
    values = {name: x.reshape(*layout, *x.shape[1:]) for name, x in draws.items()}
    return dataset(snapshot, values, sample_dims(layout), **attrs)


def importance(weights: Weights, method: Any, **variables: Any) -> xr.Dataset:
    """Return the group for weights. By default they are those of paths at one point."""
    if not variables:
        several = len(weights.log) > 1
        variables = {
            "log_weight": (("group", "path"), weights.log) if several else ("path", weights.log[0])
        }
    figures = {x: getattr(weights, x) for x in FIGURES}
    return xr.Dataset(variables, attrs={"method": repr(method), **figures})


def assemble(snapshot: Snapshot, groups: Mapping[str, xr.Dataset]) -> Result:
    """Return a result with these groups and the model's data."""
    observed = {name: x.data for name, x in snapshot.observed.items()}
    data = {"observed_data": observed, "constant_data": snapshot.constants}
    tables = {
        group: dataset(snapshot, {k: np.array(x) for k, x in values.items()}, {})
        for group, values in data.items()
        if values
    }
    merged = {name: x for name, x in {**groups, **tables}.items() if x.data_vars}
    return make_result({name: x.assign_attrs(_STAMP) for name, x in merged.items()}, _STAMP)
