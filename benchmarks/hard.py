"""Models one step away from the everyday ones: awkward priors, other spellings, wild latents.

The data are simulated, or statsmodels' quarterly US series (1959 to 2009, from the Federal Reserve
Bank of St. Louis).
"""

import numpy as np
import pymc as pm
import pymc.dims as pmd
import pytensor
import pytensor.tensor as pt
from spans import WHOLE
from statsmodels.datasets import macrodata

import pymc_ssm_is as ssm

_US = macrodata.load_pandas().data
_LEVELS = np.column_stack(
    [np.log(_US[["realgdp", "realcons", "realinv", "realdpi"]]), _US[["unemp", "tbilrate"]]]
)
CHANGES = np.diff(_LEVELS, axis=0)
INFLATION = _US["infl"].to_numpy()[1:]


def _walk(name, sigma, shape):
    return sigma * pm.Normal(name, shape=shape).cumsum(-1)


def _random_walk(name, sigma, n, start=0.0, start_sd=2.0):
    return pm.GaussianRandomWalk(
        name, sigma=sigma, init_dist=pm.Normal.dist(start, start_sd), shape=n
    )


def _lattice(side):
    line = np.eye(side, k=1, dtype=int) + np.eye(side, k=-1, dtype=int)
    return np.kron(line, np.eye(side, dtype=int)) + np.kron(np.eye(side, dtype=int), line)


# Many or awkward hyperparameters


def centred_scales(seed=0, series=30, n=50, span=WHOLE):
    """Pooled step sizes, centred. The joint mode of the hyperparameters lies in a funnel."""
    rng = np.random.default_rng(seed)
    y = rng.poisson(
        np.exp(
            2 + np.exp(rng.normal(-2, 0.4, (series, 1))) * rng.normal(size=(series, n)).cumsum(1)
        )
    )
    y, n = span.data(y, 1), n - span.dropped
    with pm.Model() as model:
        sigma = pm.LogNormal(
            "sigma", pm.Normal("typical", -2), pm.HalfNormal("spread", 0.5), shape=(series, 1)
        )
        pm.Poisson(
            "y",
            pt.exp(pm.Normal("start", 2, 2, shape=(series, 1)) + _walk("z", sigma, (series, n))),
            observed=y,
        )
    return model


def horseshoe(seed=0, n=300, p=30, span=WHOLE):
    """A level beside many coefficients, of which three matter."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, p))
    y = rng.poisson(np.exp(2 + 0.05 * rng.normal(size=n).cumsum() + X[:, :3] @ [0.3, -0.2, 0.15]))
    X, y, n = span.cut(X), span.data(y), n - span.dropped
    with pm.Model() as model:
        beta = (
            pm.HalfCauchy("overall", 0.05)
            * pm.HalfStudentT("local", 3, 1, shape=p)
            * pm.Normal("raw", shape=p)
        )
        pm.Poisson(
            "y",
            pt.exp(
                pm.Normal("start", 0, 3) + _walk("z", pm.HalfNormal("sigma", 0.2), n) + X @ beta
            ),
            observed=y,
        )
    return model


def correlated_walks(seed=0, series=5, n=60, span=WHOLE):
    rng = np.random.default_rng(seed)
    steps = rng.multivariate_normal(np.zeros(series), 0.01 * (0.5 + 0.5 * np.eye(series)), n)
    y, n = span.data(rng.poisson(np.exp(3 + steps.cumsum(0)))), n - span.dropped
    with pm.Model() as model:
        root, _, _ = pm.LKJCholeskyCov("root", n=series, eta=2, sd_dist=pm.HalfNormal.dist(0.2))
        level = pm.Normal("start", 2, 2, shape=series) + (
            pm.Normal("z", shape=(n, series)) @ root.T
        ).cumsum(0)
        pm.Poisson("y", pt.exp(level), observed=y)
    return model


def macro_factor(y=CHANGES, span=WHOLE):
    """One factor under six series, each with an autoregressive error and no further noise."""
    y = span.data((y - y.mean(axis=0)) / y.std(axis=0, ddof=1))
    with pm.Model() as model:
        factor = ssm.ARMA("factor", ar=[pm.Uniform("rho", -1, 1)], shape=len(y))
        loading = pt.concatenate([pm.HalfNormal("first", shape=1), pm.Normal("others", shape=5)])
        own = ssm.VAR(
            "own",
            pt.diag(pm.Uniform("phi", -1, 1, shape=6)),
            pt.diag(pm.HalfNormal("sd", shape=6) ** 2),
            shape=y.shape,
        )
        pm.DiracDelta("y", factor[:, None] * loading + own, observed=y)
    return model


def adstock(seed=0, n=200, span=WHOLE):
    """Marketing mix: a `scan` over data and hyperparameters, with no latent in it."""
    rng = np.random.default_rng(seed)
    spend = rng.gamma(2, 0.3, (n, 3)) * (rng.random((n, 3)) < 0.6)
    carried = sum(0.5**lag * np.r_[np.zeros((lag, 3)), spend[: n - lag]] for lag in range(12))
    y = (
        3
        + rng.normal(0, 0.05, n).cumsum()
        + np.tanh(carried) @ [1, 0.5, 0.3]
        + rng.normal(0, 0.2, n)
    )
    spend, y, n = span.cut(spend), span.data(y), n - span.dropped
    with pm.Model() as model:
        decay = pm.Beta("decay", 2, 2, shape=3)
        stock = pytensor.scan(
            lambda x, last, a: x + a * last,
            [pt.as_tensor(spend)],
            [pt.zeros(3)],
            [decay],
            return_updates=False,
        )
        effect = pt.tanh(pm.Gamma("reach", 3, 3, shape=3) * stock) @ pm.HalfNormal("size", shape=3)
        pm.Normal(
            "y",
            _random_walk("base", pm.HalfNormal("sigma", 0.1), n, 3) + effect,
            pm.HalfNormal("noise", 0.5),
            observed=y,
        )
    return model


# Latents far from Gaussian


def noisy_inflation(y=INFLATION, span=WHOLE):
    """A trend under noise whose volatility drifts."""
    y = span.data(y)
    with pm.Model() as model:
        trend = _random_walk("trend", pm.HalfNormal("trend_sd"), y.size, 3, 5)
        pm.Normal(
            "y",
            trend,
            pt.exp(_random_walk("h", pm.HalfNormal("h_sd", 0.3), y.size) / 2),
            observed=y,
        )
    return model


def trend_inflation(y=INFLATION, span=WHOLE):
    """The same, and the trend's steps have a drifting volatility too (Stock and Watson)."""
    y = span.data(y)
    with pm.Model() as model:
        h = _random_walk("h", pm.HalfNormal("h_sd", 0.3), y.size)
        g = _random_walk("g", pm.HalfNormal("g_sd", 0.3), y.size, -1)
        trend = pm.Normal("start", 3, 5) + (pt.exp(g / 2) * pm.Normal("z", shape=y.size)).cumsum()
        pm.Normal("y", trend, pt.exp(h / 2), observed=y)
    return model


