"""The reproduction number of latent infections, from reports as they are published."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.graph import Variable

from .._arrays import Array, Ints, Mask
from .._errors import ModelError
from .._hints import Hints, give_hints, give_recipe
from .._types import Labels, Result
from ._parts.branching import Counts, random_epidemic
from ._parts.families import Family, dispersion, has_dispersion, observe
from ._parts.infections import Transmission, expected_epidemic, lagged
from ._parts.lag_weights import LagWeights, add_delay, add_generation_time
from ._parts.priors import Prior, Priors
from ._parts.trends import log_reproduction_number
from ._parts.truncation import known_share
from ._parts.weekdays import FEWEST_DAYS, holiday_factors, reporting_factors
from ._reading.imports import by_infection
from ._reading.messages import note
from ._reading.reports import Reports, read_imports, read_reports, with_gaps_settled
from ._reading.tables import WEEK
from ._reading.weights import UncertainLags

Imports: TypeAlias = float | pd.Series | pd.DataFrame | None

#: The sd of the log of the infections at the start, around the first week's reports. Each day of
#: mean delay adds the second figure, for the growth that reports do not show yet.
_SEED_SD, _SD_PER_DAY = 1.0, 0.1
#: With fewer cases a day than this, their noise hides a pattern of weekdays, and the level is
#: vague.
_FEWEST_CASES = 5
#: With fewer cases than the first number in a generation, chance decides whether an outbreak goes
#: on. With fewer than the second in all, it is much of what the counts show.
_FEWEST_IN_A_GENERATION, _FEWEST_IN_ALL = 5, 400
#: The cases a day without an infector. That makes one possible after any silence, and puts hardly
#: any into a forecast.
_BACKGROUND = 1e-4


def _log_seed(priors: Priors, reports: Reports, delays: Array, is_random: bool) -> Variable:
    """Add the log of a day's infections at the start, which for random ones is the first case."""

    def first_week(counts: pd.Series) -> float:
        start = (counts > 0).argmax() if is_random else 0
        return float(counts.iloc[start:].dropna().iloc[: reports.period].mean())

    means = reports.counts.clip(lower=0).apply(first_week).fillna(0.0).to_numpy()
    level = np.log(means / reports.days_per_step + 1 / WEEK)
    sd = _SEED_SD + _SD_PER_DAY * delays @ np.arange(delays.size)
    default = pm.Normal.dist(level if reports.has_regions else level[0], sd)
    seed = priors.add("log_seed", default, dims="region" if reports.has_regions else None)
    return give_hints(seed, Hints(is_latent=True))


def _imported_infectors(
    imports: Imports,
    reports: Reports,
    week: str,
    generation: LagWeights,
    delays: Array,
    known: Array | None,
) -> Variable | float:
    """Return what imported cases add to the infectors of each day, traced back by these delays."""
    if not isinstance(imports, pd.Series | pd.DataFrame):
        if not (imports is None or (np.ndim(imports) == 0 and 0 <= imports < np.inf)):
            raise ModelError("`imports` must be a number of at least 0, or a Series by date.")
        return float(imports or 0)
    regions = reports.counts.columns if reports.has_regions else None
    table = by_infection(
        read_imports(imports, reports.days, regions, week).to_numpy(), delays, known
    )
    earlier = generation.typical.size
    table = np.pad(table, [(earlier, 0), (0, 0)])[-(earlier + len(reports.days)) :]
    whole = table[:, 0] if regions is None else np.broadcast_to(table, (len(table), len(regions)))
    dims = ("date",) if regions is None else ("date", "region")
    daily = pm.Data("imports", whole[earlier:].copy(), dims=dims)
    from_lag_0 = pt.concatenate([[0.0], generation.weights])
    return lagged(pt.concatenate([whole[:earlier].copy(), daily]), from_lag_0)


def _lowest_level(counts: Array, is_counted: Mask, reports: Reports, days: float) -> float:
    """Return the fewest cases a day that any region has had over so many days."""
    steps = min(math.ceil(days / reports.days_per_step), len(counts))
    totals, counted = (
        pd.DataFrame(x).rolling(steps).sum() for x in (np.nan_to_num(counts), is_counted)
    )
    return float((totals / counted.where(counted > 0)).min(axis=None) / reports.days_per_step)


