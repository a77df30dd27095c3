"""Short models with discrete latents, whose laws come from listing all paths with NumPy alone."""

import itertools
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_ssm_is as ssm

Y = np.array([0.3, 2.1, 1.7, -0.6, 0.2, 2.8])
COUNTS = np.array([0, 4, 0, 1, 7, 2])
X = np.array([0.5, -1.0, 0.3, 1.2, -0.4, 0.8])
N = Y.size
TWO, THREE = np.array([[0.8, 0.2], [0.35, 0.65]]), 0.1 + 0.7 * np.eye(3)[[0, 2, 1]]
THREE = (THREE + 0.3 * np.tri(3)) / (THREE + 0.3 * np.tri(3)).sum(axis=1, keepdims=True)
START = np.array([0.3, 0.7])
#: Every case has these hyperparameters, and reads them all.
POINT = {"a": np.array([-0.2, 1.6]), "b": np.array(0.7), "p": np.array(0.25)}


def hyperparameters():
    return pm.Normal("a", [0, 2], 0.5), pm.Gamma("b", 7, 10), pm.Beta("p", 2, 5)


def moves(p, stack=np.array):
    return stack([stack([1 - p, p]), stack([1.5 * p * (1 - p), 1 - 1.5 * p * (1 - p)])])


def stationary(P):
    values, vectors = np.linalg.eig(P.T)
    law = vectors[:, np.argmax(values.real)].real
    return law / law.sum()


def chain(s, P, start=None):
    """Return the log probability of a path. P is one matrix, or one for each step."""
    P = np.broadcast_to(P, (len(s) - 1, *np.shape(P)[-2:]))
    start = stationary(P[0]) if start is None else start
    return np.log(start[s[0]]) + np.log(P[np.arange(len(s) - 1), s[:-1], s[1:]]).sum()


class Case(NamedTuple):
    #: From the hyperparameters to nothing: it adds the latents and "y" to the model.
    write: Callable
    #: From the latents and then the hyperparameters, to the log prior and to each log density.
    prior: Callable
    densities: Callable
    #: The number of values and the shape of each latent.
    latents: dict = {"s": (2, (N,))}  # noqa: RUF012
    #: The time of each observation, if that is not its position along the last axis.
    times: object = None


def two(p, **options):
    return ssm.Regimes("s", moves(p, pt.stack), **{"shape": N} | options)


def plain_prior(s, a, b, p):
    return chain(s, moves(p))


def normal(s, a, b, p):
    return stats.norm.logpdf(Y, a[s], b)


def by_markov(p, shape=N):
    law = lambda last: pm.Categorical.dist(moves(p, pt.stack)[last])  # noqa: E731
    return ssm.Markov("s", pm.Categorical.dist(START), law, shape=shape)


def by_bernoulli(a, b, p):
    law = lambda last: pm.Bernoulli.dist(pt.switch(last, 1 - p / 2, p))  # noqa: E731
    s = ssm.Markov("s", pm.Bernoulli.dist(0.7), law, shape=N)
    pm.Normal("y", a[0] + a[1] * s, b, observed=Y)


def by_extras(lags):
    def write(a, b, p):
        extras = pytest.importorskip("pymc_extras")
        P = moves(p, pt.stack)
        P = P if lags == 1 else pt.stack([P, TWO])
        s = extras.DiscreteMarkovChain(
            "s", P=P, init_dist=pm.Categorical.dist(START), n_lags=lags, shape=N
        )
        pm.Normal("y", a[s], b, observed=Y)

    return write


def second_order(s, a, b, p):
    P = np.array([moves(p), TWO])
    return np.log(START[s[:2]]).sum() + np.log(P[s[:-2], s[1:-1], s[2:]]).sum()


def with_covariate(p, b, xp):
    leave = p * (1 + xp.tanh(b * X))
    return xp.stack(
        [xp.stack([1 - leave, leave], -1), xp.stack([leave / 2, 1 - leave / 2], -1)], -2
    )


def forwards(p, stack=np.array):
    return stack([stack([1 - p, p, 0.0]), stack([0.0, 0.6, 0.4]), stack([0.0, 0.0, 1.0])])


def lagged(mean, b):
    return mean[2:] + b * (Y - mean)[1:-1] - 0.3 * (Y - mean)[:-2]


PANEL = np.array([Y[:3], Y[3:]])
GAPS = np.where(np.isin(np.arange(N), [0, 3]), np.nan, COUNTS)
ROWS = np.array([0, 0, 2, 1, 2, 2])
VECTORS, SHAPES = np.c_[Y, X], np.array([[[1, 0.4], [0.4, 1]], [[2, -0.5], [-0.5, 1]]])


