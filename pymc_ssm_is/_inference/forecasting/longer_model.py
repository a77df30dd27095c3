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
import pandas as pd
import pymc as pm
from pytensor.graph import Variable

from ..._arrays import Array
from ..._compat import groups_of
from ..._engines.interface.plan import Purpose, Task
from ..._engines.interface.protocol import Engine
from ..._engines.planning.no_latents import planner_as_written
from ..._engines.planning.planner import Planner, joint_given
from ..._errors import ModelError, NotMarginalised, listed, warn
from ..._graph.lock import LOCK
from ..._methods import Laplace, Method
from ..._recognition.model.missing import as_input, restored
from ..._recognition.model.take_snapshot import take_snapshot
from ..._recognition.observed_series import given_its_past, is_garch
from ..._resizing.future_model import FutureModel
from ..._resizing.lags import Copy, in_covariates, without_nan
from ..._resizing.overlap import SAME_PAST, Overlap, as_index
from ..._results.derived import DerivedVariables, evenly_spaced, is_one_point, take_draws
from ..._results.user_params import names_valued
from ..._runtime import memory
from ..._types import Draws, Groups, Layout, Params, Result
from ..smoothing.paths import latents_for, points_in
from .continuation import Continuation
from .future_draws import predictions
from .future_observations import FutureObservations
from .past_draws import starting_draws, with_latents
from .same_past import SamePast

_LOG = logging.getLogger("pymc.ssm_is")
#: The draws at which two bases are compared by their likelihoods.
_COMPARED = 16
#: A difference between those with a smaller sd than this moves the posterior of the hyperparameters
#: by under half its own sd. A larger mean than this shows another curve.
_MOST_SD, _MOST_MEAN = 0.5, 2.0


def _time_axes(overlap: Overlap) -> dict[str, int]:
    """Return the axis along which each observed variable goes on."""
    places = {name: overlap.beyond(name) or () for name in overlap.long.observed}
    return {k: i for k, at in places.items() for i, new in enumerate(at) if new is not None}


def _check_unknowns(overlap: Overlap, lags: list[Copy]) -> None:
    """Warn if no observation is left to predict. Refuse known values that read unknown ones."""
    data = {name: x for name, x in overlap.data.items() if overlap.beyond(name) is not None}
    if data and all(x.mask[~overlap.is_past(name)].all() for name, x in data.items()):
        warn(
            f"`future` gives all new values of {listed(data)}, so the forecast only repeats them. "
            "Put NaN for what is to be predicted. A pm.Data takes NaN through pm.set_data."
        )
    # For each variable, which values are known at each step ahead.
    steps = []
    for name, axis in _time_axes(overlap).items():
        future = as_index(overlap.beyond(name) or (), overlap.shapes[name])
        steps.append(np.moveaxis(data[name].mask[future], axis, 0))
    last_known = max((t for x in steps for t, seen in enumerate(x) if seen.any()), default=-1)
    if lags and not all(x[: max(last_known, 0)].all() for x in steps):
        raise ModelError(
            f"{listed(dict.fromkeys(x.name for x in lags))} is read by later observations, and "
            "`future` has known values after unknown ones. Leave those out, or fill the others in."
        )


def _with_feedback(extension: FutureModel, lags: list[Copy]) -> FutureModel:
    """Return the model with an input in the place of each array that holds lags."""
    long = extension.snapshot
    new = {x.array: as_input(long, without_nan(x.array.data)) for x in lags}
    inputs = dict(new)

    def copied(var: Variable) -> Variable:
        return long.evaluator.rebuild([var], new)[0]

    snapshot = replace(
        long,
        free={k: x._replace(dist=copied(x.dist)) for k, x in long.free.items()},
        deterministics={k: copied(x) for k, x in long.deterministics.items()},
    )
    return replace(
        extension,
        snapshot=snapshot,
        observations={
            k: x._replace(dist=copied(x.dist)) for k, x in extension.observations.items()
        },
        feedback=[x._replace(array=inputs[x.array]) for x in lags],
    )


