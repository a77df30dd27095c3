"""One-step-ahead randomised quantile residuals (Dunn and Smyth 1996)."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from scipy import special

from .._arrays import Array
from .._errors import ModelError, listed
from .._inference.filtering.choose_filter import run_filter
from .._inference.filtering.summaries import statistics
from .._inference.likelihood.estimator import generator
from .._methods import Method
from .._recognition.lowering.filter_probes import ProbeRequest, no_residuals
from .._recognition.model.logp import randomised_cdf, standardised
from .._recognition.model.missing import restored
from .._recognition.model.snapshot import Observed
from .._recognition.recognise import recognise
from .._results import arviz_groups
from .._results.derived import names_in
from .._results.user_params import UserParams
from .._runtime.progress import progress

#: Particles over which a distribution function is averaged.
_KEPT = 2000
_EDGE = 2.0**-53


def _cdf(name: str, x: Observed, rng: np.random.Generator) -> Any:
    try:
        return randomised_cdf(x, rng.random(x.data.shape))
    except (NotImplementedError, TypeError):
        raise no_residuals(name) from None


def residuals(
    params: Any = None,
    *,
    var_names: Iterable[str] | None = None,
    model: pm.Model | None = None,
    latents: Any = None,
    method: Method | str = "auto",
    random_seed: Any = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """Return each observation's normal score under its prediction from all earlier ones.

    If the model is right these are independent standard normals. For Gaussian observations they are
    the standardised innovations, and a count gets a random place within its probability.

    Parameters
    ----------
    params : dict or result, optional
        Hyperparameter values on their natural scale. Of a posterior, the mean is taken.
    var_names : list of str, optional
        By default, every observed variable that reads a latent.
    model, latents, random_seed
        See `marginalize`.
    method : str or method
        See `filter`.
    progressbar : bool

    Returns
    -------
    xarray.Dataset
        It is NaN at the gaps, and where a diffuse start leaves no prediction.

    Examples
    --------
    >>> with pm.Model():
    ...     level = ssm.LocalLevel("level", sigma=38.33, shape=100)
    ...     y = pm.Normal("y", level, 122.88, observed=ssm.datasets.nile()["flow"])
    ...     ssm.residuals(progressbar=False)["y"].to_numpy()[:3].round(2)
    array([  nan,  0.22, -1.14])
    """
    space, rng = recognise(model, latents), generator(random_seed)
    snapshot, point = restored(space.snapshot), UserParams(space).mean(params)
    known = [k for k, x in snapshot.observed.items() if snapshot.reads(x.dist) & {*space.latents}]
    names = known if var_names is None else names_in(var_names)
    if unknown := [x for x in names if x not in known]:
        raise ModelError(f"`var_names` has {listed(unknown)}. Choose from {listed(known)}.")
    normal = {k: x for k in names if (x := standardised(snapshot.observed[k])) is not None}
    ahead = {k: _cdf(k, snapshot.observed[k], rng) for k in names if k not in normal} | normal

    def mean_probability(name: str, values: Array) -> Array:
        return np.asarray((special.ndtr(values) if name in normal else values).mean(axis=-1))

    with progress(progressbar, "Filtering") as advance:
        done = run_filter(
            space, snapshot, ProbeRequest(ahead=ahead), point, method, _KEPT, rng, advance
        )
        found = statistics(done, mean_probability)
    scores = {
        name: mean / np.sqrt(1 + sd**2)
        if done.is_exact and name in normal
        else special.ndtri(np.clip(mean, _EDGE, 1 - _EDGE))
        for name, (mean, sd, *_) in found.items()
    }
    for name, x in scores.items():
        x[~snapshot.observed[name].mask] = np.nan
    return arviz_groups.dataset(
        snapshot, scores, {}, None, method=done.method, **arviz_groups.times(space)
    )
