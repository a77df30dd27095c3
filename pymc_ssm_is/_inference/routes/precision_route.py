"""On the precision route, run the chains and weigh their paths until the weights are good."""

import itertools
import math
from collections.abc import Callable
from functools import partial

import numpy as np
import xarray as xr

from ..._arrays import Array
from ..._results import arviz_groups
from ..._results.derived import DerivedVariables
from ..._results.weights import Weights
from ..._types import Layout
from ..likelihood.curvature import Function
from ..likelihood.normal_approximation import NormalApproximation
from ..mcmc import correction, nutpie_sampler
from ..mcmc.chains import Chains
from ..mcmc.correction import Corrected
from ..mcmc.nutpie_models import OutsideStandIn
from ..mcmc.options import Options
from ..mcmc.starts import Start
from ..mcmc.surrogate import OneByOne
from ..precision.carried_paths import CarriedPaths, carry_paths
from ..precision.interpolated import Exact, Interpolated, interpolate
from ..precision.parabolic import Parabolic, Unsuited
from ..precision.reference import Reference

#: Below this share of effective draws, the parabolas do not describe the whole posterior.
_LEAST_EFFICIENCY = 0.3
POOR_WEIGHTS = "the importance weights were poor"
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
#: Chains on a stand-in may call the exact function this often for each transition, which is about
#: half of what they would without it. Beyond that they keep crossing its edge, where the jump
#: shrinks their steps to nothing.
_EXACT_CALLS = 3


class _Ration:
    """Counts the calls of the exact function on all threads."""

    def __init__(self, calls: int) -> None:
        self._left = itertools.count(calls, -1)
        self._is_overdrawn = False

    def is_overdrawn(self) -> bool:
        return self._is_overdrawn

    def of(self, function: Function) -> Function:
        def counted(x: Array) -> tuple[float, Array]:
            if next(self._left) <= 0:
                self._is_overdrawn = True
            return function(x)

        return counted


def _chains_on_pairs(
    found: NormalApproximation,
    new_exact: Callable[[], Exact],
    pairs: Interpolated,
    start: Start,
    rng: np.random.Generator,
    options: Options,
) -> Chains | None:
    """Sample the stand-in for many hyperparameters, or return None if they do not stay in it."""
    ration = _Ration(_EXACT_CALLS * nutpie_sampler.transitions(options))
    compiled = pairs.compiled(found)

    def new_density() -> OneByOne:
        exact = ration.of(new_exact())
        return OneByOne(exact if compiled else pairs.function(exact))

    target = nutpie_sampler.Target(
        found.objective,
        new_density,
        _THINNING,
        is_interpolated=True,
        stand_in=compiled,
        is_overdrawn=ration.is_overdrawn,
    )
    try:
        return nutpie_sampler.run(target, found, [start], False, rng, options)
    except OutsideStandIn:
        return None


def stand_in_chains(
    found: NormalApproximation,
    new_exact: Callable[[], Exact],
    start: Start,
    may_interpolate: bool,
    rng: np.random.Generator,
    options: Options,
) -> Chains:
    """Sample the hyperparameters if any are left, and if allowed on a stand-in that fits."""
    objective = found.objective
    if not objective.space.hyperparameters:
        layout = Layout(options.chains, options.draws)
        never = (("chain", "draw"), np.zeros(layout, dtype=bool))
        stats = xr.Dataset({"diverging": never}, arviz_groups.sample_dims(layout))
        return Chains({}, layout, {"posterior": xr.Dataset(), "sample_stats": stats})
    has_few = nutpie_sampler.can_interpolate(found)
    pairs = interpolate(found, new_exact(), rng) if may_interpolate and not has_few else None
    if pairs and (chains := _chains_on_pairs(found, new_exact, pairs, start, rng, options)):
        return chains
    target = nutpie_sampler.Target(objective, new_exact, _THINNING)
    return nutpie_sampler.run(target, found, [start], may_interpolate and has_few, rng, options)


def are_good(log_weights: Array) -> bool:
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
    if are_good(paths.residuals):
        return paths
    # The relative variance of lognormal weights. As many tries give an efficiency of a half.
    with np.errstate(over="ignore"):
        tries = np.expm1(paths.residuals.var())
    if tries < _MOST_TRIES:
        paths.values.clear()
        paths = carry(max(2, math.ceil(tries)))
        if are_good(paths.residuals):
            return paths
    raise Unsuited(POOR_WEIGHTS)


def with_good_weights(
    reference: Reference,
    derived: DerivedVariables,
    start: Start,
    rng: np.random.Generator,
    options: Options,
) -> tuple[Chains, Corrected]:
    """Run the chains on a stand-in, and again without one if that has spoilt the weights."""
    new_exact = partial(Parabolic, reference.found.objective, reference.rule)
    for may_interpolate in (True, False):
        chains = stand_in_chains(reference.found, new_exact, start, may_interpolate, rng, options)
        values, log_likelihoods, residuals = _good_paths(reference, chains, derived, rng, options)
        sampled = log_likelihoods if chains.sampled is None else chains.sampled
        errors = (log_likelihoods - sampled).reshape(chains.layout)
        log_weights = errors + residuals.reshape(chains.layout)
        if are_good(log_weights) and not _has_strayed(errors, reference.found.centre.size):
            draws = chains.draws | values
            return chains, correction.weighted(
                chains, draws, log_weights, *_NAMES, rng, options.cores
            )
    raise Unsuited(POOR_WEIGHTS)
