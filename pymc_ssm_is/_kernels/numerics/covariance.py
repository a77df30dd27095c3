"""Roots and stationary values of covariance matrices, for stacks (count, m, m).

Where no answer exists the result is NaN, which the likelihood turns into -inf.
"""

import math

import numpy as np

from ..._arrays import Array
from ..compile.jit import entry, loop, routine

#: A pivot within this fraction of its diagonal entry is rounding error.
ZERO_PIVOT = 1e-13
#: Beyond these fractions a matrix is indefinite or asymmetric, even if given in single precision.
_NEGATIVE, _ASYMMETRY = 1e-9, 1e-6
#: The doubling covers 2**48 steps, so a root within about 1e-13 of the unit circle is on it.
_DOUBLINGS = 48
#: A power of A whose entries sum to less than this adds nothing more to the series.
_VANISHED = 1e-30


@routine
def _root(Q: Array, L: Array) -> bool:
    """Fill the zeros L with the factor of one matrix. Return whether that is a covariance."""
    for i in range(Q.shape[0]):
        for j in range(i + 1):
            size = math.sqrt(Q[i, i] * Q[j, j])
            rest = 0.5 * (Q[i, j] + Q[j, i])
            for k in range(j):
                rest -= L[i, k] * L[j, k]
            if not abs(Q[i, j] - Q[j, i]) <= _ASYMMETRY * size:
                return False
            if i == j:
                if not rest >= -_NEGATIVE * size or Q[i, i] < 0.0:
                    return False
                L[i, i] = math.sqrt(rest) if rest > ZERO_PIVOT * size else 0.0
            elif L[j, j] > 0.0:
                L[i, j] = rest / L[j, j]
            elif abs(rest) > _ASYMMETRY * size:  # a covariance with what has no variance left
                return False
    return True


@entry
def root(Q: Array) -> Array:
    """Return the Cholesky factors, with a zero column wherever a matrix is singular."""
    L = np.zeros(Q.shape)
    for n in range(Q.shape[0]):
        if not _root(Q[n], L[n]):
            L[n].fill(math.nan)
    return L


@entry
def root_rev(L: Array, L_bar: Array) -> Array:
    """Return the symmetric adjoint of Q, for changes that keep its rank."""
    Q_bar = np.zeros(L.shape)
    bar = L_bar.copy()
    for n in range(L.shape[0]):
        for i in range(L.shape[1] - 1, -1, -1):
            for j in range(i, -1, -1):
                if L[n, j, j] == 0.0:
                    continue
                rest = bar[n, i, j] / L[n, j, j] * (0.5 if i == j else 1.0)
                if i != j:
                    bar[n, j, j] -= rest * L[n, i, j]
                Q_bar[n, i, j] += 0.5 * rest
                Q_bar[n, j, i] += 0.5 * rest
                for k in range(j):
                    bar[n, i, k] -= rest * L[n, j, k]
                    bar[n, j, k] -= rest * L[n, i, k]
    return Q_bar


@loop
def cholesky(M: Array) -> None:
    """Overwrite the lower triangle of one small positive definite matrix with its factor."""
    for i in range(len(M)):
        for j in range(i + 1):
            rest = M[i, j]
            for k in range(j):
                rest -= M[i, k] * M[j, k]
            M[i, j] = math.sqrt(rest) if i == j else rest / M[j, j]


@loop
def solve(L: Array, b: Array) -> None:
    """Overwrite b with inv(L L') b."""
    for i in range(b.size):
        for k in range(i):
            b[i] -= L[i, k] * b[k]
        b[i] /= L[i, i]
    for i in range(b.size - 1, -1, -1):
        for k in range(i + 1, b.size):
            b[i] -= L[k, i] * b[k]
        b[i] /= L[i, i]


@entry
def stationary(A: Array, Q: Array) -> Array:
    """Return the X that solve X = A X A' + Q, by doubling the series for them.

    Unlike a linear solver, this fails unless A is stable.
    """
    out = np.full(Q.shape, math.nan)
    m = Q.shape[1]
    for n in range(Q.shape[0]):
        power = A[n].copy()
        X = Q[n].copy()
        for _ in range(_DOUBLINGS):
            term = np.dot(np.dot(power, X), power.T)
            power = np.dot(power, power)
            size = 0.0
            for i in range(m):
                for j in range(m):
                    X[i, j] += term[i, j]
                    size += abs(power[i, j])
            if size < _VANISHED:
                for i in range(m):
                    for j in range(m):
                        out[n, i, j] = X[i, j]
                break
    return out
