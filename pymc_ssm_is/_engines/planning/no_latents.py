"""The planner for a model that has no latents, such as a regression that serves as a baseline."""

from collections.abc import Collection
from dataclasses import replace
from functools import cached_property

import pymc as pm

from ..._errors import ModelError, listed
from ..._graph.lock import LOCK
from ..._recognition.latents.selection import is_series
from ..._recognition.model.missing import restored
from ..._recognition.model.snapshot import Snapshot
from ..._recognition.partition import Partition
from ..._recognition.random_effects import random_effects
from ..._recognition.recognise import NoLatents, as_joint, joint_of, names_of, without_latents
from ..._recognition.state_space import StateSpace
from ..._recognition.windows import Windows, require_times_apart
from ..._types import Names
from ..interface.plan import Candidate, Plan, Purpose, Task
from ..interface.protocol import Engine
from ..joint.no_latents import NoLatentsEngine
from ..nested.engine import NestedEngine
from .forms import Forms
from .planner import Planner
from .regimes import planner_for
from .summing import Summing, discrete_effects

#: With fewer values, a variable is not told from a few coefficients by its length alone.
_SHORTEST_SERIES = 8


class NoLatentsPlanner(Planner):
    """Its one engine approximates nothing. Laplace's method takes any random effects on top."""

    def __init__(self, form: Partition, refusal: NoLatents) -> None:
        self._form = form
        self._refusal = refusal
        self.latents = None

    @property
    def form(self) -> Partition:
        return self._form

    @cached_property
    def not_marginalised(self) -> dict[str, str]:
        """The variables that are time series, or that have a value for each observation."""
        snapshot = self._form.snapshot
        longest = [max(x.data.shape, default=0) for x in snapshot.observed.values()]
        lengths = {n + extra for n in longest if n >= _SHORTEST_SERIES for extra in (-1, 0, 1)}
        return {
            name: self._refusal.reason
            for name in self._form.hyperparameters
            if not snapshot.is_imputed(name)
            and (is_series(snapshot.free[name].dist) or lengths & {*snapshot.shape(name)})
        }

    @cached_property
    def effects(self) -> list[str]:
        if self._refusal.has_series:
            return []
        return [*random_effects(self._form), *discrete_effects(self._form)]

    @property
    def scaling_effects(self) -> list[str]:
        return self.effects

    def holding(self, held: Collection[str]) -> Planner:
        return self

    def rebuilt(self, snapshot: Snapshot) -> Planner:
        return NoLatentsPlanner(joint_of(snapshot), self._refusal)

    def on(self, snapshot: Snapshot, until: int | None = None) -> Planner:
        return NoLatentsPlanner(replace(self._form, snapshot=snapshot), self._refusal)

    def windows(self, verb: str) -> Windows:
        return Windows.of_observations(self._form.snapshot)

    def _check_no_series(self, task: Task) -> None:
        """Refuse to maximise over a series, or to take its draws for those of a few parameters."""
        if task.purpose not in (Purpose.FITTING, Purpose.LEAVING_OUT):
            return
        if self._refusal.has_series:
            raise self._refusal
        observed = self._form.snapshot.observed
        for name in observed if task.purpose is Purpose.LEAVING_OUT else ():
            require_times_apart(self._form.snapshot, name)
        if series := [x for x in self.not_marginalised if x not in self.effects]:
            raise ModelError(
                f"{listed(series)} has a value for each time, and cannot be integrated out. "
                f"{self._refusal} ssm.sample can treat the model as it stands."
            )

    def plan(self, task: Task) -> Plan:
        self._check_no_series(task)
        engine = NoLatentsEngine(self._form)
        plain = Plan([lambda _: engine])
        wanted = [x for x in self.effects if x not in task.held]

        def nested(_: object) -> Engine:
            outer = NestedEngine(engine, wanted, task.method, lambda points: plain)
            outer.form.effects = wanted
            return outer

        def unsummed() -> list[Candidate]:
            return [nested if wanted and task.purpose is not Purpose.SAMPLING else lambda _: engine]

        summing = Summing(self._form, takes_all_series=not self._refusal.has_series)
        return summing.before(task, wanted, unsummed)


def any_planner(model: pm.Model | None, latents: Names | None, warns: bool = True) -> Planner:
    """Do `planner_for` for the verbs that take a model without latents too."""
    try:
        return planner_for(model, latents, warns)
    except NoLatents as refusal:
        form = as_joint(model) if refusal.has_series else without_latents(pm.modelcontext(model))
        if isinstance(form, StateSpace):
            return Planner(Forms(form), None if latents is None else names_of(latents))
        return NoLatentsPlanner(form, refusal)


def planner_for_paths(model: pm.Model | None, latents: Names | None) -> Planner:
    """Do `planner_for` for the verbs that take a change point for a latent."""
    try:
        return planner_for(model, latents)
    except NoLatents:
        planner = any_planner(model, latents)
        if not {*discrete_effects(planner.form)} & {*planner.effects}:
            raise
        return planner


def planner_as_written(model: pm.Model | None, latents: Names | None) -> Planner:
    """Do the same for drawing alone. An observed series stays whole, with its gaps restored."""
    try:
        return planner_for(model, latents)
    except NoLatents as refusal:
        with LOCK:
            return NoLatentsPlanner(joint_of(restored(as_joint(model).snapshot)), refusal)
