"""The standard errors of an estimate, and its errors of simulation."""

from collections.abc import Callable

import numpy as np
from pymc.logprob.transforms import SimplexTransform

from ..._arrays import Array, Mask
from ..._errors import warn
from ..._objective.curvature import spectrum
from ..._objective.optimise import Maximum
from ..._objective.unconstrained import Unconstrained
from ..._recognition.partition import Partition

#: Independent gradients from which the Monte Carlo error of the estimate is worked out.
_REPLICATES = 16
#: At a unit diagonal, a direction with less curvature is flat: differences are good to about this.
_FLAT = 1e-6
#: A value takes part in a flat direction if it makes up this much of it.
_TAKES_PART = 0.01
#: A search that is bound for a probability of 0 ends below this.
_VANISHING = 1e-5
#: The step of a central difference through the transforms, about the cube root of the rounding.
_STEP = 1e-5


def _is_switched_off(objective: Unconstrained[Partition], x: Array) -> Mask:
    """Mark the positive values that lie towards a sound limit, be it 0 or all but infinite."""
    limits = [objective.space.snapshot.free[name].hints.limit for name in objective.owners]
    return np.array(
        [a is not None and (a > 1) == (b > 0) for a, b in zip(limits, x, strict=True)], dtype=bool
    )


def _has_vanishing_share(objective: Unconstrained[Partition], x: Array) -> Mask:
    """Mark the probabilities of which one is all but 0. That edge lies along no axis."""
    free, point = objective.space.snapshot.free, objective.natural(x)
    shares = [k for k in point if isinstance(free[k].transform, SimplexTransform)]
    return np.isin(objective.owners, [k for k in shares if point[k].min() < _VANISHING])


def _covariance(objective: Unconstrained[Partition], top: Maximum) -> tuple[Array, Mask]:
    """Return the covariance of the unconstrained estimate, and which elements have none."""
    inside = ~(top.boundary | top.blocked)
    values, vectors, size = spectrum(top.information[inside][:, inside])
    flat = values < _FLAT
    loose = np.zeros(top.x.size, dtype=bool)
    loose[inside] = (np.abs(vectors[:, flat]) > _TAKES_PART).any(axis=1)
    vanishing = loose & _has_vanishing_share(objective, top.x)
    if (is_doubtful := vanishing | top.boundary & ~_is_switched_off(objective, top.x)).any():
        warn(
            f"The estimate of {objective.named(is_doubtful)} is on the boundary of its range, "
            "so it has no standard error. Fix it at that value, or use ssm.sample."
        )
    if (loose & ~vanishing).any():
        warn(
            f"The data do not determine {objective.named(loose & ~vanishing)} separately, so the "
            "estimates are arbitrary and have no standard errors. Drop one, or let the priors "
            "decide."
        )
    root = np.zeros((top.x.size, values.size))
    root[inside] = vectors / size[:, None] / np.sqrt(np.where(flat, np.inf, values))
    return root.dot(root.T), ~inside | loose


def natural_slopes(objective: Unconstrained[Partition], x: Array) -> dict[str, Array]:
    """Return the derivatives (elements, coordinates) of each hyperparameter's natural value."""
    steps = np.diag(np.where(objective.transformed, _STEP, _STEP * (1 + np.abs(x))))
    moved = [(objective.natural(x + h), objective.natural(x - h), 2 * h.sum()) for h in steps]
    return {
        name: np.array([np.ravel(up[name] - down[name]) / h for up, down, h in moved]).T
        for name in objective.space.hyperparameters
    }


def with_errors(
    objective: Unconstrained[Partition], top: Maximum, gradient_again: Callable[[], Array] | None
) -> tuple[dict[str, Array], Array]:
    """Return each hyperparameter's estimate, sd and mcse, and the covariance of all elements.

    The errors are by the delta method, and NaN for an element that has none.
    """
    covariance, unknown = _covariance(objective, top)
    simulation = np.zeros(covariance.shape)
    if gradient_again is not None and top.x.size:
        # Durbin and Koopman (2012), eq. 11.33, with the gradient's variance from replicates.
        shifts = np.array([gradient_again() for _ in range(_REPLICATES)]) @ covariance
        simulation = np.atleast_2d(np.cov(shifts.T))

    by_name = natural_slopes(objective, top.x)
    statistics = {}
    for name, value in objective.natural(top.x).items():
        slopes = by_name[name]
        slopes[slopes[:, unknown].any(axis=1)] = np.nan
        errors = np.sqrt([(slopes.dot(x) * slopes).sum(axis=1) for x in (covariance, simulation)])
        statistics[name] = np.array([value, *errors.reshape(2, *value.shape)])
    slopes = np.vstack([np.empty((0, top.x.size)), *by_name.values()])
    return statistics, slopes @ covariance @ slopes.T