def per_series(p, stack=np.array):
    return stack([moves(p, stack), moves(p / 2, stack)])


def two_chains(a, b, p):
    s, r = two(p, shape=4), ssm.Regimes("r", THREE, shape=4)
    pm.Normal("y", a[s] + 0.5 * r, b, observed=Y[:4])


def coupled(a, b, p):
    law = lambda last: pm.Bernoulli.dist(p + 0.6 * last[::-1])  # noqa: E731
    s = ssm.Markov("s", pm.Bernoulli.dist([0.3, 0.6]), law, shape=(3, 2))
    pm.Normal("y", a[s], b, observed=PANEL.T)


CASES = {
    "Regimes": Case(lambda a, b, p: pm.Normal("y", a[two(p)], b, observed=Y), plain_prior, normal),
    "Markov": Case(
        lambda a, b, p: pm.Normal("y", a[by_markov(p)], b, observed=Y),
        lambda s, a, b, p: chain(s, moves(p), START),
        normal,
    ),
    "Bernoulli steps": Case(
        by_bernoulli,
        lambda s, a, b, p: chain(s, [[1 - p, p], [p / 2, 1 - p / 2]], START),
        lambda s, a, b, p: stats.norm.logpdf(Y, a[0] + a[1] * s, b),
    ),
    "pymc-extras": Case(by_extras(1), lambda s, a, b, p: chain(s, moves(p), START), normal),
    "second order": Case(by_extras(2), second_order, normal),
    "three regimes": Case(
        lambda a, b, p: pm.StudentT(
            "y",
            nu=(3 + 9 * p * pt.arange(3))[s := ssm.Regimes("s", THREE, shape=N)],
            mu=pt.concatenate([a, [1.0]])[s],
            sigma=b * (1 + s),
            observed=Y,
        ),
        lambda s, a, b, p: chain(s, THREE),
        lambda s, a, b, p: stats.t.logpdf(Y, 3 + 9 * p * s, np.r_[a, 1][s], b * (1 + s)),
        {"s": (3, (N,))},
    ),
    "zeros": Case(
        lambda a, b, p: pm.Normal(
            "y",
            a[pt.as_tensor([0, 1, 0])[ssm.Regimes("s", forwards(p, pt.stack), [1, 0, 0], shape=N)]],
            b,
            observed=Y,
        ),
        lambda s, a, b, p: chain(s, forwards(p), np.array([1.0, 0, 0])),
        lambda s, a, b, p: normal(s % 2, a, b, p),
        {"s": (3, (N,))},
    ),
    "a covariate at each time": Case(
        lambda a, b, p: pm.Normal(
            "y", a[ssm.Regimes("s", with_covariate(p, b, pt), shape=N)], b, observed=Y
        ),
        lambda s, a, b, p: chain(s, (P := with_covariate(p, b, np))[1:], stationary(P[0])),
        normal,
    ),
    "a covariate at each step": Case(
        lambda a, b, p: pm.Normal(
            "y", a[ssm.Regimes("s", with_covariate(p, b, pt)[:-1], shape=N)], b, observed=Y
        ),
        lambda s, a, b, p: chain(s, with_covariate(p, b, np)[:-1]),
        normal,
    ),
    "lags": Case(
        lambda a, b, p: pm.Normal("y", lagged(a[two(p)], b), 0.8, observed=Y[2:]),
        plain_prior,
        lambda s, a, b, p: stats.norm.logpdf(Y[2:], lagged(a[s], b), 0.8),
        times=np.arange(2, N),
    ),
    "gaps": Case(
        lambda a, b, p: pm.NegativeBinomial("y", pt.exp(a[two(p)]), 5 * b, observed=GAPS),
        plain_prior,
        lambda s, a, b, p: np.nan_to_num(
            stats.nbinom.logpmf(GAPS, 5 * b, 5 * b / (5 * b + np.exp(a[s])))
        ),
    ),
    "a regime without events": Case(
        lambda a, b, p: pm.Poisson("y", pt.exp(a.sum() + b * X) * two(p), observed=COUNTS),
        plain_prior,
        lambda s, a, b, p: stats.poisson.logpmf(COUNTS, np.exp(a.sum() + b * X) * s),
    ),
    "a panel": Case(
        lambda a, b, p: pm.Normal(
            "y",
            a[ssm.Regimes("s", per_series(p, pt.stack)[:, None], shape=(2, 3))],
            b,
            observed=PANEL,
        ),
        lambda s, a, b, p: sum(map(chain, s, per_series(p))),
        lambda s, a, b, p: stats.norm.logpdf(PANEL, a[s], b),
        {"s": (2, (2, 3))},
    ),
    "a panel by Markov": Case(
        lambda a, b, p: pm.Normal(
            "y", pt.stack([a, -a])[[[0], [1]], by_markov(p, (2, 3))], b, observed=PANEL
        ),
        lambda s, a, b, p: sum(chain(x, moves(p), START) for x in s),
        lambda s, a, b, p: stats.norm.logpdf(PANEL, a[s] * [[1], [-1]], b),
        {"s": (2, (2, 3))},
    ),
    "one chain under a panel": Case(
        lambda a, b, p: pm.Normal("y", a[two(p, shape=3)], b, observed=PANEL),
        plain_prior,
        lambda s, a, b, p: stats.norm.logpdf(PANEL, a[s], b),
        {"s": (2, (3,))},
    ),
    "rows": Case(
        lambda a, b, p: pm.Normal(
            "y", pt.concatenate([a, -a])[2 * (X > 0) + two(p, shape=4)[ROWS]], b, observed=Y
        ),
        plain_prior,
        lambda s, a, b, p: stats.norm.logpdf(Y, a[s[ROWS]] * np.where(X > 0, -1, 1), b),
        {"s": (2, (4,))},
        ROWS,
    ),
    "vectors": Case(
        lambda a, b, p: pm.MvNormal("y", a[s := two(p), None], (b * SHAPES)[s], observed=VECTORS),
        plain_prior,
        lambda s, a, b, p: np.array(
            [
                stats.multivariate_normal.logpdf(y - a[k], cov=b * SHAPES[k])
                for y, k in zip(VECTORS, s, strict=True)
            ]
        ),
    ),
    "two chains": Case(
        two_chains,
        lambda s, r, a, b, p: chain(s, moves(p)) + chain(r, THREE),
        lambda s, r, a, b, p: stats.norm.logpdf(Y[:4], a[s] + 0.5 * r, b),
        {"s": (2, (4,)), "r": (3, (4,))},
    ),
    "coupled chains": Case(
        coupled,
        lambda s, a, b, p: stats.bernoulli.logpmf(
            s, np.r_[[[0.3, 0.6]], p + 0.6 * s[:-1, ::-1]]
        ).sum(),
        lambda s, a, b, p: stats.norm.logpdf(PANEL.T, a[s], b),
        {"s": (2, (3, 2))},
        np.arange(3)[:, None],
    ),
}


