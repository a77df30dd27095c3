"""Each route, from a recognised model to draws of all its variables."""

from typing import NamedTuple

import numpy as np

from ..._errors import warn
from ..._methods import Method
from ..._recognition.general_space import GeneralSpace
from ..._recognition.marginal_model import joint_model
from ..._recognition.partition import Partition
from ..._recognition.precision_form import PrecisionForm
from ..._recognition.state_space import StateSpace
from ..._results.derived import DerivedVariables, take_draws
from ..diagnostics.multimodality import check_modes
from ..diagnostics.precision import check_noise_free, lack_of_precision
from ..diagnostics.prior_conflict import check_start_rows, check_starts
from ..likelihood.unconstrained import Unconstrained
from ..mcmc import correction, pymc_sampler
from ..mcmc.chains import Chains
from ..mcmc.choose_sampler import run_chains
from ..mcmc.correction import Corrected
from ..mcmc.options import Options
from ..mcmc.starts import Start
from ..precision.reference import find_reference
from .choose_route import kalman_is_bearable
from .general_route import with_sound_weights
from .precision_route import with_good_weights


class Sampled(NamedTuple):
    """What a route gives: the chains as they ran, and the exact draws."""

    chains: Chains
    corrected: Corrected
    #: What was integrated out.
    latents: list[str]


def by_kalman(
    space: StateSpace,
    method: Method | str,
    correct: bool,
    derived: DerivedVariables,
    starts: list[Start],
    rng: np.random.Generator,
    options: Options,
) -> Sampled:
    """Sample with a likelihood from the Kalman filter, or from a particle filter."""
    target, chains = run_chains(space, method, correct, starts, rng, options)
    last = take_draws(chains.draws, -1)
    if message := lack_of_precision(space, last):
        warn(f"{message} These chains were kept from part of the posterior.")
    check_starts(target.space, last)
    check_noise_free(target.space, last)
    if not target.is_plain_filter:
        check_modes(target.space, space.inputs_at(last))
    corrected = correction.with_paths(target, chains, derived, correct, rng, options)
    return Sampled(chains, corrected, space.latents)


def by_precision(
    space: StateSpace,
    form: PrecisionForm,
    derived: DerivedVariables,
    start: Start,
    rng: np.random.Generator,
    options: Options,
) -> Sampled:
    """Sample with the sparse precision of the latents, or raise `Unsuited`."""
    objective = Unconstrained.for_sampling(form)
    start = start.within(form)
    x = start.put_into(objective.unconstrain(form.initial_point()), objective)
    reference = find_reference(objective, x)
    chains, corrected = with_good_weights(reference, derived, start, rng, options)
    check_start_rows(form, reference.inputs, reference.rule)
    if kalman_is_bearable(space):
        last = {name: corrected.draws[name][-1] for name in space.hyperparameters}
        check_modes(space, space.inputs_at(last))
        check_noise_free(space, last)
    return Sampled(chains, corrected, form.latents)


def by_general(
    space: StateSpace,
    general: GeneralSpace,
    derived: DerivedVariables,
    starts: list[Start],
    rng: np.random.Generator,
    options: Options,
) -> Sampled:
    """Sample with the general form of a model, or raise `Unsuited`."""
    starts = [x.within(general) for x in starts]
    chains, corrected = with_sound_weights(general, space, derived, starts, rng, options)
    return Sampled(chains, corrected, general.latents)


def by_joint_model(
    joint: Partition,
    derived: DerivedVariables,
    starts: list[Start],
    rng: np.random.Generator,
    options: Options,
) -> Sampled:
    """Sample all variables that the data depend on with `pm.sample`."""
    starts = [x.within(joint) for x in starts]
    chains = pymc_sampler.run(joint, joint_model(joint), starts, rng, options)
    draws = chains.draws | derived(chains.draws, {}, rng)
    corrected = correction.weighted(chains, draws, np.zeros(chains.layout), "none", None, rng)
    return Sampled(chains, corrected, [])
