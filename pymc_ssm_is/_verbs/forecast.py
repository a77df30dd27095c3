"""Joint paths of the future."""

from collections.abc import Mapping

import pymc as pm
from numpy.typing import ArrayLike

from .._engines.planning.planner import Planner
from .._errors import check_whole
from .._graph.lock import LOCK
from .._inference.predictive.future_draws import forecast_form, predict
from .._methods import Method
from .._recognition.model.missing import restored
from .._resizing.future_model import extend
from .._results import arviz_groups
from .._results.derived import names_in
from .._runtime.seeds import generator
from .._runtime.warning_filters import keeps_filters
from .._types import Labels, Names, Params, Result, Seed


@keeps_filters
def forecast(
    params: Params = None,
    steps: int | None = None,
    *,
    coords: Mapping[str, Labels] | None = None,
    data: Mapping[str, ArrayLike] | None = None,
    draws: int | None = None,
    var_names: Names | None = None,
    model: pm.Model | None = None,
    latents: Names | None = None,
    method: Method | str = "auto",
    random_seed: Seed = None,
    progressbar: bool = True,
) -> Result:
    """Draw joint future paths of the latents, the Deterministics and the observations.

    Parameters
    ----------
    params : dict or result, optional
        Hyperparameter values on their natural scale, or any result with their posterior. Its paths
        are continued if they were drawn for this model and these data, and drawn anew otherwise.
    steps : int, optional
        How far to go. `coords` or `data` may say so instead.
    coords : dict, optional
        The future labels of time. Regular dates and numbers are continued without it.
    data : dict, optional
        The future part of each `pm.Data` that runs along time.
    draws : int, optional
        Per chain. By default one for each posterior draw, or 1,000 at a point.
    var_names : list of str, optional
        The latents and Deterministics to keep beside the observations. By default, all.
    model, latents, method, random_seed
        See `marginalize`.
    progressbar : bool

    Returns
    -------
    InferenceData or DataTree
        With the group `predictions`, and the data.

    Examples
    --------
    >>> with pm.Model(coords={"year": range(2000, 2020)}):
    ...     level = ssm.LocalLevel("level", sigma=pm.HalfNormal("sigma"), dims="year")
    ...     y = pm.Poisson("y", pm.math.exp(level), observed=np.arange(20), dims="year")
    ...     future = ssm.forecast({"sigma": 0.2}, steps=2, random_seed=1, progressbar=False)
    >>> future.predictions["y"].indexes["year"].tolist()
    [2020, 2021]
    """
    for name, value in (("steps", steps), ("draws", draws)):
        if value is not None:
            check_whole(name, value, 1)
    planner = Planner.of(model, latents)
    space, task = forecast_form(planner, method, params)
    names = None if var_names is None else names_in(var_names)
    future = {getattr(k, "name", k): x for k, x in ({} if data is None else data).items()}
    with LOCK:
        snapshot = restored(space.snapshot)
        extension = extend(space, snapshot, steps, coords or {}, future, names)
    groups = predict(planner, space, task, extension, draws, generator(random_seed), progressbar)
    return arviz_groups.assemble(snapshot, groups)
