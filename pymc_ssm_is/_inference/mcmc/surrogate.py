"""A polynomial that stands in for a log posterior of few dimensions, where that has its mass.

NUTS asks for tens of thousands of gradients of a smooth function that a few hundred describe. The
importance correction removes the polynomial's error along with that of the likelihood.
"""

import itertools
from typing import Protocol

import numpy as np
from scipy import special

from ..._arrays import Array
from ..._ops.compiled_functions import CompiledFunction
from ..._ops.surrogates import polynomial_sum

#: By the number of dimensions: at most a few hundred coefficients.
DEGREES = {1: 12, 2: 10, 3: 8, 4: 6, 5: 5, 6: 5}
#: The polynomial serves within this many sds of the mode, and this far below it in log density.
_RADIUS, _DEPTH = 6.0, 10.0
#: Beyond so many sds a point without a value, as where a search fails, is taken for one far down.
_FAR = 4.0
#: Beside a curved ridge the density falls too fast for a polynomial, which may rise there instead.
#: It is then drawn to this height, with the weight of a point at the edge of where it serves.
_PRESSED, _PRESSURE = -2 * _DEPTH, np.exp(-_DEPTH / 2)
#: The largest error at which it is accepted, among so many points where it puts its own mass.
_TOLERANCE, _TRIALS = 0.25, 32
#: Chains hardly cross a ditch that is deeper than this.
_WALL = 1.0
#: The first fit has so many equations for each coefficient, and so many points to spare.
_EQUATIONS_EACH, _SPARE_POINTS = 3, 20
#: It also has both ends of each axis, and of so many random lines through the mode.
_RIM_LINES = 8
#: The candidates for a trial, at which only the polynomial is worked out.
_POOL = 4000
#: Trials follow this power of the density, which reaches further into the tails than draws do.
_TEMPERING = 0.7
#: The log chance of a trial where the polynomial does not serve.
_NEVER = -50
#: A failed trial adds its points to the fit. After so many, the function is no polynomial.
_ROUNDS = 8
#: Where the height is in a measurement. The gradient follows.
_HEIGHT = 0


class Density(Protocol):
    """A log density with its gradient, at one point or at many."""

    def __call__(self, x: Array, /) -> tuple[float, Array]: ...

    def many(self, xs: Array, /) -> list[tuple[float, Array]]: ...