def build(name):
    with pm.Model(model=None) as model:
        CASES[name].write(*hyperparameters())
    return model


class Paths(NamedTuple):
    """All paths, with the log prior of each and its log density of each observation."""

    values: dict
    priors: np.ndarray
    densities: np.ndarray
    times: np.ndarray

    def log_joint(self, seen=True):
        return self.priors + np.where(seen, self.densities, 0).reshape(len(self.priors), -1).sum(1)

    def log_likelihood(self, seen=True):
        return special.logsumexp(self.log_joint(seen))

    def probabilities(self, name, seen=True):
        values = self.values[name]
        is_regime = values[..., None] == np.arange(values.max() + 1)
        return np.tensordot(special.softmax(self.log_joint(seen)), is_regime, 1)


def _every_path(case):
    each = [
        [np.reshape(x, shape) for x in itertools.product(range(count), repeat=np.prod(shape))]
        for count, shape in case.latents.values()
    ]
    return list(itertools.product(*each))


@np.errstate(divide="ignore")
def listed(name, point):
    case = CASES[name]
    paths = _every_path(case)
    priors = np.array([case.prior(*x, *point.values()) for x in paths])
    densities = np.array([case.densities(*x, *point.values()) for x in paths])
    times = np.arange(densities.shape[-1]) if case.times is None else case.times
    values = dict(zip(case.latents, map(np.array, zip(*paths, strict=True)), strict=True))
    return Paths(values, priors, densities, np.broadcast_to(times, densities.shape[1:]))


@cache
def at_the_point(name):
    return listed(name, POINT)


def simulated(P, shape, rng):
    """Return chains that start in their stationary law."""
    s = np.empty(shape, dtype=int)
    below = np.broadcast_to(stationary(P), (*s.shape[:-1], len(P))).cumsum(-1)
    for t in range(s.shape[-1]):
        s[..., t] = (rng.random(s.shape[:-1])[..., None] > below).sum(-1)
        below = P[s[..., t]].cumsum(-1)
    return s
