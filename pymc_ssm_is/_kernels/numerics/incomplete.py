"""Logs of the regularised incomplete gamma and beta functions, with derivatives in their shapes.

Censored, truncated and hurdle densities need them. The series and continued fractions are those of
Abramowitz and Stegun (6.5.29, 6.5.31, 26.5.8). They run on complex numbers whose tiny imaginary
part carries the exact derivative.
"""

import math

from ..compile.jit import loop
from .special import log1mexp, polygamma

_H = 1e-30
_MOST = 1_000_000  # terms; the number needed grows as the root of the shapes


@loop
def _settled(change: complex) -> bool:
    return not (abs(change.real) > 4e-16 or abs(change.imag) > 4e-16 * _H)


@loop
def _lentz(a: complex, b: complex, c: complex, d: complex) -> tuple[complex, complex]:
    """Take in the next term a / (b + ...) of a continued fraction, whose value gains c d."""
    return b + a / c, 1.0 / (b + a * d)


@loop
def _other_side(value: float, slope: float) -> tuple[float, float]:
    other = log1mexp(value)
    return other, -math.exp(value - other) * slope


@loop
def log_gamma_part(a: float, x: float, upper: bool) -> tuple[float, float]:
    """Return the log of the lower or upper part, and its derivative with respect to a."""
    if not (a > 0.0 and 0.0 < x < math.inf):
        whole = (x == 0.0) == upper
        return (0.0 if whole else -math.inf) if a > 0.0 and x >= 0.0 else math.nan, 0.0
    shape, above = complex(a, _H), x > a + 1.0
    if above:
        b = x + 1.0 - shape
        c, d = complex(1e150), 1.0 / b
        total = d
        for n in range(1, _MOST):
            b += 2.0
            c, d = _lentz(n * (shape - n), b, c, d)
            total *= c * d
            if _settled(c * d - 1.0):
                break
    else:
        total = term = 1.0 / shape
        for n in range(1, _MOST):
            term *= x / (shape + n)
            total += term
            if _settled(term / total):
                break
    value = a * math.log(x) - x - math.lgamma(a) + math.log(total.real)
    slope = math.log(x) - polygamma(0, a) + total.imag / (_H * total.real)
    return (value, slope) if above == upper else _other_side(value, slope)


@loop
def log_beta_part(a: float, b: float, x: float, by_b: bool) -> tuple[float, float]:
    """Return the log of the lower part, and its derivative with respect to a, or to b."""
    if not (a > 0.0 and b > 0.0 and 0.0 < x < 1.0):
        valid = a > 0.0 and b > 0.0 and 0.0 <= x <= 1.0
        return (0.0 if x == 1.0 else -math.inf) if valid else math.nan, 0.0
    mirrored = x > (a + 1.0) / (a + b + 2.0)
    if mirrored:
        a, b, x, by_b = b, a, 1.0 - x, not by_b
    p, q = complex(a, 0.0 if by_b else _H), complex(b, _H if by_b else 0.0)
    one = complex(1.0)
    c, d = one, 1.0 / (1.0 - (p + q) * x / (p + 1.0))
    total = d
    for n in range(1, _MOST):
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
    slope += polygamma(0, a + b) + total.imag / (_H * total.real)
    return _other_side(value, slope) if mirrored else (value, slope)
