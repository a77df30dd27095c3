"""Split labelled arrays into series over time, and give each an axes."""

import itertools
import json
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

#: Dims that do not tell series apart.
_SUMMARISED = ("chain", "draw", "statistic")
_MOST_PANELS = 12
LEVELS = [0.05, 0.25, 0.5, 0.75, 0.95]


class Panel(NamedTuple):
    values: xr.DataArray
    time: str
    #: The label of each other dim.
    where: dict[str, Any]

    @property
    def title(self) -> str:
        return ", ".join([str(self.values.name), *map(str, self.where.values())])


def time_dim(group: xr.Dataset, values: xr.DataArray) -> str | None:
    """Return the dim of time: one of the latents' own, or one of about their length, or dates."""
    times = json.loads(group.attrs.get("time_dims", "{}"))
    dims = [str(dim) for dim in values.dims if dim not in _SUMMARISED][::-1]
    dated = [dim for dim in dims if values[dim].dtype.kind == "M"]
    alike = [dim for dim in dims if any(abs(values.sizes[dim] - n) <= 1 for n in times.values())]
    return next(
        iter([dim for dim in dims if dim in times] + dated + (alike if times else dims)), None
    )


def panels_of(
    group: xr.Dataset,
    var_names: Iterable[str] | str | None,
    coords: Mapping[str, Any] | None,
    default: list[str],
) -> list[Panel]:
    names = (
        default
        if var_names is None
        else [var_names]
        if isinstance(var_names, str)
        else list(var_names)
    )
    series = [str(x) for x in group if any(dim not in _SUMMARISED for dim in group[x].dims)]
    if not names or any(x not in series for x in names):
        raise ValueError(
            f"`var_names` must name series in the result. It has: {', '.join(series)}."
        )
    if unknown := set(coords or ()) - set(group.dims):
        raise ValueError(f"`coords` has {unknown}, which are not dims of the result.")
    panels = []
    for name in names:
        values = group[name]
        own = [str(dim) for dim in values.dims if dim not in _SUMMARISED]
        time = time_dim(group, values) or max(own, key=values.sizes.__getitem__)
        chosen = {dim: x for dim, x in (coords or {}).items() if dim in own}
        values = values.sel(
            {k: x if isinstance(x, slice) else np.atleast_1d(x) for k, x in chosen.items()}
        )
        others = [dim for dim in own if dim != time]
        for index in itertools.product(*(range(values.sizes[dim]) for dim in others)):
            one = values.isel(dict(zip(others, index, strict=True)))
            panels.append(Panel(one, time, {dim: one[dim].to_numpy()[()] for dim in others}))
    return panels


def axes_for(panels: list[Panel], ax: Any, each: int = 1) -> tuple[list[Panel], np.ndarray]:
    """Return the panels that are drawn, and their axes as (panels, each)."""
    import matplotlib.pyplot as plt

    if ax is not None:
        if np.size(ax) < each * len(panels):
            raise ValueError(
                f"There are {len(panels)} series, which need {each * len(panels)} axes, and `ax` "
                f"has {np.size(ax)}. Pass more, or choose with `var_names` and `coords`."
            )
        return panels, np.ravel(ax)[: each * len(panels)].reshape(-1, each)
    shown = panels[: _MOST_PANELS // min(each, 2)]
    columns = each if each > 1 else 1 + (len(shown) > 4)
    rows = -(-each * len(shown) // columns)
    size = (9 if columns == 1 else 12, 0.8 + (2.6 if rows < 3 else 1.9) * rows)
    figure, axes = plt.subplots(rows, columns, figsize=size, squeeze=False, layout="constrained")
    for spare in axes.flat[each * len(shown) :]:
        spare.remove()
    if len(shown) < len(panels):
        figure.suptitle(f"The first {len(shown)} of {len(panels)} series; `coords` chooses others")
    return shown, axes.ravel()[: each * len(shown)].reshape(-1, each)


def label_time(ax: Any, panel: Panel) -> None:
    import matplotlib.dates
    import matplotlib.ticker

    ax.set(title=panel.title, xlabel="" if "_dim_" in panel.time else panel.time)
    if panel.values[panel.time].dtype.kind == "M":
        most = int(np.clip(1.3 * ax.bbox.width / ax.figure.dpi, 5, 11))  # so that labels fit
        ticks = matplotlib.dates.AutoDateLocator(minticks=most // 2, maxticks=most)
        ax.xaxis.set_major_locator(ticks)
        ax.xaxis.set_major_formatter(matplotlib.dates.ConciseDateFormatter(ticks))
    elif panel.values[panel.time].dtype.kind in "OU":
        ax.xaxis.set_major_locator(matplotlib.ticker.MaxNLocator(6, integer=True))


def returned(axes: np.ndarray) -> Any:
    return axes.item() if axes.size == 1 else axes.squeeze()
