"""Tell whether a proposal around the mode can serve a model in the general form at all."""

from ..._kernels.dispatch.columns import EFFICIENCY, ESTIMATE_VARIANCE
from ..._methods import Bootstrap, Twisted
from ..._recognition.state_space import StateSpace
from ..._types import Point
from ..likelihood.estimator import Estimator
from . import degeneracy
from .multimodality import second_mode

#: A twisted filter whose log estimate has a greater variance than this follows no good proposal.
_MOST_VARIANCE = 0.5
#: An unbiased estimate exceeds the truth by this much on the log scale in one run of 50 at most.
_EXCESS = 4.0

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
    outcome = twisted.run(inputs, twisted.job_for(0))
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
    found = rival.run(other_form.inputs_at(point), rival.job_for(0))
    return MANY_MODES if found.value > outcome.value + _EXCESS else None
