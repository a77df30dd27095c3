"""The standard errors of an estimate, and its errors of simulation."""

from collections.abc import Callable

import numpy as np

from .._errors import warn
from .._kernels.jit import Array
from .objective import Objective
from .optimise import Maximum

#: Independent gradients from which the Monte Carlo error of the estimate is worked out.
_REPLICATES = 16


def _covariance(objective: Objective, top: Maximum) -> tuple[Array, np.ndarray]:
    """Return the covariance of the unconstrained estimate, and which elements have none."""
    inside = np.flatnonzero(~top.boundary)
    information = top.information[np.ix_(inside, inside)]
    size = np.sqrt(np.maximum(np.abs(np.diag(information)), 1e-200))
    values, vectors = np.linalg.eigh(information / np.outer(size, size))
    flat = values < 1e-6  # differences of the gradient are good to about this
    loose = np.zeros(top.x.size, dtype=bool)
    loose[inside] = (np.abs(vectors[:, flat]) > 0.01).any(axis=1)
    if top.boundary.any():
        warn(
            f"The estimate of {objective.named(top.boundary)} is on the boundary of its range, "
            "so it has no standard error. Fix it at that value, or use ssm.sample."
        )
    if loose.any():
        warn(
            f"The data do not determine {objective.named(loose)} separately, so the estimates "
            "are arbitrary and have no standard errors. Drop one, or let the priors decide."
        )
    covariance = np.zeros((top.x.size,) * 2)
    kept = vectors[:, ~flat] / size[:, None]
    covariance[np.ix_(inside, inside)] = (kept / values[~flat]) @ kept.T
    return covariance, top.boundary | loose


def with_errors(
    objective: Objective, top: Maximum, gradient_again: Callable[[], Array] | None
) -> dict[str, Array]:
    """Return each hyperparameter's estimate, sd and mcse, by the delta method."""
    covariance, unknown = _covariance(objective, top)
    simulation = np.zeros_like(covariance)
    if gradient_again is not None and top.x.size:
        # Durbin and Koopman (2012), eq. 11.33, with the gradient's variance from replicates.
        shifts = np.array([gradient_again() for _ in range(_REPLICATES)]) @ covariance
        simulation = np.atleast_2d(np.cov(shifts.T))
    steps = np.diag(np.where(objective.transformed, 1e-5, 1e-5 * (1 + np.abs(top.x))))
    moved = [
        (objective.natural(top.x + h), objective.natural(top.x - h), 2 * h.sum()) for h in steps
    ]
    out = {}
    for name, value in objective.natural(top.x).items():
        slopes = np.stack([(up[name] - down[name]) / h for up, down, h in moved], axis=-1)
        errors = [np.sqrt(((slopes @ x) * slopes).sum(axis=-1)) for x in (covariance, simulation)]
        out[name] = np.stack([value, *np.where(slopes[..., unknown].any(axis=-1), np.nan, errors)])
    return out
