"""Paths of the latents from an engine: at one point, or one for each of some draws."""

import math

import numpy as np

from ..._compat import groups_of
from ..._engines.interface.plan import Purpose, Task
from ..._engines.interface.protocol import STATISTICS, Engine
from ..._engines.planning.planner import Planner
from ..._methods import Method
from ..._recognition.partition import Partition
from ..._results import arviz_groups
from ..._results.derived import DerivedVariables, Reduction, is_one_point, names_in, take_draws
from ..._results.user_params import names_held
from ..._runtime.progress import progress
from ..._types import Draws, Groups, Layout, Names, Params, Point


def smooth_at(
    engine: Engine,
    point: Point,
    layout: Layout,
    var_names: Names | None,
    rng: np.random.Generator,
    progressbar: bool,
) -> Groups:
    """Return the groups `smoothed`, `importance` and, if there are to be draws, `posterior`."""
    space = engine.form
    derived = DerivedVariables(space, with_effects(space, var_names))
    derived.require_memory(layout.total)
    with progress(progressbar, "Drawing states") as advance:
        found = engine.smooth(point, layout.total, derived, rng, advance)
    statistics, draws, importance, exact = found
    groups = {"posterior": arviz_groups.posterior(space, draws, layout)} if layout.total else {}
    groups["smoothed"] = arviz_groups.dataset(
        space.snapshot, statistics, {"statistic": STATISTICS}, None, **arviz_groups.times(space)
    ).assign(arviz_groups.probabilities(space.snapshot, exact).data_vars)
    return groups | {"importance": importance.assign_attrs(engine=engine.name)}


def with_effects(space: Partition, var_names: Names | None) -> list[str] | None:
    """Return the variables to keep. Like a hyperparameter, a random effect is always among them."""
    return None if var_names is None else [*names_in(var_names), *space.effects]


def latents_for(
    engine: Engine, draws: Draws, count: int, rng: np.random.Generator, progressbar: bool = False
) -> Draws:
    """Return `count` draws of the engine's hyperparameters, together with all its latents."""
    draws = {name: draws[name] for name in engine.form.hyperparameters}
    derived = DerivedVariables(engine.form, engine.form.latents)
    derived.require_memory(count)
    if is_one_point(draws):
        return engine.draws_at(take_draws(draws, 0), count, derived, rng)
    return draws | engine.paths(draws, count, derived, rng, progressbar).values


def reduced(
    engine: Engine,
    draws: Draws,
    count: int,
    reduction: Reduction,
    rng: np.random.Generator,
    progressbar: bool = False,
) -> Draws:
    """Return a function of `latents_for`, without keeping the paths where the engine need not."""
    own = {name: draws[name] for name in engine.form.hyperparameters}
    if is_one_point(own) or not engine.form.latents:
        return reduction.of(draws | latents_for(engine, own, count, rng), count, rng)
    return engine.paths(draws, count, reduction, rng, progressbar).values


def points_in(draws: Draws, count: int) -> int:
    """Return how many points an engine is to expect among some draws."""
    return 1 if is_one_point(draws) else count


def task_for(planner: Planner, purpose: Purpose, method: Method | str, params: Params) -> Task:
    """Return the task for a dict or a result. What that holds is not integrated out."""
    task = Task(purpose, method, names_held(params), params)
    posterior = (groups_of(params) or {}).get("posterior")
    if posterior is None:
        return task
    if purpose is Purpose.LEAVING_OUT:  # their draws serve as those of hyperparameters do
        drawn = [x for x in planner.scaling_effects if x in posterior]
        task = task._replace(held={*task.held, *drawn})
    held = [x for x in planner.form.hyperparameters if x in task.held]
    leading = [x for x in ("chain", "draw") if x in posterior.dims]
    varies = any((posterior[x] != posterior[x].isel(dict.fromkeys(leading, 0))).any() for x in held)
    return task._replace(points=math.prod(posterior.sizes[x] for x in leading) if varies else 1)
