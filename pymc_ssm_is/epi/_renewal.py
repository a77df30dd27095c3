"""The reproduction number of latent infections, from reports as they are published."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.graph import Variable

from .._arrays import Array, Ints
from .._errors import ModelError
from .._hints import Hints, give_hints, give_recipe
from .._types import Labels, Result
from ._families import Family, dispersion, has_dispersion, observe
from ._priors import Prior, Priors
from ._reading.imports import by_infection
from ._reading.reports import Reports, read_imports, read_reports, with_gaps_settled
from ._reading.tables import WEEK
from ._reading.weights import delay_weights, generation_weights
from ._truncation import known_share
from ._weekdays import FEWEST_DAYS, holiday_factors, reporting_factors

Imports: TypeAlias = float | pd.Series | pd.DataFrame | None

#: The days over which log R forgets. Its correlation falls to a half in 1.7 times as many.
_TIMESCALE = 20.0
#: A slow disease gets so many generations instead, or R would follow each of them.
_GENERATIONS = 2
#: The sd of the log of the infections at the start, around the first week's reports. Each day of
#: mean delay adds the second figure, for the growth that reports do not show yet.
_SEED_SD, _SD_PER_DAY = 1.0, 0.1
#: The largest sd of log R, at which R spans 0.02 to 50. Without a bound, the likelihood of a small
#: outbreak is highest where R follows each generation up and down.
_MOST_SD = 2.0
#: With fewer cases a day than this, their noise hides a pattern of weekdays, and the level is
#: vague.
_FEWEST_CASES = 5


def _smooth_process(
    name: str, sd: Variable, timescale: Variable, dims: tuple[str, ...]
) -> Variable:
    """Return a stationary AR(2) with a double root, whose paths have a slope."""
    root = pt.exp(-1 / timescale)
    sigma = sd * pt.sqrt((1 - root**2) ** 3 / (1 + root**2))
    correlation = 2 * root / (1 + root**2)
    factor = pt.stack([[1.0, 0.0], [correlation, pt.sqrt(1 - correlation**2)]])
    start = pm.MvNormal.dist(np.zeros(2), chol=sd * factor)
    return pm.AR(
        name, pt.stack([2 * root, -(root**2)]), sigma, init_dist=start, ar_order=2, dims=dims
    )


def _log_R(priors: Priors, weights: Array, has_regions: bool) -> Variable:
    """Return log R by date, or by date and region."""
    generation = weights @ (1 + np.arange(weights.size))
    timescale = priors.add("timescale", max(_TIMESCALE, _GENERATIONS * generation))
    sd = priors.add("trend_sigma", pm.TruncatedNormal.dist(0, 0.5, lower=0, upper=_MOST_SD))
    trend = _smooth_process("trend", sd, timescale, ("date",))
    if not has_regions:
        return trend
    sd = priors.add("regional_sigma", pm.TruncatedNormal.dist(0, 0.3, lower=0, upper=_MOST_SD))
    return trend[:, None] + _smooth_process("regional", sd, timescale, ("region", "date")).T


def _steady_rate(log_R: Variable, weights: Array) -> Variable:
    """Return the log growth of a day at this R, for a Gamma with the weights' mean and variance."""
    lags = 1 + np.arange(weights.size)
    mean = weights @ lags
    variation = weights @ (lags / mean - 1) ** 2
    if variation == 0:
        return log_R / mean
    return (pt.exp(variation * log_R) - 1) / (variation * mean)


def _log_before(
    priors: Priors, reports: Reports, rate: Variable, delays: Array, count: int
) -> Variable:
    """Return the log infections on so many days before the first, which grow at a steady rate."""
    first_week = reports.counts.clip(lower=0).apply(
        lambda x: x.dropna().iloc[: reports.period].mean()
    )
    level = np.log(first_week.fillna(0.0).to_numpy() / reports.days_per_step + 1 / WEEK)
    sd = _SEED_SD + _SD_PER_DAY * delays @ np.arange(delays.size)
    default = pm.Normal.dist(level if reports.has_regions else level[0], sd)
    seed = priors.add("log_seed", default, dims="region" if reports.has_regions else None)
    give_hints(seed, Hints(is_latent=True))
    days = np.arange(-count, 0.0)
    return seed + (days[:, None] if reports.has_regions else days) * rate


def _lagged(series: Variable, weights: Array) -> Variable:
    """Return the weighted sums over time, the first axis, for which a series has all lags."""
    return pt.signal.convolve1d(series.T, weights, mode="valid").T


