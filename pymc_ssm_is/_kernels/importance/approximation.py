"""A Gaussian approximation to the posterior of one problem, and its pullback.

Each log density is replaced by a *Gaussian site*, a quadratic with curvature c, and slope `b` at
the approximation's own mean s. Whatever the Gaussian sites are, the likelihood is exactly

    exp(base) E exp(sum of f[k](delta[k])),    f(delta) = l(s + delta) - b delta + c delta**2 / 2,

where delta is the deviation of the signals from s under the approximation, and `base` is
-(sum of precision eta**2 + sum of log d) / 2, plus log(2 pi) / 2 for each diffuse shock. Every
method estimates that expectation. f is the site's *log-weight term*. Centring at s keeps huge
counts from cancelling.
"""

import math

import numpy as np

from ..._arrays import Array
from ..compile.jit import loop, routine
from ..dispatch import calls, density_tasks
from ..dispatch.columns import CURVATURE, MEAN, MEANS_ONLY, SLOPE, VARIANCE
from ..dispatch.problem import Problem
from ..numerics.special import LOG_2PI, log
from ..numerics.vectors import add_scaled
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

#: A revised approximation must still be proper at this multiple of the change. One that is only
#: just proper has a huge variance in some direction, and useless weights.
_MARGIN = 1.25
#: If not even this share of a change is proper, the approximation itself hardly was.
_LEAST_SHARE = 1e-6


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
    """Add a multiple of a step to a path."""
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
        length += h[j] * h[j] * F.variance[j]
    calls.forward(problem, F, h, 0.0, step.x, step.eta, step.s)
    return length


@loop
def log_prior(S: Values, eta: Array) -> float:
    """Return the log prior density of the shocks, without its constant."""
    total = 0.0
    for j in range(eta.size):
        total -= 0.5 * S.precision[j] * eta[j] * eta[j]
    return total


@loop
def base(S: Values, G: Approximation) -> float:
    """Return the part of the log-likelihood that needs no log-weight terms."""
    total = 0.0
    for j in range(S.precision.size):
        total += log(G.F.variance[j]) + (1.0 - S.precision[j]) * LOG_2PI
    return log_prior(S, G.mean.eta) + 0.5 * total


@routine
def summarise(problem: Problem, G: Approximation, out: Array) -> None:
    """Fill in as much of the summary as `out` has columns for; see `dispatch.columns`."""
    if out.shape[1] == MEANS_ONLY:
        for k in range(len(out)):
            out[k, MEAN] = G.mean.s[k]
    elif out.size:
        C = new_covariance(problem.S, problem.m)
        calls.variance(problem, G.F, C)
        for k in range(len(out)):
            out[k, MEAN] = G.mean.s[k]
            out[k, SLOPE] = G.slope[k]
            out[k, CURVATURE] = G.c[k]
            out[k, VARIANCE] = C.V[k]


@loop
def log_weight_terms(problem: Problem, G: Approximation, delta: Array, s: Array, f: Array) -> None:
    """Fill the signals s and log-weight terms f for the deviations delta. All are (points, K)."""
    for n in range(delta.shape[0]):
        for k in range(delta.shape[1]):
            s[n, k] = G.mean.s[k] + delta[n, k]
    calls.density(problem.table, density_tasks.VALUE, s, s, problem.p, f, f)
    for n in range(delta.shape[0]):
        for k in range(delta.shape[1]):
            f[n, k] += (0.5 * G.c[k] * delta[n, k] - G.slope[k]) * delta[n, k]


@loop
def log_weight_terms_rev(
    problem: Problem,
    G: Approximation,
    delta: Array,
    s: Array,
    f_bar: Array,
    G_bar: ApproximationBar,
    p_bar: Array,
    delta_bar: Array,
) -> None:
    """Reverse `log_weight_terms`. Overwrites s and delta_bar."""
    for n in range(delta.shape[0]):
        for k in range(delta.shape[1]):
            s[n, k] = G.mean.s[k] + delta[n, k]
    calls.density(problem.table, density_tasks.VALUE_REV, s, f_bar, problem.p, delta_bar, p_bar)
    for n in range(delta.shape[0]):
        add_scaled(G_bar.s, 1.0, delta_bar[n])
        for k in range(delta.shape[1]):
            G_bar.slope[k] -= f_bar[n, k] * delta[n, k]
            G_bar.c[k] += 0.5 * f_bar[n, k] * delta[n, k] ** 2
        for k in range(delta.shape[1]):
            delta_bar[n, k] += f_bar[n, k] * (G.c[k] * delta[n, k] - G.slope[k])


@loop
def _add_outer(P: Pattern, r: Array, b: Array, path: Path, S_bar: Values) -> None:
    """Add to each coefficient's adjoint the value that it multiplies, times a multiplier.

    The values are a path's. The multipliers are r (I,) for the rows and b (K,) for the signals.
    """
    if S_bar.A.size:
        for i in range(r.size):
            for e in range(P.a_start[i], P.a_start[i + 1]):
                S_bar.A[e] += r[i] * path.x[P.a_from[e]]
    if S_bar.R.size:
        for j in range(path.eta.size):
            for e in range(P.r_start[j], P.r_start[j + 1]):
                S_bar.R[e] += r[P.r_to[e]] * path.eta[j]
    if S_bar.z.size:
        for k in range(b.size):
            for e in range(P.z_start[k], P.z_start[k + 1]):
                S_bar.z[e] += b[k] * path.x[P.z_from[e]]


