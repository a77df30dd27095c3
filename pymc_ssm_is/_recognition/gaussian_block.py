"""The hyperparameters that are jointly Gaussian given the others, and the rest of the model.

Such a *block* is mostly a series that could not be integrated out. The rest reads it through its
*signals*: the last tensors on each way through the graph that are still affine in it.
"""

import math
from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Apply, Variable
from pytensor.graph.traversal import toposort

from .._arrays import Array, Ints
from .._errors import NotMarginalised
from .build import RULES
from .latents.affine_maps import AffineMap, numbered
from .latents.distribution_rules import STATIC
from .latents.selection import is_series
from .latents.tracer import Tracer
from .lowering.packing import CoefficientTable
from .lowering.readout import CoordinateReadout
from .lowering.variables import Variables
from .model.snapshot import PRIVATE, Free, Snapshot
from .partition import Partition
from .precision import fields, repeats, tables
from .precision.prior import in_coordinates

SIGNALS = f"{PRIVATE}signals"
_NO_TERMS = repeats.CountedTerms(np.zeros((0, 1), dtype=np.int64), [], np.zeros(0))


class GaussianBlock(NamedTuple):
    """A model that is cut at the signals."""

    names: list[str]
    #: The other hyperparameters. Its pieces are the inputs of the block's tables.
    outer: Partition
    #: The same and then `SIGNALS`, with the model's own pieces and all its other densities.
    inner: Partition
    layout: tables.Layout
    readout: CoordinateReadout
    #: As a vector in terms of the model's variables, and at its initial point.
    signals: Variable
    first_signals: Array
    #: What the densities of `inner` hold of the block's own prior.
    log_constant: Variable | float


def _size(snapshot: Snapshot, names: Collection[str]) -> int:
    return sum(math.prod(snapshot.shape(x)) for x in names)


def _candidates(form: Partition, held: Collection[str]) -> list[str]:
    """Return the hyperparameters whose law may be Gaussian."""

    def may_be(name: str) -> bool:
        x = form.snapshot.free[name]
        is_of_kind = isinstance(x.dist.owner.op, (*STATIC, *fields.FIELDS)) or is_series(x.dist)
        return is_of_kind and x.transform is None and not form.snapshot.is_imputed(name)

    return [x for x in form.hyperparameters if x not in held and may_be(x)]


def _check_scales(tracer: Tracer, node: Apply) -> None:
    """Refuse the few values that keep a node from being affine in many, as the log of an sd does.

    Without them the signals come after that node, and their sites keep their meaning.
    """
    snapshot = tracer.snapshot
    affine = [tracer.latents_in(x) for x in node.inputs if _is_signal(tracer, x)]
    many = max(affine, key=lambda names: _size(snapshot, names), default=[])
    few = set(tracer.latents_in(node.outputs[0])) - set(many)
    if few and 2 * _size(snapshot, few) < _size(snapshot, many):
        raise NotMarginalised("It scales the others.", few)


def _is_signal(tracer: Tracer, var: Variable) -> bool:
    is_float = str(getattr(var.type, "dtype", "")).startswith("float")
    return is_float and tracer.is_latent(var) and tracer.is_affine(var)


def _signals(tracer: Tracer, outputs: list[Variable]) -> list[Variable]:
    """Return the affine tensors that are outputs, or that something not affine reads."""
    found = []
    for node in toposort(outputs):
        if tracer.is_latent(node.outputs[0]) and not _is_signal(tracer, node.outputs[0]):
            _check_scales(tracer, node)
            found += node.inputs
    return [x for x in dict.fromkeys([*found, *outputs]) if _is_signal(tracer, x)]


