"""The latents given the data so far."""

import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from scipy import special

from .._compat import Result, groups_of
from .._density.expression import Expr, evaluate, signal
from .._density.source import site_signals
from .._errors import ModelError, listed, warn
from .._kernels import covariance, tables
from .._kernels.jit import Array
from .._methods import Auxiliary, Bootstrap, Guided, Method, is_auto, resolve
from .._recognition.assembly import build
from .._recognition.packing import normal_points
from .._recognition.probes import Reading, Wanted
from .._recognition.recognise import recognise
from .._recognition.state_space import Filtering, StateSpace
from . import results
from .derived import kept_names
from .estimator import Estimator, generator
from .liu_west import liu_west
from .parameters import Parameters, Point
from .progress import progress

STATISTICS = ["mean", "sd", "q05", "q50", "q95"]
_LEVELS = (0.05, 0.5, 0.95)
_PARTICLES = 10_000
#: Values of particles that are kept for the statistics: 240 MB in all, but at least 500 each.
_KEPT, _LEAST_KEPT = 30_000_000, 500
#: Points on which a nonlinear function of Gaussian signals is summarised.
_NORMAL_POINTS = 2048


def _statistics(values: Array) -> Array:
    """Summarise the last axis, into a new first one."""
    return np.stack(
        [values.mean(axis=-1), values.std(axis=-1), *np.quantile(values, _LEVELS, axis=-1)]
    )


def _expression(reading: Reading, signals: Any, coefficients: Array, part: slice) -> Array:
    leaves = {signal(a): x for a, x in enumerate(signals)}
    for i, x in enumerate(reading.sites.columns):
        leaves[Expr("raw", value=i)] = (x.weight[part] * coefficients[x.entry[part]])[:, None]
    values = evaluate(reading.sites.log_density, leaves)
    return np.broadcast_to(
        values, np.broadcast_shapes(values.shape, (reading.sites.at[part].size, 1))
    )


def _of_gaussian(reading: Reading, moments: Array, coefficients: Array, part: slice) -> Array:
    """Return the statistics, from the moments (probes, elements, [mean, variance])."""
    q, (mean, variance) = len(reading.sites.signals), np.moveaxis(moments, -1, 0)
    diffuse = np.isinf(variance).any(axis=0)
    if reading.sites.log_density is signal(0):
        sd = np.sqrt(variance[0])
        found = np.stack(
            [mean[0], sd, *(mean[0] + special.ndtri(p) * np.where(diffuse, 0, sd) for p in _LEVELS)]
        )
        found[:, diffuse] = np.array([np.nan, np.inf, -np.inf, np.nan, np.inf])[:, None]
        return found
    variance, cov = np.where(diffuse, 0.0, variance), np.zeros((diffuse.size, q, q))
    for site, members in enumerate(site_signals(q)):
        a, b = members[0], members[-1]
        cov[:, a, b] = cov[:, b, a] = (
            variance[a] * (1 + 1e-9) if a == b else (variance[site] - variance[a] - variance[b]) / 2
        )
    signals = (
        mean[:q, :, None]
        + np.moveaxis(covariance.root(cov) @ normal_points(q, _NORMAL_POINTS).T, 1, 0)
        if q
        else ()
    )
    return np.where(diffuse, np.nan, _statistics(_expression(reading, signals, coefficients, part)))


def _variables(
    space: StateSpace, filtering: Filtering, summary: Array, coefficients: Array, exact: bool
) -> dict[str, Array]:
    """Return the statistics of each variable. `summary` is by term, in the schedule's order."""
    out: dict[str, Array] = {}
    place = np.argsort(space.term_order)
    for reading in filtering.readings:
        source = reading.sites.source
        whole = out.setdefault(source.name, np.empty((len(STATISTICS), *source.data.shape)))
        for start in range(0, reading.sites.at.size, 256):
            part = slice(start, start + 256)
            found = summary[place[reading.terms[:, part]], 1:]
            if exact:
                statistics = _of_gaussian(reading, found, coefficients, part)
            else:
                statistics = _statistics(_expression(reading, found, coefficients, part))
            whole.reshape(len(STATISTICS), -1)[:, reading.sites.at[part]] = statistics
    return out


def _time_dim(space: StateSpace, count: int) -> tuple[str, Any]:
    """Return the name and the labels of time, from a variable that has this many time points."""
    snapshot = space.snapshot
    own = [snapshot.dims[x][axis] for x, axis in space.time_axes.items() if x in snapshot.dims]
    for dim in (*own, *(dim for dims in snapshot.dims.values() for dim in dims)):
        if dim is not None and snapshot.lengths[dim] == count:
            return dim, snapshot.labels(dim)
    return "time_point", np.arange(count)


