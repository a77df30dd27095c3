"""Observations without noise: a `DiracDelta`, taken for a Normal whose sd is too small to matter.

The Kalman filter works with information, which an exact value would make infinite. An sd of the
share d of the one-step errors changes each log density by about d**2, and costs 1e-16 / d**2 in
rounding. So d is 1e-4, of a scale that the data give.
"""

import numpy as np
import pymc as pm
from pytensor.graph import Variable

from ..._arrays import Array
from ..._errors import NotMarginalised
from .snapshot import Observed

_SHARE = 1e-4
#: Leaving a value out costs 1e-16 / d**4, and so takes this multiple of the noise.
_FOR_LEAVING_OUT = 20.0
#: A shorter axis has too few changes for a scale, and is rather one of series than of time.
_SHORTEST = 8


def is_noise_free(dist: Variable) -> bool:
    return isinstance(dist.owner.op, pm.DiracDelta) and dist.dtype.startswith("float")


def for_leaving_out(x: Observed) -> Observed:
    return x._replace(noise_factor=_FOR_LEAVING_OUT)


def _scales_along(values: Array, axis: int) -> Array:
    """Return for each line of an array the typical size of its changes, or NaN if it has none."""

    def scale(line: Array) -> float:
        seen = line[~np.isnan(line)]
        # The second differences are the smaller for a smooth series, and are 0 for a straight one.
        sizes = [np.abs(np.diff(seen, order)).mean() for order in (1, 2) if seen.size > order]
        return min((x for x in sizes if x > _SHARE * sizes[0]), default=np.nan)

    return np.expand_dims(np.apply_along_axis(scale, axis, values), axis)


def _scales(x: Observed) -> Array:
    """Return the scale of each series. Time is taken to be the axis with the smallest changes."""
    values = x.with_nan
    if not values.ndim or not values.size:
        return np.asarray(np.abs(values).sum() or 1.0)
    long = [i for i, n in enumerate(values.shape) if n >= min(_SHORTEST, max(values.shape))]
    candidates = [s for s in (_scales_along(values, i) for i in long) if np.isfinite(s).any()]
    if not candidates:
        return np.asarray(np.abs(values[x.mask]).max(initial=0.0) or 1.0)
    scales = min(candidates, key=lambda s: np.nanmean(np.log(s)))
    return np.nan_to_num(scales, nan=np.nanmin(scales))


def least_noise(x: Observed) -> Array:
    """Return the sd of each series."""
    if x.value is not None:
        raise NotMarginalised("The noise that stands in for none needs the data themselves.")
    return _SHARE * x.noise_factor * _scales(x)
