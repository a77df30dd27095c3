"""A whole model in two flat arrays, and the way from its inputs to the numbers of its systems.

The *inputs* are the few values that PyTensor works out from the hyperparameters. The *coefficients*
are 1, the inputs, and products of two earlier coefficients. Every number in every system is a
constant plus a sparse linear map of the coefficients. So the graph around the likelihood stays
tiny, and other data or another length change the tables but no compiled code.

    indices   the header, the two factors of each product, the map's targets and sources, and for
              each group its sizes and its `Pattern`
    numbers   the map's weights, then the constants: those that must not be negative, a quadrature
              rule, and for each group its `Values`, a guess of its signals, and the raw parameters
              of its density
"""

import math
from typing import NamedTuple

import numpy as np

from ..._arrays import Array, Index
from ..compile.jit import entry, loop, routine
from .structures import Pattern, Values

# Positions in the header. The last three are 1 where those entries depend on the inputs.
GROUPS, PRODUCTS, TERMS, CHECKS, RAW, PREPARED, SIGNALS, NODES = range(8)
A_VARIES, R_VARIES, Z_VARIES, HEADER = range(8, 12)


class Sizes(NamedTuple):
    m: int
    steps: int
    rows: int
    shocks: int
    sites: int
    a_entries: int
    r_entries: int
    z_entries: int


@loop
def _multiply(indices: Index, inputs: Array, v: Array) -> None:
    count = indices[PRODUCTS]
    v[0] = 1.0
    for i in range(inputs.size):
        v[1 + i] = inputs[i]
    for i in range(count):
        v[1 + inputs.size + i] = v[indices[HEADER + i]] * v[indices[HEADER + count + i]]


@entry
def coefficients(indices: Index, inputs: Array) -> Array:
    """Return (points, coefficients) for inputs (points, inputs)."""
    v = np.empty((len(inputs), 1 + inputs.shape[1] + indices[PRODUCTS]))
    for n in range(len(inputs)):
        _multiply(indices, inputs[n], v[n])
    return v


@routine
def expand(indices: Index, numbers: Array, inputs: Array) -> tuple[Array, Array]:
    """Return the coefficients and the numbers of all systems."""
    v = np.empty(1 + inputs.size + indices[PRODUCTS])
    _multiply(indices, inputs, v)
    count, at = np.int64(indices[TERMS]), HEADER + 2 * indices[PRODUCTS]
    targets, sources = indices[at : at + count], indices[at + count : at + 2 * count]
    w = numbers[count:].copy()
    for i in range(count):
        w[targets[i]] += numbers[i] * v[sources[i]]
    return v, w


@routine
def expand_rev(indices: Index, numbers: Array, v: Array, w_bar: Array, inputs_bar: Array) -> None:
    count, at = np.int64(indices[TERMS]), HEADER + 2 * indices[PRODUCTS]
    targets, sources = indices[at : at + count], indices[at + count : at + 2 * count]
    v_bar = np.zeros(v.size)
    for i in range(count):
        v_bar[sources[i]] += numbers[i] * w_bar[targets[i]]
    for i in range(indices[PRODUCTS] - 1, -1, -1):
        left, right = indices[HEADER + i], indices[HEADER + indices[PRODUCTS] + i]
        v_bar[left] += v_bar[1 + inputs_bar.size + i] * v[right]
        v_bar[right] += v_bar[1 + inputs_bar.size + i] * v[left]
    for i in range(inputs_bar.size):
        inputs_bar[i] = v_bar[1 + i]


@loop
def all_finite(x: Array) -> bool:
    total = 0.0
    for i in range(x.size):
        total += 0.0 * x[i]
    return not math.isnan(total)


@routine
def read_pattern(indices: Index, at: int) -> tuple[Sizes, Pattern, int]:
    """Return the sizes and the pattern that start at `at`, and where they end."""
    h = indices[at:]
    n = Sizes(h[0] + 0, h[1] + 0, h[2] + 0, h[3] + 0, h[4] + 0, h[5] + 0, h[6] + 0, h[7] + 0)
    a = 8 + n.steps + 1
    b = a + n.steps + 1
    c = b + n.steps + 1
    d = c + n.rows
    e = d + n.rows
    f = e + n.rows + 1
    g = f + n.a_entries
    i = g + n.shocks + 1
    j = i + n.r_entries
    k = j + n.sites + 1
    end = k + n.z_entries
    P = Pattern(
        h[8:a], h[a:b], h[b:c], h[c:d], h[d:e], h[e:f], h[f:g], h[g:i], h[i:j], h[j:k], h[k:end]
    )
    return n, P, at + end


@routine
def read_values(w: Array, n: Sizes, wanted: Index) -> tuple[Values, int]:
    """Return the values at the start of w and where they end. `wanted` is 0 or 1 for A, R and z."""
    a = n.rows
    b = a + n.a_entries
    c = b + n.r_entries
    d = c + n.z_entries
    e = d + n.sites
    S = Values(
        w[:a],
        w[a : a + wanted[0] * n.a_entries],
        w[b : b + wanted[1] * n.r_entries],
        w[c : c + wanted[2] * n.z_entries],
        w[d:e],
        w[e : e + n.shocks],
    )
    return S, e + n.shocks
