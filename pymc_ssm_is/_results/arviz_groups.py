"""Lay arrays out as the groups of an ArviZ result."""

import functools
import itertools
import json
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from .._arrays import Array
from .._compat import groups_of, make_result
from .._errors import ModelError
from .._methods import Method
from .._recognition.model.snapshot import Snapshot
from .._recognition.partition import Partition
from .._recognition.regimes.variables import support
from .._types import Draws, Labels, Layout, Result
from .._version import __version__
from .weights import FIGURES, Weights

#: The layout of a saved result. A change that old files need converting for raises it.
FORMAT = 1
_STAMP = {"pymc_ssm_is_version": __version__, "pymc_ssm_is_format": FORMAT}
#: The attribute of a posterior that says which data and model its latents were drawn for.
FINGERPRINT = "likelihood_fingerprint"
#: The attribute of the group `fit` that names the random effects in it.
EFFECTS = "random_effects"


def check_format(result: Result) -> None:
    """Refuse a result that was saved in a later format."""
    for group in (groups_of(result) or {}).values():
        if group.attrs.get("pymc_ssm_is_format", FORMAT) > FORMAT:
            raise ModelError(
                f"This result is from version {group.attrs['pymc_ssm_is_version']}, which "
                f"{__version__} cannot read. Upgrade pymc-ssm-is."
            )


def storable(labels: Labels) -> Labels:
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


class _HashedLabels:
    """Labels as the key of a cache: short ones by value, and any others by identity."""

    def __init__(self, labels: Labels) -> None:
        self.labels = labels
        self._key: Hashable = id(labels)
        if isinstance(labels, list):
            self._key = tuple(labels)
        elif isinstance(labels, range):
            self._key = labels

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _HashedLabels) and self._key == other._key


@functools.lru_cache(maxsize=16)
def _blank(
    axes: tuple[tuple[str, tuple[str, ...]], ...], coords: tuple[tuple[str, _HashedLabels], ...]
) -> xr.Dataset:
    """Return a Dataset with these variables and labels, and no values, to be copied.

    A copy is ten times as fast as a new one, which counts for many small fits.
    """
    labels = {dim: storable(x.labels) for dim, x in coords}
    blanks = {k: (dims, np.broadcast_to(0, [len(labels[x]) for x in dims])) for k, dims in axes}
    return xr.Dataset(blanks, {dim: (dim, x) for dim, x in labels.items()})


def dataset(
    snapshot: Snapshot,
    values: Mapping[str, ArrayLike],
    leading: Mapping[str, Labels],
    labels: Mapping[str, Labels] | None = None,
    **attrs: object,
) -> xr.Dataset:
    """Return model variables after the `leading` dims, with their own coords or these `labels`."""
    coords = dict(leading)
    axes = {}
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
    group = _blank(tuple(axes.items()), tuple((dim, _HashedLabels(x)) for dim, x in coords.items()))
    group = group.copy(data=dict(values))
    group.attrs = attrs
    return group


def probabilities(snapshot: Snapshot, values: Mapping[str, Array]) -> xr.Dataset:
    """Return the probability of each value of some discrete variables, given along a last axis."""
    dims, labels = dict(snapshot.dims), {}
    for name in values:
        own = [snapshot.dim_name(name, axis) for axis in range(len(snapshot.shape(name)))]
        dims[f"{name}_probability"] = (*own, f"{name}_regime")
        labels[f"{name}_regime"] = support(snapshot, name)
    named = {f"{name}_probability": x for name, x in values.items()}
    return dataset(replace(snapshot, dims=dims), named, {}, labels)


def _with_shares(snapshot: Snapshot, groups: Mapping[str, xr.Dataset]) -> Mapping[str, xr.Dataset]:
    """Add the share of the draws in each regime, for the chains that have no exact figure."""
    posterior, smoothed = (groups.get(x, xr.Dataset()) for x in ("posterior", "smoothed"))
    shares = {}
    for name, x in snapshot.free.items():
        if x.chain and name in posterior and f"{name}_probability" not in smoothed:
            draws = posterior[name].to_numpy()
            shares[name] = np.stack([(draws == k).mean((0, 1)) for k in range(x.chain.regimes)], -1)
    if not shares:
        return groups
    times = {k: x for k, x in posterior.attrs.items() if k == "time_dims"}
    smoothed = smoothed.assign(probabilities(snapshot, shares).data_vars).assign_attrs(times)
    return {**groups, "smoothed": smoothed}


