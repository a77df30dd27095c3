"""The renewal equation as a branching process, in which the cases that chance has brought infect.

The counts themselves show that chance, so it needs no latents where there are any. A count is
Poisson, given a Gamma factor for the noise of reporting. The Poisson part of its departure from its
mean is taken for real cases: all of it while counts are small, and less as they grow. So an
outbreak can die out, which positive multiples of the earlier infections never do, and the
posterior of R stays close to Gaussian.

With a delay the recursion runs by date of report. The reports then renew themselves with the same
generation time, and with the mean R of the days on which they were infected.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
from pytensor.graph import Variable

from ..._arrays import Array, Ints
from ..._hints import mark_as_shown
from .._reading.tables import WEEK
from .infections import Epidemic, Transmission, lagged, moved_on, steady_rate

#: The noise of reporting has an `alpha` of at least this, which is an sd of 22%. Counts that vary
#: more are taken for clusters of real cases.
_LEAST_ALPHA = 20.0
#: Counts up to this level are taken as they are, since chance is nearly all of their noise.
_FEW = 5.0
#: The sd of the log of the first day's cases around the seed, so that they hardly tell of it.
_FIRST_SD = 2.0


class Counts(NamedTuple):
    """The data of the observed variable, with their law."""

    name: str
    #: Both by step, and by region if there are any. See `Gaps`.
    values: Array
    counted_at: Ints
    #: By day, the share of its reports that has come in.
    known: Array
    #: By day, the factors of the calendar.
    factors: Variable
    alpha: Variable | None


class _ByDay(NamedTuple):
    """The counts by day. Each is dated by the last day that it covers."""

    #: The count of that date, or 0.
    count: Variable
    #: The share of the day's cases that is in some count.
    share: Variable
    #: (days, span, ...) That share for the days up to this one, if they are in its count.
    cover: Variable


def _continued(values: Variable, days: int) -> Variable:
    """Return values by day in such a way that a forecast goes on with zeros."""
    padded = pt.concatenate([values, pt.zeros_like(values[:1])])
    return padded[pt.minimum(pt.arange(days), days)]


def _by_day(counts: Counts) -> tuple[_ByDay, Ints]:
    """Return the counts by day, and the day of the count that holds each, or else its own."""
    days = counts.known.size
    per_step = days // len(counts.values)
    day, *region = np.indices((days, *counts.values.shape[1:]))
    step = counts.counted_at.repeat(per_step, axis=0)
    is_counted = step >= 0
    ends = np.where(is_counted, per_step * (step + 1) - 1, day)
    known = counts.known[day] * is_counted

    span = 1 + int((ends - day).max())
    cover = np.zeros((days, span, *day.shape[1:]))
    cover[ends, span - 1 - (ends - day), *region] = known
    count = np.where(is_counted & (ends == day), counts.values[step, *region], 0.0)

    shown = mark_as_shown(np.ones(counts.values.shape), counts.name)[step, *region]
    tables = (shown * count, shown * known, shown[:, None] * cover)
    return _ByDay(*(_continued(x, days) for x in tables)), ends


def _padded(series: Variable, before: Variable) -> Variable:
    return pt.concatenate([before, series]) if before.type.shape[0] else series


def _log_R_by_report(spread: Transmission) -> Variable:
    """Return the log of the mean R of the days on which each day's reports were infected.

    Those days count by the delay and by their infectors. This is right to the second order in a
    line through their log R, and takes just two sums over the lags.
    """
    log_R, delay = spread.log_R, spread.delay
    lags = np.arange(delay.typical.size)
    whole = _padded(log_R, log_R[np.zeros(lags[-1], dtype=int)])
    mean = lagged(whole, delay.weights)
    if np.count_nonzero(delay.typical) == 1:
        return mean
    covariance = lagged(whole, delay.weights * (lags - delay.mean))
    rate = steady_rate(mean, spread.generation)
    return mean + covariance**2 / (2 * delay.variance) - rate * covariance


def _gains(counts: Counts) -> Variable:
    """Return by day the share of a count's departure from its mean that is taken for real cases.

    That is the Poisson part of its variance, at the level of the week before. A level that the data
    give keeps the infectors linear in their mean, and 0 where no case is.
    """
    days = counts.known.size
    per_step = days // len(counts.values)
    earlier = pd.DataFrame(counts.values).shift().rolling(WEEK // per_step, min_periods=1).mean()
    levels = earlier.ffill().fillna(0.0).to_numpy().reshape(counts.values.shape)
    excess = _continued(pt.as_tensor((levels - _FEW).clip(min=0).repeat(per_step, axis=0)), days)
    if counts.alpha is None:
        return pt.ones_like(excess)
    return 1 / (1 + excess / (counts.alpha + _LEAST_ALPHA))


def _unseen(mean: Variable, noise: Variable, background: Variable) -> Variable:
    """Return cases that no count shows, with about Poisson's variance.

    They lack the `background`, which is a small chance of a case. As a small part of one it would
    grow into an outbreak wherever R is high.
    """
    variance = pt.log1p(1 / (mean + 1))
    return (mean - background) * pt.exp(pt.sqrt(variance) * noise - variance / 2)


def _seeded(spread: Transmission, by_day: _ByDay, counts: Counts) -> tuple[Variable, Variable]:
    """Return the share of each day's infectors that came before the first case, were they steady.

    Their cases tell nothing of R, since nobody knows how many they were. The second result marks
    the day of that case, on which an outbreak may have been brought in all at once.
    """
    days, generations = counts.known.size, spread.generation.typical.size
    per_step = days // len(counts.values)
    first = (counts.values > 0).argmax(axis=0) * per_step
    left = pt.concatenate([[0.0], spread.generation.weights[::-1].cumsum()[::-1], [0.0]])
    since = pt.shape_padright(pt.arange(days), first.ndim) - first
    # A backtest must not know of an outbreak that begins after its origin.
    has_begun = (by_day.share[first, *np.indices(first.shape)] > 0) | (first == 0)
    # The total of a week does not show that day. PyTensor 2's scan fails on a float32 here.
    is_first = pt.eq(since, 0) * np.float64(per_step == 1)
    return left[pt.clip(1 + since, 0, generations + 1)] * has_begun, is_first


def _recursion(
    spread: Transmission, counts: Counts, by_day: _ByDay, noise: Variable, background: Variable
) -> tuple[Variable, Variable]:
    """Return the mean of each day's reports given the earlier ones.

    The second result is the real cases that the count of each day stands for, over its mean.
    """
    days, span = counts.known.size, by_day.cover.type.shape[1]
    generations = spread.generation.typical.size
    covered_days = pt.maximum(pt.arange(days)[:, None] + np.arange(1 - span, 1), 0)
    exposure = by_day.cover * counts.factors[covered_days]
    has_no_count = pt.eq(by_day.cover.sum(axis=1), 0)

    def day(*arguments: Variable) -> list[Variable]:
        log_R, imported, seeded, is_first, noise = arguments[:5]
        count, share, cover, exposure, has_no_count, gain = arguments[5:11]
        cases, means, weights, log_seed, background = arguments[11:]
        infectors = pt.dot(weights, cases[-generations:]) + imported
        from_before = seeded * pt.exp(log_seed + is_first * _FIRST_SD * noise)
        mean = pt.exp(log_R) * infectors + from_before + background
        means = moved_on(means, mean)
        # After a dot product the recognition reads one signal, and after a sum one for each item.
        total = pt.dot(np.ones(span), exposure * means) if span > 1 else (exposure * means)[0]
        real = 1 - gain + gain * count / (total + has_no_count)
        # Cases that will be counted stand at their mean until their count is in.
        cases = moved_on(cases, share * mean + (1 - share) * _unseen(mean, noise, background))
        counted = cases[-span:] + cover * means * (real - 1)
        cases = pt.specify_shape(pt.concatenate([cases[:-span], counted]), cases.type.shape)
        return [cases, means, real]

    log_R = _log_R_by_report(spread)
    imported = pt.zeros_like(log_R) + spread.imported
    series = [log_R, imported, *_seeded(spread, by_day, counts), noise, *by_day]
    start = pt.zeros((max(generations, span + 1), *counts.values.shape[1:]))
    _, means, real = pytensor.scan(
        day,
        [*series, exposure, has_no_count, _gains(counts)],
        [start, start[-span:], None],
        [spread.generation.weights[::-1], spread.log_seed, background],
        return_updates=False,
    )
    return means[:, -1], real


def _by_infection(
    spread: Transmission, rates: Variable, cases: Variable, means: Variable, days: int
) -> Variable:
    """Trace cases by date of report back to their days of infection.

    Those still to be reported follow from the last of the `means`, and from the growth since.
    """
    delay = spread.delay
    lags = np.arange(delay.typical.size)
    # The infections and the reports of an epidemic that just grows at these rates.
    path = pt.exp(rates.cumsum(axis=0))
    before = pt.exp((lags[1:] - lags[-1]).reshape(-1, *[1] * (rates.ndim - 1)) * rates[0])
    reports = lagged(_padded(path, before), delay.weights)

    today = pt.arange(days)[:, None]
    reported_on = pt.minimum(today + lags, pt.maximum(today, days - 1))
    is_in = pt.shape_padright(reported_on >= today + lags, rates.ndim - 1)
    sizes = pt.where(is_in, (cases / reports)[reported_on], (means / reports)[reported_on])
    return path * (sizes * pt.shape_padright(delay.weights, rates.ndim - 1)).sum(axis=1)


def random_epidemic(
    spread: Transmission, counts: Counts, noise: Variable, background: Variable
) -> Epidemic:
    """Return the epidemic given its counts. The standard normal `noise` acts where there are none.

    The `background` is the mean of a day's cases that have no infector.
    """
    days = counts.known.size
    by_day, ends = _by_day(counts)
    means, real = _recursion(spread, counts, by_day, noise, background)
    _, *region = np.indices(ends.shape)
    counted = by_day.share * _continued(real[ends, *region], days)
    cases = counted * means + (1 - by_day.share) * _unseen(means, noise, background)
    rates = steady_rate(spread.log_R, spread.generation)
    if spread.delay.typical.size > 1:
        cases = _by_infection(spread, rates, cases, means, days)
    return Epidemic(cases, pt.exp(rates), means)
