"""Building expressions, with the identities that keep a log density accurate far from its mode.

`make` drops trivial terms only. `simplify` also cancels each link against the logarithm in the
density, so that log(exposure * exp(s)) becomes log(exposure) + s.
"""

import math
from collections.abc import Collection
from functools import partial, reduce

from .expression import ONE, ZERO, Expr, const, evaluate, substitute

_HALF, _TWO = const(0.5), const(2)


def make(op: str, *args: Expr) -> Expr:
    """Return an operation on these arguments, or something plainer that is equal to it."""
    if all(arg.op == "const" for arg in args) and not op.startswith("random_"):
        return const(float(evaluate(Expr(op, *args))))
    a, b = args[0], args[-1]
    match op:
        case "add" if ZERO in args:
            return b if a is ZERO else a
        case "sub" if ZERO in args:
            return a if b is ZERO else make("neg", b)
        case "mul" if ZERO in args:
            return ZERO
        case "mul" if ONE in args:
            return b if a is ONE else a
        case "div" if a is ZERO or b is ONE:
            return a
        case "neg" if a.op == "neg":
            return a.args[0]
        case "pow" if b is ZERO:
            return ONE
        case "pow" if b is ONE:
            return a
        case "pow" if b is _TWO:
            return Expr("mul", a, a)
        case "switch" if a.op == "const" or args[1] is b:
            return b if a is ZERO else args[1]
        case "and" if ZERO in args:
            return ZERO
        case "or" if ONE in args:
            return ONE
    return Expr(op, *args)


def _positive(x: Expr) -> bool:
    """Return whether x > 0 in exact arithmetic, although it may round to 0."""
    if x.op in ("add", "mul", "div", "sqrt"):
        return all(map(_positive, x.args))
    return x.op in ("exp", "sigmoid", "softplus", "erfc") or (x.op == "const" and x.value > 0)


def _not_negative(x: Expr, known: Collection[Expr]) -> bool:
    """Return whether x >= 0, given the parameters of which that is `known`."""
    if x in known or x.op == "abs" or _positive(x):
        return True
    if x.op == "mul" and x.args[0] is x.args[1]:
        return True
    if x.op == "pow":
        return _not_negative(x.args[0], known)
    is_closed = x.op in ("add", "mul", "div", "sqrt")
    return is_closed and all(_not_negative(arg, known) for arg in x.args)


def _split(x: Expr) -> tuple[Expr, Expr]:
    """Return (c, e) with x = c exp(e). `stable` keeps such products in this form."""
    if x.op == "exp":
        return ONE, x.args[0]
    if x.op == "mul" and x.args[1].op == "exp":
        return x.args[0], x.args[1].args[0]
    return x, ZERO


def _has_exponential(x: Expr) -> bool:
    _, exponent = _split(x)
    return exponent is not ZERO


def _join(c: Expr, e: Expr) -> Expr:
    return make("mul", c, make("exp", e))


def _complement(x: Expr) -> Expr:
    """Return 1 - x."""
    if x.op == "sigmoid":
        return make("sigmoid", make("neg", x.args[0]))
    if x.op == "sub" and x.args[0] is ONE:
        return x.args[1]
    if x.op == "mul" and x.args[0] is _HALF and x.args[1].op == "erfc":
        return make("mul", _HALF, make("erfc", make("neg", x.args[1].args[0])))
    return make("sub", ONE, x)


def _addends(x: Expr) -> list[Expr]:
    return [y for arg in x.args for y in _addends(arg)] if x.op == "add" else [x]


def _log_sum(logs: list[Expr]) -> Expr:
    """Return the log of the sum of their exponentials. Any may be -inf."""
    # The largest is taken out and put back, so its derivative cancels.
    peak = reduce(lambda a, b: make("switch", make("lt", a, b), b, a), logs)
    peak = make("frozen", make("switch", make("eq", peak, const(-math.inf)), ZERO, peak))
    terms = (make("exp", make("sub", x, peak)) for x in logs)
    return make("add", peak, make("log", reduce(partial(make, "add"), terms)))


