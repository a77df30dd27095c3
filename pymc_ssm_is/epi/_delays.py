"""Models of a reporting triangle: counts by date and by the delay with which they came in."""

import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.exceptions import ImputationWarning
from pytensor.graph import Variable

from .._errors import ModelError
from .._processes.structural import LocalLevel, LocalLinearTrend, Seasonal
from . import _tables

#: Delays that may each drift by themselves. The work grows as the fourth power of their number.
_MOST_FREE = 8
#: Delays in all. Each is written out in the compiled density, and has a hyperparameter.
_MOST_DELAYS = 32
_CELLS, _SPLITS = ("date", "delay"), ("split", "date")


def _model(triangle: pd.DataFrame, most: int) -> pm.Model:
    """Return an empty model with the dims of a triangle. A split parts one delay from the rest."""
    if triangle.shape[1] > most:
        raise ModelError(
            f"`triangle` has {triangle.shape[1]} delays, above the limit of {most}. Add the longer "
            "ones up into one column."
        )
    return pm.Model(
        coords={"date": triangle.index, "delay": triangle.columns, "split": triangle.columns[:-1]}
    )


def _observe(triangle: pd.DataFrame, rates: Variable) -> None:
    """Add the counts, and each date's total with what is missing drawn."""
    with warnings.catch_warnings(), np.errstate(invalid="ignore"):
        warnings.simplefilter("ignore", ImputationWarning)
        reported = pm.Poisson("reported", rates, observed=triangle.to_numpy(), dims=_CELLS)
    pm.Deterministic("total", reported.sum(axis=1), dims="date")


def reporting_delays(triangle: pd.DataFrame) -> pm.Model:
    """Return a model that frees daily counts of reporting delays and weekday effects.

    A day's expected total is `incidence` times `weekday_factor` times `daily_factor`, which is
    independent noise of mean 1. The log of `growth`, the factor from that day's `incidence` to the
    next, is a random walk. The total splits over the delays by a softmax, whose logits are random
    walks with weekday effects of their own.

    Parameters
    ----------
    triangle : DataFrame
        The new reports for each date (row) at each delay (column), of which there are at most 8.
        NaN, or a skipped date, is unknown.

    Returns
    -------
    pm.Model
        With the hyperparameters `growth_sigma`, `weekday_sigma`, `daily_sigma`, `delay_sigma` and
        `delay_weekday_sigma`, the Deterministics above, `share` and `total`, and the observed
        `reported`.

    Examples
    --------
    >>> triangle = ssm.epi.reporting_triangle(ssm.datasets.hus(), max_delay=3)
    >>> ssm.epi.reporting_delays(triangle).named_vars_to_dims["incidence"]
    ('date',)
    """
    triangle = _tables.triangle_of(triangle)
    if not _tables.is_daily(triangle.index):
        raise ModelError("`triangle` must have a row per day. For other steps, use `nowcast`.")
    with _model(triangle, _MOST_FREE) as model:
        sigma = pm.HalfNormal("growth_sigma", 0.05)
        trend = LocalLinearTrend("trend", 0, sigma, init_sigma=[5, 0.2], dims="date")
        pm.Deterministic("incidence", pt.exp(trend), dims="date")
        pm.Deterministic("growth", pt.exp(model["trend_state"][:, 1]), dims="date")
        weekday = Seasonal(
            "weekday", 7, pm.HalfNormal("weekday_sigma", 0.1), init_sigma=1, dims="date"
        )
        pm.Deterministic("weekday_factor", pt.exp(weekday), dims="date")
        sigma = pm.HalfNormal("daily_sigma", 0.2)
        daily = pm.Normal("daily", -(sigma**2) / 2, sigma, dims="date")
        pm.Deterministic("daily_factor", pt.exp(daily), dims="date")

        logits = LocalLevel(
            "delay_level", pm.HalfNormal("delay_sigma", 0.3), init_sigma=1, dims=_SPLITS
        )
        sigma = pm.HalfNormal("delay_weekday_sigma", 1)
        logits += Seasonal("delay_weekday", 7, sigma, init_sigma=1, dims=_SPLITS)
        odds = [pt.exp(logits[k]) for k in range(triangle.shape[1] - 1)]
        log_sum = pt.log(pt.add(1, *odds))
        logs = [*(pt.log(x) - log_sum for x in odds), -log_sum]
        share = pm.Deterministic("share", pt.exp(pt.stack(logs, axis=1)), dims=_CELLS)
        _observe(triangle, pt.exp(trend + weekday + daily)[:, None] * share)
    return model


