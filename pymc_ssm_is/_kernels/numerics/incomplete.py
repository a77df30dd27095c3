"""Logs of the regularised incomplete gamma and beta functions, with derivatives in their shapes.

Censored, truncated and hurdle densities need them. The series and continued fractions are those of
Abramowitz and Stegun (6.5.29, 6.5.31, 26.5.8). They run on complex numbers whose tiny imaginary
part carries the exact derivative.
"""

import math

from ..compile.jit import loop
from .special import log1mexp, polygamma

#: The imaginary step. Its square is lost beside any shape, so the derivative has no error from it.
_STEP = 1e-30
#: The terms needed grow as the root of the shapes, so this serves shapes up to about 1e10.
_MAX_TERMS = 1_000_000
#: A relative change of two units in the last place: further terms change nothing.
_SETTLED = 4e-16
#: Stands for infinity at the start of a continued fraction, and can still be squared.
_HUGE = 1e150


@loop
def _settled(change: complex) -> bool:
    return not (abs(change.real) > _SETTLED or abs(change.imag) > _SETTLED * _STEP)


@loop
def _lentz(a: complex, b: complex, c: complex, d: complex) -> tuple[complex, complex]:
    """Take in the next term a / (b + ...) of a continued fraction, whose value gains c d."""
    return b + a / c, 1.0 / (b + a * d)


@loop
def _other_side(value: float, slope: float) -> tuple[float, float]:
    """Return the log of one part and its derivative, given those of the other."""
    other = log1mexp(value)
    return other, -math.exp(value - other) * slope


@loop
def log_gamma_part(a: float, x: float, upper: bool) -> tuple[float, float]:
    """Return the log of the lower or upper part, and its derivative with respect to a."""
    if not (a > 0.0 and 0.0 < x < math.inf):
        if not (a > 0.0 and x >= 0.0):
            return math.nan, 0.0
        is_whole = (x == 0.0) == upper
        return 0.0 if is_whole else -math.inf, 0.0
    shape = complex(a, _STEP)
    # The continued fraction gives the upper part and the series the lower. Each is fast where its
    # part is the smaller.
    above = x > a + 1.0
    if above:
        b = x + 1.0 - shape
        c, d = complex(_HUGE), 1.0 / b
        total = d
        for n in range(1, _MAX_TERMS):
            b += 2.0
            c, d = _lentz(n * (shape - n), b, c, d)
            total *= c * d
            if _settled(c * d - 1.0):
                break
    else:
        total = term = 1.0 / shape
        for n in range(1, _MAX_TERMS):
            term *= x / (shape + n)
            total += term
            if _settled(term / total):
                break
    value = a * math.log(x) - x - math.lgamma(a) + math.log(total.real)
    slope = math.log(x) - polygamma(0, a) + total.imag / (_STEP * total.real)
    return (value, slope) if above == upper else _other_side(value, slope)


@loop
def log_beta_part(a: float, b: float, x: float, by_b: bool) -> tuple[float, float]:
    """Return the log of the lower part, and its derivative with respect to a, or to b."""
    if not (a > 0.0 and b > 0.0 and 0.0 < x < 1.0):
        if not (a > 0.0 and b > 0.0 and 0.0 <= x <= 1.0):
            return math.nan, 0.0
        return 0.0 if x == 1.0 else -math.inf, 0.0
    # The continued fraction is fast below about the mean. Above, take the other part by symmetry.
    mirrored = x > (a + 1.0) / (a + b + 2.0)
    if mirrored:
        a, b = b, a
        x = 1.0 - x
        by_b = not by_b
    p = complex(a, 0.0 if by_b else _STEP)
    q = complex(b, _STEP if by_b else 0.0)
    one = complex(1.0)
    c, d = one, 1.0 / (1.0 - (p + q) * x / (p + 1.0))
    total = d
    for n in range(1, _MAX_TERMS):
        c, d = _lentz(n * (q - n) * x / ((p + 2 * n - 1) * (p + 2 * n)), one, c, d)
        total *= c * d
        c, d = _lentz(-(p + n) * (p + q + n) * x / ((p + 2 * n) * (p + 2 * n + 1)), one, c, d)
        total *= c * d
        if _settled(c * d - 1.0):
            break
    total /= p
    value = a * math.log(x) + b * math.log1p(-x) + math.log(total.real)
    value += math.lgamma(a + b) - math.lgamma(a) - math.lgamma(b)
    slope = math.log1p(-x) - polygamma(0, b) if by_b else math.log(x) - polygamma(0, a)
    slope += polygamma(0, a + b) + total.imag / (_STEP * total.real)
    return _other_side(value, slope) if mirrored else (value, slope)
