"""Draws of the future of an extended model."""

import json
from typing import Any

import numpy as np
import xarray as xr

from ..._errors import ModelError, listed, warn
from ..._methods import Method
from ..._recognition.build import build
from ..._recognition.state_space import LOCK, StateSpace
from ..._resizing.future_latents import FutureLatents
from ..._resizing.future_model import FutureModel
from ..._results import arviz_groups
from ..._results.derived import check_not_random, store, take_draws
from ..._results.forward_sampling import BatchedFunction, ForwardSampler
from ..._runtime import memory
from ..._types import Draws, Layout
from ..likelihood.estimator import CHUNK, generator
from ..smoothing import choose_smoother


class _Future:
    """The observations and the Deterministics, given the longer latents."""

    def __init__(self, extension: FutureModel, latents: list[str]) -> None:
        snapshot, inputs = extension.snapshot, list(extension.feedback.values())
        self._extension, self._snapshot = extension, snapshot
        self._names = [x for x in snapshot.deterministics if x in extension.future]
        check_not_random(snapshot, self._names)
        graphs = [snapshot.deterministics[x] for x in self._names]
        self._function = BatchedFunction(snapshot, graphs, inputs)
        self._samplers = {
            k: ForwardSampler(snapshot, k, x, inputs) for k, x in extension.observations.items()
        }
        graphs += [
            *extension.observations.values(),
            *(snapshot.free[x].placeholder for x in latents),
        ]
        names = [*self._names, *extension.observations, *latents]
        self.shapes = dict(zip(names, map(snapshot.evaluator.shape, graphs), strict=True))
        for name in latents:
            if not snapshot.evaluator.roots(snapshot.free[name].dist).isdisjoint(inputs):
                raise ModelError(
                    f"'{name}' reads the values of {listed(list(extension.feedback))}, so it "
                    "cannot be forecast. Let the observations read their own past instead."
                )

    def _steps(self, name: str) -> list[tuple[Any, ...]]:
        """Return the index of each future time in an observed variable."""
        cuts = self._extension.future[name]
        axis = next(i for i, cut in enumerate(cuts) if cut.start)
        times = range(cuts[axis].start, self.shapes[name][axis])
        return [(*cuts[:axis], t, *cuts[axis + 1 :]) for t in times]

    def _feed_back(self, values: dict[Any, Any], count: int, rng: Any) -> None:
        """Draw the observations that read their own past, one time after another."""
        feedback, snapshot = self._extension.feedback, self._snapshot
        for var in feedback.values():
            values[var] = np.repeat(snapshot.evaluator.value(var)[None], count, axis=0)
        turns = [(t, name, at) for name in feedback for t, at in enumerate(self._steps(name))]
        turns.sort(key=lambda turn: turn[0])
        for i, (t, name, at) in enumerate(turns):
            if t == 0:
                self._check_causal(take_draws(values, slice(0, 20)), min(count, 20), turns[i:])
            drawn, var = self._samplers[name](snapshot, values, count, rng, at), feedback[name]
            values[var] = values[var].astype(np.result_type(values[var], drawn), copy=False)
            values[var][:, *at] = drawn

    def _check_causal(self, values: dict[Any, Any], count: int, turns: list[Any]) -> None:
        """Refuse the first turn if it reads a value that is still to be drawn."""
        feedback, (_, name, at) = self._extension.feedback, turns[0]
        other = values | {var: values[var].copy() for var in feedback.values()}
        for _, later, place in turns:
            other[feedback[later]][:, *place] += 1000
        a, b = (
            self._samplers[name](self._snapshot, x, count, generator(0), at)
            for x in (values, other)
        )
        if not np.array_equal(a, b, equal_nan=True):
            raise ModelError(
                f"'{name}' reads observed values of its own time or later, so it cannot be "
                "forecast. Hold what it needs of them, such as totals, in a pm.Data of its own."
            )

    def __call__(self, values: dict[Any, Any], count: int, rng: Any) -> Draws:
        future, feedback = self._extension.future, self._extension.feedback
        self._feed_back(values, count, rng)
        values |= dict(zip(self._names, self._function(self._snapshot, values), strict=True))
        values |= {name: values[var] for name, var in feedback.items()}
        return {
            name: np.broadcast_to(values[name], (count, *self.shapes[name]))[:, *cuts]
            if name in values
            else self._samplers[name](self._snapshot, values, count, rng, cuts)
            for name, cuts in future.items()
        }


def _check_finite(values: Draws) -> None:
    for name, x in reversed(values.items()):
        if lost := int((~np.isfinite(x)).reshape(len(x), -1).any(axis=1).sum()):
            warn(
                f"'{name}' overflows or leaves its range in {lost} of {len(x)} draws, which hold "
                "NaN or infinity there. Check the future `data`, use quantiles, or forecast fewer "
                "steps."
            )
            return


def _groups(extension: FutureModel, values: Draws, layout: Layout) -> dict[str, xr.Dataset]:
    snapshot, labels = extension.snapshot, dict(extension.coords)
    times = {}
    for name, x in values.items():
        for axis, cut in enumerate(extension.future[name]):
            if cut.start:
                times[dim := snapshot.dim_name(name, axis)] = x.shape[1 + axis]
                labels.setdefault(dim, cut.start + np.arange(times[dim]))
    draws, leading = arviz_groups.by_chain(values, layout), arviz_groups.sample_dims(layout)
    return {
        "predictions": arviz_groups.dataset(
            snapshot, draws, leading, labels, time_dims=json.dumps(times)
        ),
        "predictions_constant_data": arviz_groups.dataset(snapshot, extension.data, {}, labels),
    }


def predict(
    space: StateSpace,
    extension: FutureModel,
    method: Method | str,
    draws: Draws,
    layout: Layout,
    rng: np.random.Generator,
    progressbar: object = False,
) -> dict[str, xr.Dataset]:
    """Return the groups of a forecast. If `draws` holds the latents too, those paths go on."""
    snapshot, latents, count = extension.snapshot, space.latents, layout.total
    with LOCK:
        future, continuation = _Future(extension, latents), None
        if all(x in draws for x in latents):
            shapes = {x: draws[x].shape[1:] for x in latents}
            continuation = FutureLatents(snapshot, shapes, space.hyperparameters)
        if continuation is None or not continuation.is_determined:
            continuation, longer = None, build(snapshot, latents, ())
    wanted = {k: np.broadcast_to(0, future.shapes[k])[x].size for k, x in extension.future.items()}
    memory.require(count, wanted)
    if continuation is None:
        draws = {name: draws[name] for name in space.hyperparameters}
        draws = choose_smoother.latents_for(longer, method, draws, count, rng, progressbar)
    values: Draws = {}
    step = max(1, CHUNK // sum(int(np.prod(x)) for x in future.shapes.values()))
    for start in range(0, count, step):
        part = slice(start, min(start + step, count))
        own = take_draws(draws, part)
        if continuation is not None:
            own |= continuation(own, {x: own[x] for x in latents}, rng)
        store(values, count, part, future(own, part.stop - start, rng))
    _check_finite(values)
    return _groups(extension, values, layout)
