"""From one mode of the hyperparameters to all that a search over their priors finds.

Ascents start from the images of that mode, from the peaks along each hyperparameter, and from the
best of some draws from the priors. The work is counted in evaluations, and never by a clock. It is
small as long as nothing hints at a second mode, and generous once something does.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Array
from ..._engines.interface.protocol import Engine
from ..._errors import NUMERICAL_FAILURES
from ..._graph.jumps import read_periodically
from ..._objective.curvature import TINY, first_inverse, positive_inverse, spectrum
from ..._objective.optimise import Maximum, approach, maximise, spikes
from ..._objective.unconstrained import Unconstrained
from ..._types import Function
from .images import Symmetry, images, is_relabelled, nearest_turn
from .lines import Line
from .prior_draws import prior_draws

#: Other lines run through each new mode, so a caller searches again from there, up to this often.
MOST_MOVES = 3
#: Without any hint the search may take this many multiplications, about a tenth of a second. That
#: is at least the first number of evaluations, and no more are of use than the second.
_WORK, _FEWEST_EVALUATIONS, _MOST_EVALUATIONS = 24_000_000, 6, 120
#: The points on a line: both tails and the middle at the least.
_FEWEST_POINTS, _MOST_POINTS = 3, 9
#: The elements of a vector that get a line each. If one is rough, so do all, up to the second.
_FIRST_ELEMENTS, _MOST_ELEMENTS = 2, 100
#: A rough line gets as many points again, and at least these.
_REFINEMENTS = 24
#: A likelihood may have a peak in a frequency for every few times. So a line along a period has a
#: point for each time, within these bounds. One with narrow peaks may get as many.
_DENSE_POINTS = (64, 2000)
#: Draws from the priors take this share of what is left of the evaluations. Ascents take the rest.
_SCREENED_SHARE = 0.25
#: The most ascents from peaks and images, and from draws.
_ASCENTS, _ASCENTS_FROM_DRAWS = 6, 3
#: Below the highest by more than this in log density, a point holds no mass.
_NEGLIGIBLE = 12.0
#: An ascent has come back to a mode within this squared distance in sds, if that mode's quadratic
#: is right there to within the second number.
_NEAR, _QUADRATIC = 9.0, 0.5
#: Two modes are apart if the function falls this far below both on the way between them.
_VALLEY = 0.5
_ON_THE_WAY = (0.5, 0.25, 0.75, 0.1, 0.9)
#: Of two maxima without a valley between them, the later is kept if it is higher by this.
_BETTER = 0.05
#: Two log-likelihoods are the same within this.
_SAME = 1e-3
#: At a unit diagonal, an eigenvalue of the Hessian below this marks a ridge.
_RIDGE = 1e-4


class Mode(NamedTuple):
    top: Maximum
    #: How it follows from the first mode, if the likelihood cannot tell the two apart.
    symmetry: Symmetry | None = None
    #: Whether it lies within the range of the draws from the priors.
    is_plausible: bool = True

    @property
    def covariance(self) -> Array:
        return positive_inverse(self.top.information)

    @property
    def log_mass(self) -> float:
        """By Laplace's method, up to a constant."""
        return self.top.value + 0.5 * float(np.linalg.slogdet(self.covariance)[1])


class _Stop(Exception):
    """An ascent has come back to a known mode, or has used up its evaluations."""


class _GiveUp(Exception):
    """No ascent converges. Each such is dear, and the caller warns of the first one anyway."""


def _is_on_a_ridge(top: Maximum) -> bool:
    inside = ~top.boundary
    values, _, _ = spectrum(top.information[inside][:, inside])
    return bool((values < _RIDGE).any())


