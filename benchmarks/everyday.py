"""Ordinary models with more structure than one series, on simulated data.

Each is written as a careful user of PyMC would write it, mostly non-centred.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.interpolate import BSpline
from spans import WHOLE


def _walk(name, sigma, shape):
    return sigma * pm.Normal(name, shape=shape).cumsum(-1)


def regression(seed=0, n=300, p=20, span=WHOLE):
    """A level beside many coefficients."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, p))
    y = rng.poisson(np.exp(2 + 0.05 * rng.normal(size=n).cumsum() + X @ rng.normal(0, 0.1, p)))
    X, y, n = span.cut(X), span.data(y), n - span.dropped
    with pm.Model() as model:
        level = pm.Normal("start", 0, 3) + _walk("z", pm.HalfNormal("sigma", 0.2), n)
        pm.Poisson("y", pt.exp(level + X @ pm.Normal("beta", 0, 0.5, shape=p)), observed=y)
    return model


def daily(seed=0, n=730, span=WHOLE):
    """Daily sales: a level, Fourier terms, weekdays and partly pooled holidays."""
    rng = np.random.default_rng(seed)
    t = np.arange(n)
    F = np.hstack([f(2 * np.pi * np.outer(t, np.arange(1, 4)) / 365.25) for f in (np.sin, np.cos)])
    H = (t[:, None] % 365 == rng.choice(365, 10, replace=False)).astype(float)
    mean = np.exp(
        3
        + 0.02 * rng.normal(size=n).cumsum()
        + F @ rng.normal(0, 0.1, 6)
        + H @ rng.normal(0, 0.5, 10)
        + rng.normal(0, 0.2, 7)[t % 7]
    )
    y = rng.negative_binomial(20, 20 / (20 + mean))
    t, F, H, y, n = span.cut(t), span.cut(F), span.cut(H), span.data(y), n - span.dropped
    with pm.Model() as model:
        level = pm.Normal("start", 0, 3) + _walk("z", pm.HalfNormal("sigma", 0.05), n)
        season = (
            F @ pm.Normal("fourier", 0, 0.3, shape=6)
            + pm.ZeroSumNormal("weekday", 0.5, shape=7)[t % 7]
        )
        holiday = H @ (pm.HalfNormal("spread", 0.5) * pm.Normal("holiday", shape=10))
        pm.NegativeBinomial(
            "y", pt.exp(level + season + holiday), pm.Gamma("alpha", 2, 0.1), observed=y
        )
    return model


def stores_data(seed=0, series=40, n=100):
    rng = np.random.default_rng(seed)
    price = rng.normal(size=(series, n))
    signal = (
        rng.normal(2, 0.5, (series, 1))
        + 0.05 * rng.normal(size=n).cumsum()
        + 0.05 * rng.normal(size=(series, n)).cumsum(1)
    )
    return {"y": rng.poisson(np.exp(signal - 0.2 * price)), "price": price}


def stores(seed=0, series=40, n=100, span=WHOLE):
    """A panel whose series share a trend and a price effect."""
    y, price = stores_data(seed, series, n).values()
    price, y, n = span.cut(price, 1), span.data(y, 1), n - span.dropped
    with pm.Model() as model:
        common = _walk("common", pm.HalfNormal("common_sigma", 0.1), n)
        own = pm.Normal("start", 2, 1, shape=(series, 1)) + _walk(
            "own", pm.HalfNormal("own_sigma", 0.1), (series, n)
        )
        pm.Poisson("y", pt.exp(common + own + pm.Normal("elasticity") * price), observed=y)
    return model


def pooled(seed=0, series=20, n=100, span=WHOLE):
    """Independent walks with partly pooled step sizes."""
    rng = np.random.default_rng(seed)
    y = rng.poisson(
        np.exp(
            2.5 + (rng.lognormal(-2.5, 0.3, (series, 1)) * rng.normal(size=(series, n))).cumsum(1)
        )
    )
    y, n = span.data(y, 1), n - span.dropped
    with pm.Model() as model:
        sigma = pt.exp(
            pm.Normal("typical", -2, 1)
            + pm.HalfNormal("spread", 0.5) * pm.Normal("offset", shape=(series, 1))
        )
        pm.Poisson(
            "y",
            pt.exp(pm.Normal("start", 0, 10, shape=(series, 1)) + _walk("z", sigma, (series, n))),
            observed=y,
        )
    return model


