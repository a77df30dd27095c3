"""The mode of the latents, by Newton's method with damping and a line search."""

import math

from ..._arrays import Array
from ..compile.jit import routine
from ..numerics.vectors import assign, fill
from ..system.statuses import INVALID_DENSITY, NO_MODE, OK
from ..system.tables import all_finite
from .elimination import eliminate
from .expansion import expand
from .paths import draw
from .structures import GraphProblem, PathLanes, Proposal, Quadratic

#: From far above, each step lowers the log of a rate by about 1. Damped steps are shorter still.
_MOST_STEPS, _HALVINGS = 300, 40
#: Tried in turn until the model has a maximum. From 1 on that is certain, but for rounding.
_DAMPINGS = (0.0, 0.01, 0.25, 1.0, 4.0)
#: A step with a squared length in sds below this is taken on trust: its gain is lost in rounding.
_SHORT = 1e-5
#: The squared distance from the mode, in sds, at which a value and its gradient have all their
#: digits, and that at which a proposal is as good as any.
PRECISE, ROUGH = 1e-14, 1e-2


@routine
def _has_derivatives(problem: GraphProblem, path: PathLanes, Q: Quadratic) -> bool:
    """Fill in Taylor's model at a path, and return whether it is finite."""
    expand(problem, path.values, Q)
    return all_finite(Q.slope) and all_finite(Q.curvature)


@routine
def _start(problem: GraphProblem, guess: Array, Q: Quadratic, C: Proposal, path: PathLanes) -> bool:
    """Do that at a guess. If its constant is not 1, only its shocks count.

    Nor do its nodes count if they leave the support, as a mean plus a smaller dispersion may.
    """
    if guess[0] == 1.0:
        assign(path.values.reshape(-1), guess)
        if _has_derivatives(problem, path, Q):
            return True
    fill(C.pivot, 1.0)  # with rows of 0, a chain that leaves each shock at its centre
    draw(problem, guess, C, 0.0, path)
    return _has_derivatives(problem, path, Q)


@routine
def find_mode(
    problem: GraphProblem,
    guess: Array,
    tolerance: float,
    Q: Quadratic,
    C: Proposal,
    path: PathLanes,
) -> tuple[int, float]:
    """Fill in Taylor's model at the mode, and its chain. Return the status and its maximum.

    The guess may be the mode for other hyperparameters, whose nodes no longer obey their
    definitions. The first step mends that, and so starts from all that the guess knows.
    """
    if not _start(problem, guess, Q, C, path):
        return INVALID_DENSITY, -math.inf
    height = -math.inf
    last_length = math.inf
    for number in range(_MOST_STEPS):
        if number and not _has_derivatives(problem, path, Q):
            return INVALID_DENSITY, -math.inf
        maximum = length = damping = math.nan
        for damping in _DAMPINGS:
            maximum, length = eliminate(problem, Q, damping, C)
            if math.isfinite(maximum):
                break
        if not math.isfinite(maximum):
            break
        # Near the mode each step squares the distance, so what is left after a short one is noise.
        is_near = length < tolerance or (last_length**2 < tolerance and length < _SHORT)
        if number and is_near:
            return (NO_MODE, -math.inf) if damping else (OK, maximum)
        # Convergence is quadratic only after a Newton step. The first and any damped ones are none.
        last_length = length if number and not damping else math.inf

        if not number:
            draw(problem, Q.centre, C, 0.0, path)
            height = path.log_density[0] if math.isfinite(path.log_density[0]) else -math.inf
        step = 1.0
        for _ in range(_HALVINGS):
            draw(problem, Q.centre, C, step, path)
            found = path.log_density[0]
            if math.isfinite(found) and (found >= height or length * step < _SHORT):
                break
            step *= 0.5
        if not math.isfinite(path.log_density[0]):
            return INVALID_DENSITY, -math.inf
        height = path.log_density[0]
    return NO_MODE, -math.inf
