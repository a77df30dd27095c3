"""The latents given the data so far."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from .._compat import groups_of
from .._errors import ModelError, check_whole, listed
from .._inference.filtering.choose_filter import run_filter
from .._inference.filtering.summaries import STATISTICS, statistics, summarised
from .._inference.likelihood.estimator import generator
from .._methods import Method
from .._recognition.lowering.filter_probes import ProbeRequest
from .._recognition.model.missing import restored
from .._recognition.recognise import recognise
from .._recognition.state_space import StateSpace
from .._results import arviz_groups
from .._results.derived import kept_names, names_in
from .._results.user_params import UserParams
from .._runtime.progress import progress
from .._types import Point, Result


def _time_dim(space: StateSpace, count: int) -> tuple[str, Any]:
    """Return the name and the labels of time, from a variable that has this many time points."""
    snapshot = space.snapshot
    own = [snapshot.dims[x][axis] for x, axis in space.time_axes.items() if x in snapshot.dims]
    for dim in (*own, *(dim for dims in snapshot.dims.values() for dim in dims)):
        if dim is not None and snapshot.lengths[dim] == count:
            return dim, arviz_groups.storable(snapshot.labels(dim))
    return "time_point", np.arange(count)


def _known(space: StateSpace, params: Any, learn: list[str]) -> Point:
    """Return the hyperparameters that are not learned: the given point, or a posterior's mean."""
    if unknown := [x for x in learn if x not in space.hyperparameters]:
        raise ModelError(
            f"`learn` has {listed(unknown)}. Choose from {listed(space.hyperparameters)}."
        )
    parameters = UserParams(space)
    if groups_of(params) is not None:
        point = parameters.mean(params)
    else:
        point = parameters.point(params, {x: space.initial_point()[x] for x in learn})
    return {name: x for name, x in point.items() if name not in learn}


def filter(
    params: Any = None,
    *,
    var_names: Iterable[str] | None = None,
    lag: int = 0,
    learn: Iterable[str] | None = None,
    model: pm.Model | None = None,
    latents: Any = None,
    method: Method | str = "auto",
    random_seed: Any = None,
    progressbar: bool = True,
) -> Result:
    """Summarise the latents and the Deterministics at each time t, given the data up to t + `lag`.

    Parameters
    ----------
    params : dict or result, optional
        Hyperparameter values on their natural scale. Of a posterior, the mean is taken.
    var_names : list of str, optional
        By default, every latent and every Deterministic that is a smooth elementwise function of
        them, unless it reads later times than its own.
    lag : int
        For fixed-lag smoothing. The cost grows in proportion.
    learn : list of str, optional
        Hyperparameters to learn on the way, starting from their priors (the Liu-West filter).
    model, latents, random_seed
        See `marginalize`.
    method : str or method
        "bootstrap", "guided", "auxiliary" or such an object; or "eis", for importance sampling
        that is refitted as the data arrive. "auto" is the exact Kalman filter for Gaussian
        observations. Otherwise it is the guided filter with 10,000 particles for a scalar state,
        and "eis" for a larger one.
    progressbar : bool

    Returns
    -------
    InferenceData or DataTree
        Its group `filtered` has each variable over `statistic`, and `log_predictive` over time: the
        log density of that time's observations given all earlier ones.

    Examples
    --------
    >>> with pm.Model():
    ...     level = ssm.LocalLevel("level", sigma=38.33, shape=100)
    ...     y = pm.Normal("y", level, 122.88, observed=ssm.datasets.nile()["flow"])
    ...     filtered = ssm.filter(progressbar=False).filtered
    >>> round(float(filtered["log_predictive"].sum()), 2)
    -632.55
    """
    check_whole("lag", lag)
    plain, learned = recognise(model, latents), names_in(learn or ())
    point, snapshot = _known(plain, params, learned), restored(plain.snapshot)
    names = [x for x in kept_names(plain, var_names) if x not in plain.predictive]
    gappy = [x for x in names if x not in snapshot.free | snapshot.deterministics]
    if gappy and var_names is not None:
        raise ModelError(
            f"{listed(gappy)} cannot be filtered, as it holds gaps. Leave it out of `var_names`."
        )
    wanted = ProbeRequest(
        [x for x in names if x not in gappy], var_names is not None, lag, bool(learned)
    )
    with progress(progressbar, "Filtering") as advance:
        done = run_filter(
            plain, snapshot, wanted, point, method, 2**31, generator(random_seed), advance
        )
        variables = statistics(done)

    group = arviz_groups.dataset(snapshot, variables, {"statistic": STATISTICS})
    ticks, tick = np.unique(done.space.clock, return_inverse=True)
    dim, labels = _time_dim(done.space, ticks.size)
    over_time = {
        "log_predictive": xr.DataArray(np.bincount(tick, done.summary[:, 0]), {dim: labels}, dim)
    }
    for name, x in done.learned.items():
        values, leading = (
            {name: summarised(np.moveaxis(x, 1, -1))},
            {"statistic": STATISTICS, dim: labels},
        )
        over_time[name] = arviz_groups.dataset(snapshot, values, leading)[name]
    attrs = {
        "method": done.method,
        "lag": lag,
        "efficiency": done.efficiency,
        **arviz_groups.times(plain),
    }
    return arviz_groups.assemble(
        plain.snapshot, {"filtered": group.assign(over_time).assign_attrs(attrs)}
    )