def _extension(overlap: Overlap, var_names: Collection[str] | None) -> FutureModel:
    """Return the longer model with the places of its future, or refuse one that has none."""
    long = overlap.long
    choices = [x for x in (*long.free, *long.deterministics) if x in overlap.shapes]
    if unknown := [x for x in var_names or () if x not in (*choices, *overlap.data)]:
        raise ModelError(f"`var_names` has {listed(unknown)}. Choose from {listed(choices)}.")
    wanted = [*(x for x in choices if var_names is None or x in var_names), *overlap.data]
    future = {name: at for name in wanted if (at := overlap.beyond(name)) is not None}
    if not future:
        raise ModelError(
            f"`future` has nothing to forecast beyond the model. {SAME_PAST} Pass the model that "
            "was sampled as `model`. For the gaps within it, use ssm.smooth."
        )
    covariates = {x: at for x in long.constants if (at := overlap.beyond(x)) is not None}
    coords = {}
    for name, places in (future | covariates).items():
        for axis, new in enumerate(places):
            dim = long.dim_name(name, axis)
            if new is not None:
                coords[dim] = long.labels(dim)[new] if dim in long.coords else pd.Index(new)
    return FutureModel(
        snapshot=long,
        observations={name: x for name, x in long.observed.items() if name in future},
        future=future,
        feedback=[],
        data={k: long.constants[k][as_index(x, overlap.shapes[k])] for k, x in covariates.items()},
        coords=coords,
        adds_times=not overlap.adds_series_only(),
    )


