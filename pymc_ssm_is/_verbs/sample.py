"""Full Bayes: MCMC over the hyperparameters, an importance correction, and then the latents."""

from typing import Any

import pymc as pm
from rich.theme import Theme

from .._engines.planning.planner import Planner
from .._engines.planning.regimes import planner_for
from .._errors import Misread, NotMarginalised
from .._inference.mcmc.options import Initvals, read_options
from .._inference.sampling.full_bayes import (
    SamplingOptions,
    sample_as_written,
    sample_joint_posterior,
    sample_posterior,
)
from .._methods import Method, is_auto
from .._recognition.partition import Partition
from .._recognition.recognise import NoLatents, as_joint
from .._results import arviz_groups
from .._runtime import interrupts, progress, threads
from .._runtime.seeds import generator
from .._runtime.warning_filters import keeps_filters
from .._types import Names, Result, Seed


def _recognise(
    model: pm.Model, request: SamplingOptions, latents: Names | None
) -> tuple[Planner | Partition | None, str]:
    """Return the recognised model, or else the joint model, if it can be copied, and the reason."""
    try:
        return planner_for(model, latents), ""
    except (NoLatents, NotMarginalised) as error:
        if latents is not None or not is_auto(request.method) or not model.free_RVs:
            raise
        if isinstance(error, NoLatents):
            return as_joint(model), error.reason
        return None, str(error)


@keeps_filters
def sample(
    draws: int = 1000,
    *,
    tune: int | None = None,
    chains: int | None = None,
    cores: int | None = None,
    target_accept: float | None = None,
    initvals: Initvals = None,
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

    The posterior does not depend on what is integrated out, so this takes whatever is fastest: the
    time series, static Gaussian effects too, or nothing. `describe` says which, and so do the
    attributes "latents" and "engine" of the group `importance`.

    The chains start at the heaviest mode that a search over the priors finds, and a warning names
    any other that they miss. After Ctrl-C the result holds the draws that were finished.

    Parameters
    ----------
    draws : int
        Per chain.
    tune : int, optional
        Steps before the draws. By default 500, or 1,000 for PMMH.
    chains, cores, target_accept
        As in `pm.sample`.
    initvals : dict or list of dict, optional
        Hyperparameters at which all chains start, or each. The others start near the mode.
        A static effect that is named here is not integrated out.
    correct : bool
        Remove the error of the sampled likelihood: weight each draw by an independent unbiased
        estimate over it, and resample within each chain.
    var_names : list of str, optional
        The latents and Deterministics to keep. By default, all.
    model, latents, method, random_seed
        See `marginalize`. The method is the likelihood that NUTS runs on, and with a particle
        method the sampler is PMMH. "auto" takes the cheapest that the correction can repair, or EIS
        if there is to be no correction. Any other method, or `correct=False`, leaves static effects
        to NUTS unless they are among the `latents`.
    progressbar : bool
    **sample_kwargs
        The other keywords of `pm.sample`, but for `step` and `return_inferencedata`. Those that
        steer its samplers, such as `init`, need the marginal model compiled, which is slower.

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
    theme: Theme | str | None = sample_kwargs.pop("progressbar_theme", None)
    blas_cores = sample_kwargs.pop("blas_cores", "auto")
    named = {"tune": tune, "chains": chains, "cores": cores, "initvals": initvals}
    keywords = sample_kwargs | named | {"target_accept": target_accept}
    model = pm.modelcontext(model)
    request = SamplingOptions(model, method, correct, var_names)
    found, why_joint = _recognise(model, request, latents)
    space = found.form if isinstance(found, Planner) else found
    options = read_options(
        draws, progressbar, keywords, has_chains=space is None or bool(space.hyperparameters)
    )
    rng = generator(random_seed)
    with progress.themed(theme), threads.blas_limit(blas_cores), interrupts.watched():
        try:
            if isinstance(found, Planner):
                groups = sample_posterior(found, request, rng, options)
                return arviz_groups.assemble(found.form.snapshot, groups)
            if found is not None:
                groups = sample_joint_posterior(found, request, why_joint, rng, options)
                return arviz_groups.assemble(found.snapshot, groups)
        except NotMarginalised as error:
            if not isinstance(error.__cause__, Misread) or latents is not None:
                raise
            why_joint = str(error)
        return arviz_groups.stamped(sample_as_written(model, var_names, why_joint, rng, options))
