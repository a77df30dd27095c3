"""Check that a longer model gives the past the same density as the model that was sampled.

Each variable is compared at a draw of the posterior. Most have parameters, or a density, for each
element. A series has one density for all its times. There the early part of its path is changed,
which must change both densities alike.
"""

from collections.abc import Callable, Collection, Iterator
from functools import partial

import numpy as np
import pymc as pm
from pytensor.graph import Variable
from pytensor.tensor.random.op import RandomVariable

from ..._arrays import Array
from ..._errors import ModelError, listed
from ..._graph.evaluator import Evaluator, constant_like
from ..._processes.linear_gaussian_rv import LinearGaussianRV
from ..._recognition.latents.selection import is_series
from ..._recognition.model.snapshot import Snapshot
from ..._resizing.lags import without_nan
from ..._resizing.overlap import SAME_PAST, Overlap, Places, as_index
from ..._results.derived import take_draws
from ..._runtime.seeds import generator
from ..._types import Point
from .continuation import Continuation

#: The past may differ by this share, which allows for rounding in single precision.
_SAME = 1e-5
#: The same for the change in a series' density. If its future cannot be drawn, that may still feel
#: a little of the early path, as a GARCH does.
_SAME_CHANGE = 1e-3
#: The share of a path that is changed. The rest keeps the future out of reach.
_EARLY = 0.75
#: Beside series, the families in which the old elements of a longer vector keep their law.
_CONSISTENT = (pm.MvNormal, pm.MvStudentT)


def _are_close(old: np.ndarray, new: np.ndarray) -> bool:
    old, new = np.asarray(old, float), np.asarray(new, float)
    scale = np.abs(old[np.isfinite(old)]).max(initial=0.0)
    return bool(np.allclose(old, new, _SAME, _SAME**2 * (1 + scale), equal_nan=True))


def _old_part(values: np.ndarray, shape: tuple[int, ...], places: Places) -> np.ndarray | None:
    """Return the part of this shape, from the `places` that fit each axis, or from its start."""
    if values.ndim != len(shape) or np.greater(shape, values.shape).any():
        return None
    padded = (*places, *places[-1:] * len(shape), *[None] * len(shape))
    own = tuple(
        at if at is not None and at.size == n and at.max(initial=0) < length else np.arange(n)
        for at, n, length in zip(padded, shape, values.shape, strict=False)
    )
    return values[as_index(own, values.shape)]


def _with_early_part_changed(values: np.ndarray, axes: Collection[int]) -> np.ndarray:
    """Return a path whose early part is reversed. That leaves the sum of some shocks as it was."""
    for axis in axes:
        order = np.arange(values.shape[axis])
        early = slice(int(_EARLY * order.size))
        order[early] = order[early][::-1]
        values = values.take(order, axis)
    return values


class _Model:
    """One of the two models at a point."""

    def __init__(self, snapshot: Snapshot, point: Point, lags: Collection[Variable] = ()) -> None:
        """Take any number for what is still unknown in the `lags`, so that all checks pass."""
        self._snapshot = snapshot
        start = snapshot.evaluator.value
        values = {
            x.placeholder: point.get(k, start(x.placeholder)) for k, x in snapshot.free.items()
        }
        self.value = Evaluator(values | {x: without_nan(start(x)) for x in lags}).value

    def log_density(self, dist: Variable, value: np.ndarray) -> Array:
        graph = pm.logp(dist, constant_like(dist, value), warn_rvs=False)
        return np.asarray(self.value(*self._snapshot.evaluator.rebuild([graph], {})))


