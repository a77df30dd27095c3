"""Paths from the history of a particle filter, by backward sampling.

The particles' own paths have few ancestors. So a path is drawn from its end, and at each *cut*
between two stretches it chooses its past afresh (Godsill, Doucet and West 2004). It chooses among
its own parent and a few particles drawn by weight, each as likely as it makes the path's future.
That keeps the law of a choice among all particles, at a cost that does not grow with their number.

With another past, a row that has noise keeps its value, and its shock takes up the difference. A
row without noise, such as a lag, changes. The *window* of a cut is the steps until the last that
reads a changed row, and the future's density is compared over that. Where a change never dies out,
as in a fixed season or a moving average, the path keeps its parent.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._arrays import Array, Ints
from ..compile.jit import inline, loop, routine
from ..dispatch import calls, density_tasks
from ..dispatch.columns import ROLE
from ..dispatch.problem import Problem, Request
from ..dispatch.roles import DRAWN, OBSERVED, TRANSITION_FACTOR
from ..importance.sampler import pick
from ..numerics.random import stream, uniform
from ..numerics.vectors import add_scaled, assign, fill
from ..system.structures import n_steps
from .particles import RESULT, History, Particles, new_particles, normalise

#: The pasts to choose from. With these a state moves on at most cuts, even if its steps are a
#: tenth of its sd.
_CANDIDATES = 16
#: The most steps in a window. Over more, hardly any other past fits, and the work grows.
_LONGEST_WINDOW = 24
#: For a shock that keeps its value, and for a cut at which a path keeps its parent.
_NONE = -1


class Tracing(NamedTuple):
    """The structure of a system as backward sampling needs it, with room for its work."""

    kept_row: Ints  # (J,) the row whose value the shock keeps
    first_step: Ints  # (T,) the first that defines a row which is read after the cut before step t
    last_step: Ints  # (T,) of that cut's window
    row_change: Array  # (I, candidates) from the first candidate, which is the parent
    shock_change: Array  # (J, candidates)
    ancestors: Ints  # (candidates,)
    candidates: Particles


@loop
def _choose_kept_rows(problem: Problem, kept_row: Ints, is_kept: Ints) -> None:
    """Give each shock the first row that it moves, unless it moves one that is kept already."""
    P, S = problem.P, problem.S
    for j in range(kept_row.size):
        first = is_kept.size
        is_free = True
        for e in range(P.r_start[j], P.r_start[j + 1]):
            if S.R[e] != 0.0:
                first = min(first, int(P.r_to[e]))
                is_free &= not is_kept[P.r_to[e]]
        if is_free and first < is_kept.size:
            kept_row[j] = first
            is_kept[first] = True


@loop
def _find_last_reads(problem: Problem, last_read: Ints) -> None:
    """Note the last step in which a row or a site reads each row."""
    P, S = problem.P, problem.S
    for t in range(n_steps(P)):
        for e in range(P.a_start[P.row_start[t]], P.a_start[P.row_start[t + 1]]):
            if S.A[e] != 0.0:
                last_read[P.a_from[e]] = t
        for e in range(P.z_start[P.site_start[t]], P.z_start[P.site_start[t + 1]]):
            if S.z[e] != 0.0:
                last_read[P.z_from[e]] = t


@loop
def _window_end(
    problem: Problem, cut: int, reach: int, kept_row: Ints, last_read: Ints, changes: Ints
) -> int:
    """Return the last step of a window, given the last that reads a row from before the cut."""
    P, S = problem.P, problem.S
    end = reach
    t = cut
    while t <= end < cut + _LONGEST_WINDOW:
        for i in range(P.row_start[t], P.row_start[t + 1]):
            changes[i] = False
            for e in range(P.a_start[i], P.a_start[i + 1]):
                if S.A[e] != 0.0 and (P.a_from[e] < P.row_start[cut] or changes[P.a_from[e]]):
                    changes[i] = True
        for j in range(P.shock_start[t], P.shock_start[t + 1]):
            if kept_row[j] != _NONE and changes[kept_row[j]]:
                for e in range(P.r_start[j], P.r_start[j + 1]):
                    changes[P.r_to[e]] |= S.R[e] != 0.0
                changes[kept_row[j]] = False
        for i in range(P.row_start[t], P.row_start[t + 1]):
            if changes[i]:
                end = max(end, last_read[i])
        t += 1
    return max(end, cut) if end < cut + _LONGEST_WINDOW else _NONE


@loop
def _has_densities(site_table: Array) -> bool:
    """Return whether every transition that is drawn has a density. Either all have, or none."""
    has_draws = has_transitions = False
    for k in range(len(site_table)):
        has_draws |= site_table[k, ROLE] >= DRAWN
        has_transitions |= site_table[k, ROLE] == TRANSITION_FACTOR
    return has_transitions or not has_draws


@routine
def new_tracing(problem: Problem, request: Request) -> Tracing:
    """Return the plan for a request's paths, if it asks for any."""
    P, S = problem.P, problem.S
    steps = n_steps(P)
    goes_backwards = request.columns.size > 0 and _has_densities(request.site_table)
    lanes = _CANDIDATES if goes_backwards else 0
    tracing = Tracing(
        np.full(S.precision.size, _NONE),
        np.full(steps, _NONE),
        np.full(steps, _NONE),
        np.empty((S.u.size, lanes)),
        np.empty((S.precision.size, lanes)),
        np.full(lanes, _NONE),
        new_particles(problem, lanes),
    )
    if not goes_backwards:
        return tracing
    marks, last_read = np.full(S.u.size, 0), np.full(S.u.size, _NONE)
    _choose_kept_rows(problem, tracing.kept_row, marks)
    _find_last_reads(problem, last_read)

    reach = oldest_row = first_step = 0
    for cut in range(1, steps):
        for i in range(P.row_start[cut - 1], P.row_start[cut]):
            reach = max(reach, last_read[i])
        while oldest_row + 1 < P.row_start[cut] and last_read[oldest_row] < cut:
            oldest_row += 1
        while P.row_start[first_step + 1] <= oldest_row:
            first_step += 1
        tracing.first_step[cut] = first_step
        tracing.last_step[cut] = _window_end(
            problem, cut, reach, tracing.kept_row, last_read, marks
        )
    return tracing


