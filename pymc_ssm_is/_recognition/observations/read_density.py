"""Read a tensor graph as one scalar expression per observation.

The walk follows, for every observation at once, which element of each tensor it reads. It ends at
*columns*, which have one number per observation, and at tensors that are affine in the latents.
"""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.graph import Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.elemwise import CAReduce

from ..._arrays import Ints
from ..._density.expression import ONE, OPERATIONS, ZERO, Expr, const
from ..latents.index_ops import movement
from ..latents.network import Coefficients, numbered
from ..latents.tracer import Tracer, scalar_op
from .random_ops import Draw, written_lookup

#: Numbers that the identities in `algebra` look for. All others are data, so that a density is
#: compiled once whatever they are.
_LITERALS = (0.0, 1.0, -1.0, 2.0, -2.0, 0.5, -0.5, math.inf, -math.inf)
#: The longest axis that a density may sum over, as a mixture does.
_MAX_TERMS = 64


def _fold(op: str, *args: Expr) -> Expr:
    return reduce(partial(Expr, op), args)


def _not(x: Expr) -> Expr:
    return Expr("eq", x, ZERO)


def _larger(a: Expr, b: Expr) -> Expr:
    return Expr("switch", Expr("lt", a, b), b, a)


def _smaller(a: Expr, b: Expr) -> Expr:
    return Expr("switch", Expr("lt", b, a), b, a)


def _half(op: str, x: Expr) -> Expr:
    return Expr("mul", const(0.5), Expr(op, Expr("exp", x), Expr("exp", Expr("neg", x))))


#: By the lower-case name of a PyTensor scalar Op.
_SCALAR: dict[str, Callable[..., Expr]] = {op: partial(Expr, op) for op in OPERATIONS} | {
    "add": partial(_fold, "add"),
    "mul": partial(_fold, "mul"),
    "truediv": partial(Expr, "div"),
    "reciprocal": partial(Expr, "div", ONE),
    "sqr": lambda x: Expr("mul", x, x),
    "exp2": lambda x: Expr("exp", Expr("mul", x, const(math.log(2)))),
    "log2": lambda x: Expr("div", Expr("log", x), const(math.log(2))),
    "log10": lambda x: Expr("div", Expr("log", x), const(math.log(10))),
    "gamma": lambda x: Expr("exp", Expr("gammaln", x)),
    "psi": partial(Expr, "polygamma", ZERO),
    "tan": lambda x: Expr("div", Expr("sin", x), Expr("cos", x)),
    "sinh": partial(_half, "sub"),
    "cosh": partial(_half, "add"),
    "sign": lambda x: Expr("sub", Expr("lt", ZERO, x), Expr("lt", x, ZERO)),
    "gt": lambda a, b: Expr("lt", b, a),
    "ge": lambda a, b: Expr("le", b, a),
    "neq": lambda a, b: _not(Expr("eq", a, b)),
    "invert": _not,
    "isnan": lambda x: _not(Expr("eq", x, x)),
    "isinf": lambda x: Expr("eq", Expr("abs", x), const(math.inf)),
    "gammainc": lambda a, x: Expr("exp", Expr("log_gamma_part", a, x, ZERO)),
    "gammaincc": lambda a, x: Expr("exp", Expr("log_gamma_part", a, x, ONE)),
    "betainc": lambda *args: Expr("exp", Expr("log_beta_part", *args)),
    "maximum": _larger,
    "minimum": _smaller,
    "clip": lambda x, low, high: Expr("switch", Expr("lt", x, low), low, _smaller(x, high)),
}


def _builder(op: Any, var: Variable) -> Callable[..., Expr] | None:
    name = type(op).__name__.lower().removeprefix("scalar")
    if name in ("and", "or", "invert") and var.dtype != "bool":
        return None  # on integers these work bit by bit
    if name == "cast":
        source = var.owner.inputs[0].dtype
        if var.dtype == "bool":
            return lambda x: _not(_not(x))
        whole = not source.startswith("float")
        return (lambda x: x) if whole else None
    return _SCALAR.get(name)


def _in_plain_terms(var: Variable) -> Variable | None:
    """Write out the functions of exponentials, whose stable form `algebra` finds by itself."""
    name, inputs = type(var.owner.op).__name__, var.owner.inputs
    if name == "LogAddExp":
        return pt.log(pt.add(*map(pt.exp, inputs)))
    if name not in ("LogSumExp", "Softmax", "LogSoftmax"):
        return None
    total = pt.log(pt.exp(inputs[0]).sum(var.owner.op.axis, keepdims=name != "LogSumExp"))
    if name == "LogSumExp":
        return total
    return inputs[0] - total if name == "LogSoftmax" else pt.exp(inputs[0] - total)


class Split(Exception):
    """The observations do not share one expression. `labels` tells them apart."""

    def __init__(self, labels: Ints) -> None:
        self.labels = labels