class FittedSurrogate:
    """A polynomial fitted to the values and gradients of a function.

    Values are held as *heights* above that at 0, and a *measurement* is a height and its gradient.
    """

    def __init__(self, exact: Density, size: int) -> None:
        """Set the monomials up. `exact` must have its mode at 0, and about unit variances."""
        self._exact = exact
        self._size = size
        self._peak, _ = exact(np.zeros(size))
        degree = DEGREES[size]
        self._exponents = np.arange(degree + 1.0)
        every = itertools.product(range(degree + 1), repeat=size)
        powers = np.array([x for x in every if sum(x) <= degree])
        #: (size, monomials): where each factor is in a flat table of all powers of all elements.
        self._places = np.ascontiguousarray((powers + (degree + 1) * np.arange(size)).T)

        # Each derivative of a monomial is a multiple of another.
        number = {tuple(x): i for i, x in enumerate(powers)}
        derivatives = np.zeros((size, len(powers), len(powers)))
        #: For each monomial, an earlier one and the element to multiply that by.
        self._recipes = np.zeros((len(powers), 2), dtype=np.uint32)
        for axis, unit in enumerate(np.eye(size, dtype=int)):
            for i in np.flatnonzero(powers[:, axis]):
                lower = number[tuple(powers[i] - unit)]
                derivatives[axis, lower, i] = powers[i, axis] / _RADIUS
                self._recipes[i] = lower, axis
        #: From the polynomial's coefficients to those of each item of a measurement.
        self._maps = np.concatenate([np.eye(len(powers))[None], derivatives])
        self._coefficients = np.zeros((1 + size, len(powers)))

    def _basis(self, points: Array) -> Array:
        """Return the monomials (points, monomials)."""
        table = ((points[..., None] / _RADIUS) ** self._exponents).reshape(len(points), -1)
        return np.asarray(table[:, self._places].prod(axis=1))

    def _ball(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return points whose distance from 0 is uniform, and the log of their density."""
        directions = rng.standard_normal((count, self._size))
        radii = _RADIUS * (np.arange(count) + rng.random(count)) / count
        points = directions * (radii / np.linalg.norm(directions, axis=1))[:, None]
        return points, (1 - self._size) * np.log(radii)

    def _rim(self, rng: np.random.Generator) -> Array:
        """Return points at the edge of the ball, which a long tail reaches."""
        directions = np.vstack([np.eye(self._size), rng.standard_normal((_RIM_LINES, self._size))])
        directions *= _RADIUS / np.linalg.norm(directions, axis=1, keepdims=True)
        return np.vstack([directions, -directions])

    def _measure(self, points: Array) -> Array:
        return np.array([np.append(x - self._peak, slope) for x, slope in self._exact.many(points)])

    def _regress(self, points: Array, measured: Array) -> None:
        """Fit the coefficients by weighted least squares, and press down any false peak."""
        # Errors matter in proportion to the density. Far down, the fit need only stay far down.
        basis, is_finite = self._basis(points), np.isfinite(measured).all(axis=1)
        height = measured[is_finite, _HEIGHT]
        weights = np.exp(0.5 * np.maximum(height, -_DEPTH)) / np.maximum(-height / _DEPTH, 1) ** 3
        targets = (measured[is_finite] * weights[:, None]).T.ravel()
        rows = ((basis[is_finite] * weights[:, None]) @ self._maps).reshape(targets.size, -1)

        is_deep = ~(measured[:, _HEIGHT] > _PRESSED)
        is_pressed = np.zeros(len(points), dtype=bool)
        while True:
            pressing = _PRESSURE * basis[is_pressed]
            goals = np.full(len(pressing), _PRESSURE * _PRESSED)
            solution, *_ = np.linalg.lstsq(np.vstack([rows, pressing]), np.append(targets, goals))
            is_false = is_deep & ~is_pressed & (basis @ solution > -_DEPTH)
            if not is_false.any():
                break
            is_pressed |= is_false
        self._coefficients = self._maps @ solution

    def _has_wall(self, points: Array, heights: Array) -> bool:
        """Return whether the polynomial is far too low at some mass, which trials would miss."""
        too_low = heights - self._basis(points) @ self._coefficients[_HEIGHT]
        return bool((too_low[heights > -_DEPTH / 2] > _WALL).any())

    def fit(self, rng: np.random.Generator) -> bool:
        """Return whether a polynomial was found that passes a trial on fresh points."""
        equations_per_point, monomials = self._coefficients.shape
        count = _SPARE_POINTS + _EQUATIONS_EACH * monomials // equations_per_point
        points = np.vstack([self._ball(count, rng)[0], self._rim(rng)])
        measured = self._measure(points)
        pool, log_density = self._ball(_POOL, rng)
        basis = self._basis(pool)
        for _ in range(_ROUNDS):
            has_higher_peak = np.nanmax(measured[:, _HEIGHT]) > _DEPTH
            is_near = np.linalg.norm(points, axis=1) < _FAR
            if has_higher_peak or not np.isfinite(measured[is_near]).all():
                return False
            self._regress(points, measured)

            # Try it where it puts its own mass, and at its highest point, which may be false.
            heights = basis @ self._coefficients[_HEIGHT]
            tempered = np.where(heights > -_DEPTH, _TEMPERING * heights.clip(max=0), _NEVER)
            drawn = rng.choice(len(pool), _TRIALS, p=special.softmax(tempered - log_density))
            trials = np.unique(np.append(drawn, heights.argmax()))
            found = self._measure(pool[trials])
            points = np.vstack([points, pool[trials]])
            measured = np.vstack([measured, found])
            is_right = np.abs(found[:, _HEIGHT] - heights[trials]).max() < _TOLERANCE
            if is_right and not self._has_wall(points, measured[:, _HEIGHT]):
                return True
        return False

    def compiled(self) -> CompiledFunction:
        """Return the fitted polynomial, with the peak added."""
        coefficients = self._coefficients.copy()
        coefficients[_HEIGHT, 0] += self._peak
        return polynomial_sum(_RADIUS, self._peak - _DEPTH, self._recipes, coefficients)
