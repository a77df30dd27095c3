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

from ..._ops.covariance import psd_root
from .snapshot import Observed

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


def whitened(dist: Variable, value: Any, seen: np.ndarray) -> tuple[Any, Any]:
    """Return a multivariate normal's elements as independent standard ones, and their log scales.

    Each is taken given the seen ones before it. It then reads one signal, however long the vector.
    """
    mean, cov = dist.owner.op.dist_params(dist.owner)
    identity = np.eye(seen.shape[-1])
    if not seen.all():
        cov = pt.switch(seen[..., None] & seen[..., None, :], cov, identity)
    whiten = pt.linalg.solve_triangular(psd_root(cov), identity, lower=True, b_ndim=2)
    whiten *= np.tri(len(identity))
    gap = (whiten * ((value - mean) * seen)[..., None, :]).sum(-1)
    return gap, -pt.log(pt.diagonal(whiten, axis1=-2, axis2=-1))


def has_own_formula(dist: Variable) -> bool:
    return isinstance(dist.owner.op, pm.Poisson | pm.NegativeBinomial)


def as_value(x: Observed) -> Any:
    return pt.constant(x.data, dtype=x.dist.dtype) if x.value is None else x.value


def log_density(x: Observed, by_pymc: bool = False) -> Any:
    """Return the log density by element, which for an MvNormal is each given those before it."""
    op, value = x.dist.owner.op, as_value(x)
    if isinstance(op, pm.MvNormal):
        gap, log_scale = whitened(x.dist, value, x.mask)
        logp = -log_scale - _HALF_LOG_2PI - 0.5 * gap**2
        logp = (logp * x.mask).sum(-1) if x.joint else logp
    elif has_own_formula(x.dist) and not by_pymc:
        formula = _poisson if isinstance(op, pm.Poisson) else _negative_binomial
        logp = formula(value.astype("float64"), *op.dist_params(x.dist.owner))
    else:
        logp = pm.logp(x.dist, value, warn_rvs=False)
    return logp if x.shown is None else pt.switch(per_term(x.shown, logp), logp, 0.0)


def per_term(mask: Any, logp: Any) -> Any:
    """Drop the axes of a mask that lie within one term of a density."""
    return mask[(..., *[0] * (mask.ndim - logp.ndim))] if mask.ndim > logp.ndim else mask


def total_log_density(x: Observed) -> Any:
    logp = log_density(x, by_pymc=True)
    return (logp if x.seen is None else pt.switch(per_term(x.seen, logp), logp, 0.0)).sum()


def by_observation(x: Observed) -> Any:
    """Return the log density of each observation, which may be a vector, hidden or not."""
    return log_density(x._replace(joint=True, shown=None))


def standardised(x: Observed) -> Any:
    """Return the observations as standard normals given the latents, if they are Gaussian."""
    op, value = x.dist.owner.op, as_value(x)
    if isinstance(op, pm.MvNormal):
        return whitened(x.dist, value, x.mask)[0]
    if not isinstance(op, pm.Normal | pm.LogNormal):
        return None
    mean, sd = op.dist_params(x.dist.owner)
    return ((value if isinstance(op, pm.Normal) else pt.log(value)) - mean) / sd


def randomised_cdf(x: Observed, uniforms: np.ndarray) -> Any:
    """Return a point between the distribution function just below each observation and at it."""
    below = x.data - 1 if x.dist.dtype[0] in "iub" else np.nextafter(x.data, -np.inf)
    low, high = (
        pt.exp(pm.logcdf(x.dist, pt.constant(y, dtype=x.dist.dtype), warn_rvs=False))
        for y in (below, x.data)
    )
    return low + uniforms * (high - low)
