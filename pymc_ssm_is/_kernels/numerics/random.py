"""Random numbers as a pure function of a key and a counter.

Any draw can be made again without storing it, in any order and on any thread. NumPy's generators
cannot be seeded inside compiled code, and do not vectorise. The hash is SplitMix64 (Steele, Lea and
Flood 2014).
"""

import math

import numpy as np

from ..._arrays import Array
from ..compile.jit import entry, exact, loop
from .special import horner, log

# The constants of SplitMix64.
_STEP = np.uint64(0x9E3779B97F4A7C15)
_FIRST, _SECOND = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)
# Taylor series, good to 1e-15 within a right angle of 0.
_SINE = tuple((-1.0) ** k / math.factorial(2 * k + 1) for k in range(9, -1, -1))
_COSINE = tuple((-1.0) ** k / math.factorial(2 * k) for k in range(10, -1, -1))


@exact
def _mix(x: np.uint64) -> np.uint64:
    x = (x ^ (x >> np.uint64(30))) * _FIRST
    x = (x ^ (x >> np.uint64(27))) * _SECOND
    return x ^ (x >> np.uint64(31))


@exact
def _bits(key: int, counter: int) -> int:
    return np.int64(_mix(np.uint64(key) + np.uint64(counter) * _STEP))  # type: ignore[return-value]


@exact
def stream(key: int, number: int) -> int:
    """Return the key of an independent stream."""
    return _bits(key ^ _bits(1, number), 0)


@exact
def _unit(bits: int) -> float:
    """Map the top 52 of 64 signed bits to the midpoints of equal parts of (0, 1)."""
    return (bits >> 12) * 2.0**-52 + (0.5 + 2.0**-53)


@exact
def uniform(key: int, counter: int) -> float:
    """Return a number strictly between 0 and 1."""
    return _unit(_bits(key, counter))


@exact
def normal_pair(key: int, counter: int) -> tuple[float, float]:
    """Return two independent standard normals, by Box and Muller's method."""
    radius = math.sqrt(-2.0 * log(uniform(key, 2 * counter)))
    bits = _bits(key, 2 * counter + 1)
    angle = math.pi * (_unit(bits) - 0.5)
    sine = angle * horner(_SINE, angle * angle)
    cosine = horner(_COSINE, angle * angle)
    # The angle covers half of the circle, and a bit that it did not use picks the half.
    return radius * sine, (radius if bits & 1 else -radius) * cosine


@loop
def gamma(key: int, shape: float) -> float:
    """Return a Gamma variate of rate 1 from a stream of its own (Marsaglia and Tsang 2000)."""
    if shape < 1.0:  # draw with shape + 1, and scale that down
        boost = uniform(key, -1) ** (1.0 / shape)
        d = shape + 2.0 / 3.0
    else:
        boost = 1.0
        d = shape - 1.0 / 3.0
    attempt = 0
    while True:
        # An attempt has four counters: two for its normal, and the third for its test.
        z, _ = normal_pair(key, 2 * attempt)
        v = (1.0 + z / math.sqrt(9.0 * d)) ** 3
        if v > 0.0 and log(uniform(key, 4 * attempt + 2)) < 0.5 * z * z + d * (1.0 - v + log(v)):
            return boost * d * v
        attempt += 1


@entry
def squared_lengths(key: int, group: int, shocks: int, out: Array) -> None:
    """Fill in the squared length of each column of normals that is drawn for a group.

    See `importance.sampler` for columns.
    """
    for column in range(out.size):
        own = stream(stream(key, group), column)
        total = 0.0
        for pair in range((shocks + 1) // 2):
            even, odd = normal_pair(own, pair)
            total += even**2 + (odd**2 if 2 * pair + 1 < shocks else 0.0)
        out[column] = total
