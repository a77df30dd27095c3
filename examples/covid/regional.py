"""Weekly growth in Germany's 400 counties around the Guetersloh outbreak (Heyder, section 4.2)."""

import resource
import time
import warnings

import common
import numpy as np
import pandas as pd

import pymc_ssm_is as ssm

PUBLISHED = {
    "persistence": (-0.218, 0.033),
    "national_sigma": (0.177, 0.049),
    "regional_sigma": (0.866, 0.026),
    "mixing": (0.049, 0.005),
    "home_weight": (2.406, 0.174),
    "dispersion": (19.518, 6.618),
}
LEVELS = np.r_[0.01, 0.025, np.arange(1, 20) / 20, 0.975, 0.99]

parser = common.parser(__doc__)
parser.add_argument("--method", default="auto")
parser.add_argument("--profile", action="store_true", help="also compare methods over dispersion")
arguments = parser.parse_args()
folder = arguments.folder
cases = common.read(folder, "county_cases_weekly.csv.gz", "week", "ags", "cases")
cases = cases.pivot(index="week", columns="ags", values="cases")
counties = common.read(folder, "counties.csv", "ags", "population", "employees_resident")
counties = counties.set_index("ags")
commuters = common.read(folder, "commuters.csv.gz", "ags_home", "ags_work", "commuters")
commuters = commuters.pivot(index="ags_home", columns="ags_work", values="commuters")

began = time.perf_counter()
past = cases.loc["2020-04-18":"2020-06-20"]
with ssm.epi.regional_growth(past, commuters, counties["employees_resident"]) as model:
    result = ssm.fit(method=arguments.method, random_seed=1)
    seconds, peak = time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    future = ssm.forecast(result, steps=1, var_names=[], random_seed=1)

table = pd.DataFrame(PUBLISHED, ["published", "published sd"]).T
table[["ours", "sd"]] = [result.fit[name].to_numpy()[:2] for name in PUBLISHED]
table["gap in sds"] = (table["ours"] - table["published"]) / table["published sd"]
print(table.to_string(float_format="{:.3g}".format))
print(f"The fit took {seconds:.0f} s and {peak / 1e6:.1f} GB.")

draws = np.minimum(
    future.predictions["cases"][0, :, 0], counties["population"][cases.columns].to_numpy()
)
found = common.scores(
    np.quantile(draws, LEVELS, axis=0), LEVELS, cases.loc["2020-06-27"].to_numpy()
)
print(
    pd.DataFrame([found.values(), [4.84, 3.49, 58.5, 88.25]], ["ours", "published"], found).round(2)
)

if arguments.profile:
    warnings.simplefilter("ignore", ssm.ReliabilityWarning)  # poor weights are the subject here
    # The two sources of spread trade off, so `regional_sigma` follows the ridge.
    ridge = {12: 0.845, 19.5: 0.87, 40: 0.893, 1e5: 0.915}
    points = [{**table["ours"], "dispersion": k, "regional_sigma": x} for k, x in ridge.items()]
    print("\nMean log-likelihood over 4 seeds, at the dispersions", *ridge)
    for method in (ssm.Twisted(2000), ssm.EIS(0), ssm.Laplace(10_000)):
        f = ssm.compile_likelihood(model, method=method)
        means = (np.mean([f(x, seed).value for seed in range(4)]) for x in points)
        print(type(method).__name__, *(f"{x:.1f}" for x in means))
