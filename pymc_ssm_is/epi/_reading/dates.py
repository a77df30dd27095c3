"""A column of labels as dates. One that could be read in two ways is refused."""

import calendar

import numpy as np
import pandas as pd

from ..._errors import ModelError
from ..._types import Labels
from .messages import note, shown

#: Excel counts days from here. Its numbers for 1970 to 2060 are too large to be days of an
#: outbreak.
_EXCEL_ORIGIN, _EXCEL_RANGE = "1899-12-30", (25_569, 58_440)
_YEAR = r"(?:1[6-9]|2[01])\d\d"
_TIME = r"[T ]\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)?"
_WEEKDAY = r"(?i)^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\b"
_WITH_MONTH_NAME = [
    order.format(month, year)
    for order in ("{} %d {}", "%d {} {}")
    for month in ("%b", "%B")
    for year in ("%Y", "%y")
]
_MONTHS = 12


def _parsed(text: pd.Series, form: str) -> pd.Series:
    return pd.to_datetime(text, format=form, errors="coerce").astype("datetime64[us]")


def _year_first(text: pd.Series) -> pd.Series:
    """Read 2024-01-31, 2024/1/31 and 20240131. Without its offset, a time is the local one."""
    local = text.str.replace(rf"({_TIME})\s*(?:Z|UTC|[+-]\d\d(?::?\d\d)?)$", r"\1", regex=True)
    is_day = local.str.match(rf"{_YEAR}(?:[-/.]\d\d?[-/.]\d\d?|\d{{4}})(?:$|[T ][\d:.]+$)")
    return _parsed(local.where(is_day), "ISO8601")


def _with_month_name(text: pd.Series) -> pd.Series:
    """Read Jan 3 2024, 3 January 2024 and 03-Jan-24."""
    words = text.str.replace(_WEEKDAY, "", regex=True).str.replace(_TIME, "", regex=True)
    words = words.str.replace(r"(?<=\d)(?:st|nd|rd|th)\b|[-/.,]", " ", regex=True)
    words = words.str.split().str.join(" ")
    dates = _parsed(words, _WITH_MONTH_NAME[0])
    for form in _WITH_MONTH_NAME[1:]:
        dates = dates.fillna(_parsed(words, form))
    return dates


def _week_ends(year: pd.Series, number: pd.Series, last_day: int) -> pd.Series:
    """Return the last days of numbered weeks. The first is that which holds the 4th of January."""
    fourth = _parsed(year + "-01-04", "%Y-%m-%d")
    days = (last_day - fourth.dt.day_of_week) % 7 + 7 * (number - 1)
    ends = (fourth + pd.to_timedelta(days, "D")).astype(fourth.dtype)
    return ends.where((ends - pd.Timedelta(days=3)).dt.year == fourth.dt.year)


def _weeks(name: str, year: pd.Series, number: pd.Series) -> pd.Series:
    """Read ISO weeks, or those of the United States if only they have a week 53 that occurs."""
    iso, american = (_week_ends(year, number, x) for x in (calendar.SUNDAY, calendar.SATURDAY))
    if iso.hasnans and not american.hasnans:
        note(f"`{name}` has MMWR weeks. Each is dated by the Saturday on which it ends.")
        return american
    note(f"`{name}` has ISO weeks. Each is dated by the Sunday on which it ends.")
    return iso


def _year_and_number(name: str, text: pd.Series) -> pd.Series:
    """Read 2024-W01 or 202352 as the Sunday that ends the ISO week, and 2024-01 as a month."""
    parts = text.str.extract(rf"(?i)^({_YEAR})([-/ ]?(?:K?W)?)(\d\d?)$")
    year, mark, number = (parts[i] for i in range(3))
    if year.isna().any():  # a month or a week among days is a date that lacks its day
        return _parsed(year.where(year.isna()), "%Y")
    if mark.str.contains("w", case=False).all() or number.astype(int).max() > _MONTHS:
        return _weeks(name, year, number.astype(int))
    return _parsed((year + "-" + number).where(mark != ""), "%Y-%m")


