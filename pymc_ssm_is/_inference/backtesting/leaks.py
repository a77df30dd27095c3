"""Refuse a model through which a forecast would see data past its origin."""

import numpy as np
import pymc as pm
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors, graph_inputs
from pytensor.tensor import TensorConstant

from ..._arrays import Ints
from ..._errors import ModelError, listed, warn
from ..._graph.evaluator import Evaluator
from ..._recognition.model.snapshot import Snapshot
from ..._recognition.partition import Partition

#: Takes each variable off its initial value, where a coefficient of 0 would hide what it
#: multiplies.
_NUDGE = 0.07
#: Two series that turn together this often do not do so by chance.
_FEWEST_TURNS = 12


def check_separable(space: Partition) -> None:
    """Refuse a model whose later data cannot be told from the rest."""
    snapshot = space.snapshot
    for name, potential in snapshot.potentials.items():
        if read := sorted(snapshot.reads(potential).intersection(space.latents)):
            raise ModelError(
                f"The Potential '{name}' reads {listed(read)}, and may hold data that a backtest "
                "cannot hide. Write data as an observed variable, and a penalty as a process."
            )


def fed_back(snapshot: Snapshot, horizon: int) -> list[str]:
    """Return each `pm.Data` of observations that the model reads, and a forecast must draw."""
    sources = [x.source.name for x in snapshot.observed.values() if x.source and horizon > 1]
    return [name for name in dict.fromkeys(sources) if name in snapshot.constants]


def check_feedback(model: pm.Model, snapshot: Snapshot, horizon: int) -> None:
    """Refuse to go beyond one step if the model reads observations that cannot be fed back."""
    if horizon == 1:
        return
    parameters = [x for rv in model.basic_RVs for x in rv.owner.inputs]
    read = set(ancestors(parameters, model.basic_RVs))
    read_by_priors = set(ancestors([x.dist for x in snapshot.free.values()]))
    for name, x in snapshot.observed.items():
        if x.source is None and name in model.named_vars and model[name] in read:
            raise ModelError(
                f"The model reads the values of '{name}', so a forecast beyond one step would "
                "see data past its origin. Hold them in a pm.Data, or use horizon=1."
            )
        values = [y for rv, y in model.rvs_to_values.items() if rv.name == name]
        held = set(graph_inputs(values)).intersection(model.data_vars)
        if x.source is None and held and held <= read:
            raise ModelError(
                f"'{name}' is worked out from {listed(y.name for y in held)}, which the model "
                "reads too, so a forecast beyond one step would see data past its origin. Hold the "
                f"values of '{name}' themselves in a pm.Data D, and observe D[1:]."
            )
        if x.source and snapshot.data[x.source.name] in read_by_priors:
            raise ModelError(
                f"A prior reads the values of '{name}', so a forecast beyond one step would see "
                "data past its origin. Use horizon=1."
            )


def _ups_and_downs(values: np.ndarray, axis: int) -> np.ndarray:
    """Return the signs of the changes along an axis, with a row for each series."""
    rows = np.moveaxis(values, axis, -1).reshape(-1, values.shape[axis])
    return np.sign(np.diff(rows.astype(float)))


def warn_of_lagged_copies(snapshot: Snapshot, name: str, axis: int, horizon: int) -> None:
    """Warn of a covariate that goes up and down just as the data did a few steps before."""
    x = snapshot.observed[name]
    own = _ups_and_downs(x.data, axis)
    own = own[(np.diff(own) != 0).sum(axis=1) >= _FEWEST_TURNS]
    held = x.source and snapshot.data[x.source.name]
    arrays = [
        y.data for y in graph_inputs([x.dist]) if isinstance(y, TensorConstant) and y is not held
    ]
    length = x.data.shape[axis]
    covariates = [
        _ups_and_downs(y, i) for y in arrays for i in range(y.ndim) if y.shape[i] == length
    ]
    for lag in range(1, min(horizon, length // 2)):
        patterns = {row[:-lag].tobytes() for row in own}
        if any(row[lag:].tobytes() in patterns for rows in covariates for row in rows):
            warn(
                f"A covariate of '{name}' looks like its own values {lag} steps before, so the "
                "forecasts beyond that see data past their origin. Hold the data in a pm.Data D, "
                "and observe D[1:] with a distribution that reads D[:-1]."
            )
            return


def check_past_only(
    snapshot: Snapshot, name: str, density: Variable, times: Ints, middle: int
) -> None:
    """Refuse a variable whose early densities move with its late data, as through y.mean()."""
    source = snapshot.observed[name].source
    if source is None or source.name not in snapshot.constants:
        return
    known = snapshot.evaluator.value
    point = dict(snapshot.given)
    for x in snapshot.free.values():
        is_continuous = x.placeholder.dtype.startswith("float")
        point[x.placeholder] = (
            known(x.placeholder) + _NUDGE if is_continuous else known(x.placeholder)
        )

    var = snapshot.data[source.name]
    is_late = np.zeros(known(var).shape, dtype=bool)
    own = source.of(is_late)
    own[...] = (times > middle).reshape(times.shape + (1,) * (own.ndim - times.ndim))
    before = Evaluator(point | {var: known(var)}).value(density)
    after = Evaluator(point | {var: known(var) + is_late.astype(var.dtype)}).value(density)
    if not np.array_equal(before[times <= middle], after[times <= middle], equal_nan=True):
        raise ModelError(
            f"The model reads later values of '{name}', as through their mean, so each forecast "
            "would see past its origin. Use a fixed number instead."
        )
