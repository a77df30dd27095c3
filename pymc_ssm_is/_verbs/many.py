"""One model on many data sets, by empirical or by full Bayes."""

from collections.abc import Mapping
from typing import Any

import pymc as pm

from .._engines.planning.no_latents import any_planner
from .._errors import check_whole
from .._inference.fitting.empirical_bayes import Fit
from .._inference.many_series import Fitting, Key, Sampling, Values, fit_each
from .._inference.mcmc.options import read_options
from .._inference.mcmc.starts import read_starts
from .._methods import Method, is_auto, resolve
from .._results.derived import kept_names, names_in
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


@keeps_filters
def sample_many(
    datasets: Mapping[Key, Values],
    *,
    steps: int = 0,
    executor: Executor | None = None,
    model: pm.Model | None = None,
    latents: Names | None = None,
    method: Method | str = "auto",
    random_seed: Seed = None,
    progressbar: bool = True,
    **sample_kwargs: Any,
) -> dict[Key, Result | Exception]:
    """Sample one model on each of many data sets, which may differ in length and in gaps.

    Parameters
    ----------
    datasets, steps, executor
        See `fit_many`. The results are the same on any executor, and whatever other data sets there
        are.
    model, latents, method, random_seed
        See `marginalize`.
    progressbar : bool
    **sample_kwargs
        `draws`, `chains`, `var_names` and the other keywords of `sample`. Each data set takes one
        core by default, so that an executor can share them out.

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
    ...     datasets = {"a": {"y": np.arange(30)}, "b": {"y": np.arange(12) % 4}}
    ...     results = ssm.sample_many(datasets, chains=2, random_seed=1, progressbar=False)
    >>> results["a"].posterior["level"].shape, results["b"].posterior["level"].shape
    ((2, 1000, 30), (2, 1000, 12))
    """
    check_whole("steps", steps)
    if not is_auto(method):
        resolve(method, False)  # refuses an unknown one
    model = pm.modelcontext(model)
    planner = any_planner(model, latents, warns=False)
    draws, correct = sample_kwargs.pop("draws", 1000), sample_kwargs.pop("correct", True)
    var_names = sample_kwargs.pop("var_names", None)
    var_names = None if var_names is None else names_in(var_names)
    sample_kwargs["cores"] = sample_kwargs.get("cores") or 1
    options = read_options(draws, False, sample_kwargs, bool(planner.form.hyperparameters))
    kept_names(planner.form, var_names)  # these two refuse what would fail on every data set
    read_starts(planner.form, options.initvals)
    analysis = Sampling(method, correct, var_names, options)
    rng = generator(random_seed)
    return fit_each(model, planner.latents, analysis, datasets, steps, executor, rng, progressbar)
