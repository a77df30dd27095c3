"""Empirical Bayes: estimate the hyperparameters, then smooth at the estimate."""

from typing import Literal

import pymc as pm

from .._engines.planning.no_latents import any_planner
from .._inference.agreement.compare import comparison_for
from .._inference.fitting.empirical_bayes import Fit
from .._methods import Method
from .._results import arviz_groups
from .._runtime.seeds import generator
from .._runtime.warning_filters import keeps_filters
from .._types import Names, Params, Result, Seed


@keeps_filters
def fit(
    model: pm.Model | None = None,
    objective: Literal["likelihood", "posterior"] = "likelihood",
    draws: int = 1000,
    initvals: Params = None,
    var_names: Names | None = None,
    *,
    latents: Names | None = None,
    method: Method | str = "auto",
    random_seed: Seed = None,
    progressbar: bool = True,
) -> Result:
    """Estimate the hyperparameters, and draw the latents at the estimate.

    The Laplace approximation is maximised first, and then the likelihood of `method` with its
    random numbers fixed. The priors are searched for a higher mode, and a warning names any close
    rival. Random effects are integrated out with the latents: variables whose prior
    a hyperparameter sets, and standard Normal ones that a free scale multiplies.

    Parameters
    ----------
    model, latents, method, random_seed
        See `marginalize`.
    objective : {"likelihood", "posterior"}
        "likelihood" ignores the priors and Potentials, except for the ranges that the priors set.
        "posterior" finds the posterior mode on the natural scale.
    draws : int
        Of the latents. With 0 there is no `posterior` group.
    initvals : dict, optional
        Where to start, on the natural scale. By default, the model's initial point. If these
        values tell two modes apart, they choose between them.
    var_names : list of str, optional
        The latents and Deterministics to keep. By default, all. With none and no draws, the result
        has the estimates alone, and any random effects.
    progressbar : bool

    Returns
    -------
    InferenceData or DataTree
        With the groups `fit`, `fit_covariance`, `smoothed`, `posterior` and `importance`. The
        attributes of `fit` hold `log_likelihood`, `aic` and `bic`. The group also has the mean and
        the sd of each random effect, given the estimates.

    Examples
    --------
    >>> with pm.Model():
    ...     level = ssm.LocalLevel("level", sigma=pm.HalfNormal("sigma", 100), shape=100)
    ...     noise = pm.HalfNormal("noise", 100)
    ...     y = pm.Normal("y", level, noise, observed=ssm.datasets.nile()["flow"])
    ...     result = ssm.fit(random_seed=1, progressbar=False)
    >>> round(float(result.fit["sigma"].sel(statistic="estimate")), 1)
    38.3
    """
    planner = any_planner(model, latents)
    comparison = comparison_for(pm.modelcontext(model), planner.form)
    task = Fit(objective, draws, initvals, var_names, method, comparison=comparison)
    plan = task.plan(planner)
    task.check(plan)
    plan.first.compile(progressbar)
    groups = task(planner, plan, generator(random_seed), progressbar)
    return arviz_groups.assemble(planner.form.snapshot, groups)
