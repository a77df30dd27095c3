"""A result as one long table."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from .._compat import groups_of
from .._errors import listed
from .._types import Names, Result
from .arviz_groups import EFFECTS, check_format
from .derived import names_in

#: The groups that can be laid out. By default, the first of these that a result has.
_GROUPS = ("predictions", "posterior", "filtered", "smoothed", "fit")
_SAMPLE_DIMS = ("chain", "draw")
#: Equal draws have an sd below this share of their mean.
_ROUNDING = 1e-12


def _of_draws(draws: xr.DataArray, quantiles: dict[str, float]) -> dict[str, xr.DataArray]:
    """Return the columns for a variable with draws."""
    dims = [x for x in _SAMPLE_DIMS if x in draws.dims]
    values = draws.astype(float)
    columns = {"mean": values.mean(dims, skipna=False), "sd": values.std(dims, skipna=False)}
    if quantiles:
        found = values.quantile(list(quantiles.values()), dims, skipna=False)
        columns |= {name: found.isel(quantile=i, drop=True) for i, name in enumerate(quantiles)}
    return columns


def _of_statistics(values: xr.DataArray, quantiles: dict[str, float]) -> dict[str, xr.DataArray]:
    """Return the columns for a variable that is summarised already, with NaN for what it lacks."""
    held = {str(x): values.sel(statistic=x, drop=True) for x in values["statistic"].to_numpy()}
    mean = held["mean" if "mean" in held else "estimate"]
    by_level = {int(name[1:]) / 100: x for name, x in held.items() if name.startswith("q")}
    unknown = xr.full_like(mean, np.nan)
    columns = {name: by_level.get(level, unknown) for name, level in quantiles.items()}
    return {"mean": mean, "sd": held["sd"], **columns}


def _rows(name: str, values: xr.DataArray, quantiles: dict[str, float]) -> pd.DataFrame:
    """Return the table of one variable."""
    summarise = _of_statistics if "statistic" in values.dims else _of_draws
    columns = summarise(values, quantiles)
    dims = columns["mean"].dims
    if taken := [str(x) for x in dims if x in {"variable", *columns}]:
        raise ValueError(
            f"'{name}' has the dim {listed(taken)}, which is also a column of the table. Give that "
            "dim another name."
        )
    labels = [values.get_index(x).to_flat_index() for x in dims]
    places = np.indices(columns["mean"].shape).reshape(len(dims), columns["mean"].size)
    coords = {str(dim): x[at] for dim, x, at in zip(dims, labels, places, strict=True)}
    numbers = {label: x.to_numpy().ravel() for label, x in columns.items()}
    rows = pd.DataFrame({"variable": name, **coords, **numbers})
    # Where another variable lacks a dim, plain integers would turn into floats.
    return rows.astype({dim: "Int64" for dim in dims if rows[dim].dtype.kind in "iu"})


def to_frame(
    result: Result,
    var_names: Names | None = None,
    quantiles: Sequence[float] = (0.05, 0.25, 0.5, 0.75, 0.95),
    *,
    group: str | None = None,
) -> pd.DataFrame:
    """Summarise a result as a long table, with a row for each element of each variable.

    Parameters
    ----------
    result : InferenceData or DataTree
        Of `sample`, `fit`, `smooth`, `forecast` or `filter`.
    var_names : list of str, optional
        By default, all variables of the group.
    quantiles : list of float
    group : str, optional
        By default the first of `predictions`, `posterior`, `filtered`, `smoothed` and `fit`.

    Returns
    -------
    pandas.DataFrame
        With the columns `variable`, one for each dim, `mean`, `sd`, and one such as `q0.05` for
        each quantile. What a variable lacks is missing: a dim, or a quantile if it has no draws.
        A hyperparameter of `fit` has its estimate and standard error, and a function of those alone
        has no sd.

    Examples
    --------
    >>> with pm.Model(coords={"year": range(1871, 1971)}):
    ...     level = ssm.LocalLevel("level", sigma=38.33, dims="year")
    ...     y = pm.Normal("y", level, 122.88, observed=ssm.datasets.nile()["flow"], dims="year")
    ...     future = ssm.forecast(steps=3, random_seed=1, progressbar=False)
    >>> ssm.to_frame(future, "y", quantiles=[0.1, 0.9]).columns.tolist()
    ['variable', 'year', 'mean', 'sd', 'q0.1', 'q0.9']
    """
    groups = groups_of(result)
    if groups is None:
        raise TypeError(f"Pass a whole result of a verb, not {type(result).__name__}.")
    check_format(result)
    levels = {f"q{x:g}": float(x) for x in np.atleast_1d(quantiles)}
    if not all(0 <= x <= 1 for x in levels.values()):
        raise ValueError(f"`quantiles` must lie between 0 and 1, not {quantiles!r}.")
    choices = [k for k, x in groups.items() if {"draw", "statistic"} & {*x.dims}]
    chosen = group or next((x for x in _GROUPS if x in choices), None)
    if chosen is None or chosen not in choices:
        raise ValueError(f"`group` must have draws or statistics, as do: {listed(choices)}.")

    # A fit repeats each estimate in its posterior, where it would seem to have no error.
    has_estimates = "fit" in groups and chosen in ("posterior", "smoothed")
    estimates = groups["fit"] if has_estimates else xr.Dataset()
    variables = {str(k): x for k, x in groups[chosen].items() if {"draw", "statistic"} & {*x.dims}}
    not_estimated = {*estimates.attrs.get(EFFECTS, "").split(","), "log_likelihood"}
    variables |= {str(k): x for k, x in estimates.items() if k not in not_estimated}
    names = list(variables) if var_names is None else names_in(var_names)
    if not names or any(x not in variables for x in names):
        raise ValueError(
            f"`var_names` must name variables of the group `{chosen}`, which has "
            f"{listed(variables)}. `group` chooses another."
        )
    tables = {name: _rows(name, variables[name], levels) for name in names}
    for name, rows in tables.items():
        # So would a function of the estimates alone.
        if (
            estimates
            and name not in estimates
            and (rows["sd"] <= _ROUNDING * rows["mean"].abs()).all()
        ):
            rows[["sd", *levels]] = np.nan
    table = pd.concat(tables.values(), ignore_index=True)
    statistics = ["mean", "sd", *levels]
    return table[[*table.columns.drop(statistics), *statistics]]
