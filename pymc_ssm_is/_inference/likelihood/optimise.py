"""Maximise a log-likelihood that has a gradient, and measure its curvature.

This is BFGS. SciPy's does not serve here: its line search gives up at a value of -inf, which any
trial point may have; its tolerances depend on the units of the parameters; and one long step on the
log of an sd can end on the plateau near 0, far from the maximum.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._arrays import Array

Function = Callable[[Array], tuple[float, Array]]

#: The squared distance from the maximum, in standard errors, at which to stop, and to accept.
_STOP, _ACCEPT = 1e-10, 1e-5
#: The same for a search that only finds a start for another.
_ROUGH = 1e-3
#: The longest step, and the sd beyond which the estimate is on the boundary, for a transformed
#: value.
_LONGEST, _FLAT = 2.0, 30.0
#: Newton's step on the log of an sd that is bound for 0 stays at 1/2, so one above this is such.
_RUNNING_OFF = 0.3
#: A rise in f that is more than rounding, and the drop plus slope below which f counts as level.
_RISE, _LEVEL = 1e-4, 2e-3
#: The drop at which a plateau has ended, and the long steps to take in search of that.
_FALL, _FURTHEST = 0.1, 16


class Maximum(NamedTuple):
    x: Array
    value: float
    #: Minus the Hessian.
    information: Array
    #: Which values have run to an end of their range.
    boundary: np.ndarray
    converged: bool
    #: Which values have stopped at a wall beyond which f is -inf, or at one of its `spikes`.
    blocked: np.ndarray


def _scale(f: Function, x: Array, i: int, slope: float, is_transformed: bool) -> float:
    """Return one of `scales`."""
    h, shrunk = 1e-2, False
    for _ in range(30):
        value, moved = f(x + h * (np.arange(x.size) == i))
        bend = abs(moved[i] - slope) * h
        if not np.isfinite(value) or bend > 0.1:
            h, shrunk = h / 10, True
        elif bend < 1e-8 and not (shrunk or is_transformed) and h < 1e12:
            h *= 100
        else:
            break
    return float(h / np.sqrt(bend)) if bend > 0 else np.inf if slope == 0 else h


def scales(f: Function, x: Array, gradient: Array, transformed: np.ndarray) -> Array:
    """Return each value's distance over which f falls by about 1/2, or inf if f ignores it."""
    return np.array([_scale(f, x, i, gradient[i], transformed[i]) for i in range(x.size)])


def _differences(f: Function, x: Array, scale: Array, which: np.ndarray) -> Array:
    """Return these rows of minus the Hessian, by central differences of the gradient."""
    rows = [(f(x - h)[1] - f(x + h)[1]) / (2 * h.sum()) for h in np.diag(1e-3 * scale)[which]]
    return np.array(rows).reshape(len(rows), x.size)


def spectrum(information: Array) -> tuple[Array, Array, Array]:
    """Return the eigenvalues and eigenvectors at a unit diagonal, and the scales divided out."""
    size = np.sqrt(np.maximum(abs(information.diagonal()), 1e-200))
    return *np.linalg.eigh(information / size / size[:, None]), size


def positive_inverse(information: Array) -> Array:
    """Return a positive definite stand-in for the inverse."""
    values, vectors, size = spectrum(information)
    vectors = vectors / size[:, None]
    return np.dot(vectors / np.maximum(abs(values), 1e-8), vectors.T)


def _ascend(
    f: Function, x: Array, inverse: Array, transformed: np.ndarray, stop: float = _STOP
) -> tuple[Array, float, Array, Array]:
    """Return the point, its value and gradient, and the last guess of `inverse`."""
    value, gradient = f(x)
    for _ in range(200 + 20 * x.size):
        step = inverse.dot(gradient)
        length = max(map(abs, step[transformed].tolist()), default=0.0)
        # On the way to a boundary the steps stay long, and the gains only shrink geometrically.
        if gradient.dot(step) < max(stop, 0.5 * _ACCEPT * (length > _RUNNING_OFF)):
            break
        if length > _LONGEST:
            step *= _LONGEST / length
        for _ in range(30):
            (new_value, new_gradient), gain = f(x + step), gradient.dot(step)
            if new_value > value + 1e-4 * gain:
                break
            step /= 3
        else:
            break
        change, column = gradient - new_gradient, step[:, None]
        if (bend := step.dot(change)) > 1e-3 * gain:
            half = inverse.dot(change) / bend
            update = column * (step * (0.5 * (1 + change.dot(half)) / bend) - half)
            inverse = inverse + update + update.T
        else:  # f is not concave here, so be bolder along this line
            inverse = inverse + column * (2 / gain * step)
        x, value, gradient = x + step, new_value, new_gradient
    return x, value, gradient, inverse


def _off_plateau(
    f: Function, x: Array, value: float, start: Array, boundary: np.ndarray
) -> Array | None:
    """Return a higher point, if any, on the way back from a value at its boundary."""
    for i in np.flatnonzero(boundary):
        # A maximum's flank stays above the plateau all the way, so long steps do not miss it.
        count = int(abs(x[i] - start[i]) / _LONGEST) + 1
        axis, at_start = np.arange(x.size) == i, None
        for candidate in np.linspace(start[i], x[i], count, endpoint=False):
            height, gradient = f(trial := np.where(axis, candidate, x))
            if height > value + _RISE:
                return trial
            if at_start is None:
                at_start = height
            elif value - height + abs(gradient[i]) < _LEVEL:
                break  # the plateau has begun
        # The start may lie on the plateau too, if the data have a far larger scale than the prior.
        is_level = at_start is not None and at_start > value - _FALL
        for sign in ([np.sign(start[i] - x[i])] if count > 1 else [1, -1]) * is_level:
            for distance in _LONGEST * np.arange(1, _FURTHEST):
                height = f(trial := np.where(axis, start[i] + sign * distance, x))[0]
                if height > value + _RISE:
                    return trial
                if height < value - _FALL:
                    break
    return None


