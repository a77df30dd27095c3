"""Copy a model's graph with some axes longer or shorter, whether `dims` or `shape` set them."""

import math
from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np
import pandas as pd
import pytensor.scalar as ps
import pytensor.tensor as pt
from numpy.typing import ArrayLike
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
from .._processes.linear_gaussian_rv import LinearGaussianRV
from .._processes.markov import is_from_extras, is_markov, with_shape
from .._recognition.latents.selection import is_series
from .._recognition.model.snapshot import Snapshot
from .._types import Shape
from .axis_rules import RESHAPES, Axis, links_of

#: Processes that recognition reads from their parameters, without their inner graph.
_BY_PARAMETERS = (AutoRegressiveRV, LinearGaussianRV)
#: For each of the two, which input counts its steps, and which axis of its output is time.
_AR_PLACES, _STATE_PLACES = (3, -1), (-1, -2)
#: The input that counts the steps of a `DiscreteMarkovChain`.
_CHAIN_STEPS = 1


def _has_size(node: Apply) -> bool:
    """Return whether a node is random, with a size that PyMC can change. A CustomDist is not."""
    return is_random(node) and not isinstance(node.op, CustomSymbolicDistRV)


class CannotResize(Exception):
    """A part of the graph that cannot change its length. The message says which, and why."""


