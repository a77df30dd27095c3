"""Run the chains on one engine's target and weigh their paths, until the weights are good."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._arrays import Array
from ..._engines.interface.chains import Chains
from ..._engines.interface.protocol import POOR_WEIGHTS, Engine, Target, Weighted, Wishes
from ..._errors import Unsuited, warn
from ..._results.derived import DerivedVariables
from ..._results.weights import Weights, are_good
from ..._runtime import interrupts
from ..agreement.compare import Comparison
from ..agreement.points import at_bounds, extreme_draws
from ..mcmc import correction
from ..mcmc.choose_sampler import chains_on_surrogate, independent_chains, run_chains
from ..mcmc.correction import Corrected
from ..mcmc.options import Options
from ..mcmc.starts import Start
from ..modes.screening import check_evidence
from .heaviest_mode import Modes, heaviest_target
from .interrupted import finished

#: A surrogate is fitted to err by 0 in the median. A chain's median error is suspect beyond the
#: first figure, plus the second for each hyperparameter.
_MOST_ERROR, _ERROR_EACH = 2.0, 0.01
#: Each chain is resampled by itself, so no weight mends a difference between their median errors.
_MOST_DIFFERENCE = 1.0
#: Divergences in more of the draws than this may mark values at which a search for the mode fails.
#: The chains would take those for impossible.
_MOST_DIVERGING = 0.02
#: Below this share of effective draws, most of the posterior is copies of a few.
_LEAST_EFFICIENCY = 0.1


class Sampled(NamedTuple):
    """The chains as they ran, and the exact draws."""

    chains: Chains
    corrected: Corrected


def _has_strayed(errors: Array, size: int) -> bool:
    """Return whether a chain has settled on a false peak of the surrogate, given its errors."""
    medians = np.median(errors, axis=1)
    is_off = abs(medians).max() > _MOST_ERROR + _ERROR_EACH * size
    return bool(is_off or np.ptp(medians) > _MOST_DIFFERENCE)


def _log_weights(chains: Chains, weighted: Weighted) -> Array | None:
    """Return those of the correction (chains, draws), or None if there is nothing to correct."""
    sampled = chains.sampled if chains.draws else weighted.log_likelihoods
    if weighted.log_estimates is None:
        return None
    return np.asarray(weighted.log_estimates - (0.0 if sampled is None else sampled)).reshape(
        chains.layout
    )


def _passes_trial(target: Target, chains: Chains, weighted: Weighted) -> bool:
    """Return whether nothing speaks against some chains and their weights."""
    log_weights = _log_weights(chains, weighted)
    if log_weights is not None and not are_good(log_weights):
        return False
    if weighted.log_likelihoods is None or chains.sampled is None:
        return True
    errors = (weighted.log_likelihoods - chains.sampled).reshape(chains.layout)
    return not _has_strayed(errors, target.form.size)


def _is_kept(target: Target, chains: Chains, weighted: Weighted) -> bool:
    """Return whether to keep some draws. After an interruption there are no others to be had."""
    if not target.is_on_trial or _passes_trial(target, chains, weighted):
        return True
    has_weights = weighted.log_estimates is None or not np.isnan(weighted.log_estimates).any()
    if interrupts.has_happened() and has_weights:
        warn("The run was interrupted while its importance weights were poor. Run it to its end.")
        return True
    return False


def _corrected(
    target: Target,
    chains: Chains,
    weighted: Weighted,
    correct: bool,
    rng: np.random.Generator,
    cores: int,
) -> Corrected:
    """Resample the draws by their weights, if there are any and that is wanted."""
    draws, log_weights = chains.draws | weighted.values, _log_weights(chains, weighted)
    if log_weights is None:
        return correction.weighted(chains, draws, np.zeros(chains.layout), target.method, None, rng)
    if not correct:
        return correction.weighted(chains, draws, log_weights, target.method, None, rng)
    advice = "The posterior rests on few draws. Try method='eis' or 'twisted'."
    weights = Weights(log_weights.reshape(1, -1))
    weights.check(_LEAST_EFFICIENCY * chains.layout.total, "the correction", advice)
    return correction.weighted(
        chains, draws, log_weights, target.method, weighted.correction, rng, cores
    )


def _check_modes(target: Target, modes: Modes | None, chains: Chains) -> None:
    """Warn of a mode that the draws do not give its weight."""
    is_cheap = target.noisy is None and not target.has_series
    if modes is not None:
        modes.check(chains)
    elif target.rough is None and target.log_likelihood is not None and is_cheap:
        check_evidence(target.form, target.log_likelihood, chains)


def allows_surrogate(starts: list[Start], options: Options) -> bool:
    """Return whether one may serve. It has one mode, and a start for each chain seeks others."""
    return len(starts) == 1 and options.suit_nutpie


def _attempts(
    target: Target, starts: list[Start], rng: np.random.Generator, options: Options
) -> Iterator[tuple[Target, Chains]]:
    """Yield chains on any surrogate, then on the target itself, and then on its successors."""
    interrupts.begin_anew()
    if chains := chains_on_surrogate(target, starts, rng, options):
        yield target, chains
    interrupts.begin_anew()
    if chains := independent_chains(target, rng, options):
        yield target, chains
    if target.successor is None:
        interrupts.begin_anew()
        yield target, run_chains(target, starts, rng, options)
    while target.successor is not None:
        interrupts.begin_anew()
        target = target.successor()
        yield target, run_chains(target, starts, rng, options)


def sample_with(
    engine: Engine,
    comparison: Comparison | None,
    names: list[str],
    starts: list[Start],
    correct: bool,
    is_method_free: bool,
    rng: np.random.Generator,
    options: Options,
) -> Sampled:
    """Return exact draws of the hyperparameters and of these variables, if the engine can."""
    derived = DerivedVariables(engine.form, names)
    starts = [x.within(engine.form) for x in starts]
    is_fixed = len(starts) > 1 or bool(starts[0].named)
    show = bool(options.progressbar)
    wishes = Wishes(starts[0].point, is_fixed, allows_surrogate(starts, options), correct, show)
    first, modes = heaviest_target(engine, wishes, rng)
    if not is_fixed:
        starts = [Start(first.start, [])]
    if first.noisy and is_method_free:  # the user could not know that there would be no NUTS
        options.log("The likelihood needs particles, so the sampler is PMMH and not NUTS.")
        options = replace(options, target_accept=None, max_treedepth=None)

    for target, chains in _attempts(first, starts, rng, options):
        interrupts.defer()
        if interrupts.has_happened():
            options.log("Drawing the latents for the draws so far. Interrupt again to stop that.")
        if comparison is not None:
            points = [*extreme_draws(chains.draws), *at_bounds(target, chains.draws)]
            comparison.check_draws(target.densities, points)
        if target.has_spikes and target.is_on_trial and chains.diverging > _MOST_DIVERGING:
            if chains.interpolated:
                continue
            break  # a dearer likelihood would meet the same values, and take longer to fail
        chains, weighted = finished(chains, target.weigh(chains, derived, rng, options.cores, show))
        if _is_kept(target, chains, weighted):
            _check_modes(target, modes, chains)
            corrected = _corrected(target, chains, weighted, correct, rng, options.cores)
            return Sampled(chains, corrected)
    raise Unsuited(POOR_WEIGHTS)
