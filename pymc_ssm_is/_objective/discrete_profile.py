"""The profile of a log posterior along each of its whole numbers, from which to propose them.

A change point and the levels on its two sides can only move together. So the profile also follows
the mode of the continuous values, and a proposal takes those along by as much as their mode moves.
That shift has a Jacobian of 1.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from .._arrays import Array, Ints, Mask
from .._types import Function
from .curvature import first_inverse, scales
from .optimise import approach

#: The values at which the mode is sought in each round. In between it is interpolated.
_KNOTS = 16
#: Each round lays its knots where the last has found the mass, which finds a peak that takes a
#: thousandth of the range. It also starts from the best values of the other whole numbers.
_ROUNDS = 3
#: A profile has a height for up to so many values, and is interpolated between those.
_MOST_HEIGHTS = 500
#: A wider range is cut to this many values around the best so far. A random walk goes beyond.
_MOST_VALUES = 100_000
#: The share of the proposals that ignores the profile, which may be wrong for other values of the
#: other whole numbers.
_BLIND = 0.1


class Profile(NamedTuple):
    """That of the whole number at one `place` of the vector."""

    place: int
    #: The values that it proposes, which follow each other, and the chance of each.
    values: Ints
    chances: Array
    #: Some values, and the mode (knots, continuous values) at each.
    knots: Ints
    modes: Array

    def mode(self, value: float) -> Array:
        """Return the mode of the continuous values. Beyond the knots it is that of the nearest."""
        at = np.interp(value, self.knots, np.arange(self.knots.size))
        below = int(at)
        above = min(below + 1, self.knots.size - 1)
        return np.asarray(
            self.modes[below] + (at - below) * (self.modes[above] - self.modes[below])
        )

    def chance(self, value: float) -> float:
        at = int(value) - int(self.values[0])
        return float(self.chances[at]) if 0 <= at < self.values.size else 0.0

    @property
    def spread(self) -> float:
        """Half the distance between its quartiles."""
        lower, upper = self.quantiles(np.array([0.25, 0.75]))
        return float(upper - lower) / 2

    def quantiles(self, levels: Array) -> Ints:
        at = np.searchsorted(self.chances.cumsum(), levels)
        return np.asarray(self.values[np.minimum(at, self.values.size - 1)])


class Profiler:
    """Holds the best point so far, and a guess of the covariance of its continuous values."""

    def __init__(self, f: Function, start: Array, is_whole: Mask, transformed: Mask) -> None:
        self._f, self._is_real = f, ~is_whole
        self._transformed = transformed[self._is_real]
        own, real = self._given(start), start[self._is_real]
        self.inverse = first_inverse(
            scales(own, real, own(real)[1], self._transformed), self._transformed
        )
        self.best = start.copy()

    def _given(self, x: Array) -> Function:
        """Return f as a function of the continuous values, given the whole numbers in x."""

        def own(real: Array) -> tuple[float, Array]:
            whole = x.copy()
            whole[self._is_real] = real
            value, gradient = self._f(whole)
            return value, gradient[self._is_real]

        return own

    def _with(self, place: int, value: int, real: Array) -> Array:
        x = self.best.copy()
        x[place], x[self._is_real] = value, real
        return x

    def _modes(self, place: int, knots: Ints) -> Array:
        """Return the mode at each knot, each sought from that of its neighbour nearer the best."""
        modes = np.tile(self.best[self._is_real], (knots.size, 1))
        middle = int(np.searchsorted(knots, self.best[place]))
        for i in (*range(middle, knots.size), *range(middle - 1, -1, -1)):
            start = modes[i - np.sign(i - middle)]
            own = self._given(self._with(place, knots[i], start))
            modes[i], inverse = approach(own, start, self._transformed, self.inverse)
            if i == middle:
                self.inverse = inverse
        return modes

    def _refined(self, old: Profile) -> Profile:
        """Return a profile with its knots where another has its mass, and move the best point."""
        place, values = old.place, old.values
        ends = [values[0], values[-1], int(self.best[place])]
        knots = np.union1d(old.quantiles((np.arange(_KNOTS) + 0.5) / _KNOTS), ends)
        new = old._replace(knots=knots, modes=self._modes(place, knots))
        tried = values
        if values.size > _MOST_HEIGHTS:
            tried = np.union1d(knots, old.quantiles(np.linspace(0, 1, _MOST_HEIGHTS)))
        heights = np.array([self._f(self._with(place, x, new.mode(x)))[0] for x in tried])
        if heights.max() > self._f(self.best)[0]:
            self.best = self._with(
                place, tried[heights.argmax()], new.mode(tried[heights.argmax()])
            )
        if heights.max() == -np.inf:
            return old
        between = np.interp(values, tried, special.softmax(heights))
        return new._replace(chances=(1 - _BLIND) * between / between.sum() + _BLIND / values.size)

    def profiles(self, ranges: dict[int, range]) -> list[Profile]:
        """Return the profile at each of some places, over these values."""
        found = []
        for place, own in ranges.items():
            first = max(own.start, int(self.best[place]) - _MOST_VALUES // 2)
            values = np.arange(first, min(own.stop, first + _MOST_VALUES))
            even = np.full(values.size, 1 / values.size)
            found.append(Profile(place, values, even, values[:1], self.best[None, self._is_real]))
        for _ in range(_ROUNDS):
            found = [self._refined(x) for x in found]
        return found
