"""The latent variables as a network of scalar definitions, and tensors as linear forms in them.

A *variable* is the constant 1 (number 0), a *shock*, or a *node*, which is a linear form in
variables with lower numbers. Every coefficient is a known weight times an entry of a table that
depends on the hyperparameters. Entry 0 of that table is 1.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from pytensor.graph import Variable

from ..._arrays import Array, Ints
from ..._errors import ModelError
from ..._kernels.numerics import ordering

CONSTANT, NODE, NORMAL, FLAT = range(4)
#: Terms in one linear form. Recognition needs about 200 bytes for each.
MAX_TERMS = 40_000_000


class Declined(ModelError):
    """A model that cannot be treated as long as all of `culprits` are among its latents."""

    def __init__(self, message: str, culprits: Any = ()) -> None:
        super().__init__(message)
        self.culprits = frozenset(culprits)


def numbered(shape: tuple[int, ...], start: int = 0) -> Ints:
    return np.arange(start, start + int(np.prod(shape))).reshape(shape)


class Coefficients(NamedTuple):
    """A tensor whose elements are `weight` times the table's `entry`."""

    entry: Ints
    weight: Array

    @classmethod
    def known(cls, values: Any) -> "Coefficients":
        return cls(np.zeros(np.shape(values), dtype=np.int64), np.asarray(values, dtype=float))

    def map(self, rearrange: Any) -> "Coefficients":
        return Coefficients(np.asarray(rearrange(self.entry)), np.asarray(rearrange(self.weight)))

    def broadcast(self, shape: tuple[int, ...]) -> "Coefficients":
        return self.map(lambda x: np.broadcast_to(x, shape))


@dataclass(frozen=True)
class Form:
    """A tensor as a sum of terms: flat `element` gains weight * table[entry] * `variable`."""

    shape: tuple[int, ...]
    element: Ints
    variable: Ints
    entry: Ints
    weight: Array

    @classmethod
    def of(cls, variables: Ints, scale: Coefficients | None = None) -> "Form":
        """Return the variables times the scale, broadcast against each other."""
        variable, entry, weight = np.broadcast_arrays(variables, *(scale or (0, 1.0)))
        kept = np.flatnonzero(weight != 0)
        return cls(variable.shape, kept, variable.flat[kept], entry.flat[kept], weight.flat[kept])

    @classmethod
    def total(cls, shape: tuple[int, ...], forms: "list[Form]") -> "Form":
        """Add forms, element by flat element."""
        parts = [(x.element, x.variable, x.entry, x.weight) for x in forms]
        return cls(shape, *map(np.concatenate, zip(*parts, strict=True)))

    @classmethod
    def joined(cls, forms: "list[Form]") -> "Form":
        """Return the flat concatenation."""
        starts = np.cumsum([0] + [x.size for x in forms]).tolist()
        moved = [x.into(numbered(x.shape, at), ()) for x, at in zip(forms, starts, strict=False)]
        return cls.total((starts[-1],), moved)

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    def select(self, terms: Any) -> "Form":
        """Keep these terms only."""
        return Form(
            self.shape, *(x[terms] for x in (self.element, self.variable, self.entry, self.weight))
        )

    def muted(self) -> "Form":
        """Return zero, as a form that still reads the same variables."""
        return replace(self, weight=np.zeros(self.weight.size))

    def take(self, positions: Ints) -> "Form":
        """Return the elements at these flat positions. Position -1 is zero."""
        flat = np.ravel(positions)
        counts = np.append(np.bincount(self.element, minlength=self.size), 0)
        starts, wanted = np.cumsum(counts) - counts, counts[flat]
        check_size(int(wanted.sum()))
        element = np.repeat(np.arange(flat.size), wanted)
        within = np.arange(element.size) - np.repeat(np.cumsum(wanted) - wanted, wanted)
        terms = np.argsort(self.element, kind="stable")[starts[flat][element] + within]
        return replace(self.select(terms), shape=np.shape(positions), element=element)

    def map(self, rearrange: Any) -> "Form":
        return self.take(rearrange(numbered(self.shape)))

    def broadcast(self, shape: tuple[int, ...]) -> "Form":
        return self if shape == self.shape else self.map(lambda x: np.broadcast_to(x, shape))

    def into(self, positions: Ints, shape: tuple[int, ...]) -> "Form":
        """Add each element to its flat position in a new tensor."""
        element = np.broadcast_to(positions, self.shape).ravel()[self.element]
        return Form(shape, element, self.variable, self.entry, self.weight)

    def sum(self, axes: tuple[int, ...]) -> "Form":
        axes = tuple(axis % len(self.shape) for axis in axes)
        kept = tuple(n for axis, n in enumerate(self.shape) if axis not in axes)
        return self.into(np.expand_dims(numbered(kept), axes), kept)

    def substitute(self, table: Array, values: Array) -> None:
        """Add term after term to `values` (variables, paths), whose rows are the elements too."""
        ends = (np.ascontiguousarray(x) for x in (self.element, self.variable, self.entry))
        arguments: Any = (
            *ends,
            np.ascontiguousarray(self.weight),
            table if table.ndim > 1 else table[:, None].copy(),
            values,
        )
        ordering.substitute(*arguments)

    def at(self, table: Array, values: Array) -> Array:
        """Return (size, paths), given the values (variables, paths)."""
        read, place = np.unique(self.variable, return_inverse=True)
        work = np.zeros((self.size + read.size, values.shape[1]))
        work[self.size :] = values[read]
        replace(self, variable=self.size + place).substitute(table, work)
        return work[: self.size]

    def __add__(self, other: "Form") -> "Form":
        shape = np.broadcast_shapes(self.shape, other.shape)
        return Form.total(shape, [self.broadcast(shape), other.broadcast(shape)])


