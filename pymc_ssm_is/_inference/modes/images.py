"""A mode with its signs changed, or its labels swapped. The likelihood may be the same there."""

import itertools
from collections import defaultdict
from collections.abc import Collection, Iterator
from typing import Any, Literal, NamedTuple

import numpy as np
from pymc.logprob.transforms import LogTransform

from ..._arrays import Array, Ints
from ..._objective.unconstrained import Unconstrained
from ..._recognition.model.snapshot import Snapshot

Symmetry = Literal["signs", "labels"]


class Image(NamedTuple):
    x: Array
    symmetry: Symmetry


def _sign_changes(objective: Unconstrained[Any], names: list[str]) -> Iterator[Ints]:
    """Yield elements that may change sign together: of all variables, of one, or of a column."""
    free = objective.space.snapshot.free
    signed = [
        objective.positions(x) for x in names if not isinstance(free[x].transform, LogTransform)
    ]
    unbounded = [x for x in signed if not objective.transformed[x].any()]
    if len(unbounded) > 1:
        yield np.concatenate(unbounded, axis=None)
    for positions in signed:
        yield positions.ravel()
        if positions.ndim > 1 and min(positions.shape) > 1:
            yield positions.take(0, axis=np.argmin(positions.shape)).ravel()


def _prior_of(snapshot: Snapshot, name: str) -> tuple[object, ...]:
    """Return a key that variables with the same prior share."""
    node = snapshot.free[name].dist.owner
    values = (snapshot.evaluator.value(x) for x in node.inputs)
    parameters = tuple(x.tobytes() for x in values if isinstance(x, np.ndarray))
    return type(node.op), snapshot.shape(name), parameters


def _swaps(objective: Unconstrained[Any], names: list[str]) -> Iterator[tuple[Ints, Ints]]:
    """Yield elements that may change places: along axes of one length, or for equal priors."""
    by_length, by_prior = defaultdict(list), defaultdict(list)
    for name in names:
        positions = objective.positions(name)
        by_prior[_prior_of(objective.space.snapshot, name)].append(positions.ravel())
        for length in set(positions.shape) - {0, 1}:
            axis = positions.shape.index(length)
            by_length[length].append([positions.take(i, axis=axis).ravel() for i in (0, 1)])
    alike = [x[:2] for x in by_prior.values() if len(x) > 1]
    together = [alike] if len(alike) > 1 else []
    for pairs in itertools.chain(by_length.values(), together, ([x] for x in alike)):
        first, second = map(np.concatenate, zip(*pairs, strict=True))
        yield first, second


def images(objective: Unconstrained[Any], mode: Array, offsets: Collection[str]) -> list[Image]:
    """Return the images of a mode. The hyperparameters among `offsets` only shift the signals."""
    found = []
    every = objective.space.hyperparameters
    for elements in _sign_changes(objective, [x for x in every if x not in offsets]):
        x = mode.copy()
        x[elements] *= -1
        found.append(Image(x, "signs"))
    for first, second in _swaps(objective, every):
        x = mode.copy()
        x[first], x[second] = mode[second], mode[first]
        found.append(Image(x, "labels"))
    return found
