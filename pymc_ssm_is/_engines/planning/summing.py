"""When discrete variables are summed out, and what then becomes of the other latents.

Given everything continuous, the sum is exact. So a series beside a chain is a hyperparameter of the
regimes engine. NUTS takes it in standard units, and the other tasks by Laplace's method.

A discrete variable that is no chain, such as a change point, is treated as a random effect is.
"""

import math
from collections.abc import Callable, Collection
from functools import partial
from typing import TypeVar

from ..._errors import ModelError, NotMarginalised
from ..._methods import PLAIN_FILTERS, Method, is_auto, resolve
from ..._recognition.partition import Partition
from ..._recognition.recognise import is_final
from ..._recognition.regime_space import RegimeSpace, build_regimes, checked, other_series
from ..._recognition.regimes.reader import MOST_COMBINATIONS
from ..._recognition.regimes.variables import chains_in, support
from ..interface.plan import Candidate, Plan, Purpose, Task
from ..interface.protocol import Engine
from ..nested.engine import NestedEngine
from ..regimes.engine import RegimeEngine

_Form = TypeVar("_Form", bound=Partition)
#: With this many entries in its tables, a sum takes a tenth of a millisecond. NUTS on it is then
#: as fast as Metropolis steps between those of NUTS, and safer.
_CHEAP_SUM = 20_000


def needs_particles(method: Method | str) -> bool:
    """Return whether the user has named a filter that draws the latents blindly."""
    return not is_auto(method) and isinstance(resolve(method, False), PLAIN_FILTERS)


def discrete_effects(form: Partition) -> list[str]:
    """Return the hyperparameters that have finitely many values, and that the data depend on."""
    snapshot = form.snapshot
    if form.is_continuous:
        return []
    matters = snapshot.ancestors(snapshot.conditions)
    static = [x for x in form.hyperparameters if x in matters and not snapshot.free[x].chain]
    return [x for x in static if support(snapshot, x)]


class Summing:
    """The engines that sum over the discrete variables of a model."""

    def __init__(self, default: Partition, takes_all_series: bool) -> None:
        """Take the model's default form, and whether its latents are ours to choose."""
        self._default = default
        snapshot = default.snapshot
        self.chains = [x for x in chains_in(snapshot) if takes_all_series or x in default.latents]
        self._named = [x for x in default.latents if support(snapshot, x)]
        self._takes_all_series = takes_all_series

    def form(self, effects: Collection[str] = (), most: int = MOST_COMBINATIONS) -> RegimeSpace:
        """Return the form that sums over the chains and these effects, or raise why not."""
        default = self._default
        names = [x for x in default.snapshot.free if x in {*self.chains, *self._named, *effects}]
        if not names:
            raise NotMarginalised("There is nothing to sum out.")

        def build() -> RegimeSpace | NotMarginalised:
            try:
                return checked(build_regimes(default.snapshot, names, most))
            except NotMarginalised as error:
                return error

        if isinstance(default, RegimeSpace) and names == default.latents:
            return default
        built = default.remembered(("summed", most, *names), build)
        if isinstance(built, NotMarginalised):
            raise built
        return self._marked(built.on(default.snapshot), effects)

    def _marked(self, form: _Form, effects: Collection[str]) -> _Form:
        """Give a form what all forms share, so that a result of one serves the others."""
        form.fingerprint = self._default.fingerprint
        form.effects = [x for x in form.latents if x in effects]
        form.time_axes = form.time_axes | self._default.time_axes
        return form

    def series(self, form: Partition) -> list[str]:
        """Return the hyperparameters of a form that are time series, or latents by default."""
        default = self._default

        def find() -> list[str]:
            return other_series(default.snapshot, self.chains) if self._takes_all_series else []

        series = {*default.latents, *default.remembered(("series", self._takes_all_series), find)}
        return [x for x in form.hyperparameters if x in series]

    def check(self, method: Method | str) -> None:
        """Refuse a chain that is not stochastic, and `Regimes` whose state is too large."""
        if not self.chains:
            return
        try:
            self.form()
        except NotMarginalised as error:
            if is_final(self._default.snapshot, error) and not needs_particles(method):
                has_particles = error.culprits <= {*self._default.latents}
                way_out = " Or estimate the likelihood with method='bootstrap'." * has_particles
                raise ModelError(f"{error}{way_out}") from None

    def _for_nuts(self, task: Task, effects: list[str], _: object) -> Engine:
        """Return the engine that sums over the chains, and over these effects if that is cheap."""
        snapshot = self._default.snapshot
        # Metropolis steps take a likelihood for each element, and a sum one for each combination.
        most = sum(math.prod(snapshot.shape(x)) for x in effects)
        if not self.series(self._default) and not self._default.latents:
            most = max(
                most, _CHEAP_SUM // max(1, sum(x.data.size for x in snapshot.observed.values()))
            )
        try:
            form = self.form(
                effects, min(most, MOST_COMBINATIONS) if effects else MOST_COMBINATIONS
            )
        except NotMarginalised as error:
            if not (self.chains or self._named):
                raise
            try:
                form = self.form()
            except NotMarginalised:
                task.log(str(error))
                raise
        return RegimeEngine(form, has_series=bool(self.series(form)))

    def _with_outer(self, task: Task, effects: list[str], _: object) -> Engine:
        """Return the engine, within Laplace's method over all else that a task leaves open."""
        snapshot = self._default.snapshot
        form = self.form([x for x in effects if support(snapshot, x)])
        engine = RegimeEngine(form)
        is_given = task.held if task.purpose is Purpose.LEAVING_OUT else self._given(task)
        wanted = {*effects, *(x for x in self.series(form) if x not in is_given)}
        outer = [x for x in form.hyperparameters if x in wanted]
        if not outer:
            return engine
        nested = NestedEngine(engine, outer, task.method, lambda points: Plan([lambda _: engine]))
        self._marked(nested.form, effects)
        return nested

    def _given(self, task: Task) -> list[str]:
        return [x for x in task.held if x in self._default.hyperparameters]

    def candidate(self, task: Task, effects: list[str]) -> Candidate:
        """Return the engine for a task that is to integrate these effects out too."""
        if task.purpose is Purpose.SAMPLING:
            discrete = [x for x in discrete_effects(self._default) if x not in task.held]
            return partial(self._for_nuts, task, discrete if is_auto(task.method) else [])
        return partial(self._with_outer, task, effects)

    def before(self, task: Task, effects: list[str], others: Callable[[], list[Candidate]]) -> Plan:
        """Return the plan for a model that has other engines too, which are these."""
        self.check(task.method)
        default, purpose = self._default, task.purpose
        own = self.candidate(task, effects)
        if needs_particles(task.method):
            return Plan(others())
        if purpose is Purpose.SAMPLING:
            may_sum = self.chains or (self._takes_all_series and discrete_effects(default))
            is_free = is_auto(task.method) and may_sum
            return Plan([own, *others()] if is_free else others())
        is_open = any(x not in self._given(task) for x in self.chains)
        needs_gradient = purpose is Purpose.FITTING or task.needs_gradient
        if {*effects} & {*discrete_effects(default)}:
            return Plan([own])
        if not is_open:
            return Plan(others())
        if needs_gradient or not {*self.chains} <= {*default.latents}:
            return Plan([own])
        has_paths = {*default.latents} <= {*task.held, *self.chains}
        if purpose is Purpose.LEAVING_OUT and has_paths and not effects:
            return Plan([own, *others()])
        return Plan(others())
