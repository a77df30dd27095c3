"""Tell when the digits run out: for very exact observations, or in an unstable recursion."""

import numpy as np

from ..._errors import listed, warn
from ..._graph.evaluator import Evaluator
from ..._kernels.dispatch.columns import CURVATURE, SLOPE, VARIANCE, WITH_VARIANCES
from ..._kernels.system.statuses import SINGULAR
from ..._recognition.general_space import GeneralSpace
from ..._recognition.model.noise_free import is_noise_free
from ..._recognition.partition import LOCK, concatenated
from ..._recognition.state_space import StateSpace
from ..._types import Point
from ..likelihood.failures import describe_point
from ..likelihood.objective import Objective

#: Neighbours to try, and how far each unconstrained value moves: a step of a search or a chain.
_NEIGHBOURS, _REACH = 16, 0.5
#: A few hundred times the rounding of a double, and a change in a signal that would show in a plot.
_ROUNDING, _NOTICEABLE = 1e-13, 1e-2
#: An error in a log-likelihood that could change a comparison of models.
_NOTICEABLE_ERROR = 0.05


def lack_of_precision(space: StateSpace, point: Point) -> str | None:
    """Return a message if rounding leaves points near this one without a likelihood.

    Such points would pass for impossible, and fence a search or a chain in. Only with Gaussian
    observations is rounding the sole cause of that status.
    """
    if not space.gaussian or not space.is_smooth or space.declined:
        return None
    objective = Objective(space, with_priors=False)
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


def check_recomputable(space: StateSpace, point: Point) -> None:
    """Warn if a recursion is so unstable that its path does not follow from its rounded shocks.

    The kernels steer each path as it goes, but a Deterministic or a forecast starts from the
    shocks.
    """
    if not isinstance(space, GeneralSpace) or not space.has_functions:
        return
    inputs = space.inputs_at(point)
    mode = space.program.mode(inputs)
    if mode.status:
        return
    rng = np.random.default_rng(0)
    latents = space.paths(inputs, mode.x, mode.eta, rng)
    snapshot = space.snapshot

    def signals(rounding: float) -> np.ndarray:
        values = point | {
            k: x[0] * (1 + rounding * rng.normal(size=x[0].shape)) for k, x in latents.items()
        }
        model = Evaluator(
            {snapshot.free[k].placeholder: x for k, x in values.items()} | snapshot.given
        )
        return concatenated(
            np.ravel(model.value(var))[at] for x in space.batches for var, at in x.origins
        )

    with LOCK:
        exact, rounded = signals(0.0), signals(_ROUNDING)
    if not np.allclose(exact, rounded, rtol=_NOTICEABLE, atol=_NOTICEABLE):
        warn(
            f"At {describe_point(point)} the recursion on {listed(space.latents)} is so unstable "
            "that rounding them changes its path. So its Deterministics and forecasts are wrong, "
            "although the likelihood is right. Write it with ssm.Markov, which keeps the path."
        )
