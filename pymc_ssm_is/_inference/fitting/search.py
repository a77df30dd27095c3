"""From the initial point to the maximum of the likelihood, with the checks on both.

The Laplace approximation is cheap, and leads most of the way. The chosen method then takes over,
with its random numbers fixed. If a search over the priors finds a higher mode, both start again.
"""

import functools
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from ..._arrays import Array
from ..._engines.interface.protocol import Engine, Evaluation, Likelihood
from ..._errors import ModelError, NotMarginalised, at_initial_point, describe_point, warn
from ..._objective.curvature import along, first_inverse, scales
from ..._objective.nearby import usable_start
from ..._objective.optimise import Maximum, approach, maximise, refined, spikes
from ..._objective.unconstrained import Unconstrained
from ..._recognition.partition import Partition
from ..._runtime.seeds import seeds
from ..._types import Advance, Function, Point
from ..modes.report import check_estimate, differing
from ..modes.search import MOST_MOVES, find_modes
from .ignored import log_priors

#: A scale above this may be a ratio of rounding errors, and is checked.
_WIDE = 1e6
#: Over this share of a true scale, the changes in f to both sides add up to 0.01 or more. Below a
#: fifth of that, the scale is not real.
_SHORT_STEP, _NO_CHANGE = 0.1, 2e-3
#: Two values of the objective are the same within this, plus this share for rounding.
_SAME, _ROUNDING = 1e-4, 1e-10
#: The search moves to a mode that is higher by more than this. A tie is none.
_HIGHER = 0.01
#: Priors whose log densities differ by this tell two labellings apart, at odds of 20 to 1.
_DECISIVE = 3.0
#: Each stage of the search begins at a point where an earlier one has just been.
_REMEMBERED = 8


class Found(NamedTuple):
    """The end of a search, with the likelihood that it maximised."""

    engine: Engine
    objective: Unconstrained[Partition]
    #: What was maximised, with its random numbers fixed, and where that began.
    function: Function
    start: Array
    top: Maximum
    point: Point
    log_likelihood: float
    likelihood: Likelihood
    #: How often the proposal was refitted there.
    rounds: int


