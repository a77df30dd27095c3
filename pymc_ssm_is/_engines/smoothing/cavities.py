"""Leave-one-out densities from one Gaussian approximation.

Dividing a term's Gaussian sites out of the EIS approximation leaves what all other data say of its
signals, the *cavity*. With the notation of `importance.approximation` the density is then

    E exp(f(delta)) / E exp(-b delta + c delta**2 / 2),

where the first expectation comes from quadrature and the second has a closed form. It is exact for
Gaussian observations (Vehtari, Mononen, Tolvanen, Sivula and Winther 2016).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._arrays import Array, Ints, Mask
from ..._density.source import site_signals
from ..._errors import NotMarginalised, listed, warn
from ..._kernels.dispatch.columns import (
    CURVATURE,
    LOG_CORRECTION,
    MEAN,
    SLOPE,
    VARIANCE,
    WITH_CORRECTIONS,
)
from ..._methods import EIS
from ..._ops.fixed_seed_estimator import Driver, FixedSeedEstimator, kernel_settings
from ..._recognition.state_space import StateSpace
from ..._results.derived import store, take_draws
from ..._runtime import memory, threads
from ..._types import Advance, Draws
from ..likelihood.estimator import Estimator
from .replicates import Cavities, from_signals

#: Twice those of a proposal, since here the Gaussian sites themselves are the answer.
ROUNDS = 4
#: The cavity has this share of the posterior's precision, or else it is taken for flat.
FLAT = 1e-11
#: At this share, rounding may change a log density by a thousandth.
_ROUNDED = 1e-7
#: The most draws in a chunk, so that the progress bar moves.
MOST_DRAWS = 250


def _by_signal(by_term: Array, q: int) -> tuple[Array, Array, Array, Array]:
    """Go from the sites of each term to the signals that they add up.

    Return their mean, their covariance, the slope, and the cavity's share of the precision.
    """
    sums = np.array([np.isin(np.arange(q), members) for members in site_signals(q)], dtype=float)
    outer = sums[:, :, None] * sums[:, None, :]
    cov = (by_term[VARIANCE] @ np.linalg.pinv(outer.reshape(len(sums), -1)).T).reshape(-1, q, q)
    left = np.eye(q) - np.tensordot(by_term[CURVATURE], outer, 1) @ cov
    return by_term[MEAN] @ np.linalg.pinv(sums).T, cov, (by_term[SLOPE] @ sums)[..., None], left


def _cavity(summary: Array, q: int) -> tuple[Array, Array]:
    """Return the mean and the covariance of each term's signals, given the other terms."""
    by_term = summary.T.reshape(WITH_CORRECTIONS, -1, len(site_signals(q)))
    mean, cov, slope, left = _by_signal(by_term, q)
    wider = cov @ np.linalg.pinv(left)
    return mean - (wider @ slope)[..., 0], wider


def _from_summary(summary: Array, q: int) -> tuple[Array, Array]:
    """Return the log density of each term, and the squared distance that it moves its signals.

    The density is NaN if the other terms leave those undetermined.
    """
    by_term = summary.T.reshape(WITH_CORRECTIONS, -1, len(site_signals(q)))
    slope, c, variance = by_term[SLOPE], by_term[CURVATURE], by_term[VARIANCE]
    log_expectation = by_term[LOG_CORRECTION, :, 0]
    if q == 1:
        left = (1 - c * variance)[:, 0]  # the cavity's share of the precision
        left[left < FLAT] = np.nan
        pull = (slope**2 * variance)[:, 0] / left
        return log_expectation + 0.5 * (np.log(left) - pull), pull

    # The same with matrices.
    _, cov, slope, left = _by_signal(by_term, q)
    is_flat = np.linalg.eigvals(left).real.min(axis=1) < FLAT
    left[is_flat] = np.eye(q)
    pull = (slope.mT @ cov @ np.linalg.solve(left, slope)).ravel()
    _, log_determinant = np.linalg.slogdet(left)
    return np.where(is_flat, np.nan, log_expectation + 0.5 * (log_determinant - pull)), pull


def with_sites_fitted(space: StateSpace) -> FixedSeedEstimator:
    """Return the estimator whose Gaussian sites give the cavities."""
    driver = Driver.EIS_SCALAR if space.program.density.signals == 1 else Driver.EIS_GENERAL
    return space.program.laplace._replace(driver=driver, settings=kernel_settings(rounds=ROUNDS))


