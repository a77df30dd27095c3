"""One model on other data, which may differ in length and in gaps.

Recognition takes longer than a small fit. So data sets of the same shapes can share a *template*,
in which the data are inputs and not constants.
"""

from collections.abc import Collection
from dataclasses import replace

import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors

from .._errors import ModelError
from .._recognition.model.missing import as_input, maskable
from .._recognition.model.snapshot import Snapshot
from .data_sets import DataSet
from .resizer import CannotResize, Resizer


def _grow_to(resizer: Resizer, data: DataSet) -> None:
    """Tell the resizer the shape of each array."""
    variables = resizer.snapshot.data | resizer.graphs
    for name, array in data.arrays.items():
        old = resizer.evaluator.shape(variables[name])
        for axis, length in enumerate(array.shape):
            if not resizer.grow((variables[name], axis), length - old[axis]):
                raise ModelError(
                    f"'{name}' has the shape {array.shape}, which does not fit the rest of the "
                    "data set. Give every variable one value per time."
                )


def _new_graphs(resizer: Resizer, data: DataSet, priors: Collection[str]) -> dict[str, Variable]:
    """Return all graphs at their new lengths, or say which variable cannot follow."""
    snapshot = resizer.snapshot
    new = {}
    for name, graph in resizer.graphs.items():
        changes = any(resizer.gains(graph))
        try:
            new[name] = resizer.new(graph)
            if changes and name in snapshot.observed and name not in data.observed:
                raise CannotResize("data of another length. Give its values in the data set too.")
            if changes and name in priors:
                resizer.new(snapshot.free[name].placeholder)  # which raises the reason
        except CannotResize as error:
            raise ModelError(
                f"'{name}' cannot take this length, because it reads {error}"
            ) from None
    return new


def _with_observations_as_inputs(snapshot: Snapshot, data: DataSet) -> Snapshot:
    """Return the model with inputs for these observations, and for the masks of all."""
    observed = dict(snapshot.observed)
    given = dict(snapshot.given)
    for name, (values, _) in data.observed.items():
        dist = observed[name].dist
        if getattr(dist.owner.op, "ndim_supp", 0):
            raise ModelError("A gap in a vector changes its density, so it cannot be an input.")
        value = as_input(snapshot, values, dist.dtype)
        observed[name] = observed[name]._replace(value=value, seen=None)
        given[value] = values
    return maskable(replace(snapshot, observed=observed, given=given))


def with_data(snapshot: Snapshot, latents: list[str], data: DataSet, as_inputs: bool) -> Snapshot:
    """Return the model on these data. With `as_inputs`, it is a template for `refilled`."""
    priors = {name: x.dist for name, x in snapshot.free.items() if name not in latents}
    graphs = priors | snapshot.deterministics | snapshot.potentials
    graphs |= {name: x.dist for name, x in snapshot.observed.items()}
    resizer = Resizer(snapshot, latents, graphs, keep_past=False)
    _grow_to(resizer, data)

    read_by_priors = set(ancestors(list(priors.values())))
    if as_inputs and any(snapshot.data[name] in read_by_priors for name in data.data):
        raise ModelError("The data set the initial point, so they cannot be inputs.")
    given = {}
    for name, array in data.data.items():
        var = snapshot.data[name]
        if as_inputs:
            given[resizer.replaced.setdefault(var, resizer.stand_in(var, array))] = array
        else:
            resizer.replaced[var] = pt.constant(array, name=name)

    new = _new_graphs(resizer, data, priors)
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
    return _with_observations_as_inputs(resized, data) if as_inputs else resized


def refilled(template: Snapshot, original: Snapshot, data: DataSet) -> Snapshot:
    """Return a template on other data of the same shapes."""
    observed = dict(template.observed)
    given = dict(template.given)
    for name, (values, seen) in data.observed.items():
        x = observed[name] = observed[name]._replace(data=values, seen=None if seen.all() else seen)
        given[x.value] = values
        given[x.shown] = seen.astype(float)
    given |= {template.data[name]: x for name, x in data.data.items()}
    kept_coords = {
        dim: original.coords[dim] if length == original.lengths[dim] else None
        for dim, length in template.lengths.items()
    }
    return replace(
        template,
        observed=observed,
        given=given,
        coords=kept_coords | data.coords,
        constants={name: data.data.get(name, x) for name, x in template.constants.items()},
    )
