"""The engine that sums discrete variables out, by the forward pass."""

import contextlib
from collections.abc import Callable, Collection
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import pymc as pm

from ..._arrays import Array, Ints
from ..._errors import (
    ModelError,
    NotMarginalised,
    Unsuited,
    at_initial_point,
    describe_point,
    listed,
    warn,
)
from ..._methods import Laplace, Method
from ..._objective.nearby import apart, usable_start
from ..._objective.unconstrained import Unconstrained
from ..._ops.compiled_functions import CompiledFunction
from ..._ops.regime_program import summed_log_likelihood
from ..._recognition.lowering.filter_probes import ProbeRequest
from ..._recognition.marginal_model import marginal_model
from ..._recognition.model.snapshot import PRIVATE, Snapshot
from ..._recognition.regime_space import RegimeSpace, build_regimes
from ..._results import arviz_groups
from ..._results.derived import DerivedVariables, repeated, store, take_draws
from ..._results.weights import Weights
from ..._runtime import interrupts, memory
from ..._runtime.progress import progress
from ..._runtime.seeds import seeds
from ..._types import Advance, Draws, Function, Point
from ..common.target import Searched
from ..interface.chains import Chains
from ..interface.densities import Densities, PathDensity
from ..interface.estimate import Estimate
from ..interface.filters import Report
from ..interface.protocol import (
    MOST_FOR_POLYNOMIAL,
    Engine,
    Evaluation,
    LeftOut,
    Likelihood,
    Paths,
    Smoothed,
    Target,
    UnbiasedLikelihood,
    Weighted,
    Wishes,
)
from ..likelihood.survey import around_mode
from ..smoothing.moments import Moments
from ..smoothing.weighted_paths import EFFECTIVE
from . import reports
from .laws import Laws, by_window
from .left_out import left_out
from .series_modes import SeriesModes

#: How a result names the method.
EXACT = "exact"
#: The multiplications for each entry of a table, with its gradient.
_WORK_EACH = 20
#: Beyond so many entries a gradient takes over 50 microseconds. A surrogate for many
#: hyperparameters then repays its pilot runs.
_WORTH_A_SURROGATE = 10_000
#: The paths on which the density is compared with PyMC's.
_COMPARED_PATHS = 2
#: The draws that are tested for a wrong mode, of a pilot and otherwise. The test needs about 20
#: to change in one way, and each takes a run of a particle filter.
_TESTED_IN_PILOT, _TESTED = 32, 64
#: So many factors of each batch tell whether two regimes are equal.
_COMPARED_FACTORS = 1000
#: With more hyperparameters, several searches for a start would rival the work itself.
_MOST_SEARCHED = 100


