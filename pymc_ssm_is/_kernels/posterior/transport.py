"""A log density of hyperparameters theta and signals s, as one of theta and a standard vector u.

The signals are the first rows of a Gaussian block; `precision.structures` has the notation. Each
has a Gaussian site, linear s - curvature s**2 / 2, which stands for what the data say of it. With
those and its prior the block has a Gaussian law for each theta. Its coordinates are written as

    x = inverse(L') (h / D + u / sqrt(D)),    where h = inverse(L) Z' (linear - curvature offset).

The density of (theta, u) is the true one of (theta, x) times the Jacobian, so any sites give the
exact posterior. With good ones, u is nearly standard normal and independent of theta (Osmundsen,
Kleppe and Liesenfeld 2021). Sites of 0 would be the non-centred form, and sharp ones the centred.
"""

import math
from typing import NamedTuple

from ..._arrays import Array
from ..compile.jit import allocating, loop
from ..numerics import special, tape
from ..numerics.vectors import assign, fill
from ..precision import cholesky, gaussian
from ..precision.structures import Decomposition, Inverse, Tables
from .handles import Handle, Pointer, call


class Block(NamedTuple):
    """The numbers of the block at one point. Each is a vector."""

    table: Array
    F: Decomposition
    offset: Array
    linear: Array  # (rows,) 0 for those of the prior
    slope: Array  # (rows,) of the sites and of the prior, at x = 0
    h: Array
    x: Array
    rows: Array


class BlockBar(NamedTuple):
    """The adjoints of some of those."""

    table: Array
    L: Array
    D: Array
    rows: Array
    slope: Array
    y: Array  # of L' x
    pull: Array  # of Z' slope
    V: Inverse


class Transported(NamedTuple):
    #: The log density of (theta, s), without the prior of the block.
    inner: Handle
    #: From theta to the inputs of the block's table.
    code: tape.Code
    T: Tables
    B: Block
    bar: BlockBar
    point: Array  # (theta, s)
    point_bar: Array


@loop
def _place(T: Tables, B: Block, u: Array) -> float:
    """Fill in the coordinates and the rows. Return their log prior, with the log Jacobian."""
    F = B.F
    cholesky.factor(T.sparsity, F)
    for k in range(B.slope.size):
        B.slope[k] = B.linear[k] - F.curvature[k] * B.offset[k]
    cholesky.pull_back(T.sparsity.Z, F.z, B.slope, B.h)
    cholesky.solve_lower(T.sparsity.L, F.L, B.h)
    total = 0.0
    for j in range(u.size):
        B.x[j] = B.h[j] / F.D[j] + u[j] / math.sqrt(F.D[j])
        total -= 0.5 * special.log(F.D[j])
    cholesky.solve_upper(T.sparsity.L, F.L, B.x)
    cholesky.rows_at(T.sparsity.Z, F.z, B.offset, B.x, B.rows)

    for k in range(T.n_sites, B.rows.size):
        total -= 0.5 * F.curvature[k] * B.rows[k] ** 2
    for e in range(T.jacobian.entry.size):
        total += T.jacobian.weight[e] * special.log(abs(B.table[T.jacobian.entry[e]]))
    for e in range(T.signs.entry.size):
        if T.signs.weight[e] * B.table[T.signs.entry[e]] < 0.0:
            return -math.inf
    return total


@loop
def _place_rev(T: Tables, B: Block, bar: BlockBar, u: Array, u_bar: Array) -> None:
    """Reverse `_place` as far as the factor's adjoint `bar.V`, given that of the signals."""
    F, Z, L = B.F, T.sparsity.Z, T.sparsity.L
    for k in range(T.n_sites, B.rows.size):
        bar.rows[k] = -F.curvature[k] * B.rows[k]
    cholesky.pull_back(Z, F.z, bar.rows, bar.y)
    cholesky.solve_lower(L, F.L, bar.y)
    for j in range(u.size):
        inverse = 1.0 / F.D[j]
        u_bar[j] = bar.y[j] * math.sqrt(inverse)
        bar.pull[j] = bar.y[j] * inverse
        bar.D[j] = -inverse * (0.5 + 0.5 * u_bar[j] * u[j] + bar.pull[j] * B.h[j])
    cholesky.solve_upper(L, F.L, bar.pull)
    fill(bar.slope, 0.0)
    cholesky.rows_at(Z, F.z, bar.slope, bar.pull, bar.slope)
    for j in range(u.size):
        for e in range(L.start[j], L.start[j + 1]):
            below = L.coordinate[e]
            bar.L[e] = -(bar.y[j] * B.x[below] + bar.pull[below] * B.h[j])
    cholesky.factor_rev(T.sparsity, F, bar.L, bar.D, bar.V)


@loop
def _numbers_rev(T: Tables, B: Block, bar: BlockBar) -> None:
    """Fill in the adjoint of the table, from those of the numbers of Z and of the offsets."""
    Z, curvature = T.sparsity.Z, B.F.curvature
    fill(bar.table, 0.0)
    k = 0
    for e in range(T.z.target.size):  # the targets ascend
        at = T.z.target[e]
        while Z.start[k + 1] <= at:
            k += 1
        j = Z.coordinate[at]
        z_bar = bar.rows[k] * B.x[j] + B.slope[k] * bar.pull[j]
        bar.table[T.z.entry[e]] += T.z.weight[e] * (z_bar + 2.0 * curvature[k] * bar.V.by_z[at])
    for e in range(T.offset.target.size):
        row = T.offset.target[e]
        offset_bar = bar.rows[row] - curvature[row] * bar.slope[row]
        bar.table[T.offset.entry[e]] += T.offset.weight[e] * offset_bar


@allocating
def transported(pointer: Pointer[Transported], v: Array, gradient: Array) -> float:
    """Return the log density at v = (theta, u)."""
    inner, (blocks, operands, outputs, work), T, B, bar, point, point_bar = pointer[0]
    size = v.size - B.x.size
    theta, u = v[:size], v[size:]
    tape.run(blocks, operands, outputs, work, theta, B.table[1 : outputs.size])
    gaussian.expand(T, B.table, B.F.z, B.offset)
    value = _place(T, B, u)
    if not math.isfinite(value):
        return -math.inf

    assign(point[:size], theta)
    assign(point[size:], B.rows)
    value += call(inner, point, point_bar)
    if not math.isfinite(value):
        return value

    assign(bar.rows[: T.n_sites], point_bar[size:])
    _place_rev(T, B, bar, u, gradient[size:])
    _numbers_rev(T, B, bar)
    gaussian.expand_rev(T, B.table, bar.table)
    tape.pull_back(blocks, operands, outputs, work, bar.table[1 : outputs.size], gradient[:size])
    for i in range(size):
        gradient[i] += point_bar[i]
    return value
