"""Errors that explain why the kernels found no likelihood."""

import numpy as np

from ..._errors import Declined, ModelError, listed
from ..._kernels.system import statuses
from ..._recognition.state_space import StateSpace
from ..._types import Point


def describe_point(point: Point) -> str:
    """Return the hyperparameters as a message shows them."""
    values = (np.array2string(np.asarray(x), precision=4, threshold=6) for x in point.values())
    return ", ".join(f"{name} = {x}" for name, x in zip(point, values, strict=True)) or "this point"


def failure(space: StateSpace, status: int, point: Point) -> ModelError:
    """Return the error that explains a status of the kernel."""
    latents, observed = listed(space.latents), listed(space.observed)
    causes = {
        statuses.INVALID_SYSTEM: f"a parameter of {latents} is not valid. No sd may be negative "
        "or infinite, a covariance must be positive semi-definite, and a stationary start needs "
        "coefficients inside the unit circle",
        statuses.INVALID_DENSITY: f"{observed} has no finite density near the prior mean of "
        f"{latents}. Check its parameters, and use a link that keeps them in range, such as exp",
        statuses.NO_MODE: f"no mode of {latents} was found. None exists if a start is diffuse and "
        "the data are all zeros or all successes: give it a finite init_sigma. Otherwise the "
        f"density of {observed} may have a kink or a bound at the mode: use a smooth one",
        statuses.UNDETERMINED: f"the filter cannot start from the diffuse prior of {latents}, as "
        "the first observations do not determine it. Give it a finite init_sigma",
        statuses.SINGULAR: f"the data do not determine {latents}, so no mode exists, or they "
        "determine them beyond double precision. Two diffuse terms may be doing the same job, or "
        "there are fewer observations than diffuse states: give a finite init_sigma",
    }
    if not space.diffuse:
        causes[statuses.SINGULAR] = (
            f"{observed} determines {latents} beyond double precision. Raise the sd of the noise "
            "to 1e-5 of theirs or more, or narrow a very wide start"
        )
    # A proper posterior exists without a smooth mode too, so NUTS on the joint model may serve.
    kind = Declined if status == statuses.NO_MODE and not space.diffuse else ModelError
    return kind(f"There is no likelihood at {describe_point(point)}: {causes[status]}.")


def at_initial_point(cause: ModelError | str) -> ModelError:
    """Return the error for a search or a chain that cannot even start."""
    kind = Declined if isinstance(cause, Declined) else ModelError
    return kind(f"{cause} This is the initial point; `initvals` gives another.")
