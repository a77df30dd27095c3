"""Which variables are latents, if the Kalman filter can take none or not all.

Beyond the series of `latents.selection`, these are the loops, the Gaussian processes, what a
Potential smooths, and whatever lies between any of those and the data.
"""

import math
from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np
import pymc as pm
from pytensor.graph import Apply, Variable
from pytensor.graph.traversal import ancestors, toposort
from pytensor.scan.op import Scan
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.math import Dot

from ..latents import distribution_rules
from ..latents.index_ops import core_op
from ..latents.selection import candidates, is_series, normal_gaps, read_by_index
from ..model.snapshot import Snapshot
from .loops import Loops

#: A Gaussian vector with fewer elements is a few effects, and no curve.
_SHORTEST_CURVE = 5
#: A basis is long enough for its curve if the last sd is below about this share of the first.
_FALL = 0.1


def _size(snapshot: Snapshot, name: str) -> int:
    return math.prod(snapshot.shape(name))


def _recursion_lengths(snapshot: Snapshot, nodes: list[Apply]) -> Iterator[int]:
    """Yield the number of steps of each scan and each cumulative sum or product."""
    for node in nodes:
        if isinstance(node.op, Scan):
            yield int(snapshot.evaluator.value(node.inputs[0]))
        elif isinstance(node.op, CumOp):
            yield snapshot.evaluator.shape(node.inputs[0])[node.op.axis or 0]


def _stepped_through(snapshot: Snapshot, nodes: list[Apply], curves: set[str]) -> Iterator[str]:
    """Yield the vectors of which a recursion reads an element at each step, in any way."""
    for node in nodes:
        for length in _recursion_lengths(snapshot, [node]):
            steps = node.inputs
            if isinstance(node.op, Scan):
                whole = [x for x, _ in read_by_index(snapshot, node)]
                steps = [*node.op.outer_seqs(node.inputs), *whole]
            for name in curves.intersection(set().union(*map(snapshot.reads, steps))):
                if {length - 1, length, length + 1}.intersection(snapshot.shape(name)):
                    yield name


def _has_spectrum(snapshot: Snapshot, name: str, weights: Variable) -> bool:
    """Return whether each of some weights has an sd of its own, as in a basis for a curve.

    A few hyperparameters give those sds. If they are fixed, they fall off by orders of magnitude.
    """
    evaluator = snapshot.evaluator
    size = math.prod(evaluator.shape(weights))
    for x in ancestors([weights, *snapshot.free[name].dist.owner.inputs]):
        scales = snapshot.reads(x)
        is_real = str(getattr(x.type, "dtype", "")).startswith("float")
        if name in scales or not is_real or math.prod(evaluator.shape(x)) != size:
            continue
        if scales and sum(_size(snapshot, y) for y in scales) < _SHORTEST_CURVE:
            return True
        values = np.asarray(evaluator.value(x))
        if not scales and 0 <= values.min() < _FALL * values.max():
            return True
    return False


def _gaussian_processes(snapshot: Snapshot, nodes: list[Apply], curves: set[str]) -> Iterator[str]:
    """Yield the vectors that a covariance, its root or a basis with a spectrum makes a curve of."""
    for name in curves:
        is_vector = isinstance(snapshot.free[name].dist.owner.op, pm.MvNormal)
        if is_vector and snapshot.shape(name)[-1] >= _SHORTEST_CURVE:
            yield name
    for node in nodes:
        if not isinstance(core_op(node), Dot):
            continue
        for weights, matrix in (node.inputs, node.inputs[::-1]):
            rows, columns = snapshot.evaluator.shape(matrix)[-2:]
            if min(rows, columns) < _SHORTEST_CURVE:
                continue
            for name in curves & snapshot.reads(weights) - snapshot.reads(matrix):
                if rows == columns or _has_spectrum(snapshot, name, weights):
                    yield name


def with_links(snapshot: Snapshot, latents: Collection[str]) -> list[str]:
    """Return the latents in order, with the continuous variables between them and the data."""
    matters = snapshot.ancestors(snapshot.conditions)
    found: list[str] = []
    for name, x in snapshot.free.items():
        is_link = name in matters and not snapshot.reads(x.dist).isdisjoint(found)
        if name in latents or (is_link and x.placeholder.dtype.startswith("float")):
            found.append(name)
    return found


def general_latents(snapshot: Snapshot) -> list[str]:
    """Return the default latents of the general form, or none if the model has no series."""
    graphs = [*snapshot.distributions, *snapshot.potentials.values()]
    nodes = list(toposort(graphs))
    gaussians = {
        name
        for name, x in snapshot.free.items()
        if isinstance(x.dist.owner.op, distribution_rules.STATIC) and not snapshot.is_imputed(name)
    }
    curves = {x for x in gaussians if _size(snapshot, x) >= _SHORTEST_CURVE}

    with_potentials = snapshot.deterministics | snapshot.potentials
    series, noise = candidates(replace(snapshot, deterministics=with_potentials))
    series.update(_stepped_through(snapshot, nodes, curves))
    series.update(_gaussian_processes(snapshot, nodes, curves))
    series |= curves & set().union(*map(snapshot.reads, snapshot.potentials.values()))
    looped = Loops(snapshot, gaussians).parts()
    whole = [x for x in series if is_series(snapshot.free[x].dist) or _size(snapshot, x) > 1]
    if not whole and not looped:
        return []

    # Noise has a value for each time or for each row of some data, and not just for each series.
    lengths = {*_recursion_lengths(snapshot, nodes), *(max(snapshot.shape(x)) for x in whole)}
    lengths |= {n + 1 for n in lengths}
    rows = {x.data.size for x in snapshot.observed.values()}
    noise = {x for x in noise if lengths & {*snapshot.shape(x)} or _size(snapshot, x) in rows}
    series |= {name for name, x in snapshot.free.items() if x.hints.is_latent}
    return with_links(snapshot, series | looped | noise | normal_gaps(snapshot))
