"""The reproduction number, from the renewal equation."""

from functools import reduce
from operator import add
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from .._errors import ModelError
from .._processes.structural import LocalLevel, Seasonal
from . import _tables
from ._growth import lag_weights
from ._regional import dispersion, regional_effects


def _infectors(whole: Any, weights: np.ndarray, exchange: np.ndarray | None, imports: float) -> Any:
    """Return the weighted sum of earlier cases, for each time after the first len(weights)."""
    lags = (1 + np.flatnonzero(weights)).tolist()
    total = reduce(add, (weights[lag - 1] * whole[weights.size - lag : -lag] for lag in lags))
    return (total if exchange is None else total @ exchange) + imports


def _exchange(exchange: Any, cases: Any) -> np.ndarray:
    if cases.ndim != 2 or not isinstance(exchange, pd.DataFrame):
        raise ModelError(
            "With `exchange`, both it and `cases` must be DataFrames with a column per region."
        )
    exchange = _tables.by_region("exchange", exchange, cases.columns)
    totals = exchange.sum(axis=1)
    _tables.refuse(
        "exchange", totals, abs(totals - 1) > 1e-3, "That is the sum of its row, which must be 1."
    )
    return np.asarray(exchange.to_numpy() / totals.to_numpy()[:, None])


def reproduction_number(
    cases: pd.Series | pd.DataFrame,
    generation_time: Any,
    *,
    weekday: bool = True,
    exchange: pd.DataFrame | None = None,
    imports: float = 0.0,
) -> pm.Model:
    """Return a model of the reproduction number `R` over time.

    Cases are negative binomial. Their mean is `R` times the sum of earlier cases, weighted by the
    generation time, times a `weekday_factor` that averages 1. The log of `R` is a random walk, plus
    an AR(1) for each region if there are several.

    Parameters
    ----------
    cases : Series or DataFrame
        By date, and by region. The first len(`generation_time`) dates only start the sums, and have
        no `R`. Forecasts feed their own counts back.
    generation_time : array_like
        The weights of the lags 1, 2, ..., which are scaled to sum to 1. A Series may be indexed by
        its lags.
    weekday : bool
    exchange : DataFrame, optional
        The share of the infections caused by each region (row) that occur in each (column). It
        also correlates the regional effects, as in `regional_growth`. By default there is none.
    imports : float
        Infectors from outside, added to every sum. With 0, cases after a spell without any are
        refused.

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
    cases, weights = _tables.counts("cases", cases), lag_weights(generation_time)
    if len(cases) < weights.size + 2:
        raise ModelError(
            f"`cases` needs at least {weights.size + 2} dates, two more than `generation_time` has "
            "lags."
        )
    if not 0 <= imports < np.inf:
        raise ModelError(f"`imports` must be a number of at least 0, not {imports!r}.")
    if weekday:
        _tables.check_daily("cases", cases.index)
    shares = None if exchange is None else _exchange(exchange, cases)
    earlier, later = cases.iloc[: weights.size].to_numpy(), cases.iloc[weights.size :]
    _tables.refuse(
        "cases",
        later,
        (later > 0) & (_infectors(cases.to_numpy(), weights, shares, imports) == 0),
        "No earlier case can have infected those. Start the table later, or allow for `imports`, "
        "such as 0.1.",
    )

    dims: Any = ("date", "region")[: cases.ndim]
    by_date = (slice(None), None)[: cases.ndim]
    with pm.Model(coords=dict(zip(dims, later.axes, strict=True))) as model:
        counts = pm.Data("counts", later.to_numpy(), dims=dims)
        sigma = pm.HalfNormal("national_sigma", 0.1)
        signal = LocalLevel("national", sigma, init_sigma=1, dims="date")[by_date]
        if cases.ndim == 2:
            signal = signal + regional_effects(shares, dims)
        R = pt.exp(signal)
        if weekday:
            sigma = pm.HalfNormal("weekday_sigma", 0.05)
            effect = Seasonal("weekday", 7, sigma, init_sigma=1, dims="date")
            # The effects sum to 0, so their exponentials average above 1. That is part of R.
            week = model["weekday_state"]
            average = (pt.exp(week).sum(axis=1) + pt.exp(-week.sum(axis=1))) / 7
            pm.Deterministic("weekday_factor", pt.exp(effect) / average, dims="date")
            R, signal = R * average[by_date], signal + effect[by_date]
        pm.Deterministic("R", R, dims=dims)
        infectors = _infectors(pt.concatenate([earlier, counts]), weights, shares, imports)
        pm.NegativeBinomial(
            "cases", pt.exp(signal) * infectors, dispersion(), observed=counts, dims=dims
        )
    return model
