"""Recognition from end to end: settle on the latents, and build the internal form."""

import contextlib
import operator
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pymc as pm
from pytensor.graph import Variable

from .._errors import ModelError, NotMarginalised, listed
from .._graph.lock import LOCK
from .._processes.markov import is_regimes
from .._types import Names
from .build import build
from .general.choice import general_latents, with_links
from .general_space import GeneralSpace, build_general
from .latents.distribution_rules import STATIC
from .latents.selection import candidates, is_series, normal_gaps
from .model.gap_laws import can_be_left_out
from .model.missing import restored
from .model.snapshot import Snapshot
from .model.take_snapshot import take_snapshot
from .model.time_checks import check_time
from .observed_series import with_times_apart
from .partition import Partition, joint_partition
from .precision import static_effects
from .precision.fields import is_field
from .regime_space import RegimeSpace, build_regimes, checked, other_series
from .regimes.reader import TooLarge
from .regimes.variables import chains_in, support
from .sparse_space import SparseSpace, build_sparse
from .state_space import StateSpace
from .variable_roles import other_variables


class NoLatents(ModelError):
    """A model that has nothing to integrate out. `sample` takes it as it is."""

    def __init__(self, reason: str, way_out: str = "") -> None:
        """There is a `way_out` if no series was found, and none if one could not be treated."""
        super().__init__(f"{reason} {way_out}".strip())
        self.reason = reason
        self.has_series = not way_out


class _Recognised(NamedTuple):
    """An internal form, with what it was made from."""

    latents: list[str] | None
    parts: list[object]
    space: StateSpace | RegimeSpace


#: Verbs often follow each other on one model, or on two that are compared. Each may be large.
_RECENT: deque[_Recognised] = deque(maxlen=2)


def names_of(latents: Names) -> list[str]:
    given = [latents] if isinstance(latents, str | Variable) else list(latents)
    return [getattr(x, "name", x) for x in given]


def _named(snapshot: Snapshot, given: list[str]) -> list[str]:
    """Return the free variables that the user means, in the model's order."""
    names = set()
    for name in given:
        if name not in snapshot.free and f"{name}_state" not in snapshot.free:
            raise ModelError(
                f"`latents` names {name!r}, which is not a free variable of the model. Choose from "
                f"{listed(list(snapshot.free))}."
            )
        names.add(name if name in snapshot.free else f"{name}_state")
    if not names:
        raise ModelError("`latents` is empty. Name at least one variable, or use pm.sample.")
    return [name for name in snapshot.free if name in names]


def _with_default_latents(snapshot: Snapshot) -> StateSpace:
    """Build with all candidates, and give up one after another until that works."""
    series, noise = candidates(snapshot)
    gaps = normal_gaps(snapshot)
    not_marginalised: dict[str, str] = {}
    while any(is_series(snapshot.free[x].dist) or np.prod(snapshot.shape(x)) > 1 for x in series):
        chosen = [name for name in snapshot.free if name in series | noise | gaps]
        try:
            return replace(build(snapshot, chosen, noise), not_marginalised=not_marginalised)
        except NotMarginalised as error:
            guilty = [name for name in chosen if name in error.culprits]
            if not guilty:
                raise NoLatents(str(error)) from None
            # Give up the least: gaps or noise before a series, and what is short before what is
            # long.
            name = min(guilty[::-1], key=lambda x: (x in series, np.prod(snapshot.shape(x))))
            if name in series:
                not_marginalised[name] = str(error)
            series.discard(name)
            noise.discard(name)
            gaps.discard(name)
    if not_marginalised:
        raise NoLatents(next(iter(not_marginalised.values())))
    raise NoLatents(
        "The model has no latent Gaussian time series.",
        "Use pm.GaussianRandomWalk, pm.AR or one of this package's processes, or name Normal "
        "variables in `latents`.",
    )


def _around_fields(snapshot: Snapshot) -> SparseSpace:
    """Return the form for a model whose only latents are spatial fields, and what goes with those.

    That is Normal noise with a value for each place, and any start of a recursion on them.
    """
    free = snapshot.free
    fields = [x for x in free if is_field(free[x].dist) and not snapshot.is_imputed(x)]
    places = {snapshot.shape(x)[-1] for x in fields}
    beside = [
        name
        for name in static_effects.candidates(snapshot, free)
        if name not in fields and places & {*snapshot.shape(name)}
    ]
    form, _ = static_effects.with_most(
        snapshot, beside, lambda taken: build_sparse(snapshot, [*fields, *taken])
    )
    return form


def _by_default(snapshot: Snapshot) -> StateSpace:
    """Return the Kalman filter's form if that can take any series, or else one of the others."""
    builders: list[Callable[[], StateSpace]] = []
    try:
        return _with_default_latents(snapshot)
    except NoLatents:
        if latents := general_latents(snapshot):
            builders.append(lambda: build_general(snapshot, latents))
        if any(is_field(x.dist) for x in snapshot.free.values()):
            builders.append(lambda: _around_fields(snapshot))
        if not builders:
            raise
    reasons = []
    for builder in builders:
        try:
            return builder()
        except NotMarginalised as error:
            reasons.append(str(error))
    raise NoLatents(reasons[0])


