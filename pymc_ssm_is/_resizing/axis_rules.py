"""Which axes of a graph's tensors grow together.

A link says that appending to one axis appends to another. The rules are narrow: without a link, an
axis that has to grow makes its operation fail, and one that need not grow stays as it is.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import pymc as pm
from pymc.distributions.timeseries import AutoRegressiveRV
from pytensor.graph import Apply, Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.scan.op import Scan
from pytensor.tensor import TensorType
from pytensor.tensor.elemwise import CAReduce
from pytensor.tensor.utils import _parse_gufunc_signature

from .._compat import indices_of
from .._graph.evaluator import Evaluator, is_random
from .._processes.linear_gaussian_rv import LinearGaussianRV, Parameters
from .._processes.markov import is_from_extras, is_regimes, parameters_of
from .._recognition.latents.index_ops import core_op
from .._types import Shape

#: An axis of a variable, or (name, 0) for a dim.
Axis = tuple[Variable | str, int]
RESHAPES = ("Reshape", "JoinDims", "SplitDims", "Repeat")
_SAME_SHAPE = (
    *("CumOp", "Softmax", "LogSoftmax", "StackOp"),
    *("SpecifyShape", "SpecifyAssumptions", "ViewOp", "DeepCopyOp"),
)


class Link(NamedTuple):
    """Two axes that grow together."""

    source: Axis
    #: None if the operation may read all of a longer source, as an index does.
    target: Axis | None
    #: The target gains this much for each element that the source gains.
    ratio: Fraction = Fraction(1)
    #: False for an axis of length 1 that may be there for broadcasting alone.
    mutual: bool = True


def _blocks(shape: Shape) -> dict[int, tuple[int, int]]:
    """Return each axis longer than 1 and the size of its items, by the count of elements before."""
    return {
        math.prod(shape[:axis]): (axis, math.prod(shape[axis + 1 :]))
        for axis, length in enumerate(shape)
        if length > 1
    }


def _is_cholesky_factor(x: Variable) -> bool:
    """Return whether a matrix is one. Its product with a longer vector begins as it did."""
    while x.owner and type(x.owner.op).__name__ in ("DimShuffle", "SpecifyShape"):
        x = x.owner.inputs[0]
    return bool(x.owner) and type(core_op(x.owner)).__name__ == "Cholesky"


class _Rules:
    """The links between the inputs of one node and its last tensor output."""

    def __init__(self, node: Apply, evaluator: Evaluator) -> None:
        self.node = node
        self.evaluator = evaluator
        self.shape = evaluator.shape
        self.tensors = [x for x in node.inputs if isinstance(x.type, TensorType)]
        outputs = [x for x in node.outputs if isinstance(x.type, TensorType)]
        self.out: Variable = outputs[-1] if outputs else None

    def matching(self, x: Variable, pairs: Iterable[tuple[int, int]]) -> Iterator[Link]:
        """Link the pairs of an axis of x and one of the output, unless x is broadcast there."""
        for own, axis in pairs:
            if self.shape(x)[own] == self.shape(self.out)[axis]:
                yield Link((x, own), (self.out, axis), mutual=x.type.shape[own] != 1)

    def broadcast(self, x: Variable, axes: range | None = None) -> Iterator[Link]:
        """Link x to some axes of the output, or to all, from the last one back."""
        axes = range(len(self.shape(self.out))) if axes is None else axes
        return self.matching(x, zip(range(x.ndim)[::-1], axes[::-1], strict=False))

    def batch(self, ndim: int) -> Iterator[Link]:
        """Link every input to the first axes of the output."""
        for x in self.tensors:
            if x.ndim < ndim:
                yield from self.broadcast(x, range(ndim))
            else:
                yield from self.matching(x, ((i, i) for i in range(ndim)))

    def in_order(self, x: Variable, axes: Sequence[int | str]) -> Iterator[Link]:
        """Link each axis of the output to the one of x that is listed for it. "x" is none."""
        return (
            Link((x, own), (self.out, i)) for i, own in enumerate(axes) if not isinstance(own, str)
        )

    def core(self, signature: str, operands: Sequence[Variable]) -> Iterator[Link]:
        """Link the batch axes, and the core axes that have the same name in a gufunc signature."""
        inputs, outputs = _parse_gufunc_signature(signature)
        ndim = len(self.shape(self.out))
        places = list(enumerate(outputs[-1], start=ndim - len(outputs[-1])))
        yield from self.batch(ndim - len(outputs[-1]))
        for x, names in zip(operands, inputs, strict=True):
            own = enumerate(names, start=x.ndim - len(names))
            yield from self.matching(x, ((i, j) for i, a in own for j, b in places if a == b))

    def reshape(self, x: Variable) -> Iterator[Link]:
        """Link axes with equally many elements before them, which run through the same blocks."""
        old, new = self.shape(x), self.shape(self.out)
        if type(self.node.op).__name__ == "Repeat" and len(old) == len(new):
            ratios = [Fraction(b, max(a, 1)) for a, b in zip(old, new, strict=True)]
            yield from (Link((x, i), (self.out, i), ratio) for i, ratio in enumerate(ratios))
            return
        new_blocks = _blocks(new)
        for before, (axis, size) in _blocks(old).items():
            if before in new_blocks:
                new_axis, new_size = new_blocks[before]
                if size and new_size:
                    yield Link((x, axis), (self.out, new_axis), Fraction(size, new_size))

    def index(self, x: Variable) -> Iterator[Link]:
        """Link x, and the indices, to x[indices]."""
        # For each axis of the output, the axis of x and the slice that it comes from, if any.
        sliced: list[tuple[int, slice] | None] = []
        arrays = []
        places = []  # where in `sliced` each index stands that is no slice
        axis = 0
        variables = indices_of(self.node, lambda x: x)
        values = indices_of(self.node, self.evaluator.value)
        for variable, index in zip(variables, values, strict=True):
            if index is None:
                sliced.append(None)
            elif isinstance(index, slice):
                sliced.append((axis, index))
                axis += 1
            elif index.dtype == bool:
                yield from (Link((variable, a), (x, axis + a)) for a in range(index.ndim))
                yield from (Link((x, axis + a), None) for a in range(index.ndim))
                places.append(len(sliced))
                axis += index.ndim
            else:
                if np.ndim(index):
                    yield Link((x, axis), None)
                    arrays.append(variable)
                places.append(len(sliced))
                axis += 1
        sliced += [(i, slice(None)) for i in range(axis, x.ndim)]

        # NumPy puts the axes of the index arrays in their place, or first if they stand apart.
        width = self.out.ndim - len(sliced)
        first = places[0] if len(set(places)) == 1 else 0
        sliced[first:first] = [None] * width
        for array in arrays:
            yield from self.broadcast(array, range(first, first + width))
        for i, item in enumerate(sliced):
            if item is None:
                continue
            own, cut = item
            if cut.step in (None, 1) and (cut.start or 0) >= 0:
                to_end = cut.stop is None or not 0 <= cut.stop < self.shape(x)[own]
                yield Link((x, own), (self.out, i) if to_end else None)

    def update(self, x: Variable, y: Variable) -> Iterator[Link]:
        """Link x to x[...].set(y) or .inc(y), and y too if it fills a slice to the end."""
        yield from self.in_order(x, range(x.ndim))
        indices = indices_of(self.node, self.evaluator.value)
        if all(isinstance(index, slice) or not np.ndim(index) for index in indices):
            cuts = [*indices, *[slice(None)] * (x.ndim - len(indices))]
            axes = [(i, cut) for i, cut in enumerate(cuts) if isinstance(cut, slice)]
            for own, (i, cut) in zip(range(y.ndim)[::-1], axes[::-1], strict=False):
                length = len(range(self.shape(x)[i])[cut])
                to_end = (cut.stop is None or cut.stop < 0) and (cut.start or 0) >= 0
                if to_end and cut.step in (None, 1) and self.shape(y)[own] == length:
                    yield Link((y, own), (self.out, i), mutual=y.type.shape[own] != 1)

    def scan(self) -> Iterator[Link]:
        """Link the time axes of a scan's sequences, buffers and outputs."""
        op, inputs = self.node.op, self.node.inputs
        timed = [*op.outer_seqs(inputs), *op.outer_mitsot(inputs), *op.outer_sitsot(inputs)]
        traced = self.node.outputs[: len(timed) - op.info.n_seqs + op.info.n_nit_sot]
        yield from (Link((x, 0), (traced[0], 0)) for x in (*timed, *traced[1:]))

    def convolution(self) -> Iterator[Link]:
        """Link the batch axes, and the last axis of the longer input."""
        series = max(self.node.inputs[:2], key=lambda x: self.shape(x)[-1])
        yield from self.batch(self.out.ndim - 1)
        yield Link((series, series.ndim - 1), (self.out, self.out.ndim - 1))

    def chain(self) -> Iterator[Link]:
        """Link the series of a Markov chain, and its times to matrices that change by step."""
        op, time = self.node.op, self.out.ndim - 1
        transition = parameters_of(self.out)[0] if is_regimes(op) else self.tensors[0]
        if is_regimes(op):
            yield from self.batch(time)
        is_by_step = is_regimes(op) or getattr(op, "time_varying_P", False)
        axis = transition.ndim - 2 - getattr(op, "n_lags", 1)
        if is_by_step and transition.type.shape[axis] != 1:
            yield Link((transition, axis), (self.out, time))

    def all(self) -> Iterator[Link]:
        """Apply the rule for this kind of node, if there is one."""
        op = self.node.op
        name = type(op).__name__
        if self.out is None or not self.tensors:
            return
        x = self.tensors[0]
        if isinstance(op, LinearGaussianRV):
            p = Parameters(*op.dist_params(self.node))
            time = (self.out, self.out.ndim - 2)
            for parameter, axis in ((p.transition, -3), (p.intercept, -2), (p.root, -3)):
                if self.shape(parameter)[axis] > 1:
                    yield Link((parameter, parameter.ndim + axis), time)
        elif isinstance(op, pm.MvNormal):  # as of a Gaussian process, whose vector may grow
            yield from self.core(op.signature, op.dist_params(self.node))
        elif is_regimes(op) or is_from_extras(op):
            yield from self.chain()
        elif is_random(self.node):
            if not isinstance(op, AutoRegressiveRV):
                yield from self.batch(self.out.ndim - op.ndim_supp)
        elif name == "Elemwise":
            yield from (link for y in self.tensors for link in self.broadcast(y))
        elif name == "Alloc":
            yield from self.broadcast(x)
        elif name == "DimShuffle":
            yield from self.in_order(x, op.new_order)
        elif type(core_op(self.node)).__name__ in _SAME_SHAPE or isinstance(op, CheckAndRaise):
            for y in self.tensors if name == "StackOp" else [x]:
                yield from self.in_order(y, range(y.ndim))
        elif isinstance(op, CAReduce) or name in ("LogSumExp", "LogSumExpOp"):
            gone = range(x.ndim) if op.axis is None else [i % x.ndim for i in op.axis]
            yield from self.in_order(x, [i for i in range(x.ndim) if i not in gone])
        elif name == "Join":
            axis = op.axis if hasattr(op, "axis") else int(self.evaluator.value(x))
            parts = [y for y in self.tensors if y.ndim]
            for y in parts:  # along the axis, only the last part grows
                axes = (i for i in range(y.ndim) if i != axis % y.ndim or y is parts[-1])
                yield from (Link((y, i), (self.out, i)) for i in axes)
        elif name in RESHAPES:
            yield from self.reshape(x)
        elif "IncSubtensor" in name:
            yield from self.update(x, self.node.inputs[1])
        elif "Subtensor" in name:
            yield from self.index(x)
        elif type(core_op(self.node)).__name__ == "Convolve1d":
            yield from self.convolution()
        elif isinstance(op, Scan):
            yield from self.scan()
        elif signature := getattr(op, "gufunc_signature", None) or getattr(op, "signature", None):
            yield from self.core(signature, self.node.inputs)
            if type(core_op(self.node)).__name__ == "Dot" and _is_cholesky_factor(x):
                columns, rows = (x, x.ndim - 1), (self.tensors[1], max(self.tensors[1].ndim - 2, 0))
                yield from (Link(columns, rows), Link(rows, columns))


def links_of(node: Apply, evaluator: Evaluator) -> list[Link]:
    """Return the links between the axes of a node's inputs and outputs."""
    return list(_Rules(node, evaluator).all())