def _off_saddle(f: Function, x: Array, value: float, information: Array) -> Array | None:
    """Return a higher point, if any, along a direction in which f bends upwards."""
    values, vectors, size = spectrum(information)
    if x.size and values[0] < -1e-3:
        for length in (1.0, -1.0, 0.1, -0.1):
            if f(trial := x + length * vectors[:, 0] / size)[0] > value + _RISE:
                return trial
    return None


def _blocked(f: Function, x: Array, scale: Array, inside: np.ndarray) -> np.ndarray:
    """Return which values have no likelihood within half a scale."""
    steps = np.diag(0.5 * np.where(inside, scale, 0.0))
    return np.array([h.any() and min(f(x + h)[0], f(x - h)[0]) == -np.inf for h in steps], bool)


def first_inverse(scale: Array, transformed: np.ndarray) -> Array:
    """Return a guess of the inverse of minus the Hessian, from `scales`."""
    return np.diag(np.where(transformed | np.isinf(scale), np.minimum(scale, 1.0), scale) ** 2)


def approach(
    f: Function, start: Array, transformed: np.ndarray, inverse: Array
) -> tuple[Array, Array]:
    """Return a point near the maximum, and a better guess of `inverse`."""
    x, _, _, inverse = _ascend(f, start, inverse, transformed, _ROUGH)
    return x, inverse


def highest(f: Function, x: Array, transformed: np.ndarray, inverse: Array) -> tuple[Array, Array]:
    """Like `approach`, from a maximum x: try a far lower start for the first few bounded values."""
    best, found = f(x)[0], (x, inverse)
    for i in np.flatnonzero(transformed)[:4]:
        if np.isfinite(f(start := x - _LONGEST * (np.arange(x.size) == i))[0]):
            other = approach(f, start, transformed, inverse)
            if (value := f(other[0])[0]) > best + _FALL:
                best, found = value, other
    return found


def spikes(f: Function, top: Maximum) -> np.ndarray:
    """Return the values along which f falls by under 5 in 10 sds, where a parabola falls by 50."""
    sds = 1 / np.sqrt(np.maximum(abs(top.information.diagonal()), 1e-200))
    steps = np.diag(np.where(top.boundary | top.blocked, 0.0, 10 * sds))
    lows = [min(f(top.x + h)[0], f(top.x - h)[0]) if h.any() else -np.inf for h in steps]
    return np.array(lows) > top.value - 5


def climb(f: Function, start: Array, transformed: np.ndarray) -> Maximum:
    """Maximise with no guess of the curvature."""
    inverse = first_inverse(scales(f, start, f(start)[1], transformed), transformed)
    return maximise(f, start, transformed, inverse, start)


def _curvature(
    f: Function, x: Array, gradient: Array, transformed: np.ndarray, inverse: Array
) -> tuple[Array, Array]:
    """Return the `scales` and the information. Those that `inverse` has right need no search."""
    longest = np.where(transformed, 1.0, 1e12)
    guess = np.minimum(np.sqrt(inverse.diagonal()), longest)
    rows = _differences(f, x, guess, np.arange(x.size))
    bends = rows.diagonal() * guess**2
    flat = transformed & (guess == longest) & (bends != 0) & (abs(bends) < 1)
    missed = np.flatnonzero(~(flat | ((bends > 0.1) & (bends < 1e3))))
    with np.errstate(divide="ignore"):
        scale = guess / np.sqrt(abs(bends))
    scale[missed] = [_scale(f, x, i, gradient[i], transformed[i]) for i in missed.tolist()]
    rows[missed] = _differences(f, x, np.minimum(scale, longest), missed)
    return scale, 0.5 * (rows + rows.T)


def maximise(
    f: Function, x: Array, transformed: np.ndarray, inverse: Array, inside: Array
) -> Maximum:
    """Climb from x, where `inverse` is a guess of the inverse of minus the Hessian.

    A value that ends at its boundary is tried on the way back to the point `inside`.
    """
    given, has_walls = f, False

    def watched(x: Array) -> tuple[float, Array]:
        nonlocal has_walls
        value, gradient = given(x)
        has_walls |= value == -np.inf
        return value, gradient

    f, converged = watched, False
    for _ in range(6):
        x, value, gradient, inverse = _ascend(f, x, inverse, transformed)
        scale, information = _curvature(f, x, gradient, transformed, inverse)
        boundary, inverse = transformed & (scale > _FLAT), positive_inverse(information)
        higher = _off_plateau(f, x, value, inside, boundary)
        if higher is None and not boundary.any():
            higher = _off_saddle(f, x, value, information)
        if higher is not None:
            x, inverse = higher, first_inverse(scale, transformed)
        elif converged := bool(gradient @ inverse @ gradient < max(_ACCEPT, 1e-11 * abs(value))):
            break
    blocked = _blocked(f, x, scale, ~boundary & np.isfinite(scale) & has_walls)
    value = value if converged else f(x)[0]
    return Maximum(x, value, information, boundary, converged and not blocked.any(), blocked)
