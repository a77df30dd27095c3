"""A first look at the posterior of the hyperparameters, by which searches are centred."""

from functools import partial
from typing import Any

import numpy as np

from ..._arrays import Array
from ..._methods import Laplace, Method
from ..._objective.curvature import positive_inverse
from ..._objective.normal_approximation import NormalApproximation
from ..._objective.optimise import climb
from ..._objective.unconstrained import Unconstrained
from ..._recognition.state_space import StateSpace
from ..._types import Point
from ..interface.protocol import Likelihood
from .estimator import Estimator
from .fixed_seed import FixedSeedLikelihood

#: Beyond this many hyperparameters a search for the mode would cost as much as the sampling.
_MOST_HYPERPARAMETERS = 100
#: With no more hyperparameters than this, and operations in a filter pass, such a search takes a
#: fraction of a second.
_FEW_HYPERPARAMETERS, _FEW_OPERATIONS = 10, 100_000


def approximate_posterior(
    space: StateSpace, point: Point, method: Method
) -> NormalApproximation | None:
    """Approximate the posterior at its mode, or return None if that is not to be had cheaply."""
    if space.particle_only:
        return None
    objective = Unconstrained.for_sampling(space).taped()
    likelihood = FixedSeedLikelihood(Estimator(space, method), 0)
    return around_mode(objective, likelihood, objective.unconstrain(point))


def around_mode(
    objective: Unconstrained[Any], likelihood: Likelihood, start: Array
) -> NormalApproximation | None:
    """Do the same for any likelihood, from an unconstrained start."""
    if start.size > _MOST_HYPERPARAMETERS:
        return None
    value, _ = objective.plus(likelihood.function(), start)
    if not np.isfinite(value):
        return None
    top = climb(
        partial(objective.plus, likelihood.function(warm=True)), start, objective.transformed
    )
    if not top.converged or top.boundary.any():
        return None
    found = NormalApproximation(objective, top.x, positive_inverse(top.information))
    return None if found.is_in_a_funnel(start) else found


def centred(space: StateSpace) -> StateSpace:
    """Return a small model with its searches starting from the mode at the posterior's centre."""
    if not 0 < space.size <= _FEW_HYPERPARAMETERS:
        return space
    operations = sum(x.shocks * x.m**2 for x in space.program.sizes)
    if operations >= _FEW_OPERATIONS or space.gaussian or not space.is_continuous:
        return space
    found = approximate_posterior(space, space.initial_point(), Laplace())
    return space if found is None else space.starting_from(found.inputs(found.centre))
