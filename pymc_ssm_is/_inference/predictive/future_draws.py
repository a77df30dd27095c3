"""Draws of the future of an extended model.

If paths of the latents are at hand, each is continued. Otherwise, or if the latents hide part of
their state, the extended model is recognised and smoothed as a whole.
"""

import json
import math

import numpy as np

from ..._compat import groups_of
from ..._errors import Declined, warn
from ..._methods import Method
from ..._recognition.general_space import rebuilt
from ..._recognition.partition import LOCK
from ..._recognition.state_space import StateSpace
from ..._resizing.future_latents import FutureLatents
from ..._resizing.future_model import FutureModel
from ..._results import arviz_groups
from ..._results.derived import store, take_draws
from ..._results.user_params import UserParams
from ..._runtime import memory
from ..._types import Draws, Groups, Labels, Layout, Params
from ..smoothing import choose_smoother
from .future_observations import FutureObservations

#: The draws of a forecast from one point, as many as the other verbs make.
_AT_A_POINT = 1000


def starting_draws(space: StateSpace, params: Params, draws: int | None) -> tuple[Draws, Layout]:
    """Return the hyperparameters, with the latents if `params` has them for this very model."""
    parameters = UserParams(space)
    given, (chains, length) = parameters.draws_or_point(params)
    posterior = (groups_of(params) or {}).get("posterior")
    draws = draws or (_AT_A_POINT if posterior is None else length)
    if posterior is not None:
        is_own = posterior.attrs.get(arviz_groups.FINGERPRINT) == space.fingerprint
        has_paths = is_own and all(x in posterior for x in space.latents)
        # At one point, fresh paths are cheap, and better than repeated ones.
        if has_paths and (draws <= length or not choose_smoother.is_one_point(given)):
            given, _ = parameters.in_posterior(posterior, space.latents)
    if draws != length:
        picked = choose_smoother.evenly_spaced(length, draws) + length * np.arange(chains)[:, None]
        given = take_draws(given, picked.ravel())
    return given, Layout(chains, draws)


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


def _groups(extension: FutureModel, values: Draws, layout: Layout) -> Groups:
    """Return the groups of a forecast. A time without labels counts on from its past."""
    snapshot = extension.snapshot
    labels: dict[str, Labels] = dict(extension.coords)
    times = {}
    for name, x in values.items():
        for axis, cut in enumerate(extension.future[name]):
            if cut.start:
                dim = snapshot.dim_name(name, axis)
                times[dim] = x.shape[1 + axis]
                labels.setdefault(dim, cut.start + np.arange(times[dim]))
    draws = arviz_groups.by_chain(values, layout)
    leading = arviz_groups.sample_dims(layout)
    return {
        "predictions": arviz_groups.dataset(
            snapshot, draws, leading, labels, time_dims=json.dumps(times)
        ),
        "predictions_constant_data": arviz_groups.dataset(snapshot, extension.data, {}, labels),
    }


def _continuation(space: StateSpace, extension: FutureModel, draws: Draws) -> FutureLatents | None:
    """Return what continues the paths in `draws`, if it has any and they determine the future."""
    if not all(x in draws for x in space.latents):
        return None
    shapes = {x: draws[x].shape[1:] for x in space.latents}
    try:
        continuation = FutureLatents(extension.snapshot, shapes, space.hyperparameters)
    except Declined:  # some latent is known by its density only
        return None
    return continuation if continuation.is_determined else None


def predict(
    space: StateSpace,
    extension: FutureModel,
    method: Method | str,
    draws: Draws,
    layout: Layout,
    rng: np.random.Generator,
    progressbar: bool = False,
) -> Groups:
    """Return the groups of a forecast. If `draws` holds the latents too, those paths go on."""
    count = layout.total
    if space.is_general and not all(x in draws for x in space.latents):
        # A future without data can be far from Gaussian, so it is better drawn than smoothed.
        draws = choose_smoother.latents_for(space, method, draws, count, rng, progressbar)
    with LOCK:
        future = FutureObservations(extension, space.latents)
        continuation = _continuation(space, extension, draws)
        longer = None if continuation else rebuilt(space, extension.snapshot)
    sizes = {k: np.broadcast_to(0, future.shapes[k])[x].size for k, x in extension.future.items()}
    memory.require(count, sizes)
    if longer is not None:
        draws = {name: draws[name] for name in space.hyperparameters}
        draws = choose_smoother.latents_for(longer, method, draws, count, rng, progressbar)

    values: Draws = {}
    step = max(1, memory.CHUNK // sum(map(math.prod, future.shapes.values())))
    for start in range(0, count, step):
        part = slice(start, min(start + step, count))
        own = take_draws(draws, part)
        if continuation is not None:
            own |= continuation(own, {x: own[x] for x in space.latents}, rng)
        store(values, count, part, future(own, part.stop - start, rng))
    _check_finite(values)
    return _groups(extension, values, layout)
