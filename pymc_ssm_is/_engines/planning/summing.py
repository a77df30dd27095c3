"""When discrete variables are summed out, and what then becomes of the other latents.

Given everything continuous, the sum is exact. So a series beside a chain is a hyperparameter of the
regimes engine. NUTS takes it in standard units, and the other tasks by Laplace's method.

A discrete variable that is no chain, such as a change point, is treated as a random effect is.
"""

import contextlib
import math
from collections.abc import Callable, Collection
from functools import partial
from typing import TypeVar, cast

from ..._errors import ModelError, NotMarginalised
from ..._methods import PLAIN_FILTERS, Method, is_auto, resolve
from ..._recognition.model.snapshot import PRIVATE
from ..._recognition.partition import Partition
from ..._recognition.recognise import is_final
from ..._recognition.regime_space import RegimeSpace, build_regimes, checked, other_series
from ..._recognition.regimes.centring import centred as centred_snapshot
from ..._recognition.regimes.reader import MOST_COMBINATIONS
from ..._recognition.regimes.variables import chains_in, support
from ..._recognition.state_space import StateSpace
from ..interface.plan import Candidate, Plan, Purpose, Task
from ..interface.protocol import Engine
from ..nested.engine import NestedEngine
from ..regimes.engine import RegimeEngine
from ..regimes.series_modes import SeriesModes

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
        self._chains = [x for x in chains_in(snapshot) if takes_all_series or x in default.latents]
        self._always = {*self._chains, *(x for x in default.latents if support(snapshot, x))}
        self._takes_all_series = takes_all_series

    # Forms.

    def _marked(self, form: _Form, effects: Collection[str]) -> _Form:
        """Give a form what all forms share, so that a result of one serves the others."""
        form.fingerprint = self._default.fingerprint
        form.effects = [x for x in form.latents if x in effects]
        times = self._default.time_axes.items()
        form.time_axes = form.time_axes | {k: x for k, x in times if k in form.snapshot.free}
        return form

    def _form(self, effects: Collection[str] = (), most: int = MOST_COMBINATIONS) -> RegimeSpace:
        """Return the form that sums over the chains and these effects, or raise why not."""
        default = self._default
        names = [x for x in default.snapshot.free if x in {*self._always, *effects}]
        if not names:
            raise NotMarginalised("There is nothing to sum out.")
        if isinstance(default, RegimeSpace) and names == default.latents:
            return default
        written = default.written if isinstance(default, RegimeSpace) else default.snapshot

        def build() -> RegimeSpace | NotMarginalised:
            try:
                return checked(build_regimes(written, names, most))
            except NotMarginalised as error:
                return error

        built = default.remembered(("summed", most, *names), build)
        if isinstance(built, NotMarginalised):
            raise built
        return self._marked(built.on(written), effects)

    def _centred(self, form: RegimeSpace, series: list[str]) -> RegimeSpace | None:
        """Return the form with one of these series in terms of its sum with a chain's effect."""

        def build() -> RegimeSpace | None:
            snapshot = centred_snapshot(form.written, self._chains, series)
            if snapshot is None:
                return None
            try:
                return self._marked(build_regimes(snapshot, form.latents), form.effects)
            except NotMarginalised:
                return None

        # The values of any inputs would go stale.
        return build() if form.snapshot.given else form.remembered(("centred", *series), build)

    def series(self, form: Partition) -> list[str]:
        """Return the hyperparameters of a form that are time series, or latents by default."""
        default = self._default

        def find() -> list[str]:
            return other_series(default.snapshot, self._chains) if self._takes_all_series else []

        series = {*default.latents, *default.remembered(("series", self._takes_all_series), find)}
        return [x for x in form.hyperparameters if x.removeprefix(PRIVATE) in series]

    def check(self, method: Method | str) -> None:
        """Refuse a chain that is not stochastic, and `Regimes` whose state is too large."""
        if not self._chains:
            return
        try:
            self._form()
        except NotMarginalised as error:
            if is_final(self._default.snapshot, error) and not needs_particles(method):
                has_particles = error.culprits <= {*self._default.latents}
                way_out = " Or estimate the likelihood with method='bootstrap'." * has_particles
                raise ModelError(f"{error}{way_out}") from None

    def _for_nuts(self, task: Task) -> RegimeSpace:
        """Return the form that sums over the chains, and over any effects if that is cheap."""
        default, snapshot = self._default, self._default.snapshot
        effects = [x for x in discrete_effects(default) if x not in task.held]
        # Metropolis steps take a likelihood for each element, and a sum one for each combination.
        most = sum(math.prod(snapshot.shape(x)) for x in effects)
        if not (default.latents or self.series(default)):
            observations = sum(x.data.size for x in snapshot.observed.values())
            most = max(most, _CHEAP_SUM // max(observations, 1))
        if effects and self._takes_all_series:
            with contextlib.suppress(NotMarginalised):
                return self._form(effects, min(most, MOST_COMBINATIONS))
        return self._form()

    # Engines.

    def _given(self, task: Task) -> Collection[str]:
        """Return the variables that stay as the task has them, although they may be series."""
        if task.purpose is Purpose.LEAVING_OUT:  # their draws serve as those of hyperparameters do
            return task.held
        return [x for x in task.held if x in self._default.hyperparameters]

    def _open_series(self, form: RegimeSpace, task: Task) -> list[str]:
        return [x for x in self.series(form) if x not in self._given(task)]

    def _modes(self, form: RegimeSpace, task: Task, centres: bool) -> SeriesModes | None:
        """Return the moves of any series that a task leaves open beside the chains."""
        default, series = self._default, self._open_series(form, task)
        if not (self._chains and series):
            return None
        has_particles = isinstance(default, StateSpace) and bool(default.particle_only)
        draws_those = {*self._chains} <= {*default.latents} <= {*form.latents, *series}
        unsummed = cast(StateSpace, default) if has_particles and draws_those else None
        return SeriesModes(form, self._centred(form, series), unsummed, centres)

    def _for_sampling(self, task: Task, centres: bool, failure: NotMarginalised | None) -> Engine:
        """Return the engine for NUTS, on the form as it is written or else on the centred one."""
        try:
            form = self._for_nuts(task)
        except NotMarginalised as error:
            if self._chains and not centres:
                task.log(str(error))
            raise
        modes = self._modes(form, task, centres)
        if centres and not (modes and modes.has_centred_form):
            raise failure or NotMarginalised("No series is added to a regime's effect.")
        form = modes.form if modes else form
        return RegimeEngine(form, self.series(form), modes)

    def _with_outer(self, task: Task, effects: list[str], _: object) -> Engine:
        """Return the engine, within Laplace's method over all else that a task leaves open."""
        form = self._form([x for x in effects if support(self._default.snapshot, x)])
        series = self._open_series(form, task)
        engine = RegimeEngine(form, series, self._modes(form, task, centres=False))
        outer = [x for x in form.hyperparameters if x in {*effects, *series}]
        if not outer:
            return engine
        nested = NestedEngine(engine, outer, task.method, lambda points: Plan([lambda _: engine]))
        self._marked(nested.form, effects)
        return nested

    def candidates(self, task: Task, effects: list[str]) -> list[Candidate]:
        """Return the engines for a task that is to integrate these effects out too."""
        if task.purpose is Purpose.SAMPLING:
            return [partial(self._for_sampling, task, centres) for centres in (False, True)]
        return [partial(self._with_outer, task, effects)]

    def before(self, task: Task, effects: list[str], others: Callable[[], list[Candidate]]) -> Plan:
        """Return the plan for a model that has `others` too, which sum over nothing.

        Those treat a chain by particles, and a discrete effect only at a given value. So they serve
        where the task needs no gradient and holds every discrete effect, and in sampling come last.
        """
        self.check(task.method)
        default, purpose = self._default, task.purpose
        own = self.candidates(task, effects)
        if needs_particles(task.method):
            return Plan(others())
        if purpose is Purpose.SAMPLING:
            may_sum = self._chains or (self._takes_all_series and discrete_effects(default))
            return Plan([*own, *others()] if is_auto(task.method) and may_sum else others())
        if {*effects} & {*discrete_effects(default)}:
            return Plan(own)
        if all(x in task.held and x in default.hyperparameters for x in self._chains):
            return Plan(others())
        needs_gradient = purpose is Purpose.FITTING or task.needs_gradient
        if needs_gradient or not {*self._chains} <= {*default.latents}:
            return Plan(own)
        has_paths = {*default.latents} <= {*task.held, *self._chains}
        if purpose is Purpose.LEAVING_OUT and has_paths and not effects:
            return Plan([*own, *others()])
        return Plan(others())
