"""The mode search: the Laplace approximation, by Newton steps with a line search.

The log posterior of a path is the log prior of its shocks plus the sum of l[k](s[k]). One round is:

1. Expand each l[k] to second order at the current signals (`_expand`). That is a Gaussian model.
2. Run the smoother on it (`_factor`, `solve`). The way to its mean is the Newton step.
3. Stop if that step is negligible (`_has_converged`).
4. Otherwise move along it, as far as makes the log posterior rise (`_line_search`).

Each round solves for a change in the path, not for the path, so rounding in the filter slows the
search but does not move its end. A step's *length* is its square in the posterior's own metric, in
which one standard deviation is 1. A quadratic gains half that length from the whole step.

Durbin and Koopman (2012), section 10.6, give the plain method.
"""

import math

import numpy as np

from ..._arrays import Array
from ..compile.jit import inline, loop, routine
from ..dispatch import calls, density_tasks
from ..dispatch.density_tasks import (
    EXPANSION_ROWS,
    FIRST_DERIVATIVE,
    LOG_DENSITY,
    POINT,
    SAFE_CURVATURE,
    SECOND_DERIVATIVE,
)
from ..dispatch.problem import Problem
from ..numerics.vectors import add_scaled, assign, clear, fill
from ..system.statuses import INVALID_DENSITY, NO_MODE, OK, SINGULAR
from ..system.structures import Approximation, ApproximationBar, Path, Values
from .approximation import (
    base,
    curvature_rev,
    log_prior,
    mean_rev,
    move,
    new_approximation,
    new_bar,
    new_path,
    solve,
)

# NumPy booleans: Numba would compile `_factor` again for each literal True or False.
_TRUE_CURVATURE, _SAFE_CURVATURE = np.bool_(False), np.bool_(True)

_EPS = float(np.finfo(np.float64).eps)
#: The relative rounding error of a signal, which is a sum of a few products.
_SIGNAL_ROUNDING = 4.0 * _EPS
#: That of the log posterior, which is a sum over all sites and shocks.
_SUM_ROUNDING = 64.0 * _EPS

#: Newton's method needs a handful of steps. One that takes this many is on its way to infinity.
_MAX_STEPS = 200
#: The length of a step per site at which to stop. The log determinant is then good to about 1e-9.
_TOLERANCE = 1e-19
#: Below this length a step gains less than rounding can show, and needs no line search.
_SHORT = 1e-7
#: Steps that no longer shrink are rounding noise if they are within this factor of the tolerance.
_STALLED = 1e3
#: The last step may change no signal by more than this share of the largest. Where the mode is at
#: infinity the steps get short in standard deviations, but not in the signal.
_LAST_CHANGE = 1e-6

#: A step that gains this share of its length, clearly more than a quadratic's half, is on an
#: exponential wall. Plain Newton steps would descend that by one unit at a time.
_WALL = 0.6
#: Armijo's usual constant: a step must gain this share of what its slope promises.
_ENOUGH = 1e-4
#: The bounds on the multiple of a step. They only end the loops: a first step from far away can be
#: too long by the exponential of the distance.
_LARGEST_SCALE, _SMALLEST_SCALE = 1e6, 1e-100
#: A step is halved until it is down to this share, and then cut by this factor, to get there soon.
_COARSE = 0.1


@loop
def _expand(problem: Problem, s: Array, expansion: Array) -> float:
    """Expand the density at the signals s. Return the sum of l, or NaN if any part is invalid."""
    assign(expansion[POINT], s)
    density_tasks.expand(problem.table, problem.p, expansion)
    total = derivatives = 0.0
    for k in range(s.size):
        total += expansion[LOG_DENSITY, k]
        derivatives += expansion[FIRST_DERIVATIVE, k] + expansion[SECOND_DERIVATIVE, k]
    return total if math.isfinite(total) and math.isfinite(derivatives) else math.nan


@loop
def _factor(problem: Problem, G: Approximation, expansion: Array, safe: bool | np.bool_) -> bool:
    """Give G the true or the safe curvatures of an expansion. Return whether it is proper."""
    for k in range(G.c.size):
        G.c[k] = expansion[SAFE_CURVATURE, k] if safe else -expansion[SECOND_DERIVATIVE, k]
    return calls.factor(problem, G.c, G.F)


@loop
def _has_curvatures(G: Approximation, expansion: Array) -> bool:
    """Return whether G is factored for the true curvatures, as it stays for a Gaussian density."""
    is_same = True
    for k in range(G.c.size):
        is_same &= G.c[k] == -expansion[SECOND_DERIVATIVE, k]
    return bool(is_same)


