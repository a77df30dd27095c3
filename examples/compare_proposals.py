"""The efficiency of the three proposals as a series grows, on two simulated models.

The experiments are those of Heyder's thesis draft (Example 3.6) and dissertation (section 3.7.3).
The published medians rest on 37 series with a million paths each, and on 100 series.
"""

import argparse
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm

import pymc_ssm_is as ssm

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--series", type=int, default=3, help="simulated series per length")
parser.add_argument("--paths", type=int, default=10_000, help="paths that measure the efficiency")
parser.add_argument("--lengths", type=int, nargs="+", help="only these lengths")
ARGUMENTS = parser.parse_args()
PATHS = ARGUMENTS.paths
METHODS = {
    "Laplace": ssm.Laplace(PATHS, "none"),
    "EIS": ssm.EIS(PATHS, "none"),
    "CE, n_fit 4,096": ssm.CrossEntropy(PATHS, antithetic="none"),
    "CE, n_fit 50,000": ssm.CrossEntropy(PATHS, 50_000, antithetic="none"),
}
OVERFLOW = 1e18  # NumPy draws no larger Poisson counts


def negative_binomial_ar(n, rng):
    """x[t] = 0.5 x[t-1] + N(0, 0.75) for t up to n, and counts with the dispersion 0.1."""
    x = [rng.normal()]
    for _ in range(n):
        x.append(0.5 * x[-1] + rng.normal(0, np.sqrt(0.75)))
    y = rng.negative_binomial(0.1, 0.1 / (0.1 + np.exp(x)))
    with pm.Model() as model:
        x = pm.AR("x", [0.5], sigma=np.sqrt(0.75), init_dist=pm.Normal.dist(), shape=n + 1)
        pm.NegativeBinomial("y", pm.math.exp(x), 0.1, observed=y)
    return model


def poisson_trend(n, rng):
    """An epidemic whose growth rate is a random walk. Returns None if its counts overflow."""
    sd, first = np.sqrt(0.05 / n), np.log(1000)
    growth = np.r_[rng.normal(0, 0.05), rng.normal(0, sd, n - 1)].cumsum()
    rate = np.exp(np.r_[rng.normal(first, 1), growth].cumsum())
    if rate.max() > OVERFLOW:
        return None
    with pm.Model() as model:
        start = {"init_mean": first, "init_sigma": [1, 0.05]}
        level = ssm.LocalLinearTrend("level", 0, sd, **start, shape=n + 1)
        counts = rng.poisson(rate).astype(float)  # PyMC would wrap integers around at 2**31
        pm.Poisson("y", pm.math.exp(level), observed=counts)
    return model


def efficiency(model, method, rng):
    """Return the efficiency in per cent, or NaN if the method fails."""
    try:
        return 100 * ssm.compile_likelihood(model, method=method)({}, rng).efficiency
    except ssm.ModelError:
        return np.nan


EXPERIMENTS = {
    "Negative binomial AR(1)": (negative_binomial_ar, (10, 20, 40, 80, 160)),
    "Poisson trend": (poisson_trend, (1, 10, 20, 50, 100)),
}
warnings.simplefilter("ignore", ssm.ReliabilityWarning)  # poor weights are the subject here
figure, axes = plt.subplots(1, 2, sharey=True, figsize=(10, 4), layout="constrained")
rng = np.random.default_rng(1)
for ax, (title, (simulate, lengths)) in zip(axes, EXPERIMENTS.items(), strict=True):
    runs, overflowed = [], 0
    lengths = [n for n in lengths if n in (ARGUMENTS.lengths or lengths)]
    if not lengths:
        continue
    for n in np.repeat(lengths, ARGUMENTS.series).tolist():
        if (model := simulate(n, rng)) is None:
            overflowed += 1
        else:
            runs.append({"n": n} | {k: efficiency(model, x, rng) for k, x in METHODS.items()})
    table = pd.DataFrame(runs).set_index("n")
    medians = table.groupby("n").median()
    print(f"\n{title}: median efficiency in per cent\n{medians.round(1).to_string()}")
    print(f"{table.isna().sum().sum()} of {table.size} runs failed; {overflowed} series overflowed")
    medians.plot(ax=ax, marker="o", title=title, ylabel="median efficiency, %", ylim=(0, 102))
figure.savefig("compare_proposals.png")
print("\nSaved compare_proposals.png")
