"""How a model is read, and which engines would take it, in words."""

import textwrap
from collections.abc import Collection
from typing import cast

import numpy as np
from pytensor.graph import Variable

from ..._errors import ModelError
from ..._recognition.general_space import GeneralSpace
from ..._recognition.partition import Partition
from ..._recognition.precision import static_effects
from ..._recognition.regime_space import RegimeSpace
from ..._recognition.sparse_space import SparseSpace
from ..._recognition.state_space import StateSpace
from ..interface.plan import Purpose, Task
from ..interface.protocol import Engine
from ..nonlinear.engine import NonlinearOnTrial
from .planner import Planner
from .regimes import RegimePlanner

#: The width at which the reason for not marginalising a series is wrapped.
_WIDTH = 96
#: The draws of a usual result, for which the engines of the verbs that take one are named.
_DRAWS = 2000

#: By title, the lines below it. A title stands alone with None, and is dropped without lines.
Sections = dict[str, list[str] | None]


def _family(dist: Variable) -> str:
    op = dist.owner.op
    return str(getattr(op, "_print_name", (op.name,))[0])


def _variable(space: Partition, name: str) -> str:
    """Return the line on a free variable: its family, its axes, and which of them is time."""
    snapshot = space.snapshot
    shape = snapshot.shape(name)
    dims = snapshot.dims.get(name) or (None,) * len(shape)
    axes = ", ".join(f"{dim}: {n}" if dim else str(n) for dim, n in zip(dims, shape, strict=True))
    text = f"{name} ~ {_family(snapshot.free[name].dist)}" + (f" ({axes})" if axes else "")
    if (axis := space.time_axes.get(name)) is not None:
        text += f", time is {repr(dims[axis]) if dims[axis] else f'axis {axis}'}"
    return text


def _observed(space: Partition, name: str) -> str:
    """Return the line on an observed variable, under the name that the user gave it."""
    snapshot = space.snapshot
    as_read = [snapshot.observed[name].dist] if name in space.observed else []
    if isinstance(space, StateSpace):
        as_read = [x.source.dist for x in space.batches if x.source.name == name]
    family = _family(as_read[0] if as_read else snapshot.observed[name].dist)
    count = snapshot.observed[name].data.size
    stem = snapshot.whole_name(name)
    gaps = 0 if stem is None else int(np.prod(snapshot.shape(f"{stem}_unobserved")))
    note = "" if as_read else "; reads no latent"
    return f"{stem or name} ~ {family}: {count} observations, {gaps} gap{'s' * (gaps != 1)}{note}"


def _wrapped(name: str, why: str) -> str:
    return textwrap.fill(f"{name}: {why}", _WIDTH, subsequent_indent="    ")


def _quietly(purpose: Purpose, held: Collection[str] = (), points: int = 1) -> Task:
    return Task(purpose, "auto", held, points=points, log=lambda message: None)


def _sampling(planner: Planner) -> Sections:
    """Return the sections on what `sample` integrates out."""
    messages: list[str] = []
    engine = planner.plan(Task(Purpose.SAMPLING, "auto", log=messages.append)).first
    form = engine.form
    if not form.latents:
        return {
            "ssm.sample integrates out nothing:": [_wrapped("why", messages[-1].partition(": ")[2])]
        }
    if isinstance(form, RegimeSpace):
        return {f"ssm.sample sums out: {', '.join(form.latents)}": None}
    if isinstance(engine, NonlinearOnTrial):
        return {f"ssm.sample integrates out, if the weights allow: {', '.join(form.latents)}": None}
    left = dict.fromkeys(
        static_effects.candidates(form.snapshot, form.hyperparameters),
        "integrating it out would not pay",
    )
    left |= {
        x: "it scales a latent, or is a parameter of the density beside the signal"
        for x in left
        if x in planner.forms.space.beyond_offsets
    }
    left |= form.left_out if isinstance(form, SparseSpace) else {}
    return {
        f"ssm.sample integrates out: {', '.join(form.latents)}": None,
        "Gaussian, but left to its chains:": [_wrapped(*x) for x in left.items()],
    }


def _engines(planner: Planner) -> Sections:
    """Return the sections on the random effects, and on each verb's first engine."""
    every = planner.form.hyperparameters
    tasks = {
        "sample": _quietly(Purpose.SAMPLING),
        "fit": _quietly(Purpose.FITTING),
        "marginalize": _quietly(Purpose.LIKELIHOOD, every)._replace(needs_gradient=True),
        "smooth": _quietly(Purpose.SMOOTHING, every, _DRAWS if every else 1),
        "compute_log_likelihood": _quietly(Purpose.LEAVING_OUT, every, _DRAWS if every else 1),
    }
    verbs: dict[str, list[str]] = {}
    for verb in (*tasks, "filter"):
        try:
            engine = (
                planner.plan(tasks[verb]).first
                if verb in tasks
                else planner.filter(verb, "auto", every)
            )
            if verb in ("fit", "marginalize"):
                cast(Engine, engine).check_method(verb)
            verbs.setdefault(engine.name, []).append(verb)
        except ModelError:
            verbs.setdefault("none", []).append(verb)
    return {
        "Random effects, which ssm.fit integrates out:": planner.effects,
        "Engines:": [f"{name}: {', '.join(own)}" for name, own in verbs.items()],
    }


def _sizes(planner: Planner) -> list[str]:
    """Return the lines on the size of the default form."""
    if isinstance(planner, RegimePlanner):
        summed = planner.space
        return [f"Combinations of regimes at each time: {summed.windows}"]
    space = planner.forms.space
    sizes = space.packed.program.sizes
    start = ", with a diffuse start" if space.diffuse else ""
    size = f"State size: {max(x.m for x in sizes)}"
    if isinstance(space, SparseSpace):
        size = f"Values in the sparse precision: {space.in_lanes.n}"
    groups = f"{len(sizes)} independent {'groups' if len(sizes) > 1 else 'group'}"
    read = f"Signals: {sum(x.sites for x in sizes)}"
    if isinstance(space, GeneralSpace):
        read = f"Terms of the general form: {sum(x.steps for x in sizes)}"
    return [f"{size}{start}", f"{read}, in {groups}"]


def sections(planner: Planner) -> Sections:
    """Return the whole account."""
    space = planner.form
    return (
        {
            "Latents (integrated out):": [_variable(space, x) for x in space.latents],
            **dict.fromkeys(_sizes(planner)),
            "Observations:": [_observed(space, x) for x in space.snapshot.observed],
            "Hyperparameters:": [_variable(space, x) for x in space.hyperparameters] or ["none"],
            "Not integrated out, and so among the hyperparameters:": [
                _wrapped(*x) for x in planner.not_marginalised.items()
            ],
            "Drawn afterwards, since no data depend on them:": space.predictive,
        }
        | _sampling(planner)
        | _engines(planner)
    )
