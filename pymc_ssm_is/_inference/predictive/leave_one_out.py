"""Each observation given all the others, with the latents integrated out: its density and draws."""

from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr
from scipy import special

from ..._arrays import Ints
from ..._compat import groups_of
from ..._engines.interface.plan import Purpose
from ..._engines.interface.protocol import Engine, LeftOut
from ..._engines.planning.planner import Planner
from ..._errors import ModelError, listed
from ..._graph.lock import LOCK
from ..._methods import Method
from ..._recognition.model.logp import by_observation
from ..._recognition.model.missing import restored
from ..._recognition.model.noise_free import for_leaving_out
from ..._recognition.partition import Partition
from ..._results import arviz_groups
from ..._results.derived import store, take_draws
from ..._results.forward_sampling import BatchedFunction
from ..._results.user_params import UserParams
from ..._runtime import memory
from ..._runtime.progress import progress
from ..._types import Advance, Draws, Groups, Result
from ..smoothing.paths import latents_for, task_for
from .loo_draws import from_paths, given_values

#: Where there is no sound Gaussian approximation: the paths for each draw, and in all, at least.
_PATHS_EACH, _PATHS = 4, 4000
#: The most draws in a chunk, so that the progress bar moves.
_MOST_DRAWS = 250
#: If more than this share of the draws are distinct, a copy costs more than the others would.
_NEARLY_ALL = 0.7
#: The attribute of a `posterior_predictive` group whose draws have not seen their own observation.
LEFT_OUT = "leave_one_out"


def _whole_observations(planner: Planner) -> Planner:
    """Return the model with its gaps in place, and with each vector of an MvNormal as one term."""

    def build() -> Planner:
        snapshot = restored(planner.form.snapshot)
        observed = {
            name: for_leaving_out(x)._replace(joint=True) for name, x in snapshot.observed.items()
        }
        return planner.rebuilt(replace(snapshot, observed=observed))

    return planner.form.remembered(("whole observations", *(planner.latents or ())), build)


def _given_latents(space: Partition, names: list[str], values: Draws, count: int) -> Draws:
    """Return the log density of each observation, given all the variables that it reads."""
    snapshot = space.snapshot
    evaluator = snapshot.evaluator
    with LOCK:
        graphs = evaluator.rebuild([by_observation(snapshot.observed[x]) for x in names], {})
    function = space.remembered(("pointwise", *names), lambda: BatchedFunction(snapshot, graphs))
    found = zip(names, graphs, function(snapshot, values), strict=True)
    return {name: np.broadcast_to(x, (count, *evaluator.shape(var))) for name, var, x in found}


def _on_paths(
    engine: Engine,
    draws: Draws,
    count: int,
    each: int,
    rows: Ints,
    rng: np.random.Generator,
) -> LeftOut:
    """Return the densities from `each` paths at every draw, and replicates for these `rows`.

    The mean of 1 / p(y[k] | path) over the posterior is 1 / p(y[k] | all other y).
    """
    repeated = take_draws(draws, np.repeat(np.arange(count), each))
    space = engine.form
    values = latents_for(engine, repeated, count * each, rng)
    found = LeftOut({}, {})
    for name, x in _given_latents(space, space.observed, values, count * each).items():
        on_paths = x.reshape(count, each, *x.shape[1:])
        found.densities[name] = np.log(each) - special.logsumexp(-on_paths, axis=1)
        if rows.size:
            drawn = given_values(space, name, values, count * each, rng)
            drawn = drawn.reshape(count, each, *drawn.shape[1:])
            found.replicates[name] = from_paths(drawn, on_paths, rows, rng)
    return found


