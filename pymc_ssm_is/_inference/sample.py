"""Full Bayes: MCMC over the hyperparameters, an importance correction, and then the latents."""

import os
import time
from collections.abc import Iterable
from typing import Any, NamedTuple

import arviz as az
import numpy as np
import pymc as pm
import xarray as xr

from .._compat import Result
from .._errors import ModelError, listed, warn
from .._methods import Laplace, Method, Twisted, is_auto
from .._ops.program import Job
from .._recognition.recognise import recognise
from .._recognition.state_space import StateSpace
from . import pilot, pmmh, results
from .at_point import smooth_at
from .derived import Derived, Draws
from .estimator import Estimator, generator
from .nuts import check_options, run_nuts
from .objective import Objective
from .parameters import Parameters, Point
from .per_draw import complete, spread_inputs
from .smooth import check_draws
from .weights import Weights, systematic

#: The variance of the log of an estimate. It costs the correction about that share of its
#: efficiency, and for PMMH it is best near 1.
_CORRECTION_VARIANCE, _PMMH_VARIANCE = 0.05, 0.8


class _Chains(NamedTuple):
    draws: Draws
    layout: tuple[int, int]
    groups: dict[str, xr.Dataset]
    #: What NUTS ran on, or the seed of each draw's filter run under PMMH.
    job: Job | None
    filter_seeds: np.ndarray | None


def _target(
    space: StateSpace, method: Method | str, correct: bool, start: Point, rng: np.random.Generator
) -> tuple[Estimator, pilot.Survey | None]:
    """Return the likelihood to sample, and a first idea of the posterior if that was needed."""
    target, found, inputs = Estimator.of(space, method), None, space.inputs_at(start)
    needed = (
        target.has_particles or space.heavy.element.size or (is_auto(method) and not space.gaussian)
    )
    if needed and space.is_continuous:
        objective = Objective(space, with_priors=True, jacobian=True)
        if (found := pilot.survey(objective, objective.unconstrain(start))) is not None:
            inputs = found.inputs(found.centre)
            space.guess_from(inputs)
    if is_auto(method) and space.nonlinear:
        target = pilot.with_enough(target, [inputs] * 4, _PMMH_VARIANCE, rng)
        target = target.with_size(max(target.size, 500))
    elif is_auto(method) and correct:
        target = Estimator(space, pilot.target_for_sampling(space, found, rng))
    return target.tuned(inputs), found


def _by_pmmh(
    target: Estimator,
    found: pilot.Survey | None,
    start: Point,
    rng: np.random.Generator,
    options: dict[str, Any],
) -> _Chains:
    space, began = target.space, time.perf_counter()
    cores = options.pop("cores", None) or min(4, os.cpu_count() or 1)
    tune, chains = options.pop("tune", None), options.pop("chains", None) or max(2, cores)
    if unused := [x for x in options if x not in ("draws", "progressbar")]:
        raise TypeError(f"PMMH takes tune, chains, cores and initvals, but not {listed(unused)}.")
    if found is None:
        objective = Objective(space, with_priors=True, jacobian=True)
        centre = objective.unconstrain(start)
        found = pilot.Survey(objective, centre, 0.1 * np.eye(centre.size))
    layout = {"tune": 1000 if tune is None else tune, "chains": chains, "cores": cores}
    done = pmmh.run_chains(
        found.objective, target, found.centre, found.covariance, rng, **layout, **options
    )
    points = [found.objective.natural(x) for chain in done for x in chain.x]
    draws = {name: np.array([x[name] for x in points]) for name in space.hyperparameters}
    shape = (len(done), len(done[0].x))
    stats = {k: (("chain", "draw"), [chain.stats[k] for chain in done]) for k in done[0].stats}
    attrs = {"sampling_time": time.perf_counter() - began, "tuning_steps": layout["tune"]}
    groups = {
        "posterior": xr.Dataset(attrs=attrs),
        "sample_stats": xr.Dataset(stats, results.sample_dims(shape)),
    }
    return _Chains(draws, shape, groups, None, np.concatenate([chain.seed for chain in done]))


def _by_nuts(
    target: Estimator,
    start: Point,
    chosen: Point,
    rng: np.random.Generator,
    options: dict[str, Any],
) -> _Chains:
    """`chosen` holds the initial values that differ from the model's own."""
    space, job = target.space, target.job(rng)
    if status := target.run(space.inputs_at(start), job).status:
        raise ModelError(
            f"{target.failure(status, start)} This is the initial point; `initvals` gives another."
        )
    options["random_seed"] = int(rng.integers(2**30))
    return _Chains(*run_nuts(space, job, chosen, options), job, None)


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
        For `pm.sample`. The sampler is nutpie unless they need PyMC's own. PMMH takes `tune`,
        `chains`, `cores` and `initvals`.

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
    check_options(sample_kwargs)
    space = recognise(model, latents)
    derived, rng = Derived(space, var_names), generator(random_seed)
    if not space.hyperparameters:
        layout = (sample_kwargs.get("chains") or 2, draws)
        return results.assemble(
            space.snapshot, smooth_at(space, method, {}, layout, derived, rng, progressbar)
        )

    options, began = (
        sample_kwargs | {"draws": draws, "progressbar": progressbar},
        time.perf_counter(),
    )
    given = (
        options.pop("initvals")
        if isinstance(options.get("initvals"), dict | None) and "initvals" in options
        else None
    )
    start = Parameters(space).point(given, space.initial_point(), "initvals")
    target, found = _target(space, method, correct, start, rng)
    extra = time.perf_counter() - began
    if target.has_particles:
        options = {k: x for k, x in options.items() if k != "target_accept" or not is_auto(method)}
        chains = _by_pmmh(target, found, start, rng, options)
    else:
        chains = _by_nuts(target, start, start if given else {}, rng, options)
    chain, layout, groups = chains[:3]
    _check_chains(results.posterior(space.snapshot, chain, layout), groups["sample_stats"])

    began, count = time.perf_counter() - extra, layout[0] * layout[1]
    estimator, correct = target, correct and not (space.gaussian or target.has_particles)
    if not target.has_particles:
        estimator = Estimator(space, Laplace() if space.gaussian else Twisted())
        inputs = spread_inputs(space, chain, count)
        estimator = pilot.with_enough(estimator, inputs, _CORRECTION_VARIANCE, rng)
    done = complete(
        *(estimator, chain, count, derived, rng),
        sampled=None if space.gaussian else chains.job,
        filter_seeds=chains.filter_seeds,
        threads=sample_kwargs.get("cores"),
        progressbar=progressbar,
    )
    values, log_weights = chain | done.values, done.log_weights.reshape(layout)
    source = np.broadcast_to(np.arange(layout[1]), layout)
    weights = Weights(log_weights.reshape(1, -1))
    if correct:
        source = np.array([systematic(w, layout[1], rng) for w in Weights(log_weights).normalised])
        picked = (source + layout[1] * np.arange(layout[0])[:, None]).ravel()
        for name in values:
            values[name] = values[name][picked]
        done.values.clear()
        advice = "The posterior rests on few draws. Try a closer likelihood, such as method='eis' "
        "or 'twisted'."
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
