"""Split labelled arrays into series over time, and give each an axes."""

import itertools
import json
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: One axes or several, as `plt.subplots` returns them.
SomeAxes: TypeAlias = "Axes | np.ndarray | Sequence[Axes]"
#: The labels to show, by dim.
Selection: TypeAlias = Mapping[str, ArrayLike | slice]

#: Dims that do not tell series apart.
_SUMMARISED = ("chain", "draw", "statistic")
#: More than this are too small to read. With several axes for each, half as many are shown.
_MOST_PANELS = 12
#: Up to this many series stand in one column, which shows time best.
_ONE_COLUMN = 4
#: The ticks of dates for each inch of width, and their bounds, so that the labels fit.
_TICKS_PER_INCH, _TICKS = 1.3, (5, 11)


class Panel(NamedTuple):
    """One series over time."""

    values: xr.DataArray
    time: str
    #: The label of each other dim.
    where: dict[str, object]

    @property
    def title(self) -> str:
        return ", ".join([str(self.values.name), *map(str, self.where.values())])


def _own_dims(values: xr.DataArray) -> list[str]:
    return [str(dim) for dim in values.dims if dim not in _SUMMARISED]


def time_dim(group: xr.Dataset, values: xr.DataArray) -> str | None:
    """Return the dim of time: one of the latents' own, or dates, or one of about their length."""
    times = json.loads(group.attrs.get("time_dims", "{}"))
    dims = _own_dims(values)[::-1]
    candidates = [dim for dim in dims if dim in times]
    candidates += [dim for dim in dims if values[dim].dtype.kind == "M"]
    if times:
        candidates += [
            x for x in dims if any(abs(values.sizes[x] - n) <= 1 for n in times.values())
        ]
    else:
        candidates += dims
    return candidates[0] if candidates else None


def _split(group: xr.Dataset, name: str, coords: Selection) -> list[Panel]:
    """Return the series of one variable, at the chosen labels."""
    values = group[name]
    dims = _own_dims(values)
    time = time_dim(group, values) or max(dims, key=values.sizes.__getitem__)
    for dim in coords.keys() & dims:
        chosen = coords[dim]
        values = values.sel({dim: chosen if isinstance(chosen, slice) else np.atleast_1d(chosen)})
    others = [dim for dim in dims if dim != time]
    panels = []
    for index in itertools.product(*(range(values.sizes[dim]) for dim in others)):
        one = values.isel(dict(zip(others, index, strict=True)))
        panels.append(Panel(one, time, {dim: one[dim].to_numpy()[()] for dim in others}))
    return panels


def panels_of(
    group: xr.Dataset,
    var_names: Iterable[str] | str | None,
    coords: Selection | None,
    default: list[str],
) -> list[Panel]:
    """Return the series that the user has chosen, or else those of the default variables."""
    names = default
    if var_names is not None:
        names = [var_names] if isinstance(var_names, str) else list(var_names)
    series = [str(x) for x in group if _own_dims(group[x])]
    if not names or any(x not in series for x in names):
        raise ValueError(
            f"`var_names` must name series in the result. It has: {', '.join(series)}."
        )
    if unknown := set(coords or ()) - set(group.dims):
        raise ValueError(f"`coords` has {unknown}, which are not dims of the result.")
    return [panel for name in names for panel in _split(group, name, coords or {})]


def axes_for(
    panels: list[Panel], ax: "SomeAxes | None", each: int = 1
) -> tuple[list[Panel], np.ndarray]:
    """Return the panels that are drawn, and their axes as (panels, each)."""
    import matplotlib.pyplot as plt

    if ax is not None:
        given = np.array(ax).ravel()
        if given.size < each * len(panels):
            raise ValueError(
                f"There are {len(panels)} series, which need {each * len(panels)} axes, and `ax` "
                f"has {given.size}. Pass more, or choose with `var_names` and `coords`."
            )
        return panels, given[: each * len(panels)].reshape(-1, each)

    if each > 1:
        shown = panels[: _MOST_PANELS // 2]
        columns = each
    else:
        shown = panels[:_MOST_PANELS]
        columns = 1 if len(shown) <= _ONE_COLUMN else 2
    rows = math.ceil(each * len(shown) / columns)
    width = 9 if columns == 1 else 12
    row_height = 2.6 if rows < 3 else 1.9
    size = (width, 0.8 + row_height * rows)
    figure, axes = plt.subplots(rows, columns, figsize=size, squeeze=False, layout="constrained")
    for spare in axes.flat[each * len(shown) :]:
        spare.remove()
    if len(shown) < len(panels):
        figure.suptitle(f"The first {len(shown)} of {len(panels)} series; `coords` chooses others")
    return shown, axes.ravel()[: each * len(shown)].reshape(-1, each)


def label_time(ax: "Axes", panel: Panel) -> None:
    """Give an axes its title, and ticks for time that do not overlap."""
    import matplotlib.dates
    import matplotlib.ticker

    ax.set(title=panel.title, xlabel="" if "_dim_" in panel.time else panel.time)
    if panel.values[panel.time].dtype.kind == "M":
        most = int(np.clip(_TICKS_PER_INCH * ax.bbox.width / ax.figure.dpi, *_TICKS))
        ticks = matplotlib.dates.AutoDateLocator(minticks=most // 2, maxticks=most)
        ax.xaxis.set_major_locator(ticks)
        ax.xaxis.set_major_formatter(matplotlib.dates.ConciseDateFormatter(ticks))
    elif panel.values[panel.time].dtype.kind in "OU":
        ax.xaxis.set_major_locator(matplotlib.ticker.MaxNLocator(6, integer=True))


def returned(axes: np.ndarray) -> Any:
    """Return one axes as itself and several as an array. As for `plt.subplots`, the type is Any."""
    return axes.item() if axes.size == 1 else axes.squeeze()
