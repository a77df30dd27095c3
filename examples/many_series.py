"""Fit and forecast influenza in many districts with one model. `--dask` uses a local cluster."""

import contextlib
import sys

import matplotlib.pyplot as plt
import pandas as pd
import pymc as pm

import pymc_ssm_is as ssm

if __name__ == "__main__":  # a cluster's workers import this file
    cases = ssm.datasets.influenza().iloc[310:372]
    cases = cases[cases.sum().nlargest(40).index]
    with pm.Model(coords={"week": cases.index}) as model:
        phi, sigma = pm.Beta("phi", 8, 2), pm.LogNormal("sigma", -0.5, 0.5)
        signal = pm.Normal("mu", 0, 2) + ssm.ARMA("x", [phi], sigma=sigma, dims="week")
        pm.Poisson("cases", pm.math.exp(signal), observed=cases.iloc[:, 0], dims="week")

    with contextlib.ExitStack() as stack:
        client = None
        if "--dask" in sys.argv:
            from distributed import Client, LocalCluster

            client = stack.enter_context(Client(stack.enter_context(LocalCluster())))
        datasets = {district: {"cases": cases[district]} for district in cases}
        options = {"objective": "posterior", "draws": 500, "random_seed": 1}
        fits = ssm.fit_many(datasets, steps=4, executor=client, model=model, **options)

    estimates = {k: x.fit.sel(statistic="estimate")["phi"].item() for k, x in fits.items()}
    print("Persistence over the districts", pd.Series(estimates).describe().round(3), sep="\n")
    figure, axes = plt.subplots(3, 2, figsize=(11, 7), layout="constrained")
    for ax, (district, result) in zip(axes.flat, fits.items(), strict=False):
        ssm.plot_forecast(result, history=20, ax=ax).set_title(f"District {district}")
    figure.savefig("many_series.png")
    print("Saved many_series.png")
