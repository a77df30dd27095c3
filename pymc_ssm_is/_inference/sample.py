"""Full Bayes: NUTS over the hyperparameters, an importance correction, and then the latents."""

import time
from collections.abc import Iterable
from typing import Any

import arviz as az
import numpy as np
import pymc as pm
import xarray as xr

from .._compat import Result, groups_of, nutpie_options
from .._errors import ModelError, warn
from .._methods import EIS, Laplace, Method, is_auto
from .._ops.program import Job
from .._recognition.marginal import marginal_model
from .._recognition.state_space import StateSpace, recognise
from . import results
from .at_point import smooth_at
from .derived import Derived, Draws
from .estimator import Estimator, failure, generator
from .parameters import Parameters
from .per_draw import complete, with_enough_paths
from .smooth import check_draws
from .weights import Weights, systematic

#: Of the log of each draw's estimate. It costs the correction about that share of its efficiency.
_VARIANCE = 0.05
#: Keywords that only PyMC's own sampler takes.
_NOT_FOR_NUTPIE = ("step", "init", "trace", "callback", "mp_ctx")


def _options(space: StateSpace, options: dict[str, Any]) -> dict[str, Any]:
    """Check the keywords for `pm.sample`, and choose nutpie wherever it can serve."""
    if options.get("nuts_sampler") in ("numpyro", "blackjax") or options.get("backend") == "jax":
        raise ModelError(
            "JAX samplers are unsupported: the likelihood has Numba kernels only. Use "
            "nuts_sampler='nutpie' or 'pymc'."
        )
    if not options.get("return_inferencedata", True):
        raise ValueError("ssm.sample always returns InferenceData: drop `return_inferencedata`.")
    placeholders = [space.snapshot.free[name].placeholder for name in space.hyperparameters]
    suits = all(x.dtype == "float64" for x in placeholders) and "initvals" not in options
    if options.get("nuts_sampler") is None:
        suits = suits and not any(key in options for key in _NOT_FOR_NUTPIE)
        options = options | {"nuts_sampler": "nutpie" if suits else "pymc"}
    return nutpie_options(options) if options["nuts_sampler"] == "nutpie" else options


def _run_chains(
    space: StateSpace, job: Job, options: dict[str, Any]
) -> tuple[Draws, tuple[int, int], dict[str, xr.Dataset]]:
    parameters = Parameters(space)
    marginal = marginal_model(space, job)
    start = space.initial_point()
    if isinstance(options.get("initvals"), dict):
        start = parameters.point(options["initvals"], start, "initvals")
        for name, value in options.pop("initvals").items():
            marginal.set_initval(marginal[getattr(name, "name", name)], value)
    if status := space.program.run(space.inputs_at(start), job).status:
        raise ModelError(
            f"{failure(space, status, start)} This is the initial point; `initvals` gives another."
        )
    trace = pm.sample(model=marginal, **_options(space, options))
    groups = groups_of(trace) or {}
    found = parameters.draws(trace)
    assert found is not None
    draws, (chains, length) = found
    # After an interruption nutpie pads the shorter chains with NaN.
    for x in draws.values():
        length = min(
            length, int(np.isfinite(x.reshape(chains, -1, x[0].size)).all(axis=(0, 2)).sum())
        )
    draws = {
        k: x.reshape(chains, -1, *x.shape[1:])[:, :length].reshape(-1, *x.shape[1:])
        for k, x in draws.items()
    }
    groups["sample_stats"] = groups["sample_stats"].isel(draw=slice(length))
    return draws, (chains, length), groups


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
        See `marginalize`. The method is the likelihood that NUTS runs on. "auto" is the Laplace
        approximation if it is to be corrected, and otherwise EIS.
    progressbar : bool
    **sample_kwargs
        For `pm.sample`. The sampler is nutpie unless they need PyMC's own.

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
    check_draws(draws, 1)
    space = recognise(model, latents)
    derived, rng = Derived(space, var_names), generator(random_seed)
    if not space.hyperparameters:
        layout = (sample_kwargs.get("chains") or 2, draws)
        groups = smooth_at(Estimator.of(space, method), {}, layout, derived, rng, progressbar)
        return results.assemble(space.snapshot, groups)

    target = Estimator.of(
        space, Laplace() if correct and is_auto(method) and not space.heavy.element.size else method
    )
    job = target.tuned(space.inputs_at(space.initial_point())).job(rng)
    options = sample_kwargs | {"draws": draws, "progressbar": progressbar}
    chain, layout, groups = _run_chains(
        space, job, options | {"random_seed": int(rng.integers(2**30))}
    )
    _check_chains(results.posterior(space.snapshot, chain, layout), groups["sample_stats"])

    began, count = time.perf_counter(), layout[0] * layout[1]
    estimator = with_enough_paths(Estimator(space, EIS()), chain, count, _VARIANCE, rng)
    done = complete(
        *(estimator, chain, count, derived, rng),
        sampled=None if space.gaussian else job,
        threads=sample_kwargs.get("cores"),
        progressbar=progressbar,
    )
    values, log_weights = chain | done.values, done.log_weights.reshape(layout)
    source = np.broadcast_to(np.arange(layout[1]), layout)
    weights = Weights(log_weights.reshape(1, -1))
    if correct and not space.gaussian:
        source = np.array([systematic(w, layout[1], rng) for w in Weights(log_weights).normalised])
        picked = (source + layout[1] * np.arange(layout[0])[:, None]).ravel()
        for name in values:
            values[name] = values[name][picked]
        done.values.clear()
        advice = "The posterior rests on few draws. Try a closer likelihood, such as method='eis'."
        weights.check(0.1 * count, "the correction", advice)

    attrs = dict(groups.pop("posterior").attrs)
    attrs["sampling_time"] = attrs.get("sampling_time", 0.0) + time.perf_counter() - began
    dims = ("chain", "draw")
    importance = results.importance(
        weights, target.method, log_weight=(dims, log_weights), source_draw=(dims, np.array(source))
    )
    importance.attrs["correction"] = repr(estimator.method) if correct else "none"
    ours = {
        "posterior": results.posterior(space.snapshot, values, layout, **attrs),
        "importance": importance.assign_coords(results.sample_dims(layout)),
    }
    theirs = {k: x for k, x in groups.items() if not k.endswith("_data")}
    return results.assemble(space.snapshot, ours | theirs)
