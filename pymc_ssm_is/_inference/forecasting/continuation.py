"""Draw the new elements of variables from their priors, given their old elements.

That is their posterior too, as long as no data depend on them.
"""

import contextlib
from collections.abc import Callable, Mapping
from functools import partial
from typing import TypeAlias

import numpy as np
import pymc as pm

from ..._arrays import Mask
from ..._errors import NotMarginalised
from ..._recognition.latents.selection import is_series
from ..._recognition.model.gap_laws import is_joined
from ..._recognition.model.snapshot import Snapshot
from ..._recognition.precision.fields import is_field
from ..._resizing.future_series import FutureSeries, flat_future
from ..._resizing.overlap import as_index
from ..._results.forward_sampling import ForwardSampler
from ..._types import Draws

#: Returns one variable, given draws of its parents and of itself with the past filled in.
_Step: TypeAlias = Callable[[Draws, np.random.Generator], np.ndarray]


def _afresh(
    snapshot: Snapshot,
    name: str,
    sampler: ForwardSampler,
    is_past: Mask,
    draws: Draws,
    rng: np.random.Generator,
) -> np.ndarray:
    """Return a variable whose new elements are independent of its old ones."""
    values = draws[name]
    axes = range(is_past.ndim)
    with_new = (np.flatnonzero((~is_past).any(axis=tuple({*axes} - {i}))) for i in axes)
    at = as_index(tuple(with_new), is_past.shape)
    drawn = sampler(snapshot, draws, len(values), rng, at)
    values = values.astype(np.result_type(values, drawn), copy=False)
    values[:, *at] = np.where(is_past[at], values[:, *at], drawn)
    return values


def _step(snapshot: Snapshot, name: str, is_past: Mask) -> _Step | None:
    """Return what continues a variable, if its own old elements determine its new ones."""
    x = snapshot.free[name]
    op = x.dist.owner.op
    if x.is_constrained or is_joined(x.dist):  # which its distribution knows nothing of
        return None
    if is_field(x.dist):  # which the sparse engine draws far sooner than PyMC does
        return None
    if isinstance(op, pm.Flat | pm.HalfFlat):
        if name in snapshot.ancestors(snapshot.potentials.values()):  # which is its prior then
            return None
        raise flat_future(name)
    support = tuple(range(-getattr(op, "ndim_supp", is_past.ndim), 0))
    is_by_batch = bool((is_past.all(axis=support) == is_past.any(axis=support)).all())
    if is_series(x.dist) or not is_by_batch:
        with contextlib.suppress(NotMarginalised):
            series = FutureSeries(snapshot, name, is_past)
            return series if series.is_determined else None
        if is_past.any() and not (is_by_batch and support):
            return None
    return partial(_afresh, snapshot, name, ForwardSampler(snapshot, name, x.dist), is_past)


class Continuation:
    """Continues some free variables of a longer model, parents first."""

    def __init__(self, snapshot: Snapshot, is_past: Mapping[str, Mask]) -> None:
        """Take a mask of the old elements of each variable to continue."""
        self._snapshot = snapshot
        names = [x for x in snapshot.free if x in is_past and not is_past[x].all()]
        self._steps = {name: _step(snapshot, name, is_past[name]) for name in names}
        #: The variables that it leaves as they are. Only the data can tell their future.
        self.undetermined = [name for name, step in self._steps.items() if step is None]

    def __call__(self, draws: Draws, count: int, rng: np.random.Generator) -> Draws:
        """Fill in the new elements. A variable that has no old ones need not be among `draws`."""
        draws = dict(draws)
        for name, step in self._steps.items():
            if name not in draws:
                start = self._snapshot.evaluator.value(self._snapshot.free[name].placeholder)
                draws[name] = np.repeat(np.asarray(start)[None], count, axis=0)
            if step is not None:
                draws[name] = step(draws, rng)
        return draws
