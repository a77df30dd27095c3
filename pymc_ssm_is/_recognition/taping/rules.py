"""PyTensor's Ops in terms of the operations of a tape."""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
from pymc.logprob.utils import CheckParameterValue
from pytensor.compile.ops import TypeCastingOp
from pytensor.graph import Apply, Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.basic import ScalarFromTensor, TensorFromScalar
from pytensor.tensor.elemwise import CAReduce, Elemwise
from pytensor.tensor.extra_ops import CumOp

from ..._arrays import Ints
from ..._kernels.numerics.tape import Kind
from ..._ops.covariance import StackOp
from ..latents.index_ops import core_op
from ..latents.tracer import scalar_op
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
    **{"Tanh": Kind.TANH, "GammaLn": Kind.GAMMALN, "RoundHalfToEven": Kind.ROUND},
    **{"Sin": Kind.SIN, "Cos": Kind.COS, "Erf": Kind.ERF, "Erfc": Kind.ERFC},
    **{"Erfcx": Kind.ERFCX, "ArcTan": Kind.ARCTAN, "ArcSinh": Kind.ARCSINH},
}
#: For truth values only: on whole numbers these Ops work bit by bit.
_LOGIC = {"AND": Kind.MUL, "OR": Kind.MAX}


def _sign(r: Recorder, a: Ints) -> Ints:
    zero = r.constant(0.0)
    return r.do(Kind.SUB, r.do(Kind.LESS, zero, a), r.do(Kind.LESS, a, zero))


def _minimum(r: Recorder, a: Ints, b: Ints) -> Ints:
    return r.negated(r.do(Kind.MAX, r.negated(a), r.negated(b)))


def _times(r: Recorder, number: float, a: Ints) -> Ints:
    return r.do(Kind.MUL, a, r.constant(number))


def _hyperbolic(combine: Kind, r: Recorder, a: Ints) -> Ints:
    """Record (expm1(a) +- expm1(-a)) / 2."""
    return _times(r, 0.5, r.do(combine, r.do(Kind.EXPM1, a), r.do(Kind.EXPM1, r.negated(a))))


def _arctanh(r: Recorder, a: Ints) -> Ints:
    return _times(r, 0.5, r.do(Kind.SUB, r.do(Kind.LOG1P, a), r.do(Kind.LOG1P, r.negated(a))))


def _log1mexp(r: Recorder, a: Ints) -> Ints:
    """Record log(1 - exp(a)), by whichever form does not cancel."""
    far = r.do(Kind.LOG1P, r.negated(r.do(Kind.EXP, a)))
    near = r.do(Kind.LOG, r.negated(r.do(Kind.EXPM1, a)))
    return r.switch(r.do(Kind.LESS, a, r.constant(-math.log(2))), far, near)


#: The scalar Ops that are written in terms of others.
_COMPOSITES: dict[str, Callable[..., Ints]] = {
    "Neg": Recorder.negated,
    "Abs": Recorder.absolute,
    "Switch": Recorder.switch,
    "Sign": _sign,
    "Minimum": _minimum,
    "ScalarMinimum": _minimum,
    "Clip": lambda r, a, low, high: _minimum(r, r.do(Kind.MAX, a, low), high),
    "Sqr": lambda r, a: r.do(Kind.MUL, a, a),
    "Reciprocal": lambda r, a: r.do(Kind.DIV, r.constant(1.0), a),
    "Exp2": lambda r, a: r.do(Kind.EXP, _times(r, math.log(2), a)),
    "Log2": lambda r, a: _times(r, 1 / math.log(2), r.do(Kind.LOG, a)),
    "Log10": lambda r, a: _times(r, 1 / math.log(10), r.do(Kind.LOG, a)),
    "Log1mexp": _log1mexp,
    "Tan": lambda r, a: r.do(Kind.DIV, r.do(Kind.SIN, a), r.do(Kind.COS, a)),
    "Sinh": functools.partial(_hyperbolic, Kind.SUB),
    "Cosh": lambda r, a: r.do(Kind.ADD, _hyperbolic(Kind.ADD, r, a), r.constant(1.0)),
    "ArcTanh": _arctanh,
    "GT": lambda r, a, b: r.do(Kind.LESS, b, a),
    "GE": lambda r, a, b: r.do(Kind.AT_MOST, b, a),
    "NEQ": lambda r, a, b: r.is_false(r.do(Kind.EQUAL, a, b)),
    "IsNan": lambda r, a: r.is_false(r.do(Kind.EQUAL, a, a)),
    "IsInf": lambda r, a: r.do(Kind.EQUAL, r.absolute(a), r.constant(np.inf)),
}