def check_size(terms: int) -> None:
    if terms > MAX_TERMS:
        raise ModelError(
            f"The latent part of the model has {terms:,} coefficients, above the limit of "
            f"{MAX_TERMS:,}. Use a shorter series or a smaller state, and avoid sums over a whole "
            "latent series."
        )


class Network:
    def __init__(self) -> None:
        self.size = 1
        # One array for each batch of variables. A node's `chain` is the batch that it came in.
        self.kind: list[Ints] = [np.array([CONSTANT])]
        self.time: list[Ints] = [np.array([0])]
        self.owners: list[str] = [""]
        #: The `element` of these is the number of a node.
        self.definitions: list[Form] = []
        #: Coefficients that must not be negative.
        self.scales: list[Coefficients] = []
        #: Student-t shocks, which are of the kind FLAT here: their owner, numbers and `nu`.
        self.student_t: list[tuple[str, Ints, Variable]] = []
        self.entries = 1
        self.inputs: dict[Variable, Ints] = {}
        #: New entries, and their two factors.
        self.products: list[tuple[Ints, Ints, Ints]] = []

    def _add(self, shape: tuple[int, ...], kind: Any, time: Any, owner: str) -> Ints:
        check_size(int(np.prod(shape)))
        numbers = numbered(shape, self.size)
        self.size += numbers.size
        self.kind.append(np.broadcast_to(kind, shape).ravel())
        self.time.append(np.broadcast_to(time, shape).ravel())
        self.owners.append(owner)
        return numbers

    def shocks(self, shape: tuple[int, ...], owner: str, flat: bool = False) -> Ints:
        return self._add(shape, FLAT if flat else NORMAL, 0, owner)

    def chain(self, shape: tuple[int, ...], owner: str) -> Ints:
        """Add nodes with time along the first axis. Each may read variables of earlier times."""
        return self._add(shape, NODE, np.arange(shape[0]).reshape(-1, *[1] * len(shape[1:])), owner)

    def define(self, nodes: Ints, form: Form) -> None:
        """Add a form to the definition of these nodes."""
        self.definitions.append(form.broadcast(nodes.shape).into(nodes, ()))

    def input(self, var: Variable, shape: tuple[int, ...]) -> Coefficients:
        """Return a tensor that PyTensor will work out."""
        if var not in self.inputs:
            self.inputs[var] = numbered(shape, self.entries)
            self.entries += self.inputs[var].size
        return Coefficients(self.inputs[var], np.ones(shape))

    def table(self, inputs: Sequence[Any], count: int = 1) -> Array:
        """Return (entries, count), given each of `inputs` with or without a first axis."""
        table = np.ones((self.entries, count))
        for entries, value in zip(self.inputs.values(), inputs, strict=True):
            own = np.broadcast_to(value, (count, *entries.shape))
            table[entries.ravel()] = own.reshape(count, entries.size).T
        for new, left, right in self.products:
            table[new] = table[left] * table[right]
        return table

    def multiply(self, a: Coefficients, b: Coefficients) -> Coefficients:
        left, right, weight = np.broadcast_arrays(a.entry, b.entry, a.weight * b.weight)
        entry = np.array(left + right)
        both = (left > 0) & (right > 0) & (weight != 0)
        if both.any():
            pairs, which = np.unique(left[both] * self.entries + right[both], return_inverse=True)
            new = numbered(pairs.shape, self.entries)
            self.products.append((new, *np.divmod(pairs, self.entries)))
            self.entries += new.size
            entry[both] = new[which]
        return Coefficients(np.where(weight == 0, 0, entry), np.array(weight))

    def scale(self, form: Form, by: Coefficients) -> Form:
        shape = np.broadcast_shapes(form.shape, by.weight.shape)
        check_size(int(np.prod(shape)))
        by = by.broadcast(shape)
        # Zeros go first, so that a sparse matrix never meets all the terms of a form.
        form = form.map(lambda x: np.where(by.weight != 0, x, -1))
        factors = by.map(lambda x: x.flat[form.element])
        entry, weight = self.multiply(Coefficients(form.entry, form.weight), factors)
        return Form(shape, form.element, form.variable, entry, weight)

    def apply(self, matrix: Coefficients, vectors: Form) -> Form:
        """Return matrix @ vector over the last axes."""
        return self.scale(vectors.map(lambda x: x[..., None, :]), matrix).sum((-1,))
