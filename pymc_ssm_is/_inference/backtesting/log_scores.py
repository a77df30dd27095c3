"""The log predictive density of a backtest: from its paths, or else from two likelihoods."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from ..._arrays import Array, Ints
from ..._errors import warn
from ..._methods import EIS, Laplace, Method
from ..._results.derived import take_draws
from ..._types import Draws
from ..filtering.windows import Windows
from ..likelihood.estimator import Estimator
from ..smoothing import choose_smoother

#: Below this share of effective draws, a density is taken from two likelihoods instead, at so many
#: draws of the hyperparameters.
_SHARP, _POINTS = 0.2, 32
#: Around one mode, Laplace and EIS agree on such a log density to well within this.
_AGREEMENT = 0.3


def _effective_size(log_weights: Array) -> Any:
    with np.errstate(all="ignore"):
        total = special.logsumexp(log_weights, axis=0)
        return np.nan_to_num(1 / np.exp(2 * (log_weights - total)).sum(axis=0))


def _check_size(name: str, size: float) -> None:
    if size < 10:
        warn(f"A log score of '{name}' rests on {size:.0f} effective draws. Raise `draws`.")


@dataclass(frozen=True)
class LogScores:
    windows: Windows
    #: The number of draws, and of each variable's observations.
    count: int
    sizes: dict[str, int]

    def _log_ratios(
        self, method: Method, time: int, draws: Draws, count: int, also: tuple[str, int, int]
    ) -> Array:
        """Return the log-likelihood with one observation less that without, at `count` draws."""
        own, values = take_draws(draws, choose_smoother.evenly_spaced(self.count, count)), []
        for window in (self.windows.until(time), self.windows.until(time, also)):
            estimator = Estimator(window, method)
            job = estimator.job_for(0)
            values.append([estimator.run(x, job).value for x in window.inputs_for(own, count)])
        with np.errstate(invalid="ignore"):
            return np.asarray(np.subtract(values[1], values[0]))

    def _by_likelihoods(self, time: int, draws: Draws, name: str, position: int) -> float:
        """Return the log of the mean of those ratios, or NaN if it cannot be trusted."""
        also = (name, position, self.sizes[name])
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
        logp, space = np.fmax(logp, -np.inf), self.windows.space
        out, size = special.logsumexp(logp, axis=0) - np.log(self.count), _effective_size(logp)
        if space.has_gaussian_shocks:
            exact = space.gaussian and choose_smoother.is_one_point(draws)
            for i in np.flatnonzero(exact | (size < _SHARP * self.count)):
                if not np.isnan(better := self._by_likelihoods(time, draws, name, at[i])):
                    out[i], size[i] = better, np.inf
        _check_size(name, size.min())
        return np.asarray(out)
