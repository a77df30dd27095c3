"""Tell when observations are so exact that the filter runs out of digits."""

import numpy as np

from ..._errors import listed
from ..._kernels.system.statuses import SINGULAR
from ..._recognition.state_space import StateSpace
from ..._types import Point
from ..likelihood.failures import describe_point
from ..likelihood.objective import Objective

#: Neighbours to try, and how far each unconstrained value moves: a step of a search or a chain.
_NEIGHBOURS, _REACH = 16, 0.5


def lack_of_precision(space: StateSpace, point: Point) -> str | None:
    """Return a message if rounding leaves points near this one without a likelihood.

    Such points would pass for impossible, and fence a search or a chain in. Only with Gaussian
    observations is rounding the sole cause of that status.
    """
    if not space.gaussian or not space.is_smooth or space.declined:
        return None
    objective = Objective(space, with_priors=False)
    x = objective.unconstrain(point)
    for move in np.random.default_rng(0).uniform(-_REACH, _REACH, (_NEIGHBOURS, x.size)):
        inputs, _ = objective.forward(x + move)
        if space.program.run(inputs).status == SINGULAR:
            return (
                f"Near {describe_point(point)}, the noise of {listed(space.observed)} is too small "
                f"beside {listed(space.latents)} for double precision. Raise the sd of that noise "
                "to 1e-5 of theirs or more, which changes the answer by a negligible amount."
            )
    return None
