"""Small models with coefficients, panels and fields, and ways into the sparse form."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_ssm_is._engines.planning.forms import Forms
from pymc_ssm_is._engines.sparse.reference import _at_points
from pymc_ssm_is._ops.precision_program import Workspace
from pymc_ssm_is._recognition.recognise import recognise

exp = pm.math.exp
LINE = np.eye(6, k=1, dtype=int) + np.eye(6, k=-1, dtype=int)


def steps(name, sigma, shape):
    return sigma * pm.Normal(name, shape=shape).cumsum(-1)


def regression(n=60, p=8):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, p))
    mean = np.exp(1.5 + 0.1 * rng.normal(size=n).cumsum() + X @ rng.normal(0, 0.2, p))
    with pm.Model(coords={"day": range(n), "covariate": range(p)}) as model:
        z = pm.Normal("z", dims="day")
        level = pm.Normal("start", 0, 3) + pm.HalfNormal("sigma", 0.2) * z.cumsum()
        signal = level + X @ pm.Normal("beta", 0, 0.5, dims="covariate")
        rate = pm.Deterministic("rate", exp(signal), dims="day")
        y = rng.negative_binomial(10, 10 / (10 + mean))
        pm.NegativeBinomial("y", rate, pm.Gamma("alpha", 4, 0.4), observed=y, dims="day")
    return model


def shared_trend(series=6, n=30):
    rng = np.random.default_rng(1)
    own = 0.1 * rng.normal(size=(series, n)).cumsum(1)
    y = rng.poisson(np.exp(2 + 0.15 * rng.normal(size=n).cumsum() + own))
    with pm.Model(coords={"shop": range(series), "day": range(n)}) as model:
        common = pm.HalfNormal("common_sigma", 0.2) * pm.Normal("common", dims="day").cumsum()
        z = pm.Normal("own", dims=("shop", "day"))
        own = pm.Normal("start", 2, 1, dims="shop")[:, None] + pm.HalfNormal(
            "own_sigma", 0.2
        ) * z.cumsum(1)
        pm.Poisson("y", exp(common + own), observed=y, dims=("shop", "day"))
    return model


def pooled(series=8, n=40):
    rng = np.random.default_rng(2)
    moves = rng.lognormal(-2, 0.5, (series, 1)) * rng.normal(size=(series, n))
    with pm.Model() as model:
        offset = pm.Normal("offset", shape=(series, 1))
        sigma = exp(pm.Normal("typical", -2, 1) + pm.HalfNormal("spread", 0.5) * offset)
        level = pm.Normal("start", 2, 2, shape=(series, 1)) + steps("z", sigma, (series, n))
        pm.Poisson("y", exp(level), observed=rng.poisson(np.exp(2.5 + moves.cumsum(1))))
    return model


def heavy_coefficients(n=80, p=8):
    """The coefficients are not Gaussian, and so stay hyperparameters."""
    rng = np.random.default_rng(3)
    X = rng.normal(size=(n, p))
    y = rng.poisson(np.exp(2 + 0.1 * rng.normal(size=n).cumsum() + X @ rng.laplace(0, 0.1, p)))
    with pm.Model() as model:
        level = pm.Normal("start", 0, 3) + steps("z", pm.HalfNormal("sigma", 0.2), n)
        pm.Poisson("y", exp(level + X @ pm.StudentT("beta", 3, sigma=0.1, shape=p)), observed=y)
    return model


def two_signals(n=60):
    """A mean and a log sd that both move."""
    rng = np.random.default_rng(4)
    mean, log_sd = rng.normal(0, [[0.1], [0.05]], (2, n)).cumsum(1)
    with pm.Model() as model:
        level = pm.Normal("start") + steps("z", pm.Gamma("sigma", 5, 50), n)
        spread = exp(steps("w", pm.Gamma("tau", 5, 100), n))
        pm.Normal("y", level, spread, observed=rng.normal(mean, np.exp(log_sd)))
    return model


def places(n=20):
    rng = np.random.default_rng(5)
    y = rng.binomial(
        30, 1 / (1 + np.exp(rng.normal(0, 0.5, (6, 1)) + rng.normal(0, 0.1, n).cumsum()))
    )
    with pm.Model() as model:
        area = pm.CAR("area", np.zeros(6), LINE, pm.Beta("link", 3, 3), pm.Gamma("tau", 4, 1))
        trend = steps("z", pm.HalfNormal("sigma", 0.2), n)
        pm.Binomial("y", 30, logit_p=area[:, None] + trend, observed=y)
    return model


def league(teams=16, rounds=24):
    rng = np.random.default_rng(6)
    home, away = np.array([rng.permutation(teams) for _ in range(rounds)]).reshape(-1, 2).T
    when = np.repeat(np.arange(rounds), teams // 2)
    with pm.Model() as model:
        start = pm.Normal("start", 0, 0.3, shape=(teams, 1))
        skill = start + steps("z", pm.HalfNormal("sigma", 0.1), (teams, rounds))
        rate = pt.exp(pm.Normal("edge") + skill[home, when] - skill[away, when])
        pm.Poisson("y", rate, observed=rng.poisson(1.5, when.size))
    return model


def form_of(model, latents=None):
    """Return the sparse form, with all Gaussian variables unless the latents are named."""
    space = recognise(model, latents)
    return Forms(space).sparse(() if latents else space.hyperparameters)


def at_mode(form, point):
    """Return Laplace's log-likelihood by plain Newton steps, and the workspace at the mode."""
    program = form.in_lanes
    signals = np.zeros(program.tables.n_sites)
    workspace = Workspace(program, _at_points(program, signals))
    for _ in range(200):
        workspace.use(_at_points(program, signals))
        workspace.load(form.inputs_at(point)[None])
        (value,) = workspace.solve()
        step = workspace.gaussian.signal[: signals.size, 0] - signals
        if abs(step).max() < 1e-9:
            return value + form.evaluate("rest", lambda: [form.other_log_likelihood], point)[
                0
            ], workspace
        signals = signals + step / max(1, abs(step).max())
    raise AssertionError("Newton's method did not converge")