@loop
def accumulate_weights(history: History) -> None:
    """Turn the weights of a run into their running sums, which `trace` searches."""
    for t in range(len(history.w)):
        for n in range(1, history.w.shape[1]):
            history.w[t, n] += history.w[t, n - 1]


@inline
def _search(sums: Array, share: float) -> int:
    """Return the first particle at which the running sum of the weights exceeds a share of all."""
    target = share * sums[sums.size - 1]
    low, high = 0, sums.size - 1
    while low < high:
        middle = (low + high) // 2
        if sums[middle] > target:
            high = middle
        else:
            low = middle + 1
    return low


@loop
def _gather_pasts(problem: Problem, history: History, tracing: Tracing, cut: int, x: Array) -> None:
    """Put the parent's latest rows into the path x, and note how each candidate's differ."""
    P, ancestors = problem.P, tracing.ancestors
    for n in range(ancestors.size):
        ancestors[n] = tracing.candidates.parents[n]
    for t in range(cut - 1, tracing.first_step[cut] - 1, -1):
        for i in range(P.row_start[t], P.row_start[t + 1]):
            x[i] = history.x[i, ancestors[0]]
            for n in range(ancestors.size):
                tracing.row_change[i, n] = history.x[i, ancestors[n]] - x[i]
        for n in range(ancestors.size):
            ancestors[n] = history.parents[t, ancestors[n]]


@loop
def _replay_step(problem: Problem, tracing: Tracing, t: int, eta: Array) -> None:
    """Work out how a step's rows and shocks change, and weight the candidates by the shocks."""
    P, S = problem.P, problem.S
    rows, log_w = tracing.row_change, tracing.candidates.log_w
    for i in range(P.row_start[t], P.row_start[t + 1]):
        fill(rows[i], 0.0)
        for e in range(P.a_start[i], P.a_start[i + 1]):
            if S.A[e] != 0.0:
                add_scaled(rows[i], S.A[e], rows[P.a_from[e]])
    for j in range(P.shock_start[t], P.shock_start[t + 1]):
        change, kept = tracing.shock_change[j], tracing.kept_row[j]
        fill(change, 0.0)
        if kept == _NONE:
            continue
        loading = 0.0
        for e in range(P.r_start[j], P.r_start[j + 1]):
            loading += S.R[e] if P.r_to[e] == kept else 0.0
        add_scaled(change, -1.0 / loading, rows[kept])
        for e in range(P.r_start[j], P.r_start[j + 1]):
            add_scaled(rows[P.r_to[e]], S.R[e], change)
        fill(rows[kept], 0.0)  # without any rounding
        for n in range(change.size):
            log_w[n] -= S.precision[j] * change[n] * (eta[j] + 0.5 * change[n])


