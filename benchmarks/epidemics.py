"""`epi.renewal` on simulated epidemics, and `epi.nowcast` on real tables of reports.

    python benchmarks/epidemics.py accuracy|bands|outbreaks [repeats]
    python benchmarks/epidemics.py speed|regions
    python benchmarks/epidemics.py nowcast TABLE.csv
    python benchmarks/epidemics.py weekly TRIANGLE.csv

The table has the columns reference_date, report_date and count, and complete rows. The triangle
has a column date, and one whose name starts with value_ for each delay in weeks. If it has strata,
the first is taken.
"""

import itertools
import logging
import sys
import warnings

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
from tools import header, one_core, row, timed

import pymc_ssm_is as ssm
from pymc_ssm_is import epi

GENERATION, DELAY = epi.lags(4.7, 2.9), epi.lags(7, 3.5, first=0)
TRUNCATION = np.array([0.2, 0.3, 0.2, 0.15, 0.1, 0.05])
WEEKDAYS = np.array([1.0, 1.2, 1.25, 1.15, 1.1, 0.75, 0.55])
#: The days that are simulated before the first report, and those at each end that are not judged.
BEFORE, END = 40, 10
WINDOWS = (3, 5, 7, 10, 14, 21)
QUIET = {"random_seed": 1, "progressbar": False}


def waves(days, rng):
    return 0.25 * np.sin(2 * np.pi * (days / rng.uniform(60, 110) + rng.random()))


def turns(days, rng):
    """Level spells, with a change over ten days between them."""
    starts = np.arange(rng.uniform(10, 40), days[-1], 40)
    levels = rng.uniform(0.05, 0.25, starts.size + 1) * (-1.0) ** np.arange(starts.size + 1)
    return np.interp(days, np.c_[starts, starts + 10].ravel(), levels.repeat(2)[1:-1])


def epidemic(log_R, seed, length=140, delay=None, level=500):
    """Return R and the counts, which are negative binomial around latent infections."""
    rng = np.random.default_rng(seed)
    R = np.exp(log_R(np.arange(-BEFORE, length), rng))
    infections = [1.0] * len(GENERATION)
    for r in R:
        infections.append(r * GENERATION.to_numpy()[::-1] @ infections[-len(GENERATION) :])
    mean = np.convolve(infections, [1] if delay is None else delay)[: len(infections)][-length:]
    mean *= level / np.exp(np.log(mean).mean()) * np.resize(WEEKDAYS, length)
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


def branching(R, generation, first, rng, clustering=None):
    """Return Poisson infections after the first ones. Infectiousness may be Gamma of this shape."""
    weights, cases, infectors = generation.to_numpy(), list(first), list(first)
    for r in R:
        cases.append(rng.poisson(r * weights[: len(cases)] @ infectors[::-1][: len(weights)]))
        infectors.append(
            rng.gamma(clustering * cases[-1]) / clustering if clustering else cases[-1]
        )
    return np.array(cases)


def reported(infections, delay, rng):
    days = np.repeat(np.arange(infections.size), infections)
    days += 0 if delay is None else rng.choice(delay.index, days.size, p=delay)
    return pd.Series(np.bincount(days, minlength=infections.size)[: infections.size])


def bands_of(model):
    """Return the 5%, 50% and 95% points of R by date."""
    short = {"chains": 2, "var_names": ["R"], "compute_convergence_checks": False}
    draws = ssm.sample(250, model=model, **short, **QUIET).posterior["R"]
    return draws.quantile([0.05, 0.5, 0.95], ["chain", "draw"]).to_pandas().T


def judged(bands, R):
    """Return the mean error, the largest, and the coverage."""
    (low, median, high), truth = bands.to_numpy().T, R[bands.index].to_numpy()
    errors = abs(median - truth)
    return errors.mean(), errors.max(), np.mean((low <= truth) & (truth <= high))


def accuracy(repeats="10"):
    header("R", "Reports", "mean error", "largest error, median over repeats", "90% coverage")
    for log_R in (waves, turns):
        for name, (spoil, delay) in REPORTING.items():
            found = []
            for seed in range(int(repeats)):
                R, cases = epidemic(log_R, seed, delay=delay)
                cases, options = spoil(cases, np.random.default_rng(seed))
                bands = bands_of(epi.renewal(cases, GENERATION, delay=delay, **options))
                found.append(judged(bands[END:-END], R))
            mean, largest, covered = np.transpose(found)
            row(log_R.__name__, name, mean.mean(), np.median(largest), covered.mean())


