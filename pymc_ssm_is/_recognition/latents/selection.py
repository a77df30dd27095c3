"""Which free variables are latents when the user names none."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import pymc as pm
import pytensor.scalar as ps
from pytensor.graph import Apply, Variable
from pytensor.graph.traversal import ancestors, toposort
from pytensor.scan.op import Scan
from pytensor.tensor import TensorType
from pytensor.tensor.extra_ops import CumOp

from ..._errors import NotMarginalised
from ..._graph.evaluator import RANDOM
from ..model.snapshot import Snapshot
from . import distribution_rules, linear_rules
from .affine_maps import AffineMap
from .index_ops import indexing_inputs, movement
from .tracer import Tracer, scalar_op


def _is_recursion(node: Apply) -> bool:
    return isinstance(node.op, Scan) or (isinstance(node.op, CumOp) and node.op.mode == "add")


def is_series(dist: Variable) -> bool:
    """Return whether a distribution is a time series of its own, Gaussian or not."""
    op = dist.owner.op
    if distribution_rules.is_written_out(op):
        nodes = toposort(op.inner_outputs)
        return any(_is_recursion(x) or isinstance(x.op, distribution_rules.SERIES) for x in nodes)
    return isinstance(op, (*distribution_rules.SERIES, pm.GARCH11, pm.EulerMaruyama))


def draws_a_path(snapshot: Snapshot, dist: Variable) -> bool:
    """Do the same for a distribution that may have been written out as its graph."""
    nodes = [x for x in toposort([dist]) if RANDOM in snapshot.evaluator.roots(x.outputs[-1])]
    return any(_is_recursion(x) or is_series(x.outputs[-1]) for x in nodes)


def read_by_index(snapshot: Snapshot, scan: Apply) -> Iterator[tuple[Variable, int]]:
    """Yield what a scan takes whole and reads an element of at each step, with its axis of time."""
    op = scan.op
    steps = int(snapshot.evaluator.value(scan.inputs[0]))
    sequences = set(op.inner_seqs(op.inner_inputs))
    indexed: set[Variable] = set()
    for node in toposort(op.inner_outputs):
        if not sequences.isdisjoint(ancestors(indexing_inputs(node.outputs[0]))):
            indexed.update(ancestors(node.inputs[:1]))
    pairs = zip(op.inner_non_seqs(op.inner_inputs), op.outer_non_seqs(scan.inputs), strict=True)
    for outer in (outer for inner, outer in pairs if inner in indexed):
        shape = snapshot.evaluator.shape(outer)
        # A recursion may begin some lags after the first time.
        yield from ((outer, i) for i, n in enumerate(shape) if steps - 1 <= n < 2 * steps)


class _Search:
    """Finds the Normal variables from which a user has built a time series by hand."""

    def __init__(self, snapshot: Snapshot) -> None:
        """List the Normal variables, and the nodes that read each variable."""
        self.snapshot = snapshot
        self.shape = snapshot.evaluator.shape
        self.normals = {
            name
            for name, x in snapshot.free.items()
            if isinstance(x.dist.owner.op, distribution_rules.STATIC)
            and not snapshot.is_imputed(name)
        }
        self.nodes = list(toposort([*snapshot.distributions, *snapshot.deterministics.values()]))
        self.clients = defaultdict(list)
        for node in self.nodes:
            for x in node.inputs:
                self.clients[x].append(node)

    def maps(self, var: Variable) -> Iterator[tuple[str, AffineMap]]:
        """Yield each Normal variable in which `var` is affine, and `var` as a map of it alone."""
        for name in self.normals & self.snapshot.reads(var):
            tracer = Tracer(self.snapshot, [], linear_rules.RULES)
            own = tracer.network.shocks(self.snapshot.shape(name), name)
            tracer.bind(self.snapshot.free[name].placeholder, AffineMap.of(own), name)
            try:
                affine = tracer.affine(var)
            except NotMarginalised:
                continue
            yield name, affine.select((affine.variable > 0) & (affine.variable <= own.size))

    def once_each(self, var: Variable, axis: int) -> set[str]:
        """Return the Normal variables whose elements each enter `var` at one time only."""
        found = set()
        for name, affine in self.maps(var):
            times = np.unravel_index(affine.element, affine.shape)[axis]
            pairs = np.unique(np.stack([affine.variable, times]), axis=1)
            _, count = pairs.shape
            if count and count == np.unique(affine.variable).size:
                found.add(name)
        return found

    def _addends(self, var: Variable) -> list[Variable]:
        if isinstance(scalar_op(var), ps.Add):
            return [x for part in var.owner.inputs for x in self._addends(part)]
        return [var]

    def _normals_in(self, variables: list[Variable]) -> set[str]:
        return {name for x in variables for name, _ in self.maps(x)}

    def added_start(self, walk: Variable, series: int) -> set[str]:
        """Return the first Normal variable that is added to a walk, with one value per series."""
        for node in self.clients[walk]:
            out = node.outputs[0]
            if isinstance(scalar_op(out), ps.Add):
                beside = [x for x in node.inputs if x is not walk]
                others = [x for part in beside for x in self._addends(part)]
                fitting = [x for x in others if np.prod(self.shape(x)) in (1, series)]
                if found := self._normals_in(fitting):
                    return found
            elif (moved := movement(out, self.snapshot.evaluator)) is not None:
                joined = [x for x in moved.sources if x is not walk]
                if found := self._normals_in(joined):
                    return found
            elif not isinstance(scalar_op(out), ps.Mul | ps.TrueDiv):
                continue
            if found := self.added_start(out, series):
                return found
        return set()

    def parts_of(self, node: Apply) -> set[str]:
        """Return the shocks and the start of a cumsum or a scan."""
        if isinstance(node.op, Scan):
            timed = (node.op.outer_seqs, node.op.outer_mitsot, node.op.outer_sitsot)
            inputs = [x for kind in timed for x in kind(node.inputs)]
            read = [(x, 0) for x in inputs if isinstance(x.type, TensorType)]
            read += read_by_index(self.snapshot, node)
            return set().union(*(self.once_each(x, axis) for x, axis in read))
        (steps,) = node.inputs
        shape = self.shape(steps)
        axis = node.op.axis
        parts = self.once_each(steps, axis)
        series = int(np.prod(shape)) // max(shape[axis], 1)
        # A part with one value per series is a start, unless the series is too short to tell.
        has_start = shape[axis] > 2 and any(
            np.prod(self.snapshot.shape(x)) <= series for x in parts
        )
        of_series = any(map(_is_recursion, toposort(node.inputs))) or any(
            is_series(self.snapshot.free[x].dist) for x in self.snapshot.reads(steps)
        )
        if has_start or not (parts or of_series):
            return parts
        return parts | self.added_start(node.outputs[0], series)


def candidates(snapshot: Snapshot) -> tuple[set[str], set[str]]:
    """Return the time series with their shocks and starts, and what may be white noise."""
    search = _Search(snapshot)
    series = {name for name, x in snapshot.free.items() if is_series(x.dist)}
    recursions = [node for node in search.nodes if _is_recursion(node)]
    series = series.union(*map(search.parts_of, recursions))

    # Noise has an axis as long as a series, with or without its start, or as some data.
    lengths = {n for name in series for n in snapshot.shape(name)}
    lengths |= {n + 1 for n in lengths}
    for name, x in snapshot.observed.items():
        lengths.update(x.data.shape)
        whole = snapshot.deterministics.get(name.removesuffix("_observed"))
        if whole is not None:
            lengths.update(search.shape(whole))
    noise = {
        name
        for name in search.normals - series
        if not isinstance(snapshot.free[name].dist.owner.op, pm.Flat)
        and lengths.intersection(snapshot.shape(name)) - {1}
    }
    return series, noise


def normal_gaps(snapshot: Snapshot) -> set[str]:
    """Return the gaps of Normal data that other data depend on, as those of a covariate."""
    read = snapshot.ancestors(x.dist for x in snapshot.observed.values())
    gaps = filter(snapshot.is_imputed, read)
    return {name for name in gaps if isinstance(snapshot.free[name].dist.owner.op, pm.Normal)}
