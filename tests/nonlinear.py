"""Models for the general form, and their answers by quadrature."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from scipy import stats

import pymc_ssm_is as ssm

from . import oracle

exp = pt.exp
GRID = np.linspace(-1.5, 5.5, 500)
POINT = {"r": 0.7, "sigma": 0.25}


def grown(x, r, xp=pt):
    """The Ricker map, for the log of a population whose limit is 12."""
    return x + r * (1 - xp.exp(x) / 12)


def ricker_counts(n=25, seed=0):
    rng = np.random.default_rng(seed)
    x = [1.5]
    while len(x) < n:
        x.append(grown(x[-1], 0.7, np) + 0.25 * rng.normal())
    return rng.poisson(np.exp(x))


def _by_scan(n, r, sigma):
    first = pm.Normal("first", 1.5, 0.5)
    later = pytensor.scan(
        lambda z, x, r, sigma: grown(x, r) + sigma * z,
        sequences=[pm.Normal("z", shape=n - 1)],
        outputs_info=[first],
        non_sequences=[r, sigma],
        return_updates=False,
    )
    return pt.concatenate([first[None], later])


def _by_markov(n, r, sigma):
    law = lambda x: pm.Normal.dist(grown(x, r), sigma)  # noqa: E731
    return ssm.Markov("state", pm.Normal.dist(1.5, 0.5), law, shape=n)


def _by_sde(n, r, sigma):
    drift = lambda x, r, sigma: (grown(x, r) - x, sigma)  # noqa: E731
    start = pm.Normal.dist(1.5, 0.5)
    return pm.EulerMaruyama("state", 1.0, drift, (r, sigma), init_dist=start, shape=n)


def _by_loop_of_normals(n, r, sigma):
    x = [pm.Normal("at0", 1.5, 0.5)]
    for t in range(1, n):
        x.append(pm.Normal(f"at{t}", grown(x[-1], r), sigma))
    return pt.stack(x)


def _by_loop_over_shocks(n, r, sigma):
    x, z = [pm.Normal("first", 1.5, 0.5)], pm.Normal("z", shape=n - 1)
    for t in range(n - 1):
        x.append(grown(x[-1], r) + sigma * z[t])
    return pt.stack(x)


def _by_potential(n, r, sigma):
    x = pm.Flat("state", shape=n)
    steps = pm.logp(pm.Normal.dist(grown(x[:-1], r), sigma), x[1:]).sum()
    pm.Potential("law", pm.logp(pm.Normal.dist(1.5, 0.5), x[0]) + steps)
    return x


SPELLINGS = {
    "scan": _by_scan,
    "Markov": _by_markov,
    "EulerMaruyama": _by_sde,
    "loop of Normals": _by_loop_of_normals,
    "loop over shocks": _by_loop_over_shocks,
    "Potential": _by_potential,
}


def ricker(spelling="scan", y=None, r=None):
    """One model in many spellings. Each has the path as the Deterministic x."""
    y = ricker_counts() if y is None else y
    with pm.Model() as model:
        r = pm.HalfNormal("r") if r is None else r
        x = SPELLINGS[spelling](len(y), r, pm.HalfNormal("sigma", 0.3))
        pm.Poisson("y", exp(pm.Deterministic("x", x)), observed=y)
    return model


def ricker_on_grid(y, r, sigma):
    """The log-likelihood, and the filtered and smoothed probabilities. NaN is a gap."""
    transition = stats.norm.pdf(GRID, grown(GRID[:, None], r, np), sigma)
    log_density = np.nan_to_num(stats.poisson.logpmf(y[:, None], np.exp(GRID)))
    return oracle.on_grid(GRID, stats.norm.pdf(GRID, 1.5, 0.5), transition, log_density)


def summed_walk(name, sigma, shape):
    return sigma * pm.Normal(name, shape=shape).cumsum(-1)


def delayed(n=20):
    delay = np.array([0.2, 0.5, 0.3])
    with pm.Model() as model:
        level = pm.Normal("start", 3, 1) + summed_walk("z", pm.HalfNormal("sigma", 0.2), n + 2)
        reports = pt.signal.convolve1d(pm.Deterministic("cases", exp(level)), delay, mode="valid")
        y = np.random.default_rng(0).poisson(20, n)
        pm.NegativeBinomial("y", reports, pm.Gamma("alpha", 4, 0.2), observed=y)
    return model


def joint_volatility(n=12):
    with pm.Model() as model:
        sd = exp(summed_walk("z", pm.HalfNormal("sigma", 0.3), (2, n)).T)
        rho = pm.Uniform("rho", -1, 1, initval=0.4)
        root = pt.stack([[1.0, 0.0], [rho, pt.sqrt(1 - rho**2)]])
        y = np.random.default_rng(0).normal(size=(n, 2))
        pm.MvNormal("y", np.zeros(2), chol=sd[:, :, None] * root, observed=y)
    return model
