"""From the initial point to the maximum of the likelihood, with the checks on both.

The Laplace approximation is cheap, and leads most of the way. The chosen method then takes over,
with its random numbers fixed.
"""

import functools
from typing import NamedTuple

import numpy as np

from ..._arrays import Array
from ..._errors import ModelError, warn
from ..._methods import Laplace, Method
from ..._ops.job import Job
from ..._runtime.seeds import seeds
from ..._types import Advance, Point
from ..diagnostics.multimodality import has_diverged
from ..diagnostics.precision import lack_of_precision
from ..likelihood import auto_method
from ..likelihood.curvature import Function, along, first_inverse, scales
from ..likelihood.estimator import Estimator
from ..likelihood.failures import at_initial_point, describe_point, failure
from ..likelihood.nearby import usable_start
from ..likelihood.nested import NestedLaplace
from ..likelihood.objective import Objective
from ..likelihood.optimise import Maximum, approach, highest, maximise, spikes

#: A scale above this may be a ratio of rounding errors, and is checked.
_WIDE = 1e6
#: Over this share of a true scale, the changes in f to both sides add up to 0.01 or more. Below a
#: fifth of that, the scale is not real.
_SHORT_STEP, _NO_CHANGE = 0.1, 2e-3
#: Two values of the objective are the same within this, plus this share for rounding.
_SAME, _ROUNDING = 1e-4, 1e-10
#: Each stage of the search begins at a point where an earlier one has just been.
_REMEMBERED = 8


class Found(NamedTuple):
    """The end of a search, with the likelihood that it maximised."""

    objective: Objective
    #: What was maximised, with its random numbers fixed, and where that began.
    function: Function
    start: Array
    top: Maximum
    point: Point
    log_likelihood: float
    estimator: Estimator
    job: Job
    #: How often the proposal was refitted there.
    rounds: int = 0


def _check_identified(
    objective: Objective, f: Function, x: Array, value: float, scale: Array
) -> None:
    """Refuse a hyperparameter on which the objective does not depend."""
    ignored = np.isinf(scale)
    if ignored.any():  # it may be that another's start hides it, as 0 does
        nudge = _SHORT_STEP * np.minimum(scale, 1.0) * np.cos(np.arange(x.size))
        _, gradient = f(x + nudge)
        ignored &= gradient == 0
    for i in np.flatnonzero(~objective.transformed & (scale > _WIDE) & np.isfinite(scale)).tolist():
        above, _ = f(along(x, i, _SHORT_STEP * scale[i]))
        below, _ = f(along(x, i, -_SHORT_STEP * scale[i]))
        if abs(above - value) + abs(below - value) < _NO_CHANGE:
            raise ModelError(
                f"The likelihood does not change with '{objective.owners[i]}', so it cannot be "
                "estimated. A diffuse level or slope does the job of an intercept or a trend: "
                "drop the latter, or give the process a finite init_sigma."
            )
    if ignored.any():
        raise ModelError(
            f"The objective does not depend on {objective.named(ignored)}, or on some elements "
            "of it, so it cannot be estimated. If it only sets another variable's prior, use "
            "objective='posterior' or ssm.sample, or name that variable in `latents`. Otherwise "
            "fix it at a value."
        )


def _start(objective: Objective, f: Function, start: Point) -> tuple[Array, Array]:
    """Return the initial point, or a usable one near it, with a guess of the covariance."""
    space = objective.space
    x = objective.unconstrain(start)
    if not np.isfinite(x).all():
        raise ModelError(
            f"{objective.named(~np.isfinite(x))} starts on the boundary of its range. Give "
            "`initvals` a value inside it."
        )
    x = usable_start(f, x)
    value, gradient = f(x)
    if not np.isfinite(value):
        if status := space.program.run(space.inputs_at(start)).status:
            raise at_initial_point(failure(space, status, start))
        raise at_initial_point(f"The objective is not finite at {describe_point(start)}.")
    scale = scales(f, x, gradient, objective.transformed)
    _check_identified(objective, f, x, value, scale)
    return x, first_inverse(scale, objective.transformed)


