"""The internal form of a model, and the notation of all kernels.

A *system* is a program over a state of m slots. Step t does three things in order:

1. It defines some *rows*, all at once: x[i] = u[i] + sum of A[e] x[a_from[e]] over the entries e of
   row i. Each row takes over a slot whose value is no longer needed; other slots keep theirs.
2. It adds *shocks*: x[r_to[e]] += R[e] eta[j] over the entries e of shock j. A shock is standard
   normal (`precision` 1) or has the flat density 1 (`precision` 0, a diffuse start).
3. It reads *signals*: s[k] = offset[k] + sum of z[e] x[z_from[e]] over the entries e of site k.

This is the model x[t] = A[t] x[t-1] + u[t] + R[t] eta[t], s = Z[t] x[t] + offset, with sparse
matrices whose pattern may change from step to step. Site k adds l[k](s[k]) to the log density. A
Gaussian approximation replaces l[k] by a Gaussian site with slope b and curvature c, which may be
zero or negative.

A *term* of the log density may read q > 1 signals. It then has q (q + 1) / 2 neighbouring sites:
one for each signal, and one for each sum of two, in the order (1, 0), (2, 0), (2, 1), ... Any
symmetric curvature block is a sum of curvatures on those, so the filter needs to know nothing of
terms.

T steps, I rows, J shocks and K sites give the shapes. The suffix `_bar` marks an adjoint. A reverse
kernel takes the inputs, what the forward kernel saved, the adjoints of the outputs, and then the
adjoints of the inputs, to which it adds.
"""

from typing import NamedTuple

import numpy as np
from numba.core import types

from ..._arrays import Array, Index
from ..compile.jit import INDEX, MATRIX, STACK, VECTOR, inline, routine

#: Paths drawn side by side: a multiple of every SIMD width.
LANES = 16

#: Shocks in one step, or transition entries per slot, from which BLAS is the faster.
MANY = 16

# The three planes of a factor's scratch array `work`. The first m lines of CARRIED are the matrix
# that a pass takes from step to step. SPARE_LINES hold a line for each row of one step.
CARRIED, SPARE_LINES, VECTORS = range(3)
# The lines of the plane VECTORS: two for any use, and the two records of `sparse.note_peaks`.
SPARE, OTHER_SPARE, PEAK_EVER, PEAK_LATELY = range(4)


class Pattern(NamedTuple):
    """Where the entries of a system are. Item i of a `_start` array spans [i] to [i + 1]."""

    row_start: Index  # (T + 1,)
    shock_start: Index  # (T + 1,)
    site_start: Index  # (T + 1,)
    slot: Index  # (I,)
    previous: Index  # (I,) the row that had the slot before, or I
    a_start: Index  # (I + 1,)
    a_from: Index
    r_start: Index  # (J + 1,)
    r_to: Index
    z_start: Index  # (K + 1,)
    z_from: Index
    factor: Index  # empty, but for `precision.passes`


class Values(NamedTuple):
    """The numbers of a system, or their adjoints. An empty adjoint is not wanted."""

    u: Array  # (I,)
    A: Array
    R: Array
    z: Array
    offset: Array  # (K,)
    precision: Array  # (J,)


class Factor(NamedTuple):
    """A Gaussian posterior as a chain: eta[j] given the state before it is N(h/d - gain . x, 1/d).

    Only h depends on the slopes b.
    """

    gain: Array  # (J, m)
    variance: Array  # (J,) 1/d
    kept: Array  # (I, m) the row's line of the information matrix, before its shocks are added
    work: Array  # scratch; see CARRIED


class Covariance(NamedTuple):
    """The variance of each signal, and what it takes to run that recursion backwards."""

    V: Array  # (K,)
    last: Array  # (m, m) the covariance of the final state
    replaced: Array  # (I, m) the line of the covariance that the row replaced
    cross: Array  # (J, m) the covariance before the shock, times its gain


class FactorBar(NamedTuple):
    """The adjoint of a `Factor`. It is taken with respect to the pivots d, not the variances."""

    gain: Array  # (J, m)
    d: Array  # (J,)


class Path(NamedTuple):
    """The rows, shocks and signals of one course of the system, or of a change in one."""

    x: Array  # (I,)
    eta: Array  # (J,)
    s: Array  # (K,)


class Approximation(NamedTuple):
    """A prior times the Gaussian sites; see `importance.approximation`."""

    mean: Path
    slope: Array  # (K,) of each Gaussian site, at the mean
    c: Array  # (K,) its curvature
    F: Factor


class ApproximationBar(NamedTuple):
    """The adjoint of an `Approximation`. Of its mean, only the signals and shocks are ever read."""

    s: Array
    eta: Array
    slope: Array
    c: Array
    F: FactorBar


# Numba's types for these, for the signatures of kernels that are called through their address.
PATTERN = types.NamedUniTuple(INDEX, len(Pattern._fields), Pattern)
VALUES = types.NamedUniTuple(VECTOR, len(Values._fields), Values)
FACTOR = types.NamedTuple([MATRIX, VECTOR, MATRIX, STACK], Factor)
COVARIANCE = types.NamedTuple([VECTOR, MATRIX, MATRIX, MATRIX], Covariance)
FACTOR_BAR = types.NamedTuple([MATRIX, VECTOR], FactorBar)
PATH = types.NamedUniTuple(VECTOR, 3, Path)
APPROXIMATION = types.NamedTuple([PATH, VECTOR, VECTOR, FACTOR], Approximation)
APPROXIMATION_BAR = types.NamedTuple([*[VECTOR] * 4, FACTOR_BAR], ApproximationBar)


@routine
def new_covariance(S: Values, m: int) -> Covariance:
    replaced = np.empty((S.u.size, m))
    cross = np.empty((S.precision.size, m))
    return Covariance(np.empty(S.offset.size), np.empty((m, m)), replaced, cross)


@routine
def new_factor(rows: int, shocks: int, m: int) -> Factor:
    work = np.empty((VECTORS + 1, max(m, PEAK_LATELY + 1), m))
    return Factor(np.empty((shocks, m)), np.empty(shocks), np.empty((rows, m)), work)


@inline
def n_steps(P: Pattern) -> int:
    return P.row_start.size - 1


@inline
def sites_per_term(q: int) -> int:
    """Return the number of sites of a term that reads q signals."""
    return q * (q + 1) // 2
