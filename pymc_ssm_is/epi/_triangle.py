"""From a line list to a reporting triangle."""

import datetime
from collections.abc import Hashable

import numpy as np
import pandas as pd

from .._errors import ModelError, check_whole
from . import _tables


def _column(line_list: pd.DataFrame, name: Hashable, argument: str) -> pd.DatetimeIndex:
    """Return the days in the column that the argument `event` or `report` names."""
    if name is None and line_list.shape[1] == 2:
        name = line_list.columns[0 if argument == "event" else 1]
    if name not in line_list.columns:
        raise ModelError(f"`{argument}` must name one of the columns {list(line_list.columns)}.")
    return _tables.as_dates(f"line_list[{name!r}]", line_list[name]).normalize()


def reporting_triangle(
    line_list: pd.DataFrame,
    as_of: str | datetime.date | None = None,
    *,
    max_delay: int | None = None,
    event: Hashable = None,
    report: Hashable = None,
) -> pd.DataFrame:
    """Count the cases by date and by delay, as they were known on some day.

    Parameters
    ----------
    line_list : DataFrame
        One row per case.
    as_of : date, optional
        Later reports are left out. By default, the day of the last report.
    max_delay : int, optional
        In days. Longer delays count in the last column, which passes for complete after this many
        days, so few should be longer. By default, the longest so far.
    event, report : str, optional
        The columns with the two dates. A table of two columns needs neither.

    Returns
    -------
    DataFrame
        With a row for each day up to `as_of`, a column for each delay from 0, and NaN for what lies
        after `as_of`.

    Examples
    --------
    >>> triangle = ssm.epi.reporting_triangle(ssm.datasets.hus(), "2011-06-01", max_delay=2)
    >>> triangle.notna().to_numpy()[-2:]
    array([[ True,  True, False],
           [ True, False, False]])
    """
    if not isinstance(line_list, pd.DataFrame) or line_list.empty:
        raise ModelError("`line_list` must be a DataFrame with a row for each case.")
    events, reports = _column(line_list, event, "event"), _column(line_list, report, "report")
    if (early := reports < events).any():
        row = int(early.argmax())
        raise ModelError(
            f"Row {row} of `line_list` was reported on {_tables.shown(reports[row])}, before its "
            f"event on {_tables.shown(events[row])}. Correct it, or check `event` and `report`."
        )
    today = reports.max() if as_of is None else _tables.as_dates("as_of", [as_of])[0].normalize()
    if not (known := reports <= today).any():
        raise ModelError(
            "Nothing was reported by `as_of`. The first report is from "
            f"{_tables.shown(reports.min())}."
        )
    delays = (reports - events).days[known].to_numpy()
    events = events[known]
    max_delay = int(delays.max()) if max_delay is None else max_delay
    check_whole("max_delay", max_delay)
    dates = pd.date_range(events.min(), today, name="date")
    counts = np.zeros((len(dates), max_delay + 1))
    np.add.at(counts, ((events - dates[0]).days, np.minimum(delays, max_delay)), 1)
    day, delay = np.indices(counts.shape)
    counts[day + delay >= len(dates)] = np.nan
    return pd.DataFrame(counts, dates, pd.RangeIndex(max_delay + 1, name="delay"))
