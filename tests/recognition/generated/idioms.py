"""Random models of common idioms, with gaps in their data. All smooth ones must be accepted."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

import pymc_ssm_is as ssm

from ...models import walk
from ...priors import NAMES, prior

exp = pm.math.exp


def _pair(name, n, sd, rng):
    start, cov = pm.MvNormal.dist(np.zeros(2), np.eye(2)), sd**2 * np.array([[1, 0.5], [0.5, 2]])
    return pm.MvGaussianRandomWalk(
        name, np.zeros(2), cov=cov, init_dist=start, shape=(n, 2)
    ) @ rng.normal(size=2)


PROCESSES = [
    lambda name, n, sd, rng: walk(name, sd, mu=rng.normal(0, 0.1), shape=n),
    lambda name, n, sd, rng: pm.AR(
        name, rng.uniform(-0.6, 0.6, 3), sd, constant=True, init_dist=pm.Normal.dist(), shape=n
    ),
    lambda name, n, sd, rng: ssm.LocalLevel(name, sd * rng.uniform(1, 2, n - 1), 0.2, 1, shape=n),
    lambda name, n, sd, rng: ssm.LocalLinearTrend(name, sd, sd / 3, 0.8, init_sigma=0.5, shape=n),
    lambda name, n, sd, rng: ssm.Cycle(name, 5.5, 0.8, sd, shape=n),
    lambda name, n, sd, rng: pm.Normal(f"{name}0") + sd * pm.Normal(name, shape=n).cumsum(),
    lambda name, n, sd, rng: pm.Normal(name, 0, sd / 3, shape=n).cumsum().cumsum(),
    lambda name, n, sd, rng: walk(name, sd, shape=(2, n)).mean(axis=0),
    _pair,
]


def _recursion(x):
    step = lambda push, last: push + 0.5 * pt.tanh(last)  # noqa: E731
    return pytensor.scan(step, [x], [np.float64(0.1)], return_updates=False)


IDIOMS = [
    lambda x, n, rng: x,
    lambda x, n, rng: x[::-1],
    lambda x, n, rng: x[rng.integers(n, size=n)],
    lambda x, n, rng: x * rng.normal(size=n) / 2,
    lambda x, n, rng: pt.concatenate([x[:1], x[1:] - 0.7 * x[:-1]]),
    lambda x, n, rng: x - x.mean(),
    lambda x, n, rng: pt.repeat(x, 2)[:n],
    lambda x, n, rng: pt.switch(rng.random(n) < 0.5, x, -x),
    lambda x, n, rng: x[1::2].inc(x[0]),
    lambda x, n, rng: 0.3 * x.cumsum(),
    lambda x, n, rng: pt.log(exp(x).cumsum()),
    lambda x, n, rng: pt.log(pt.signal.convolve1d(exp(x), rng.uniform(0.2, 0.5, 3))[:n]),
    lambda x, n, rng: 0.3 * (x * pt.sigmoid(0.3 * x[::-1])).cumsum(),
    lambda x, n, rng: _recursion(x),
    lambda x, n, rng: x - pt.log(exp(x).sum()),
    lambda x, n, rng: pt.floor(x),
]
#: The only one that may be refused.
NOT_SMOOTH = IDIOMS[-1]
POTENTIALS = [
    lambda x, rng: -2 * (pt.diff(x) ** 2).sum(),
    lambda x, rng: rng.uniform(0.3, 1) * pm.logp(pm.Poisson.dist(exp(x)), 2),
    lambda x, rng: -pt.softplus(x.mean() - x[-1]) / 2,
]


def _categories(name, s, y):
    """It reads three signals, one of which is constant where the value is 1."""
    pm.Categorical(name, logit_p=pt.stack([s, pt.zeros(y.shape[0]), -s], axis=-1), observed=y)


def _two_variables(s, y):
    pm.Poisson("y", exp(s), observed=y)
    _categories("z", s, np.arange(pt.as_tensor(y.shape[0]).eval(mode="FAST_COMPILE")) % 3)


FAMILIES = [
    (lambda s, y: _categories("y", s, y), lambda rng, n: rng.integers(3, size=n)),
    (_two_variables, lambda rng, n: rng.poisson(2, n)),
    (lambda s, y: pm.Poisson("y", 2 * exp(s), observed=y), lambda rng, n: rng.poisson(3, n)),
    (
        lambda s, y: pm.NegativeBinomial("y", exp(s), 4, observed=y),
        lambda rng, n: rng.poisson(2, n),
    ),
    (
        lambda s, y: pm.Binomial("y", 9, logit_p=s, observed=y),
        lambda rng, n: rng.binomial(9, 0.4, n),
    ),
    (lambda s, y: pm.Gamma("y", 3, 3 / exp(s), observed=y), lambda rng, n: rng.gamma(3, 0.4, n)),
    (lambda s, y: pm.Normal("y", s, 0.7, observed=y), lambda rng, n: rng.normal(size=n)),
    (lambda s, y: pm.Normal("y", 0, exp(s / 2), observed=y), lambda rng, n: rng.normal(size=n)),
]


def _vector(s, y):
    cov = 0.5 * np.array([[1, 0.6], [0.6, 2]])
    pm.MvNormal("y", pt.stack([s, 1 - 0.5 * s], axis=-1), cov, observed=y)


def _shares(s, y):
    pm.Multinomial("y", 6, pt.special.softmax(pt.stack([s, -s, 0.3 * s], -1), axis=-1), observed=y)


FAMILIES += [
    (_vector, lambda rng, n: rng.normal(size=(n, 2))),
    (_shares, lambda rng, n: rng.multinomial(6, [0.3, 0.3, 0.4], n)),
]
#: The priors that are no series of their own.
PRIORS = [x for x in NAMES if "Walk" not in x and x not in ("AR", "EulerMaruyama", "GARCH11")]


def generated(seed):
    """Return a model, the same as PyMC can give its density, and whether it must be accepted."""
    rng = np.random.default_rng(seed)
    n = int(rng.integers(4, 9))

    def pick(options):
        return options[rng.integers(len(options))]

    def some(shape, share):
        gaps = rng.random(shape) < share
        gaps[rng.integers(n)] = False
        return gaps

    with pm.Model() as base:
        signal = rng.normal(0, 0.2, n)
        idioms = [pick(IDIOMS) for _ in range(rng.integers(1, 3))]
        for name, idiom in zip("ab", idioms, strict=False):
            signal = signal + idiom(pick(PROCESSES)(name, n, rng.uniform(0.1, 0.5), rng), n, rng)
        if rng.random() < 0.3:
            pm.Potential("potential", pick(POTENTIALS)(signal, rng))
        if rng.random() < 0.3:
            signal += pm.Normal("noise", 0, 0.2, shape=n)
        if rng.random() < 0.3:
            signal += 0.4 * pm.Normal(
                "x", observed=np.where(some(n, 0.4), np.nan, rng.normal(size=n))
            )
        if rng.random() < 0.5:
            signal += prior(pick(PRIORS))
        pm.Deterministic("signal", signal)

    observe, draw = pick(FAMILIES)
    y = draw(rng, n)
    gaps = some(y.shape if observe is _vector else n, pick([0, 0.3]))
    gaps = np.broadcast_to(gaps.reshape(n, -1) if y.ndim > 1 else gaps, y.shape)
    hidden = pick([np.ma.array(y, mask=gaps), np.where(gaps, np.nan, y)])
    with base.copy() as reference:
        if observe is _shares:  # gaps that are counts cannot be integrated numerically
            observe(reference["signal"][~gaps[:, 0]], y[~gaps[:, 0]])
        else:
            observe(reference["signal"], hidden)
    way = pick(["observed", "observe", "set_data"])
    with base as model:
        if way == "observed":
            observe(signal, hidden)
        else:
            observe(signal, pm.Data("held", y.astype(hidden.dtype)))
            pm.set_data({"held": hidden})
    if way == "observe":
        model = pm.observe(model, {"y": np.ma.array(y, mask=gaps)})
    return model, reference, NOT_SMOOTH not in idioms
