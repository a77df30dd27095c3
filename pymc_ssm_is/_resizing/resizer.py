"""Copy a model's graph with some axes longer or shorter, whether `dims` or `shape` set them."""

from collections import defaultdict
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.distributions.custom import CustomSymbolicDistRV
from pymc.distributions.shape_utils import change_dist_size
from pymc.distributions.timeseries import AutoRegressiveRV
from pytensor.graph import Apply, Variable
from pytensor.graph.traversal import graph_inputs, toposort
from pytensor.scan.op import Scan
from pytensor.tensor import TensorType
from pytensor.tensor.random.op import RandomVariable

from .._compat import indices_of
from .._errors import ModelError
from .._graph.evaluator import constant_like, is_random
from .._processes.linear_gaussian import LinearGaussianRV
from .._recognition.model.snapshot import Snapshot
from .axis_rules import RESHAPES, Axis, links_of

#: Processes that recognition reads from their parameters, without their inner graph.
_BY_PARAMETERS = (AutoRegressiveRV, LinearGaussianRV)


def _has_size(node: Apply) -> bool:
    """Whether it is random, and PyMC can change its size. A CustomDist's graph is written out."""
    return is_random(node) and not isinstance(node.op, CustomSymbolicDistRV)


class CannotResize(Exception):
    """A part of the graph that cannot change its length. The message says which, and why."""


