"""A Gaussian approximation to the posterior of one problem, and its pullback.

Each site is replaced by a parabola with curvature c, and slope `lam` at the approximation's own
mean s. Whatever the parabolas are, the likelihood is exactly

    exp(base) E exp(sum of f[k](delta[k])),    f(delta) = l(s + delta) - lam delta + c delta**2 / 2,

where delta is the deviation of the signals from s under the approximation, and `base` is
-(sum of precision eta**2 + sum of log d) / 2, plus log(2 pi) / 2 for each diffuse shock. Every
method estimates that expectation. Centring at s keeps huge counts from cancelling.
"""

import math

import numpy as np

from ..._arrays import Array
from ..compile.jit import loop, routine
from ..dispatch import calls
from ..dispatch.calls import Problem
from ..numerics.special import log
from ..system.steps import add_scaled
from ..system.structures import (
    Approximation,
    ApproximationBar,
    Factor,
    FactorBar,
    Path,
    Pattern,
    Values,
    new_covariance,
    new_factor,
)

#: A revised approximation must still be proper at this multiple of the change.
_MARGIN = 1.25
_LOG_2PI = math.log(2.0 * math.pi)


@routine
def new_path(S: Values) -> Path:
    return Path(np.zeros(S.u.size), np.zeros(S.precision.size), np.zeros(S.offset.size))


@routine
def new_approximation(S: Values, m: int) -> Approximation:
    F = new_factor(S.u.size, S.precision.size, m)
    return Approximation(new_path(S), np.empty(S.offset.size), np.empty(S.offset.size), F)


@routine
def new_bar(S: Values, m: int) -> ApproximationBar:
    J, K = S.precision.size, S.offset.size
    F_bar = FactorBar(np.zeros((J, m)), np.zeros(J))
    return ApproximationBar(np.zeros(K), np.zeros(J), np.zeros(K), np.zeros(K), F_bar)


@loop
def move(path: Path, scale: float, step: Path) -> None:
    add_scaled(path.x, scale, step.x)
    add_scaled(path.eta, scale, step.eta)
    add_scaled(path.s, scale, step.s)


@loop
def solve(problem: Problem, F: Factor, b: Array, eta: Array, step: Path) -> float:
    """Fill `step` with the way to the mean, from a path with site slopes b and shocks eta.

    Returns the step's squared length in the posterior's own metric.
    """
    h = step.eta  # both passes read an item before they write it
    calls.backward(problem, F, b, eta, h, step.x)
    length = 0.0
    for j in range(h.size):
        length += h[j] * h[j] * F.spread[j]
    calls.forward(problem, F, h, 0.0, step.x, step.eta, step.s)
    return length


@loop
def log_prior(S: Values, eta: Array) -> float:
    total = 0.0
    for j in range(eta.size):
        total -= 0.5 * S.precision[j] * eta[j] * eta[j]
    return total


@loop
def base(S: Values, G: Approximation) -> float:
    total = 0.0
    for j in range(S.precision.size):
        total += log(G.F.spread[j]) + (1.0 - S.precision[j]) * _LOG_2PI
    return log_prior(S, G.mean.eta) + 0.5 * total


@routine
def summarise(problem: Problem, G: Approximation, out: Array) -> None:
    """Fill out (K, 4) with each site's mean, slope, curvature and variance, unless it is empty.

    With one column it gets the means alone. In a fifth, EIS without draws puts each term's log E
    exp(f), at its first site.
    """
    if out.shape[1] == 1:
        for k in range(len(out)):
            out[k, 0] = G.mean.s[k]
    elif out.size:
        C = new_covariance(problem.S, problem.m)
        calls.variance(problem, G.F, C)
        for k in range(len(out)):
            out[k, 0], out[k, 1], out[k, 2], out[k, 3] = G.mean.s[k], G.lam[k], G.c[k], C.V[k]


@loop
def residuals(problem: Problem, G: Approximation, delta: Array, s: Array, f: Array) -> None:
    """Fill the signals s and their residuals f for the deviations delta. All are (points, K)."""
    for n in range(delta.shape[0]):
        for k in range(delta.shape[1]):
            s[n, k] = G.mean.s[k] + delta[n, k]
    calls.density(problem.table, calls.VALUE, s, s, problem.p, f, f)
    for n in range(delta.shape[0]):
        for k in range(delta.shape[1]):
            f[n, k] += (0.5 * G.c[k] * delta[n, k] - G.lam[k]) * delta[n, k]


@loop
def residuals_rev(
    problem: Problem,
    G: Approximation,
    delta: Array,
    s: Array,
    f_bar: Array,
    G_bar: ApproximationBar,
    p_bar: Array,
    delta_bar: Array,
) -> None:
    """Reverse `residuals`. Overwrites s and delta_bar."""
    for n in range(delta.shape[0]):
        for k in range(delta.shape[1]):
            s[n, k] = G.mean.s[k] + delta[n, k]
    calls.density(problem.table, calls.VALUE_REV, s, f_bar, problem.p, delta_bar, p_bar)
    for n in range(delta.shape[0]):
        add_scaled(G_bar.s, 1.0, delta_bar[n])
        for k in range(delta.shape[1]):
            G_bar.lam[k] -= f_bar[n, k] * delta[n, k]
            G_bar.c[k] += 0.5 * f_bar[n, k] * delta[n, k] ** 2
        for k in range(delta.shape[1]):
            delta_bar[n, k] += f_bar[n, k] * (G.c[k] * delta[n, k] - G.lam[k])