def _log_likelihoods(planner: Planner, held: Draws, count: int) -> Array:
    """Return the log-likelihood at some draws, with all else integrated out by Laplace's method."""

    def by_engine(engine: Engine) -> Array:
        own = {name: held[name] for name in engine.form.hyperparameters}
        others = [engine.form.other_observations(take_draws(own, i)) for i in range(count)]
        return np.asarray(engine.log_likelihoods(Laplace(), own, count) + others)

    return planner.plan(Task(Purpose.LIKELIHOOD, Laplace(), held.keys())).run(by_engine)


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
        planner, how = self.planner, (self.rng, self.progressbar)
        held = {*planner.effects, *planner.not_marginalised.keys() & names_valued(params)}
        task = Task(Purpose.SMOOTHING, self.method, held, params)
        series = planner.holding(held)
        has_all = held.issuperset(planner.not_marginalised)
        space = planner.form if has_all else series.plan(task).first.form
        draws, layout = starting_draws(planner, space, task, count, *how)
        if not all(x in draws for x in space.latents):
            draws = with_latents(series, task, draws, layout.total, *how)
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
        count = len(old[moved[0]])
        try:
            first, second = (
                _log_likelihoods(
                    x, {k: y[k] for k in x.form.hyperparameters if k not in moved}, count
                )
                for x, y in ((self.planner, old), (past_only, new))
            )
        except (NotMarginalised, KeyError):  # no engine integrates the coefficients out
            return False
        return bool(np.std(first - second) < _MOST_SD and abs(np.mean(first - second)) < _MOST_MEAN)

    def _moved(
        self,
        overlap: Overlap,
        continuation: Continuation,
        lags: list[Copy],
        draws: Draws,
        total: int,
    ) -> list[str]:
        """Refuse a longer model with another past. Return the coefficients of a basis that moved.

        Such is that of an HSGP, which is centred on its inputs. Its coefficients then mean
        something else, but the law of the observations is nearly the same.
        """
        comparison = SamePast(overlap, continuation, {x.array for x in lags})
        point = take_draws(draws, -1)
        with LOCK:
            differing = comparison.differing(point)
        if not differing:
            return []
        integrated = {*self.planner.form.latents, *self.planner.effects} & overlap.shapes.keys()
        vectors = [x for x in point if x in integrated and point[x].size > 1]
        moved = [x for x in vectors if not overlap.growing(x)]

        def explain(names: list[str]) -> bool:
            with LOCK:
                left = comparison.differing(point | {x: 0 * point[x] for x in names})
            return {*left} <= {*names}

        if comparison.changed_data() or not explain(moved):
            raise comparison.refusal(differing)
        for name in list(moved):
            if explain(fewer := [x for x in moved if x != name]):
                moved = fewer
        some = take_draws(draws, evenly_spaced(total, _COMPARED))
        longer = self._continued(overlap, continuation, some, _COMPARED)
        if not self._has_same_law(overlap, some, longer, moved):
            raise ModelError(
                f"{comparison.refusal(differing)} If {listed(moved)} belongs to an HSGP, give that "
                "more basis vectors, or hold its inputs in a pm.Data and use `data`."
            )
        return moved

    def _continued(
        self, overlap: Overlap, continuation: Continuation, draws: Draws, count: int
    ) -> Draws:
        kept = {name: overlap.embedded(name, draws) for name in draws if name in overlap.long.free}
        return continuation(kept, count, self.rng)

    def _informed(self, overlap: Overlap, is_past: dict[str, np.ndarray]) -> bool:
        """Return whether anything beyond the old data tells on the latents, or on what is new."""
        long = overlap.long
        new = {name for name, x in is_past.items() if not x.all()}
        states = new | {*self.planner.form.latents, *self.planner.not_marginalised}
        with_news = [x.dist for name, x in overlap.data.items() if overlap.has_new_data(name)]
        grown = [x for name, x in long.potentials.items() if overlap.beyond(name) is not None]
        return bool(long.ancestors([*with_news, *grown]) & states) or bool(
            long.ancestors(long.potentials.values()) & new
        )

    def _smoothed(self, held: Draws, count: int) -> Draws:
        """Return draws of the latents given the others, or raise `NotMarginalised`."""

        def by_engine(engine: Engine) -> Draws:
            if missing := [x for x in engine.form.hyperparameters if x not in held]:
                raise NotMarginalised(f"{listed(missing)} cannot be integrated out.")
            return latents_for(engine, held, count, self.rng, self.progressbar)

        task = Task(Purpose.SMOOTHING, self.method, held.keys(), take_draws(held, -1))
        plan = (
            self._longer_planner().holding(held).plan(task._replace(points=points_in(held, count)))
        )
        return held | plan.run(by_engine)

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

    def _conditioned(self, held: Draws, layout: Layout, undetermined: list[str]) -> Draws:
        """Return draws of all that the data depend on, given all data of the longer model."""
        if undetermined:
            return self._sampled(held, layout, f"{listed(undetermined)} cannot be continued.")
        try:
            return self._smoothed(held, layout.total)
        except NotMarginalised as error:
            reason = str(error).partition(". ")[0].rstrip(".") + "."
        return self._sampled(held, layout, reason)

    def __call__(self, params: Params, count: int | None, var_names: list[str] | None) -> Groups:
        """Return the groups of a forecast with `count` draws in a chain."""
        form = self.planner.form
        with LOCK:
            short, long = restored(form.snapshot), restored(take_snapshot(self.longer))
            for name in filter(
                partial(is_garch, long), short.observed.keys() & long.observed.keys()
            ):
                short, long = (given_its_past(x, name) for x in (short, long))
            overlap = Overlap(short, long, form.time_axes)
            extension = _extension(overlap, var_names)
            lags = in_covariates(long, _time_axes(overlap))
            _check_unknowns(overlap, lags)
            extension = _with_feedback(extension, lags) if lags else extension
            future = FutureObservations(extension)
        draws, layout = self._past(params, count)
        memory.require(layout.total, future.sizes)
        is_past = {name: overlap.is_past(name) & (name in draws) for name in long.free}
        with LOCK:
            continuation = Continuation(long, is_past)
        moved = self._moved(overlap, continuation, lags, draws, layout.total)
        is_informed = self._informed(overlap, is_past)
        if not (is_informed or moved or continuation.undetermined or future.undetermined):
            completed = partial(self._continued, overlap, continuation)
            return predictions(extension, future, draws, layout, completed, self.rng)

        # What is new can be drawn from its prior and then held, unless data depend on it.
        states = {*form.latents, *moved, *continuation.undetermined}
        matters = long.ancestors(long.conditions)
        names = [
            name
            for name in form.hyperparameters
            if name in long.free
            and long.ancestors([long.free[name].placeholder]).isdisjoint(states)
            and (is_past[name].all() or not (is_informed and name in matters))
        ]
        with LOCK:
            prior = Continuation(long, {name: is_past[name] for name in names})
        held = self._continued(overlap, prior, {x: draws[x] for x in names}, layout.total)
        del draws
        found = self._conditioned(held, layout, future.undetermined)
        with LOCK:
            rest = Continuation(long, {k: x & False for k, x in is_past.items() if k not in found})
        return predictions(extension, future, found, layout, partial(rest, rng=self.rng), self.rng)
