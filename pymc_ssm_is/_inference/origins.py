"""Score the forecasts from one origin."""

from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors
from scipy import special

from .._errors import ModelError, warn
from .._kernels.jit import Array, Ints
from .._methods import EIS, Laplace, Method
from .._recognition.assembly import build
from .._recognition.evaluation import Evaluator
from .._recognition.families import by_observation
from .._recognition.gaps import maskable, restored
from .._recognition.recognise import internal_form
from .._recognition.state_space import LOCK, StateSpace
from . import paths, scores
from .derived import Draws, taken
from .estimator import Estimator, generator
from .fit import Fit
from .simulate import Batched, Sampler
from .windows import NEVER, Windows, require_times

SCORES = ("log_score", "crps", "wis", "pit")
#: Below this share of effective draws, a density is taken from two likelihoods instead, at so many
#: draws of the hyperparameters.
_SHARP, _POINTS = 0.2, 32
#: Around one mode, Laplace and EIS agree on such a log density to well within this.
_AGREEMENT = 0.3


def _effective_size(log_weights: Array) -> Any:
    with np.errstate(all="ignore"):
        total = special.logsumexp(log_weights, axis=0)
        return np.nan_to_num(1 / np.exp(2 * (log_weights - total)).sum(axis=0))


def _check_size(name: str, size: float) -> None:
    if size < 10:
        warn(f"A log score of '{name}' rests on {size:.0f} effective draws. Raise `draws`.")


def _time_axis(times: Ints) -> tuple[int, int] | None:
    """Return the axis along which time goes up by one, if any, and the time at its start."""
    seen = times != NEVER
    for axis in range(times.ndim):
        offsets = (times - np.indices(times.shape, sparse=True)[axis])[seen]
        if times.shape[axis] > 1 and (offsets == offsets[0]).all():
            return axis, int(offsets[0])
    return None


class Origins:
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
            self._samplers = {x: Sampler(snapshot, x, observed[x].dist) for x in self.names}
            densities = snapshot.evaluator.rebuild(
                [by_observation(observed[x]) for x in self.names], {}
            )
            self._densities = Batched(snapshot, densities)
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

    def _log_ratios(
        self, method: Method, time: int, draws: Draws, count: int, also: tuple[str, int, int]
    ) -> Array:
        """Return the log-likelihood with one observation less that without, at `count` draws."""
        own, values = taken(draws, paths.spread(self.count, count)), []
        for window in (self.windows.until(time), self.windows.until(time, also)):
            estimator = Estimator(window, method)
            job = estimator.job_for(0)
            values.append([estimator.run(x, job).value for x in window.inputs_for(own, count)])
        with np.errstate(invalid="ignore"):
            return np.asarray(np.subtract(values[1], values[0]))

    def _by_likelihoods(self, time: int, draws: Draws, name: str, position: int) -> float:
        """Return the log of the mean of those ratios, or NaN if it cannot be trusted."""
        also = (name, position, self.times[name].size)
        count = 1 if paths.is_one_point(draws) else _POINTS
        ratios = self._log_ratios(EIS(0), time, draws, count, also)
        if not self.space.log_concave:  # the two likelihoods may belong to different modes
            rough = self._log_ratios(Laplace(), time, draws, count, also)
            if not np.median(abs(ratios - rough)) < _AGREEMENT:
                return np.nan
        if count > 1 and _effective_size(ratios) < _POINTS / 2:
            ratios = self._log_ratios(EIS(0), time, draws, self.count, also)
            _check_size(name, _effective_size(ratios))
        return float(special.logsumexp(ratios) - np.log(ratios.size))

    def _log_scores(self, time: int, draws: Draws, name: str, at: Ints, logp: Array) -> Array:
        logp, space = np.fmax(logp, -np.inf), self.space
        out, size = special.logsumexp(logp, axis=0) - np.log(self.count), _effective_size(logp)
        if not space.nonlinear and not space.heavy.element.size:
            exact = space.gaussian and paths.is_one_point(draws)
            for i in np.flatnonzero(exact | (size < _SHARP * self.count)):
                if not np.isnan(better := self._by_likelihoods(time, draws, name, at[i])):
                    out[i], size[i] = better, np.inf
        _check_size(name, size.min())
        return np.asarray(out)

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
                for f in (scores.crps, scores.wis)
            ]
        ranks = scores.pit(drawn, truth, rng) if truth.ndim == 1 else np.full(len(at), np.nan)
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
        values, out = paths.latents_for(window, self.method, draws, self.count, rng), {}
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
