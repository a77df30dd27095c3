"""How many drivers did the seat belt law of 1983 spare? The data against their counterfactual.

The model sees the drivers only until the law. Rear-seat passengers, whom it did not touch, share a
level with them. Their later counts condition the forecast of the drivers without the law.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm

import pymc_ssm_is as ssm

warnings.filterwarnings("ignore", category=pm.exceptions.ImputationWarning)  # the NaN are meant
data = ssm.datasets.seatbelts()
is_after = data["law"] == 1


def casualties(counts):
    with pm.Model(coords={"month": counts.index, "seat": counts.columns}) as model:
        shared = pm.HalfNormal("shared_sd", 0.05) * pm.Normal("shared", dims="month")
        own = pm.HalfNormal("own_sd", 0.02) * pm.Normal("own", dims=("month", "seat"))
        level = pm.Normal("start", 7, 1, dims="seat") + (shared[:, None] + own).cumsum(0)
        season = pm.ZeroSumNormal("season", 0.2, shape=(2, 12)).T[counts.index.month.to_numpy() - 1]
        alpha = pm.LogNormal("alpha", 5.5, 1, dims="seat")
        rate = pm.math.exp(level + season)
        pm.NegativeBinomial("injured", rate, alpha, observed=counts, dims=("month", "seat"))
    return model


counts = data[["drivers", "rear"]]
before = casualties(counts[~is_after])
without_law = casualties(counts.assign(drivers=counts["drivers"].mask(is_after)))

result = ssm.sample(model=before, random_seed=1)
forecast = ssm.forecast(result, model=before, future=without_law, random_seed=1)

expected = forecast.predictions["injured"].sel(seat="drivers")
observed = data.loc[is_after, "drivers"].to_numpy()
spared = (expected - observed).cumsum("month").quantile([0.05, 0.5, 0.95], ["chain", "draw"])
share = np.quantile(1 - observed.sum() / expected.sum("month"), [0.05, 0.5, 0.95])
low, median, high = spared[:, -1].to_numpy()
print(f"{median:,.0f} fewer in {observed.size} months (90% interval {low:,.0f} to {high:,.0f})")
print(f"That is {share[1]:.0%} fewer ({share[0]:.0%} to {share[2]:.0%})")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.2), width_ratios=(2, 1), layout="tight")
months = expected["month"].to_numpy()
ssm.plot_forecast(forecast, "injured", coords={"seat": "drivers"}, history=48, ax=left)
left.plot(months, observed, ".", color="C3")
left.set(title="Drivers: without the law, and with it in red")
right.fill_between(np.arange(1, observed.size + 1), spared[0], spared[2], alpha=0.3)
right.plot(np.arange(1, observed.size + 1), spared[1])
right.set(title="Spared so far, with a 90% band", xlabel="months since the law")
figure.savefig("intervention.png")
print("Saved intervention.png")