def summaries_at(space: StateSpace, draws: Draws, count: int) -> list[Array]:
    """Return the summary of the EIS approximation at each draw."""
    inputs = space.inputs_for(draws, count)
    seeded = with_sites_fitted(space)
    estimator = Estimator(space, EIS(0))

    def one(i: int) -> Array:
        outcome = estimator.run(inputs[i], seeded, summary=WITH_CORRECTIONS)
        return estimator.checked(outcome, take_draws(draws, i)).summary

    summaries = threads.each(one, range(count))
    c, variance = summaries[0][:, [CURVATURE, VARIANCE]].T
    check_noise(space, c, variance)
    return summaries


def cavities(space: StateSpace, summaries: list[Array]) -> Cavities:
    """Return the cavities at each draw, with the terms as the batches number them."""
    q = space.program.density.signals
    means, covariances = zip(*(_cavity(x, q) for x in summaries), strict=True)
    order = np.argsort(space.term_order)
    return Cavities(np.array(means)[:, order], np.array(covariances)[:, order])


def is_determined(space: StateSpace, summary: Array) -> Mask:
    """Return whether each term's cavity is proper, with the terms as the batches number them."""
    densities, _ = _from_summary(summary, space.program.density.signals)
    return np.asarray(~np.isnan(densities))[np.argsort(space.term_order)]


def check_noise(space: StateSpace, c: Array, variance: Array) -> None:
    """Warn if the observations are so exact that their cavities are mostly rounding error."""
    if not space.gaussian:
        return
    if c.any() and np.median(1 - (c * variance)[c > 0]) < _ROUNDED:
        warn(
            f"The noise of {listed(space.observed)} is too small to leave a value out in double "
            "precision, so this result may be off. If there is none, write pm.DiracDelta."
        )


class ByTerm(NamedTuple):
    """What the cavities give at many draws, with the terms as the batches number them."""

    #: (draws, terms), and NaN where a cavity is improper.
    densities: Array
    #: The mean squared distance by which each term moves its signals, in sds of its cavity.
    pull: Array
    #: Of each observation given all the others, for some of the draws.
    replicates: Draws


def from_summaries(
    space: StateSpace,
    summarise: Callable[[Draws, int], list[Array]],
    draws: Draws,
    count: int,
    rows: Ints,
    rng: np.random.Generator,
    advance: Advance,
) -> ByTerm:
    """Work through the draws in chunks, given a function like `summaries_at`."""
    order = np.argsort(space.term_order)
    densities, pull, drawn = np.empty((count, order.size)), np.zeros(order.size), Draws()
    step = int(np.clip(memory.CHUNK // order.size, 1, MOST_DRAWS))
    for start in range(0, count, step):
        stop = min(start + step, count)
        summaries = summarise(take_draws(draws, slice(start, stop)), stop - start)
        for i, summary in enumerate(summaries, start):
            density, distance = _from_summary(summary, space.density.signals)
            densities[i] = density[order]
            pull += distance[order] / count
        if (places := np.flatnonzero((rows >= start) & (rows < stop))).size:
            signals = cavities(space, summaries).draw(rows[places] - start, rng)
            own = from_signals(space, take_draws(draws, rows[places]), signals, rng)
            store(drawn, rows.size, places, own)
        advance(stop - start)
    return ByTerm(densities, pull, drawn)


def by_variable(space: StateSpace, densities: Array) -> Draws:
    """Lay densities (draws, terms) out like the observed variables, or refuse one that is NaN."""
    count = len(densities)
    is_unknown = np.isnan(densities.sum(axis=0))
    out = Draws()
    for batch, numbers in space.observed_batches():
        name = batch.source.name
        shape = space.snapshot.evaluator.shape(batch.source.logp)
        if is_unknown[numbers].any():
            at = batch.at[is_unknown[numbers].argmax()]
            position = [int(i) for i in np.unravel_index(at, shape)]
            raise NotMarginalised(
                f"'{name}' at position {position} has no density given the other data, since it "
                "alone determines a diffuse state. Give that a finite init_sigma."
            )
        if batch.at.size == math.prod(shape):  # the usual case, which needs no copy
            out[name] = densities[:, numbers].reshape(count, *shape)
        else:
            flat = out.setdefault(name, np.zeros((count, *shape))).reshape(count, -1)
            flat[:, batch.at] = densities[:, numbers]
    return out
