"""Reporting delays and weekday effects in Germany's daily cases (Heyder, section 4.1)."""

import common
import numpy as np
import pandas as pd

import pymc_ssm_is as ssm

NAMES = ["growth_sigma", "weekday_sigma", "delay_sigma", "daily_sigma", "delay_weekday_sigma"]
PATHS = {"I": "incidence", "rho": "growth", "M": "daily_factor", "W": "weekday_factor"}

folder = common.parser(__doc__).parse_args().folder
reports = common.read(folder, "national_cases_by_delay.csv", "date", "delay_days", "cases")
triangle = reports.pivot(index="date", columns="delay_days", values="cases").astype(float)
winter = triangle.loc["2020-10-01":"2021-02-28"]
masked = winter.copy()
masked.loc["2020-12-20":"2021-01-18"] = np.nan
WINDOWS = {
    "summer": (triangle.loc["2020-04-05":"2020-09-01"], [0.0148, 0.0238, 0.121, 0.136, 0.813]),
    "winter": (winter, [0.013, 0.032, 0.375, 0.110, 0.905]),
    "winter without Christmas": (masked, [0.009, 0.028, 0.161, 0.048, 0.376]),
}

results = {}
for window, (data, published) in WINDOWS.items():
    results[window] = result = ssm.fit(ssm.epi.reporting_delays(data), random_seed=1)
    ours = [float(result.fit[name][0]) for name in NAMES]
    table = pd.DataFrame({"ours": ours, "published": published}, NAMES)
    print(f"\n{window}, efficiency {result.importance.attrs['efficiency']:.0%}")
    print(table.assign(ratio=table["ours"] / table["published"]).round(4).to_string())

christmas = (
    results["winter without Christmas"]
    .posterior["total"]
    .sel(date=slice("2020-12-20", "2021-01-18"))
)
low, median, high = christmas.sum("date").quantile([0.025, 0.5, 0.975]).to_numpy()
print(
    f"\nCases over Christmas: {median:,.0f} ({low:,.0f} to {high:,.0f}); published 615,000 "
    "(511,000 to 743,000)"
)

reference = common.read(folder, "reference_delay_model.csv", "date", "variable", "mean", "sd")
print("\nThe summer's path beside the published one")
for theirs, ours in PATHS.items():
    expected = reference[reference["variable"] == theirs].sort_values("date")
    mean, sd, _ = results["summer"].smoothed[ours].to_numpy()
    gap, ratio = np.abs(mean - expected["mean"]) / expected["sd"], sd / expected["sd"]
    print(
        f"{ours:15} largest gap {gap.max():.2f} sds; sds {ratio.min():.2f} to {ratio.max():.2f} "
        "times theirs"
    )
