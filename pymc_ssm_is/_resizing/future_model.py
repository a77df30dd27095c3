"""The model with its time axes extended into the future."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors, toposort

from .._errors import ModelError, listed
from .._graph.evaluator import RANDOM, Evaluator, is_random
from .._processes.linear_gaussian_rv import LinearGaussianRV
from .._recognition.latents.selection import is_series
from .._recognition.model.snapshot import Observed, Snapshot
from .._recognition.model.time_checks import check_future, time_dims
from .._recognition.partition import Partition
from .._recognition.windows import time_axis
from .._types import Labels
from .axis_rules import Axis
from .future_inputs import FutureData, future_coords, future_times, grow_data, in_model_order
from .lags import Copy, in_data
from .overlap import Places
from .resizer import CannotResize, Resizer

#: The range of the trial path in `_check_past`: valid as a rate or a probability, and small enough
#: for a sum of many to be exponentiated.
_TRIAL_RANGE = (0.05, 0.1)
#: The past may differ by this share, which allows for rounding in single precision.
_SAME = 1e-6
#: The most steps that an observation is taken to add up: the days of a month.
_LONGEST_TOTAL = 31
_WAY_OUT = (
    "Any model can be forecast with ssm.forecast(result, future=longer), where `longer` is the "
    "same model built on more times or series, with NaN for what is to be predicted."
)


@dataclass
class FutureModel:
    """A model over the past and the future, and where in it the future is."""

    #: With longer free variables and Deterministics.
    snapshot: Snapshot
    #: Each observed variable to forecast, over the past and the future. What is unknown is a gap.
    observations: dict[str, Observed]
    #: Where the future is, in each variable to forecast.
    future: dict[str, Places]
    #: The inputs of those graphs that hold observations still to be drawn.
    feedback: list[Copy]
    #: The future values of the `pm.Data`, and the future labels of the dims.
    data: dict[str, np.ndarray]
    coords: dict[str, pd.Index]
    #: False if what it adds are series.
    adds_times: bool = True
    #: The Deterministics to forecast that read `observations`, as graphs of their `dist`.
    of_observed: dict[str, Variable] = field(default_factory=dict)


@contextmanager
def pointing_to_future() -> Iterator[None]:
    """Add the way out that serves every model to a refusal of `steps`."""
    try:
        yield
    except ModelError as error:
        raise ModelError(f"{error} {_WAY_OUT}") from None


def _wanted(space: Partition, snapshot: Snapshot, var_names: Collection[str] | None) -> list[str]:
    """Return the variables to extend: those asked for, and all observed ones that can be."""
    known = {*space.latents, *space.hyperparameters}
    graphs = snapshot.deterministics | snapshot.of_observed
    derived = [name for name, x in graphs.items() if snapshot.reads(x) <= known]
    observed = [name for name, x in snapshot.observed.items() if snapshot.reads(x.dist) <= known]
    choices = [*space.latents, *derived, *observed]
    if var_names is None:
        return choices
    if unknown := [x for x in var_names if x not in known and x not in choices]:
        raise ModelError(
            f"`var_names` has {listed(unknown)}, which is unknown, or reads a gap or another "
            f"variable that is drawn afterwards. Choose from {listed(choices)}."
        )
    return [x for x in (*space.latents, *derived) if x in var_names] + observed


def _time_axes(space: Partition, snapshot: Snapshot) -> dict[str, int]:
    """Return the axis of time of each series, even if it has one time point, the longest first.

    If there is no series, the observed variables take their place.
    """
    axes = {}
    for name in space.latents:
        dist = snapshot.free[name].dist
        if is_series(dist):
            from_end = 2 if isinstance(dist.owner.op, LinearGaussianRV) else dist.owner.op.ndim_supp
            if from_end and snapshot.shape(name)[-from_end] == 1:
                axes[name] = dist.ndim - from_end
    axes |= space.time_axes
    if not axes:  # as in a regression, or with a Gaussian process
        return {name: time_axis(snapshot, name) for name in snapshot.observed}
    longest_first = sorted(axes, key=lambda name: -snapshot.shape(name)[axes[name]])
    return {name: axes[name] for name in longest_first}


def _whole_steps(resizer: Resizer, time: Axis, steps: int, times: list[Axis]) -> int:
    """Grow by these steps, or on to the end of a total such as a week's. Return how many."""
    return next(
        (n for n in range(steps, steps + _LONGEST_TOTAL) if resizer.grow(time, n, times)), steps
    )


