"""What each operation of an expression means, in compiled code and in NumPy."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from .._arrays import Array


class Operation(NamedTuple):
    """A template of Numba source, with {0}, {1}... for the arguments, and the same in NumPy."""

    source: str
    numpy: Callable[..., ArrayLike]


def log1mexp(x: Array) -> Array:
    """Return log(1 - exp(x)), by whichever formula does not cancel at x."""
    return np.where(x < -0.5, np.log1p(-np.exp(x)), np.log(-np.expm1(x)))


def _log_gamma_part(a: Array, x: Array, upper: Array) -> Array:
    return np.log(np.where(upper, special.gammaincc(a, x), special.gammainc(a, x)))


def _log_beta_part(a: Array, b: Array, x: Array) -> Array:
    return np.log(special.betainc(a, b, x))


def _compiled_only(*args: Array) -> Array:
    raise NotImplementedError


# Each returns the log of an incomplete function, and its derivative by a shape.
_GAMMA = "incomplete.log_gamma_part({0}, {1}, {2} != 0.0)"
_BETA = "incomplete.log_beta_part"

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
    "log1mexp": Operation("special.log1mexp({0})", log1mexp),
    "sigmoid": Operation("special.sigmoid({0})", special.expit),
    "softplus": Operation("special.softplus({0})", lambda x: np.logaddexp(0.0, x)),
    "gammaln": Operation("math.lgamma({0})", special.gammaln),
    "polygamma": Operation("special.polygamma(int({0}), {1})", special.polygamma),
    "erf": Operation("math.erf({0})", special.erf),
    "erfc": Operation("math.erfc({0})", special.erfc),
    "erfcx": Operation("special.erfcx({0})", special.erfcx),
    "i0e": Operation("special.scaled_bessel(0, {0})", special.i0e),
    "i1e": Operation("special.scaled_bessel(1, {0})", special.i1e),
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
#: Numba's, with a letter for each parameter: "i" for a whole number and "f" for a float. The
#: operation has one more argument, which only keeps equal draws apart.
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


def _draw(name: str) -> Operation:
    """Return the operation for one of DRAWS. `expression.evaluate` has its NumPy form."""
    method, kinds = DRAWS[name]
    arguments = [f"int({{{i}}})" if kind == "i" else f"{{{i}}}" for i, kind in enumerate(kinds)]
    call = f"float(np.random.{method}({', '.join(arguments)}))"
    return Operation(f"{call} if {_VALID.get(name, 'True')} else nan", _compiled_only)


OPERATIONS |= {f"random_{name}": _draw(name) for name in DRAWS}
