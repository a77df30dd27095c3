"""Maximise a log-likelihood that has a gradient.

This is BFGS. SciPy's does not serve here: its line search gives up at a value of -inf, which any
trial point may have; its tolerances depend on the units of the parameters; and one long step on the
log of an sd can end on the plateau near 0, far from the maximum.

`inverse` is always a guess of the inverse of minus the Hessian, and `transformed` marks the values
that stand for a bounded one, such as the log of an sd.
"""

from typing import NamedTuple

import numpy as np

from .._arrays import Array, Mask
from .._types import Function
from .curvature import TINY, along, first_inverse, measure, positive_inverse, scales, spectrum

#: The squared distance from the maximum, in standard errors, at which to stop, and to accept.
_STOP, _ACCEPT = 1e-10, 1e-5
#: The same for a search that only finds a start for another. It grows with the dimensions,
#: since typical draws lie ever further below the mode.
_ROUGH = 1e-3
#: Beside a value of f, a gain below this share is rounding error.
_ROUNDING = 1e-11
#: The steps of one ascent, and more for each dimension. Only a search that fails takes them all.
_STEPS, _STEPS_EACH = 200, 20
#: How often an ascent is begun anew, with the curvature measured.
_ROUNDS = 6
#: In so few dimensions an ascent learns the curvature in fewer steps than it takes to measure.
_FEW = 6
#: The longest step for a transformed value: a factor of 7 in an sd.
_LONGEST = 2.0
#: Armijo's usual constant: a step must gain this share of what its slope promises.
_ENOUGH = 1e-4
#: A step is cut to a third at most this often, which leaves no more than its rounding.
_CUTS = 30
#: An ascent crawls along a wall, and ends, if -inf has cut so many steps in a row to this share.
_CRAWLING_STEPS, _CRAWLING_SHARE = 3, 0.01
#: No ascent is begun anew once f has been -inf this often: a failed mode search is slow.
_MOST_WALLS = 40
#: The update of BFGS needs the slope to fall along a step, by at least this share.
_CONCAVE = 1e-3

#: A transformed value with a standard error above this has run to its boundary.
_FLAT = 30.0
#: Newton's step on the log of an sd that is bound for 0 stays at 1/2, so one above this is such.
_RUNNING_OFF = 0.3
#: A rise in f that is more than rounding, and the drop plus slope below which f counts as level.
_RISE, _LEVEL = 1e-4, 2e-3
#: The drop at which a plateau has ended, and the long steps to take in search of that.
_FALL, _FURTHEST = 0.1, 16
#: At a unit diagonal, an eigenvalue below this is a saddle, and no error of the differences.
_SADDLE = -1e-3
#: At this many sds a quadratic has fallen by 50. A maximum is a spike if f falls by less than this.
_SPIKE_DISTANCE, _SPIKE_FALL = 10, 5
#: An sd below this share of its value is the tip of a spike, around which f is rounding error.
_SPIKE_TIP = 1e-8


class Maximum(NamedTuple):
    """Where a search has ended."""

    x: Array
    value: float
    #: Minus the Hessian.
    information: Array
    #: Which values have run to an end of their range.
    boundary: Mask
    converged: bool
    #: Which values have stopped at a wall beyond which f is -inf, or at one of its `spikes`.
    blocked: Mask


class _Position(NamedTuple):
    x: Array
    value: float
    gradient: Array


class _Watched:
    """A function that counts how often it has been -inf."""

    def __init__(self, f: Function) -> None:
        self._f = f
        self.walls = 0

    def __call__(self, x: Array) -> tuple[float, Array]:
        value, gradient = self._f(x)
        self.walls += value == -np.inf
        return value, gradient


def _height(f: Function, x: Array) -> float:
    value, _ = f(x)
    return value


def _lower_side(f: Function, x: Array, i: int, distance: float) -> float:
    """Return the lower of the two values of f at this distance along one axis."""
    return min(_height(f, along(x, i, distance)), _height(f, along(x, i, -distance)))


