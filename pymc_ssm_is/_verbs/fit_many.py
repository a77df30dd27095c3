"""One model fitted to many data sets."""

from collections.abc import Mapping
from typing import Any

import pymc as pm

from .._engines.planning.no_latents import any_planner
from .._errors import check_whole
from .._inference.fitting.empirical_bayes import Fit
from .._inference.many_series import Fitting, Key, Values, fit_each
from .._methods import Method
from .._results.derived import names_in
from .._runtime.executors import Executor
from .._runtime.seeds import generator
from .._runtime.warning_filters import keeps_filters
from .._types import Names, Result, Seed


@keeps_filters
def fit_many(
    datasets: Mapping[Key, Values],
    *,
    steps: int = 0,
    executor: Executor | None = None,
    model: pm.Model | None = None,
    latents: Names | None = None,
    method: Method | str = "auto",
    random_seed: Seed = None,
    progressbar: bool = True,
    **fit_kwargs: Any,
) -> dict[Key, Result | Exception]:
    """Fit one model to each of many data sets, which may differ in length and in gaps.

    Parameters
    ----------
    datasets : dict
        From a key to `{name: values}`, for observed variables and `pm.Data`. NaN is a gap, and the
        index of a pandas object gives the coords. What is left out stays as in the model. For
        `epi.renewal` the names are `cases` and `imports`, and take any table that it does.
    steps : int
        Also forecast this far. A `pm.Data` along time then holds that many more values.
    executor : concurrent.futures.Executor or distributed.Client, optional
        By default the fits run in this process. Seeds follow the keys, so the results are the same
        on any executor, and whatever other data sets there are.
    model, latents, method, random_seed
        See `marginalize`.
    progressbar : bool
    **fit_kwargs
        `objective`, `draws`, `initvals` and `var_names`, as in `fit`.

    Returns
    -------
    dict
        From each key to its result, or to its exception, of which one warning tells. The warnings
        of a result are in its attribute `warnings`, one per line.

    Examples
    --------
    >>> with pm.Model():
    ...     level = ssm.LocalLevel("level", sigma=pm.HalfNormal("sigma"), shape=20)
    ...     y = pm.Poisson("y", pm.math.exp(level), observed=np.arange(20))
    ...     datasets = {"a": {"y": np.arange(30)}, "b": {"y": [1, 3, 2, 5, 9, 8]}}
    ...     fits = ssm.fit_many(datasets, random_seed=1, progressbar=False)
    >>> fits["a"].posterior["level"].shape, fits["b"].posterior["level"].shape
    ((1, 1000, 30), (1, 1000, 6))
    """
    check_whole("steps", steps)
    if fit_kwargs.get("var_names") is not None:
        fit_kwargs["var_names"] = names_in(fit_kwargs["var_names"])
    model = pm.modelcontext(model)
    planner = any_planner(model, latents, warns=False)
    fit = Fit(method=method, **fit_kwargs)
    fit.check(fit.plan(planner))
    rng = generator(random_seed)
    return fit_each(
        model, planner.latents, Fitting(fit), datasets, steps, executor, rng, progressbar
    )