class Resizer:
    """Call `grow` for what is known to change, fill in `replaced`, and then ask for `new` graphs.

    With `keep_past`, whatever does not grow is worked out from the old part of what does. So
    x - x.mean() keeps its mean, and the old observations keep their distribution.
    """

    def __init__(
        self,
        snapshot: Snapshot,
        latents: Collection[str],
        graphs: Mapping[str, Variable],
        keep_past: bool,
    ) -> None:
        self.snapshot, self.evaluator = snapshot, snapshot.evaluator.copy()
        self._keep_past, flat = keep_past, dict[Variable, Variable]()

        def flatten(named: Mapping[str, Variable], keep: Callable[[Apply], bool]) -> Any:
            done = self.evaluator.flatten(list(named.values()), flat, keep)
            return dict(zip(named, done, strict=True))

        dists = {name: snapshot.free[name].dist for name in latents}
        #: By name, the graphs to pass to `new`, with the distributions of the latents.
        self.graphs = flatten(dists, lambda node: isinstance(node.op, _BY_PARAMETERS))
        self.graphs |= flatten(graphs, _has_size)
        self._latents = {snapshot.free[name].placeholder for name in latents}
        #: New variables for `pm.Data`.
        self.replaced: dict[Variable, Variable] = {}
        self.pairs: dict[Variable, Variable] = {}
        self._past: dict[Variable, Variable] = {}
        self._growth: dict[Axis, Fraction] = {}
        self._links: dict[Axis, list[tuple[Axis, Fraction]]] = defaultdict(list)
        self._readable: dict[Apply, set[Axis]] = {}

        roots, measured = list(self.graphs.values()), self.evaluator.shapes_of
        roots += [measured[x][0] for x in graph_inputs(roots) if x in measured and not keep_past]
        for node in toposort(roots):
            links = links_of(node, self.evaluator)
            self._readable[node] = {link.source for link in links}
            for source, target, ratio, mutual in links:
                if target is not None:
                    self._link(source, target, ratio, mutual)
        named = [*snapshot.data.items(), *self.graphs.items()]
        named += [(name, x.placeholder) for name, x in snapshot.free.items()]
        for name, var in named:
            dims = snapshot.dims.get(name, ())
            for axis, (dim, n) in enumerate(zip(dims, self.evaluator.shape(var), strict=False)):
                if dim is not None and snapshot.lengths[dim] == n:
                    self._link((var, axis), (dim, 0))
        for name, var in self.graphs.items():
            holder = getattr(snapshot.observed.get(name), "holder", None)
            twin = (
                snapshot.free[name].placeholder
                if name in latents
                else snapshot.data.get(holder or "")
            )
            if twin is not None and self.evaluator.shape(twin) == self.evaluator.shape(var):
                for axis in range(var.ndim):
                    self._link((var, axis), (twin, axis))

    def _link(self, a: Axis, b: Axis, ratio: Fraction = Fraction(1), mutual: bool = True) -> None:
        self._links[a].append((b, ratio))
        if mutual and ratio:
            self._links[b].append((a, 1 / ratio))

    def growth(self, axis: Axis) -> int | None:
        """Return what an axis of a variable, or (dim, 0), gains. None if nothing has said."""
        return None if axis not in self._growth else int(self._growth[axis])

    def grow(self, axis: Axis, amount: int) -> bool:
        """Let an axis gain this much, with all that are linked to it. Return whether they can."""
        found, waiting = dict[Axis, Fraction](), [(axis, Fraction(amount))]
        while waiting:
            axis, gain = waiting.pop()
            if (known := self._growth.get(axis, found.get(axis))) is None:
                found[axis] = gain
                waiting += [(other, gain * ratio) for other, ratio in self._links[axis]]
            if known not in (None, gain) or gain.denominator != 1:
                return False
        self._growth |= found
        return True

    def gains(self, var: Variable) -> tuple[int, ...]:
        ndim = var.ndim if isinstance(var.type, TensorType) else 0
        return tuple(self.growth((var, axis)) or 0 for axis in range(ndim))

    def shape(self, var: Variable) -> tuple[int, ...]:
        old = self.evaluator.shape(var) if var.ndim else ()
        return tuple(n + gain for n, gain in zip(old, self.gains(var), strict=True))

    def length(self, dim: str) -> int:
        return self.snapshot.lengths[dim] + (self.growth((dim, 0)) or 0)

    def stand_in(self, var: Variable, value: Any = 0) -> Variable:
        """Return a new input in the new shape of `var`."""
        new = pt.tensor(var.name, dtype=var.dtype, shape=self.shape(var))
        self.evaluator.known[new] = np.array(np.broadcast_to(value, self.shape(var)), var.dtype)
        return new

    def past(self, var: Variable) -> Variable:
        """Return the old variable, in terms of the new latents."""
        for x in self._latents - self._past.keys():
            old = tuple(map(slice, self.evaluator.shape(x)))
            self._past[x] = self.new(x)[old] if any(self.gains(x)) else x
        return self.evaluator.rebuild([var], self._past)[0]

    def new(self, var: Variable) -> Variable:
        if var not in self.pairs:
            if var.owner is None:
                self.pairs[var] = self._root(var)
            else:
                self.pairs.update(zip(var.owner.outputs, self._outputs(var.owner), strict=True))
        return self.pairs[var]

    def _root(self, var: Variable) -> Variable:
        snapshot = self.snapshot
        if var in self.replaced:
            return self.replaced[var]
        if not self._keep_past and var in snapshot.sizes:
            return constant_like(var, self.length(snapshot.sizes[var]))
        if not self._keep_past and var in self.evaluator.shapes_of:
            measured, axes = self.evaluator.shapes_of[var]
            return constant_like(var, self.shape(measured)[axes])
        if not any(self.gains(var)):
            return var
        if var in self._latents:
            return self.stand_in(var)
        if var in snapshot.data.values():
            part = "future values" if self._keep_past else "values"
            where = "`data`" if self._keep_past else "the data set"
            raise CannotResize(f"the pm.Data '{var.name}'. Give its {part} in {where}.")
        if var.name in snapshot.free:
            raise CannotResize(
                f"'{var.name}', which has a value at each place of the axis that changes, and is "
                "not integrated out. If it is Normal, name it in `latents`."
            )
        raise CannotResize(
            f"a plain array of shape {self.evaluator.shape(var)}. Wrap that in pm.Data, so that "
            "it can be given other values."
        )

    def _input(self, node: Apply, var: Variable) -> Variable:
        growing = {(var, axis) for axis, gain in enumerate(self.gains(var)) if gain}
        if self._keep_past and growing and not growing & self._readable[node]:
            return self.past(var)
        if self._keep_past and not growing <= self._readable[node]:
            raise _unsupported(node)
        return self.new(var)

    def _outputs(self, node: Apply) -> list[Variable]:
        grown = [x for x in node.outputs if any(self.gains(x))]
        if not grown:
            if self._keep_past:
                return [self.past(x) for x in node.outputs]
            inputs = [self.new(x) for x in node.inputs]
            same = all(x is y for x, y in zip(inputs, node.inputs, strict=True))
            if same or type(node.op).__name__ != "SpecifyShape":
                return list((node if same else node.op.make_node(*inputs)).outputs)
            return inputs[:1]
        try:
            outputs = self._grown(node, grown[-1])
            fits = all(self.evaluator.shape(outputs[x.index]) == self.shape(x) for x in grown)
        except IndexError:
            raise CannotResize(
                "an index that runs past the end of what it indexes. Raise `steps`, or correct the "
                "index in `data`."
            ) from None
        except (ValueError, TypeError, AssertionError) as error:
            raise error if isinstance(error, ModelError) else _unsupported(node) from None
        if not fits:
            raise _unsupported(node)
        return outputs

    def _grown(self, node: Apply, out: Variable) -> list[Variable]:
        op, name, shape = node.op, type(node.op).__name__, self.shape(out)

        def new(var: Variable) -> Any:
            return self._input(node, var)

        def plus(count: Variable, gain: int) -> Variable:
            return constant_like(count, self.evaluator.value(count) + gain)

        if isinstance(op, RandomVariable):
            size = shape[: len(shape) - op.ndim_supp]
            return list(op.make_node(node.inputs[0], size, *map(new, op.dist_params(node))).outputs)
        if is_random(node):
            return self._symbolic(node, out)
        if name == "Alloc" or isinstance(getattr(op, "scalar_op", None), ps.Second):
            return [pt.broadcast_to(new(node.inputs[name != "Alloc"]), shape)]
        if name == "AllocEmpty":
            return [op(*shape)]
        if name in RESHAPES and name != "Repeat":
            return [new(node.inputs[0]).reshape(shape)]
        if name == "SpecifyShape":
            return [new(node.inputs[0])]
        if name == "ARange":
            start, _, step = map(new, node.inputs)
            return [(start + step * pt.arange(shape[0])).astype(out.dtype)]
        if name in ("Subtensor", "AdvancedSubtensor"):
            return [self._indexed(node, out)]
        if isinstance(op, Scan):
            gain, counts = self.gains(out)[0], [node.inputs[0], *op.outer_nitsot(node.inputs)]
            first = len(node.inputs) - op.info.n_non_seqs
            inputs = [
                plus(x, gain) if x in counts and i < first else new(x)
                for i, x in enumerate(node.inputs)
            ]
            return list(op.make_node(*inputs).outputs)
        return list(op.make_node(*map(new, node.inputs)).outputs)

    def _indexed(self, node: Apply, out: Variable) -> Variable:
        x = self._input(node, node.inputs[0])
        indices = list(indices_of(node, lambda index: self._input(node, index)))
        values = indices_of(node, self.evaluator.value)
        cuts = [i for i, index in enumerate(values) if isinstance(index, slice)]
        for axis, i in enumerate(cuts):
            axis = axis if len(cuts) == len(values) or type(node.op).__name__ == "Subtensor" else i
            cut, gain = values[i], self.gains(out)[axis] if axis < out.ndim else 0
            if gain and cut.stop is not None and cut.stop >= 0 and cut.step in (None, 1):
                indices[i] = slice(cut.start, (cut.start or 0) + self.shape(out)[axis])
        return x[tuple(indices)]

    def _symbolic(self, node: Apply, out: Variable) -> list[Variable]:
        """The op's inner graph has the old shapes, so the node only carries its parameters."""
        op, shape, inputs = node.op, self.shape(out), [self._input(node, x) for x in node.inputs]
        if isinstance(op, _BY_PARAMETERS):
            steps, time = (3, -1) if isinstance(op, AutoRegressiveRV) else (len(inputs) - 1, -2)
            if sum(map(bool, self.gains(out))) > bool(self.gains(out)[time]):
                raise _unsupported(node)
            count = self.evaluator.value(node.inputs[steps]) + self.gains(out)[time]
            inputs[steps] = pt.constant(count, dtype="int64")
        outputs = [x.type.clone(shape=shape)() if x is out else x.type() for x in node.outputs]
        Apply(op, inputs, outputs)
        self.evaluator.known[outputs[out.index]] = np.zeros(shape, out.dtype)
        if not isinstance(op, _BY_PARAMETERS):
            proper = change_dist_size(outputs[out.index], shape[: len(shape) - op.ndim_supp])
            outputs[out.index] = self.evaluator.rebuild([proper], {x: x for x in inputs})[0]
        return outputs

    def resized(self, coords: Mapping[str, Any], **changes: Any) -> Snapshot:
        """Return the snapshot with its new free variables and dims, and these other changes."""
        snapshot, free = self.snapshot, dict(self.snapshot.free)
        for name in free.keys() & self.graphs.keys():
            x = free[name]
            free[name] = x._replace(
                placeholder=self.new(x.placeholder), dist=self.new(self.graphs[name])
            )
        lengths = {dim: self.length(dim) for dim in snapshot.lengths}
        stale = {dim: None for dim in lengths if lengths[dim] != snapshot.lengths[dim]}
        return replace(
            snapshot,
            free=free,
            coords=snapshot.coords | stale | dict(coords),
            lengths=lengths,
            evaluator=self.evaluator,
            **changes,
        )


def _unsupported(node: Apply) -> CannotResize:
    return CannotResize(
        f"the operation {node.op}, whose result has no clear continuation in time. Use slices that "
        "run to the end, or an index held in pm.Data."
    )
