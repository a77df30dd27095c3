"""Diagnostics of importance weights, and resampling."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import special

from .. import _compat
from .._arrays import Array, Ints
from .._errors import warn
from .._kernels.dispatch.columns import EFFICIENCY, ESTIMATE_VARIANCE

#: Above this Pareto shape an importance sampling estimate converges too slowly to use (Vehtari,
#: Simpson, Gelman, Yao and Gabry 2024).
_HEAVY_TAIL = 0.7
#: Independent draws below which the shape is too noisy to act on: its sd is then over 0.2.
_TAIL_DRAWS = 500
#: The shape takes no account of scale, and is often high for weights that hardly vary. It counts
#: once some weight is this many times the mean.
_LARGE = 10.0
#: ArviZ fits the largest fifth of the weights, and needs five of them.
_FEWEST_FOR_TAIL = 25
#: Weights that differ by less than this share are equal but for rounding, which has no tail.
_EQUAL = 1e-7
#: The level at which a finite variance is rejected.
_SIGNIFICANT = 0.01
#: Below this share of effective draws, an approximation does not describe the whole posterior.
_GOOD_EFFICIENCY = 0.3

#: The properties of `Weights` that a result reports.
FIGURES = ("efficiency", "pareto_k", "max_weight", "finite_variance_p")


@dataclass(frozen=True)
class Weights:
    """Log weights (groups, paths), in which `copies` neighbours are one antithetic set.

    Each figure is that of the worst group.
    """

    log: Array
    copies: int = 1

    @cached_property
    def normalised(self) -> Array:
        weights = np.exp(self.log - self.log.max(axis=1, keepdims=True))
        return weights / weights.sum(axis=1, keepdims=True)

    @cached_property
    def by_set(self) -> Array:
        """The share of each antithetic set (groups, sets). These are independent."""
        return self.normalised.reshape(len(self.log), -1, self.copies).sum(axis=2)

    @cached_property
    def efficiencies(self) -> Array:
        """The effective size of each group, over its number of paths."""
        return 1.0 / ((self.normalised**2).sum(axis=1) * self.log.shape[1])

    @property
    def efficiency(self) -> float:
        return float(self.efficiencies.min())

    @property
    def effective_size(self) -> float:
        return self.efficiency * self.log.shape[1]

    @property
    def max_weight(self) -> float:
        return float(self.normalised.max())

    @property
    def log_means(self) -> Array:
        """The log of each group's unbiased estimate."""
        return np.asarray(
            self.log.max(axis=1) - np.log(self.normalised.max(axis=1) * self.log.shape[1])
        )

    @cached_property
    def variances(self) -> Array:
        """The variance of each of `log_means`, by the delta method."""
        sets = self.by_set.shape[1]
        return ((self.by_set - 1.0 / sets) ** 2).sum(axis=1) * (
            sets / (sets - 1) if sets > 1 else np.nan
        )

    @property
    def variance(self) -> float:
        return float(self.variances.sum())

    @cached_property
    def pareto_k(self) -> float:
        """The shape of the tail of the sets' weights: 0 if they are equal, NaN if they are few."""
        uneven = self.by_set[np.ptp(self.by_set, axis=1) > _EQUAL * self.by_set.max(axis=1)]
        if not len(uneven):
            return 0.0
        if uneven.shape[1] < _FEWEST_FOR_TAIL:
            return np.nan
        with np.errstate(all="ignore"):
            return max(map(_compat.pareto_k, np.log(np.maximum(uneven, 1e-300))))

    @property
    def finite_variance_p(self) -> float:
        """The p-value of the hypothesis that the weights have a finite variance.

        It is the Wald test of k <= 1/2 by Koopman, Shephard and Creal (2009), on the largest
        weights.
        """
        sets = self.by_set.shape[1]
        tail = min(sets / 5, 3 * np.sqrt(sets))  # as many as ArviZ takes
        return float(special.ndtr((0.5 - self.pareto_k) * np.sqrt(tail) / 1.5))  # the sd is 1 + k

    @property
    def has_heavy_tail(self) -> bool:
        sets = self.by_set.shape[1]
        large = sets >= _TAIL_DRAWS and self.by_set.max() * sets > _LARGE
        return bool(
            large and (self.pareto_k > _HEAVY_TAIL or self.finite_variance_p < _SIGNIFICANT)
        )

    def check(self, least_size: float, subject: str, advice: str) -> None:
        """Warn if the effective size is below `least_size`, or the tail is heavy."""
        if self.effective_size < least_size or self.has_heavy_tail:
            infinite = ", so their variance is probably infinite" if self.has_heavy_tail else ""
            warn(
                f"The importance weights of {subject} are poor: the effective size is "
                f"{self.effective_size:.0f} of {self.log.shape[1]} ({self.efficiency:.1%}), and "
                f"Pareto k is {self.pareto_k:.2f}{infinite}. {advice}"
            )


@dataclass(frozen=True)
class FilterWeights(Weights):
    """The last weights of one run of a particle filter, with its report on the whole run."""

    report: Array = field(kw_only=True)

    @cached_property
    def efficiencies(self) -> Array:
        return self.report[:, EFFICIENCY]

    @cached_property
    def variances(self) -> Array:
        return self.report[:, ESTIMATE_VARIANCE]


def systematic(weights: Array, count: int, rng: np.random.Generator) -> Ints:
    """Resample in order, so that each item appears its expected number of times, within one."""
    edges = np.cumsum(weights)
    points = (rng.random() + np.arange(count)) * (edges[-1] / count)
    return np.minimum(np.searchsorted(edges, points, side="right"), np.flatnonzero(weights)[-1])


def are_good(log_weights: Array) -> bool:
    """Return whether the weights of some draws leave enough of them, and have no heavy tail."""
    if not np.isfinite(log_weights.max()):
        return False
    weights = Weights(log_weights.reshape(1, -1))
    return weights.efficiency > _GOOD_EFFICIENCY and not weights.has_heavy_tail
