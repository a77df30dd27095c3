"""Daily counts, freed of reporting delays and weekday effects."""

import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from .._errors import ModelError
from .._processes.structural import LocalLevel, LocalLinearTrend, Seasonal
from ._nowcast import CELLS, SPLITS, observe_cells, triangle_model
from ._reading import tables, triangles

#: Each delay is a signal of every cell, and the work grows as the fourth power of their number.
_MOST_DELAYS = 8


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
    triangle = triangles.triangle_of(triangle)
    if not tables.is_daily(triangle.index):
        raise ModelError("`triangle` must have a row per day. For other steps, use `nowcast`.")
    if triangle.shape[1] > _MOST_DELAYS:
        raise ModelError(
            f"`triangle` has {triangle.shape[1]} delays, above the limit of {_MOST_DELAYS}. Use "
            "`nowcast`, which has none."
        )
    with triangle_model(triangle) as model:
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
            "delay_level", pm.HalfNormal("delay_sigma", 0.3), init_sigma=1, dims=SPLITS
        )
        sigma = pm.HalfNormal("delay_weekday_sigma", 1)
        logits += Seasonal("delay_weekday", 7, sigma, init_sigma=1, dims=SPLITS)
        odds = [pt.exp(logits[k]) for k in range(triangle.shape[1] - 1)]
        log_sum = pt.log(pt.add(1, *odds))
        logs = [*(pt.log(x) - log_sum for x in odds), -log_sum]
        share = pm.Deterministic("share", pt.exp(pt.stack(logs, axis=1)), dims=CELLS)
        observe_cells(triangle, pt.exp(trend + weekday + daily)[:, None] * share, None)
    return model
