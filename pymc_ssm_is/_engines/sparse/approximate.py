"""The log posterior of the hyperparameters, with Gaussian sites for the density of the data."""

import numpy as np

from ..._arrays import Array
from ..._kernels.numerics.lanes import WIDTH
from ..._kernels.precision.cholesky import MOST_LOSS
from ..._kernels.precision.structures import QuadratureRule
from ..._objective.unconstrained import Unconstrained
from ..._ops.precision_program import Workspace
from ..._recognition.sparse_space import SparseSpace


def log_likelihoods(workspace: Workspace, inputs: Array) -> Array:
    """Solve for up to WIDTH points (points, inputs). A point without a solution gets -inf."""
    workspace.load(inputs)
    values = workspace.solve()
    is_sound = workspace.gaussian.F.loss[0, : len(inputs)] < MOST_LOSS
    return np.where(is_sound & np.isfinite(values), values, -np.inf)


class ApproximatePosterior:
    """A function of the unconstrained vector, for one thread. It returns a value and a gradient."""

    def __init__(self, objective: Unconstrained[SparseSpace], quadrature: QuadratureRule) -> None:
        self.objective = objective.taped()
        self.workspace = Workspace(objective.space.in_lanes, quadrature)

    def _likelihood(self, inputs: Array) -> tuple[float, Array]:
        (value,) = log_likelihoods(self.workspace, inputs[None])
        return value, self.workspace.gradient()[0]

    def likelihoods(self, inputs: Array) -> tuple[Array, Array]:
        """Return the log-likelihoods at inputs (points, inputs), and their gradients."""
        values, gradients = np.empty(len(inputs)), np.empty(inputs.shape)
        for first in range(0, len(inputs), WIDTH):
            lanes = slice(first, first + WIDTH)
            values[lanes] = log_likelihoods(self.workspace, inputs[lanes])
            gradients[lanes] = self.workspace.gradient()
        return values, gradients

    def __call__(self, x: Array) -> tuple[float, Array]:
        return self.objective.plus(self._likelihood, x)

    def many(self, xs: Array) -> list[tuple[float, Array]]:
        """Do the same for many vectors, of which WIDTH cost the kernel as much as one."""
        values, gradients = self.likelihoods(np.array([self.objective.forward(x)[0] for x in xs]))
        found = zip(values, gradients, strict=True)
        return [self.objective.plus(lambda _: next(found), x) for x in xs]
