"""`epi.renewal` on simulated epidemics, and `epi.nowcast` on a real table of reports.

    python benchmarks/epidemics.py accuracy [repeats]
    python benchmarks/epidemics.py speed
    python benchmarks/epidemics.py nowcast TABLE.csv

The table has the columns reference_date, report_date and count, and complete rows.
"""

import logging
import sys
import warnings

import numpy as np
import pandas as pd
import structured
from tools import header, one_core, row, timed

import pymc_ssm_is as ssm
from pymc_ssm_is import epi

GENERATION, DELAY = epi.lags(4.7, 2.9), epi.lags(7, 3.5, first=0)
TRUNCATION = np.array([0.2, 0.3, 0.2, 0.15, 0.1, 0.05])
WEEKDAYS = np.array([1.0, 1.2, 1.25, 1.15, 1.1, 0.75, 0.55])
#: The days that are simulated before the first report, and those at each end that are not judged.
BEFORE, END = 40, 14
QUIET = {"random_seed": 1, "progressbar": False}


def waves(days, rng):
    return 0.25 * np.sin(2 * np.pi * (days / rng.uniform(60, 110) + rng.random()))


def turns(days, rng):
    """Level spells, with a change over ten days between them."""
    starts = np.arange(rng.uniform(10, 40), days[-1], 40)
    levels = rng.uniform(0.05, 0.25, starts.size + 1) * (-1.0) ** np.arange(starts.size + 1)
    return np.interp(days, np.c_[starts, starts + 10].ravel(), levels.repeat(2)[1:-1])


def epidemic(log_R, seed, length=140, delay=None):
    """Return R and the counts, which are negative binomial around latent infections."""
    rng = np.random.default_rng(seed)
    R = np.exp(log_R(np.arange(-BEFORE, length), rng))
    infections = [1.0] * len(GENERATION)
    for r in R:
        infections.append(r * GENERATION.to_numpy()[::-1] @ infections[-len(GENERATION) :])
    mean = np.convolve(infections, [1] if delay is None else delay)[: len(infections)][-length:]
    mean *= 500 / np.exp(np.log(mean).mean()) * np.resize(WEEKDAYS, length)
    dates = pd.date_range("2024-01-01", periods=length)
    return pd.Series(R[BEFORE:], dates), pd.Series(
        rng.negative_binomial(40, 40 / (40 + mean)), dates
    )


def with_holes(cases, rng):
    return cases[rng.random(len(cases)) > 0.15], {}


def with_weekend_zeros(cases, rng):
    is_open = cases.index.day_of_week < 5
    return cases.cumsum()[is_open].diff().fillna(cases).reindex(cases.index, fill_value=0), {}


def truncated(cases, rng):
    known = np.r_[np.ones(len(cases) - TRUNCATION.size), TRUNCATION.cumsum()[::-1].clip(max=1)]
    return pd.Series(rng.binomial(cases, known), cases.index), {"truncation": TRUNCATION}


def by_week(cases, rng):
    return cases.resample("W").sum(), {}


REPORTING = {
    "holes": (with_holes, None),
    "weekend zeros": (with_weekend_zeros, None),
    "delay and truncation": (truncated, DELAY),
    "weekly totals": (by_week, None),
}


def accuracy(repeats="10"):
    header("R", "Reports", "mean error", "largest error, median over repeats", "90% coverage")
    for log_R in (waves, turns):
        for name, (spoil, delay) in REPORTING.items():
            found = []
            for seed in range(int(repeats)):
                R, cases = epidemic(log_R, seed, delay=delay)
                cases, options = spoil(cases, np.random.default_rng(seed))
                model = epi.renewal(cases, GENERATION, delay=delay, **options)
                draws = ssm.sample(250, model=model, chains=2, var_names=["R"], **QUIET).posterior[
                    "R"
                ]
                bands = draws.quantile([0.05, 0.5, 0.95], ["chain", "draw"]).to_pandas().T[END:-END]
                (low, median, high), truth = bands.to_numpy().T, R[bands.index].to_numpy()
                errors = abs(median - truth)
                found.append(
                    [errors.mean(), errors.max(), np.mean((low <= truth) & (truth <= high))]
                )
            mean, largest, covered = np.transpose(found)
            row(log_R.__name__, name, mean.mean(), np.median(largest), covered.mean())


def speed():
    _, cases = epidemic(waves, 0, 180, DELAY)
    structured.beside_nutpie({"180 days": lambda: epi.renewal(cases, GENERATION, delay=DELAY)})


def chain_ladder(triangle):
    totals = triangle.cumsum(axis=1, skipna=False).to_numpy(copy=True)
    for delay in range(1, totals.shape[1]):
        is_seen = ~np.isnan(totals[:, delay])
        factor = totals[is_seen, delay].sum() / totals[is_seen, delay - 1].sum()
        totals[~is_seen, delay] = factor * totals[~is_seen, delay - 1]
    return totals[:, -1]


def nowcast(path):
    table = pd.read_csv(path, parse_dates=["reference_date", "report_date"])
    delays = (table["report_date"] - table["reference_date"]).dt.days
    header("Delays", "mean absolute error", "a chain ladder's", "ratio", "90% coverage", "seconds")
    for count in (8, 20, delays.max() + 1):
        own = table[delays < count]
        truth = own.groupby("reference_date")["count"].sum()
        found = []
        for today in pd.date_range(end=truth.index[-1], periods=10, freq="5D"):
            triangle = epi.reporting_triangle(own, today, count="count")[-60:]
            with epi.nowcast(triangle), one_core():
                result, seconds = timed(
                    ssm.sample, 500, chains=2, cores=1, var_names=["total"], **QUIET
                )
            totals = result.posterior["total"][..., -7:]
            low, median, high = totals.quantile([0.05, 0.5, 0.95], ["chain", "draw"]).to_numpy()
            final = truth[triangle.index[-7:]].to_numpy()
            errors = [abs(x - final).mean() for x in (median, chain_ladder(triangle)[-7:])]
            found.append([*errors, np.mean((low <= final) & (final <= high)), seconds])
        ours, theirs, covered, seconds = np.transpose(found)
        row(
            count,
            ours.mean(),
            theirs.mean(),
            ours.sum() / theirs.sum(),
            covered.mean(),
            np.median(seconds),
        )


if __name__ == "__main__":
    logging.getLogger("pymc").setLevel(logging.ERROR)
    warnings.simplefilter("always", ssm.ReliabilityWarning)
    {"accuracy": accuracy, "speed": speed, "nowcast": nowcast}[sys.argv[1]](*sys.argv[2:])