def outliers(seed=0, n=200, span=WHOLE):
    rng = np.random.default_rng(seed)
    y = rng.normal(0, 0.3, n).cumsum() + 0.3 * rng.standard_t(2, n)
    y, n = span.data(y), n - span.dropped
    with pm.Model() as model:
        level = _random_walk("level", pm.HalfNormal("sigma"), n)
        pm.StudentT(
            "y", nu=pm.Gamma("nu", 2, 0.5), mu=level, sigma=pm.HalfNormal("noise"), observed=y
        )
    return model


# Gaussian, but not seen as such


def space_time(seed=0, side=5, n=60, span=WHOLE):
    """Each step of an autoregression is a spatial field."""
    rng, W = np.random.default_rng(seed), _lattice(side)
    truth = rng.multivariate_normal(
        np.zeros(side**2), np.linalg.inv(4 * (np.diag(W.sum(1)) - 0.9 * W)), n
    )
    for t in range(1, n):
        truth[t] += 0.8 * truth[t - 1]
    y = span.data(rng.poisson(np.exp(2 + truth)))
    with pm.Model() as model:
        shocks = pm.CAR(
            "shocks",
            np.zeros(side**2),
            W,
            pm.Beta("link", 5, 1),
            pm.Gamma("precision", 2, 0.5),
            shape=y.shape,
        )
        field = pytensor.scan(
            lambda e, last, a: a * last + e,
            [shocks],
            [pt.zeros(side**2)],
            [pm.Beta("rho", 4, 2)],
            return_updates=False,
        )
        pm.Poisson("y", pt.exp(pm.Normal("mean", 0, 3) + field), observed=y)
    return model


def areas(seed=0, side=12):
    """Disease mapping with no time at all: a smooth and a rough effect share one variance."""
    rng, W = np.random.default_rng(seed), _lattice(side)
    smooth = rng.multivariate_normal(np.zeros(side**2), np.linalg.pinv(np.diag(W.sum(1)) - W))
    with pm.Model() as model:
        share = pm.Beta("share", 2, 2)
        effect = pt.sqrt(share) * pm.ICAR("smooth", W=W) + pt.sqrt(1 - share) * pm.Normal(
            "rough", shape=side**2
        )
        rate = pt.exp(pm.Normal("mean", 0, 3) + pm.HalfNormal("sigma") * effect)
        pm.Poisson(
            "y",
            rate,
            observed=rng.poisson(np.exp(2.5 + 0.5 * smooth + rng.normal(0, 0.3, side**2))),
        )
    return model


def indexed_shocks(seed=0, n=200, span=WHOLE):
    """A `scan` that takes its shocks whole, and reads one at each step."""
    rng = np.random.default_rng(seed)
    y = span.data(rng.poisson(np.exp(2 + 0.4 * np.sin(np.arange(n) / 9))))
    n -= span.dropped
    with pm.Model() as model:
        shocks = pm.Normal("shocks", 0, pm.HalfNormal("sigma", 0.3), shape=n)
        path = pytensor.scan(
            lambda t, last, z: 0.95 * last + z[t],
            [pt.arange(n)],
            [pt.zeros(())],
            [shocks],
            return_updates=False,
        )
        pm.Poisson("y", pt.exp(2 + path), observed=y)
    return model


def named_dims(seed=0, n=200, span=WHOLE):
    """Written with `pymc.dims`."""
    rng = np.random.default_rng(seed)
    y = rng.normal(rng.normal(0, 0.1, (3, n)).cumsum(1), 0.3)
    y, n = pmd.as_xtensor(span.data(y, 1), dims=("shop", "day")), n - span.dropped
    with pm.Model(coords={"shop": list("abc"), "day": range(n)}) as model:
        level = pmd.Normal("start", dims=("shop",)) + pmd.HalfNormal("sigma", 0.2) * pmd.Normal(
            "z", dims=("shop", "day")
        ).cumsum("day")
        pmd.Normal("y", level, pmd.HalfNormal("noise"), observed=y, dims=("shop", "day"))
    return model


MODELS = {
    f.__name__: f
    for f in (
        centred_scales, horseshoe, correlated_walks, macro_factor, adstock, noisy_inflation,
        trend_inflation, outliers, space_time, areas, indexed_shocks, named_dims,
    )
}  # fmt: skip