def _imported_infectors(
    imports: Imports,
    reports: Reports,
    week: str,
    weights: Array,
    delays: Array,
    known: Array | None,
) -> Variable | float:
    """Return what imported cases add to the infectors of each day."""
    if not isinstance(imports, pd.Series | pd.DataFrame):
        if not (imports is None or (np.ndim(imports) == 0 and 0 <= imports < np.inf)):
            raise ModelError("`imports` must be a number of at least 0, or a Series by date.")
        return float(imports or 0)
    regions = reports.counts.columns if reports.has_regions else None
    table = by_infection(
        read_imports(imports, reports.days, regions, week).to_numpy(), delays, known
    )
    table = np.pad(table, [(weights.size, 0), (0, 0)])[-(weights.size + len(reports.days)) :]
    whole = table[:, 0] if regions is None else np.broadcast_to(table, (len(table), len(regions)))
    dims = ("date",) if regions is None else ("date", "region")
    daily = pm.Data("imports", whole[weights.size :].copy(), dims=dims)
    return _lagged(pt.concatenate([whole[: weights.size].copy(), daily]), np.r_[0, weights])


def _recursion(day: Callable[..., Variable], series: list[Variable], start: Variable) -> Variable:
    """Return what `day` makes of each item of some series, and of a window of its last results."""

    def step(*arguments: Variable) -> Variable:
        window = arguments[-1]
        return pt.specify_shape(
            pt.concatenate([window[1:], day(*arguments)[None]]), window.type.shape
        )

    return pytensor.scan(step, series, [start], return_updates=False)[:, -1]


def _renewed(
    log_R: Variable, log_before: Variable, imported: Variable | float, weights: Array, in_logs: bool
) -> Variable:
    """Return each day's infections: R times the weighted sum of the earlier ones.

    Both ways give the same numbers. A proposal corrects each step in proportion to the error of the
    state, which overshoots where infections are known only to a factor. In logs it does not, but
    that costs four times as much.
    """

    def day(R: Variable, imported: Variable, earlier: Variable) -> Variable:
        return R * (pt.dot(weights[::-1], earlier) + imported)

    def day_in_logs(log_R: Variable, imported: Variable, earlier: Variable) -> Variable:
        return log_R + pt.log(pt.dot(weights[::-1], pt.exp(earlier)) + imported)

    imported = pt.zeros_like(log_R) + imported
    log_start = log_before[-weights.size :]
    if in_logs:
        return pt.exp(_recursion(day_in_logs, [log_R, imported], log_start))
    return _recursion(day, [pt.exp(log_R), imported], pt.exp(log_start))


def _has_thin_spell(counts: Array, reports: Reports) -> bool:
    """Return whether some region has few cases, or no reports, for two weeks."""
    fortnights = (
        pd.DataFrame(counts).fillna(0.0).rolling(min(2 * reports.period, len(counts))).mean()
    )
    return bool(fortnights.min(axis=None) < _FEWEST_CASES * reports.days_per_step)


def _as_counted(
    expected: Variable, reports: Reports, known: Array | None, counted_at: Ints
) -> Variable:
    """Return the mean of each count, given the final reports of each day."""
    mean = expected
    if known is not None and (recent := np.flatnonzero(known < 1)).size:
        share = known[recent, None] if reports.has_regions else known[recent]
        mean = mean[recent].set(mean[recent] * share)
    if reports.days_per_step == WEEK:
        mean = mean.reshape((-1, WEEK, *counted_at.shape[1 : expected.ndim])).sum(axis=1)
    steps, regions = np.nonzero(counted_at > np.arange(len(counted_at))[:, None])
    if steps.size:
        late, later = (steps, regions), (counted_at[steps, regions], regions)
        mean = mean[later[: mean.ndim]].inc(mean[late[: mean.ndim]])
    return mean


def _has_weekdays(weekday: bool | str, reports: Reports) -> bool:
    is_daily = reports.days_per_step == 1
    if weekday not in (True, False, "auto"):
        raise ModelError(f"`weekday` must be True, False or 'auto', not {weekday!r}.")
    if weekday == "auto":
        has_many = reports.counts.clip(lower=0).mean().max() >= _FEWEST_CASES
        return bool(is_daily and has_many and len(reports.days) >= FEWEST_DAYS)
    if weekday and not is_daily:
        raise ModelError("`cases` is weekly, so it has no weekday effect. Pass weekday=False.")
    return bool(weekday)


