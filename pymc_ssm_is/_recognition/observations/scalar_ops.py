"""PyTensor's scalar Ops as expressions. A new link function needs a line in `_SCALAR`."""

import math
from collections.abc import Callable
from functools import partial, reduce

from pytensor.graph import Variable
from pytensor.scalar import ScalarOp

from ..._density.expression import ONE, ZERO, Expr, const
from ..._density.operations import OPERATIONS


def fold(op: str, *args: Expr) -> Expr:
    """Return a binary operation applied to any number of arguments."""
    return reduce(partial(Expr, op), args)


def _not(x: Expr) -> Expr:
    return Expr("eq", x, ZERO)


def _larger(a: Expr, b: Expr) -> Expr:
    return Expr("switch", Expr("lt", a, b), b, a)


def _smaller(a: Expr, b: Expr) -> Expr:
    return Expr("switch", Expr("lt", b, a), b, a)


def _hyperbolic(op: str, x: Expr) -> Expr:
    return Expr("mul", const(0.5), Expr(op, Expr("exp", x), Expr("exp", Expr("neg", x))))


def _bessel(scaled: str, x: Expr) -> Expr:
    return Expr("mul", Expr(scaled, x), Expr("exp", Expr("abs", x)))


def _gamma(x: Expr) -> Expr:
    """Return the gamma function, which below 0 has the sign of sin(pi x)."""
    size = Expr("exp", Expr("gammaln", x))
    sine = Expr("sin", Expr("mul", const(math.pi), x))
    is_negative = Expr("and", Expr("lt", x, ZERO), Expr("lt", sine, ZERO))
    return Expr("switch", is_negative, Expr("neg", size), size)


#: By the lower-case name of a PyTensor scalar Op.
_SCALAR: dict[str, Callable[..., Expr]] = {op: partial(Expr, op) for op in OPERATIONS} | {
    "add": partial(fold, "add"),
    "mul": partial(fold, "mul"),
    "truediv": partial(Expr, "div"),
    "reciprocal": partial(Expr, "div", ONE),
    "sqr": lambda x: Expr("mul", x, x),
    "exp2": lambda x: Expr("exp", Expr("mul", x, const(math.log(2)))),
    "log2": lambda x: Expr("div", Expr("log", x), const(math.log(2))),
    "log10": lambda x: Expr("div", Expr("log", x), const(math.log(10))),
    "gamma": _gamma,
    "i0": partial(_bessel, "i0e"),
    "i1": partial(_bessel, "i1e"),
    "psi": partial(Expr, "polygamma", ZERO),
    "tan": lambda x: Expr("div", Expr("sin", x), Expr("cos", x)),
    "sinh": partial(_hyperbolic, "sub"),
    "cosh": partial(_hyperbolic, "add"),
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


def builder(op: ScalarOp | None, var: Variable) -> Callable[..., Expr] | None:
    """Return what makes the expression of `var` from those of its inputs, if its Op is known."""
    name = type(op).__name__.lower().removeprefix("scalar")
    if name in ("and", "or", "invert") and var.dtype != "bool":
        return None  # on integers these work bit by bit
    if name in ("floor", "ceil") and not var.owner.inputs[0].dtype.startswith("float"):
        return lambda x: x
    if name == "cast":
        source = var.owner.inputs[0].dtype
        if var.dtype == "bool":
            return lambda x: _not(_not(x))
        return None if source.startswith("float") else lambda x: x  # a float would be rounded
    return _SCALAR.get(name)
