"""A Potential, or a density that PyMC has summed, as a sum of terms with few signals each."""

from collections.abc import Iterator

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.math import Sum

from ..latents.index_ops import movement
from ..latents.tracer import Tracer, scalar_op


def summands(tracer: Tracer, var: Variable, scale: Variable) -> Iterator[Variable]:
    """Yield tensors whose elements add up to those of scale * var, where `scale` is not latent."""
    shape = tracer.evaluator.shape
    node, op = var.owner, scalar_op(var)
    inputs = node.inputs if node and tracer.is_latent(var) and var not in tracer.settled else []
    latent = [x for x in inputs if tracer.is_latent(x)]
    is_whole = all(shape(x) == shape(var) for x in latent)  # none is repeated by broadcasting
    moved = movement(var, tracer.evaluator) if inputs else None

    if not inputs:
        yield scale * var
    elif isinstance(node.op, Sum):
        by_item = pt.broadcast_to(scale, shape(var))
        axes = tuple(range(inputs[0].ndim)) if node.op.axis is None else node.op.axis
        yield from summands(tracer, inputs[0], pt.expand_dims(by_item, axes))
    elif isinstance(op, ps.Add | ps.Sub | ps.Neg) and is_whole and not shape(var):
        for i, x in enumerate(inputs):
            is_negated = not isinstance(op, ps.Add) and i == len(inputs) - 1
            yield from summands(tracer, x, -scale if is_negated else scale)
    elif isinstance(op, ps.Mul) and is_whole and len(latent) == 1:
        factors = [x for x in inputs if x is not latent[0]]
        yield from summands(tracer, latent[0], pt.mul(scale, *factors))
    elif isinstance(op, ps.TrueDiv) and is_whole and latent == inputs[:1]:
        yield from summands(tracer, inputs[0], scale / inputs[1])
    elif isinstance(node.op, CheckAndRaise) and latent == inputs[:1] and not shape(var):
        yield node.op(pt.zeros(()), *inputs[1:])
        yield from summands(tracer, inputs[0], scale)
    elif moved is not None and not shape(var) and np.prod(shape(moved.sources[0])) == 1:
        yield from summands(tracer, moved.sources[0], scale)
    elif not tracer.is_affine(var) and (plain := tracer.written_out(var)) is not None:
        yield from summands(tracer, plain, scale)
    else:
        yield scale * var
