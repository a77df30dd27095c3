"""The latents given all the data."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from .._compat import groups_of
from .._errors import check_whole
from .._inference.diagnostics.prior_conflict import check_starts
from .._inference.likelihood.estimator import generator
from .._inference.smoothing import choose_smoother
from .._inference.smoothing.at_point import smooth_at
from .._methods import Method
from .._recognition.recognise import recognise
from .._recognition.state_space import StateSpace
from .._results import arviz_groups
from .._results.derived import DerivedVariables
from .._results.user_params import UserParams
from .._results.weights import FIGURES
from .._types import Draws, Layout, Result


def _per_draw(
    space: StateSpace,
    method: Method | str,
    draws: Draws,
    layout: Layout,
    derived: DerivedVariables,
    rng: np.random.Generator,
    progressbar: bool,
) -> dict[str, xr.Dataset]:
    derived.require_memory(count := layout.total)
    done, chosen = choose_smoother.for_each(space, method, draws, count, derived, rng, progressbar)
    equal = (("chain", "draw"), np.zeros(layout))
    figures = {"efficiency": float(np.mean(done.efficiencies)), "max_weight": done.max_weight}
    importance = xr.Dataset({"log_weight": equal}, arviz_groups.sample_dims(layout))
    importance.attrs = {"method": repr(chosen), **dict.fromkeys(FIGURES, np.nan), **figures}
    posterior = arviz_groups.posterior(space, draws | done.values, layout)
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
    check_whole("draws", draws)
    space = recognise(model, latents)
    parameters = UserParams(space)
    derived, rng = DerivedVariables(space, var_names), generator(random_seed)
    old, given = groups_of(params) or {}, parameters.draws(params)
    check_starts(space, parameters.typical(params))
    if given is None:
        new = smooth_at(
            space, method, parameters.single(params), Layout(1, draws), derived, rng, progressbar
        )
    elif choose_smoother.is_one_point(given[0]):
        point = parameters.point({name: x[0] for name, x in given[0].items()})
        new = smooth_at(space, method, point, given[1], derived, rng, progressbar)
    else:
        new = _per_draw(space, method, *given, derived, rng, progressbar)
    if given is not None:
        before, snapshot = old["posterior"], space.snapshot
        # The model's own variables are drawn afresh, and would not match if any were kept.
        foreign = [x for x in before if x not in snapshot.free | snapshot.deterministics]
        before = before.expand_dims([x for x in ("chain", "draw") if x not in before.dims])
        labels = {dim: before[dim] for dim in ("chain", "draw")}
        merged = new["posterior"].assign_coords(labels).merge(before[foreign], join="left")
        new["posterior"] = merged.assign_attrs(before.attrs | new["posterior"].attrs)
        if "source_draw" in old.get("importance", ()):  # those weights still describe the draws
            del new["importance"]
    stale = ("smoothed", "observed_data", "constant_data")
    kept = {name: x.copy(deep=True) for name, x in old.items() if name not in (*new, *stale)}
    return arviz_groups.assemble(space.snapshot, new | kept)
