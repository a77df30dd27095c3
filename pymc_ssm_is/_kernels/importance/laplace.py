"""The Laplace approximation: the mode of the states, by Newton steps with a line search.

Each step solves for a change in the path, not for the path, so rounding in the filter slows the
search but does not move its end. Durbin and Koopman (2012), section 10.6, give the plain method.
"""

import math

import numpy as np

from ..._arrays import Array
from ..compile.jit import loop, routine
from ..dispatch import calls
from ..dispatch.calls import Problem
from ..system.statuses import INVALID_DENSITY, NO_MODE, OK, SINGULAR
from ..system.steps import assign, clear
from ..system.structures import Approximation, ApproximationBar, Path, Values
from .approximation import (
    curvature_rev,
    log_prior,
    mean_rev,
    move,
    new_approximation,
    new_path,
    solve,
)

_MAX_STEPS = 200
#: Squared length of a step per site, in posterior sds, at which to stop. The log determinant
#: is then good to about 1e-9.
_TOLERANCE = 1e-19
#: Below this squared length a step gains less than rounding can show, and needs no line search.
_SHORT = 1e-7
_EPS = float(np.finfo(np.float64).eps)


@loop
def _expand(problem: Problem, s: Array, terms: Array) -> float:
    """Fill terms[:4] with the DERIVATIVES at s. Return the sum of l, or NaN if invalid."""
    assign(terms[4], s)
    calls.density(problem.table, calls.DERIVATIVES, terms[4:], terms, problem.p, terms, terms)
    total = check = 0.0
    for k in range(s.size):
        total += terms[0, k]
        check += terms[1, k] + terms[2, k]
    return total if math.isfinite(total) and math.isfinite(check) else math.nan


@loop
def _factor(problem: Problem, G: Approximation, terms: Array, reflect: bool) -> bool:
    for k in range(G.c.size):
        G.c[k] = terms[3, k] if reflect else -terms[2, k]
    return calls.factor(problem, G.c, G.F)


@loop
def _begin(problem: Problem, guess: Array, G: Approximation, terms: Array, step: Path) -> bool:
    """Start at the mean under parabolas fitted at `guess`, or at the prior mean if it is empty."""
    mean = G.mean
    if not guess.size:
        clear(G.F.gain)
        assign(G.F.spread, problem.S.precision)
    elif math.isnan(_expand(problem, guess, terms)) or not _factor(
        problem, G, terms, guess.size > 0
    ):
        return False
    # Any path of the system will do. With the gains it stays bounded even if A is explosive.
    for j in range(mean.eta.size):
        mean.eta[j] = 0.0
    calls.forward(problem, G.F, mean.eta, 1.0, mean.x, mean.eta, mean.s)
    if guess.size:
        for k in range(guess.size):
            G.lam[k] = terms[1, k] - G.c[k] * (mean.s[k] - guess[k])
        solve(problem, G.F, G.lam, mean.eta, step)
        move(mean, 1.0, step)
    return True


@loop
def _objective(problem: Problem, at: Path, scale: float, step: Path, terms: Array) -> float:
    """Return the log posterior at `at` + scale * step, and leave the expansion there in terms."""
    for k in range(at.s.size):
        terms[4, k] = at.s[k] + scale * step.s[k]
    total = _expand(problem, terms[4], terms)
    for j in range(at.eta.size):
        total -= 0.5 * problem.S.precision[j] * (at.eta[j] + scale * step.eta[j]) ** 2
    return total


