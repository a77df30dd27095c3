"""One path of the latents for each draw of the hyperparameters, which may all be equal."""

import numpy as np

from ..._errors import warn
from ..._methods import Method, is_auto
from ..._recognition.state_space import StateSpace
from ..._results.derived import DerivedVariables, take_draws
from ..._types import Draws
from ..diagnostics import degeneracy
from ..diagnostics.multimodality import check_modes
from ..likelihood import auto_method
from .at_point import weighted_paths
from .nested_paths import nested_draws, require_no_inner
from .per_draw import DrawnPaths, draw_paths, pilot_inputs

#: Choosing one of N paths by weight has a bias of the order of the variance of their mean weight.
#: The first is aimed at, and the second gets a warning.
_VARIANCE, _POOR_VARIANCE = 0.05, 0.5


def is_one_point(draws: Draws) -> bool:
    """Return whether all draws are equal, as those of a fit are."""
    return all((x == x[0]).all() for x in draws.values())


def for_each(
    space: StateSpace,
    method: Method | str,
    draws: Draws,
    count: int,
    derived: DerivedVariables,
    rng: np.random.Generator,
    progressbar: bool,
) -> tuple[DrawnPaths, Method]:
    """Return a path for each draw, and the method that served."""
    require_no_inner(space)
    groups = len(space.program.sizes)
    inputs = pilot_inputs(space, draws, count)
    given = auto_method.at_point(space, method, inputs[-1])
    chosen = auto_method.with_enough(given, inputs, _VARIANCE * groups, rng)
    if not is_auto(method) or space.particle_only:
        chosen = chosen.with_size(max(chosen.size, given.size))
    if not chosen.is_plain_filter:
        check_modes(space, inputs[-1])
    done = draw_paths(chosen, draws, count, derived, rng, progressbar=progressbar)
    variance = np.mean(np.nan_to_num(done.variances)) / groups
    if not degeneracy.check_share(chosen, done.lost) and variance > _POOR_VARIANCE:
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
    rng: np.random.Generator,
    progressbar: bool = False,
) -> Draws:
    """Return the draws together with all the latents."""
    derived = DerivedVariables(space, space.latents)
    derived.require_memory(count)
    if not is_one_point(draws):
        done, _ = for_each(space, method, draws, count, derived, rng, progressbar)
        return draws | done.values
    if space.inner:
        return nested_draws(space, take_draws(draws, 0), count, rng)[0]
    paths = weighted_paths(space, method, take_draws(draws, 0), count, derived, rng)
    paths.check()
    return paths.draws(count)


def evenly_spaced(size: int, count: int) -> np.ndarray:
    """Return `count` positions that cover `size` draws evenly, repeating them if need be."""
    return np.arange(count) * size // count
