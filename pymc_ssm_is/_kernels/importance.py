"""Importance sampling from a Gaussian approximation (Durbin and Koopman 2012, chapter 11).

The random numbers are inputs. Column n of `normals` (J, B) gives a deviation from the mean, and its
multiples by `scales[n]` (B, copies) are a set of antithetic paths. Path number n * copies + i is
copy i of column n.
"""

import math

import numpy as np

from . import link
from .approximation import Approximation, ApproximationBar, residuals, residuals_rev
from .jit import Array, loop, routine
from .link import Problem
from .simulation import Draws
from .steps import add_scaled, clear
from .system import LANES, Values


@loop
def _draw(problem: Problem, G: Approximation, normals: Array, first: int, D: Draws) -> int:
    """Draw from the columns that start at `first`, and return how many lanes they fill."""
    count = min(LANES, normals.shape[1] - first)
    for j in range(normals.shape[0]):
        for n in range(LANES):
            D.normals[j, n] = normals[j, first + n] if n < count else 0.0
    link.draw(problem, G.F, D)
    return count


@loop
def _stretch(deviation: Array, scales: Array, delta: Array) -> None:
    for i in range(scales.size):
        for k in range(deviation.size):
            delta[i, k] = scales[i] * deviation[k]


@routine
def weigh(
    problem: Problem, G: Approximation, normals: Array, scales: Array, D: Draws, log_w: Array
) -> None:
    """Fill log_w (B * copies,) with the sum of each path's residuals."""
    copies = scales.shape[1]
    work = np.empty((3, copies, G.c.size))
    for first in range(0, normals.shape[1], LANES):
        for n in range(_draw(problem, G, normals, first, D)):
            _stretch(D.s[n], scales[first + n], work[0])
            residuals(problem, G, work[0], work[1], work[2])
            for i in range(copies):
                total = 0.0
                for k in range(G.c.size):
                    total += work[2, i, k]
                # A path on which the density is undefined lies outside the support.
                log_w[(first + n) * copies + i] = -math.inf if math.isnan(total) else total


@routine
def weigh_rev(
    problem: Problem,
    G: Approximation,
    normals: Array,
    scales: Array,
    D: Draws,
    log_w_bar: Array,
    G_bar: ApproximationBar,
    S_bar: Values,
    p_bar: Array,
) -> None:
    """Reverse `weigh`. It draws the paths again, so memory does not grow with their number."""
    copies, K = scales.shape[1], G.c.size
    work = np.empty((4, copies, K))
    s_bar = np.empty((LANES, K))
    for first in range(0, normals.shape[1], LANES):
        clear(s_bar)
        for n in range(_draw(problem, G, normals, first, D)):
            _stretch(D.s[n], scales[first + n], work[0])
            for i in range(copies):
                for k in range(K):
                    work[2, i, k] = log_w_bar[(first + n) * copies + i]
            residuals_rev(problem, G, work[0], work[1], work[2], G_bar, p_bar, work[3])
            for i in range(copies):
                add_scaled(s_bar[n], scales[first + n, i], work[3, i])
        link.draw_rev(problem, G.F, D, s_bar, G_bar.F, S_bar)


@loop
def log_mean(log_w: Array, copies: int, log_w_bar: Array) -> float:
    """Estimate the log of the expected weight, and fill log_w_bar with the estimate's derivative.

    The log of a mean is too low by about half its squared relative error. That much is added back,
    taking each antithetic set as one draw.
    """
    peak = -math.inf
    for value in log_w:
        peak = max(peak, value)
    total = 0.0
    for n in range(log_w.size):
        log_w_bar[n] = math.exp(log_w[n] - peak)
        total += log_w_bar[n]
    sets = log_w.size // copies
    scale = sets / (sets - 1.0) if sets > 1 else 0.0
    squares = 0.0  # of each set's share of the total
    for n in range(sets):
        share = 0.0
        for i in range(n * copies, (n + 1) * copies):
            share += log_w_bar[i] / total
        squares += share * share
    for n in range(sets):
        share = 0.0
        for i in range(n * copies, (n + 1) * copies):
            share += log_w_bar[i] / total
        for i in range(n * copies, (n + 1) * copies):
            log_w_bar[i] *= (1.0 + scale * (share - squares)) / total
    return peak + math.log(total / log_w.size) + 0.5 * scale * (squares - 1.0 / sets)


@loop
def pick(log_w: Array, uniform: float) -> int:
    """Choose a path with probability in proportion to its weight."""
    peak, total = -math.inf, 0.0
    for value in log_w:
        peak = max(peak, value)
    for value in log_w:
        total += math.exp(value - peak)
    left, chosen = uniform * total, 0
    for n in range(log_w.size):
        if left >= 0.0 and log_w[n] > -math.inf:
            chosen = n
            left -= math.exp(log_w[n] - peak)
    return chosen


@routine
def write_paths(
    problem: Problem,
    G: Approximation,
    normals: Array,
    scales: Array,
    D: Draws,
    first_path: int,
    x: Array,
    eta: Array,
) -> None:
    """Fill x (I, paths) and eta (J, paths) with consecutive paths, from number `first_path` on."""
    copies = scales.shape[1]
    first = -LANES
    for out in range(x.shape[1]):
        column, copy = divmod(first_path + out, copies)
        if column >= first + LANES:
            first = column
            _draw(problem, G, normals, first, D)
        scale = scales[column, copy]
        for i in range(x.shape[0]):
            x[i, out] = G.mean.x[i] + scale * D.x[i, column - first]
        for j in range(eta.shape[0]):
            eta[j, out] = G.mean.eta[j] + scale * D.eta[j, column - first]
