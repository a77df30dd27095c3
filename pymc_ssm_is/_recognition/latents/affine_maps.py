"""Tensors as sparse linear affine maps in numbered variables.

Variable 0 is the constant 1. Every coefficient is a known weight times an entry of a table that
depends on the hyperparameters, and entry 0 of that table is 1. So the structure of an affine map,
and its zeros, are known without any value of the hyperparameters.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..._arrays import Array, Ints, Mask
from ..._errors import NotMarginalised
from ..._kernels.numerics import ordering
from ..._runtime import memory
from ..._types import Shape

#: Terms in one affine map, and the bytes that recognition needs for each, at the least.
MAX_TERMS, _BYTES = 40_000_000, 200

#: Indexes, reshapes or broadcasts an array, without looking at its values.
Rearrangement = Callable[[np.ndarray], np.ndarray]


def numbered(shape: Shape, start: int = 0) -> Ints:
    """Return an array of this shape that counts up from `start`."""
    return np.arange(start, start + int(np.prod(shape))).reshape(shape)


def unbroadcast(x: np.ndarray) -> np.ndarray:
    """Return a view of length 1 along each axis that broadcasting has made."""
    return np.asarray(x[tuple(slice(None if stride else 1) for stride in x.strides)])


def count_nonzero(x: np.ndarray) -> int:
    """Count the entries that are not 0, without visiting the copies that broadcasting has made."""
    once = unbroadcast(x)
    return int(np.count_nonzero(once)) * (x.size // max(once.size, 1))


def nonzero(x: np.ndarray) -> Ints:
    """Return the flat positions at which an array is not 0, or refuse if they are too many.

    A sparse matrix that is broadcast over time takes memory for its nonzero entries only.
    """
    check_size(count_nonzero(x))
    once = unbroadcast(x)
    found = np.flatnonzero(once)
    if once.size == x.size or not found.size:
        return found
    copies = tuple(n // own for n, own in zip(x.shape, once.shape, strict=True))
    firsts = np.ravel_multi_index(np.unravel_index(found, once.shape), x.shape)
    offsets = np.ravel_multi_index(tuple(np.indices(copies, sparse=True)), x.shape)
    return np.sort(offsets.reshape(-1, 1) + firsts, axis=None, kind="stable")


class Coefficients(NamedTuple):
    """A tensor whose elements are `weight` times the table's `entry`."""

    entry: Ints
    weight: Array

    @classmethod
    def known(cls, values: ArrayLike) -> "Coefficients":
        """Return plain numbers, which no hyperparameter changes."""
        return cls(np.zeros(np.shape(values), dtype=np.int64), np.asarray(values, dtype=float))

    @classmethod
    def joined(cls, parts: "Sequence[Coefficients]") -> "Coefficients":
        """Return the flat concatenation."""
        entry = np.concatenate([x.entry.ravel() for x in parts])
        return cls(entry, np.concatenate([x.weight.ravel() for x in parts]))

    def map(self, rearrange: Rearrangement) -> "Coefficients":
        return Coefficients(np.asarray(rearrange(self.entry)), np.asarray(rearrange(self.weight)))

    def broadcast(self, shape: Shape) -> "Coefficients":
        return self.map(lambda x: np.broadcast_to(x, shape))


