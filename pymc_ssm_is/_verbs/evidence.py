"""The log marginal likelihood of a model."""

import numbers

import pymc as pm

from .._compat import groups_of
from .._engines.interface.estimate import Estimate
from .._engines.planning.no_latents import any_planner
from .._inference.evidence.integral import log_evidence
from .._methods import Method
from .._runtime.progress import progress
from .._runtime.seeds import generator
from .._runtime.warning_filters import keeps_filters
from .._types import Names, Result, Seed


@keeps_filters
def evidence(
    result: Result,
    *,
    mcse: float = 0.05,
    model: pm.Model | None = None,
    latents: Names | None = None,
    method: Method | str = "auto",
    random_seed: Seed = None,
    progressbar: bool = True,
) -> Estimate:
    """Estimate the log density of the data, with the latents and hyperparameters integrated out.

    The difference between two models on the same data is the log of their Bayes factor. It depends
    on the width of every prior, so an improper prior or a diffuse start is an error.

    Parameters
    ----------
    result : InferenceData or DataTree
        From `sample` on this model. A mode that its draws miss is missed here too.
    mcse : float
        The Monte Carlo error to aim at, up to 0.1. The estimate says what was reached.
    model, latents, method, random_seed
        See `marginalize`. The estimate is exact but for its `mcse`, whatever the method.
    progressbar : bool

    Returns
    -------
    Estimate
        With `value` and `mcse`. Its weights are those of the draws of the hyperparameters.

    Examples
    --------
    >>> with pm.Model():
    ...     y = pm.Poisson("y", pm.Exponential("rate", 1.0), observed=[2, 0, 1])
    ...     result = ssm.sample(chains=2, random_seed=1, progressbar=False)
    ...     found = ssm.evidence(result, random_seed=1, progressbar=False)
    >>> bool(abs(found.value - np.log(3 / 4**4)) < 4 * found.mcse)
    True
    """
    if groups_of(result) is None:
        raise TypeError(f"`result` must be a result of sample, not {type(result).__name__}.")
    if not (isinstance(mcse, numbers.Real) and float(mcse) > 0):
        raise ValueError(f"`mcse` must be a positive number, not {mcse!r}.")
    planner = any_planner(model, latents)
    with progress(progressbar, "Weighing") as advance:
        return log_evidence(planner, result, method, mcse, generator(random_seed), advance)
