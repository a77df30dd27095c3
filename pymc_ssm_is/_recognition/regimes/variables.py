"""The discrete variables that can be summed out."""

import math
from collections.abc import Sequence

import numpy as np
import pymc as pm
from pytensor.graph import Variable

from ..._arrays import Ints
from ..._graph.evaluator import Evaluator
from ..._types import Draws
from ..latents.affine_maps import numbered
from ..model.snapshot import Snapshot

#: The time of an element that belongs to no chain.
TIMELESS = -1


def _extremes(snapshot: Snapshot, bound: Variable) -> list[int]:
    """Return the least and the greatest value of a bound, which may be another such variable."""
    parents = {x: support(snapshot, x) for x in snapshot.reads(bound)}
    if not all(parents.values()):
        return []
    found = []
    for end in (0, -1):
        ends = {
            snapshot.free[x].placeholder: np.full(snapshot.shape(x), values[end])
            for x, values in parents.items()
        }
        value = Evaluator(snapshot.given | ends).value(bound)
        found += [int(value.min()), int(value.max())]
    return found


def support(snapshot: Snapshot, name: str) -> range:
    """Return the values that a free variable can take, or none unless they are finitely many."""
    x = snapshot.free[name]
    node = x.dist.owner
    if x.chain:
        return range(x.chain.regimes)
    if isinstance(node.op, pm.Bernoulli):
        return range(2)
    if isinstance(node.op, pm.Categorical):
        return range(snapshot.evaluator.shape(node.inputs[-1])[-1])
    if isinstance(node.op, pm.DiscreteUniform):
        lower, upper = (_extremes(snapshot, y) for y in node.op.dist_params(node))
        return range(min(lower), max(upper) + 1) if lower and upper else range(0)
    if isinstance(node.op, pm.Binomial | pm.BetaBinomial):
        trials = _extremes(snapshot, node.op.dist_params(node)[0])
        return range(max(trials, default=-1) + 1)
    return range(0)


def chains_in(snapshot: Snapshot) -> list[str]:
    """Return the Markov chains on a few values that the data depend on."""
    matters = snapshot.ancestors(snapshot.conditions)
    return [name for name, x in snapshot.free.items() if x.chain and name in matters]


class DiscreteVariables:
    """Some variables of finite support, with their elements laid end to end."""

    def __init__(self, snapshot: Snapshot, names: Sequence[str]) -> None:
        self.supports = {name: support(snapshot, name) for name in names}
        self.dtypes = {name: snapshot.free[name].placeholder.dtype for name in names}
        #: The number of each element, in the shape of its variable.
        self.elements: dict[str, Ints] = {}
        times = []
        self.size = 0
        for name in names:
            shape, chain = snapshot.shape(name), snapshot.free[name].chain
            self.elements[name] = numbered(shape, self.size)
            self.size += math.prod(shape)
            own = np.indices(shape, sparse=True)[chain.time_axis] if chain else TIMELESS
            times.append(np.broadcast_to(own, shape))
        self.times: Ints = np.concatenate(times, axis=None)

    @property
    def regimes(self) -> int:
        """The most values that any of them has."""
        return max(map(len, self.supports.values()))

    def draws(self, paths: Ints, step_of: Ints) -> Draws:
        """Return the variables, given the kernel's paths and the step of each element."""
        return {
            name: (paths[:, step_of[own]] + self.supports[name].start).astype(
                self.dtypes[name], copy=False
            )
            for name, own in self.elements.items()
        }
