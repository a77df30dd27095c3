"""The leave-one-out density of an outlier, as the ratio of the likelihoods with and without it.

An outlier pulls the state far from where its cavity lies, and the other terms' Gaussian sites do
not hold that far.
"""

import math

import numpy as np

from ..._arrays import Array, Ints, Mask
from ..._methods import EIS
from ..._recognition.model.missing import maskable, showing
from ..._recognition.recognise import rebuilt
from ..._recognition.state_space import StateSpace
from ..._results.derived import evenly_spaced, take_draws
from ..._types import Draws
from ..likelihood.estimator import Estimator
from .cavities import ROUNDS

#: The furthest so many outliers are checked at one draw, and corrected if they are off by this
#: much.
_OUTLIERS, _OFF = 50, 0.05
#: Sites in all the likelihoods for those corrections, a few seconds' worth.
_MOST_WORK = 10_000_000


def furthest(pull: Array, distance: float) -> Mask:
    """Mark the few terms that move their signals most, if by over so many sds of the cavity."""
    not_among_furthest = np.sort(pull)[-_OUTLIERS - 1 : -_OUTLIERS]
    return np.asarray(pull > max([distance**2, *not_among_furthest]))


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
            with np.errstate(invalid="ignore"):
                ratios[:, i] = with_all - log_likelihoods({name: mask})
    return ratios


def correct(space: StateSpace, draws: Draws, densities: Array, outliers: Ints) -> None:
    """Correct these columns of the densities (draws, terms).

    Draws that cannot be afforded get the mean correction of the others.
    """
    count = len(densities)

    def errors(rows: Ints, columns: Ints) -> Array:
        better = _by_ratios(space, take_draws(draws, rows), rows.size, columns)
        differences = better - densities[np.ix_(rows, columns)]
        return np.where(np.isfinite(differences), differences, 0.0)

    (at_first_draw,) = errors(evenly_spaced(count, 1), outliers)
    outliers = outliers[abs(at_first_draw) > _OFF]
    if not outliers.size:
        return
    affordable = _MOST_WORK // (outliers.size * space.program.total.sites)
    rows = evenly_spaced(count, int(np.clip(affordable, 1, count)))
    found = errors(rows, outliers)
    corrections = np.tile(found.mean(axis=0), (count, 1))
    corrections[rows] = found
    densities[:, outliers] += corrections
