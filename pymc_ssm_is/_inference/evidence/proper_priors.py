"""The evidence needs priors that integrate to 1. For sampling they need not, and some do not."""

import math

import numpy as np
import pymc as pm
from pymc.distributions.multivariate import _lkj_normalizing_constant
from pytensor.graph import Variable
from pytensor.graph.traversal import toposort
from scipy import special

from ..._errors import ModelError
from ..._processes.linear_gaussian_rv import LinearGaussianRV, Parameters
from ..._recognition.model.snapshot import Snapshot
from ..._recognition.partition import Partition
from ..._recognition.precision.fields import is_field, missing_constant
from ..._results.forward_sampling import BatchedFunction, ForwardSampler

#: Draws from a prior that tell what share of it a transform keeps: to 2% for five ordered values.
_PRIOR_DRAWS = 300_000
#: With fewer of them kept, that share is off by over a tenth.
_FEWEST_KEPT = 100
#: The ops of the families that put some of their mass on single values.
_WITH_ATOMS = ("CensoredRV", "_HurdleRV")


def _refusal(problem: str, way_out: str) -> ModelError:
    return ModelError(f"{problem}, so the evidence is not defined. {way_out}")


def _check_law(snapshot: Snapshot, name: str, dist: Variable) -> None:
    """Refuse a flat prior or a diffuse start."""
    for node in toposort([dist]):
        if isinstance(node.op, pm.Flat | pm.HalfFlat):
            what = "an improper prior" if node is dist.owner else "a diffuse start"
            raise _refusal(f"'{name}' has {what}", "Replace the flat distribution by a proper one.")
        if isinstance(node.op, LinearGaussianRV):
            diffuse = Parameters(*node.op.dist_params(node)).diffuse
            if snapshot.evaluator.value(diffuse).any():
                raise _refusal(
                    f"'{name.removesuffix('_state')}' has a diffuse start",
                    "Give it a finite `init_sigma` or `init_cov`, and sample that model.",
                )


def check_proper(snapshot: Snapshot) -> None:
    """Refuse a model whose prior has no normalising constant, or an unknown one."""
    for name, dist in zip(
        [*snapshot.free, *snapshot.observed], snapshot.distributions, strict=True
    ):
        _check_law(snapshot, name, dist)
    for name, free in snapshot.free.items():
        if is_field(free.dist) and missing_constant(snapshot, name, is_traced=False) is None:
            raise _refusal(
                f"'{name}' has an improper prior: an ICAR must be one connected field with a fixed "
                "`sigma`",
                "Give each island a field of its own, and multiply a field by its scale.",
            )
        kind = type(free.dist.owner.op).__name__
        if (
            kind in _WITH_ATOMS
            and free.dist.dtype.startswith("float")
            and not snapshot.is_imputed(name)
        ):
            raise _refusal(
                f"The prior of '{name}' has point masses beside its density, which no chain visits",
                "Use pm.Truncated, or compare one model for each case.",
            )
        if free.is_constrained and snapshot.reads(free.dist):
            raise _refusal(
                f"The transform of '{name}' cuts off a share of its prior that varies",
                "Give it a prior with fixed parameters, or use pm.Truncated.",
            )
    for name in snapshot.potentials:
        if not snapshot.holds_data(name):
            raise _refusal(
                f"The Potential '{name}' makes the prior improper, since nothing normalises it",
                "Write a prior as a distribution, and data as an observed variable.",
            )


def _kept_share(snapshot: Snapshot, name: str, rng: np.random.Generator) -> float:
    """Return the share of a variable's prior that lies in the range of its transform."""
    x = snapshot.free[name]
    draws = ForwardSampler(snapshot, name, x.dist)(snapshot, {}, _PRIOR_DRAWS, rng)
    (mapped,) = BatchedFunction(snapshot, [x.unconstrained()])(snapshot, {name: draws})
    kept = np.isfinite(mapped).reshape(_PRIOR_DRAWS, -1).all(axis=1).sum()
    if kept < _FEWEST_KEPT:
        raise ModelError(
            f"The transform of '{name}' keeps too little of its prior to normalise that. For an "
            "order, use the cumulative sum of positive steps."
        )
    return float(kept / _PRIOR_DRAWS)


def _lkj_error(snapshot: Snapshot, name: str) -> float:
    """Return the error in the constant of an LKJ density, whose sign PyMC 5 has wrong."""
    node = snapshot.free[name].dist.owner
    n, eta = (snapshot.evaluator.value(x).item() for x in node.op.dist_params(node)[:2])
    k = np.arange(1, n)
    log_volume = np.sum(0.5 * k * np.log(np.pi) + special.gammaln(eta + (n - 1 - k) / 2))
    log_volume -= (n - 1) * special.gammaln(eta + (n - 1) / 2)
    return float(-log_volume - snapshot.evaluator.value(_lkj_normalizing_constant(eta, n)))


def log_normaliser(form: Partition, rng: np.random.Generator) -> tuple[float, float]:
    """Return what the log priors of a form lack to integrate to 1, and the variance of that."""
    snapshot, total, variance = form.snapshot, 0.0, 0.0
    for name, x in snapshot.free.items():
        if is_field(x.dist):
            is_traced = form.normalises_fields and name in form.latents
            total += missing_constant(snapshot, name, is_traced) or 0.0
        elif "LKJ" in type(x.dist.owner.op).__name__:
            total += _lkj_error(snapshot, name)
        elif x.is_constrained:
            share = _kept_share(snapshot, name, rng)
            total -= math.log(share)
            variance += (1 - share) / (share * _PRIOR_DRAWS)
    return total, variance
