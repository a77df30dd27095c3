"""Scalar functions for observation densities.

A call to the C library stops a loop from being vectorised, so `exp` and `log` are written out here
without branches. They are within a few units in the last place, and treat NaN and infinity as NumPy
does. The rest are functions that Numba lacks.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, cast

import numpy as np
from llvmlite import ir
from numba.core import types
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import intrinsic

from ..compile.addresses import Typed
from ..compile.jit import exact, loop

LOG_2PI = math.log(2.0 * math.pi)

# A double is (1 + fraction) 2**(exponent - bias), with the exponent above the fraction's bits.
_FRACTION_BITS, _EXPONENT_BIAS = 52, 1023
_SMALLEST_NORMAL, _EPSILON = 2.0**-1022, 2.0**-53
#: A subnormal number times 2 to this power is normal.
_SUBNORMAL_SHIFT = 54.0
_SUBNORMAL_SCALE = 2.0**_SUBNORMAL_SHIFT
#: exp is 0 below the first and infinite above the second, so its argument can be clamped to them.
_UNDERFLOW, _OVERFLOW = -746.0, 710.0
#: Up to here exp(x**2) is finite, and from here 7 terms of the series for erfcx are good to 1e-18.
_ERFCX_SERIES_FROM, _ERFCX_TERMS = 25.0, 7
#: From here the asymptotic series for the Bessel functions is good to 1e-16, before it diverges.
_BESSEL_SERIES_FROM, _BESSEL_TERMS = 25.0, 50
#: From here the asymptotic series for the polygamma functions is good to 1e-15.
_POLYGAMMA_SERIES_FROM = 12.0

_LN2_HIGH = math.floor(math.log(2.0) * 2**32) / 2**32  # its product with an exponent is exact
_LN2_LOW = 1.9082149292705877e-10  # log 2 - _LN2_HIGH
_LOG2_E = 1.0 / math.log(2.0)
_ROUNDER = 1.5 * 2.0**52  # adding it rounds to an integer, held in the low bits
_SQRT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_EXP_SERIES = tuple(1.0 / math.factorial(k) for k in range(13, 1, -1))  # to 1e-17 on |r| < 0.35
_ATANH_SERIES = tuple(2.0 / k for k in range(21, 1, -2))  # to 1e-18 on |f| < 0.18
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6)  # B2, B4, ...


def _reinterpret(source: types.Type, target: types.Type) -> Callable[..., Any]:
    """Return a compiled function that reads the bits of one type as another."""

    def convert(typing: Context, value: types.Type) -> Typed:
        def generate(
            context: BaseContext, builder: ir.IRBuilder, _: Signature, args: Sequence[ir.Value]
        ) -> ir.Value:
            return builder.bitcast(args[0], context.get_value_type(target))

        return target(source), generate

    return cast(Callable[..., Any], intrinsic(convert))


_to_bits = _reinterpret(types.float64, types.int64)
_from_bits = _reinterpret(types.int64, types.float64)


@intrinsic
def select(typing: Context, condition: types.Type, first: types.Type, second: types.Type) -> Typed:
    """Return `first` unless the condition is 0, and otherwise `second`, without a branch."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, _: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        test, if_true, if_false = args
        return builder.select(builder.fcmp_unordered("!=", test, test.type(0)), if_true, if_false)

    return types.float64(*[types.float64] * 3), generate


@exact
def fused(a: float, x: float, b: float) -> float:
    """Return a x + b as it stands, so that a recursion on x waits for one operation only."""
    return a * x + b


@exact
def horner(coefficients: tuple[float, ...], x: float) -> float:
    """Return the polynomial with these coefficients, the highest power first."""
    total = coefficients[0]
    for k in range(1, len(coefficients)):
        total = total * x + coefficients[k]
    return total


@exact
def _exp_pair(x: float) -> tuple[float, float]:
    """Return exp(x) and exp(x) - 1, from x = k log 2 + r and a series in r."""
    x = _UNDERFLOW if x < _UNDERFLOW else x
    x = _OVERFLOW if x > _OVERFLOW else x
    shifted = x * _LOG2_E + _ROUNDER
    k = shifted - _ROUNDER
    r = (x - k * _LN2_HIGH) - k * _LN2_LOW
    small = r + r * r * horner(_EXP_SERIES, r)
    # 2**k in two factors, so that overflow and gradual underflow come out right.
    n = _to_bits(shifted) - _to_bits(_ROUNDER)
    half = n >> 1
    first = _from_bits((half + _EXPONENT_BIAS) << _FRACTION_BITS)
    second = _from_bits((n - half + _EXPONENT_BIAS) << _FRACTION_BITS)
    value = (1.0 + small) * first * second
    return value, small if k == 0.0 else value - 1.0