@loop
def _search(
    problem: Problem, at: Path, step: Path, length: float, current: float, terms: Array
) -> float:
    """Move along the step to a higher point and return its log posterior, or NaN if none is."""
    scale, noise = 1.0, 64.0 * _EPS * abs(current)
    for k in range(at.s.size):  # rounding a signal moves a steep density
        noise += 4.0 * _EPS * abs(terms[1, k] * at.s[k])
    value = _objective(problem, at, scale, step, terms)
    if length > 1.0 and value - current > 0.6 * length:
        # A parabola gains length / 2. More means an exponential wall, which plain Newton steps
        # would descend by one unit at a time.
        while scale < 1e6:
            further = _objective(problem, at, 2.0 * scale, step, terms)
            if not further > value:
                break
            scale, value = 2.0 * scale, further
        _objective(problem, at, scale, step, terms)
    while not value - current >= (-math.inf if length < _SHORT else 1e-4 * scale * length - noise):
        scale *= 0.5 if scale > 0.1 else 0.1
        if scale < 1e-100:
            return math.nan
        value = _objective(problem, at, scale, step, terms)
    move(at, scale, step)
    return value


@loop
def _climb(problem: Problem, G: Approximation, terms: Array, step: Path) -> int:
    mean = G.mean
    value = _expand(problem, mean.s, terms) + log_prior(problem.S, mean.eta)
    if not math.isfinite(value):
        return INVALID_DENSITY
    before = math.inf
    for count in range(_MAX_STEPS):
        concave = _factor(problem, G, terms, count < 0)
        # Reflecting negative curvature keeps the step uphill.
        if not concave and not _factor(problem, G, terms, count >= 0):
            return SINGULAR if count == 0 else NO_MODE
        length = solve(problem, G.F, terms[1], mean.eta, step)
        if not math.isfinite(length):
            return NO_MODE
        floor = size = stride = 0.0
        for k in range(mean.s.size):
            floor += _TOLERANCE + abs(G.c[k]) * (4.0 * _EPS * mean.s[k]) ** 2
        if length <= floor or before <= length < _SHORT**2 + 1e3 * floor:
            for k in range(mean.s.size):
                size, stride = max(size, abs(mean.s[k])), max(stride, abs(step.s[k]))
            # Where the mode is at infinity the steps get short in sds, but not in the signal.
            if stride <= 1e-6 * (1.0 + size):
                for k in range(mean.s.size):
                    G.lam[k] = terms[1, k] - G.c[k] * step.s[k]
                return OK if concave else NO_MODE
        before = length
        value = _search(problem, mean, step, length, value, terms)
        if math.isnan(value):
            return NO_MODE
    return NO_MODE


@routine
def find_mode(problem: Problem) -> tuple[int, Approximation, Array]:
    """Return the status, the Laplace approximation, and the terms (5, K) of `_expand` at its mean.

    The search starts near the problem's guess, and failing that at the prior mean. It remembers
    nothing from earlier calls.
    """
    guess, G = problem.guess, new_approximation(problem.S, problem.m)
    step, terms = new_path(problem.S), np.empty((5, guess.size))
    status = INVALID_DENSITY
    for size in (guess.size, 0):
        if status != OK and _begin(problem, guess[:size], G, terms, step):
            status = _climb(problem, G, terms, step)
    return status, G, terms


@routine
def find_mode_rev(
    problem: Problem,
    G: Approximation,
    terms: Array,
    weight: float,
    own: float,
    G_bar: ApproximationBar,
    S_bar: Values,
    p_bar: Array,
) -> None:
    """Pull back G_bar, `weight` times `base`, and `own` times the sum of l at the mode."""
    # At the mode a Newton step does not depend on where it starts, so only the last one counts.
    curvature_rev(problem, G, weight, G_bar, S_bar)
    seeds = np.empty((3, G.c.size))
    assign(seeds[0], G_bar.c)
    calls.density(problem.table, calls.CURVATURE_REV, terms[4:], seeds, problem.p, seeds[1:], p_bar)
    for k in range(G.c.size):
        G_bar.s[k] += own * terms[1, k] - seeds[1, k]
    mean_rev(problem, G, weight, G_bar, S_bar)
    for k in range(G.c.size):
        seeds[0, k], seeds[1, k], seeds[2, k] = own, G_bar.lam[k], -G_bar.c[k]
    calls.density(problem.table, calls.DERIVATIVES_REV, terms[4:], seeds, problem.p, seeds, p_bar)
