"""The profile log-likelihood of one hyperparameter."""

import difflib
from dataclasses import replace

import pymc as pm
import xarray as xr

from .._engines.planning.regimes import planner_for
from .._errors import ModelError, listed
from .._inference.fitting.empirical_bayes import Fit
from .._inference.fitting.profile import profile_of
from .._methods import Method
from .._recognition.partition import Partition
from .._results.arviz_groups import element_labels
from .._results.user_params import UserParams
from .._runtime.progress import progress
from .._runtime.seeds import generator
from .._runtime.warning_filters import keeps_filters
from .._types import Names, Params, Seed


def _find(space: Partition, label: str) -> tuple[str, int]:
    """Return the hyperparameter that holds an element, and its flat position there."""
    places = {
        own: (name, position)
        for name in space.hyperparameters
        for position, own in enumerate(element_labels(space.snapshot, name))
    }
    for own, place in places.items():
        if own.replace(", ", ",") == label.replace(", ", ","):
            return place
    close = difflib.get_close_matches(label, list(places), 1)
    guess = f"Did you mean '{close[0]}'? " if close else ""
    raise ModelError(
        f"`var_name` is {label!r}, which is not one number among the hyperparameters. {guess}"
        f"Choose from: {listed(places) or 'none'}."
    )


@keeps_filters
def profile(
    result: Params,
    var_name: str,
    level: float = 0.95,
    *,
    model: pm.Model | None = None,
    latents: Names | None = None,
    method: Method | str = "auto",
    random_seed: Seed = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """Return the profile log-likelihood of one hyperparameter, with its confidence interval.

    Each value is held fixed while the others are estimated. Unlike an estimate plus or minus two
    standard errors, the interval follows a skewed likelihood, and stays within the range.

    Parameters
    ----------
    result : result or dict
        Of `fit`. The search for the maximum of the likelihood starts from its estimates. Its
        `objective` and `method` do not carry over: priors play no part in a profile.
    var_name : str
        A hyperparameter, or an element as ArviZ labels it: `"sigma"`, `"beta[0]"`, `"rho[a, b]"`.
    level : float
    model, latents, method, random_seed
        See `marginalize`.
    progressbar : bool

    Returns
    -------
    xarray.Dataset
        `log_likelihood` over `value`. In `attrs`, `interval` holds the two values at which it falls
        to `cutoff`. Where it never does, the interval runs to the end of the range, even infinity.

    Examples
    --------
    >>> with pm.Model():
    ...     level = ssm.LocalLevel("level", sigma=pm.HalfNormal("sigma", 100), shape=100)
    ...     noise = pm.HalfNormal("noise", 100)
    ...     y = pm.Normal("y", level, noise, observed=ssm.datasets.nile()["flow"])
    ...     result = ssm.fit(random_seed=1, progressbar=False)
    ...     np.round(ssm.profile(result, "sigma", progressbar=False).attrs["interval"])
    array([16., 77.])
    """
    if not 0 < level < 1:
        raise ValueError(f"`level` must lie between 0 and 1, such as 0.95, not {level!r}.")
    planner = planner_for(model, latents)
    label = str(getattr(var_name, "name", var_name))
    task = Fit(draws=0, method=method, held=[label.partition("[")[0]])
    plan = task.plan(planner)
    name, position = _find(plan.first.form, label)
    task = replace(task, initvals=UserParams(plan.first.form).mean(result))
    task.check(plan)
    with progress(progressbar, "Profiling") as advance:
        found = task.search(plan, generator(random_seed), advance)
        return profile_of(found, name, position, label, level)