class _Search:
    """Holds the modes so far, and the evaluations that are left."""

    def __init__(
        self,
        engine: Engine,
        objective: Unconstrained[Any],
        f: Function,
        first: Maximum,
        refit: Callable[[Array], Function] | None,
    ) -> None:
        self._engine, self._objective = engine, objective
        self._plain, self._refit = f, refit
        self._left = int(np.clip(_WORK / engine.work, _FEWEST_EVALUATIONS, _MOST_EVALUATIONS))
        self._first = first._replace(value=self._f(first.x)[0])
        sds = 1 / np.sqrt(np.maximum(abs(first.information.diagonal()), TINY))
        self._inverse = first_inverse(sds, objective.transformed)
        self._prior = prior_draws(objective, first.x, np.sqrt(self._inverse.diagonal()))
        self.modes = [Mode(self._first)]

    def _f(self, x: Array) -> tuple[float, Array]:
        self._left -= 1
        return self._plain(x)

    # Starts.

    def _has_valley(self, a: Array, b: Array, lower: float, shares: tuple[float, ...]) -> bool:
        return any(self._f(a + share * (b - a))[0] < lower - _VALLEY for share in shares)

    def _images(self) -> Iterator[tuple[float, Array, Symmetry | None]]:
        """Yield the images that are about as high as the mode, and apart from it."""
        first, objective = self._first, self._objective
        for x, symmetry in images(objective, first.x, self._engine.offsets)[:_ASCENTS]:
            if (x - first.x) @ first.information @ (x - first.x) < _NEAR:
                continue
            value, _ = self._f(x)
            if value > first.value - _NEGLIGIBLE and self._has_valley(first.x, x, value, (0.5,)):
                yield value, x, symmetry if self._is_as_likely(x, value) else None

    def _is_as_likely(self, x: Array, value: float) -> bool:
        """Return whether a point of this height has the likelihood of the first mode."""
        first, forward = self._first, self._objective.forward
        return bool(abs(value - first.value - forward(x)[1] + forward(first.x)[1]) < _SAME)

    @cached_property
    def _dense_points(self) -> int:
        """The most points in one scan of a line: about one for each time."""
        data = self._objective.space.snapshot.observed.values()
        longest = max((max(x.data.shape, default=1) for x in data), default=0)
        return int(np.clip(longest, *_DENSE_POINTS))

    def _line(self, element: int, points: int, is_period: bool) -> Line:
        """Scan one hyperparameter over its prior, and more finely if it shows other peaks."""
        line = Line(self._f, self._first.x, self._first.value, element)
        prior = self._prior[:, element]
        points = self._dense_points if is_period else points
        line.scan(prior, points)
        if not line.is_rough:
            return line
        sd = np.sqrt(self._inverse[element, element])
        needed = int(min(line.points_for(prior, sd), self._dense_points))
        if needed > 2 * points:
            line.scan(prior, needed)
        line.refine(max(points, _REFINEMENTS))
        return line

    def _on_lines(self) -> Iterator[tuple[float, Array, None]]:
        """Yield starts along each hyperparameter, with offsets last, while evaluations are left."""
        objective = self._objective
        snapshot = objective.space.snapshot
        periodic = objective.space.remembered(
            "periodic", lambda: read_periodically(snapshot.distributions)
        )
        names = sorted(objective.space.hyperparameters, key=self._engine.offsets.__contains__)
        elements = {x: objective.positions(x).ravel().tolist() for x in names}
        lines = sum(len(x[:_FIRST_ELEMENTS]) for x in elements.values())
        points = int(np.clip(self._left // lines, _FEWEST_POINTS, _MOST_POINTS))
        allowed = max(self._left // points, 1)
        for name in names:
            is_period = snapshot.free[name].placeholder in periodic
            is_suspect = is_period
            for i, element in enumerate(elements[name][:_MOST_ELEMENTS]):
                if not is_suspect and (i >= _FIRST_ELEMENTS or allowed <= 0):
                    break
                allowed -= 1
                line = self._line(element, points, is_period)
                is_suspect |= line.is_rough
                yield from ((x.value, line.point(x), None) for x in line.peaks())
                if is_period and line.is_rough:
                    yield np.inf, line.point(line.trough()), None

    # Ascents.

    def _watched(self, x: Array, is_rationed: bool) -> tuple[float, Array]:
        if is_rationed and self._left <= 0:
            raise _Stop
        value, gradient = self._f(x)
        for top, *_ in self.modes:
            square = (x - top.x) @ top.information @ (x - top.x)
            # On the edge of its range a value has no curvature, and all would seem near.
            on_log_scale = (x - top.x)[self._objective.transformed]
            is_near = square < _NEAR and (on_log_scale**2 < _NEAR).all()
            if is_near and abs(top.value - square / 2 - value) < _QUADRATIC:
                raise _Stop
        return value, gradient

    def add(self, new: Mode) -> None:
        """Keep a mode, in the place of a lower one if no valley parts the two."""
        x = nearest_turn(self._objective, new.top.x, self._first.x)
        new = new._replace(top=new.top._replace(x=x))
        for i, old in enumerate(self.modes):
            lower = min(old.top.value, new.top.value)
            is_level = abs(old.top.value - new.top.value) < _SAME
            shares_a_ridge = is_level and not new.symmetry and _is_on_a_ridge(new.top)
            if shares_a_ridge or not self._has_valley(old.top.x, new.top.x, lower, _ON_THE_WAY):
                if new.top.value > old.top.value + _BETTER:
                    self.modes[i] = new
                return
        self.modes.append(new)

    def _ascend(self, start: Array, symmetry: Symmetry | None, is_rationed: bool) -> None:
        """Keep the mode that lies above a start, or raise `_Stop`."""
        transformed = self._objective.transformed
        watched = partial(self._watched, is_rationed=is_rationed)
        x, inverse = approach(watched, start, transformed, self._inverse)
        f = self._plain if self._refit is None else self._refit(x)
        if f(x)[0] < max(mode.top.value for mode in self.modes) - _NEGLIGIBLE:
            return
        top = maximise(f, x, transformed, inverse, x)
        if not any(x.converged for x in (top, *(mode.top for mode in self.modes))):
            raise _GiveUp
        if top.converged and (self._engine.has_one_mode or not spikes(f, top).any()):
            lowest, highest = self._prior.min(axis=0), self._prior.max(axis=0)
            reach = np.sqrt(_NEAR * self._inverse.diagonal())
            is_outside = (top.x < lowest - reach) | (top.x > highest + reach)
            has_moved = abs(top.x - self._first.x) > reach
            if not symmetry and self._is_as_likely(top.x, top.value):
                symmetry = (
                    "labels" if is_relabelled(self._objective, top.x, self._first.x) else None
                )
            self.add(Mode(top, symmetry, not (is_outside & has_moved & ~top.boundary).any()))

    def run(self) -> None:
        if self._first.value == -np.inf:
            return
        starts = sorted(self._images(), key=lambda x: x[2] is None)
        starts += sorted(self._on_lines(), key=lambda x: -x[0])[:_ASCENTS]
        count = max(int(_SCREENED_SHARE * self._left), 0)
        for _, x, symmetry in starts:
            with contextlib.suppress(_Stop, *NUMERICAL_FAILURES):
                self._ascend(x, symmetry, is_rationed=False)
        if self._first.x.size > 1:
            screened = [(self._f(x)[0], x) for x in self._prior[:count]]
            for value, x in sorted(screened, key=lambda x: -x[0])[:_ASCENTS_FROM_DRAWS]:
                with contextlib.suppress(_Stop, *NUMERICAL_FAILURES):
                    if value > -np.inf:
                        self._ascend(x, None, is_rationed=not starts)


def find_modes(
    engine: Engine,
    objective: Unconstrained[Any],
    f: Function,
    first: Maximum,
    refit: Callable[[Array], Function] | None = None,
    known: Sequence[Mode] = (),
) -> list[Mode]:
    """Return the modes of f, with `first` or a higher point near it before the others.

    If f is good only near one point, `refit` returns the function that is good near another.
    Those that are `known` from an earlier search are kept.
    """
    if not first.x.size:
        return [Mode(first)]
    search = _Search(engine, objective, f, first, refit)
    # Far out in the priors anything may overflow, and a failure there must not cost the result.
    with np.errstate(all="ignore"):
        with contextlib.suppress(_GiveUp, *NUMERICAL_FAILURES):
            search.run()
        for mode in known:
            with contextlib.suppress(*NUMERICAL_FAILURES):
                search.add(mode._replace(symmetry=None))
    return search.modes
