"""The log density of an observed variable.

It is PyMC's own, except for two families whose usual formula cancels for large counts or a large
`alpha`. Those use the saddle-point form of Loader (2000), Fast and accurate computation of binomial
probabilities.
"""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable

from ..._ops.covariance import psd_root
from .noise_free import is_noise_free, least_noise
from .snapshot import Observed

_HALF_LOG_2PI = 0.5 * np.log(2 * np.pi)
#: From here on Stirling's series is good to 1e-15, and the direct formula starts to cancel.
_SERIES_FROM = 15

_Mask = TypeVar("_Mask", np.ndarray, Variable)


def _stirling_error(x: Variable) -> Variable:
    """Return log Gamma(x) less Stirling's formula for it."""
    r = 1 / (x * x)
    series = (1 - r * (1 / 30 - r * (1 / 105 - r * (1 / 140 - r / 99)))) / (12 * x)
    direct = pt.gammaln(x) - (x - 0.5) * pt.log(x) + x - _HALF_LOG_2PI
    return pt.switch(x > _SERIES_FROM, series, direct)


def _poisson(y: Variable, mu: Variable) -> Variable:
    """Return the log density as its peak, at mu = y, and the fall from there."""
    count = pt.maximum(y, 1)
    gap = pt.log(mu) - pt.log(count)
    peak = pt.switch(y < 0, -np.inf, -0.5 * pt.log(count) - _HALF_LOG_2PI - _stirling_error(count))
    return pt.switch(pt.eq(y, 0), -pt.exp(gap), y * (gap - pt.expm1(gap)) + peak)


def _negative_binomial(y: Variable, n: Variable, p: Variable) -> Variable:
    """Return the log density, with the binomial coefficient by way of Stirling's formula."""
    k = y + 1
    inverse_beta = n * pt.log1p(k / n) + k * pt.log1p(n / k) + 0.5 * pt.log(n * k / (n + k))
    inverse_beta += _stirling_error(n + k) - _stirling_error(n) - _stirling_error(k) - _HALF_LOG_2PI
    ways = pt.switch((y < 0) | (p > 1), -np.inf, inverse_beta - pt.log(n + y))
    return ways + (n * pt.log(p) + pt.switch(pt.eq(y, 0), 0.0, y * pt.log(1 - p)))


def root_among_seen(dist: Variable, seen: np.ndarray) -> Variable:
    """Return the lower root of an MvNormal's covariance, in which each gap stands apart."""
    _, cov = dist.owner.op.dist_params(dist.owner)
    if not seen.all():
        cov = pt.switch(seen[..., None] & seen[..., None, :], cov, np.eye(seen.shape[-1]))
    return psd_root(cov)


def _whitening(dist: Variable, seen: np.ndarray) -> Variable:
    """Return the inverse of `root_among_seen`."""
    identity = np.eye(seen.shape[-1])
    whiten = pt.linalg.solve_triangular(root_among_seen(dist, seen), identity, lower=True, b_ndim=2)
    return whiten * np.tri(len(identity))


def _times_errors(matrix: Variable, dist: Variable, value: Variable, seen: np.ndarray) -> Variable:
    mean, _ = dist.owner.op.dist_params(dist.owner)
    return (matrix * ((value - mean) * seen)[..., None, :]).sum(-1)


def whitened(dist: Variable, value: Variable, seen: np.ndarray) -> tuple[Variable, Variable]:
    """Return a multivariate normal's elements as independent standard ones, and their log scales.

    Each is taken given the seen ones before it. It then reads one signal, however long the vector.
    """
    whiten = _whitening(dist, seen)
    log_scale = -pt.log(pt.diagonal(whiten, axis1=-2, axis2=-1))
    return _times_errors(whiten, dist, value, seen), log_scale


