"""Bands over time, for the states and for a forecast."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from scipy import special

from .._compat import groups_of
from .._types import Result
from . import regimes
from .panels import Panel, Selection, SomeAxes, axes_for, label_time, panels_of, returned, time_dim

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The ends of the two bands, and the median.
LEVELS = [0.05, 0.25, 0.5, 0.75, 0.95]
#: Data are drawn beside a curve whose squared error is no more than this multiple of their
#: variance, and whose bias is within this many of their sds. A curve on another scale fails both by
#: far.
_MOST_ERROR, _MOST_BIAS = 1.05, 0.2
#: Before a forecast, the past is shown for this multiple of its length, or at least so many times.
_HISTORY, _LEAST_HISTORY = 5, 40


def _quantiles(values: xr.DataArray) -> np.ndarray:
    """Return the `LEVELS` over time, or NaN for those that are not known."""
    if "draw" in values.dims:
        draws = values.transpose("chain", "draw", ...).to_numpy().astype(float)
        draws = np.where(np.isnan(draws), np.inf, draws)  # those overflowed
        return np.asarray(np.quantile(draws, LEVELS, axis=(0, 1), method="inverted_cdf"))
    rows = {str(x): values.sel(statistic=x).to_numpy() for x in values["statistic"].to_numpy()}
    if "q50" not in rows:
        return np.asarray(rows["mean"] + special.ndtri(LEVELS)[:, None] * rows["sd"])
    return np.array([rows.get(f"q{round(100 * p):02}", np.nan * rows["q50"]) for p in LEVELS])


def _draw_bands(ax: "Axes", panel: Panel) -> np.ndarray:
    """Draw the bands and the median of a series, and return the median."""
    times = panel.values[panel.time].to_numpy()
    quantiles = _quantiles(panel.values)
    low, lower, median, upper, high = np.where(np.isfinite(quantiles), quantiles, np.nan)
    if times.size == 1:
        ax.vlines(
            np.tile(times, 2), np.r_[low, lower], np.r_[high, upper], "C0", lw=(2, 6), alpha=0.5
        )
    else:
        ax.fill_between(times, low, high, color="C0", alpha=0.2, linewidth=0, label="90%")
        if np.isfinite(lower).any():
            ax.fill_between(times, lower, upper, color="C0", alpha=0.35, linewidth=0, label="50%")
    ax.plot(
        times, median, "o" if times.size == 1 else "-", color="C0", linewidth=1.2, label="median"
    )
    label_time(ax, panel)
    return np.asarray(median)


def _draw_data(ax: "Axes", times: np.ndarray, values: np.ndarray, name: str) -> None:
    ax.plot(times, values, ".", color="0.3", markersize=3, label=name)


def _observations(groups: Mapping[str, xr.Dataset]) -> dict[str, xr.DataArray]:
    """Return the data. Those with gaps are what stays constant in their variable's draws."""
    found = {str(name): x for name, x in groups.get("observed_data", {}).items()}
    for name in [x for x in found if x.endswith("_observed")]:
        if (stem := name.removesuffix("_observed")) in groups.get("posterior", ()):
            draws = groups["posterior"][stem].astype(float)
            low, high = draws.min(["chain", "draw"]), draws.max(["chain", "draw"])
            found[stem] = low.where(low == high)
    return found


def _beside(panel: Panel, data: xr.DataArray) -> xr.DataArray | None:
    """Return the series of the data that belongs to a panel, matching unnamed dims by position."""
    own = [dim for dim in panel.where if dim not in data.dims]
    unnamed = [str(dim) for dim in data.dims if "_dim_" in str(dim) and dim not in panel.where]
    unnamed = [dim for dim in unnamed if dim != panel.time]
    if data.ndim != 1 + len(panel.where) or len(unnamed) < len(own):
        return None
    where = {dim: x for dim, x in panel.where.items() if dim in data.dims}
    try:
        return data.sel(where | dict(zip(unnamed, map(panel.where.get, own), strict=False)))
    except KeyError:
        return None


def _has_the_scale_of(median: np.ndarray, data: np.ndarray) -> bool:
    """Return whether a curve runs through the data about as well as their mean, or better."""
    both = np.isfinite(median) & np.isfinite(data)
    if both.sum() < 2:
        return False
    errors = (data - median)[both]
    sd = data[both].std()
    return bool(np.mean(errors**2) <= _MOST_ERROR * sd**2 and abs(errors.mean()) <= _MOST_BIAS * sd)


def _draw_with_data(ax: "Axes", panel: Panel, observations: Mapping[str, xr.DataArray]) -> None:
    """Draw the bands of a series, and any data that have its scale."""
    median = _draw_bands(ax, panel)
    times = panel.values[panel.time]
    for name, whole in observations.items():
        data = _beside(panel, whole)
        if data is None:
            continue
        if panel.time in data.dims and data.size != times.size:
            data = data.sel({panel.time: times})
        if data.size == times.size and _has_the_scale_of(median, data.to_numpy()):
            _draw_data(ax, times.to_numpy(), data.to_numpy(), name)


def _data_beside(panel: Panel, observations: Mapping[str, xr.DataArray]) -> list[Panel]:
    """Return the first observed series that has the times of a panel, if there is one."""
    times = panel.values[panel.time]
    for name, whole in observations.items():
        data = _beside(panel, whole)
        if data is not None and panel.time in data.dims:
            data = data.sel({panel.time: times})
        if data is not None and data.size == times.size:
            values = xr.DataArray(data.to_numpy(), {panel.time: times}, [panel.time], name)
            return [Panel(values, panel.time, panel.where)]
    return []


