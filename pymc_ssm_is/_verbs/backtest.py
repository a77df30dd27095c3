"""Forecasts from a rolling origin, scored against what came next."""

from typing import Literal

import pymc as pm
import xarray as xr

from .._compat import groups_of
from .._engines.interface.plan import Purpose, Task
from .._engines.planning.no_latents import any_planner
from .._errors import ModelError, check_whole
from .._inference.backtesting.all_origins import score_origins
from .._inference.backtesting.leaks import check_separable
from .._inference.backtesting.rolling_origin import RollingOrigin
from .._inference.fitting.empirical_bayes import Fit
from .._methods import Method
from .._results.derived import evenly_spaced, take_draws
from .._results.user_params import UserParams, names_held
from .._runtime.executors import Executor
from .._runtime.seeds import generator
from .._runtime.warning_filters import keeps_filters
from .._types import Draws, Names, Params, Point, Seed


@keeps_filters
def backtest(
    params: Params = None,
    *,
    start: int,
    horizon: int = 1,
    stride: int = 1,
    refit: bool = False,
    executor: Executor | None = None,
    draws: int = 1000,
    objective: Literal["likelihood", "posterior"] = "likelihood",
    model: pm.Model | None = None,
    latents: Names | None = None,
    method: Method | str = "auto",
    random_seed: Seed = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """Forecast from a growing window of the data, and score each forecast.

    A forecast sees no observation past its origin, except through `params` if there is no refit.
    Covariates count as known. Observations that read their own lags from a `pm.Data` are fed back.

    Parameters
    ----------
    params : dict or result, optional
        Hyperparameter values on their natural scale, or any result with their posterior. With
        `refit` they are only where each search starts, but a random effect in a dict stays fixed.
    start : int
        The number of time points in the first window.
    horizon, stride : int
        How many steps to forecast, and how many to move the origin by. The last origin is at least
        `horizon` steps from the end.
    refit : bool
        Estimate the hyperparameters anew in each window, as `fit` does with `objective`.
    executor : concurrent.futures.Executor or distributed.Client, optional
        By default the origins run in this process. The result is the same on any.
    draws : int
        For each forecast.
    objective : {"likelihood", "posterior"}
    model, latents, method, random_seed
        See `marginalize`.
    progressbar : bool

    Returns
    -------
    xarray.Dataset
        `log_score` (the log predictive density: higher is better), `crps`, `wis` and `pit`, over
        `origin`, `horizon` and any other dims of the observations. An origin is labelled by the
        last time in its window. Gaps are NaN. `observed` holds what came true, and `predicted` the
        mean and the quantiles `q05`, `q50` and `q95` of each forecast, over `statistic`.

    Examples
    --------
    >>> with pm.Model():
    ...     level = ssm.LocalLevel("level", sigma=0.2, shape=20)
    ...     y = pm.Poisson("y", pm.math.exp(level), observed=np.arange(20))
    ...     scores = ssm.backtest(start=15, horizon=2, random_seed=1, progressbar=False)
    >>> dict(scores["crps"].sizes)
    {'origin': 4, 'horizon': 2}
    """
    for name, value in (("start", start), ("horizon", horizon), ("stride", stride)):
        check_whole(name, value, 1)
    check_whole("draws", draws, 2)
    model = pm.modelcontext(model)
    planner = any_planner(model, latents)
    check_separable(planner.form)
    for name in planner.not_marginalised:
        raise ModelError(
            f"'{name}' is not integrated out, so its draws have seen all the data. Backtest a "
            "model without it."
        )
    space = planner.plan(Task(Purpose.SMOOTHING, method, names_held(params))).first.form
    fit, given, fixed = None, Draws(), Point()
    if refit:
        initvals = None if params is None else UserParams(space).mean(params)
        if initvals and groups_of(params) is None:
            fixed = {x: initvals.pop(x) for x in planner.effects if x in initvals}
        fit = Fit(objective, draws=0, initvals=initvals, var_names=[], method=method)
        fit.check(fit.plan(planner))
    else:
        given, layout = UserParams(space).draws_or_point(params)
        given = take_draws(given, evenly_spaced(layout.total, draws))
    task = RollingOrigin(model, planner.latents, fixed, method, given, draws, horizon, fit)
    return score_origins(task, start, stride, executor, generator(random_seed), progressbar)
