"""A forecast of a model whose own graph is extended by some steps.

Each path of the latents is continued, after it has been drawn if none is at hand. If the latents
hide part of their state, the extended model is recognised and smoothed as a whole.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..._compat import groups_of
from ..._engines.interface.plan import Purpose, Task
from ..._engines.planning.planner import Planner
from ..._errors import ModelError, listed
from ..._graph.lock import LOCK
from ..._methods import Method
from ..._recognition.model.snapshot import Snapshot
from ..._resizing.future_model import extend, pointing_to_future
from ..._results.user_params import names_held
from ..._runtime import memory
from ..._types import Draws, Groups, Labels, Params, Shape
from .continuation import Continuation
from .future_draws import predictions, predictor
from .future_observations import FutureObservations
from .past_draws import starting_draws, with_latents


class Steps(NamedTuple):
    """How far to go, as the arguments of `forecast` say."""

    steps: int | None
    coords: Mapping[str, Labels]
    data: Mapping[str, ArrayLike]


def _padded(values: np.ndarray, shape: Shape) -> np.ndarray:
    """Return values with zeros after them, so that their last axes have this shape."""
    whole = np.zeros((*values.shape[: values.ndim - len(shape)], *shape), values.dtype)
    whole[tuple(map(slice, values.shape))] = values
    return whole


def forecast_by_steps(
    planner: Planner,
    snapshot: Snapshot,
    params: Params,
    steps: Steps,
    count: int | None,
    var_names: list[str] | None,
    method: Method | str,
    rng: np.random.Generator,
    progressbar: bool = False,
) -> Groups:
    """Return the groups of a forecast with `count` draws in a chain.

    `snapshot` is that of the planner's model, with its gaps restored and its data as constants.
    """
    # Random effects have no future, and count as hyperparameters. The series in a result go on.
    held = {*planner.effects, *(() if groups_of(params) else names_held(params))}
    task = Task(Purpose.SMOOTHING, method, held, params)
    series = planner.holding(held)
    space = series.plan(task).first.form
    with LOCK, pointing_to_future():
        extension = extend(space, snapshot, *steps, var_names)
        future = FutureObservations(extension)
        if future.undetermined:
            raise ModelError(f"The data of {listed(future.undetermined)} do not tell its state.")
        shapes = {name: extension.snapshot.shape(name) for name in space.latents}
        is_past = {k: _padded(np.ones(snapshot.shape(k), bool), x) for k, x in shapes.items()}
        continuation = Continuation(extension.snapshot, is_past)
    draws, layout = starting_draws(planner, space, task, count, rng, progressbar)
    memory.require(layout.total, future.sizes)
    if continuation.undetermined or not all(x in draws for x in space.latents):
        drawing = series.rebuilt(extension.snapshot) if continuation.undetermined else series
        hyperparameters = {name: draws[name] for name in space.hyperparameters}
        with pointing_to_future():
            draws = with_latents(drawing, task, hyperparameters, layout.total, rng, progressbar)

    def completed(own: Draws, count: int, rng: np.random.Generator) -> Draws:
        if continuation.undetermined:
            return own
        return continuation(own | {k: _padded(own[k], x) for k, x in shapes.items()}, count, rng)

    values = predictor(future, completed).of(draws, layout.total, rng)
    return predictions(extension, values, layout)
