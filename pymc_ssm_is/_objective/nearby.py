"""A start that has a likelihood and a gradient, where the initial point lacks one."""

import numpy as np

from .._arrays import Array
from .._types import Function

#: Twice PyMC's number, since each of the two reaches gets its own.
_TRIES = 20
#: How far each unconstrained value moves: as in PyMC, and in every other try much less.
_REACHES = (0.1, 1.0)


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
