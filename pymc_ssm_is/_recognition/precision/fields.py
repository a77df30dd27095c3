"""Rules for spatial fields and zero sums, which keep the precision matrix sparse.

A field is a set of flat shocks with a `Penalty`. Each density is that of PyMC, up to a constant.
"""

from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable
from scipy import sparse

from ..._arrays import Array, Ints
from ..latents.forms import Coefficients, Form
from ..latents.network import Penalty
from ..latents.tracer import Tracer

FIELDS = (pm.CAR, pm.ICAR)


class _Edges(NamedTuple):
    """The pairs of neighbours, each once."""

    first: Ints
    second: Ints
    weight: Array

    def differences(self, field: Form) -> Form:
        """Return the difference of a field along each edge."""
        return field.take(self.first) + field.take(self.second).negated()


def _adjacency(tracer: Tracer, var: Variable, matrix: Variable) -> sparse.csr_array:
    """Return a field's matrix of neighbours, or decline a field that is no plain vector."""
    if tracer.varies(matrix) or len(tracer.evaluator.shape(var)) != 1:
        raise tracer.decline(
            var, "it must be one vector, with a matrix of neighbours that is data."
        )
    neighbours = sparse.csr_array(tracer.evaluator.value(matrix), dtype=float)
    if (neighbours != neighbours.T).nnz or neighbours.min() < 0:
        raise tracer.decline(var, "its matrix of neighbours must be symmetric and not negative.")
    return neighbours


def _edges(neighbours: sparse.csr_array) -> _Edges:
    below = sparse.tril(neighbours, -1, format="coo")
    return _Edges(below.row.astype(np.int64), below.col.astype(np.int64), below.data)


def _running_totals(tracer: Tracer, var: Variable, values: Form) -> Ints:
    """Return nodes that hold the cumulative sums of some values, along the first axis.

    As coordinates they make both the total and each value a form of at most two terms.
    """
    nodes = tracer.network.chain(values.shape, tracer.owner(var))
    tracer.network.define(nodes, values)
    tracer.network.define(nodes[1:], Form.of(nodes[:-1]))
    return nodes


def _penalise(
    tracer: Tracer,
    rows: Form,
    weights: Array,
    factor: Variable,
    log_constant: Variable | float = 0.0,
) -> None:
    """Add a penalty whose weights are known numbers times one scalar."""
    by_row = tracer.network.multiply(Coefficients.known(weights), tracer.coefficients(factor))
    tracer.network.penalties.append(Penalty(rows, by_row, pt.as_tensor(log_constant)))


def proper_field(tracer: Tracer, var: Variable) -> Form | None:
    """Trace a CAR, whose precision tau (D - alpha W) is tau ((1 - alpha) D + alpha (D - W))."""
    if not isinstance(var.owner.op, pm.CAR):
        return None
    mean, matrix, alpha, tau, _ = var.owner.op.dist_params(var.owner)
    neighbours = _adjacency(tracer, var, matrix)
    degree = neighbours.sum(axis=0)
    if not degree.all() or neighbours.diagonal().any():
        raise tracer.decline(var, "each place needs a neighbour other than itself.")
    spectrum = np.linalg.eigvalsh(neighbours.toarray() / np.sqrt(np.outer(degree, degree)))
    log_determinant = degree.size * pt.log(tau) + pt.log1p(-alpha * spectrum).sum()
    log_constant = pt.switch(abs(alpha) < 1, 0.5 * log_determinant, -np.inf)

    field = Form.of(tracer.network.shocks(degree.shape, tracer.owner(var), flat=True))
    edges = _edges(neighbours)
    _penalise(tracer, field, degree, tau * (1 - alpha), log_constant)
    _penalise(tracer, edges.differences(field), edges.weight, tau * alpha)
    return tracer.form(mean) + field


def intrinsic_field(tracer: Tracer, var: Variable) -> Form | None:
    """Trace an ICAR. As in PyMC, its density has no factor that depends on `sigma`."""
    if not isinstance(var.owner.op, pm.ICAR):
        return None
    matrix, sigma, mean_sd = var.owner.op.dist_params(var.owner)
    edges = _edges(_adjacency(tracer, var, matrix))
    tracer.standard_deviation(sigma)
    (places,) = tracer.evaluator.shape(var)
    field = Form.of(tracer.network.shocks((places,), tracer.owner(var), flat=True))
    total = Form.of(_running_totals(tracer, var, field)[-1:])
    _penalise(tracer, edges.differences(field), edges.weight, sigma**-2.0)
    _penalise(tracer, total, np.array([places**-2.0]), mean_sd**-2.0, -pt.log(mean_sd))
    return field


def zero_sum(tracer: Tracer, var: Variable) -> Form | None:
    """Trace a ZeroSumNormal with one such axis, as independent normals less their mean."""
    op = var.owner.op
    if not isinstance(op, pm.ZeroSumNormal) or op.ndim_supp > 1:
        return None
    sigma, _ = op.dist_params(var.owner)
    network = tracer.network
    shape = tracer.evaluator.shape(var)
    shocks = Form.of(network.shocks(shape, tracer.owner(var)))
    values = network.scale(shocks, tracer.standard_deviation(sigma))
    totals = _running_totals(tracer, var, values.map(lambda x: np.moveaxis(x, -1, 0)))
    return values + Form.of(totals[-1, ..., None], Coefficients.known(-1 / shape[-1]))


RULES = (proper_field, intrinsic_field, zero_sum)
