"""One model fitted to many data sets.

Recognition takes longer than a small fit, so data sets of the same shapes share one recognised
model, in which the data are inputs (`_resizing.other_data`).
"""

import contextlib
import hashlib
from collections.abc import Hashable, Mapping, Sized
from typing import TypeAlias, TypeVar, cast

import numpy as np
import pandas as pd
import pymc as pm
from numpy.typing import ArrayLike

from .._engines.planning.planner import Planner
from .._errors import ModelError, listed, warn
from .._graph.lock import LOCK
from .._hints import Recipe
from .._recognition.model.missing import restored
from .._recognition.model.snapshot import Snapshot
from .._recognition.model.time_checks import check_time
from .._resizing.data_sets import DataSet, read
from .._resizing.future_model import extend
from .._resizing.other_data import refilled, with_data
from .._results import arviz_groups
from .._results.derived import names_in
from .._runtime.executors import Executor, run_all
from .._runtime.seeds import generator, seeds
from .._types import Groups, Names, Result
from .fitting.empirical_bayes import Fit
from .predictive.future_draws import forecast_form, predict

#: One data set as a user gives it: values by the name of a variable.
Values: TypeAlias = Mapping[str, ArrayLike]
Key = TypeVar("Key", bound=Hashable)

#: Recognised models that are kept, one for each shape of the data.
_TEMPLATES = 16


def _forecast(
    planner: Planner,
    snapshot: Snapshot,
    fit: Fit,
    steps: int,
    future: Values,
    groups: Groups,
    rng: np.random.Generator,
) -> Groups:
    """Return the groups of a forecast that continues the paths in those of a fit."""
    space, task = forecast_form(planner, fit.method, arviz_groups.stamped(groups))
    names = None if fit.var_names is None else names_in(fit.var_names)
    with LOCK:
        extension = extend(space, snapshot, steps, {}, future, names)
    return predict(planner, space, task, extension, None, rng)


class Fitter:
    """The task of fitting one data set, and perhaps forecasting it; see `_runtime.executors`."""

    def __init__(self, model: pm.Model, latents: list[str] | None, fit: Fit, steps: int) -> None:
        self.arguments: tuple[object, ...] = (model, latents, fit, steps)
        self._fit = fit
        self._steps = steps
        self._planner = Planner.of(model, latents, warns=False)
        form = fit.plan(self._planner).first.form
        self._latents = [x for x in form.latents if x not in form.effects]
        self._snapshot = restored(form.snapshot)
        #: With the data as inputs, or None where they cannot be, as an index cannot.
        self._templates: dict[Hashable, Planner | None] = {}

    def _build(self, data: DataSet, as_inputs: bool) -> Planner:
        with LOCK:
            snapshot = with_data(self._snapshot, self._latents, data, as_inputs)
            return self._planner.rebuilt(snapshot)

    def _on(self, data: DataSet) -> Planner:
        """Return the model on these data, from the template for their shapes if there is one."""
        shapes = data.shapes
        with LOCK:
            if shapes not in self._templates:
                if len(self._templates) == _TEMPLATES:
                    oldest = next(iter(self._templates))
                    del self._templates[oldest]
                try:
                    self._templates[shapes] = self._build(data, as_inputs=True)
                except ModelError:
                    planner = self._build(data, as_inputs=False)  # raises if the data were at fault
                    self._templates[shapes] = None
                    return planner
            template = self._templates[shapes]
        if template is None:
            return self._build(data, as_inputs=False)
        return template.on(refilled(template.form.snapshot, self._snapshot, data))

    def __call__(self, item: tuple[Values, int]) -> Result:
        """Return the result for one data set and seed."""
        values, seed = item
        rng = generator(seed)
        data = read(self._snapshot, values, self._steps)
        planner = self._on(data)
        space = planner.form
        check_time(space.snapshot, space.time_axes)
        try:
            groups = self._fit(planner, self._fit.plan(planner), rng)
        except ModelError:
            self._build(data, as_inputs=False)  # whose checks name a value that is at fault
            raise
        if self._steps:
            with LOCK:
                snapshot = with_data(self._snapshot, self._latents, data, as_inputs=False)
            groups |= _forecast(planner, snapshot, self._fit, self._steps, data.future, groups, rng)
        return arviz_groups.assemble(space.snapshot, groups)