@loop
def _weigh_by_term(
    problem: Problem, tracing: Tracing, k: int, is_transition: bool, first_row: int, x: Array
) -> None:
    """Weight the candidates by the term at site k, if they differ in it.

    A transition factor to a row before `first_row` is left out: the filter has drawn that from it.
    """
    P, S = problem.P, problem.S
    candidates = tracing.candidates
    s = candidates.s
    differs = reads_future = False
    for site in range(k, k + len(s)):
        own = s[site - k]
        fill(own, S.offset[site])
        for e in range(P.z_start[site], P.z_start[site + 1]):
            i = P.z_from[e]
            reads_future |= i >= first_row
            for n in range(own.size if S.z[e] != 0.0 else 0):
                own[n] += S.z[e] * (x[i] + tracing.row_change[i, n])
                differs |= tracing.row_change[i, n] != 0.0
    if differs and (reads_future or not is_transition):
        assign(candidates.p[:, 0], problem.p[:, k // len(s)])
        task = density_tasks.DRAW if is_transition else density_tasks.PARTICLES
        calls.density(problem.table, task, s, s, candidates.p, candidates.work, candidates.work)
        add_scaled(candidates.log_w, 1.0, candidates.work[RESULT])


@loop
def _choose_past(
    problem: Problem, site_table: Array, tracing: Tracing, cut: int, u: float, x: Array, eta: Array
) -> int:
    """Choose a candidate with the uniform number u, suit the path's future to it, and return it."""
    P, candidates = problem.P, tracing.candidates
    end = tracing.last_step[cut] + 1
    fill(candidates.log_w, 0.0)
    for t in range(cut, end):
        _replay_step(problem, tracing, t, eta)
        for k in range(P.site_start[t], P.site_start[t + 1], len(candidates.s)):
            role = site_table[k, ROLE]
            if role == OBSERVED or role == TRANSITION_FACTOR:  # noqa: SIM109
                _weigh_by_term(problem, tracing, k, role == TRANSITION_FACTOR, P.row_start[cut], x)
    normalise(candidates)
    chosen = pick(candidates.w, u)
    for i in range(P.row_start[cut], P.row_start[end]):
        x[i] += tracing.row_change[i, chosen]
    for j in range(P.shock_start[cut], P.shock_start[end]):
        eta[j] += tracing.shock_change[j, chosen]
    return int(candidates.parents[chosen])


@loop
def trace(
    problem: Problem,
    request: Request,
    history: History,
    tracing: Tracing | None,
    key: int,
    path: int,
) -> None:
    """Draw one of the request's paths, from a history whose weights are accumulated.

    Without a `tracing` it is a particle's own.
    """
    P = problem.P
    x, eta = request.x[:, path], request.eta[:, path]
    steps = len(history.w)
    n = _search(history.w[steps - 1], uniform(key, steps))
    for t in range(steps - 1, -1, -1):
        for i in range(P.row_start[t], P.row_start[t + 1]):
            x[i] = history.x[i, n]
        for j in range(P.shock_start[t], P.shock_start[t + 1]):
            eta[j] = history.eta[j, n]
        n = history.parents[t, n]

        # The weights are not known within a stretch.
        if (
            tracing is not None
            and tracing.last_step[t] != _NONE
            and not math.isnan(history.w[t - 1, 0])
        ):
            candidates = tracing.candidates.parents
            candidates[0] = n
            for lane in range(1, candidates.size):
                candidates[lane] = _search(history.w[t - 1], uniform(stream(key, t), lane))
            _gather_pasts(problem, history, tracing, t, x)
            n = _choose_past(problem, request.site_table, tracing, t, uniform(key, t), x, eta)
