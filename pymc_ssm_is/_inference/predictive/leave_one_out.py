"""Each observation given all the others, with the latents integrated out: its density and draws."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import special

from ..._arrays import Ints
from ..._compat import groups_of
from ..._errors import ModelError, listed
from ..._methods import Method
from ..._recognition.general_space import rebuilt
from ..._recognition.model.logp import by_observation
from ..._recognition.model.missing import restored
from ..._recognition.model.noise_free import for_leaving_out
from ..._recognition.partition import LOCK
from ..._recognition.state_space import StateSpace
from ..._results import arviz_groups
from ..._results.derived import take_draws
from ..._results.forward_sampling import BatchedFunction
from ..._results.user_params import UserParams
from ..._runtime import memory
from ..._runtime.progress import progress
from ..._types import Draws, Groups, Result
from ..diagnostics.multimodality import check_modes
from ..smoothing import choose_smoother
from ..smoothing.nested_paths import require_no_inner
from . import loo_cavity, loo_draws

#: Where there is no sound Gaussian approximation: the paths for each draw, and in all, at least.
_PATHS_EACH, _PATHS = 4, 4000
#: The most draws in a chunk, so that the progress bar moves.
_MOST_DRAWS = 250
#: The attribute of a `posterior_predictive` group whose draws have not seen their own observation.
LEFT_OUT = "leave_one_out"


class _Found(NamedTuple):
    """The densities at some distinct draws, and any draws of the observations."""

    densities: Draws
    replicates: Draws


def _whole_observations(space: StateSpace) -> StateSpace:
    """Return the model with its gaps in place, and with each vector of an MvNormal as one term."""
    with LOCK:
        snapshot = restored(space.snapshot)
        observed = {
            name: for_leaving_out(x)._replace(joint=True) for name, x in snapshot.observed.items()
        }
        return rebuilt(space, replace(snapshot, observed=observed))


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
    rows: Ints,
    rng: np.random.Generator,
) -> _Found:
    """Return the densities from `each` paths at every draw, and replicates for these `rows`.

    The mean of 1 / p(y[k] | path) over the posterior is 1 / p(y[k] | all other y).
    """
    repeated = take_draws(draws, np.repeat(np.arange(count), each))
    values = choose_smoother.latents_for(space, method, repeated, count * each, rng)
    found = _Found({}, {})
    for name, x in _given_latents(space, space.observed, values, count * each).items():
        on_paths = x.reshape(count, each, *x.shape[1:])
        found.densities[name] = np.log(each) - special.logsumexp(-on_paths, axis=1)
        if rows.size:
            drawn = loo_draws.given_values(space, name, values, count * each, rng)
            drawn = drawn.reshape(count, each, *drawn.shape[1:])
            found.replicates[name] = loo_draws.from_paths(drawn, on_paths, rows, rng)
    return found


def _by_cavity(
    space: StateSpace, draws: Draws, count: int, rows: Ints, rng: np.random.Generator
) -> _Found:
    """Return the densities from the cavities at every draw, and replicates for these `rows`."""
    summaries = loo_cavity.summaries_at(space, draws, count)
    densities = loo_cavity.by_cavity(space, draws, summaries)
    if not rows.size:
        return _Found(densities, {})
    signals = loo_cavity.cavities(space, summaries).draw(rows, rng)
    return _Found(densities, loo_draws.from_signals(space, take_draws(draws, rows), signals, rng))


def _distinct(draws: Draws, count: int) -> tuple[Ints, Ints]:
    """Return the first of each run of equal draws, and the run that each draw is in."""
    is_new = np.arange(count) == 0
    for x in draws.values():
        is_new[1:] |= (x[1:] != x[:-1]).any(axis=tuple(range(1, x.ndim)))
    return np.flatnonzero(is_new), np.cumsum(is_new) - 1


def _at_all_draws(
    space: StateSpace,
    method: Method | str,
    draws: Draws,
    count: int,
    predictive: bool,
    rng: np.random.Generator,
    progressbar: bool,
) -> _Found:
    """Work through the draws in chunks. One that repeats the one before shares its densities."""
    firsts, run = _distinct(draws, count)
    each = 1 if space.has_gaussian_shocks else max(_PATHS_EACH, _PATHS // firsts.size)
    step = int(np.clip(memory.CHUNK // (each * space.term_order.size), 1, _MOST_DRAWS))
    without_latents = [name for name in space.snapshot.observed if name not in space.observed]
    parts = []
    with progress(progressbar, "Leaving out", firsts.size) as advance:
        for start in range(0, firsts.size, step):
            chunk = firsts[start : start + step]
            own = take_draws(draws, chunk)
            rows = run[predictive & (run >= start) & (run < start + step)] - start
            if space.has_gaussian_shocks:
                found = _by_cavity(space, own, chunk.size, rows, rng)
            else:
                found = _by_paths(space, method, own, chunk.size, each, rows, rng)
            found.densities.update(_given_latents(space, without_latents, own, chunk.size))
            for name in without_latents if predictive else ():
                values = take_draws(own, rows)
                found.replicates[name] = loo_draws.given_values(space, name, values, rows.size, rng)
            parts.append(found)
            advance(chunk.size)
    densities, replicates = (
        {name: np.concatenate([chunk[name] for chunk in chunks]) for name in chunks[0]}
        for chunks in zip(*parts, strict=True)
    )
    return _Found(take_draws(densities, run), replicates)


def _without_gaps(space: StateSpace, values: Draws) -> Draws:
    """Lay the values of each observation out as PyMC does, where `y` with gaps is `y_observed`."""
    out = Draws()
    for name, x in values.items():
        mask = space.snapshot.observed[name].mask
        if mask.all():
            out[name] = x
        else:
            out[f"{name}_observed"] = x[:, mask.reshape(*x.shape[1:], -1).any(axis=-1)]
    return out


def leave_one_out(
    plain: StateSpace,
    method: Method | str,
    result: Result,
    rng: np.random.Generator,
    progressbar: bool,
    predictive: bool = False,
) -> Groups:
    """Return the group `log_likelihood` for a posterior, and if asked `posterior_predictive`."""
    require_no_inner(plain)
    if not plain.observed:
        raise ModelError(
            f"Only Potentials read {listed(plain.latents)}, so there is no observation to leave "
            "out. Write the likelihood as an observed variable, for instance with pm.CustomDist."
        )
    space = plain.remembered("whole observations", lambda: _whole_observations(plain))
    observed = space.snapshot.observed
    draws, layout = UserParams(space).draws_or_point(result)
    memory.require(layout.total, {k: (1 + predictive) * x.data.size for k, x in observed.items()})
    check_modes(space, space.inputs_at(take_draws(draws, -1)))
    found = _at_all_draws(space, method, draws, layout.total, predictive, rng, progressbar)

    leading = arviz_groups.sample_dims(layout)
    posterior = (groups_of(result) or {}).get("posterior")
    if posterior is not None:
        leading = {dim: posterior[dim].to_numpy() for dim in leading}
    how = "cavity" if space.has_gaussian_shocks else "paths"

    def group(values: Draws, **attrs: object) -> xr.Dataset:
        by_chain = arviz_groups.by_chain(_without_gaps(space, values), layout)
        return arviz_groups.dataset(space.snapshot, by_chain, leading, None, method=how, **attrs)

    groups = {"log_likelihood": group(found.densities)}
    if predictive:
        groups["posterior_predictive"] = group(found.replicates, **{LEFT_OUT: 1})
    return groups
