"""Where a model's past lies within the same model on more times or more series."""

import contextlib
from collections.abc import Container, Iterable, Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd

from .._arrays import Ints, Mask
from .._errors import ModelError, NotMarginalised
from .._recognition.model.missing import whole
from .._recognition.model.snapshot import Observed, Snapshot
from .._types import Draws, Shape

#: Some positions along each axis of a variable. None stands for all of them, in their order.
Places: TypeAlias = tuple[Ints | None, ...]
#: Axes that correspond: those of one dim, or without a dim those of the same two lengths.
_Kind: TypeAlias = str | tuple[int, int]

SAME_PAST = "`future` must be the same model on more times or series, with its past unchanged."


def as_index(places: Places, shape: Shape) -> tuple[slice | Ints, ...]:
    """Return the NumPy index that takes these places, with slices wherever they serve."""

    def plain(at: Ints | None) -> slice | Ints:
        if at is None:
            return slice(None)
        is_run = at.size and (np.diff(at) == 1).all()
        return slice(int(at[0]), int(at[-1]) + 1) if is_run else at

    index = tuple(map(plain, places))
    if sum(isinstance(x, np.ndarray) for x in index) < 2:
        return index
    return np.ix_(*(np.arange(n)[x] for n, x in zip(shape, index, strict=True)))


def _whole_data(snapshot: Snapshot) -> dict[str, Observed]:
    """Return each observed variable as the user wrote it, even if others read its gaps."""
    found = {}
    for name, x in snapshot.observed.items():
        stem = snapshot.whole_name(name)
        found[stem or name] = whole(snapshot, stem) if stem else x
    return found


def _shapes(snapshot: Snapshot, data: Mapping[str, Observed]) -> dict[str, Shape]:
    """Return the shape of all that has a name, but for the parts that PyMC makes of gaps."""
    shapes = {x: snapshot.shape(x) for x in snapshot.free if not snapshot.is_imputed(x)}
    for name, var in (snapshot.deterministics | snapshot.data | snapshot.potentials).items():
        with contextlib.suppress(NotMarginalised):  # its length varies, so it has no future part
            shapes[name] = snapshot.evaluator.shape(var)
    return shapes | {name: x.data.shape for name, x in data.items()}


def _numbered(labels: pd.Index) -> pd.Index:
    """Return labels that are unique, by counting any that repeat."""
    repeat = pd.Series(labels).groupby(labels.factorize()[0]).cumcount()
    return pd.MultiIndex.from_arrays([labels, repeat])


def _subsequence(old: np.ndarray, new: np.ndarray) -> Ints | None:
    """Return the first places at which `new` has the rows of `old` in their order, if it does."""
    rows = np.nan_to_num(np.concatenate([old, new]), nan=np.inf).reshape(len(old) + len(new), -1)
    codes = np.unique(rows, axis=0, return_inverse=True)[1].ravel().tolist()
    rest = enumerate(codes[len(old) :])
    found = [next((i for i, x in rest if x == code), -1) for code in codes[: len(old)]]
    return None if -1 in found else np.array(found)