def _cut(
    form: Partition, others: list[str], outputs: list[Variable], signals: list[Variable], site: Ints
) -> Partition:
    """Return a model of the other hyperparameters and the signals, given the site of each."""
    evaluator = form.snapshot.evaluator
    vector = pt.tensor(SIGNALS, dtype="float64", shape=(int(site.max()) + 1,))
    values = evaluator.known[vector] = np.zeros(vector.type.shape)
    new, start = {}, 0
    for var in signals:
        own = site[numbered(evaluator.shape(var), start)]
        values[own] = evaluator.value(var)
        new[var] = var.type.filter_variable(vector[own].astype(var.dtype))
        start += own.size
    *pieces, rest = evaluator.rebuild(outputs, new)
    flat = Free(vector, pm.Flat.dist(shape=vector.type.shape), None, None, False)
    snapshot = replace(form.snapshot, free=form.snapshot.free | {SIGNALS: flat}, potentials={})
    return Partition(
        snapshot=snapshot,
        latents=[],
        hyperparameters=[*others, SIGNALS],
        predictive=[],
        observed=list(snapshot.observed),  # whose densities are in the rest
        pieces=pieces,
        log_constant=rest,
    )


def _build(form: Partition, names: list[str]) -> GaussianBlock:
    """Return the block of these hyperparameters, or raise `NotMarginalised`."""
    snapshot = form.snapshot
    others = [x for x in form.hyperparameters if x not in names]
    if parents := snapshot.ancestors(snapshot.free[x].dist for x in others) & {*names}:
        raise NotMarginalised("Another prior reads it.", parents)
    tracer = Tracer(snapshot, names, (*fields.RULES, *RULES))
    network = tracer.network
    maps = {name: tracer.affine(snapshot.free[name].placeholder) for name in names}
    not_gaussian = [x.owner for x in network.student_t] + [
        x.source.name for x in tracer.transitions
    ]
    if not_gaussian:
        raise NotMarginalised("Its steps are not linear and Gaussian.", not_gaussian)

    rest = form.other_log_likelihood + form.log_prior_factor
    rest += sum(x.sum() for x in form.potentials.values())
    outputs = snapshot.evaluator.flatten([*form.pieces, rest], {}, lambda node: False)
    signals = _signals(tracer, outputs)
    if not signals:
        raise NotMarginalised("Nothing reads it.")
    every = AffineMap.joined([tracer.affine(x) for x in signals])
    variables = Variables.of(network)
    sites, site = repeats.distinct_sites(variables.resolve(every))
    values = AffineMap.joined(list(maps.values()))
    prior = in_coordinates(network, variables, sites, values, _NO_TERMS, _NO_TERMS)
    table = CoefficientTable.of(network, prior.rows.entries())
    layout = tables.laid_out(prior.rows, table)

    outputs[-1] += prior.log_constant + prior.log_prior_factor
    inner = _cut(form, others, outputs, signals, site)
    outer = replace(inner, hyperparameters=others, pieces=table.inputs, log_constant=0.0, memory={})
    readout = tables.readout(prior.rows, table, layout.place, {k: x.shape for k, x in maps.items()})
    first = inner.initial_point()[SIGNALS]
    vector = pt.concatenate([x.ravel() for x in signals])[np.unique(site, return_index=True)[1]]
    return GaussianBlock(names, outer, inner, layout, readout, vector, first, prior.log_constant)


def _largest(form: Partition, names: list[str]) -> GaussianBlock | None:
    """Give up the smallest variable at fault, until the others are a block."""
    while names:
        try:
            return _build(form, names)
        except NotMarginalised as error:
            guilty = [x for x in names if x in error.culprits] or names
            names.remove(min(guilty, key=lambda x: _size(form.snapshot, [x])))
    return None


def gaussian_block(form: Partition, held: Collection[str]) -> GaussianBlock | None:
    """Return the largest block that is found among the hyperparameters, but for those `held`."""
    names = _candidates(form, held)
    if form.snapshot.given:  # whose values the block would hold on to
        return _largest(form, names)
    return form.remembered(("block", *names), lambda: _largest(form, names))
