"""Read a user's data set, and check it against a model whose gaps are `restored`."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._arrays import Mask
from .._errors import ModelError, listed
from .._recognition.model.labels import as_dtype, in_order, labelled
from .._recognition.model.snapshot import Snapshot
from .._types import Shape


class Observations(NamedTuple):
    """The data of one observed variable."""

    #: With a valid value in each gap.
    values: np.ndarray
    seen: Mask


@dataclass(frozen=True)
class DataSet:
    """Other data for a model, as plain arrays in the model's order."""

    observed: dict[str, Observations] = field(default_factory=dict)
    #: By `pm.Data`: the values, and those that lie beyond the observations.
    data: dict[str, np.ndarray] = field(default_factory=dict)
    future: dict[str, np.ndarray] = field(default_factory=dict)
    coords: dict[str, pd.Index] = field(default_factory=dict)

    @property
    def arrays(self) -> dict[str, np.ndarray]:
        """The values of the `pm.Data`, and then those of the observed variables."""
        return self.data | {name: x.values for name, x in self.observed.items()}

    @property
    def shapes(self) -> tuple[tuple[str, Shape], ...]:
        """Equal for data sets that can share one recognised model."""
        return tuple(sorted((name, x.shape) for name, x in self.arrays.items()))


def _by_name(
    snapshot: Snapshot, values: Mapping[str, ArrayLike]
) -> dict[str, tuple[np.ndarray, list[pd.Index | None]]]:
    """Return each array with its labels. An observed variable's may come under its `pm.Data`."""
    if not hasattr(values, "items"):
        raise ModelError(
            f"A data set maps variable names to values, unlike {type(values).__name__}."
        )
    owners = {x.holder: name for name, x in snapshot.observed.items() if x.holder}
    arrays = {}
    for key, given in values.items():
        name = owners.get(key, key)
        if name not in snapshot.observed and name not in snapshot.data:
            raise ModelError(
                f"{name!r} is neither observed nor a pm.Data. Choose from "
                f"{listed([*snapshot.observed, *snapshot.data])}."
            )
        arrays[name] = labelled(name, given, snapshot.dims.get(name, ()))
    for name, x in snapshot.observed.items():
        if x.source and x.source.name in arrays and name not in arrays:  # as D[1:] follows from D
            part = x.source.of(arrays[x.source.name][0])
            arrays[name] = part, [None] * part.ndim
    return arrays


def _ordered(
    snapshot: Snapshot,
    name: str,
    array: np.ndarray,
    labels: list[pd.Index | None],
    coords: dict[str, pd.Index],
) -> np.ndarray:
    """Order an array by the labels in `coords` or the model's, and add its new ones to `coords`."""
    for axis, (dim, held) in enumerate(zip(snapshot.dims.get(name, ()), labels, strict=False)):
        if dim is None or held is None:
            continue
        wanted = coords[dim] if dim in coords else snapshot.labels(dim)
        ordered = in_order(array, axis, held, wanted)
        if ordered is not None:
            array = ordered
            held = wanted
        elif dim in coords and held.dtype.kind not in "iu":
            raise ModelError(f"'{name}' has other labels along '{dim}' than the rest.")
        elif held.dtype.kind == "M" and not held.is_monotonic_increasing:
            array = array.take(held.argsort(), axis)
            held = held.sort_values()
        coords.setdefault(dim, held)
    return array


def _add_observations(snapshot: Snapshot, name: str, array: np.ndarray, found: DataSet) -> None:
    """Add an observed variable's data, with NaN for gaps, and fill any `pm.Data` with them."""
    x = snapshot.observed[name]
    seen = ~np.isnan(array)
    if not seen.any():
        raise ModelError(f"'{name}' has no observations. Leave this data set out.")
    values = as_dtype(name, np.where(seen, array, array[seen][0]), x.dist.dtype)
    found.observed[name] = Observations(values, seen)
    if x.holder:
        if x.holder in snapshot.constants and not seen.all():
            raise ModelError(f"'{name}' has gaps, but the model reads its values. Fill them in.")
        found.data[x.holder] = values


def _check_omitted(snapshot: Snapshot, found: DataSet) -> None:
    """Refuse to keep a `pm.Data` that belongs to the model's own observations."""
    holders = {x.holder for x in snapshot.observed.values()}
    omitted = [x for x in snapshot.data if x not in found.data and x not in holders]
    if omitted and holders.intersection(found.data, snapshot.constants):
        raise ModelError(
            "The model reads its own observations, and may hold their start in a pm.Data. So "
            f"give {listed(omitted)} too, or build a model for each data set."
        )
    for name in omitted:
        for dim in found.coords.keys() & snapshot.dims.get(name, ()):
            new = found.coords[dim]
            if not new.equals(snapshot.labels(dim)) and not new.equals(pd.RangeIndex(len(new))):
                raise ModelError(
                    f"The data set has other labels along '{dim}' than the pm.Data '{name}'. Give "
                    "its values in the data set too."
                )


def read(snapshot: Snapshot, values: Mapping[str, ArrayLike], steps: int) -> DataSet:
    """Return a user's data set, checked.

    A `pm.Data` that is `steps` longer than an observed variable holds its future too.
    """
    arrays = _by_name(snapshot, values)
    lengths = {n for name, (x, _) in arrays.items() if name in snapshot.observed for n in x.shape}
    found = DataSet()
    for name in sorted(
        arrays, key=lambda name: name not in snapshot.observed
    ):  # these set the labels
        array, labels = arrays[name]
        var = snapshot.observed[name].dist if name in snapshot.observed else snapshot.data[name]
        if array.ndim != var.ndim:
            raise ModelError(f"'{name}' has {var.ndim} axes in the model, and {array.ndim} here.")

        longer = [i for i, n in enumerate(array.shape) if n - steps in lengths and n not in lengths]
        if name in snapshot.data and longer:
            axis = longer[0]
            array, found.future[name] = np.split(array, [-steps], axis)
            held = labels[axis]
            labels[axis] = None if held is None else held[:-steps]
        array = _ordered(snapshot, name, array, labels, found.coords)
        if name in snapshot.data:
            found.data[name] = as_dtype(name, array, var.dtype)
        else:
            _add_observations(snapshot, name, array, found)

    if snapshot.observed and not found.observed:
        raise ModelError(f"The data set has no values for {listed(snapshot.observed)}. Add them.")
    _check_omitted(snapshot, found)
    return found
