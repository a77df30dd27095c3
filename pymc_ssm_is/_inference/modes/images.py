"""A mode with its signs changed, or its labels swapped. The likelihood may be the same there."""

import itertools
import math
from collections import defaultdict
from collections.abc import Collection, Iterator
from typing import Any, Literal, NamedTuple

import numpy as np
from pymc.logprob.transforms import CircularTransform, LogTransform

from ..._arrays import Array, Ints
from ..._objective.unconstrained import Unconstrained
from ..._recognition.model.snapshot import Snapshot
from ..._types import Point

Symmetry = Literal["signs", "labels"]
#: Two searches end at the same values to within this share of the distance between two labels.
_SAME_VALUES = 0.01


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


def _swaps(snapshot: Snapshot, point: Point) -> Iterator[Point]:
    """Yield a point with two labels swapped: along axes of one length, or between equal priors."""
    by_length: dict[int, Point] = defaultdict(dict)
    both_ways: dict[int, Point] = defaultdict(dict)  # as a transition matrix needs
    by_prior = defaultdict(list)
    for name, value in point.items():
        by_prior[_prior_of(snapshot, name)].append(name)
        for length in set(value.shape) - {0, 1}:
            order = [1, 0, *range(2, length)]
            by_length[length][name] = value.take(order, axis=value.shape.index(length))
            if value.shape[-2:] == (length, length):
                both_ways[length][name] = value[..., order, :][..., order]
    alike = [{x[0]: point[x[1]], x[1]: point[x[0]]} for x in by_prior.values() if len(x) > 1]
    together = [{k: x for pair in alike for k, x in pair.items()}] if len(alike) > 1 else []
    with_matrices = [by_length[length] | x for length, x in both_ways.items()]
    for changed in itertools.chain(with_matrices, by_length.values(), together, alike):
        yield point | changed


def images(objective: Unconstrained[Any], mode: Array, offsets: Collection[str]) -> list[Image]:
    """Return the images of a mode. The hyperparameters among `offsets` only shift the signals."""
    found = []
    every = objective.space.hyperparameters
    for elements in _sign_changes(objective, [x for x in every if x not in offsets]):
        x = mode.copy()
        x[elements] *= -1
        found.append(Image(x, "signs"))
    swapped = map(objective.unconstrain, _swaps(objective.space.snapshot, objective.natural(mode)))
    # Values that must be in order have no such image.
    return found + [Image(x, "labels") for x in swapped if np.isfinite(x).all()]


def is_relabelled(objective: Unconstrained[Any], x: Array, other: Array) -> bool:
    """Return whether some hyperparameter has the same values at two points, in another order."""

    def is_reordered(a: Array, b: Array) -> bool:
        change = abs(a - b).max(initial=0.0)
        return bool(
            abs(np.sort(a, None) - np.sort(b, None)).max(initial=0.0) < _SAME_VALUES * change
        )

    first, second = objective.natural(x), objective.natural(other)
    return any(is_reordered(value, second[name]) for name, value in first.items())


def nearest_turn(objective: Unconstrained[Any], x: Array, centre: Array) -> Array:
    """Return one vector or many, with each angle moved by whole turns to lie nearest a centre."""
    free = objective.space.snapshot.free
    angles = [k for k, y in free.items() if isinstance(y.transform, CircularTransform)]
    turns = np.isin(objective.owners, angles) * np.round((x - centre) / math.tau)
    return np.asarray(x - math.tau * turns)
