"""Another start, where the initial point has no likelihood or no gradient that leads anywhere."""

import math

import numpy as np

from .._arrays import Array, Mask
from .._types import Function
from .curvature import first_inverse, scales
from .optimise import approach

#: Twice PyMC's number, since each of the two reaches gets its own.
_TRIES = 20
#: How far each unconstrained value moves: as in PyMC, and in every other try much less.
_REACHES = (0.1, 1.0)
#: With four regimes, the highest maximum may draw only one search in ten.
_MOST_SEARCHES = 48
#: The heights of rough searches for the same maximum differ by less.
_SAME_HEIGHT = 0.25


def usable_start(f: Function, x: Array) -> Array:
    """Return x if f is finite there, or else the first such point nearby. Failing that, x."""
    rng = np.random.default_rng(0)  # the start is part of the method, not of the user's seed
    for attempt in range(_TRIES + 1):
        reach = _REACHES[attempt % len(_REACHES)] if attempt else 0.0
        tried = x + reach * rng.uniform(-1, 1, x.size)
        value, _ = f(tried)
        if np.isfinite(value):
            return tried
    return x


def _has_found_all(heights: list[float]) -> bool:
    """Return whether searches have likely found every maximum (Boender and Rinnooy Kan 1987)."""
    finite = np.sort([x for x in heights if math.isfinite(x)])
    distinct = 1 + np.count_nonzero(np.diff(finite) > _SAME_HEIGHT)
    return bool(finite.size >= 2 * distinct**2 + 3 * distinct + 2)


def apart(f: Function, x: Array, transformed: Mask, observations: int) -> Array:
    """Return the highest of some maxima around a point at which two regimes are the same.

    No gradient tells those apart. The highest point at which they are still the same shows the
    scale of the data, and the searches start about half of one observation's spread from that.
    """
    rng = np.random.default_rng(0)
    inverse = first_inverse(scales(f, x, f(x)[1], transformed), transformed)
    level, _ = approach(f, x, transformed, inverse)
    own = scales(f, level, f(level)[1], transformed)
    spread = np.fmin(0.5 * math.sqrt(observations) * own, np.where(transformed, 1.0, np.inf))
    spread = np.where(np.isfinite(spread), spread, 1.0)
    tops: list[Array] = []
    heights: list[float] = []
    while len(tops) < _MOST_SEARCHES and not _has_found_all(heights):
        start = level + spread * rng.standard_normal(x.size)
        tops.append(approach(f, start, transformed, first_inverse(own, transformed))[0])
        heights.append(f(tops[-1])[0])
    return tops[np.argmax(heights)] if max(heights) > f(level)[0] else level
