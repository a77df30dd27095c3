"""What a filter tells the user: the variables over time, or one-step-ahead residuals."""

from collections.abc import Callable

import numpy as np
import xarray as xr
from pytensor.graph import Variable
from scipy import special

from ..._arrays import Array
from ..._compat import groups_of
from ..._errors import ModelError, listed
from ..._kernels.dispatch.columns import EFFICIENCY_AFTER, LOG_PREDICTIVE, RESAMPLED
from ..._kernels.dispatch.roles import OBSERVED
from ..._methods import Method
from ..._recognition.lowering.filter_probes import ProbeRequest, no_residuals
from ..._recognition.model.logp import randomised_cdf, standardised
from ..._recognition.model.missing import restored
from ..._recognition.model.snapshot import Observed, Snapshot
from ..._recognition.state_space import StateSpace
from ..._results import arviz_groups
from ..._results.derived import kept_names, names_in
from ..._results.user_params import UserParams
from ..._runtime.progress import progress
from ..._types import Groups, Labels, Names, Params, Point
from . import summed_cdf
from .choose_filter import Filtered, run_filter
from .summaries import STATISTICS, particles, statistics, summarised

#: Particles over which a distribution function is averaged. That is done for every observation.
_KEPT_FOR_RESIDUALS = 2000
#: The nearest that a probability can be to 1, so that a residual stays finite.
_EDGE = 2.0**-53


def _known(space: StateSpace, params: Params, learn: list[str]) -> Point:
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


def _reported(space: StateSpace, whole: Snapshot, var_names: Names | None) -> list[str]:
    """Return the variables to filter. One that holds gaps is refused if the user names it."""
    names = [x for x in kept_names(space, var_names) if x not in space.predictive]
    with_gaps = [x for x in names if x not in whole.free and x not in whole.deterministics]
    if with_gaps and var_names is not None:
        raise ModelError(
            f"{listed(with_gaps)} cannot be filtered, as it holds gaps. Leave it out of "
            "`var_names`."
        )
    return [x for x in names if x not in with_gaps]


def _time_dim(space: StateSpace, count: int) -> tuple[str, Labels]:
    """Return the name and the labels of time, from a variable that has this many time points."""
    snapshot = space.snapshot
    of_latents = [
        snapshot.dims[x][axis] for x, axis in space.time_axes.items() if x in snapshot.dims
    ]
    of_any = [dim for dims in snapshot.dims.values() for dim in dims]
    for dim in (*of_latents, *of_any):
        if dim is not None and snapshot.lengths[dim] == count:
            return dim, arviz_groups.storable(snapshot.labels(dim))
    return "time_point", np.arange(count)


def _over_time(done: Filtered, snapshot: Snapshot) -> dict[str, xr.DataArray]:
    """Return the log predictive density at each time, and any hyperparameters learned by then."""
    times, time_of_term = np.unique(done.space.clock, return_inverse=True)
    dim, labels = _time_dim(done.space, times.size)
    gains = np.bincount(time_of_term, done.summary[:, LOG_PREDICTIVE])
    variables = {"log_predictive": xr.DataArray(gains, {dim: labels}, dim)}
    leading = {"statistic": STATISTICS, dim: labels}
    for name, x in done.learned.items():
        values = {name: summarised(np.moveaxis(x, 1, -1))}
        variables[name] = arviz_groups.dataset(snapshot, values, leading)[name]
    return variables


def _importance(done: Filtered) -> xr.Dataset:
    """Return how even the weights were after the data of each time, in the worst group."""
    space = done.space
    assert space.filtering is not None
    times = np.unique(space.clock)
    dim, labels = _time_dim(space, times.size)
    due = space.filtering.due
    is_data = np.concatenate([np.full(x.at.size, x.role == OBSERVED) for x in space.batches])
    # A time without data has the weights that its other terms have met.
    counts = np.isin(due, times) & (is_data | ~np.isin(due, due[is_data]))
    place = np.searchsorted(times, due[counts])
    efficiency = np.full(times.size, np.nan)
    np.fmin.at(efficiency, place, np.minimum(done.summary[counts, EFFICIENCY_AFTER], 1.0))
    resampled = np.bincount(place, done.summary[counts, RESAMPLED], times.size) > 0
    variables = {"efficiency": (dim, efficiency), "resampled": (dim, resampled)}
    return xr.Dataset(variables, {dim: labels}, {"method": done.method})


