"""Resampling. In every scheme a particle's expected copies are in proportion to its weight."""

import numpy as np

from ..._arrays import Array, Ints
from ..compile.jit import entry, loop
from ..numerics.random import uniform
from ..numerics.special import log

SCHEMES = ("multinomial", "systematic", "stratified", "residual")
MULTINOMIAL, SYSTEMATIC, STRATIFIED, RESIDUAL = range(4)


@loop
def _sorted_uniforms(key: int, out: Array) -> None:
    """Fill in independent uniforms in order, from their exponential spacings."""
    total = 0.0
    for n in range(out.size):
        total -= log(uniform(key, n))
        out[n] = total
    total -= log(uniform(key, out.size))
    for n in range(out.size):
        out[n] /= total


@loop
def _residual(key: int, w: Array, points: Array, parents: Ints) -> None:
    """Give each particle the whole part of its expected copies, and draw the rest multinomially."""
    count = parents.size
    left = count
    for weight in w:
        left -= int(count * weight)
    _sorted_uniforms(key, points[:left])

    filled = drawn = 0
    edge = 0.0
    for i in range(w.size):
        copies = int(count * w[i])
        edge += count * w[i] - copies
        while drawn < left and points[drawn] * left < edge:
            drawn += 1
            copies += 1
        for _ in range(min(copies, count - filled)):
            parents[filled] = i
            filled += 1
    for n in range(filled, count):  # only rounding leaves any
        parents[n] = parents[filled - 1]


@loop
def resample(scheme: int, key: int, w: Array, points: Array, parents: Ints) -> None:
    """Fill `parents`, in order, for the normalised weights w. `points` is scratch of that size."""
    count = parents.size
    if scheme == RESIDUAL:
        _residual(key, w, points, parents)
        return
    if scheme == MULTINOMIAL:
        _sorted_uniforms(key, points[:count])
    else:
        for n in range(count):
            points[n] = (n + uniform(key, n if scheme == STRATIFIED else 0)) / count

    # Invert the cumulative weights. Rounding must not lead past the last particle that has any.
    last = w.size - 1
    while last > 0 and w[last] == 0.0:
        last -= 1
    i = 0
    edge = w[i]
    for n in range(count):
        while points[n] > edge and i < last:
            i += 1
            edge += w[i]
        parents[n] = i


@entry
def choose(scheme: int, key: int, w: Array, count: int) -> Ints:
    """Return `count` parents."""
    parents = np.empty(count, dtype=np.int64)
    resample(scheme, key, w, np.empty(count), parents)
    return parents