def _line_search(f: Function, at: _Position, step: Array) -> tuple[_Position, Array] | None:
    """Return a higher position along the step, and the part of the step that leads there."""
    for _ in range(_CUTS):
        x = at.x + step
        new = _Position(x, *f(x))
        if new.value > at.value + _ENOUGH * at.gradient.dot(step):
            return new, step
        step = step / 3
    return None


def _updated(inverse: Array, step: Array, gradient: Array, new_gradient: Array) -> Array:
    """Return `inverse` with what one step has shown of the curvature."""
    promised = gradient.dot(step)
    change = gradient - new_gradient
    curvature = step.dot(change)
    column = step[:, None]
    if not curvature > _CONCAVE * promised:  # f is not concave here, so be bolder along this line
        return inverse + column * (2 / promised * step)
    half = inverse.dot(change) / curvature
    update = column * (step * (0.5 * (1 + change.dot(half)) / curvature) - half)
    return inverse + update + update.T


def _ascend(
    f: Function, x: Array, inverse: Array, transformed: Mask, stop: float = _STOP
) -> tuple[_Position, Array]:
    """Take steps of BFGS until none gains. Return the last position and the last `inverse`."""
    at = _Position(x, *f(x))
    crawled = 0
    for _ in range(_STEPS + _STEPS_EACH * x.size):
        step = inverse.dot(at.gradient)
        length = max(map(abs, step[transformed].tolist()), default=0.0)
        # On the way to a boundary the steps stay long, and the gains only shrink geometrically.
        negligible = max(stop, 0.5 * _ACCEPT) if length > _RUNNING_OFF else stop
        if at.gradient.dot(step) < negligible:
            break
        if length > _LONGEST:
            step *= _LONGEST / length
        watched = _Watched(f)
        found = _line_search(watched, at, step)
        if found is None:
            break
        new, taken = found
        inverse = _updated(inverse, taken, at.gradient, new.gradient)
        at = new
        is_cut_short = watched.walls > 0 and abs(taken).max() < _CRAWLING_SHARE * abs(step).max()
        crawled = crawled + 1 if is_cut_short else 0
        if crawled == _CRAWLING_STEPS:
            break
    return at, inverse


def _with_element(x: Array, i: int, value: float) -> Array:
    changed = x.copy()
    changed[i] = value
    return changed


def _beyond(f: Function, at: _Position, i: int, start: float, direction: float) -> Array | None:
    """Return a higher point, if one lies on this side of the start before f falls away."""
    for distance in _LONGEST * np.arange(1, _FURTHEST):
        trial = _with_element(at.x, i, start + direction * distance)
        height = _height(f, trial)
        if height > at.value + _RISE:
            return trial
        if height < at.value - _FALL:
            break
    return None


def _off_plateau(f: Function, at: _Position, i: int, start: float) -> Array | None:
    """Return a higher point, if any, between a value at its boundary and its start, or beyond."""
    # A maximum's flank stays above the plateau all the way, so long steps do not miss it.
    count = int(abs(at.x[i] - start) / _LONGEST) + 1
    heights: list[float] = []
    for candidate in np.linspace(start, at.x[i], count, endpoint=False):
        trial = _with_element(at.x, i, candidate)
        height, gradient = f(trial)
        if height > at.value + _RISE:
            return trial
        if heights and at.value - height + abs(gradient[i]) < _LEVEL:
            break  # the plateau has begun
        heights.append(height)

    # The start may lie on the plateau too, if the data have a far larger scale than the prior.
    start_is_on_plateau = heights[0] > at.value - _FALL
    if not start_is_on_plateau:
        return None
    # Search beyond the start, away from the boundary. If the two nearly coincide, try both ways.
    directions = [np.sign(start - at.x[i])] if count > 1 else [1, -1]
    for direction in directions:
        higher = _beyond(f, at, i, start, direction)
        if higher is not None:
            return higher
    return None


