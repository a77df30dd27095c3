"""The influenza wave of 2007 in southern Germany: its reproduction number, and regional growth."""

import matplotlib.pyplot as plt

import pymc_ssm_is as ssm

cases = ssm.datasets.influenza().iloc[313:330]
largest = cases[cases.sum().nlargest(24).index]
options = {"objective": "posterior", "random_seed": 1}

# Counted by the week, most infections show one week after their source's.
with ssm.epi.reproduction_number(cases.sum(axis=1), [0.9, 0.1], weekday=False):
    national = ssm.fit(**options)
with ssm.epi.regional_growth(largest[2:10]):
    regional = ssm.fit(**options)
    future = ssm.forecast(regional, steps=2, random_seed=1)
for name, (estimate, sd, _) in regional.fit.items():
    print(f"{name:15} {estimate:7.3f}  sd {sd:.3f}")

figure, axes = plt.subplot_mosaic("AA;BC;DE", figsize=(10, 8), layout="constrained")
two = {"region": largest.columns[:2]}
ssm.plot_states(national, "R", ax=axes["A"]).axhline(1, color="grey", linewidth=0.8)
ssm.plot_states(regional, "growth", coords=two, ax=[axes["B"], axes["C"]])
ssm.plot_forecast(future, coords=two, ax=[axes["D"], axes["E"]])
figure.savefig("influenza_growth.png")
print("Saved influenza_growth.png")
