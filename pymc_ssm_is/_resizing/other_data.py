"""One model on other data, which may differ in length and in gaps."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from .._errors import ModelError, listed
from .._recognition.model.labels import as_dtype, in_order, labelled
from .._recognition.model.missing import as_input, maskable
from .._recognition.model.snapshot import Snapshot
from .resizer import CannotResize, Resizer


@dataclass(frozen=True)
class DataSet:
    """A user's data, checked against a model whose gaps are `restored`."""

    #: By observed variable, with a valid value in each gap, and False at the gaps.
    observed: dict[str, tuple[np.ndarray, np.ndarray]]
    #: By `pm.Data`: the values, and those that lie beyond the observations.
    data: dict[str, np.ndarray]
    future: dict[str, np.ndarray]
    coords: dict[str, Any]

    @property
    def shapes(self) -> tuple[Any, ...]:
        arrays = {name: x for name, (x, _) in self.observed.items()} | self.data
        return tuple(sorted((name, x.shape) for name, x in arrays.items()))


def _observations(name: str, array: np.ndarray, dtype: str) -> tuple[np.ndarray, np.ndarray]:
    seen = ~np.isnan(array)
    if not seen.any():
        raise ModelError(f"'{name}' has no observations. Leave this data set out.")
    return as_dtype(name, np.where(seen, array, array[seen][0]), dtype), seen


def _check_omitted(snapshot: Snapshot, found: DataSet) -> None:
    """Refuse to keep a `pm.Data` that belongs to the model's own observations."""
    placeholders = {x.holder for x in snapshot.observed.values()}
    omitted = [x for x in snapshot.data if x not in found.data and x not in placeholders]
    if omitted and placeholders.intersection(found.data, snapshot.constants):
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


def read(snapshot: Snapshot, values: Any, steps: int) -> DataSet:
    """A `pm.Data` that is `steps` longer than an observed variable holds its future too."""
    if not hasattr(values, "items"):
        raise ModelError(
            f"A data set maps variable names to values, unlike {type(values).__name__}."
        )
    owners = {x.holder: name for name, x in snapshot.observed.items() if x.holder}
    found, arrays = DataSet({}, {}, {}, {}), {}
    for name, given in values.items():
        name = owners.get(name, name)
        if name not in snapshot.observed and name not in snapshot.data:
            raise ModelError(
                f"{name!r} is neither observed nor a pm.Data. Choose from "
                f"{listed([*snapshot.observed, *snapshot.data])}."
            )
        arrays[name] = labelled(name, given, snapshot.dims.get(name, ()))
    lengths = {n for name in arrays.keys() & snapshot.observed for n in arrays[name][0].shape}
    for name in sorted(arrays, key=lambda name: name not in snapshot.observed):
        array, labels = arrays[name]
        var = snapshot.observed[name].dist if name in snapshot.observed else snapshot.data[name]
        if array.ndim != var.ndim:
            raise ModelError(f"'{name}' has {var.ndim} axes in the model, and {array.ndim} here.")
        longer = [i for i, n in enumerate(array.shape) if n - steps in lengths and n not in lengths]
        if name in snapshot.data and longer:
            array, found.future[name] = np.split(array, [-steps], longer[0])
            held = labels[longer[0]]
            labels[longer[0]] = None if held is None else held[:-steps]
        for axis, (dim, held) in enumerate(zip(snapshot.dims.get(name, ()), labels, strict=False)):
            if dim is not None and held is not None:
                wanted = found.coords[dim] if dim in found.coords else snapshot.labels(dim)
                if (ordered := in_order(array, axis, held, wanted)) is not None:
                    array, held = ordered, wanted
                elif dim in found.coords and held.dtype.kind not in "iu":
                    raise ModelError(f"'{name}' has other labels along '{dim}' than the rest.")
                elif held.dtype.kind == "M" and not held.is_monotonic_increasing:
                    array, held = array.take(held.argsort(), axis), held.sort_values()
                found.coords.setdefault(dim, held)
        if name in snapshot.data:
            found.data[name] = as_dtype(name, array, var.dtype)
            continue
        found.observed[name] = _observations(name, array, var.dtype)
        if holder := snapshot.observed[name].holder:
            if holder in snapshot.constants and not found.observed[name][1].all():
                raise ModelError(
                    f"'{name}' has gaps, but the model reads its values. Fill them in."
                )
            found.data[holder] = found.observed[name][0]
    if missing := [x for x in snapshot.observed if x not in found.observed] * (not found.observed):
        raise ModelError(f"The data set has no values for {listed(missing)}. Add them.")
    _check_omitted(snapshot, found)
    return found


