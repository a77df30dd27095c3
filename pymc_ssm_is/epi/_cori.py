"""The usual baseline for R, which needs no model of time."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import stats

from .._errors import ModelError, check_whole, warn
from ._reading.reports import Reports, read_imports, read_reports, with_gaps_settled
from ._reading.weights import generation_weights

#: EpiEstim's prior: a Gamma with mean 5 and sd 5.
_PRIOR_SHAPE, _PRIOR_RATE = 1.0, 0.2


def _daily(reports: Reports) -> pd.DataFrame:
    """Return a count for every day. Zeros and corrections stand, and only NaN is filled in."""
    counts = reports.counts
    if counts.isna().any(axis=None):
        _, counted_at = with_gaps_settled(reports, "auto", None)
        warn("`cori` counts a gap that was made up as 0, and interpolates one that was lost.")
        counts = counts.mask(counts.isna() & (counted_at >= 0), 0.0)
        counts = counts.interpolate(limit_area="inside")
    step = reports.days_per_step
    return pd.DataFrame(counts.to_numpy().repeat(step, 0) / step, reports.days, counts.columns)


def _estimates(
    cases: pd.Series, imports: ArrayLike, weights: np.ndarray, window: int, levels: Sequence[float]
) -> pd.DataFrame:
    """Return the table for one series."""
    every = cases.fillna(0.0) + imports
    infectors = pd.Series(np.convolve(every, np.r_[0, weights])[: len(cases)], cases.index)
    infected, infecting = (
        x.iloc[1:].rolling(window).sum().reindex(x.index) for x in (cases, infectors)
    )
    # The rolling sums keep rounding errors where the true ones are 0.
    infected = infected.round(6).where((infected.round(6) >= 0) & (infecting.round(12) > 0))
    posterior = stats.gamma(_PRIOR_SHAPE + infected, scale=1 / (_PRIOR_RATE + infecting))
    quantiles = {f"q{x:g}": posterior.ppf(x) for x in levels}
    return pd.DataFrame({"estimate": infected / infecting, **quantiles}).rename_axis("date")


def cori(
    cases: pd.Series | pd.DataFrame,
    generation_time: ArrayLike,
    window: int = 7,
    *,
    imports: pd.Series | pd.DataFrame | None = None,
    quantiles: Sequence[float] = (0.025, 0.05, 0.25, 0.5, 0.75, 0.95, 0.975),
) -> pd.DataFrame:
    """Estimate R as the cases of a window over their infectors (Cori and others, 2013).

    The window ends on each date, as in EpiEstim. So it tells of R half a window earlier, and of
    reports and not infections. It knows no case before the first date, and so starts too high if
    the epidemic began earlier.

    Parameters
    ----------
    cases, generation_time, imports
        See `renewal`. Weekly totals are spread evenly over their days.
    window : int
        In days. With 1 this is the pointwise estimate.
    quantiles : list of float

    Returns
    -------
    DataFrame
        By date, or by date and region: `estimate`, and a column such as `q0.025` for each quantile.
        Those are for Poisson counts, under EpiEstim's prior. All are NaN without any infector.

    Examples
    --------
    >>> import pandas as pd
    >>> ssm.epi.cori(pd.Series([10, 20, 30]), [1], window=1)["estimate"].tolist()
    [nan, 2.0, 1.5]
    """
    check_whole("window", window, 1)
    if not all(0 < x < 1 for x in quantiles):
        raise ModelError("`quantiles` must lie between 0 and 1.")
    weights = generation_weights(generation_time)
    reports = read_reports(cases)
    daily = _daily(reports)
    imported = np.zeros(daily.shape)
    if imports is not None:
        regions = daily.columns if reports.has_regions else None
        imported += read_imports(imports, reports.days, regions).to_numpy()
    found = {
        region: _estimates(daily[region], own, weights, window, quantiles)
        for region, own in zip(daily, imported.T, strict=True)
    }
    if not reports.has_regions:
        return found[daily.columns[0]]
    return pd.concat(found, names=["region"]).swaplevel().sort_index(level=0, sort_remaining=False)
