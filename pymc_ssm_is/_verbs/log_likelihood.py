"""The density of each observation given all the others, with the latents integrated out."""

import pymc as pm

from .._compat import groups_of
from .._engines.planning.no_latents import any_planner
from .._errors import warn
from .._inference.predictive.leave_one_out import LEFT_OUT, leave_one_out
from .._methods import Method
from .._results import arviz_groups
from .._runtime.seeds import generator
from .._runtime.warning_filters import keeps_filters
from .._types import Names, Result, Seed


@keeps_filters
def compute_log_likelihood(
    idata: Result,
    *,
    predictive: bool = False,
    model: pm.Model | None = None,
    latents: Names | None = None,
    method: Method | str = "auto",
    random_seed: Seed = None,
    progressbar: bool = True,
) -> Result:
    """Add the log density of each observation, given all the others and the hyperparameters.

    With the latents integrated out, `az.loo` has only the hyperparameters left to reweight.

    Parameters
    ----------
    idata : InferenceData or DataTree
        With a posterior of the hyperparameters.
    predictive : bool
        Also draw each observation given all the others, as `posterior_predictive`. `az.loo_pit` and
        `az.loo_metrics` need these draws: with ordinary ones they would be in-sample.
    model, latents, method, random_seed
        See `marginalize`. The method matters only for Student-t steps and for processes that
        need particles, whose densities come from paths.
    progressbar : bool

    Returns
    -------
    InferenceData or DataTree
        A copy with the group `log_likelihood`. As in PyMC, a variable `y` with gaps is there as
        `y_observed`.

    Examples
    --------
    >>> with pm.Model():
    ...     level = ssm.LocalLevel("level", sigma=0.2, shape=20)
    ...     y = pm.Poisson("y", pm.math.exp(level), observed=np.arange(20))
    ...     result = ssm.smooth(draws=10, random_seed=1, progressbar=False)
    ...     result = ssm.compute_log_likelihood(result, progressbar=False)
    >>> result.log_likelihood["y"].shape
    (1, 10, 20)
    """
    planner = any_planner(model, latents)
    old = groups_of(idata)
    if old is None:
        raise TypeError(
            f"`idata` must be a result of fit, sample or smooth, not {type(idata).__name__}."
        )
    replicates = old.get("posterior_predictive")
    if not predictive and replicates is not None and LEFT_OUT not in replicates.attrs:
        warn(
            "The draws in `posterior_predictive` have seen their own observations, and this "
            "log-likelihood cannot correct for that. az.loo is right, but az.loo_pit and "
            "az.loo_metrics would be in-sample. For those, pass predictive=True."
        )
    new = leave_one_out(planner, method, idata, generator(random_seed), progressbar, predictive)
    copies = {name: x.copy(deep=True) for name, x in old.items()}
    return arviz_groups.stamped(copies | new)
