"""Run `pm.sample` on the marginal model."""

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from ..._compat import groups_of, nutpie_options
from ..._errors import ModelError
from ..._ops.job import Job
from ..._recognition.marginal_model import marginal_model
from ..._recognition.state_space import StateSpace
from ..._results.user_params import UserParams
from ..._types import Draws, Layout, Point

#: Keywords that only PyMC's own sampler takes.
_NOT_FOR_NUTPIE = ("step", "init", "trace", "callback", "mp_ctx", "initvals")


def check_options(options: dict[str, Any]) -> None:
    if options.get("nuts_sampler") in ("numpyro", "blackjax") or options.get("backend") == "jax":
        raise ModelError(
            "JAX samplers are unsupported: the likelihood has Numba kernels only. Use "
            "nuts_sampler='nutpie' or 'pymc'."
        )
    if not options.get("return_inferencedata", True):
        raise ValueError("ssm.sample always returns InferenceData: drop `return_inferencedata`.")


def _with_sampler(space: StateSpace, options: dict[str, Any]) -> dict[str, Any]:
    """Choose nutpie wherever it can serve."""
    if options.get("nuts_sampler") is None:
        suits = space.is_continuous and not any(key in options for key in _NOT_FOR_NUTPIE)
        options = options | {"nuts_sampler": "nutpie" if suits else "pymc"}
    return nutpie_options(options) if options["nuts_sampler"] == "nutpie" else options


def whole_draws(groups: dict[str, xr.Dataset], names: list[str]) -> dict[str, xr.Dataset]:
    """After an interruption nutpie pads the shorter chains with NaN. Cut all to one length."""
    if "posterior" not in groups:
        raise KeyboardInterrupt
    values = [groups["posterior"][name].to_numpy() for name in names]
    lengths = np.min(
        [np.isfinite(x).all(axis=tuple(range(2, x.ndim))).sum(axis=1) for x in values], axis=0
    )
    if not lengths.any():
        raise KeyboardInterrupt
    kept = {"chain": np.flatnonzero(lengths), "draw": slice(lengths[lengths > 0].min())}
    return groups | {name: groups[name].isel(kept) for name in ("posterior", "sample_stats")}


def run_nuts(
    space: StateSpace, job: Job, start: Point, options: dict[str, Any]
) -> tuple[Draws, Layout, dict[str, xr.Dataset]]:
    """Return the draws, their numbers of chains and draws, and the groups of PyMC's result."""
    marginal = marginal_model(space, job)
    for name, value in start.items():
        marginal.set_initval(marginal[name], value)
    trace = pm.sample(model=marginal, **_with_sampler(space, options))
    groups = whole_draws(groups_of(trace) or {}, space.hyperparameters)
    return *UserParams(space).in_posterior(groups["posterior"]), groups
