"""From what a filter reports of its probes, to statistics of the variables that they stand for."""

import math
from collections.abc import Callable, Iterable
from functools import partial

import numpy as np
from scipy import special

from ..._arrays import Array, Ints
from ..._density.expression import evaluate, signal
from ..._density.source import site_signals
from ..._kernels.dispatch.columns import (
    EFFICIENCY_AFTER,
    FIRST_VALUE,
    LOG_PREDICTIVE,
    PREDICTED_MEAN,
    PREDICTED_VARIANCE,
    RESAMPLED,
)
from ..._kernels.dispatch.roles import OBSERVED
from ..._kernels.numerics import covariance
from ..._recognition.lowering.combine import normal_points
from ..._recognition.lowering.filter_probes import ProbedBatch
from ..interface.filters import FILTERED_STATISTICS, OverTime
from .choose_filter import Filtered

_LEVELS = (0.05, 0.5, 0.95)
#: Points on which a nonlinear function of Gaussian signals is summarised.
_NORMAL_POINTS = 2048
#: The statistics of a state that the data have not yet determined.
_OF_DIFFUSE = np.array([np.nan, np.inf, -np.inf, np.nan, np.inf])
#: Keeps a covariance positive semi-definite, although it is a difference of variances.
_JITTER = 1e-9
#: The elements that are summarised at once, each with all its particles.
_ELEMENTS = 256
#: The trapezoid rule for the mean of a probability over one normal signal, 0.4 sds apart. It is
#: right to 1e-6 if the probability changes by less than _SHARP from one node to the next.
_GRID, _SHARP = np.linspace(-6.4, 6.4, 33), 0.25


def summarised(values: Array) -> Array:
    """Summarise the last axis, into a new first one."""
    return np.stack(
        [values.mean(axis=-1), values.std(axis=-1), *np.quantile(values, _LEVELS, axis=-1)]
    )


def _values(
    probed: ProbedBatch, signals: Iterable[Array], coefficients: Array, part: slice | Ints
) -> Array:
    """Return some elements of a variable (elements, values), given such values of its signals."""
    parameters = [x[:, None] for x in probed.batch.parameters_at(coefficients, part)]
    values = evaluate(probed.batch.log_density, signals, parameters)
    elements = probed.batch.at[part].size
    return np.broadcast_to(values, np.broadcast_shapes(values.shape, (elements, 1)))


def _of_particles(probed: ProbedBatch, filtered: Filtered, part: slice | Ints) -> Array:
    """Return some elements of a variable at each particle, or NaN where there were none."""
    signals = filtered.summary[probed.terms[:, part]][..., FIRST_VALUE:]
    values = _values(probed, signals, filtered.coefficients, part)
    return np.where(np.isnan(signals).any(axis=0), np.nan, values)


def _of_normal(mean: Array, variance: Array) -> Array:
    """Return the statistics of normal laws, of which some may be diffuse."""
    is_diffuse = np.isinf(variance)
    sd = np.sqrt(np.where(is_diffuse, 0, variance))
    found = np.stack([mean, sd, *(mean + special.ndtri(p) * sd for p in _LEVELS)])
    found[:, is_diffuse] = _OF_DIFFUSE[:, None]
    return found


def _covariances(variance: Array, q: int) -> Array:
    """Return (elements, q, q), from the variances (sites, elements) of signals and their sums."""
    cov = np.zeros((variance.shape[1], q, q))
    for site, members in enumerate(site_signals(q)):
        a, b = members[0], members[-1]
        if a == b:
            cov[:, a, a] = variance[a] * (1 + _JITTER)
        else:
            cov[:, a, b] = cov[:, b, a] = (variance[site] - variance[a] - variance[b]) / 2
    return cov


