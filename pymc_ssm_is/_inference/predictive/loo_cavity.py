"""Leave-one-out densities from one Gaussian approximation.

Dividing a term's parabolas out of the EIS approximation leaves what all other data say of its
signals, the *cavity*. With the notation of `importance.approximation` the density is then

    E exp(f(delta)) / E exp(-b delta + c delta**2 / 2),

where the first expectation comes from quadrature and the second has a closed form. It is exact for
Gaussian observations (Vehtari, Mononen, Tolvanen, Sivula and Winther 2016). An outlier pulls the
state far from where the cavity lies, and the other terms' parabolas do not hold that far. Its
density is the ratio of the likelihoods with and without it.
"""

import numpy as np

from ..._arrays import Array, Ints, Mask
from ..._density.source import site_signals
from ..._errors import ModelError, listed, warn
from ..._kernels.dispatch.columns import (
    CURVATURE,
    LOG_CORRECTION,
    MEAN,
    SLOPE,
    VARIANCE,
    WITH_CORRECTIONS,
)
from ..._methods import EIS
from ..._ops.job import Driver, job_settings
from ..._recognition.general_space import GeneralSpace, rebuilt
from ..._recognition.model.missing import maskable, showing
from ..._recognition.partition import LOCK
from ..._recognition.state_space import StateSpace
from ..._results.derived import take_draws
from ..._runtime import threads
from ..._types import Draws
from ..filtering.windows import Observation
from ..likelihood.estimator import Estimator
from ..smoothing import choose_smoother
from . import loo_general
from .loo_draws import Cavities

#: Twice those of a proposal, since here the parabolas themselves are the answer.
_ROUNDS = 4
#: The cavity has this share of the posterior's precision, or else it is taken for flat.
_FLAT = 1e-11
#: At this share, rounding may change a log density by a thousandth.
_ROUNDED = 1e-7
#: An observation is an outlier if it moves its signals by this many sds of the cavity. The furthest
#: so many are checked at one draw, and corrected if they are off by this much.
_OUTLYING, _OUTLIERS, _OFF = 2.0, 50, 0.05
#: The general form has Laplace's parabolas, which are off by that much at a smaller move.
_OUTLYING_IN_GENERAL = 0.7
#: Sites in all the likelihoods for those corrections, a few seconds' worth.
_MOST_WORK = 10_000_000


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
        left[left < _FLAT] = np.nan
        pull = (slope**2 * variance)[:, 0] / left
        return log_expectation + 0.5 * (np.log(left) - pull), pull

    # The same with matrices.
    _, cov, slope, left = _by_signal(by_term, q)
    is_flat = np.linalg.eigvals(left).real.min(axis=1) < _FLAT
    left[is_flat] = np.eye(q)
    pull = (slope.mT @ cov @ np.linalg.solve(left, slope)).ravel()
    _, log_determinant = np.linalg.slogdet(left)
    return np.where(is_flat, np.nan, log_expectation + 0.5 * (log_determinant - pull)), pull


def _by_ratios(space: StateSpace, draws: Draws, count: int, left_out: list[Observation]) -> Array:
    """Return densities (draws, observations), as the likelihood with each over that without."""
    with LOCK:
        masked = space.remembered("masked", lambda: rebuilt(space, maskable(space.snapshot)))

    def log_likelihoods(masks: dict[str, Mask]) -> Array:
        own = masked.on(showing(masked.snapshot, masks))
        return Estimator(own, EIS(0, n_rounds=_ROUNDS)).values_at(draws, count)

    with_all = log_likelihoods({})
    without = []
    for name, position, terms in left_out:
        mask = np.ones(space.snapshot.observed[name].data.shape, dtype=bool)
        mask.reshape(terms, -1)[position] = False
        without.append(log_likelihoods({name: mask}))
    with np.errstate(invalid="ignore"):
        return np.asarray(np.subtract(with_all, without).T)