def _method(
    space: StateSpace, method: Method | str, learning: bool
) -> Bootstrap | Guided | Auxiliary | None:
    """Return the particle filter to run, or None for the Kalman filter."""
    chosen = resolve(method, space.gaussian)
    exact = space.gaussian and space.packed.program.density.signals == 1 and not learning
    if isinstance(chosen, Bootstrap) or (isinstance(chosen, Guided | Auxiliary) and not learning):
        return chosen
    if exact and (is_auto(method) or not hasattr(chosen, "n_particles")):
        return None
    if is_auto(method):
        return Bootstrap(_PARTICLES) if learning or space.nonlinear else Guided(_PARTICLES)
    choices = "'bootstrap'" if learning else "'bootstrap', 'guided' or 'auxiliary'"
    raise ValueError(f"ssm.filter cannot use {chosen!r} here. Its method is 'auto', or {choices}.")


def _known(space: StateSpace, params: Any, learn: list[str]) -> Point:
    """Return the hyperparameters that are not learned: the given point, or a posterior's mean."""
    if unknown := [x for x in learn if x not in space.hyperparameters]:
        raise ModelError(
            f"`learn` has {listed(unknown)}. Choose from {listed(space.hyperparameters)}."
        )
    parameters = Parameters(space)
    if (draws := parameters.draws(params)) is not None:
        params = {name: x.mean(axis=0) for name, x in draws[0].items()}
    if groups_of(params) is not None:
        point = parameters.single(params)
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
        By default, every latent and every Deterministic that is elementwise in the latents.
    lag : int
        For fixed-lag smoothing. The cost grows in proportion.
    learn : list of str, optional
        Hyperparameters to learn on the way, starting from their priors (the Liu-West filter).
    model, latents, random_seed
        See `marginalize`.
    method : str or method
        "bootstrap", "guided", "auxiliary" or such an object. "auto" is the exact Kalman filter for
        Gaussian observations, and otherwise the guided filter with 10,000 particles.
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
    if not isinstance(lag, numbers.Integral) or int(lag) < 0:
        raise ValueError(f"`lag` must be a whole number of at least 0, not {lag!r}.")
    learned = [getattr(x, "name", x) for x in ([learn] if isinstance(learn, str) else learn or ())]
    plain, rng = recognise(model, latents), generator(random_seed)
    point, chosen = _known(plain, params, learned), _method(plain, method, bool(learned))
    names = [x for x in kept_names(plain, var_names) if x not in plain.predictive]
    wanted = Wanted(names, var_names is not None, lag, bool(learned), joint=chosen is None)
    space = build(plain.snapshot, plain.latents, (), wanted)
    filtering, program = space.filtering, space.program
    assert filtering is not None
    estimator = Estimator.of(space, chosen) if chosen else None
    kept = min(chosen.n_particles, max(_KEPT // program.total.sites, _LEAST_KEPT)) if chosen else 2
    inputs, values = space.inputs_at(space.initial_point() | point), {}
    with progress(progressbar, "Filtering") as advance:
        if chosen and learned:
            summary, values, efficiency = liu_west(space, point, chosen, kept, rng, advance)
        else:
            job = estimator.tuned(inputs).job(rng) if estimator else space.kalman_job()
            outcome = program.run(inputs, job, summary=1 + kept)
            if outcome.status:
                raise Estimator(space, chosen or resolve(method, True)).failure(
                    outcome.status, point
                )
            summary, efficiency = outcome.summary, outcome.report[:, 1].min() if chosen else 1.0
        summary = summary[:: program.total.sites // space.term_order.size]
        coefficients = tables.coefficients(program.indices, inputs)
        variables = _variables(space, filtering, summary, coefficients, exact=chosen is None)

    group = results.dataset(space.snapshot, variables, {"statistic": STATISTICS})
    ticks, tick = np.unique(filtering.clock[space.term_order], return_inverse=True)
    dim, labels = _time_dim(space, ticks.size)
    over_time = {
        "log_predictive": xr.DataArray(np.bincount(tick, summary[:, 0]), {dim: labels}, dim)
    }
    for name, x in values.items():
        leading = {"statistic": STATISTICS, dim: labels}
        over_time[name] = results.dataset(
            space.snapshot, {name: _statistics(np.moveaxis(x, 1, -1))}, leading
        )[name]
    if chosen and efficiency * chosen.n_particles < 10:
        warn(
            f"The filter's effective size fell to {efficiency * chosen.n_particles:.1f}, "
            "so it is off around that time. Use more particles, or method='guided'."
        )
    attrs = {"method": repr(chosen) if chosen else "Kalman", "lag": lag, "efficiency": efficiency}
    return results.assemble(
        space.snapshot, {"filtered": group.assign(over_time).assign_attrs(attrs)}
    )
