"""The log predictive density of a backtest: from its paths, or else from two likelihoods."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from ..._arrays import Array, Ints, Mask
from ..._engines.interface.plan import Purpose, Task
from ..._engines.interface.protocol import Engine
from ..._engines.planning.planner import Planner
from ..._errors import warn
from ..._methods import EIS, Laplace, Method
from ..._recognition.model.snapshot import Snapshot
from ..._recognition.windows import Observation, Windows
from ..._results.derived import evenly_spaced, is_one_point, take_draws
from ..._types import Draws

#: Below this share of effective draws, a density is taken from two likelihoods instead, at so many
#: draws of the hyperparameters.
_SHARP, _POINTS = 0.2, 32
#: Around one mode, Laplace and EIS agree on such a log density to well within this.
_AGREEMENT = 0.3
#: With fewer effective draws than this, a log score is off by 0.3 or more.
_TOO_FEW = 10


class Origin(NamedTuple):
    """One window, with the engine that has drawn its paths."""

    engine: Engine
    time: int
    #: One draw of the hyperparameters for each path. So many in a row share the first of theirs.
    draws: Draws
    paths_each: int


def _effective_size(log_weights: Array) -> Array:
    """Return the effective number of draws along the first axis; 0 if none has any weight."""
    with np.errstate(all="ignore"):
        total = special.logsumexp(log_weights, axis=0)
        return np.asarray(np.nan_to_num(1 / np.exp(2 * (log_weights - total)).sum(axis=0)))


def _rests_on_few_points(logp: Array, each: int) -> Mask:
    """Return where under half of the draws count, of those that so many paths in a row share."""
    points = len(logp) // each
    by_point = special.logsumexp(logp[: points * each].reshape(points, each, -1), axis=1)
    return (_effective_size(by_point) < points / 2) & (each > 1)


def _check_size(name: str, sizes: Array) -> None:
    if sizes.min() < _TOO_FEW:
        warn(f"A log score of '{name}' rests on {sizes.min():.0f} effective draws. Raise `draws`.")


@dataclass(frozen=True)
class LogScores:
    """Works out the log density of observations, given the data up to an earlier time."""

    planner: Planner
    windows: Windows
    #: What stays among the hyperparameters.
    held: Collection[str]
    #: The number of draws, and of each variable's observations.
    count: int
    sizes: dict[str, int]

    def _log_ratios(
        self, method: Method, time: int, draws: Draws, count: int, also: Observation
    ) -> Array:
        """Return the log-likelihood with one observation less that without, at `count` draws."""
        own = take_draws(draws, evenly_spaced(self.count, count))

        def log_likelihoods(window: Snapshot) -> Array:
            plan = self.planner.on(window, time).plan(Task(Purpose.LIKELIHOOD, method, self.held))
            return plan.run(lambda engine: engine.log_likelihoods(method, own, count))

        without = log_likelihoods(self.windows.until(time))
        with_it = log_likelihoods(self.windows.until(time, also))
        with np.errstate(invalid="ignore"):
            return with_it - without

    def _by_likelihoods(
        self, engine: Engine, time: int, draws: Draws, name: str, position: int
    ) -> float:
        """Return the log of the mean of those ratios, or NaN if it cannot be trusted."""
        also = Observation(name, position, self.sizes[name])
        count = 1 if is_one_point(draws) else _POINTS
        ratios = self._log_ratios(EIS(0), time, draws, count, also)
        if not engine.has_one_mode:  # the two likelihoods may belong to different modes
            rough = self._log_ratios(Laplace(), time, draws, count, also)
            if not np.median(abs(ratios - rough)) < _AGREEMENT:
                return np.nan
        if count > 1 and _effective_size(ratios) < _POINTS / 2:
            ratios = self._log_ratios(EIS(0), time, draws, self.count, also)
            _check_size(name, _effective_size(ratios))
        return float(special.logsumexp(ratios) - np.log(ratios.size))

    def __call__(self, origin: Origin, name: str, at: Ints, logp: Array, may_refine: Mask) -> Array:
        """Return the scores of the observations `at`, whose log densities on paths are `logp`."""
        engine, time, draws, each = origin
        logp = np.fmax(logp, -np.inf)  # NaN is outside the support
        scores = special.logsumexp(logp, axis=0) - np.log(self.count)
        sizes = _effective_size(logp)
        if engine.has_cavities:
            is_exact = engine.is_exact and is_one_point(draws)
            is_noisy = (sizes < _SHARP * self.count) | _rests_on_few_points(logp, each)
            for i in np.flatnonzero(may_refine & (is_exact | is_noisy)):
                better = self._by_likelihoods(engine, time, draws, name, at[i])
                if not np.isnan(better):
                    scores[i] = better
                    sizes[i] = np.inf
        _check_size(name, sizes)
        return np.asarray(scores)