@loop
def _add_outer(P: Pattern, r: Array, lam: Array, path: Path, S_bar: Values) -> None:
    if S_bar.A.size:
        for i in range(r.size):
            for e in range(P.a_start[i], P.a_start[i + 1]):
                S_bar.A[e] += r[i] * path.x[P.a_from[e]]
    if S_bar.R.size:
        for j in range(path.eta.size):
            for e in range(P.r_start[j], P.r_start[j + 1]):
                S_bar.R[e] += r[P.r_to[e]] * path.eta[j]
    if S_bar.z.size:
        for k in range(lam.size):
            for e in range(P.z_start[k], P.z_start[k + 1]):
                S_bar.z[e] += lam[k] * path.x[P.z_from[e]]


@loop
def curvature_rev(
    problem: Problem, G: Approximation, weight: float, G_bar: ApproximationBar, S_bar: Values
) -> None:
    """Pull back through the factor, with `weight` as the adjoint of `base`. Adds to G_bar.c."""
    add_scaled(G_bar.F.d, -0.5 * weight, G.F.spread)
    calls.factor_rev(problem, G.c, G.F, G_bar.F, S_bar, G_bar.c)


@routine
def mean_rev(
    problem: Problem, G: Approximation, weight: float, G_bar: ApproximationBar, S_bar: Values
) -> None:
    """Pull back through the mean, with `weight` as the adjoint of `base`.

    Leaves in G_bar.lam the adjoint of each parabola's slope at the fixed point G.mean.s.
    """
    # The mean solves a symmetric linear system, so its pullback is one more solve (the tilde path),
    # crossed with the multipliers r and lam of the first. The prior term in `base` is the maximum
    # of the Gaussian log posterior less the parabolas, which gives `weight` times r and lam
    # directly.
    S = problem.S
    tilde, scratch = new_path(S), new_path(S)
    r, lam = scratch.x, scratch.s
    for k in range(lam.size):
        lam[k] = G_bar.s[k] - G.c[k] * G_bar.lam[k] - weight * G.lam[k]
    add_scaled(scratch.eta, -1.0, G_bar.eta)
    solve(problem, G.F, lam, scratch.eta, tilde)
    calls.backward(problem, G.F, G.lam, G.mean.eta, scratch.eta, r)
    _add_outer(problem.P, r, G.lam, tilde, S_bar)
    for k in range(lam.size):
        lam[k] += weight * G.lam[k] - G.c[k] * tilde.s[k]
    add_scaled(tilde.eta, weight, G.mean.eta)
    add_scaled(tilde.eta, -1.0, G_bar.eta)
    calls.backward(problem, G.F, lam, tilde.eta, scratch.eta, r)
    _add_outer(problem.P, r, lam, G.mean, S_bar)
    add_scaled(S_bar.u, 1.0, r)
    add_scaled(S_bar.offset, 1.0, lam)
    add_scaled(G_bar.lam, 1.0, tilde.s)


@loop
def _bend(
    problem: Problem, G: Approximation, bend: Array, share: float, new: Approximation
) -> bool:
    for k in range(bend.size):
        new.c[k] = G.c[k] + share * bend[k]
    return calls.factor(problem, new.c, new.F)


@routine
def revise(
    problem: Problem, G: Approximation, slope: Array, bend: Array, new: Approximation
) -> float:
    """Fill `new` with G, its parabolas changed by `slope` and `bend` at G's mean.

    Negative curvature could make that improper, or nearly so. Only a share of the change is then
    made, which is returned (NaN on failure). Any proper Gaussian keeps the estimate valid.
    """
    share, concave = 1.0, True
    for k in range(bend.size):
        concave &= G.c[k] + bend[k] >= 0.0
    while not (
        (concave or _bend(problem, G, bend, _MARGIN * share, new))
        and _bend(problem, G, bend, share, new)
    ):
        share *= 0.5
        if share < 1e-6:
            return math.nan
    for k in range(bend.size):
        new.lam[k] = G.lam[k] + share * slope[k]
    step = new_path(problem.S)
    solve(problem, new.F, new.lam, G.mean.eta, step)
    for k in range(bend.size):
        new.lam[k] -= new.c[k] * step.s[k]
    move(new.mean, 1.0, G.mean)
    move(new.mean, 1.0, step)
    return share


@routine
def revise_rev(
    problem: Problem,
    G: Approximation,
    new: Approximation,
    share: float,
    weight: float,
    bar: ApproximationBar,
    S_bar: Values,
) -> ApproximationBar:
    """Reverse `revise`, with `weight` as the adjoint of the new `base`. Return the adjoint of G.

    Leaves the adjoints of `slope` and `bend` in the given adjoint's lam and c.
    """
    curvature_rev(problem, new, weight, bar, S_bar)
    mean_rev(problem, new, weight, bar, S_bar)
    G_bar, b_bar, c_bar = new_bar(problem.S, problem.m), bar.lam, bar.c
    for k in range(b_bar.size):
        # The parabola was given at the old mean, and `mean_rev` differentiated it at the new.
        c_bar[k] -= b_bar[k] * (new.mean.s[k] - G.mean.s[k])
        G_bar.s[k], G_bar.lam[k], G_bar.c[k] = new.c[k] * b_bar[k], b_bar[k], c_bar[k]
        b_bar[k] *= share
        c_bar[k] *= share
    return G_bar
