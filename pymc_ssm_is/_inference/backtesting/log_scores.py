"""The log predictive density of a backtest: from its paths, or else from two likelihoods."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ..._arrays import Array, Ints
from ..._errors import warn
from ..._methods import EIS, Laplace, Method
from ..._results.derived import take_draws
from ..._types import Draws
from ..filtering.windows import Observation, Windows
from ..likelihood.estimator import Estimator
from ..smoothing import choose_smoother

#: Below this share of effective draws, a density is taken from two likelihoods instead, at so many
#: draws of the hyperparameters.
_SHARP, _POINTS = 0.2, 32
#: Around one mode, Laplace and EIS agree on such a log density to well within this.
_AGREEMENT = 0.3
#: With fewer effective draws than this, a log score is off by 0.3 or more.
_TOO_FEW = 10


def _effective_size(log_weights: Array) -> Array:
    """Return the effective number of draws along the first axis; 0 if none has any weight."""
    with np.errstate(all="ignore"):
        total = special.logsumexp(log_weights, axis=0)
        return np.asarray(np.nan_to_num(1 / np.exp(2 * (log_weights - total)).sum(axis=0)))


def _check_size(name: str, sizes: Array) -> None:
    if sizes.min() < _TOO_FEW:
        warn(f"A log score of '{name}' rests on {sizes.min():.0f} effective draws. Raise `draws`.")


@dataclass(frozen=True)
class LogScores:
    """Works out the log density of observations, given the data up to an earlier time."""

    windows: Windows
    #: The number of draws, and of each variable's observations.
    count: int
    sizes: dict[str, int]

    def _log_ratios(
        self, method: Method, time: int, draws: Draws, count: int, also: Observation
    ) -> Array:
        """Return the log-likelihood with one observation less that without, at `count` draws."""
        own = take_draws(draws, choose_smoother.evenly_spaced(self.count, count))
        without = Estimator(self.windows.until(time), method).values_at(own, count)
        with_it = Estimator(self.windows.until(time, also), method).values_at(own, count)
        with np.errstate(invalid="ignore"):
            return with_it - without

    def _by_likelihoods(self, time: int, draws: Draws, name: str, position: int) -> float:
        """Return the log of the mean of those ratios, or NaN if it cannot be trusted."""
        also = Observation(name, position, self.sizes[name])
        count = 1 if choose_smoother.is_one_point(draws) else _POINTS
        ratios = self._log_ratios(EIS(0), time, draws, count, also)
        if not self.windows.space.log_concave:  # the two likelihoods may belong to different modes
            rough = self._log_ratios(Laplace(), time, draws, count, also)
            if not np.median(abs(ratios - rough)) < _AGREEMENT:
                return np.nan
        if count > 1 and _effective_size(ratios) < _POINTS / 2:
            ratios = self._log_ratios(EIS(0), time, draws, self.count, also)
            _check_size(name, _effective_size(ratios))
        return float(special.logsumexp(ratios) - np.log(ratios.size))

    def __call__(self, time: int, draws: Draws, name: str, at: Ints, logp: Array) -> Array:
        """Return the scores of the observations `at`, whose log densities on paths are `logp`."""
        space = self.windows.space
        logp = np.fmax(logp, -np.inf)  # NaN is outside the support
        scores = special.logsumexp(logp, axis=0) - np.log(self.count)
        sizes = _effective_size(logp)
        if space.has_gaussian_shocks:
            is_exact = space.gaussian and choose_smoother.is_one_point(draws)
            for i in np.flatnonzero(is_exact | (sizes < _SHARP * self.count)):
                better = self._by_likelihoods(time, draws, name, at[i])
                if not np.isnan(better):
                    scores[i] = better
                    sizes[i] = np.inf
        _check_size(name, sizes)
        return np.asarray(scores)
