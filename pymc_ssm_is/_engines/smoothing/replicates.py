"""Draws of each observation given all the others, to go with its density.

ArviZ reweights predictive draws by `log_likelihood`. That has the latents integrated out, so it
corrects for the hyperparameters alone, and the draws must not have seen their own observation.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors, toposort

from ..._arrays import Array, Ints
from ..._errors import ModelError
from ..._recognition.model.logp import root_among_seen
from ..._recognition.observations.terms import TermBatch
from ..._recognition.state_space import StateSpace
from ..._results.forward_sampling import ForwardSampler, Values
from ..._types import Draws


class Cavities(NamedTuple):
    """The normal law of each term's signals, given all other terms, for some draws."""

    mean: Array  # (draws, terms, signals)
    covariance: Array  # (draws, terms, signals, signals)

    def roots(self) -> Array:
        """Return a root of each covariance, which may be singular."""
        variances, axes = np.linalg.eigh(self.covariance)
        return np.asarray(axes * np.sqrt(np.maximum(variances, 0))[..., None, :])

    def draw(self, rows: Ints, rng: np.random.Generator) -> Array:
        """Return signals (rows, terms, signals) from the laws of these draws."""
        noise = rng.standard_normal((rows.size, *self.mean.shape[1:], 1))
        return np.asarray(self.mean[rows] + (self.roots()[rows] @ noise)[..., 0])


class _Override(NamedTuple):
    """The inputs by which some elements of a tensor are set: which, and to what."""

    where: Variable
    values: Variable


def _rounds(batch: TermBatch) -> Iterator[Ints]:
    """Yield the terms in groups, within which no two read the same element of a tensor."""
    waiting = np.arange(batch.at.size)
    while waiting.size:
        is_free = np.ones(waiting.size, dtype=bool)
        for var in dict.fromkeys(var for var, _ in batch.origins):
            read = np.array([at[waiting] for other, at in batch.origins if other is var])
            first_reader = np.full(read.max() + 1, waiting.size)
            np.minimum.at(first_reader, read, np.arange(waiting.size)[None])
            is_free &= (first_reader[read] == np.arange(waiting.size)).all(axis=0)
        yield waiting[is_free]
        waiting = waiting[~is_free]


def _in_terms_of_signals(space: StateSpace, batch: TermBatch) -> Variable:
    """Return the distribution of a batch's variable, as a graph that reads its signals.

    Those of an MvNormal around a linear mean are its standardised errors, and are not in its graph.
    """
    dist, data = batch.source.dist, batch.source.data
    own = {var for var, _ in batch.origins} - set(ancestors([dist]))
    if not isinstance(dist.owner.op, pm.MvNormal) or len(own) != 1:
        return dist
    (errors,) = own
    root = root_among_seen(dist, space.snapshot.observed[batch.source.name].mask)
    return data + (root * (pm.Normal.dist(shape=data.shape) - errors)[..., None, :]).sum(-1)


class _GivenSignals:
    """Draws the observations of one batch of terms, each given values of its own signals."""

    def __init__(self, space: StateSpace, batch: TermBatch) -> None:
        """Copy the graph of the distribution, with an override on each tensor of signals."""
        self._space, self._batch = space, batch
        snapshot, source = space.snapshot, batch.source
        evaluator = snapshot.evaluator
        self._overrides: dict[Variable, _Override] = {}
        new: dict[Variable, Variable] = {}
        order = {x: i for i, node in enumerate(toposort([source.logp])) for x in node.outputs}
        for var in sorted({var for var, _ in batch.origins}, key=lambda x: order.get(x, -1)):
            shape = evaluator.shape(var)
            own = _Override(
                pt.tensor(dtype="bool", shape=shape), pt.tensor(dtype=var.dtype, shape=shape)
            )
            evaluator.known[own.where] = np.zeros(shape, dtype=bool)
            evaluator.known[own.values] = evaluator.value(var)
            (usual,) = evaluator.rebuild([var], dict(new))
            new[var] = pt.switch(own.where, own.values, usual)
            self._overrides[var] = own
        inputs = [x for pair in self._overrides.values() for x in pair]
        (dist,) = evaluator.rebuild([_in_terms_of_signals(space, batch)], dict(new))
        self._sampler = ForwardSampler(snapshot, source.name, dist, inputs)
        self._rounds = list(_rounds(batch))
        if not evaluator.roots(dist).issuperset(inputs):
            raise ModelError(
                f"'{source.name}' cannot be drawn given the other data, since its density and its "
                "draws read the latents in different ways. Pass its linear predictor to the "
                "distribution as one parameter, or use predictive=False."
            )

    def _values(self, draws: Draws, signals: Array, terms: Ints) -> Values:
        """Return the inputs under which these terms read their signals (draws, terms, signals)."""
        snapshot = self._space.snapshot
        count = len(signals)
        values: dict[str | Variable, np.ndarray] = {**draws}
        for name in self._space.latents:  # what they hold is overridden wherever it counts
            start = snapshot.evaluator.value(snapshot.free[name].placeholder)
            values[name] = np.broadcast_to(start, (count, *start.shape))
        for var, own in self._overrides.items():
            shape = (count, *snapshot.evaluator.shape(var))
            values[own.where], values[own.values] = np.zeros(shape, dtype=bool), np.zeros(shape)
        for i, (var, at) in enumerate(self._batch.origins):
            own = self._overrides[var]
            values[own.where].reshape(count, -1)[:, at[terms]] = True
            values[own.values].reshape(count, -1)[:, at[terms]] = signals[:, terms, i]
        return values

    def __call__(self, draws: Draws, signals: Array, rng: np.random.Generator) -> np.ndarray:
        """Return observations (draws, terms, values in a term)."""
        snapshot, batch = self._space.snapshot, self._batch
        count = len(signals)
        width = batch.data()[0].size
        parts = []
        for terms in self._rounds:
            drawn = self._sampler(snapshot, self._values(draws, signals, terms), count, rng)
            parts.append(drawn.reshape(count, -1, width)[:, batch.at[terms]])
        return np.concatenate(parts, axis=1)[:, np.argsort(np.concatenate(self._rounds))]


def from_signals(
    space: StateSpace, draws: Draws, signals: Array, rng: np.random.Generator
) -> Draws:
    """Return a draw of each observation, given its signals (draws, terms, signals)."""
    out = Draws()
    for batch, numbers in space.observed_batches():
        name, data = batch.source.name, batch.source.data
        key = ("given signals", numbers.start)
        sampler = space.remembered(key, partial(_GivenSignals, space, batch))
        drawn = sampler(draws, signals[:, numbers], rng)
        held = out.get(name, np.zeros((len(signals), *data.shape), dtype=data.dtype))
        out[name] = held.astype(np.result_type(held, drawn))
        out[name].reshape(len(signals), -1, drawn.shape[-1])[:, batch.at] = drawn
    return out
