"""Checks of residuals that should be independent standard normals."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from scipy import special

from .panels import Panel, Selection, SomeAxes, axes_for, label_time, panels_of, returned

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_GUIDE: dict[str, Any] = {"color": "grey", "linestyle": "--", "linewidth": 0.8}
#: A standard normal lies within this of 0 in 95% of draws.
_BOUND = 1.96
#: Lags up to this one are shown, which takes in two years of months.
_LAST_LAG = 24
#: One in 200 standard normals is beyond this. So many of those get a label at most.
_STRIKING, _MOST_LABELS = 2.8, 5


def _autocorrelation(ax: "Axes", z: np.ndarray) -> None:
    count = np.isfinite(z).sum()
    centred = np.nan_to_num(z - np.nanmean(z))
    lags = np.arange(1, np.clip(z.size // 2, 2, _LAST_LAG + 1))
    ax.bar(lags, [centred[k:] @ centred[:-k] / (centred @ centred) for k in lags], width=0.5)
    for sign in (-1, 1):
        ax.axhline(sign * _BOUND / np.sqrt(count), **_GUIDE)
    ax.set(title="Autocorrelation", xlabel="lag")


def _over_time(ax: "Axes", panel: Panel) -> None:
    ax.plot(panel.values[panel.time].to_numpy(), panel.values.to_numpy(), ".", markersize=3)
    for level in (-_BOUND, _BOUND):
        ax.axhline(level, **_GUIDE)
    label_time(ax, panel)


def _auxiliary(panels: list[Panel], ax: "SomeAxes | None") -> Any:
    """Plot auxiliary residuals over time, and label the largest of each run beyond `_STRIKING`."""
    panels, axes = axes_for([x for x in panels if x.values.notnull().any()] or panels, ax)
    for panel, (own,) in zip(panels, axes, strict=True):
        _over_time(own, panel)
        times, z = panel.values[panel.time].to_numpy(), np.nan_to_num(panel.values.to_numpy())
        own.vlines(times, 0, z, linewidth=0.6)
        own.margins(y=0.12)
        size = np.pad(abs(z), 1)
        peaks = np.flatnonzero(abs(z) >= np.maximum(np.maximum(size[:-2], size[2:]), _STRIKING))
        for i in peaks[np.argsort(-abs(z[peaks]))][:_MOST_LABELS]:
            label = str(panel.values.get_index(panel.time)[i]).removesuffix(" 00:00:00")
            offset = {"xytext": (4, 0), "textcoords": "offset points", "va": "center"}
            own.annotate(label, (times[i], z[i]), fontsize=8, **offset)
    return returned(axes)


def plot_residuals(
    residuals: xr.Dataset,
    var_names: Iterable[str] | str | None = None,
    *,
    coords: Selection | None = None,
    ax: "SomeAxes | None" = None,
) -> Any:
    """Plot residuals over time, their autocorrelation, their normal quantiles and their PIT.

    Auxiliary residuals are correlated by right. They are only drawn over time, on one axes each.

    Parameters
    ----------
    residuals : xarray.Dataset
        From `residuals`.
    var_names, coords
        See `plot_states`. Each series has a row of four axes, up to 6 rows.
    ax : array of matplotlib.axes.Axes, optional
        Four for each series.

    Returns
    -------
    array of matplotlib.axes.Axes

    Examples
    --------
    >>> with pm.Model():
    ...     level = ssm.LocalLevel("level", sigma=38.33, shape=100)
    ...     y = pm.Normal("y", level, 122.88, observed=ssm.datasets.nile()["flow"])
    ...     ssm.plot_residuals(ssm.residuals(progressbar=False)).shape
    (4,)
    """
    if not isinstance(residuals, xr.Dataset):
        raise TypeError("Pass the result of ssm.residuals, which is an xarray.Dataset.")
    panels = panels_of(
        residuals, var_names, coords, [str(k) for k, x in residuals.items() if x.ndim]
    )
    if residuals.attrs.get("kind") == "auxiliary":
        return _auxiliary(panels, ax)
    panels, axes = axes_for(panels, ax, 4)
    for panel, (series, lags, quantiles, histogram) in zip(panels, axes, strict=True):
        z = panel.values.to_numpy()
        _over_time(series, panel)
        known = np.sort(z[np.isfinite(z)])
        if known.size < 2:
            continue
        _autocorrelation(lags, z)
        quantiles.plot(
            special.ndtri((np.arange(known.size) + 0.5) / known.size), known, ".", markersize=3
        )
        quantiles.axline((0, 0), slope=1, **_GUIDE)
        quantiles.set(title="Quantiles", xlabel="standard normal")
        histogram.hist(special.ndtr(known), np.linspace(0, 1, 11), density=True, rwidth=0.9)
        histogram.axhline(1, **_GUIDE)
        histogram.set(title="PIT", xlabel="probability")
    return returned(axes)
