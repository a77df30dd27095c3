"""On the Kalman route, choose the likelihood to sample and the sampler, and run the chains."""

from dataclasses import replace
from functools import partial

import numpy as np

from ..._methods import Method, is_auto
from ..._ops.job import Job
from ..._recognition.marginal_model import marginal_model
from ..._recognition.state_space import StateSpace
from ..._results.derived import take_draws
from ..._runtime import threads
from ..._types import Point
from ..likelihood import auto_method
from ..likelihood.estimator import Estimator
from ..likelihood.failures import at_initial_point
from ..likelihood.nearby import usable_start
from ..likelihood.normal_approximation import NormalApproximation, approximate_posterior
from ..likelihood.objective import Objective
from . import nutpie_sampler, pmmh, pymc_sampler
from .chains import Chains
from .options import Options
from .starts import Start
from .surrogate import OneByOne

#: The variance of the log of a filter's estimate at which PMMH does best.
_PMMH_VARIANCE = 0.8
#: The pilot runs that measure it. They are at the initial point, where the filter may have an
#: easier time than in the posterior, so there is a floor on the particles too.
_PILOT_RUNS, _FEWEST_PARTICLES = 4, 500


def usable_point(space: StateSpace, point: Point) -> Point:
    """Return the initial point, or one nearby if that has no likelihood or no gradient."""
    if not space.is_smooth or space.declined or space.particle_only:
        return point
    objective = Objective.for_sampling(space)
    x = objective.unconstrain(point)
    moved = usable_start(partial(objective, space.program.laplace), x)
    return point if np.array_equal(moved, x) else objective.natural(moved)


def survey(target: Estimator, start: Point) -> tuple[Estimator, NormalApproximation | None]:
    """Return the estimator with its searches centred, and a first idea of the posterior."""
    space = target.space
    if not space.is_smooth or space.declined:
        return target, None
    objective = Objective.for_sampling(space)
    found = approximate_posterior(objective, objective.unconstrain(start))
    if found is None:
        return target, None
    centred = space.starting_from(found.inputs(found.centre))
    return replace(target, space=centred), found._replace(objective=Objective.for_sampling(centred))


def _by_pymc(
    target: Estimator, job: Job, starts: list[Start], rng: np.random.Generator, options: Options
) -> Chains:
    """Run `pm.sample` on the marginal model, in which the likelihood is a PyTensor Op."""
    space = target.space
    chains = pymc_sampler.run(space, marginal_model(space, job), starts, rng, options)

    def log_likelihood(i: int) -> float:
        return target.run(space.inputs_at(take_draws(chains.draws, i)), job).value

    sampled = threads.each(log_likelihood, range(chains.layout.total), options.cores)
    return chains._replace(sampled=np.array(sampled))


def run_chains(
    space: StateSpace,
    method: Method | str,
    correct: bool,
    starts: list[Start],
    rng: np.random.Generator,
    options: Options,
) -> tuple[Estimator, Chains]:
    """Return the target and its chains: by PMMH for a particle method, and otherwise by NUTS."""
    auto_method.compile_ahead(space, method, correct, bool(options.progressbar))
    if len(starts) == 1 and not starts[0].named:
        starts = [Start(usable_point(space, starts[0].point), [])]
    start = starts[0].point
    target, found = survey(Estimator.of(space, method), start)
    inputs = space.inputs_at(start) if found is None else found.inputs(found.centre)

    # Any approximation may be sampled if the user has named none, and the correction will follow.
    may_approximate = is_auto(method) and correct and not space.gaussian
    # A declined series is better served by the compiled graph of pm.sample.
    by_nutpie = space.is_smooth and not space.declined and options.suit_nutpie
    # A polynomial describes one mode, and chains with a start each are looking for others.
    has_one_mode = len(starts) == 1 and nutpie_sampler.can_interpolate(found)
    interpolate = may_approximate and by_nutpie and has_one_mode
    if is_auto(method) and space.particle_only:
        target = auto_method.with_enough(target, [inputs] * _PILOT_RUNS, _PMMH_VARIANCE, rng)
        target = target.with_size(max(target.size, _FEWEST_PARTICLES))
    elif may_approximate:
        chosen = auto_method.target_for_sampling(target.space, found, interpolate, rng)
        target = Estimator(target.space, chosen)
    target = target.tuned(inputs)

    if target.has_particles:
        if is_auto(method):  # the user could not know that there would be no NUTS
            options.log("The likelihood needs particles, so the sampler is PMMH and not NUTS.")
            options = replace(options, target_accept=None, max_treedepth=None)
        return target, pmmh.run(target, found, starts, rng, options)
    if status := target.run(inputs, target.job_for(0)).status:
        raise at_initial_point(target.failure(status, start))
    job = target.job(rng)
    if not by_nutpie:
        return target, _by_pymc(target, job, starts, rng, options)
    objective = Objective.for_sampling(target.space)
    density = nutpie_sampler.Target(objective, lambda: OneByOne(partial(objective, job)))
    return target, nutpie_sampler.run(density, found, starts, interpolate, rng, options)
