"""The scales and the Hessian of a function, by differences of its gradient.

Hyperparameters come in any units, so no step for a difference suits them all. A value's *scale* is
the distance over which the function falls by about 1/2, which at a maximum is a standard error.
"""

from collections.abc import Iterator

import numpy as np

from .._arrays import Array, Ints, Mask
from .._types import Function

#: A value and its gradient.
_Outcome = tuple[float, Array]

#: The points that are worked out together.
_BATCH = 16
#: The search for a scale starts with this step, and tries so many.
_FIRST_STEP, _MOST_TRIALS = 1e-2, 30
#: It accepts a step whose squared length in scales is between these: clear of rounding, and short
#: enough for the function to be a quadratic.
_SHORTEST, _LONGEST = 1e-8, 0.1
#: No value is taken to have a larger scale than this, unless the function ignores it.
_LARGEST_SCALE = 1e12
#: The step of a central difference, in scales.
_DIFFERENCE = 1e-3
#: A guess of a scale serves for that if its square, in true scales, is between these.
_GOOD_GUESS = (0.1, 1e3)
#: Keeps a division finite where the curvature is 0.
TINY = 1e-200
#: At a unit diagonal, eigenvalues below this are rounding error.
_LEAST_EIGENVALUE = 1e-8


def along(x: Array, i: int, distance: float) -> Array:
    """Return x with one element moved."""
    moved = x.copy()
    moved[i] += distance
    return moved


def _along_each(f: Function, x: Array, which: Ints, distances: Array) -> Iterator[_Outcome]:
    """Yield f with one element after another moved. If it has a method `many`, that is faster."""
    many = getattr(f, "many", lambda xs: map(f, xs))
    for first in range(0, which.size, _BATCH):
        part = zip(which[first : first + _BATCH], distances[first:], strict=False)
        yield from many(np.array([along(x, i, h) for i, h in part]))


def _scale(
    f: Function, x: Array, i: int, slope: float, is_transformed: bool, first: _Outcome | None = None
) -> float:
    """Return the scale of one element, along which f has this slope at x, given any first trial."""
    h = _FIRST_STEP
    may_grow = not is_transformed  # on a log scale, a long step would leave all that is plausible
    for trial in range(_MOST_TRIALS):
        value, gradient = first if first and not trial else f(along(x, i, h))
        length = abs(gradient[i] - slope) * h
        if not np.isfinite(value) or length > _LONGEST:
            h /= 10
            may_grow = False
        elif length < _SHORTEST and may_grow and h < _LARGEST_SCALE:
            h *= 100
        else:
            break
    if length > 0:
        return float(h / np.sqrt(length))
    return np.inf if slope == 0 else h


def scales(f: Function, x: Array, gradient: Array, transformed: Mask) -> Array:
    """Return the scale of each element, or inf if f ignores it."""
    firsts = enumerate(_along_each(f, x, np.arange(x.size), np.full(x.size, _FIRST_STEP)))
    return np.array([_scale(f, x, i, gradient[i], transformed[i], first) for i, first in firsts])


def _differences(f: Function, x: Array, scale: Array, which: Ints) -> Array:
    """Return these rows of minus the Hessian, by central differences of the gradient."""
    rows = np.empty((which.size, x.size))
    steps = _DIFFERENCE * scale[which]
    ends = _along_each(f, x, np.repeat(which, 2), np.outer(steps, [-1, 1]).ravel())
    for row, h in zip(rows, steps, strict=True):
        (_, below), (_, above) = next(ends), next(ends)
        row[:] = (below - above) / (2 * h)
    return rows


def measure(
    f: Function, x: Array, gradient: Array, transformed: Mask, inverse: Array
) -> tuple[Array, Array]:
    """Return the scales and minus the Hessian. Those that `inverse` has right need no search."""
    longest = np.where(transformed, 1.0, _LARGEST_SCALE)
    guess = np.fmin(np.sqrt(abs(inverse.diagonal())), longest)  # rounding may have spoilt it
    rows = _differences(f, x, guess, np.arange(x.size))
    length = rows.diagonal() * guess**2
    with np.errstate(divide="ignore"):
        scale = guess / np.sqrt(abs(length))

    low, high = _GOOD_GUESS
    is_good = (length > low) & (length < high)
    is_flat = transformed & (guess == longest) & (length != 0) & (abs(length) < 1)
    missed = np.flatnonzero(~(is_good | is_flat))
    scale[missed] = [_scale(f, x, i, gradient[i], transformed[i]) for i in missed.tolist()]
    rows[missed] = _differences(f, x, np.minimum(scale, longest), missed)
    return scale, 0.5 * (rows + rows.T)


def spectrum(information: Array) -> tuple[Array, Array, Array]:
    """Return the eigenvalues and eigenvectors at a unit diagonal, and the scales divided out."""
    size = np.sqrt(np.maximum(abs(information.diagonal()), TINY))
    return *np.linalg.eigh(information / size / size[:, None]), size


def positive_inverse(information: Array) -> Array:
    """Return a positive definite stand-in for the inverse."""
    values, vectors, size = spectrum(information)
    vectors = vectors / size[:, None]
    return np.dot(vectors / np.maximum(abs(values), _LEAST_EIGENVALUE), vectors.T)


def first_inverse(scale: Array, transformed: Mask) -> Array:
    """Return a guess of the inverse of minus the Hessian, from `scales`."""
    return np.diag(np.where(transformed | np.isinf(scale), np.minimum(scale, 1.0), scale) ** 2)