def by_chance(log_R, seed, delay, level):
    """Return R and the counts of a branching process that keeps near a level."""
    rng = np.random.default_rng(seed)
    R = np.exp(log_R(np.arange(-BEFORE, 140), rng))
    while True:
        start = np.full(len(GENERATION), rng.poisson(level * np.exp(rng.normal())))
        cases = reported(branching(R, GENERATION, start, rng), delay, rng)[-140:]
        if level / 2 < cases.median() < 2 * level:
            return pd.Series(R[BEFORE:]), cases.reset_index(drop=True)


def bands(repeats="20"):
    """Every other epidemic is reported with a delay."""
    header("Infections", "R", "cases a day", "mean error", "90% coverage")
    kinds = [("expected", epidemic, level) for level in (5, 50, 500)] + [("random", by_chance, 5)]
    for (name, simulate, level), log_R in itertools.product(kinds, (waves, turns)):
        found = []
        for seed in range(int(repeats)):
            delay = DELAY if seed % 2 else None
            R, cases = simulate(log_R, 1000 * level + seed, delay=delay, level=level)
            found.append(judged(bands_of(epi.renewal(cases, GENERATION, delay=delay))[END:-END], R))
        mean, _, covered = np.mean(found, axis=0)
        row(name, log_R.__name__, level, mean, covered)


def outbreak(generation, rng, clustering):
    """Return R and 30 to 300 infections. R falls from 1.5 to 3 to below 1, fast or slowly."""
    mean = generation @ generation.index
    while True:
        days = np.arange(int(mean * rng.uniform(9, 14)))
        turn = days.size * rng.uniform(0.3, 0.5) + np.array([0, mean * rng.uniform(0.2, 3)])
        R = np.interp(days, turn, [rng.uniform(1.5, 3), rng.uniform(0.3, 0.8)])
        infections = branching(R[1:], generation, [rng.integers(1, 5)], rng, clustering)
        if 30 <= infections.sum() <= 300:
            return pd.Series(R), infections


