"""Choose the engines for a task, and the order in which to try them.

=========  ==========================================  ===========================================
Engine     Integrates out                              Its work grows with
=========  ==========================================  ===========================================
kalman     linear time series, and Gaussian effects    the square of the state
sparse     the same with Normal steps, and fields      the entries of a sparse Cholesky factor
nonlinear  any smooth latents                          the square of the frontier
particles  any Markov process                          the particles
regimes    Markov chains and other discrete variables  their combinations in one density
joint      nothing                                     the model, times very many gradients
=========  ==========================================  ===========================================

What an engine leaves of the latents that a task asks for, `nested` takes on top of it.
"""

import contextlib
import math
from collections.abc import Collection
from functools import partial

from ..._errors import ModelError, NotMarginalised, Unsuited, listed, warn
from ..._methods import EIS, Laplace, Method, is_auto, resolve
from ..._recognition.gaussian_block import gaussian_block
from ..._recognition.general_space import GeneralSpace
from ..._recognition.model.snapshot import Snapshot
from ..._recognition.partition import Partition, joint_partition
from ..._recognition.recognise import joint_of, rebuilt
from ..._recognition.sparse_space import METHODS, SparseSpace
from ..._recognition.windows import Windows, require_times
from ..._results.user_params import UserParams, names_held
from ..._types import Point
from ..common.engine import KernelEngine
from ..interface.filters import Filter
from ..interface.plan import Candidate, Plan, Purpose, Task, explained
from ..interface.protocol import MOST_FOR_POLYNOMIAL, POOR_WEIGHTS, TOO_SLOW, Engine
from ..joint.engine import JointEngine
from ..kalman.engine import KalmanEngine
from ..nested.engine import MOST_VALUES, NestedEngine
from ..nonlinear.engine import NonlinearEngine, NonlinearOnTrial
from ..nonlinear.soundness import MANY_MODES, doubt
from ..sparse.engine import SparseEngine
from . import costs
from .forms import Forms
from .summing import Summing, discrete_effects, needs_particles

#: As `latents`, this asks for all that `fit` would integrate out.
ALL = "all"
#: At one point a bootstrap filter is cheap, and safer than a twisted one with less efficiency.
_LEAST_EFFICIENCY = 0.15
#: Effects widen the frontier. Up to this factor on its work, that costs less than NUTS over them.
_MOST_WIDENING = 50
#: A forward filter takes about a minute for this many multiplications.
_MOST_FILTER_WORK = 200_000_000_000


def _reason(failure: NotMarginalised | None) -> str:
    """Return the clause for which an engine was `Unsuited`, if it was."""
    return str(failure.__cause__) if failure and isinstance(failure.__cause__, Unsuited) else ""


def _unsuited(form: Partition, reason: str) -> NotMarginalised:
    return explained(form, Unsuited(reason))


