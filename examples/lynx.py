"""Why do lynx come in cycles? A population whose growth falls with its density a year before."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytensor

import pymc_ssm_is as ssm

trapped = ssm.datasets.lynx()["trapped"]


def step(shock, before, last, growth, momentum, limit, sigma):
    """Return the next log size. The crowding of the year before last has eaten the hares."""
    change = growth * (1 - pm.math.sqrt(pm.math.exp(before) / limit)) + momentum * (last - before)
    return last + change + sigma * shock


with pm.Model(coords={"year": trapped.index}):
    growth = pm.HalfNormal("growth")
    momentum = pm.Beta("momentum", 2, 2)
    limit = pm.LogNormal("limit", 7, 1)
    sigma = pm.HalfNormal("sigma", 0.5)
    log_size = pytensor.scan(
        step,
        sequences=[pm.Normal("shock", dims="year")],
        outputs_info=[{"initial": pm.Normal("first", 5.5, 1) * np.ones(2), "taps": [-2, -1]}],
        non_sequences=[growth, momentum, limit, sigma],
        return_updates=False,
    )
    size = pm.Deterministic("size", pm.math.exp(log_size), dims="year")
    pm.NegativeBinomial("trapped", size, pm.Gamma("alpha", 4, 0.1), observed=trapped, dims="year")

    result = ssm.sample(random_seed=1)
    future = ssm.forecast(result, steps=15, random_seed=1)

print(az.summary(result, var_names=["growth", "momentum", "limit", "sigma", "alpha"]))

figure, (above, below) = plt.subplots(2, figsize=(9, 6), layout="constrained")
ssm.plot_states(result, "size", ax=above)
ssm.plot_forecast(future, history=40, ax=below)
figure.savefig("lynx.png")
print("Saved lynx.png")
