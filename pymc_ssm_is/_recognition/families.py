"""The log density of an observed variable.

It is PyMC's own, except for two families whose usual formula cancels for large counts or a large
`alpha`. Those use the saddle-point form of Loader (2000), Fast and accurate computation of binomial
probabilities.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable

from .._ops.covariance import psd_root

_HALF_LOG_2PI = 0.5 * np.log(2 * np.pi)


def _stirling_error(x: Any) -> Any:
    """Return log Gamma(x) less Stirling's formula for it."""
    r = 1 / (x * x)
    series = (1 - r * (1 / 30 - r * (1 / 105 - r * (1 / 140 - r / 99)))) / (12 * x)  # to 1e-15
    return pt.switch(x > 15, series, pt.gammaln(x) - (x - 0.5) * pt.log(x) + x - _HALF_LOG_2PI)


def _poisson(y: Any, mu: Any) -> Any:
    count = pt.maximum(y, 1)
    gap = pt.log(mu) - pt.log(count)
    peak = pt.switch(y < 0, -np.inf, -0.5 * pt.log(count) - _HALF_LOG_2PI - _stirling_error(count))
    return pt.switch(pt.eq(y, 0), -pt.exp(gap), y * (gap - pt.expm1(gap)) + peak)


def _negative_binomial(y: Any, n: Any, p: Any) -> Any:
    k = y + 1
    inverse_beta = n * pt.log1p(k / n) + k * pt.log1p(n / k) + 0.5 * pt.log(n * k / (n + k))
    inverse_beta += _stirling_error(n + k) - _stirling_error(n) - _stirling_error(k) - _HALF_LOG_2PI
    ways = pt.switch(y < 0, -np.inf, inverse_beta - pt.log(n + y))
    return ways + (n * pt.log(p) + pt.switch(pt.eq(y, 0), 0.0, y * pt.log(1 - p)))


def whitened_normal(dist: Variable, data: np.ndarray, seen: np.ndarray) -> Any:
    """Return a multivariate normal's log density by element, each given the seen ones before it.

    Each element then reads one signal, however long the vector is.
    """
    mean, cov = dist.owner.op.dist_params(dist.owner)
    identity = np.eye(data.shape[-1])
    if not seen.all():
        cov = pt.switch(seen[..., None] & seen[..., None, :], cov, identity)
    whiten = pt.linalg.solve_triangular(psd_root(cov), identity, lower=True, b_ndim=2) * np.tri(
        len(identity)
    )
    gap = (whiten * ((data - mean) * seen)[..., None, :]).sum(-1)
    return pt.log(pt.diagonal(whiten, axis1=-2, axis2=-1)) - _HALF_LOG_2PI - 0.5 * gap**2


def pymc_log_density(dist: Variable, data: np.ndarray) -> Any:
    return pm.logp(dist, pt.constant(data, dtype=dist.dtype), warn_rvs=False)


def log_density(dist: Variable, data: np.ndarray) -> Any:
    op = dist.owner.op
    for family, formula in ((pm.Poisson, _poisson), (pm.NegativeBinomial, _negative_binomial)):
        if isinstance(op, family):
            return formula(pt.constant(data, dtype="float64"), *op.dist_params(dist.owner))
    return pymc_log_density(dist, data)
