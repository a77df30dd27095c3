"""From what a filter reports of its probes, to statistics of the variables that they stand for."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from ..._arrays import Array
from ..._density.expression import Expr, evaluate, signal
from ..._density.source import site_signals
from ..._kernels.numerics import covariance
from ..._recognition.lowering.filter_probes import ProbedBatch
from ..._recognition.lowering.packing import normal_points
from .choose_filter import Filtered

STATISTICS = ["mean", "sd", "q05", "q50", "q95"]
_LEVELS = (0.05, 0.5, 0.95)
#: Points on which a nonlinear function of Gaussian signals is summarised.
_NORMAL_POINTS = 2048


def summarised(values: Array) -> Array:
    """Summarise the last axis, into a new first one."""
    return np.stack(
        [values.mean(axis=-1), values.std(axis=-1), *np.quantile(values, _LEVELS, axis=-1)]
    )


def _expression(reading: ProbedBatch, signals: Any, coefficients: Array, part: slice) -> Array:
    leaves = {signal(a): x for a, x in enumerate(signals)}
    for i, x in enumerate(reading.batch.parameters):
        leaves[Expr("raw", value=i)] = (x.weight[part] * coefficients[x.entry[part]])[:, None]
    values = evaluate(reading.batch.log_density, leaves)
    return np.broadcast_to(
        values, np.broadcast_shapes(values.shape, (reading.batch.at[part].size, 1))
    )


def _of_gaussian(reading: ProbedBatch, moments: Array, coefficients: Array, part: slice) -> Array:
    """Return the statistics, from the moments (probes, elements, [mean, variance])."""
    q, (mean, variance) = len(reading.batch.signals), np.moveaxis(moments, -1, 0)
    diffuse = np.isinf(variance).any(axis=0)
    if reading.batch.log_density is signal(0):
        sd = np.sqrt(variance[0])
        found = np.stack(
            [mean[0], sd, *(mean[0] + special.ndtri(p) * np.where(diffuse, 0, sd) for p in _LEVELS)]
        )
        found[:, diffuse] = np.array([np.nan, np.inf, -np.inf, np.nan, np.inf])[:, None]
        return found
    variance, cov = np.where(diffuse, 0.0, variance), np.zeros((diffuse.size, q, q))
    for site, members in enumerate(site_signals(q)):
        a, b = members[0], members[-1]
        cov[:, a, b] = cov[:, b, a] = (
            variance[a] * (1 + 1e-9) if a == b else (variance[site] - variance[a] - variance[b]) / 2
        )
    signals = (
        mean[:q, :, None]
        + np.moveaxis(covariance.root(cov) @ normal_points(q, _NORMAL_POINTS).T, 1, 0)
        if q
        else ()
    )
    return np.where(diffuse, np.nan, summarised(_expression(reading, signals, coefficients, part)))


def statistics(
    filtered: Filtered, summarise: Callable[[str, Array], Array] | None = None
) -> dict[str, Array]:
    """Return the `STATISTICS` of each variable, or NaN. `summarise` stands in for particles."""
    out: dict[str, Array] = {}
    for reading in filtered.probed:
        source = reading.batch.source
        shape = filtered.space.snapshot.evaluator.shape(source.logp)
        whole = out.setdefault(source.name, np.full((len(STATISTICS), *shape), np.nan))
        for start in range(0, reading.batch.at.size, 256):
            part = slice(start, start + 256)
            found = filtered.summary[reading.terms[:, part], 1:]
            if filtered.is_exact:
                own = _of_gaussian(reading, found, filtered.coefficients, part)
            else:
                values = _expression(reading, found, filtered.coefficients, part)
                values = (
                    np.where(np.isnan(found).any(axis=0), np.nan, values) if len(found) else values
                )
                own = summarise(source.name, values) if summarise else summarised(values)
            whole.reshape(len(STATISTICS), -1)[:, reading.batch.at[part]] = own
    return out
