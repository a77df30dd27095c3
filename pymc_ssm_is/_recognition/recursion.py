"""The rule for a `scan` whose step is linear in its past and in Normal noise."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Apply, Variable, vectorize_graph
from pytensor.graph.traversal import toposort
from pytensor.scan.op import Scan
from pytensor.tensor import TensorType

from .evaluation import is_random
from .network import Form, numbered
from .tracer import Tracer


class _Unrolling:
    """All steps of one `scan` at once: its inner graph, with time as a new first axis."""

    def __init__(self, tracer: Tracer, var: Variable) -> None:
        self.tracer, self.var, self.owner = tracer, var, tracer.owner(var)
        self.steps = int(tracer.evaluator.value(var.owner.inputs[0]))
        #: From a variable of one step to the same for all steps.
        self.over_time: dict[Variable, Variable] = {}

    def stand_in(self, inner: Variable, form: Form) -> Variable:
        """Return a variable for one step of a form."""
        one, every = inner.type(), TensorType(inner.dtype, (None, *inner.type.shape))()
        self.tracer.evaluator.known |= {one: np.zeros(form.shape[1:]), every: np.zeros(form.shape)}
        self.tracer.bind(every, form, self.owner)
        self.over_time[one] = every
        return one

    def sequence(self, inner: Variable, outer: Variable) -> Variable:
        one = inner.type()
        self.tracer.evaluator.known[one] = self.tracer.evaluator.value(outer)[0]
        self.over_time[one] = outer[: self.steps]
        return one

    def replace_draws(self, outputs: list[Variable], new: dict[Variable, Variable]) -> list[Any]:
        """Write each Normal draw of a step as its mean plus scaled shocks."""
        tracer, later = self.tracer, []
        for node in filter(is_random, toposort(outputs)):
            if not isinstance(node.op, pm.Normal | pm.MvNormal):
                raise tracer.decline(
                    self.var, f"its scan draws from {node.op.name}. Use Normal noise in the step."
                )
            rv = node.default_output()
            draw, mean, scale = tracer.evaluator.rebuild([rv, *node.op.dist_params(node)], new)
            shape = (self.steps, *tracer.evaluator.shape(draw))
            shocks = self.stand_in(rv, Form.of(tracer.network.shocks(shape, self.owner)))
            if isinstance(node.op, pm.Normal):
                new[rv] = mean + scale * shocks
                later.append(scale)
            else:
                new[rv] = mean + (pt.linalg.cholesky(scale) * shocks[..., None, :]).sum(-1)
        return later


def _unroll(tracer: Tracer, var: Variable) -> dict[Variable, Form]:
    node: Apply = var.owner
    op, network, unrolling = node.op, tracer.network, _Unrolling(tracer, var)
    steps, inputs, outputs = unrolling.steps, op.inner_inputs, op.inner_outputs
    new = dict(zip(op.inner_non_seqs(inputs), op.outer_non_seqs(node.inputs), strict=True))
    for inner, outer in zip(op.inner_seqs(inputs), op.outer_seqs(node.inputs), strict=True):
        new[inner] = unrolling.sequence(inner, outer)
    # Whatever the step reads must be in the network before the nodes that read it.
    for outer in node.inputs:
        if isinstance(outer.type, TensorType) and tracer.is_latent(outer):
            tracer.form(outer)

    taps = [*op.info.mit_sot_in_slices, *op.info.sit_sot_in_slices]
    buffers = [
        tracer.form(x) for x in (*op.outer_mitsot(node.inputs), *op.outer_sitsot(node.inputs))
    ]
    depths = [-min(lags) for lags in taps]
    widths = [int(np.prod(x.shape[1:])) for x in buffers]
    first = max(depths, default=0)
    past = iter((*op.inner_mitsot(inputs), *op.inner_sitsot(inputs)))
    # The nodes cannot be numbered before the shocks are, so the step first reads stand-ins.
    pending = []
    for which, lags in enumerate(taps):
        for lag in lags:
            inner = next(past)
            new[inner] = unrolling.stand_in(inner, buffers[which].map(lambda x: x[:steps]))
            pending.append((which, lag, unrolling.over_time[new[inner]]))
    results = [*op.inner_mitsot_outs(outputs), *op.inner_sitsot_outs(outputs)]
    results += op.inner_nitsot_outs(outputs)
    scales = unrolling.replace_draws(results, new)

    nodes = network.chain((first + steps, sum(widths)), unrolling.owner)
    series = [
        part[first - depth :].reshape(-1, *buffer.shape[1:])
        for part, depth, buffer in zip(
            np.split(nodes, np.cumsum(widths)[:-1], axis=1), depths, buffers, strict=False
        )
    ]
    for which, lag, placeholder in pending:
        start = depths[which] + lag
        tracer.bind(placeholder, Form.of(series[which][start : start + steps]), unrolling.owner)
    stepwise = [*tracer.evaluator.rebuild(results, new), *scales]
    graph = tracer.evaluator.rebuild(vectorize_graph(stepwise, unrolling.over_time), {})
    known = network.size
    for scale in graph[len(results) :]:
        tracer.standard_deviation(scale)
    forms = [tracer.form(x) for x in graph[: len(results)]]
    if network.size != known:
        raise tracer.decline(var, "its scan holds another scan or a cumsum. Take that out of it.")
    forms = [
        x.broadcast((steps, *x.shape[len(x.shape) - inner.ndim :]))
        for x, inner in zip(forms, results, strict=True)
    ]
    for own, depth, buffer, form in zip(series, depths, buffers, forms, strict=False):
        network.define(own[:depth], buffer.take(numbered(buffer.shape)[:depth]))
        network.define(own[depth:], form)
    outer = [*op.outer_mitsot_outs(node.outputs), *op.outer_sitsot_outs(node.outputs)]
    outer += op.outer_nitsot_outs(node.outputs)
    return dict(zip(outer, [*map(Form.of, series), *forms[len(series) :]], strict=True))


def linear_scan(tracer: Tracer, var: Variable) -> Form | None:
    op = var.owner.op
    if not isinstance(op, Scan):
        return None
    carried = op.outer_untraced_sit_sot(var.owner.inputs)
    if (
        op.info.as_while
        or op.info.n_mit_mot
        or any(isinstance(x.type, TensorType) for x in carried)
    ):
        raise tracer.decline(var, "its scan has a stopping rule or updates a shared variable.")
    forms = _unroll(tracer, var)
    tracer.remember(forms)
    return forms[var]


RULES = (linear_scan,)
