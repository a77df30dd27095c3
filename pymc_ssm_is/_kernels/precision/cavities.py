"""The density of each term given all the others, for terms of one signal.

Dividing a term's Gaussian site out of the Gaussian posterior leaves what all other data say of its
signal, the *cavity*. The cavity times the term's own density is the *tilted* law. Its integral is
the density that is wanted, and expectation propagation (Minka 2001) improves the Gaussian site by
giving the posterior that law's mean and variance.

Terms may share a row of Z, so each has a Gaussian site of its own here, around the centre of that
row.
"""

import math
from typing import NamedTuple

from ..._arrays import Array, Ints
from ..compile.jit import entry, loop
from ..dispatch import calls
from ..dispatch import density_tasks as tasks
from ..numerics.special import exp, log
from ..numerics.vectors import add_scaled, fill
from . import cholesky, gaussian, gaussian_sites
from .structures import Gaussian, Inverse, QuadratureRule, Tables, Terms

#: The rows of `TermSites.work`: the mean and the sd of each signal, the slope of its Gaussian site
#: at that mean, the log weight at the middle node, and the first three moments of the tilted law.
_MEAN, _SD, _SLOPE, _MIDDLE, _MASS, _FIRST, _SECOND, WORK_ROWS = range(8)
#: Keeps an exponential finite. A weight this far from the middle node's is no sound one in any
#: case.
_LARGEST_EXPONENT = 600.0


class TermSites(NamedTuple):
    """The terms' Gaussian sites, and what follows from them. All but two are (lanes, terms)."""

    #: (2, nodes) Gauss-Hermite's nodes, with the middle one first, and their weights.
    quadrature: Array
    slope: Array
    curvature: Array
    #: The posterior mean and variance of the term's signal.
    mean: Array
    variance: Array
    work: Array  # (WORK_ROWS, terms)


@entry
def start(
    table: Ints, T: Tables, R: QuadratureRule, G: Gaussian, P: Terms, C: TermSites, used: int
) -> None:
    """Give each term of the first `used` lanes the Gaussian site of the quadrature rule."""
    for lane in range(used):
        gaussian_sites.prepare(table, T, G, P, lane)
        p = gaussian_sites.prepared_for(P, lane)
        fill(C.slope[lane], 0.0)
        fill(C.curvature[lane], 0.0)
        for node in range(R.weights.size):
            calls.density(table, tasks.DERIVATIVES, R.points[node:], p, p, P.out, p)
            add_scaled(C.slope[lane], R.weights[node], P.out[tasks.FIRST_DERIVATIVE])
            add_scaled(C.curvature[lane], -R.weights[node], P.out[tasks.SECOND_DERIVATIVE])


@loop
def _gather(T: Tables, G: Gaussian, C: TermSites) -> None:
    """Add the Gaussian sites of the terms up by row."""
    for k in range(T.n_sites):
        fill(G.slope[k], 0.0)
        fill(G.F.curvature[k], 0.0)
    for term in range(T.site.size):
        for lane in range(len(C.slope)):
            G.slope[T.site[term], lane] += C.slope[lane, term]
            G.F.curvature[T.site[term], lane] += C.curvature[lane, term]


