"""Draws of the unconstrained hyperparameters from their priors."""

import math
from typing import Any

import numpy as np

from ..._arrays import Array
from ..._errors import ModelError
from ..._graph.codegen import vectorised_function
from ..._objective.unconstrained import Unconstrained
from ..._recognition.partition import Partition
from ..._results.forward_sampling import ForwardSampler
from ..._types import Draws

#: Enough for quantiles out to a few in a thousand.
_DRAWS = 1024
#: With many hyperparameters there are fewer draws, to hold no more numbers than this.
_MOST_NUMBERS, _FEWEST_DRAWS = 100_000, 64
#: On the log scale, the search stays within this of the mode: a factor of a million million.
_FURTHEST = 28.0
#: A prior that cannot be drawn from counts as normal around the mode. This is its sd for a bounded
#: value, and for any other that in sizes of the value itself or of its standard error.
_BOUNDED_SPREAD, _SPREAD = 4.0, 3.0


def natural_draws(space: Partition, count: int) -> tuple[Draws, list[str]]:
    """Return draws of all hyperparameters, and the names of those that stay at their start."""
    snapshot = space.snapshot
    rng = np.random.default_rng(0)  # the search is part of the method, not of the user's seed
    draws, undrawn = Draws(), []
    for name, start in space.initial_point().items():
        try:
            sampler = ForwardSampler(snapshot, name, snapshot.free[name].dist)
            if sampler.is_vectorised:
                draws[name] = sampler(snapshot, draws, count, rng)
        except (ModelError, TypeError, ValueError):  # as for a flat prior, or one without `random`
            pass
        if name not in draws:
            draws[name] = np.broadcast_to(start, (count, *start.shape))
            undrawn.append(name)
    return draws, undrawn


def _unconstrained_draws(objective: Unconstrained[Any]) -> Array:
    """Return draws (draws, elements), with NaN for the priors that cannot be drawn from."""
    space: Partition = objective.space
    snapshot = space.snapshot
    count = int(np.clip(_MOST_NUMBERS // max(space.size, 1), _FEWEST_DRAWS, _DRAWS))
    draws, undrawn = natural_draws(space, count)
    graphs = [x.unconstrained() for x in objective.free]
    graphs = snapshot.evaluator.rebuild(graphs, {})
    unconstrain = vectorised_function(space.placeholders, graphs, list(snapshot.given))
    parts = []
    values = unconstrain(*draws.values(), *snapshot.given.values())
    for name, x in zip(space.hyperparameters, values, strict=True):
        flat = np.reshape(x, (count, math.prod(x.shape[1:]))).astype(float)
        parts.append(np.full(flat.shape, np.nan) if name in undrawn else flat)
    return np.hstack(parts)


def prior_draws(objective: Unconstrained[Any], mode: Array, sds: Array) -> Array:
    """Return finite draws (draws, elements). A flat prior gets some around a mode."""
    key = ("prior draws", objective.is_standardised)
    draws: Array = objective.space.remembered(key, lambda: _unconstrained_draws(objective))
    transformed = objective.transformed
    spread = np.where(transformed, _BOUNDED_SPREAD, _SPREAD * np.maximum(abs(mode), sds))
    around = mode + spread * np.random.default_rng(0).standard_normal(draws.shape)
    reach = np.where(transformed, _FURTHEST, np.inf)
    draws = np.clip(draws, mode - reach, mode + reach)
    return np.where(np.isfinite(draws), draws, around)