class Reader:
    def __init__(self, tracer: Tracer, at: Ints) -> None:
        self._terms = at
        self.tracer, self.evaluator = tracer, tracer.evaluator
        self.columns: dict[Expr, Coefficients] = {}
        #: For each expression of the latents, the tensors and positions that it stands for.
        self.origins: dict[Expr, list[tuple[Variable, Ints]]] = {}
        self._read: dict[tuple[Variable, int], Expr] = {}
        self._positions: dict[bytes, Ints] = {}
        self._column_names: dict[bytes, Expr] = {}

    def read(self, var: Variable, at: Ints) -> Expr:
        """Return the expression for the flat positions `at` of a tensor."""
        key = (var, id(at))
        if key not in self._read:
            self._positions.setdefault(str(id(at)).encode(), at)  # keeps the id in use
            self._read[key] = found = self._follow(var, at)
            if self.tracer.is_latent(var):
                self.origins.setdefault(found, []).append((var, at))
        return self._read[key]

    def _through(self, var: Variable, positions: Ints, at: Ints) -> Expr:
        picked = positions.ravel()[at]
        if not np.array_equal(picked, at):
            at = self._positions.setdefault(picked.tobytes(), picked)
        return self.read(var, at)

    def _broadcast(self, var: Variable, shape: tuple[int, ...], at: Ints) -> Expr:
        own = self.evaluator.shape(var)
        if own == shape:
            return self.read(var, at)
        return self._through(var, np.broadcast_to(numbered(own), shape), at)

    def _column(self, var: Variable, at: Ints) -> Expr:
        whole = self.tracer.coefficients(var)
        if whole.weight.size == 1 and not whole.entry.any() and whole.weight.item() in _LITERALS:
            return const(whole.weight.item())
        column = whole.map(lambda x: x.ravel()[at])
        key = column.entry.tobytes() + column.weight.tobytes()
        leaf = self._column_names.setdefault(key, Expr("raw", value=len(self._column_names)))
        self.columns[leaf] = column
        return leaf

    def _follow(self, var: Variable, at: Ints) -> Expr:
        latent = self.tracer.is_latent(var)
        if var.owner is not None and self.tracer.varies(var):
            found = self._operation(var, at, latent)
            if found is not None:
                return found
        if not latent:
            return self._column(var, at)
        self.tracer.form(var)  # raises the reason if it is not affine
        return Expr("latent", value=(id(var), hash(at.tobytes())))

    def _operation(self, var: Variable, at: Ints, latent: bool) -> Expr | None:
        node, shape = var.owner, self.evaluator.shape(var)
        if isinstance(node.op, CheckAndRaise):
            checks = [x for check in node.inputs[1:] for x in self._checks(check, shape, at)]
            value = self.read(node.inputs[0], at)
            return (
                Expr("switch", _fold("and", *checks), value, const(-math.inf)) if checks else value
            )
        if (moved := movement(var, self.evaluator)) is not None:
            ends = np.cumsum([np.size(self.evaluator.value(x)) for x in moved.sources])
            which = np.searchsorted(ends, moved.positions.ravel()[at], side="right")
            if (which == which[0]).all():
                start = ends[which[0] - 1] if which[0] else 0
                return self._through(moved.sources[which[0]], moved.positions - start, at)
            if latent and not self.tracer.is_affine(var):
                raise Split(which)
            return None
        if isinstance(draw := scalar_op(var), Draw):
            if self.evaluator.shape(node.inputs[-1]) != shape or not np.array_equal(
                at, self._terms
            ):
                raise self.tracer.decline(
                    var, "its elements share a draw that is not Normal. Give each its own."
                )
            parameters = [self._broadcast(x, shape, at) for x in node.inputs[:-1]]
            return Expr(f"random_{draw.law}", *parameters, const(draw.number))
        if (build := _builder(scalar_op(var), var)) is not None:
            return build(*(self._broadcast(x, shape, at) for x in node.inputs))
        if not latent or self.tracer.is_affine(var):
            return None
        for plain in (_in_plain_terms(var), written_lookup(var, self.evaluator)):
            if plain is not None:
                return self.read(plain, at)
        if isinstance(node.op, OpFromGraph):
            return self.read(self.tracer.inline(var), at)
        if isinstance(node.op, CAReduce) and (build := _builder(node.op.scalar_op, var)):
            terms = numbered(self.evaluator.shape(node.inputs[0]))
            axes = tuple(range(terms.ndim)) if node.op.axis is None else node.op.axis
            terms = np.moveaxis(terms, axes, range(len(axes))).reshape(-1, int(np.prod(shape)))
            # One number for all observations would tie them together.
            if len(terms) <= _MAX_TERMS and (terms.shape[1] > 1 or at.size == 1):
                return reduce(build, (self._through(node.inputs[0], x, at) for x in terms))
        return None

    def _checks(self, check: Variable, shape: tuple[int, ...], at: Ints) -> list[Expr]:
        """Take PyMC's one check on all parameters apart, into checks on each observation."""
        if not self.evaluator.roots(check) and np.all(self.evaluator.value(check)):
            return []
        name = type(getattr(check.owner, "op", None)).__name__
        if name in ("All", "MakeVector", "ScalarFromTensor"):
            return [x for part in check.owner.inputs for x in self._checks(part, shape, at)]
        own = numbered(self.evaluator.shape(check))
        by_term = own.reshape(*own.shape[: len(shape)], -1)
        try:
            terms = np.moveaxis(np.broadcast_to(by_term, (*shape, by_term.shape[-1])), -1, 0)
        except ValueError:
            return [self._broadcast(pt.all(check), shape, at)]
        return [self._through(check, x, at) for x in terms]
