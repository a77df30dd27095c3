"""Choose the likelihood to sample and the sampler, and run the chains."""

import time
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ..._arrays import Array
from ..._errors import ModelError, listed, warn
from ..._methods import Method, is_auto
from ..._recognition.state_space import StateSpace
from ..._results import arviz_groups
from ..._results.user_params import UserParams
from ..._runtime import threads
from ..._types import Draws, Layout, Point
from ..likelihood import auto_method
from ..likelihood.estimator import Estimator
from ..likelihood.objective import Objective
from . import nutpie_sampler, pmmh
from .pymc_sampler import run_nuts

#: The variance of the log of a filter's estimate at which PMMH does best.
_PMMH_VARIANCE = 0.8
#: Tuning aims at 20% accepted moves. Below this share, noise holds the chain at lucky estimates.
_STUCK = 0.03


class Chains(NamedTuple):
    target: Estimator
    draws: Draws
    layout: Layout
    groups: dict[str, xr.Dataset]
    #: The log-likelihood that NUTS saw at each draw, or the key of its filter run under PMMH.
    sampled: Array | None = None
    keys: list[int] | None = None
    interpolated: bool = False


def _survey(
    target: Estimator, start: Point
) -> tuple[Estimator, auto_method.NormalApproximation | None]:
    """Return a first idea of the posterior, and the estimator that searches from its centre."""
    objective = Objective(target.space, with_priors=True, jacobian=True)
    if (
        found := auto_method.approximate_posterior(objective, objective.unconstrain(start))
    ) is None:
        return target, None
    space = target.space.starting_from(found.inputs(found.centre))
    return replace(target, space=space), found._replace(objective=Objective(space, True, True))


def _by_pmmh(
    target: Estimator,
    found: auto_method.NormalApproximation | None,
    start: Point,
    rng: np.random.Generator,
    options: dict[str, Any],
) -> Chains:
    began, cores = time.perf_counter(), options.pop("cores", None) or threads.default_count()
    tune, chains = options.pop("tune", None), options.pop("chains", None) or max(2, cores)
    if unused := [x for x in options if x not in ("draws", "progressbar")]:
        raise TypeError(f"PMMH takes tune, chains, cores and initvals, but not {listed(unused)}.")
    if found is None:
        objective = Objective(target.space, with_priors=True, jacobian=True)
        centre = objective.unconstrain(start)
        found = auto_method.NormalApproximation(objective, centre, 0.1 * np.eye(centre.size))
    layout = {"tune": 1000 if tune is None else tune, "chains": chains, "cores": cores}
    done = pmmh.run_chains(
        found.objective, target, found.centre, found.covariance, rng, **layout, **options
    )
    if (rate := min(chain.stats["acceptance_rate"].mean() for chain in done)) < _STUCK:
        warn(
            f"A chain accepted {rate:.1%} of its moves, so it has not explored the posterior. The "
            f"filter's likelihood is too noisy, or `tune` too short. {target.remedy}"
        )
    draws = found.objective.naturals(np.concatenate([chain.x for chain in done]))
    shape = Layout(len(done), len(done[0].x))
    stats = {k: (("chain", "draw"), [chain.stats[k] for chain in done]) for k in done[0].stats}
    attrs = {"sampling_time": time.perf_counter() - began, "tuning_steps": layout["tune"]}
    groups = {
        "posterior": xr.Dataset(attrs=attrs),
        "sample_stats": xr.Dataset(stats, arviz_groups.sample_dims(shape)),
    }
    return Chains(target, draws, shape, groups, keys=[int(x) for chain in done for x in chain.seed])


def _by_nutpie(
    target: Estimator,
    found: auto_method.NormalApproximation | None,
    start: Point,
    interpolate: bool,
    rng: Any,
    options: dict[str, Any],
) -> Chains:
    objective = Objective(target.space, with_priors=True, jacobian=True)
    run = nutpie_sampler.run(
        objective, target.job(rng), found, objective.unconstrain(start), interpolate, rng, options
    )
    xs, layout = run.x.reshape(-1, run.x.shape[2]), Layout(run.x.shape[0], run.x.shape[1])
    sampled = run.stats["logp"].to_numpy().ravel() - [objective.forward(x)[1] for x in xs]
    groups = {
        "posterior": xr.Dataset(attrs=run.attrs),
        "sample_stats": run.stats.assign_coords(arviz_groups.sample_dims(layout)),
    }
    return Chains(target, objective.naturals(xs), layout, groups, sampled, None, run.interpolated)


def _by_pymc(target: Estimator, initvals: Point, rng: Any, options: dict[str, Any]) -> Chains:
    space, job = target.space, target.job(rng)
    draws, layout, groups = run_nuts(
        space, job, initvals, options | {"random_seed": int(rng.integers(2**30))}
    )

    def value(i: int) -> float:
        return target.run(space.inputs_at({k: x[i] for k, x in draws.items()}), job).value

    sampled = threads.each(value, range(layout.total), options.get("cores"))
    return Chains(target, draws, layout, groups, np.array(sampled))


def run_chains(
    space: StateSpace,
    method: Method | str,
    correct: bool,
    rng: np.random.Generator,
    options: dict[str, Any],
) -> Chains:
    """`options` holds `draws`, `progressbar` and the user's other keywords."""
    options = dict(options)
    given = (
        options.pop("initvals", None) if isinstance(options.get("initvals"), dict | None) else None
    )
    start = UserParams(space).point(given, space.initial_point(), "initvals")
    target, found, is_direct = (
        Estimator.of(space, method),
        None,
        nutpie_sampler.suits(space, options),
    )
    if space.is_continuous and not space.declined:
        target, found = _survey(target, start)
    inputs = space.inputs_at(start) if found is None else found.inputs(found.centre)
    free_hand = is_auto(method) and correct and not space.gaussian
    interpolate = free_hand and is_direct and nutpie_sampler.can_interpolate(found)
    if is_auto(method) and space.nonlinear:
        target = auto_method.with_enough(target, [inputs] * 4, _PMMH_VARIANCE, rng)
        target = target.with_size(max(target.size, 500))
    elif free_hand:
        target = Estimator(
            target.space, auto_method.target_for_sampling(target.space, found, interpolate, rng)
        )
    target = target.tuned(inputs)
    if target.has_particles:
        if is_auto(method):
            options.pop("target_accept", None)
        return _by_pmmh(target, found, start, rng, options)
    if status := target.run(inputs, target.job_for(0)).status:
        raise ModelError(
            f"{target.failure(status, start)} This is the initial point; `initvals` gives another."
        )
    if is_direct:
        return _by_nutpie(target, found, start, interpolate, rng, options)
    return _by_pymc(target, start if given else {}, rng, options)
