"""Rules for operations that mix many elements, each of which may be any function of the latents."""

import math

import numpy as np
from pytensor.graph import Variable
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.math import Sum

from ..latents.affine_maps import AffineMap, Coefficients, numbered
from ..latents.index_ops import core_op
from ..latents.tracer import Tracer
from ..observations.terms import MAX_SIGNALS


def long_sum(tracer: Tracer, var: Variable) -> AffineMap | None:
    """Trace a sum of more items than an expression can read.

    One that is longer than it is wide becomes a running total, so that its items need no slots.
    """
    op = var.owner.op
    if not isinstance(op, Sum):
        return None
    (summed,) = var.owner.inputs
    axes = tuple(range(summed.ndim)) if op.axis is None else tuple(op.axis)
    items = math.prod(tracer.evaluator.shape(summed)[axis] for axis in axes)
    if items <= MAX_SIGNALS:
        return None
    shape = tracer.evaluator.shape(var)
    affine = tracer.operand(summed)
    if items < math.prod(shape):
        return affine.sum(axes)
    steps = affine.map(lambda x: np.moveaxis(x, axes, range(len(axes))).reshape(items, *shape))
    totals = tracer.network.chain((1, *steps.shape), tracer.owner(var))[0]
    tracer.network.define(totals, steps)
    tracer.network.define(totals[1:], AffineMap.of(totals[:-1]))
    return AffineMap.of(totals[-1, ...])


def cumulative_product(tracer: Tracer, var: Variable) -> AffineMap | None:
    """Trace a cumprod as a chain, in which each node is the one before times its factor."""
    op = var.owner.op
    if not isinstance(op, CumOp) or op.mode != "mul":
        return None
    factors = var.owner.inputs[0].swapaxes(0, op.axis)
    owner = tracer.owner(var)
    nodes = tracer.network.chain(tracer.evaluator.shape(factors), owner)
    tracer.network.define(nodes[:1], tracer.operand(factors[:1]))
    before = tracer.stand_in(AffineMap.of(nodes[:-1]), owner)
    tracer.network.define(nodes[1:], tracer.operand(before * factors[1:]))
    return AffineMap.of(nodes.swapaxes(0, op.axis))


def convolution(tracer: Tracer, var: Variable) -> AffineMap | None:
    """Trace a convolution of which one side is latent."""
    if type(core_op(var.owner)).__name__ != "Convolve1d":
        return None
    series, kernel, is_full = var.owner.inputs
    if tracer.is_latent(kernel):
        series, kernel = kernel, series
    weights = tracer.coefficients(kernel)
    affine = tracer.operand(series)
    length, width = affine.shape[-1], weights.weight.shape[-1]
    first = 0 if np.all(tracer.evaluator.value(is_full)) else min(length, width) - 1
    times = numbered(tracer.evaluator.shape(var)[-1:], first)[:, None] - np.arange(width)
    is_inside = (times >= 0) & (times < length)
    windows = affine.map(lambda x: np.where(is_inside, x[..., times.clip(0, length - 1)], -1))
    by_lag = Coefficients(weights.entry[..., None, :], weights.weight[..., None, :])
    return tracer.network.scale(windows, by_lag).sum((-1,))


#: Tried before those of the Kalman filter.
RULES = (long_sum, cumulative_product, convolution)
