"""Stochastic volatility of the S&P 500: NUTS runs over 3 parameters, not 2,783."""

import arviz as az
import matplotlib.pyplot as plt
import pymc as pm

import pymc_ssm_is as ssm

returns = ssm.datasets.sp500()["return_percent"]

with pm.Model(coords={"day": returns.index}):
    mu = pm.Normal("mu", 0, 2)
    phi = pm.Beta("phi", 20, 1.5)
    sigma = pm.HalfNormal("sigma", 0.5)
    start = pm.Normal.dist(0, sigma / pm.math.sqrt(1 - phi**2))
    h = pm.AR("h", phi, sigma=sigma, init_dist=start, dims="day")
    volatility = pm.Deterministic("volatility", pm.math.exp((mu + h) / 2), dims="day")
    pm.Normal("returns", 0, volatility, observed=returns, dims="day")

    result = ssm.sample(var_names=["volatility"], random_seed=1)

print(az.summary(result, var_names=["mu", "phi", "sigma"]))

low, high = result.posterior["volatility"].quantile([0.05, 0.95], ["chain", "draw"])
figure, ax = plt.subplots(figsize=(9, 4), layout="constrained")
ax.plot(returns.abs(), color="lightgrey", linewidth=0.5, label="absolute return")
ax.fill_between(returns.index, low, high, zorder=2, label="volatility, 90% interval")
ax.set(title="S&P 500, 1990-99", xlabel="trading day", ylabel="per cent")
ax.legend()
figure.savefig("stochastic_volatility.png")
print("Saved stochastic_volatility.png")
