"""Continue the labels of a dim, and read those of a user's table."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from ..._compat import frequency
from ..._errors import ModelError

_DATE_FORMATS = ("%Y-%m-%d", "%Y-%m")
#: Float steps count as equal within this share, since labels such as twelfths are often rounded.
_STEP_TOLERANCE = 1e-3


def _next_dates(dates: pd.DatetimeIndex, count: int) -> pd.Index | None:
    """Return the dates that follow, if some step gives all these."""
    steps = [frequency(dates)]
    if len(dates) > 1:
        months = 12 * (dates[1].year - dates[0].year) + dates[1].month - dates[0].month
        if months > 0:
            steps += [pd.offsets.MonthEnd(months), pd.DateOffset(months=months)]
        steps.append(dates[1] - dates[0])
    for step in filter(None, steps):
        every = pd.date_range(dates[0], periods=len(dates) + count, freq=step, unit=dates.unit)
        if every[: len(dates)].equals(dates) and every.is_monotonic_increasing:
            return every[len(dates) :]
    return None


def _next_numbers(values: np.ndarray, count: int) -> np.ndarray | None:
    """Return the numbers or durations that follow, if these rise in equal steps."""
    steps = np.diff(values) if len(values) > 1 else np.ones(1, dtype=values.dtype)
    step = steps.mean() if values.dtype.kind == "f" else steps[0]
    zero = 0 * step  # of the same type, which may be a duration
    regular = step > zero and (abs(steps - step) <= _STEP_TOLERANCE * step).all()
    return values[-1] + step * np.arange(1, count + 1) if regular else None


def _parsed(labels: pd.Index) -> Iterator[tuple[pd.DatetimeIndex, str]]:
    """Yield strings as dates, with the format, for each format that reads them all."""
    if labels.inferred_type != "string":
        return
    for form in _DATE_FORMATS:
        dates = pd.to_datetime(labels, format=form, errors="coerce")
        if not dates.hasnans:
            yield dates, form


def as_times(labels: pd.Index) -> pd.Index | None:
    """Return labels as dates, periods or numbers, or None if they are mere names."""
    if isinstance(labels, pd.PeriodIndex) or labels.dtype.kind in "iufmM":
        return labels
    if labels.inferred_type == "date":
        return pd.DatetimeIndex(labels)
    return next((dates for dates, _ in _parsed(labels)), None)


def continued(labels: pd.Index, count: int) -> pd.Index | np.ndarray | None:
    """Return the next labels, or None unless they are regular."""
    if isinstance(labels, pd.DatetimeIndex):
        return _next_dates(labels, count)
    if isinstance(labels, pd.PeriodIndex):
        ordinals = _next_numbers(labels.asi8, count)
        return (
            None if ordinals is None else pd.PeriodIndex.from_ordinals(ordinals, freq=labels.freq)
        )
    if labels.dtype.kind in "iufm":
        values = labels.to_numpy()
        return _next_numbers(
            values.astype(np.int64) if values.dtype.kind in "iu" else values, count
        )
    if labels.inferred_type == "date":
        dates = _next_dates(pd.DatetimeIndex(labels), count)
        return None if dates is None else dates.date
    for parsed, form in _parsed(labels):
        if (dates := _next_dates(parsed, count)) is not None:
            return dates.strftime(form)
    return None


def labelled(
    name: str, values: ArrayLike, dims: tuple[str | None, ...]
) -> tuple[np.ndarray, list[pd.Index | None]]:
    """Return a user's values as an array with NaN for gaps, and the labels along each axis."""
    if isinstance(values, xr.DataArray):
        values = values.transpose(*dims) if set(dims) == set(values.dims) else values
        labels = [values.indexes.get(dim) for dim in values.dims]
    else:
        labels = list(values.axes) if isinstance(values, pd.Series | pd.DataFrame) else []
    try:
        if getattr(getattr(values, "dtype", None), "kind", "") in ("M", "m"):
            raise TypeError("Dates would turn into counts of their unit.")
        if isinstance(values, pd.Series | pd.DataFrame):
            array = values.to_numpy(dtype=float, na_value=np.nan)
        elif isinstance(values, np.ma.MaskedArray):
            array = np.ma.filled(values.astype(float), np.nan)
        else:
            array = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise ModelError(f"The values of '{name}' must be an array of numbers.") from None
    return array, labels or [None] * array.ndim


def in_order(
    array: np.ndarray, axis: int, held: pd.Index | None, wanted: pd.Index
) -> np.ndarray | None:
    """Return the array with its labels `held` in the order `wanted`, or None if they differ."""
    if held is None or len(held) != len(wanted) or not held.is_unique:
        return None
    order = held.get_indexer(wanted)
    return None if (order < 0).any() else array.take(order, axis)


def aligned(
    array: np.ndarray, axis: int, held: pd.Index | None, wanted: pd.Index, subject: str
) -> np.ndarray:
    """Like `in_order`, but refuse labels that differ, unless either side's may be positions."""
    if (ordered := in_order(array, axis, held, wanted)) is not None:
        return ordered
    if held is not None and held.dtype.kind not in "iu" and wanted.dtype.kind not in "iu":
        raise ModelError(
            f"{subject} from {held[0]}, but the model has other labels there, from {wanted[0]}. "
            "Give matching labels, or a plain array."
        )
    return array


def as_dtype(name: str, array: np.ndarray, dtype: str) -> np.ndarray:
    """Return values for a variable of this dtype, refusing any that it cannot hold."""
    whole = not dtype.startswith("float")
    with np.errstate(invalid="ignore"):
        cast = array.astype(dtype if whole else float)
    if (wrong := ~np.isfinite(array) | (cast != array)).any():
        position = [int(i) for i in np.argwhere(wrong)[0]]
        kind = f"whole numbers ({dtype})" if whole else "finite numbers"
        way_out = "Correct that value, or give the model floats" if whole else "Correct that value"
        raise ModelError(
            f"'{name}' takes {kind}, but has {array[tuple(position)]} at position {position}. "
            f"{way_out}."
        )
    return cast