@loop
def _tilt(table: Ints, P: Terms, C: TermSites, lane: int) -> None:
    """Fill in the moments of each tilted law, in posterior sds from the posterior mean."""
    mean, sd, slope, middle = C.work[_MEAN], C.work[_SD], C.work[_SLOPE], C.work[_MIDDLE]
    mass, first, second = C.work[_MASS], C.work[_FIRST], C.work[_SECOND]
    p, signal, value = gaussian_sites.prepared_for(P, lane), P.signals[0], P.out[0]
    curvature = C.curvature[lane]
    calls.density(table, tasks.VALUE, C.work[_MEAN : _MEAN + 1], p, p, C.work[_MIDDLE:], p)
    fill(mass, C.quadrature[1, 0])
    fill(first, 0.0)
    fill(second, 0.0)
    for node in range(1, C.quadrature.shape[1]):
        x, weight = C.quadrature[0, node], C.quadrature[1, node]
        for k in range(mean.size):
            signal[k] = mean[k] + x * sd[k]
        calls.density(table, tasks.VALUE, P.signals[:1], p, p, P.out, p)
        for k in range(mean.size):
            shift = x * sd[k]
            log_w = value[k] - middle[k] + shift * (0.5 * curvature[k] * shift - slope[k])
            counts = log_w > -_LARGEST_EXPONENT  # NaN is outside the support
            value[k] = weight * exp(min(log_w, _LARGEST_EXPONENT)) if counts else 0.0
        add_scaled(mass, 1.0, value)
        add_scaled(first, x, value)
        add_scaled(second, x * x, value)


@loop
def _read_marginals(
    T: Tables, R: QuadratureRule, G: Gaussian, V: Inverse, C: TermSites, lane: int
) -> None:
    """Copy the posterior of each term's signal, and the slope of its Gaussian site at the mean."""
    mean, sd, slope = C.work[_MEAN], C.work[_SD], C.work[_SLOPE]
    for k in range(mean.size):
        row = T.site[k]
        mean[k] = C.mean[lane, k] = G.signal[row, lane]
        C.variance[lane, k] = max(V.variance[row, lane], 0.0)
        slope[k] = C.slope[lane, k] - C.curvature[lane, k] * (mean[k] - R.centre[row])
    for k in range(mean.size):
        sd[k] = math.sqrt(C.variance[lane, k])


@loop
def _match_moments(T: Tables, R: QuadratureRule, C: TermSites, lane: int) -> None:
    """Change each Gaussian site so that the posterior alone would get the tilted moments."""
    for k in range(T.site.size):
        sd = C.work[_SD, k]
        shift = C.work[_FIRST, k] / C.work[_MASS, k]
        ratio = C.work[_SECOND, k] / C.work[_MASS, k] - shift * shift
        if sd > 0.0 and ratio > 0.0:
            change = (1.0 / ratio - 1.0) / (sd * sd)
            to_centre = C.work[_MEAN, k] - R.centre[T.site[k]]
            C.slope[lane, k] += shift / (ratio * sd) + change * to_centre
            C.curvature[lane, k] += change


@loop
def _densities(C: TermSites, lane: int, least_share: float, out: Array, pull: Array) -> None:
    """Write each term's log density, and add the squared distance by which it moves its signal."""
    slope, middle, mass = C.work[_SLOPE], C.work[_MIDDLE], C.work[_MASS]
    curvature, variance = C.curvature[lane], C.variance[lane]
    for k in range(out.size):
        share = 1.0 - curvature[k] * variance[k]  # of the precision, which the cavity has
        distance = slope[k] * slope[k] * variance[k] / share
        value = middle[k] + 0.5 * (log(mass[k] * mass[k] * share) - distance)
        out[k] = value if share > least_share else math.nan
        pull[k] += distance


@entry
def leave_out(
    table: Ints,
    T: Tables,
    R: QuadratureRule,
    G: Gaussian,
    P: Terms,
    V: Inverse,
    C: TermSites,
    rounds: int,
    least_share: float,
    out: Array,
    pull: Array,
) -> None:
    """Fill `out` (used lanes, terms) with the log densities, after so many rounds of refitting.

    A density is NaN if its cavity has under `least_share` of the posterior's precision.
    """
    for rounds_left in range(rounds, -1, -1):
        _gather(T, G, C)
        gaussian.find_mean(T, R, G)
        cholesky.invert(T.sparsity, G.F, V)
        for lane in range(len(out)):
            _read_marginals(T, R, G, V, C, lane)
            _tilt(table, P, C, lane)
            if rounds_left:
                _match_moments(T, R, C, lane)
            else:
                _densities(C, lane, least_share, out[lane], pull)
