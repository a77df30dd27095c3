"""One path of the latents for each draw of the hyperparameters, which may all be equal."""

from typing import Any

import numpy as np

from .._errors import warn
from .._methods import Method, is_auto
from .._recognition.state_space import StateSpace
from . import lost_state, pilot
from .at_point import weighted_paths
from .derived import Derived, Draws, taken
from .modes import check_modes
from .per_draw import Completed, complete, spread_inputs

#: Choosing one of N paths by weight has a bias of the order of the variance of their mean weight.
_VARIANCE, _POOR_VARIANCE = 0.05, 0.5


def is_one_point(draws: Draws) -> bool:
    return all((x == x[0]).all() for x in draws.values())


def for_each(
    space: StateSpace,
    method: Method | str,
    draws: Draws,
    count: int,
    derived: Derived,
    rng: Any,
    progressbar: object,
) -> tuple[Completed, Method]:
    """Return a path for each draw, and the method that served."""
    groups, inputs = len(space.program.sizes), spread_inputs(space, draws, count)
    given = pilot.at_point(space, method, inputs[-1])
    chosen = pilot.with_enough(given, inputs, _VARIANCE * groups, rng)
    if not is_auto(method) or space.nonlinear:
        chosen = chosen.with_size(max(chosen.size, given.size))
    if not chosen.is_plain_filter:
        check_modes(space, inputs[-1])
    done = complete(chosen, draws, count, derived, rng, progressbar=progressbar)
    variance = np.mean(np.nan_to_num(done.variances)) / groups
    if not lost_state.check_share(chosen, done.lost) and variance > _POOR_VARIANCE:
        warn(
            f"Each path was chosen from an effective sample of about {1 / variance:.0f}, so the "
            "latents may be off. Try a method with more particles."
        )
    return done, chosen.method


def latents_for(
    space: StateSpace,
    method: Method | str,
    draws: Draws,
    count: int,
    rng: Any,
    progressbar: object = False,
) -> Draws:
    """Return the draws together with all the latents."""
    derived = Derived(space, space.latents)
    derived.require_memory(count)
    if not is_one_point(draws):
        return draws | for_each(space, method, draws, count, derived, rng, progressbar)[0].values
    paths = weighted_paths(space, method, taken(draws, 0), count, derived, rng)
    paths.check()
    return paths.draws(count)


def spread(size: int, count: int) -> np.ndarray:
    """Return `count` positions that cover `size` draws evenly, repeating them if need be."""
    return np.arange(count) * size // count