class Overlap:
    """Matches the variables of two snapshots, whose gaps are restored, element by element.

    Axes are matched by their labels. Without any, the past comes first. But rows of data may also
    have future rows between them, as in a long table that is sorted by series.
    """

    def __init__(self, short: Snapshot, long: Snapshot, time_axes: Mapping[str, int]) -> None:
        """Refuse a longer model that lacks a variable, a label or a datum of the shorter."""
        self.short, self.long = short, long
        self.old_data, self.data = _whole_data(short), _whole_data(long)
        self.old_shapes = _shapes(short, self.old_data)
        self.shapes = _shapes(long, self.data)
        self._check_shapes()
        self._by_label = {
            dim: self._match_labels(dim) for dim in short.coords if self._is_labelled(dim)
        }
        self._by_rows: dict[_Kind, Ints] = {}
        for name in self.old_data:
            self._match_data(name)
        times = [(x, i) for x, i in time_axes.items() if x in self.old_shapes]
        #: The axes of time, as far as the latents tell.
        self._times = {self._kind(*x) for x in times} | {self._lengths(*x) for x in times}
        self._kept_whole = self._other_than_time()

    def _check_shapes(self) -> None:
        short, long = self.short, self.long
        roles: list[tuple[Iterable[str], Container[str]]]
        roles = [(self.old_data, self.data), (short.potentials, long.potentials)]
        roles.append(([x for x in short.free if not short.is_imputed(x)], long.free))
        for name in (name for own, other in roles for name in own if name not in other):
            raise ModelError(f"`future` lacks '{name}', or gives it another role. {SAME_PAST}")
        for name in [x for x in self.old_shapes if x in self.shapes]:
            old, new = self.old_shapes[name], self.shapes[name]
            if len(old) != len(new) or np.greater(old, new).any():
                raise ModelError(
                    f"'{name}' has the shape {old} in the model and {new} in `future`. {SAME_PAST}"
                )

    def _is_labelled(self, dim: str) -> bool:
        """Return whether a dim has labels in both models that are more than its positions."""
        if self.short.coords[dim] is None or self.long.coords.get(dim) is None:
            return False
        both = (self.short.labels(dim), self.long.labels(dim))
        return not all(x.equals(pd.RangeIndex(len(x))) for x in both)

    def _match_labels(self, dim: str) -> Ints:
        old, new = self.short.labels(dim), self.long.labels(dim)
        if new.is_unique and old.is_unique:
            places = new.get_indexer(old)
        else:
            places = _numbered(new).get_indexer(_numbered(old))
        if (places < 0).any():
            raise ModelError(
                f"`future` lacks the label {old[places.argmin()]} of '{dim}'. {SAME_PAST}"
            )
        return np.asarray(places)

    def _first_change(self, name: str) -> list[int] | None:
        """Return the position of the first datum that is not the same in the longer model."""
        x = self.old_data[name]
        is_changed = x.mask & (self.data[name].with_nan[self.index(name)] != x.data)
        return np.argwhere(is_changed)[0].tolist() if is_changed.any() else None

    def _match_data(self, name: str) -> None:
        """Find the old data among the new, or refuse them."""
        if (change := self._first_change(name)) is None:
            return
        axes = [i for i in self.growing(name) if self._kind(name, i) not in self._by_label]
        if len(axes) == 1:
            both = (np.moveaxis(x[name].with_nan, axes[0], 0) for x in (self.old_data, self.data))
            if (places := _subsequence(*both)) is not None:
                self._by_rows[self._lengths(name, axes[0])] = places
        if self._first_change(name) is not None:
            raise ModelError(
                f"The data of '{name}' are not the same in `future`, first at position {change}. "
                f"{SAME_PAST} For revised data, build `model` on them too."
            )

    def _lengths(self, name: str, axis: int) -> tuple[int, int]:
        return self.old_shapes[name][axis], self.shapes[name][axis]

    def _kind(self, name: str, axis: int) -> _Kind:
        dim = self.long.dim_name(name, axis)
        return dim if dim in self.short.lengths else self._lengths(name, axis)

    # The past.

    def is_new(self, name: str) -> bool:
        """Return whether the shorter model lacks a variable altogether."""
        return name not in self.old_shapes

    def growing(self, name: str) -> list[int]:
        """Return the axes along which a variable of both models gains."""
        pairs = zip(self.old_shapes[name], self.shapes[name], strict=True)
        return [i for i, (old, new) in enumerate(pairs) if old != new]

    def _old_places(self, name: str, axis: int) -> Ints:
        lengths = self._lengths(name, axis)
        places = self._by_label.get(self.long.dim_name(name, axis), self._by_rows.get(lengths))
        return np.arange(lengths[0]) if places is None or places.size != lengths[0] else places

    def places(self, name: str) -> Places:
        """Return where the old elements of a variable are."""
        return tuple(self._old_places(name, axis) for axis in range(len(self.shapes[name])))

    def index(self, name: str) -> tuple[slice | Ints, ...]:
        return as_index(self.places(name), self.shapes[name])

    def is_past(self, name: str) -> Mask:
        """Return True at the old elements of a variable, or of the gaps that PyMC imputes."""
        if name not in self.shapes:
            stem = name.removesuffix("_unobserved")
            return self.is_past(stem)[~self.data[stem].mask]
        mask = np.zeros(self.shapes[name], dtype=bool)
        if not self.is_new(name):
            mask[self.index(name)] = True
        return mask

    def has_new_data(self, name: str) -> bool:
        """Return whether an observed variable has values that the shorter model has not seen."""
        seen = 0 if name not in self.old_data else self.old_data[name].mask.sum()
        return bool(self.data[name].mask.sum() > seen)

    def embedded(self, name: str, draws: Draws) -> np.ndarray:
        """Return draws of a free variable in their new places, and its initial value elsewhere."""
        old, start = draws[name], self.long.evaluator.value(self.long.free[name].placeholder)
        values = np.repeat(np.asarray(start)[None], len(old), axis=0)
        if name in self.shapes:
            values[:, *self.index(name)] = old
            return values
        stem = name.removesuffix("_unobserved")
        numbers = np.full(self.shapes[stem], -1)  # of the old gaps
        was_gap = ~self.old_data[stem].mask
        numbers[self.index(stem)] = np.where(
            was_gap, was_gap.cumsum().reshape(was_gap.shape) - 1, -1
        )
        own = numbers[~self.data[stem].mask]
        values[:, own >= 0] = old[:, own[own >= 0]]
        return values

    # The future.

    def _is_time(self, name: str, axis: int) -> bool:
        return not self._times.isdisjoint([self._kind(name, axis), self._lengths(name, axis)])

    def _other_than_time(self) -> set[_Kind]:
        """Return the axes that grow beside time. A forecast holds all of those, old and new."""

        def likeness_to_time(name: str, axis: int) -> tuple[bool, bool, int]:
            dim = self.long.dim_name(name, axis)
            has_dates = dim in self._by_label and self.long.labels(dim).dtype.kind == "M"
            return self._is_time(name, axis), has_dates, self.shapes[name][axis]

        others: set[_Kind] = set()
        for name in [x for x in self.shapes if not self.is_new(x) and len(self.growing(x)) > 1]:
            time = max(self.growing(name), key=lambda axis: likeness_to_time(name, axis))
            others |= {self._kind(name, i) for i in self.growing(name)} - {self._kind(name, time)}
        return others

    def _new_places(self, name: str, axis: int) -> Ints | None:
        dim, length = self.long.dim_name(name, axis), self.shapes[name][axis]
        if not self.is_new(name):
            kind, old = self._kind(name, axis), self._old_places(name, axis)
        elif dim in self.short.lengths:
            kind, old = dim, self._by_label.get(dim, np.arange(self.short.lengths[dim]))
        else:
            return None
        if old.size == length or kind in self._kept_whole:
            return None
        return np.setdiff1d(np.arange(length), old)

    def beyond(self, name: str) -> Places | None:
        """Return the part of a variable that a forecast holds, or None if nothing of it is new."""
        if name not in self.shapes or not (self.is_new(name) or self.growing(name)):
            return None
        return tuple(self._new_places(name, axis) for axis in range(len(self.shapes[name])))

    def adds_series_only(self) -> bool:
        """Return whether the latents' time is known to be as long as it was."""
        return bool(self._times) and all(x[0] == x[1] for x in self._times if isinstance(x, tuple))
