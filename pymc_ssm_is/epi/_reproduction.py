"""The reproduction number, with the reported cases taken for the infections."""

from collections.abc import Iterator
from functools import reduce
from operator import add
from typing import TypeVar

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.graph import Variable

from .._errors import ModelError, warn
from .._processes.structural import LocalLevel
from ._parts.families import Family, dispersion, has_dispersion, observe
from ._parts.weekdays import WEEKDAYS, first_weekday
from ._reading import tables
from ._reading.gaps import implausible_zeros, looks_incomplete
from ._reading.messages import refuse, shown, some
from ._reading.regions import by_region
from ._reading.weights import generation_weights
from ._regional import regional_effects

_Counts = TypeVar("_Counts", np.ndarray, Variable)

#: A row of shares may miss 1 by this much, as rounded percentages do.
_SUM_TOLERANCE = 1e-3
#: A weekday without any case is no chance over so many days, if the others have so many cases.
_THREE_WEEKS, _MANY_CASES = 21, 20
#: The dates without an R hide much of an outbreak if they are this share of all, and so many.
_LARGE_SHARE, _MANY_DATES = 1 / 3, 14
#: A generation of more weeks than this is more likely one of as many days.
_MOST_WEEKS = 3.0


def _infectors(whole: _Counts, weights: np.ndarray, exchange: np.ndarray | None) -> _Counts:
    """Return the weighted sum of earlier cases, for each time after the first len(weights)."""
    lags = (1 + np.flatnonzero(weights)).tolist()
    total = reduce(add, (weights[lag - 1] * whole[weights.size - lag : -lag] for lag in lags))
    return total if exchange is None else total @ exchange


def _exchange(exchange: pd.DataFrame, cases: pd.Series | pd.DataFrame) -> np.ndarray:
    """Return the shares by region in the order of `cases`, with rows that sum to 1 exactly."""
    if cases.ndim != 2 or not isinstance(exchange, pd.DataFrame):
        raise ModelError(
            "With `exchange`, both it and `cases` must be DataFrames with a column per region."
        )
    exchange = by_region("exchange", exchange, cases.columns)
    totals = exchange.sum(axis=1)
    refuse(
        "exchange",
        totals,
        abs(totals - 1) > _SUM_TOLERANCE,
        "That is the sum of its row, which must be 1.",
    )
    return np.asarray(exchange.to_numpy() / totals.to_numpy()[:, None])


def _check_every_weekday(cases: pd.Series | pd.DataFrame) -> None:
    """Refuse cases with a day of the week on which nothing is ever reported.

    A day's count over its factor stands for its infectors, which a factor of 0 cannot give.
    """
    daily = cases.to_numpy().reshape(len(cases), -1).sum(axis=1)
    totals = np.bincount(np.arange(len(cases)) % 7, daily)
    if len(cases) >= _THREE_WEEKS and totals.min() == 0 and np.median(totals) >= _MANY_CASES:
        raise ModelError(
            f"`cases` is 0 on {shown(cases.index[int(totals.argmin())])} and on that day "
            "of every week, so those days' infectors are unknown. Use `ssm.epi.renewal`, which "
            "lets the next report make them up."
        )


def _doubts(cases: pd.Series | pd.DataFrame, weights: np.ndarray) -> Iterator[str]:
    """Yield the ways in which reports are not infections, or R is not what the user expects."""
    is_weekly = tables.is_weekly(cases.index)
    period = tables.WEEK if tables.is_daily(cases.index) and not is_weekly else 1
    columns = cases.to_numpy().reshape(len(cases), -1).T
    has_begun = columns.cumsum(axis=1) > 0
    if (is_zero := (has_begun & [implausible_zeros(x, period) for x in columns]).any(axis=0)).any():
        dates = some(cases.index[is_zero])
        yield f"`cases` has implausibly few on {dates}, as days without a report do."
    if any(looks_incomplete(x, period) for x in columns):
        yield "The last counts of `cases` look incomplete, which pulls R down."
    if weights.size >= max(_LARGE_SHARE * len(cases), _MANY_DATES):
        yield f"The first {weights.size} of {len(cases)} dates only start the sums, and get no R."
    if is_weekly and (mean := weights @ (1 + np.arange(weights.size))) > _MOST_WEEKS:
        yield f"`cases` is weekly, so `generation_time` is read as a mean of {mean:.1f} weeks."


def _imported(
    imports: float | pd.Series, cases: pd.Series | pd.DataFrame, weights: np.ndarray
) -> np.ndarray | float:
    """Return the infectors from outside, for each time after the first len(weights)."""
    if not isinstance(imports, pd.Series):
        if np.ndim(imports) or not 0 <= imports < np.inf:
            raise ModelError(
                f"`imports` must be a number of at least 0 or a Series, not {imports!r}."
            )
        return imports
    table = tables.by_time("imports", imports)
    refuse("imports", table, table < 0, "It must not be negative.")
    if not table.index.isin(cases.index).any():
        raise ModelError("`imports` has none of the dates of `cases`. Index both alike.")
    return np.asarray(_infectors(table.reindex(cases.index).fillna(0.0).to_numpy(), weights, None))