def given_the_rest(x: Observed) -> Variable:
    """Return the standard score of each element of an MvNormal, given the rest of its vector."""
    whiten = _whitening(x.dist, x.mask)
    precision = whiten.mT @ whiten
    scale = pt.sqrt(pt.diagonal(precision, axis1=-2, axis2=-1))
    return _times_errors(precision / scale[..., None], x.dist, as_value(x), x.mask)


def has_latent_covariance(dist: Variable, is_latent: Callable[[Variable], bool]) -> bool:
    return isinstance(dist.owner.op, pm.MvNormal) and is_latent(dist.owner.inputs[-1])


def has_own_formula(dist: Variable) -> bool:
    return isinstance(dist.owner.op, pm.Poisson | pm.NegativeBinomial)


def as_value(x: Observed) -> Variable:
    """Return the data as a variable: a constant, or the input that stands for them."""
    return pt.constant(x.data, dtype=x.dist.dtype) if x.value is None else x.value


def _noise_free_errors(x: Observed) -> Variable:
    (signal,) = x.dist.owner.op.dist_params(x.dist.owner)
    return (as_value(x) - signal) / least_noise(x)


def log_density(x: Observed, by_pymc: bool = False) -> Variable:
    """Return the log density by element, which for an MvNormal is each given those before it."""
    op = x.dist.owner.op
    value = as_value(x)
    if isinstance(op, pm.MvNormal):
        gap, log_scale = whitened(x.dist, value, x.mask)
        logp = -log_scale - _HALF_LOG_2PI - 0.5 * gap**2
        logp = (logp * x.mask).sum(-1) if x.joint else logp
    elif is_noise_free(x.dist) and not by_pymc:
        logp = -np.log(least_noise(x)) - _HALF_LOG_2PI - 0.5 * _noise_free_errors(x) ** 2
    elif has_own_formula(x.dist) and not by_pymc:
        formula = _poisson if isinstance(op, pm.Poisson) else _negative_binomial
        logp = formula(value.astype("float64"), *op.dist_params(x.dist.owner))
    else:
        logp = pm.logp(x.dist, value, warn_rvs=False)
    return logp if x.shown is None else pt.switch(per_term(x.shown, logp), logp, 0.0)


def per_term(mask: _Mask, logp: Variable) -> _Mask:
    """Drop the axes of a mask that lie within one term of a density."""
    for _ in range(mask.ndim - logp.ndim):
        mask = mask[..., 0]
    return mask


def total_log_density(x: Observed) -> Variable:
    """Return the log density of all observations together, by PyMC's own formula."""
    logp = log_density(x, by_pymc=True)
    return (logp if x.seen is None else pt.switch(per_term(x.seen, logp), logp, 0.0)).sum()


def by_observation(x: Observed) -> Variable:
    """Return the log density of each observation, which may be a vector, hidden or not."""
    return log_density(x._replace(joint=True, shown=None))


def standardised(x: Observed) -> Variable | None:
    """Return the observations as standard normals given the latents, if they are Gaussian."""
    op = x.dist.owner.op
    value = as_value(x)
    if isinstance(op, pm.MvNormal):
        standard, _ = whitened(x.dist, value, x.mask)
        return standard
    if is_noise_free(x.dist):
        return _noise_free_errors(x)
    if not isinstance(op, pm.Normal | pm.LogNormal):
        return None
    mean, sd = op.dist_params(x.dist.owner)
    return ((value if isinstance(op, pm.Normal) else pt.log(value)) - mean) / sd


def randomised_cdf(x: Observed, uniforms: np.ndarray) -> Variable:
    """Return a point between the distribution function just below each observation and at it."""
    is_continuous = x.dist.dtype.startswith("float")
    below = np.nextafter(x.data, -np.inf) if is_continuous else x.data - 1
    low, high = (
        pt.exp(pm.logcdf(x.dist, pt.constant(y, dtype=x.dist.dtype), warn_rvs=False))
        for y in (below, x.data)
    )
    return low + uniforms * (high - low)