def _are_random(
    infections: str, counts: Array, counted_at: Ints, reports: Reports, generation: LagWeights
) -> bool:
    """Return whether infections get noise of their own, and say so if that was left open."""
    if infections not in ("auto", "random", "expected"):
        raise ModelError(
            f"`infections` must be 'auto', 'random' or 'expected', not {infections!r}."
        )
    if infections != "auto":
        return infections == "random"
    days = float(generation.typical @ generation.lags)
    fewest = days * _lowest_level(counts, counted_at >= 0, reports, max(days / 2, WEEK))
    total = np.nansum(counts, axis=0).min(initial=np.inf, where=(counted_at >= 0).any(axis=0))
    is_random = bool(fewest < _FEWEST_IN_A_GENERATION or total < _FEWEST_IN_ALL)
    verdict = "infections='random'."
    if not is_random:
        verdict = "infections='expected'. If most infections are reported, pass 'random' instead."
    whose = "The smallest region of `cases`" if reports.has_regions else "`cases`"
    note(f"{whose} has {total:,.0f} in all, and at least {fewest:,.0f} to a generation: {verdict}")
    return is_random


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
    generation_time: ArrayLike | UncertainLags,
    *,
    delay: ArrayLike | UncertainLags | None = None,
    truncation: ArrayLike | Result | None = None,
    weekday: bool | Literal["auto"] = "auto",
    gaps: Literal["auto", "missing", "accumulate", "zero"] = "auto",
    holidays: Labels | None = None,
    week: Literal["start", "end"] = "end",
    imports: Imports = None,
    infections: Literal["auto", "random", "expected"] = "auto",
    family: Family = "negative_binomial",
    priors: Mapping[str, Prior] | None = None,
) -> pm.Model:
    """Return a model of the reproduction number `R` of latent infections.

    A day's `infections` have the mean `R` times the earlier ones, weighted by the generation time.
    They are reported after the `delay`, times a `weekday_factor` of mean 1, which gives `expected`.
    Only reported infections are counted.

    The log of `R` is a smooth stationary `trend`, whose `timescale` the data choose. Each region
    adds a deviation of the same kind, so that one with few cases leans on the others.

    Parameters
    ----------
    cases : Series or DataFrame
        By date, and by region. Dates 7 days apart are totals of weeks.
    generation_time : array_like
        Weights by lag in days, as from `lags`. An array starts at lag 1, and a Series is read by
        its index. Priors given to `lags` add `generation_time_mean` and `generation_time_sd`.
    delay : array_like, optional
        The same from infection to report. An array starts at lag 0. Priors add `delay_mean` and
        `delay_sd`, or with several in `add_lags` `delay_0_mean` and so on.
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
        Their reports have a common `holiday_factor`, mostly below 1. List those of a forecast too.
    week : {"end", "start"}
        Which day of its week a weekly date is. A column named like `week_start` says so itself.
        Results are dated by the ends.
    imports : float, Series or DataFrame, optional
        Cases from outside, which infect others and are not among `cases`. They are dated as those
        are. A forecast needs the future of a table, as in `data={"imports": 0}`: by day of
        infection, or with random infections by day of report.
    infections : {"auto", "random", "expected"}
        "random" is a branching process: the cases that chance has brought infect others, so that
        an outbreak can die out. With "expected", infections equal their mean, and grow steadily
        before the first day. "auto" takes the first for under 400 cases in all, or if some week has
        under 5 to a generation, in any region. It logs its choice.
    family : {"negative_binomial", "poisson"}
    priors : dict, optional
        By name, a distribution made with `.dist`, or a number that fixes the variable:

        - `trend_sigma`, LogNormal(log 0.5, 0.7): the sd of log R.
        - `regional_sigma`, HalfNormal(0.3): the sd of a region's deviation.
        - `timescale`, LogNormal(log 9, 0.7): the days over which both change. Parameters that
          lack it get 20.
        - `dispersion`, LogNormal(log 20, 1.5): the `alpha` of the counts.
        - `log_holiday_factor`, Normal(-0.5, 1).
        - `log_seed`, Normal around the first week's level, with sd 1 or more: the log of a day's
          infections at the start.
        - `background`, 0.0001: with random infections, the cases a day that have no infector.

    Returns
    -------
    pm.Model
        With the Deterministics `R`, `infections`, `expected` and `growth`, all over `date`. The
        last is the factor from the infections of the day before, or for random ones the factor that
        `R` leads to. The observed `cases` are over `date` or `week`.

    Examples
    --------
    >>> cases = ssm.datasets.influenza().iloc[313:330].sum(axis=1)
    >>> model = ssm.epi.renewal(cases, ssm.epi.lags(3, 1.5))
    >>> len(model.coords["week"]), len(model.coords["date"])
    (17, 119)
    """
    reports = read_reports(cases, week, 0.0 if gaps == "zero" else np.nan)
    known = None if truncation is None else known_share(truncation, reports)
    counts, counted_at = with_gaps_settled(reports, gaps, known)
    chosen = Priors(priors)

    step = "date" if reports.days_per_step == 1 else "week"
    coords = {"date": reports.days, step: reports.counts.index}
    coords |= {"region": reports.counts.columns} if reports.has_regions else {}
    by_region = ("region",) if reports.has_regions else ()
    dims = ("date", *by_region)
    columns = slice(None) if reports.has_regions else 0
    with pm.Model(coords=coords, model=None) as model:
        generation, delays = add_generation_time(chosen, generation_time), add_delay(chosen, delay)
        is_random = _are_random(infections, counts, counted_at, reports, generation)
        log_R = log_reproduction_number(chosen, reports.has_regions)
        pm.Deterministic("R", pt.exp(log_R), dims=dims)
        seed = _log_seed(chosen, reports, delays.typical, is_random)
        traced_by = np.ones(1) if is_random else delays.typical  # random ones renew by report
        imported = _imported_infectors(imports, reports, week, generation, traced_by, known)
        factors, unit = pt.ones_like(log_R), 1.0
        if _has_weekdays(weekday, reports):
            factors, unit = reporting_factors(reports.days, counted_at, by_region)
        if holidays is not None:
            on_holidays = holiday_factors(chosen, holidays, reports.days)
            factors = factors * (on_holidays[:, None] if by_region else on_holidays)
        alpha = chosen.add("dispersion", dispersion) if has_dispersion(family) else None

        # The recursion counts in the `unit`, so that the logs of the reports are all but linear.
        if imports is not None:
            imported = imported / unit
        spread = Transmission(log_R, seed, imported, generation, delays)
        if is_random:
            shares = np.ones(len(reports.days)) if known is None else known
            data = Counts(
                "cases", counts[:, columns], counted_at[:, columns], shares, factors, alpha
            )
            noise = pm.Normal("infection_noise", dims=dims)
            epidemic = random_epidemic(spread, data, noise, chosen.add("background", _BACKGROUND))
        else:
            # Infections are as vague in a gap as where there are none.
            level = _lowest_level(counts, np.ones(counts.shape, bool), reports, 2 * WEEK)
            epidemic = expected_epidemic(spread, in_logs=level < _FEWEST_CASES)
        pm.Deterministic("infections", unit * epidemic.infections, dims=dims)
        pm.Deterministic("growth", epidemic.growth, dims=dims)
        expected = pm.Deterministic("expected", epidemic.delayed * factors, dims=dims)
        mean = _as_counted(expected, reports, known, counted_at)
        observe("cases", mean, alpha, counts[:, columns], (step, *by_region))
    chosen.check_all_used()

    if not isinstance(generation_time, UncertainLags):  # as it was read, so that it warns just once
        generation_time = pd.Series(generation.typical, generation.lags)
    again = partial(
        renewal,
        generation_time=generation_time,
        delay=delay,
        truncation=truncation,
        weekday=weekday,
        gaps=gaps,
        holidays=holidays,
        week=week,
        imports=imports,
        infections=infections,
        family=family,
        priors=priors,
    )
    give_recipe(model, again, ("cases", "imports"))
    return model