def _has_equal_regimes(space: RegimeSpace, inputs: Array) -> bool:
    """Return whether two regimes give the data the same densities, as under equal priors."""
    regimes = space.variables.regimes
    steady = np.arange(regimes) * ((space.windows - 1) // max(regimes - 1, 1))
    heads = (x.head(_COMPARED_FACTORS) for x in space.data)
    logs = np.vstack([by_window(space, x, inputs[None], -np.inf)[0][:, steady] for x in heads])
    return len({x.tobytes() for x in logs.T.copy()}) < regimes


class _ExactLikelihood(UnbiasedLikelihood):
    """It is the engine's `Likelihood` too."""

    name, is_laplace = EXACT, True

    def __init__(self, engine: "RegimeEngine") -> None:
        self._engine = engine

    def reseeded(self, rng: np.random.Generator) -> Likelihood:
        return self

    def function(self, warm: bool = False) -> Function:
        return self._engine.form.new_likelihood()

    def evaluation(self, inputs: Array) -> Evaluation:
        def check(point: Point) -> tuple[int, bool]:
            self._engine.require_possible(point)
            return 0, True

        return Evaluation(float(self(inputs[None])[0]), check)

    def new_exact(self) -> Callable[[], CompiledFunction]:
        return self._engine.form.new_likelihood

    def __call__(self, inputs: Array) -> Array:
        return np.array([*map(self._engine.form.new_likelihood().value, inputs)])


class RegimeEngine(Engine):
    """Its work is the times, times the combinations of regimes that one density reads.

    It approximates nothing, whatever the method, and is a `Filter`.
    """

    name = "regimes"
    has_cavities = is_exact = True
    form: RegimeSpace

    def __init__(
        self, form: RegimeSpace, series: Collection[str] = (), modes: SeriesModes | None = None
    ) -> None:
        """Take a form, any series among its hyperparameters, and the moves of those."""
        self.form = form
        self._series = series
        self._modes = modes
        self.has_one_mode = not series
        self.has_moves = modes is not None

    @property
    def work(self) -> float:
        return _WORK_EACH * self.form.work

    @cached_property
    def _likelihood(self) -> _ExactLikelihood:
        return _ExactLikelihood(self)

    # The likelihood.

    def first_point(self, start: Point) -> Point:
        space = self.form
        is_searchable = space.is_smooth and 0 < space.size <= _MOST_SEARCHED
        has_labels = space.variables.size > 1 and bool(space.data)
        if not (is_searchable and has_labels and _has_equal_regimes(space, space.inputs_at(start))):
            return start
        objective = Unconstrained.for_sampling(space)
        f, x = Searched(objective, self._likelihood), objective.unconstrain(start)
        if not np.isfinite(x).all() or f(x)[0] == -np.inf:
            return start
        with np.errstate(all="ignore"):
            top = apart(f, x, objective.transformed, sum(x.steps.size for x in space.data))
        return objective.natural(top)

    def laplace(self) -> Likelihood:
        return self._likelihood

    def _impossible(self, inputs: Array) -> str:
        """Return which data have no density at some inputs."""
        space = self.form
        for batch in space.data:
            logs = by_window(space, batch, inputs[None], -np.inf)[0]
            is_possible = np.asarray((logs > -np.inf).any(axis=-1))
            if not is_possible.all():
                position = batch.factors.at[~is_possible].min()
                return (
                    f"'{batch.factors.name}' is impossible at position {position}, whatever "
                    f"{listed(space.latents)} is. Check that value, its covariates and the range "
                    "of its parameters."
                )
        return (
            f"no path of {listed(space.latents)} makes the data possible. Check the zeros among "
            "its probabilities."
        )

    def failure(self, point: Point) -> ModelError | None:
        inputs = self.form.inputs_at(point)
        if self._likelihood(inputs[None]) > -np.inf:
            return None
        fault = self.form.improper_prior(point)
        return ModelError(fault or f"At {describe_point(point)}, {self._impossible(inputs)}")

    def require_possible(self, point: Point) -> None:
        if error := self.failure(point):
            raise error

    def estimate(self, point: Point, rng: np.random.Generator) -> Estimate:
        value = float(self._likelihood(self.form.inputs_at(point)[None])[0])
        if value == -np.inf:
            warn(str(self.failure(point)))
        return Estimate(
            value + self.form.other_observations(point), 0.0, value > -np.inf, Laplace()
        )

    def unbiased(self, draws: Draws, count: int, rng: np.random.Generator) -> UnbiasedLikelihood:
        self._require_densities()
        return self._likelihood

    def log_likelihoods(self, method: Method, draws: Draws, count: int) -> Array:
        return self._likelihood(self.form.inputs_for(draws, count))

    def _require_densities(self) -> None:
        if self._series and not self.form.has_prior_density:
            raise Unsuited("a process beside it has states without noise of their own")

    def _model(self) -> pm.Model:
        self._require_densities()
        return marginal_model(self.form, summed_log_likelihood(self.form.tables, self.form.inputs))

    def marginal_model(self, rng: np.random.Generator) -> pm.Model:
        return self._model()

    # Markov chains.

    def _weigh(
        self,
        chains: Chains,
        derived: DerivedVariables,
        rng: np.random.Generator,
        cores: int,
        progressbar: bool,
    ) -> Weighted:
        """Draw the paths. Only chains on a surrogate need weights, which are then exact."""
        count = chains.layout.total
        self._require_right_mode(chains.draws, rng)
        if not (derived.names or chains.interpolated):
            return Weighted({}, None, EXACT)
        values, log_likelihoods = self._paths(chains.draws, count, derived, rng, progressbar)
        if not chains.interpolated:
            return Weighted(values, None, EXACT)
        return Weighted(values, log_likelihoods, EXACT, log_likelihoods)

    def target(self, wishes: Wishes, rng: np.random.Generator) -> Target:
        space = self.form
        target = Target(
            form=space,
            method=EXACT,
            start=wishes.start,
            model=self._model,
            weigh=self._weigh,
            densities=self.densities,
            new_likelihood=None if space.stepwise else space.new_likelihood,
            log_likelihood=lambda inputs: float(self._likelihood(inputs[None])[0]),
            has_series=bool(self._series),
            escape=self._escape if self._modes else None,
        )
        if self._series or not space.is_smooth or not space.hyperparameters:
            return target
        objective = Unconstrained.for_sampling(space)
        new_exact = partial(Searched, objective, self._likelihood)
        x = objective.unconstrain(wishes.start)
        if not wishes.is_start_fixed and np.isfinite(x).all():
            usable = objective.natural(usable_start(new_exact(), x))
            x = objective.unconstrain(self.first_point(usable))
            target = replace(target, start=objective.natural(x))
        if error := self.failure(target.start):
            raise at_initial_point(error)
        found = around_mode(objective.taped(), self._likelihood, x)
        may_interpolate = wishes.allows_surrogate and wishes.correct and found is not None
        is_worth_it = x.size <= MOST_FOR_POLYNOMIAL or space.work > _WORTH_A_SURROGATE
        return replace(
            target,
            found=found,
            new_exact=new_exact,
            rough=lambda near: new_exact(),
            may_interpolate=may_interpolate and is_worth_it,
            is_on_trial=True,
        )

    # The latents.

    def _give_way(self) -> NotMarginalised:
        """Return the error on which the plan goes on to the centred form."""
        return NotMarginalised(
            f"The data tie {listed(self._series)} to the path of {listed(self.form.latents)}."
        )

    def _escape(self, draws: Draws, rng: np.random.Generator) -> Point | None:
        """Test the draws of a pilot run, as `Target.escape`."""
        assert self._modes is not None
        moved = self._modes.escaped(draws, _TESTED_IN_PILOT, rng)
        if moved is None and self._modes.should_centre(draws, rng):
            raise self._give_way()
        return moved

    def _require_right_mode(self, draws: Draws, rng: np.random.Generator) -> None:
        """Give way to the centred form, or else warn, if a series is in a wrong mode."""
        if self._modes is None or self._modes.escaped(draws, _TESTED, rng) is None:
            return
        if self._modes.may_centre and not interrupts.has_happened():
            raise self._give_way()
        series = listed(x.removeprefix(PRIVATE) for x in self._series)
        slow = " ssm.sample(method='bootstrap') does, slowly." * self._modes.has_particles
        warn(
            f"{series} has a mode for each path of {listed(self.form.latents)}, and this result "
            f"does not give them their right weights.{slow} Priors help if they tell a change of "
            "regime from a step of the series."
        )

    def better_mode(self, point: Point) -> Point | None:
        if self._modes is None:
            return None
        return self._modes.escaped(repeated(point, _TESTED), _TESTED, np.random.default_rng(0))

    def _paths(
        self,
        draws: Draws,
        count: int,
        derived: DerivedVariables,
        rng: np.random.Generator,
        progressbar: bool,
    ) -> tuple[Draws, Array]:
        """Return the variables on one path for each draw, and the log-likelihoods."""
        space, likelihood = self.form, self.form.new_likelihood()
        keys, log_likelihoods = seeds(rng, count), np.empty(count)
        step = max(1, memory.CHUNK // (space.variables.size + space.moves.size + derived.size))
        values: Draws = {}
        with progress(progressbar, "Drawing states", count) as advance:
            for start in range(0, count, step):
                part = slice(start, min(start + step, count))
                own = take_draws(draws, part)
                paths = np.zeros((part.stop - start, space.variables.size), dtype=np.int64)
                for i, inputs in enumerate(space.inputs_for(own, len(paths))):
                    log_likelihoods[start + i] = likelihood.value(inputs)
                    if log_likelihoods[start + i] == -np.inf:
                        self.require_possible(take_draws(own, i))
                    if derived.names:
                        likelihood.draw(keys[start + i], paths[i : i + 1])
                if derived.names:
                    latents = space.variables.draws(paths, space.order.step_of)
                    store(values, count, part, derived(own, latents, rng))
                advance(len(paths))
        return values, log_likelihoods

    def paths(
        self,
        draws: Draws,
        count: int,
        derived: DerivedVariables,
        rng: np.random.Generator,
        progressbar: bool,
    ) -> Paths:
        values, _ = self._paths(draws, count, derived, rng, progressbar)
        return Paths(values, EXACT, 1.0, 1 / count)

    def draws_at(
        self, point: Point, count: int, derived: DerivedVariables, rng: np.random.Generator
    ) -> Draws:
        space, likelihood = self.form, self.form.new_likelihood()
        if likelihood.value(space.inputs_at(point)) == -np.inf:
            self.require_possible(point)
        step = max(1, memory.CHUNK // (space.variables.size + derived.size))
        values = repeated(point, count)
        for start in range(0, count if derived.names else 0, step):
            part = slice(start, min(start + step, count))
            paths = np.empty((part.stop - start, space.variables.size), dtype=np.int64)
            likelihood.draw(seeds(rng, 1)[0], paths)
            latents = space.variables.draws(paths, space.order.step_of)
            store(values, count, part, derived(repeated(point, 1), latents, rng))
        return values

    def densities(self, point: Point) -> Densities:
        """Return the likelihood times the probability with which the kernel draws each path."""
        space, likelihood = self.form, self.form.new_likelihood()
        value = likelihood.value(space.inputs_at(point))
        names = list(dict.fromkeys(x.factors.name for x in space.batches))
        if value == -np.inf:
            return Densities(space, point, [PathDensity({}, value)], names)
        paths = np.empty((_COMPARED_PATHS, space.variables.size), dtype=np.int64)
        likelihood.draw(0, paths)
        latents = space.variables.draws(paths, space.order.step_of)
        found = [
            PathDensity(take_draws(latents, i), value + likelihood.log_probability(path))
            for i, path in enumerate(paths)
        ]
        return Densities(space, point, found, names)

    def smooth(
        self,
        point: Point,
        count: int,
        derived: DerivedVariables,
        rng: np.random.Generator,
        advance: Advance,
    ) -> Smoothed:
        """Return exact statistics, but for those variables that read more than a window."""
        space = self.form
        self.require_possible(point)
        laws = Laws(space, space.inputs_at(point)[None])
        exact = {}
        for name in derived.names:
            with contextlib.suppress(NotMarginalised):
                exact[name] = reports.variable(space, name, point, laws.smoothed)
        statistics = {k: np.array([*x.moments(), np.zeros(x.shape)]) for k, x in exact.items()}
        others = [name for name in derived.names if name not in exact]
        size = max(count, EFFECTIVE) if others else count
        draws = self.draws_at(
            point, size, derived if count else DerivedVariables(space, others), rng
        )
        if others:
            moments = Moments(1)
            moments.add({name: draws[name] for name in others}, np.full(size, 1 / size))
            statistics |= moments.statistics()
        supports = space.variables.supports
        return Smoothed(
            {name: statistics[name] for name in derived.names},
            take_draws(draws, slice(count)),
            arviz_groups.importance(Weights(np.zeros((1, max(size, 1)))), EXACT),
            {k: reports.probabilities(x, supports[k]) for k, x in exact.items() if k in supports},
        )

    def left_out(
        self, draws: Draws, count: int, rows: Ints, rng: np.random.Generator, advance: Advance
    ) -> LeftOut:
        self.require_possible(take_draws(draws, -1))
        return left_out(self.form, draws, count, rows, rng, advance)

    # As a filter.

    def _report(
        self, whole: Snapshot, wanted: ProbeRequest, point: Point, leaves_out: bool
    ) -> Report:
        self.require_possible(point)
        space = self.form.remembered("whole", lambda: build_regimes(whole, self.form.latents))
        return reports.RegimeReport(space, wanted, point, leaves_out)

    def filter(
        self,
        whole: Snapshot,
        wanted: ProbeRequest,
        point: Point,
        rng: np.random.Generator,
        advance: Advance,
    ) -> Report:
        return self._report(whole, wanted, point, leaves_out=False)

    def given_the_others(self, whole: Snapshot, wanted: ProbeRequest, point: Point) -> Report:
        return self._report(whole, wanted, point, leaves_out=True)

    def standardised(
        self, whole: Snapshot, wanted: ProbeRequest, point: Point, prior_variance: float | None
    ) -> dict[str, Array]:
        """Return none, since a chain has no disturbances."""
        for name in wanted.ahead:
            raise ModelError(
                f"'{name}' is a vector, which has no auxiliary residuals under regimes. Use "
                "kind='one_step'."
            )
        return {}