def _folded_kind(node: Apply) -> Kind | None:
    name = type(node.op.scalar_op).__name__
    is_logic = all(x.dtype == "bool" for x in node.inputs)
    if node.outputs[0].dtype == "bool" and name in ("Add", "Sub"):  # which do not count past 1
        return None
    return (_KINDS | _LOGIC if is_logic else _KINDS).get(name)


def _is_whole(var: Variable) -> bool:
    rounds = type(scalar_op(var)).__name__ == "RoundHalfToEven"
    return rounds or var.dtype.startswith("int")


def _elementwise(r: Recorder, node: Apply, args: list[Ints]) -> Ints:
    name = type(node.op.scalar_op).__name__
    if (kind := _folded_kind(node)) is not None:
        return functools.reduce(functools.partial(r.do, kind), args)
    if name in _OF_ONE:
        return r.do(_OF_ONE[name], *args)
    if name == "Ive" and r.known(args[0]) is not None:
        return r.do(Kind.IVE, *args)
    if name in _COMPOSITES:
        return _COMPOSITES[name](r, *args)
    if name in ("Cast", "Invert") and node.inputs[0].dtype == "bool":
        return args[0] if name == "Cast" else r.is_false(*args)
    if name == "Cast" and node.outputs[0].dtype == "bool":
        return r.is_false(r.is_false(*args))
    if name == "Cast" and node.outputs[0].dtype == "int64" and _is_whole(node.inputs[0]):
        return args[0]
    raise UnsupportedError


def _log_softmax(r: Recorder, a: Ints, axis: int | Sequence[int] | None) -> Ints:
    axes = tuple(range(a.ndim) if axis is None else np.atleast_1d(axis).tolist())
    shifted = r.do(Kind.SUB, a, np.expand_dims(r.fold(Kind.MAX, a, axes), axes))
    total = r.fold(Kind.ADD, r.do(Kind.EXP, shifted), axes)
    return r.do(Kind.SUB, shifted, np.expand_dims(r.do(Kind.LOG, total), axes))


def _convolution(r: Recorder, a: Ints, b: Ints, is_full: bool) -> Ints:
    """Record a convolution along the last axis, as inner products with windows of the longer."""
    kernel, series = sorted([a, b], key=lambda x: x.shape[-1])
    width = kernel.shape[-1]
    if is_full:
        zeros = r.constant(np.zeros((*series.shape[:-1], width - 1)))
        series = np.concatenate([zeros, series, zeros], axis=-1)
    windows = r.in_a_row(series)[..., : series.shape[-1] - width + 1]
    return r.dot_from(windows, r.in_a_row(kernel[..., ::-1])[..., :1], width)


def _of_matrices(r: Recorder, node: Apply, args: list[Ints]) -> Ints:
    """Record a factorisation or a solve."""
    op = core_op(node)
    name = type(op).__name__
    if op == StackOp("root"):
        return matrices.cholesky(r, args[0], may_be_singular=True)
    if op == StackOp("stationary"):
        return matrices.stationary(r, *args)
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
    if isinstance(op, CAReduce) and "Minimum" in type(op.scalar_op).__name__:
        return r.negated(r.fold(Kind.MAX, r.negated(args[0]), op.axis))
    if name == "Dot" and min(x.ndim for x in args) >= 2:
        return matrices.product(r, *args)
    if name == "Convolve1d" and (is_full := r.known(args[2])) is not None:
        return _convolution(r, args[0], args[1], bool(is_full.all()))
    if name in ("Softmax", "LogSoftmax") and op is core_op(node):
        logs = _log_softmax(r, args[0], op.axis)
        return r.do(Kind.EXP, logs) if name == "Softmax" else logs
    if isinstance(op, CumOp) and op.axis is not None:
        return r.running(Kind.ADD if op.mode == "add" else Kind.MUL, args[0], op.axis)
    return _of_matrices(r, node, args)


def increased(r: Recorder, base: Ints, places: Ints, increase: Ints) -> Ints:
    """Record x[index].inc(y), given the flat positions of that index, which may repeat."""
    result = base.flatten()
    places, increase = places.ravel(), np.broadcast_to(increase, places.shape).ravel()
    while places.size:
        once, first = np.unique(places, return_index=True)
        result[once] = r.do(Kind.ADD, result[once], increase[first])
        places, increase = np.delete(places, first), np.delete(increase, first)
    return result.reshape(base.shape)
