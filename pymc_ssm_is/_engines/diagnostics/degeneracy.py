"""Notice a particle filter that has fallen behind the state, which its weights need not show."""

import numpy as np

from ..._arrays import Array, Mask
from ..._errors import warn
from ..._kernels.dispatch.columns import COLLAPSE, ESTIMATE_VARIANCE
from ..._methods import EIS, Twisted
from ..._ops.program import Outcome
from ..._recognition.state_space import StateSpace
from ..._results.weights import Weights
from ..likelihood.estimator import Estimator

#: With 1,000 particles, filters whose error has an sd over 1.5 nearly always have a collapse above
#: this (see `filters.genealogy`), and those with an sd under 0.5 and a short memory nearly never.
_COLLAPSE = 0.15
#: An mcse is itself noisy, so a sound filter may be this much lower than three of them allow.
_SHORTFALL = 2.0
#: A mild collapse is common, and weighting makes up for it. A severe one shows in most runs.
_SHARE = 2 / 3
#: Collapsed runs whose weights leave fewer than this many cannot make up for each other.
_RUNS = 8


def collapsed(outcome: Outcome) -> Mask:
    """Return, for each group of series, whether a few families of particles have taken over."""
    return outcome.report[:, COLLAPSE] > _COLLAPSE


def _shortfall(space: StateSpace, inputs: Array, outcome: Outcome) -> float:
    """Return how much too low the estimate is, or 0 if a sound method does not show that it is."""
    variance = outcome.report[:, ESTIMATE_VARIANCE].sum()
    gap = 0.0
    for method in (EIS(0), Twisted()):  # the first is biased, but nearly free
        estimator = Estimator(space, method)
        if estimator.has_particles:
            estimator = estimator.tuned(inputs)
        sound = estimator.run(inputs, estimator.with_seed(0))
        if sound.status:
            return 0.0
        if estimator.has_particles:
            variance += estimator.weights(sound).variance
        gap = sound.value - outcome.value
        # The log of an unbiased estimate is low by half its variance.
        if gap < _SHORTFALL + variance / 2 + 3 * np.sqrt(variance):
            return 0.0
    return gap


def rests_on_few_runs(estimator: Estimator, outcome: Outcome, weights: Weights) -> bool:
    """Return whether paths from many runs at one point have lost the state for good."""
    few = weights.efficiencies * estimator.runs < _RUNS
    return estimator.has_particles and bool((few & collapsed(outcome)).any())


def warn_of_loss(evidence: str, way_out: str) -> None:
    warn(
        f"The particles have lost the state: {evidence}. That happens where a state has too little "
        f"noise to follow the data, as with a fixed season or after a jump. {way_out}"
    )


def check(estimator: Estimator, inputs: Array, outcome: Outcome, way_out: str) -> bool:
    """Warn if this run of a filter has lost the state, and return whether it has.

    Few particles can lose it without a clear collapse, so a linear model gets a second opinion.
    """
    has_rival = estimator.is_plain_filter and not estimator.space.particle_only
    gap = _shortfall(estimator.space, inputs, outcome) if has_rival else 0.0
    if gap:
        warn_of_loss(f"the log-likelihood is {gap:.1f} too low", way_out)
    elif collapsed(outcome).any():
        warn_of_loss(
            "for a stretch they descend from under 7 ancestors, so the error may be many times "
            "the mcse",
            way_out,
        )
    else:
        return False
    return True


def check_share(estimator: Estimator, share: float) -> bool:
    """Do `check` for the runs at many draws, of which this share has collapsed."""
    if share > _SHARE:
        warn_of_loss(f"at {share:.0%} of the draws, so the posterior may be off", estimator.remedy)
    return share > _SHARE
