"""Sparse operations of one step on a vector or matrix over the slots.

A is the step's transition matrix: the identity, except in the rows that the step defines. To
*push* is to apply A, which goes forwards in time, and to *pull* is to apply its transpose. `work`
is scratch, with an item or a line for each row of the step.
"""

from ..._arrays import Array
from ..compile.jit import inline
from ..numerics.vectors import add_scaled
from .structures import Pattern, Values


@inline
def push_state(P: Pattern, S: Values, t: int, x: Array, work: Array) -> None:
    """Define the rows of step t in the state x: x <- A x + u."""
    first = P.row_start[t]
    for i in range(first, P.row_start[t + 1]):
        work[i - first] = S.u[i]
        for e in range(P.a_start[i], P.a_start[i + 1]):
            work[i - first] += S.A[e] * x[P.slot[P.a_from[e]]]
    for i in range(first, P.row_start[t + 1]):
        x[P.slot[i]] = work[i - first]


@inline
def pull(P: Pattern, S: Values, t: int, y: Array, work: Array) -> None:
    """Take a vector back across step t: y <- A' y."""
    first = P.row_start[t]
    for i in range(first, P.row_start[t + 1]):
        work[i - first] = y[P.slot[i]]
        y[P.slot[i]] = 0.0
    for i in range(first, P.row_start[t + 1]):
        for e in range(P.a_start[i], P.a_start[i + 1]):
            y[P.slot[P.a_from[e]]] += S.A[e] * work[i - first]


@inline
def pull_rows(P: Pattern, S: Values, t: int, M: Array, work: Array) -> None:
    """Take the lines of a matrix back across step t: M <- A' M."""
    first = P.row_start[t]
    for i in range(first, P.row_start[t + 1]):
        line, saved = M[P.slot[i]], work[i - first]
        for n in range(line.size):
            saved[n] = line[n]
            line[n] = 0.0
    for i in range(first, P.row_start[t + 1]):
        for e in range(P.a_start[i], P.a_start[i + 1]):
            add_scaled(M[P.slot[P.a_from[e]]], S.A[e], work[i - first])


@inline
def _is_identity(P: Pattern, S: Values, t: int) -> bool:
    """Return whether A is the identity, as for a random walk."""
    i = P.row_start[t]
    e = P.a_start[i]
    if P.row_start[t + 1] != i + 1 or P.a_start[i + 1] != e + 1:
        return False
    return S.A[e] == 1.0 and P.slot[P.a_from[e]] == P.slot[i]


@inline
def pull_both(P: Pattern, S: Values, t: int, M: Array, work: Array) -> None:
    """Take an information matrix back across step t: M <- A' M A, exactly symmetric."""
    if _is_identity(P, S, t):
        return
    m = M.shape[0]
    for _ in range(2):  # pull the lines and transpose, twice
        pull_rows(P, S, t, M, work)
        for i in range(m):
            for n in range(i):
                M[i, n], M[n, i] = M[n, i], M[i, n]
    for i in range(m):
        for n in range(i):
            M[n, i] = M[i, n]


@inline
def push_both(P: Pattern, S: Values, t: int, M: Array, work: Array) -> None:
    """Take a covariance forwards across step t: M <- A M A', exactly symmetric."""
    if _is_identity(P, S, t):
        return
    m = M.shape[0]
    first, last = P.row_start[t], P.row_start[t + 1]
    # The new rows' covariances with the old state.
    for i in range(first, last):
        line = work[i - first]
        for n in range(m):
            line[n] = 0.0
        for e in range(P.a_start[i], P.a_start[i + 1]):
            add_scaled(line, S.A[e], M[P.slot[P.a_from[e]]])
    for i in range(first, last):
        for n in range(m):
            M[P.slot[i], n] = M[n, P.slot[i]] = work[i - first, n]
    # Their covariances with each other.
    for i in range(first, last):
        for other in range(first, i + 1):
            total = 0.0
            for e in range(P.a_start[other], P.a_start[other + 1]):
                total += S.A[e] * work[i - first, P.slot[P.a_from[e]]]
            M[P.slot[i], P.slot[other]] = M[P.slot[other], P.slot[i]] = total


@inline
def times_shock(P: Pattern, S: Values, j: int, M: Array, out: Array) -> float:
    """Set out = M R for the column R of shock j, and return R' M R."""
    for n in range(out.size):
        out[n] = 0.0
    for e in range(P.r_start[j], P.r_start[j + 1]):
        add_scaled(out, S.R[e], M[P.slot[P.r_to[e]]])
    total = 0.0
    for e in range(P.r_start[j], P.r_start[j + 1]):
        total += S.R[e] * out[P.slot[P.r_to[e]]]
    return total


@inline
def add_shock(P: Pattern, S: Values, j: int, M: Array, y: Array, q: float) -> None:
    """M += R y' + y R' + q R R' for the column R of shock j. Overwrites y."""
    for e in range(P.r_start[j], P.r_start[j + 1]):
        y[P.slot[P.r_to[e]]] += 0.5 * q * S.R[e]
    for e in range(P.r_start[j], P.r_start[j + 1]):
        i = P.slot[P.r_to[e]]
        R = S.R[e]
        add_scaled(M[i], R, y)
        for n in range(y.size):
            M[n, i] += R * y[n]


@inline
def add_site(P: Pattern, S: Values, k: int, M: Array, c: float) -> None:
    """M += c z z' for the loading z of site k."""
    for e in range(P.z_start[k], P.z_start[k + 1]):
        for f in range(P.z_start[k], P.z_start[k + 1]):
            M[P.slot[P.z_from[e]], P.slot[P.z_from[f]]] += c * (S.z[e] * S.z[f])


@inline
def read_site(P: Pattern, S: Values, k: int, M: Array, c: float, z_bar: Array) -> float:
    """Return z' M z for the loading z of site k, and add 2 c M z to z_bar unless that is empty."""
    total = 0.0
    for e in range(P.z_start[k], P.z_start[k + 1]):
        part = 0.0
        for f in range(P.z_start[k], P.z_start[k + 1]):
            part += M[P.slot[P.z_from[e]], P.slot[P.z_from[f]]] * S.z[f]
        total += S.z[e] * part
        if z_bar.size:
            z_bar[e] += 2.0 * c * part
    return total
