"""The forward and the backward pass over the windows (Rabiner 1989; Hamilton 1989; Chib 1996).

The forward pass keeps the law of the oldest variable in each window given the others, which is all
that the backward pass and the draws need. It works on scaled probabilities where it can, and else
on their logs. Scaling alone would lose a regime that the data make less likely than 1e-308, and
where transitions have zeros that may be the only one left later.
"""

import math

from ..._arrays import Array, Ints
from ..compile.jit import entry, inline, loop
from ..numerics import special
from ..numerics.random import uniform
from ..numerics.vectors import assign, fill, largest
from .structures import Work

#: In place of the largest of some logs that are all -inf, so that their differences are no NaN.
_LOWEST = -1e308
#: A sum of probabilities above this has lost nothing that counts to underflow.
_SAFE = 1e-250


@inline
def _log_sums(logs: Array, log_sums: Array, peaks: Array) -> None:
    """Sum over the oldest variable of each window, and turn `logs` into shares of those sums."""
    states = log_sums.size
    fill(peaks, _LOWEST)
    fill(log_sums, 0.0)
    for first in range(0, logs.size, states):
        own = logs[first : first + states]
        for j in range(states):
            peaks[j] = own[j] if own[j] > peaks[j] else peaks[j]
    for first in range(0, logs.size, states):
        own = logs[first : first + states]
        for j in range(states):
            own[j] -= peaks[j]
    for c in range(logs.size):
        logs[c] = special.exp(logs[c])
    for first in range(0, logs.size, states):
        own = logs[first : first + states]
        for j in range(states):
            log_sums[j] += own[j]
    for first in range(0, logs.size, states):
        own = logs[first : first + states]
        for j in range(states):
            own[j] /= max(log_sums[j], 1.0)  # a sum is 0, or else holds the 1 of its peak
    for j in range(states):
        log_sums[j] = peaks[j] + special.log(log_sums[j])


@inline
def _less_largest(logs: Array) -> float:
    """Subtract the largest of some logs from all, and return it."""
    peak = largest(logs)
    for j in range(logs.size):
        logs[j] -= max(peak, _LOWEST)
    return peak


@loop
def _scale_steps(table: Array, scaled: Array, peaks: Array) -> None:
    """Fill in exp(table), over its largest value at each step."""
    fill(peaks, _LOWEST)
    for c in range(len(table)):
        row = table[c]
        for i in range(peaks.size):
            peaks[i] = row[i] if row[i] > peaks[i] else peaks[i]
    for c in range(len(table)):
        row, own = table[c], scaled[c]
        for i in range(peaks.size):
            own[i] = special.exp(row[i] - peaks[i] if row[i] > -math.inf else -math.inf)


