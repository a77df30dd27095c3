"""Paths of the latents for hyperparameters that a user brings, as a point or in a result."""

import numpy as np
import xarray as xr

from ..._compat import groups_of
from ..._engines.interface.protocol import Engine
from ..._recognition.partition import Partition
from ..._results import arviz_groups
from ..._results.derived import DerivedVariables, is_one_point, take_draws
from ..._results.user_params import UserParams
from ..._results.weights import FIGURES
from ..._types import Draws, Groups, Layout, Names, Params
from .paths import smooth_at, with_effects

#: The groups of an old result that would not match new paths, or that are made anew in any case.
_STALE = ("smoothed", "observed_data", "constant_data")


def _per_draw(
    engine: Engine,
    draws: Draws,
    layout: Layout,
    var_names: Names | None,
    rng: np.random.Generator,
    progressbar: bool,
) -> Groups:
    """Return the groups for one path at each draw. The draws keep their equal weights."""
    derived = DerivedVariables(engine.form, with_effects(engine.form, var_names))
    derived.require_memory(layout.total)
    done = engine.paths(draws, layout.total, derived, rng, progressbar)
    equal = (("chain", "draw"), np.zeros(layout))
    figures = dict.fromkeys(FIGURES, np.nan) | {
        "efficiency": done.efficiency,
        "max_weight": done.max_weight,
    }
    importance = xr.Dataset({"log_weight": equal}, arviz_groups.sample_dims(layout))
    importance.attrs = {"method": done.method, "engine": engine.name, **figures}
    posterior = arviz_groups.posterior(engine.form, draws | done.values, layout)
    return {"posterior": posterior, "importance": importance}


def _merged(space: Partition, old: xr.Dataset, new: xr.Dataset) -> xr.Dataset:
    """Return a new posterior with the old one's labels, and with what the user has added to it."""
    # The model's own variables are drawn afresh, and would not match if any were kept.
    own = space.snapshot.free.keys() | space.snapshot.deterministics.keys()
    foreign = [x for x in old if x not in own]
    old = old.expand_dims([x for x in ("chain", "draw") if x not in old.dims])
    labels = {dim: old[dim] for dim in ("chain", "draw")}
    merged = new.assign_coords(labels).merge(old[foreign], join="left")
    return merged.assign_attrs(old.attrs | new.attrs)


def smooth_params(
    engine: Engine,
    params: Params,
    count: int,
    var_names: Names | None,
    rng: np.random.Generator,
    progressbar: bool,
) -> Groups:
    """Return the groups of `smooth`: `count` draws at a point, or one for each of a posterior."""
    space = engine.form
    parameters = UserParams(space)
    old = groups_of(params) or {}
    given = parameters.draws(params)
    engine.check_starts(parameters.typical(params))
    if given is None:
        point = parameters.single(params)
        new = smooth_at(engine, point, Layout(1, count), var_names, rng, progressbar)
    else:
        draws, layout = given
        if is_one_point(draws):
            point = parameters.point(take_draws(draws, 0))
            new = smooth_at(engine, point, layout, var_names, rng, progressbar)
        else:
            new = _per_draw(engine, draws, layout, var_names, rng, progressbar)
        new["posterior"] = _merged(space, old["posterior"], new["posterior"])
        if "source_draw" in old.get("importance", ()):  # those weights still describe the draws
            del new["importance"]
    kept = {name: x.copy(deep=True) for name, x in old.items() if name not in (*new, *_STALE)}
    return new | kept
