"""A rough level of counts, against which single days are judged. No estimate rests on it."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, stats

from ..._arrays import Array, Mask

#: The sd of the kernel, in steps. A week then counts, and a line can follow a wave.
_BANDWIDTH = 3.5
_OFFSETS = np.arange(-14, 15)
_KERNEL = np.exp(-0.5 * (_OFFSETS / _BANDWIDTH) ** 2) * (_OFFSETS != 0)
#: With less weight than one day has at two and a half bandwidths, there is no level.
_LEAST_WEIGHT = 0.04
#: Holds the slope near 0 where a single day would have to tell it.
_RIDGE = 1.0
#: Added before the log, for zeros.
_HALF = 0.5
#: Counts are taken for no more regular than this dispersion says, and for no less than that.
_DISPERSIONS = (1.0, 50.0)
#: A pattern is estimated in turn with the level so many times, and from so many weeks at least.
_ROUNDS, _FEWEST_WEEKS = 2, 2


class Baseline(NamedTuple):
    """What the other days say of each day."""

    #: NaN where no usable day is near.
    level: Array
    #: The factor of its weekday.
    pattern: Array
    #: Of a negative binomial around their product.
    dispersion: float


def _local_line(logs: Array, usable: Mask) -> Array:
    """Return at each step the value of a line through the usable others nearby."""

    def moment(values: Array, power: int) -> Array:
        weights = _KERNEL * _OFFSETS**power
        return np.asarray(
            ndimage.correlate1d(np.where(usable, values, 0.0), weights, mode="constant")
        )

    weight, first, second = (moment(np.ones(logs.size), power) for power in range(3))
    second += _RIDGE
    weight[weight < _LEAST_WEIGHT] = np.nan
    return np.asarray(
        (second * moment(logs, 0) - first * moment(logs, 1)) / (weight * second - first**2)
    )


def baseline(counts: Array, usable: Mask, period: int) -> Baseline:
    """Return the baseline of counts from the usable ones, with a pattern of this period."""
    logs = np.log(np.where(usable, counts, 0.0) + _HALF)
    place = np.arange(counts.size) % period
    pattern = np.zeros(counts.size)
    for _ in range(_ROUNDS if period > 1 else 0):
        residuals = logs - _local_line(logs - pattern, usable)
        for day in range(period):
            own = residuals[usable & (place == day) & np.isfinite(residuals)]
            pattern[place == day] = np.median(own) if own.size >= _FEWEST_WEEKS else 0.0
    level = _local_line(logs - pattern, usable)

    judged = usable & np.isfinite(level)
    variance = 1.0
    if judged.any():
        scatter = stats.median_abs_deviation((logs - pattern - level)[judged], scale="normal")
        variance = scatter**2 - np.median(np.exp(-level[judged]))  # less that of Poisson counts
    least, most = _DISPERSIONS
    return Baseline(np.exp(level), np.exp(pattern), 1 / np.clip(variance, 1 / most, 1 / least))


def log_probability(counts: Array | float, mean: Array, dispersion: float) -> Array:
    """Return the negative binomial log density."""
    return np.asarray(stats.nbinom.logpmf(counts, dispersion, dispersion / (dispersion + mean)))