@loop
def _can_be_reached(table: Array, step: int, before: Array, state: int) -> bool:
    K = len(table) // before.size
    for c in range(state, len(table), before.size):
        if before[c // K] > 0.0 and table[c, step] > -math.inf:
            return True
    return False


@loop
def forward_scaled(W: Work, backward: Array) -> float:
    """Do `forward` on scaled probabilities. Return NaN and change nothing if any underflows."""
    states, windows, steps = W.last.size, backward.shape[1], len(backward)
    before, now = W.by_state, W.last
    for j in range(states):
        before[j] = math.exp(W.log_filtered[j])
        if before[j] < _SAFE and W.log_filtered[j] > -math.inf:
            return math.nan
    peaks, totals = W.by_step[0, :steps], W.by_step[1, :steps]
    _scale_steps(W.table, W.scaled, peaks)
    for i in range(steps):
        joint = backward[i]
        fill(now, 0.0)
        for c in range(windows):
            joint[c] = before[W.earlier[c]] * W.scaled[c, i]
            now[W.later[c]] += joint[c]
        total = 0.0
        for j in range(states):
            if now[j] < _SAFE and _can_be_reached(W.table, i, before, j):
                return math.nan
            total += now[j]
        if not total > 0.0:
            return math.nan
        for j in range(states):
            before[j] = now[j] / total
            now[j] = 1.0 / max(now[j], _SAFE)
        for c in range(windows):
            joint[c] *= now[W.later[c]]
        totals[i] = total
    for j in range(states):
        W.log_filtered[j] = math.log(before[j])
    log_scale = 0.0
    for i in range(steps):
        log_scale += peaks[i] + special.log(totals[i])
    return log_scale


@loop
def forward(table: Array, backward: Array, log_filtered: Array, peaks: Array) -> float:
    """Take `log_filtered` through the steps of `backward`, and return the log of its scale.

    The table is (windows, steps). A NaN in it is a parameter out of its range, and counts as -inf.
    """
    states = log_filtered.size
    K = backward.shape[1] // states
    log_scale = 0.0
    for i in range(len(backward)):
        logs = backward[i]
        for state in range(states):
            for c in range(state * K, state * K + K):
                total = log_filtered[state] + table[c, i]
                logs[c] = total if total > -math.inf else -math.inf
        _log_sums(logs, log_filtered, peaks)
        log_scale += _less_largest(log_filtered)
    return log_scale


@loop
def forward_rev(W: Work, backward: Array) -> None:
    """Take the law of the state in `by_state` back through those steps, given all the data.

    The derivative of the log-likelihood by f[i, c] is the probability of window c at step i.
    """
    smoothed = W.by_state
    K = backward.shape[1] // smoothed.size
    for i in range(len(backward) - 1, -1, -1):
        shares = backward[i]
        for c in range(shares.size):
            W.table[c, i] = W.by_window[c] = shares[c] * smoothed[W.later[c]]
        c = 0
        for state in range(smoothed.size):
            total = 0.0
            for _ in range(K):
                total += W.by_window[c]
                c += 1
            smoothed[state] = total


@inline
def _choice(chances: Array, first: int, stride: int, point: float) -> int:
    """Return where a uniform number falls among chances[first::stride]. Never one that is 0."""
    chosen = first
    for c in range(first, chances.size, stride):
        if chances[c] > 0.0:
            chosen = c
            point -= chances[c]
            if point < 0.0:
                break
    return chosen


@loop
def draw(backward: Array, last: Array, key: int, path: Ints) -> None:
    """Draw all variables backwards, given the probabilities of the last state."""
    states = last.size
    K = backward.shape[1] // states
    state = _choice(last, 0, 1, uniform(key, path.size))
    for i in range(path.size - 1, -1, -1):
        window = _choice(backward[i], state, states, uniform(key, i))
        state, path[i] = window // K, window % K


@entry
def messages(tables: Array, log_before: Array, log_after: Array, log_scales: Array) -> None:
    """Fill in both passes on the log scale, for tables (draws, steps, windows) without NaN.

    `log_before` (draws, steps, states) is for the state before each step and the factors before it,
    and `log_after` for its own state and all later factors. Each lacks a constant. Those of the
    first add up to the cumulative sum of `log_scales` (draws, steps), one step later.
    """
    draws, steps, windows = tables.shape
    states = log_before.shape[2]
    K = windows // states
    logs, peaks, now = tables[0, 0].copy(), log_before[0, 0].copy(), log_before[0, 0].copy()
    for d in range(draws):
        fill(now, -math.inf)
        now[0] = 0.0
        for i in range(steps):
            assign(log_before[d, i], now)
            for c in range(windows):
                logs[c] = now[c // K] + tables[d, i, c]
            _log_sums(logs, now, peaks)
            log_scales[d, i] = _less_largest(now)
        fill(now, 0.0)
        for i in range(steps - 1, -1, -1):
            assign(log_after[d, i], now)
            for c in range(windows):  # with the newest variable first, to be summed over
                logs[c % K * states + c // K] = now[c % states] + tables[d, i, c]
            _log_sums(logs, now, peaks)
            _less_largest(now)