class Rebuilder:
    """The same task for a model whose builder reads the data, and so is called for each set."""

    def __init__(
        self, model: pm.Model, recipe: Recipe, latents: Names | None, fit: Fit, steps: int
    ) -> None:
        if changed := recipe.names ^ model.named_vars.keys():
            raise ModelError(
                "The model is built anew for each data set, which would lose "
                f"{listed(sorted(changed))}. Call ssm.fit on a model for each."
            )
        self.arguments: tuple[object, ...] = (model, recipe, latents, fit, steps)
        self._recipe = recipe
        self._latents = latents
        self._fit = fit
        self._steps = steps

    def __call__(self, item: tuple[Values, int]) -> Result:
        """Return the result for one data set and seed."""
        values, seed = item
        rng = generator(seed)
        names = self._recipe.tables
        if not hasattr(values, "items") or names[0] not in values or {*values} - {*names}:
            raise ModelError(
                f"A data set must be a dict with '{names[0]}', and may have {listed(names)}."
            )
        tables = {
            k: pd.Series(x) if isinstance(x, list | np.ndarray) else x for k, x in values.items()
        }
        with LOCK:
            planner = Planner.of(self._recipe.build(**tables), self._latents)
        space = planner.form
        groups = self._fit(planner, self._fit.plan(planner), rng)
        if self._steps:
            groups |= _forecast(
                planner, restored(space.snapshot), self._fit, self._steps, {}, groups, rng
            )
        return arviz_groups.assemble(space.snapshot, groups)


def _seed_for(seed: int, key: Hashable) -> int:
    """Return a seed that depends on the key, and not on which other keys there are."""
    kind = "" if isinstance(key, str) else "\0"  # so that 1 and "1" differ
    return int.from_bytes(hashlib.sha256(f"{seed} {kind}{key}".encode()).digest()[:8])


def _lengths(values: Values) -> list[int]:
    """Return the length of each array. A data set without any gets its error when it is read."""
    with contextlib.suppress(TypeError, AttributeError):
        return [len(cast(Sized, x)) for _, x in values.items()]
    return []


def fit_each(
    fitter: Fitter | Rebuilder,
    datasets: Mapping[Key, Values],
    executor: Executor | None,
    rng: np.random.Generator,
    progressbar: bool,
) -> dict[Key, Result | Exception]:
    """Return the result or the exception of each data set, with a warning that counts each."""
    (seed,) = seeds(rng, 1)
    ordered = sorted(datasets.items(), key=lambda item: _lengths(item[1]))  # to reuse templates
    items = [(values, _seed_for(seed, key)) for key, values in ordered]
    outcomes = run_all(fitter, items, executor, "Fitting", progressbar)
    done = {key: outcome for (key, _), outcome in zip(ordered, outcomes, strict=True)}

    if failed := [key for key, outcome in done.items() if outcome.has_failed]:
        warn(
            f"{len(failed)} of {len(done)} fits failed, and their keys hold the exception. For "
            f"{failed[0]!r}: {done[failed[0]].result!r}"
        )
    doubtful = []
    for key, outcome in done.items():
        if not outcome.has_failed:
            outcome.result.attrs["warnings"] = "\n".join(outcome.warnings)
            if outcome.warnings:
                doubtful.append(key)
    if doubtful:
        first = doubtful[0]
        warn(
            f"{len(doubtful)} of {len(done)} fits gave a warning, which is in their attribute "
            f"`warnings`. For {first!r}: {done[first].warnings[0]}"
        )
    return {key: done[key].result for key, _ in datasets.items()}
