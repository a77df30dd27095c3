"""Draws of the future of an extended model.

Each path of the latents is continued, after it has been drawn if none is at hand. If the latents
hide part of their state, the extended model is recognised and smoothed as a whole.
"""

import json
import math

import numpy as np

from ..._compat import groups_of
from ..._engines.interface.plan import Purpose, Task
from ..._engines.planning.planner import Planner
from ..._errors import NotMarginalised, warn
from ..._graph.lock import LOCK
from ..._methods import Method
from ..._recognition.partition import Partition
from ..._resizing.future_latents import FutureLatents
from ..._resizing.future_model import FutureModel
from ..._results import arviz_groups
from ..._results.derived import evenly_spaced, is_one_point, store, take_draws
from ..._results.user_params import UserParams, names_held
from ..._runtime import memory
from ..._types import Draws, Groups, Labels, Layout, Params
from ..smoothing.paths import latents_for, points_in
from .future_observations import FutureObservations

#: The draws of a forecast from one point, as many as the other verbs make.
_AT_A_POINT = 1000


def starting_draws(space: Partition, params: Params, draws: int | None) -> tuple[Draws, Layout]:
    """Return the hyperparameters, with the latents if `params` has them for this very model."""
    parameters = UserParams(space)
    given, (chains, length) = parameters.draws_or_point(params)
    posterior = (groups_of(params) or {}).get("posterior")
    draws = draws or (_AT_A_POINT if posterior is None else length)
    if posterior is not None:
        is_own = posterior.attrs.get(arviz_groups.FINGERPRINT) == space.fingerprint
        has_paths = is_own and all(x in posterior for x in space.latents)
        # At one point, fresh paths are cheap, and better than repeated ones.
        if has_paths and (draws <= length or not is_one_point(given)):
            given, _ = parameters.in_posterior(posterior, space.latents)
    if draws != length:
        picked = evenly_spaced(length, draws) + length * np.arange(chains)[:, None]
        given = take_draws(given, picked.ravel())
    return given, Layout(chains, draws)


def _check_finite(values: Draws) -> None:
    """Warn of the last variable that is not finite in all draws."""
    for name, x in reversed(values.items()):
        if lost := int((~np.isfinite(x)).reshape(len(x), -1).any(axis=1).sum()):
            warn(
                f"'{name}' overflows or leaves its range in {lost} of {len(x)} draws, which hold "
                "NaN or infinity there. Check the future `data`, use quantiles, or forecast fewer "
                "steps."
            )
            return


def _groups(extension: FutureModel, values: Draws, layout: Layout) -> Groups:
    """Return the groups of a forecast. A time without labels counts on from its past."""
    snapshot = extension.snapshot
    labels: dict[str, Labels] = dict(extension.coords)
    times = {}
    for name, x in values.items():
        for axis, cut in enumerate(extension.future[name]):
            if cut.start:
                dim = snapshot.dim_name(name, axis)
                times[dim] = x.shape[1 + axis]
                labels.setdefault(dim, cut.start + np.arange(times[dim]))
    draws = arviz_groups.by_chain(values, layout)
    leading = arviz_groups.sample_dims(layout)
    return {
        "predictions": arviz_groups.dataset(
            snapshot, draws, leading, labels, time_dims=json.dumps(times)
        ),
        "predictions_constant_data": arviz_groups.dataset(snapshot, extension.data, {}, labels),
    }


def _continuation(space: Partition, extension: FutureModel) -> FutureLatents | None:
    """Return what continues paths of the latents, if those determine the future."""
    shapes = {x: space.snapshot.shape(x) for x in space.latents}
    try:
        continuation = FutureLatents(extension.snapshot, shapes, space.hyperparameters)
    except NotMarginalised:  # some latent is known by its density only
        return None
    return continuation if continuation.is_determined else None


def _with_latents(
    planner: Planner,
    task: Task,
    draws: Draws,
    count: int,
    rng: np.random.Generator,
    progressbar: bool,
) -> Draws:
    """Return the draws together with all that a task does not hold."""
    plan = planner.plan(task._replace(points=points_in(draws, count)))
    return plan.run(lambda engine: latents_for(engine, draws, count, rng, progressbar))


def forecast_form(planner: Planner, method: Method | str, params: Params) -> tuple[Partition, Task]:
    """Return the roles of the variables in a forecast, and the task that draws its latents.

    Random effects have no future, and count as hyperparameters. The series in a result go on.
    """
    held = {*planner.effects, *(() if groups_of(params) else names_held(params))}
    task = Task(Purpose.SMOOTHING, method, held, params)
    series = planner.holding(held)
    return series.plan(task).first.form, task


def _starts(
    planner: Planner,
    space: Partition,
    task: Task,
    draws: int | None,
    rng: np.random.Generator,
    progressbar: bool,
) -> tuple[Draws, Layout]:
    """Do `starting_draws`, and first draw the random effects if `task.params` has none."""
    posterior = (groups_of(task.params) or {}).get("posterior", ())
    given = {*names_held(task.params), *posterior}
    if given.issuperset(planner.effects):
        return starting_draws(space, task.params, draws)
    task = task._replace(held={*task.held} - {x for x in planner.effects if x not in given})
    found, layout = starting_draws(planner.plan(task).first.form, task.params, draws)
    return _with_latents(planner, task, found, layout.total, rng, progressbar), layout


def predict(
    planner: Planner,
    space: Partition,
    task: Task,
    extension: FutureModel,
    count: int | None,
    rng: np.random.Generator,
    progressbar: bool = False,
) -> Groups:
    """Return the groups of a forecast with `count` draws in a chain, after `forecast_form`."""
    with LOCK:
        future = FutureObservations(extension, space.latents)
        continuation = _continuation(space, extension)
    draws, layout = _starts(planner, space, task, count, rng, progressbar)
    count = layout.total
    sizes = {k: np.broadcast_to(0, future.shapes[k])[x].size for k, x in extension.future.items()}
    memory.require(count, sizes)
    if continuation is None or not all(x in draws for x in space.latents):
        series = planner.holding(task.held)
        drawing = series if continuation else series.rebuilt(extension.snapshot)
        hyperparameters = {name: draws[name] for name in space.hyperparameters}
        draws = _with_latents(drawing, task, hyperparameters, count, rng, progressbar)

    values: Draws = {}
    step = max(1, memory.CHUNK // sum(map(math.prod, future.shapes.values())))
    for start in range(0, count, step):
        part = slice(start, min(start + step, count))
        own = take_draws(draws, part)
        if continuation is not None:
            own |= continuation(own, {x: own[x] for x in space.latents}, rng)
        store(values, count, part, future(own, part.stop - start, rng))
    _check_finite(values)
    return _groups(extension, values, layout)
