"""Draws of the future, made in chunks and laid out as the groups of a forecast."""

import json
from collections.abc import Callable

import numpy as np

from ..._errors import warn
from ..._resizing.future_model import FutureModel
from ..._results import arviz_groups
from ..._results.derived import Reduction
from ..._types import Draws, Groups, Labels, Layout
from .future_observations import FutureObservations


def _check_finite(values: Draws) -> None:
    """Warn of the last variable that is not finite in all draws."""
    for name, x in reversed(values.items()):
        if lost := int((~np.isfinite(x)).reshape(len(x), -1).any(axis=1).sum()):
            warn(
                f"'{name}' overflows or leaves its range in {lost} of {len(x)} draws, which hold "
                "NaN or infinity there. Check the future `data`, use quantiles, or forecast fewer "
                "steps."
            )
            return


def predictions(extension: FutureModel, values: Draws, layout: Layout) -> Groups:
    """Return the groups of a forecast. A time without labels counts on from its past."""
    _check_finite(values)
    snapshot = extension.snapshot
    labels: dict[str, Labels] = dict(extension.coords)
    times = {}
    for name in values:
        for axis, places in enumerate(extension.future[name]):
            if places is not None:
                dim = snapshot.dim_name(name, axis)
                times[dim] = places.size
                labels.setdefault(dim, places)
    draws = arviz_groups.by_chain(values, layout)
    leading = arviz_groups.sample_dims(layout)
    time_dims = json.dumps(times if extension.adds_times else {})
    return {
        "predictions": arviz_groups.dataset(snapshot, draws, leading, labels, time_dims=time_dims),
        "predictions_constant_data": arviz_groups.dataset(snapshot, extension.data, {}, labels),
    }


def predictor(
    future: FutureObservations, completed: Callable[[Draws, int, np.random.Generator], Draws]
) -> Reduction:
    """Return what takes draws to their future, once `completed` has added the other variables."""

    def ahead(draws: Draws, count: int, rng: np.random.Generator) -> Draws:
        return future(completed(draws, count, rng), count, rng)

    return Reduction(ahead, future.sizes, future.largest)
