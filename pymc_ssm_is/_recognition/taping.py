"""Unroll a small PyTensor graph into the scalar operations of `_kernels.numerics.tape`.

Each tensor becomes an array of slot numbers. An Op that only moves elements is done on those
numbers, once, and leaves no operation behind.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from pymc.logprob.utils import CheckParameterValue
from pytensor.compile.ops import TypeCastingOp
from pytensor.graph import Apply, Variable
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.elemwise import CAReduce, Elemwise

from .._arrays import Array, Index, Ints
from .._graph.evaluator import Evaluator
from .._kernels.numerics import tape
from .._kernels.numerics.tape import FIRST, RESULT, SECOND, VALUE, WORK_ROWS, Kind
from .latents.forms import numbered
from .latents.index_ops import core_op, increment, movement

#: Beyond this many slots, NumPy's loops make up for the cost of its calls.
_MOST_SLOTS = 100_000

#: By the name of PyTensor's scalar Op. One with more than two arguments is folded.
_KINDS = {
    **{"Add": Kind.ADD, "Sub": Kind.SUB, "Mul": Kind.MUL, "TrueDiv": Kind.DIV, "Pow": Kind.POW},
    **{"LT": Kind.LESS, "LE": Kind.AT_MOST, "EQ": Kind.EQUAL},
    **dict.fromkeys(("Maximum", "ScalarMaximum"), Kind.MAX),
}
_OF_ONE = {
    **{"Exp": Kind.EXP, "Expm1": Kind.EXPM1, "Log": Kind.LOG, "Log1p": Kind.LOG1P},
    **{"Sqrt": Kind.SQRT, "Sigmoid": Kind.SIGMOID, "Softplus": Kind.SOFTPLUS},
    **{"Tanh": Kind.TANH, "GammaLn": Kind.GAMMALN},
}
#: For truth values only: on whole numbers these Ops work bit by bit.
_LOGIC = {"AND": Kind.MUL, "OR": Kind.MAX}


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


class _UnsupportedError(Exception):
    """The graph is too large, or has an Op that the tape lacks."""


class _Recorder:
    """Hands out slots, and lists the operations that fill them."""

    def __init__(self, arguments: int) -> None:
        self.size = arguments
        self._constants: list[tuple[Ints, np.ndarray]] = []
        self._blocks: list[Ints] = []

    def _new(self, shape: tuple[int, ...]) -> Ints:
        first = self.size
        self.size += int(np.prod(shape))
        if self.size > _MOST_SLOTS:
            raise _UnsupportedError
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
        axes = range(slots.ndim) if axis is None else axis
        moved = np.moveaxis(slots, axes, range(len(axes)))
        if not moved.size:
            raise _UnsupportedError
        left = moved.reshape(-1, *moved.shape[len(axes) :])
        while len(left) > 1:
            half = len(left) // 2
            left = np.concatenate(
                [self.do(kind, left[:half], left[half : 2 * half]), left[2 * half :]]
            )
        return np.asarray(left[0])

    def negated(self, a: Ints) -> Ints:
        return self.do(Kind.SUB, self.constant(0.0), a)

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


def _composites(r: _Recorder) -> dict[str, Callable[..., Ints]]:
    """Return the scalar Ops that are written in terms of others."""

    def absolute(a: Ints) -> Ints:
        return r.do(Kind.MAX, a, r.negated(a))

    def sign(a: Ints) -> Ints:
        zero = r.constant(0.0)
        return r.do(Kind.SUB, r.do(Kind.LESS, zero, a), r.do(Kind.LESS, a, zero))

    def minimum(a: Ints, b: Ints) -> Ints:
        return r.negated(r.do(Kind.MAX, r.negated(a), r.negated(b)))

    return {
        "Neg": r.negated,
        "Abs": absolute,
        "Sign": sign,
        "Minimum": minimum,
        "ScalarMinimum": minimum,
        "Switch": r.switch,
        "Sqr": lambda a: r.do(Kind.MUL, a, a),
        "Reciprocal": lambda a: r.do(Kind.DIV, r.constant(1.0), a),
        "GT": lambda a, b: r.do(Kind.LESS, b, a),
        "GE": lambda a, b: r.do(Kind.AT_MOST, b, a),
        "NEQ": lambda a, b: r.is_false(r.do(Kind.EQUAL, a, b)),
        "IsNan": lambda a: r.is_false(r.do(Kind.EQUAL, a, a)),
        "IsInf": lambda a: r.do(Kind.EQUAL, absolute(a), r.constant(np.inf)),
    }


def _folded_kind(node: Apply) -> Kind | None:
    name = type(node.op.scalar_op).__name__
    is_logic = all(x.dtype == "bool" for x in node.inputs)
    if node.outputs[0].dtype == "bool" and name in ("Add", "Sub"):  # which do not count past 1
        return None
    return (_KINDS | _LOGIC if is_logic else _KINDS).get(name)


def _elementwise(r: _Recorder, node: Apply, args: list[Ints]) -> Ints:
    name = type(node.op.scalar_op).__name__
    if (kind := _folded_kind(node)) is not None:
        return functools.reduce(functools.partial(r.do, kind), args)
    if name in _OF_ONE:
        return r.do(_OF_ONE[name], *args)
    if name in _composites(r):
        return _composites(r)[name](*args)
    if name in ("Cast", "Invert") and node.inputs[0].dtype == "bool":
        return args[0] if name == "Cast" else r.is_false(*args)
    if name == "Cast" and node.outputs[0].dtype == "bool":
        return r.is_false(r.is_false(*args))
    raise _UnsupportedError


def _softmax(r: _Recorder, a: Ints, axis: int | Sequence[int] | None) -> Ints:
    axes = tuple(range(a.ndim) if axis is None else np.atleast_1d(axis).tolist())
    top = np.expand_dims(r.fold(Kind.MAX, a, axes), axes)
    powers = r.do(Kind.EXP, r.do(Kind.SUB, a, top))
    return r.do(Kind.DIV, powers, np.expand_dims(r.fold(Kind.ADD, powers, axes), axes))


def _computed(r: _Recorder, node: Apply, args: list[Ints]) -> Ints:
    """Record a node that does more than move elements."""
    op = node.op
    name = type(core_op(node)).__name__
    if isinstance(op, CheckParameterValue):
        holds = functools.reduce(functools.partial(r.do, Kind.MUL), args[1:])
        return r.switch(holds, args[0], r.constant(-np.inf))
    if isinstance(op, CheckAndRaise | TypeCastingOp):
        return args[0]
    if isinstance(op, Elemwise):
        return _elementwise(r, node, args)
    if isinstance(op, CAReduce) and (kind := _folded_kind(node)) is not None:
        return r.fold(kind, args[0], op.axis)
    if name == "Dot" and min(x.ndim for x in args) >= 2:
        return r.fold(Kind.ADD, r.do(Kind.MUL, args[0][..., None], args[1][..., None, :, :]), [-2])
    if name == "Softmax" and op is core_op(node):
        return _softmax(r, args[0], op.axis)
    raise _UnsupportedError


def _increased(r: _Recorder, base: Ints, places: Ints, increase: Ints) -> Ints:
    """Record x[index].inc(y), given the flat positions of that index."""
    if np.unique(places).size < places.size:
        raise _UnsupportedError
    result = base.flatten()
    result[places] = r.do(Kind.ADD, result[places], increase)
    return result.reshape(base.shape)


def record(
    arguments: Sequence[Variable], outputs: Sequence[Variable], evaluator: Evaluator
) -> Tape | None:
    """Return the tape from the arguments, laid end to end, to the outputs, if there is one.

    The evaluator must know a value of each argument, and all other inputs must be constants.
    """
    shapes = [evaluator.shape(x) for x in arguments]
    starts = np.cumsum([0, *(np.prod(x, dtype=int) for x in shapes)]).tolist()
    slots = {x: numbered(shapes[i], starts[i]) for i, x in enumerate(arguments)}
    r = _Recorder(starts[-1])

    def slots_of(var: Variable) -> Ints:
        if var not in slots:
            slots[var] = r.constant(evaluator.value(var))
        return slots[var]

    def flat(variables: Sequence[Variable]) -> Ints:
        return np.concatenate([slots_of(x) for x in variables], axis=None)

    outputs = evaluator.flatten(list(outputs), {}, lambda node: False)
    try:
        for node in toposort(outputs):
            for var in filter(evaluator.roots, node.outputs):
                if (moved := movement(var, evaluator)) is not None:
                    slots[var] = np.asarray(flat(moved.sources)[moved.positions])
                elif (places := increment(var, evaluator)) is not None:
                    base, increase = map(slots_of, node.inputs[:2])
                    slots[var] = _increased(r, base, places, increase)
                elif all(hasattr(x.type, "dtype") for x in node.inputs):
                    slots[var] = _computed(r, node, [slots_of(x) for x in node.inputs])
                else:
                    raise _UnsupportedError
        return r.finish(flat(outputs))
    except _UnsupportedError:
        return None
