"""A profile log-likelihood with its interval."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_profile(profile: xr.Dataset, *, ax: "Axes | None" = None) -> "Axes":
    """Plot a profile log-likelihood, with its estimate and its interval.

    Parameters
    ----------
    profile : xarray.Dataset
        From `profile`.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> with pm.Model():
    ...     level = ssm.LocalLevel("level", sigma=pm.HalfNormal("sigma", 100), shape=100)
    ...     y = pm.Normal("y", level, 122.88, observed=ssm.datasets.nile()["flow"])
    ...     profile = ssm.profile({"sigma": 40}, "sigma", progressbar=False)
    >>> ssm.plot_profile(profile).get_xlabel()
    'sigma'
    """
    import matplotlib.pyplot as plt

    if not isinstance(profile, xr.Dataset) or "interval" not in profile.attrs:
        raise TypeError("Pass the result of ssm.profile, which is an xarray.Dataset.")
    if ax is None:
        _, ax = plt.subplots(figsize=(6, 3.6), layout="constrained")
    attrs = profile.attrs
    values = profile["value"].to_numpy()
    low, high = attrs["interval"]
    ax.plot(values, profile["log_likelihood"].to_numpy())
    ax.axvspan(*np.clip([low, high], values[0], values[-1]), alpha=0.15, linewidth=0)
    ax.axvline(attrs["estimate"], color="grey", linewidth=0.8)
    ax.axhline(attrs["cutoff"], color="grey", linestyle="--", linewidth=0.8)
    if np.isinf(high) and values[0] > 0:  # it levels off over many powers of ten
        ax.set_xscale("log")
    title = f"{100 * attrs['level']:g}% interval: {low:.3g} to {high:.3g}"
    ax.set(title=title, xlabel=attrs["var_name"], ylabel="profile log-likelihood")
    return ax
