"""The likelihood where whole paths have uneven weights, because thousands of small errors add up.

A path's log weight is then a sum of many small terms, and so all but normal. The log of the mean
weight is its mean plus half its variance. The error of that grows with the variance, and that of
the plain mean with its exponential.
"""

import numpy as np

from ..._errors import Unsuited
from ..._methods import EIS
from ..._recognition.sparse_space import SparseSpace
from ..._results.weights import Weights
from ..._types import Point
from ..diagnostics.checked_estimate import estimate
from ..interface.estimate import Estimate
from ..interface.protocol import POOR_WEIGHTS
from ..likelihood.estimator import Estimator

#: Enough for an error of 0.05 at a variance of 1, and of 0.5 at one of 10.
_PATHS = 1024
#: The log weights are not normal if their skewness is this many of its standard errors.
_SKEWED = 4.0


def lognormal_estimate(form: SparseSpace, point: Point, rng: np.random.Generator) -> Estimate:
    """Return the log-likelihood of all data, or raise `Unsuited` if that argument fails."""
    estimator = Estimator(form, EIS(_PATHS))
    outcome = estimator.checked(estimator.run(form.inputs_at(point), estimator.seeded(rng)), point)
    log_weights = outcome.log_weights + form.other_observations(point)
    pairs = log_weights.reshape(-1, estimator.copies)
    if not np.isfinite(pairs).all():
        raise Unsuited(POOR_WEIGHTS)
    deviations = pairs - pairs.mean()
    cubes = (deviations**3).mean(axis=1)
    by_pair = (pairs + deviations**2 / 2).mean(axis=1)
    mcse = by_pair.std(ddof=1) / np.sqrt(len(pairs))
    # The next term of the series is a sixth of the third cumulant.
    is_skewed = abs(cubes.mean()) > _SKEWED * cubes.std(ddof=1) / np.sqrt(len(pairs))
    if is_skewed and abs(cubes.mean()) / 6 > 2 * mcse:
        raise Unsuited(POOR_WEIGHTS)
    weights = Weights(log_weights, estimator.copies)
    value = float(by_pair.mean())
    return Estimate(value, float(mcse), True, estimator.method, weights, n_rounds=estimator.rounds)


def plain_estimate(form: SparseSpace, point: Point, rng: np.random.Generator) -> Estimate:
    """Return the log of the mean weight of as many paths, with a warning if those are too few."""
    return estimate(Estimator(form, EIS(_PATHS)), point, rng)