def _log(x: Expr) -> Expr:
    """Return the logarithm of x, cancelled against any exponentials in it."""
    a, b = (x.args[0], x.args[-1]) if x.args else (x, x)
    match x.op:
        case "exp":
            return a
        case "sigmoid":
            return make("neg", make("softplus", make("neg", a)))
        case "sqrt":
            return make("mul", _HALF, _log(a))
        case "mul" | "div" if _positive(a) or _positive(b):
            return make("add" if x.op == "mul" else "sub", _log(a), _log(b))
        case "add" if _positive(a) and _positive(b):
            return _log_sum([_log(term) for term in _addends(x)])
        case "sub" if a is ONE and b.op == "exp":
            return make("log1mexp", b.args[0])
        case "add" if ONE in x.args:
            return make("log1p", b if a is ONE else a)
    return make("log", x)


def _is_infinite(x: Expr) -> bool:
    if x.op == "const":
        return bool(math.isinf(x.value))
    return x.op == "frozen" and _stays_infinite(x.args[0].op, x.args[0].args)


def _stays_infinite(op: str, args: tuple[Expr, ...]) -> bool:
    operands = args[:1] if op == "div" else args
    return op in ("add", "sub", "mul", "div", "neg") and any(map(_is_infinite, operands))


def stable(not_negative: Collection[Expr], op: str, *args: Expr) -> Expr:
    """Do `make`, in a form that neither overflows nor cancels. The arguments are in that form."""
    a, b = args[0], args[-1]
    if _stays_infinite(op, args):  # as an absent bound does, whose slope would be 0 times infinity
        return make("frozen", make(op, *args))
    match op:
        case "mul" | "div":
            if op == "div" and b.op == "div":
                inverse = stable(not_negative, "div", b.args[1], b.args[0])
                return stable(not_negative, "mul", a, inverse)
            is_over_sum = op == "div" and b.op == "add" and any(map(_has_exponential, b.args))
            if is_over_sum and _not_negative(b, not_negative):
                # A share of a sum is the logistic function, written out, if no part is negative.
                for own, other in (b.args, b.args[::-1]):
                    if own in (a, ONE):
                        share = make("sigmoid", make("sub", _log(own), _log(other)))
                        return share if own is a else make("mul", a, share)
            c, e = _split(a)
            d, f = _split(b)
            return _join(make(op, c, d), make("add" if op == "mul" else "sub", e, f))
        case "sqrt" | "pow" if _has_exponential(a):
            c, e = _split(a)
            return _join(make(op, c, *args[1:]), make("mul", _HALF if op == "sqrt" else b, e))
        case "sub" if a is ONE:
            return _complement(b)
        case "sub" if b is ONE and a.op == "exp":
            return make("expm1", a.args[0])
        case "log":
            return _log(a)
        case "log1p" if a.op == "neg" and a.args[0].op == "exp":
            return make("log1mexp", a.args[0].args[0])
        case "log1p" if a.op == "exp":
            return make("softplus", a.args[0])
        case "log1p" if a.op == "neg" and _complement(a.args[0]) is not Expr("sub", ONE, *a.args):
            return _log(_complement(a.args[0]))
        case "abs" if _positive(a):
            return a
        # A link keeps its parameter inside the support, even where it underflows.
        case "lt" | "le" if a is ZERO and _positive(b):
            return ONE
        case "lt" | "le" | "eq" if b is ZERO and _positive(a):
            return ZERO
        case "lt" if b is ZERO and _has_exponential(a):
            return make(op, _split(a)[0], b)
        case "le" if a.op == "sigmoid" and b is ONE:
            return ONE
    return make(op, *args)


def simplify(root: Expr, not_negative: Collection[Expr] = ()) -> Expr:
    """Return an equal expression that stays accurate far from the mode.

    It may count on the sign of the parameters in `not_negative`, and on that of no other.
    """
    return substitute(root, {}, partial(stable, not_negative))
