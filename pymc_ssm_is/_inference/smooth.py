"""The latents given all the data."""

import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from .._compat import Result, groups_of
from .._errors import warn
from .._methods import Method, is_auto
from .._recognition.recognise import recognise
from .._recognition.state_space import StateSpace
from . import pilot, results
from .at_point import smooth_at
from .derived import Derived, Draws
from .estimator import generator
from .parameters import Parameters
from .per_draw import complete, spread_inputs
from .weights import FIGURES

#: Choosing one of N paths by weight has a bias of the order of the variance of their mean weight.
_VARIANCE, _POOR_VARIANCE = 0.05, 0.5


def check_draws(draws: Any, least: int = 0) -> None:
    if not isinstance(draws, numbers.Integral) or int(draws) < least:
        raise ValueError(f"`draws` must be a whole number of at least {least}, not {draws!r}.")


def _per_draw(
    space: StateSpace,
    method: Method | str,
    draws: Draws,
    layout: tuple[int, int],
    derived: Derived,
    rng: np.random.Generator,
    progressbar: bool,
) -> dict[str, xr.Dataset]:
    count, groups = layout[0] * layout[1], len(space.program.sizes)
    inputs = spread_inputs(space, draws, count)
    given = pilot.at_point(space, method, inputs[-1])
    chosen = pilot.with_enough(given, inputs, _VARIANCE * groups, rng)
    chosen = (
        chosen
        if is_auto(method) and not space.nonlinear
        else chosen.with_size(max(chosen.size, given.size))
    )
    done = complete(chosen, draws, count, derived, rng, progressbar=progressbar)
    if (variance := np.mean(np.nan_to_num(done.variances)) / groups) > _POOR_VARIANCE:
        warn(
            f"Each path was chosen from an effective sample of about {1 / variance:.0f}, so the "
            "latents may be off. Try a method with more particles."
        )
    equal = (("chain", "draw"), np.zeros(layout))
    figures = {"efficiency": float(np.mean(done.efficiencies)), "max_weight": done.max_weight}
    importance = xr.Dataset({"log_weight": equal}, results.sample_dims(layout))
    importance.attrs = {"method": repr(chosen.method), **dict.fromkeys(FIGURES, np.nan), **figures}
    posterior = results.posterior(space.snapshot, draws | done.values, layout)
    return {"posterior": posterior, "importance": importance}


def smooth(
    params: Any = None,
    *,
    draws: int = 1000,
    var_names: Iterable[str] | None = None,
    model: pm.Model | None = None,
    latents: Any = None,
    method: Method | str = "auto",
    random_seed: Any = None,
    progressbar: bool = True,
) -> Result:
    """Draw the latents and the Deterministics given all the data.

    Parameters
    ----------
    params : dict or result, optional
        Hyperparameter values on their natural scale, or any result with their posterior.
    draws : int
        The number of draws at a point. With 0 there is no `posterior` group.
    var_names : list of str, optional
        The latents and Deterministics to keep. By default, all.
    model, latents, method, random_seed
        See `marginalize`. The method gives the proposal and the least number of weighted paths.
    progressbar : bool

    Returns
    -------
    InferenceData or DataTree
        At a point: the groups `posterior`, `smoothed` and `importance`. For a result: a copy of it
        with one path per posterior draw.

    Examples
    --------
    >>> with pm.Model():
    ...     level = ssm.LocalLevel("level", sigma=pm.HalfNormal("sigma"), shape=20)
    ...     y = pm.Poisson("y", pm.math.exp(level), observed=np.arange(20))
    ...     result = ssm.smooth({"sigma": 0.2}, random_seed=1, progressbar=False)
    >>> result.posterior["level"].shape
    (1, 1000, 20)
    """
    check_draws(draws)
    space = recognise(model, latents)
    parameters = Parameters(space)
    derived, rng = Derived(space, var_names), generator(random_seed)
    old, given = groups_of(params) or {}, parameters.draws(params)
    if given is None:
        new = smooth_at(
            space, method, parameters.single(params), (1, draws), derived, rng, progressbar
        )
    elif all((x == x[0]).all() for x in given[0].values()):
        point = parameters.point({name: x[0] for name, x in given[0].items()})
        new = smooth_at(space, method, point, given[1], derived, rng, progressbar)
    else:
        new = _per_draw(space, method, *given, derived, rng, progressbar)
    if given is not None:
        before, snapshot = old["posterior"], space.snapshot
        # The model's own variables are drawn afresh, and would not match if any were kept.
        foreign = [x for x in before if x not in snapshot.free | snapshot.deterministics]
        labels = {dim: before[dim] for dim in ("chain", "draw")}
        merged = new["posterior"].assign_coords(labels).merge(before[foreign], join="left")
        new["posterior"] = merged.assign_attrs(before.attrs)
        if "source_draw" in old.get("importance", ()):  # those weights still describe the draws
            del new["importance"]
    stale = ("smoothed", "observed_data", "constant_data")
    kept = {name: x.copy(deep=True) for name, x in old.items() if name not in (*new, *stale)}
    return results.assemble(space.snapshot, new | kept)
