"""Score the forecasts from one origin."""

from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors

from ..._arrays import Array, Ints
from ..._errors import ModelError, warn
from ..._graph.evaluator import Evaluator
from ..._methods import Method
from ..._recognition.build import build
from ..._recognition.model.logp import by_observation
from ..._recognition.model.missing import maskable, restored
from ..._recognition.recognise import internal_form
from ..._recognition.state_space import LOCK, StateSpace
from ..._results.forward_sampling import BatchedFunction, ForwardSampler
from ..._types import Draws
from ..._verbs.fit import Fit
from ..filtering.windows import NEVER, Windows, require_times
from ..likelihood.estimator import generator
from ..smoothing import choose_smoother
from . import scoring_rules
from .log_scores import LogScores

SCORES = ("log_score", "crps", "wis", "pit")


def _time_axis(times: Ints) -> tuple[int, int] | None:
    """Return the axis along which time goes up by one, if any, and the time at its start."""
    seen = times != NEVER
    for axis in range(times.ndim):
        offsets = (times - np.indices(times.shape, sparse=True)[axis])[seen]
        if times.shape[axis] > 1 and (offsets == offsets[0]).all():
            return axis, int(offsets[0])
    return None


class RollingOrigin:
    """`draws` holds `count` values of the hyperparameters, unless `refit` is to estimate them."""

    def __init__(
        self,
        model: pm.Model,
        latents: list[str],
        method: Method | str,
        draws: Draws,
        count: int,
        horizon: int,
        refit: Fit | None,
    ) -> None:
        self.arguments = (model, latents, method, draws, count, horizon, refit)
        self.method, self.draws, self.count, self.horizon, self.refit = self.arguments[2:]
        with LOCK:
            snapshot = maskable(restored(internal_form(model, latents).snapshot))
            self.space = space = build(snapshot, latents, ())
            require_times(space, "backtest")
            self.windows, observed = Windows(space), snapshot.observed
            self.names = list(self.windows.times)
            self._samplers = {x: ForwardSampler(snapshot, x, observed[x].dist) for x in self.names}
            densities = snapshot.evaluator.rebuild(
                [by_observation(observed[x]) for x in self.names], {}
            )
            self._densities = BatchedFunction(snapshot, densities)
        self._check_feedback(model)

        #: By variable: the time of each observation, and its axis of time if it has a regular one.
        self.times, self.axes, self._ready, starts = {}, {}, {}, []
        for name, density in zip(self.names, densities, strict=True):
            times, ready, core = (
                self.windows.times[name],
                self.windows.ready[name],
                (*snapshot.evaluator.shape(density), -1),
            )
            self.times[name] = times.reshape(core).min(axis=-1)
            self._ready[name] = np.where(times == NEVER, -NEVER, ready).reshape(core).max(axis=-1)
            if (found := _time_axis(self.times[name])) is not None:
                self.axes[name] = found
                starts.append(found[1])
        #: The time of the first time point, and their number.
        self.first = min(*(starts or [0]), *(int(x.min()) for x in self.times.values()))
        self.length = 1 - self.first + max(int(x[x != NEVER].max()) for x in self.times.values())
        sizes = {name: x.size for name, x in self.times.items()}
        self._log_scores = LogScores(self.windows, count, sizes)
        self._hide_other_series()
        self._check_past_only(densities)

    def _check_feedback(self, model: pm.Model) -> None:
        snapshot = self.space.snapshot
        read = set(
            ancestors([x for rv in model.basic_RVs for x in rv.owner.inputs], model.basic_RVs)
        )
        for name, x in snapshot.observed.items():
            if self.horizon > 1 and (x.holder in snapshot.constants or model[name] in read):
                raise ModelError(
                    f"The model reads the values of '{name}', so a forecast beyond one step would "
                    "see data past its origin. Use horizon=1."
                )

    def _check_past_only(self, densities: list[Any]) -> None:
        """Refuse a model whose early densities move with late data, as through y.mean()."""
        snapshot, known = self.space.snapshot, self.space.snapshot.evaluator.value
        middle = self.first + self.length // 2
        point = {x.placeholder: known(x.placeholder) + 0.07 for x in snapshot.free.values()}
        point = {k: x if k.dtype.startswith("float") else known(k) for k, x in point.items()}
        for name, density in zip(self.names, densities, strict=True):
            if (holder := snapshot.observed[name].holder) in snapshot.constants:
                var, times = snapshot.data[holder], self.times[name]
                late = (times > middle).reshape(times.shape + (1,) * (var.ndim - times.ndim))
                a, b = (
                    Evaluator(point | snapshot.given | {var: x}).value(density)[times <= middle]
                    for x in (known(var), known(var) + late.astype(var.dtype))
                )
                if not np.array_equal(a, b, equal_nan=True):
                    raise ModelError(
                        f"The model reads later values of '{name}', as through their mean, so "
                        "each forecast would see past its origin. Use a fixed number instead."
                    )

    def _hide_other_series(self) -> None:
        """An observed variable that reads no latent still has times, if it shares their dim."""
        snapshot = self.space.snapshot
        starts = {snapshot.dim_name(name, axis): time for name, (axis, time) in self.axes.items()}
        for name in snapshot.observed.keys() - self.times.keys():
            for dim, index in zip(
                snapshot.dims.get(name, ()),
                np.indices(snapshot.observed[name].data.shape),
                strict=False,
            ):
                if dim in starts:
                    self.windows.times[name] = np.asarray(starts[dim] + index)

    def targets(self, name: str, time: int) -> Ints:
        """Return the flat positions of a variable's observations at one time, or -1 for a gap."""
        times = self.times[name]
        if name not in self.axes:
            return np.flatnonzero(times == time)
        axis, start = self.axes[name]
        positions = np.where(times == time, np.arange(times.size).reshape(times.shape), -1)
        return np.asarray(positions.take(time - start, axis, mode="clip"))

    def _scores(
        self,
        window: StateSpace,
        time: int,
        values: Draws,
        name: str,
        at: Ints,
        logp: Array,
        rng: Any,
    ) -> Array:
        """Return (scores, observations) for these flat positions."""
        index: Any = np.unravel_index(at, self.times[name].shape)
        truth = window.snapshot.observed[name].data[index].astype(float)
        seen = window.snapshot.observed[name].mask[index].reshape(len(at), -1)
        drawn = self._samplers[name](window.snapshot, values, self.count, rng, index)
        if lost := int((~np.isfinite(drawn)).reshape(self.count, -1).any(axis=1).sum()):
            warn(
                f"'{name}' overflows or leaves its range in {lost} of {self.count} draws, so its "
                "scores may be NaN or infinite. Use a link that keeps it in range, such as exp."
            )
        drawn = np.where(np.isnan(drawn), np.inf, drawn)
        with np.errstate(invalid="ignore"):
            errors = [
                f(drawn, truth).reshape(seen.shape).mean(axis=1, where=seen)
                for f in (scoring_rules.crps, scoring_rules.wis)
            ]
        ranks = (
            scoring_rules.pit(drawn, truth, rng) if truth.ndim == 1 else np.full(len(at), np.nan)
        )
        draws = {x: values[x] for x in window.hyperparameters}
        logp = np.broadcast_to(logp, (self.count, *self.times[name].shape))[:, *index]
        return np.stack([self._log_scores(time, draws, name, at, logp), *errors, ranks])

    def __call__(self, item: tuple[int, int]) -> dict[str, list[Array]]:
        """Return each variable's scores, step by step, after a window of this many time points."""
        time, rng, draws = self.first + item[0] - 1, generator(item[1]), self.draws
        window = self.windows.until(time)
        if self.refit is not None:
            point = self.refit.search(window, rng).point
            draws = {k: np.broadcast_to(x, (self.count, *x.shape)) for k, x in point.items()}
        values, out = choose_smoother.latents_for(window, self.method, draws, self.count, rng), {}
        for name, logp in zip(self.names, self._densities(window.snapshot, values), strict=True):
            steps = [self.targets(name, time + 1 + h) for h in range(self.horizon)]
            at = np.concatenate(steps, axis=None)
            known = (at >= 0) & (self._ready[name].flat[at] <= time)
            found = np.full((len(SCORES), at.size), np.nan)
            if known.any():
                found[:, known] = self._scores(window, time, values, name, at[known], logp, rng)
            parts = np.split(found, np.cumsum([x.size for x in steps])[:-1], axis=1)
            out[name] = [
                x.reshape(len(SCORES), *step.shape) for x, step in zip(parts, steps, strict=True)
            ]
        return out
