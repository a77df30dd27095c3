"""Scalar functions for observation densities.

A call to the C library stops a loop from being vectorised, so `exp` and `log` are written out here
without branches. They are within a few units in the last place, and treat NaN and infinity as NumPy
does. The rest are functions that Numba lacks.
"""

import math
from typing import Any

import numpy as np
from numba.core import types
from numba.extending import intrinsic

from ..compile.jit import exact, loop

_LN2_HIGH = math.floor(math.log(2.0) * 2**32) / 2**32  # its product with an exponent is exact
_LN2_LOW = 1.9082149292705877e-10  # log 2 - _LN2_HIGH
_LOG2_E = 1.0 / math.log(2.0)
_ROUNDER = 1.5 * 2.0**52  # adding it rounds to an integer, held in the low bits
_SQRT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_EXP_SERIES = tuple(1.0 / math.factorial(k) for k in range(13, 1, -1))  # to 1e-17 on |r| < 0.35
_ATANH_SERIES = tuple(2.0 / k for k in range(21, 1, -2))  # to 1e-18 on |f| < 0.18
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6)  # B2, B4, ...


def _reinterpret(source: Any, target: Any) -> Any:
    def convert(typing: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return builder.bitcast(args[0], context.get_value_type(target))

        return target(source), generate

    return intrinsic(convert)


_to_bits = _reinterpret(types.float64, types.int64)
_from_bits = _reinterpret(types.int64, types.float64)


@intrinsic
def select(typing: Any, condition: Any, first: Any, second: Any) -> Any:
    """Return `first` unless the condition is 0, and otherwise `second`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(builder.fcmp_unordered("!=", args[0], args[0].type(0)), *args[1:])

    return types.float64(*[types.float64] * 3), generate


@exact
def fused(a: float, x: float, b: float) -> float:
    """Return a x + b as it stands, so that a recursion on x waits for one operation only."""
    return a * x + b


@exact
def horner(coefficients: tuple[float, ...], x: float) -> float:
    total = coefficients[0]
    for k in range(1, len(coefficients)):
        total = total * x + coefficients[k]
    return total


@exact
def _exp_pair(x: float) -> tuple[float, float]:
    x = -746.0 if x < -746.0 else x
    x = 710.0 if x > 710.0 else x
    shifted = x * _LOG2_E + _ROUNDER
    k = shifted - _ROUNDER
    r = (x - k * _LN2_HIGH) - k * _LN2_LOW
    small = r + r * r * horner(_EXP_SERIES, r)
    # 2**k in two factors, so that overflow and gradual underflow come out right.
    n = _to_bits(shifted) - _to_bits(_ROUNDER)
    half = n >> 1
    value = (1.0 + small) * _from_bits((half + 1023) << 52) * _from_bits((n - half + 1023) << 52)
    return value, small if k == 0.0 else value - 1.0


@exact
def exp(x: float) -> float:
    return _exp_pair(x)[0]


@exact
def expm1(x: float) -> float:
    return _exp_pair(x)[1]


@exact
def log(x: float) -> float:
    subnormal = x < 2.0**-1022
    bits = _to_bits(x * 2.0**54 if subnormal else x)
    n = (bits - _SQRT_HALF_BITS) >> 52
    mantissa = _from_bits(bits - (n << 52))  # between sqrt(1/2) and sqrt(2)
    k = np.float64(np.int32(n)) - (54.0 if subnormal else 0.0)
    f = (mantissa - 1.0) / (mantissa + 1.0)
    value = k * _LN2_HIGH + (2.0 * f + (f * f * f * horner(_ATANH_SERIES, f * f) + k * _LN2_LOW))
    value = value if x < math.inf else x
    value = -math.inf if x == 0.0 else value
    return math.nan if x < 0.0 else value


@exact
def log1p(x: float) -> float:
    u = 1.0 + x
    lost = (x - (u - 1.0)) / u
    return log(u) + (lost if (u > 0.0) & (u < math.inf) else 0.0)


@exact
def sigmoid(x: float) -> float:
    tail = exp(-abs(x))
    return (1.0 if x >= 0.0 else tail) * (1.0 / (1.0 + tail))


@exact
def softplus(x: float) -> float:
    return (x if x > 0.0 else 0.0) + log1p(exp(-abs(x)))


@exact
def log1mexp(x: float) -> float:
    return log1p(-exp(x)) if x < -0.5 else log(-expm1(x))


@loop
def erfcx(x: float) -> float:
    if x < 25.0:
        return math.exp(x * x) * math.erfc(x)
    term = total = 1.0
    for k in range(1, 8):  # the asymptotic series, to 1e-18
        term *= (0.5 - k) / (x * x)
        total += term
    return total / (x * math.sqrt(math.pi))


@loop
def polygamma(order: int, x: float) -> float:
    """Return the derivative number `order` + 1 of log Gamma, or NaN unless x > 0."""
    if not x > 0.0:
        return math.nan
    factorial = 1.0
    for k in range(2, order + 1):
        factorial *= k
    # Step up to where the asymptotic series is good to 1e-15 (Abramowitz and Stegun 6.4.6, 6.4.11).
    total = 0.0
    while x < 12.0:
        total += factorial * (1.0 / x) ** (order + 1)
        x += 1.0
    term = factorial * (1.0 / x) ** order
    total += (-math.log(x) if order == 0 else term / order) + 0.5 * term / x
    term *= 0.5 * (order + 1) / (x * x)
    for k in range(len(_BERNOULLI)):
        total += _BERNOULLI[k] * term
        term *= (2 * k + order + 2) * (2 * k + order + 3) / ((2 * k + 3) * (2 * k + 4) * x * x)
    return total if order % 2 else -total
