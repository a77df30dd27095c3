"""Full Bayes: MCMC over the hyperparameters, an importance correction, and then the latents."""

from typing import Any

import pymc as pm

from .._errors import check_whole
from .._inference.mcmc.full_bayes import sample_posterior
from .._inference.mcmc.pymc_sampler import check_options
from .._methods import Method
from .._recognition.recognise import recognise
from .._results import arviz_groups
from .._results.derived import DerivedVariables
from .._runtime.seeds import generator
from .._types import Names, Result, Seed


def sample(
    draws: int = 1000,
    *,
    correct: bool = True,
    var_names: Names | None = None,
    model: pm.Model | None = None,
    latents: Names | None = None,
    method: Method | str = "auto",
    random_seed: Seed = None,
    progressbar: bool = True,
    **sample_kwargs: Any,
) -> Result:
    """Sample the hyperparameters with NUTS, and draw the latents afterwards.

    Parameters
    ----------
    draws : int
        Per chain.
    correct : bool
        Remove the error of the sampled likelihood: weight each draw by an independent unbiased
        estimate over it, and resample within each chain.
    var_names : list of str, optional
        The latents and Deterministics to keep. By default, all.
    model, latents, method, random_seed
        See `marginalize`. The method is the likelihood that NUTS runs on, and with a particle
        method the sampler is PMMH. "auto" takes the cheapest that the correction can repair, or EIS
        if there is to be no correction.
    progressbar : bool
    **sample_kwargs
        As for `pm.sample`. With no more than `tune` (500), `chains`, `cores`, `target_accept` and
        `initvals`, nutpie runs without compiling the model. PMMH takes only those.

    Returns
    -------
    InferenceData or DataTree
        With the groups `posterior`, `sample_stats` and `importance`. The last two follow the chains
        as they ran, and `importance["source_draw"]` says which draw each posterior draw repeats.

    Examples
    --------
    >>> with pm.Model():
    ...     level = ssm.LocalLevel("level", sigma=pm.HalfNormal("sigma"), shape=20)
    ...     y = pm.Poisson("y", pm.math.exp(level), observed=np.arange(20))
    ...     result = ssm.sample(chains=2, random_seed=1, progressbar=False)
    >>> result.posterior["level"].shape
    (2, 1000, 20)
    """
    check_whole("draws", draws, 1)
    check_options(sample_kwargs)
    space = recognise(model, latents)
    derived = DerivedVariables(space, var_names)
    options = sample_kwargs | {"draws": draws, "progressbar": progressbar}
    groups = sample_posterior(space, method, correct, derived, generator(random_seed), options)
    return arviz_groups.assemble(space.snapshot, groups)
