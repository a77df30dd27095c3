"""Tell whether a proposal around the mode can serve a model in the general form at all."""

import numpy as np

from ..._errors import describe_point, listed, warn
from ..._graph.evaluator import Evaluator
from ..._graph.lock import LOCK
from ..._kernels.dispatch.columns import EFFICIENCY, ESTIMATE_VARIANCE
from ..._methods import Bootstrap, Twisted
from ..._recognition.general_space import GeneralSpace
from ..._recognition.partition import concatenated
from ..._recognition.state_space import StateSpace
from ..._types import Point
from ..diagnostics import degeneracy
from ..diagnostics.multimodality import second_mode
from ..likelihood.estimator import Estimator

#: A twisted filter whose log estimate has a greater variance than this follows no good proposal.
_MOST_VARIANCE = 0.5
#: An unbiased estimate exceeds the truth by this much on the log scale in one run of 50 at most.
_EXCESS = 4.0
#: A few hundred times the rounding of a double, and a change in a signal that would show in a plot.
_ROUNDING, _NOTICEABLE = 1e-13, 1e-2

MANY_MODES = "they have more than one mode"


def doubt(
    general: StateSpace,
    point: Point,
    other_form: StateSpace | None = None,
    least_efficiency: float = 0.0,
) -> str | None:
    """Return what speaks against it at a point, as a clause on the latents.

    If the `other_form` is one for particles, a filter that knows of no mode gives a second opinion.
    """
    inputs = general.inputs_at(point)
    twisted = Estimator(general, Twisted())
    outcome = twisted.run(inputs, twisted.with_seed(0))
    if outcome.status:
        return "they have no smooth mode"
    if second_mode(general, inputs) is not None:
        return MANY_MODES
    is_noisy = outcome.report[:, ESTIMATE_VARIANCE].max() > _MOST_VARIANCE
    is_uneven = outcome.report[:, EFFICIENCY].min() < least_efficiency
    if is_noisy or is_uneven or degeneracy.collapsed(outcome).any():
        return "they are too far from Gaussian"

    if other_form is None or other_form.diffuse or not other_form.particle_only:
        return None
    if other_form.hyperparameters != general.hyperparameters:
        return None
    rival = Estimator(other_form, Bootstrap())
    found = rival.run(other_form.inputs_at(point), rival.with_seed(0))
    return MANY_MODES if found.value > outcome.value + _EXCESS else None


def check_recomputable(space: GeneralSpace, point: Point) -> None:
    """Warn if a recursion is so unstable that its path does not follow from its rounded shocks.

    The kernels steer each path as it goes, but a Deterministic or a forecast starts from the
    shocks.
    """
    if not space.has_functions:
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
