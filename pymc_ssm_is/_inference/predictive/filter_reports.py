"""What a filter tells the user: the variables over time, or one-step-ahead residuals."""

from collections.abc import Callable
from functools import partial

import numpy as np
import xarray as xr
from pytensor.graph import Variable
from scipy import special

from ..._arrays import Array
from ..._compat import groups_of
from ..._engines.interface.filters import FILTERED_STATISTICS, Filter, Report
from ..._errors import ModelError, listed
from ..._recognition.lowering.filter_probes import ProbeRequest, no_residuals
from ..._recognition.model.logp import randomised_cdf, standardised
from ..._recognition.model.missing import restored
from ..._recognition.model.snapshot import Observed, Snapshot
from ..._recognition.partition import Partition
from ..._results import arviz_groups
from ..._results.derived import kept_names, names_in
from ..._results.user_params import UserParams
from ..._runtime.progress import progress
from ..._types import Groups, Labels, Names, Params, Point
from . import summed_cdf

#: The nearest that a probability can be to 1, so that a residual stays finite.
_EDGE = 2.0**-53


def _known(space: Partition, params: Params, learn: list[str]) -> Point:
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


def _reported(space: Partition, whole: Snapshot, var_names: Names | None) -> list[str]:
    """Return the variables to filter. One that holds gaps is refused if the user names it."""
    names = [x for x in kept_names(space, var_names) if x not in space.predictive]
    with_gaps = [x for x in names if x not in whole.free and x not in whole.deterministics]
    if with_gaps and var_names is not None:
        raise ModelError(
            f"{listed(with_gaps)} cannot be filtered, as it holds gaps. Leave it out of "
            "`var_names`."
        )
    return [x for x in names if x not in with_gaps]


def _time_dim(space: Partition, count: int) -> tuple[str, Labels]:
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


def _over_time(space: Partition, snapshot: Snapshot, done: Report) -> Groups:
    """Return what a filter reports by time: for the group `filtered`, and as `importance`."""
    log_predictive, efficiency, resampled, learned = done.over_time()
    dim, labels = _time_dim(space, log_predictive.size)
    filtered = xr.Dataset({"log_predictive": (dim, log_predictive)}, {dim: labels})
    leading = {"statistic": FILTERED_STATISTICS, dim: labels}
    filtered = filtered.assign(arviz_groups.dataset(snapshot, learned, leading).data_vars)
    variables = {"efficiency": (dim, efficiency), "resampled": (dim, resampled)}
    importance = xr.Dataset(variables, {dim: labels}, {"method": done.method})
    return {"filtered": filtered, "importance": importance}


def _is(regime: int, values: Array) -> Array:
    return np.where(np.round(values) == regime, 1.0, 0.0)


def filter_groups(
    engine: Filter,
    params: Params,
    var_names: Names | None,
    lag: int,
    learn: list[str],
    rng: np.random.Generator,
    progressbar: bool,
) -> Groups:
    """Return the groups `filtered` and `importance`, given the arguments of `filter`."""
    space = engine.form
    point = _known(space, params, learn)
    whole = restored(space.snapshot)
    names = _reported(space, whole, var_names)
    wanted = ProbeRequest(names, strict=var_names is not None, lag=lag, learning=bool(learn))
    with progress(progressbar, "Filtering") as advance:
        done = engine.filter(whole, wanted, point, rng, advance)
        variables = done.statistics()
    groups = _over_time(space, whole, done)
    group = arviz_groups.dataset(whole, variables, {"statistic": FILTERED_STATISTICS})
    chains = {k: x.chain.regimes for k, x in whole.free.items() if x.chain and k in variables}
    probabilities = {
        name: np.stack([done.mean(name, partial(_is, k)) for k in range(regimes)], axis=-1)
        for name, regimes in chains.items()
    }
    group = group.assign(arviz_groups.probabilities(whole, probabilities).data_vars)
    attrs = {"method": done.method, "lag": lag, "efficiency": done.efficiency}
    group = group.assign(groups["filtered"].data_vars).assign_attrs(
        attrs | arviz_groups.times(space)
    )
    return {"filtered": group, "importance": groups["importance"].assign_attrs(engine=engine.name)}


def _cdf(name: str, x: Observed, rng: np.random.Generator) -> Variable:
    try:
        return randomised_cdf(x, rng.random(x.data.shape))
    except (NotImplementedError, TypeError):
        raise no_residuals(name) from None


def observed_series(space: Partition, whole: Snapshot) -> list[str]:
    """Return the observed variables that read a latent."""
    return [k for k, x in whole.observed.items() if whole.reads(x.dist) & {*space.latents}]


def _normal_score(probability: Array) -> Array:
    return np.asarray(special.ndtri(np.clip(probability, _EDGE, 1 - _EDGE)))


def normal_scores(
    whole: Snapshot,
    names: list[str],
    predict: Callable[[ProbeRequest], Report],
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

    done = predict(ProbeRequest(ahead=ahead))
    exact = done.statistics() if done.is_exact and normal else {}
    residuals = {}
    for name in (x for x in names if whole.observed[x].mask.any()):
        if name in normal and name in exact:
            mean, sd, *_ = exact[name]
            residuals[name] = mean / np.sqrt(1 + sd**2)
        elif name in summed:
            reported = {label: done.values(label) for label in summed[name].parameters}
            uniforms = rng.random(whole.observed[name].data.shape)
            residuals[name] = _normal_score(summed[name](reported, uniforms))
        else:
            residuals[name] = _normal_score(
                done.mean(name, special.ndtr if name in normal else np.asarray)
            )
        residuals[name][~whole.observed[name].mask] = np.nan
    return residuals, done.method


def one_step_residuals(
    engine: Filter,
    point: Point,
    var_names: Names | None,
    rng: np.random.Generator,
    progressbar: bool,
) -> xr.Dataset:
    """Return the normal score of each observation, given all earlier ones."""
    space = engine.form
    whole = restored(space.snapshot)
    choices = observed_series(space, whole)
    names = choices if var_names is None else names_in(var_names)
    if unknown := [x for x in names if x not in choices]:
        raise ModelError(f"`var_names` has {listed(unknown)}. Choose from {listed(choices)}.")
    with progress(progressbar, "Filtering") as advance:
        predict = partial(engine.filter, whole, point=point, rng=rng, advance=advance)
        residuals, how = normal_scores(whole, names, predict, rng)
    attrs = {"method": how, "kind": "one_step"} | arviz_groups.times(space)
    return arviz_groups.dataset(whole, residuals, {}, None, **attrs)
