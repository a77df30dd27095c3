"""TMB's optima of the models with group effects in tmb_effects.cpp.

    python benchmarks/tmb_effects.py

This prints the figures that tests/verbs/test_tmb.py holds, from the data of that test.
"""

import runpy
from typing import NamedTuple

import numpy as np
from scipy.special import expit
from tools import HERE, has, in_r

#: Maps from TMB's scale to the natural one, each with its derivative.
LINEAR = (lambda x: x, lambda x: 1.0)
LOG = (np.exp, np.exp)
LOGIT = (expit, lambda x: expit(x) * expit(-x))
#: The template's parameters in order, each with its scale and its start on that scale. The starts
#: are about those of `ssm.fit`, and are the everyday model's constants where it has no parameter.
PARAMETERS = {
    "stores": {
        "common_sigma": (LOG, np.log(0.1)),
        "own_sigma": (LOG, np.log(0.1)),
        "elasticity": (LINEAR, 0.0),
        "typical": (LINEAR, 2.0),
        "spread": (LOG, np.log(1.0)),
    },
    "league": {
        "sigma": (LOG, np.log(0.1)),
        "base": (LINEAR, 0.0),
        "edge": (LINEAR, 0.0),
        "spread": (LOG, np.log(0.3)),
    },
    "regions": {"link": (LOGIT, 1.0), "precision": (LOG, np.log(4.0)), "sigma": (LOG, np.log(0.2))},
}


class Optimum(NamedTuple):
    log_likelihood: float
    seconds: float
    estimates: dict  # each with its standard error, on the natural scale
    effects: np.ndarray  # (2, groups) the modes and the sds, given the estimates


def optima(datasets, fixed=(), runs=0):
    """Fit each model to its tables. The parameters in `fixed` stay at their starts."""
    tables = {f"{name}_{key}": x for name, data in datasets.items() for key, x in data.items()}
    for name in datasets:
        tables[f"{name}_theta"] = [(x, k not in fixed) for k, (_, x) in PARAMETERS[name].items()]
    out = in_r("tmb_effects.R", str(runs), *datasets, **tables)
    found = {}
    for index, name in enumerate(datasets):
        first, *rows = out[out[:, 0] == index, 1:]
        scales = {k: scale for k, (scale, _) in PARAMETERS[name].items() if k not in fixed}
        estimates = {
            key: (natural(x), slope(x) * sd)
            for (key, (natural, slope)), (x, sd) in zip(scales.items(), rows, strict=False)
        }
        found[name] = Optimum(*first, estimates, np.transpose(rows[len(scales) :]))
    return found


if __name__ == "__main__" and has("TMB"):
    makers = runpy.run_path(HERE.parent / "tests" / "verbs" / "group_effects.py")["DATA"]
    datasets = {name: make() for name, make in makers.items()}
    for name, optimum in optima(datasets).items():
        figures = {
            "total": int(datasets[name]["y"].sum()),
            "log_likelihood": round(float(optimum.log_likelihood), 5),
            "estimates": {k: np.round(x, 6).tolist() for k, x in optimum.estimates.items()},
            "modes": optimum.effects[0].round(4).tolist(),
            "sds": optimum.effects[1].round(4).tolist(),
        }
        print(f"{name!r}: {figures},")
