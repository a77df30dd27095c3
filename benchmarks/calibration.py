"""Simulation-based calibration of the default `ssm.sample` (Talts and others 2018).

    python benchmarks/calibration.py [replicates]

Each replicate draws hyperparameters, states and data from the prior, with NumPy alone. If the
sampler is right, the rank of each true value among its posterior draws is uniform.
"""

import sys
import warnings

import numpy as np
import pymc as pm
from scipy import special, stats
from tools import header, row

import pymc_ssm_is as ssm

N, BINS = 60, 10
FAMILIES = {
    "Poisson": (
        lambda rng, s: rng.poisson(np.exp(s)),
        lambda s, y: pm.Poisson("y", pm.math.exp(s), observed=y),
    ),
    "binary": (
        lambda rng, s: rng.binomial(1, special.expit(s)),
        lambda s, y: pm.Bernoulli("y", logit_p=s, observed=y),
    ),
    "volatility": (
        lambda rng, s: rng.normal(0, np.exp(s / 2)),
        lambda s, y: pm.Normal("y", 0, pm.math.exp(s / 2), observed=y),
    ),
}
NAMES = ["mu", "phi", "sigma", "first state", "middle state", "last state"]


def ranks(simulate, observe, rng):
    mu, phi, sigma = rng.normal(), rng.beta(8, 2), abs(rng.normal(0, 0.7))
    x = [rng.normal(0, sigma / np.sqrt(1 - phi**2))]
    for _ in range(N - 1):
        x.append(rng.normal(phi * x[-1], sigma))
    with pm.Model():
        a, b = pm.Beta("phi", 8, 2), pm.HalfNormal("sigma", 0.7)
        start = pm.Normal.dist(0, b / pm.math.sqrt(1 - a**2))
        signal = pm.Normal("mu") + pm.AR("x", a, sigma=b, init_dist=start, shape=N)
        observe(signal, simulate(rng, mu + np.array(x)))
        posterior = ssm.sample(490, chains=1, random_seed=rng, progressbar=False).posterior
    times = [0, N // 2, N - 1]
    draws = np.c_[*(posterior[name][0] for name in NAMES[:3]), posterior["x"][0, :, times]][::10]
    return (draws < [mu, phi, sigma, *np.take(x, times)]).sum(axis=0)  # from 0 to 49


if __name__ == "__main__":
    replicates = int(sys.argv[1]) if sys.argv[1:] else 200
    header("p-value of uniform ranks", *NAMES, "runs with a warning")
    for seed, (family, parts) in enumerate(FAMILIES.items()):
        rng, found, warned = np.random.default_rng(seed), [], 0
        for _ in range(replicates):
            with warnings.catch_warnings(record=True, action="always") as caught:
                found.append(ranks(*parts, rng))
            warned += any(x.category is ssm.ReliabilityWarning for x in caught)
        counts = [np.bincount(x * BINS // 50, minlength=BINS) for x in np.transpose(found)]
        row(family, *(f"{stats.chisquare(x).pvalue:.2f}" for x in counts), warned)
