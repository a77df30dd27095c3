"""Twisting functions for a scalar state, fitted backwards in time (Viken 2021).

The ideal function at step t is the density of that step's observations times the expected function
of step t + 1. It is fitted by a sum of one or two components exp(a + b d - c d**2 / 2), where d is
the distance from the approximate smoothed mean. `psi` (T, components, 3) holds (a, b, c). Every
step has at most one shock.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._arrays import Array
from ..compile.jit import inline, loop, routine, view
from ..dispatch.problem import Problem
from ..numerics import covariance
from ..numerics.random import stream, uniform
from ..numerics.special import LOG_2PI
from ..numerics.vectors import add_scaled, assign, clear, fill, largest
from ..system.structures import Approximation
from .moves import fill_normals
from .particles import NORMALS, History, Particles, add_log_density, new_particles

# The last axis of psi: a, b and c.
_LEVEL, _SLOPE, _CURVATURE = range(3)
# That of a Gaussian mixture, and of the sums from which it is fitted.
_SHARE, _MEAN, _VARIANCE = range(3)

#: The grid's reach in smoothed sds, beyond which a Gaussian has no weight that matters.
_REACH = 6.0
#: Its points: about five to each sd.
_POINTS = 64
#: The weights correct any fit, so EM runs for a fixed time and not to convergence.
_EM_STEPS = 30
#: Keeps a sum of weights from being 0, and an information from being infinite.
_TINY, _HUGE = 1e-300, 1e300
#: The multiples of the golden ratio fill the unit interval evenly.
_GOLDEN = 0.6180339887498949


class Laws(NamedTuple):
    """By step, what a Gaussian approximation says of d: its prediction, and its smoothed sd."""

    slope: Array
    information: Array
    sd: Array


@inline
def _step(problem: Problem, t: int) -> tuple[float, float, float, float]:
    """Return u, A, R and the precision of step t."""
    P, S = problem.P, problem.S
    A = S.A[t - 1] if t > 0 else 0.0
    j = P.shock_start[t]
    if P.shock_start[t + 1] == j:
        return S.u[t], A, 0.0, 1.0
    return S.u[t], A, S.R[j], S.precision[j]


@inline
def _integral(part: Array, d: float, R: float, precision: float) -> tuple[float, float, float]:
    """Return the log of a component's expectation after a shock from d, and the shock's law.

    That law is a mean and a variance.
    """
    a, b, c = part[_LEVEL], part[_SLOPE], part[_CURVATURE]
    variance = 1.0 / (precision + R * R * c)
    h = R * (b - c * d)
    level = math.log(variance) + (1.0 - precision) * LOG_2PI + h * h * variance
    return a + (b - 0.5 * c * d) * d + 0.5 * level, h * variance, variance


@inline
def _log_expectation(parts: Array, d: float, R: float, precision: float) -> float:
    """Return the log of a function's expectation after a shock from d."""
    first, _, _ = _integral(parts[0], d, R, precision)
    if len(parts) == 1:
        return first
    second, _, _ = _integral(parts[-1], d, R, precision)
    return max(first, second) + math.log1p(math.exp(-abs(first - second)))


@loop
def _add_ahead(problem: Problem, mean: Array, psi: Array, t: int, x: Array, out: Array) -> None:
    """Add the log of the expected function of step t + 1, from each x."""
    if t + 1 < len(psi):
        u, A, R, precision = _step(problem, t + 1)
        for n in range(x.size):
            out[n] += _log_expectation(psi[t + 1], u + A * x[n] - mean[t + 1], R, precision)


@view
def _states(particles: Particles) -> Array:
    """Return the particles' only slot."""
    return particles.x[0]


@loop
def _ideal(problem: Problem, mean: Array, psi: Array, t: int, points: Particles) -> None:
    """Put the log of the ideal function at each point into its log weight."""
    fill(points.log_w, 0.0)
    for k in range(problem.P.site_start[t], problem.P.site_start[t + 1]):
        add_log_density(problem, k, points, 1.0, points.log_w)
    _add_ahead(problem, mean, psi, t, _states(points), points.log_w)


@routine
def _gaussian_laws(problem: Problem, G: Approximation) -> Laws:
    """Run a scalar Kalman filter on the Gaussian sites of G."""
    P, S = problem.P, problem.S
    mean = G.mean.x
    laws = Laws(np.empty(mean.size), np.empty(mean.size), np.empty(mean.size))
    centre = variance = smoothed = 0.0
    for t in range(mean.size):
        u, A, R, precision = _step(problem, t)
        centre = u + A * (mean[t - 1] + centre) - mean[t]  # A is 0 at the first step
        variance = A * A * variance + R * R / precision
        laws.information[t] = information = min(1.0 / variance, _HUGE)
        laws.slope[t] = slope = centre * information

        smoothed *= A * A
        j = P.shock_start[t]
        if P.shock_start[t + 1] > j:
            smoothed = smoothed * (precision * G.F.variance[j]) ** 2 + R * R * G.F.variance[j]
        laws.sd[t] = math.sqrt(smoothed)

        for k in range(P.site_start[t], P.site_start[t + 1]):
            slope += G.slope[k] * S.z[k]
            information += max(G.c[k], 0.0) * S.z[k] ** 2
        variance = 1.0 / information
        centre = slope * variance if information > 0.0 else 0.0
    return laws


@inline
def _weighted_density(part: Array, d: float) -> float:
    """Return the share times the density of a Gaussian component, up to a constant."""
    variance = part[_VARIANCE]
    return part[_SHARE] / math.sqrt(variance) * math.exp(-0.5 * (d - part[_MEAN]) ** 2 / variance)


