"""Three series of road casualties, whose step sizes and responses to a law are partly pooled.

The series share no state, so each is filtered and weighted by itself.
"""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm

import pymc_ssm_is as ssm

data = ssm.datasets.seatbelts()
counts = data[["van_killed", "front", "rear"]].T
dims = ("series", "month")

with pm.Model(coords={"series": counts.index, "month": data.index}):
    typical = pm.Normal("typical", -3.5, 1)
    spread = pm.HalfNormal("spread", 0.5)
    offset = pm.Normal("offset", dims="series")
    sigma = pm.Deterministic("sigma", pm.math.exp(typical + spread * offset), dims="series")
    effect = pm.Normal("effect", pm.Normal("mean_effect", 0, 0.5), 0.2, dims="series")

    level = ssm.LocalLevel("level", sigma, dims=dims)
    trend = pm.Deterministic("trend", level + effect[:, None] * data["law"].to_numpy(), dims=dims)
    season = ssm.Seasonal("season", period=12, harmonics=2, dims=dims)
    alpha = pm.LogNormal("alpha", 5, 1)
    pm.NegativeBinomial(
        "casualties", pm.math.exp(trend + season), alpha, observed=counts, dims=dims
    )

    print(ssm.describe())
    result = ssm.sample(500, var_names=["sigma", "trend"], target_accept=0.95, random_seed=1)

print(az.summary(result, var_names=["sigma", "effect"]))

bands = result.posterior["trend"].quantile([0.05, 0.95], ["chain", "draw"])
figure, axes = plt.subplots(3, sharex=True, figsize=(9, 7), layout="constrained")
for ax, (name, series) in zip(axes, counts.iterrows(), strict=True):
    ax.plot(series, ".", color="grey")
    ax.fill_between(data.index, *np.exp(bands.sel(series=name)), alpha=0.5, zorder=2)
    ax.set_title(name)
figure.savefig("hierarchical_panel.png")
print("Saved hierarchical_panel.png")