def renewal(
    cases: pd.Series | pd.DataFrame,
    generation_time: ArrayLike,
    *,
    delay: ArrayLike | None = None,
    truncation: ArrayLike | Result | None = None,
    weekday: bool | Literal["auto"] = "auto",
    gaps: Literal["auto", "missing", "accumulate", "zero"] = "auto",
    holidays: Labels | None = None,
    week: Literal["start", "end"] = "end",
    imports: Imports = None,
    family: Family = "negative_binomial",
    priors: Mapping[str, Prior] | None = None,
) -> pm.Model:
    """Return a model of the reproduction number `R` of latent infections.

    A day's `infections` are `R` times the earlier ones, weighted by the generation time. Before
    the first day they grow steadily at the first `R`. They are reported after the `delay`, times a
    `weekday_factor` of mean 1, which gives `expected`. Only reported infections are counted.

    The log of `R` is a smooth stationary `trend`. Each region adds a deviation of the same kind,
    so that one with few cases leans on the others.

    Parameters
    ----------
    cases : Series or DataFrame
        By date, and by region. Dates 7 days apart are totals of weeks.
    generation_time : array_like
        Weights by lag in days, as from `lags`. An array starts at lag 1, and a Series is read by
        its index.
    delay : array_like, optional
        The same from infection to report. An array starts at lag 0.
    truncation : array_like or result, optional
        The same from a date to its count being known, or a result of `nowcast`. It is taken for
        exact.
    weekday : bool or "auto"
        "auto" means yes, for at least three weeks of five or more cases a day.
    gaps : {"auto", "missing", "accumulate", "zero"}
        Whether the cases of NaN and skipped dates are lost, or are in the next count. "auto"
        decides that for each, takes implausible zeros for gaps too, and warns of what it changed.
        With "zero", skipped dates had no cases. A negative correction is always a gap.
    holidays : list of dates, optional
        Their reports are low, by a common `holiday_factor`. List those of a forecast too.
    week : {"end", "start"}
        Which day of its week a weekly date is. A column named like `week_start` says so itself.
        Results are dated by the ends.
    imports : float, Series or DataFrame, optional
        Cases from outside, which infect others and are not among `cases`. They are dated as those
        are, and are traced back by the `delay`. A forecast needs the future of a table, by day of
        infection, as in `data={"imports": 0}`.
    family : {"negative_binomial", "poisson"}
    priors : dict, optional
        By name, a distribution made with `.dist`, or a number that fixes the variable:

        - `trend_sigma`, HalfNormal(0.5) up to 2: the sd of log R.
        - `regional_sigma`, HalfNormal(0.3) up to 2: the sd of a region's deviation.
        - `timescale`, 20 or two generations if that is more: the days over which both change.
        - `dispersion`, LogNormal(log 20, 1.5): the `alpha` of the counts.
        - `log_holiday_factor`, Normal(-0.5, 1).
        - `log_seed`, Normal around the first week's level, with sd 1 or more: the log of a day's
          infections at the start.

    Returns
    -------
    pm.Model
        With the Deterministics `R`, `infections`, `expected` and `growth`, the factor from the
        infections of the day before, all over `date`. The observed `cases` are over `date` or
        `week`.

    Examples
    --------
    >>> cases = ssm.datasets.influenza().iloc[313:330].sum(axis=1)
    >>> model = ssm.epi.renewal(cases, ssm.epi.lags(3, 1.5))
    >>> len(model.coords["week"]), len(model.coords["date"])
    (17, 119)
    """
    reports = read_reports(cases, week, 0.0 if gaps == "zero" else np.nan)
    weights = generation_weights(generation_time)
    delays = np.ones(1) if delay is None else delay_weights("delay", delay)
    known = None if truncation is None else known_share(truncation, reports)
    counts, counted_at = with_gaps_settled(reports, gaps, known)
    chosen = Priors(priors)

    step = "date" if reports.days_per_step == 1 else "week"
    coords = {"date": reports.days, step: reports.counts.index}
    coords |= {"region": reports.counts.columns} if reports.has_regions else {}
    by_region = ("region",) if reports.has_regions else ()
    dims = ("date", *by_region)
    with pm.Model(coords=coords, model=None) as model:
        log_R = _log_R(chosen, weights, reports.has_regions)
        pm.Deterministic("R", pt.exp(log_R), dims=dims)
        earlier = max(weights.size, delays.size - 1)
        before = _log_before(chosen, reports, _steady_rate(log_R[0], weights), delays, earlier)
        imported = _imported_infectors(imports, reports, week, weights, delays, known)
        factors, unit = 1.0, 1.0
        if _has_weekdays(weekday, reports):
            factors, unit = reporting_factors(reports.days, counted_at, by_region)
        if holidays is not None:
            on_holidays = holiday_factors(chosen, holidays, reports.days)
            factors = factors * (on_holidays[:, None] if by_region else on_holidays)

        # The recursion counts in the `unit`, so that the logs of the reports are all but linear.
        if imports is not None:
            imported = imported / unit
        renewed = _renewed(log_R, before, imported, weights, _has_thin_spell(counts, reports))
        pm.Deterministic("infections", unit * renewed, dims=dims)
        whole = pt.concatenate([pt.exp(before), renewed])
        pm.Deterministic("growth", renewed / whole[earlier - 1 : -1], dims=dims)
        delayed = (
            _lagged(whole[earlier - (delays.size - 1) :], delays) if delays.size > 1 else renewed
        )
        expected = pm.Deterministic("expected", delayed * factors, dims=dims)
        alpha = chosen.add("dispersion", dispersion) if has_dispersion(family) else None
        mean = _as_counted(expected, reports, known, counted_at)
        observe("cases", mean, alpha, counts if by_region else counts[:, 0], (step, *by_region))
    chosen.check_all_used()

    again = partial(
        renewal,
        generation_time=pd.Series(weights, 1 + np.arange(weights.size)),
        delay=delay,
        truncation=truncation,
        weekday=weekday,
        gaps=gaps,
        holidays=holidays,
        week=week,
        imports=imports,
        family=family,
        priors=priors,
    )
    give_recipe(model, again, ("cases", "imports"))
    return model
