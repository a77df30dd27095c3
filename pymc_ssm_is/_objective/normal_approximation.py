"""A first idea of the posterior of the hyperparameters, from its mode and curvature."""

from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array
from .._recognition.partition import Partition
from .curvature import MOST_MEASURED
from .unconstrained import Unconstrained

#: A correlation matrix has lost all its digits with an eigenvalue below the first. One below the
#: second is more than differences of gradients can measure.
_SINGULAR, _UNMEASURED = 1e-12, 1e-6
#: A search that gains more than this in the log density of the priors was drawn by those.
_PRIORS_GAIN = 10.0


class NormalApproximation(NamedTuple):
    """A normal approximation to the posterior, on the unconstrained scale."""

    objective: Unconstrained[Any]
    centre: Array
    covariance: Array

    @property
    def root(self) -> Array:
        """The lower Cholesky factor. A *whitened* vector z stands for centre + root z."""
        return np.asarray(np.linalg.cholesky(self.covariance), dtype=float)

    def is_drawn_by_priors(self, start: Array) -> bool:
        """Return whether the search from a start may have been on its way into a funnel.

        The density of a centred hierarchy grows without bound as its sd shrinks, where it has no
        mass.
        """

        def gain(objective: Unconstrained[Any]) -> float:
            return objective.forward(self.centre)[1] - objective.forward(start)[1]

        if (whole := gain(self.objective)) <= _PRIORS_GAIN:
            return False
        other_data = Unconstrained(self.objective.space, with_priors=False, standardised=True)
        return whole - gain(other_data) > _PRIORS_GAIN

    def is_in_a_funnel(self, start: Array) -> bool:
        """Return whether it has got there. The members are then tied by their prior alone."""
        sds = np.sqrt(self.covariance.diagonal())
        least = np.linalg.eigvalsh(self.covariance / sds / sds[:, None]).min(initial=1.0)
        return bool(least < (_UNMEASURED if self.is_drawn_by_priors(start) else _SINGULAR))

    def points(self, count: int, rng: np.random.Generator) -> Array:
        variances = self.covariance.diagonal()
        if variances.size > MOST_MEASURED and np.count_nonzero(self.covariance) == variances.size:
            return rng.normal(self.centre, np.sqrt(variances), (count, variances.size))
        return rng.multivariate_normal(self.centre, self.covariance, count, method="eigh")

    def inputs(self, x: Array) -> Array:
        """Return the kernel's inputs at an unconstrained point."""
        space: Partition = self.objective.space
        return space.inputs_at(self.objective.natural(x))
