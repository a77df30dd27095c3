"""One-step-ahead randomised quantile residuals (Dunn and Smyth 1996)."""

import pymc as pm
import xarray as xr

from .._inference.filtering.reports import quantile_residuals
from .._methods import Method
from .._recognition.recognise import recognise, require_filter
from .._runtime.seeds import generator
from .._runtime.warning_filters import keeps_filters
from .._types import Names, Params, Seed


@keeps_filters
def residuals(
    params: Params = None,
    *,
    var_names: Names | None = None,
    model: pm.Model | None = None,
    latents: Names | None = None,
    method: Method | str = "auto",
    random_seed: Seed = None,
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
    space = recognise(model, latents)
    require_filter(space, "residuals")
    return quantile_residuals(space, params, var_names, method, generator(random_seed), progressbar)
