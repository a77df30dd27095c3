"""One model fitted to many data sets, by empirical or by full Bayes.

Recognition takes longer than a small fit, so data sets of the same shapes share one recognised
model, in which the data are inputs (`_resizing.other_data`).
"""

import contextlib
import hashlib
from collections.abc import Hashable, Mapping, Sized
from dataclasses import dataclass
from typing import Protocol, TypeAlias, TypeVar, cast

import numpy as np
import pandas as pd
import pymc as pm
from numpy.typing import ArrayLike

from .._engines.planning.no_latents import any_planner
from .._engines.planning.planner import Planner
from .._engines.planning.regimes import planner_for
from .._errors import ModelError, listed, warn
from .._graph.lock import LOCK
from .._hints import Recipe, recipe_of
from .._methods import Method
from .._recognition.model.missing import restored
from .._recognition.model.snapshot import Snapshot
from .._recognition.model.time_checks import check_time
from .._resizing.data_sets import DataSet, read
from .._resizing.other_data import refilled, with_data
from .._results import arviz_groups
from .._results.derived import names_in
from .._runtime.executors import Executor, run_all
from .._runtime.seeds import generator, seeds
from .._types import Groups, Names, Result
from .fitting.empirical_bayes import Fit
from .forecasting.by_steps import Steps, forecast_by_steps
from .mcmc.options import Options
from .sampling.full_bayes import SamplingOptions, sample_posterior

#: One data set as a user gives it: values by the name of a variable.
Values: TypeAlias = Mapping[str, ArrayLike]
Key = TypeVar("Key", bound=Hashable)

#: Recognised models that are kept, one for each shape of the data.
_TEMPLATES = 16


class Analysis(Protocol):
    """What is done with each data set."""

    @property
    def method(self) -> Method | str: ...

    @property
    def var_names(self) -> Names | None: ...

    @property
    def takes_templates(self) -> bool:
        """Whether the data may be inputs of the recognised model."""

    def series(self, planner: Planner) -> list[str]:
        """Return the free variables whose length follows that of the data."""

    def __call__(self, planner: Planner, rng: np.random.Generator) -> Groups: ...


@dataclass(frozen=True)
class Fitting:
    """The `Analysis` of `fit_many`."""

    fit: Fit
    takes_templates = True

    @property
    def method(self) -> Method | str:
        return self.fit.method

    @property
    def var_names(self) -> Names | None:
        return self.fit.var_names

    def series(self, planner: Planner) -> list[str]:
        form = self.fit.plan(planner).first.form
        return [x for x in form.latents if x not in form.effects]

    def __call__(self, planner: Planner, rng: np.random.Generator) -> Groups:
        return self.fit(planner, self.fit.plan(planner), rng)


@dataclass(frozen=True)
class Sampling:
    """The `Analysis` of `sample_many`. Its last resort is a PyMC model, which has no inputs."""

    method: Method | str
    correct: bool
    var_names: Names | None
    options: Options
    takes_templates = False

    def series(self, planner: Planner) -> list[str]:
        return [*planner.form.latents, *planner.not_marginalised]

    def __call__(self, planner: Planner, rng: np.random.Generator) -> Groups:
        request = SamplingOptions(None, self.method, self.correct, self.var_names)
        return sample_posterior(planner, request, rng, self.options)


def _forecast(
    planner: Planner,
    snapshot: Snapshot,
    analysis: Analysis,
    steps: int,
    future: Values,
    groups: Groups,
    rng: np.random.Generator,
) -> Groups:
    """Return the groups of a forecast that continues the paths in those of a fit."""
    names = None if analysis.var_names is None else names_in(analysis.var_names)
    result = arviz_groups.assemble(snapshot, groups)
    how_far = Steps(steps, {}, future)
    return forecast_by_steps(planner, snapshot, result, how_far, None, names, analysis.method, rng)


class Fitter:
    """The task of fitting one data set, and perhaps forecasting it; see `_runtime.executors`."""

    def __init__(
        self, model: pm.Model, latents: list[str] | None, analysis: Analysis, steps: int
    ) -> None:
        self.arguments: tuple[object, ...] = (model, latents, analysis, steps)
        self._analysis = analysis
        self._steps = steps
        self._planner = any_planner(model, latents, warns=False)
        self._latents = analysis.series(self._planner)
        self._snapshot = restored(self._planner.form.snapshot)
        #: With the data as inputs, or None where they cannot be, as an index cannot.
        self._templates: dict[Hashable, Planner | None] = {}

    def _build(self, data: DataSet, as_inputs: bool) -> Planner:
        with LOCK:
            snapshot = with_data(self._snapshot, self._latents, data, as_inputs)
            return self._planner.rebuilt(snapshot)

    def _on(self, data: DataSet) -> Planner:
        """Return the model on these data, from the template for their shapes if there is one."""
        if not self._analysis.takes_templates:
            return self._build(data, as_inputs=False)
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
            groups = self._analysis(planner, rng)
        except ModelError:
            self._build(data, as_inputs=False)  # whose checks name a value that is at fault
            raise
        if self._steps:
            with LOCK:
                snapshot = with_data(self._snapshot, self._latents, data, as_inputs=False)
            groups |= _forecast(
                planner, snapshot, self._analysis, self._steps, data.future, groups, rng
            )
        return arviz_groups.assemble(space.snapshot, groups)


class Rebuilder:
    """The same task for a model whose builder reads the data, and so is called for each set."""

    def __init__(
        self, model: pm.Model, recipe: Recipe, latents: Names | None, analysis: Analysis, steps: int
    ) -> None:
        if changed := recipe.names ^ model.named_vars.keys():
            raise ModelError(
                "The model is built anew for each data set, which would lose "
                f"{listed(sorted(changed))}. Call ssm.fit or ssm.sample on a model for each."
            )
        self.arguments: tuple[object, ...] = (model, recipe, latents, analysis, steps)
        self._recipe = recipe
        self._latents = latents
        self._analysis = analysis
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
            planner = planner_for(self._recipe.build(**tables), self._latents)
        space = planner.form
        groups = self._analysis(planner, rng)
        if self._steps:
            groups |= _forecast(
                planner, restored(space.snapshot), self._analysis, self._steps, {}, groups, rng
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
    model: pm.Model,
    latents: list[str] | None,
    analysis: Analysis,
    datasets: Mapping[Key, Values],
    steps: int,
    executor: Executor | None,
    rng: np.random.Generator,
    progressbar: bool,
) -> dict[Key, Result | Exception]:
    """Return the result or the exception of each data set, with a warning that counts each."""
    if not hasattr(datasets, "items"):
        raise TypeError(
            f"`datasets` must be a dict of data sets by key, not {type(datasets).__name__}."
        )
    recipe = recipe_of(model)
    if recipe is None:
        fitter: Fitter | Rebuilder = Fitter(model, latents, analysis, steps)
    else:
        fitter = Rebuilder(model, recipe, latents, analysis, steps)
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