class SamePast:
    """Compares the two models of an `Overlap`, variable by variable."""

    def __init__(
        self, overlap: Overlap, continuation: Continuation, lags: Collection[Variable]
    ) -> None:
        """`lags` are the arrays of the longer model that hold future observations."""
        self._overlap = overlap
        self._lags = lags
        self._continuation = continuation

    def _with_known_gaps(self, point: Point) -> Point:
        """Return a point whose gaps hold any data that the longer model has for them."""
        overlap, point = self._overlap, dict(point)
        for name, x in overlap.old_data.items():
            if (gaps := f"{name}_unobserved") in point:
                new, at = overlap.data[name], overlap.index(name)
                point[gaps] = np.where(new.mask[at][~x.mask], new.data[at][~x.mask], point[gaps])
        return point

    def _longer(self, point: Point) -> Point:
        """Return the point with a future, which has the same shocks on every call."""
        draws = {name: x[None] for name, x in point.items()}
        kept = {x: self._overlap.embedded(x, draws) for x in point if x in self._overlap.long.free}
        return take_draws(self._continuation(kept, 1, generator(0)), 0)

    def _has_same_parameters(self, name: str, dists: list[Variable], models: list[_Model]) -> bool:
        (old, new), places = (x.owner for x in dists), self._overlap.places(name)
        batch = slice(len(places) - old.op.ndim_supp)
        old_batch, new_batch = (
            x[name][batch] for x in (self._overlap.old_shapes, self._overlap.shapes)
        )
        pairs = zip(
            old.op.dist_params(old), new.op.dist_params(new), old.op.ndims_params, strict=True
        )
        for *parameters, core in pairs:
            if isinstance(old.op, LinearGaussianRV) and parameters[0] is old.inputs[-1]:
                continue  # its number of steps
            a, b = (np.asarray(m.value(x)) for m, x in zip(models, parameters, strict=True))
            a = np.broadcast_to(a, (*old_batch, *a.shape[a.ndim - core :]))
            b = np.broadcast_to(b, (*new_batch, *b.shape[b.ndim - core :]))
            if (part := _old_part(b, a.shape, places)) is None or not _are_close(a, part):
                return False
        return True

    def _has_same_term(
        self, name: str, terms: Callable[[bool], tuple[Array, Array]], may_add_up: bool
    ) -> bool:
        """Compare the old and the new log density, which `terms` gives on one of two paths."""

        def aligned(is_changed: bool) -> tuple[Array, Array]:
            old, new = terms(is_changed)
            part = _old_part(new, old.shape, self._overlap.places(name))
            return old, np.full(old.shape, np.nan) if part is None else part

        old, new = aligned(False)
        if _are_close(old, new) or not may_add_up:
            return _are_close(old, new)
        other_old, other_new = aligned(True)
        with np.errstate(invalid="ignore"):
            change, error = other_old - old, (other_new - new) - (other_old - old)
            is_same = abs(error) <= _SAME_CHANGE * (abs(change) + _SAME_CHANGE)
        return bool((is_same | ~np.isfinite(change)).all())

    def _both(self, point: Point) -> tuple[Point, list[_Model]]:
        longer = self._longer(point)
        old = _Model(self._overlap.short, point)
        return longer, [old, _Model(self._overlap.long, longer, self._lags)]

    def _changed(self, point: Point, names: Collection[str]) -> Point:
        growing = self._overlap.growing
        return point | {x: _with_early_part_changed(point[x], growing(x)) for x in names}

    def _densities(
        self, name: str, dists: list[Variable], point: Point, is_changed: bool
    ) -> tuple[Array, Array]:
        """Return the log densities of a variable, with its data for its values if it has any."""
        overlap = self._overlap
        if name in point:
            point = self._changed(point, [name]) if is_changed else point
            longer, models = self._both(point)
            old, new = point[name], longer[name]
        else:
            _, models = self._both(point)
            old, new = overlap.old_data[name].data, overlap.data[name].data.copy()
            old = _with_early_part_changed(old, overlap.growing(name)) if is_changed else old
            new[overlap.index(name)] = old
        return models[0].log_density(dists[0], old), models[1].log_density(dists[1], new)

    def _potentials(self, name: str, point: Point, is_changed: bool) -> tuple[Array, Array]:
        short, long = self._overlap.short, self._overlap.long
        if is_changed:
            point = self._changed(point, self._growing_in(short.potentials[name], point))
        _, models = self._both(point)
        old, new = (m.value(x.potentials[name]) for m, x in zip(models, (short, long), strict=True))
        return np.asarray(old), np.asarray(new)

    def _growing_in(self, var: Variable, point: Point) -> list[str]:
        overlap = self._overlap
        read = overlap.short.reads(var) & point.keys() & overlap.shapes.keys()
        return [x for x in sorted(read) if overlap.growing(x)]

    def _is_same(
        self, name: str, dists: list[Variable], point: Point, models: list[_Model]
    ) -> bool:
        """Compare the old and the new distribution of one variable."""
        old, new = (x.owner.op for x in dists)
        batch = dists[0].ndim - getattr(old, "ndim_supp", 0)
        is_longer_vector = any(axis >= batch for axis in self._overlap.growing(name))
        if is_longer_vector and not (is_series(dists[0]) or isinstance(old, _CONSISTENT)):
            return False
        # Each CustomDist has a class of its own, and its parameters do not tell its density.
        if type(old) is type(new) and isinstance(old, RandomVariable | LinearGaussianRV):
            return self._has_same_parameters(name, dists, models)
        terms = partial(self._densities, name, dists, point)
        try:
            return self._has_same_term(name, terms, is_longer_vector or is_series(dists[0]))
        except (NotImplementedError, RuntimeError):  # a process that hides its state has no density
            return type(old).__name__ == type(new).__name__

    def _differing(self, point: Point) -> Iterator[str]:
        overlap = self._overlap
        short, long = overlap.short, overlap.long
        _, models = self._both(point)
        free = [x for x in point if x in short.free and x in overlap.shapes]
        pairs = {x: [short.free[x].dist, long.free[x].dist] for x in free}
        pairs |= {k: [x.dist, overlap.data[k].dist] for k, x in overlap.old_data.items()}
        for name, dists in pairs.items():
            if short.reads(dists[0]) <= point.keys() and not self._is_same(
                name, dists, point, models
            ):
                yield name
        for name, potential in short.potentials.items():
            terms = partial(self._potentials, name, point)
            if not self._has_same_term(name, terms, bool(self._growing_in(potential, point))):
                yield name

    def differing(self, point: Point) -> list[str]:
        """Return the variables and Potentials whose old part is not the same at this point."""
        return list(self._differing(self._with_known_gaps(point)))

    def changed_data(self) -> list[str]:
        """Return each `pm.Data` whose old part is not the same, but for those of observations."""
        overlap = self._overlap
        both = [x for x in overlap.short.constants if x in overlap.long.constants]
        return [
            name
            for name in both
            if not _are_close(
                overlap.short.constants[name], overlap.long.constants[name][overlap.index(name)]
            )
        ]

    def refusal(self, names: list[str]) -> ModelError:
        """Return the error for these variables, with any `pm.Data` that may be the cause."""
        changed = self.changed_data()
        cause = f" The old part of the pm.Data {listed(changed)} has changed." if changed else ""
        return ModelError(
            f"The past of {listed(names)} has another distribution in `future` than in the model."
            f"{cause} {SAME_PAST} Anything that is worked out from the data, such as the mean and "
            "sd of a standardised covariate, the knots of a basis or the scale of a prior, must "
            "keep the value that it had. A sum to zero or a centring, as by x - x.mean(), changes "
            "with each new element, so leave it out."
        )