@loop
def _fit_mixture(d: Array, w: Array, widest: float, parts: Array, sums: Array) -> None:
    """Fit the share, mean and variance of each component to the weights w on a grid, by EM."""
    count = len(parts)
    narrowest = 0.25 * (d[1] - d[0]) ** 2  # the grid cannot show an sd below half its spacing
    for step in range(1 if count == 1 else _EM_STEPS):
        clear(sums)
        for n in range(d.size):
            if count == 1:
                first_share = 1.0
            elif step == 0:  # one component starts on each side
                first_share = 1.0 / (1.0 + math.exp(_REACH * d[n] / d[-1]))
            else:
                first = _weighted_density(parts[0], d[n])
                second = _weighted_density(parts[-1], d[n])
                first_share = (first + _TINY) / (first + second + 2.0 * _TINY)
            for i in range(count):
                own = w[n] * (first_share if i == 0 else 1.0 - first_share)
                sums[i, _SHARE] += own
                sums[i, _MEAN] += own * d[n]
                sums[i, _VARIANCE] += own * d[n] ** 2
        for i in range(count):
            parts[i, _SHARE] = mass = sums[i, _SHARE] + _TINY
            parts[i, _MEAN] = mean = sums[i, _MEAN] / mass
            parts[i, _VARIANCE] = min(max(sums[i, _VARIANCE] / mass - mean**2, narrowest), widest)


@routine
def fit_on_grid(problem: Problem, G: Approximation, components: int) -> Array:
    """Return psi, by matching the ideal function times the Gaussian prediction on a grid."""
    mean = G.mean.x
    laws = _gaussian_laws(problem, G)
    psi = np.zeros((mean.size, components, 3))
    grid = new_particles(problem, _POINTS)
    x = _states(grid)
    d = np.empty(_POINTS)
    sums = np.empty((components, 3))
    for t in range(mean.size - 1, -1, -1):
        if not laws.sd[t] > 0.0:  # the state is known, and any function serves
            continue
        slope, information = laws.slope[t], laws.information[t]
        for n in range(_POINTS):
            d[n] = _REACH * laws.sd[t] * (2.0 * n / (_POINTS - 1) - 1.0)
            x[n] = mean[t] + d[n]
        _ideal(problem, mean, psi, t, grid)
        for n in range(_POINTS):
            grid.log_w[n] += (slope - 0.5 * information * d[n]) * d[n]
        peak = largest(grid.log_w)
        for n in range(_POINTS):
            grid.w[n] = math.exp(grid.log_w[n] - peak) if grid.log_w[n] > -math.inf else 0.0

        _fit_mixture(d, grid.w, 1.0 / information, psi[t], sums)
        for part in psi[t]:  # divide the prediction out again
            share, centre, variance = part[_SHARE], part[_MEAN], part[_VARIANCE]
            part[_LEVEL] = math.log(share) - 0.5 * (math.log(variance) + centre**2 / variance)
            part[_SLOPE] = centre / variance - slope
            part[_CURVATURE] = 1.0 / variance - information
    return psi


@routine
def fit_on_particles(problem: Problem, mean: Array, psi: Array, history: History) -> None:
    """Refit one Gaussian site per step by least squares, at the particles of an earlier run."""
    points = new_particles(problem, history.x.shape[1])
    gram = np.empty((3, 3))
    beta = np.empty(3)
    basis = np.ones(3)
    for t in range(mean.size - 1, -1, -1):
        assign(_states(points), history.x[t])
        _ideal(problem, mean, psi, t, points)
        clear(gram)
        fill(beta, 0.0)
        for n in range(points.w.size):
            w = history.w[t, n]
            if w > 0.0:
                basis[_SLOPE] = d = history.x[t, n] - mean[t]
                basis[_CURVATURE] = -0.5 * d**2
                add_scaled(beta, w * (points.log_w[n] - points.log_w[0]), basis)
                for i in range(basis.size):
                    add_scaled(gram[i], w * basis[i], basis)
        covariance.cholesky(gram)
        covariance.solve(gram, beta)
        if beta[_CURVATURE] > 0.0 and math.isfinite(beta[_SLOPE] + beta[_CURVATURE]):
            psi[t, 0, _SLOPE] = beta[_SLOPE]
            psi[t, 0, _CURVATURE] = beta[_CURVATURE]


@loop
def move(
    problem: Problem,
    mean: Array,
    psi: Array,
    t: int,
    key: int,
    particles: Particles,
    history: History,
) -> None:
    """Draw step t from the twisted transition, and weight all but its observations."""
    u, A, R, precision = _step(problem, t)
    x = _states(particles)
    parts = psi[t]
    eta = particles.work[NORMALS]
    fill_normals(stream(key, t), True, eta)
    for n in range(x.size):
        d = u + A * x[n] - mean[t]
        level, centre, variance = _integral(parts[0], d, R, precision)
        total = _log_expectation(parts, d, R, precision)
        # The choices of component are stratified over the mirrored pairs.
        point = uniform(stream(~key, t), 0) + (n // 2) * _GOLDEN
        if point - math.floor(point) > math.exp(level - total):
            _, centre, variance = _integral(parts[-1], d, R, precision)
        eta[n] = centre + math.sqrt(variance) * eta[n]
        x[n] = mean[t] + d + R * eta[n]

        # After the first step, the expectation was in the weight of the step before.
        owed = total if t == 0 else 0.0
        particles.log_w[n] += owed - _log_expectation(parts, x[n] - mean[t], 0.0, 1.0)
    _add_ahead(problem, mean, psi, t, x, particles.log_w)

    if history.x.size:
        assign(history.x[t], x)
        j = problem.P.shock_start[t]
        if problem.P.shock_start[t + 1] > j:
            assign(history.eta[j], eta)
