"""Lay arrays out as the groups of an ArviZ result."""

import functools
import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._compat import groups_of, make_result
from .._errors import ModelError
from .._recognition.model.snapshot import Snapshot
from .._recognition.state_space import StateSpace
from .._types import Layout, Result
from .._version import __version__
from .weights import FIGURES, Weights

#: The layout of a saved result. A change that old files need converting for raises it.
FORMAT = 1
_STAMP = {"pymc_ssm_is_version": __version__, "pymc_ssm_is_format": FORMAT}
#: The attribute of a posterior that says which data and model its latents were drawn for.
FINGERPRINT = "likelihood_fingerprint"


def check_format(result: Any) -> None:
    for group in (groups_of(result) or {}).values():
        if group.attrs.get("pymc_ssm_is_format", FORMAT) > FORMAT:
            raise ModelError(
                f"This result is from version {group.attrs['pymc_ssm_is_version']}, which "
                f"{__version__} cannot read. Upgrade pymc-ssm-is."
            )


def storable(labels: Any) -> Any:
    """Return labels in a form that netCDF can hold."""
    if isinstance(labels, range):
        return np.array(labels, dtype=int)
    if isinstance(labels, pd.PeriodIndex):
        return labels.to_timestamp()
    if isinstance(labels, pd.DatetimeIndex) and labels.tz is not None:
        return labels.tz_convert(None)  # UTC, as in PyMC's own results
    if isinstance(labels, pd.Index) and labels.dtype.kind == "O":
        if labels.inferred_type == "date":
            return pd.DatetimeIndex(labels)
        return np.array([str(x) for x in labels], dtype=str)
    return labels


class _Labels:
    """Labels as the key of a cache: short ones by value, and any others by identity."""

    def __init__(self, labels: Any) -> None:
        self.labels = labels
        self._key = (
            tuple(labels)
            if isinstance(labels, list)
            else labels
            if isinstance(labels, range)
            else id(labels)
        )

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Labels) and self._key == other._key


@functools.lru_cache(maxsize=16)
def _blank(
    axes: tuple[tuple[str, tuple[str, ...]], ...], coords: tuple[tuple[str, _Labels], ...]
) -> xr.Dataset:
    """To copy a Dataset is ten times as fast as to make one, which counts for many small fits."""
    labels = {dim: storable(x.labels) for dim, x in coords}
    blanks = {k: (dims, np.broadcast_to(0, [len(labels[x]) for x in dims])) for k, dims in axes}
    return xr.Dataset(blanks, {dim: (dim, x) for dim, x in labels.items()})


def dataset(
    snapshot: Snapshot,
    values: Mapping[str, Any],
    leading: Mapping[str, Any],
    labels: Mapping[str, Any] | None = None,
    **attrs: Any,
) -> xr.Dataset:
    """Return model variables after the `leading` dims, with their own coords or these `labels`."""
    coords, axes = dict(leading), {}
    for name, array in values.items():
        shape = np.shape(array)[len(leading) :]
        axes[name] = (*leading, *(snapshot.dim_name(name, i) for i in range(len(shape))))
        for dim, length in zip(axes[name][len(leading) :], shape, strict=True):
            if labels and dim in labels:
                coords[dim] = labels[dim]
            elif dim not in coords:
                coords[dim] = (
                    range(length) if snapshot.coords.get(dim) is None else snapshot.labels(dim)
                )
    group = _blank(tuple(axes.items()), tuple((dim, _Labels(x)) for dim, x in coords.items()))
    group = group.copy(data=dict(values))
    group.attrs = attrs
    return group


def sample_dims(layout: Layout) -> dict[str, Any]:
    return {"chain": range(layout.chains), "draw": range(layout.draws)}


def times(space: StateSpace) -> dict[str, str]:
    """Return the attribute that holds the dims of time, with their lengths."""
    snapshot, axes = space.snapshot, space.time_axes.items()
    return {
        "time_dims": json.dumps({snapshot.dim_name(x, i): snapshot.shape(x)[i] for x, i in axes})
    }


def by_chain(draws: Mapping[str, np.ndarray], layout: Layout) -> dict[str, np.ndarray]:
    """Split draws that run chain after chain along their first axis."""
    return {name: x.reshape(*layout, *x.shape[1:]) for name, x in draws.items()}


def posterior(
    space: StateSpace, draws: Mapping[str, np.ndarray], layout: Layout, **attrs: Any
) -> xr.Dataset:
    attrs |= times(space) | {FINGERPRINT: space.fingerprint}
    return dataset(space.snapshot, by_chain(draws, layout), sample_dims(layout), None, **attrs)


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
    observed = {
        name: x.data if x.seen is None else np.where(x.seen, x.data, np.nan)
        for name, x in snapshot.observed.items()
    }
    data = {"observed_data": observed, "constant_data": snapshot.constants}
    tables = {
        group: dataset(snapshot, {k: np.array(x) for k, x in values.items()}, {})
        for group, values in data.items()
        if values
    }
    return stamped({**groups, **tables})


def stamped(groups: Mapping[str, xr.Dataset]) -> Result:
    """Return a result with these groups, which it takes over."""
    kept = {name: x for name, x in groups.items() if x.data_vars}
    for group in kept.values():
        group.attrs = group.attrs | _STAMP
    return make_result(kept, _STAMP)
