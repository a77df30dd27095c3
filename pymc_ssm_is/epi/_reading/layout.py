"""Where in a table its dates and regions are: in the index or in columns, wide or long."""

from collections.abc import Hashable

import pandas as pd

from ..._errors import ModelError
from .columns import DATE_NAMES, check_separator, folded
from .dates import are_counters, is_blank
from .messages import note, shown

_REGION_NAMES = {"region", "location", "state", "county", "district", "country", "area", "code"}
#: Text with this is meant as a date: three numbers, a week, or a month's name and a number.
_LIKE_A_DATE = (
    r"(?i)\d+[-/.]\d+[-/.]\d+|\d{4}-?K?W\d|[a-z]{3,9}\W+\d+\W+\d\d|\d\W+[a-z]{3,9}\W+\d\d"
)


def holds_dates(column: pd.Series) -> bool:
    """Return whether a column is meant as dates, by its type, its text or its name."""
    if column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype):
        return True
    numbers = pd.to_numeric(column, errors="coerce")
    if numbers.count() < column.count():
        return bool(column.dropna().astype(str).str.contains(_LIKE_A_DATE).mean() > 0.5)
    is_named = folded(column.name) in DATE_NAMES or "date" in folded(column.name)
    return is_named and bool(column.count()) and not are_counters(pd.Index(numbers.dropna()))


def without_empty(table: pd.DataFrame) -> pd.DataFrame:
    """Drop the empty columns without a name, and the empty rows without a label."""
    is_padding = (
        table.columns.astype(str).str.startswith("Unnamed:") & table.isna().all().to_numpy()
    )
    table = table.loc[:, ~is_padding]
    has_dates = any(holds_dates(column) for _, column in table.items())
    return table[
        ~(table.isna().all(axis=1).to_numpy() & (has_dates | is_blank(table.index.to_flat_index())))
    ]


def _dates_to_index(name: str, table: pd.DataFrame) -> tuple[pd.DataFrame, bool]:
    """Return a table with its column of dates as the index, and whether it had one."""
    columns = pd.Index([label for label, column in table.items() if holds_dates(column)])
    if columns.empty and table.shape[1] == 2 and isinstance(table.index, pd.RangeIndex):
        columns = table.columns[table.columns.map(folded).isin(DATE_NAMES)]  # of numbered steps
    if columns.empty:
        return table, False
    if len(columns) > 1:
        raise ModelError(
            f"`{name}` has dates in both {shown(columns[0])} and {shown(columns[1])}. Keep one, or "
            "pass a table of events and reports to `reporting_triangle`."
        )
    if table.index.name is not None and not table.index.equals(pd.Index(table[columns[0]])):
        is_region = table.index.has_duplicates and not holds_dates(table.index.to_series())
        table = table.reset_index() if is_region else table
    note(f"`{name}` is read by its column {shown(columns[0])}.")
    return table.set_index(columns[0]), True


def _region_column(table: pd.DataFrame) -> Hashable | None:
    """Return the column that names the regions, if the table is long."""
    if table.shape[1] != 2:
        return None
    for label, column in table.items():
        is_text = column.notna().any() and pd.to_numeric(column, errors="coerce").isna().all()
        if is_text or (folded(label) in _REGION_NAMES and table.index.has_duplicates):
            return label
    # Codes repeat on every date, as counts do not.
    dates = table.index.nunique()
    for label, column in table.items():
        if len(table) > dates > 1 and column.nunique() == table.index.value_counts().max():
            return label if not table.set_index(label, append=True).index.has_duplicates else None
    return None


def _widened(name: str, table: pd.DataFrame, region: Hashable, skipped: float) -> pd.DataFrame:
    """Return a long table with a column for each region, in the order of their first rows."""
    counts = table.set_index(region, append=True).iloc[:, 0]
    if counts.index.has_duplicates:
        date, place = counts.index[counts.index.duplicated()][0]
        raise ModelError(
            f"`{name}` has {shown(date)} twice for {shown(place)}. Drop a row that is repeated, "
            "and add up those that count different cases. If one is the total of the others, as "
            "for all ages, keep that alone."
        )
    note(f"`{name}` is read as a long table, with the regions in {shown(region)}.")
    return (
        counts.astype(object)
        .unstack(fill_value=skipped)
        .reindex(index=table.index.unique(), columns=table[region].unique())
    )


def time_as_index(
    name: str, table: pd.Series | pd.DataFrame, skipped: float
) -> pd.Series | pd.DataFrame:
    """Return a table with time as its only index, and a column for each of several series."""
    if table.index.nlevels > 1:
        table = table.reset_index()
    if isinstance(table, pd.Series):
        return table[~(is_blank(table.index) & table.isna().to_numpy())]
    check_separator(name, table)
    table, had_column = _dates_to_index(name, without_empty(table))
    if (region := _region_column(table)) is not None:
        return _widened(name, table, region, skipped)
    if table.index.has_duplicates and table.index.nunique() <= len(table) / 2:
        raise ModelError(
            f"`{name}` has {shown(table.index[table.index.duplicated()][0])} twice, and most dates "
            "too. If it is a long table, select one of any strata such as age, and keep just "
            "its date, its region and its count."
        )
    return table.iloc[:, 0] if had_column and table.shape[1] == 1 else table
