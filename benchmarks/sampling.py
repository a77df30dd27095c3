"""The smallest bulk ESS over the hyperparameters per second, with warm-up and without compiling."""

import arviz as az
import numpy as np
import nutpie
import xarray as xr
from models import MODELS
from tools import has, header, in_r, row, timed

import pymc_ssm_is as ssm

CHAINS = {"draws": 1000, "tune": 500, "chains": 2, "cores": 1}
#: The hyperparameters in the order of bssm's draws, and the order of its constructor in peers.R.
IN_BSSM = {
    "van": (["sigma", "effect"], ["sigma", "effect"]),
    "sp500": (["phi", "sigma", "mu"], ["mu", "phi", "sigma"]),
    "influenza": (["phi", "sigma", "mu"], ["mu", "phi", "sigma"]),
    "campylobacter": (["sigma", "alpha"], ["sigma", "alpha"]),
}
#: Where the hand-written non-centred model needs more than the default to stop diverging.
ACCEPTANCE = {"van": 0.99}


def summary(draws):
    """Return the smallest ESS, and each element's mean and its standard error."""
    sizes, errors = az.ess(draws), az.mcse(draws)
    flat = [
        np.hstack([np.ravel(x[name]) for name in draws])
        for x in (sizes, draws.mean(["chain", "draw"]), errors)
    ]
    return flat[0].min(), flat[1], flat[2]


def by_bssm(name, ours):
    """Resample its weighted chain in order, as we do."""
    names, order = IN_BSSM[name]
    out = in_r("peers.R", "bssm_sample", name, theta=[float(ours[x].mean()) for x in order])
    edges, count = np.cumsum(out[:, 1] * out[:, 2]), int(out[:, 1].sum())
    picked = np.searchsorted(edges, (np.arange(count) + 0.5) * edges[-1] / count)
    draws = xr.Dataset(
        {x: (("chain", "draw"), out[None, picked, 3 + i]) for i, x in enumerate(names)}
    )
    return draws[list(ours)], out[0, 0], ""


def sampling():
    with_bssm = has("bssm")
    header(
        "Model",
        "Sampler",
        "ESS",
        "seconds",
        "ESS/s",
        "divergences",
        "ours over it",
        "largest gap in se",
    )
    for name, build in MODELS.items():
        model = build()
        ssm.sample(10, model=model, tune=10, chains=1, progressbar=False)  # compiles
        result, seconds = timed(ssm.sample, model=model, random_seed=1, progressbar=False, **CHAINS)
        names = [x.name for x in ssm.marginalize(model).free_RVs]

        def parts(result, seconds, names=names):
            draws = xr.Dataset({x: result.posterior[x] for x in names})
            return draws, seconds, int(result.sample_stats["diverging"].sum())

        runs = {"`ssm.sample`": parts(result, seconds)}
        for form in ("centred", "non-centred"):
            accept = ACCEPTANCE.get(name, 0.8) if form == "non-centred" else 0.8
            options = {"seed": 1, "target_accept": accept, "progress_bar": False, **CHAINS}
            compiled = nutpie.compile_pymc_model(build(form), var_names=names)
            runs[f"joint, {form}, `target_accept` {accept}"] = parts(
                *timed(nutpie.sample, compiled, **options)
            )
        if with_bssm and name in IN_BSSM:
            runs["bssm"] = by_bssm(name, runs["`ssm.sample`"][0])
        ours = summary(runs["`ssm.sample`"][0])
        for label, (draws, spent, divergences) in runs.items():
            size, means, errors = summary(draws)
            gap = np.max(abs(means - ours[1]) / np.hypot(errors, ours[2]))
            row(
                name,
                label,
                size,
                spent,
                size / spent,
                divergences,
                ours[0] / seconds / (size / spent),
                gap,
            )
