"""A polynomial that stands in for a log posterior of few dimensions, where that has its mass.

NUTS asks for tens of thousands of gradients of a smooth function that a few hundred describe. The
importance correction removes the polynomial's error along with that of the likelihood.
"""

import itertools

import numpy as np
from scipy import special

from ..._arrays import Array
from ..likelihood.optimise import Function

#: By the number of dimensions: at most a few hundred coefficients.
DEGREES = {1: 12, 2: 10, 3: 8, 4: 6, 5: 5, 6: 5}
#: The polynomial serves within this many sds of the mode, and this far below it in log density.
_RADIUS, _DEPTH = 6.0, 10.0
#: The largest error at which it is accepted, among so many points where it puts its own mass.
_TOLERANCE, _TRIALS = 0.25, 32


class Surrogate:
    """`exact` has its mode at 0, and about unit variances."""

    def __init__(self, exact: Function, size: int) -> None:
        self._exact, self._peak = exact, exact(np.zeros(size))[0]
        self._exponents = np.arange(DEGREES[size] + 1.0)
        every = itertools.product(range(DEGREES[size] + 1), repeat=size)
        self._powers = np.array([x for x in every if sum(x) <= DEGREES[size]])
        self._places = np.ascontiguousarray(
            (self._powers + self._exponents.size * np.arange(size)).T
        )
        # Each derivative of a monomial is a multiple of another.
        number = {tuple(x): i for i, x in enumerate(self._powers)}
        self._maps = np.zeros((1 + size, len(number), len(number)))
        self._maps[0] = np.eye(len(number))
        for axis, unit in enumerate(np.eye(size, dtype=int)):
            for i in np.flatnonzero(own := self._powers[:, axis]):
                self._maps[1 + axis, number[tuple(self._powers[i] - unit)], i] = own[i] / _RADIUS
        self._coefficients = np.zeros(self._maps.shape[:2])

    def _basis(self, points: Array) -> Array:
        table = ((points[..., None] / _RADIUS) ** self._exponents).reshape(len(points), -1)
        return np.asarray(table[:, self._places].prod(axis=1))

    def _ball(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return points whose distance from 0 is uniform, and the log of their density."""
        directions = rng.standard_normal((count, size := self._powers.shape[1]))
        radii = _RADIUS * (np.arange(count) + rng.random(count)) / count
        points = directions * (radii / np.linalg.norm(directions, axis=1))[:, None]
        return points, (1 - size) * np.log(radii)

    def _measure(self, points: Array) -> Array:
        return np.array([np.append(x - self._peak, slope) for x, slope in map(self._exact, points)])

    def _regress(self, points: Array, answers: Array) -> None:
        # Errors matter in proportion to the density. Far down, the fit need only stay far down.
        height = answers[:, 0]
        weights = np.exp(0.5 * np.maximum(height, -_DEPTH)) / np.maximum(-height / _DEPTH, 1) ** 3
        rows = (self._basis(points) * weights[:, None]) @ self._maps
        targets = (answers * weights[:, None]).T.ravel()
        self._coefficients = (
            self._maps @ np.linalg.lstsq(rows.reshape(targets.size, -1), targets)[0]
        )

    def fit(self, rng: np.random.Generator) -> bool:
        """Return whether a polynomial was found that passes a trial on fresh points."""
        count, size = self._powers.shape
        points = self._ball(20 + 3 * count // (size + 1), rng)[0]
        answers, (pool, log_density) = self._measure(points), self._ball(4000, rng)
        basis = self._basis(pool)
        for _ in range(4):
            if not np.isfinite(answers).all():
                return False
            self._regress(points, answers)
            heights = basis @ self._coefficients[0]
            chances = special.softmax(np.where(heights > -_DEPTH, 0.7 * heights, -50) - log_density)
            trials = np.unique(
                np.append(rng.choice(len(pool), _TRIALS, p=chances), heights.argmax())
            )
            found = self._measure(pool[trials])
            if np.abs(found[:, 0] - heights[trials]).max() < _TOLERANCE:
                return True
            points, answers = np.vstack([points, pool[trials]]), np.vstack([answers, found])
        return False

    def __call__(self, z: Array) -> tuple[float, Array]:
        if z.dot(z) < _RADIUS**2:
            table = np.power.outer(z / _RADIUS, self._exponents)
            out = self._coefficients.dot(np.multiply.reduce(table.take(self._places)))
            if out[0] > -_DEPTH:
                return self._peak + out[0], out[1:]
        return self._exact(z)