def _grow(
    resizer: Resizer,
    space: Partition,
    steps: int | None,
    coords: Mapping[str, Labels],
    data: Mapping[str, ArrayLike],
) -> dict[str, FutureData]:
    """Tell the resizer what grows, by `coords`, then `steps`, then `data`. Return the last."""
    snapshot = resizer.snapshot
    times = [(resizer.graphs[name], axis) for name, axis in _time_axes(space, snapshot).items()]
    for dim, labels in coords.items():
        if dim not in snapshot.lengths or not resizer.grow((dim, 0), len(labels), times):
            raise ModelError(
                f"`coords` has {len(labels)} labels for {dim!r}, which does not fit the model. Its "
                f"dims are: {listed(snapshot.lengths) or 'none'}."
            )
    for time in times:
        if steps and resizer.growth(time) is None:
            steps = _whole_steps(resizer, time, steps, times)
    given = {name: grow_data(resizer, name, values) for name, values in data.items()}

    gains = [resizer.growth(time) for time in times]
    if not times:
        raise ModelError(f"{listed(space.latents) or 'The model'} has no steps that could go on.")
    if steps and steps not in gains:
        raise ModelError(
            f"{listed(_time_axes(space, snapshot))} cannot go on by {steps} steps. Check `steps` "
            "against `coords`."
        )
    if not any(gains):
        raise ModelError("Give `steps`, or the future labels of time in `coords`.")
    return given


def _feedback(resizer: Resizer, growing: list[str], given: Collection[str]) -> dict[str, Variable]:
    """Put an input in the place of each `pm.Data` whose future is observations to be drawn."""
    snapshot = resizer.snapshot
    sources = [x.source for name, x in snapshot.observed.items() if x.source and name in growing]
    inputs = {}
    for name in dict.fromkeys(x.name for x in sources if x.name not in given):
        var = snapshot.data[name]
        padding = [(0, gain) for gain in resizer.gains(var)]
        is_unknown = np.pad(
            np.zeros(resizer.evaluator.shape(var), bool), padding, constant_values=1
        )
        for source in (x for x in sources if x.name == name):
            source.of(is_unknown)[...] = False
        if not is_unknown.any():  # or else it holds covariates too, and `data` must give it
            padded = np.pad(resizer.evaluator.value(var), padding, mode="edge")
            inputs[name] = resizer.replaced[var] = resizer.stand_in(var, padded)
    return inputs


def _longer_graphs(
    resizer: Resizer, names: list[str], latents: list[str], var_names: Collection[str] | None
) -> dict[str, Variable]:
    """Return the new graph of each variable that grows. Refuse one that should and cannot."""
    snapshot = resizer.snapshot
    graphs = {}
    for name in dict.fromkeys([*latents, *names]):
        old = resizer.graphs[name]
        observes_latent = name in snapshot.observed and snapshot.reads(old).intersection(latents)
        is_named = var_names is not None and name in var_names
        try:
            if any(resizer.gains(old)):
                graphs[name] = resizer.new(old)
            elif observes_latent or (is_named and name not in latents):
                raise CannotResize(
                    "the latents at fixed places, so it has no future. Hold its index in pm.Data, "
                    "and give that future values in `data`. Write a delay with "
                    "pt.signal.convolve1d, and not with a matrix."
                )
        except CannotResize as error:
            message = f"'{name}' cannot be forecast, because it reads {error}"
            if name in latents:
                raise ModelError(message) from None
            if is_named or (var_names is None and name not in snapshot.of_observed):
                raise ModelError(
                    f"{message} Or name in `var_names` what to forecast instead."
                ) from None
    # As y - y.mean() does, one may also read the shorter variable, of which there are no draws.
    drawn = [graphs[x] for x in snapshot.observed if x in graphs]
    for name in graphs.keys() & snapshot.of_observed.keys():
        if any(is_random(x) for x in toposort([graphs[name]], blockers=drawn)):
            if var_names is not None:
                raise ModelError(f"'{name}' reads the past of some data as a whole. Leave it out.")
            del graphs[name]
    return graphs


def _check_potentials(resizer: Resizer, space: Partition) -> None:
    """Refuse a Potential that may be a prior of the future too. One that holds data is not."""
    snapshot = resizer.snapshot
    for name, potential in snapshot.potentials.items():
        read = snapshot.reads(potential).intersection(space.latents)
        growing = {x for x in read if any(resizer.gains(snapshot.free[x].placeholder))}
        if growing and not (snapshot.holds_data(name) and growing <= space.time_axes.keys()):
            raise ModelError(
                f"The Potential '{name}' shapes {listed(sorted(growing))}, and has no clear "
                "continuation in time."
            )


