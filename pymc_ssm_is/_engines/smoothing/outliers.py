"""Leave-one-out densities that a cavity gets wrong, as the ratio of two likelihoods.

A cavity is normal, while the true law of a signal given the other terms is not. That shows at an
outlier, which pulls the state far from where the other terms' Gaussian sites hold, and among sparse
counts, whose signals are skewed. `expected_errors` finds such terms at almost no cost, and
`correct` then takes the likelihood with each over that without it.
"""

import math

import numpy as np

from ..._arrays import Array, Ints, Mask
from ..._kernels.dispatch.columns import CURVATURE, MEAN, VARIANCE, WITH_VARIANCES
from ..._methods import EIS
from ..._recognition.model.missing import maskable, showing
from ..._recognition.recognise import rebuilt
from ..._recognition.state_space import StateSpace
from ..._results.derived import evenly_spaced, take_draws
from ..._types import Draws
from ..likelihood.estimator import Estimator
from .cavities import ROUNDS, ByTerm, with_sites_fitted

#: A log density may be off by this much, plus this share of itself. Less is lost among the Monte
#: Carlo errors of the sum that compares two models.
_OFF = 0.01
#: A term that moves its signals by this many sds of the cavity is checked in any case. An expansion
#: around the posterior says little of a place so far away.
_OUTLYING = 2.0
#: A correction is first found at this many draws. Most vary so little that those are enough.
_PILOT = 8
#: Sites in all the likelihoods of one round of corrections, a few seconds' worth.
_MOST_WORK = 10_000_000
#: So many terms are checked however large the model, and more while their pilot takes under this
#: share of that work.
_FEWEST_CHECKED, _PILOT_SHARE = 50, 0.1
#: The typical draw is sought among this many.
_CANDIDATES = 32


def typical(densities: Array) -> Ints:
    """Return the row of a draw whose densities (draws, terms) are near their means."""
    rows = evenly_spaced(len(densities), min(len(densities), _CANDIDATES))
    some = densities[rows]
    return rows[[np.nansum((some - some.mean(axis=0)) ** 2, axis=1).argmin()]]


def expected_errors(space: StateSpace, inputs: Array, pull: Array) -> Array:
    """Return roughly how far each term's log density is off, or rather more.

    In Edgeworth's expansion the error is the third and fourth cumulants of the signal, each times
    the mean of a Hermite polynomial under the cavity. EIS moves the mean and the variance of
    Laplace's approximation by half of those cumulants. Only the other terms' part of them counts,
    which is taken for one half: on counts the error is 0.1 to 0.7 of what the whole would give.
    """
    laplace, eis = (
        space.program.run(inputs, seeded, summary=WITH_VARIANCES)
        for seeded in (space.program.laplace, with_sites_fitted(space))
    )
    if laplace.status or eis.status:
        return np.zeros(pull.size)
    before, after = (
        x.summary.reshape(pull.size, -1, WITH_VARIANCES)[np.argsort(space.term_order)].T
        for x in (laplace, eis)
    )
    variance = np.where(before[VARIANCE] > 0, before[VARIANCE], np.inf)
    third = abs(after[MEAN] - before[MEAN]) / np.sqrt(variance)
    fourth = abs(after[VARIANCE] - before[VARIANCE]) / variance
    narrowing = np.minimum(abs(after[CURVATURE] * after[VARIANCE]), 1)
    errors = third * np.sqrt(abs(pull)) * (abs(pull) + 3 * narrowing) / 6
    errors += fourth * (pull**2 + 6 * abs(pull) * narrowing + 3 * narrowing**2) / 24
    return np.asarray(errors.max(axis=0))


def suspects(
    space: StateSpace, found: ByTerm, row: Ints, errors: Array, outlying: float = _OUTLYING
) -> Mask:
    """Mark the terms that may be off at this draw, or the worst if not all can be afforded."""
    excess = np.fmax(errors / (_OFF * (1 + abs(found.densities[row][0]))), found.pull / outlying**2)
    affordable = int(_PILOT_SHARE * _MOST_WORK) // (_PILOT * space.program.total.sites)
    is_suspect = np.zeros(excess.size, dtype=bool)
    is_suspect[np.argsort(-excess)[: max(affordable, _FEWEST_CHECKED)]] = True
    return np.asarray(is_suspect & (excess > 1))


def _by_ratios(space: StateSpace, draws: Draws, count: int, terms: Ints) -> Array:
    """Return the densities (draws, terms), as the likelihood with each over that without."""
    masked = space.remembered("masked", lambda: rebuilt(space, maskable(space.snapshot)))

    def log_likelihoods(masks: dict[str, Mask]) -> Array:
        own = masked.on(showing(masked.snapshot, masks))
        return Estimator(own, EIS(0, n_rounds=ROUNDS)).values_at(draws, count)

    with_all = log_likelihoods({})
    ratios = np.empty((count, terms.size))
    for batch, numbers in space.observed_batches():
        name = batch.source.name
        observations = math.prod(space.snapshot.evaluator.shape(batch.source.logp))
        for i in np.flatnonzero((terms >= numbers.start) & (terms < numbers.stop)):
            mask = np.ones(space.snapshot.observed[name].data.shape, dtype=bool)
            mask.reshape(observations, -1)[batch.at[terms[i] - numbers.start]] = False
            ratios[:, i] = with_all - log_likelihoods({name: mask})
    return ratios


def _at_every_draw(densities: Array, rows: Ints, errors: Array) -> Array:
    """Return the errors (draws, terms), from a line in each term's own density through some.

    Leaving out weights the draws by that density, so the line gives its mean the right weights.
    """
    known = densities[rows]
    centre, mean = known.mean(axis=0), errors.mean(axis=0)
    spread = np.maximum(known.var(axis=0), np.finfo(float).tiny)
    slope = ((known - centre) * (errors - mean)).mean(axis=0) / spread
    out = mean + slope * (densities.clip(known.min(axis=0), known.max(axis=0)) - centre)
    out[rows] = errors
    return np.asarray(out)


def correct(space: StateSpace, draws: Draws, densities: Array, row: Ints, terms: Ints) -> None:
    """Correct those of these columns of the densities (draws, terms) that are off at one draw.

    Each gets as many draws as the mean of its correction needs, if those can be afforded.
    """
    count = len(densities)

    def errors(rows: Ints, columns: Ints) -> Array:
        better = _by_ratios(space, take_draws(draws, rows), rows.size, columns)
        differences = better - densities[np.ix_(rows, columns)]
        return np.where(np.isfinite(differences), differences, 0.0)

    terms = terms[abs(errors(row, terms)[0]) > _OFF]
    wanted = _PILOT
    while terms.size:
        affordable = _MOST_WORK // (terms.size * space.program.total.sites)
        size = max(min(wanted, affordable, count), 1)
        rows = evenly_spaced(count, size)
        found = errors(rows, terms)
        # A standard error of the mean as small as _OFF takes this many draws.
        needed = found.var(axis=0) / _OFF**2
        is_settled = (needed <= size) | (size >= min(affordable, count))
        settled = terms[is_settled]
        densities[:, settled] += _at_every_draw(densities[:, settled], rows, found[:, is_settled])
        terms, wanted = terms[~is_settled], math.ceil(2 * needed.max())  # so the rounds are few