def league_data(seed=0, teams=20, rounds=76):
    rng = np.random.default_rng(seed)
    pairs = np.array([rng.permutation(teams) for _ in range(rounds)]).reshape(-1, 2)
    home, away, when = *pairs.T, np.repeat(np.arange(rounds), teams // 2)
    a, d = rng.normal(0, 0.25, (2, teams, 1)) + 0.03 * rng.normal(size=(2, teams, rounds)).cumsum(
        -1
    )
    scored = rng.poisson(np.exp(0.35 + a[home, when] - d[away, when]))
    conceded = rng.poisson(np.exp(0.1 + a[away, when] - d[home, when]))
    return {"y": np.transpose([scored, conceded]), "games": np.transpose([home, away, when])}


def league(seed=0, teams=20, rounds=76, span=WHOLE):
    """Attack and defence ratings that drift, seen through goals."""
    y, games = league_data(seed, teams, rounds).values()
    rounds -= span.dropped
    is_kept = games[:, 2] < rounds
    home, away, when = games[is_kept].T
    scored, conceded = span.hidden(y[is_kept].T, when)
    with pm.Model() as model:
        sigma, base, edge = (
            pm.HalfNormal("sigma", 0.1),
            pm.Normal("base"),
            pm.Normal("edge", 0, 0.5),
        )
        attack = pm.Normal("attack0", 0, 0.3, shape=(teams, 1)) + _walk(
            "attack", sigma, (teams, rounds)
        )
        defence = pm.Normal("defence0", 0, 0.3, shape=(teams, 1)) + _walk(
            "defence", sigma, (teams, rounds)
        )
        pm.Poisson(
            "home",
            pt.exp(base + edge + attack[home, when] - defence[away, when]),
            observed=scored,
        )
        pm.Poisson(
            "away",
            pt.exp(base + attack[away, when] - defence[home, when]),
            observed=conceded,
        )
    return model


def mortality(seed=0, ages=30, years=50, span=WHOLE):
    """One factor with a loading and an intercept per age (Lee-Carter)."""
    rng = np.random.default_rng(seed)
    k, b = (rng.normal(-0.5, 0.7, years)).cumsum(), rng.dirichlet(np.full(ages, 20))
    y = rng.poisson(2e4 * np.exp(np.linspace(-6, -2, ages)[:, None] + b[:, None] * k))
    y, years = span.data(y, 1), years - span.dropped
    with pm.Model() as model:
        k = (pm.Normal("drift") + pm.HalfNormal("sigma") * pm.Normal("z", shape=years)).cumsum()
        rate = (
            pm.Normal("a", -4, 2, shape=(ages, 1))
            + pm.Dirichlet("b", np.full(ages, 5.0))[:, None] * k
        )
        pm.Poisson("y", 2e4 * pt.exp(rate), observed=y)
    return model


def shops(seed=0, series=20, n=200, span=WHOLE):
    """Gaussian rows, many for each day, with effects of the shop and the weekday."""
    rng = np.random.default_rng(seed)
    shop, day = np.indices((series, n)).reshape(2, -1)
    y = 8 + rng.normal(0, 0.3, series)[shop] + 0.04 * rng.normal(size=n).cumsum()[day]
    y += rng.normal(0, 0.1, 7)[day % 7] + rng.normal(0, 0.15, y.size)
    n -= span.dropped
    shop, day, y = (x[day < n] for x in (shop, day, y))
    y = span.hidden(y, day)
    with pm.Model() as model:
        level = pm.Normal("start", 8, 3) + _walk("z", pm.HalfNormal("sigma", 0.1), n)
        by_shop = pm.ZeroSumNormal("by_shop", pm.HalfNormal("spread", 0.5), shape=series)
        mean = level[day] + by_shop[shop] + pm.ZeroSumNormal("weekday", 0.3, shape=7)[day % 7]
        pm.Normal("y", mean, pm.HalfNormal("noise", 0.5), observed=y)
    return model


def spline(seed=0, rows=17_000, knots=16, span=WHOLE):
    """Few latent values under many rows, which repeat 24 designs."""
    rng = np.random.default_rng(seed)
    x = rng.integers(0, 24, rows) / 23
    basis = BSpline.design_matrix(
        x, np.r_[0, 0, 0, np.linspace(0, 1, knots - 2), 1, 1, 1], 3
    ).toarray()
    basis, y = span.cut(basis), span.data(np.sin(7 * x) + rng.normal(0, 0.7, rows))
    with pm.Model() as model:
        weights = pm.GaussianRandomWalk(
            "weights", sigma=pm.HalfNormal("sigma"), init_dist=pm.Normal.dist(0, 2), shape=knots
        )
        pm.Normal("y", basis @ weights, pm.HalfNormal("noise"), observed=y)
    return model


def regions(seed=0, side=5, n=60, span=WHOLE):
    """Disease mapping: a spatial field on a lattice, a common walk, and a walk for each place."""
    rng = np.random.default_rng(seed)
    places, line = side * side, np.eye(side, k=1) + np.eye(side, k=-1)
    W = np.kron(line, np.eye(side)) + np.kron(np.eye(side), line)
    field = rng.multivariate_normal(
        np.zeros(places), np.linalg.inv(4 * (np.diag(W.sum(1)) - 0.9 * W))
    )
    truth = (
        3
        + field[:, None]
        + 0.08 * rng.normal(size=n).cumsum()
        + 0.04 * rng.normal(size=(places, n)).cumsum(1)
    )
    y, n = span.data(rng.poisson(np.exp(truth)), 1), n - span.dropped
    with pm.Model() as model:
        area = pm.CAR(
            "area", np.zeros(places), W, pm.Beta("link", 5, 2), pm.Gamma("precision", 2, 0.5)
        )
        common = pm.Normal("start", 0, 3) + _walk("common", pm.HalfNormal("common_sigma", 0.2), n)
        own = _walk("own", pm.HalfNormal("own_sigma", 0.1), (places, n))
        pm.Poisson("y", pt.exp(area[:, None] + common + own), observed=y)
    return model


MODELS = {
    f.__name__: f
    for f in (regression, daily, shops, spline, pooled, stores, regions, league, mortality)
}
