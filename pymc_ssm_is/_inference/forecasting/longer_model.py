"""A forecast with a longer model that the user has built. It takes the first way that is exact.

1. If no data depend on what is new, each draw is continued from the priors.
2. Otherwise the longer model is smoothed at each draw of the hyperparameters. So it is if the
   latents hide part of their state, or if the basis of a Gaussian process has moved.
3. If no engine can do that, the longer model is sampled, with its hyperparameters.
"""

import logging
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pymc as pm
from pytensor.graph import Variable

from ..._arrays import Array, Mask
from ..._compat import groups_of
from ..._engines.interface.plan import Purpose, Task
from ..._engines.interface.protocol import Engine
from ..._engines.planning.no_latents import planner_as_written
from ..._engines.planning.planner import Planner, joint_given
from ..._errors import ModelError, NotMarginalised, listed
from ..._graph.lock import LOCK
from ..._methods import Laplace, Method
from ..._recognition.model.missing import restored
from ..._recognition.model.snapshot import Snapshot
from ..._recognition.model.take_snapshot import take_snapshot
from ..._resizing.given_future import matched
from ..._resizing.overlap import Overlap
from ..._results.derived import DerivedVariables, Reduction, evenly_spaced, is_one_point, take_draws
from ..._results.user_params import names_valued
from ..._runtime import memory
from ..._types import Draws, Groups, Layout, Params, Result
from ..smoothing.paths import points_in, reduced
from .continuation import Continuation
from .future_draws import predictions, predictor
from .future_observations import FutureObservations
from .past_draws import starting_draws, with_latents
from .same_past import SamePast

_LOG = logging.getLogger("pymc.ssm_is")
#: The draws at which two bases are compared by their likelihoods.
_COMPARED = 16
#: A difference between those with a smaller sd than this moves the posterior of the hyperparameters
#: by under half its own sd. A larger mean than this shows another curve.
_MOST_SD, _MOST_MEAN = 0.5, 2.0


def _log_likelihoods(planner: Planner, draws: Draws, moved: list[str]) -> Array:
    """Return the log-likelihood at some draws, with the latents and `moved` integrated out."""
    held = {name: draws[name] for name in planner.form.hyperparameters if name not in moved}
    count = len(draws[moved[0]])

    def by_engine(engine: Engine) -> Array:
        own = {name: held[name] for name in engine.form.hyperparameters}
        others = [engine.form.other_observations(take_draws(own, i)) for i in range(count)]
        return np.asarray(engine.log_likelihoods(Laplace(), own, count) + others)

    return planner.plan(Task(Purpose.LIKELIHOOD, Laplace(), held.keys())).run(by_engine)


def _continued(
    overlap: Overlap, continuation: Continuation, draws: Draws, count: int, rng: np.random.Generator
) -> Draws:
    kept = {name: overlap.embedded(name, draws) for name in draws if name in overlap.long.free}
    return continuation(kept, count, rng)


def _from_priors(long: Snapshot, given: Collection[str]) -> Continuation:
    """Return what draws all other free variables, which no data depend on."""
    with LOCK:
        return Continuation(
            long, {x: np.zeros(long.shape(x), bool) for x in long.free if x not in given}
        )


