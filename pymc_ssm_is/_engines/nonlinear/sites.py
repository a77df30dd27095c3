"""The summaries that `smoothing.cavities` takes, from the Laplace approximation."""

import numpy as np
from scipy import special

from ..._arrays import Array
from ..._density.expression import Expr, evaluate
from ..._density.source import expand_by_site, site_signals
from ..._kernels.dispatch import columns
from ..._kernels.dispatch.columns import FIRST_COVARIANCE, MEAN
from ..._methods import Laplace
from ..._recognition.general_space import GeneralSpace, TermSites
from ..._recognition.lowering.combine import quadrature
from ..._recognition.observations.terms import TermBatch
from ..._results.derived import take_draws
from ..._runtime import threads
from ..._types import Draws
from ..likelihood.estimator import Estimator


def _moments(found: Array, sites: TermSites, q: int) -> tuple[Array, Array]:
    """Return the means and covariances of the signals of some terms, padded with zeros to q."""
    mean = np.zeros((len(found), sites.terms.size, q))
    cov = np.zeros((*mean.shape, q))
    own = sites.signals.shape[1]
    mean[..., :own] = found[:, sites.signals, MEAN]
    for pair, (a, b) in enumerate(zip(*np.tril_indices(own), strict=True)):
        cov[..., a, b] = cov[..., b, a] = found[:, sites.terms, FIRST_COVARIANCE + pair]
    return mean, cov


def _summary(batch: TermBatch, table: Array, mean: Array, cov: Array) -> Array:
    """Return (draws, terms, sites per term, columns), given the table (entries, draws)."""
    q = mean.shape[-1]
    sums = np.array([np.isin(np.arange(q), members) for members in site_signals(q)], dtype=float)
    parameters = [x.T for x in batch.parameters_at(table)]

    def at(value: Expr, signals: Array) -> Array:
        return np.broadcast_to(
            evaluate(value, np.moveaxis(signals, -1, 0), parameters), mean.shape[:2]
        )

    rows = expand_by_site(batch.log_density, q)
    slope = np.stack([at(x, mean) for x in rows.first], axis=-1)
    curvature = -np.stack([at(x, mean) for x in rows.second], axis=-1)

    variances, axes = np.linalg.eigh(cov)
    root = axes * np.sqrt(np.maximum(variances, 0.0))[..., None, :]
    log_weights = []
    for *node, weight in quadrature(q):
        shift = root @ node
        gaussian_site = (slope * shift).sum(-1) - 0.5 * (curvature * (shift @ sums.T) ** 2).sum(-1)
        log_weights.append(np.log(weight) + at(batch.log_density, mean + shift) - gaussian_site)

    summary = np.zeros((*curvature.shape, columns.WITH_CORRECTIONS))
    summary[..., MEAN] = mean @ sums.T
    summary[..., :q, columns.SLOPE] = slope
    summary[..., columns.CURVATURE] = curvature
    summary[..., columns.VARIANCE] = np.einsum("sa,...ab,sb->...s", sums, cov, sums)
    in_support = np.where(np.isnan(log_weights), -np.inf, log_weights)
    summary[..., 0, columns.LOG_CORRECTION] = special.logsumexp(in_support, axis=0)
    return summary


def summaries_at(space: GeneralSpace, draws: Draws, count: int) -> list[Array]:
    """Return the summary at each draw, with the sites that the Kalman filter would have."""
    q = space.program.density.signals
    inputs = space.inputs_for(draws, count)
    estimator = Estimator(space.starting_from(inputs[0]), Laplace())
    width = FIRST_COVARIANCE + len(site_signals(q))

    def one(i: int) -> Array:
        outcome = estimator.run(inputs[i], space.program.laplace, summary=width)
        return estimator.checked(outcome, take_draws(draws, i)).summary

    found = np.array(threads.each(one, range(count)))
    table = space.program.coefficients(inputs)[space.renumber]
    parts = [
        _summary(batch, table, *_moments(found, sites, q))
        for batch, sites in zip(space.batches, space.term_sites, strict=True)
    ]
    return list(np.concatenate(parts, axis=1).reshape(count, -1, columns.WITH_CORRECTIONS))
