"""A first idea of the posterior of the hyperparameters, from its mode and curvature."""

from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array
from .._recognition.partition import Partition
from .unconstrained import Unconstrained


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
