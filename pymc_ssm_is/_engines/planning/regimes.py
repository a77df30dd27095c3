"""The planner for a model whose latents are all discrete, and the choice between the planners."""

from collections.abc import Collection
from dataclasses import fields, replace
from functools import cached_property

import pymc as pm

from ..._errors import ModelError, NotMarginalised, listed
from ..._graph.lock import LOCK
from ..._methods import Method, is_auto, resolve
from ..._recognition.model.snapshot import Snapshot
from ..._recognition.partition import Partition
from ..._recognition.random_effects import random_effects
from ..._recognition.recognise import internal_form, joint_of, names_of, recognise, unsummed_form
from ..._recognition.regime_space import RegimeSpace, build_regimes
from ..._recognition.windows import Windows
from ..._types import Names
from ..interface.filters import Filter
from ..interface.plan import Plan, Purpose, Task
from ..interface.protocol import Engine
from ..joint.engine import JointEngine
from ..regimes.engine import RegimeEngine
from .forms import Forms
from .planner import ALL, Planner
from .summing import Summing, discrete_effects, needs_particles


class RegimePlanner(Planner):
    """Its one engine is exact. A particle filter serves if the user names it."""

    def __init__(self, space: RegimeSpace, latents: list[str] | None) -> None:
        self.space = space
        self.latents = latents
        self._takes_all = latents == [ALL] and ALL not in space.snapshot.free
        self._is_named = latents is not None and not self._takes_all
        self._summing = Summing(space, takes_all_series=not self._is_named)

    @cached_property
    def form(self) -> Partition:
        """The roles of the variables, each with the prior that it was written with."""
        space = self.space
        if all(x is space.snapshot.free[name] for name, x in space.written.free.items()):
            return space
        roles = {x.name: getattr(space, x.name) for x in fields(Partition)}
        form = replace(Partition(**roles), snapshot=space.written, memory={})
        form.fingerprint = space.fingerprint
        return form

    @cached_property
    def not_marginalised(self) -> dict[str, str]:
        why = f"{listed(self.space.latents)} is summed out given it."
        return dict.fromkeys(self._summing.series(self.space), why)

    @cached_property
    def effects(self) -> list[str]:
        if self._is_named:
            return []
        snapshot, series = self.form.snapshot, self.not_marginalised
        found = self.space.remembered("effects", lambda: random_effects(self.form))
        static = [
            x
            for x in found
            if snapshot.ancestors([snapshot.free[x].placeholder]).isdisjoint(series)
        ]
        return [*static, *discrete_effects(self.space)]

    @property
    def scaling_effects(self) -> list[str]:
        return self.effects

    def holding(self, held: Collection[str]) -> Planner:
        return RegimePlanner(self.space, None) if self._takes_all and held else self

    def rebuilt(self, snapshot: Snapshot) -> Planner:
        with LOCK:
            return RegimePlanner(build_regimes(snapshot, self.space.latents), self.latents)

    def on(self, snapshot: Snapshot, until: int | None = None) -> Planner:
        return RegimePlanner(self.space.on(snapshot), self.latents)

    def windows(self, verb: str) -> Windows:
        return Windows.of_regimes(self.space)

    def _by_particles(self) -> Planner:
        """Return the planner that takes the chains for processes of any law."""
        written, named = self.space.written, self.latents if self._is_named else None
        try:
            form = self.space.remembered("unsummed", lambda: unsummed_form(written, named))
        except ModelError as error:
            raise NotMarginalised(
                f"No particle filter can take {listed(self.space.latents)} in this model. Leave "
                "out `method` and `learn`, and it is summed out exactly."
            ) from error
        forms = Forms(form) if form.snapshot is written else Forms(form).on(written, None)
        forms.space.fingerprint = self.space.fingerprint
        return Planner(forms, self.latents)

    def plan(self, task: Task) -> Plan:
        if not is_auto(task.method):
            resolve(task.method, False)  # refuses an unknown one
        if needs_particles(task.method):
            return self._by_particles().plan(task)
        if self._takes_all and task.purpose is not Purpose.SAMPLING:
            task = task._replace(held=())
        exact = self._summing.candidates(task, [x for x in self.effects if x not in task.held])
        if task.purpose is not Purpose.SAMPLING:
            return Plan(exact)

        def particles(failure: NotMarginalised | None) -> Engine:
            try:
                planner = self._by_particles()
            except NotMarginalised:
                task.log(f"Sampling the joint model: {failure}")
                return JointEngine(joint_of(self.space.written))
            task.log(f"{failure} Particles take over.")
            return planner.unsummed_plan(task).first

        return Plan([*exact, particles])

    def filter(
        self, verb: str, method: Method | str, held: Collection[str], learns: bool = False
    ) -> Filter:
        if learns or needs_particles(method):
            return self._by_particles().filter(verb, method, held)
        if not is_auto(method):
            resolve(method, False)
        return RegimeEngine(self.space)


def planner_for(model: pm.Model | None, latents: Names | None, warns: bool = True) -> Planner:
    """Recognise a user's model. Unless it `warns`, doubts about its time labels pass."""
    model = pm.modelcontext(model)
    names = None if latents is None else names_of(latents)
    named = None if names == [ALL] and ALL not in model.named_vars else names
    space = (recognise if warns else internal_form)(model, named)
    return (
        RegimePlanner(space, names)
        if isinstance(space, RegimeSpace)
        else Planner(Forms(space), names)
    )
