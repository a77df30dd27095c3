"""The density of each observation given all the others, with the latents integrated out."""

from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
from scipy import special

from .._compat import groups_of
from .._inference.diagnostics.multimodality import check_modes
from .._inference.likelihood.estimator import CHUNK, generator
from .._inference.predictive.loo_cavity import by_cavity
from .._inference.smoothing import choose_smoother
from .._methods import Method
from .._recognition.build import build
from .._recognition.model.logp import by_observation
from .._recognition.model.missing import restored
from .._recognition.recognise import recognise
from .._recognition.state_space import LOCK, StateSpace, concatenated
from .._results import arviz_groups
from .._results.derived import take_draws
from .._results.forward_sampling import BatchedFunction
from .._results.user_params import UserParams
from .._runtime import memory
from .._runtime.progress import progress
from .._types import Draws, Result

#: Where there is no sound Gaussian approximation: the paths for each draw, and in all, at least.
_PATHS_EACH, _PATHS = 4, 4000


def _given_latents(space: StateSpace, names: list[str], values: Draws, count: int) -> Draws:
    snapshot, evaluator = space.snapshot, space.snapshot.evaluator
    with LOCK:
        graphs = evaluator.rebuild([by_observation(snapshot.observed[x]) for x in names], {})
    function = space.remembered(("pointwise", *names), lambda: BatchedFunction(snapshot, graphs))
    found = zip(names, graphs, function(snapshot, values), strict=True)
    return {name: np.broadcast_to(x, (count, *evaluator.shape(var))) for name, var, x in found}


def _by_paths(
    space: StateSpace, method: Method | str, draws: Draws, count: int, each: int, rng: Any
) -> Draws:
    """The mean of 1 / p(y[k] | path) over the posterior is 1 / p(y[k] | all other y)."""
    repeated = take_draws(draws, np.repeat(np.arange(count), each))
    values = choose_smoother.latents_for(space, method, repeated, count * each, rng)
    return {
        name: np.log(each) - special.logsumexp(-x.reshape(count, each, *x.shape[1:]), axis=1)
        for name, x in _given_latents(space, space.observed, values, count * each).items()
    }


def _distinct(draws: Draws, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the first of each run of equal draws, and the run that each draw is in."""
    new = np.arange(count) == 0
    for x in draws.values():
        new[1:] |= (x[1:] != x[:-1]).reshape(count - 1, concatenated([x[0]]).size).any(axis=1)
    return np.flatnonzero(new), np.cumsum(new) - 1


def _whole_observations(space: StateSpace) -> StateSpace:
    """Return the model with its gaps in place, and with each vector of an MvNormal as one term."""
    with LOCK:
        snapshot = restored(space.snapshot)
        observed = {name: x._replace(joint=True) for name, x in snapshot.observed.items()}
        return build(replace(snapshot, observed=observed), space.latents, ())


def compute_log_likelihood(
    idata: Result,
    *,
    model: pm.Model | None = None,
    latents: Any = None,
    method: Method | str = "auto",
    random_seed: Any = None,
    progressbar: bool = True,
) -> Result:
    """Add the log density of each observation, given all the others and the hyperparameters.

    With the latents integrated out, `az.loo` has only the hyperparameters left to reweight.

    Parameters
    ----------
    idata : InferenceData or DataTree
        With a posterior of the hyperparameters.
    model, latents, method, random_seed
        See `marginalize`. The last two matter only for Student-t steps and nonlinear processes,
        whose densities come from paths.
    progressbar : bool

    Returns
    -------
    InferenceData or DataTree
        A copy with the group `log_likelihood`. As in PyMC, a variable `y` with gaps is there as
        `y_observed`.

    Examples
    --------
    >>> with pm.Model():
    ...     level = ssm.LocalLevel("level", sigma=0.2, shape=20)
    ...     y = pm.Poisson("y", pm.math.exp(level), observed=np.arange(20))
    ...     result = ssm.smooth(draws=10, random_seed=1, progressbar=False)
    ...     result = ssm.compute_log_likelihood(result, progressbar=False)
    >>> result.log_likelihood["y"].shape
    (1, 10, 20)
    """
    plain, rng, old = recognise(model, latents), generator(random_seed), groups_of(idata)
    if old is None:
        raise TypeError(
            f"`idata` must be a result of fit, sample or smooth, not {type(idata).__name__}."
        )
    space = plain.remembered("whole observations", lambda: _whole_observations(plain))
    observed, (draws, layout) = space.snapshot.observed, UserParams(space).draws_or_point(idata)
    memory.require(layout.total, {name: x.data.size for name, x in observed.items()})
    check_modes(space, space.inputs_at(take_draws(draws, -1)))
    firsts, run = _distinct(draws, layout.total)
    by_paths = not space.has_gaussian_shocks
    each = max(_PATHS_EACH, _PATHS // firsts.size) if by_paths else 1
    step, parts = int(np.clip(CHUNK // (each * space.term_order.size), 1, 250)), []
    others = [name for name in observed if name not in space.observed]
    with progress(progressbar, "Leaving out", firsts.size) as advance:
        for start in range(0, firsts.size, step):
            own, n = (
                take_draws(draws, firsts[start : start + step]),
                firsts[start : start + step].size,
            )
            found = (
                _by_paths(space, method, own, n, each, rng)
                if by_paths
                else by_cavity(space, own, n)
            )
            parts.append(found | _given_latents(space, others, own, n))
            advance(n)

    values = Draws()
    for name in parts[0]:
        x, mask = np.concatenate([part[name] for part in parts])[run], observed[name].mask
        seen = mask.reshape(*x.shape[1:], -1).any(axis=-1)
        values |= {name: x} if mask.all() else {f"{name}_observed": x[:, seen]}
    leading = arviz_groups.sample_dims(layout)
    if "posterior" in old:
        leading = {dim: old["posterior"][dim].to_numpy() for dim in leading}
    how = "paths" if by_paths else "cavity"
    group = arviz_groups.dataset(
        space.snapshot, arviz_groups.by_chain(values, layout), leading, method=how
    )
    return arviz_groups.stamped(
        {k: x.copy(deep=True) for k, x in old.items()} | {"log_likelihood": group}
    )
