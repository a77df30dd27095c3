"""The profile log-likelihood of one element of the hyperparameters, and its interval.

The element is a function of the unconstrained vector. The coordinate that moves it most is the
*pivot*: it is solved for, so that the element keeps its value while the other coordinates climb.
For most priors the element reads no other coordinate, and the pivot then just stands still.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import optimize, special

from ..._arrays import Array
from ..._errors import warn
from ..._objective.curvature import along, first_inverse, scales
from ..._objective.optimise import maximise
from .search import Found
from .standard_errors import natural_slopes

#: Distances from the top are in *roots*, sqrt(2 * fall), which for a quadratic count its sds.
#: Points lie about the first figure apart, which draws a smooth curve, and never more than the
#: second.
_SPACING, _WIDEST = 0.25, 0.6
#: The curve goes on for so many roots beyond an end of the interval.
_MARGIN = 0.4
#: The longest step of a transformed pivot: a factor of 7 in an sd.
_LONGEST = 2.0
#: The steps tried on one side. They take a transformed value to 1e-30 of its range, or beyond.
_MOST_STEPS = 60
#: A side has levelled off once so many of the longest steps in a row each change it by less.
_LEVEL_STEPS, _LEVEL = 3, 1e-4
#: At this distance every transform gives the end of its range.
_INFINITELY_FAR = 1e3
#: A point higher than the estimate by this much shows that to be no maximum.
_HIGHER = 0.01
#: An end of the interval is found to this share of a step.
_PRECISION = 1e-4
#: Newton's steps for the pivot, and the share of the element by which it may then be off.
_NEWTON_STEPS, _SOLVED = 30, 1e-11


class _Point(NamedTuple):
    """A point of the profile."""

    x: Array
    value: float
    #: How far the log-likelihood is below that at the estimate.
    fall: float

    @property
    def root(self) -> float:
        return float(np.sqrt(2 * max(self.fall, 0.0)))


class _Profile:
    """The highest likelihood for each value of one element."""

    def __init__(self, found: Found, name: str, position: int) -> None:
        self._found = found
        self._name, self._position = name, position
        top = found.top
        self.top = _Point(top.x, self.element(top.x), 0.0)
        _, gradient = found.function(top.x)
        self._scales = scales(found.function, top.x, gradient, found.objective.transformed)
        slopes = self._slopes(top.x)
        self.pivot = int(np.argmax(abs(slopes) * np.minimum(self._scales, _LONGEST)))
        self.is_constant = not slopes.any()
        self._reads_others = bool(np.delete(self._slopes(found.start), self.pivot).any())
        self.is_transformed = bool(found.objective.transformed[self.pivot])
        self.scale = float(self._scales[self.pivot])

    def element(self, x: Array) -> float:
        return float(self._found.objective.natural(x)[self._name].flat[self._position])

    def _slopes(self, x: Array) -> Array:
        return np.asarray(natural_slopes(self._found.objective, x)[self._name][self._position])

    def _solved(self, x: Array, value: float) -> tuple[Array, Array] | None:
        """Move the pivot until the element has this value. Return that point and the slopes."""
        for _ in range(_NEWTON_STEPS):
            slopes = self._slopes(x)
            gap = value - self.element(x)
            if not slopes[self.pivot]:
                break
            if abs(gap) <= _SOLVED * (abs(value) + abs(slopes[self.pivot])):
                return x, slopes
            x = along(x, self.pivot, np.clip(gap / slopes[self.pivot], -_LONGEST, _LONGEST))
        return None

    def beside(self, last: _Point, step: float) -> _Point:
        """Return the next point of the profile: fix the element, and maximise over the others.

        It is fixed at the value that this step of the pivot gives it.
        """
        found, pivot = self._found, self.pivot
        start = along(last.x, pivot, step)
        value = self.element(start)

        def whole(others: Array) -> tuple[Array, Array] | None:
            x = np.insert(others, pivot, start[pivot])
            return self._solved(x, value) if self._reads_others else (x, np.eye(x.size)[pivot])

        def f(others: Array) -> tuple[float, Array]:
            """Return the log-likelihood, and its gradient as the pivot follows the others."""
            if (solved := whole(others)) is None:
                return -np.inf, np.zeros(others.size)
            x, slopes = solved
            height, gradient = found.function(x)
            return height, np.delete(gradient - gradient[pivot] / slopes[pivot] * slopes, pivot)

        others, inside, transformed, scale = (
            np.delete(x, pivot)
            for x in (start, found.start, found.objective.transformed, self._scales)
        )
        if not np.isfinite(f(others)[0]):
            return _Point(start, value, np.inf)
        best = maximise(f, others, transformed, first_inverse(scale, transformed), inside)
        x, _ = whole(best.x) or (start, None)
        return _Point(x, value, found.top.value - best.value)


def _walk(profile: _Profile, direction: float, far: float) -> Iterator[tuple[float, _Point]]:
    """Yield steps of the pivot and their points, until those are `far` roots down or level off."""
    longest = _LONGEST if profile.is_transformed else np.inf
    step = min(_SPACING * profile.scale, longest)
    last = profile.top
    level_steps = 0
    for _ in range(_MOST_STEPS):
        new = profile.beside(last, direction * step)
        gain = new.root - last.root
        if gain > _WIDEST:
            step /= 2
            continue
        yield direction * step, new
        is_level = abs(new.fall - last.fall) < _LEVEL and abs(new.fall - last.fall) <= last.fall
        is_outwards = abs(new.x[profile.pivot]) > abs(last.x[profile.pivot])
        level_steps = level_steps + 1 if is_level and is_outwards and step == longest else 0
        if new.root > far or level_steps == _LEVEL_STEPS:
            return
        step = min(step * (2 if 2 * gain < _SPACING else _SPACING / gain), longest)
        last = new


def _side(profile: _Profile, direction: float, bound: float) -> tuple[list[_Point], float]:
    """Return the points on one side of the top, and the value at which their root is `bound`."""
    points = [profile.top]
    end = None
    for step, new in _walk(profile, direction, bound + _MARGIN):
        last = points[-1]
        if end is None and new.root >= bound:
            share = optimize.brentq(
                lambda share, last=last, step=step: profile.beside(last, share * step).root - bound,
                0.0,
                1.0,
                xtol=_PRECISION,
            )
            end = profile.element(along(last.x, profile.pivot, share * step))
        points.append(new)
    if end is not None:
        return points[1:], end

    last = points[-1]
    further = profile.beside(last, direction * min(_SPACING * profile.scale, _LONGEST))
    if not np.isfinite(further.fall):  # as beyond the stationary range of a coefficient
        return points[1:], last.value
    distance = _INFINITELY_FAR if profile.is_transformed else np.inf
    with np.errstate(all="ignore"):
        limit = profile.element(along(last.x, profile.pivot, direction * distance))
    return points[1:], last.value if np.isnan(limit) else limit


def profile_of(found: Found, name: str, position: int, label: str, level: float) -> xr.Dataset:
    """Return the result of `profile` for the element at a flat position of a hyperparameter."""
    profile = _Profile(found, name, position)
    bound = float(special.ndtri((1 + level) / 2))
    points, ends = [profile.top], [profile.top.value] * 2
    for i, direction in enumerate(() if profile.is_constant else (-1.0, 1.0)):
        own, ends[i] = _side(profile, direction, bound)
        points += own

    highest = min(points, key=lambda x: x.fall)
    if highest.fall < -_HIGHER:
        warn(
            f"The log-likelihood is {-highest.fall:.3g} higher at {label} = {highest.value:.4g} "
            "than at the estimate, so the interval is too wide. Fit again with that in `initvals`."
        )
    values, first = np.unique([x.value for x in points], return_index=True)
    heights = found.log_likelihood - np.array([x.fall for x in points])[first]
    attrs = {
        "var_name": label,
        "estimate": profile.top.value,
        "level": level,
        "interval": tuple(sorted(ends)),
        "cutoff": found.log_likelihood - bound**2 / 2,
    }
    return xr.Dataset({"log_likelihood": ("value", heights)}, {"value": values}, attrs)
