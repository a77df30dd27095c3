"""The final counts of a reporting triangle.

The log of a cell's mean is linear in all the latents. So a cell is one signal, and the work grows
in proportion to the number of delays.
"""

from typing import Literal

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable
from scipy import special

from .._arrays import Array
from .._errors import ModelError
from .._hints import Hints, give_hints
from .._processes.structural import LocalLevel, LocalLinearTrend, Seasonal
from ._parts.families import dispersion, observe
from ._parts.weekdays import FEWEST_DAYS, week_from, weekday_effect
from ._reading import tables, triangles
from ._reading.tables import WEEK

CELLS, SPLITS = ("date", "delay"), ("split", "date")
#: Up to so many delays, each hazard drifts by itself.
_MOST_FREE = 8
#: Beyond that they drift in so many bands, evenly spaced in the log of the delay, with this
#: multiple of the common step. That is no hyperparameter, since a triangle hardly shows its latest
#: tail.
_BANDS, _BAND_STEP = 4, 1.5


def triangle_model(triangle: pd.DataFrame) -> pm.Model:
    """Return an empty model with the dims of a triangle. A split parts one delay from the rest."""
    return pm.Model(
        coords={"date": triangle.index, "delay": triangle.columns, "split": triangle.columns[:-1]}
    )


def observe_cells(triangle: pd.DataFrame, rates: Variable, alpha: Variable | None) -> None:
    """Add the counts, and each date's total with what is missing drawn."""
    reported = observe("reported", rates, alpha, triangle.to_numpy(), CELLS)
    pm.Deterministic("total", reported.sum(axis=1), dims="date")


def _usual_hazards(triangle: pd.DataFrame) -> Array:
    """Return the hazards of a chain ladder, with half a report added to each delay."""
    so_far = triangle.cumsum(axis=1, skipna=False).shift(axis=1)
    both = triangle.notna() & so_far.notna()
    ratios = ((triangle[both].sum() + 0.5) / (so_far[both].sum() + 0.5)).to_numpy()[1:]
    shares = np.diff(np.r_[0, 1, np.cumprod(1 + np.where(both.any()[1:], ratios, 1 / len(ratios)))])
    return np.asarray(shares / shares[::-1].cumsum()[::-1])[:-1]


def _drifts(common: Variable, sigma: Variable, shares: Array) -> Variable:
    """Return how the log shares of many delays drift: all earlier or later, and in a few bands.

    Without the bands, the first delays would seem to tell how long the unseen tail is.
    """
    places = np.log1p(np.arange(shares.size))
    knots = np.linspace(0, places[-1], _BANDS)
    hats = np.array([np.interp(places, knots, x) for x in np.eye(_BANDS)])
    pm.modelcontext(None).add_coord("band", np.expm1(knots).round(1))
    bands = LocalLevel("delay_band", _BAND_STEP * sigma, 0, 0, dims=("band", "date"))
    # The slopes of the log shares, if the odds of being reported by each delay all rise alike.
    earlier = 1 + shares - 2 * shares.cumsum()
    return common[:, None] * earlier + bands.T @ (hats - (hats @ shares)[:, None])


def _usual_log_shares(hazards: Array) -> Array:
    return np.asarray(np.r_[np.log(hazards), 0] + np.r_[0, np.log1p(-hazards).cumsum()])


def _dispersions(triangle: pd.DataFrame) -> Variable:
    """Return the `alpha` of each delay, which goes with its usual share as in a Dirichlet's law.

    With one `alpha` for all, the batches in which late reports come would make the first ones look
    as noisy, and the trend would overrule those. A week's large counts show batches beyond that
    law, so they get a higher power. For daily rows that gains nothing, at ten times the cost.
    """
    log_shares = _usual_log_shares(_usual_hazards(triangle))
    power = 1.0
    if tables.is_weekly(triangle.index):
        power += give_hints(pm.HalfNormal("late_noise", 0.3), Hints(limit=0.0, default=0.0))
    return dispersion(is_added=True) * pt.exp(power * (log_shares - log_shares.max()))


