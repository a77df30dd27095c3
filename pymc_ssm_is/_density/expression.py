"""Scalar expressions, and what each operation means in compiled code and in NumPy."""

import weakref
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import special


class Expr:
    """A node of an expression. Equal expressions are the same object.

    A leaf has no `args` and a `value`: the number of a "const", or the position of a "signal", of a
    "raw" or "prepared" parameter, or of a "weight".
    """

    __slots__ = ("__weakref__", "args", "op", "value")
    op: str
    args: tuple["Expr", ...]
    value: Any

    def __new__(cls, op: str, *args: "Expr", value: Any = None) -> "Expr":
        key = (op, args, repr(value))
        known = _INTERNED.get(key)
        if known is None:
            known = _INTERNED[key] = super().__new__(cls)
            known.op, known.args, known.value = op, args, value
        return known


_INTERNED: "weakref.WeakValueDictionary[Any, Expr]" = weakref.WeakValueDictionary()


def const(value: float) -> Expr:
    return Expr("const", value=float(value) + 0.0)  # no negative zero


def signal(number: int) -> Expr:
    return Expr("signal", value=number)


def raw_parameter(number: int) -> Expr:
    """Return the leaf for a parameter of a term, as the model gives it."""
    return Expr("raw", value=number)


ZERO, ONE = const(0), const(1)


class Operation(NamedTuple):
    source: str
    numpy: Callable[..., Any]


def _log1mexp(x: Any) -> Any:
    return np.where(x < -0.5, np.log1p(-np.exp(x)), np.log(-np.expm1(x)))


def _log_gamma_part(a: Any, x: Any, upper: Any) -> Any:
    return np.log(np.where(upper, special.gammaincc(a, x), special.gammainc(a, x)))


def _log_beta_part(a: Any, b: Any, x: Any) -> Any:
    return np.log(special.betainc(a, b, x))


def _compiled_only(*args: Any) -> Any:
    raise NotImplementedError


_GAMMA, _BETA = "incomplete.log_gamma_part({0}, {1}, {2} != 0.0)", "incomplete.log_beta_part"

OPERATIONS = {
    # Its argument, with the derivative 0. It serves for a shift that cancels.
    "frozen": Operation("{0}", np.asarray),
    "log_gamma_part": Operation(_GAMMA + "[0]", _log_gamma_part),
    "log_gamma_part_by_a": Operation(_GAMMA + "[1]", _compiled_only),
    "log_beta_part": Operation(_BETA + "({0}, {1}, {2}, False)[0]", _log_beta_part),
    "log_beta_part_by": Operation(_BETA + "({0}, {1}, {2}, {3} != 0.0)[1]", _compiled_only),
    "add": Operation("{0} + {1}", np.add),
    "sub": Operation("{0} - {1}", np.subtract),
    "mul": Operation("{0} * {1}", np.multiply),
    "div": Operation("{0} / {1}", np.divide),
    "neg": Operation("-{0}", np.negative),
    "pow": Operation("math.pow({0}, {1})", np.power),
    "sqrt": Operation("math.sqrt({0})", np.sqrt),
    "abs": Operation("abs({0})", np.abs),
    "exp": Operation("special.exp({0})", np.exp),
    "expm1": Operation("special.expm1({0})", np.expm1),
    "log": Operation("special.log({0})", np.log),
    "log1p": Operation("special.log1p({0})", np.log1p),
    "log1mexp": Operation("special.log1mexp({0})", _log1mexp),
    "sigmoid": Operation("special.sigmoid({0})", special.expit),
    "softplus": Operation("special.softplus({0})", lambda x: np.logaddexp(0.0, x)),
    "gammaln": Operation("math.lgamma({0})", special.gammaln),
    "polygamma": Operation("special.polygamma(int({0}), {1})", special.polygamma),
    "erf": Operation("math.erf({0})", special.erf),
    "erfc": Operation("math.erfc({0})", special.erfc),
    "erfcx": Operation("special.erfcx({0})", special.erfcx),
    "sin": Operation("math.sin({0})", np.sin),
    "cos": Operation("math.cos({0})", np.cos),
    "tanh": Operation("math.tanh({0})", np.tanh),
    "arctan": Operation("math.atan({0})", np.arctan),
    "arcsinh": Operation("math.asinh({0})", np.arcsinh),
    "switch": Operation("special.select({0}, {1}, {2})", np.where),
    # Truth is 1.0 or 0.0, so that every value has one type. Nothing branches, since Numba takes
    # minutes over a function with a thousand branches.
    "lt": Operation("1.0 * ({0} < {1})", np.less),
    "le": Operation("1.0 * ({0} <= {1})", np.less_equal),
    "eq": Operation("1.0 * ({0} == {1})", np.equal),
    "and": Operation("1.0 * (({0} != 0.0) & ({1} != 0.0))", np.logical_and),
    "or": Operation("1.0 * (({0} != 0.0) | ({1} != 0.0))", np.logical_or),
}

