"""The rule for a `scan`. If its step is linear in its past and in Normal noise, it defines nodes.

In a `Markov` or `EulerMaruyama` process any other step becomes a term that draws the nodes.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pytensor.graph import Apply, Variable, vectorize_graph
from pytensor.graph.traversal import toposort
from pytensor.scan.op import Scan
from pytensor.tensor import TensorType

from ..._arrays import Ints
from ..._density.expression import ZERO
from ..._graph.evaluator import is_random
from ..._kernels.dispatch.roles import DRAWN
from ..latents.network import Form, numbered
from ..latents.tracer import Tracer
from .random_ops import LAWS, as_draw, written_lookup
from .terms import Source, TermBatch, read_terms


def _nothing(shape: tuple[int, ...]) -> Form:
    return replace(Form.of(np.zeros(0, dtype=np.int64)), shape=shape)


def _draw(
    tracer: Tracer, var: Variable, node: Apply, parameters: list[Any], token: Variable
) -> Any:
    found = None
    if tracer.snapshot.free[tracer.owner(var)].any_law:
        found = as_draw(node.op, parameters, token, tracer.counter, tracer.evaluator)
        advice = (
            f"Particle filters can draw from these, and from functions of them: {', '.join(LAWS)}."
        )
    else:
        advice = "Use Normal noise in the step, or ssm.Markov."
    if found is None:
        raise tracer.decline(var, f"it draws from {node.op.name}. {advice}")
    return found


def _define_by_drawing(tracer: Tracer, owner: str, nodes: Ints, value: Variable) -> None:
    """Add the terms that draw these nodes."""
    value = pt.broadcast_to(value, nodes.shape)
    source = Source(
        owner, value, np.zeros(nodes.shape), value, numbered(nodes.shape).ravel(), value
    )
    for sites in read_terms(tracer, source):
        own = nodes.ravel()[sites.at]
        signals = sites.signals or [_nothing(own.shape)]
        # With weight 0, the nodes read what the term reads and the term reads them, for the order.
        tracer.network.define(own, Form.total(own.shape, signals).muted())
        signals = [signals[0] + Form.of(own).muted(), *signals[1:]]
        tracer.transitions.append(
            TermBatch(
                source, sites.at, ZERO, sites.parameters, signals, [], DRAWN, sites.log_density, own
            )
        )


class _Unrolling:
    """All steps of one `scan` at once: its inner graph, with time as a new first axis."""

    def __init__(self, tracer: Tracer, var: Variable) -> None:
        self.tracer, self.var, self.owner = tracer, var, tracer.owner(var)
        self.steps = int(tracer.evaluator.value(var.owner.inputs[0]))
        #: From a variable of one step to the same for all steps.
        self.over_time: dict[Variable, Variable] = {}

    def stand_in(self, kind: TensorType, form: Form) -> Variable:
        """Return a variable for one step of a form."""
        one, every = kind(), TensorType(kind.dtype, (None, *kind.shape))()
        zeros = np.zeros(form.shape, dtype=kind.dtype)
        self.tracer.evaluator.known |= {
            one: np.zeros(form.shape[1:], dtype=kind.dtype),
            every: zeros,
        }
        self.tracer.bind(every, form, self.owner)
        self.over_time[one] = every
        return one

    def sequence(self, inner: Variable, outer: Variable) -> Variable:
        one = inner.type()
        self.tracer.evaluator.known[one] = self.tracer.evaluator.value(outer)[0]
        self.over_time[one] = outer[: self.steps]
        return one

    def _drawn(self, node: Apply) -> Variable:
        tracer, rv = self.tracer, node.default_output()
        if isinstance(node.op, SymbolicRandomVariable):
            return self.without_draws([tracer.evaluator.inline(node)[rv.index]], {})[0]
        parameters, shape = node.op.dist_params(node), (self.steps, *tracer.evaluator.shape(rv))
        kind = rv.type.clone(dtype="float64")
        if not isinstance(node.op, pm.Normal | pm.MvNormal):
            return _draw(tracer, self.var, node, parameters, self.stand_in(kind, _nothing(shape)))
        shocks = self.stand_in(kind, Form.of(tracer.network.shocks(shape, self.owner)))
        mean, scale = parameters
        if isinstance(node.op, pm.MvNormal):
            return mean + (pt.linalg.cholesky(scale) * shocks[..., None, :]).sum(-1)
        return mean + pt.switch(scale < 0, np.nan, scale) * shocks

    def without_draws(
        self, outputs: list[Variable], new: dict[Variable, Variable]
    ) -> list[Variable]:
        """Copy a graph, with each draw written in terms of shocks or of `Draw`."""
        evaluator = self.tracer.evaluator
        for node in toposort(outputs, blockers=new):
            if is_random(node) or "Subtensor" in type(node.op).__name__:
                old = node.default_output()
                (copy,) = evaluator.rebuild([old], new)
                if is_random(node):
                    new[old] = self._drawn(copy.owner)
                elif (lookup := written_lookup(copy, evaluator)) is not None:
                    new[old] = lookup
        return evaluator.rebuild(outputs, new)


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
    buffers = [*op.outer_mitsot(node.inputs), *op.outer_sitsot(node.inputs)]
    starts, depths = [tracer.form(x) for x in buffers], [-min(lags) for lags in taps]
    past = iter((*op.inner_mitsot(inputs), *op.inner_sitsot(inputs)))
    # The nodes cannot be numbered before the shocks are, so the step first reads stand-ins.
    pending = []
    for which, lags in enumerate(taps):
        for lag in lags:
            inner = next(past)
            new[inner] = unrolling.stand_in(inner.type, _nothing((steps, *starts[which].shape[1:])))
            pending.append((which, lag, unrolling.over_time[new[inner]]))
    results = [*op.inner_mitsot_outs(outputs), *op.inner_sitsot_outs(outputs)]
    results = unrolling.without_draws([*results, *op.inner_nitsot_outs(outputs)], new)

    widths, first = [int(np.prod(x.shape[1:])) for x in starts], max(depths, default=0)
    nodes = network.chain((first + steps, sum(widths)), unrolling.owner)
    parts = np.split(nodes, np.cumsum(widths)[:-1], axis=1)
    series = [
        part[first - depth :].reshape(-1, *start.shape[1:])
        for part, depth, start in zip(parts, depths, starts, strict=False)
    ]
    for which, lag, placeholder in pending:
        read = series[which][depths[which] + lag :][:steps]
        tracer.bind(placeholder, Form.of(read), unrolling.owner)
    graph = tracer.evaluator.rebuild(vectorize_graph(results, unrolling.over_time), {})
    known = network.size
    for own, depth, start, value in zip(series, depths, starts, graph, strict=False):
        network.define(own[:depth], start.take(numbered(start.shape)[:depth]))
        if tracer.snapshot.free[unrolling.owner].any_law and not tracer.is_affine(value):
            _define_by_drawing(tracer, unrolling.owner, own[depth:], value)
        else:
            network.define(own[depth:], tracer.form(value))
    rest = [
        tracer.form(value).broadcast((steps, *tracer.evaluator.shape(one)))
        for value, one in zip(graph[len(series) :], results[len(series) :], strict=True)
    ]
    if network.size != known:
        raise tracer.decline(var, "its scan holds another scan or a cumsum. Take that out of it.")
    outer = [*op.outer_mitsot_outs(node.outputs), *op.outer_sitsot_outs(node.outputs)]
    outer += op.outer_nitsot_outs(node.outputs)
    return dict(zip(outer, [*map(Form.of, series), *rest], strict=True))


def scan(tracer: Tracer, var: Variable) -> Form | None:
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


def any_start(tracer: Tracer, var: Variable) -> Form | None:
    """The rule for the start of a `Markov` process that is not Gaussian."""
    if not is_random(var.owner) or not tracer.snapshot.free[owner := tracer.owner(var)].any_law:
        return None
    if isinstance(var.owner.op, SymbolicRandomVariable):
        return tracer.form(tracer.inline(var))
    shape = tracer.evaluator.shape(var)
    token = pt.tensor(dtype="float64", shape=shape)
    tracer.evaluator.known[token] = np.zeros(shape)
    tracer.bind(token, _nothing(shape), owner)
    value = _draw(tracer, var, var.owner, var.owner.op.dist_params(var.owner), token)
    nodes = tracer.network.chain((1, *shape), owner)[0, ...]
    _define_by_drawing(tracer, owner, nodes, value)
    return Form.of(nodes)


RULES = (scan, any_start)
