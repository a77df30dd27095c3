"""The days or weeks on which a triangle got no reports at all. Each is one of its diagonals."""

import numpy as np
import pandas as pd

from ..._arrays import Array, Mask
from ..._errors import warn
from .gaps import runs
from .messages import some
from .tables import WEEK, is_daily

#: After releases of so many reports none is no chance, even if they come in batches.
_USUAL_REPORTS = 20
#: A release is compared with so many earlier ones, on the same weekday if they are daily.
_COMPARED = 2


def _missed(sizes: Array, period: int) -> Mask:
    """Mark the empty releases that follow large ones. Those of a closed weekday are data."""
    is_missed = np.zeros(sizes.size, dtype=bool)
    for release in np.flatnonzero(sizes == 0):
        before = np.arange(release % period, release, period)
        usual = sizes[before[~is_missed[before]]][-_COMPARED:]
        is_missed[release] = usual.size > 0 and usual.min() >= _USUAL_REPORTS
    return is_missed


def with_releases_settled(triangle: pd.DataFrame) -> pd.DataFrame:
    """Share out the release after a missed one. If none has come yet, make its cells unknown."""
    counts = triangle.to_numpy(copy=True)
    releases = np.add(*np.indices(counts.shape))
    is_known = ~np.isnan(counts)
    sizes = np.bincount(releases[is_known], counts[is_known], releases.max() + 1).astype(float)
    sizes[~np.isin(np.arange(sizes.size), releases[is_known])] = np.nan
    is_missed = _missed(sizes[: len(counts)], WEEK if is_daily(triangle.index) else 1)
    if not is_missed.any():
        return triangle

    is_open = np.isin(releases, np.flatnonzero(is_missed)) & is_known
    usual = np.nan_to_num(triangle.mask(is_open).mean().to_numpy()) + np.finfo(float).eps
    for row in np.flatnonzero(is_open.any(axis=1)):
        for start, end in runs(is_open[row]):
            if end < counts.shape[1] and is_known[row, end]:
                shares = usual[start : end + 1].cumsum() / usual[start : end + 1].sum()
                counts[row, start : end + 1] = np.diff(
                    (shares * counts[row, end]).round(), prepend=0
                )
            else:
                counts[row, start:end] = np.nan
    warn(
        f"`triangle` got no reports at all on {some(triangle.index[is_missed])}, which is taken "
        "for a missed release. The next release is shared out over it as is usual, and its other "
        "cells are unknown."
    )
    return pd.DataFrame(counts, triangle.index, triangle.columns)