def _checked(objective: Objective, f: Function, top: Maximum) -> Maximum:
    """Warn if the search has not found a true maximum, and return what it has found."""
    if not top.converged:
        if message := lack_of_precision(objective.space, objective.natural(top.x)):
            raise ModelError(message)
        stopped = f"The optimiser stopped at {describe_point(objective.natural(top.x))}"
        if top.blocked.any():
            warn(
                f"{stopped}, next to values of {objective.named(top.blocked)} that have no "
                "likelihood, so this may be no maximum. Bound its prior, or use a link that keeps "
                "the observations' parameters in range."
            )
        else:
            warn(f"{stopped} without converging. Try other `initvals`, or objective='posterior'.")
    elif not objective.space.log_concave and (narrow := spikes(f, top)).any():
        warn(
            f"The maximum in {objective.named(narrow)} is a narrow spike of the approximation, as "
            "where the mode of the latents splits in two. Make outlying runs of data gaps, or use "
            "ssm.sample with method='guided'."
        )
        return top._replace(converged=False, blocked=narrow)
    return top


def _function(objective: Objective, job: Job, advance: Advance) -> Function:
    return _remembering(functools.partial(objective, job), advance)


def _remembering(f: Function, advance: Advance) -> Function:
    """Return a function that remembers its last few values."""

    @functools.lru_cache(maxsize=_REMEMBERED)
    def at(x: bytes) -> tuple[float, Array]:
        advance(1)
        return f(np.frombuffer(x).copy())

    return lambda x: at(x.tobytes())


def _nested_maximum(objective: Objective, start: Point, advance: Advance) -> Found:
    """Do `find_maximum` for a form that has an inner one."""
    space = objective.space
    nested = NestedLaplace(space)
    f = _remembering(functools.partial(nested.plus_rest, objective), advance)
    first, inverse = _start(objective, f, start)
    x, inverse = approach(f, first, objective.transformed, inverse)
    top = _checked(objective, f, maximise(f, x, objective.transformed, inverse, first))
    point = objective.natural(top.x)
    value = nested.value(top.x) + space.other_observations(point)
    estimator = Estimator(space, Laplace())
    return Found(objective, f, first, top, point, value, estimator, space.program.laplace)


def find_maximum(
    objective: Objective,
    method: Method | str,
    start: Point,
    rng: np.random.Generator,
    advance: Advance,
) -> Found:
    """Return the maximum of an objective, with a warning if it is doubtful."""
    space = objective.space
    if space.inner:
        return _nested_maximum(objective, start, advance)
    laplace = space.program.laplace
    transformed = objective.transformed
    (key,) = seeds(rng, 1)

    # Warm starts are faster, but may follow another mode of the latents than a cold one finds.
    for own in (objective.warm(), objective):
        f = _function(own, laplace, advance)
        first, inverse = _start(objective, f, start)
        x, inverse = approach(f, first, transformed, inverse)
        if not space.log_concave:
            x, inverse = highest(_function(objective, laplace, advance), x, transformed, inverse)

        inputs, _ = objective.forward(x)
        estimator = auto_method.for_maximising(space, method, inputs)
        job = estimator.job_for(key)
        if estimator.rounds or estimator.sets:
            f = _function(own, job, advance)
        top = maximise(f, x, transformed, inverse, first)

        inputs, rest = objective.forward(top.x)
        cold = estimator.run(inputs, job)
        if abs(cold.value + rest - top.value) < _SAME + _ROUNDING * abs(top.value):
            break

    point = objective.natural(top.x)
    value = estimator.checked(cold, point).value + space.other_observations(point)
    top = _checked(objective, f, top)
    if estimator.rounds and has_diverged(space, inputs, cold.value):
        top = top._replace(converged=False)
    return Found(
        objective, f, first, top, point, value, estimator, job, estimator.rounds_taken(cold)
    )