@dataclass
class LongerForecast:
    """The arguments of `forecast`, where it is given a `future`."""

    planner: Planner
    longer: pm.Model
    method: Method | str
    #: Samples the longer model, with so many chains and draws.
    sample: Callable[[Layout], Result]
    rng: np.random.Generator
    progressbar: bool

    def _past(self, params: Params, count: int | None) -> tuple[Draws, Layout]:
        """Return draws of all free variables of the shorter model."""
        planner = self.planner
        held = {*planner.effects, *planner.not_marginalised.keys() & names_valued(params)}
        task = Task(Purpose.SMOOTHING, self.method, held, params)
        series = planner.holding(held)
        has_all = held.issuperset(planner.not_marginalised)
        space = planner.form if has_all else series.plan(task).first.form
        draws, layout = starting_draws(planner, space, task, count, self.rng, self.progressbar)
        if not all(x in draws for x in space.latents):
            draws = with_latents(series, task, draws, layout.total, self.rng, self.progressbar)
        return draws, layout

    def _longer_planner(self) -> Planner:
        return planner_as_written(self.longer, self.planner.latents)

    def _has_same_law(self, overlap: Overlap, old: Draws, new: Draws, moved: list[str]) -> bool:
        """Return whether both models give the old data nearly the same likelihood."""
        observed = {}
        for name, x in overlap.long.observed.items():
            seen = np.zeros(x.data.shape, dtype=bool)
            if name in overlap.old_data:
                seen[overlap.index(name)] = overlap.old_data[name].mask
            observed[name] = x._replace(seen=seen) if name in overlap.data else x
        past_only = self._longer_planner().rebuilt(replace(overlap.long, observed=observed))
        try:
            first = _log_likelihoods(self.planner, old, moved)
            second = _log_likelihoods(past_only, new, moved)
        except (NotMarginalised, KeyError):  # no engine integrates the coefficients out
            return False
        return bool(np.std(first - second) < _MOST_SD and abs(np.mean(first - second)) < _MOST_MEAN)

    def _moved(
        self,
        overlap: Overlap,
        continuation: Continuation,
        lags: set[Variable],
        draws: Draws,
        total: int,
    ) -> list[str]:
        """Check that both models agree on the past, and return the coefficients of any new basis.

        An HSGP is centred on its inputs, so more inputs shift its basis. Its old coefficients then
        give another curve and must be drawn again, though the observations keep nearly their law.
        Any other disagreement is refused.
        """
        comparison = SamePast(overlap, continuation, lags)
        point = take_draws(draws, -1)
        with LOCK:
            differing = comparison.differing(point)
        if not differing:
            return []
        integrated = {*self.planner.form.latents, *self.planner.effects} & overlap.shapes.keys()
        vectors = [x for x in point if x in integrated and point[x].size > 1]
        moved = [x for x in vectors if not overlap.growing(x)]

        def explain(names: list[str]) -> bool:
            """Return whether all else agrees once these coefficients are 0."""
            with LOCK:
                left = comparison.differing(point | {x: 0 * point[x] for x in names})
            return {*left} <= {*names}

        if comparison.changed_data() or not explain(moved):
            raise comparison.refusal(differing)
        for name in list(moved):  # keep only those that are needed to explain it
            if explain(fewer := [x for x in moved if x != name]):
                moved = fewer
        some = take_draws(draws, evenly_spaced(total, _COMPARED))
        longer = _continued(overlap, continuation, some, _COMPARED, self.rng)
        if not self._has_same_law(overlap, some, longer, moved):
            raise ModelError(
                f"{comparison.refusal(differing)} If {listed(moved)} belongs to an HSGP, give that "
                "more basis vectors, or hold its inputs in a pm.Data and use `data`."
            )
        return moved

    def _informed(self, overlap: Overlap, is_past: dict[str, Mask]) -> bool:
        """Return whether anything beyond the old data tells on the latents, or on what is new."""
        long = overlap.long
        new = {name for name, x in is_past.items() if not x.all()}
        states = new | {*self.planner.form.latents, *self.planner.not_marginalised}
        with_news = [x.dist for name, x in overlap.data.items() if overlap.has_new_data(name)]
        grown = [x for name, x in long.potentials.items() if overlap.beyond(name) is not None]
        has_news = not long.ancestors([*with_news, *grown]).isdisjoint(states)
        return has_news or not long.ancestors(long.potentials.values()).isdisjoint(new)

    def _to_hold(
        self, long: Snapshot, is_past: dict[str, Mask], states: set[str], is_informed: bool
    ) -> list[str]:
        """Return the hyperparameters that keep their draws, and are not among these `states`.

        Their new elements are drawn from the prior, which is right unless new data depend on them.
        """
        matters = long.ancestors(long.conditions) if is_informed else set()
        names: list[str] = []
        for name in (x for x in self.planner.form.hyperparameters if x in long.free):
            is_settled = is_past[name].all() or name not in matters
            if is_settled and name not in states and long.reads(long.free[name].dist) <= {*names}:
                names.append(name)
        return names

    def _smoothed(
        self, held: Draws, count: int, given: Callable[[Collection[str]], Reduction]
    ) -> Draws:
        """Return the future from the latents given all data, or raise `NotMarginalised`."""

        def by_engine(engine: Engine) -> Draws:
            if missing := [x for x in engine.form.hyperparameters if x not in held]:
                raise NotMarginalised(f"{listed(missing)} cannot be integrated out.")
            ahead = given([*held, *engine.form.latents])
            return reduced(engine, held, count, ahead, self.rng, self.progressbar)

        task = Task(Purpose.SMOOTHING, self.method, held.keys(), take_draws(held, -1))
        planner = self._longer_planner().holding(held)
        return planner.plan(task._replace(points=points_in(held, count))).run(by_engine)

    def _sampled(self, held: Draws, layout: Layout, reason: str) -> Draws:
        """Return draws of all variables of the longer model. Only one point can be kept."""
        if is_one_point(held):
            with LOCK:
                engine = joint_given(take_snapshot(self.longer), held)
            point = {name: held[name][0] for name in engine.form.hyperparameters}
            derived = DerivedVariables(engine.form, None)
            return engine.draws_at(point, layout.total, derived, self.rng)
        _LOG.info("Sampling the longer model, with new draws of its hyperparameters: %s", reason)
        posterior = (groups_of(self.sample(layout)) or {})["posterior"]
        if posterior.sizes["chain"] * posterior.sizes["draw"] < layout.total:
            raise KeyboardInterrupt
        return {
            str(k): x.to_numpy().reshape(layout.total, *x.shape[2:]) for k, x in posterior.items()
        }

    def _conditioned(
        self, long: Snapshot, future: FutureObservations, held: Draws, layout: Layout
    ) -> Draws:
        """Return the future given all data of the longer model, and if possible given `held`."""

        def given(names: Collection[str]) -> Reduction:
            return predictor(future, _from_priors(long, names))

        reason = f"{listed(future.undetermined)} cannot be continued."
        if not future.undetermined:
            try:
                return self._smoothed(held, layout.total, given)
            except NotMarginalised as error:
                reason = str(error).partition(". ")[0].rstrip(".") + "."
        draws = self._sampled(held, layout, reason)
        return given(draws).of(draws, layout.total, self.rng)

    def __call__(self, params: Params, count: int | None, var_names: list[str] | None) -> Groups:
        """Return the groups of a forecast with `count` draws in a chain."""
        form = self.planner.form
        with LOCK:
            short, long = restored(form.snapshot), restored(take_snapshot(self.longer))
            overlap, extension, lags = matched(short, long, form.time_axes, var_names)
            future = FutureObservations(extension)
        long = overlap.long
        draws, layout = self._past(params, count)
        memory.require(layout.total, future.sizes)
        is_past = {name: overlap.is_past(name) & (name in draws) for name in long.free}
        with LOCK:
            continuation = Continuation(long, is_past)
        moved = self._moved(overlap, continuation, lags, draws, layout.total)
        is_informed = self._informed(overlap, is_past)
        must_condition = is_informed or moved or continuation.undetermined or future.undetermined
        if not must_condition:
            ahead = predictor(future, partial(_continued, overlap, continuation))
            return predictions(extension, ahead.of(draws, layout.total, self.rng), layout)

        # The hyperparameters keep their draws, and all else is drawn again given the new data.
        states = {*moved, *continuation.undetermined}
        names = self._to_hold(long, is_past, states, is_informed)
        with LOCK:
            prior = Continuation(long, {name: is_past[name] for name in names})
        held = _continued(overlap, prior, {x: draws[x] for x in names}, layout.total, self.rng)
        del draws
        return predictions(extension, self._conditioned(long, future, held, layout), layout)
