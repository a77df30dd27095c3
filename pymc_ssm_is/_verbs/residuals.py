"""Randomised quantile residuals (Dunn and Smyth 1996), and auxiliary ones."""

from typing import Literal

import pymc as pm
import xarray as xr

from .._engines.planning.regimes import planner_for
from .._inference.predictive.auxiliary import auxiliary_residuals
from .._inference.predictive.filter_reports import one_step_residuals
from .._methods import Method
from .._results.user_params import UserParams, names_valued
from .._runtime.seeds import generator
from .._runtime.warning_filters import keeps_filters
from .._types import Names, Params, Seed


@keeps_filters
def residuals(
    params: Params = None,
    kind: Literal["one_step", "auxiliary"] = "one_step",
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
    kind : {"one_step", "auxiliary"}
        "auxiliary" gives the standardised smoothed disturbances, which have seen all the data. An
        observation's is its score given all the others, and a large one marks an outlier. A
        process has one for each step from t to t + 1, at t, and a large one marks a break. These
        are standard normal too, but not independent.
    var_names : list of str, optional
        By default, every observed variable that reads a latent. With "auxiliary" also every
        process, and its state if that has further disturbances, as a slope.
    model, latents, random_seed
        See `marginalize`.
    method : str or method
        See `filter`. "auxiliary" is exact for Gaussian observations, and otherwise by EIS.
    progressbar : bool

    Returns
    -------
    xarray.Dataset
        It is NaN at the gaps, and where a diffuse start leaves no prediction.

    Examples
    --------
    >>> with pm.Model() as model:
    ...     level = ssm.LocalLevel("level", sigma=38.33, shape=100)
    ...     y = pm.Normal("y", level, 122.88, observed=ssm.datasets.nile()["flow"])
    ...     ssm.residuals(progressbar=False)["y"].to_numpy()[:3].round(2)
    array([  nan,  0.22, -1.14])
    >>> level = ssm.residuals(kind="auxiliary", model=model)["level"]
    >>> 1871 + int(abs(level).argmax(level.dims[0]))  # the flow fell after this year
    1898
    """
    if kind not in ("one_step", "auxiliary"):
        raise ValueError(f"`kind` must be 'one_step' or 'auxiliary', not {kind!r}.")
    engine = planner_for(model, latents).filter("residuals", method, names_valued(params))
    point, rng = UserParams(engine.form).mean(params), generator(random_seed)
    if kind == "auxiliary":
        return auxiliary_residuals(engine, point, var_names, rng)
    return one_step_residuals(engine, point, var_names, rng, progressbar)