@loop
def curvature_rev(
    problem: Problem, G: Approximation, base_bar: float, G_bar: ApproximationBar, S_bar: Values
) -> None:
    """Pull back through the factor, with `base_bar` as the adjoint of `base`. Adds to G_bar.c."""
    add_scaled(G_bar.F.d, -0.5 * base_bar, G.F.variance)
    calls.factor_rev(problem, G.c, G.F, G_bar.F, S_bar, G_bar.c)


@routine
def mean_rev(
    problem: Problem, G: Approximation, base_bar: float, G_bar: ApproximationBar, S_bar: Values
) -> None:
    """Pull back through the mean, with `base_bar` as the adjoint of `base`.

    Leaves in G_bar.slope the adjoint of each Gaussian site's slope at the fixed point G.mean.s.
    """
    # The mean solves a symmetric linear system, so its pullback is one more solve (the tilde path),
    # crossed with the multipliers r and b of the first. The prior term in `base` is the maximum
    # of the Gaussian log posterior less the Gaussian sites, which gives `base_bar` times r and b
    # directly.
    S = problem.S
    tilde = new_path(S)
    r, h, b = new_path(S)  # scratch for the rows, the shocks and the sites

    for k in range(b.size):
        b[k] = G_bar.s[k] - G.c[k] * G_bar.slope[k] - base_bar * G.slope[k]
    add_scaled(h, -1.0, G_bar.eta)
    solve(problem, G.F, b, h, tilde)
    calls.backward(problem, G.F, G.slope, G.mean.eta, h, r)
    _add_outer(problem.P, r, G.slope, tilde, S_bar)

    # The other way round: the multipliers of the tilde path, crossed with the mean.
    for k in range(b.size):
        b[k] += base_bar * G.slope[k] - G.c[k] * tilde.s[k]
    add_scaled(tilde.eta, base_bar, G.mean.eta)
    add_scaled(tilde.eta, -1.0, G_bar.eta)
    calls.backward(problem, G.F, b, tilde.eta, h, r)
    _add_outer(problem.P, r, b, G.mean, S_bar)
    add_scaled(S_bar.u, 1.0, r)
    add_scaled(S_bar.offset, 1.0, b)
    add_scaled(G_bar.slope, 1.0, tilde.s)


@loop
def _factor_changed(
    problem: Problem, G: Approximation, curvature: Array, share: float, new: Approximation
) -> bool:
    """Give `new` the curvatures of G plus a share of a change. Return whether it is proper."""
    for k in range(curvature.size):
        new.c[k] = G.c[k] + share * curvature[k]
    return calls.factor(problem, new.c, new.F)


@routine
def revise(
    problem: Problem, G: Approximation, slope: Array, curvature: Array, new: Approximation
) -> float:
    """Fill `new` with G, its Gaussian sites changed by `slope` and `curvature` at G's mean.

    Negative curvature could make that improper, or nearly so. Only a share of the change is then
    made, which is returned (NaN on failure). Any proper Gaussian keeps the estimate valid.
    """
    is_concave = True
    for k in range(curvature.size):
        is_concave &= G.c[k] + curvature[k] >= 0.0
    share = 1.0
    while True:
        has_margin = is_concave or _factor_changed(problem, G, curvature, _MARGIN * share, new)
        if has_margin and _factor_changed(problem, G, curvature, share, new):
            break
        share *= 0.5
        if share < _LEAST_SHARE:
            return math.nan

    # Find the new mean, and give the slopes there.
    for k in range(curvature.size):
        new.slope[k] = G.slope[k] + share * slope[k]
    step = new_path(problem.S)
    solve(problem, new.F, new.slope, G.mean.eta, step)
    for k in range(curvature.size):
        new.slope[k] -= new.c[k] * step.s[k]
    move(new.mean, 1.0, G.mean)
    move(new.mean, 1.0, step)
    return share


@routine
def revise_rev(
    problem: Problem,
    G: Approximation,
    new: Approximation,
    share: float,
    base_bar: float,
    bar: ApproximationBar,
    S_bar: Values,
) -> ApproximationBar:
    """Reverse `revise`, with `base_bar` as the adjoint of the new `base`. Return the adjoint of G.

    Leaves the adjoints of `slope` and `curvature` in the given adjoint's slope and c.
    """
    curvature_rev(problem, new, base_bar, bar, S_bar)
    mean_rev(problem, new, base_bar, bar, S_bar)
    G_bar = new_bar(problem.S, problem.m)
    b_bar, c_bar = bar.slope, bar.c
    for k in range(b_bar.size):
        # The Gaussian site was given at the old mean, and `mean_rev` differentiated it at the new.
        c_bar[k] -= b_bar[k] * (new.mean.s[k] - G.mean.s[k])
        G_bar.s[k] = new.c[k] * b_bar[k]
        G_bar.slope[k] = b_bar[k]
        G_bar.c[k] = c_bar[k]
        b_bar[k] *= share
        c_bar[k] *= share
    return G_bar