@loop
def _begin(problem: Problem, guess: Array, G: Approximation, expansion: Array, step: Path) -> bool:
    """Put the first path into G.mean, and return whether there is one.

    It is the mean under Gaussian sites fitted at `guess`, or the prior mean if `guess` is empty.
    """
    mean = G.mean
    if guess.size:
        is_valid = not math.isnan(_expand(problem, guess, expansion))
        if not (is_valid and _factor(problem, G, expansion, _SAFE_CURVATURE)):
            return False
    else:
        clear(G.F.gain)
        fill(G.c, math.nan)
        assign(G.F.variance, problem.S.precision)

    # Any path of the system will do. With the gains it stays bounded even if A is explosive.
    fill(mean.eta, 0.0)
    calls.forward(problem, G.F, mean.eta, 1.0, mean.x, mean.eta, mean.s)
    if guess.size:
        for k in range(guess.size):
            G.slope[k] = expansion[FIRST_DERIVATIVE, k] - G.c[k] * (mean.s[k] - guess[k])
        solve(problem, G.F, G.slope, mean.eta, step)
        move(mean, 1.0, step)
    return True


@loop
def _log_posterior(problem: Problem, at: Path, scale: float, step: Path, expansion: Array) -> float:
    """Return the log posterior at `at` + scale * step, and leave the density expanded there."""
    for k in range(at.s.size):
        expansion[POINT, k] = at.s[k] + scale * step.s[k]
    total = _expand(problem, expansion[POINT], expansion)
    for j in range(at.eta.size):
        total -= 0.5 * problem.S.precision[j] * (at.eta[j] + scale * step.eta[j]) ** 2
    return total


@inline
def _gains_enough(gain: float, scale: float, length: float, noise: float) -> bool:
    """Return whether to accept a multiple of a step. A gain that is NaN never is."""
    if length < _SHORT:
        return gain >= -math.inf
    return gain >= _ENOUGH * scale * length - noise


@loop
def _line_search(
    problem: Problem, at: Path, step: Path, length: float, current: float, expansion: Array
) -> float:
    """Move `at` along the step to a higher point. Return its log posterior, or NaN if none is."""
    noise = _SUM_ROUNDING * abs(current)
    for k in range(at.s.size):  # rounding a signal moves a steep density
        noise += _SIGNAL_ROUNDING * abs(expansion[FIRST_DERIVATIVE, k] * at.s[k])

    scale = 1.0
    value = _log_posterior(problem, at, scale, step, expansion)
    if length > 1.0 and value - current > _WALL * length:
        # Double the step for as long as that gains more.
        while scale < _LARGEST_SCALE:
            further = _log_posterior(problem, at, 2.0 * scale, step, expansion)
            if not further > value:
                break
            scale *= 2.0
            value = further
        _log_posterior(problem, at, scale, step, expansion)

    while not _gains_enough(value - current, scale, length, noise):
        scale *= 0.5 if scale > _COARSE else _COARSE
        if scale < _SMALLEST_SCALE:
            return math.nan
        value = _log_posterior(problem, at, scale, step, expansion)
    move(at, scale, step)
    return value


@inline
def _has_converged(G: Approximation, step: Path, length: float, last_length: float) -> bool:
    """Return whether a step is too short to take, in standard deviations and in the signals."""
    s = G.mean.s
    negligible = 0.0  # the tolerance, and the length of the signals' own rounding
    for k in range(s.size):
        negligible += _TOLERANCE + abs(G.c[k]) * (_SIGNAL_ROUNDING * s[k]) ** 2
    has_stalled = last_length <= length < _SHORT**2 + _STALLED * negligible
    if not (length <= negligible or has_stalled):
        return False

    largest_signal = largest_change = 0.0
    for k in range(s.size):
        largest_signal = max(largest_signal, abs(s[k]))
        largest_change = max(largest_change, abs(step.s[k]))
    return largest_change <= _LAST_CHANGE * (1.0 + largest_signal)


@loop
def _climb(problem: Problem, G: Approximation, expansion: Array, step: Path) -> int:
    """Take Newton steps from G.mean until G is the Laplace approximation. Return the status."""
    mean = G.mean
    value = _expand(problem, mean.s, expansion) + log_prior(problem.S, mean.eta)
    if not math.isfinite(value):
        return INVALID_DENSITY

    last_length = math.inf
    for count in range(_MAX_STEPS):
        is_concave = _has_curvatures(G, expansion) or _factor(
            problem, G, expansion, _TRUE_CURVATURE
        )
        # Where the posterior is not concave, curvatures that are never negative lead uphill.
        if not is_concave and not _factor(problem, G, expansion, _SAFE_CURVATURE):
            return SINGULAR if count == 0 else NO_MODE
        length = solve(problem, G.F, expansion[FIRST_DERIVATIVE], mean.eta, step)
        if not math.isfinite(length):
            return NO_MODE

        if _has_converged(G, step, length, last_length):
            # The slopes are taken at the step's end, where they balance the prior exactly.
            for k in range(mean.s.size):
                G.slope[k] = expansion[FIRST_DERIVATIVE, k] - G.c[k] * step.s[k]
            return OK if is_concave else NO_MODE  # a saddle is no mode

        last_length = length
        value = _line_search(problem, mean, step, length, value, expansion)
        if math.isnan(value):
            return NO_MODE
    return NO_MODE


