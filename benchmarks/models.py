"""The models of the benchmarks, as a user would write them and as tuned for plain PyMC."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

import pymc_ssm_is as ssm

SEATBELTS = ssm.datasets.seatbelts()
RETURNS = ssm.datasets.sp500()["return_percent"].to_numpy()
#: The effect of each month, in terms of the 11 starting states of the dummy seasonal.
MONTHS = np.vstack([np.eye(11)[0], -np.ones(11), np.eye(11)[:0:-1]])


TABLES = {
    "van": SEATBELTS["van_killed"],
    "law": SEATBELTS["law"],
    "months": MONTHS,
    "sp500": RETURNS,
}
TABLES["influenza"] = ssm.datasets.influenza()["9162"]
TABLES["campylobacter"] = ssm.datasets.campylobacter()["cases"]


def _walk(form, sigma, shape):
    if form != "non-centred":
        return pm.GaussianRandomWalk(
            "level", sigma=sigma, init_dist=pm.Normal.dist(0, 10), shape=shape
        )
    steps = sigma[..., None] * pm.Normal("z", shape=(*shape[:-1], shape[-1] - 1))
    return pt.concatenate([pm.Normal("start", 0, 10, shape=(*shape[:-1], 1)), steps], -1).cumsum(-1)


def van(form="ours"):
    """`form` is "ours", "centred" or "non-centred"."""
    n = len(SEATBELTS)
    with pm.Model() as model:
        sigma, effect = pm.HalfNormal("sigma", 0.1), pm.Normal("effect", 0, 1)
        level = _walk(form, sigma, (n,))
        if form == "ours":
            season = ssm.Seasonal("season", period=12, init_sigma=10, shape=n)
        else:
            season = (MONTHS @ pm.Normal("season", 0, 10, shape=11))[np.arange(n) % 12]
        signal = level + season + effect * SEATBELTS["law"].to_numpy()
        pm.Poisson("killed", pm.math.exp(signal), observed=SEATBELTS["van_killed"])
    return model


def _autoregression(form, n):
    mu, phi, sigma = pm.Normal("mu", 0, 2), pm.Beta("phi", 20, 1.5), pm.HalfNormal("sigma", 0.5)
    sd = sigma / pt.sqrt(1 - phi**2)
    if form != "non-centred":
        return mu + pm.AR("h", phi, sigma=sigma, init_dist=pm.Normal.dist(0, sd), shape=n)
    z = pm.Normal("z", shape=n)
    rest = pytensor.scan(
        lambda step, h, phi: phi * h + step,
        sequences=[sigma * z[1:]],
        outputs_info=[sd * z[0]],
        non_sequences=[phi],
        return_updates=False,
    )
    return mu + pt.concatenate([sd * z[:1], rest])


def sp500(form="ours"):
    with pm.Model() as model:
        pm.Normal("y", 0, pm.math.exp(_autoregression(form, len(RETURNS)) / 2), observed=RETURNS)
    return model


def influenza(form="ours"):
    """One district: 416 weekly counts, mostly 0."""
    with pm.Model() as model:
        pm.Poisson("y", pm.math.exp(_autoregression(form, 416)), observed=TABLES["influenza"])
    return model


def campylobacter(form="ours"):
    with pm.Model() as model:
        level = _walk(form, pm.HalfNormal("sigma", 0.5), TABLES["campylobacter"].shape)
        alpha = pm.HalfNormal("alpha", 100)
        pm.NegativeBinomial("y", pm.math.exp(level), alpha, observed=TABLES["campylobacter"])
    return model


def simulated_counts(series, n):
    rng = np.random.default_rng(0)
    steps = rng.lognormal(-2.5, 0.3, (series, 1)) * rng.normal(size=(series, n))
    return rng.poisson(np.exp(2.5 + steps.cumsum(axis=1)))


def panel(form="ours", series=20):
    """Simulated counts at 100 times, with a partly pooled step size for each series."""
    with pm.Model() as model:
        typical, spread = pm.Normal("typical", -2, 1), pm.HalfNormal("spread", 0.5)
        sigma = pm.math.exp(typical + spread * pm.Normal("offset", shape=series))
        level = _walk(form, sigma, (series, 100))
        pm.Poisson("y", pm.math.exp(level), observed=simulated_counts(series, 100))
    return model


def nile_with_jumps():
    with pm.Model() as model:
        start, step = pm.Normal.dist(1000, 1000), pm.StudentT.dist(3, mu=0, sigma=20)
        level = pm.RandomWalk("level", init_dist=start, innovation_dist=step, shape=100)
        pm.Normal("flow", level, 123, observed=ssm.datasets.nile()["flow"])
    return model


#: A model, a point, and the log-likelihood there by quadrature or by 100,000 dense draws.
KNOWN = {
    "van": (van, {"sigma": 0.025, "effect": -0.28}, -526.5719),
    "sp500": (sp500, {"mu": -0.4, "phi": 0.98, "sigma": np.sqrt(0.02)}, -3439.301524),
    "influenza": (influenza, {"mu": -2, "phi": 0.93, "sigma": 0.9}, -504.866739),
    "Nile, t steps": (nile_with_jumps, {}, -640.0372),
}
MODELS = {x.__name__: x for x in (van, sp500, influenza, campylobacter, panel)}
#: The centre and the spread of each posterior, on the unconstrained scale.
POSTERIORS = {
    "van": {"sigma": (np.log(0.027), 0.33), "effect": (-0.27, 0.16)},
    "sp500": {"mu": (-0.38, 0.23), "phi": (4.4, 0.4), "sigma": (np.log(0.13), 0.14)},
}
