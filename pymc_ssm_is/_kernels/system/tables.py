"""A whole model in two flat arrays, and the way from its inputs to the numbers of its systems.

The *inputs* are the few values that PyTensor works out from the hyperparameters. The *coefficients*
are 1, the inputs, products of two earlier coefficients, and reciprocals, whose first factor is
listed as 0. Every number in every system is a
constant plus a sparse linear map of the coefficients. So the graph around the likelihood stays
tiny, and other data or another length change the tables but no compiled code.

    indices   the header, the two factors of each product, the map's targets and sources, and for
              each group its sizes and its `Pattern`
    numbers   the map's weights, then the constants: those that must not be negative, a quadrature
              rule, for each group its `Values`, a guess of its signals and the raw parameters of
              its density, and last the factors of any Jacobian, and their powers

The *expanded* numbers are the constants with the map added. `_recognition.lowering.packing` writes
the tables.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._arrays import Array, Index
from ..compile.jit import inline, loop, routine
from .structures import Pattern, Values, sites_per_term

# The header starts with counts: of the groups, the products, the entries of the map, the numbers
# that must not be negative, the raw and the prepared parameters of a term, its signals, the nodes
# of the quadrature rule, and the factors of the Jacobian.
GROUPS, PRODUCTS, MAP_ENTRIES, CHECKS, RAW, PREPARED, SIGNALS, NODES, JACOBIANS = range(9)
# Three flags follow, each 1 if any of those entries depends on the inputs. HEADER is the length.
A_VARIES, R_VARIES, Z_VARIES, HEADER = range(9, 13)


class Sizes(NamedTuple):
    """How large one group's system is. m is the number of slots in its state."""

    m: int
    steps: int
    rows: int
    shocks: int
    sites: int
    a_entries: int
    r_entries: int
    z_entries: int
    factor_indices: int = 0


_N_SIZES = len(Sizes._fields)


class Starts(NamedTuple):
    """Where each part of one group begins among the expanded numbers, and where the last ends."""

    u: int
    A: int
    R: int
    z: int
    offset: int
    precision: int
    guess: int
    raw: int
    end: int


class LinearMap(NamedTuple):
    """Entry i adds weights[i] times coefficient sources[i] to the number at targets[i]."""

    targets: Index
    sources: Index
    weights: Array


@inline
def header(indices: Index, position: int) -> int:
    """Return a count from the header. Adding 0 makes it signed, as all other counts are."""
    return indices[position] + 0


@loop
def _fill_coefficients(indices: Index, inputs: Array, out: Array) -> None:
    count = indices[PRODUCTS]
    out[0] = 1.0
    for i in range(inputs.size):
        out[1 + i] = inputs[i]
    for i in range(count):
        left, right = indices[HEADER + i], indices[HEADER + count + i]
        out[1 + inputs.size + i] = out[left] * out[right] if left else 1.0 / out[right]


@routine
def read_map(indices: Index, numbers: Array) -> LinearMap:
    count = header(indices, MAP_ENTRIES)
    at = HEADER + 2 * indices[PRODUCTS]
    targets = indices[at : at + count]
    sources = indices[at + count : at + 2 * count]
    return LinearMap(targets, sources, numbers[:count])


@routine
def expand(indices: Index, numbers: Array, inputs: Array) -> tuple[Array, Array]:
    """Return the coefficients and the expanded numbers."""
    table = np.empty(1 + inputs.size + indices[PRODUCTS])
    _fill_coefficients(indices, inputs, table)
    targets, sources, weights = read_map(indices, numbers)
    expanded = numbers[weights.size :].copy()
    for i in range(weights.size):
        expanded[targets[i]] += weights[i] * table[sources[i]]
    return table, expanded


@routine
def expand_rev(
    indices: Index, numbers: Array, table: Array, expanded_bar: Array, inputs_bar: Array
) -> None:
    """Reverse `expand`, which gave the coefficients `table`. Overwrites inputs_bar."""
    targets, sources, weights = read_map(indices, numbers)
    table_bar = np.zeros(table.size)
    for i in range(weights.size):
        table_bar[sources[i]] += weights[i] * expanded_bar[targets[i]]
    for i in range(indices[PRODUCTS] - 1, -1, -1):
        left, right = indices[HEADER + i], indices[HEADER + indices[PRODUCTS] + i]
        product_bar = table_bar[1 + inputs_bar.size + i]
        if left:
            table_bar[left] += product_bar * table[right]
            table_bar[right] += product_bar * table[left]
        else:
            table_bar[right] -= product_bar / table[right] ** 2
    for i in range(inputs_bar.size):
        inputs_bar[i] = table_bar[1 + i]