class Planner:
    """A recognised model, with what the user has said of its latents."""

    def __init__(self, forms: Forms, latents: list[str] | None) -> None:
        self.forms = forms
        self._space = forms.space
        #: The argument `latents`, as names.
        self.latents = latents
        self._takes_all = latents == [ALL] and ALL not in forms.space.snapshot.free
        self._is_named = latents is not None and not self._takes_all

    @property
    def form(self) -> Partition:
        """The roles that the variables have by default."""
        return self._space

    @property
    def not_marginalised(self) -> dict[str, str]:
        """The time series that are hyperparameters by default, with the reason."""
        return self._space.not_marginalised

    @property
    def effects(self) -> list[str]:
        """The random effects that are hyperparameters by default."""
        return [] if self._is_named else [*self.forms.effects, *discrete_effects(self._space)]

    @property
    def scaling_effects(self) -> list[str]:
        """The `effects` that do not just shift the signals, and cost a search of their own."""
        shifts = self.forms.gaussian(self._space, self.effects)
        return [x for x in self.effects if x not in shifts]

    def holding(self, held: Collection[str]) -> "Planner":
        """Return the planner that holds these variables, even if `latents` asks for all."""
        return Planner(self.forms, None) if self._takes_all and held else self

    # The same model on other data.

    def rebuilt(self, snapshot: Snapshot) -> "Planner":
        """Return the planner for another snapshot of the model, which is recognised anew."""
        return Planner(Forms(rebuilt(self._space, snapshot)), self.latents)

    def on(self, snapshot: Snapshot, until: int | None = None) -> "Planner":
        """Do the same for a snapshot that differs in the values of its `given` inputs.

        Those may hide the data after a time.
        """
        return Planner(self.forms.on(snapshot, until), self.latents)

    def windows(self, verb: str) -> Windows:
        """Return the times of the data, for a model in which they are `maskable`."""
        space = self._space
        if not space.time_axes and isinstance(space, GeneralSpace):  # as for a Gaussian process
            return Windows.of_observations(space.snapshot)
        require_times(space, verb)
        return Windows.of(space)

    # Plans.

    def plan(self, task: Task) -> Plan:
        """Return the engines for a task."""
        if not is_auto(task.method):
            resolve(task.method, False)  # refuses an unknown one
        if self._takes_all and task.purpose is not Purpose.SAMPLING:
            task = task._replace(held=())
        wanted = [x for x in self.effects if x not in task.held]
        summing = Summing(self._space, takes_all_series=not self._is_named)
        return summing.before(task, wanted, partial(self._unsummed, task))

    def unsummed_plan(self, task: Task) -> Plan:
        """Return those engines that sum over no discrete variable."""
        return Plan(self._unsummed(task))

    def _unsummed(self, task: Task) -> list[Candidate]:
        if task.purpose is Purpose.SAMPLING and self._space.hyperparameters:
            return self._for_sampling(task)
        discrete = discrete_effects(self._space)
        wanted = [x for x in self.effects if x not in task.held and x not in discrete]
        candidates: list[Candidate] = [
            partial(self._with_outer, x, task, wanted) for x in self._direct(task, wanted)
        ]
        draws_at_a_point = (
            task.purpose in (Purpose.SAMPLING, Purpose.SMOOTHING) and task.points == 1
        )
        if draws_at_a_point and self._may_go_joint(task):
            candidates.append(partial(self._joint, task, wanted))
        return candidates

    def filter(
        self, verb: str, method: Method | str, held: Collection[str], learns: bool = False
    ) -> Filter:
        """Return the engine that takes the data in turn, or refuse the model on a verb's behalf.

        If it `learns`, some of the hyperparameters that are `held` have no value.
        """
        space = self._space
        Summing(space, takes_all_series=not self._is_named).check(method)
        if isinstance(space, GeneralSpace | SparseSpace):
            raise ModelError(
                f"ssm.{verb} cannot take {listed(space.latents)}, since it needs a linear "
                "process or an ssm.Markov, whose observations each read a few of its values. Write "
                "the model so, or use ssm.smooth and ssm.compute_log_likelihood."
            )
        space = self.forms.kalman([x for x in self.effects if x not in held])
        sizes = space.packed.program.sizes
        if sum(x.sites * x.m**2 for x in sizes) > _MOST_FILTER_WORK:
            raise ModelError(
                f"ssm.{verb} would update the covariance of {max(x.m for x in sizes):,} values of "
                f"{listed(space.latents)} after each observation, which takes too long. Use fewer "
                "series, or check the model with ssm.compute_log_likelihood."
            )
        return KalmanEngine(space, method)

    def _may_go_joint(self, task: Task) -> bool:
        return is_auto(task.method) and not self._is_named

    def _suits_general(self, task: Task) -> bool:
        """Return whether a linear model is first tried in the general form."""
        space = self._space
        is_open = is_auto(task.method) and not (space.gaussian or space.not_marginalised)
        return is_open and not isinstance(space, SparseSpace) and costs.has_many_signals(space)

    def _point(self, form: Partition, task: Task) -> Point:
        """Return the point at which an engine is tried."""
        start = form.initial_point()
        if task.params is None:
            return start
        given = names_held(task.params).issuperset(form.hyperparameters)
        if given and isinstance(task.params, dict):  # which may hold what this form integrates out
            own = {k: x for k, x in task.params.items() if k not in form.latents}
            return UserParams(form).typical(own)
        return UserParams(form).typical(task.params) if given else start

    def _direct(self, task: Task, effects: list[str]) -> list[Candidate]:
        """Return the engines that take the series, and as many of these effects as they can."""
        space = self._space
        if not space.not_marginalised.keys() <= {*task.held}:
            return [partial(self._whole, task, effects), partial(self._in_turn, task, effects)]
        if isinstance(space, GeneralSpace):
            return [partial(self._nonlinear, task, effects)]
        if not space.particle_only:
            general = [partial(self._nonlinear_if_sound, task, effects)]
            return [*(general if self._suits_general(task) else ()), *self._linear(task, effects)]

        def particles(failure: NotMarginalised | None) -> Engine:
            if reason := _reason(failure):
                task.log(f"A bootstrap filter takes {listed(space.latents)}, since {reason}.")
            return KalmanEngine(space, task.method)

        if needs_particles(task.method):
            return [particles]
        try:
            self.forms.general()
        except NotMarginalised:
            return [particles]
        needs_gradient = task.purpose is Purpose.FITTING or task.needs_gradient
        if needs_gradient or not is_auto(task.method):
            return [partial(self._nonlinear, task, effects)]
        return [partial(self._nonlinear_if_sound, task, effects), particles]

    def _nonlinear(self, task: Task, effects: list[str], _: object = None) -> NonlinearEngine:
        return NonlinearEngine(self.forms.general(effects), task.method)

    def _nonlinear_if_sound(self, task: Task, effects: list[str], _: object) -> Engine:
        """Return the nonlinear engine, unless that of the model's default form is safer."""
        engine = self._nonlinear(task, effects)
        point = self._point(engine.form, task)
        if reason := doubt(engine.form, point, self._space, _LEAST_EFFICIENCY):
            raise _unsuited(engine.form, reason)
        return engine

    def _whole(self, task: Task, effects: list[str], _: object) -> Engine:
        """Return the engine that takes all series at once, unless their mode misleads."""
        try:
            engine = self._nonlinear(task, effects)
        except NotMarginalised as error:
            raise ModelError(
                f"The whole series {listed(self.not_marginalised)} would be taken for "
                f"parameters, because {error} ssm.sample can treat it as it stands."
            ) from None
        if is_auto(task.method) and (reason := doubt(engine.form, self._point(engine.form, task))):
            raise _unsuited(engine.form, reason)
        return engine

    def _in_turn(self, task: Task, effects: list[str], failure: NotMarginalised | None) -> Engine:
        """Return the engine that takes the other latents first, and then the other series."""
        space, general, reason = self._space, self.forms.general(), _reason(failure)
        outer = [x for x in general.latents if x not in space.latents]
        size = sum(math.prod(space.snapshot.shape(x)) for x in outer)
        if failure and not reason:
            raise failure
        if size > MOST_VALUES or not space.is_smooth:
            raise NotMarginalised(
                f"{listed(general.latents)} cannot be integrated out together, since {reason}. "
                "ssm.sample can treat the model as it stands."
            )
        task.log(
            f"{listed(general.latents)} cannot be integrated out at once, since {reason}. So "
            f"{listed(space.latents)} goes first, and Laplace's method takes the rest."
        )
        engine = self._nested(KalmanEngine(space, "laplace"), task, [*outer, *effects])
        engine.form.time_axes = general.time_axes
        return engine

    def _sparse_obstacle(self, task: Task, effects: Collection[str]) -> str | None:
        """Return why the sparse form is not worth building, or None if it is."""
        space = self._space
        if not space.has_gaussian_shocks:
            return "the latents are not linear and Gaussian"
        if not is_auto(task.method) and not isinstance(resolve(task.method, False), METHODS):
            return "the method needs the order of time"
        if not effects and costs.is_small(space, task):
            return "the model is small enough as it is"
        return None

    def _linear(self, task: Task, effects: list[str]) -> list[Candidate]:
        """Return the sparse engine if it is the cheaper, and Kalman's if that is bearable."""
        space = self._space
        if isinstance(space, SparseSpace):
            return [lambda _: SparseEngine(self.forms.sparse(effects), task.method)]

        def kalman(_: object) -> Engine:
            form = self.forms.kalman(effects)
            form.check_size()
            return KalmanEngine(form, task.method)

        if self._sparse_obstacle(task, self.forms.gaussian(space, effects)):
            return [kalman]
        try:
            form = self.forms.sparse(effects)
        except NotMarginalised:
            return [kalman]
        is_dearer = costs.sparse_work(form, task) > costs.kalman_work(space, task)
        if is_dearer and not form.effects and space.fits_in_memory:
            return [kalman]
        if costs.kalman_is_bearable(space, task):
            return [lambda _: SparseEngine(form, task.method, is_on_trial=True), kalman]
        return [lambda _: SparseEngine(form, task.method)]

    def _nested(self, inner: Engine, task: Task, outer: list[str]) -> NestedEngine:
        def smoothers(points: int) -> Plan:
            own = Task(Purpose.SMOOTHING, task.method, inner.form.hyperparameters, points=points)
            return Plan(self._direct(own, inner.form.effects))

        engine = NestedEngine(inner, outer, task.method, smoothers)
        self.forms.marked(engine.form)
        return engine

    def _with_outer(
        self, candidate: Candidate, task: Task, effects: list[str], failure: NotMarginalised | None
    ) -> Engine:
        """Return an engine, nested within Laplace's method over any effects that it has left."""
        engine = candidate(failure)
        outer = [x for x in effects if x not in engine.form.latents]
        if not outer:
            return engine
        if is_auto(task.method) and isinstance(engine, KernelEngine):
            # The outer method takes many inner evaluations, and draws would outweigh their error.
            engine.method = (
                Laplace() if engine.form.gaussian or isinstance(engine, NonlinearEngine) else EIS(0)
            )
        return self._nested(engine, task, outer)

    def _joint(self, task: Task, effects: list[str], failure: NotMarginalised | None) -> Engine:
        """Return the last resort, which draws all that a task does not hold."""
        space = self._space
        if _reason(failure) == MANY_MODES and not space.particle_only:
            self._warn_of_modes()
        task.log(f"Sampling the joint model: {failure}")
        if task.purpose is Purpose.SAMPLING:
            return JointEngine(joint_partition(space.snapshot, space.predictive), has_series=True)
        series = (
            [] if space.not_marginalised.keys() <= {*task.held} else self.forms.general().latents
        )
        latents = [x for x in space.snapshot.free if x in {*space.latents, *series, *effects}]
        form = Partition(
            snapshot=space.snapshot,
            latents=latents,
            hyperparameters=[x for x in space.hyperparameters if x not in latents],
            predictive=space.predictive,
            observed=space.observed,
            pieces=[],
            time_axes=space.time_axes,
        )
        self.forms.marked(form)
        return JointEngine(form)

    def _warn_of_modes(self) -> None:
        warn(
            f"The posterior of {listed(self.forms.general().latents)} has a second mode, "
            "and a chain of NUTS may stay in one. Compare many chains. If the data do not tell the "
            "sign of a latent, write the model in terms of its size."
        )

    # Sampling may integrate out whatever is fastest, since the posterior does not depend on that.

    def _for_sampling(self, task: Task) -> list[Candidate]:
        space = self._space
        is_free = is_auto(task.method) and task.correct
        joint: list[Candidate] = (
            [partial(self._joint, task, [])] if self._may_go_joint(task) else []
        )
        if isinstance(space, SparseSpace):
            return [lambda _: SparseEngine(self._widest(task), task.method, bool(joint)), *joint]
        is_bearable = self._is_named or costs.kalman_is_bearable(space, task)
        is_linear = not (isinstance(space, GeneralSpace) or space.particle_only)
        # Whatever fails before these is no loss, since they are exact and sooner than plain NUTS.
        exact: list[Candidate] = []
        if joint and is_free and is_linear and is_bearable:
            exact = [partial(self._conditionally_gaussian, task), *joint]

        on_trial = partial(self._nonlinear_on_trial, task)
        if not is_linear or (space.not_marginalised and is_bearable):
            if not is_free:
                return [self._as_asked(task), *joint]
            if isinstance(space, GeneralSpace) and joint:
                return [on_trial, *joint]
            return [*exact[:1], on_trial, partial(self._after_nonlinear, task), *joint]
        sparse = partial(self._sparse_for_sampling, task, is_bearable or not joint)
        if exact:
            is_on_trial = not (space.gaussian and costs.is_small(space, task))
            kalman: Candidate = lambda _: KalmanEngine(space, task.method, is_on_trial)  # noqa: E731
            return [*([on_trial] if self._suits_general(task) else []), sparse, kalman, *exact]
        if is_bearable or not joint:
            return [sparse, lambda _: KalmanEngine(space, task.method), *joint]
        return [sparse, *joint]

    def _conditionally_gaussian(self, task: Task, failure: NotMarginalised | None) -> Engine:
        """Return the Kalman engine for the latents that are Gaussian given the other series."""
        form = None
        with contextlib.suppress(NotMarginalised):
            form = self.forms.conditionally_gaussian()
        block = form and form.not_marginalised and gaussian_block(form, task.held)
        if not (form and block and form.not_marginalised.keys() <= {*block.names}):
            raise failure or NotMarginalised("No latents are Gaussian given a Gaussian series.")
        if failure:
            task.log(f"{failure} Only {listed(form.latents)} is integrated out.")
        return KalmanEngine(form, task.method)

    def _widest(self, task: Task) -> SparseSpace:
        """Return the sparse form, with all Gaussian variables that may be integrated out."""
        is_free = (
            is_auto(task.method) and task.correct and task.allows_surrogate and not self._is_named
        )
        names = self._space.hyperparameters if is_free else []
        return self.forms.sparse([x for x in names if x not in task.held])

    def _as_asked(self, task: Task) -> Candidate:
        """Return the engine that has a named method, or that needs no correction."""
        if is_auto(task.method) and not isinstance(self._space, GeneralSpace):
            return lambda _: KalmanEngine(self._space, task.method)
        return self._direct(task._replace(held=self._space.not_marginalised), [])[-1]

    def _sparse_for_sampling(self, task: Task, has_kalman: bool, _: object) -> Engine:
        """Return the sparse engine, unless another would be faster."""
        space = self._space
        reason = self._sparse_obstacle(task, self.forms.gaussian(space, self.effects))
        if space.not_marginalised or not space.is_smooth:
            reason = "some hyperparameters need pm.sample"
        if reason:
            raise NotMarginalised(reason if has_kalman else self._too_large(reason))
        form = self._widest(task)
        rival = costs.joint_work(space)
        if has_kalman:
            rival = costs.kalman_work(space, task, has_effects=bool(form.effects))
        if costs.sparse_work(form, task) > rival and (space.fits_in_memory or not has_kalman):
            reason = "integrating out all Gaussian variables would be slower"
            raise NotMarginalised(reason if has_kalman else self._too_large(reason))
        return SparseEngine(form, task.method, is_on_trial=self._may_go_joint(task))

    def _too_large(self, reason: str) -> str:
        return f"{listed(self._space.latents)} need too large a state, and {reason}."

    def _nonlinear_on_trial(self, task: Task, _: object) -> Engine:
        """Return the nonlinear engine, with the Gaussian variables that no surrogate can take."""
        form = self.forms.general()
        if not {*task.held}.isdisjoint(form.latents):
            raise _unsuited(form, "`initvals` names a series")
        if self._may_go_joint(task) and costs.is_dense(form):
            raise _unsuited(form, TOO_SLOW)
        if not self._is_named and form.size > MOST_FOR_POLYNOMIAL:
            wider = self.forms.general([x for x in form.hyperparameters if x not in task.held])
            form = wider if wider.work < _MOST_WIDENING * form.work else form
        return NonlinearOnTrial(form, self._space)

    def _after_nonlinear(self, task: Task, failure: NotMarginalised | None) -> Engine:
        """Return the engine for the model's default form, and say that it takes over."""
        space, reason = self._space, _reason(failure)
        # Around one smooth mode NUTS does well on the joint model, and far better than PMMH.
        has_one_mode = reason in (POOR_WEIGHTS, TOO_SLOW)
        if failure and space.particle_only and has_one_mode and not self._is_named:
            raise failure
        if reason == MANY_MODES and not space.particle_only:
            self._warn_of_modes()
        if isinstance(space, GeneralSpace):
            return NonlinearEngine(space, task.method)
        if reason:
            heir = (
                f"NUTS takes {listed(space.not_marginalised)}."
                if space.not_marginalised
                else "Particles take over."
            )
            task.log(f"{failure} {heir}")
        return KalmanEngine(space, task.method)


def joint_plan(joint: Partition, task: Task) -> Plan:
    """Return the plan for sampling a model that has no series to integrate out."""

    def as_it_stands() -> list[Candidate]:
        return [lambda _: JointEngine(joint)]

    return Summing(joint, takes_all_series=True).before(task, [], as_it_stands)


def joint_given(snapshot: Snapshot, held: Collection[str]) -> Engine:
    """Return the engine that draws all other variables of any model at one point, by NUTS."""
    form = joint_of(snapshot)
    form.latents = [x for x in form.hyperparameters if x not in held]
    form.hyperparameters = [x for x in form.hyperparameters if x in held]
    return JointEngine(form)
