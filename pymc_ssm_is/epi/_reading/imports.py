"""Imported cases, by their day of infection."""

import numpy as np
import pandas as pd

from ..._arrays import Array
from .tables import WEEK

#: The steps of the deconvolution. More would sharpen only noise, which the generation time blurs.
_STEPS = 20
#: A day of whose infections less than about this share is reported keeps to its first guess.
_LEAST_SEEN = 0.1


def _infected(reported: Array, delays: Array, known: Array) -> Array:
    """Do `by_infection` for one region, by the iteration of Richardson and Lucy."""
    weeks = pd.DataFrame({"reported": reported, "known": known}).rolling(WEEK, 1, center=True).sum()
    level = (weeks["reported"] / weeks["known"].where(weeks["known"] > 0)).ffill().fillna(0.0)
    mean = round(float(delays @ np.arange(delays.size)))
    infected = np.pad(level.to_numpy(), (delays.size - 1 - mean, mean), mode="edge")
    seen = np.correlate(known, delays, "full")
    for _ in range(_STEPS):
        expected = np.convolve(infected, delays, "valid")
        ratios = reported / np.where(expected > 0, expected, np.inf)
        infected *= (np.correlate(ratios, delays, "full") + _LEAST_SEEN) / (seen + _LEAST_SEEN)
    return infected


def by_infection(reported: Array, delays: Array, known: Array | None) -> Array:
    """Return the infections behind reports (days, regions), from the longest delay before them on.

    `known` is the share of each day's reports that has come in. The latest infections are not
    reported yet, and go on at the last level.
    """
    if delays.size == 1 and known is None:
        return reported
    known = np.ones(len(reported)) if known is None else known
    return np.stack([_infected(x, delays, known) for x in reported.T], axis=1)
