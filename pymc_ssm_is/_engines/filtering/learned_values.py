"""The hyperparameters that a filter learns, one value for each particle (Liu and West 2001).

After each resampling their unconstrained values shrink towards their regression on the state and
get noise, such that the means and covariances of both stay. Shrinking towards the plain mean, as
Liu and West do, loosens the tie to the state, and on long series the values then run off.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pymc as pm

from ..._arrays import Array, Ints
from ..._errors import ModelError
from ..._graph.codegen import batched_function
from ..._recognition.state_space import StateSpace
from ..._runtime.seeds import short_seed
from ..._types import Draws, Point, Shape

#: Liu and West's discount of 0.99, as the share of its distance from the centre that a value keeps.
_SHRINKAGE = (3 * 0.99 - 1) / (2 * 0.99)
#: The regression needs this many distinct particles for each value of the state. With fewer it
#: would fit noise, and leave too little for the jitter.
_PER_REGRESSOR = 100
#: Directions of the standardised state that vary less than this only repeat the others.
_COLLINEAR = 1e-8


class _Learned(NamedTuple):
    """How one variable is found from its part of the unconstrained values."""

    #: The hyperparameters that its prior reads, and so perhaps its transform.
    parents: list[str]
    unconstrained_shape: Shape
    constrain: Callable[..., list[np.ndarray]]


class LearnedValues:
    """The hyperparameters of all particles. Those not known start as draws from their priors."""

    def __init__(
        self, space: StateSpace, known: Point, count: int, rng: np.random.Generator
    ) -> None:
        self._space = space
        self._count = count
        self._rng = rng
        self._learned: dict[str, _Learned] = {}
        self.names = [x for x in space.hyperparameters if x not in known]
        self.values: Draws = {k: np.broadcast_to(x, (count, *x.shape)) for k, x in known.items()}
        #: (particles, numbers), one variable after another.
        self._unconstrained = np.hstack([self._draw_from_prior(name) for name in self.names])

    def _draw_from_prior(self, name: str) -> Array:
        """Add a variable to `values`, and return its unconstrained values (particles, numbers)."""
        snapshot = self._space.snapshot
        variable = snapshot.free[name]
        parents = sorted(snapshot.reads(variable.dist))
        inputs = [snapshot.free[x].placeholder for x in parents]
        given = [self.values[x] for x in parents]
        seed = short_seed(self._rng)
        try:
            draw = pm.pytensorf.compile(
                inputs, variable.dist, random_seed=seed, mode="FAST_COMPILE"
            )
            draws = [draw(*(x[i] for x in given)) for i in range(self._count)]
        except NotImplementedError:
            raise ModelError(
                f"To learn '{name}', give it a prior that can be drawn from."
            ) from None
        if not variable.placeholder.dtype.startswith("float"):
            raise ModelError(f"'{name}' is discrete, so it cannot be learned. Put it in `params`.")
        self.values[name] = np.array(draws, dtype=float)

        unconstrain = batched_function([variable.placeholder, *inputs], [variable.unconstrained()])
        (unconstrained,) = unconstrain(self.values[name], *given)
        free = natural = variable.unconstrained().type()
        if variable.transform is not None:
            natural = variable.transform.backward(free, *variable.dist.owner.inputs)
        constrain = batched_function([free, *inputs], [natural])
        self._learned[name] = _Learned(parents, unconstrained.shape[1:], constrain)
        return unconstrained.reshape(self._count, -1)

    def jitter(self, parents: Ints, state: Array) -> None:
        """Follow a resampling, and part the copies. `state` (slots, particles) has followed it."""
        values = self._unconstrained[parents]
        design = np.ones((self._count, 1))
        if _PER_REGRESSOR * len(state) <= np.unique(parents).size:
            standardised = [(x - x.mean()) / x.std() for x in state if 0 < x.std() < np.inf]
            design = np.column_stack([design, *standardised])
        coefficients, *_ = np.linalg.lstsq(design, values, rcond=_COLLINEAR)
        centre = design @ coefficients
        covariance = (1 - _SHRINKAGE**2) * np.atleast_2d(np.cov((values - centre).T))
        zero = np.zeros(len(covariance))
        noise = self._rng.multivariate_normal(zero, covariance, self._count, method="eigh")
        self._unconstrained = centre + _SHRINKAGE * (values - centre) + noise

        start = 0
        for name, (read, shape, constrain) in self._learned.items():
            stop = start + math.prod(shape)
            own = self._unconstrained[:, start:stop].reshape(self._count, *shape)
            (self.values[name],) = constrain(own, *(self.values[x] for x in read))
            start = stop

    def coefficients(self) -> Array:
        """Return the table (coefficients, particles) of the system."""
        return self._space.program.coefficients(self._space.inputs_for(self.values, self._count))
