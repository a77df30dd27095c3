"""The future values of a `pm.Data`, and the future labels of a dim, as a user gives them."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._errors import ModelError, listed
from .._processes.matern import as_numbers
from .._recognition.model.labels import aligned, as_dtype, continued, labelled
from .._recognition.model.snapshot import Snapshot
from .._types import Labels
from .resizer import Resizer

#: With fewer, the one step of a process cannot be told from a step that never changes.
_FEWEST_TIMES = 3


class FutureData(NamedTuple):
    """The future part of one `pm.Data`."""

    values: np.ndarray
    #: The user's own along each axis, if any.
    labels: list[pd.Index | None]
    #: The axis that it continues.
    axis: int


def grow_data(resizer: Resizer, name: str, values: ArrayLike) -> FutureData:
    """Check the future values of a `pm.Data`, and let it grow by them. A scalar is repeated."""
    snapshot = resizer.snapshot
    if name not in snapshot.data:
        raise ModelError(
            f"`data` names {name!r}, which is not a pm.Data of the model. It has: "
            f"{listed(snapshot.data) or 'none'}."
        )
    var = snapshot.data[name]
    array, labels = labelled(name, values, snapshot.dims.get(name, ()))
    old = resizer.evaluator.shape(var)
    gains = resizer.gains(var)
    expected = tuple(gain or n for gain, n in zip(gains, old, strict=True))

    growing = [i for i, gain in enumerate(gains) if gain]
    differing = [i for i, n in enumerate(array.shape[: len(old)]) if n != old[i]]
    if len(growing) > 1:
        raise ModelError(f"'{name}' would gain series as well as times, which `coords` cannot add.")
    axis = (growing or differing or [0])[0]
    if not array.ndim and growing:
        array = np.full(expected, array)
        labels = [None] * array.ndim

    fits = 0 < array.ndim == len(old) and not np.delete(np.subtract(array.shape, old), axis).any()
    if not fits or not resizer.grow((var, axis), array.shape[axis]):
        wanted = f"of shape {expected}" if growing else f"to go on from the shape {old}"
        raise ModelError(
            f"`data` has the shape {array.shape} for '{name}'. Give its future part only, {wanted}."
        )
    return FutureData(as_dtype(name, array, var.dtype), labels, axis)


def future_coords(
    resizer: Resizer, given: Mapping[str, Labels], dims: Collection[str]
) -> dict[str, pd.Index]:
    """Return the future labels of those dims that grow: the user's, or else the next in line."""
    coords = {}
    for dim in dims:
        gain = resizer.growth((dim, 0))
        if not gain:
            continue
        old = resizer.snapshot.labels(dim)
        new = given[dim] if dim in given else continued(old, gain)
        if new is None:
            raise ModelError(
                f"The labels of '{dim}' are not regular, so they cannot be continued. Fill any "
                f"holes with NaN, or give `forecast` the future ones: coords={{'{dim}': ...}}."
            )
        labels = pd.Index(list(new), tupleize_cols=False)
        if isinstance(old, pd.DatetimeIndex) and labels.inferred_type == "string":
            labels = pd.DatetimeIndex(labels, tz=old.tz)
        may_tie = dim in resizer.snapshot.times.values()
        if may_tie and getattr(old, "tz", None) and getattr(labels, "tz", old.tz) is None:
            labels = labels.tz_localize(old.tz)
        if old.is_unique and not may_tie and labels.isin(old).any():
            raise ModelError(f"`coords` repeats labels of '{dim}'. Give the future ones only.")
        coords[dim] = labels
    return coords


def future_times(
    resizer: Resizer, coords: Mapping[str, pd.Index], given: Collection[str]
) -> dict[str, FutureData]:
    """Return the future of each `pm.Data` that holds its dim's labels as the times of a process."""
    snapshot = resizer.snapshot
    found = {}
    for name, dim in snapshot.times.items():
        past = resizer.evaluator.value(snapshot.data[name])
        if past.size < _FEWEST_TIMES and resizer.growth((dim, 0)):
            raise ModelError(f"'{name}' has too few times to go on from.")
        if name in given or dim not in coords:
            continue
        labels = snapshot.labels(dim)
        try:
            if not np.array_equal(as_numbers(labels), past):
                continue
        except (TypeError, ValueError):  # the labels are mere names
            continue
        try:
            numbers = as_numbers(labels, coords[dim])
        except (TypeError, ValueError):
            raise ModelError(
                f"`coords` has {coords[dim][0]!r} for '{dim}', whose last time is {labels[-1]!r}. "
                "Give times of that kind."
            ) from None
        found[name] = grow_data(resizer, name, numbers[past.size :])
    return found


def in_model_order(
    snapshot: Snapshot, name: str, given: FutureData, coords: Mapping[str, pd.Index]
) -> np.ndarray:
    """Return the future values with their labels in the model's order, and in that of `coords`."""
    array = given.values
    dims = snapshot.dims.get(name, ())
    for axis, (dim, held) in enumerate(zip(dims, given.labels, strict=False)):
        if dim is None or held is None:
            continue
        wanted = coords[dim] if dim in coords else snapshot.labels(dim)
        if held.dtype.kind not in "iu" and set(held) != set(wanted):
            others = [set(snapshot.labels(x)) for x in dims if x is not None and x != dim]
            if set(held) in others:
                raise ModelError(f"`data` has the axes of '{name}' swapped. Transpose it.")
        array = aligned(array, axis, held, wanted, f"`data` labels '{name}' along '{dim}'")
    return array
