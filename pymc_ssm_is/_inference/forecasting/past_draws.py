"""The draws that a forecast starts from: those of a result, and whatever it lacks."""

import numpy as np

from ..._compat import groups_of
from ..._engines.interface.plan import Task
from ..._engines.planning.planner import Planner
from ..._recognition.partition import Partition
from ..._results.arviz_groups import is_drawn_for
from ..._results.derived import evenly_spaced, is_one_point, take_draws
from ..._results.user_params import UserParams, names_held
from ..._types import Draws, Layout, Params
from ..smoothing.paths import latents_for, points_in

#: The draws of a forecast from one point, as many as the other verbs make.
_AT_A_POINT = 1000


def _in_params(space: Partition, params: Params, draws: int | None) -> tuple[Draws, Layout]:
    """Return the hyperparameters, with the latents if `params` has them for this very model."""
    parameters = UserParams(space)
    given, (chains, length) = parameters.draws_or_point(params)
    posterior = (groups_of(params) or {}).get("posterior")
    draws = draws or (_AT_A_POINT if posterior is None else length)
    if posterior is not None:
        # Without a hyperparameter, it is of a release in which the model was another.
        is_whole = all(x in posterior for x in (*space.latents, *space.hyperparameters))
        has_paths = is_whole and is_drawn_for(space, params)
        # At one point, fresh paths are cheap, and better than repeated ones.
        if has_paths and (draws <= length or not is_one_point(given)):
            given, _ = parameters.in_posterior(posterior, space.latents)
    if draws != length:
        picked = evenly_spaced(length, draws) + length * np.arange(chains)[:, None]
        given = take_draws(given, picked.ravel())
    return given, Layout(chains, draws)


def with_latents(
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


def starting_draws(
    planner: Planner,
    space: Partition,
    task: Task,
    draws: int | None,
    rng: np.random.Generator,
    progressbar: bool,
) -> tuple[Draws, Layout]:
    """Return so many draws in a chain of the hyperparameters of `space`, and of any paths at hand.

    Random effects that `task.params` lacks are drawn first, and the latents with them.
    """
    posterior = (groups_of(task.params) or {}).get("posterior", ())
    given = {*names_held(task.params), *posterior}
    if given.issuperset(planner.effects):
        return _in_params(space, task.params, draws)
    task = task._replace(held={*task.held} - {x for x in planner.effects if x not in given})
    found, layout = _in_params(planner.plan(task).first.form, task.params, draws)
    return with_latents(planner, task, found, layout.total, rng, progressbar), layout
