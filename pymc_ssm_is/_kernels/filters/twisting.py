"""Twisting functions for a scalar state, fitted backwards in time (Viken 2021).

The ideal function at step t is the density of that step's observations times the expected function
of step t + 1. It is fitted by a sum of exp(a + b d - c d**2 / 2), where d is the distance from the
approximate smoothed mean. `psi` (T, components, 3) holds (a, b, c). Every step has at most one
shock.
"""

import math

import numpy as np

from ..._arrays import Array
from ..compile.jit import inline, loop, routine
from ..dispatch.calls import Problem
from ..numerics import covariance
from ..numerics.random import stream, uniform
from ..system.steps import add_scaled, assign, clear
from ..system.structures import Approximation
from .particles import LOG_2PI, History, Swarm, fill, fill_normals, log_density, new_swarm

#: The grid: its points, and its reach in smoothed sds.
_POINTS, _REACH = 64, 6.0
_EM_STEPS = 30


@inline
def _step(problem: Problem, t: int) -> tuple[float, float, float, float]:
    """Return u, A, R and the precision of step t."""
    P, S = problem.P, problem.S
    A, j = S.A[t - 1] if t > 0 else 0.0, P.shock_start[t]
    shocked = P.shock_start[t + 1] > j
    return S.u[t], A, S.R[j] if shocked else 0.0, S.precision[j] if shocked else 1.0


@inline
def _integral(part: Array, d: float, R: float, precision: float) -> tuple[float, float, float]:
    """Return the log of a component's expectation after a shock from d, and the shock's law."""
    a, b, c = part[0], part[1], part[2]
    spread, h = 1.0 / (precision + R * R * c), R * (b - c * d)
    level = math.log(spread) + (1.0 - precision) * LOG_2PI + h * h * spread
    return a + (b - 0.5 * c * d) * d + 0.5 * level, h * spread, spread


@inline
def _log_sum(parts: Array, d: float, R: float, precision: float) -> float:
    total = _integral(parts[0], d, R, precision)[0]
    if len(parts) == 1:
        return total
    other = _integral(parts[1], d, R, precision)[0]
    return max(total, other) + math.log1p(math.exp(-abs(total - other)))


@loop
def add_ahead(problem: Problem, mean: Array, psi: Array, t: int, x: Array, out: Array) -> None:
    """Add the log of the expected function of step t + 1, from each x."""
    if t + 1 < len(psi):
        u, A, R, precision = _step(problem, t + 1)
        for n in range(x.size):
            out[n] += _log_sum(psi[t + 1], u + A * x[n] - mean[t + 1], R, precision)


@loop
def _ideal(problem: Problem, mean: Array, psi: Array, t: int, points: Swarm) -> None:
    """Put the log of the ideal function at each point into its log weight."""
    fill(points.log_w, 0.0)
    for k in range(problem.P.site_start[t], problem.P.site_start[t + 1]):
        log_density(problem, k, points)
        add_scaled(points.log_w, 1.0, points.work[0])
    add_ahead(problem, mean, psi, t, points.x[0], points.log_w)


@routine
def _gaussian_laws(problem: Problem, G: Approximation) -> Array:
    """Return (T, 3): in terms of d, the predicted slope and information, and the smoothed sd."""
    P, S, mean = problem.P, problem.S, G.mean.x
    laws, centre, variance, smoothed = np.empty((mean.size, 3)), 0.0, 0.0, 0.0
    for t in range(mean.size):
        u, A, R, precision = _step(problem, t)
        centre = u + A * (mean[t - 1] + centre) - mean[t]
        variance = A * A * variance + R * R / precision
        information = min(1.0 / variance, 1e300)
        slope, j = centre * information, P.shock_start[t]
        smoothed *= A * A
        if P.shock_start[t + 1] > j:
            smoothed = smoothed * (precision * G.F.spread[j]) ** 2 + R * R * G.F.spread[j]
        laws[t, 0], laws[t, 1], laws[t, 2] = slope, information, math.sqrt(smoothed)
        for k in range(P.site_start[t], P.site_start[t + 1]):
            slope += G.lam[k] * S.z[k]
            information += max(G.c[k], 0.0) * S.z[k] ** 2
        variance = 1.0 / information
        centre = slope * variance if information > 0.0 else 0.0
    return laws


