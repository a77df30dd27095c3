"""The three `routes`, each from a recognised model to draws of all its variables."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from ..._arrays import Array
from ..._errors import warn
from ..._methods import Method
from ..._recognition.marginal_model import joint_model
from ..._recognition.partition import Partition
from ..._recognition.precision_form import PrecisionForm
from ..._recognition.state_space import StateSpace
from ..._results import arviz_groups
from ..._results.derived import DerivedVariables, take_draws
from ..._results.weights import Weights
from ..._types import Layout
from ..diagnostics.multimodality import check_modes
from ..diagnostics.precision import lack_of_precision
from ..diagnostics.prior_conflict import check_start_rows, check_starts
from ..likelihood.unconstrained import Unconstrained
from ..precision.carried_paths import CarriedPaths, carry_paths
from ..precision.interpolated import interpolate
from ..precision.parabolic import Parabolic, Unsuited
from ..precision.reference import Reference, find_reference
from . import correction, nutpie_sampler, pymc_sampler
from .chains import Chains
from .choose_sampler import run_chains
from .correction import Corrected
from .options import Options
from .routes import kalman_is_bearable
from .starts import Start
from .surrogate import OneByOne

#: Below this share of effective draws, the parabolas do not describe the whole posterior.
_LEAST_EFFICIENCY = 0.3
_POOR_WEIGHTS = "its importance weights were poor"
#: A path costs a few gradients, so beyond this many tries for a draw another route is as fast.
_MOST_TRIES = 64
#: A stand-in is fitted to err by 0 in the median. A chain's median error is suspect beyond the
#: first figure, plus the second for each hyperparameter.
_MOST_ERROR, _ERROR_EACH = 2.0, 0.01
#: Each chain is resampled by itself, so no weight mends a difference between their median errors.
_MOST_DIFFERENCE = 1.0
#: NUTS on a polynomial costs little beside the paths. So it keeps one draw in this many, which are
#: all but independent.
_THINNING = 3
#: How a result names the method and the correction of the precision route.
_NAMES = ("parabolas", "carried paths")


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
    if not target.is_plain_filter:
        check_modes(target.space, space.inputs_at(last))
    corrected = correction.with_paths(target, chains, derived, correct, rng, options)
    return Sampled(chains, corrected, space.latents)


def _parabolic_chains(
    reference: Reference,
    start: Start,
    may_interpolate: bool,
    rng: np.random.Generator,
    options: Options,
) -> Chains:
    """Sample the hyperparameters under the parabolas, if any are left."""
    objective = reference.found.objective
    if not objective.space.hyperparameters:
        layout = Layout(options.chains, options.draws)
        never = (("chain", "draw"), np.zeros(layout, dtype=bool))
        stats = xr.Dataset({"diverging": never}, arviz_groups.sample_dims(layout))
        return Chains({}, layout, {"posterior": xr.Dataset(), "sample_stats": stats})
    new_exact = partial(Parabolic, objective, reference.rule)
    target = nutpie_sampler.Target(objective, new_exact, _THINNING)
    has_few = nutpie_sampler.can_interpolate(reference.found)
    if may_interpolate and not has_few and (pairs := interpolate(reference, rng)):
        target = target._replace(stand_in=pairs.compiled(reference.found))
        if target.stand_in is None:
            target = target._replace(
                new_density=lambda: OneByOne(pairs.function(new_exact())), is_interpolated=True
            )
    return nutpie_sampler.run(
        target, reference.found, [start], may_interpolate and has_few, rng, options
    )


def _are_good(log_weights: Array) -> bool:
    weights = Weights(log_weights.reshape(1, -1))
    return weights.efficiency > _LEAST_EFFICIENCY and not weights.has_heavy_tail


def _has_strayed(errors: Array, size: int) -> bool:
    """Return whether a chain has settled on a false peak of the stand-in, given its errors."""
    medians = np.median(errors, axis=1)
    is_off = abs(medians).max() > _MOST_ERROR + _ERROR_EACH * size
    return bool(is_off or np.ptp(medians) > _MOST_DIFFERENCE)


def _good_paths(
    reference: Reference,
    chains: Chains,
    derived: DerivedVariables,
    rng: np.random.Generator,
    options: Options,
) -> CarriedPaths:
    """Return paths whose residuals make good weights, with more tries for each if need be."""
    form = reference.found.objective.space

    def carry(tries: int) -> CarriedPaths:
        how = (tries, rng, options.cores, bool(options.progressbar))
        return carry_paths(form, reference, chains.draws, chains.layout, derived, *how)

    paths = carry(1)
    if _are_good(paths.residuals):
        return paths
    # The relative variance of lognormal weights. As many tries give an efficiency of a half.
    with np.errstate(over="ignore"):
        tries = np.expm1(paths.residuals.var())
    if tries < _MOST_TRIES:
        paths.values.clear()
        paths = carry(max(2, math.ceil(tries)))
        if _are_good(paths.residuals):
            return paths
    raise Unsuited(_POOR_WEIGHTS)


def _with_good_weights(
    reference: Reference,
    derived: DerivedVariables,
    start: Start,
    rng: np.random.Generator,
    options: Options,
) -> tuple[Chains, Corrected]:
    """Run the chains on a stand-in, and again without one if that has spoilt the weights."""
    for may_interpolate in (True, False):
        chains = _parabolic_chains(reference, start, may_interpolate, rng, options)
        values, log_likelihoods, residuals = _good_paths(reference, chains, derived, rng, options)
        sampled = log_likelihoods if chains.sampled is None else chains.sampled
        errors = (log_likelihoods - sampled).reshape(chains.layout)
        log_weights = errors + residuals.reshape(chains.layout)
        if _are_good(log_weights) and not _has_strayed(errors, reference.found.centre.size):
            draws = chains.draws | values
            return chains, correction.weighted(
                chains, draws, log_weights, *_NAMES, rng, options.cores
            )
    raise Unsuited(_POOR_WEIGHTS)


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
    chains, corrected = _with_good_weights(reference, derived, start, rng, options)
    check_start_rows(form, reference.inputs, reference.rule)
    if not space.log_concave and kalman_is_bearable(space):
        last = {name: corrected.draws[name][-1] for name in space.hyperparameters}
        check_modes(space, space.inputs_at(last))
    return Sampled(chains, corrected, form.latents)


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
