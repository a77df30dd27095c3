"""The latents given all the data."""

import pymc as pm

from .._engines.interface.plan import Purpose
from .._engines.planning.no_latents import planner_for_paths
from .._errors import check_whole
from .._inference.smoothing.paths import task_for
from .._inference.smoothing.resmoothing import smooth_params
from .._methods import Method
from .._results import arviz_groups
from .._runtime.seeds import generator
from .._runtime.warning_filters import keeps_filters
from .._types import Names, Params, Result, Seed


@keeps_filters
def smooth(
    params: Params = None,
    *,
    draws: int = 1000,
    var_names: Names | None = None,
    model: pm.Model | None = None,
    latents: Names | None = None,
    method: Method | str = "auto",
    random_seed: Seed = None,
    progressbar: bool = True,
) -> Result:
    """Draw the latents and the Deterministics given all the data.

    Parameters
    ----------
    params : dict or result, optional
        Hyperparameter values on their natural scale, or any result with their posterior. The
        random effects that a dict lacks are integrated out, and so are those of a fit.
    draws : int
        The number of draws at a point. With 0 there is no `posterior` group.
    var_names : list of str, optional
        The latents and Deterministics to keep. By default, all.
    model, latents, method, random_seed
        See `marginalize`. The method gives the proposal and the least number of weighted paths.
    progressbar : bool

    Returns
    -------
    InferenceData or DataTree
        At a point: the groups `posterior`, `smoothed` and `importance`. For a result: a copy of it
        with one path per posterior draw.

    Examples
    --------
    >>> with pm.Model():
    ...     level = ssm.LocalLevel("level", sigma=pm.HalfNormal("sigma"), shape=20)
    ...     y = pm.Poisson("y", pm.math.exp(level), observed=np.arange(20))
    ...     result = ssm.smooth({"sigma": 0.2}, random_seed=1, progressbar=False)
    >>> result.posterior["level"].shape
    (1, 1000, 20)
    """
    check_whole("draws", draws)
    planner, rng = planner_for_paths(model, latents), generator(random_seed)
    plan = planner.plan(task_for(planner, Purpose.SMOOTHING, method, params))
    groups = plan.run(
        lambda engine: smooth_params(engine, params, draws, var_names, rng, progressbar)
    )
    return arviz_groups.assemble(planner.form.snapshot, groups)
