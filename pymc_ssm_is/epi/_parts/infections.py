"""The renewal equation, in which each day's infections are just what R leads one to expect."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph import Variable

from .lag_weights import LagWeights


class Transmission(NamedTuple):
    """What either kind of infections follows from. Time is the first axis, and regions the next."""

    log_R: Variable
    #: The log of a day's infections at the start.
    log_seed: Variable
    #: What imported cases add to the infectors of each day.
    imported: Variable | float
    generation: LagWeights
    delay: LagWeights


class Epidemic(NamedTuple):
    """By day, in the unit of the seed."""

    infections: Variable
    growth: Variable
    #: The mean of the final reports, but for any factors of the calendar.
    delayed: Variable


def steady_rate(log_R: Variable, generation: LagWeights) -> Variable:
    """Return the log growth of a day at this R, for a Gamma with the weights' mean and variance."""
    if np.count_nonzero(generation.typical) == 1:
        return log_R / generation.mean
    variation = generation.variance / generation.mean**2
    return pt.expm1(variation * log_R) / (variation * generation.mean)


def _log_before(spread: Transmission, count: int) -> Variable:
    """Return the log infections on so many days before the first, which grow at a steady rate."""
    days = np.arange(-count, 0.0).reshape(-1, *[1] * (spread.log_R.ndim - 1))
    return spread.log_seed + days * steady_rate(spread.log_R[0], spread.generation)


def lagged(series: Variable, weights: Variable) -> Variable:
    """Return the weighted sums over time, the first axis, for which a series has all lags."""
    if weights.type.shape == (1,):
        return series * weights[0]
    return pt.signal.convolve1d(series.T, weights, mode="valid").T


def moved_on(window: Variable, newest: Variable) -> Variable:
    """Return the last few values of a recursion, one step later."""
    return pt.specify_shape(pt.concatenate([window[1:], newest[None]]), window.type.shape)


def _renewed(spread: Transmission, log_start: Variable, in_logs: bool) -> Variable:
    """Return each day's infections: R times the weighted sum of the earlier ones.

    Both ways give the same numbers. A proposal corrects each step in proportion to the error of the
    state, which overshoots where infections are known only to a factor. In logs it does not, but
    that costs twice as much.
    """

    def day(R: Variable, imported: Variable, earlier: Variable, weights: Variable) -> Variable:
        return moved_on(earlier, R * (pt.dot(weights, earlier) + imported))

    def day_in_logs(
        log_R: Variable, imported: Variable, earlier: Variable, weights: Variable
    ) -> Variable:
        return moved_on(earlier, log_R + pt.log(pt.dot(weights, pt.exp(earlier)) + imported))

    def run(step: Callable[..., Variable], R: Variable, start: Variable) -> Variable:
        series = [R, pt.zeros_like(R) + spread.imported]
        weights = spread.generation.weights[::-1]
        return pytensor.scan(step, series, [start], [weights], return_updates=False)[:, -1]

    if in_logs:
        return pt.exp(run(day_in_logs, spread.log_R, log_start))
    return run(day, pt.exp(spread.log_R), pt.exp(log_start))


def expected_epidemic(spread: Transmission, in_logs: bool) -> Epidemic:
    """Return the epidemic that follows from R and the seed alone."""
    generations, longest_delay = spread.generation.typical.size, spread.delay.typical.size - 1
    earlier = max(generations, longest_delay)
    before = _log_before(spread, earlier)
    infections = _renewed(spread, before[-generations:], in_logs)
    whole = pt.concatenate([pt.exp(before), infections])
    return Epidemic(
        infections,
        growth=infections / whole[earlier - 1 : -1],
        delayed=lagged(whole[earlier - longest_delay :], spread.delay.weights),
    )
