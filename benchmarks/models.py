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


def van(form="ours"):
    """`form` is "ours", "centred" or "non-centred"."""
    n = len(SEATBELTS)
    with pm.Model() as model:
        sigma, effect = pm.HalfNormal("sigma", 0.1), pm.Normal("effect", 0, 1)
        if form == "non-centred":
            steps = sigma * pm.Normal("z", shape=n - 1)
            level = pt.concatenate([pm.Normal("start", 0, 10, shape=1), steps]).cumsum()
        else:
            start = pm.Normal.dist(0, 10)
            level = pm.GaussianRandomWalk("level", sigma=sigma, init_dist=start, shape=n)
        if form == "ours":
            season = ssm.Seasonal("season", period=12, init_sigma=10, shape=n)
        else:
            season = (MONTHS @ pm.Normal("season", 0, 10, shape=11))[np.arange(n) % 12]
        signal = level + season + effect * SEATBELTS["law"].to_numpy()
        pm.Poisson("killed", pm.math.exp(signal), observed=SEATBELTS["van_killed"])
    return model


def sp500(form="ours"):
    with pm.Model() as model:
        mu, phi = pm.Normal("mu", 0, 2), pm.Beta("phi", 20, 1.5)
        sigma = pm.HalfNormal("sigma", 0.5)
        sd = sigma / pt.sqrt(1 - phi**2)
        if form == "non-centred":
            z = pm.Normal("z", shape=len(RETURNS))
            rest = pytensor.scan(
                lambda step, h, phi: phi * h + step,
                sequences=[sigma * z[1:]],
                outputs_info=[sd * z[0]],
                non_sequences=[phi],
                return_updates=False,
            )
            h = pt.concatenate([sd * z[:1], rest])
        else:
            h = pm.AR("h", phi, sigma=sigma, init_dist=pm.Normal.dist(0, sd), shape=len(RETURNS))
        pm.Normal("y", 0, pm.math.exp((mu + h) / 2), observed=RETURNS)
    return model


def influenza():
    """One district: 416 weekly counts, mostly 0, with fixed hyperparameters."""
    y = ssm.datasets.influenza()["9162"]
    with pm.Model() as model:
        start = pm.Normal.dist(0, 0.9 / np.sqrt(1 - 0.93**2))
        x = pm.AR("x", [0.93], sigma=0.9, init_dist=start, shape=len(y))
        pm.Poisson("y", pm.math.exp(x - 2), observed=y)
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
    "influenza": (influenza, {}, -504.866739),
    "Nile, t steps": (nile_with_jumps, {}, -640.0372),
}
MODELS = {"van": van, "sp500": sp500}
#: The centre and the spread of each posterior, on the unconstrained scale.
POSTERIORS = {
    "van": {"sigma": (np.log(0.027), 0.33), "effect": (-0.27, 0.16)},
    "sp500": {"mu": (-0.38, 0.23), "phi": (4.4, 0.4), "sigma": (np.log(0.13), 0.14)},
}
