"""Simulation-based calibration of the default `ssm.sample` (Talts and others 2018).

    python benchmarks/calibration.py [replicates [prior ...]]

Each replicate draws hyperparameters, states and data from the prior, with NumPy alone. If the
sampler is right, the rank of each true value among its posterior draws is uniform.
"""

import logging
import sys
import warnings
from collections import Counter
from contextlib import contextmanager, nullcontext
from functools import partial
from unittest import mock

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from scipy import special, stats
from tools import header, row

import pymc_ssm_is as ssm
from pymc_ssm_is._engines.planning.planner import Planner
from pymc_ssm_is._inference.mcmc.whitened_chains import WhitenedChains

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
#: Draws of each run, of which every tenth is ranked.
DRAWS, THINNING = 490, 10


def autoregression(simulate, observe, rng):
    """Return a model, and the true values to rank: each by its variable and its index there."""
    mu, phi, sigma = rng.normal(), rng.beta(8, 2), abs(rng.normal(0, 0.7))
    x = [rng.normal(0, sigma / np.sqrt(1 - phi**2))]
    for _ in range(N - 1):
        x.append(rng.normal(phi * x[-1], sigma))
    with pm.Model() as model:
        a, b = pm.Beta("phi", 8, 2), pm.HalfNormal("sigma", 0.7)
        start = pm.Normal.dist(0, b / pm.math.sqrt(1 - a**2))
        signal = pm.Normal("mu") + pm.AR("x", a, sigma=b, init_dist=start, shape=N)
        observe(signal, simulate(rng, mu + np.array(x)))
    states = {("x", t): x[t] for t in (0, N // 2, N - 1)}
    return model, {("mu",): mu, ("phi",): phi, ("sigma",): sigma} | states


def walk(name, sigma, mean, shape):
    start = pm.Normal.dist(mean, 0.5)
    return pm.GaussianRandomWalk(name, sigma=sigma, init_dist=start, shape=shape)


def simulated_walk(rng, sigma, mean, shape):
    steps = np.asarray(sigma)[..., None] * rng.normal(size=shape)
    steps[..., 0] = rng.normal(mean, 0.5, shape[:-1])
    return steps.cumsum(axis=-1)


def regression(rng):
    X, beta = rng.normal(size=(N, 10)), rng.normal(0, 0.2, 10)
    sigma, alpha = abs(rng.normal(0, 0.2)), rng.gamma(4, 2.5)
    x = simulated_walk(rng, sigma, 1.5, (N,))
    y = rng.negative_binomial(alpha, alpha / (alpha + np.exp(x + X @ beta)))
    with pm.Model() as model:
        level = walk("x", pm.HalfNormal("sigma", 0.2), 1.5, N)
        mean = pm.math.exp(level + X @ pm.Normal("beta", 0, 0.2, shape=10))
        pm.NegativeBinomial("y", mean, pm.Gamma("alpha", 4, 0.4), observed=y)
    truth = {("sigma",): sigma, ("alpha",): alpha, ("beta", 0): beta[0]}
    return model, truth | {("x", t): x[t] for t in (0, N // 2, N - 1)}


def shared_trend(rng):
    shape = (12, N)
    sigma, tau = abs(rng.normal(0, 0.1, 2))
    price, beta = rng.normal(size=shape), rng.normal(0, 0.3)
    common, own = simulated_walk(rng, sigma, 0, (N,)), simulated_walk(rng, tau, 1, shape)
    with pm.Model() as model:
        signal = walk("common", pm.HalfNormal("sigma", 0.1), 0, N)
        signal += (
            walk("own", pm.HalfNormal("tau", 0.1), 1, shape) + pm.Normal("beta", 0, 0.3) * price
        )
        pm.Poisson(
            "y", pm.math.exp(signal), observed=rng.poisson(np.exp(common + own + beta * price))
        )
    truth = {("sigma",): sigma, ("tau",): tau, ("beta",): beta, ("common", N // 2): common[N // 2]}
    return model, truth | {("own", 0, t): own[0, t] for t in (0, N - 1)}


def pooled(rng):
    shape = (10, N)
    typical, spread, offset = rng.normal(-2.5, 0.4), abs(rng.normal(0, 0.4)), rng.normal(size=10)
    x = simulated_walk(rng, np.exp(typical + spread * offset), 2, shape)
    with pm.Model() as model:
        logs = pm.Normal("typical", -2.5, 0.4) + pm.HalfNormal("spread", 0.4) * pm.Normal(
            "offset", shape=10
        )
        pm.Poisson(
            "y",
            pm.math.exp(walk("x", pm.math.exp(logs), 2, shape)),
            observed=rng.poisson(np.exp(x)),
        )
    truth = {("typical",): typical, ("spread",): spread, ("offset", 0): offset[0]}
    return model, truth | {("x", 0, t): x[0, t] for t in (0, N // 2, N - 1)}


def population(rng):
    r, size, sigma = rng.gamma(8, 0.1), rng.lognormal(3.5, 0.5), abs(rng.normal(0, 0.3))
    x = [rng.normal(3, 0.5)]
    for _ in range(N):
        x.append(x[-1] + r * (1 - np.exp(x[-1]) / size) + sigma * rng.normal())
    with pm.Model() as model:
        path = pytensor.scan(
            lambda z, last, r, size, sigma: last + r * (1 - pm.math.exp(last) / size) + sigma * z,
            sequences=[pm.Normal("z", shape=N)],
            outputs_info=[pm.Normal("start", 3, 0.5)],
            non_sequences=[
                pm.Gamma("r", 8, 10),
                pm.LogNormal("size", 3.5, 0.5),
                pm.HalfNormal("sigma", 0.3),
            ],
            return_updates=False,
        )
        pm.Poisson(
            "y", pm.math.exp(pm.Deterministic("x", path)), observed=rng.poisson(np.exp(x[1:]))
        )
    truth = {("r",): r, ("size",): size, ("sigma",): sigma}
    return model, truth | {("x", t): x[1 + t] for t in (0, N // 2, N - 1)}


def delayed(rng):
    delay = np.diff(1 - np.exp(-((np.arange(22) / 8) ** 2)))
    length = N + delay.size - 1
    sigma, alpha = abs(rng.normal(0, 0.15)), rng.gamma(4, 10)
    x = simulated_walk(rng, sigma, 4, (length,))
    y = rng.negative_binomial(alpha, alpha / (alpha + np.convolve(np.exp(x), delay, "valid")))
    with pm.Model() as model:
        infections = pm.math.exp(walk("x", pm.HalfNormal("sigma", 0.15), 4, length))
        reports = pt.signal.convolve1d(infections, delay, mode="valid")
        pm.NegativeBinomial("y", reports, pm.Gamma("alpha", 4, 0.1), observed=y)
    truth = {("sigma",): sigma, ("alpha",): alpha}
    return model, truth | {("x", t): x[t] for t in (0, 20, N, length - 1)}


def centred(rng):
    shape = (10, N)
    typical, spread = rng.normal(-2.5, 0.4), abs(rng.normal(0, 0.4))
    sigma = rng.lognormal(typical, spread, 10)
    x = simulated_walk(rng, sigma, 2, shape)
    with pm.Model() as model:
        parents = pm.Normal("typical", -2.5, 0.4), pm.HalfNormal("spread", 0.4)
        level = walk("x", pm.LogNormal("sigma", *parents, shape=10), 2, shape)
        pm.Poisson("y", pm.math.exp(level), observed=rng.poisson(np.exp(x)))
    truth = {("typical",): typical, ("spread",): spread, ("sigma", 0): sigma[0]}
    return model, truth | {("x", 0, t): x[0, t] for t in (0, N // 2, N - 1)}


def volatile_trend(rng):
    g_sd, h_sd = abs(rng.normal(0, 0.3, 2))
    g, h = simulated_walk(rng, g_sd, -1, (N,)), simulated_walk(rng, h_sd, 0, (N,))
    trend = (np.exp(g / 2) * rng.normal(size=N)).cumsum()
    with pm.Model() as model:
        steps = pm.math.exp(walk("g", pm.HalfNormal("g_sd", 0.3), -1, N) / 2)
        noise = pm.math.exp(walk("h", pm.HalfNormal("h_sd", 0.3), 0, N) / 2)
        mean = pm.Deterministic("trend", (steps * pm.Normal("z", shape=N)).cumsum())
        pm.Normal("y", mean, noise, observed=rng.normal(trend, np.exp(h / 2)))
    truth = {("g_sd",): g_sd, ("h_sd",): h_sd, ("g", N // 2): g[N // 2], ("h", N // 2): h[N // 2]}
    return model, truth | {("trend", t): trend[t] for t in (N // 2, N - 1)}


def switching(beside_a_walk, rng):
    leave, lift = 1 - rng.beta(8, 2, 2), rng.gamma(6, 1 / 6)
    s = [int(rng.random() < leave[0] / leave.sum())]
    while len(s) < N:
        s.append(s[-1] ^ int(rng.random() < leave[s[-1]]))
    sigma = abs(rng.normal(0, 0.1))
    x = simulated_walk(rng, sigma * beside_a_walk, 1.5, (N,))
    with pm.Model() as model:
        stay = pm.Beta("stay", 8, 2, shape=2)
        moves = pt.stack([[stay[0], 1 - stay[0]], [1 - stay[1], stay[1]]])
        regime = ssm.Regimes("s", moves, shape=N)
        pm.Deterministic("time in 1", regime.sum())
        level = (
            walk("x", pm.HalfNormal("sigma", 0.1), 1.5, N)
            if beside_a_walk
            else pm.Normal("x", 1.5, 0.5)
        )
        signal = level + pm.Gamma("lift", 6, 6) * regime
        pm.Poisson("y", pm.math.exp(signal), observed=rng.poisson(np.exp(x + lift * np.array(s))))
    truth = {
        ("stay", 1): 1 - leave[1],
        ("lift",): lift,
        ("time in 1",): sum(s),
        ("s", N // 2): s[N // 2],
    }
    if beside_a_walk:
        return model, truth | {("sigma",): sigma, ("x", N // 2): x[N // 2]}
    return model, truth | {("stay", 0): 1 - leave[0], ("x",): x[0]}


def change_point(rng):
    when, shift, sigma = rng.integers(1, N), rng.normal(0, 0.7), abs(rng.normal(0, 0.1))
    x, t = simulated_walk(rng, sigma, 1.5, (N,)), np.arange(N)
    with pm.Model() as model:
        signal = pm.Normal("shift", 0, 0.7) * (t >= pm.DiscreteUniform("when", 1, N - 1))
        signal += walk("x", pm.HalfNormal("sigma", 0.1), 1.5, N)
        pm.Poisson("y", pm.math.exp(signal), observed=rng.poisson(np.exp(x + shift * (t >= when))))
    truth = {("when",): when, ("shift",): shift, ("sigma",): sigma}
    return model, truth | {("x", t): x[t] for t in (0, N // 2, N - 1)}


def jointly():
    """Leave `sample` with its last resort, which takes the series in standard units."""
    return mock.patch.object(Planner, "_for_sampling", lambda x, y: [partial(x._joint, y, [])])


@contextmanager
def on_fixed_sites():
    """Leave it with the Kalman engine, and without a surrogate."""
    with (
        mock.patch.object(Planner, "_sparse_obstacle", return_value="it is not wanted"),
        mock.patch.object(WhitenedChains, "on_pairs", return_value=None),
    ):
        yield


PRIORS = {name: partial(autoregression, *parts) for name, parts in FAMILIES.items()}
PRIORS |= {"regression": regression, "shared trend": shared_trend, "pooled": pooled}
PRIORS |= {"population": population, "delayed": delayed}
PRIORS |= {"centred": centred, "volatile trend": volatile_trend}
PRIORS |= {"centred, jointly": centred, "centred, fixed sites": centred}
PRIORS |= {"chain": partial(switching, False), "chain and walk": partial(switching, True)}
PRIORS |= {"change point": change_point}
#: By the end of a prior's name, a route that is not the default.
ROUTES = {"jointly": jointly, "fixed sites": on_fixed_sites}


def ranks(model, truth, rng):
    """Return the ranks of the true values, and the engine."""
    result = ssm.sample(DRAWS, model=model, chains=1, random_seed=rng, progressbar=False)
    found = []
    for (name, *index), value in truth.items():
        draws = result.posterior[name].to_numpy()[0, ::THINNING, *index]
        ties = (draws == value).sum()  # as of a discrete variable, which are broken at random
        found.append((draws < value).sum() + (rng.integers(ties + 1) if ties else 0))
    return found, result.importance.attrs["engine"]


if __name__ == "__main__":
    replicates = int(sys.argv[1]) if sys.argv[1:] else 200
    logging.getLogger("pymc").setLevel(logging.ERROR)
    header("Prior", "p-values of uniform ranks", "engines", "runs with a warning")
    for seed, (name, simulate) in enumerate(PRIORS.items()):
        if sys.argv[2:] and name not in sys.argv[2:]:
            continue
        rng, runs, warned = np.random.default_rng(seed), [], 0
        for _ in range(replicates):
            route = ROUTES.get(name.rpartition(", ")[2], nullcontext)
            with route(), warnings.catch_warnings(record=True, action="always") as caught:
                runs.append(ranks(*simulate(rng), rng))
            warned += any(x.category is ssm.ReliabilityWarning for x in caught)
        found, engines = zip(*runs, strict=True)
        bins = np.transpose(found) * BINS // (DRAWS // THINNING + 1)
        p_values = [stats.chisquare(np.bincount(x, minlength=BINS)).pvalue for x in bins]
        row(
            name,
            ", ".join(f"{x:.2f}" for x in p_values),
            ", ".join(f"{engine} {count}" for engine, count in Counter(engines).most_common()),
            warned,
        )
