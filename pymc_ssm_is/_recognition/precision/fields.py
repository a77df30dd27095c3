"""Rules for spatial fields and zero sums, which keep the precision matrix sparse.

A field is a set of flat shocks with a `Penalty`. Unlike PyMC's, these densities integrate to 1, so
that a likelihood has all its constants.
"""

import math
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable
from scipy import sparse
from scipy.sparse.csgraph import connected_components, laplacian
from scipy.sparse.linalg import splu

from ..._arrays import Array, Ints
from ..._kernels.numerics.special import LOG_2PI
from ..latents.affine_maps import AffineMap, Coefficients
from ..latents.network import Penalty
from ..latents.tracer import Tracer
from ..model.snapshot import Snapshot

FIELDS = (pm.CAR, pm.ICAR)


def is_field(dist: Variable) -> bool:
    return isinstance(dist.owner.op, FIELDS)


class _Edges(NamedTuple):
    """The pairs of neighbours, each once."""

    first: Ints
    second: Ints
    weight: Array

    def differences(self, field: AffineMap) -> AffineMap:
        """Return the difference along each edge, of fields that have their places last."""
        first, second = self._ends(field)
        return first + second.negated()

    def sums(self, field: AffineMap) -> AffineMap:
        first, second = self._ends(field)
        return first + second

    def _ends(self, field: AffineMap) -> tuple[AffineMap, AffineMap]:
        return field.map(lambda x: x[..., self.first]), field.map(lambda x: x[..., self.second])


def _adjacency(tracer: Tracer, var: Variable, matrix: Variable) -> sparse.csr_array:
    """Return a field's matrix of neighbours, or refuse one that is not plain data."""
    *batch, rows, columns = tracer.evaluator.shape(matrix)
    if tracer.varies(matrix) or np.prod(batch) != 1:
        raise tracer.refuse(var, "it needs one matrix of neighbours, which is data.")
    values = tracer.evaluator.value(matrix).reshape(rows, columns)
    neighbours = sparse.csr_array(values, dtype=float)
    if (neighbours != neighbours.T).nnz or neighbours.min() < 0:
        raise tracer.refuse(var, "its matrix of neighbours must be symmetric and not negative.")
    return neighbours


def _edges(neighbours: sparse.csr_array) -> _Edges:
    below = sparse.tril(neighbours, -1, format="coo")
    return _Edges(below.row.astype(np.int64), below.col.astype(np.int64), below.data)


def _running_totals(tracer: Tracer, var: Variable, values: AffineMap) -> Ints:
    """Return nodes that hold the cumulative sums of some values, along the first axis.

    As coordinates they make both the total and each value an affine map of at most two terms.
    """
    (nodes,) = tracer.network.chain((1, *values.shape), tracer.owner(var))  # all at one time
    tracer.network.define(nodes, values)
    tracer.network.define(nodes[1:], AffineMap.of(nodes[:-1]))
    return nodes


def _weighted(tracer: Tracer, rows: AffineMap, weights: Array, root: Variable) -> AffineMap:
    """Return rows whose squares are weighted by known numbers, and by the square of a scalar."""
    scale = tracer.network.multiply(Coefficients.known(np.sqrt(weights)), tracer.coefficients(root))
    return tracer.network.scale(rows, scale)


def proper_field(tracer: Tracer, var: Variable) -> AffineMap | None:
    """Trace a CAR. Its precision tau (D - alpha W) is a mixture of tau (D - W) and tau (D + W)."""
    if not isinstance(var.owner.op, pm.CAR):
        return None
    mean, matrix, alpha, tau, _ = var.owner.op.dist_params(var.owner)
    neighbours = _adjacency(tracer, var, matrix)
    shape = tracer.evaluator.shape(var)
    if any(np.prod(tracer.evaluator.shape(x)) != 1 for x in (alpha, tau)):
        raise tracer.refuse(var, "all its places must share one alpha and one tau.")
    alpha, tau = alpha.sum(), tau.sum()
    degree = neighbours.sum(axis=0)
    if not degree.all() or neighbours.diagonal().any():
        raise tracer.refuse(var, "each place needs a neighbour other than itself.")
    spectrum = np.linalg.eigvalsh(neighbours.toarray() / np.sqrt(np.outer(degree, degree)))
    log_determinant = degree.size * pt.log(tau) + pt.log1p(-alpha * spectrum).sum()
    log_determinant += np.log(degree).sum() - degree.size * LOG_2PI
    log_constant = pt.switch(abs(alpha) < 1, 0.5 * math.prod(shape[:-1]) * log_determinant, -np.inf)

    field = AffineMap.of(tracer.network.shocks(shape, tracer.owner(var), flat=True))
    edges = _edges(neighbours)
    rows = [
        _weighted(tracer, edges.differences(field), edges.weight, pt.sqrt(tau * (1 + alpha) / 2)),
        _weighted(tracer, edges.sums(field), edges.weight, pt.sqrt(tau * (1 - alpha) / 2)),
    ]
    tracer.network.penalties.append(Penalty(AffineMap.joined(rows), log_constant, pt.constant(0.0)))
    return tracer.affine(mean) + field


