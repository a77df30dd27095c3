"""Which hyperparameters are random effects, over which a likelihood has no useful maximum.

A variable is one if a hyperparameter sets its prior, or if a free scale multiplies it as a standard
Normal. The two are the centred and the non-centred way to write one model.
"""

import functools
import math
from collections import defaultdict
from functools import cached_property

import numpy as np
import pymc as pm
import pytensor.scalar as ps
from pytensor.graph import Apply, Variable
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.math import Dot

from .._graph.evaluator import Evaluator
from .latents.index_ops import core_op, movement
from .latents.tracer import scalar_op
from .model.snapshot import Snapshot
from .partition import Partition
from .precision.fields import is_field

#: A factor is a scale if it is not negative at so many points, each this far from the initial one
#: on the unconstrained scale. A coefficient would pass once in 250 times.
_TRIALS, _REACH = 8, 3.0


def _is_standard(snapshot: Snapshot, name: str) -> bool:
    """Return whether a variable with a fixed prior is a Gaussian vector of mean 0 and sd 1."""
    node = snapshot.free[name].dist.owner
    if math.prod(snapshot.shape(name)) < 2:  # one value cannot tell a scale
        return False
    if not isinstance(node.op, pm.Normal | pm.ZeroSumNormal | pm.MvNormal):
        return is_field(snapshot.free[name].dist)
    first, second = map(snapshot.evaluator.value, node.op.dist_params(node))
    if isinstance(node.op, pm.ZeroSumNormal):
        return bool(np.all(first == 1))
    scale = np.diagonal(second, 0, -2, -1) if isinstance(node.op, pm.MvNormal) else second
    return bool(np.all(first == 0) and np.all(scale == 1))


class _Search:
    """Follows a variable through the graph, for as long as that is linear in it."""

    def __init__(self, space: Partition) -> None:
        self._space = space
        self._snapshot = snapshot = space.snapshot
        self._clients: dict[Variable, list[Apply]] = defaultdict(list)
        for node in toposort([*snapshot.distributions, *snapshot.potentials.values()]):
            for x in node.inputs:
                self._clients[x].append(node)

    @cached_property
    def _trials(self) -> list[Evaluator]:
        """Points at which the hyperparameters that have no bounds take either sign."""
        snapshot, rng = self._snapshot, np.random.default_rng(0)
        trials = []
        for _ in range(_TRIALS):
            point = dict(snapshot.given)
            for x in snapshot.free.values():
                value = snapshot.evaluator.value(x.placeholder)
                if x.transform is None and value.dtype.kind == "f":
                    value = value + _REACH * (1 + abs(value)) * rng.standard_normal(value.shape)
                point[x.placeholder] = value
            trials.append(Evaluator(point))
        return trials

    def _is_free(self, factor: Variable, name: str) -> bool:
        read = self._snapshot.reads(factor)
        return bool(read) and read <= {*self._space.hyperparameters} - {name}

    def _holds_data(self, factor: Variable) -> bool:
        """Return whether a factor varies with a covariate, as x**k does."""
        leaves = [x for x in ancestors([factor]) if x.owner is None and not self._snapshot.reads(x)]
        values = [
            np.asarray(self._snapshot.evaluator.value(x)) for x in leaves if hasattr(x, "dtype")
        ]
        return any(x.size > 1 and x.dtype.kind == "f" for x in values)

    def _scales(self, node: Apply, var: Variable, name: str) -> bool:
        """Return whether a product multiplies `var`, which is linear in a variable, by a scale."""
        size = math.prod(self._snapshot.shape(name))
        shape = self._snapshot.evaluator.shape
        for factor in (x for x in node.inputs if x is not var and self._is_free(x, name)):
            if isinstance(core_op(node), Dot):
                # A square factor is the root of a covariance.
                rows, columns = shape(factor)[-2:]
                if rows == columns:
                    return True
            elif all((x.value(factor) >= 0).all() for x in self._trials):
                is_by_element = math.prod(shape(node.outputs[0])) == size
                if is_by_element or not self._holds_data(factor):
                    return True
        return False

    def is_scaled(self, name: str) -> bool:
        """Return whether a free scale multiplies a variable."""
        waiting, seen = [self._snapshot.free[name].placeholder], set()
        while waiting:
            var = waiting.pop()
            for node in self._clients[var]:
                out = node.outputs[-1]
                op = scalar_op(out)
                is_quotient = isinstance(op, ps.TrueDiv) and var is node.inputs[0]
                is_product = isinstance(op, ps.Mul) or is_quotient or isinstance(core_op(node), Dot)
                if is_product and self._scales(node, var, name):
                    return True
                is_sum = isinstance(getattr(node.op, "scalar_op", None), ps.Add | ps.Sub | ps.Neg)
                is_linear = is_product or is_sum or isinstance(node.op, CumOp)
                if out not in seen and (is_linear or movement(out, self._snapshot.evaluator)):
                    seen.add(out)
                    waiting.append(out)
        return False


def _is_alone(snapshot: Snapshot, name: str) -> bool:
    """Return whether a prior's hyperparameters act through one value, which cannot tell them."""
    own = snapshot.free[name].dist
    parents = snapshot.reads(own)
    others = [x for x in (*snapshot.distributions, *snapshot.potentials.values()) if x is not own]
    is_shared = any(snapshot.reads(x) & parents for x in others)
    return math.prod(snapshot.shape(name)) < 2 and not is_shared


def random_effects(space: Partition) -> list[str]:
    """Return the continuous hyperparameters that are random effects."""
    snapshot = space.snapshot
    search = functools.cache(lambda: _Search(space))

    def is_effect(name: str) -> bool:
        x = snapshot.free[name]
        if not x.placeholder.dtype.startswith("float") or snapshot.is_imputed(name):
            return False
        if snapshot.reads(x.dist):
            return not _is_alone(snapshot, name)
        return _is_standard(snapshot, name) and search().is_scaled(name)

    return [name for name in space.hyperparameters if is_effect(name)]