@dataclass(frozen=True)
class AffineMap:
    """A tensor as a sum of terms: flat `element` gains weight * table[entry] * `variable`."""

    shape: Shape
    element: Ints
    variable: Ints
    entry: Ints
    weight: Array

    @classmethod
    def of(cls, variables: Ints, scale: Coefficients | None = None) -> "AffineMap":
        """Return the variables times the scale, broadcast against each other."""
        scale = Coefficients.known(1.0) if scale is None else scale
        variable, entry, weight = np.broadcast_arrays(variables, *scale)
        kept = nonzero(weight)
        return cls(variable.shape, kept, variable.flat[kept], entry.flat[kept], weight.flat[kept])

    @classmethod
    def constant(cls, values: Coefficients) -> "AffineMap":
        """Return a tensor that reads no latent."""
        return cls.of(np.array(0), values)

    @classmethod
    def zero(cls, shape: Shape) -> "AffineMap":
        """Return a tensor without terms."""
        none = np.zeros(0, dtype=np.int64)
        return cls(shape, none, none, none, np.zeros(0))

    @classmethod
    def total(cls, shape: Shape, maps: "Iterable[AffineMap]") -> "AffineMap":
        """Add any number of affine maps, element by flat element."""
        parts = [(x.element, x.variable, x.entry, x.weight) for x in (cls.zero(shape), *maps)]
        return cls(shape, *map(np.concatenate, zip(*parts, strict=True)))

    @classmethod
    def joined(cls, maps: "list[AffineMap]") -> "AffineMap":
        """Return the flat concatenation."""
        starts = np.cumsum([0] + [x.size for x in maps]).tolist()
        moved = [x.into(numbered(x.shape, at), ()) for x, at in zip(maps, starts, strict=False)]
        return cls.total((starts[-1],), moved)

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    def select(self, terms: Ints | Mask | slice) -> "AffineMap":
        """Keep these terms only."""
        return AffineMap(
            self.shape,
            self.element[terms],
            self.variable[terms],
            self.entry[terms],
            self.weight[terms],
        )

    def collected(self) -> "AffineMap":
        """Add up the terms that differ in their weights only. Sort all by element and variable."""
        terms = self.select(np.lexsort((self.entry, self.variable, self.element)))
        is_first = np.zeros(terms.weight.size, dtype=bool)
        for key in (terms.element, terms.variable, terms.entry):
            is_first |= np.diff(key, prepend=-1) != 0
        weight = np.bincount(np.cumsum(is_first) - 1, terms.weight).astype(float)
        return replace(terms.select(is_first), weight=weight).select(weight != 0)

    def negated(self) -> "AffineMap":
        return replace(self, weight=-self.weight)

    def muted(self) -> "AffineMap":
        """Return zero, as an affine map that still reads the same variables."""
        return replace(self, weight=np.zeros(self.weight.size))

    def take(self, positions: Ints) -> "AffineMap":
        """Return the elements at these flat positions. Position -1 is zero."""
        check_size(np.size(positions))  # which may be a broadcast view, and is about to be copied
        flat = np.ravel(positions)
        counts = np.append(np.bincount(self.element, minlength=self.size), 0)
        starts = np.cumsum(counts) - counts
        wanted = counts[flat]
        check_size(int(wanted.sum()))
        element = np.repeat(np.arange(flat.size), wanted)
        # Each new term is one of its source element's, which are found by sorting.
        within = np.arange(element.size) - np.repeat(np.cumsum(wanted) - wanted, wanted)
        terms = np.argsort(self.element, kind="stable")[starts[flat][element] + within]
        return replace(self.select(terms), shape=np.shape(positions), element=element)

    def map(self, rearrange: Rearrangement) -> "AffineMap":
        """Move the elements as this function moves those of an array. It may give -1 for zero."""
        return self.take(rearrange(numbered(self.shape)))

    def broadcast(self, shape: Shape) -> "AffineMap":
        return self if shape == self.shape else self.map(lambda x: np.broadcast_to(x, shape))

    def into(self, positions: Ints, shape: Shape) -> "AffineMap":
        """Add each element to its flat position in a new tensor."""
        element = np.broadcast_to(positions, self.shape).flat[self.element]
        return AffineMap(shape, element, self.variable, self.entry, self.weight)

    def sum(self, axes: tuple[int, ...]) -> "AffineMap":
        axes = tuple(axis % len(self.shape) for axis in axes)
        kept = tuple(n for axis, n in enumerate(self.shape) if axis not in axes)
        return self.into(np.expand_dims(numbered(kept), axes), kept)

    def substitute(self, table: Array, values: Array) -> None:
        """Add term after term to `values` (variables, paths), whose rows are the elements too."""
        ordering.substitute(
            np.ascontiguousarray(self.element),
            np.ascontiguousarray(self.variable),
            np.ascontiguousarray(self.entry),
            np.ascontiguousarray(self.weight),
            table if table.ndim > 1 else table[:, None].copy(),
            values,
        )

    def at(self, table: Array, values: Array) -> Array:
        """Return (size, paths), given the values (variables, paths)."""
        read, place = np.unique(self.variable, return_inverse=True)
        work = np.zeros((self.size + read.size, values.shape[1]))
        work[self.size :] = values[read]
        replace(self, variable=self.size + place).substitute(table, work)
        return work[: self.size]

    def __add__(self, other: "AffineMap") -> "AffineMap":
        shape = np.broadcast_shapes(self.shape, other.shape)
        return AffineMap.total(shape, [self.broadcast(shape), other.broadcast(shape)])


def excess(terms: int) -> str | None:
    """Return why an affine map of so many terms cannot be held, or None if it can."""
    if terms > MAX_TERMS:
        return f"{terms:,} coefficients, above the limit of {MAX_TERMS:,}"
    if lack := memory.shortage(_BYTES * terms):
        return f"{terms:,} coefficients, which {lack}"
    return None


def check_size(terms: int) -> None:
    """Refuse an affine map that would not fit in memory."""
    if reason := excess(terms):
        raise NotMarginalised(
            f"The latent part of the model has {reason}. Use a shorter series or a smaller state, "
            "and avoid sums over a whole latent series."
        )