@loop
def all_finite(x: Array) -> bool:
    """Return whether all items are finite, without a branch: 0 times any other is NaN."""
    total = 0.0
    for i in range(x.size):
        total += 0.0 * x[i]
    return not math.isnan(total)


@loop
def log_jacobian(indices: Index, expanded: Array, expanded_bar: Array) -> float:
    """Return the log of the Jacobian, and write its derivatives unless `expanded_bar` is empty."""
    count = header(indices, JACOBIANS)
    total = 0.0
    for at in range(expanded.size - 2 * count, expanded.size - count):
        power = expanded[at + count]
        total += power * math.log(abs(expanded[at]))
        if expanded_bar.size:
            expanded_bar[at] = power / expanded[at]
    return total


@routine
def read_nodes(indices: Index, expanded: Array) -> Array:
    """Return the quadrature rule (points, q + 1), with its weights last."""
    at = header(indices, CHECKS)
    width = indices[SIGNALS] + 1
    return expanded[at : at + indices[NODES] * width].reshape((-1, width))


@loop
def first_group(indices: Index) -> tuple[int, int]:
    """Return where the first group begins: in `indices`, and among the expanded numbers."""
    pattern_at = HEADER + 2 * (header(indices, PRODUCTS) + indices[MAP_ENTRIES])
    numbers_at = indices[CHECKS] + indices[NODES] * (indices[SIGNALS] + 1)
    return pattern_at, numbers_at


@routine
def read_pattern(indices: Index, at: int) -> tuple[Sizes, Pattern, int]:
    """Return the sizes and the pattern that start at `at`, and where they end."""
    sizes = indices[at : at + _N_SIZES]
    m, steps, rows, shocks, sites, a_entries, r_entries, z_entries, factor_indices = sizes
    # Where each array of the pattern begins.
    row_start = at + _N_SIZES
    shock_start = row_start + steps + 1
    site_start = shock_start + steps + 1
    slot = site_start + steps + 1
    previous = slot + rows
    a_start = previous + rows
    a_from = a_start + rows + 1
    r_start = a_from + a_entries
    r_to = r_start + shocks + 1
    z_start = r_to + r_entries
    z_from = z_start + sites + 1
    factor = z_from + z_entries
    end = factor + factor_indices
    P = Pattern(
        indices[row_start:shock_start],
        indices[shock_start:site_start],
        indices[site_start:slot],
        indices[slot:previous],
        indices[previous:a_start],
        indices[a_start:a_from],
        indices[a_from:r_start],
        indices[r_start:r_to],
        indices[r_to:z_start],
        indices[z_start:z_from],
        indices[z_from:factor],
        indices[factor:end],
    )
    # Adding 0 makes them signed, as all other counts are.
    n = Sizes(
        m + 0,
        steps + 0,
        rows + 0,
        shocks + 0,
        sites + 0,
        a_entries + 0,
        r_entries + 0,
        z_entries + 0,
        factor_indices + 0,
    )
    return n, P, end


@loop
def number_starts(indices: Index, n: Sizes, at: int) -> Starts:
    """Return the layout of the numbers of a group of these sizes, which begin at `at`."""
    A = at + n.rows
    R = A + n.a_entries
    z = R + n.r_entries
    offset = z + n.z_entries
    precision = offset + n.sites
    guess = precision + n.shocks
    raw = guess + n.sites
    terms = n.sites // sites_per_term(header(indices, SIGNALS))
    return Starts(at, A, R, z, offset, precision, guess, raw, raw + indices[RAW] * terms)


@routine
def read_values(expanded: Array, at: Starts) -> Values:
    """Return views of one group's values."""
    return Values(
        expanded[at.u : at.A],
        expanded[at.A : at.R],
        expanded[at.R : at.z],
        expanded[at.z : at.offset],
        expanded[at.offset : at.precision],
        expanded[at.precision : at.guess],
    )


@routine
def read_adjoints(indices: Index, expanded_bar: Array, at: Starts) -> Values:
    """Return views of one group's adjoints. Those of A, R and z are empty if they are constant."""
    S_bar = read_values(expanded_bar, at)
    unwanted = expanded_bar[:0]
    A_bar = S_bar.A if indices[A_VARIES] else unwanted
    R_bar = S_bar.R if indices[R_VARIES] else unwanted
    z_bar = S_bar.z if indices[Z_VARIES] else unwanted
    return Values(S_bar.u, A_bar, R_bar, z_bar, S_bar.offset, S_bar.precision)
