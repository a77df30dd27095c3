"""Three small panels with group effects, which benchmarks/tmb_effects.cpp writes again for TMB.

The benchmark runs this file for its `DATA`, so it has no relative imports.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt


def _walk(name, sigma, shape):
    return sigma * pm.Normal(name, shape=shape).cumsum(-1)


def stores_data(series=8, n=40):
    rng = np.random.default_rng(0)
    price = rng.normal(size=(series, n))
    common, own = 0.1 * rng.normal(size=n).cumsum(), 0.08 * rng.normal(size=(series, n)).cumsum(1)
    signal = rng.normal(2, 0.5, (series, 1)) + common + own - 0.2 * price
    return {"y": rng.poisson(np.exp(signal)), "price": price}


def stores(y, price):
    """A shared trend, and a centred effect and a walk for each shop."""
    with pm.Model() as model:
        common = _walk("common", pm.HalfNormal("common_sigma", 0.1), y.shape[1])
        own = _walk("own", pm.HalfNormal("own_sigma", 0.1), y.shape)
        shop = pm.Normal("shop", pm.Normal("typical", 2), pm.HalfNormal("spread"), shape=len(y))
        signal = common + shop[:, None] + own + pm.Normal("elasticity") * price
        pm.Poisson("y", pt.exp(signal), observed=y)
    return model


def league_data(teams=6, rounds=60):
    rng = np.random.default_rng(0)
    home, away = np.array([rng.permutation(teams) for _ in range(rounds)]).reshape(-1, 2).T
    when = np.repeat(np.arange(rounds), teams // 2)
    drift = 0.06 * rng.normal(size=(2, teams, rounds)).cumsum(-1)
    a, d = rng.normal(0, 0.4, (2, teams, 1)) + drift
    signal = [0.8 + a[home, when] - d[away, when], 0.5 + a[away, when] - d[home, when]]
    return {"y": rng.poisson(np.exp(signal)).T, "games": np.transpose([home, away, when])}


def league(y, games):
    """Attack and defence ratings that drift from non-centred team effects."""
    home, away, when = games.T
    teams, rounds = home.max() + 1, when.max() + 1
    with pm.Model() as model:
        sigma, base, edge = pm.HalfNormal("sigma", 0.1), pm.Normal("base"), pm.Normal("edge")
        team = pm.HalfNormal("spread", 0.3) * pm.Normal("team", shape=(2, teams))
        attack = team[0, :, None] + _walk("attack", sigma, (teams, rounds))
        defence = team[1, :, None] + _walk("defence", sigma, (teams, rounds))
        scored = base + edge + attack[home, when] - defence[away, when]
        pm.Poisson("home", pt.exp(scored), observed=y[:, 0])
        conceded = base + attack[away, when] - defence[home, when]
        pm.Poisson("away", pt.exp(conceded), observed=y[:, 1])
    return model


def regions_data(side=6, n=20):
    rng = np.random.default_rng(0)
    line = np.eye(side, k=1) + np.eye(side, k=-1)
    W = np.kron(line, np.eye(side)) + np.kron(np.eye(side), line)
    root = np.linalg.cholesky(4 * (np.diag(W.sum(1)) - 0.9 * W))
    field = np.linalg.solve(root.T, rng.normal(size=len(W)))
    signal = 2 + field[:, None] + 0.1 * rng.normal(size=n).cumsum()
    return {"y": rng.poisson(np.exp(signal)), "neighbours": W}


def regions(y, neighbours):
    """A proper CAR field on a lattice, beside a common trend."""
    with pm.Model() as model:
        link, precision = pm.Beta("link", 5, 2), pm.Gamma("precision", 2, 0.5)
        area = pm.CAR("area", np.zeros(len(y)), neighbours, link, precision)
        sigma, start = pm.HalfNormal("sigma", 0.2), pm.Normal.dist(0, 3)
        trend = pm.GaussianRandomWalk("trend", sigma=sigma, init_dist=start, shape=y.shape[1])
        pm.Poisson("y", pt.exp(area[:, None] + trend), observed=y)
    return model


DATA = {"stores": stores_data, "league": league_data, "regions": regions_data}
MODELS = {"stores": stores, "league": league, "regions": regions}
