"""PyTensor's Ops in terms of the operations of a tape."""

import functools
import itertools
from collections.abc import Callable, Sequence

import numpy as np
from pymc.logprob.utils import CheckParameterValue
from pytensor.compile.ops import TypeCastingOp
from pytensor.graph import Apply
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.basic import ScalarFromTensor, TensorFromScalar
from pytensor.tensor.elemwise import CAReduce, Elemwise
from pytensor.tensor.extra_ops import CumOp

from ..._arrays import Ints
from ..._kernels.numerics.tape import Kind
from ..._ops.covariance import StackOp
from ..latents.index_ops import core_op
from . import matrices
from .recorder import Recorder, UnsupportedError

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
    **{"Sin": Kind.SIN, "Cos": Kind.COS, "Erf": Kind.ERF, "Erfc": Kind.ERFC},
}
#: For truth values only: on whole numbers these Ops work bit by bit.
_LOGIC = {"AND": Kind.MUL, "OR": Kind.MAX}


def _composites(r: Recorder) -> dict[str, Callable[..., Ints]]:
    """Return the scalar Ops that are written in terms of others."""

    def sign(a: Ints) -> Ints:
        zero = r.constant(0.0)
        return r.do(Kind.SUB, r.do(Kind.LESS, zero, a), r.do(Kind.LESS, a, zero))

    def minimum(a: Ints, b: Ints) -> Ints:
        return r.negated(r.do(Kind.MAX, r.negated(a), r.negated(b)))

    return {
        "Neg": r.negated,
        "Abs": r.absolute,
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
        "IsInf": lambda a: r.do(Kind.EQUAL, r.absolute(a), r.constant(np.inf)),
    }


def _folded_kind(node: Apply) -> Kind | None:
    name = type(node.op.scalar_op).__name__
    is_logic = all(x.dtype == "bool" for x in node.inputs)
    if node.outputs[0].dtype == "bool" and name in ("Add", "Sub"):  # which do not count past 1
        return None
    return (_KINDS | _LOGIC if is_logic else _KINDS).get(name)


def _elementwise(r: Recorder, node: Apply, args: list[Ints]) -> Ints:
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
    raise UnsupportedError


def _softmax(r: Recorder, a: Ints, axis: int | Sequence[int] | None) -> Ints:
    axes = tuple(range(a.ndim) if axis is None else np.atleast_1d(axis).tolist())
    top = np.expand_dims(r.fold(Kind.MAX, a, axes), axes)
    powers = r.do(Kind.EXP, r.do(Kind.SUB, a, top))
    return r.do(Kind.DIV, powers, np.expand_dims(r.fold(Kind.ADD, powers, axes), axes))


def _of_matrices(r: Recorder, node: Apply, args: list[Ints]) -> Ints:
    """Record a factorisation or a solve."""
    op = core_op(node)
    name = type(op).__name__
    if op == StackOp("root"):
        return matrices.cholesky(r, args[0], may_be_singular=True)
    if name == "Cholesky" and op.lower:
        return matrices.cholesky(r, args[0], may_be_singular=False)
    if name != "SolveTriangular" or op.unit_diagonal:
        raise UnsupportedError
    matrix, right = args
    if op.b_ndim == 1:
        return matrices.solve_triangular(r, matrix, right[..., None], op.lower)[..., 0]
    return matrices.solve_triangular(r, matrix, right, op.lower)


def computed(r: Recorder, node: Apply, args: list[Ints]) -> Ints:
    """Record a node that does more than move elements."""
    op = node.op
    name = type(core_op(node)).__name__
    if isinstance(op, CheckParameterValue):
        holds = functools.reduce(functools.partial(r.do, Kind.MUL), args[1:])
        return r.switch(holds, args[0], r.constant(-np.inf))
    if isinstance(op, CheckAndRaise | TypeCastingOp | ScalarFromTensor | TensorFromScalar):
        return args[0]
    if isinstance(op, Elemwise):
        return _elementwise(r, node, args)
    if isinstance(op, CAReduce) and (kind := _folded_kind(node)) is not None:
        return r.fold(kind, args[0], op.axis)
    if name == "Dot" and min(x.ndim for x in args) >= 2:
        return r.fold(Kind.ADD, r.do(Kind.MUL, args[0][..., None], args[1][..., None, :, :]), [-2])
    if name == "Softmax" and op is core_op(node):
        return _softmax(r, args[0], op.axis)
    if isinstance(op, CumOp) and op.axis is not None:
        step = functools.partial(r.do, Kind.ADD if op.mode == "add" else Kind.MUL)
        return np.stack([*itertools.accumulate(np.moveaxis(args[0], op.axis, 0), step)], op.axis)
    return _of_matrices(r, node, args)


def increased(r: Recorder, base: Ints, places: Ints, increase: Ints) -> Ints:
    """Record x[index].inc(y), given the flat positions of that index."""
    if np.unique(places).size < places.size:
        raise UnsupportedError
    result = base.flatten()
    result[places] = r.do(Kind.ADD, result[places], increase)
    return result.reshape(base.shape)
