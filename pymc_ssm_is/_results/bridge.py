"""Bridge sampling: a normalising constant, from draws of both a proposal and its target.

With the ratio w of the target's unnormalised density to the proposal's, and any function a,

    Z = E_proposal[w a] / E_target[a].

Meng and Wong (1996) show that a = 1 / (n_target w / Z + n_proposal) is the best. Both terms are
then bounded, so the error is finite however poor the proposal is.
"""

import numpy as np
from scipy import special

from .._arrays import Array

#: Bisections of the range of the log ratios. They leave a billionth of it.
_BISECTIONS = 30
#: Enough batches of the target's draws to tell their error to within an eighth.
_BATCHES = 32


def _relative_variance(values: Array, batches: int) -> Array:
    """Return the variance of the mean along the last axis, over its square, by batch means."""
    parts = np.array_split(values, min(batches, values.shape[-1]), axis=-1)
    means = np.stack([x.mean(axis=-1) for x in parts], axis=-1)
    return np.asarray(means.var(axis=-1, ddof=1) / (len(parts) * values.mean(axis=-1) ** 2))


@np.errstate(all="ignore")
def bridge(proposed: Array, drawn: Array, unbiased: Array | None = None) -> tuple[Array, Array]:
    """Return log Z and its variance, given log w along the last axis at both kinds of draws.

    The target's are `drawn` in their order, and may be correlated. If w can only be estimated,
    `unbiased` holds second estimates at the `proposed` draws, independent of the first.
    """
    log_odds = np.log(drawn.shape[-1] / proposed.shape[-1])

    def chance_of_target(log_ratios: Array, log_z: Array) -> Array:
        return np.asarray(special.expit(log_ratios - log_z[..., None] + log_odds))

    both = np.concatenate([proposed, drawn], axis=-1)
    finite = np.where(np.isfinite(both), both, np.nan)
    low, high = np.nanmin(finite, axis=-1), np.nanmax(finite, axis=-1)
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
    variance = above.var(axis=-1, ddof=1) / (above.shape[-1] * above.mean(axis=-1) ** 2)
    variance = variance + _relative_variance(below, _BATCHES)
    return log_z + np.log(above.mean(axis=-1) / below.mean(axis=-1)), variance
