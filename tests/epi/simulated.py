"""Epidemics and reporting triangles with a known truth."""

import numpy as np
import pandas as pd

from pymc_ssm_is import epi

GENERATION = epi.lags(4.7, 2.9, last=14)
WEEKDAYS = np.array([1.0, 1.2, 1.25, 1.15, 1.1, 0.75, 0.55])
DAYS = pd.date_range("2024-01-01", periods=84)
#: From 40 days before the first report.
LONG_R = np.exp(0.25 * np.sin(np.arange(-40, len(DAYS)) / 13))
R = pd.Series(LONG_R[40:], DAYS)


def expected(R=LONG_R, delay=(1,), level=500):
    infections = [1.0] * len(GENERATION)
    for r in R:
        infections.append(r * GENERATION.to_numpy()[::-1] @ infections[-len(GENERATION) :])
    mean = np.convolve(infections, delay)[: len(infections)][-len(DAYS) :]
    return pd.Series(level * mean / mean.mean() * np.resize(WEEKDAYS, len(DAYS)), DAYS)


def reports(seed=0, **options):
    mean = expected(**options)
    return pd.Series(np.random.default_rng(seed).negative_binomial(60, 60 / (60 + mean)), DAYS)


def made_up(cases, is_closed):
    """Return the cases with zeros on the closed days, which the next open day makes up."""
    totals = cases.cumsum()[~np.asarray(is_closed)]
    return totals.diff().fillna(totals).reindex(cases.index, fill_value=0)


def cells(delays, seed=0, length=56):
    """Return a whole triangle, with strong weekday effects of the event and of the report."""
    rng = np.random.default_rng(seed)
    day, delay = np.indices((length, delays))
    shares = 0.5 ** (4 * delay / delays)
    mean = 400 * np.exp(0.3 * np.sin(day / 15)) * shares / shares[0].sum()
    mean *= WEEKDAYS[day % 7] * WEEKDAYS[(day + delay + 1) % 7] ** 2
    return pd.DataFrame(rng.negative_binomial(40, 40 / (40 + mean)), DAYS[:length])


def unfinished(whole):
    return whole.where(np.add(*np.indices(whole.shape)) < len(whole))


def branching(R, weights, first, rng):
    """Return the infections of each day, which are Poisson given the earlier ones."""
    weights, cases = np.asarray(weights), [first]
    for r in R[1:]:
        cases.append(rng.poisson(r * weights[: len(cases)] @ cases[::-1][: len(weights)]))
    return pd.Series(cases)


def delayed(infections, delay, rng):
    """Return the reports of each day, if each infection has a delay of its own."""
    days = np.repeat(np.arange(len(infections)), infections)
    days += rng.choice(delay.index, days.size, p=delay)
    return pd.Series(np.bincount(days, minlength=len(infections))[: len(infections)])
