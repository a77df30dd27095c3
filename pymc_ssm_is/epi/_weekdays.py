"""Fixed effects of the day of the week, as processes, so that they are integrated out."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable

from .._processes.structural import Seasonal
from ._reading.tables import WEEK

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


def weekday_factor(by_region: tuple[str, ...]) -> Variable:
    """Return factors of mean 1, by date or by date and region."""
    effect = weekday_effect("weekday_effect", 0.5, (*by_region, "date"))
    state, loadings = week_from("weekday_effect")
    mean = pt.exp(state[..., 0, :] @ loadings).mean(axis=-1)
    return pm.Deterministic("weekday_factor", pt.exp(effect).T / mean, dims=("date", *by_region))