def _check_past(resizer: Resizer, latents: list[str]) -> None:
    """Check at a random path that what has grown begins as it did."""
    known = resizer.evaluator
    rng = np.random.default_rng(0)
    point = {x: value for x, value in known.known.items() if x.owner is None}
    for name in latents:
        old = resizer.snapshot.free[name].placeholder
        if old.dtype.startswith("float"):
            path = point[resizer.new(old)] = rng.uniform(*_TRIAL_RANGE, resizer.shape(old))
            point[old] = path[tuple(map(slice, known.shape(old)))]

    evaluator = Evaluator(point)
    for old, new in resizer.pairs.items():
        if any(resizer.gains(old)) and RANDOM not in known.roots(old) and old.owner is not None:
            before = evaluator.value(old)
            after = evaluator.value(new)[tuple(map(slice, before.shape))]
            if not np.allclose(before, after, rtol=_SAME, equal_nan=True):
                raise ModelError(
                    f"The operation {old.owner.op} would change the past if the series went on, as "
                    "an index from the end does. Count indices from the start."
                )


def _future_part(resizer: Resizer, old: Variable) -> Places:
    """Return the places that a variable gains."""
    axes = zip(resizer.evaluator.shape(old), resizer.gains(old), strict=True)
    return tuple(np.arange(n, n + gain) if gain else None for n, gain in axes)


def _with_gaps_ahead(resizer: Resizer, name: str, dist: Variable) -> Observed:
    """Return an observed variable with its longer distribution, and with gaps for its future."""
    x = resizer.snapshot.observed[name]
    padding = [(0, gain) for gain in resizer.gains(resizer.graphs[name])]
    data, seen = (np.broadcast_to(y, resizer.evaluator.shape(x.dist)) for y in (x.data, x.mask))
    return Observed(dist, np.pad(data, padding), x.source, np.pad(seen, padding))


def extend(
    space: Partition,
    snapshot: Snapshot,
    steps: int | None,
    coords: Mapping[str, Labels],
    data: Mapping[str, ArrayLike],
    var_names: Collection[str] | None,
) -> FutureModel:
    """Return the model with its future, given the arguments of `forecast`.

    `space` gives the roles of the variables in `snapshot`, whose gaps are restored.
    """
    for name in filter(snapshot.is_imputed, snapshot.free):
        if name in space.latents and var_names is None:
            raise ModelError(
                f"'{name.removesuffix('_unobserved')}' has gaps that other data depend on, and "
                "a forecast would need its future too."
            )
    names = _wanted(space, snapshot, var_names)
    every = snapshot.deterministics | {name: x.dist for name, x in snapshot.observed.items()}
    every |= snapshot.of_observed
    wanted = {name: every[name] for name in names if name in every}
    resizer = Resizer(snapshot, space.latents, wanted, keep_past=True)
    given = _grow(resizer, space, steps, coords, data)

    variables = snapshot.data | resizer.graphs
    growing = [name for name in (*names, *given) if any(resizer.gains(variables[name]))]
    dims = {dim for name in growing for dim in snapshot.dims.get(name, ()) if dim is not None}
    labels = future_coords(resizer, coords, dims | {*snapshot.times.values()})
    for dim in time_dims(snapshot, space.time_axes).keys() & coords.keys() & labels.keys():
        check_future(snapshot, space.time_axes, dim, labels[dim])
    given |= future_times(resizer, labels, given)

    values = {}
    for name, part in given.items():
        var = snapshot.data[name]
        values[name] = in_model_order(snapshot, name, part, labels)
        whole = np.concatenate([resizer.evaluator.value(var), values[name]], part.axis)
        resizer.replaced[var] = pt.constant(whole, name=name)
    feedback = _feedback(resizer, growing, given)

    _check_potentials(resizer, space)
    graphs = _longer_graphs(resizer, names, space.latents, var_names)
    _check_past(resizer, space.latents)
    read = set(ancestors(list(graphs.values())))
    extended = resizer.resized(
        {},
        deterministics={x: graphs[x] for x in snapshot.deterministics if x in graphs},
        potentials={name: resizer.past(x) for name, x in snapshot.potentials.items()},
        observed={k: x._replace(dist=resizer.past(x.dist)) for k, x in snapshot.observed.items()},
    )
    observed = {
        x: _with_gaps_ahead(resizer, x, graphs[x]) for x in snapshot.observed if x in graphs
    }
    return FutureModel(
        snapshot=extended,
        observations=observed,
        future={x: _future_part(resizer, resizer.graphs[x]) for x in names if x in graphs},
        feedback=in_data(observed, {name: x for name, x in feedback.items() if x in read}),
        data=values,
        coords=labels,
        of_observed={x: graphs[x] for x in snapshot.of_observed if x in graphs},
    )
