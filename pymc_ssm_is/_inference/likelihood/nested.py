"""The likelihood of a model in which one series scales another, by Laplace's method twice.

The joint mode of such a product lies far from its mass: a large scale lets the other factor shrink
to nothing. So the Kalman filter first integrates out what it can, and Laplace's method then takes
the *outer* series, which it has declined. Their Hessian is dense, so the work grows at least with
the square of their length.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from ..._arrays import Array
from ..._errors import ModelError, listed
from ..._kernels.numerics.special import LOG_2PI
from ..._recognition.state_space import StateSpace
from ..._results.weights import Weights
from ..._types import Draws, Point
from .failures import describe_point
from .objective import Objective

#: The most outer values. A fit of so many takes minutes.
MOST_VALUES = 1000
#: How a result names this method.
NAME = "nested Laplace"
#: The search for their mode ends at a slope of this much per sd.
_FLAT = 1e-7
#: The steps of the differences: in sds for that Hessian, and for the slope of its determinant. The
#: second is long, since only rounding would make the result rough.
_HESSIAN_STEP, _SLOPE_STEP = 1e-5, 3e-3


class _Gaussian(NamedTuple):
    """A law of the outer values, as centre + root z, with the log of the integral that it gives."""

    centre: Array
    root: Array
    log_integral: float


class NestedLaplace:
    """The log-likelihood of the general form's hyperparameters. It remembers its last mode."""

    def __init__(self, space: StateSpace) -> None:
        """Take a form that has an `inner` one, with the outer series as hyperparameters."""
        assert space.inner is not None
        self._inner = inner = space.inner
        self._joint = Objective.for_sampling(inner).taped()
        self._priors = Objective.for_sampling(space)
        self._is_outer = ~np.isin(self._joint.owners, space.hyperparameters)
        start = self._joint.unconstrain(inner.initial_point())[self._is_outer]
        self._last = _Gaussian(start, np.eye(start.size), -np.inf)

    def _whole(self, x: Array, outer: Array) -> Array:
        whole = np.empty(self._is_outer.size)
        whole[self._is_outer], whole[~self._is_outer] = outer, x
        return whole

    def _log_density(self, x: Array, outer: Array) -> tuple[float, Array]:
        """Return the log density of all but the inner latents, and its slope in the outer ones."""
        value, gradient = self._joint(self._inner.program.laplace, self._whole(x, outer))
        return value, gradient[self._is_outer]

    def _approximate(self, x: Array) -> _Gaussian | None:
        """Return the Laplace approximation. The last one whitens the search for it."""
        centre, root, _ = self._last

        def loss(z: Array) -> tuple[float, Array]:
            value, slope = self._log_density(x, centre + root @ z)
            return -value, -slope @ root

        settings = {"gtol": _FLAT, "ftol": 0.0}
        top = optimize.minimize(loss, 0 * centre, jac=True, method="L-BFGS-B", options=settings)
        slopes = [loss(top.x + step)[1] for step in _HESSIAN_STEP * np.eye(centre.size)]
        hessian = (np.array(slopes) - top.jac) / _HESSIAN_STEP
        try:
            factor = np.linalg.cholesky((hessian + hessian.T) / 2)
        except np.linalg.LinAlgError:
            return None
        new_root = linalg.solve_triangular(factor, root.T, lower=True, check_finite=False).T
        # The last Newton step finds digits that the values of the search could not tell apart.
        new_centre = centre + root @ top.x
        new_centre += new_root @ (self._log_density(x, new_centre)[1] @ new_root)
        log_volume = np.linalg.slogdet(new_root)[1] + 0.5 * centre.size * LOG_2PI
        found = _Gaussian(new_centre, new_root, log_volume - top.fun - self._priors.forward(x)[1])
        if not np.isfinite(found.log_integral):
            return None
        self._last = found
        return found

    def value(self, x: Array) -> float:
        """Return the log-likelihood of the data that read latents, at an unconstrained vector."""
        found = self._approximate(x)
        return -np.inf if found is None else found.log_integral

    def plus_rest(self, objective: Objective, x: Array) -> tuple[float, Array]:
        """Return that with the rest of an objective, and the gradient by central differences."""

        def total(x: Array) -> float:
            return self.value(x) + objective.forward(x)[1]

        value = total(x)
        steps = _SLOPE_STEP * np.eye(x.size if np.isfinite(value) else 0)
        gradient = np.array([total(x + h) - total(x - h) for h in steps]) / (2 * _SLOPE_STEP)
        if not np.isfinite(value + gradient.sum()):
            return -np.inf, np.zeros(x.size)
        return value, gradient

    def weighted(self, point: Point, pairs: int, rng: np.random.Generator) -> tuple[Draws, Weights]:
        """Return mirrored draws of the inner form's hyperparameters, and their weights.

        The mean weight estimates the likelihood of the data that read latents.
        """
        x = self._priors.unconstrain(point)
        found = self._approximate(x)
        if found is None:
            raise ModelError(
                f"At {describe_point(point)} no mode of {listed(self._inner.declined)} was found. "
                "Use ssm.sample."
            )
        z = rng.standard_normal((pairs, 1, found.centre.size)) * np.array([[1.0], [-1.0]])
        z = z.reshape(2 * pairs, -1)
        outer = found.centre + z @ found.root.T
        falls = np.array([self._log_density(x, own)[0] for own in outer])
        falls -= self._log_density(x, found.centre)[0]
        log_weights = found.log_integral + falls + 0.5 * (z**2).sum(axis=1)
        draws = self._joint.naturals(np.array([self._whole(x, own) for own in outer]))
        return draws, Weights(log_weights[None], copies=2)
