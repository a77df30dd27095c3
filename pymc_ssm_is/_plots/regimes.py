"""The probabilities of a chain's regimes: as curves, and as shades behind other series."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from .panels import Panel

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The opacity of a regime that is certain.
_SHADE = 0.3


def chains_in(groups: Mapping[str, xr.Dataset]) -> dict[str, xr.DataArray]:
    """Return the probabilities of each discrete latent, by its name."""
    group = groups.get("smoothed", groups.get("filtered", xr.Dataset()))
    names = [str(dim).removesuffix("_regime") for dim in group.dims]
    return {x: group[f"{x}_probability"] for x in names if f"{x}_probability" in group}


def for_panel(probabilities: xr.DataArray, panel: Panel) -> np.ndarray | None:
    """Return the probabilities (times, regimes) that run beside a series, if these do.

    Unnamed dims are matched by their position.
    """
    *dims, regime = map(str, probabilities.dims)
    times = panel.values[panel.time]
    spare = [x for dim, x in panel.where.items() if dim not in dims]
    others = [x for x in dims if x != panel.time and x not in panel.where]
    if panel.time not in dims:
        others = others[:-1]
    where = dict(zip(others, spare, strict=False)) | {
        k: x for k, x in panel.where.items() if k in dims
    }
    try:
        own = probabilities.sel(where)
        own = own.sel({panel.time: times}) if panel.time in dims else own
    except KeyError:
        return None
    return own.to_numpy() if own.shape == (times.size, own.sizes[regime]) else None


def _colour(regime: int) -> str:
    return f"C{1 + regime % 9}"  # the first of the cycle is that of the bands


def draw_probabilities(ax: "Axes", times: np.ndarray, probabilities: np.ndarray) -> None:
    for regime, own in enumerate(probabilities.T):
        ax.plot(times, own, color=_colour(regime), linewidth=1.2, label=f"regime {regime}")
    ax.set(ylim=(-0.02, 1.02), ylabel="probability")


def shade(ax: "Axes", times: np.ndarray, probabilities: np.ndarray) -> None:
    """Shade each time by the probability of each regime, but for the commonest."""
    from matplotlib.colors import to_rgba

    if times.size < 2:
        return
    places = np.asarray(ax.xaxis.convert_units(times), dtype=float)
    steps = np.diff(places)
    edges = np.r_[places[0] - steps[0] / 2, places[:-1] + steps / 2, places[-1] + steps[-1] / 2]
    limits = ax.get_ylim()
    commonest = probabilities.sum(axis=0).argmax()
    for regime in (x for x in range(probabilities.shape[1]) if x != commonest):
        colours = np.full((1, times.size, 4), to_rgba(_colour(regime)))
        colours[0, :, -1] = _SHADE * np.clip(probabilities[:, regime], 0, 1)
        ax.pcolormesh(edges, [0, 1], colours, transform=ax.get_xaxis_transform(), zorder=0)
    ax.set_ylim(limits)
