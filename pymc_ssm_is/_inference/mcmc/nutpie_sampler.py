"""Run nutpie on an objective itself, which needs neither the Op nor any compiled graph."""

import time
from collections.abc import Callable

import numpy as np
import nutpie
import xarray as xr
from nutpie.compiled_pyfunc import from_pyfunc

from ..._arrays import Array
from ..._compat import groups_of
from ..._recognition.state_space import StateSpace
from ..._results import arviz_groups
from ..._runtime import threads
from ..._runtime.progress import progress
from ..._runtime.seeds import short_seed
from ..._types import Groups, Layout, Point
from ..likelihood.curvature import Function
from ..likelihood.estimator import Estimator
from ..likelihood.normal_approximation import NormalApproximation
from ..likelihood.objective import Objective
from .chains import Chains, Options, whole_draws
from .surrogate import DEGREES, Surrogate

#: The keywords that are passed on. Any other needs `pm.sample`.
_OPTIONS = {"draws", "tune", "chains", "cores", "target_accept", "progressbar"}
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
    given = {key for key, value in options.items() if value is not None}
    return space.is_continuous and not space.declined and given <= _OPTIONS


def can_interpolate(found: NormalApproximation | None) -> bool:
    """Return whether the posterior has a known centre, and few enough dimensions."""
    return found is not None and found.centre.size in DEGREES


def _sample(
    density: Function, size: int, initial_point: Callable[[int], Array], seed: int, options: Options
) -> Groups:
    """Return nutpie's groups for a log density of one vector, named "z". All options are set."""
    total = options["chains"] * (options["tune"] + options["draws"])
    with progress(options["progressbar"], "Sampling", total) as advance:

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
        settings = {key: options[key] for key in _OPTIONS - {"progressbar"}}
        trace = nutpie.sample(model, seed=seed, save_warmup=False, progress_bar=False, **settings)
    return whole_draws(groups_of(trace) or {}, ["z"])


def run(
    target: Estimator,
    found: NormalApproximation | None,
    start: Point,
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
        centre = objective.unconstrain(start)
        root = np.eye(centre.size)
        reach = 1  # the jitter of PyMC
    else:
        centre = found.centre
        root = np.asarray(np.linalg.cholesky(found.covariance), dtype=float)
        reach = _START_SDS

    def exact(z: Array) -> tuple[float, Array]:
        value, gradient = objective(job, centre + root.dot(z))
        return value, gradient.dot(root)

    def initial_point(seed: int) -> Array:
        own = np.random.default_rng(seed)
        return own.uniform(-1, 1, centre.size) * reach * own.choice([1, 1, _NEARER])

    cores = options.get("cores") or threads.default_count()
    tune = options.get("tune")
    options = options | {
        "cores": cores,
        "chains": options.get("chains") or threads.default_chains(cores),
        "tune": _TUNE if tune is None else max(1, tune),
        "target_accept": options.get("target_accept") or _TARGET_ACCEPT,
    }
    density: Function = exact
    if interpolate:
        polynomial = Surrogate(exact, centre.size)
        if polynomial.fit(rng):
            density = polynomial
            options["cores"] = 1  # threads would only queue for the interpreter
    theirs = _sample(density, centre.size, initial_point, short_seed(rng), options)

    z = theirs["posterior"]["z"].to_numpy()
    layout = Layout(*z.shape[:2])
    xs = (centre + z @ root.T).reshape(layout.total, centre.size)
    stats = theirs["sample_stats"]
    attrs = {"inference_library": "nutpie", "tuning_steps": options["tune"]}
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