def _correct(space: StateSpace, draws: Draws, name: str, densities: Array, outliers: Ints) -> None:
    """Correct the columns of a variable's densities (draws, terms) that belong to outliers.

    Draws that cannot be afforded get the mean correction of the others.
    """
    count, terms = densities.shape

    def errors(rows: Ints, columns: Ints) -> Array:
        left_out = [Observation(name, i, terms) for i in columns.tolist()]
        better = _by_ratios(space, take_draws(draws, rows), rows.size, left_out)
        differences = better - densities[np.ix_(rows, columns)]
        return np.where(np.isfinite(differences), differences, 0.0)

    (at_first_draw,) = errors(choose_smoother.evenly_spaced(count, 1), outliers)
    outliers = outliers[abs(at_first_draw) > _OFF]
    if not outliers.size:
        return
    affordable = _MOST_WORK // (outliers.size * space.program.total.sites)
    rows = choose_smoother.evenly_spaced(count, int(np.clip(affordable, 1, count)))
    found = errors(rows, outliers)
    corrections = np.tile(found.mean(axis=0), (count, 1))
    corrections[rows] = found
    densities[:, outliers] += corrections


def summaries_at(space: StateSpace, draws: Draws, count: int) -> list[Array]:
    """Return the summary of the EIS approximation at each draw."""
    if isinstance(space, GeneralSpace):
        return loo_general.summaries_at(space, draws, count)
    q = space.program.density.signals
    inputs = space.inputs_for(draws, count)
    driver = Driver.EIS_SCALAR if q == 1 else Driver.EIS_GENERAL
    job = space.program.laplace._replace(driver=driver, settings=job_settings(rounds=_ROUNDS))
    estimator = Estimator(space, EIS(0))

    def one(i: int) -> Array:
        outcome = estimator.run(inputs[i], job, summary=WITH_CORRECTIONS)
        return estimator.checked(outcome, take_draws(draws, i)).summary

    summaries = threads.each(one, range(count))
    _check_noise(space, summaries[0])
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


def _check_noise(space: StateSpace, summary: Array) -> None:
    """Warn if the observations are so exact that their cavities are mostly rounding error."""
    if not space.gaussian or space.is_general:
        return
    c = summary[:, CURVATURE]
    if c.any() and np.median(1 - (c * summary[:, VARIANCE])[c > 0]) < _ROUNDED:
        warn(
            f"The noise of {listed(space.observed)} is too small to leave a value out in double "
            "precision, so this result may be off. If there is none, write pm.DiracDelta."
        )


def by_cavity(space: StateSpace, draws: Draws, summaries: list[Array]) -> Draws:
    """Return the log density of each observation given the others, at each draw."""
    count, q = len(summaries), space.program.density.signals
    found = np.array([_from_summary(x, q) for x in summaries])[..., np.argsort(space.term_order)]
    densities, pulls = found.swapaxes(0, 1)
    # Terms that are not concave can leave a cavity improper, although the true law is not.
    may_be_improper = space.is_general and not space.diffuse and not space.gaussian
    is_improper = np.isnan(densities).any(axis=0) & may_be_improper
    densities[:, is_improper] = pulls[:, is_improper] = 0.0
    pull = pulls.mean(axis=0)
    not_among_furthest = np.sort(pull)[-_OUTLIERS - 1 : -_OUTLIERS]
    outlying = _OUTLYING_IN_GENERAL if space.is_general else _OUTLYING
    is_outlier = (pull > max([outlying**2, *not_among_furthest])) | is_improper

    out = Draws()
    for batch, numbers in space.observed_batches():
        name = batch.source.name
        shape = space.snapshot.evaluator.shape(batch.source.logp)
        unknown = np.isnan(densities[:, numbers]).any(axis=0)
        if unknown.any():
            position = [int(i) for i in np.unravel_index(batch.at[unknown.argmax()], shape)]
            raise ModelError(
                f"'{name}' at position {position} has no density given the other data, since it "
                "alone determines a diffuse state. Give that a finite init_sigma."
            )
        flat = out.setdefault(name, np.zeros((count, *shape))).reshape(count, -1)
        flat[:, batch.at] = densities[:, numbers]
        if not space.gaussian and is_outlier[numbers].any():
            _correct(space, draws, name, flat, batch.at[is_outlier[numbers]])
    return out