def _log_spanning_trees(neighbours: sparse.csr_array) -> float:
    """Return the log determinant of D - W without its last row and column, or 0 if it is 0."""
    if connected_components(neighbours)[0] > 1 or neighbours.shape[0] < 2:
        return 0.0  # the level of an island has a flat prior
    minor = sparse.csc_matrix(laplacian(neighbours))[:-1, :-1]
    return float(np.log(abs(splu(minor).U.diagonal())).sum())


def intrinsic_field(tracer: Tracer, var: Variable) -> AffineMap | None:
    """Trace an ICAR. PyMC's density lacks the power of `sigma` that would normalise it."""
    if not isinstance(var.owner.op, pm.ICAR):
        return None
    matrix, sigma, mean_sd = var.owner.op.dist_params(var.owner)
    neighbours = _adjacency(tracer, var, matrix)
    edges = _edges(neighbours)
    tracer.standard_deviation(sigma)
    *batch, places = tracer.evaluator.shape(var)
    if batch:  # for which PyMC's density is not that of several fields
        raise tracer.refuse(var, "it must be one vector.")
    field = AffineMap.of(tracer.network.shocks((places,), tracer.owner(var), flat=True))
    total = AffineMap.of(_running_totals(tracer, var, field)[-1:])
    rows = [
        _weighted(tracer, edges.differences(field), edges.weight, 1 / sigma),
        _weighted(tracer, total, np.array([places**-2.0]), 1 / mean_sd),
    ]
    log_excess = (places - connected_components(neighbours)[0]) * pt.log(sigma)
    known = 0.5 * (_log_spanning_trees(neighbours) - places * LOG_2PI)
    log_constant = known - pt.log(mean_sd) - log_excess
    tracer.network.penalties.append(Penalty(AffineMap.joined(rows), log_constant, log_excess))
    return field


def missing_constant(snapshot: Snapshot, name: str, is_traced: bool) -> float | None:
    """Return what the log density of a field lacks to integrate to 1, or None if no number does.

    That density is PyMC's, or if the field `is_traced` ours with its `log_prior_factor`.
    """
    node, value = snapshot.free[name].dist.owner, snapshot.evaluator.value
    *batch, places = snapshot.shape(name)
    if isinstance(node.op, pm.CAR):
        degree = value(node.op.dist_params(node)[1]).reshape(places, places).sum(axis=0)
        return (
            0.0 if is_traced else 0.5 * math.prod(batch) * float(np.sum(np.log(degree) - LOG_2PI))
        )
    matrix, sigma, _ = node.op.dist_params(node)
    neighbours = sparse.csr_array(value(matrix).reshape(places, places), dtype=float)
    if snapshot.reads(sigma) or batch or connected_components(neighbours)[0] > 1:
        return None
    known = 0.5 * (_log_spanning_trees(neighbours) - (places - 1) * LOG_2PI) + math.log(places)
    return (0.0 if is_traced else known) - (places - 1) * math.log(value(sigma).item())


def zero_sum(tracer: Tracer, var: Variable) -> AffineMap | None:
    """Trace a ZeroSumNormal with one such axis, as independent normals less their mean."""
    op = var.owner.op
    if not isinstance(op, pm.ZeroSumNormal) or op.ndim_supp > 1:
        return None
    sigma, _ = op.dist_params(var.owner)
    network = tracer.network
    shape = tracer.evaluator.shape(var)
    shocks = AffineMap.of(network.shocks(shape, tracer.owner(var)))
    values = network.scale(shocks, tracer.standard_deviation(sigma))
    totals = _running_totals(tracer, var, values.map(lambda x: np.moveaxis(x, -1, 0)))
    return values + AffineMap.of(totals[-1, ..., None], Coefficients.known(-1 / shape[-1]))


RULES = (proper_field, intrinsic_field, zero_sum)