def _by_paths(
    engine: Engine, draws: Draws, count: int, rows: Ints, rng: np.random.Generator, advance: Advance
) -> LeftOut:
    """Do `Engine.left_out` where there is no sound Gaussian approximation, in chunks."""
    each = max(_PATHS_EACH, _PATHS // count)
    size = sum(x.data.size for x in engine.form.snapshot.observed.values())
    step = int(np.clip(memory.CHUNK // (each * size), 1, _MOST_DRAWS))
    whole = LeftOut({}, {})
    for start in range(0, count, step):
        part = slice(start, min(start + step, count))
        places = np.flatnonzero((rows >= start) & (rows < part.stop))
        own = _on_paths(
            engine, take_draws(draws, part), part.stop - start, each, rows[places] - start, rng
        )
        store(whole.densities, count, part, own.densities)
        store(whole.replicates, rows.size, places, own.replicates)
        advance(part.stop - start)
    return whole


def _distinct(draws: Draws, count: int) -> tuple[Ints, Ints]:
    """Return the first of each run of equal draws, and the run that each draw is in."""
    is_new = np.arange(count) == 0
    for x in draws.values():
        is_new[1:] |= (x[1:] != x[:-1]).any(axis=tuple(range(1, x.ndim)))
    return np.flatnonzero(is_new), np.cumsum(is_new) - 1


def _at_all_draws(
    engine: Engine,
    draws: Draws,
    count: int,
    predictive: bool,
    rng: np.random.Generator,
    progressbar: bool,
) -> LeftOut:
    """Return the densities at each draw. One that repeats the one before may share them."""
    space = engine.form
    firsts, run = _distinct(draws, count)
    if firsts.size > _NEARLY_ALL * count:
        firsts = run = np.arange(count)
    own, rows = take_draws(draws, firsts), run if predictive else run[:0]
    with progress(progressbar, "Leaving out", firsts.size) as advance:
        leave_out = engine.left_out if engine.has_cavities else partial(_by_paths, engine)
        densities, replicates = LeftOut({}, {})
        if space.latents:
            densities, replicates = leave_out(own, firsts.size, rows, rng, advance)

    without_latents = [name for name in space.snapshot.observed if name not in space.observed]
    densities |= _given_latents(space, without_latents, own, firsts.size)
    for name in without_latents if predictive else ():
        replicates[name] = given_values(space, name, take_draws(own, rows), rows.size, rng)
    if firsts.size < count:
        return LeftOut(take_draws(densities, run), replicates)
    return LeftOut(
        {name: np.require(x, requirements="W") for name, x in densities.items()}, replicates
    )


def _without_gaps(space: Partition, values: Draws) -> Draws:
    """Lay the values of each observation out as PyMC does, where `y` with gaps is `y_observed`."""
    out = Draws()
    for name, x in values.items():
        mask = space.snapshot.observed[name].mask
        if mask.all():
            out[name] = x
        else:
            out[f"{name}_observed"] = x[:, mask.reshape(*x.shape[1:], -1).any(axis=-1)]
    return out


def _with_engine(
    engine: Engine, result: Result, rng: np.random.Generator, progressbar: bool, predictive: bool
) -> Groups:
    """Do `leave_one_out` with one engine."""
    space = engine.form
    observed = space.snapshot.observed
    if not observed or (space.latents and not space.observed):
        raise ModelError(
            f"Only Potentials read {listed(space.latents) or 'the data'}, so there is no "
            "observation to leave out. Write the likelihood as an observed variable, for instance "
            "with pm.CustomDist."
        )
    draws, layout = UserParams(space).draws_or_point(result)
    memory.require(layout.total, {k: (1 + predictive) * x.data.size for k, x in observed.items()})
    engine.check_modes(take_draws(draws, -1))
    found = _at_all_draws(engine, draws, layout.total, predictive, rng, progressbar)

    leading = arviz_groups.sample_dims(layout)
    posterior = (groups_of(result) or {}).get("posterior")
    if posterior is not None:
        leading = {dim: posterior[dim].to_numpy() for dim in leading}
    how = "cavity" if engine.has_cavities else "paths" if space.latents else "exact"

    def group(values: Draws, **attrs: object) -> xr.Dataset:
        by_chain = arviz_groups.by_chain(_without_gaps(space, values), layout)
        return arviz_groups.dataset(space.snapshot, by_chain, leading, None, method=how, **attrs)

    groups = {"log_likelihood": group(found.densities)}
    if predictive:
        groups["posterior_predictive"] = group(found.replicates, **{LEFT_OUT: 1})
    return groups


def leave_one_out(
    planner: Planner,
    method: Method | str,
    result: Result,
    rng: np.random.Generator,
    progressbar: bool,
    predictive: bool = False,
) -> Groups:
    """Return the group `log_likelihood` for a posterior, and if asked `posterior_predictive`."""
    whole = _whole_observations(planner)
    plan = whole.plan(task_for(whole, Purpose.LEAVING_OUT, method, result))
    return plan.run(lambda engine: _with_engine(engine, result, rng, progressbar, predictive))
