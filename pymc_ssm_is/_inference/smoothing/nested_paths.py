"""The latents at one point, for a model that takes `likelihood.nested`."""

import numpy as np

from ..._errors import ModelError, listed
from ..._recognition.state_space import StateSpace
from ..._results.derived import DerivedVariables, take_draws
from ..._results.weights import Weights, systematic
from ..._types import Draws, Point
from ..likelihood import auto_method
from ..likelihood.nested import NestedLaplace
from .per_draw import draw_paths, pilot_inputs

#: The weighted draws of the outer series, for each that is kept.
_SURPLUS = 4
#: Below this effective size, a mean is off by over a tenth of an sd.
_TOO_FEW = 100


def nested_draws(
    space: StateSpace, point: Point, count: int, rng: np.random.Generator
) -> tuple[Draws, Weights]:
    """Return equally weighted draws of all free variables, and the weights behind them."""
    inner = space.inner
    assert inner is not None
    pairs = max(_TOO_FEW, count) * _SURPLUS // 2
    outer, weights = NestedLaplace(space).weighted(point, pairs, rng)
    weights.check(_TOO_FEW, "the latents", "Their summaries may be off. Use ssm.sample.")
    draws = take_draws(outer, rng.permutation(systematic(weights.normalised[0], count, rng)))
    estimator = auto_method.for_correction(inner, pilot_inputs(inner, draws, count), rng)
    paths = draw_paths(estimator, draws, count, DerivedVariables(inner, inner.latents), rng)
    return draws | paths.values, weights


def require_no_inner(space: StateSpace) -> None:
    """Refuse a form that has an inner one, where the work would be done at many points."""
    if space.inner is not None:
        raise ModelError(
            f"The result has no draws of {listed(space.inner.declined)}, and they are too costly "
            "to integrate out here. Pass a result of ssm.sample, or of ssm.fit with all its draws."
        )
