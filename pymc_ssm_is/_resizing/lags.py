"""The arrays of a model that hold its own observations, and so must take their draws."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from pytensor.graph import Variable
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor import TensorConstant

from .._arrays import Array, Ints
from .._errors import ModelError
from .._graph.evaluator import Evaluator
from .._recognition.model.snapshot import Observed, Snapshot

#: An array that agrees with a series in fewer values than this may do so by chance.
_FEWEST_EQUAL = 4


class Copy(NamedTuple):
    """Some values of an observed variable, as an array holds them."""

    name: str
    array: Variable
    #: The flat positions in the variable, and in the array.
    sources: Ints
    targets: Ints


def in_data(observed: Mapping[str, Observed], inputs: Mapping[str, Variable]) -> list[Copy]:
    """Return where the inputs that stand for some `pm.Data`, by name, hold these observations."""
    copies = []
    for name, x in observed.items():
        if x.source and x.source.name in inputs:
            var = inputs[x.source.name]
            targets = x.source.of(np.arange(np.prod(var.type.shape)).reshape(var.type.shape))
            copies.append(Copy(name, var, np.arange(targets.size), targets.ravel()))
    return copies


def without_nan(values: Array) -> Array:
    """Return an array with one of its own values in place of each NaN."""
    is_nan = np.isnan(values)
    return np.where(is_nan, values[~is_nan].flat[-1] if not is_nan.all() else 1.0, values)


def _lines(values: Array, axis: int) -> Iterator[tuple[Array, Ints]]:
    """Yield each line along an axis that ends in NaN, with its flat positions."""
    numbers = np.arange(values.size).reshape(values.shape)
    both = (np.moveaxis(x, axis, -1).reshape(-1, values.shape[axis]) for x in (values, numbers))
    return (x for x in zip(*both, strict=True) if np.isnan(x[0][-1]))


def _shift(line: Array, series: Array) -> int | None:
    """Return the k for which line[t] is series[t + k], judging by where their values end."""
    ends = [np.flatnonzero(~np.isnan(x)).max(initial=-1) + 1 for x in (line, series)]
    count, shift = min(ends), int(ends[1] - ends[0])
    own, other = (x[end - count : end] for x, end in zip((line, series), ends, strict=True))
    is_same = count >= _FEWEST_EQUAL and np.array_equal(own, other) and np.ptp(own) > 0
    return shift if is_same and line.size + shift <= series.size else None


def _copies_in(array: TensorConstant, name: str, x: Observed, time: int) -> Iterator[Copy]:
    series = list(_lines(x.with_nan, time))
    for axis in range(array.ndim):
        for line, places in _lines(array.data, axis):
            unknown = np.flatnonzero(np.isnan(line))
            for values, sources in series:
                if (shift := _shift(line, values)) is not None:
                    yield Copy(name, array, sources[unknown + shift], places[unknown])
                    break


def _is_real(var: Variable) -> bool:
    return str(getattr(var.type, "dtype", "")).startswith("float")


def _has_nan_ahead(parameter: Array, time: int, x: Observed) -> bool:
    """Return whether a parameter has NaN at the last time. At a gap in the past it may."""
    is_nan = np.isnan(parameter)
    return bool((is_nan.take(-1, time) if is_nan.shape == x.data.shape else is_nan).any())


def in_covariates(snapshot: Snapshot, time_axes: Mapping[str, int]) -> list[Copy]:
    """Return the covariates that repeat an observed variable, where it is still unknown.

    Those are NaN, since they were cut from data that are. Refuse any other NaN in a parameter.
    """
    dists = [x.dist for x in snapshot.observed.values()]
    arrays = [x for x in graph_inputs(dists) if isinstance(x, TensorConstant) and _is_real(x)]
    filled = {x: x.data.copy() for x in arrays if np.isnan(x.data).any()}
    if not filled:
        return []
    copies = [
        copy
        for array in filled
        for name, axis in time_axes.items()
        for copy in _copies_in(array, name, snapshot.observed[name], axis)
    ]
    for copy in copies:
        filled[copy.array].flat[copy.targets] = without_nan(copy.array.data).flat[copy.targets]

    start = {x.placeholder: snapshot.evaluator.value(x.placeholder) for x in snapshot.free.values()}
    value = Evaluator(start | filled).value
    for name in time_axes:
        parameters = filter(_is_real, snapshot.observed[name].dist.owner.inputs)
        if any(
            _has_nan_ahead(value(x), time_axes[name], snapshot.observed[name]) for x in parameters
        ):
            raise ModelError(
                f"A covariate of '{name}' is NaN in `future`. Give it values. A lag of the "
                "observations may be NaN if it is a plain copy of them, so apply any function such "
                "as log within the model, with pm.math."
            )
    return copies