@routine
def find_mode(problem: Problem) -> tuple[int, Approximation, Array]:
    """Return the status, the Laplace approximation, and the expansion of the density at its mean.

    The search starts near the problem's guess, and failing that at the prior mean. It keeps no
    state, so for a fixed guess the likelihood is a function of the hyperparameters alone.
    """
    G = new_approximation(problem.S, problem.m)
    step = new_path(problem.S)
    expansion = np.empty((EXPANSION_ROWS, problem.guess.size))
    status = INVALID_DENSITY
    for guess in (problem.guess, problem.guess[:0]):
        if status != OK and _begin(problem, guess, G, expansion, step):
            status = _climb(problem, G, expansion, step)
    return status, G, expansion


@routine
def find_mode_rev(
    problem: Problem,
    G: Approximation,
    expansion: Array,
    base_bar: float,
    density_bar: float,
    G_bar: ApproximationBar,
    S_bar: Values,
    p_bar: Array,
) -> None:
    """Reverse `find_mode`, given the adjoints of G, of its `base`, and of the sum of l at the mode.

    At the mode a Newton step does not depend on where it starts, so only the last one counts.
    """
    table, p, at_mode = problem.table, problem.p, expansion[POINT:]
    K = G.c.size
    curvature_rev(problem, G, base_bar, G_bar, S_bar)

    # The curvatures c = -l'' move with the mode.
    c_bar = G_bar.c.reshape((1, K))
    by_signal = np.empty((1, K))
    calls.density(table, density_tasks.CURVATURE_REV, at_mode, c_bar, p, by_signal, p_bar)
    for k in range(K):
        G_bar.s[k] += density_bar * expansion[FIRST_DERIVATIVE, k] - by_signal[0, k]
    mean_rev(problem, G, base_bar, G_bar, S_bar)

    # At a fixed mode, l, l' and l'' move with the density's parameters.
    bar = np.empty((SECOND_DERIVATIVE + 1, K))
    for k in range(K):
        bar[LOG_DENSITY, k] = density_bar
        bar[FIRST_DERIVATIVE, k] = G_bar.slope[k]
        bar[SECOND_DERIVATIVE, k] = -G_bar.c[k]
    calls.density(table, density_tasks.DERIVATIVES_REV, at_mode, bar, p, bar, p_bar)


@routine
def on_fixed_sites(problem: Problem, S_bar: Values, p_bar: Array, has_gradient: bool) -> float:
    """Return the likelihood under Taylor's sites at the guess, and add its derivative.

    That is the first step of the search, and serves while the guess is the mode for hyperparameters
    nearby. It is NaN unless the density is concave there.
    """
    S, guess = problem.S, problem.guess
    G, step = new_approximation(S, problem.m), new_path(S)
    expansion = np.empty((EXPANSION_ROWS, guess.size))
    if not (_begin(problem, guess, G, expansion, step) and _has_curvatures(G, expansion)):
        return math.nan
    value = base(S, G)
    bar = np.empty((SECOND_DERIVATIVE + 1, guess.size))
    for k in range(guess.size):
        shift, slope = G.mean.s[k] - guess[k], expansion[FIRST_DERIVATIVE, k]
        value += expansion[LOG_DENSITY, k] + shift * (slope - 0.5 * G.c[k] * shift)
        G.slope[k] = slope - G.c[k] * shift
        bar[LOG_DENSITY, k], bar[FIRST_DERIVATIVE, k] = 1.0, shift
        bar[SECOND_DERIVATIVE, k] = 0.5 * shift * shift
    if not (has_gradient and math.isfinite(value)):
        return value

    G_bar = new_bar(S, problem.m)
    curvature_rev(problem, G, 1.0, G_bar, S_bar)
    assign(G_bar.s, G.slope)
    mean_rev(problem, G, 1.0, G_bar, S_bar)
    add_scaled(bar[SECOND_DERIVATIVE], -1.0, G_bar.c)
    at_guess = expansion[POINT:]
    calls.density(
        problem.table, density_tasks.DERIVATIVES_REV, at_guess, bar, problem.p, bar, p_bar
    )
    return value