def _weekday_factors(model: pm.Model, days: pd.Index) -> Variable:
    """Return the factor of each day. Whole numbers count as days from a Monday."""
    model.add_coord("weekday", WEEKDAYS)
    first = pm.Data("first_weekday", first_weekday(days))
    factors = pt.exp(pm.ZeroSumNormal("weekday_effect", 0.5, dims="weekday"))
    factors = pm.Deterministic("weekday_factor", factors / factors.mean(), dims="weekday")
    return factors[(first.astype("int64") + pt.arange(len(days))) % 7]


def reproduction_number(
    cases: pd.Series | pd.DataFrame,
    generation_time: ArrayLike,
    *,
    weekday: bool = True,
    exchange: pd.DataFrame | None = None,
    imports: float | pd.Series = 0.0,
    family: Family = "negative_binomial",
) -> pm.Model:
    """Return a model of the reproduction number `R`, for counts that are complete and on time.

    It takes the reported cases for the infections. For data as they are published, use `renewal`.

    Cases are negative binomial. Their mean is `R` times the sum of earlier cases, weighted by the
    generation time. The log of `R` is a random walk, plus an AR(1) for each region if there are
    several. A fixed `weekday_factor`, of mean 1, multiplies each day's cases and divides them again
    where they infect others, so that the pattern of reporting leaves `R` alone.

    Parameters
    ----------
    cases : Series or DataFrame
        By date, and by region. The first len(`generation_time`) dates only start the sums, and have
        no `R`. Forecasts feed their own counts back.
    generation_time : array_like
        The weights of the lags 1, 2, ... in steps of `cases`, which are scaled to sum to 1. A
        Series is read by its index.
    weekday : bool
    exchange : DataFrame, optional
        The share of the infections caused by each region (row) that occur in each (column). It
        also correlates the regional effects, as in `regional_growth`. By default there is none.
    imports : float or Series
        Cases from outside at each time, which infect others and are not among `cases`. With 0,
        cases after a spell without any are refused. For a Series, a forecast needs the future of
        their weighted sums, as in `data={"imported_infectors": 0}`.
    family : {"negative_binomial", "poisson"}

    Returns
    -------
    pm.Model
        With the Deterministic `R` and the observed `cases`.

    Examples
    --------
    >>> cases = ssm.datasets.campylobacter()["cases"]
    >>> model = ssm.epi.reproduction_number(cases, [0.7, 0.3], weekday=False)
    >>> [x.name for x in model.free_RVs]
    ['national_sigma', 'national_state', 'dispersion']
    """
    cases = tables.whole_cases(cases)
    weights = generation_weights(generation_time)
    if len(cases) < weights.size + 2:
        raise ModelError(
            f"`cases` needs at least {weights.size + 2} dates, two more than `generation_time` has "
            "lags. `ssm.epi.renewal` needs no such start."
        )
    by_date = (slice(None), None)[: cases.ndim]
    imported = _imported(imports, cases, weights)
    outside = imported[by_date] if isinstance(imported, np.ndarray) else imported
    if weekday:
        tables.check_daily("cases", cases.index)
        _check_every_weekday(cases)
    shares = None if exchange is None else _exchange(exchange, cases)
    later = cases.iloc[weights.size :]
    refuse(
        "cases",
        later,
        (later > 0) & (_infectors(cases.to_numpy(), weights, shares) + outside == 0),
        "No earlier case can have infected those. Use `ssm.epi.renewal`, or allow for `imports`, "
        "such as 0.1.",
    )
    for doubt in _doubts(cases, weights):
        warn(f"{doubt} Use `ssm.epi.renewal`, which allows for that.")

    dims = ("date", "region")[: cases.ndim]
    coords = dict(zip(dims, later.axes, strict=True))
    with pm.Model(coords=coords) as model:
        counts = pm.Data("counts", later.to_numpy(), dims=dims)
        whole = pt.concatenate([pm.Data("earlier", cases.iloc[: weights.size].to_numpy()), counts])
        sigma = pm.HalfNormal("national_sigma", 0.1)
        signal = LocalLevel("national", sigma, init_sigma=1, dims="date")[by_date]
        if cases.ndim == 2:
            signal = signal + regional_effects(shares, ("date", "region"))
        mean = pm.Deterministic("R", pt.exp(signal), dims=dims)
        if weekday:
            factors = _weekday_factors(model, cases.index)[by_date]
            mean = mean * factors[weights.size :]
            whole = whole / factors
        if isinstance(imported, np.ndarray):
            outside = pm.Data("imported_infectors", imported, dims="date")[by_date]
        mean *= _infectors(whole, weights, shares) + outside
        observe("cases", mean, dispersion() if has_dispersion(family) else None, counts, dims)
    return model
