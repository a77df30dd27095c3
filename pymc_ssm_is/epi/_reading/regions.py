"""A table by region, in the order of the cases."""

from collections.abc import Hashable

import pandas as pd

from ..._errors import ModelError
from .columns import folded
from .messages import Table, note, refuse, shown
from .tables import as_numbers


def _key(label: Hashable) -> str:
    """Return what 1001, '1001', '01001' and 1001.0 have in common, or 'North' and 'north '."""
    text = folded(label).removesuffix(".0")
    return str(int(text)) if text.isdecimal() else text


def _matched(name: str, labels: pd.Index, regions: pd.Index) -> pd.Index:
    """Return labels as `cases` spells them, or refuse any that it lacks or has besides."""
    by_key = {_key(x): x for x in regions}
    if len(by_key) == len(regions) and not labels.isin(regions).all():
        note(
            f"The regions of `{name}` are matched to those of `cases` whatever their type or case."
        )
        labels = pd.Index([by_key.get(_key(x), x) for x in labels])
    for problem, odd in (
        ("lacks the region", regions[~regions.isin(labels)]),
        ("has the unknown region", labels[~labels.isin(regions)]),
        ("repeats the region", labels[labels.duplicated()]),
    ):
        if odd.size:
            raise ModelError(
                f"`{name}` {problem} {shown(odd[0])}. Its labels must be the columns of `cases`. "
                "From a file, read it with index_col=0."
            )
    return labels


def by_region(name: str, table: Table, regions: pd.Index) -> Table:
    """Return a table with the regions along each of its axes, in their order."""
    if not isinstance(table, pd.Series | pd.DataFrame):
        raise ModelError(f"`{name}` must be a pandas object, labelled by region.")
    has_spare_column = table.ndim == 2 and table.shape[1] == len(table) + 1
    if has_spare_column and {*map(_key, table.iloc[:, 0])} == {*map(_key, regions)}:
        table = table.set_index(table.columns[0])
    for axis, labels in enumerate(table.axes):
        table = table.set_axis(_matched(name, labels, regions), axis=axis)
        table = table.reindex(regions, axis=axis)
    table = as_numbers(name, table)
    refuse(name, table, table < 0, "It must not be negative.")
    return table.fillna(0.0) if table.ndim == 2 else table


def by_region_columns(name: str, table: pd.DataFrame, regions: pd.Index) -> pd.DataFrame:
    """Return a table by time with the regions as its columns, in their order."""
    return table.set_axis(_matched(name, table.columns, regions), axis=1).reindex(columns=regions)
