"""Refuse a model through which a forecast would see data past its origin."""

import numpy as np
import pymc as pm
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors

from ..._arrays import Ints
from ..._errors import ModelError, listed
from ..._graph.evaluator import Evaluator
from ..._recognition.model.snapshot import Snapshot
from ..._recognition.partition import Partition

#: Takes each variable off its initial value, where a coefficient of 0 would hide what it
#: multiplies.
_NUDGE = 0.07


def check_separable(space: Partition) -> None:
    """Refuse a model whose later data cannot be told from the rest."""
    snapshot = space.snapshot
    for name, potential in snapshot.potentials.items():
        if read := sorted(snapshot.reads(potential).intersection(space.latents)):
            raise ModelError(
                f"The Potential '{name}' reads {listed(read)}, and may hold data that a backtest "
                "cannot hide. Write data as an observed variable, and a penalty as a process."
            )


def check_feedback(model: pm.Model, snapshot: Snapshot, horizon: int) -> None:
    """Refuse to go beyond one step if the model reads its own observations."""
    if horizon == 1:
        return
    parameters = [x for rv in model.basic_RVs for x in rv.owner.inputs]
    read = set(ancestors(parameters, model.basic_RVs))
    for name, x in snapshot.observed.items():
        if x.holder in snapshot.constants or model[name] in read:
            raise ModelError(
                f"The model reads the values of '{name}', so a forecast beyond one step would "
                "see data past its origin. Use horizon=1."
            )


def check_past_only(
    snapshot: Snapshot, name: str, density: Variable, times: Ints, middle: int
) -> None:
    """Refuse a variable whose early densities move with its late data, as through y.mean()."""
    holder = snapshot.observed[name].holder
    if holder is None or holder not in snapshot.constants:
        return
    known = snapshot.evaluator.value
    point = dict(snapshot.given)
    for x in snapshot.free.values():
        is_continuous = x.placeholder.dtype.startswith("float")
        point[x.placeholder] = (
            known(x.placeholder) + _NUDGE if is_continuous else known(x.placeholder)
        )

    var = snapshot.data[holder]
    is_late = (times > middle).reshape(times.shape + (1,) * (var.ndim - times.ndim))
    before = Evaluator(point | {var: known(var)}).value(density)
    after = Evaluator(point | {var: known(var) + is_late.astype(var.dtype)}).value(density)
    if not np.array_equal(before[times <= middle], after[times <= middle], equal_nan=True):
        raise ModelError(
            f"The model reads later values of '{name}', as through their mean, so each forecast "
            "would see past its origin. Use a fixed number instead."
        )
