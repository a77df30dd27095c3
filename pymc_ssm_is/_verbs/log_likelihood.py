"""The density of each observation given all the others, with the latents integrated out."""

import pymc as pm

from .._compat import groups_of
from .._inference.predictive.leave_one_out import log_likelihood_group
from .._methods import Method
from .._recognition.recognise import recognise
from .._results import arviz_groups
from .._runtime.seeds import generator
from .._types import Names, Result, Seed


def compute_log_likelihood(
    idata: Result,
    *,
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
    model, latents, method, random_seed
        See `marginalize`. The last two matter only for Student-t steps and nonlinear processes,
        whose densities come from paths.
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
    space = recognise(model, latents)
    old = groups_of(idata)
    if old is None:
        raise TypeError(
            f"`idata` must be a result of fit, sample or smooth, not {type(idata).__name__}."
        )
    group = log_likelihood_group(space, method, idata, generator(random_seed), progressbar)
    copies = {name: x.copy(deep=True) for name, x in old.items()}
    return arviz_groups.stamped(copies | {"log_likelihood": group})