def outbreaks(repeats="20"):
    """The days from one generation after the first case to one after the last are judged.

    Cori's estimate is moved back by the mean delay. Its window is the best for the row.
    """
    header("Outbreaks", "mean error", "90% coverage", "Cori's", "Cori's, centred")
    kinds = {
        "generations of 4.7 days": (GENERATION, None, None),
        "of 12 days": (epi.lags(12, 4), None, None),
        "of 4.7, with superspreading": (GENERATION, None, 0.4),
        "of 4.7, with a delay": (GENERATION, DELAY, None),
    }
    for name, (generation, delay, clustering) in kinds.items():
        rng, ours, theirs = np.random.default_rng(0), [], []
        mean, shift = (0 if x is None else round(x @ x.index) for x in (generation, delay))
        for _ in range(int(repeats)):
            R, infections = outbreak(generation, rng, clustering)
            cases = reported(infections, delay, rng)
            days = slice(mean, min(np.flatnonzero(infections)[-1] + mean, len(R) - shift))
            ours.append(judged(bands_of(epi.renewal(cases, generation, delay=delay))[days], R))
            by_window = {x: epi.cori(cases, generation, window=x)["estimate"] for x in WINDOWS}
            theirs.append(
                [
                    [abs(x.shift(-shift - back).ffill() - R)[days].mean() for back in (0, k // 2)]
                    for k, x in by_window.items()
                ]
            )
        error, _, covered = np.mean(ours, axis=0)
        row(name, error, covered, *np.mean(theirs, axis=0).min(axis=0))


def seconds_for(cases, generation=GENERATION, delay=DELAY):
    model = epi.renewal(cases, generation, delay=delay)
    result, seconds = timed(ssm.sample, model=model, **QUIET)
    names = ["timescale", "trend_sigma", "dispersion"]
    ess = az.ess(result, var_names=names)
    return seconds, min(float(ess[x]) for x in names)


def speed():
    """The default `sample` on 180 days with a delay, once its kernels are compiled."""
    seconds_for(epidemic(waves, 0, 50, DELAY)[1])
    header("Cases a day", "seconds, median of 3", "the most", "ESS, median")
    priors = epi.lags(pm.Normal.dist(4.7, 0.5), 2.9), epi.lags(pm.Normal.dist(7, 1), 3.5, first=0)
    kinds = {level: (level, 0, ()) for level in (0.1, 0.5, 5, 50, 500, 50_000)}
    kinds |= {"50, after 60 zeros": (50, 60, ()), "500, with two uncertain means": (500, 0, priors)}
    for name, (level, zeros, lags) in kinds.items():
        found = []
        for seed in range(3):
            _, cases = epidemic((waves, turns)[seed % 2], seed, 180, DELAY, level)
            if zeros:  # and then a growth of 15% a day
                shares = np.minimum(1.15 ** (np.arange(180) - zeros) / level, 1)
                thinned = np.random.default_rng(seed).binomial(cases, shares)
                cases[:] = np.where(np.arange(180) < zeros, 0, thinned)
            found.append(seconds_for(cases, *lags))
        seconds, ess = np.transpose(found)
        row(str(name), np.median(seconds), seconds.max(), np.median(ess))


def regions():
    """100 days with a delay, and 50 to 500 cases a day in each region."""

    def log_R(days, rng):
        return 0.2 * np.sin(days / 14) + waves(days, rng) / 4

    levels = np.exp(np.random.default_rng(0).uniform(np.log(50), np.log(500), 50))
    table = pd.DataFrame({i: epidemic(log_R, i, 100, DELAY, x)[1] for i, x in enumerate(levels)})
    table = table.add_prefix("region ")
    ssm.sample(50, model=epi.renewal(table.iloc[:30, :2], GENERATION), **QUIET)
    header("Verb", "5 regions, seconds", "50", "ratio")
    for verb in (ssm.sample, ssm.fit):
        models = [epi.renewal(table.iloc[:, :n], GENERATION, delay=DELAY) for n in (5, 50)]
        few, many = (timed(verb, model=x, **QUIET)[1] for x in models)
        row(verb.__name__, few, many, many / few)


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


def weekly(path):
    """Nowcast the last three of 30 weeks, in each week that has tripled in four, or is as high."""
    table = pd.read_csv(path, parse_dates=["date"])
    strata = [x for x in ("location", "age_group") if x in table]
    table = table[(table[strata] == table[strata].iloc[0]).all(axis=1)]
    cells = table.set_index("date").filter(like="value_").clip(lower=0)
    header("Delays", "Weeks", "nowcasts", "error over a chain ladder's", "90% coverage")
    for count in (5, 12):
        whole = cells.iloc[:, :count].dropna().asfreq("7D").set_axis(range(count), axis=1)
        truth = whole.sum(axis=1, skipna=False)
        is_whole = truth.rolling(30).count() == 30
        has_tripled = is_whole & (truth > 3 * truth.shift(4)) & (truth > 100)
        is_high = is_whole & (truth > truth[has_tripled].median())
        found = {}
        for today in truth.index[has_tripled | is_high]:
            triangle = whole[:today][-30:].where(np.add(*np.indices((30, count))) < 30)
            short = {"chains": 2, "var_names": ["total"], "compute_convergence_checks": False}
            totals = ssm.sample(250, model=epi.nowcast(triangle), **short, **QUIET).posterior[
                "total"
            ]
            low, median, high = (
                totals[..., -3:].quantile([0.05, 0.5, 0.95], ["chain", "draw"]).values
            )
            final = truth[:today][-3:].to_numpy()
            errors = [abs(x - final).sum() for x in (median, chain_ladder(triangle)[-3:])]
            found[today] = [*errors, float(low[-1] <= final[-1] <= high[-1])]
        scores = pd.DataFrame(found).T
        for name, is_own in (("tripled", has_tripled), ("high", is_high)):
            ours, theirs, covered = scores.loc[truth.index[is_own]].mean()
            row(count, name, int(is_own.sum()), ours / theirs, covered)


if __name__ == "__main__":
    logging.getLogger("pymc").setLevel(logging.ERROR)
    warnings.simplefilter("always", ssm.ReliabilityWarning)
    warnings.filterwarnings("ignore", "`cases` has .* taken as|.* a missed release")
    sections = (accuracy, bands, outbreaks, speed, regions, nowcast, weekly)
    {x.__name__: x for x in sections}[sys.argv[1]](*sys.argv[2:])
