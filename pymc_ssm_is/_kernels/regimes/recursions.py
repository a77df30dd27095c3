"""The forward and the backward pass over the windows (Rabiner 1989; Hamilton 1989; Chib 1996).

The forward pass is on the log scale throughout. A scaled one would lose a regime that the data
make less likely than 1e-308, and where transitions have zeros that may be the only one left later.
It keeps the law of the oldest variable in each window given the others, which is all that the
backward pass and the draws need.
"""

import math

from ..._arrays import Array, Ints
from ..compile.jit import entry, inline, loop
from ..numerics import special
from ..numerics.random import uniform
from ..numerics.vectors import assign, fill, largest

#: In place of the largest of some logs that are all -inf, so that their differences are no NaN.
_LOWEST = -1e308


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
def forward_rev(backward: Array, smoothed: Array, table_bar: Array, by_window: Array) -> None:
    """Take the probabilities of the state back through those steps, given all the data.

    The derivative of the log-likelihood by f[i, c] is the probability of window c at step i.
    """
    states = smoothed.size
    K = backward.shape[1] // states
    for i in range(len(backward) - 1, -1, -1):
        for first in range(0, by_window.size, states):
            own, shares = by_window[first : first + states], backward[i, first : first + states]
            for j in range(states):
                own[j] = shares[j] * smoothed[j]
        for state in range(states):
            total = 0.0
            for c in range(state * K, state * K + K):
                table_bar[c, i] = by_window[c]
                total += by_window[c]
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
