"""The model with its time axes extended into the future."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors

from .._errors import ModelError, listed
from .._graph.evaluator import RANDOM, Evaluator
from .._processes.linear_gaussian import LinearGaussianRV
from .._recognition.latents.selection import is_series
from .._recognition.model.labels import aligned, as_dtype, continued, labelled
from .._recognition.model.snapshot import Snapshot
from .._recognition.model.time_checks import check_future, time_dims
from .._recognition.state_space import StateSpace
from .resizer import CannotResize, Resizer


@dataclass
class FutureModel:
    #: With longer latents and Deterministics, and with the observations as they were.
    snapshot: Snapshot
    #: The distribution of each observed variable, over the past and the future.
    observations: dict[str, Variable]
    #: Where the future is, in each variable to forecast.
    future: dict[str, tuple[slice, ...]]
    #: For an observed variable that reads its own past: the input that holds all of its values.
    feedback: dict[str, Variable]
    #: The future values of the `pm.Data`, and the future labels of the dims.
    data: dict[str, np.ndarray]
    coords: dict[str, Any]


def _time_axes(snapshot: Snapshot, latents: list[str], known: Mapping[str, int]) -> dict[str, int]:
    """Add the series that have a single time point, and put the longest first."""
    axes: dict[str, int] = {}
    for name in latents:
        if is_series(dist := snapshot.free[name].dist):
            own = 2 if isinstance(dist.owner.op, LinearGaussianRV) else dist.owner.op.ndim_supp
            axes |= {name: dist.ndim - own} if own and snapshot.shape(name)[-own] == 1 else {}
    return dict(sorted((axes | dict(known)).items(), key=lambda x: -snapshot.shape(x[0])[x[1]]))


def _grow_data(resizer: Resizer, name: str, values: Any) -> tuple[np.ndarray, list[Any], int]:
    """Return the future values of a `pm.Data`, their labels, and the axis that they go on."""
    snapshot = resizer.snapshot
    if name not in snapshot.data:
        raise ModelError(
            f"`data` names {name!r}, which is not a pm.Data of the model. It has: "
            f"{listed(list(snapshot.data)) or 'none'}."
        )
    var, (array, labels) = snapshot.data[name], labelled(name, values, snapshot.dims.get(name, ()))
    old, gains = resizer.evaluator.shape(var), resizer.gains(var)
    axes = [i for i, gain in enumerate(gains) if gain]
    axes = axes or [i for i, n in enumerate(array.shape[: len(old)]) if n != old[i]] or [0]
    if not array.ndim and any(gains):
        array = np.full([gain or n for gain, n in zip(gains, old, strict=True)], array)
        labels = [None] * array.ndim
    fits = (
        0 < array.ndim == len(old) and not np.delete(np.subtract(array.shape, old), axes[0]).any()
    )
    if not fits or not resizer.grow((var, axes[0]), array.shape[axes[0]]):
        wanted = tuple(gain or n for gain, n in zip(gains, old, strict=True))
        raise ModelError(
            f"`data` has the shape {array.shape} for '{name}'. Give its future part only"
            + (f", of shape {wanted}." if any(gains) else f", to go on from the shape {old}.")
        )
    return as_dtype(name, array, var.dtype), labels, axes[0]


def _future_coords(resizer: Resizer, given: Mapping[str, Any], used: set[Any]) -> dict[str, Any]:
    coords = {}
    for dim in used - {None}:
        if gain := resizer.growth((dim, 0)):
            old = resizer.snapshot.labels(dim)
            new = given[dim] if dim in given else continued(old, gain)
            if new is None:
                raise ModelError(
                    f"The labels of '{dim}' are not regular, so they cannot be continued. Fill any "
                    f"holes with NaN, or give `forecast` the future ones: coords={{'{dim}': ...}}."
                )
            coords[dim] = pd.Index(list(new), tupleize_cols=False)
            if isinstance(old, pd.DatetimeIndex) and coords[dim].inferred_type == "string":
                coords[dim] = pd.DatetimeIndex(coords[dim], tz=old.tz)
            if old.is_unique and coords[dim].isin(old).any():
                raise ModelError(f"`coords` repeats labels of '{dim}'. Give the future ones only.")
    return coords


def _aligned(snapshot: Snapshot, name: str, array: Any, labels: Any, coords: Any) -> np.ndarray:
    for axis, (dim, held) in enumerate(zip(snapshot.dims.get(name, ()), labels, strict=False)):
        if dim is not None:
            wanted = coords[dim] if dim in coords else snapshot.labels(dim)
            others = (snapshot.labels(x) for x in snapshot.dims[name] if x not in (None, dim))
            if (
                held is not None
                and held.dtype.kind not in "iu"
                and set(held) != set(wanted)
                and set(held) in map(set, others)
            ):
                raise ModelError(f"`data` has the axes of '{name}' swapped. Transpose it.")
            array = aligned(array, axis, held, wanted, f"`data` labels '{name}' along '{dim}'")
    return np.asarray(array)


def _check_past(resizer: Resizer, latents: list[str]) -> None:
    """Check at a random path that what has grown begins as it did."""
    snapshot, known, rng = resizer.snapshot, resizer.evaluator, np.random.default_rng(0)
    point = {x: value for x, value in known.known.items() if x.owner is None}
    for old in (snapshot.free[name].placeholder for name in latents):
        if old.dtype.startswith("float"):
            path = point[resizer.new(old)] = rng.uniform(0.05, 0.1, resizer.shape(old))
            point[old] = path[tuple(map(slice, known.shape(old)))]
    evaluator = Evaluator(point)
    for old, new in resizer.pairs.items():
        if any(resizer.gains(old)) and RANDOM not in known.roots(old) and old.owner is not None:
            before = evaluator.value(old)
            after = evaluator.value(new)[tuple(map(slice, before.shape))]
            if not np.allclose(before, after, rtol=1e-6, equal_nan=True):
                raise ModelError(
                    f"The operation {old.owner.op} would change the past if the series went on, as "
                    "an index from the end does. Count indices from the start."
                )


def _wanted(snapshot: Snapshot, known: set[str], latents: list[str], var_names: Any) -> list[str]:
    names = [name for name, x in snapshot.deterministics.items() if snapshot.reads(x) <= known]
    observed = [name for name, x in snapshot.observed.items() if snapshot.reads(x.dist) <= known]
    if var_names is None:
        return [*latents, *names, *observed]
    if unknown := [x for x in var_names if x not in (*known, *names, *observed)]:
        choices = listed([*latents, *names, *observed])
        raise ModelError(
            f"`var_names` has {listed(unknown)}, which is unknown, or reads a gap or another "
            f"variable that is drawn afterwards. Choose from {choices}."
        )
    return [x for x in (*latents, *names) if x in var_names] + observed


def extend(
    space: StateSpace,
    snapshot: Snapshot,
    steps: int | None,
    coords: Mapping[str, Any],
    data: Mapping[str, Any],
    var_names: Iterable[str] | None,
) -> FutureModel:
    """`space` gives the roles of the variables in `snapshot`, whose gaps are restored."""
    latents, hyperparameters, time_axes = space.latents, space.hyperparameters, space.time_axes
    names = _wanted(snapshot, {*latents, *hyperparameters}, latents, var_names)
    every = snapshot.deterministics | {name: x.dist for name, x in snapshot.observed.items()}
    resizer = Resizer(snapshot, latents, {x: every[x] for x in names if x in every}, keep_past=True)
    for dim, labels in coords.items():
        if dim not in snapshot.lengths or not resizer.grow((dim, 0), len(labels)):
            raise ModelError(
                f"`coords` has {len(labels)} labels for {dim!r}, which does not fit the model. Its "
                f"dims are: {listed(list(snapshot.lengths)) or 'none'}."
            )
    times = [(resizer.graphs[x], i) for x, i in _time_axes(snapshot, latents, time_axes).items()]
    for time in times:
        if steps and resizer.growth(time) is None:
            resizer.grow(time, steps)
    given = {name: _grow_data(resizer, name, values) for name, values in data.items()}
    gains = [gain for time in times if (gain := resizer.growth(time))]
    if not gains or (steps and steps not in gains):
        raise ModelError(
            f"{listed(latents)} cannot go on by {steps} steps. Check `steps` against `coords`."
            if steps
            else "Give `steps`, or the future labels of time in `coords`."
        )

    growing = [
        name
        for name in (*names, *given)
        if any(resizer.gains((snapshot.data | resizer.graphs)[name]))
    ]
    labels = _future_coords(resizer, coords, {d for x in growing for d in snapshot.dims.get(x, ())})
    for dim in time_dims(snapshot, time_axes).keys() & coords.keys() & labels.keys():
        check_future(snapshot, dim, labels[dim])
    values = {}
    for name, (array, held, axis) in given.items():
        var, values[name] = snapshot.data[name], _aligned(snapshot, name, array, held, labels)
        whole = np.concatenate([resizer.evaluator.value(var), values[name]], axis)
        resizer.replaced[var] = pt.constant(whole, name=name)
    feedback = {}
    for name, x in snapshot.observed.items():
        if x.holder and x.holder not in given and name in growing:
            var = snapshot.data[x.holder]
            padding = [(0, gain) for gain in resizer.gains(var)]
            padded = np.pad(resizer.evaluator.value(var), padding, mode="edge")
            feedback[name] = resizer.replaced[var] = resizer.stand_in(var, padded)

    graphs, future = {}, {}
    for name in dict.fromkeys([*latents, *names]):
        old = resizer.graphs[name]
        reads_latent = name in snapshot.observed and snapshot.reads(old).intersection(latents)
        try:
            if any(resizer.gains(old)):
                graphs[name] = resizer.new(old)
                cuts = zip(resizer.evaluator.shape(old), resizer.gains(old), strict=True)
                future[name] = tuple(slice(n if gain else 0, None) for n, gain in cuts)
            elif reads_latent or (name in (var_names or ()) and name not in latents):
                raise CannotResize(
                    "the latents at fixed places, so it has no future. Hold its index in pm.Data, "
                    "and give that future values in `data`."
                )
        except CannotResize as error:
            if var_names is None or name in (*var_names, *latents):
                raise ModelError(
                    f"'{name}' cannot be forecast, because it reads {error}"
                    + " Or name in `var_names` what to forecast instead." * (name not in latents)
                ) from None
    _check_past(resizer, latents)
    read = set(ancestors(list(graphs.values())))
    extended = resizer.resized(
        {},
        deterministics={x: graphs[x] for x in snapshot.deterministics if x in graphs},
        observed={k: x._replace(dist=resizer.past(x.dist)) for k, x in snapshot.observed.items()},
    )
    return FutureModel(
        extended,
        {name: graphs[name] for name in snapshot.observed if name in graphs},
        {name: future[name] for name in names if name in future},
        {name: x for name, x in feedback.items() if x in read},
        values,
        labels,
    )