def _log_shares(triangle: pd.DataFrame, drifting_weekdays: bool) -> Variable:
    """Return the log share of each cell, to first order in its hazards' logits."""
    usual = _usual_hazards(triangle)
    count = usual.size
    log_shares = _usual_log_shares(usual)
    # By split and delay. A higher hazard adds to its own delay, and takes from all later ones.
    slopes = np.eye(count, count + 1) - np.triu(np.ones((count, count + 1))) * usual[:, None]

    even = -np.log(np.arange(count, 0, -1))  # the logits of equal shares
    sigma = pm.HalfNormal("hazard_sigma", 0.1)
    if count < _MOST_FREE:
        changes = LocalLevel("hazard", sigma, even, 2, dims=SPLITS).T @ slopes
    else:
        drift = LocalLevel("hazard", sigma, 0, 0, dims="date")
        start = pm.Normal("hazard_start", even, 1.5, dims="split")
        changes = start @ slopes + _drifts(drift, sigma, np.exp(log_shares))
    if drifting_weekdays:
        sigma = pm.HalfNormal("weekday_sigma", 0.05)
        for k, own in enumerate(slopes[:2]):
            changes += (
                Seasonal(f"weekday{k}", WEEK, sigma, init_sigma=1, dims="date")[:, None] * own
            )
    return changes + (log_shares - special.logit(usual) @ slopes)


def _calendar(delays: int) -> Variable:
    """Return each cell's effects of the weekdays of its event and of its report."""
    total = weekday_effect("event_weekday", 0.5, ("date",))[:, None]
    lags = np.arange(delays)
    # The first reports of a case come from other hands than the late ones, on other weekdays.
    for name, sd, weights in (("report_weekday", 0.5, 1.0), ("early_weekday", 0.3, 0.5**lags)):
        weekday_effect(name, sd, ("date",))
        state, loadings = week_from(name)
        total = total + state @ (loadings[:, lags % WEEK] * weights)
    return total


def nowcast(
    triangle: pd.DataFrame,
    cases: pd.Series | None = None,
    *,
    weekday: bool = False,
    calendar: bool | Literal["auto"] = "auto",
) -> pm.Model:
    """Return a model of each date's final `total`, of which only a part is reported so far.

    The log of the expected total, or of its ratio to `cases`, is a trend whose slope is a random
    walk, plus `daily` noise. What is still unreported comes in at each delay with some probability,
    the hazard, whose logit is a random walk too. The weekday of the event and that of the report
    each multiply a cell's mean, and the cells are negative binomial. The `dispersion` is that of
    the largest delay. Another has that times its relative share, which for weekly rows is raised to
    the power 1 + `late_noise`.

    The hazards act to first order, around those of a chain ladder. With more than 8 delays they
    drift together and in four bands, and their starting values are hyperparameters: then use
    `sample`, or `fit` with objective="posterior".

    Parameters
    ----------
    triangle : DataFrame
        The new reports for each date (row) at each delay (column), by day or by week. NaN, or a
        skipped date, is not yet reported.
    cases : Series, optional
        A denominator by date, as cases are for hospitalisations.
    weekday : bool
        Whether the first two hazards have weekday effects of their own, which drift.
    calendar : bool or "auto"
        Whether the weekdays of event and report have fixed effects. "auto" means yes, for daily
        rows over at least three weeks.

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
    triangle = triangles.triangle_of(triangle)
    denominator = None if cases is None else triangles.cases_for(triangle, cases)
    is_daily = tables.is_daily(triangle.index)
    if calendar == "auto":
        calendar = is_daily and len(triangle) >= FEWEST_DAYS
    if calendar not in (True, False) or (calendar and not is_daily):
        raise ModelError("`calendar` must be False or 'auto', or for daily rows True.")
    if weekday:
        tables.check_daily("triangle", triangle.index)
    with triangle_model(triangle) as model:
        scale = np.sqrt(WEEK) if tables.is_weekly(triangle.index) else 1.0  # as of a random walk
        sigma = pm.HalfNormal("trend_sigma", 0.1 * scale)
        level = LocalLinearTrend("trend", 0, sigma, init_sigma=[10, 0.5], dims="date")
        sigma = give_hints(pm.Gamma("daily_sigma", 2, 20 / scale), Hints(limit=0.0, default=0.0))
        level += sigma * pm.Normal("daily", dims="date")
        logs = level[:, None] + _log_shares(triangle, weekday)
        if calendar:
            logs += _calendar(triangle.shape[1])
        rates = pt.exp(logs)
        expected = rates.sum(axis=1)
        pm.Deterministic("share", rates / expected[:, None], dims=CELLS)
        if denominator is not None:
            sizes = pm.Data("cases", denominator.to_numpy(), dims="date")
            expected = sizes * pm.Deterministic("probability", expected, dims="date")
            rates = sizes[:, None] * rates
        pm.Deterministic("expected", expected, dims="date")
        observe_cells(triangle, rates, _dispersions(triangle))
    return model