def _check_identified(
    objective: Unconstrained[Partition], f: Function, x: Array, value: float, scale: Array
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
    if (jumps := ignored & np.isin(objective.owners, objective.space.stepwise)).any():
        raise ModelError(
            f"The objective has no gradient in {objective.named(jumps)} for ssm.fit to follow. Use "
            "ssm.sample, or a smooth step such as pm.math.sigmoid."
        )
    if ignored.any():
        raise ModelError(
            f"The objective does not depend on {objective.named(ignored)}, or on some elements "
            "of it, so it cannot be estimated. If it only sets another variable's prior, name that "
            "variable in `latents`, or use objective='posterior' or ssm.sample. Otherwise fix it "
            "at a value."
        )


def _start(
    engine: Engine, objective: Unconstrained[Partition], f: Function, start: Point
) -> tuple[Array, Array]:
    """Return the initial point, or a usable one near it, with a guess of the covariance."""
    x = objective.unconstrain(start)
    if not np.isfinite(x).all():
        raise ModelError(
            f"{objective.named(~np.isfinite(x))} starts on the boundary of its range. Give "
            "`initvals` a value inside it."
        )
    x = usable_start(f, x)
    value, gradient = f(x)
    if not np.isfinite(value):
        cause = engine.failure(start) or f"The objective is not finite at {describe_point(start)}."
        raise at_initial_point(cause)
    scale = scales(f, x, gradient, objective.transformed)
    _check_identified(objective, f, x, value, scale)
    return x, first_inverse(scale, objective.transformed)


def _checked(
    engine: Engine, objective: Unconstrained[Partition], f: Function, top: Maximum
) -> Maximum:
    """Warn if the search has not found a true maximum, and return what it has found."""
    if not top.converged:
        if message := engine.lack_of_precision(objective.natural(top.x)):
            raise NotMarginalised(message)
        stopped = f"The optimiser stopped at {describe_point(objective.natural(top.x))}"
        if top.blocked.any():
            warn(
                f"{stopped}, next to values of {objective.named(top.blocked)} that have no "
                "likelihood, so this may be no maximum. Bound its prior, or use a link that keeps "
                "the observations' parameters in range."
            )
        elif engine.has_moves:
            warn(
                f"{stopped} without converging, as where a series has a mode for each path of a "
                "chain. Use ssm.sample."
            )
        else:
            warn(f"{stopped} without converging. Try other `initvals`, or objective='posterior'.")
    elif not engine.has_one_mode and (narrow := spikes(f, top)).any():
        warn(
            f"The maximum in {objective.named(narrow)} is a narrow spike of the approximation, as "
            "where the mode of the latents splits in two. Make outlying runs of data gaps, or use "
            "ssm.sample with method='guided'."
        )
        return top._replace(converged=False, blocked=narrow)
    return top


def _function(
    objective: Unconstrained[Partition], likelihood: Likelihood, warm: bool, advance: Advance
) -> Function:
    """Return the objective with this likelihood, as a function that keeps its last values."""
    of_inputs = likelihood.function(warm)

    @functools.lru_cache(maxsize=_REMEMBERED)
    def at(x: bytes) -> tuple[float, Array]:
        advance(1)
        return objective.plus(of_inputs, np.frombuffer(x).copy())

    return lambda x: at(x.tobytes())


class _Ascent(NamedTuple):
    """One way up: its function and start, its end, and the likelihood there from a cold start."""

    function: Function
    start: Array
    top: Maximum
    likelihood: Likelihood
    cold: Evaluation


def _ascend(
    engine: Engine, objective: Unconstrained[Partition], start: Point, key: int, advance: Advance
) -> _Ascent:
    """Climb to the nearest maximum, on the Laplace approximation and then on the method's own."""
    laplace, transformed = engine.laplace(), objective.transformed

    # Warm starts are faster, but may follow another mode of the latents than a cold one finds.
    for warm in (True, False):
        f = _function(objective, laplace, warm, advance)
        first, inverse = _start(engine, objective, f, start)
        x, inverse = approach(f, first, transformed, inverse)

        likelihood = engine.likelihood(objective.forward(x)[0], key)
        if not likelihood.is_laplace:
            x, inverse = refined(f, x, transformed, inverse, first)
            f = _function(objective, likelihood, warm, advance)
        top = maximise(f, x, transformed, inverse, first)

        inputs, rest = objective.forward(top.x)
        cold = likelihood.evaluation(inputs)
        if abs(cold.value + rest - top.value) < _SAME + _ROUNDING * abs(top.value):
            break
    return _Ascent(f, first, top, likelihood, cold)


def _highest(
    engine: Engine,
    objective: Unconstrained[Partition],
    ascent: _Ascent,
    named: Collection[str],
    key: int,
    advance: Advance,
) -> _Ascent:
    """Return the ascent to the highest mode, or to the one that `initvals` has chosen."""
    f = _function(objective, engine.laplace(), False, advance)
    modes = find_modes(engine, objective, f, ascent.top)
    for _ in range(MOST_MOVES):
        first, best = modes[0], max(modes, key=lambda x: x.top.value)
        has_moved = first.top.x is not ascent.top.x
        if not has_moved and best.top.value < first.top.value + _HIGHER:
            break
        if best is not first and {*named} & {*differing(objective, [first, best])}:
            break
        try:
            other = _ascend(engine, objective, objective.natural(best.top.x), key, advance)
        except ModelError:  # that point is degenerate, as where a regime holds a single value
            break
        if other.top.value < ascent.top.value:  # only the Laplace approximation was higher there
            return ascent
        ascent = other
        modes = find_modes(engine, objective, f, ascent.top, known=modes)
    chosen = modes[0]
    relabelled = [chosen, *(x for x in modes[1:] if x.symmetry == "labels")]
    if len(relabelled) > 1:  # the likelihood cannot choose among these, and so the priors do
        priors = np.array(
            [log_priors(objective.space, objective.natural(x.top.x)) for x in relabelled]
        )
        if not named and priors.max() > priors[0] + _DECISIVE:
            chosen = relabelled[priors.argmax()]
            ascent = _ascend(engine, objective, objective.natural(chosen.top.x), key, advance)
        own = priors[[x is chosen for x in relabelled]].item()
        ruled_out = {
            id(x) for x, prior in zip(relabelled, priors, strict=True) if prior < own - _DECISIVE
        }
        modes = [x for x in modes if id(x) not in ruled_out]
    check_estimate(objective, chosen, modes)
    return ascent


def find_maximum(
    engine: Engine,
    objective: Unconstrained[Partition],
    start: Point,
    named: Collection[str],
    rng: np.random.Generator,
    advance: Advance,
) -> Found:
    """Return the maximum of an objective, with a warning if it is doubtful.

    The user has given the start of the `named` hyperparameters.
    """
    (key,) = seeds(rng, 1)
    ascent = _ascend(engine, objective, start, key, advance)
    f, first, top, likelihood, cold = _highest(engine, objective, ascent, named, key, advance)

    point = objective.natural(top.x)
    rounds, is_sound = cold.check(point)
    top = _checked(engine, objective, f, top)
    top = top._replace(converged=top.converged and is_sound)
    value = cold.value + engine.form.other_observations(point)
    return Found(engine, objective, f, first, top, point, value, likelihood, rounds)