def _off_saddle(f: Function, at: _Position, information: Array) -> Array | None:
    """Return a higher point, if any, along a direction in which f curves upwards."""
    values, vectors, size = spectrum(information)
    if values.size and values[0] < _SADDLE:
        for length in (1.0, -1.0, 0.1, -0.1):
            trial = at.x + length * vectors[:, 0] / size
            if _height(f, trial) > at.value + _RISE:
                return trial
    return None


def _higher_point(
    f: Function, at: _Position, information: Array, boundary: Mask, inside: Array
) -> Array | None:
    """Return a higher point, if an ascent has stopped on a plateau or on a saddle."""
    if not boundary.any():
        return _off_saddle(f, at, information)
    for i in np.flatnonzero(boundary).tolist():
        higher = _off_plateau(f, at, i, inside[i])
        if higher is not None:
            return higher
    return None


def maximise(f: Function, x: Array, transformed: Mask, inverse: Array, inside: Array) -> Maximum:
    """Climb from x to a maximum, and measure the curvature there.

    A value that ends at its boundary is tried on the way back to the point `inside`.
    """
    f = _Watched(f)
    converged = False
    for _ in range(_ROUNDS):
        at, inverse = _ascend(f, x, inverse, transformed)
        x = at.x
        scale, information = measure(f, x, at.gradient, transformed, inverse)
        boundary = transformed & (scale > _FLAT)
        higher = _higher_point(f, at, information, boundary, inside)
        if higher is not None and f.walls < _MOST_WALLS:
            x = higher
            inverse = first_inverse(scale, transformed)
            continue
        inverse = positive_inverse(information)
        distance = at.gradient @ inverse @ at.gradient
        converged = higher is None and bool(distance < max(_ACCEPT, _ROUNDING * abs(at.value)))
        if converged or f.walls >= _MOST_WALLS:
            break

    # A value is blocked if there is no likelihood within half a scale of it.
    blocked = np.zeros(x.size, dtype=bool)
    if f.walls:
        for i in np.flatnonzero(~boundary & np.isfinite(scale) & (scale != 0)).tolist():
            blocked[i] = _lower_side(f, x, i, 0.5 * scale[i]) == -np.inf
    value = at.value if converged else _height(f, x)
    return Maximum(x, value, information, boundary, converged and not blocked.any(), blocked)


def climb(f: Function, start: Array, transformed: Mask) -> Maximum:
    """Maximise with no guess of the curvature."""
    _, gradient = f(start)
    inverse = first_inverse(scales(f, start, gradient, transformed), transformed)
    return maximise(f, start, transformed, inverse, start)


def approach(f: Function, start: Array, transformed: Mask, inverse: Array) -> tuple[Array, Array]:
    """Return a point near the maximum, and a better `inverse`."""
    stop = _ROUGH * max(1, start.size - _FEW) ** 1.5
    at, inverse = _ascend(f, start, inverse, transformed, stop)
    return at.x, inverse


def refined(
    f: Function, x: Array, transformed: Mask, inverse: Array, inside: Array
) -> tuple[Array, Array]:
    """Go on from `approach` to the maximum and its curvature, to start a dearer function there."""
    if x.size <= _FEW:
        return x, inverse
    top = maximise(f, x, transformed, inverse, inside)
    if top.converged and not top.boundary.any():
        return top.x, positive_inverse(top.information)
    return x, inverse


def spikes(f: Function, top: Maximum) -> Mask:
    """Return the values along which f falls far less than its curvature at the top says."""
    sds = 1 / np.sqrt(np.maximum(abs(top.information.diagonal()), TINY))
    is_spike = np.zeros(top.x.size, dtype=bool)
    for i in np.flatnonzero(~(top.boundary | top.blocked)).tolist():
        fall = top.value - _lower_side(f, top.x, i, _SPIKE_DISTANCE * sds[i])
        is_spike[i] = fall < _SPIKE_FALL or sds[i] < _SPIKE_TIP * abs(top.x[i])
    return is_spike