def element_labels(snapshot: Snapshot, name: str) -> list[str]:
    """Return the label that ArviZ gives each element of a free variable, in their flat order."""
    by_axis = []
    for axis, length in enumerate(snapshot.shape(name)):
        dim = snapshot.dim_name(name, axis)
        labels = range(length) if snapshot.coords.get(dim) is None else snapshot.labels(dim)
        by_axis.append([str(x) for x in np.asarray(storable(labels))])
    return [f"{name}[{', '.join(x)}]" if x else name for x in itertools.product(*by_axis)]


def covariance(snapshot: Snapshot, names: Iterable[str], matrix: ArrayLike) -> xr.Dataset:
    """Return the group for the covariance of all elements of these variables."""
    labels = [label for name in names for label in element_labels(snapshot, name)]
    return dataset(
        snapshot, {"covariance": matrix}, {"parameter": labels, "other_parameter": labels}
    )


def sample_dims(layout: Layout) -> dict[str, Labels]:
    """Return the labels of the chains and the draws."""
    return {"chain": range(layout.chains), "draw": range(layout.draws)}


def times(space: Partition) -> dict[str, str]:
    """Return the attribute that holds the dims of time, with their lengths."""
    snapshot = space.snapshot
    lengths = {snapshot.dim_name(x, i): snapshot.shape(x)[i] for x, i in space.time_axes.items()}
    return {"time_dims": json.dumps(lengths)}


def by_chain(draws: Draws, layout: Layout) -> dict[str, np.ndarray]:
    """Split draws that run chain after chain along their first axis."""
    return {name: x.reshape(*layout, *x.shape[1:]) for name, x in draws.items()}


def posterior(space: Partition, draws: Draws, layout: Layout, **attrs: object) -> xr.Dataset:
    """Return the posterior group, marked with the model and the data that it belongs to."""
    if space.fingerprint is not None:
        attrs |= times(space) | {FINGERPRINT: space.fingerprint}
    return dataset(space.snapshot, by_chain(draws, layout), sample_dims(layout), None, **attrs)


def _has_data_of(snapshot: Snapshot, result: Result) -> bool:
    """Return whether a result holds the observations of a model, and no other `pm.Data`."""
    groups = groups_of(result) or {}
    observed, constants = (groups.get(x, xr.Dataset()) for x in ("observed_data", "constant_data"))

    def is_same(held: xr.DataArray | None, values: np.ndarray) -> bool:
        own = np.ravel(np.nan if held is None else held).astype(float)
        return np.array_equal(own[~np.isnan(own)], values[~np.isnan(values)])

    return all(
        is_same(observed.get(name, observed.get(f"{name}_observed")), x.data[x.mask])
        for name, x in snapshot.observed.items()
    ) and all(is_same(constants[k], x) for k, x in snapshot.constants.items() if k in constants)


def is_drawn_for(space: Partition, result: Result) -> bool:
    """Return whether a posterior is for this likelihood. One of `pm.sample` has only its data."""
    fingerprint = (groups_of(result) or {})["posterior"].attrs.get(FINGERPRINT)
    if fingerprint is None or space.fingerprint is None:
        return _has_data_of(space.snapshot, result)
    return bool(fingerprint == space.fingerprint)


def importance(
    weights: Weights, method: Method | str, **variables: tuple[tuple[str, ...], ArrayLike]
) -> xr.Dataset:
    """Return the group for weights. By default they are those of paths at one point."""
    if not variables and len(weights.log) > 1:
        variables = {"log_weight": (("group", "path"), weights.log)}
    elif not variables:
        variables = {"log_weight": (("path",), weights.log[0])}
    figures = {x: getattr(weights, x) for x in FIGURES}
    return xr.Dataset(variables, attrs={"method": str(method), **figures})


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
    return stamped({**_with_shares(snapshot, groups), **tables})


def stamped(groups: Mapping[str, xr.Dataset]) -> Result:
    """Return a result with these groups, which it takes over."""
    kept = {name: x for name, x in groups.items() if x.data_vars}
    for group in kept.values():
        group.attrs = group.attrs | _STAMP
    return make_result(kept, _STAMP)
