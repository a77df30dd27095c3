"""The simulation smoother: deviations from the posterior mean, `LANES` paths at a time.

It follows the chain in `Factor` with one standard normal per shock. The result is a smooth function
of the system, since the only square root is that of a positive pivot.
"""

import math
from typing import NamedTuple

import numpy as np
from numba.core import types

from ..._arrays import Array
from ..compile.jit import MATRIX, STACK, addressed, routine
from ..numerics.vectors import add_scaled, assign, assign_scaled, clear, dot, fill
from ..system.steps import pull_rows
from ..system.structures import LANES, Factor, FactorBar, Pattern, Values, n_steps


class Draws(NamedTuple):
    """One batch of paths, as deviations from the posterior mean."""

    normals: Array  # (J rounded up to even, LANES) the input
    x: Array  # (I + 1, LANES); the last row stays zero, for slots not yet in use
    eta: Array  # (J, LANES)
    s: Array  # (LANES, K), since densities are vectorised over the sites
    state: Array  # (m, LANES)
    state_bar: Array  # (m, LANES) scratch
    spare_lines: Array  # (m + 1, LANES) scratch
    # The rest are for a free chain (see `importance.cross_entropy`), and may be empty. `draw_rev`
    # reads the adjoints.
    eta_bar: Array  # (J, LANES)
    before: Array  # (J, m, LANES) the state before each shock
    before_bar: Array


DRAWS = types.NamedTuple([*[MATRIX] * 8, *[STACK] * 2], Draws)


@routine
def new_draws(rows: int, shocks: int, sites: int, m: int, free: bool, record: bool) -> Draws:
    """Return room for a batch. `free` adds eta_bar, and `record` the states before the shocks."""
    with_adjoint = shocks if free else 0
    recorded = shocks if record else 0
    return Draws(
        np.empty((shocks + shocks % 2, LANES)),
        np.zeros((rows + 1, LANES)),
        np.empty((shocks, LANES)),
        np.empty((LANES, sites)),
        np.empty((m, LANES)),
        np.empty((m, LANES)),
        np.empty((m + 1, LANES)),
        np.zeros((with_adjoint, LANES)),
        np.empty((recorded, m, LANES)),
        np.zeros((recorded, m, LANES)),
    )


@addressed
def draw(P: Pattern, S: Values, F: Factor, D: Draws) -> None:
    """Turn D.normals into deviations of the rows, shocks and signals."""
    signal = D.spare_lines[-1]
    clear(D.state)
    for t in range(n_steps(P)):
        for i in range(P.row_start[t], P.row_start[t + 1]):
            fill(D.x[i], 0.0)
            for e in range(P.a_start[i], P.a_start[i + 1]):
                add_scaled(D.x[i], S.A[e], D.x[P.a_from[e]])
            assign(D.state[P.slot[i]], D.x[i])
        for j in range(P.shock_start[t], P.shock_start[t + 1]):
            assign_scaled(D.eta[j], math.sqrt(F.variance[j]), D.normals[j])
            for i in range(D.state.shape[0]):
                add_scaled(D.eta[j], -F.gain[j, i], D.state[i])
                if len(D.before):
                    assign(D.before[j, i], D.state[i])
            for e in range(P.r_start[j], P.r_start[j + 1]):
                add_scaled(D.state[P.slot[P.r_to[e]]], S.R[e], D.eta[j])
        for i in range(P.row_start[t], P.row_start[t + 1]):
            assign(D.x[i], D.state[P.slot[i]])
        for k in range(P.site_start[t], P.site_start[t + 1]):
            fill(signal, 0.0)
            for e in range(P.z_start[k], P.z_start[k + 1]):
                add_scaled(signal, S.z[e], D.x[P.z_from[e]])
            for n in range(LANES):
                D.s[n, k] = signal[n]


@addressed
def draw_rev(
    P: Pattern, S: Values, F: Factor, D: Draws, s_bar: Array, F_bar: FactorBar, S_bar: Values
) -> None:
    """Reverse `draw` for the adjoint s_bar (LANES, K), using up D.state."""
    m = D.state.shape[0]
    state_bar = D.state_bar
    y = D.spare_lines[-1]  # the adjoint of one signal, or of one shock
    clear(state_bar)
    for t in range(n_steps(P) - 1, -1, -1):
        for k in range(P.site_start[t], P.site_start[t + 1]):
            for n in range(LANES):
                y[n] = s_bar[n, k]
            for e in range(P.z_start[k], P.z_start[k + 1]):
                add_scaled(state_bar[P.slot[P.z_from[e]]], S.z[e], y)
                if S_bar.z.size:
                    S_bar.z[e] += dot(y, D.x[P.z_from[e]])
        for j in range(P.shock_start[t + 1] - 1, P.shock_start[t] - 1, -1):
            if len(D.eta_bar):
                assign(y, D.eta_bar[j])
            else:
                fill(y, 0.0)
            for e in range(P.r_start[j], P.r_start[j + 1]):
                i = P.slot[P.r_to[e]]
                add_scaled(y, S.R[e], state_bar[i])
                add_scaled(D.state[i], -S.R[e], D.eta[j])  # the state before the shock
                if S_bar.R.size:
                    S_bar.R[e] += dot(state_bar[i], D.eta[j])
            F_bar.d[j] -= 0.5 * F.variance[j] * math.sqrt(F.variance[j]) * dot(y, D.normals[j])
            for i in range(m):
                F_bar.gain[j, i] -= dot(y, D.state[i])
                add_scaled(state_bar[i], -F.gain[j, i], y)
                if len(D.before_bar):
                    add_scaled(state_bar[i], 1.0, D.before_bar[j, i])
        for i in range(P.row_start[t], P.row_start[t + 1]):
            assign(D.state[P.slot[i]], D.x[P.previous[i]])
            if S_bar.A.size:
                for e in range(P.a_start[i], P.a_start[i + 1]):
                    S_bar.A[e] += dot(state_bar[P.slot[i]], D.x[P.a_from[e]])
        pull_rows(P, S, t, state_bar, D.spare_lines)