#: Random draws, by the name of the PyTensor variable: a method of NumPy's generators, and of
#: Numba's, with which of its parameters are whole numbers. Their last argument only keeps equal
#: draws apart.
DRAWS = {
    "uniform": ("uniform", "ff"),
    "gamma": ("gamma", "ff"),
    "beta": ("beta", "ff"),
    "exponential": ("exponential", "f"),
    "laplace": ("laplace", "ff"),
    "logistic": ("logistic", "ff"),
    "lognormal": ("lognormal", "ff"),
    "gumbel": ("gumbel", "ff"),
    "weibull": ("weibull", "f"),
    "vonmises": ("vonmises", "ff"),
    "standard_t": ("standard_t", "f"),
    "poisson": ("poisson", "f"),
    "binomial": ("binomial", "if"),
    "geometric": ("geometric", "f"),
}
#: What each draw needs of its parameters. Numba raises otherwise, and here the draw is NaN.
_VALID = {
    "poisson": "0.0 <= {0} < 1e18",
    "binomial": "0.0 <= {0} < 1e18 and 0.0 <= {1} <= 1.0",
    "geometric": "0.0 < {0} <= 1.0",
    **dict.fromkeys(("gamma", "beta"), "0.0 < {0} < inf and 0.0 < {1} < inf"),
    **dict.fromkeys(("exponential", "weibull", "standard_t"), "0.0 < {0} < inf"),
    **dict.fromkeys(("laplace", "logistic", "lognormal", "gumbel", "vonmises"), "0.0 <= {1} < inf"),
}
for _name, (_method, _kinds) in DRAWS.items():
    _given = ", ".join(f"int({{{i}}})" if x == "i" else f"{{{i}}}" for i, x in enumerate(_kinds))
    _call = f"float(np.random.{_method}({_given})) if {_VALID.get(_name, 'True')} else nan"
    OPERATIONS[f"random_{_name}"] = Operation(_call, _compiled_only)


def ordered(roots: Iterable[Expr]) -> list[Expr]:
    """Return every node under the roots once, arguments first."""
    done: dict[Expr, None] = {}
    stack = list(roots)[::-1]
    while stack:
        waiting = [arg for arg in stack[-1].args if arg not in done]
        if waiting:
            stack.extend(waiting[::-1])
        else:
            done[stack.pop()] = None
    return list(done)


def depending(roots: Iterable[Expr], leaves: Iterable[Expr]) -> set[Expr]:
    """Return the leaves, and the nodes under the roots that read any of them."""
    found = set(leaves)
    for node in ordered(roots):
        if any(arg in found for arg in node.args):
            found.add(node)
    return found


def substitute(
    root: Expr, replacements: Mapping[Expr, Expr], build: Callable[..., Expr] = Expr
) -> Expr:
    """Replace nodes, and make every other operation anew with `build(op, *args)`."""
    new = dict(replacements)
    for node in ordered([root]):
        if node not in new:
            new[node] = build(node.op, *(new[arg] for arg in node.args)) if node.args else node
    return new[root]


def evaluate(root: Expr, leaves: Mapping[Expr, Any], rng: Any = None, size: Any = None) -> Any:
    """Work out an expression with NumPy. Any draws in it come from `rng`, and have this size."""
    values = dict(leaves)
    with np.errstate(all="ignore"):
        for node in ordered([root]):
            if node.op.startswith("random_"):
                method, kinds = DRAWS[node.op.removeprefix("random_")]
                given = zip(node.args, kinds, strict=False)
                parameters = (np.asarray(values[x]).astype(kind + "8") for x, kind in given)
                values[node] = getattr(rng, method)(*parameters, size=size).astype(float)
            elif node.args:
                result = OPERATIONS[node.op].numpy(*(values[arg] for arg in node.args))
                values[node] = np.asarray(result, dtype=float)
            elif node.op == "const":
                values[node] = np.float64(node.value)
    return values[root]


def evaluate_term(
    root: Expr,
    signals: Iterable[Any],
    parameters: Iterable[Any],
    rng: np.random.Generator | None = None,
    size: tuple[int, ...] | None = None,
) -> np.ndarray:
    """Work out a term's expression, given the values of its signals and raw parameters in order.

    They broadcast against each other. `rng` and `size` are as for `evaluate`.
    """
    leaves = {signal(number): x for number, x in enumerate(signals)}
    leaves |= {raw_parameter(number): x for number, x in enumerate(parameters)}
    return evaluate(root, leaves, rng, size)
