"""Tell when the digits run out, as they do for very exact observations."""

import numpy as np

from ..._errors import describe_point, listed, warn
from ..._kernels.dispatch.columns import CURVATURE, SLOPE, VARIANCE, WITH_VARIANCES
from ..._kernels.system.statuses import SINGULAR
from ..._objective.unconstrained import Unconstrained
from ..._recognition.model.noise_free import is_noise_free
from ..._recognition.state_space import StateSpace
from ..._types import Point

#: Neighbours to try, and how far each unconstrained value moves: a step of a search or a chain.
_NEIGHBOURS, _REACH = 16, 0.5
#: An error in a log-likelihood that could change a comparison of models.
_NOTICEABLE_ERROR = 0.05


def lack_of_precision(space: StateSpace, point: Point) -> str | None:
    """Return a message if rounding leaves points near this one without a likelihood.

    Such points would pass for impossible, and fence a search or a chain in. Only with Gaussian
    observations is rounding the sole cause of that status.
    """
    if not space.gaussian or not space.is_smooth or space.not_marginalised:
        return None
    objective = Unconstrained(space, with_priors=False)
    x = objective.unconstrain(point)
    for move in np.random.default_rng(0).uniform(-_REACH, _REACH, (_NEIGHBOURS, x.size)):
        inputs, _ = objective.forward(x + move)
        if space.program.run(inputs).status == SINGULAR:
            return (
                f"Near {describe_point(point)}, the noise of {listed(space.observed)} is too small "
                f"beside {listed(space.latents)} for double precision. Raise the sd of that noise "
                "to 1e-5 of theirs or more, which changes the answer by a negligible amount. If "
                "there is none, write pm.DiracDelta, and start their sds near those of the data."
            )
    return None


def check_noise_free(space: StateSpace, point: Point) -> None:
    """Warn if the sd that stands in for none matters, as it does for data that have no density."""
    batches = [x for x in space.observed_batches() if is_noise_free(x[0].source.dist)]
    if not batches or space.particle_only:
        return
    outcome = space.program.run(space.inputs_at(point), summary=WITH_VARIANCES)
    if outcome.status:
        return
    width = len(outcome.summary) // space.term_order.size
    by_term = outcome.summary[::width][np.argsort(space.term_order)]
    for batch, numbers in batches:
        slope, c, variance = by_term[numbers][:, [SLOPE, CURVATURE, VARIANCE]].T
        # Both parts of the derivative of the log-likelihood by the log of that noise's variance.
        with np.errstate(divide="ignore", invalid="ignore"):
            error = 0.5 * np.nansum(slope**2 / c + abs(1 - c * variance))
        if error > _NOTICEABLE_ERROR:
            warn(
                f"At {describe_point(point)}, some values of '{batch.source.name}' all but follow "
                "from the others or from covariates, so the slight noise that stands in for none "
                f"may put the log-likelihood off by {error:.2g}. Observe them with pm.Normal and "
                "an sd of about 1e-4 of the steps of the processes. Tied times need true noise."
            )
