"""Choose the likelihood to sample and the sampler, and run the chains."""

from dataclasses import replace

import numpy as np

from ..._methods import Method, is_auto
from ..._recognition.state_space import StateSpace
from ..._results.user_params import UserParams
from ..._types import Point
from ..likelihood import auto_method
from ..likelihood.estimator import Estimator
from ..likelihood.failures import at_initial_point
from ..likelihood.normal_approximation import NormalApproximation, approximate_posterior
from ..likelihood.objective import Objective
from . import nutpie_sampler, pmmh, pymc_sampler
from .chains import Chains, Options

#: The variance of the log of a filter's estimate at which PMMH does best.
_PMMH_VARIANCE = 0.8
#: The pilot runs that measure it. They are at the initial point, where the filter may have an
#: easier time than in the posterior, so there is a floor on the particles too.
_PILOT_RUNS, _FEWEST_PARTICLES = 4, 500


def _survey(target: Estimator, start: Point) -> tuple[Estimator, NormalApproximation | None]:
    """Return the estimator with its searches centred, and a first idea of the posterior."""
    space = target.space
    if not space.is_continuous or space.declined:
        return target, None
    objective = Objective.for_sampling(space)
    found = approximate_posterior(objective, objective.unconstrain(start))
    if found is None:
        return target, None
    centred = space.starting_from(found.inputs(found.centre))
    return replace(target, space=centred), found._replace(objective=Objective.for_sampling(centred))


def run_chains(
    space: StateSpace,
    method: Method | str,
    correct: bool,
    rng: np.random.Generator,
    options: Options,
) -> Chains:
    """Sample the hyperparameters: by PMMH for a particle method, and otherwise by NUTS."""
    options = dict(options)
    initvals = None
    if isinstance(options.get("initvals"), dict | None):  # one for each chain is for `pm.sample`
        initvals = options.pop("initvals", None)
    start = UserParams(space).point(initvals, space.initial_point(), "initvals")
    target, found = _survey(Estimator.of(space, method), start)
    inputs = space.inputs_at(start) if found is None else found.inputs(found.centre)

    # Any approximation may be sampled if the user has named none, and the correction will follow.
    may_approximate = is_auto(method) and correct and not space.gaussian
    by_nutpie = nutpie_sampler.suits(space, options)
    interpolate = may_approximate and by_nutpie and nutpie_sampler.can_interpolate(found)
    if is_auto(method) and space.nonlinear:
        target = auto_method.with_enough(target, [inputs] * _PILOT_RUNS, _PMMH_VARIANCE, rng)
        target = target.with_size(max(target.size, _FEWEST_PARTICLES))
    elif may_approximate:
        chosen = auto_method.target_for_sampling(target.space, found, interpolate, rng)
        target = Estimator(target.space, chosen)
    target = target.tuned(inputs)

    if target.has_particles:
        if is_auto(method):  # the user could not know that there would be no NUTS
            options.pop("target_accept", None)
        return pmmh.run(target, found, start, rng, options)
    if status := target.run(inputs, target.job_for(0)).status:
        raise at_initial_point(target.failure(status, start))
    if by_nutpie:
        return nutpie_sampler.run(target, found, start, interpolate, rng, options)
    return pymc_sampler.run(target, start if initvals else {}, rng, options)
