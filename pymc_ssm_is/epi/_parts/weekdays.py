"""Fixed effects of the day of the week, and of holidays."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable

from ..._arrays import Ints
from ..._errors import ModelError, warn
from ..._hints import Hints, give_hints
from ..._processes.structural import Seasonal
from ..._types import Labels
from .._reading.dates import are_counters, as_dates
from .._reading.tables import WEEK
from .priors import Priors

WEEKDAYS = ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"]
#: With fewer days than this, a pattern cannot be told from noise.
FEWEST_DAYS = 3 * WEEK
#: Three waves span every pattern that sums to 0, and their prior treats all days alike.
_WAVES = 3


def weekday_effect(name: str, sd: float, dims: tuple[str, ...]) -> Variable:
    """Return effects with this sd that repeat each week and sum to 0. Time is the last dim."""
    return Seasonal(name, WEEK, harmonics=_WAVES, init_sigma=sd / np.sqrt(_WAVES), dims=dims)


def week_from(name: str) -> tuple[Variable, Variable]:
    """Return a `weekday_effect`'s state, and the matrix from that to the effects of a week on."""
    angles = 2 * np.pi * np.outer(1 + np.arange(_WAVES), np.arange(WEEK)) / WEEK
    loadings = np.stack([np.cos(angles), np.sin(angles)], axis=1).reshape(-1, WEEK)
    return pm.modelcontext(None)[f"{name}_state"], loadings


def first_weekday(days: pd.Index) -> int:
    """Return the first day's place in `WEEKDAYS`. Whole numbers count as days from a Monday."""
    return int(days[0].day_of_week if isinstance(days, pd.DatetimeIndex) else days[0] % WEEK)


def _owners(weekdays: Ints, counted_at: Ints) -> Ints:
    """Return for each weekday the one whose effect it has.

    Days that are always counted together have one effect, since only their sum could be known.
    """
    is_counted = counted_at >= 0
    covered = np.bincount(counted_at[is_counted], minlength=counted_at.size)
    is_alone = (counted_at == np.arange(counted_at.size)) & (covered == 1)
    owners = np.arange(WEEK)
    for day in range(WEEK):
        later = counted_at[is_counted & ~is_alone & (weekdays == day)]
        if later.size and not is_alone[weekdays == day].any():
            owners[day] = np.bincount(weekdays[later]).argmax()
    return owners


def reporting_factors(
    days: pd.Index, counted_at: Ints, by_region: tuple[str, ...]
) -> tuple[Variable, Variable]:
    """Add `weekday_factor`, of mean 1. Return each day's factor times a unit, and that unit."""
    pm.modelcontext(None).add_coord("weekday", WEEKDAYS)
    effects = pm.ZeroSumNormal("weekday_effect", 0.5, dims=(*by_region, "weekday"))
    give_hints(effects, Hints(is_latent=True))
    weekdays = (first_weekday(days) + np.arange(len(days))) % WEEK
    owners = np.stack([_owners(weekdays, x) for x in counted_at.T], axis=1)
    # By weekday, region and effect. Centred on the days that count, they leave the level alone.
    picks = np.eye(WEEK)[owners]
    is_counted = np.stack(
        [np.isin(np.arange(WEEK), weekdays[x >= 0]) for x in counted_at.T], axis=1
    )
    picks -= (picks * is_counted[..., None]).sum(axis=0) / np.maximum(is_counted.sum(axis=0), 1)[
        :, None
    ]
    factors = pt.exp(((picks if by_region else picks[:, 0]) * effects).sum(axis=-1))
    unit = factors.mean(axis=0)
    pm.Deterministic("weekday_factor", factors / unit, dims=("weekday", *by_region))
    return factors[(first_weekday(days) + pt.arange(len(days))) % WEEK], unit


def holiday_factors(priors: Priors, holidays: Labels, days: pd.Index) -> Variable:
    """Add `holiday_factor`. Return each day's factor, which goes on into a forecast."""
    labels = pd.Index(
        [holidays] if isinstance(holidays, str) or not np.iterable(holidays) else [*holidays]
    )
    if labels.empty:
        places = np.zeros(0, dtype=int)
    elif isinstance(days, pd.DatetimeIndex):
        places = (as_dates("holidays", labels).normalize() - days[0]).days.to_numpy()
    elif are_counters(labels):
        places = labels.to_numpy(dtype=int) - days[0]
    else:
        raise ModelError("`holidays` must be whole numbers, as the days of `cases` are.")
    if places.size and places.max() < 0:
        warn("All `holidays` lie before the first date of `cases`. Check their year.")
    effect = priors.add("log_holiday_factor", pm.Normal.dist(-0.5, 1))
    give_hints(effect, Hints(is_latent=True))
    pm.Deterministic("holiday_factor", pt.exp(effect))
    return pt.exp(effect * pt.eq(pt.arange(len(days))[:, None], places).any(axis=1))
