"""Errors that explain why the kernels found no likelihood."""

import numpy as np

from ..._arrays import Array
from ..._errors import ModelError, NotMarginalised, describe_point, listed, warn
from ..._graph.lock import LOCK
from ..._kernels.system import statuses
from ..._recognition.sparse_space import SparseSpace
from ..._recognition.state_space import StateSpace
from ..._types import Point

#: No sound estimate lies below Laplace's by more than this, plus this for each site.
_BELOW, _BELOW_EACH = 10.0, 0.5


def _is_possible_at_first(space: StateSpace) -> bool:
    """Return whether the data have a finite density at the model's own initial point."""
    value = space.snapshot.evaluator.value
    with LOCK:
        densities = [np.ravel(value(x.source.reference))[x.at] for x, _ in space.observed_batches()]
    return all(np.isfinite(x).all() for x in densities)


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
    lacks_mode = status == statuses.NO_MODE and not space.diffuse
    lacks_start = status == statuses.INVALID_DENSITY and _is_possible_at_first(space)
    # Where a sparse factor runs out of digits, as for an sd of 0, a Kalman filter may not.
    is_ours = lacks_mode or lacks_start or isinstance(space, SparseSpace)
    kind = NotMarginalised if is_ours else ModelError
    return kind(f"There is no likelihood at {describe_point(point)}: {causes[status]}.")


def has_diverged(space: StateSpace, inputs: Array, value: float) -> bool:
    """Warn if a proposal has run away from the mode, and return whether it has."""
    gap = space.program.run(inputs).value - value
    diverged = bool(gap > _BELOW + _BELOW_EACH * space.program.total.sites)
    if diverged:
        warn(
            f"The proposal has run away from the mode of {listed(space.latents)}: the "
            f"log-likelihood is {gap:.3g} below its Laplace approximation, and means nothing. Use "
            "method=ssm.Laplace(n_samples=4096)."
        )
    return diverged
