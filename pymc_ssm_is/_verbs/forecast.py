"""Joint paths of the future."""

from collections.abc import Mapping

import pymc as pm
from numpy.typing import ArrayLike

from .._engines.planning.no_latents import any_planner, planner_as_written
from .._errors import check_whole
from .._graph.lock import LOCK
from .._inference.forecasting.by_steps import Steps, forecast_by_steps
from .._inference.forecasting.longer_model import LongerForecast
from .._methods import Method
from .._recognition.model.missing import restored
from .._results import arviz_groups
from .._results.derived import names_in
from .._runtime.seeds import generator
from .._runtime.warning_filters import keeps_filters
from .._types import Labels, Layout, Names, Params, Result, Seed
from .sample import sample


@keeps_filters
def forecast(
    params: Params = None,
    steps: int | None = None,
    *,
    future: pm.Model | None = None,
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
        How far to extend the model. `coords` or `data` may say so instead.
    future : pm.Model, optional
        In place of those three: the same model built on more times or more series, with NaN for
        what is to be predicted. It serves for any model. Values beyond the past that are not NaN
        condition the states. It is an error if the two models disagree about the past.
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
        With the data, and the group `predictions`: the part of each variable that lies beyond
        `model`. If `future` adds both times and series, that is all series at the new times.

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
    names = None if var_names is None else names_in(var_names)
    rng = generator(random_seed)
    if future is None:
        planner = any_planner(model, latents)
        given = {getattr(k, "name", k): x for k, x in ({} if data is None else data).items()}
        with LOCK:
            snapshot = restored(planner.form.snapshot)
        how_far = Steps(steps, coords or {}, given)
        groups = forecast_by_steps(
            planner, snapshot, params, how_far, draws, names, method, rng, progressbar
        )
        return arviz_groups.assemble(snapshot, groups)

    if not isinstance(future, pm.Model):
        raise TypeError(f"`future` must be a pm.Model, not {type(future).__name__}.")
    if steps is not None or coords is not None or data is not None:
        raise ValueError("`future` says how far to go. Leave out `steps`, `coords` and `data`.")

    def sample_longer(layout: Layout) -> Result:
        return sample(
            layout.draws,
            chains=layout.chains,
            model=future,
            latents=latents,
            method=method,
            random_seed=rng,
            progressbar=progressbar,
        )

    planner = planner_as_written(model, latents)
    longer = LongerForecast(planner, future, method, sample_longer, rng, progressbar)
    groups = longer(params, draws, names)
    with LOCK:
        snapshot = restored(planner.form.snapshot)
    return arviz_groups.assemble(snapshot, groups)
