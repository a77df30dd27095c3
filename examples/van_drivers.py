"""Did the seat belt law of 1983 save van drivers' lives? One model, both workflows.

Monthly deaths are Poisson, with a wandering level, a fixed season, and a step for the law.
"""

import arviz as az
import matplotlib.pyplot as plt
import pymc as pm

import pymc_ssm_is as ssm

data = ssm.datasets.seatbelts()

with pm.Model(coords={"month": data.index}) as model:
    law = pm.Data("law", data["law"], dims="month")
    sigma = pm.HalfNormal("sigma", 0.1)
    effect = pm.Normal("effect", 0, 1)
    level = pm.GaussianRandomWalk(
        "level", sigma=sigma, init_dist=pm.Normal.dist(0, 10), dims="month"
    )
    season = ssm.Seasonal("season", period=12, init_sigma=10, dims="month")
    pm.Deterministic("trend", pm.math.exp(level + effect * law), dims="month")
    rate = pm.Deterministic("rate", pm.math.exp(level + season + effect * law), dims="month")
    pm.Poisson("killed", rate, observed=data["van_killed"], dims="month")

    print(ssm.describe())
    empirical = ssm.fit(random_seed=1)
    full = ssm.sample(chains=4, random_seed=1)

print(f"\nEmpirical Bayes, log-likelihood {empirical.fit.attrs['log_likelihood']:.2f}")
for name in ("sigma", "effect"):
    estimate, sd, _ = empirical.fit[name].to_numpy()
    print(f"{name:7} {estimate:8.4f}  sd {sd:.4f}")
print("\nFull Bayes")
print(az.summary(full, var_names=["sigma", "effect"]))

low, median, high = full.posterior["trend"].quantile([0.05, 0.5, 0.95], ["chain", "draw"])
figure, ax = plt.subplots(figsize=(9, 4), layout="constrained")
ax.plot(data.index, data["van_killed"], ".", color="grey", label="killed")
ax.fill_between(data.index, low, high, alpha=0.3, label="90% interval")
ax.plot(data.index, median, label="rate without the season")
ax.set(title="Van drivers killed in Great Britain", ylabel="per month")
ax.legend()
figure.savefig("van_drivers.png")
print("\nSaved van_drivers.png")
