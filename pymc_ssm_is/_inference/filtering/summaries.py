"""From what a filter reports of its probes, to statistics of the variables that they stand for."""

from collections.abc import Callable, Iterable

import numpy as np
from scipy import special

from ..._arrays import Array
from ..._density.expression import evaluate, signal
from ..._density.source import site_signals
from ..._kernels.dispatch.columns import FIRST_VALUE, PREDICTED_MEAN, PREDICTED_VARIANCE
from ..._kernels.numerics import covariance
from ..._recognition.lowering.combine import normal_points
from ..._recognition.lowering.filter_probes import ProbedBatch
from .choose_filter import Filtered

STATISTICS = ["mean", "sd", "q05", "q50", "q95"]
_LEVELS = (0.05, 0.5, 0.95)
#: Points on which a nonlinear function of Gaussian signals is summarised.
_NORMAL_POINTS = 2048
#: The statistics of a state that the data have not yet determined.
_OF_DIFFUSE = np.array([np.nan, np.inf, -np.inf, np.nan, np.inf])
#: Keeps a covariance positive semi-definite, although it is a difference of variances.
_JITTER = 1e-9
#: The elements that are summarised at once, each with all its particles.
_ELEMENTS = 256


def summarised(values: Array) -> Array:
    """Summarise the last axis, into a new first one."""
    return np.stack(
        [values.mean(axis=-1), values.std(axis=-1), *np.quantile(values, _LEVELS, axis=-1)]
    )


def _values(
    probed: ProbedBatch, signals: Iterable[Array], coefficients: Array, part: slice
) -> Array:
    """Return some elements of a variable (elements, values), given such values of its signals."""
    parameters = [x[:, None] for x in probed.batch.parameters_at(coefficients, part)]
    values = evaluate(probed.batch.log_density, signals, parameters)
    elements = probed.batch.at[part].size
    return np.broadcast_to(values, np.broadcast_shapes(values.shape, (elements, 1)))


def _of_particles(probed: ProbedBatch, filtered: Filtered, part: slice) -> Array:
    """Return some elements of a variable at each particle, or NaN where there were none."""
    signals = filtered.summary[probed.terms[:, part]][..., FIRST_VALUE:]
    values = _values(probed, signals, filtered.coefficients, part)
    return np.where(np.isnan(signals).any(axis=0), np.nan, values)


def particles(filtered: Filtered, name: str) -> Array:
    """Return all elements of a variable (elements, particles)."""
    own = [x for x in filtered.probed if x.batch.source.name == name]
    size = np.size(filtered.space.snapshot.evaluator.value(own[0].batch.source.logp))
    out = np.full((size, filtered.summary.shape[1] - FIRST_VALUE), np.nan)
    for probed in own:
        out[probed.batch.at] = _of_particles(probed, filtered, slice(None))
    return out


def _of_normal(mean: Array, variance: Array) -> Array:
    """Return the statistics of normal laws, of which some may be diffuse."""
    is_diffuse = np.isinf(variance)
    sd = np.sqrt(np.where(is_diffuse, 0, variance))
    found = np.stack([mean, sd, *(mean + special.ndtri(p) * sd for p in _LEVELS)])
    found[:, is_diffuse] = _OF_DIFFUSE[:, None]
    return found


def _covariances(variance: Array, q: int) -> Array:
    """Return (elements, q, q), from the variances (sites, elements) of signals and their sums."""
    cov = np.zeros((variance.shape[1], q, q))
    for site, members in enumerate(site_signals(q)):
        a, b = members[0], members[-1]
        if a == b:
            cov[:, a, a] = variance[a] * (1 + _JITTER)
        else:
            cov[:, a, b] = cov[:, b, a] = (variance[site] - variance[a] - variance[b]) / 2
    return cov


def _of_gaussian(probed: ProbedBatch, summary: Array, coefficients: Array, part: slice) -> Array:
    """Return the statistics from the Kalman filter's summary (probes, elements, columns)."""
    mean, variance = summary[..., PREDICTED_MEAN], summary[..., PREDICTED_VARIANCE]
    if probed.batch.log_density is signal(0):
        return _of_normal(mean[0], variance[0])
    q = len(probed.batch.signals)
    is_diffuse = np.isinf(variance).any(axis=0)
    signals: Iterable[Array] = ()
    if q:
        roots = covariance.root(_covariances(np.where(is_diffuse, 0.0, variance), q))
        signals = mean[:q, :, None] + np.moveaxis(roots @ normal_points(q, _NORMAL_POINTS).T, 1, 0)
    return np.where(is_diffuse, np.nan, summarised(_values(probed, signals, coefficients, part)))


def statistics(
    filtered: Filtered, summarise: Callable[[str, Array], Array] | None = None
) -> dict[str, Array]:
    """Return the `STATISTICS` of each variable, or NaN where the filter had nothing to report.

    `summarise` takes a variable's name and its particles, and stands in for `summarised`.
    """
    out: dict[str, Array] = {}
    for probed in filtered.probed:
        source = probed.batch.source
        shape = filtered.space.snapshot.evaluator.shape(source.logp)
        whole = out.setdefault(source.name, np.full((len(STATISTICS), *shape), np.nan))
        for start in range(0, probed.batch.at.size, _ELEMENTS):
            part = slice(start, start + _ELEMENTS)
            if filtered.is_exact:
                summary = filtered.summary[probed.terms[:, part]]
                own = _of_gaussian(probed, summary, filtered.coefficients, part)
            else:
                values = _of_particles(probed, filtered, part)
                own = summarise(source.name, values) if summarise else summarised(values)
            whole.reshape(len(STATISTICS), -1)[:, probed.batch.at[part]] = own
    return out
