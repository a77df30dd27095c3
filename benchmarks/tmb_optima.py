"""Compare `fit` with the optima that TMB stores for two of its examples.

    python benchmarks/tmb_optima.py FOLDER

The folder holds the data of `thetalog` and `sdv_multi` from TMB's `tmb_examples`, as thetalog.csv
and exchange_returns.csv, each with a line of column names.
"""

import sys
from pathlib import Path

import nonlinear
import numpy as np
import pandas as pd
from scipy import stats
from tools import header, row

import pymc_ssm_is as ssm

#: By model: the file, the log-likelihood, and the estimates on the scales that TMB's examples use.
OPTIMA = {
    "theta_logistic": (
        "thetalog.csv",
        -2.971193 + stats.norm.logpdf(0, scale=100),  # TMB's start is flat
        {"r": -2.6033, "theta": 0.7626, "size": 6.7250, "sigma": -4.7496 / 2, "noise": -3.1889 / 2},
    ),
    "joint_volatility": (
        "exchange_returns.csv",
        -1771.127535,
        {
            "phi": [0.9485, 0.9376, 0.9380],
            "sigma": [-1.4486, -1.6293, -1.3176],
            "mu": [-0.9449, -0.8763, -1.3137],
            "below": [-1.3646, -1.1611, 0.7804],
        },
    ),
}
ON_THE_LOG_SCALE = ("r", "theta", "size", "sigma", "noise")

if __name__ == "__main__":
    header("Model", "difference in the log-likelihood", "largest difference in an estimate")
    for name, (file, height, estimates) in OPTIMA.items():
        model = nonlinear.NONLINEAR[name](pd.read_csv(Path(sys.argv[1], file)).to_numpy().squeeze())
        fit = ssm.fit(model, method="laplace", draws=0, var_names=[], progressbar=False).fit
        ours = fit.sel(statistic="estimate")
        gaps = [
            abs((np.log(ours[k]) if k in ON_THE_LOG_SCALE else ours[k]) - x).max().item()
            for k, x in estimates.items()
        ]
        row(name, fit.attrs["log_likelihood"] - height, max(gaps))
