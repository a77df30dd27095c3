"""Run nutpie on an objective itself, which needs neither the Op nor any compiled graph."""

import functools
import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import nutpie
import xarray as xr
from nutpie.compiled_pyfunc import from_pyfunc

from ..._arrays import Array
from ..._compat import groups_of
from ..._recognition.state_space import StateSpace
from ..._results import arviz_groups
from ..._runtime.progress import progress
from ..._runtime.seeds import short_seed
from ..._types import Groups, Layout
from ..likelihood.curvature import Function
from ..likelihood.estimator import Estimator
from ..likelihood.failures import at_initial_point, describe_point
from ..likelihood.normal_approximation import NormalApproximation
from ..likelihood.objective import Objective
from .chains import Chains, whole_draws
from .options import Options
from .starts import Start
from .surrogate import DEGREES, Surrogate

#: Half of PyMC's, since the sampler mostly starts in the posterior and knows its scales.
_TUNE = 500
#: As in PyMC.
_TARGET_ACCEPT = 0.8
#: Chains start up to this many sds from the mode, so that R-hat can tell if they disagree.
_START_SDS = 3
#: One try in three is this much nearer, since further out there may be no likelihood.
_NEARER = 0.1


def suits(space: StateSpace, options: Options) -> bool:
    """Return whether nutpie can run without compiling the model.

    Other keywords are for `pm.sample`, whose compiled graph also suits a declined series.
    """
    is_plain = options.for_pymc in ({}, {"nuts_sampler": "nutpie"})
    return space.is_smooth and not space.declined and is_plain


def can_interpolate(found: NormalApproximation | None) -> bool:
    """Return whether the posterior has a known centre, and few enough dimensions."""
    return found is not None and found.centre.size in DEGREES


def _tune(options: Options) -> int:
    return _TUNE if options.tune is None else max(1, options.tune)  # nutpie needs one step


def _sample(
    density: Function, size: int, initial_point: Callable[[int], Array], seed: int, options: Options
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
    total = options.chains * (_tune(options) + options.draws)
    with progress(bool(options.progressbar), "Sampling", total) as advance:

        def record(z: Array) -> dict[str, Array]:
            advance(1)
            return {"z": z}

        model = from_pyfunc(
            size,
            lambda: density,
            lambda *seeds: record,
            [np.dtype(float)],
            [(size,)],
            ["z"],
            make_initial_point_fn=initial_point,
        )
        trace = nutpie.sample(model, seed=seed, save_warmup=False, progress_bar=False, **settings)
    return whole_draws(groups_of(trace) or {}, ["z"])


def _joined(runs: list[Groups]) -> Groups:
    """Return the groups of several runs, with their chains side by side."""
    if len(runs) == 1:
        return runs[0]
    # Only an interruption makes them differ in length.
    groups = ("posterior", "sample_stats")
    return {x: xr.concat([run[x] for run in runs], "chain", join="inner") for x in groups}


def run(
    target: Estimator,
    found: NormalApproximation | None,
    starts: list[Start],
    interpolate: bool,
    rng: np.random.Generator,
    options: Options,
) -> Chains:
    """Sample the target by NUTS, with its random numbers fixed.

    Given a normal approximation, the sampler works on z, which is standard normal under it.
    """
    objective = Objective.for_sampling(target.space)
    job = target.job(rng)
    began = time.perf_counter()
    if found is None:
        centre = objective.unconstrain(starts[0].point)
        root = np.eye(centre.size)
        reach = 1  # the jitter of PyMC
    else:
        centre = found.centre
        root = np.asarray(np.linalg.cholesky(found.covariance), dtype=float)
        reach = _START_SDS

    def exact(z: Array) -> tuple[float, Array]:
        value, gradient = objective(job, centre + root.dot(z))
        return value, gradient.dot(root)

    def initial_point(start: Start, seed: int) -> Array:
        own = np.random.default_rng(seed)
        z: Array = own.uniform(-1, 1, centre.size) * reach * own.choice([1, 1, _NEARER])
        if not start.named:
            return z
        return np.asarray(
            np.linalg.solve(root, start.put_into(centre + root @ z, objective) - centre)
        )

    for start in starts:
        if start.named and objective(job, start.put_into(centre, objective))[0] == -np.inf:
            raise at_initial_point(f"The posterior is 0 at {describe_point(start.point)}.")

    density: Function = exact
    if interpolate:
        polynomial = Surrogate(exact, centre.size)
        if polynomial.fit(rng):
            density = polynomial
            options = replace(options, cores=1)  # threads would only queue for the interpreter
    # nutpie does not say which chain it wants a start for, so each start gets a run of its own.
    each = replace(options, chains=options.chains // len(starts))
    theirs = _joined(
        [
            _sample(
                density, centre.size, functools.partial(initial_point, x), short_seed(rng), each
            )
            for x in starts
        ]
    )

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
    return Chains(target, draws, layout, groups, sampled, interpolated=density is not exact)