def filter_groups(
    space: StateSpace,
    params: Params,
    var_names: Names | None,
    lag: int,
    learn: list[str],
    method: Method | str,
    rng: np.random.Generator,
    progressbar: bool,
) -> Groups:
    """Return the groups `filtered` and `importance`, given the arguments of `filter`."""
    point = _known(space, params, learn)
    whole = restored(space.snapshot)
    names = _reported(space, whole, var_names)
    wanted = ProbeRequest(names, strict=var_names is not None, lag=lag, learning=bool(learn))
    with progress(progressbar, "Filtering") as advance:
        done = run_filter(space, whole, wanted, point, method, rng, advance)
        variables = statistics(done)
    group = arviz_groups.dataset(whole, variables, {"statistic": STATISTICS})
    attrs = {"method": done.method, "lag": lag, "efficiency": done.efficiency}
    group = group.assign(_over_time(done, whole)).assign_attrs(attrs | arviz_groups.times(space))
    return {"filtered": group, "importance": _importance(done)}


def _cdf(name: str, x: Observed, rng: np.random.Generator) -> Variable:
    try:
        return randomised_cdf(x, rng.random(x.data.shape))
    except (NotImplementedError, TypeError):
        raise no_residuals(name) from None


def observed_series(space: StateSpace, whole: Snapshot) -> list[str]:
    """Return the observed variables that read a latent."""
    return [k for k, x in whole.observed.items() if whole.reads(x.dist) & {*space.latents}]


def normal_scores(
    whole: Snapshot,
    names: list[str],
    predict: Callable[[ProbeRequest], Filtered],
    rng: np.random.Generator,
) -> tuple[dict[str, Array], str]:
    """Return the normal score of each observation's mean probability, and the method's name.

    `predict` gives the law of the probes that stand ahead of each observation.
    """
    # A Gaussian observation is reported as its standard score, which is linear in the latents.
    scores = {name: standardised(whole.observed[name]) for name in names}
    normal = {name: x for name, x in scores.items() if x is not None}
    summed = {
        k: summed_cdf.SummedCdf(whole, k) for k in names if summed_cdf.suits(whole.observed[k])
    }
    others = [k for k in names if k not in normal and k not in summed]
    ahead = {k: {k: _cdf(k, whole.observed[k], rng)} for k in others}
    ahead |= {k: {k: x} for k, x in normal.items()} | {k: x.parameters for k, x in summed.items()}

    def mean_probability(name: str, values: Array) -> Array:
        return np.asarray((special.ndtr(values) if name in normal else values).mean(axis=-1))

    done = predict(ProbeRequest(ahead=ahead))
    found = statistics(done, mean_probability)
    residuals = {}
    for name in names:
        if name in summed:
            reported = {label: particles(done, label) for label in summed[name].parameters}
            mean = summed[name](reported, rng.random(whole.observed[name].data.shape))
        elif name in found:
            mean, sd, *_ = found[name]
        else:  # all its values are gaps
            continue
        if done.is_exact and name in normal:
            residuals[name] = mean / np.sqrt(1 + sd**2)
        else:
            residuals[name] = special.ndtri(np.clip(mean, _EDGE, 1 - _EDGE))
        residuals[name][~whole.observed[name].mask] = np.nan
    return residuals, done.method


def one_step_residuals(
    space: StateSpace,
    point: Point,
    var_names: Names | None,
    method: Method | str,
    rng: np.random.Generator,
    progressbar: bool,
) -> xr.Dataset:
    """Return the normal score of each observation, given all earlier ones."""
    whole = restored(space.snapshot)
    choices = observed_series(space, whole)
    names = choices if var_names is None else names_in(var_names)
    if unknown := [x for x in names if x not in choices]:
        raise ModelError(f"`var_names` has {listed(unknown)}. Choose from {listed(choices)}.")
    with progress(progressbar, "Filtering") as advance:

        def predict(wanted: ProbeRequest) -> Filtered:
            kept = _KEPT_FOR_RESIDUALS
            return run_filter(space, whole, wanted, point, method, rng, advance, kept)

        residuals, how = normal_scores(whole, names, predict, rng)
    attrs = {"method": how, "kind": "one_step"} | arviz_groups.times(space)
    return arviz_groups.dataset(whole, residuals, {}, None, **attrs)
