"""The scales and the Hessian of a function, by differences of its gradient.

Hyperparameters come in any units, so no step for a difference suits them all. A value's *scale* is
the distance over which the function falls by about 1/2, which at a maximum is a standard error.
"""

import itertools
from collections.abc import Callable, Iterator

import numpy as np

from .._arrays import Array, Ints, Mask
from .._types import Function

#: A value and its gradient.
_Outcome = tuple[float, Array]

#: The points that are worked out together.
_BATCH = 16
#: Up to this many elements are moved one at a time. Beyond, a Hessian is taken to be sparse.
MOST_MEASURED = 500
#: They then move together, in this many sets, which are drawn anew so often. Two elements that do
#: not interact seem to with a chance of about (neighbours / sets) ** rounds.
_SETS, _ROUNDS = 64, 3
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


def _each_moved(f: Function, x: Array, moves: Iterator[Array]) -> Iterator[_Outcome]:
    """Yield f after each of some moves from x. If it has a method `many`, that is faster."""
    many = getattr(f, "many", lambda xs: map(f, xs))
    while part := list(itertools.islice(moves, _BATCH)):
        yield from many(x + np.array(part))


def hessian_sizes(changes: Callable[[Array], Array], steps: Array) -> Array:
    """Return the absolute entries of a Hessian, by differences with these steps.

    `changes` maps moves (moves, size) to the changes in the gradient. For many elements the result
    is a count-min sketch (Cormode and Muthukrishnan 2005): each entry takes the least of some sums
    that hold it, which is itself if the Hessian is sparse.
    """
    size = steps.size
    divisors = np.where(steps > 0, steps, np.inf)[:, None]
    if size <= MOST_MEASURED:
        return np.asarray(abs(changes(np.diag(steps))) / divisors)
    rng = np.random.default_rng(0)
    least = np.full((size, size), np.nan)
    for _ in range(_ROUNDS):
        sets = rng.permutation(size) % _SETS
        moves = np.where(sets == np.arange(_SETS)[:, None], steps * rng.choice([-1, 1], size), 0.0)
        least = np.fmin(least, abs(changes(moves))[sets] / divisors)
    return np.asarray(np.fmin(least, least.T))  # which clears a row with many entries


def _scale(
    f: Function, x: Array, i: int, slope: float, is_transformed: bool, first: float | None = None
) -> float:
    """Return the scale of one element, along which f has this slope at x.

    `first` is any curvature that was found with the first step, or NaN if f had no value there.
    """
    h = _FIRST_STEP
    may_grow = not is_transformed  # on a log scale, a long step would leave all that is plausible
    for trial in range(_MOST_TRIALS):
        if first is None or trial:
            value, gradient = f(along(x, i, h))
            is_beyond, length = not np.isfinite(value), abs(gradient[i] - slope) * h
        else:
            is_beyond, length = np.isnan(first), first * h**2
        if is_beyond or length > _LONGEST:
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

    def changes(moves: Array) -> Array:
        found = _each_moved(f, x, iter(moves))
        rows = [new - gradient if np.isfinite(value) else np.nan * x for value, new in found]
        return np.reshape(rows, moves.shape)

    firsts = enumerate(hessian_sizes(changes, np.full(x.size, _FIRST_STEP)).diagonal())
    return np.array([_scale(f, x, i, gradient[i], transformed[i], first) for i, first in firsts])


def _differences(f: Function, x: Array, scale: Array, which: Ints) -> Array:
    """Return these rows of minus the Hessian, by central differences of the gradient."""
    rows = np.empty((which.size, x.size))
    steps = _DIFFERENCE * scale[which]
    origin = np.zeros(x.size)
    moves = (
        along(origin, i, sign * h) for i, h in zip(which, steps, strict=True) for sign in (-1, 1)
    )
    ends = _each_moved(f, x, moves)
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