def _day_and_month(name: str, text: pd.Series) -> pd.Series:
    """Read 13.01.2024 or 1/13/2024, in the one order that suits all of the labels."""
    parts = text.str.extract(
        rf"^(\d\d?)([-/.]) ?(\d\d?)\2 ?({_YEAR}|\d\d)(?:{_TIME}(?: ?[AP]M)?)?$"
    )
    is_own = parts[0].notna()
    joined = parts[0] + " " + parts[2] + " " + parts[3]
    if not is_own.any():
        return _parsed(joined, "%d %m %Y")
    first = parts[is_own].iloc[0]
    year = "%Y" if len(first[3]) == len("2024") else "%y"
    orders = [("%d", "%m", year), ("%m", "%d", year)]
    if year == "%y" and first[1] == "-":
        orders.append((year, "%m", "%d"))
    readings = {first[1].join(x): _parsed(joined, " ".join(x)) for x in orders}
    most = max(x.count() for x in readings.values())
    (form, dates), *rivals = ((k, x) for k, x in readings.items() if x.count() == most)
    for other_form, other in rivals:
        if (differs := dates.notna() & other.notna() & (dates != other)).any():
            row = int(differs.argmax())
            raise ModelError(
                f"`{name}` has {text[row]!r} for a date, which may be {shown(dates[row])} or "
                f"{shown(other[row])}. Convert the dates with pd.to_datetime, and format={form!r} "
                f"for the first or format={other_form!r} for the second."
            )
    note(f"The dates of `{name}` are read as {form}.")
    return dates


def _from_text(name: str, text: pd.Series) -> pd.Series:
    dates = _year_first(text)
    if dates.count() < text.count():
        dates = dates.fillna(_day_and_month(name, text)).fillna(_with_month_name(text))
    return dates if dates.count() else _year_and_number(name, text.dropna()).reindex(text.index)


def _is_whole(labels: pd.Index) -> bool:
    return labels.dtype.kind in "iuf" and not (labels.dropna() % 1).any()


def _is_serial(labels: pd.Index) -> bool:
    low, high = _EXCEL_RANGE
    return bool(labels.dtype.kind in "iuf" and low <= labels.min() and labels.max() <= high)


def are_counters(labels: pd.Index) -> bool:
    """Return whether labels are whole numbers that count steps, and are no dates in disguise."""
    if not _is_whole(labels) or labels.hasnans or _is_serial(labels):
        return False
    text = labels.astype(np.int64).astype(str)
    if text.str.fullmatch(rf"{_YEAR}[01]\d[0-3]\d").all():
        return False
    are_weeks = text.str.fullmatch(rf"{_YEAR}(?:0[1-9]|[1-4]\d|5[0-3])").all()
    return not (are_weeks and (labels % 100).max() > _MONTHS)


def is_blank(labels: pd.Index) -> np.ndarray:
    return np.asarray(labels.isna() | (labels.astype(str).str.strip() == ""))


def as_dates(name: str, given: Labels, blanks: bool = False) -> pd.DatetimeIndex:
    """Return labels as dates without a time zone. With `blanks`, an empty one is NaT."""
    labels = pd.Index(given)
    blank = is_blank(labels)
    if isinstance(labels, pd.PeriodIndex):
        dates = labels.to_timestamp()
    elif isinstance(labels, pd.DatetimeIndex):
        dates = labels.tz_localize(None)
    elif _is_serial(labels):
        dates = pd.to_datetime(np.floor(labels), unit="D", origin=_EXCEL_ORIGIN)
        note(f"The dates of `{name}` are read as Excel's, from {shown(dates.min())} on.")
    else:
        plain = labels.astype("Int64") if _is_whole(labels) else labels
        text = pd.Series([str(x).strip() for x in plain], dtype="string").mask(blank)
        dates = pd.DatetimeIndex(_from_text(name, text), name=labels.name)
    if (unread := dates.isna() & ~(blank & blanks)).any():
        row = int(unread.argmax())
        raise ModelError(
            f"`{name}` has {shown(labels[row])} for a date, in row {row}. Write it as the others "
            "are, or all as 2024-01-31 with their day. Drop any row of titles, units or totals."
        )
    return dates
