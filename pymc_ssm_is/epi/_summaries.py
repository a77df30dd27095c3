"""The tables of a report: the state of the epidemic on one date, and a forecast for a hub."""

import datetime

import numpy as np
import pandas as pd
import xarray as xr

from .._compat import groups_of
from .._errors import ModelError, listed
from .._types import Result
from ._growth import growth_to_doubling_time
from ._reading.dates import as_dates
from ._reading.messages import shown
from ._reading.tables import DAY, WEEK

_DRAWS = ("chain", "draw")
#: By the ending of a column's name, its quantile.
_INTERVAL = {"": 0.5, "_lower": 0.05, "_upper": 0.95}
_HUB_LEVELS = [0.01, 0.025, *(x / 20 for x in range(1, 20)), 0.975, 0.99]


def _drawn(name: str, result: Result) -> list[xr.Dataset]:
    """Return the groups that hold draws, the past first."""
    groups = groups_of(result) or {}
    found = [groups[x] for x in ("posterior", "predictions") if x in groups]
    if not any(x.sizes.get("draw", 0) for x in found):
        raise ModelError(f"`{name}` must be a result with draws, as of ssm.sample or ssm.forecast.")
    return found


def summary(result: Result, date: str | datetime.date | int | None = None) -> pd.DataFrame:
    """Return the state of an epidemic on one date, with a row for each region.

    Parameters
    ----------
    result : result
        Of `sample`, `fit` or `forecast` on a model from `renewal` or `reproduction_number`.
    date : date, optional
        By default the last with an estimate of `R`. With a delay the data tell little of that one.

    Returns
    -------
    DataFrame
        The medians of `R`, `infections`, `growth` and `doubling_time`, as far as the result has
        them. The columns that end in `_lower` and `_upper` are their 90% intervals, and
        `probability_R_above_1` follows. `growth` is a factor per day. A negative doubling time is
        one of halving. Its bounds are those of the fastest and the slowest growth, so that one of
        10 to -30 days runs from doubling in 10 to halving in 30.

    Examples
    --------
    >>> import pandas as pd
    >>> cases = pd.Series([30, 70, 130, 290], pd.date_range("2024-01-07", periods=4, freq="W"))
    >>> with ssm.epi.renewal(cases, ssm.epi.lags(3, 1.5), family="poisson"):
    ...     result = ssm.smooth({"trend_sigma": 0.3}, random_seed=1, progressbar=False)
    >>> float(ssm.epi.summary(result, "2024-01-21").loc["all", "probability_R_above_1"])
    1.0
    """
    groups = [x for x in _drawn("result", result) if "R" in x and "date" in x["R"].dims]
    if not groups:
        raise ModelError("`result` has no `R` by date. Keep it among the `var_names`.")
    dates = groups[0].indexes["date"]
    if date is None:
        date = dates[-1]
    elif isinstance(dates, pd.DatetimeIndex):
        date = as_dates("date", [date])[0].normalize()
    group = next((x for x in groups if date in x.indexes["date"]), None)
    if group is None:
        raise ModelError(
            f"`result` has no estimate for {shown(date)}. Its dates run from {shown(dates[0])} to "
            f"{shown(groups[-1].indexes['date'][-1])}."
        )
    names = [x for x in ("R", "infections", "growth") if x in group]
    draws = group[names].sel(date=date, drop=True)
    if "region" not in draws.dims:
        draws = draws.expand_dims(region=["all"])

    table = pd.DataFrame(index=draws.indexes["region"])
    for name in names:
        for ending, level in _INTERVAL.items():
            table[name + ending] = draws[name].quantile(level, _DRAWS).to_numpy()
    if "growth" in names:
        for ending, opposite in (("", ""), ("_lower", "_upper"), ("_upper", "_lower")):
            table[f"doubling_time{ending}"] = growth_to_doubling_time(table[f"growth{opposite}"])
    is_above = (draws["R"] > 1).where(draws["R"].notnull())
    table["probability_R_above_1"] = is_above.mean(_DRAWS).to_numpy()
    table.attrs["date"] = date
    return table


def _time_dim(draws: xr.DataArray) -> str:
    for dim in draws.dims:
        if isinstance(draws.indexes.get(dim), pd.DatetimeIndex):
            return str(dim)
    raise ModelError(f"'{draws.name}' has no dates, which a hub needs. Index the cases by date.")


def _step(forecast: Result, dim: str) -> pd.Timedelta:
    """Return the time between the dates of a dim, of which a forecast may have just one."""
    indexes = [x.indexes[dim] for x in (groups_of(forecast) or {}).values() if dim in x.indexes]
    dates = indexes[0].append(indexes[1:]).unique().sort_values()
    if len(dates) > 1:
        return dates[-1] - dates[-2]
    if dim != "week":
        raise ModelError("A single date does not show the length of a step. Forecast two or more.")
    return WEEK * DAY


def to_hub(
    forecast: Result,
    var_name: str,
    *,
    target: str,
    reference_date: str | datetime.date | None = None,
) -> pd.DataFrame:
    """Return a forecast as the long table of 23 quantiles that the forecast hubs take (hubverse).

    Parameters
    ----------
    forecast : result
        Of `forecast`. Any other, such as a nowcast, gives its past dates.
    var_name : str
        A variable by date, such as "cases" of `renewal` or "total" of `nowcast`.
    target : str
        The hub's name for it, such as "wk inc flu hosp".
    reference_date : date, optional
        The date of horizon 0. By default the last one of the data.

    Returns
    -------
    DataFrame
        With the columns `reference_date`, `target`, `horizon`, `target_end_date`, `location` if
        there are regions, `output_type`, `output_type_id` and `value`. A horizon counts the steps
        of the variable, which are days or weeks, rounded up.

    Examples
    --------
    >>> import pandas as pd
    >>> cases = pd.Series([30, 70, 130, 290], pd.date_range("2024-01-07", periods=4, freq="W"))
    >>> with ssm.epi.renewal(cases, ssm.epi.lags(3, 1.5), family="poisson"):
    ...     future = ssm.forecast({"trend_sigma": 0.3}, 14, random_seed=1, progressbar=False)
    >>> table = ssm.epi.to_hub(future, "cases", target="wk inc flu")
    >>> table["horizon"].value_counts().to_dict()
    {1: 23, 2: 23}
    """
    is_future = "predictions" in (groups_of(forecast) or {})
    group = _drawn("forecast", forecast)[-1]
    if var_name not in group:
        raise ModelError(
            f"`forecast` has no {var_name!r}. Choose from {listed(map(str, group.data_vars))}."
        )
    dim = _time_dim(group[var_name])
    dates, step = group.indexes[dim], _step(forecast, dim)
    if reference_date is None:
        reference = dates[0] - step if is_future else dates[-1]
    else:
        reference = as_dates("reference_date", [reference_date])[0].normalize()

    values = group[var_name].quantile(_HUB_LEVELS, _DRAWS, skipna=False)
    names = {dim: "target_end_date", "region": "location", "quantile": "output_type_id"}
    table = values.transpose(dim, ..., "quantile").to_series().rename("value").reset_index()
    table = table.rename(columns=names)
    table.insert(0, "horizon", np.ceil((table["target_end_date"] - reference) / step).astype(int))
    table.insert(0, "target", target)
    table.insert(0, "reference_date", reference)
    table.insert(table.columns.get_loc("output_type_id"), "output_type", "quantile")
    return table
