"""Where the user wants the chains to start."""

from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.util import get_transformed_name

from ..._arrays import Array
from ..._errors import ModelError
from ..._graph.evaluator import Evaluator
from ..._objective.unconstrained import Unconstrained
from ..._recognition.partition import Partition
from ..._results.user_params import UserParams
from ..._types import Params, Point
from .options import Initvals


class Start(NamedTuple):
    """A full point, and the hyperparameters in it that the user has set."""

    point: Point
    named: list[str]

    def within(self, space: Partition) -> "Start":
        """Return this start for other hyperparameters, among which are all the named ones."""
        point = {name: self.point.get(name, x) for name, x in space.initial_point().items()}
        return Start(point, self.named)

    def put_into(self, x: Array, objective: Unconstrained[Any]) -> Array:
        """Return an unconstrained vector, with the user's values in place of its own."""
        if not self.named:
            return x
        is_named = np.isin(objective.owners, self.named)
        own = objective.unconstrain(self.point)
        if np.isfinite(own).all():  # a transform may read other hyperparameters
            around = objective.natural(np.where(is_named, own, x))
            own = objective.unconstrain(around | {name: self.point[name] for name in self.named})
        if not np.isfinite(own).all():
            raise ModelError(
                f"{objective.named(~np.isfinite(own))} starts on the boundary of its range. Give "
                "`initvals` a value inside it."
            )
        return np.where(is_named, own, x)


def _start(space: Partition, given: Params) -> Start:
    """Return one start. As in PyMC, a value may be on either scale, as "sigma_log__" is."""
    point = UserParams(space).point(given, space.initial_point(), "initvals")
    values = {getattr(key, "name", key): x for key, x in (given or {}).items()}
    named = []
    for name in space.hyperparameters:
        x = space.snapshot.free[name]
        transformed = x.transform and get_transformed_name(name, x.transform)
        if name in values:
            named.append(name)
        elif x.transform is not None and transformed in values:
            value = pt.constant(np.asarray(values[transformed], dtype=float))
            natural = x.transform.backward(value, *x.dist.owner.inputs)
            others = dict(zip(space.placeholders, point.values(), strict=True))
            point[name] = Evaluator(others).value(natural)
            named.append(name)
    return Start(UserParams(space).point(point, argument="initvals"), named)


def read_starts(space: Partition, initvals: Initvals) -> list[Start]:
    """Return one start for all chains, or one for each."""
    given = initvals if isinstance(initvals, list | tuple) else [initvals]
    return [_start(space, x) for x in given]
