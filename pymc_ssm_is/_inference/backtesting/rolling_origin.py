"""Score the forecasts from one origin."""

import itertools
from functools import partial
from typing import NamedTuple

import numpy as np
import pymc as pm
from pytensor.graph import Variable

from ..._arrays import Array, Ints, Mask
from ..._engines.interface.plan import Purpose, Task
from ..._engines.interface.protocol import Engine
from ..._engines.planning.no_latents import any_planner
from ..._errors import warn
from ..._graph.lock import LOCK
from ..._methods import Method
from ..._recognition.model.conditioning import conditioned
from ..._recognition.model.logp import by_observation
from ..._recognition.model.missing import as_input, blind_to_hidden, maskable, restored
from ..._recognition.model.snapshot import Observed, Snapshot
from ..._recognition.windows import NEVER
from ..._resizing.lags import in_data
from ..._results.derived import Reduction, repeated, take_draws
from ..._results.forward_sampling import Elements, ElementsFunction, ForwardSampler
from ..._runtime.seeds import generator
from ..._types import Draws, Point, Shape
from ..fitting.empirical_bayes import Fit
from ..predictive.feedback import Feedback, Turn, Values
from ..smoothing.paths import points_in, reduced
from . import leaks, scoring_rules
from .log_scores import LogScores, Origin

SCORES = ("log_score", "crps", "wis", "pit")

#: What is kept of each forecast, after the value that was observed.
STATISTICS = ("mean", "q05", "q50", "q95")
_LEVELS = (0.05, 0.5, 0.95)
#: Before the name of a variable, for its log densities. No name in a PyMC model can start so.
_DENSITY = "::"
#: Where that saves work, up to so many paths share a draw of the hyperparameters, which make a
#: small part of a forecast's spread. At least the second number of those draws is left.
_PATHS_EACH, _FEWEST_POINTS = 10, 100


class Scored(NamedTuple):
    """The forecasts of one variable, so many steps ahead."""

    #: The SCORES along the first axis, and then the observations.
    scores: Array
    #: Their values and the STATISTICS along the first axis. A vector has its elements last.
    values: Array


#: By observed variable and step ahead.
Scores = dict[str, list[Scored]]


class TimeAxis(NamedTuple):
    """The axis of a variable along which time goes up by one, and the time at its start."""

    axis: int
    start: int


def _time_axis(times: Ints) -> TimeAxis | None:
    seen = times != NEVER
    for axis in range(times.ndim):
        offsets = (times - np.indices(times.shape, sparse=True)[axis])[seen]
        if times.shape[axis] > 1 and (offsets == offsets[0]).all():
            return TimeAxis(axis, int(offsets[0]))
    return None