def _main_series(group: xr.Dataset, observed: Iterable[str]) -> list[str]:
    """Leave out the whole states of processes, the gaps, and what does not run along time."""
    skipped = {"log_predictive", *(f"{x}_{end}" for x in group for end in ("state", "probability"))}
    stems = {x.removesuffix("_observed") for x in observed}
    # A process that is observed itself is the main series, with its gaps filled.
    skipped |= {f"{x}_unobserved" for x in stems} | {x for x in stems if f"{x}_state" not in group}
    return [str(x) for x in group if x not in skipped and time_dim(group, group[x])]


def plot_states(
    result: Result,
    var_names: Iterable[str] | str | None = None,
    *,
    coords: Selection | None = None,
    ax: "SomeAxes | None" = None,
) -> Any:
    """Plot the median and the 50% and 90% bands of series, with the data where their scale fits.

    A Markov chain gets the probability of each regime, and shades the axes of the other series.
    If there are none, it shades the data.

    Parameters
    ----------
    result : InferenceData or DataTree
        From `fit`, `sample`, `smooth` or `filter`. Without draws, the bands of a fit are normal.
    var_names : list of str, optional
        By default, the latents and Deterministics that run along time.
    coords : dict, optional
        The labels to show, by dim. Each series of a panel has its own axes, up to 12.
    ax : matplotlib.axes.Axes or array of them, optional
        With too few for the default variables, the model's last series are drawn.

    Returns
    -------
    matplotlib.axes.Axes or array of them

    Examples
    --------
    >>> with pm.Model():
    ...     level = ssm.LocalLevel("level", sigma=0.2, shape=20)
    ...     y = pm.Poisson("y", pm.math.exp(level), observed=np.arange(20))
    ...     ssm.plot_states(ssm.smooth(random_seed=1, progressbar=False)).get_title()
    'level'
    """
    groups = groups_of(result) or {}
    group = next((groups[x] for x in ("posterior", "smoothed", "filtered") if x in groups), None)
    if group is None:
        raise ValueError("This has no states. Pass a result of fit, sample, smooth or filter.")
    default = _main_series(group, map(str, groups.get("observed_data", ())))
    panels = panels_of(group, var_names, coords, default)
    chains, observations = regimes.chains_in(groups), _observations(groups)
    if var_names is None and all(x.values.name in chains for x in panels):
        panels = [x for panel in panels for x in (*_data_beside(panel, observations), panel)]
    if var_names is None and ax is not None:
        panels = panels[-np.array(ax).size :]
    panels, axes = axes_for(panels, ax)
    for panel, own in zip(panels, axes.flat, strict=True):
        name, times = str(panel.values.name), panel.values[panel.time].to_numpy()
        found = (
            regimes.for_panel(x, panel)
            for x in ([chains[name]] if name in chains else chains.values())
        )
        probabilities = next((x for x in found if x is not None), None)
        if name in chains and probabilities is not None:
            regimes.draw_probabilities(own, times, probabilities)
        elif panel.values.ndim == 1:
            _draw_data(own, times, panel.values.to_numpy(), name)
        else:
            _draw_with_data(own, panel, observations)
        label_time(own, panel)
        if probabilities is not None:
            regimes.shade(own, times, probabilities)
    max(axes.flat, key=lambda x: len(x.lines)).legend(fontsize="small", ncols=4)
    return returned(axes)


def plot_forecast(
    result: Result,
    var_names: Iterable[str] | str | None = None,
    *,
    coords: Selection | None = None,
    history: int | None = None,
    ax: "SomeAxes | None" = None,
) -> Any:
    """Plot a forecast as a fan: its median and its 50% and 90% bands, after the latest data.

    Parameters
    ----------
    result : InferenceData or DataTree
        From `forecast`.
    var_names : list of str, optional
        By default, the observed variables.
    coords, ax
        See `plot_states`.
    history : int, optional
        How many past times to show. By default five times the horizon, and at least 40.

    Returns
    -------
    matplotlib.axes.Axes or array of them

    Examples
    --------
    >>> with pm.Model():
    ...     level = ssm.LocalLevel("level", sigma=0.2, shape=20)
    ...     y = pm.Poisson("y", pm.math.exp(level), observed=np.arange(20))
    ...     future = ssm.forecast(steps=5, random_seed=1, progressbar=False)
    >>> ssm.plot_forecast(future).get_title()
    'y'
    """
    groups = groups_of(result) or {}
    if "predictions" not in groups:
        raise ValueError("This has no `predictions` group. Pass a result of forecast.")
    group = groups["predictions"]
    observed = _observations(groups)
    default = [x for x in observed if x in group] or _main_series(group, ())
    panels, axes = axes_for(panels_of(group, var_names, coords, default), ax)
    for panel, own in zip(panels, axes.flat, strict=True):
        name = str(panel.values.name)
        count = max(_LEAST_HISTORY, _HISTORY * panel.values.sizes[panel.time])
        if name in observed and (data := _beside(panel, observed[name])) is not None:
            data = data[max(0, data.size - (count if history is None else history)) :]
            _draw_data(own, data[panel.time].to_numpy(), data.to_numpy(), "observed")
        _draw_bands(own, panel)
    axes.flat[0].legend(fontsize="small", ncols=4)
    return returned(axes)