def _hazards(count: int, weekday: bool) -> list[tuple[Variable, Variable | float]]:
    """Return the logit of each delay's hazard, as a latent part and the rest."""
    even = -np.log(np.arange(count, 0, -1))  # those of equal shares
    sigma = pm.HalfNormal("hazard_sigma", 0.1)
    if count < _MOST_FREE:
        levels = LocalLevel("hazard", sigma, even, 2, dims=_SPLITS)
        parts = [(levels[k], 0.0) for k in range(count)]
    else:
        drift = LocalLevel("hazard", sigma, 0, 0, dims="date")
        base = pm.Normal("hazard_start", even, 1.5, dims="split")
        parts = [(drift, base[k]) for k in range(count)]
    if weekday:
        sigma = pm.HalfNormal("weekday_sigma", 0.05)
        for k, (latent, rest) in enumerate(parts[:2]):
            parts[k] = (latent + Seasonal(f"weekday{k}", 7, sigma, init_sigma=1, dims="date"), rest)
    return parts


def nowcast(
    triangle: pd.DataFrame, cases: pd.Series | None = None, *, weekday: bool = False
) -> pm.Model:
    """Return a model of each date's final `total`, of which only a part is reported so far.

    The log of the expected total, or of its ratio to `cases`, has a slope that is a random walk.
    What is still unreported comes in at each delay with some probability, the hazard, whose logit
    is a random walk too. With more than 8 delays the hazards drift together, and their starting
    values are hyperparameters: then use `sample`, or `fit` with objective="posterior".

    Parameters
    ----------
    triangle : DataFrame
        The new reports for each date (row) at each delay (column), of which there are at most 32.
        NaN, or a skipped date, is not yet reported.
    cases : Series, optional
        A denominator by date, as cases are for hospitalisations.
    weekday : bool
        Whether the first two hazards have weekday effects.

    Returns
    -------
    pm.Model
        With the Deterministics `total`, `expected` and `share`, with `cases` also `probability`,
        and the observed `reported`.

    Examples
    --------
    >>> triangle = ssm.epi.reporting_triangle(ssm.datasets.hus(), "2011-06-01", max_delay=5)
    >>> ssm.epi.nowcast(triangle).named_vars_to_dims["total"]
    ('date',)
    """
    triangle = _tables.triangle_of(triangle)
    denominator = None if cases is None else _tables.cases_for(triangle, cases)
    if weekday:
        _tables.check_daily("triangle", triangle.index)
    with _model(triangle, _MOST_DELAYS) as model:
        sigma = pm.HalfNormal("trend_sigma", 0.1)
        expected = pt.exp(LocalLinearTrend("trend", 0, sigma, init_sigma=[10, 0.5], dims="date"))
        if denominator is not None:
            probability = pm.Deterministic("probability", expected, dims="date")
            expected = pm.Data("cases", denominator.to_numpy(), dims="date") * probability
        expected = pm.Deterministic("expected", expected, dims="date")
        waiting = 0.0  # the log of the share that is not yet reported
        logs = []
        for latent, rest in _hazards(triangle.shape[1] - 1, weekday):
            odds = pt.exp(latent) * pt.exp(rest)  # so that hazards with one drift read one signal
            waiting = waiting - pt.log1p(odds)
            logs.append(waiting + pt.log(odds))
        share = pm.Deterministic("share", pt.exp(pt.stack([*logs, waiting], axis=1)), dims=_CELLS)
        _observe(triangle, expected[:, None] * share)
    return model
