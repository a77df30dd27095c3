"""The precision form of a model, and the notation of its kernels.

The latents are n free *coordinates* x. Everything that reads them is a *row* s = Z x + offset:

- The first rows are the sites, at which the terms of the data read their signals; see
  `system.structures`. Terms that read the same signal share a site.
- The other rows are the prior. Each adds -curvature s**2 / 2 to the log density, with a curvature
  of 1, or of 0 for a diffuse start. It is a shock written in terms of the coordinates, or a
  penalty.

With Gaussian sites in place of the densities, x is Gaussian with the precision
Z' diag(curvature) Z = L diag(D) L', where L is lower triangular with ones on its diagonal. A
*standard* vector u gives the path x = mean + inverse(L') (u / sqrt(D)).

Each number of Z, the offsets and the density's raw parameters is a sum of
known weights times entries of one *table*: 1, the inputs, and their products and reciprocals.
"""

from typing import NamedTuple

from ..._arrays import Array, Index


class Lines(NamedTuple):
    """The pattern of sparse vectors over the coordinates: the rows of Z, or the columns of L."""

    start: Index  # (lines + 1,) line k has the entries from start[k] to start[k + 1]
    coordinate: Index  # (entries,) ascending within each line
    #: For each coordinate, the lines that have an entry for it, and where that entry is.
    reader_start: Index  # (n + 1,)
    reader_line: Index  # (entries,)
    reader_at: Index  # (entries,)
    #: (entries,) How many readers from this one on have equal patterns from their entry on.
    alike: Index


class Sparsity(NamedTuple):
    """Where Z and its factor have entries."""

    Z: Lines
    L: Lines  # below the diagonal


class Decomposition(NamedTuple):
    """The numbers of Z' diag(curvature) Z, and those of its factor."""

    z: Array
    curvature: Array  # (rows,)
    L: Array
    D: Array  # (n,)
    #: (1,) The most by which cancellation has shrunk a pivot: it costs log10 of that in digits.
    loss: Array
    column: Array  # (n,) scratch, which is 0 between calls


class Sums(NamedTuple):
    """The numbers of an array that vary: each `target` is a sum of weight * table[entry]."""

    target: Index
    entry: Index
    weight: Array


class Tables(NamedTuple):
    """All that is fixed about a model."""

    sparsity: Sparsity
    #: The table ends with table[left] * table[right], or with 1 / table[right] where left is 0.
    left: Index
    right: Index
    z: Sums
    offset: Sums
    raw: Sums  # into the flat matrix (raw parameters, terms)
    #: The log Jacobian, from coordinates to shocks, is the sum of weight * log |table[entry]|.
    jacobian: Sums
    #: No weight * table[entry] may be negative.
    signs: Sums
    site: Index  # (terms * sites per term,) the row of each
    repeats: Array  # (terms,) how often each term occurs in the data
    n_sites: int


class QuadratureRule(NamedTuple):
    """Where the Gaussian sites are fitted: a quadrature rule for a Gaussian law of the signals."""

    centre: Array  # (sites,) the mean
    spread: Array  # (sites,) the variance under the quadrature rule
    points: Array  # (nodes, terms * sites per term)
    weights: Array  # (nodes,)
    #: The least curvature of a site: 0, or -inf where only the sum over a term's sites counts.
    floor: float


class Gaussian(NamedTuple):
    """The numbers of each lane's problem, and its solution. The last axis is that of the lanes."""

    table: Array
    F: Decomposition
    offset: Array  # (rows,)
    #: Each Gaussian site is slope d - curvature d**2 / 2, where d is the signal less the quadrature
    #: rule's centre.
    slope: Array  # (sites,)
    height: Array  # (1,) the constants of all Gaussian sites together
    mean: Array  # (n,)
    signal: Array  # (rows,) at the mean
    by_row: Array  # (rows,) scratch
    table_bar: Array


class Terms(NamedTuple):
    """The density's parameters, and scratch for its calls."""

    raw: Array  # (raw parameters, terms)
    #: (lanes or 1, prepared parameters, terms). All lanes share those that do not vary.
    prepared: Array
    signals: Array  # (lanes, terms * sites per term)
    weight: Array  # the same, as is the last
    out: Array
    prepared_bar: Array
    raw_bar: Array


class Inverse(NamedTuple):
    """The covariance of x, as far as the rows need it. The last axis is that of the lanes."""

    by_L: Array  # (entries of L,) covariance times each column of L, on the pattern of that
    by_z: Array  # (entries of Z,) the same for the rows of Z
    variance: Array  # (rows,)


class Groups(NamedTuple):
    """Which of some groups each part of a model is in. No row of Z reads two of them."""

    size: int  # the number of groups
    coordinate: Index  # (n,)
    site: Index  # (sites,)
    term: Index  # (terms,)


class ChainState(NamedTuple):
    """A standard vector for each lane, and what follows from it."""

    u: Array  # (n, lanes)
    x: Array  # (n, lanes) its path
    log_weight: Array  # (groups, lanes) the log density of the data, less the Gaussian sites
    force: Array  # (n, lanes) the gradient of that by u