class RollingOrigin:
    """The task of forecasting from one origin and scoring that; see `_runtime.executors`.

    The model is recognised once, and each window hides the later data.
    """

    def __init__(
        self,
        model: pm.Model,
        latents: list[str] | None,
        fixed: Point,
        method: Method | str,
        draws: Draws,
        count: int,
        horizon: int,
        refit: Fit | None,
    ) -> None:
        """Recognise the model, with some variables `fixed` at a value.

        `draws` has `count` values of the hyperparameters, unless there is a `refit`.
        """
        self.arguments: tuple[object, ...] = (
            model,
            latents,
            fixed,
            method,
            draws,
            count,
            horizon,
            refit,
        )
        self.horizon = horizon
        self._method = method
        self._draws = draws
        self._count = count
        self._refit = refit
        with LOCK:
            planner = any_planner(model, latents, warns=False)
            snapshot = restored(planner.form.snapshot)
            snapshot = conditioned(snapshot, fixed) if fixed else snapshot
            snapshot = blind_to_hidden(maskable(snapshot))
            self._planner = planner.rebuilt(snapshot)
            self.space = self._planner.form
            self._windows = self._planner.windows("backtest")
            self.names = list(self._windows.times)
            evaluator = snapshot.evaluator
            observed = {name: snapshot.observed[name] for name in self.names}
            densities = evaluator.rebuild(map(by_observation, observed.values()), {})
            self._write_functions(snapshot, observed, densities)
        leaks.check_feedback(model, snapshot, horizon)

        #: By variable: the time of each observation, and its axis of time if it has a regular one.
        self.times: dict[str, Ints] = {}
        self.axes: dict[str, TimeAxis] = {}
        self._ready: dict[str, Ints] = {}
        for name, density in zip(self.names, densities, strict=True):
            self._note_times(name, snapshot.evaluator.shape(density))
        starts = [x.start for x in self.axes.values()] or [0]
        last = max(int(x[x != NEVER].max()) for x in self.times.values())
        #: The time of the first time point, and their number.
        self.first = min(*starts, *(int(x.min()) for x in self.times.values()))
        self.length = 1 + last - self.first

        sizes = {name: x.size for name, x in self.times.items()}
        self._log_scores = LogScores(self._planner, self._windows, draws.keys(), count, sizes)
        self._hide_other_series()
        middle = self.first + self.length // 2
        for name, density in zip(self.names, densities, strict=True):
            leaks.check_past_only(snapshot, name, density, self.times[name], middle)

    def _write_functions(
        self, snapshot: Snapshot, observed: dict[str, Observed], densities: list[Variable]
    ) -> None:
        """Write the draws and densities, with an input for each `pm.Data` that is fed back."""
        evaluator, inputs = snapshot.evaluator, {}
        for name in leaks.fed_back(snapshot, self.horizon):
            inputs[name] = as_input(snapshot, evaluator.value(snapshot.data[name]))
        new, others = {snapshot.data[k]: x for k, x in inputs.items()}, list(inputs.values())
        dists = evaluator.rebuild([x.dist for x in observed.values()], new)
        self._samplers = {
            name: ForwardSampler(snapshot, name, x, others)
            for name, x in zip(observed, dists, strict=True)
        }
        self._densities = {
            name: ElementsFunction(snapshot, [x], evaluator.shape(x), others)
            for name, x in zip(observed, evaluator.rebuild(densities, new), strict=True)
        }
        self._feedback = Feedback(snapshot, observed, in_data(observed, inputs), self._samplers)

    def _note_times(self, name: str, shape: Shape) -> None:
        """Go from the times of a variable's terms to those of its observations, of this shape."""
        times = self._windows.times[name]
        ready = np.where(times == NEVER, -NEVER, self._windows.ready[name])
        self.times[name] = times.reshape(*shape, -1).min(axis=-1)
        self._ready[name] = ready.reshape(*shape, -1).max(axis=-1)
        axis = _time_axis(self.times[name])
        if axis is not None:
            self.axes[name] = axis

    def _hide_other_series(self) -> None:
        """Give times to an observed variable that reads no latent, if it shares their dim."""
        snapshot = self.space.snapshot
        starts = {snapshot.dim_name(name, x.axis): x.start for name, x in self.axes.items()}
        for name in snapshot.observed.keys() - self.times.keys():
            indices = np.indices(snapshot.observed[name].data.shape)
            for dim, index in zip(snapshot.dims.get(name, ()), indices, strict=False):
                if dim in starts:
                    self._windows.times[name] = np.asarray(starts[dim] + index)

    def _targets(self, name: str, time: int) -> Ints:
        """Return the flat positions of a variable's observations at one time, or -1 for a gap."""
        times = self.times[name]
        if name not in self.axes:
            return np.flatnonzero(times == time)
        axis, start = self.axes[name]
        positions = np.where(times == time, np.arange(times.size).reshape(times.shape), -1)
        return np.asarray(positions.take(time - start, axis, mode="clip"))

    def _scores(
        self, origin: Origin, found: Draws, name: str, at: Ints, rng: np.random.Generator
    ) -> Scored:
        """Return the scores and the summaries for these flat positions."""
        count, time = self._count, origin.time
        index: Elements = np.unravel_index(at, self.times[name].shape)
        observed = origin.engine.form.snapshot.observed[name]
        truth = observed.data[index].astype(float)
        seen = observed.mask[index].reshape(len(at), -1)

        drawn, logp = found[name], found[_DENSITY + name]
        if lost := int((~np.isfinite(drawn)).reshape(count, -1).any(axis=1).sum()):
            warn(
                f"'{name}' overflows or leaves its range in {lost} of {count} draws, so its "
                "scores may be NaN or infinite. Use a link that keeps it in range, such as exp."
            )
        drawn = np.where(np.isnan(drawn), np.inf, drawn)

        # A vector gets the mean of its elements' scores, and has no rank.
        with np.errstate(invalid="ignore"):
            crps = scoring_rules.crps(drawn, truth).reshape(seen.shape).mean(axis=1, where=seen)
            wis = scoring_rules.wis(drawn, truth).reshape(seen.shape).mean(axis=1, where=seen)
            quantiles = np.quantile(drawn, _LEVELS, axis=0, method="inverted_cdf")
            summaries = [np.where(observed.mask[index], truth, np.nan), drawn.mean(0), *quantiles]
        pit = scoring_rules.pit(drawn, truth, rng) if truth.ndim == 1 else np.full(len(at), np.nan)
        # A likelihood has the lags that came true, which a forecast knows for its first step only.
        has_true_lags = (self.times[name].flat[at] == time + 1) | (not self._feedback.names)
        log_scores = self._log_scores(origin, name, at, logp, has_true_lags)
        return Scored(np.stack([log_scores, crps, wis, pit]), np.stack(summaries))

    def _turns(self, time: int) -> list[Turn]:
        """Return the observations to feed back after an origin, in order."""
        turns = []
        for step, name in itertools.product(range(self.horizon), self._feedback.names):
            at = np.nonzero(self.times[name] == time + 1 + step)
            if at[0].size:
                turns.append(Turn(step, name, at))
        return turns

    def _ahead(self, name: str, time: int) -> tuple[list[Ints], Ints, Mask]:
        """Return the `_targets` of each step, all of those in a row, and which can be scored."""
        steps = [self._targets(name, time + 1 + h) for h in range(self.horizon)]
        at = np.concatenate(steps, axis=None)
        return steps, at, (at >= 0) & (self._ready[name].flat[at] <= time)

    def _forecaster(self, window: Snapshot, time: int) -> Reduction:
        """Return what takes paths to draws of the next observations, and to their log densities."""
        turns = self._turns(time)
        scored: dict[str, Elements] = {}
        for name in self.names:
            _, at, can_score = self._ahead(name, time)
            if can_score.any():
                scored[name] = np.unravel_index(at[can_score], self.times[name].shape)

        def forecast(free: Draws, count: int, rng: np.random.Generator) -> Draws:
            values: Values = {**free, **self._feedback.start(count)}
            self._feedback.run(values, count, turns, rng)
            found = Draws()
            for name, index in scored.items():
                if name in self._feedback.names:
                    found[name] = values[name][:, *index]
                else:
                    found[name] = self._samplers[name](window, values, count, rng, index)
                (found[_DENSITY + name],) = self._densities[name](window, values, count, index)
            return found

        sizes = {name: np.size(self.times[name][index]) for name, index in scored.items()}
        return Reduction(forecast, sizes, max(x.size for x in self.times.values()))

    def _of_variable(
        self, origin: Origin, found: Draws, name: str, rng: np.random.Generator
    ) -> list[Scored]:
        """Return the forecasts of one variable for each step ahead."""
        steps, at, can_score = self._ahead(name, origin.time)
        vector = self.space.snapshot.observed[name].data.shape[self.times[name].ndim :]
        scores = np.full((len(SCORES), at.size), np.nan)
        summaries = np.full((1 + len(STATISTICS), at.size, *vector), np.nan)
        if can_score.any():
            own = self._scores(origin, found, name, at[can_score], rng)
            scores[:, can_score], summaries[:, can_score] = own
        ends = np.cumsum([x.size for x in steps])[:-1]
        parts = zip(steps, np.split(scores, ends, 1), np.split(summaries, ends, 1), strict=True)
        return [
            Scored(a.reshape(len(a), *step.shape), b.reshape(len(b), *step.shape, *vector))
            for step, a, b in parts
        ]

    def _with_paths(
        self, time: int, draws: Draws, rng: np.random.Generator, engine: Engine
    ) -> tuple[Origin, Draws]:
        """Return a window's engine, and what its `_forecaster` makes of the paths."""
        count = self._count
        each = max(1, min(_PATHS_EACH, count // _FEWEST_POINTS)) if engine.gains_by_repeats else 1
        shared = take_draws(draws, np.arange(count) // each * each)
        own = {name: draws[name] for name in engine.form.hyperparameters}
        forecaster = self._forecaster(engine.form.snapshot, time)
        return Origin(engine, time, own, each), reduced(engine, shared, count, forecaster, rng)

    def __call__(self, item: tuple[int, int]) -> Scores:
        """Return the scores after a window, given its number of time points and a seed."""
        length, seed = item
        rng = generator(seed)
        time = self.first + length - 1
        window = self._planner.on(self._windows.until(time), time)
        draws = self._draws
        if self._refit is not None:
            draws = repeated(self._refit.search(self._refit.plan(window), rng).point, self._count)
        last = take_draws(draws, -1)
        task = Task(
            Purpose.SMOOTHING, self._method, draws.keys(), last, points_in(draws, self._count)
        )
        origin, found = window.plan(task).run(partial(self._with_paths, time, draws, rng))
        return {name: self._of_variable(origin, found, name, rng) for name in self.names}
