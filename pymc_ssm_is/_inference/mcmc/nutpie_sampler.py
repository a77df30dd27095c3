"""Run nutpie on a compiled log density, which needs neither the Op nor any compiled graph."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import xarray as xr

from ..._arrays import Array
from ..._compat import groups_of
from ..._engines.interface.chains import Chains, whole_draws
from ..._ops.compiled_functions import CompiledFunction
from ..._ops.nutpie_models import calls_directly, run_nutpie
from ..._results import arviz_groups
from ..._runtime import interrupts
from ..._runtime.progress import progress
from ..._runtime.seeds import short_seed
from ..._types import Draws, Groups, Layout
from .options import Options

#: From a seed to the vector at which a chain starts.
InitialPoint: TypeAlias = Callable[[int], Array]

#: Half of PyMC's, since the sampler mostly starts in the posterior and knows its scales.
_TUNE = 500
#: As in PyMC.
TARGET_ACCEPT = 0.8


class Run(NamedTuple):
    """The draws (draws of all chains, size) of the sampler's own vector, and its statistics."""

    vectors: Array
    layout: Layout
    stats: xr.Dataset

    def as_chains(self, draws: Draws, sampled: Array, began: float, options: Options) -> Chains:
        """Return the chains, given the hyperparameters and the log-likelihoods that NUTS saw."""
        attrs = {"inference_library": "nutpie", "tuning_steps": tuning_steps(options)}
        attrs["sampling_time"] = time.perf_counter() - began
        groups = {
            "posterior": xr.Dataset(attrs=attrs),
            "sample_stats": self.stats.assign_coords(arviz_groups.sample_dims(self.layout)),
        }
        return Chains(draws, self.layout, groups, sampled)


def tuning_steps(options: Options) -> int:
    return _TUNE if options.tune is None else max(1, options.tune)  # nutpie needs one step


def transitions(options: Options) -> int:
    """Return the transitions of all chains together, before any thinning."""
    return options.chains * (tuning_steps(options) + options.draws)


def threads(options: Options) -> int:
    """Return the chains that run at once. Through Python they would queue for the interpreter."""
    return min(options.cores, options.chains) if calls_directly() else 1


def _joined(runs: list[Groups]) -> Groups:
    """Return the groups of several runs, with their chains side by side."""
    if len(runs) == 1:
        return runs[0]
    # Only an interruption makes them differ in length.
    groups = ("posterior", "sample_stats")
    return {x: xr.concat([run[x] for run in runs], "chain", join="inner") for x in groups}


def _thinned(groups: Groups, thinning: int) -> Groups:
    """Keep the last draw of each so many. It counts as divergent if any of them is."""
    if thinning == 1:
        return groups
    last = slice(thinning - 1, None, thinning)
    thinned = {x: groups[x].isel(draw=last) for x in ("posterior", "sample_stats")}
    diverging = thinned["sample_stats"]["diverging"]
    if not diverging.size:  # after an early interruption
        raise KeyboardInterrupt
    every = groups["sample_stats"]["diverging"].to_numpy()[:, : thinning * diverging.shape[1]]
    in_any = diverging.copy(data=every.reshape(*diverging.shape, thinning).any(axis=2))
    return thinned | {"sample_stats": thinned["sample_stats"].assign(diverging=in_any)}


def sample(
    copies: Sequence[CompiledFunction],
    size: int,
    starts: Sequence[InitialPoint],
    rng: np.random.Generator,
    options: Options,
    thinning: int = 1,
    is_overdrawn: Callable[[], bool] = lambda: False,
) -> Run:
    """Run the chains from one start, or each from its own. `run_nutpie` has the other arguments."""
    # nutpie does not say which chain it wants a start for, so each start gets a run of its own.
    each = replace(options, chains=options.chains // len(starts), draws=thinning * options.draws)
    settings: dict[str, Any] = {
        "draws": each.draws,
        "tune": tuning_steps(each),
        "chains": each.chains,
        "target_accept": each.target_accept or TARGET_ACCEPT,
    }
    if each.max_treedepth is not None:
        settings["maxdepth"] = each.max_treedepth
    show = bool(options.progressbar)
    runs: list[Groups] = []
    for start in starts:
        with progress(show, "Sampling", transitions(each)) as advance:
            how = (advance if show else None, is_overdrawn)
            trace = run_nutpie(copies, size, start, *how, seed=short_seed(rng), **settings)
        runs.append(whole_draws(groups_of(trace) or {}, ["z"]))
        if interrupts.has_happened():
            break
    groups = _thinned(_joined(runs), thinning)
    z = groups["posterior"]["z"].to_numpy()
    layout = Layout(*z.shape[:2])
    return Run(np.reshape(z, (layout.total, size)), layout, groups["sample_stats"])
