"""A tape, and what writes one."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from ..._arrays import Array, Ints
from ..._kernels.numerics import tape
from ..._kernels.numerics.tape import VALUE, WORK_ROWS, Code, Kind

#: Each slot takes 32 bytes in each thread, and more while it is recorded.
_MOST_SLOTS = 20_000_000
#: The rows of a recorder's table, which has a column for each slot.
_FIRST, _SECOND, _KIND, _DEPTH, _BLOCK = range(5)
#: An operation gives a itself if b is this number.
_NEUTRAL = {Kind.ADD: 0, Kind.SUB: 0, Kind.MUL: 1, Kind.DIV: 1, Kind.POW: 1, Kind.KEEP: 1}
#: A sum of fewer terms than this is not worth gathering for an inner product.
_LONG_SUM = 8


class Tape:
    """A function of one vector, for one thread. Its first output is a scalar, called the rest."""

    def __init__(self, code: Code) -> None:
        self.code = code

    def copy(self) -> "Tape":
        return Tape(self.code._replace(work=self.code.work.copy()))

    @property
    def work(self) -> int:
        """The multiplications in one run, roughly."""
        blocks = self.code.blocks.astype(np.int64)
        return int((blocks[:, tape.STOP] - blocks[:, tape.START]) @ blocks[:, tape.DEPTH])

    def run(self, x: Array) -> tuple[Array, float]:
        """Return the other outputs as one vector, and the rest."""
        out = np.empty(self.code.outputs.size - 1)
        return out, tape.run(*self.code, x, out)

    def pull_back(self, out_bar: Array, size: int) -> Array | None:
        """After `run`, return the gradient of the rest plus out_bar . out, if that is finite."""
        gradient = np.empty(size)
        return gradient if tape.pull_back(*self.code, out_bar, gradient) else None


class UnsupportedError(Exception):
    """The graph is too large, or has an Op that the tape lacks."""


class Recorder:
    """Hands out slots, and lists the operations that fill them."""

    def __init__(self, arguments: int) -> None:
        self.size = 0
        self._table = np.zeros((5, 0), dtype=np.uint32)
        #: NaN for all but the constants.
        self._values = np.zeros(0)
        self._new(Kind.ARGUMENT, (arguments,), depth=0)

    def _new(self, kind: Kind, shape: tuple[int, ...], depth: int = 1) -> Ints:
        """Return the slots of a new block."""
        start, stop = self.size, self.size + math.prod(shape)
        if stop > _MOST_SLOTS:
            raise UnsupportedError
        if stop > self._values.size:
            self._table = np.pad(self._table, [(0, 0), (0, stop)])
            self._values = np.append(self._values, np.full(stop, np.nan))
        self._table[_KIND:, start:stop] = np.array([[kind], [depth], [start]])
        self.size = stop
        return np.arange(start, stop).reshape(shape)

    def _operation(self, kind: Kind, a: Ints, b: Ints, depth: int = 1) -> Ints:
        start = self.size
        result = self._new(kind, np.broadcast(a, b).shape, depth)
        self._table[_FIRST, start : self.size].reshape(result.shape)[...] = a
        self._table[_SECOND, start : self.size].reshape(result.shape)[...] = b
        return result

    def constant(self, values: ArrayLike) -> Ints:
        slots = self._new(Kind.CONSTANT, np.shape(values), depth=0)
        self._values[slots] = values
        return slots

    def known(self, slots: Ints) -> Array | None:
        """Return the values of some slots, if all are constants."""
        is_constant = self._table[_KIND, slots] == Kind.CONSTANT
        return np.asarray(self._values[slots]) if is_constant.all() else None

    def _is_all(self, slots: Ints, value: float) -> bool:
        return bool((self._values[slots] == value).all())

    def do(self, kind: Kind, a: Ints, b: Ints | None = None) -> Ints:
        """Record an operation on each element, unless it changes nothing."""
        if b is None:
            return self._operation(kind, a, a)
        if kind in (Kind.ADD, Kind.MUL) and self._is_all(a, _NEUTRAL[kind]):
            a, b = b, a
        if kind in _NEUTRAL and self._is_all(b, _NEUTRAL[kind]):
            return np.broadcast_to(a, np.broadcast(a, b).shape)
        if kind == Kind.POW and self._is_all(b, 2):
            return np.broadcast_to(self.do(Kind.MUL, a, a), np.broadcast(a, b).shape)
        return self._operation(kind, a, b)

    def in_a_row(self, slots: Ints) -> Ints:
        """Return the same numbers in slots that follow each other."""
        values = self.known(slots)
        return self.do(Kind.COPY, slots) if values is None else self.constant(values)

    def dot_from(self, a: Ints, b: Ints, depth: int) -> Ints:
        """Record inner products, given the first slots of vectors that are `in_a_row`."""
        return self._operation(Kind.DOT, a, b, depth)

    def dot(self, a: Ints, b: Ints) -> Ints:
        """Record the inner products over the last axis. The other axes are broadcast."""
        if not a.shape[-1]:
            return self.constant(np.zeros(np.broadcast_shapes(a.shape[:-1], b.shape[:-1])))
        return self.dot_from(self.in_a_row(a)[..., 0], self.in_a_row(b)[..., 0], a.shape[-1])

    def running(self, kind: Kind, slots: Ints, axis: int) -> Ints:
        """Record a cumulative sum or product, as one block that reads its own results."""
        steps = np.moveaxis(slots, axis, 0)
        later = np.arange(self.size, self.size + steps[1:].size).reshape(steps[1:].shape)
        totals = np.concatenate([steps[:1], later])
        self._operation(kind, totals[:-1], steps[1:])
        return np.moveaxis(totals, 0, axis)

    def fold(self, kind: Kind, slots: Ints, axis: Sequence[int] | None) -> Ints:
        """Reduce over some axes."""
        if not slots.ndim:  # NumPy lets a scalar be summed along the axis -1, and PyMC's CAR does
            return slots
        axes = range(slots.ndim) if axis is None else axis
        moved = np.moveaxis(slots, axes, range(-len(axes), 0))
        kept = moved.shape[: moved.ndim - len(axes)]
        terms = moved.reshape(*kept, math.prod(moved.shape[len(kept) :]))
        if kind == Kind.ADD and not 0 < terms.shape[-1] < _LONG_SUM:
            return self.dot(terms, self.constant(np.ones(terms.shape[-1])))
        if not terms.shape[-1]:
            raise UnsupportedError
        return np.asarray(self.running(kind, terms, -1)[..., -1])

    def negated(self, a: Ints) -> Ints:
        return self.do(Kind.SUB, self.constant(0.0), a)

    def absolute(self, a: Ints) -> Ints:
        return self.do(Kind.MAX, a, self.negated(a))

    def is_false(self, a: Ints) -> Ints:
        return self.do(Kind.EQUAL, a, self.constant(0.0))

    def switch(self, condition: Ints, a: Ints, b: Ints) -> Ints:
        if (holds := self.known(condition)) is not None:
            return np.where(holds, a, b)
        otherwise = self.do(Kind.KEEP, b, self.is_false(condition))
        return self.do(Kind.ADD, self.do(Kind.KEEP, a, condition), otherwise)

    def finish(self, outputs: Ints) -> Tape:
        """Return the tape, without the slots that no output needs."""
        table = self._table[:, : self.size]
        is_needed = table[_KIND] == Kind.ARGUMENT
        is_needed[outputs] = True
        tape.mark_operands(table[:_KIND].copy(), table[_DEPTH].copy(), is_needed)
        place = np.cumsum(is_needed, dtype=np.uint32) - np.uint32(1)
        kind, depth, block = table[_KIND:, is_needed]
        operands = np.ascontiguousarray(place[table[:_KIND, is_needed]])

        starts = np.flatnonzero(np.diff(block, prepend=-1))
        varies = np.logical_or.reduceat(kind[operands % kind.size] != Kind.CONSTANT, starts, axis=1)
        stops = np.append(starts[1:], kind.size)
        blocks = np.column_stack([kind[starts], starts, stops, depth[starts], *varies])
        blocks = np.ascontiguousarray(blocks[depth[starts] > 0], dtype=np.uint32)
        work = np.zeros((WORK_ROWS, kind.size))
        work[VALUE] = self._values[: self.size][is_needed]
        return Tape(Code(blocks, operands, place[outputs], work))
