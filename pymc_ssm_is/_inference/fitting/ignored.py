"""What maximum likelihood leaves out of a model, and where that would mislead."""

import numpy as np
import pymc as pm
from pytensor.graph import Variable

from ..._errors import ModelError, describe_point, warn
from ..._recognition.model.gap_laws import log_prior
from ..._recognition.partition import Partition
from ..._types import Point

#: A Potential below this is a constraint written with a large number, or carries data.
_FORBIDDEN = -100.0


def check_no_gaps(space: Partition) -> None:
    """Refuse gaps that are not integrated out: they would be maximised without their density."""
    for name in filter(space.snapshot.is_imputed, space.hyperparameters):
        raise ModelError(
            f"The gaps in '{name.removesuffix('_unobserved')}' cannot be integrated out, so "
            "ssm.fit would take them for parameters. That needs them Normal, entering linearly, "
            "and in `latents` if you name those. Use ssm.sample, which draws them."
        )


def warn_of_jumps(space: Partition) -> None:
    """Warn of hyperparameters that an optimiser cannot move."""
    for name in space.stepwise:
        warn(
            f"The likelihood changes with '{name}' in jumps, so it has no gradient and `fit` "
            "cannot estimate it. Use ssm.sample, or a smooth step such as pm.math.sigmoid."
        )


def log_priors(space: Partition, point: Point) -> float:
    """Return the log density of the hyperparameters' priors."""

    def graphs() -> list[Variable]:
        priors = [log_prior(space.snapshot, name) for name in space.hyperparameters]
        return space.snapshot.evaluator.rebuild(priors, {})

    return float(sum(map(np.sum, space.evaluate("log priors", graphs, point))))


def warn_of_constraints(space: Partition, point: Point) -> None:
    """Warn if a Potential or a prior rules the estimate out."""
    snapshot = space.snapshot
    unbounded = [
        name
        for name in space.hyperparameters
        if snapshot.free[name].transform is None
        and not isinstance(snapshot.free[name].dist.owner.op, pm.Normal | pm.Flat)
    ]

    def graphs() -> list[Variable]:
        priors = [log_prior(snapshot, name) for name in unbounded]
        return snapshot.evaluator.rebuild([*space.potentials.values(), *priors], {})

    floors = {f"the Potential '{x}'": _FORBIDDEN for x in space.potentials}
    floors |= {f"the prior of '{x}'": -np.inf for x in unbounded}
    values = space.evaluate("constraints", graphs, point)
    for (subject, floor), value in zip(floors.items(), values, strict=True):
        if not np.sum(value) > floor:
            warn(
                f"Maximum likelihood has ignored {subject}, which is {np.sum(value):.3g} at "
                f"{describe_point(point)}. For a bound that holds, give the variable a bounded "
                "prior, as pm.Truncated does. objective='posterior' counts priors and Potentials."
            )
