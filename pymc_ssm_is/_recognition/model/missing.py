"""Rejoin the observed variables that PyMC splits at their gaps, and hide parts of them."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import PartialObservedRV
from pytensor.graph import Variable
from pytensor.graph.traversal import graph_inputs

from ..._arrays import Mask
from ..._hints import shown_of
from .snapshot import Observed, Snapshot


def filled(data: np.ndarray, seen: Mask) -> np.ndarray:
    """Return the seen values in their places, with a valid observation in the gaps."""
    out = np.ones(seen.shape, dtype=data.dtype)
    if data.size:
        out[...] = data[0] if data.ndim > 1 else data.flat[0]
    out[seen] = data.ravel()
    return out


def whole(snapshot: Snapshot, name: str) -> Observed:
    """Return an observed variable that PyMC split, as the user wrote it."""
    part = snapshot.observed[f"{name}_observed"]
    seen = ~snapshot.gaps(name)
    node = part.dist.owner
    if isinstance(node.op, PartialObservedRV):
        return Observed(node.inputs[0], filled(part.data, seen), seen=seen)
    # PyMC has indexed each parameter by the mask, as its last step.
    parameters = [x.owner.inputs[0] for x in node.op.dist_params(node)]
    size = seen.shape[: seen.ndim - node.op.ndim_supp]
    dist = node.op.make_node(node.inputs[0], size, *parameters).default_output()
    return Observed(dist, filled(part.data, seen), seen=seen)


def restored(snapshot: Snapshot) -> Snapshot:
    """Return the model with each observed variable whole, unless another reads its gaps."""
    graphs = [*snapshot.distributions, *snapshot.potentials.values()]
    read = set().union(*map(snapshot.reads, graphs))
    observed = {}
    dropped = set()
    for name, x in snapshot.observed.items():
        stem = snapshot.whole_name(name)
        if stem is not None and f"{stem}_unobserved" not in read:
            observed[stem] = whole(snapshot, stem)
            dropped.add(f"{stem}_unobserved")
        else:
            observed[name] = x

    def stays(var: Variable) -> bool:
        return not snapshot.ancestors([var]) & dropped

    stems = [x.removesuffix("_unobserved") for x in dropped]
    drawn = {snapshot.deterministics[x]: observed[x].dist for x in stems}
    of_observed = {
        name: snapshot.evaluator.rebuild([x], drawn)[0]
        for name, x in snapshot.deterministics.items()
        if name not in stems and not stays(x)
    }
    return replace(
        snapshot,
        of_observed={k: x for k, x in of_observed.items() if stays(x)},
        free={k: x for k, x in snapshot.free.items() if stays(x.placeholder)},
        observed=observed,
        deterministics={k: x for k, x in snapshot.deterministics.items() if stays(x)},
    )


def as_input(snapshot: Snapshot, value: np.ndarray, dtype: str | None = None) -> Variable:
    """Return a new input for `Snapshot.given`."""
    var = pt.tensor(dtype=dtype or str(value.dtype), shape=value.shape)
    snapshot.evaluator.known[var] = value
    return var


def maskable(snapshot: Snapshot) -> Snapshot:
    """Return the model with an input for each observed variable that says which elements count."""
    observed = {}
    given = dict(snapshot.given)
    for name, x in snapshot.observed.items():
        shown = as_input(snapshot, np.ones(x.data.shape))
        observed[name] = x._replace(shown=shown)
        given[shown] = np.ones(x.data.shape)
    return replace(snapshot, observed=observed, given=given)


def blind_to_hidden(snapshot: Snapshot) -> Snapshot:
    """Return a `maskable` model that does not read its hidden data either; see `mark_as_shown`."""
    new = {
        x: snapshot.observed[name].shown
        for x in graph_inputs(snapshot.distributions)
        if (name := shown_of(x))
    }
    if not new:
        return snapshot

    def copied(var: Variable) -> Variable:
        return snapshot.evaluator.rebuild([var], new)[0]

    return replace(
        snapshot,
        observed={k: x._replace(dist=copied(x.dist)) for k, x in snapshot.observed.items()},
        deterministics={k: copied(x) for k, x in snapshot.deterministics.items()},
    )


def showing(snapshot: Snapshot, masks: Mapping[str, Mask]) -> Snapshot:
    """Return a `maskable` model in which only these elements count."""
    given = {snapshot.observed[name].shown: x.astype(float) for name, x in masks.items()}
    return replace(snapshot, given=snapshot.given | given)
