"""Find the series that a Python loop has written out, value by value.

A loop leaves a long chain of tensors of which each is read twice: by the next step, and by the
data. A long sum of effects is a chain too, but its partial sums are read once.
"""

import math
from collections import Counter
from collections.abc import Collection, Iterable, Iterator

from pytensor.graph import Variable
from pytensor.graph.traversal import toposort

from ..model.snapshot import Snapshot

#: The links of the shortest chain that counts. A hierarchy, or a density's own graph, has fewer.
_SHORTEST = 6
#: A step of a loop reads each element of its shocks at most this often.
_READINGS = 2
#: A node with more inputs than this stacks the values of a loop, and is no step of it.
_MOST_INPUTS = 4


def count_readers(outputs: Iterable[Variable]) -> Counter[Variable]:
    """Return by how many nodes each variable of a graph is read."""
    return Counter(x for node in toposort(list(outputs)) for x in set(node.inputs))


class Loops:
    """The chains in a model that read some of its variables."""

    def __init__(self, snapshot: Snapshot, names: Collection[str]) -> None:
        """Give each tensor that reads one of `names` its level: the links of the chain up to it."""
        self._snapshot = snapshot
        self._names = names
        self.readers = count_readers([*snapshot.distributions, *snapshot.potentials.values()])
        #: In an order in which each comes after all that it depends on.
        self.level: dict[Variable, int] = {}
        for var, sources in self._in_order():
            below = [self.level[x] for x in sources if x in self.level]
            if below or (var.owner is None and var.name in names):
                self.level[var] = max(below, default=0) + (self.readers[var] > 1)
        self._top = max(self.level.values(), default=0)

    def _in_order(self) -> Iterator[tuple[Variable, list[Variable]]]:
        """Yield each variable with those that it is made from. A free one is made from its law."""
        snapshot = self._snapshot
        ends = [(x.dist, x.placeholder) for x in snapshot.free.values()]
        ends += [(x.dist, None) for x in snapshot.observed.values()]
        ends += [(x, None) for x in snapshot.potentials.values()]
        done: set[Variable] = set()
        for graph, placeholder in ends:
            for node in list(toposort([graph], blockers=done)):
                done.update(node.outputs)
                yield from ((x, node.inputs) for x in node.outputs)
            if placeholder is not None:
                yield placeholder, [graph]

    @property
    def exist(self) -> bool:
        return self._top >= _SHORTEST

    def parts(self) -> set[str]:
        """Return the values, shocks and starts of the loops, but not what every step reads."""
        if not self.exist:
            return set()
        snapshot = self._snapshot
        late = [x for x, level in self.level.items() if 2 * level > self._top]
        readings: Counter[str] = Counter()
        for var in late:
            is_step = var.owner is not None and len(var.owner.inputs) <= _MOST_INPUTS
            for x in var.owner.inputs if is_step else ():
                if self.level.get(x, math.inf) <= max(1, self._top // 4):
                    readings.update(snapshot.reads(x))
        behind = snapshot.ancestors(late).intersection(self._names)
        return {x for x in behind if readings[x] <= _READINGS * math.prod(snapshot.shape(x))}
