"""The posterior of the coordinates under the Gaussian sites, its likelihood and the gradient.

The likelihood is the integral of the prior times the Gaussian sites, less a constant. Its gradient
is the posterior mean of the gradient of the log of that integrand, which needs only means and
variances. So nothing runs backwards through the factorisation.
"""

import math

from ..._arrays import Array, Ints
from ..compile.jit import entry, inline, loop
from ..numerics import special
from ..numerics.lanes import WIDTH, flat, packs
from ..numerics.vectors import clear
from . import cholesky, gaussian_sites
from .structures import Gaussian, Inverse, QuadratureRule, Sums, Tables, Terms


@inline
def _fill(S: Sums, table: Array, out: Array) -> None:
    for target in S.target:
        out[target] = 0.0
    for e in range(S.target.size):
        out[S.target[e]] += S.weight[e] * table[S.entry[e]]


@inline
def expand(T: Tables, table: Array, z: Array, offset: Array) -> None:
    """Complete a table that holds the inputs, and work out the numbers of Z and the offsets."""
    first = table.size - T.left.size
    for i in range(T.left.size):
        right = table[T.right[i]]
        table[first + i] = table[T.left[i]] * right if T.left[i] else 1.0 / right
    _fill(T.z, table, z)
    _fill(T.offset, table, offset)


@inline
def expand_rev(T: Tables, table: Array, bar: Array) -> None:
    """Pull a table's adjoint back to its inputs, and add the derivative of the log Jacobian."""
    for e in range(T.jacobian.entry.size):
        bar[T.jacobian.entry[e]] += T.jacobian.weight[e] / table[T.jacobian.entry[e]]
    first = table.size - T.left.size
    for i in range(T.left.size - 1, -1, -1):
        own = first + i
        if T.left[i]:
            bar[T.left[i]] += bar[own] * table[T.right[i]]
            bar[T.right[i]] += bar[own] * table[T.left[i]]
        else:
            bar[T.right[i]] -= bar[own] * table[own] * table[own]


@entry
def load(T: Tables, G: Gaussian, inputs: Array) -> None:
    """Work out the numbers for inputs (lanes, inputs). Lanes beyond those repeat the last."""
    used, size = inputs.shape
    for lane in range(WIDTH):
        for i in range(size):
            G.table[1 + i, lane] = inputs[min(lane, used - 1), i]
    expand(T, packs(G.table), packs(G.F.z), packs(G.offset))


@loop
def _slopes(T: Tables, R: QuadratureRule, G: Gaussian, rows: Array) -> None:
    """Put the slope of each row's Gaussian site into `by_row`, where the rows have these values."""
    s, slope, curvature, out = packs(rows), packs(G.slope), packs(G.F.curvature), packs(G.by_row)
    for k in range(T.n_sites):
        out[k] = slope[k] - curvature[k] * (s[k] - R.centre[k])
    for k in range(T.n_sites, s.size):
        out[k] = 0.0 - curvature[k] * s[k]


@loop
def _add_sites(T: Tables, R: QuadratureRule, G: Gaussian, rows: Array, total: Array) -> None:
    """Add the Gaussian sites of the first rows at these values."""
    s, slope, curvature = packs(rows), packs(G.slope), packs(G.F.curvature)
    value = packs(G.height)[0]
    for k in range(T.n_sites):
        shift = s[k] - R.centre[k]
        value += shift * (slope[k] - 0.5 * curvature[k] * shift)
    for k in range(T.n_sites, s.size):
        value -= 0.5 * curvature[k] * s[k] * s[k]
    packs(total)[0] += value


@loop
def _log_determinants(T: Tables, G: Gaussian, total: Array) -> None:
    """Add the log of the Jacobian and of the posterior's volume, or -inf for a negative sd."""
    pivots, logs = flat(G.F.D), flat(G.F.column)
    for i in range(pivots.size):
        logs[i] = special.log(pivots[i])
    column = packs(G.F.column)
    log_determinant = 0.0
    for j in range(column.size):
        log_determinant += column[j]
        column[j] = 0.0
    packs(total)[0] -= 0.5 * log_determinant

    for lane in range(WIDTH):
        for e in range(T.jacobian.entry.size):
            factor = abs(G.table[T.jacobian.entry[e], lane])
            total[0, lane] += T.jacobian.weight[e] * special.log(factor)
        for e in range(T.signs.entry.size):
            if T.signs.weight[e] * G.table[T.signs.entry[e], lane] < 0.0:
                total[0, lane] = -math.inf


@loop
def find_mean(T: Tables, R: QuadratureRule, G: Gaussian) -> None:
    """Factor each lane's precision, and fill in the mean of its coordinates and of its rows."""
    cholesky.factor(T.sparsity, G.F)
    _slopes(T, R, G, G.offset)
    cholesky.pull_back(T.sparsity.Z, G.F.z, G.by_row, G.mean)
    cholesky.solve_lower(T.sparsity.L, G.F.L, G.mean)
    mean, D = packs(G.mean), packs(G.F.D)
    for j in range(mean.size):
        mean[j] /= D[j]
    cholesky.solve_upper(T.sparsity.L, G.F.L, G.mean)
    cholesky.rows_at(T.sparsity.Z, G.F.z, G.offset, G.mean, G.signal)


@entry
def solve(T: Tables, R: QuadratureRule, G: Gaussian, log_likelihood: Array) -> None:
    """Find the posterior of each lane, and its log-likelihood (1, lanes)."""
    find_mean(T, R, G)
    clear(log_likelihood)
    _add_sites(T, R, G, G.signal, log_likelihood)
    _log_determinants(T, G, log_likelihood)


@loop
def _load_rev(T: Tables, G: Gaussian, V: Inverse) -> None:
    """Add the adjoints of the numbers of Z and of the offsets to that of the table."""
    table_bar, slope, curvature = packs(G.table_bar), packs(G.by_row), packs(G.F.curvature)
    mean, by_z = packs(G.mean), packs(V.by_z)
    k = 0
    for e in range(T.z.target.size):  # the targets ascend
        at = T.z.target[e]
        while T.sparsity.Z.start[k + 1] <= at:
            k += 1
        z_bar = slope[k] * mean[T.sparsity.Z.coordinate[at]] - curvature[k] * by_z[at]
        table_bar[T.z.entry[e]] += T.z.weight[e] * z_bar
    for e in range(T.offset.target.size):
        table_bar[T.offset.entry[e]] += T.offset.weight[e] * slope[T.offset.target[e]]


@entry
def differentiate(
    table: Ints, T: Tables, R: QuadratureRule, G: Gaussian, P: Terms, V: Inverse, inputs_bar: Array
) -> None:
    """After `solve`, fill in the variances, and the gradient (lanes, inputs) of the likelihood."""
    used, size = inputs_bar.shape
    cholesky.invert(T.sparsity, G.F, V)
    clear(G.table_bar)
    _slopes(T, R, G, G.signal)
    _load_rev(T, G, V)
    if T.raw.target.size:
        for lane in range(used):
            gaussian_sites.fit_rev(table, T, R, G, P, V, lane)

    expand_rev(T, packs(G.table), packs(G.table_bar))
    for lane in range(used):
        for i in range(size):
            inputs_bar[lane, i] = G.table_bar[1 + i, lane]