def with_data(snapshot: Snapshot, latents: list[str], data: DataSet, as_inputs: bool) -> Snapshot:
    """Return the model on these data. With `as_inputs`, `refilled` puts others in their place."""
    priors = {name: x.dist for name, x in snapshot.free.items() if name not in latents}
    graphs = priors | snapshot.deterministics | snapshot.potentials
    graphs |= {name: x.dist for name, x in snapshot.observed.items()}
    resizer = Resizer(snapshot, latents, graphs, keep_past=False)
    arrays = data.data | {name: x for name, (x, _) in data.observed.items()}
    for name, array in arrays.items():
        var = (snapshot.data | resizer.graphs)[name]
        for axis, (new, old) in enumerate(
            zip(array.shape, resizer.evaluator.shape(var), strict=True)
        ):
            if not resizer.grow((var, axis), new - old):
                raise ModelError(
                    f"'{name}' has the shape {array.shape}, which does not fit the rest of the "
                    "data set. Give every variable one value per time."
                )
    if as_inputs and not set(ancestors(list(priors.values()))).isdisjoint(
        map(snapshot.data.get, data.data)
    ):
        raise ModelError("The data set the initial point, so they cannot be inputs.")
    given = {}
    for name, array in data.data.items():
        var = snapshot.data[name]
        if as_inputs:
            given[resizer.replaced.setdefault(var, resizer.stand_in(var, array))] = array
        else:
            resizer.replaced[var] = pt.constant(array, name=name)

    new = {}
    for name, graph in resizer.graphs.items():
        try:
            new[name] = resizer.new(graph)
            if name in snapshot.observed and name not in arrays and any(resizer.gains(graph)):
                raise CannotResize("data of another length. Give its values in the data set too.")
            if name in priors and any(resizer.gains(graph)):
                resizer.new(snapshot.free[name].placeholder)
        except CannotResize as error:
            raise ModelError(
                f"'{name}' cannot take this length, because it reads {error}"
            ) from None
    observed = {}
    for name, x in snapshot.observed.items():
        values, seen = data.observed.get(name, (x.data, x.seen))
        observed[name] = x._replace(dist=new[name], data=values, seen=seen)
    resized = resizer.resized(
        data.coords,
        observed=observed,
        deterministics={name: new[name] for name in snapshot.deterministics},
        potentials={name: new[name] for name in snapshot.potentials},
        data={name: resizer.replaced.get(var, var) for name, var in snapshot.data.items()},
        constants={name: data.data.get(name, x) for name, x in snapshot.constants.items()},
        given=given,
    )
    if not as_inputs:
        return resized
    for name, (values, _) in data.observed.items():
        if getattr(new[name].owner.op, "ndim_supp", 0):
            raise ModelError("A gap in a vector changes its density, so it cannot be an input.")
        value = as_input(resized, values, new[name].dtype)
        observed[name], given[value] = observed[name]._replace(value=value, seen=None), values
    return maskable(resized)


def refilled(template: Snapshot, original: Snapshot, data: DataSet) -> Snapshot:
    """Return a result of `with_data` on other data of the same shapes."""
    observed, given = dict(template.observed), dict(template.given)
    for name, (values, seen) in data.observed.items():
        x = observed[name] = observed[name]._replace(data=values, seen=None if seen.all() else seen)
        given[x.value], given[x.shown] = values, seen.astype(float)
    given |= {template.data[name]: x for name, x in data.data.items()}
    lengths = template.lengths.items()
    coords = {
        dim: original.coords[dim] if n == original.lengths[dim] else None for dim, n in lengths
    }
    return replace(
        template,
        observed=observed,
        given=given,
        coords=coords | data.coords,
        constants={name: data.data.get(name, x) for name, x in template.constants.items()},
    )
