"""Constant against stochastic volatility on the S&P 500, by cumulative predictive likelihood.

Each model predicts every return from the earlier ones only, learning its parameters as it goes.
"""

import matplotlib.pyplot as plt
import pymc as pm

import pymc_ssm_is as ssm

returns = ssm.datasets.sp500()["return_percent"]
options = {"var_names": ["volatility"], "random_seed": 1}

with pm.Model(coords={"day": returns.index}):
    h = ssm.LocalLevel("h", sigma=0, init_sigma=1, dims="day")  # unknown, but constant
    volatility = pm.Deterministic("volatility", pm.math.exp(h / 2), dims="day")
    pm.Normal("returns", 0, volatility, observed=returns, dims="day")
    constant = ssm.filter(method=ssm.Bootstrap(50_000, threshold=0), **options).filtered

with pm.Model(coords={"day": returns.index}):
    mu, phi = pm.Normal("mu", 0, 1), pm.Beta("phi", 20, 1.5)
    sigma = pm.HalfNormal("sigma", 0.5)
    start = pm.Normal.dist(0, sigma / pm.math.sqrt(1 - phi**2))
    h = pm.AR("h", phi, sigma=sigma, init_dist=start, dims="day")
    volatility = pm.Deterministic("volatility", pm.math.exp((mu + h) / 2), dims="day")
    pm.Normal("returns", 0, volatility, observed=returns, dims="day")
    stochastic = ssm.filter(learn=["mu", "phi", "sigma"], **options).filtered

lead = (stochastic["log_predictive"] - constant["log_predictive"]).cumsum()
print(f"Log Bayes factor for stochastic volatility: {float(lead[-1]):.0f}")

figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(9, 6), layout="constrained")
top.plot(returns.abs(), color="lightgrey", linewidth=0.5)
for name, filtered in (("stochastic", stochastic), ("constant", constant)):
    top.plot(filtered["volatility"].sel(statistic="mean"), label=name)
top.set(title="Filtered volatility", ylabel="per cent", ylim=(0, 4))
top.legend()
bottom.plot(lead)
bottom.set(title="Cumulative log predictive density, stochastic less constant", xlabel="day")
figure.savefig("compare_volatility.png")
print("Saved compare_volatility.png")
