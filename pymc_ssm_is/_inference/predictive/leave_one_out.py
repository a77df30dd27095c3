"""The density of each observation given all the others, with the latents integrated out."""

from dataclasses import replace

import numpy as np
import xarray as xr
from scipy import special

from ..._arrays import Ints
from ..._compat import groups_of
from ..._methods import Method
from ..._recognition.build import build
from ..._recognition.model.logp import by_observation
from ..._recognition.model.missing import restored
from ..._recognition.state_space import LOCK, StateSpace
from ..._results import arviz_groups
from ..._results.derived import take_draws
from ..._results.forward_sampling import BatchedFunction
from ..._results.user_params import UserParams
from ..._runtime import memory
from ..._runtime.progress import progress
from ..._types import Draws, Result
from ..diagnostics.multimodality import check_modes
from ..smoothing import choose_smoother
from .loo_cavity import by_cavity

#: Where there is no sound Gaussian approximation: the paths for each draw, and in all, at least.
_PATHS_EACH, _PATHS = 4, 4000
#: The most draws in a chunk, so that the progress bar moves.
_MOST_DRAWS = 250


def _whole_observations(space: StateSpace) -> StateSpace:
    """Return the model with its gaps in place, and with each vector of an MvNormal as one term."""
    with LOCK:
        snapshot = restored(space.snapshot)
        observed = {name: x._replace(joint=True) for name, x in snapshot.observed.items()}
        return build(replace(snapshot, observed=observed), space.latents, ())


def _given_latents(space: StateSpace, names: list[str], values: Draws, count: int) -> Draws:
    """Return the log density of each observation, given all the variables that it reads."""
    snapshot = space.snapshot
    evaluator = snapshot.evaluator
    with LOCK:
        graphs = evaluator.rebuild([by_observation(snapshot.observed[x]) for x in names], {})
    function = space.remembered(("pointwise", *names), lambda: BatchedFunction(snapshot, graphs))
    found = zip(names, graphs, function(snapshot, values), strict=True)
    return {name: np.broadcast_to(x, (count, *evaluator.shape(var))) for name, var, x in found}


def _by_paths(
    space: StateSpace,
    method: Method | str,
    draws: Draws,
    count: int,
    each: int,
    rng: np.random.Generator,
) -> Draws:
    """Return the densities from `each` paths at every draw.

    The mean of 1 / p(y[k] | path) over the posterior is 1 / p(y[k] | all other y).
    """
    repeated = take_draws(draws, np.repeat(np.arange(count), each))
    values = choose_smoother.latents_for(space, method, repeated, count * each, rng)
    return {
        name: np.log(each) - special.logsumexp(-x.reshape(count, each, *x.shape[1:]), axis=1)
        for name, x in _given_latents(space, space.observed, values, count * each).items()
    }


def _distinct(draws: Draws, count: int) -> tuple[Ints, Ints]:
    """Return the first of each run of equal draws, and the run that each draw is in."""
    is_new = np.arange(count) == 0
    for x in draws.values():
        is_new[1:] |= (x[1:] != x[:-1]).any(axis=tuple(range(1, x.ndim)))
    return np.flatnonzero(is_new), np.cumsum(is_new) - 1


def _densities(
    space: StateSpace,
    method: Method | str,
    draws: Draws,
    count: int,
    rng: np.random.Generator,
    progressbar: bool,
) -> Draws:
    """Return the densities at each draw. Those that repeat the one before are not done again."""
    firsts, run = _distinct(draws, count)
    each = 1 if space.has_gaussian_shocks else max(_PATHS_EACH, _PATHS // firsts.size)
    step = int(np.clip(memory.CHUNK // (each * space.term_order.size), 1, _MOST_DRAWS))
    without_latents = [name for name in space.snapshot.observed if name not in space.observed]
    parts = []
    with progress(progressbar, "Leaving out", firsts.size) as advance:
        for start in range(0, firsts.size, step):
            chunk = firsts[start : start + step]
            own = take_draws(draws, chunk)
            if space.has_gaussian_shocks:
                found = by_cavity(space, own, chunk.size)
            else:
                found = _by_paths(space, method, own, chunk.size, each, rng)
            parts.append(found | _given_latents(space, without_latents, own, chunk.size))
            advance(chunk.size)
    return {name: np.concatenate([part[name] for part in parts])[run] for name in parts[0]}


def log_likelihood_group(
    plain: StateSpace,
    method: Method | str,
    result: Result,
    rng: np.random.Generator,
    progressbar: bool,
) -> xr.Dataset:
    """Return the group `log_likelihood` for the posterior of a result, laid out as PyMC's is."""
    space = plain.remembered("whole observations", lambda: _whole_observations(plain))
    observed = space.snapshot.observed
    draws, layout = UserParams(space).draws_or_point(result)
    memory.require(layout.total, {name: x.data.size for name, x in observed.items()})
    check_modes(space, space.inputs_at(take_draws(draws, -1)))

    values = Draws()
    for name, x in _densities(space, method, draws, layout.total, rng, progressbar).items():
        mask = observed[name].mask
        if mask.all():
            values[name] = x
        else:
            values[f"{name}_observed"] = x[:, mask.reshape(*x.shape[1:], -1).any(axis=-1)]
    leading = arviz_groups.sample_dims(layout)
    posterior = (groups_of(result) or {}).get("posterior")
    if posterior is not None:
        leading = {dim: posterior[dim].to_numpy() for dim in leading}
    how = "cavity" if space.has_gaussian_shocks else "paths"
    return arviz_groups.dataset(
        space.snapshot, arviz_groups.by_chain(values, layout), leading, method=how
    )
