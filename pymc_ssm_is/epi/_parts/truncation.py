"""The share of each day's reports that has come in so far."""

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from ..._arrays import Array
from ..._compat import groups_of
from ..._errors import ModelError, warn
from ..._types import Result
from .._reading import tables
from .._reading.messages import note
from .._reading.reports import Reports
from .._reading.weights import delay_weights


def _by_age(known: Array, count: int) -> Array:
    """Return the shares of the last `count` days, given those at the ages 0, 1, ..."""
    return np.r_[known, np.ones(count)][:count][::-1]


def _mean_shares(groups: dict[str, xr.Dataset]) -> pd.DataFrame:
    """Return the estimate of a nowcast's `share`, by date and delay."""
    if "share" in groups.get("posterior", ()):
        share = groups["posterior"]["share"].mean(["chain", "draw"])
    elif "share" in groups.get("smoothed", ()):
        share = groups["smoothed"]["share"].sel(statistic="mean")
    else:
        raise ModelError(
            "`truncation` is a result without the variable `share`. Pass one of `nowcast`, with "
            "that among its `var_names`."
        )
    return share.transpose("date", "delay").to_pandas()


def _from_nowcast(shares: pd.DataFrame, days: pd.Index) -> Array:
    """Return each day's own share if the nowcast ends on the same day, or else the usual one."""
    dates = shares.index
    if not tables.is_daily(dates) and not tables.is_weekly(dates):
        raise ModelError("`truncation` is a nowcast that is neither daily nor weekly.")
    step = 1 if tables.is_daily(dates) else tables.WEEK
    known = shares.cumsum(axis=1).to_numpy()
    if dates[-1] == days[-1]:
        by_age = known[::-1].diagonal()
    else:
        note("`truncation` ends on another date than `cases`. Its last week's delays are used.")
        by_age = known[-tables.WEEK // step :].mean(axis=0)
    return _by_age(by_age.repeat(step), len(days))


def known_share(truncation: ArrayLike | Result, reports: Reports) -> Array:
    """Return for each day the share of its final count that is known on the last."""
    days = reports.days
    is_weights = isinstance(truncation, pd.Series | np.ndarray | list | tuple)
    if not is_weights and (groups := groups_of(truncation)):
        known = _from_nowcast(_mean_shares(groups), days)
    else:
        if reports.days_per_step > 1 and not isinstance(truncation, pd.Series):
            warn(
                "`cases` is weekly, and `truncation` may be by day or by week. It is read by day, "
                "as pd.Series(truncation) is without a warning. If it is by week, pass "
                "pd.Series(truncation, index=7 * np.arange(len(truncation)))."
            )
        known = _by_age(delay_weights("truncation", truncation).cumsum(), len(days))
    return np.where(np.isclose(known, 1.0), 1.0, known)
