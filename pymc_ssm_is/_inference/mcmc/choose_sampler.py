"""Choose the sampler for a target, and any surrogate for it, and run the chains."""

import itertools
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import xarray as xr

from ..._arrays import Array
from ..._engines.interface.chains import Chains
from ..._engines.interface.protocol import Exact, Target
from ..._objective.normal_approximation import NormalApproximation
from ..._objective.unconstrained import Unconstrained
from ..._ops.nutpie_models import OutsideSurrogate
from ..._results import arviz_groups
from ..._results.derived import take_draws
from ..._runtime import threads
from ..._types import Function, Layout
from . import nutpie_sampler, pmmh, pymc_sampler
from .interpolated import Interpolated, interpolate
from .options import Options
from .starts import Start
from .surrogate import OneByOne

#: NUTS on a polynomial costs little beside the paths. So it keeps one draw in this many, which are
#: all but independent.
_THINNING = 3
#: Chains on a surrogate may call the exact function this often for each transition, which is about
#: half of what they would without it. Beyond that they keep crossing its edge, where the jump
#: shrinks their steps to nothing.
_EXACT_CALLS = 3
#: At a spike, tuning takes tiny steps. A few whitened hyperparameters need no deeper trees than
#: this.
_MOST_DEPTH = 6
#: A series among the hyperparameters makes a funnel with its sd, in which a chain can get stuck.
_SERIES_TARGET_ACCEPT = 0.9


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
    """Sample the surrogate for many hyperparameters, or return None if they do not stay in it."""
    ration = _Ration(_EXACT_CALLS * nutpie_sampler.transitions(options))
    compiled = pairs.compiled(found)

    def new_density() -> OneByOne:
        exact = ration.of(new_exact())
        return OneByOne(exact if compiled else pairs.function(exact))

    target = nutpie_sampler.NutsTarget(
        found.objective,
        new_density,
        _THINNING,
        is_interpolated=True,
        compiled=compiled,
        is_overdrawn=ration.is_overdrawn,
    )
    try:
        return nutpie_sampler.run(target, found, [start], False, rng, options)
    except OutsideSurrogate:
        return None


def _no_chains(options: Options) -> Chains:
    """Return the draws of a target whose hyperparameters are all integrated out."""
    layout = Layout(options.chains, options.draws)
    never = (("chain", "draw"), np.zeros(layout, dtype=bool))
    stats = xr.Dataset({"diverging": never}, arviz_groups.sample_dims(layout))
    return Chains({}, layout, {"posterior": xr.Dataset(), "sample_stats": stats})


def _by_nutpie(
    target: Target,
    new_exact: Callable[[], Exact],
    starts: list[Start],
    may_interpolate: bool,
    rng: np.random.Generator,
    options: Options,
) -> Chains:
    """Run NUTS on the target itself, and if allowed on a surrogate that fits."""
    found = target.found
    has_few = nutpie_sampler.can_interpolate(found)
    if target.has_spikes and has_few and target.may_interpolate and options.max_treedepth is None:
        options = replace(options, max_treedepth=_MOST_DEPTH)
    if may_interpolate and target.is_on_trial and found is not None and not has_few:
        pairs = interpolate(found, new_exact(), rng)
        if pairs and (chains := _chains_on_pairs(found, new_exact, pairs, starts[0], rng, options)):
            return chains
    objective = Unconstrained.for_sampling(target.form) if found is None else found.objective
    own = nutpie_sampler.NutsTarget(objective, new_exact, _THINNING if target.is_on_trial else 1)
    return nutpie_sampler.run(own, found, starts, may_interpolate and has_few, rng, options)


def _by_pymc(
    target: Target, starts: list[Start], rng: np.random.Generator, options: Options
) -> Chains:
    """Run `pm.sample` on the target's model, in which any likelihood is a PyTensor Op."""
    form, log_likelihood = target.form, target.log_likelihood
    if target.has_series and options.target_accept is None:
        options = replace(options, target_accept=_SERIES_TARGET_ACCEPT)
    chains = pymc_sampler.run(form, target.model(), starts, rng, options)
    if log_likelihood is None:
        return chains

    def at(i: int) -> float:
        return log_likelihood(form.inputs_at(take_draws(chains.draws, i)))

    return chains._replace(
        sampled=np.array(threads.each(at, range(chains.layout.total), options.cores))
    )


def run_chains(
    target: Target,
    starts: list[Start],
    may_interpolate: bool,
    rng: np.random.Generator,
    options: Options,
) -> Chains:
    """Return the chains: by PMMH for a noisy likelihood, and otherwise by NUTS."""
    if not target.form.hyperparameters:
        return _no_chains(options)
    if target.noisy is not None:
        return pmmh.run(target, target.noisy, starts, rng, options)
    if target.new_exact is None or not options.suit_nutpie:
        return _by_pymc(target, starts, rng, options)
    return _by_nutpie(target, target.new_exact, starts, may_interpolate, rng, options)
