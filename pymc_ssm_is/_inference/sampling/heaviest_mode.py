"""Centre a target on the heaviest mode of the hyperparameters, and check the draws against all."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._engines.interface.chains import Chains
from ..._engines.interface.protocol import Engine, Target, Wishes
from ..._objective.curvature import first_inverse, scales
from ..._objective.optimise import Maximum, approach, maximise
from ..._objective.unconstrained import Unconstrained
from ..._recognition.partition import Partition
from ..._results.derived import evenly_spaced, take_draws
from ..modes.report import check_draws
from ..modes.search import MOST_MOVES, Mode, find_modes

#: With more hyperparameters than this, one ascent and its Hessian would rival the chains.
_MOST_HYPERPARAMETERS = 500
#: The target moves to a mode that is heavier by more than this on the log scale. A tie is none.
_HEAVIER = 0.1
#: So many draws tell the share of a mode to within a few in a hundred.
_CHECKED_DRAWS = 400


class Modes(NamedTuple):
    """The modes of a posterior, if it has several."""

    objective: Unconstrained[Partition]
    modes: list[Mode]

    def check(self, chains: Chains) -> None:
        """Warn unless the draws give each its weight."""
        count, length = chains.layout
        within = evenly_spaced(length, min(length, math.ceil(_CHECKED_DRAWS / count)))
        some = (length * np.arange(count)[:, None] + within).ravel().tolist()
        draws = np.array([self.objective.unconstrain(take_draws(chains.draws, i)) for i in some])
        check_draws(self.objective, self.modes, draws.reshape(count, within.size, -1))


@np.errstate(all="ignore")
def _search(engine: Engine, target: Target, known: Sequence[Mode] = ()) -> Modes | None:
    """Return the modes of a target, unless it has one alone, or no gradient."""
    found, rough = target.found, target.rough
    if rough is None or not 0 < target.form.size <= _MOST_HYPERPARAMETERS:
        return None
    objective = Unconstrained.for_sampling(target.form) if found is None else found.objective
    transformed = objective.transformed
    f = rough(None)
    if found is None:
        x = objective.unconstrain(target.start)
        value, gradient = f(x)
        if value == -np.inf:
            return None
        inverse = first_inverse(scales(f, x, gradient, transformed), transformed)
        x, inverse = approach(f, x, transformed, inverse)
    else:
        x, inverse = found.centre, found.covariance
    nowhere = np.zeros(x.size, dtype=bool)
    information = np.linalg.pinv(inverse, hermitian=True).astype(float)
    first = Maximum(x, np.nan, information, nowhere, True, nowhere)
    own, *others = find_modes(engine, objective, f, first, rough, known)
    others = [x for x in others if not x.top.boundary.any()]  # which have no Laplace mass
    if not others:
        return None
    top = maximise(rough(own.top.x), own.top.x, transformed, inverse, x)
    if top.converged and not top.boundary.any():
        return Modes(objective, [Mode(top), *others])
    return None


def heaviest_target(
    engine: Engine, wishes: Wishes, rng: np.random.Generator
) -> tuple[Target, Modes | None]:
    """Return the engine's target, which starts at the heaviest mode unless the user has a start."""
    target = engine.target(wishes, rng)
    found = _search(engine, target)
    for _ in range(0 if wishes.is_start_fixed else MOST_MOVES):
        if found is None:
            break
        heaviest = max(found.modes, key=lambda x: x.log_mass)
        if heaviest.log_mass < found.modes[0].log_mass + _HEAVIER:
            break
        target = engine.target(wishes._replace(start=found.objective.natural(heaviest.top.x)), rng)
        again = _search(engine, target, found.modes)
        if again is None:
            break
        found = again
    return target, found
