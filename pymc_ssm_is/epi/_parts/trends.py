"""The log of the reproduction number, as a smooth stationary process."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable

from ..._hints import Hints, give_hints
from .priors import Priors

#: The root is exp(-_SPEED / timescale). The correlation then falls to a half in 1.8 timescales.
_SPEED = 1.3
#: The timescale of parameters that name none, in days.
_USUAL_TIMESCALE = 20.0
#: The sd of the log of each prior here, which spans a factor of 4 to either side. None reaches 0,
#: where R would be the same at all times, and its timescale would mean nothing.
_LOG_SD = 0.7


def smooth_process(name: str, sd: Variable, timescale: Variable, dims: tuple[str, ...]) -> Variable:
    """Return a stationary AR(3) with a triple root. Time is the last dim.

    With a double root the bands are far too wide where R is smooth, and with four they are too
    narrow where it turns.
    """
    root = pt.exp(-_SPEED / timescale)
    square = root**2
    # The first two partial autocorrelations, and the sd of a value given the 1, 2 and 3 before.
    first = 3 * root * (1 + square) / (1 + 4 * square + square**2)
    second = -3 * square / (1 + square + square**2)
    given_one = pt.sqrt(1 - first**2)
    given_two = given_one * pt.sqrt(1 - second**2)
    given_three = given_two * pt.sqrt(1 - square**3)

    slope = first * (1 - second)
    factor = pt.stack(
        [
            [1.0, 0.0, 0.0],
            [first, given_one, 0.0],
            [slope * first + second, slope * given_one, given_two],
        ]
    )
    start = pm.MvNormal.dist(np.zeros(3), chol=sd * factor)
    rho = pt.stack([3 * root, -3 * square, root**3])
    return pm.AR(name, rho, sd * given_three, init_dist=start, ar_order=3, dims=dims)


def log_reproduction_number(priors: Priors, has_regions: bool) -> Variable:
    """Return log R by date, or by date and region."""
    timescale = priors.add("timescale", pm.LogNormal.dist(np.log(9), _LOG_SD))
    give_hints(timescale, Hints(default=_USUAL_TIMESCALE))
    sd = priors.add("trend_sigma", pm.LogNormal.dist(np.log(0.5), _LOG_SD))
    trend = smooth_process("trend", sd, timescale, ("date",))
    if not has_regions:
        return trend
    sd = priors.add("regional_sigma", pm.HalfNormal.dist(0.3))
    return trend[:, None] + smooth_process("regional", sd, timescale, ("region", "date")).T
