"""Same-day nowcasts of Germany's seven-day hospitalisations, beside the proportion method.

A date is nowcast as soon as its first band of delays is complete, from complete cells only, with
the model refitted on the last 101 days. The target is the total after six weeks (Heyder, section
4.3).
"""

import warnings

import common
import numpy as np
import pandas as pd

import pymc_ssm_is as ssm

LEVELS = [0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975]
PUBLISHED = {
    "published model, with look-ahead": [526.4, 352.1, 29.1, 67.7],
    "published ILM-prop42, real time": [589.3, 377.6, 42.4, 69.0],
}

parser = common.parser(__doc__)
parser.add_argument("--stride", type=int, default=1, help="days between the nowcasts")
arguments = parser.parse_args()
columns = ("date", "age_group", "delay_weeks", "cases_7day", "hospitalisations")
table = common.read(arguments.folder, "hospitalisation_triangle.csv.gz", *columns)
table = table[(table["age_group"] == "00+") & (table["delay_weeks"] < 7)]
whole = table.pivot(index="date", columns="delay_weeks", values="hospitalisations")
cases = table.groupby("date")["cases_7day"].first()

days = pd.date_range("2021-11-23", "2022-04-29")[:: arguments.stride]
ours, baseline, start, doubts = [], [], None, []
for day in days:
    # Band k holds the delays up to 7 k + 1 days, so these are complete on the next morning.
    triangle = whole.loc[day - pd.Timedelta(days=160) : day]
    ages = (day - triangle.index).days.to_numpy()[:, None]
    triangle = triangle.where(7 * triangle.columns.to_numpy() <= ages)
    baseline.append(ssm.epi.proportion_nowcast(triangle, cases, quantiles=LEVELS).iloc[-1, 2:])
    with ssm.epi.nowcast(triangle[-101:], cases), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ssm.ReliabilityWarning)
        quiet = {"random_seed": 1, "progressbar": False}
        estimate = ssm.fit(draws=0, initvals=start, var_names=[], method="laplace", **quiet)
        result = ssm.smooth(estimate, var_names=["total"], **quiet)
    start = {name: x[0] for name, x in result.fit.items()}
    ours.append(result.posterior["total"][..., -1].quantile(LEVELS).to_numpy())
    doubts += [str(x.message) for x in caught if x.category is ssm.ReliabilityWarning][:1]

truth = whole.loc[days].sum(axis=1).to_numpy()
rows = {"model": ours, "proportion method": baseline}
found = pd.DataFrame({k: common.scores(np.array(x).T, LEVELS, truth) for k, x in rows.items()})
print(found.assign(**PUBLISHED).T.round(1).to_string())
print(f"{len(days)} nowcasts, of which {len(doubts)} gave a warning", *doubts[:1], sep="\n")
