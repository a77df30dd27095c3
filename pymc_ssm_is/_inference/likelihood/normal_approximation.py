"""A first idea of the posterior of the hyperparameters, from its mode and curvature."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Array
from ..._methods import EIS, Laplace
from ..._recognition.partition import Partition
from ..._recognition.state_space import StateSpace
from .curvature import positive_inverse
from .estimator import Estimator
from .objective import Objective
from .optimise import climb
from .unconstrained import Unconstrained

#: Beyond this many hyperparameters a search for the mode would cost as much as the sampling.
_MOST_HYPERPARAMETERS = 40
#: With no more hyperparameters than this, and operations in a filter pass, such a search takes a
#: fraction of a second.
_FEW_HYPERPARAMETERS, _FEW_OPERATIONS = 10, 100_000


class NormalApproximation(NamedTuple):
    """A normal approximation to the posterior, on the unconstrained scale."""

    objective: Unconstrained[Any]
    centre: Array
    covariance: Array

    @property
    def root(self) -> Array:
        """The lower Cholesky factor. A *whitened* vector z stands for centre + root z."""
        return np.asarray(np.linalg.cholesky(self.covariance), dtype=float)

    def points(self, count: int, rng: np.random.Generator) -> Array:
        return rng.multivariate_normal(self.centre, self.covariance, count, method="eigh")

    def inputs(self, x: Array) -> Array:
        """Return the kernel's inputs at an unconstrained point."""
        space: Partition = self.objective.space
        return space.inputs_at(self.objective.natural(x))


def approximate_posterior(
    objective: Objective, start: Array, rough: bool = False
) -> NormalApproximation | None:
    """Approximate the posterior at its mode, or return None if that is not to be had cheaply."""
    space = objective.space
    if space.particle_only or start.size > _MOST_HYPERPARAMETERS:
        return None
    job = Estimator(space, Laplace() if rough or space.is_general else EIS(0)).job_for(0)
    value, _ = objective(job, start)
    if not np.isfinite(value):
        return None
    top = climb(partial(objective.warm(), job), start, objective.transformed)
    if not top.converged or top.boundary.any():
        return None
    return NormalApproximation(objective, top.x, positive_inverse(top.information))


def centred(space: StateSpace) -> StateSpace:
    """Return a small model with its searches starting from the mode at the posterior's centre."""
    size = sum(np.size(x) for x in space.initial_point().values())
    if not 0 < size <= _FEW_HYPERPARAMETERS:
        return space
    operations = sum(x.shocks * x.m**2 for x in space.program.sizes)
    if operations >= _FEW_OPERATIONS or space.gaussian or not space.is_continuous:
        return space
    objective = Objective.for_sampling(space)
    start = objective.unconstrain(space.initial_point())
    found = approximate_posterior(objective, start, rough=True)
    return space if found is None else space.starting_from(found.inputs(found.centre))
