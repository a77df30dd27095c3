"""Choose the cheapest way to the posterior, by counting the work of one draw.

=========  ==================================  ===============================================
Route      Integrates out                      Its work grows with
=========  ==================================  ===============================================
KALMAN     the time series                     the square of the state
PRECISION  those, and static Gaussian effects  the entries of a sparse Cholesky factor
GENERAL    those, if they are not linear       the square of the front
JOINT      nothing                             the size of the model, times very many gradients
=========  ==================================  ===============================================

All counts are in multiplications, to within a factor of a few. No clock is read, so a seed gives
one result.
"""

import enum
import math
from collections.abc import Collection
from functools import partial
from typing import NamedTuple

from ..._errors import Declined
from ..._kernels.numerics.lanes import WIDTH
from ..._recognition.general_space import GeneralSpace, build_general
from ..._recognition.partition import Partition
from ..._recognition.precision import static_effects
from ..._recognition.precision_form import PrecisionForm, precision_form
from ..._recognition.recognise import general_form
from ..._recognition.state_space import StateSpace
from ..diagnostics.soundness import doubt
from ..mcmc.surrogate import DEGREES

#: A density and its derivative cost about this much at each site.
_PER_SITE = 50
#: NUTS on a joint model takes about this many gradients for one effective draw of its worst
#: variable.
_JOINT_GRADIENTS = 1000
#: NUTS over more hyperparameters than a polynomial can take needs this many gradients for a draw,
#: with its tuning. Each costs three factorisations.
_GRADIENTS, _PASSES_PER_GRADIENT = 20, 3
#: The Kalman route searches for a mode at each point, in about this many passes.
_PASSES_PER_SEARCH = 10
#: With less work than this for a draw, the Kalman route takes a second or two. It is then the
#: choice, since it fits its approximation anew at each point, and so bears the most.
_SMALL = 1_000_000
#: With less than this it takes a few minutes at most, and is safer than NUTS on a funnel.
_BEARABLE = 100_000_000
#: Effects widen the front. Up to this factor on its work, that costs less than NUTS over them.
_MOST_WIDENING = 50


class Route(enum.Enum):
    """A way to the posterior."""

    KALMAN = enum.auto()
    PRECISION = enum.auto()
    JOINT = enum.auto()


class Plan(NamedTuple):
    """The routes for one model."""

    #: What the precision route or the general one works on, if that is to be tried first.
    form: PrecisionForm | GeneralSpace | None
    #: The route to take without that, or if it fails.
    otherwise: Route
    #: Why there is no `form`.
    reason: str = ""


def _dimensions(space: Partition) -> int:
    return sum(math.prod(space.snapshot.shape(x)) for x in space.hyperparameters)


def _sampling_passes(space: Partition) -> int:
    """Return the passes over the model that the chains of the hyperparameters take for a draw."""
    return 0 if _dimensions(space) <= max(DEGREES) else _GRADIENTS * _PASSES_PER_GRADIENT


def _kalman_work(space: StateSpace) -> int:
    groups = space.packed.program.sizes
    one_pass = sum((x.steps + x.sites) * x.m**2 + _PER_SITE * x.sites for x in groups)
    if space.gaussian:  # its draws are not weighted, so no polynomial may stand in
        return one_pass * _GRADIENTS * _PASSES_PER_GRADIENT
    return one_pass * _PASSES_PER_SEARCH * (1 + _sampling_passes(space))


def _precision_work(form: PrecisionForm) -> float:
    return form.program.operations * (1 / WIDTH + _sampling_passes(form))


def _joint_work(space: StateSpace) -> int:
    groups = space.packed.program.sizes
    return _JOINT_GRADIENTS * sum(x.z_entries + x.rows + _PER_SITE * x.sites for x in groups)


def kalman_is_bearable(space: StateSpace) -> bool:
    """Return whether the Kalman route ends in good time, or sooner than the joint one."""
    return space.fits_in_memory and _kalman_work(space) < max(_BEARABLE, _joint_work(space))


def _obstacle(space: StateSpace) -> str | None:
    """Return why the precision route is not worth building, or None if it is."""
    if not space.has_gaussian_shocks:
        return "the latents are not linear and Gaussian"
    if space.declined or not space.is_smooth:
        return "some hyperparameters need pm.sample"
    if _kalman_work(space) < _SMALL or (not space.hyperparameters and kalman_is_bearable(space)):
        return "the model is small enough as it is"
    return None


def _with_effects(general: GeneralSpace, kept: Collection[str]) -> GeneralSpace:
    """Return the general form with static Gaussian effects too, if no polynomial can take them."""
    offsets = [x for x in general.hyperparameters if x not in {*kept, *general.beyond_offsets}]
    effects = static_effects.candidates(general.snapshot, offsets)
    if not effects or _dimensions(general) <= max(DEGREES):
        return general
    latents = [x for x in general.snapshot.free if x in {*general.latents, *effects}]
    try:
        wider = build_general(general.snapshot, latents)
    except Declined:
        return general
    return wider if wider.work < _MOST_WIDENING * general.work else general


def _general_plan(space: StateSpace, kept: Collection[str], latents_are_named: bool) -> Plan:
    """Return the routes for a model that the Kalman filter cannot take whole."""
    is_last_resort = space.is_general and not latents_are_named
    otherwise = Route.JOINT if is_last_resort else Route.KALMAN
    general = general_form(space)
    if isinstance(general, str):
        return Plan(None, otherwise, general)
    if not general.hyperparameters and general.latents == space.latents:
        reason = doubt(general, {}, space)
        return Plan(None, otherwise if reason else Route.KALMAN, reason or "")
    if not {*kept}.isdisjoint(general.latents):
        return Plan(None, otherwise, "`initvals` names a series")
    if not latents_are_named:
        key = ("with effects", *sorted(kept))
        general = general.remembered(key, partial(_with_effects, general, kept))
    return Plan(general, otherwise)


def plan(space: StateSpace, kept: Collection[str], latents_are_named: bool) -> Plan:
    """Return the routes for method="auto". The variables in `kept` stay hyperparameters."""
    otherwise = Route.KALMAN if latents_are_named or kalman_is_bearable(space) else Route.JOINT
    if space.is_general or space.particle_only or (space.declined and otherwise is Route.KALMAN):
        return _general_plan(space, kept, latents_are_named)
    if reason := _obstacle(space):
        return Plan(None, otherwise, reason)
    kept = space.hyperparameters if latents_are_named else sorted(kept)
    key = ("precision", space.fingerprint, *kept)
    form = space.remembered(key, lambda: precision_form(space, kept))
    if isinstance(form, str):
        return Plan(None, otherwise, form)
    rival = _kalman_work(space) if otherwise is Route.KALMAN else _joint_work(space)
    if _precision_work(form) > rival and (otherwise is Route.JOINT or space.fits_in_memory):
        return Plan(None, otherwise, "integrating out all Gaussian variables would be slower")
    return Plan(form, otherwise)