@loop
def _fit_mixture(d: Array, w: Array, widest: float, parts: Array, sums: Array) -> None:
    """Fit (share, mean, variance) of each component to the weights w on a grid, by EM."""
    narrowest, count = 0.25 * (d[1] - d[0]) ** 2, len(parts)
    for step in range(1 if count == 1 else _EM_STEPS):
        clear(sums)
        for n in range(d.size):
            share = 1.0 if count == 1 else 1.0 / (1.0 + math.exp(6.0 * d[n] / d[-1]))
            if step > 0:
                first = (
                    parts[0, 0]
                    / math.sqrt(parts[0, 2])
                    * math.exp(-0.5 * (d[n] - parts[0, 1]) ** 2 / parts[0, 2])
                )
                second = (
                    parts[1, 0]
                    / math.sqrt(parts[1, 2])
                    * math.exp(-0.5 * (d[n] - parts[1, 1]) ** 2 / parts[1, 2])
                )
                share = (first + 1e-300) / (first + second + 2e-300)
            for i in range(count):
                own = w[n] * (1.0 - share if i else share)
                sums[i, 0] += own
                sums[i, 1] += own * d[n]
                sums[i, 2] += own * d[n] ** 2
        for i in range(count):
            mass = sums[i, 0] + 1e-300
            parts[i, 0], parts[i, 1] = mass, sums[i, 1] / mass
            parts[i, 2] = min(max(sums[i, 2] / mass - parts[i, 1] ** 2, narrowest), widest)


@routine
def fit_on_grid(problem: Problem, G: Approximation, components: int) -> Array:
    """Match the ideal function times the Gaussian prediction, on a grid around the mean."""
    mean, laws, grid = G.mean.x, _gaussian_laws(problem, G), new_swarm(problem, _POINTS)
    psi, d, sums = np.zeros((mean.size, components, 3)), np.empty(_POINTS), np.empty((2, 3))
    for t in range(mean.size - 1, -1, -1):
        slope, information, sd = laws[t, 0], laws[t, 1], laws[t, 2]
        if not sd > 0.0:  # the state is known, and any function serves
            continue
        for n in range(_POINTS):
            d[n] = _REACH * sd * (2.0 * n / (_POINTS - 1) - 1.0)
            grid.x[0, n] = mean[t] + d[n]
        _ideal(problem, mean, psi, t, grid)
        peak = -math.inf
        for n in range(_POINTS):
            grid.log_w[n] += (slope - 0.5 * information * d[n]) * d[n]
            peak = grid.log_w[n] if grid.log_w[n] > peak else peak
        for n in range(_POINTS):
            grid.w[n] = math.exp(grid.log_w[n] - peak) if grid.log_w[n] > -math.inf else 0.0
        _fit_mixture(d, grid.w, 1.0 / information, psi[t], sums)
        for part in psi[t]:  # divide the prediction out again
            share, centre, variance = part[0], part[1], part[2]
            part[0] = math.log(share) - 0.5 * (math.log(variance) + centre**2 / variance)
            part[1], part[2] = centre / variance - slope, 1.0 / variance - information
    return psi


@routine
def fit_on_particles(problem: Problem, mean: Array, psi: Array, history: History) -> None:
    """Refit one parabola per step by least squares, at the particles of an earlier run."""
    points = new_swarm(problem, history.x.shape[1])
    gram, beta, basis = np.empty((3, 3)), np.empty(3), np.ones(3)
    for t in range(mean.size - 1, -1, -1):
        assign(points.x[0], history.x[t])
        _ideal(problem, mean, psi, t, points)
        clear(gram)
        fill(beta, 0.0)
        for n in range(points.w.size):
            w = history.w[t, n]
            if w > 0.0:
                basis[1] = history.x[t, n] - mean[t]
                basis[2] = -0.5 * basis[1] ** 2
                add_scaled(beta, w * (points.log_w[n] - points.log_w[0]), basis)
                for i in range(3):
                    add_scaled(gram[i], w * basis[i], basis)
        covariance.cholesky(gram)
        covariance.solve(gram, beta)
        if beta[2] > 0.0 and math.isfinite(beta[1] + beta[2]):
            psi[t, 0, 1], psi[t, 0, 2] = beta[1], beta[2]


@loop
def move(
    problem: Problem, mean: Array, psi: Array, t: int, key: int, swarm: Swarm, history: History
) -> None:
    """Draw step t from the twisted transition, and weight all but its observations."""
    u, A, R, precision = _step(problem, t)
    x, eps, j = swarm.x[0], swarm.work[0], problem.P.shock_start[t]
    fill_normals(stream(key, t), True, eps)
    for n in range(x.size):
        d = u + A * x[n] - mean[t]
        level, centre, spread = _integral(psi[t, 0], d, R, precision)
        total = _log_sum(psi[t], d, R, precision)
        # The choices of component are stratified over the mirrored pairs.
        point = uniform(stream(~key, t), 0) + (n // 2) * 0.6180339887498949
        if point - math.floor(point) > math.exp(level - total):
            _, centre, spread = _integral(psi[t, -1], d, R, precision)
        eps[n] = centre + math.sqrt(spread) * eps[n]
        x[n] = mean[t] + d + R * eps[n]
        swarm.log_w[n] += (total if t == 0 else 0.0) - _log_sum(psi[t], x[n] - mean[t], 0.0, 1.0)
    add_ahead(problem, mean, psi, t, x, swarm.log_w)
    if history.x.size:
        assign(history.x[t], x)
        if problem.P.shock_start[t + 1] > j:
            assign(history.eta[j], eps)
