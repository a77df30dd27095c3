"""Forecast road casualties, check the residuals, and backtest against a model without a season."""

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm

import pymc_ssm_is as ssm

data = ssm.datasets.seatbelts()


def casualties(seasonal):
    with pm.Model(coords={"month": data.index}) as model:
        signal = ssm.LocalLevel("level", pm.HalfNormal("sigma", 0.1), dims="month")
        signal += pm.Normal("effect") * pm.Data("law", data["law"], dims="month")
        if seasonal:
            signal += ssm.Seasonal("season", period=12, dims="month")
        rate = pm.Deterministic("rate", pm.math.exp(signal), dims="month")
        alpha = pm.LogNormal("alpha", 5, 1)
        pm.NegativeBinomial("drivers", rate, alpha, observed=data["drivers"], dims="month")
    return model


for seasonal in (False, True):
    with casualties(seasonal) as model:
        result = ssm.fit(objective="posterior", random_seed=1)
        options = {"start": 172, "horizon": 6, "refit": True, "objective": "posterior"}
        scores = ssm.backtest(result, random_seed=1, **options)
    print("With a season" if seasonal else "Without a season")
    print(scores[["log_score", "crps", "wis", "pit"]].mean("origin").to_dataframe().round(2))

with model:
    future = ssm.forecast(result, steps=24, data={"law": np.ones(24)}, random_seed=1)
    residuals = ssm.residuals(result, random_seed=1)

figure, axes = plt.subplot_mosaic("AAAA;BBBB;CDEF", figsize=(11, 8), layout="constrained")
ssm.plot_states(result, "rate", ax=axes["A"])
ssm.plot_forecast(future, history=72, ax=axes["B"])
ssm.plot_residuals(residuals, ax=[axes[x] for x in "CDEF"])
figure.savefig("forecast.png")
print("Saved forecast.png")
