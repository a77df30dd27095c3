"""Symbolic derivatives of expressions."""

import math
from collections.abc import Mapping, Sequence
from functools import partial, reduce

from .algebra import make
from .expression import ONE, ZERO, Expr, const, depending, ordered

#: From this many leaves on, one pass backwards is shorter than a pass forwards for each.
_MANY = 4
_TWO_OVER_ROOT_PI = const(2.0 / math.sqrt(math.pi))


def _mul(*factors: Expr) -> Expr:
    return factors[0] if len(factors) == 1 else make("mul", factors[0], _mul(*factors[1:]))


def _over(x: Expr) -> Expr:
    return make("div", ONE, x)


def _unless(condition: Expr, slope: Expr) -> Expr:
    """Return a slope that counts as 0 at a point where its formula is not finite.

    A power of an exact zero, such as a week without spending, stays 0 whatever the parameters do.
    """
    return make("switch", condition, ZERO, slope)


def _sign(x: Expr) -> Expr:
    return make("sub", make("lt", ZERO, x), make("lt", x, ZERO))


def _slope(node: Expr) -> Expr:
    """Return the derivative of a function with respect to its last argument."""
    x = node.args[-1]
    minus = make("neg", x)
    square = _mul(x, x)
    match node.op:
        case "neg":
            return const(-1)
        case "sqrt":
            return _unless(make("eq", x, ZERO), make("div", const(0.5), node))
        case "abs":
            return _sign(x)
        case "exp" | "expm1":
            return make("exp", x)
        case "log":
            return _over(x)
        case "log1p":
            return _over(make("add", ONE, x))
        case "log1mexp":
            return make("div", make("exp", x), make("expm1", x))
        case "sigmoid":
            return _mul(node, make("sigmoid", minus))
        case "softplus":
            return make("sigmoid", x)
        case "gammaln":
            return make("polygamma", ZERO, x)
        case "polygamma":
            return make("polygamma", make("add", node.args[0], ONE), x)
        case "erf" | "erfc":
            bell = _mul(_TWO_OVER_ROOT_PI, make("exp", make("neg", square)))
            return bell if node.op == "erf" else make("neg", bell)
        case "erfcx":
            return make("sub", _mul(const(2), x, node), _TWO_OVER_ROOT_PI)
        case "i0e":
            return make("sub", make("i1e", x), _mul(_sign(x), node))
        case "i1e":
            over_x = make("switch", make("eq", x, ZERO), const(0.5), make("div", node, x))
            return make("sub", make("sub", make("i0e", x), over_x), _mul(_sign(x), node))
        case "sin":
            return make("cos", x)
        case "cos":
            return make("neg", make("sin", x))
        case "tanh":
            return make("sub", ONE, _mul(node, node))
        case "arctan":
            return _over(make("add", ONE, square))
        case "arcsinh":
            return _over(make("sqrt", make("add", ONE, square)))
    raise NotImplementedError(node.op)


def _incomplete(node: Expr) -> list[Expr]:
    """Return the derivatives of the log of an incomplete function, one for each argument."""

    def kernel(shape: Expr, x: Expr) -> Expr:
        """Return the log of x**(shape - 1) / Gamma(shape)."""
        power = _mul(make("sub", shape, ONE), make("log", x))
        return make("sub", power, make("gammaln", shape))

    if node.op == "log_gamma_part":
        a, x, upper = node.args
        by_x = make("exp", make("sub", make("sub", kernel(a, x), x), node))
        return [
            Expr("log_gamma_part_by_a", *node.args),
            by_x if upper is ZERO else make("neg", by_x),
        ]
    a, b, x = node.args
    log_density = make("add", kernel(a, x), kernel(b, make("sub", ONE, x)))
    log_density = make("add", log_density, make("gammaln", make("add", a, b)))
    by_shapes = [Expr("log_beta_part_by", a, b, x, which) for which in (ZERO, ONE)]
    return [*by_shapes, make("exp", make("sub", log_density, node))]


def _chain(node: Expr, d: list[Expr]) -> Expr:
    """Return the derivative of a node, given those of its arguments."""
    a, b = node.args[0], node.args[-1]
    match node.op:
        case "lt" | "le" | "eq" | "and" | "or" | "frozen":
            return ZERO
        case "log_gamma_part" | "log_beta_part":
            return reduce(partial(make, "add"), map(_mul, _incomplete(node), d))
        case "log_gamma_part_by_a" | "log_beta_part_by":
            raise NotImplementedError("a shape of an incomplete gamma or beta function")
        case "add" | "sub":
            return make(node.op, *d)
        case "mul":
            return make("add", _mul(d[0], b), _mul(a, d[1]))
        case "div":
            return make("div", make("sub", d[0], _mul(node, d[1])), b)
        case "pow":
            is_zero = make("eq", a, ZERO)
            is_steep = make("and", is_zero, make("lt", b, ONE))
            by_base = _unless(is_steep, _mul(b, make("pow", a, make("sub", b, ONE))))
            by_exponent = _unless(is_zero, _mul(node, make("log", a)))
            return make("add", _mul(d[0], by_base), _mul(d[1], by_exponent))
        case "switch":
            # The branch not taken may be NaN, so it is selected away and never multiplied by 0.
            return make("switch", a, d[1], d[2])
    return _mul(_slope(node), d[-1])


def derivative(root: Expr, leaf: Expr) -> Expr:
    """Return the derivative with respect to one leaf, by a pass forwards."""
    slopes: dict[Expr, Expr] = {}
    for node in ordered([root]):
        parts = [slopes[arg] for arg in node.args]
        if any(part is not ZERO for part in parts):
            slopes[node] = _chain(node, parts)
        else:
            slopes[node] = ONE if node is leaf else ZERO
    return slopes[root]


def gradient(root: Expr, leaves: Sequence[Expr]) -> list[Expr]:
    """Return the derivatives with respect to several leaves."""
    if len(leaves) < _MANY:
        return [derivative(root, leaf) for leaf in leaves]
    return adjoints({root: ONE}, leaves)


def adjoints(given: Mapping[Expr, Expr], leaves: Sequence[Expr]) -> list[Expr]:
    """Return those of some leaves, given those of some roots, by a pass backwards."""
    moving = depending(given, leaves)
    bars = dict(given)
    for node in reversed(ordered(given)):
        bar = bars.get(node, ZERO)
        if bar is ZERO:
            continue
        for i, arg in enumerate(node.args):
            if arg not in moving:
                continue
            slope = _chain(node, [ONE if j == i else ZERO for j in range(len(node.args))])
            part = _mul(bar, slope)
            if slope.op != "const":  # it may be NaN in a branch not taken, where `bar` is 0
                part = make("switch", bar, part, ZERO)
            bars[arg] = make("add", bars.get(arg, ZERO), part)
    return [bars.get(leaf, ZERO) for leaf in leaves]
