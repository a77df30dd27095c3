"""Choose the sampler for a target, and any surrogate for it, and run the chains."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from ..._engines.interface.chains import Chains
from ..._engines.interface.protocol import Target
from ..._errors import Unsuited
from ..._objective.transported import TransportedPosterior
from ..._objective.unconstrained import Unconstrained
from ..._results import arviz_groups
from ..._results.derived import take_draws
from ..._runtime import threads
from ..._types import Layout
from . import gibbs, independence, nutpie_sampler, pmmh, pymc_sampler, transported_chains
from .options import Options
from .starts import Start
from .whitened_chains import THINNING, WhitenedChains, has_few

#: At a spike, tuning takes tiny steps. A few whitened hyperparameters need no deeper trees than
#: this.
_MOST_DEPTH = 6
#: NUTS through Python takes as long as PyTensor takes to compile, once its transitions times the
#: nodes of the priors' graph come to this.
_WORTH_COMPILING = 600_000
#: A series among the hyperparameters makes a funnel with its sd, in which a chain can get stuck.
#: Those of a nonlinear model lie along curved ridges, at whose ends it can diverge.
_CURVED_TARGET_ACCEPT = 0.9


def _no_chains(options: Options) -> Chains:
    """Return the draws of a target whose hyperparameters are all integrated out."""
    layout = Layout(options.chains, options.draws)
    never = (("chain", "draw"), np.zeros(layout, dtype=bool))
    stats = xr.Dataset({"diverging": never}, arviz_groups.sample_dims(layout))
    return Chains({}, layout, {"posterior": xr.Dataset(), "sample_stats": stats})


def _suits_independence(target: Target, options: Options) -> bool:
    """Return whether an independence sampler may stand in for NUTS."""
    wants_nuts = options.target_accept is not None or options.max_treedepth is not None
    is_allowed = target.may_interpolate and target.is_on_trial and target.new_exact is not None
    size = 0 if target.found is None else target.found.centre.size
    # Spikes come with a search for a nonlinear mode at each step, which is what makes NUTS slow.
    is_worth_it = target.has_spikes and 0 < size <= independence.MOST_HYPERPARAMETERS
    return is_allowed and is_worth_it and not wants_nuts and target.log_likelihood is not None


def _whitened(
    target: Target, starts: list[Start], options: Options, has_cheap_alternative: bool = False
) -> WhitenedChains:
    assert target.new_exact is not None
    found = target.found
    objective = Unconstrained.for_sampling(target.form) if found is None else found.objective
    return WhitenedChains(
        objective, found, target.new_exact, starts, options.cores, has_cheap_alternative
    )


def _needs_compiling(objective: Unconstrained[Any], options: Options) -> bool:
    """Return whether the priors have no tape, and the run is too long for NumPy at each step."""
    return objective.python_calls * nutpie_sampler.transitions(options) > _WORTH_COMPILING


def _within_depth(target: Target, options: Options) -> Options:
    if target.has_spikes and has_few(target.found) and options.max_treedepth is None:
        return replace(options, max_treedepth=_MOST_DEPTH)
    return options


def _for_curves(target: Target, options: Options) -> Options:
    if (target.has_series or target.has_spikes) and options.target_accept is None:
        return replace(options, target_accept=_CURVED_TARGET_ACCEPT)
    return options


def chains_on_surrogate(
    target: Target, starts: list[Start], rng: np.random.Generator, options: Options
) -> Chains | None:
    """Return the chains of NUTS on a surrogate, if one is allowed and serves."""
    if not (target.may_interpolate and target.new_exact and target.form.hyperparameters):
        return None
    has_alternative = _suits_independence(target, options)
    options = _within_depth(target, options)
    if has_few(target.found):
        thinning = THINNING if target.is_on_trial else 1
        return _whitened(target, starts, options, has_alternative).on_polynomial(
            thinning, rng, options
        )
    if not (target.is_on_trial and target.new_likelihood):
        return None
    if _needs_compiling(Unconstrained.for_sampling(target.form), options):
        return None
    return _whitened(target, starts, options).on_pairs(target.new_likelihood, rng, options)


def independent_chains(target: Target, rng: np.random.Generator, options: Options) -> Chains | None:
    """Return the chains of an independence sampler, if they may stand in for NUTS, and serve."""
    if not _suits_independence(target, options):
        return None
    assert target.found is not None
    assert target.log_likelihood is not None
    return independence.run(target.found, target.log_likelihood, rng, options)


def _transported(
    target: Target, starts: list[Start], rng: np.random.Generator, options: Options
) -> Chains | None:
    """Run NUTS with the target's Gaussian series in standard units, if it has any that can be."""
    if target.new_likelihood is None or not (options.suit_nutpie and target.form.is_continuous):
        return None
    held = {name for x in starts for name in x.named}
    posterior = TransportedPosterior.of(target.form, held, target.new_likelihood)
    if posterior is None:
        return None
    try:
        return transported_chains.run(posterior, target, starts, rng, options)
    except Unsuited as error:
        options.log(f"The model is sampled as it is written, since {error}.")
        return None


def _by_pymc(
    target: Target, starts: list[Start], rng: np.random.Generator, options: Options
) -> Chains:
    """Run `pm.sample` on the target's model, in which any likelihood is a PyTensor Op."""
    form, log_likelihood = target.form, target.log_likelihood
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
    rng: np.random.Generator,
    options: Options,
) -> Chains:
    """Return the chains on the target itself: by PMMH if it is noisy, and otherwise by NUTS."""
    if not target.form.hyperparameters:
        return _no_chains(options)
    if target.noisy is not None:
        return pmmh.run(target, target.noisy, starts, rng, options)
    mixed = gibbs.objective_for(target, options)
    if mixed is not None and not _needs_compiling(mixed, options):
        return gibbs.run(target, mixed, starts, rng, options)
    is_default = options.target_accept is None  # a higher one takes more steps
    may_stick = target.has_spikes and target.is_on_trial and has_few(target.found) and is_default
    options = _for_curves(target, options)
    if target.has_series and (chains := _transported(target, starts, rng, options)):
        return chains
    if target.new_exact is None or target.new_likelihood is None or not options.suit_nutpie:
        return _by_pymc(target, starts, rng, options)
    if _needs_compiling(Unconstrained.for_sampling(target.form), options):
        if target.log_likelihood is None:  # its likelihood has no Op
            raise Unsuited("its chains would go through Python at each step")
        options.log("The priors have an operation that only PyTensor can compile, so it does.")
        return _by_pymc(target, starts, rng, options)
    options = _within_depth(target, options)
    return _whitened(target, starts, options).exactly(
        target.new_likelihood, target.most_steps, may_stick, rng, options
    )
