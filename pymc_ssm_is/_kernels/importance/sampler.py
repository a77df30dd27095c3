"""Importance sampling from a Gaussian approximation (Durbin and Koopman 2012, chapter 11).

A *column* of standard normals, one per shock, gives a deviation from the mean. Its multiples by
that column's row of `scales` (columns, copies) are a set of antithetic paths. Path number n *
copies + i is copy i of column n. Columns are made afresh from their key whenever they are needed,
so memory does not grow with their number.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._arrays import Array, Ints
from ..compile.jit import addressed, allocating, inline, loop, routine
from ..dispatch import calls
from ..dispatch.problem import Problem, Request
from ..numerics.random import normal_pair, stream
from ..numerics.vectors import add_scaled, clear, fill, largest
from ..smoother.simulation import Draws, new_draws
from ..system.structures import LANES, Approximation, ApproximationBar, Values
from .approximation import base, log_weight_terms, log_weight_terms_rev


class Sampler(NamedTuple):
    """Which paths to draw, and room for one batch of them."""

    key: int
    start: int  # the column of the first row of scales
    scales: Array
    #: Whether the chain is free, as the cross-entropy method's is, and not a prior times Gaussian
    #: sites.
    free: bool
    D: Draws
    columns: Ints  # (LANES,) those in D


@routine
def new_sampler(
    problem: Problem, key: int, start: int, scales: Array, free: bool, record: bool
) -> Sampler:
    """Return a sampler. With `record` it keeps the state before each shock."""
    S = problem.S
    D = new_draws(S.u.size, S.precision.size, S.offset.size, problem.m, free, record)
    return Sampler(key, start, scales, free, D, np.zeros(LANES, np.int64))


@inline
def fitting_key(request: Request) -> int:
    """Return the key of the paths that a proposal is fitted on, which are not those it weights."""
    return stream(request.key, -1)


@loop
def _draw(problem: Problem, G: Approximation, sampler: Sampler) -> None:
    """Draw the deviations for `sampler.columns`, which it overwrites with their keys."""
    keys = sampler.columns
    z = sampler.D.normals
    for n in range(keys.size):
        keys[n] = stream(sampler.key, keys[n])
    for pair in range(len(z) // 2):
        even, odd = z[2 * pair], z[2 * pair + 1]
        for n in range(keys.size):
            even[n], odd[n] = normal_pair(keys[n], pair)
    calls.draw(problem, G.F, sampler.D)


@loop
def draw_from(problem: Problem, G: Approximation, sampler: Sampler, first: int) -> int:
    """Draw the columns from `first` on, and return how many of the lanes count."""
    for n in range(LANES):
        sampler.columns[n] = sampler.start + first + n
    _draw(problem, G, sampler)
    return min(LANES, len(sampler.scales) - first)


@loop
def _antithetics(deviation: Array, scales: Array, delta: Array) -> None:
    """Fill delta (copies, K) with the multiples of one deviation."""
    for i in range(scales.size):
        for k in range(deviation.size):
            delta[i, k] = scales[i] * deviation[k]


@loop
def _chain_terms(S: Values, G: Approximation, D: Draws, n: int) -> tuple[float, float]:
    """Return the log of the prior over a free chain's density, as (linear, quadratic) in scale."""
    linear = quadratic = 0.0
    for j in range(S.precision.size):
        linear -= S.precision[j] * G.mean.eta[j] * D.eta[j, n]
        quadratic += 0.5 * (D.normals[j, n] ** 2 - S.precision[j] * D.eta[j, n] ** 2)
    return linear, quadratic


@routine
def weigh(problem: Problem, G: Approximation, sampler: Sampler, log_w: Array) -> None:
    """Fill log_w (columns * copies,) with each path's log weight, less `base`."""
    scales, D = sampler.scales, sampler.D
    copies = scales.shape[1]
    shape = (copies, G.c.size)
    delta, s, f = np.empty(shape), np.empty(shape), np.empty(shape)
    for first in range(0, len(scales), LANES):
        for n in range(draw_from(problem, G, sampler, first)):
            _antithetics(D.s[n], scales[first + n], delta)
            log_weight_terms(problem, G, delta, s, f)
            linear, quadratic = _chain_terms(problem.S, G, D, n) if sampler.free else (0.0, 0.0)
            for i in range(copies):
                scale = scales[first + n, i]
                total = scale * (linear + scale * quadratic)
                for k in range(G.c.size):
                    total += f[i, k]
                # A path on which the density is undefined lies outside the support.
                log_w[(first + n) * copies + i] = -math.inf if math.isnan(total) else total


