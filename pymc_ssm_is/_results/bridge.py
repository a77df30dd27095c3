"""Bridge sampling: a normalising constant, from draws of both a proposal and its target.

With the ratio w of the target's unnormalised density to the proposal's, and any function a,

    Z = E_proposal[w a] / E_target[a].

Meng and Wong (1996) show that a = 1 / (n_target w / Z + n_proposal) is the best. Both terms are
then bounded, so the error is finite however poor the proposal is.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from .._arrays import Array

#: Bisections of the range of the log ratios. They leave a trillionth of it.
_BISECTIONS = 40
#: The quantile of the log ratios at which the bisection starts from below.
_BELOW_BULK = 0.1
#: Enough batches of the target's draws to tell their error to within an eighth.
_BATCHES = 32


class Bridged(NamedTuple):
    """The log of Z, and its variance."""

    value: Array
    variance: Array
    #: In standard errors, how far the target's draws are from those that the weights imply.
    mismatch: Array


def _variance_of_mean(values: Array, batches: int | None = None) -> Array:
    """Return that along the last axis: of independent values, or by the means of some batches."""
    if batches is not None:
        parts = np.array_split(values, min(batches, values.shape[-1]), axis=-1)
        values = np.stack([x.mean(axis=-1) for x in parts], axis=-1)
    return np.asarray(values.var(axis=-1, ddof=1) / values.shape[-1])


def _weighted_mean(values: Array, weights: Array, batches: int | None) -> tuple[Array, Array]:
    """Return a mean and its variance, given weights whose own mean is 1."""
    mean = (weights * values).mean(axis=-1)
    return mean, _variance_of_mean(weights * (values - mean[..., None]), batches)


@np.errstate(all="ignore")
def bridge(proposed: Array, drawn: Array, unbiased: Array | None = None) -> Bridged:
    """Return log Z and its variance, given log w along the last axis at both kinds of draws.

    The target's are `drawn` in their order, and may be correlated. If w can only be estimated,
    `unbiased` holds second estimates at the `proposed` draws, independent of the first.
    """
    log_odds = np.log(drawn.shape[-1] / proposed.shape[-1])

    def chance_of_target(log_ratios: Array, log_z: Array) -> Array:
        return np.asarray(special.expit(log_ratios - log_z[..., None] + log_odds))

    both = np.concatenate([proposed, drawn], axis=-1)
    finite = np.where(np.isfinite(both), both, np.nan)
    # Z lies within the bulk of the ratios. The least of them can be astronomically far below that.
    low = np.nanquantile(finite, _BELOW_BULK, axis=-1) - abs(log_odds)
    high = np.nanmax(finite, axis=-1) + abs(log_odds)
    for _ in range(_BISECTIONS):
        log_z = (low + high) / 2
        is_too_low = chance_of_target(both, log_z).sum(axis=-1) > drawn.shape[-1]
        low, high = np.where(is_too_low, log_z, low), np.where(is_too_low, high, log_z)

    def log_a(log_ratios: Array) -> Array:
        return np.asarray(-np.logaddexp(0.0, log_ratios - log_z[..., None] + log_odds))

    above = np.exp(
        (proposed if unbiased is None else unbiased) - log_z[..., None] + log_a(proposed)
    )
    below = np.exp(log_a(drawn))
    value = log_z + np.log(above.mean(axis=-1) / below.mean(axis=-1))
    above, below = (x / x.mean(axis=-1, keepdims=True) for x in (above, below))

    # Both kinds of draws, so weighted, are of one law. So any function has the same mean on them.
    first, first_variance = _weighted_mean(chance_of_target(proposed, log_z), above, None)
    second, second_variance = _weighted_mean(chance_of_target(drawn, log_z), below, _BATCHES)
    mismatch = (first - second) / np.sqrt(first_variance + second_variance)
    return Bridged(value, _variance_of_mean(above) + _variance_of_mean(below, _BATCHES), mismatch)
