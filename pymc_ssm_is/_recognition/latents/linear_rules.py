"""Rules for linear operations: sums, products with other variables, indexing, dot and cumsum."""

from functools import reduce
from operator import add

import numpy as np
import pytensor.scalar as ps
from pytensor.compile.builders import OpFromGraph
from pytensor.graph import Variable
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.math import Dot, Sum

from ..._graph.evaluator import is_random
from .affine_maps import AffineMap
from .index_ops import core_op, increment, movement
from .tracer import Tracer, scalar_op


def arithmetic(tracer: Tracer, var: Variable) -> AffineMap | None:
    """Trace a sum, a difference, or a product, quotient or choice with what is not latent."""
    op = scalar_op(var)
    inputs = var.owner.inputs
    scale = tracer.network.scale
    if isinstance(op, ps.Add):
        return reduce(add, map(tracer.affine, inputs))
    if isinstance(op, ps.Neg | ps.Sub):
        negated = tracer.affine(inputs[-1]).negated()
        return negated if isinstance(op, ps.Neg) else tracer.affine(inputs[0]) + negated
    if isinstance(op, ps.Mul):
        # Of two latent factors the Gaussian one is kept, and the other is the one to refuse.
        latent = [x for x in inputs if tracer.is_latent(x)]
        main = next((x for x in latent if tracer.is_affine(x)), latent[0])
        others = [x for i, x in enumerate(inputs) if i != inputs.index(main)]
        return reduce(scale, map(tracer.coefficients, others), tracer.affine(main))
    if isinstance(op, ps.TrueDiv) and not tracer.is_latent(inputs[1]):
        return scale(
            tracer.affine(inputs[0]), tracer.coefficients(1.0 / inputs[1].astype("float64"))
        )
    if isinstance(op, ps.Switch) and not tracer.is_latent(inputs[0]):
        condition, if_true, if_false = inputs
        first = scale(tracer.affine(if_true), tracer.coefficients(condition.astype("bool")))
        return first + scale(
            tracer.affine(if_false), tracer.coefficients(~condition.astype("bool"))
        )
    return None


def indexing(tracer: Tracer, var: Variable) -> AffineMap | None:
    """Trace an Op that moves elements about, or adds to some of them."""
    if (moved := movement(var, tracer.evaluator)) is not None:
        return AffineMap.joined([tracer.affine(x) for x in moved.sources]).take(moved.positions)
    if (targets := increment(var, tracer.evaluator)) is not None:
        x, y = map(tracer.operand, var.owner.inputs[:2])
        return x + y.broadcast(targets.shape).into(targets, x.shape)
    return None


def contraction(tracer: Tracer, var: Variable) -> AffineMap | None:
    """Trace a sum over axes, or a matrix product of which one side is latent."""
    op = core_op(var.owner)
    if isinstance(var.owner.op, Sum):
        affine = tracer.affine(var.owner.inputs[0])
        return affine.sum(tuple(range(len(affine.shape))) if op.axis is None else tuple(op.axis))
    if not isinstance(op, Dot):
        return None
    left, right = var.owner.inputs
    if tracer.is_latent(left):
        matrix = tracer.coefficients(right).map(lambda x: np.swapaxes(x, -1, -2)[..., None, :, :])
        return tracer.network.apply(matrix, tracer.operand(left))
    matrix = tracer.coefficients(left).map(lambda x: x[..., None, :, :])
    columns = tracer.operand(right).map(lambda x: np.swapaxes(x, -1, -2))
    return tracer.network.apply(matrix, columns).map(lambda x: np.swapaxes(x, -1, -2))


def cumulative_sum(tracer: Tracer, var: Variable) -> AffineMap | None:
    """Trace a cumsum as a chain, in which each node is the one before plus its step."""
    op = core_op(var.owner)
    if not isinstance(op, CumOp) or op.mode != "add":
        return None
    axis = op.axis
    if op is not var.owner.op:
        axis += var.owner.op.batch_ndim(var.owner)
    steps = tracer.operand(var.owner.inputs[0]).map(lambda x: np.moveaxis(x, axis, 0))
    nodes = tracer.network.chain(steps.shape, tracer.owner(var))
    tracer.network.define(nodes, steps)
    tracer.network.define(nodes[1:], AffineMap.of(nodes[:-1]))
    return AffineMap.of(np.moveaxis(nodes, 0, axis))


def inner_graph(tracer: Tracer, var: Variable) -> AffineMap | None:
    """Trace an Op that is a graph of others, such as an einsum."""
    if isinstance(var.owner.op, OpFromGraph) and not is_random(var.owner):
        return tracer.affine(tracer.inline(var))
    return None


RULES = (arithmetic, indexing, contraction, cumulative_sum, inner_graph)
