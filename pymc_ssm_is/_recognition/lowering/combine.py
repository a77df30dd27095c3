"""One density for all terms, and the rule by which EIS integrates a term over its signals."""

import functools
from collections.abc import Sequence

import numpy as np
from scipy import special
from scipy.stats import qmc

from ..._arrays import Array, Mask
from ..._density.algebra import make
from ..._density.expression import const, raw_parameter
from ..._density.source import Density, write_density
from ..._errors import NotMarginalised, listed
from ..latents.affine_maps import Coefficients
from ..observations.terms import TermBatch

#: By the number of signals, the Gauss-Hermite nodes along each: 7, 25 and 64 points in all. A
#: product rule for more signals would be too large.
_NODES_PER_SIGNAL = {1: 7, 2: 5, 3: 4}
#: Beyond that, the least number of points for each coefficient of the quadratic that is fitted.
_POINTS_PER_COEFFICIENT = 12


def without_derivatives(
    batches: Sequence[TermBatch], error: NotImplementedError
) -> NotMarginalised:
    """Return the error for terms that `derivative` cannot differentiate often enough."""
    names = listed(dict.fromkeys(x.source.name for x in batches))
    return NotMarginalised(
        f"In {names} a latent sets {error}, which has no higher derivatives here. Let it set the "
        "rate or the scale instead."
    )


def combine(batches: Sequence[TermBatch], varies: Mask) -> tuple[Density, list[Coefficients]]:
    """Return one density for all terms, and its raw parameters, each by term.

    A *family* is the terms that share their expressions. If there are several, the last parameter
    picks among them. `varies` marks the entries of the table that need a gradient.
    """
    families = list(dict.fromkeys((x.log_density, x.transition) for x in batches))
    width = max(len(x.parameters) for x in batches)
    by_batch = []
    for batch in batches:
        blank = Coefficients.known(np.zeros(batch.at.size))
        padded = batch.parameters + [blank] * (width - len(batch.parameters))
        if len(families) > 1:
            number = families.index((batch.log_density, batch.transition))
            padded.append(Coefficients.known(np.full(batch.at.size, number)))
        by_batch.append(padded)
    columns = [Coefficients.joined(parts) for parts in zip(*by_batch, strict=True)]

    root, *others = [log_density for log_density, _ in families]
    for number, other in enumerate(others, start=1):
        root = make("switch", make("eq", raw_parameter(width), const(number)), other, root)
    transitions = [transition for _, transition in families]
    varying = [i for i, column in enumerate(columns) if varies[column.entry].any()]
    signals = max(1, *(len(x.signals) for x in batches))
    try:
        density = write_density(root, transitions, signals, len(columns), varying)
    except NotImplementedError as error:
        raise without_derivatives(batches, error) from None
    return density, columns


@functools.cache
def normal_points(q: int, count: int) -> Array:
    """Return evenly spread points (count, q) with the first three moments of a standard normal."""
    if q == 1:
        x = special.ndtri((np.arange(count // 2) + 0.5) / count)[:, None]
    else:
        x = special.ndtri(qmc.Sobol(q, scramble=False).random(count // 2) + 1 / count)
    x = x @ np.linalg.inv(np.linalg.cholesky(x.T @ x / len(x))).T
    return np.vstack([x, -x])


def quadrature(q: int) -> Array:
    """Return a rule for q standard normals, as (points, q + 1) with the weights last."""
    if q in _NODES_PER_SIGNAL:
        x, w = np.polynomial.hermite_e.hermegauss(_NODES_PER_SIGNAL[q])
        index = np.indices((x.size,) * q).reshape(q, -1).T
        return np.c_[x[index], (w / w.sum())[index].prod(axis=1)]
    coefficients = q * (q + 3) // 2
    count = 2 ** int(np.ceil(np.log2(_POINTS_PER_COEFFICIENT * coefficients)))
    return np.c_[normal_points(q, count), np.full(count, 1 / count)]
