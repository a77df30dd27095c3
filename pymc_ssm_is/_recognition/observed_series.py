"""Observed time series, such as a `pm.AR` with data, in terms that have a density for each time.

PyMC gives such a series one density, for all its times together. That serves for sampling, but a
forecast, a backtest and leave-one-out need the times apart.
"""

from dataclasses import replace

import pymc as pm
import pytensor
import pytensor.tensor as pt

from .latents.distribution_rules import SERIES
from .model.snapshot import DataPart, Free, Observed, Snapshot


def _as_latent(snapshot: Snapshot, name: str) -> Snapshot:
    """Return the model with a linear series as a latent, which is observed without noise."""
    x = snapshot.observed[name]
    path = pt.tensor(f"{name}_path", dtype=x.dist.dtype, shape=x.data.shape)
    snapshot.evaluator.known[path] = x.data
    (exact,) = snapshot.evaluator.rebuild([pm.DiracDelta.dist(path, shape=x.data.shape)], {})
    return replace(
        snapshot,
        free=snapshot.free | {path.name: Free(path, x.dist, None, None, any_law=False)},
        observed=snapshot.observed | {name: x._replace(dist=exact)},
        dims=snapshot.dims | ({path.name: snapshot.dims[name]} if name in snapshot.dims else {}),
    )


def is_garch(snapshot: Snapshot, name: str) -> bool:
    """Return whether an observed variable is a GARCH11 that has gaps at its end alone, if any."""
    x = snapshot.observed[name]
    return (
        isinstance(x.dist.owner.op, pm.GARCH11) and not (x.mask[..., 1:] > x.mask[..., :-1]).any()
    )


def given_its_past(snapshot: Snapshot, name: str) -> Snapshot:
    """Return the model with a GARCH11 as Normal observations whose sds read the earlier ones."""
    x = snapshot.observed[name]
    omega, alpha, beta, first_sd, *_ = x.dist.owner.inputs
    data = pt.constant(x.with_nan, name=f"{name}_values")
    by_time = pt.moveaxis(data, -1, 0)
    first = pt.broadcast_to(first_sd, x.data.shape[:-1]).astype("float64")
    later = pytensor.scan(
        lambda y, sd, omega, alpha, beta: pt.sqrt(omega + alpha * y**2 + beta * sd**2),
        sequences=[by_time[:-1]],
        outputs_info=[first],
        non_sequences=[omega, alpha, beta],
        return_updates=False,
    )
    sd = pt.moveaxis(pt.concatenate([first[None], later]), 0, -1)
    (dist,) = snapshot.evaluator.rebuild([pm.Normal.dist(0.0, sd, shape=x.data.shape)], {})
    return replace(
        snapshot,
        observed=snapshot.observed | {name: Observed(dist, x.data, DataPart(data.name), x.seen)},
        data=snapshot.data | {data.name: data},
        constants=snapshot.constants | {data.name: data.data},
    )


def with_times_apart(snapshot: Snapshot) -> Snapshot:
    """Return the same model with its observed series written out. Its gaps must be restored."""
    for name, x in snapshot.observed.items():
        op = x.dist.owner.op
        if isinstance(op, SERIES) and x.dist.dtype.startswith("float"):
            snapshot = _as_latent(snapshot, name)
        elif is_garch(snapshot, name) and x.mask.all():
            snapshot = given_its_past(snapshot, name)
    return snapshot