class FilterReport:
    """The `Report` of any filter of this form."""

    def __init__(self, done: Filtered) -> None:
        self._done = done
        self.method, self.efficiency, self.is_exact = done.method, done.efficiency, done.is_exact

    def _moments(self, probed: ProbedBatch, part: slice | Ints) -> tuple[Array, Array]:
        summary = self._done.summary[probed.terms[:, part]]
        return summary[..., PREDICTED_MEAN], summary[..., PREDICTED_VARIANCE]

    def _at_points(self, probed: ProbedBatch, part: slice | Ints, points: Array) -> Array:
        """Return some elements at these standard points (points, signals) of Gaussian signals."""
        mean, variance = self._moments(probed, part)
        q = len(probed.batch.signals)
        is_unknown = np.asarray(~np.isfinite(variance).all(axis=0))
        signals: Iterable[Array] = ()
        if q:
            roots = covariance.root(_covariances(np.where(is_unknown, 0.0, variance), q))
            signals = mean[:q, :, None] + np.moveaxis(roots @ points.T, 1, 0)
        values = _values(probed, signals, self._done.coefficients, part)
        return np.where(is_unknown[:, None], np.nan, values)

    def _equally_likely(self, probed: ProbedBatch, part: slice | Ints) -> Array:
        if not self._done.has_moments:
            return _of_particles(probed, self._done, part)
        return self._at_points(
            probed, part, normal_points(max(len(probed.batch.signals), 1), _NORMAL_POINTS)
        )

    def _gathered(
        self, name: str, rows: int, function: Callable[[ProbedBatch, slice], Array]
    ) -> Array:
        """Return (rows, *shape) from a function of some elements, with NaN for those not probed."""
        own = [x for x in self._done.probed if x.batch.source.name == name]
        shape = self._done.space.snapshot.evaluator.shape(own[0].batch.source.logp)
        whole = np.full((rows, math.prod(shape)), np.nan)
        for probed in own:
            for start in range(0, probed.batch.at.size, _ELEMENTS):
                part = slice(start, start + _ELEMENTS)
                whole[:, probed.batch.at[part]] = function(probed, part)
        return whole.reshape(rows, *shape)

    def _statistics(self, probed: ProbedBatch, part: slice) -> Array:
        if self._done.has_moments and probed.batch.log_density is signal(0):
            mean, variance = self._moments(probed, part)
            return _of_normal(mean[0], variance[0])
        return summarised(self._equally_likely(probed, part))

    def statistics(self) -> dict[str, Array]:
        names = dict.fromkeys(x.batch.source.name for x in self._done.probed)
        return {x: self._gathered(x, len(FILTERED_STATISTICS), self._statistics) for x in names}

    def _mean(self, function: Callable[[Array], Array], probed: ProbedBatch, part: slice) -> Array:
        """Average over a grid where that is fine enough, since a distribution function is dear."""
        if not self._done.has_moments or len(probed.batch.signals) != 1:
            return np.asarray(function(self._equally_likely(probed, part)).mean(axis=1))
        on_grid = function(self._at_points(probed, part, _GRID[:, None]))
        on_grid = np.broadcast_to(on_grid, (len(on_grid), _GRID.size))
        mean = on_grid @ special.softmax(-(_GRID**2) / 2)
        sharp = np.flatnonzero(abs(np.diff(on_grid, axis=1)).max(axis=1) > _SHARP)
        if sharp.size:
            mean[sharp] = function(self._equally_likely(probed, part.start + sharp)).mean(axis=1)
        return np.asarray(mean)

    def mean(self, name: str, function: Callable[[Array], Array]) -> Array:
        return np.asarray(self._gathered(name, 1, partial(self._mean, function))[0])

    def values(self, name: str) -> Array:
        done = self._done
        count = _NORMAL_POINTS if done.has_moments else done.summary.shape[1] - FIRST_VALUE
        found = self._gathered(name, count, lambda *some: self._equally_likely(*some).T)
        return found.reshape(count, -1).T

    def over_time(self) -> OverTime:
        """Gather the summary by time. A time without data has the weights that its probes met."""
        space, summary = self._done.space, self._done.summary
        assert space.filtering is not None
        times, time_of_term = np.unique(space.clock, return_inverse=True)
        due = space.filtering.due
        is_data = np.concatenate([np.full(x.at.size, x.role == OBSERVED) for x in space.batches])
        counts = np.isin(due, times) & (is_data | ~np.isin(due, due[is_data]))
        place = np.searchsorted(times, due[counts])
        efficiency = np.full(times.size, np.nan)
        np.fmin.at(efficiency, place, np.minimum(summary[counts, EFFICIENCY_AFTER], 1.0))
        return OverTime(
            log_predictive=np.bincount(time_of_term, summary[:, LOG_PREDICTIVE]).astype(float),
            efficiency=efficiency,
            resampled=np.bincount(place, summary[counts, RESAMPLED], times.size) > 0,
            learned={k: summarised(np.moveaxis(x, 1, -1)) for k, x in self._done.learned.items()},
        )
