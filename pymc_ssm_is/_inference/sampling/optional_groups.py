"""The groups that `idata_kwargs` asks for. They are worked out from the corrected draws."""

import numpy as np
import xarray as xr
from pymc.util import get_transformed_name
from pytensor.graph import Variable

from ..._compat import PYMC6
from ..._engines.planning.planner import Planner
from ..._errors import ModelError, listed
from ..._graph.lock import LOCK
from ..._recognition.model.gap_laws import is_joined, log_prior
from ..._recognition.model.logp import by_observation
from ..._recognition.partition import Partition
from ..._results import arviz_groups
from ..._results.derived import names_in
from ..._results.forward_sampling import BatchedFunction
from ..._results.user_params import UserParams
from ..._types import Groups
from ..mcmc.options import Options
from ..predictive.leave_one_out import leave_one_out


def _of_hyperparameters(
    space: Partition, posterior: xr.Dataset, graphs: dict[str, Variable]
) -> xr.Dataset:
    """Return some functions of the hyperparameters at each draw."""
    snapshot = space.snapshot
    draws, layout = UserParams(space).in_posterior(posterior)
    with LOCK:
        function = BatchedFunction(snapshot, snapshot.evaluator.rebuild(graphs.values(), {}))
    values = dict(zip(graphs, map(np.array, function(snapshot, draws)), strict=True))
    leading = arviz_groups.sample_dims(layout)
    return arviz_groups.dataset(snapshot, arviz_groups.by_chain(values, layout), leading)


def _scored(space: Partition, options: Options) -> list[str] | None:
    """Return the variables that `log_likelihood` is to hold, if the user has named any."""
    wanted = options.idata_kwargs.get("log_likelihood")
    if not wanted or wanted is True:
        return None
    names = names_in(wanted)
    if unknown := [x for x in names if x not in space.snapshot.observed]:
        raise ModelError(
            f"`log_likelihood` names {listed(unknown)}, which has no data. Choose from "
            f"{listed(space.snapshot.observed)}."
        )
    return names


def check_names(space: Partition, options: Options) -> None:
    """Refuse a name that would fail only after the sampling."""
    _scored(space, options)


def check_pointwise(joint: Partition, options: Options) -> None:
    """Do the same for a model without latents, whose observations must each have a density."""
    names = _scored(joint, options) or joint.snapshot.observed
    observed = [joint.snapshot.observed[name] for name in names]
    is_possible = not any(is_joined(x.dist) or x.shown is not None for x in observed)
    if options.idata_kwargs.get("log_likelihood") and not is_possible:
        raise ModelError(
            f"There are no leave-one-out densities for {listed(names)} in this model. Drop "
            "`log_likelihood` from `idata_kwargs`, and call pm.compute_log_likelihood afterwards."
        )


def _log_likelihood(
    space: Partition,
    planner: Planner | None,
    posterior: xr.Dataset,
    rng: np.random.Generator,
    options: Options,
) -> xr.Dataset:
    """Return the density of each observation, with any time series integrated out."""
    names = _scored(space, options)
    if planner is None:
        observed = space.snapshot.observed
        graphs = {name: by_observation(observed[name]) for name in names or observed}
        return _of_hyperparameters(space, posterior, graphs)
    result = arviz_groups.stamped({"posterior": posterior})
    whole = leave_one_out(planner, "auto", result, rng, bool(options.progressbar))["log_likelihood"]
    return whole if names is None else whole[names]


def with_optional_groups(
    space: Partition,
    planner: Planner | None,
    groups: Groups,
    rng: np.random.Generator,
    options: Options,
) -> Groups:
    """Return the groups of a result, and those that the user has asked for besides."""
    groups = dict(groups)
    posterior = groups["posterior"]
    free = {name: space.snapshot.free[name] for name in space.hyperparameters}
    if options.idata_kwargs.get("log_likelihood"):
        groups["log_likelihood"] = _log_likelihood(space, planner, posterior, rng, options)
    if options.idata_kwargs.get("log_prior") and free:
        priors = {name: log_prior(space.snapshot, name) for name in free}
        groups["log_prior"] = _of_hyperparameters(space, posterior, priors)
    bounded = {k: x for k, x in free.items() if x.transform is not None}
    if options.idata_kwargs.get("include_transformed") and bounded:
        graphs = {
            get_transformed_name(k, x.transform): x.unconstrained() for k, x in bounded.items()
        }
        transformed = _of_hyperparameters(space, posterior, graphs)
        # PyMC's own sampler puts them in the posterior, and nutpie in a group of their own.
        if PYMC6 and options.for_pymc.get("nuts_sampler") != "pymc":
            groups["unconstrained_posterior"] = transformed
        else:
            groups["posterior"] = posterior.assign(transformed.data_vars)
    return groups
