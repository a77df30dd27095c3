"""An account of how a model is read."""

import textwrap

import numpy as np
import pymc as pm
from pytensor.graph import Variable

from .._inference.routes.choose_route import Route, plan
from .._recognition.general_space import GeneralSpace
from .._recognition.precision.static_effects import candidates
from .._recognition.recognise import recognise
from .._recognition.state_space import StateSpace
from .._runtime.warning_filters import keeps_filters
from .._types import Names

#: The width at which the reason for declining a series is wrapped.
_WIDTH = 96


class _Account(str):
    """Text that shows as itself at a prompt."""

    __slots__ = ()

    def __repr__(self) -> str:
        return str(self)


def _family(dist: Variable) -> str:
    op = dist.owner.op
    return str(getattr(op, "_print_name", (op.name,))[0])


def _variable(space: StateSpace, name: str) -> str:
    """Return the line on a free variable: its family, its axes, and which of them is time."""
    snapshot = space.snapshot
    shape = snapshot.shape(name)
    dims = snapshot.dims.get(name) or (None,) * len(shape)
    axes = ", ".join(f"{dim}: {n}" if dim else str(n) for dim, n in zip(dims, shape, strict=True))
    text = f"{name} ~ {_family(snapshot.free[name].dist)}" + (f" ({axes})" if axes else "")
    if (axis := space.time_axes.get(name)) is not None:
        text += f", time is {repr(dims[axis]) if dims[axis] else f'axis {axis}'}"
    return text


def _observed(space: StateSpace, name: str) -> str:
    """Return the line on an observed variable, under the name that the user gave it."""
    snapshot = space.snapshot
    as_read = [x.source.dist for x in space.batches if x.source.name == name]
    family = _family(as_read[0] if as_read else snapshot.observed[name].dist)
    count = snapshot.observed[name].data.size
    stem = snapshot.whole_name(name)
    gaps = 0 if stem is None else int(np.prod(snapshot.shape(f"{stem}_unobserved")))
    note = "" if as_read else "; reads no latent"
    return f"{stem or name} ~ {family}: {count} observations, {gaps} gap{'s' * (gaps != 1)}{note}"


def _wrapped(name: str, why: str) -> str:
    return textwrap.fill(f"{name}: {why}", _WIDTH, subsequent_indent="    ")


def _sampling(space: StateSpace, latents_are_named: bool) -> dict[str, list[str] | None]:
    """Return the sections on what `sample` integrates out."""
    form, otherwise, reason = plan(space, (), latents_are_named)
    if form is None and otherwise is Route.JOINT:
        cause = "the weights are poor" if space.is_general else "the state is too large"
        return {"ssm.sample integrates out nothing:": [_wrapped(cause, reason)]}
    if isinstance(form, GeneralSpace):
        return {f"ssm.sample integrates out, if the weights allow: {', '.join(form.latents)}": None}
    latents = (form or space).latents
    if form is None:
        left = dict.fromkeys(candidates(space.snapshot, space.hyperparameters), reason)
    else:
        left = form.left_out
    return {
        f"ssm.sample integrates out: {', '.join(latents)}": None,
        "Gaussian, but left to its chains:": [_wrapped(*x) for x in left.items()],
    }


@keeps_filters
def describe(model: pm.Model | None = None, *, latents: Names | None = None) -> str:
    """Return a printable account of what is integrated out and what remains.

    Parameters
    ----------
    model, latents
        See `marginalize`.

    Examples
    --------
    >>> with pm.Model(coords={"week": range(20)}):
    ...     level = ssm.LocalLevel("level", sigma=pm.HalfNormal("sigma"), dims="week")
    ...     y = pm.Poisson("y", pm.math.exp(level), observed=np.arange(20))
    ...     print(ssm.describe())
    Latents (integrated out):
      level_state ~ LinearGaussian (week: 20, level_component: 1), time is 'week'
    State size: 1, with a diffuse start
    Signals: 20, in 1 independent group
    Observations:
      y ~ Poisson: 20 observations, 0 gaps
    Hyperparameters:
      sigma ~ HalfNormal
    ssm.sample integrates out: level_state
    """
    space = recognise(model, latents)
    sizes = space.packed.program.sizes
    start = ", with a diffuse start" if space.diffuse else ""
    groups = f"{len(sizes)} independent {'groups' if len(sizes) > 1 else 'group'}"
    read = f"Signals: {sum(x.sites for x in sizes)}"
    if space.is_general:
        read = f"Terms of the general form: {sum(x.steps for x in sizes)}"
    sections = {
        "Latents (integrated out):": [_variable(space, x) for x in space.latents],
        f"State size: {max(x.m for x in sizes)}{start}": None,
        f"{read}, in {groups}": None,
        "Observations:": [_observed(space, x) for x in space.snapshot.observed],
        "Hyperparameters:": [_variable(space, x) for x in space.hyperparameters] or ["none"],
        "Not integrated out, and so among the hyperparameters:": [
            _wrapped(*x) for x in space.declined.items()
        ],
        "Drawn afterwards, since no data depend on them:": space.predictive,
    } | _sampling(space, latents is not None)
    lines = []
    for title, items in sections.items():
        if items is None or items:
            lines += [title, *(f"  {item}" for item in items or ())]
    return _Account("\n".join(lines))
