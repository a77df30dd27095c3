"""A tape, and what writes one."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..._arrays import Array, Index, Ints
from ..._kernels.numerics import tape
from ..._kernels.numerics.tape import FIRST, RESULT, SECOND, VALUE, WORK_ROWS, Kind
from ..latents.affine_maps import numbered

#: Beyond this many slots, NumPy's loops make up for the cost of its calls.
_MOST_SLOTS = 100_000


class Tape(NamedTuple):
    """A function of one vector, for one thread. Its first output is a scalar, called the rest."""

    code: Index
    outputs: Index
    work: Array

    def copy(self) -> "Tape":
        return self._replace(work=self.work.copy())

    def run(self, x: Array) -> tuple[Array, float]:
        """Return the other outputs as one vector, and the rest."""
        out = np.empty(self.outputs.size - 1)
        return out, tape.run(*self, x, out)

    def pull_back(self, out_bar: Array, size: int) -> Array | None:
        """After `run`, return the gradient of the rest plus out_bar . out, if that is finite."""
        gradient = np.empty(size)
        return gradient if tape.pull_back(*self, out_bar, gradient) else None


class UnsupportedError(Exception):
    """The graph is too large, or has an Op that the tape lacks."""


class Recorder:
    """Hands out slots, and lists the operations that fill them."""

    def __init__(self, arguments: int) -> None:
        self.size = arguments
        self._constants: list[tuple[Ints, np.ndarray]] = []
        self._blocks: list[Ints] = []

    def _new(self, shape: tuple[int, ...]) -> Ints:
        first = self.size
        self.size += int(np.prod(shape))
        if self.size > _MOST_SLOTS:
            raise UnsupportedError
        return numbered(shape, first)

    def constant(self, values: ArrayLike) -> Ints:
        slots = self._new(np.shape(values))
        self._constants.append((slots, np.asarray(values, dtype=float)))
        return slots

    def do(self, kind: Kind, a: Ints, b: Ints | None = None) -> Ints:
        a, b = np.broadcast_arrays(a, a if b is None else b)
        result = self._new(a.shape)
        self._blocks.append(np.column_stack([np.full(a.size, kind), result.flat, a.flat, b.flat]))
        return result

    def fold(self, kind: Kind, slots: Ints, axis: Sequence[int] | None) -> Ints:
        """Reduce over some axes, by halving them."""
        if not slots.ndim:  # NumPy lets a scalar be summed along the axis -1, and PyMC's CAR does
            return slots
        axes = range(slots.ndim) if axis is None else axis
        moved = np.moveaxis(slots, axes, range(len(axes)))
        if not moved.size:
            raise UnsupportedError
        left = moved.reshape(-1, *moved.shape[len(axes) :])
        while len(left) > 1:
            half = len(left) // 2
            left = np.concatenate(
                [self.do(kind, left[:half], left[half : 2 * half]), left[2 * half :]]
            )
        return np.asarray(left[0])

    def negated(self, a: Ints) -> Ints:
        return self.do(Kind.SUB, self.constant(0.0), a)

    def absolute(self, a: Ints) -> Ints:
        return self.do(Kind.MAX, a, self.negated(a))

    def is_false(self, a: Ints) -> Ints:
        return self.do(Kind.EQUAL, a, self.constant(0.0))

    def switch(self, condition: Ints, a: Ints, b: Ints) -> Ints:
        otherwise = self.do(Kind.KEEP, b, self.is_false(condition))
        return self.do(Kind.ADD, self.do(Kind.KEEP, a, condition), otherwise)

    def finish(self, outputs: Ints) -> Tape:
        """Return the tape, without the operations that no output needs."""
        needed = np.zeros(self.size, dtype=bool)
        needed[outputs] = True
        blocks = [np.zeros((0, 4), dtype=int)]
        for block in reversed(self._blocks):
            blocks.append(block[needed[block[:, RESULT]]])
            needed[blocks[-1][:, [FIRST, SECOND]]] = True
        work = np.zeros((WORK_ROWS, self.size))
        for slots, values in self._constants:
            work[VALUE, slots] = values
        code = np.ascontiguousarray(np.concatenate(blocks[::-1]), dtype=np.uint32)
        return Tape(code, outputs.astype(np.uint32), work)