class Resizer:
    """Copies graphs to other lengths.

    Call `grow` for what is known to change, fill in `replaced`, and then ask for `new` graphs.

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
        """Find the links among the axes of these graphs, and of the latents' distributions."""
        self.snapshot = snapshot
        self.evaluator = snapshot.evaluator.copy()
        self._keep_past = keep_past
        self._latents = {snapshot.free[name].placeholder for name in latents}
        #: New variables for `pm.Data`.
        self.replaced: dict[Variable, Variable] = {}
        #: From each old variable to its new one.
        self.pairs: dict[Variable, Variable] = {}
        self._past: dict[Variable, Variable] = {}
        self._growth: dict[Axis, Fraction] = {}
        self._links: dict[Axis, list[tuple[Axis, Fraction]]] = defaultdict(list)
        #: The axes along which each node can take a longer input.
        self._readable: dict[Apply, set[Axis]] = {}

        flat: dict[Variable, Variable] = {}
        dists = [snapshot.free[name].dist for name in latents]
        dists = self.evaluator.flatten(dists, flat, self._stays_whole)
        series = [x for x in graphs.values() if keep_past and is_random(x.owner) and is_series(x)]
        self.evaluator.flatten(series, flat, self._stays_whole)  # observed ones, which go on too
        others = self.evaluator.flatten(list(graphs.values()), flat, _has_size)
        #: By name, the graphs to pass to `new`, with the distributions of the latents.
        self.graphs = dict(zip([*latents, *graphs], [*dists, *others], strict=True))
        self._link_nodes(list(self.graphs.values()))
        self._link_dims()
        self._link_twins(latents)

    def _stays_whole(self, node: Apply) -> bool:
        """Return whether a process keeps its Op. A forecast goes on with the scan of a `Markov`."""
        needs_its_density = is_markov(node.op) or is_from_extras(node.op)
        return isinstance(node.op, _BY_PARAMETERS) or (needs_its_density and not self._keep_past)

    def _link_nodes(self, roots: list[Variable]) -> None:
        """Link axes as the operations do, also in the tensors of which only a shape is read."""
        if not self._keep_past:
            shapes_of = self.evaluator.shapes_of
            measured = [shapes_of[x] for x in graph_inputs(roots) if x in shapes_of]
            roots += [var for var, _ in measured]
        for node in toposort(roots):
            links = links_of(node, self.evaluator)
            self._readable[node] = {link.source for link in links}
            for source, target, ratio, mutual in links:
                if target is not None:
                    self._link(source, target, ratio, mutual)

    def _link_dims(self) -> None:
        """Link the axes of named variables to their dims."""
        snapshot = self.snapshot
        named = [*snapshot.data.items(), *self.graphs.items()]
        named += [(name, x.placeholder) for name, x in snapshot.free.items()]
        for name, var in named:
            dims = snapshot.dims.get(name, ())
            for axis, (dim, n) in enumerate(zip(dims, self.evaluator.shape(var), strict=False)):
                if dim is not None and snapshot.lengths[dim] == n:
                    self._link((var, axis), (dim, 0))

    def _link_twins(self, latents: Collection[str]) -> None:
        """Link a distribution to what holds its values: a placeholder, or a `pm.Data`."""
        snapshot = self.snapshot
        for name, var in self.graphs.items():
            if name in latents:
                twin = snapshot.free[name].placeholder
            elif name in snapshot.observed and (source := snapshot.observed[name].source):
                twin = source.of(snapshot.data[source.name])
                self._link_nodes([twin])
            else:
                continue
            if self.evaluator.shape(twin) == self.evaluator.shape(var):
                for axis in range(var.ndim):
                    self._link((var, axis), (twin, axis))

    def _link(self, a: Axis, b: Axis, ratio: Fraction = Fraction(1), mutual: bool = True) -> None:
        self._links[a].append((b, ratio))
        if mutual and ratio:
            self._links[b].append((a, 1 / ratio))

    def growth(self, axis: Axis) -> int | None:
        """Return what an axis of a variable, or (dim, 0), gains. None if nothing has said."""
        return None if axis not in self._growth else math.ceil(self._growth[axis])

    def grow(self, axis: Axis, amount: int, coarser: Collection[Axis] = ()) -> bool:
        """Let an axis gain this much, with all that are linked to it. Return whether they can.

        The `coarser` axes may gain part of a step, as weeks do in ten days. That is rounded up.
        """
        found: dict[Axis, Fraction] = {}
        waiting = [(axis, Fraction(amount))]
        while waiting:
            axis, gain = waiting.pop()
            known = self._growth.get(axis, found.get(axis))
            if known is None:
                found[axis] = gain
                waiting += [(other, gain * ratio) for other, ratio in self._links[axis]]
            if known not in (None, gain):
                return False
        in_part = {axis for axis, gain in found.items() if gain.denominator != 1}
        if in_part and in_part.isdisjoint(coarser):
            return False
        self._growth |= found
        return True

    def gains(self, var: Variable) -> tuple[int, ...]:
        """Return what each axis of a variable gains."""
        ndim = var.ndim if isinstance(var.type, TensorType) else 0
        return tuple(self.growth((var, axis)) or 0 for axis in range(ndim))

    def shape(self, var: Variable) -> Shape:
        """Return the new shape of an old variable."""
        old = self.evaluator.shape(var) if var.ndim else ()
        return tuple(n + gain for n, gain in zip(old, self.gains(var), strict=True))

    def length(self, dim: str) -> int:
        return self.snapshot.lengths[dim] + (self.growth((dim, 0)) or 0)

    def stand_in(self, var: Variable, value: ArrayLike = 0) -> Variable:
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
        """Return a variable at its new length, or raise `CannotResize`."""
        if var not in self.pairs:
            if var.owner is None:
                self.pairs[var] = self._root(var)
            else:
                self.pairs.update(zip(var.owner.outputs, self._outputs(var.owner), strict=True))
        return self.pairs[var]

    def _root(self, var: Variable) -> Variable:
        """Return what takes the place of an input of the graph."""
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
        """Return an input for a node that grows: all of it, or its past if no more is read."""
        growing = {(var, axis) for axis, gain in enumerate(self.gains(var)) if gain}
        if self._keep_past and growing and not growing & self._readable[node]:
            return self.past(var)
        if self._keep_past and not growing <= self._readable[node]:
            raise _unsupported(node)
        return self.new(var)

    def _outputs(self, node: Apply) -> list[Variable]:
        """Return the new outputs of a node, and check that they have the shapes foreseen."""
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
        """Make a node anew, for an output that grows. Many hold their old shape as a constant."""
        op = node.op
        name = type(op).__name__
        shape = self.shape(out)

        def new(var: Variable) -> Variable:
            return self._input(node, var)

        def plus(count: Variable, gain: int) -> Variable:
            return constant_like(count, self.evaluator.value(count) + gain)

        if isinstance(op, RandomVariable):
            size = shape[: len(shape) - op.ndim_supp]
            return list(op.make_node(node.inputs[0], size, *map(new, op.dist_params(node))).outputs)
        if is_markov(op):
            return list(with_shape(node, [*map(new, node.inputs)], shape).outputs)
        if is_random(node):
            return self._symbolic(node, out)
        if name == "Alloc":
            return [pt.broadcast_to(new(node.inputs[0]), shape)]
        if isinstance(getattr(op, "scalar_op", None), ps.Second):
            return [pt.broadcast_to(new(node.inputs[-1]), shape)]
        if name == "Eye":
            return [op(*shape, node.inputs[-1])]
        if name == "AllocEmpty":
            return [op(*shape)]
        if name in RESHAPES and self._is_rounded(node.inputs[0]) and not self._is_rounded(out):
            return [self._cut(node, out)]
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
            gain, *_ = self.gains(out)
            counts = [node.inputs[0], *op.outer_nitsot(node.inputs)]  # of steps
            first = len(node.inputs) - op.info.n_non_seqs
            inputs = [
                plus(x, gain) if x in counts and i < first else new(x)
                for i, x in enumerate(node.inputs)
            ]
            return list(op.make_node(*inputs).outputs)
        return list(op.make_node(*map(new, node.inputs)).outputs)

    def _is_rounded(self, var: Variable) -> bool:
        """Return whether a variable gains more than is needed, to make up a whole step."""
        return any(self._growth.get((var, i), 0) % 1 for i in range(var.ndim))

    def _cut(self, node: Apply, out: Variable) -> Variable:
        """Spread coarse steps over fine ones anew, and cut the last short."""
        x, *others = node.inputs
        shape = self.shape(out)
        if type(node.op).__name__ == "Repeat":
            whole = node.op(self._input(node, x), *others)
        else:
            lengths = zip(shape, self.gains(out), strict=True)
            whole = self._input(node, x).reshape([-1 if gain else n for n, gain in lengths])
        return whole[tuple(map(slice, shape))]

    def _indexed(self, node: Apply, out: Variable) -> Variable:
        """Index anew, with the fixed end of a slice moved on as far as the output grows."""
        x = self._input(node, node.inputs[0])
        indices = list(indices_of(node, lambda index: self._input(node, index)))
        values = indices_of(node, self.evaluator.value)
        cuts = [i for i, index in enumerate(values) if isinstance(index, slice)]
        has_arrays = len(cuts) < len(values) and type(node.op).__name__ != "Subtensor"
        for number, i in enumerate(cuts):
            axis = i if has_arrays else number  # a scalar index leaves no axis in the output
            cut = values[i]
            gain = self.gains(out)[axis] if axis < out.ndim else 0
            if gain and cut.stop is not None and cut.stop >= 0 and cut.step in (None, 1):
                indices[i] = slice(cut.start, (cut.start or 0) + self.shape(out)[axis])
        return x[tuple(indices)]

    def _symbolic(self, node: Apply, out: Variable) -> list[Variable]:
        """Make a symbolic random variable anew.

        The Op's inner graph has the old shapes, so the new node only carries its parameters.
        """
        op = node.op
        shape = self.shape(out)
        inputs = [self._input(node, x) for x in node.inputs]
        if isinstance(op, _BY_PARAMETERS):
            steps, time = _AR_PLACES if isinstance(op, AutoRegressiveRV) else _STATE_PLACES
            gains = list(self.gains(out))
            gain = gains.pop(time)
            if any(gains):
                raise _unsupported(node)
            count = self.evaluator.value(node.inputs[steps]) + gain
            inputs[steps] = pt.constant(count, dtype="int64")
        if is_from_extras(op):
            inputs[_CHAIN_STEPS] = pt.constant(shape[-1] - op.n_lags, dtype="int64")
        outputs = [x.type.clone(shape=shape)() if x is out else x.type() for x in node.outputs]
        Apply(op, inputs, outputs)
        self.evaluator.known[outputs[out.index]] = np.zeros(shape, out.dtype)
        if not isinstance(op, _BY_PARAMETERS):
            proper = change_dist_size(outputs[out.index], shape[: len(shape) - op.ndim_supp])
            outputs[out.index] = self.evaluator.rebuild([proper], {x: x for x in inputs})[0]
        return outputs

    def resized(self, coords: Mapping[str, pd.Index], **changes: Any) -> Snapshot:
        """Return the snapshot with its new free variables and dims, and these other changes."""
        snapshot = self.snapshot
        free = dict(snapshot.free)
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
