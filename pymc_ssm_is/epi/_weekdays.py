"""Fixed effects of the day of the week."""

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.graph import Variable

from .._processes.structural import Seasonal
from ._reading.tables import WEEK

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
    """Return the place in `WEEKDAYS` of the first day. Whole numbers count as days from a Monday."""
    return int(days[0].day_of_week if isinstance(days, pd.DatetimeIndex) else days[0] % WEEK)
