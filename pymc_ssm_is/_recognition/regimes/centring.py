"""Write a series that a chain shifts in terms of their sum.

Data that pin x + d(s) down leave x with a narrow mode for each path of the chain s, and neither
NUTS nor Newton's method gets from one to another. The sum has one mode. Its prior, which is that of
x at the sum less d(s), reads a few regimes at a time, so the chain can still be summed out.

Any d gives the same model, since a shift has a Jacobian of 1. So a poor guess of it does no harm.
"""

import math
from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.extra_ops import CumOp

from ..._errors import ModelError
from ..latents.index_ops import movement
from ..latents.tracer import scalar_op
from ..model.gap_laws import log_prior
from ..model.snapshot import PRIVATE, Free, Snapshot


def _operands(var: Variable, kind: type) -> list[Variable]:
    """Return all terms of a sum, or all factors of a product, however they are bracketed."""
    if not isinstance(scalar_op(var), kind | ps.Identity):
        return [var]
    return [x for part in var.owner.inputs for x in _operands(part, kind)]


class _Search:
    """Looks for a sum of a series and of something that reads only chains."""

    def __init__(
        self, snapshot: Snapshot, chains: Collection[str], series: Collection[str]
    ) -> None:
        self._snapshot, self._shape = snapshot, snapshot.evaluator.shape
        self._chains, self._series = {*chains}, {*series}

    def _reads(self, var: Variable) -> tuple[bool, bool]:
        """Return whether a tensor reads a chain, and whether a series."""
        read = self._snapshot.reads(var)
        return bool(read & self._chains), bool(read & self._series)

    def sums(self) -> Iterator[tuple[Variable, Variable]]:
        """Yield each such series as a tensor, with what is added to it."""
        for node in toposort([x.dist for x in self._snapshot.observed.values()]):
            out = node.outputs[0]
            if not isinstance(scalar_op(out), ps.Add | ps.Mul) or self._reads(out) != (True, True):
                continue
            is_sum = isinstance(scalar_op(out), ps.Add)
            parts = _operands(out, ps.Add if is_sum else ps.Mul)
            shifts = [x for x in parts if self._reads(x) == (True, False)]
            series = [x for x in parts if self._reads(x) == (False, True)]
            if not is_sum:  # as in exp(x) * factor[s]
                shifts = [pt.log(x) for x in shifts]
                series = [x.owner.inputs[0] for x in series if isinstance(scalar_op(x), ps.Exp)]
            shape = self._shape(out)
            for var in (x for x in series if shifts and self._shape(x) == shape):
                yield var, pt.broadcast_to(pt.add(*shifts), shape)

    def _undone(self, var: Variable, shift: Variable) -> Iterator[tuple[Variable, Variable]]:
        """Yield each input of a tensor's node, with its shift that gives the tensor this one."""
        node, shape = var.owner, self._shape(var)
        varying = [x for x in node.inputs if self._reads(x)[1]]
        if (moved := movement(var, self._snapshot.evaluator)) is not None:
            start, flat = 0, pt.concatenate([shift.ravel(), [0.0]])
            for source in moved.sources:
                size = math.prod(self._shape(source))
                own = np.flatnonzero((moved.positions >= start) & (moved.positions < start + size))
                places = np.full(size, math.prod(shape))
                places[moved.positions.flat[own] - start] = own
                if source in varying and 2 * np.count_nonzero(
                    places < math.prod(shape)
                ) > math.prod(shape):
                    yield source, flat[places.reshape(self._shape(source))]
                start += size
        elif isinstance(node.op, CumOp) and node.op.mode == "add" and node.op.axis is not None:
            by_time = pt.moveaxis(shift, node.op.axis, 0)
            steps = pt.concatenate([by_time[:1], by_time[1:] - by_time[:-1]])
            yield node.inputs[0], pt.moveaxis(steps, 0, node.op.axis)
        elif isinstance(scalar_op(var), ps.Add):
            yield from ((x, shift) for x in varying if self._shape(x) == shape)
        elif isinstance(scalar_op(var), ps.Mul) and [*map(self._shape, varying)] == [shape]:
            yield varying[0], shift / pt.mul(1.0, *(x for x in node.inputs if x not in varying))

    def sources(self, var: Variable, shift: Variable) -> Iterator[tuple[str, Variable]]:
        """Yield each free variable that can take up the shift of a tensor, with its own shift."""
        if var.owner is None:
            yield var.name, shift
            return
        for source, own in self._undone(var, shift):
            yield from self.sources(source, own)


def _shifted(
    snapshot: Snapshot, var: Variable, shift: Variable, name: str, own: Variable
) -> Snapshot:
    """Return the model in which a tensor is less a shift, and so a variable less its `own`."""
    evaluator, x = snapshot.evaluator, snapshot.free[name]
    prior = log_prior(snapshot, name)
    total = x.placeholder.type(name=PRIVATE + name)
    evaluator.known[total] = evaluator.value(x.placeholder)
    shift, own = evaluator.rebuild([shift, own], {})
    (moved,) = evaluator.rebuild([var], {x.placeholder: total})
    new = {x.placeholder: total - own, var: moved - shift}

    def copied(graph: Variable) -> Variable:
        return evaluator.rebuild([graph], new)[0]

    flat = Free(total, pm.Flat.dist(shape=snapshot.shape(name)), None, None, any_law=False)
    free = [
        (total.name, flat) if k == name else (k, y._replace(dist=copied(y.dist)))
        for k, y in snapshot.free.items()
    ]
    return replace(
        snapshot,
        free=dict(free),
        observed={k: y._replace(dist=copied(y.dist)) for k, y in snapshot.observed.items()},
        deterministics={name: new[x.placeholder]}
        | {k: copied(y) for k, y in snapshot.deterministics.items()},
        potentials={name: copied(prior)} | {k: copied(y) for k, y in snapshot.potentials.items()},
    )


def centred(
    snapshot: Snapshot, chains: Collection[str], series: Collection[str]
) -> Snapshot | None:
    """Return the model in terms of such a sum, if any. The series is then a Deterministic."""
    search = _Search(snapshot, chains, series)
    for var, shift in search.sums():
        for name, own in search.sources(var, shift):
            if snapshot.free[name].transform is not None:
                continue
            try:
                return _shifted(snapshot, var, shift, name, own)
            except ModelError:  # it has no density, as a fixed seasonal has not
                continue
    return None
