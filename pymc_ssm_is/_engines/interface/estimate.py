"""An estimate of the log-likelihood, as the user gets it."""

from dataclasses import dataclass, field

import numpy as np

from ..._arrays import Array
from ..._methods import Method
from ..._results.weights import Weights


@dataclass(frozen=True)
class Estimate:
    """An estimate of the log-likelihood, or from `evidence` of the log marginal likelihood.

    Attributes
    ----------
    value : float
        With all constants. The bias of the log of a mean is corrected.
    mcse : float
        Its Monte Carlo standard error. It is 0 without draws, whatever the approximation's error.
    log_weights : ndarray
        One per path, or (groups, paths) if the model falls into independent groups of series.
    efficiency : float
        The effective sample size over the number of paths. NaN without draws.
    pareto_k : float
        The shape of the weights' tail; above 0.7 is poor. NaN with under 25 independent draws.
    max_weight : float
        The largest share of the total weight on one path.
    finite_variance_p : float
        The p-value of the hypothesis that the weights have a finite variance.
    converged : bool
        Whether the mode of the latents was found. If not, `value` is -inf.
    method
        The method, as chosen by "auto".
    n_rounds : int
        How often the proposal was refitted.

    For a particle filter the weights are those at the end, `efficiency` is the lowest at any time,
    and the mean of exp(`value`) is the likelihood. With several groups, the figures on the weights
    are those of the worst.

    Examples
    --------
    >>> with pm.Model():
    ...     level = ssm.LocalLevel("level", sigma=38.33, shape=100)
    ...     y = pm.Normal("y", level, 122.88, observed=ssm.datasets.nile()["flow"])
    ...     round(ssm.compile_likelihood()({}).value, 2)
    -632.55
    """

    value: float
    mcse: float
    converged: bool
    method: Method
    _weights: Weights | None = field(default=None, repr=False, compare=False)
    n_rounds: int = field(default=0, kw_only=True)

    @property
    def log_weights(self) -> Array:
        if self._weights is None:
            return np.empty(0)
        return self._weights.log[0] if len(self._weights.log) == 1 else self._weights.log

    @property
    def efficiency(self) -> float:
        return np.nan if self._weights is None else self._weights.efficiency

    @property
    def pareto_k(self) -> float:
        return np.nan if self._weights is None else self._weights.pareto_k

    @property
    def max_weight(self) -> float:
        return np.nan if self._weights is None else self._weights.max_weight

    @property
    def finite_variance_p(self) -> float:
        return np.nan if self._weights is None else self._weights.finite_variance_p
