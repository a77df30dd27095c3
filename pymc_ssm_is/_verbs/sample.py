"""Full Bayes: MCMC over the hyperparameters, an importance correction, and then the latents."""

import time
from collections.abc import Iterable
from typing import Any

import arviz as az
import numpy as np
import pymc as pm
import xarray as xr

from .._errors import check_whole, warn
from .._inference.diagnostics import degeneracy
from .._inference.diagnostics.multimodality import check_modes
from .._inference.diagnostics.prior_conflict import check_starts
from .._inference.likelihood import auto_method
from .._inference.likelihood.estimator import generator
from .._inference.mcmc.choose_sampler import run_chains
from .._inference.mcmc.pymc_sampler import check_options
from .._inference.smoothing.at_point import smooth_at
from .._inference.smoothing.per_draw import draw_paths, spread_inputs
from .._methods import Method
from .._recognition.recognise import recognise
from .._results import arviz_groups
from .._results.derived import DerivedVariables, take_draws
from .._results.weights import Weights, systematic
from .._runtime import threads
from .._types import Layout, Result


def _check_chains(posterior: xr.Dataset, stats: xr.Dataset) -> None:
    if "diverging" in stats and (share := float(stats["diverging"].mean())) > 0.005:
        warn(
            f"{share:.1%} of the transitions diverged. Raise target_accept, or tighten the priors "
            "of the hyperparameters."
        )
    if posterior.sizes["chain"] > 1 and posterior.sizes["draw"] >= 100:
        with np.errstate(all="ignore"):
            r_hat = az.rhat(posterior)
        worst = max(posterior, key=lambda name: float(r_hat[name].max()))
        if (value := float(r_hat[worst].max())) > 1.05:
            warn(f"The chains disagree on '{worst}': R-hat is {value:.2f}. Raise tune and draws.")


def sample(
    draws: int = 1000,
    *,
    correct: bool = True,
    var_names: Iterable[str] | None = None,
    model: pm.Model | None = None,
    latents: Any = None,
    method: Method | str = "auto",
    random_seed: Any = None,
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
    derived, rng = DerivedVariables(space, var_names), generator(random_seed)
    if not space.hyperparameters:
        check_starts(space, {})
        layout = Layout(sample_kwargs.get("chains") or 2, draws)
        return arviz_groups.assemble(
            space.snapshot, smooth_at(space, method, {}, layout, derived, rng, progressbar)
        )

    began, cores = time.perf_counter(), sample_kwargs.get("cores")
    derived.require_memory(
        draws * (sample_kwargs.get("chains") or max(2, cores or threads.default_count()))
    )
    chains = run_chains(
        space, method, correct, rng, sample_kwargs | {"draws": draws, "progressbar": progressbar}
    )
    target, chain, layout, groups = chains[:4]
    _check_chains(arviz_groups.posterior(space, chain, layout), groups["sample_stats"])

    check_starts(target.space, take_draws(chain, -1))
    if not target.is_plain_filter:
        check_modes(target.space, space.inputs_at(take_draws(chain, -1)))

    count, estimator = layout.total, target
    if not target.has_particles:
        estimator = auto_method.for_correction(
            target.space, spread_inputs(space, chain, count), rng
        )
    done = draw_paths(
        estimator,
        chain,
        count,
        derived,
        rng,
        keys=chains.keys,
        cores=cores,
        progressbar=progressbar,
    )
    degeneracy.check_share(estimator, done.lost)
    values, log_weights = chain | done.values, np.zeros((layout.chains, layout.draws))
    if chains.sampled is None or space.gaussian:
        correct = False
    else:
        log_weights = (done.log_estimates - chains.sampled).reshape(layout)
    source, weights = (
        np.broadcast_to(np.arange(layout.draws), layout),
        Weights(log_weights.reshape(1, -1)),
    )
    if correct:
        source = np.array(
            [systematic(w, layout.draws, rng) for w in Weights(log_weights).normalised]
        )
        picked = (source + layout.draws * np.arange(layout.chains)[:, None]).ravel()
        done.values.clear()  # so that each variable's old draws are freed in turn
        for name in values:
            values[name] = values[name][picked]
        advice = "The posterior rests on few draws. Try method='eis' or 'twisted'."
        weights.check(0.1 * count, "the correction", advice)

    dims = ("chain", "draw")
    importance = arviz_groups.importance(
        weights, target.method, log_weight=(dims, log_weights), source_draw=(dims, np.array(source))
    )
    importance.attrs["correction"] = repr(estimator.method) if correct else "none"
    importance.attrs["interpolated"] = int(chains.interpolated)
    attrs = groups.pop("posterior").attrs | {"sampling_time": time.perf_counter() - began}
    ours = {
        "posterior": arviz_groups.posterior(space, values, layout, **attrs),
        "importance": importance.assign_coords(arviz_groups.sample_dims(layout)),
    }
    theirs = {k: x for k, x in groups.items() if not k.endswith("_data")}
    return arviz_groups.assemble(space.snapshot, ours | theirs)