def _as_named(snapshot: Snapshot, names: list[str]) -> StateSpace:
    """Return the form for the latents that a user has named."""
    latents = _named(snapshot, names)
    if any(is_field(snapshot.free[x].dist) for x in latents):
        return build_sparse(snapshot, latents)
    try:
        return build(snapshot, latents, ())
    except NotMarginalised as error:
        free = snapshot.free
        static = [
            x
            for x in latents
            if not is_series(free[x].dist) and not snapshot.reads(free[x].dist) & {*latents}
        ]
        if any(
            x in error.culprits and not isinstance(free[x].dist.owner.op, STATIC) for x in static
        ):
            raise  # such as an sd, for which a Gaussian proposal would be poor
    return build_general(snapshot, latents)


def unsummed_form(snapshot: Snapshot, names: list[str] | None) -> StateSpace:
    """Return the form that sums nothing out. Any Markov chain in it needs particles."""
    return _by_default(snapshot) if names is None else _as_named(snapshot, names)


def _form(snapshot: Snapshot, names: list[str] | None) -> StateSpace | RegimeSpace:
    """Return the form that sums the latents out if all are discrete, and otherwise another."""
    latents = chains_in(snapshot) if names is None else _named(snapshot, names)
    if not latents or not all(support(snapshot, x) for x in latents):
        return unsummed_form(snapshot, names)
    if names is None and other_series(snapshot, latents):
        with contextlib.suppress(NoLatents):
            return _by_default(snapshot)
    try:
        return checked(build_regimes(snapshot, latents))
    except NotMarginalised as error:
        refusal = error
    try:
        return unsummed_form(snapshot, names)
    except (NoLatents, NotMarginalised):
        if names is not None or is_final(snapshot, refusal):
            raise ModelError(str(refusal)) from None
        raise NoLatents(str(refusal)) from None


def is_final(snapshot: Snapshot, refusal: NotMarginalised) -> bool:
    """Return whether a refusal to sum is an error. `Regimes` stands for an exact result."""
    dists = (snapshot.free[name].dist for name in refusal.culprits)
    return isinstance(refusal, TooLarge) and any(is_regimes(x.owner.op) for x in dists)


def general_form(space: StateSpace) -> GeneralSpace:
    """Return the general form, with all series as latents, or raise `NotMarginalised`."""
    if isinstance(space, GeneralSpace):
        return space
    snapshot = space.snapshot
    latents = {*space.latents, *space.not_marginalised}
    latents.update(general_latents(snapshot) if space.not_marginalised else ())
    general = build_general(snapshot, with_links(snapshot, latents))
    general.time_axes |= space.time_axes
    return general


def rebuilt(space: StateSpace, snapshot: Snapshot) -> StateSpace:
    """Return the same kind of form with the same latents, for another snapshot of its model."""
    with LOCK:
        if isinstance(space, GeneralSpace):
            return build_general(snapshot, space.latents)
        if isinstance(space, SparseSpace):
            return build_sparse(snapshot, space.latents, space)
        return replace(build(snapshot, space.latents, ()), not_marginalised=space.not_marginalised)


def _parts(model: pm.Model) -> list[object]:
    """Return the objects that make up a model, any of which a user may replace."""
    tables = [model.named_vars, model.coords, model.named_vars_to_dims]
    tables += [model.rvs_to_values, model.rvs_to_transforms, model.rvs_to_initial_values]
    return [x for table in tables for x in table.values()]


def internal_form(model: pm.Model, latents: Names | None) -> StateSpace | RegimeSpace:
    """Return the internal form of a model. The last few are kept, for the next verb on it."""
    names = None if latents is None else names_of(latents)
    parts = _parts(model)
    with LOCK:
        for held_names, held, space in _RECENT:
            same = len(held) == len(parts) and all(map(operator.is_, held, parts))
            if held_names == names and same and space.snapshot.is_current():
                return space
        snapshot = take_snapshot(model)
        space = _form(snapshot, names)
        _RECENT.appendleft(_Recognised(names, parts, space))
        return space


def recognise(model: pm.Model | None, latents: Names | None = None) -> StateSpace | RegimeSpace:
    """Return the `internal_form` of a user's model, and warn of what is doubtful in it."""
    space = internal_form(pm.modelcontext(model), latents)
    check_time(space.snapshot, space.time_axes)
    return space


def joint_of(snapshot: Snapshot) -> Partition:
    """Return the roles of the variables if nothing is integrated out."""
    _, predictive = other_variables(snapshot, [])
    return joint_partition(snapshot, predictive)


def as_joint(model: pm.Model | None) -> Partition:
    """Return a user's model with nothing integrated out."""
    with LOCK:
        return joint_of(take_snapshot(pm.modelcontext(model)))


def without_latents(model: pm.Model) -> Partition:
    """Return the form of a model that has no latents, with a density for each time if it can.

    The path of an observed Gaussian series is then a latent after all.
    """
    with LOCK:
        written = take_snapshot(model)
        whole = restored(written)
        snapshot = with_times_apart(whole)
        if paths := [name for name in snapshot.free if name not in written.free]:
            with contextlib.suppress(NotMarginalised):
                if (form := build(snapshot, paths, ())).has_gaussian_shocks:
                    return form
        gaps = filter(written.is_imputed, written.free)
        if paths or snapshot is whole or not all(can_be_left_out(written, name) for name in gaps):
            snapshot = written
    return joint_of(snapshot)