@routine
def weigh_rev(
    problem: Problem,
    G: Approximation,
    sampler: Sampler,
    log_w_bar: Array,
    G_bar: ApproximationBar,
    S_bar: Values,
    p_bar: Array,
) -> None:
    """Reverse `weigh`, drawing the same paths again."""
    scales, D = sampler.scales, sampler.D
    precision = problem.S.precision
    copies = scales.shape[1]
    shape = (copies, G.c.size)
    delta, s = np.empty(shape), np.empty(shape)
    f_bar, delta_bar = np.empty(shape), np.empty(shape)
    s_bar = np.empty((LANES, G.c.size))
    for first in range(0, len(scales), LANES):
        clear(s_bar)
        clear(D.eta_bar)
        for n in range(draw_from(problem, G, sampler, first)):
            _antithetics(D.s[n], scales[first + n], delta)
            linear = quadratic = 0.0
            for i in range(copies):
                bar = log_w_bar[(first + n) * copies + i]
                scale = scales[first + n, i]
                linear += bar * scale
                quadratic += bar * scale * scale
                fill(f_bar[i], bar)
            log_weight_terms_rev(problem, G, delta, s, f_bar, G_bar, p_bar, delta_bar)
            for i in range(copies):
                add_scaled(s_bar[n], scales[first + n, i], delta_bar[i])
            for j in range(len(D.eta_bar)):  # `_chain_terms`; empty unless the chain is free
                G_bar.eta[j] -= precision[j] * linear * D.eta[j, n]
                D.eta_bar[j, n] = -precision[j] * (linear * G.mean.eta[j] + quadratic * D.eta[j, n])
        calls.draw_rev(problem, G.F, D, s_bar, G_bar.F, S_bar)


@loop
def normalise(log_w: Array, w: Array) -> float:
    """Fill w with weights that sum to 1, and return the log of their sum before."""
    peak = largest(log_w)
    total = 0.0
    for n in range(w.size):
        w[n] = math.exp(log_w[n] - peak)
        total += w[n]
    for n in range(w.size):
        w[n] /= total
    return peak + math.log(total)


@inline
def _share_of_set(w: Array, n: int, copies: int) -> float:
    share = 0.0
    for i in range(n * copies, (n + 1) * copies):
        share += w[i]
    return share


@loop
def _bias(w: Array, copies: int) -> float:
    """Return how far the log of a mean weight falls short: half its squared relative error.

    Each antithetic set counts as one draw. Turns the normalised weights w into the derivative of
    the corrected log mean with respect to the log weights.
    """
    sets = w.size // copies
    scale = sets / (sets - 1.0) if sets > 1 else 0.0
    squares = 0.0
    for n in range(sets):
        squares += _share_of_set(w, n, copies) ** 2
    for n in range(sets):
        share = _share_of_set(w, n, copies)
        for i in range(n * copies, (n + 1) * copies):
            w[i] *= 1.0 + scale * (share - squares)
    return 0.5 * scale * (squares - 1.0 / sets)


@loop
def pick(w: Array, uniform: float) -> int:
    """Choose an item with the probabilities w. Rounding never leads to one without weight."""
    left = uniform
    chosen = 0
    for n in range(w.size):
        if left >= 0.0 and w[n] > 0.0:
            chosen = n
            left -= w[n]
    return chosen


@loop
def write_paths(
    problem: Problem, G: Approximation, sampler: Sampler, request: Request, first: int, count: int
) -> None:
    """Fill in up to `LANES` of the paths that the request asks for."""
    D = sampler.D
    x, eta = request.x, request.eta
    for n in range(LANES):  # spare lanes repeat the last path
        sampler.columns[n] = request.columns[first + min(n, count - 1)]
    _draw(problem, G, sampler)
    for i in range(len(x)):
        for n in range(count):
            x[i, first + n] = G.mean.x[i] + request.multipliers[first + n] * D.x[i, n]
    for j in range(len(eta)):
        for n in range(count):
            eta[j, first + n] = G.mean.eta[j] + request.multipliers[first + n] * D.eta[j, n]


@loop
def conclude(request: Request, w: Array) -> float:
    """Return the estimate from the request's weights, with its derivative in w. Picks its path."""
    copies = request.scales.shape[1]
    value = normalise(request.log_w, w) - math.log(w.size)
    if not math.isnan(request.uniform):
        column, copy = divmod(pick(w, request.uniform), copies)
        request.columns[0] = column
        request.multipliers[0] = request.scales[column, copy]
    return value + _bias(w, copies)


@allocating
def sample(
    problem: Problem,
    G: Approximation,
    free: bool,
    request: Request,
    G_bar: ApproximationBar,
    S_bar: Values,
    p_bar: Array,
) -> tuple[float, float]:
    """Fill the request's weights and paths, and pull back all but the `base` of G.

    Returns the estimate, and its derivative with respect to that `base`.
    """
    sampler = new_sampler(problem, request.key, 0, request.scales, free, False)
    log_w = request.log_w
    value = base(problem.S, G)
    if log_w.size:
        w = np.empty(log_w.size)
        weigh(problem, G, sampler, log_w)
        for n in range(w.size):
            log_w[n] += value
        value = conclude(request, w)
        if request.gradient and math.isfinite(value):
            weigh_rev(problem, G, sampler, w, G_bar, S_bar, p_bar)
    for first in range(0, request.columns.size, LANES):
        write_paths(problem, G, sampler, request, first, min(LANES, request.columns.size - first))
    return value, 1.0


@addressed
def take_mean(
    problem: Problem,
    G: Approximation,
    free: bool,
    request: Request,
    G_bar: ApproximationBar,
    S_bar: Values,
    p_bar: Array,
) -> tuple[float, float]:
    """Stand in for `sample`, which is slow to compile, where each path is to be the mean."""
    for i in range(len(request.x)):
        fill(request.x[i], G.mean.x[i])
    for j in range(len(request.eta)):
        fill(request.eta[j], G.mean.eta[j])
    return math.nan if request.log_w.size else base(problem.S, G), 1.0
