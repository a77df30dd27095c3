"""Recognition from end to end: settle on the latents, and build the internal form."""

from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph import Variable

from .._errors import ModelError, listed
from .assembly import build
from .network import Declined
from .selection import candidates, is_series
from .snapshot import Snapshot, take_snapshot
from .state_space import StateSpace


def _named(snapshot: Snapshot, latents: Any) -> list[str]:
    """Return the free variables that the user means, in the model's order."""
    given = [latents] if isinstance(latents, str | Variable) else list(latents)
    names = set()
    for name in (getattr(x, "name", x) for x in given):
        if name not in snapshot.free and f"{name}_state" not in snapshot.free:
            raise ModelError(
                f"`latents` names {name!r}, which is not a free variable of the model. Choose from "
                f"{listed(list(snapshot.free))}."
            )
        names.add(name if name in snapshot.free else f"{name}_state")
    if not names:
        raise ModelError("`latents` is empty. Name at least one variable, or use pm.sample.")
    return [name for name in snapshot.free if name in names]


def recognise(model: pm.Model | None, latents: Any = None) -> StateSpace:
    snapshot = take_snapshot(pm.modelcontext(model))
    if latents is not None:
        return build(snapshot, _named(snapshot, latents), ())
    series, noise = candidates(snapshot)
    declined: dict[str, str] = {}
    while any(is_series(snapshot.free[x].dist) or np.prod(snapshot.shape(x)) > 1 for x in series):
        chosen = [name for name in snapshot.free if name in series | noise]
        try:
            return replace(build(snapshot, chosen, noise), declined=declined)
        except Declined as error:
            if not (guilty := [name for name in chosen if name in error.culprits]):
                raise ModelError(str(error)) from None
            # Give up the least: noise before a series, and a short series before a long one.
            name = min(guilty[::-1], key=lambda x: (x in series, np.prod(snapshot.shape(x))))
            if name in series:
                declined[name] = str(error)
            series, noise = series - {name}, noise - {name}
    raise ModelError(
        next(iter(declined.values()), None)
        or "The model has no latent Gaussian time series. Use pm.GaussianRandomWalk, pm.AR or one "
        "of this package's processes, or name Normal variables in `latents`."
    )
