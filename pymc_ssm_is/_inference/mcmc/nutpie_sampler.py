"""Run nutpie on an objective itself, which needs neither the Op nor any compiled graph."""

import functools
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ..._arrays import Array
from ..._compat import groups_of
from ..._engines.interface.chains import Chains, whole_draws
from ..._engines.interface.protocol import MOST_FOR_POLYNOMIAL
from ..._errors import at_initial_point, describe_point
from ..._objective.normal_approximation import NormalApproximation
from ..._objective.unconstrained import Unconstrained
from ..._ops.nutpie_models import LogDensity, run_nutpie
from ..._ops.surrogates import CompiledSurrogate
from ..._results import arviz_groups
from ..._runtime import interrupts
from ..._runtime.progress import progress
from ..._runtime.seeds import short_seed
from ..._types import Groups, Layout
from .options import Options
from .starts import Start
from .surrogate import Density, FittedSurrogate

#: Half of PyMC's, since the sampler mostly starts in the posterior and knows its scales.
_TUNE = 500
#: As in PyMC.
_TARGET_ACCEPT = 0.8
#: A thinned draw has several chances to diverge, and its transitions cost next to nothing.
_THINNED_TARGET_ACCEPT = 0.9
#: Chains start up to this many sds from the mode, so that R-hat can tell if they disagree.
_START_SDS = 3
#: One try in three is this much nearer, since further out there may be no likelihood.
_NEARER = 0.1


class NutsTarget(NamedTuple):
    """A log posterior density of the unconstrained hyperparameters."""

    objective: Unconstrained[Any]
    #: Returns the density for one thread.
    new_density: Callable[[], Density]
    #: The transitions for each draw, if they are on a surrogate.
    thinning: int = 1
    #: Whether it has a surrogate already: within that density, or compiled.
    is_interpolated: bool = False
    #: The compiled one, in the whitened vector.
    compiled: CompiledSurrogate | None = None
    #: Returns whether to give the surrogate up.
    is_overdrawn: Callable[[], bool] = lambda: False


@dataclass(frozen=True)
class _Whitened:
    """A density as a function of z, which stands for centre + root z."""

    density: Density
    centre: Array
    root: Array

    def __call__(self, z: Array) -> tuple[float, Array]:
        value, gradient = self.density(self.centre + self.root.dot(z))
        return value, gradient.dot(self.root)

    def many(self, zs: Array) -> list[tuple[float, Array]]:
        found = self.density.many(np.array([self.centre + self.root.dot(z) for z in zs]))
        return [(value, gradient.dot(self.root)) for value, gradient in found]


def can_interpolate(found: NormalApproximation | None) -> bool:
    """Return whether the posterior has a known centre, and few enough dimensions."""
    return found is not None and 0 < found.centre.size <= MOST_FOR_POLYNOMIAL


def _tune(options: Options) -> int:
    return _TUNE if options.tune is None else max(1, options.tune)  # nutpie needs one step


def transitions(options: Options) -> int:
    """Return the transitions of all chains together, before any thinning."""
    return options.chains * (_tune(options) + options.draws)


def _sample(
    density: LogDensity,
    initial_point: Callable[[int], Array],
    seed: int,
    options: Options,
) -> Groups:
    """Return nutpie's groups for a log density of one vector, named "z"."""
    settings = {
        "draws": options.draws,
        "tune": _tune(options),
        "chains": options.chains,
        "cores": options.cores,
        "target_accept": options.target_accept or _TARGET_ACCEPT,
    }
    if options.max_treedepth is not None:
        settings["maxdepth"] = options.max_treedepth
    show = bool(options.progressbar)
    with progress(show, "Sampling", transitions(options)) as advance:
        trace = run_nutpie(density, initial_point, advance if show else None, seed=seed, **settings)
    return whole_draws(groups_of(trace) or {}, ["z"])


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


def run(
    target: NutsTarget,
    found: NormalApproximation | None,
    starts: list[Start],
    interpolate: bool,
    rng: np.random.Generator,
    options: Options,
) -> Chains:
    """Sample the target by NUTS. With `interpolate`, try a polynomial in its place.

    Given a normal approximation, the sampler works on z, which is standard normal under it.
    """
    objective = target.objective
    began = time.perf_counter()
    if found is None:
        centre = objective.unconstrain(starts[0].point)
        root = np.eye(centre.size)
        reach = 1  # the jitter of PyMC
    else:
        centre = found.centre
        root = found.root
        # In many dimensions the corners of a box are far out, where no surrogate was fitted.
        reach = 1 if target.is_interpolated else _START_SDS

    def new_exact() -> _Whitened:
        return _Whitened(target.new_density(), centre, root)

    def initial_point(start: Start, seed: int) -> Array:
        own = np.random.default_rng(seed)
        z: Array = own.uniform(-1, 1, centre.size) * reach * own.choice([1, 1, _NEARER])
        if not start.named:
            return z
        return np.asarray(
            np.linalg.solve(root, start.put_into(centre + root @ z, objective) - centre)
        )

    exact = new_exact()
    for start in starts:
        if start.named and exact.density(start.put_into(centre, objective))[0] == -np.inf:
            raise at_initial_point(f"The posterior is 0 at {describe_point(start.point)}.")

    compiled = target.compiled
    if interpolate and (polynomial := FittedSurrogate(exact, centre.size)).fit(rng):
        compiled = polynomial.compiled()
    density = LogDensity(centre.size, new_exact, compiled, target.is_overdrawn)

    interpolated = target.is_interpolated or compiled is not None
    thinning = target.thinning if interpolated else 1
    if thinning > 1:
        target_accept = options.target_accept or _THINNED_TARGET_ACCEPT
        options = replace(options, draws=thinning * options.draws, target_accept=target_accept)
    if interpolated and not density.is_compiled:  # threads would only queue for the interpreter
        options = replace(options, cores=1)
    # nutpie does not say which chain it wants a start for, so each start gets a run of its own.
    each = replace(options, chains=options.chains // len(starts))
    runs: list[Groups] = []
    for start in starts:
        runs.append(
            _sample(density, functools.partial(initial_point, start), short_seed(rng), each)
        )
        if interrupts.has_happened():
            break
    theirs = _thinned(_joined(runs), thinning)

    z = theirs["posterior"]["z"].to_numpy()
    layout = Layout(*z.shape[:2])
    xs = (centre + z @ root.T).reshape(layout.total, centre.size)
    stats = theirs["sample_stats"]
    attrs = {"inference_library": "nutpie", "tuning_steps": _tune(options)}
    attrs["sampling_time"] = time.perf_counter() - began
    groups = {
        "posterior": xr.Dataset(attrs=attrs),
        "sample_stats": stats.assign_coords(arviz_groups.sample_dims(layout)),
    }
    # What NUTS saw, less the priors, is the likelihood that the correction must divide by.
    rests = [rest for _, rest in map(objective.forward, xs)]
    sampled = stats["logp"].to_numpy().ravel() - rests
    draws = objective.naturals(xs)
    return Chains(draws, layout, groups, sampled, interpolated=interpolated)