@exact
def exp(x: float) -> float:
    return _exp_pair(x)[0]


@exact
def expm1(x: float) -> float:
    return _exp_pair(x)[1]


@exact
def log(x: float) -> float:
    """Return log(x), from x = 2**k mantissa and log(mantissa) = 2 atanh(f)."""
    subnormal = x < _SMALLEST_NORMAL
    bits = _to_bits(x * _SUBNORMAL_SCALE if subnormal else x)
    n = (bits - _SQRT_HALF_BITS) >> _FRACTION_BITS
    mantissa = _from_bits(bits - (n << _FRACTION_BITS))  # between sqrt(1/2) and sqrt(2)
    # From 32 bits, since AVX2 has no vector conversion from 64.
    k = np.float64(np.int32(n)) - (_SUBNORMAL_SHIFT if subnormal else 0.0)
    f = (mantissa - 1.0) / (mantissa + 1.0)
    value = k * _LN2_HIGH + (2.0 * f + (f * f * f * horner(_ATANH_SERIES, f * f) + k * _LN2_LOW))
    value = value if x < math.inf else x
    value = -math.inf if x == 0.0 else value
    return math.nan if x < 0.0 else value


@exact
def log1p(x: float) -> float:
    u = 1.0 + x
    lost = (x - (u - 1.0)) / u  # what rounding u took from its log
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
    """Return log(1 - exp(x)), by whichever form does not cancel."""
    return log1p(-exp(x)) if x < -0.5 else log(-expm1(x))


@loop
def erfcx(x: float) -> float:
    """Return exp(x**2) erfc(x)."""
    if x < _ERFCX_SERIES_FROM:
        return math.exp(x * x) * math.erfc(x)
    term = total = 1.0
    for k in range(1, _ERFCX_TERMS + 1):
        term *= (0.5 - k) / (x * x)
        total += term
    return total / (x * math.sqrt(math.pi))


@loop
def scaled_bessel(order: int, x: float) -> float:
    """Return exp(-|x|) times the modified Bessel function of the first kind, of order 0 or 1."""
    size = abs(x)
    term = total = 1.0
    if size < _BESSEL_SERIES_FROM:
        for k in range(1, _BESSEL_TERMS + 1):
            term *= 0.25 * x * x / (k * (k + order))
            total += term
        return total * math.exp(-size) * (0.5 * x if order else 1.0)
    for k in range(1, _BESSEL_TERMS // 2 + 1):
        term *= ((2 * k - 1) ** 2 - 4 * order) / (8.0 * k) / size
        total += term
    return total / math.sqrt(2.0 * math.pi) / math.sqrt(size) * (-1.0 if order and x < 0 else 1.0)


@loop
def polygamma(order: int, x: float) -> float:
    """Return the derivative number `order` + 1 of log Gamma, or NaN unless x > 0."""
    if not x > 0.0:
        return math.nan
    factorial = 1.0
    for k in range(2, order + 1):
        factorial *= k
    # Step up by the recurrence, and then sum the series (Abramowitz and Stegun 6.4.6, 6.4.11).
    total = 0.0
    while x < _POLYGAMMA_SERIES_FROM:
        total += factorial * (1.0 / x) ** (order + 1)
        x += 1.0
    term = factorial * (1.0 / x) ** order
    total += (-math.log(x) if order == 0 else term / order) + 0.5 * term / x
    term *= 0.5 * (order + 1) / (x * x)
    for k in range(len(_BERNOULLI)):
        total += _BERNOULLI[k] * term
        term *= (2 * k + order + 2) * (2 * k + order + 3) / ((2 * k + 3) * (2 * k + 4) * x * x)
    return total if order % 2 else -total


@loop
def ive(order: float, x: float) -> float:
    """Return the Bessel function I of x > 0 times exp(-x), or NaN where its series underflows."""
    term = total = math.exp(order * math.log(0.5 * x) - math.lgamma(order + 1.0) - x)
    if not (x < -math.log(_SMALLEST_NORMAL) / 2 and order >= 0.0):
        return math.nan
    k = 0.0
    while term > _EPSILON * total:
        k += 1.0
        term *= 0.25 * x * x / (k * (k + order))
        total += term
    return total
