"""The rule for a `scan`. If its step is linear in its past and in Normal noise, it defines nodes.

In a `Markov` or `EulerMaruyama` process any other step becomes a term that draws the nodes.
"""

import math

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
from ..._graph.evaluator import RANDOM, is_random
from ..._kernels.dispatch.roles import DRAWN
from ..latents.affine_maps import AffineMap, numbered
from ..latents.tracer import Tracer
from .random_ops import LAWS, as_draw, written_lookup
from .terms import Source, read_terms


def _draw(
    tracer: Tracer, var: Variable, node: Apply, parameters: list[Variable], token: Variable
) -> Variable:
    """Return a draw that is not Normal as an elementwise operation, or refuse `var`."""
    problem = f"it draws from {node.op.name}."
    if not tracer.snapshot.free[tracer.owner(var)].any_law:
        raise tracer.refuse(var, f"{problem} Use Normal noise in the step, or ssm.Markov.")
    found = as_draw(node.op, parameters, token, tracer.counter, tracer.evaluator)
    if found is None:
        raise tracer.refuse(
            var,
            f"{problem} Particle filters can draw from these, and from functions of them: "
            f"{', '.join(LAWS)}.",
        )
    return found


def _define_by_drawing(tracer: Tracer, owner: str, nodes: Ints, value: Variable) -> None:
    """Add the terms that draw these nodes."""
    source = Source.of_tensor(owner, pt.broadcast_to(value, nodes.shape), nodes.shape)
    for batch in read_terms(tracer, source):
        own = nodes.ravel()[batch.at]
        first, *others = batch.signals or [AffineMap.zero(own.shape)]
        # With weight 0, the nodes read what the term reads and the term reads them, for the order.
        tracer.network.define(own, AffineMap.total(own.shape, [first, *others]).muted())
        drawing = batch._replace(
            log_density=ZERO,
            signals=[first + AffineMap.of(own).muted(), *others],
            origins=[],
            role=DRAWN,
            transition=batch.log_density,
            nodes=own,
        )
        tracer.transitions.append(drawing)


class _Unrolling:
    """All steps of one `scan` at once: its inner graph, with time as a new first axis."""

    def __init__(self, tracer: Tracer, var: Variable) -> None:
        self.tracer = tracer
        self.var = var
        self.owner = tracer.owner(var)
        #: Whether the step may be any function. One that draws is left to its density instead.
        self.is_general = tracer.is_general and RANDOM not in tracer.evaluator.roots(var)
        self.steps = int(tracer.evaluator.value(var.owner.inputs[0]))
        #: From a variable of one step to the same for all steps.
        self.over_time: dict[Variable, Variable] = {}

    def stand_in(self, kind: TensorType, affine: AffineMap) -> Variable:
        """Return a variable for one step of an affine map."""
        one = kind()
        every = TensorType(kind.dtype, (None, *kind.shape))()
        self.tracer.evaluator.known[one] = np.zeros(affine.shape[1:], dtype=kind.dtype)
        self.tracer.evaluator.known[every] = np.zeros(affine.shape, dtype=kind.dtype)
        self.tracer.bind(every, affine, self.owner)
        self.over_time[one] = every
        return one

    def sequence(self, inner: Variable, outer: Variable) -> Variable:
        """Return a variable for one step of a sequence."""
        one = inner.type()
        self.tracer.evaluator.known[one] = self.tracer.evaluator.value(outer)[0]
        self.over_time[one] = outer[: self.steps]
        return one

    def _drawn(self, node: Apply) -> Variable:
        """Return a random variable of the step, in terms of new shocks or of `Draw`."""
        tracer = self.tracer
        rv = node.default_output()
        if isinstance(node.op, SymbolicRandomVariable):
            return self.without_draws([tracer.evaluator.inline(node)[rv.index]], {})[0]
        parameters = node.op.dist_params(node)
        shape = (self.steps, *tracer.evaluator.shape(rv))
        kind = rv.type.clone(dtype="float64")
        if not isinstance(node.op, pm.Normal | pm.MvNormal):
            return _draw(
                tracer, self.var, node, parameters, self.stand_in(kind, AffineMap.zero(shape))
            )
        shocks = self.stand_in(kind, AffineMap.of(tracer.network.shocks(shape, self.owner)))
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

    def read_inputs(self) -> dict[Variable, Variable]:
        """Return what the step's sequences and constants stand for."""
        node = self.var.owner
        op = node.op
        new = dict(
            zip(op.inner_non_seqs(op.inner_inputs), op.outer_non_seqs(node.inputs), strict=True)
        )
        for inner, outer in zip(
            op.inner_seqs(op.inner_inputs), op.outer_seqs(node.inputs), strict=True
        ):
            new[inner] = self.sequence(inner, outer)
        # Whatever the step reads must be in the network before the nodes that read it.
        for outer in () if self.is_general else node.inputs:
            if isinstance(outer.type, TensorType) and self.tracer.is_latent(outer):
                self.tracer.affine(outer)
        return new

    def new_series(self, starts: list[AffineMap], depths: list[int]) -> list[Ints]:
        """Add one chain for all series that the scan carries, and return the nodes of each.

        A series begins with as many initial values as its depth, which is its longest lag.
        """
        widths = [math.prod(x.shape[1:]) for x in starts]
        deepest = max(depths, default=0)
        nodes = self.tracer.network.chain((deepest + self.steps, sum(widths)), self.owner)
        parts = np.split(nodes, np.cumsum(widths)[:-1], axis=1)
        return [
            part[deepest - depth :].reshape(-1, *start.shape[1:])
            for part, depth, start in zip(parts, depths, starts, strict=False)
        ]

    def define(self, nodes: Ints, value: Variable) -> None:
        """Define nodes as an affine map if they are one, and otherwise by drawing them."""
        tracer = self.tracer
        if tracer.snapshot.free[self.owner].any_law and not (
            self.is_general or tracer.is_affine(value)
        ):
            _define_by_drawing(tracer, self.owner, nodes, value)
        else:
            tracer.network.define(nodes, self.affine(value))

    def affine(self, value: Variable) -> AffineMap:
        return self.tracer.operand(value) if self.is_general else self.tracer.affine(value)


def _unroll(tracer: Tracer, var: Variable) -> dict[Variable, AffineMap]:
    """Return the affine map of each output of a scan.

    In PyTensor's words, later steps read a mit-sot at several lags, a sit-sot at one, and a nit-sot
    at none.
    """
    node = var.owner
    op = node.op
    unrolling = _Unrolling(tracer, var)
    steps = unrolling.steps
    new = unrolling.read_inputs()

    taps = [*op.info.mit_sot_in_slices, *op.info.sit_sot_in_slices]
    depths = [-min(lags) for lags in taps]
    starts = [
        unrolling.affine(x) for x in (*op.outer_mitsot(node.inputs), *op.outer_sitsot(node.inputs))
    ]
    # The nodes cannot be numbered before the shocks are, so the step first reads stand-ins.
    readings = [(which, lag) for which, lags in enumerate(taps) for lag in lags]
    past = [*op.inner_mitsot(op.inner_inputs), *op.inner_sitsot(op.inner_inputs)]
    for inner, (which, _) in zip(past, readings, strict=True):
        new[inner] = unrolling.stand_in(
            inner.type, AffineMap.zero((steps, *starts[which].shape[1:]))
        )
    inner_outputs = [
        *op.inner_mitsot_outs(op.inner_outputs),
        *op.inner_sitsot_outs(op.inner_outputs),
    ]
    inner_outputs += op.inner_nitsot_outs(op.inner_outputs)
    one_step = unrolling.without_draws(inner_outputs, new)

    series = unrolling.new_series(starts, depths)
    for inner, (which, lag) in zip(past, readings, strict=True):
        lagged = series[which][depths[which] + lag :][:steps]
        tracer.bind(unrolling.over_time[new[inner]], AffineMap.of(lagged), unrolling.owner)
    all_steps = tracer.evaluator.rebuild(vectorize_graph(one_step, unrolling.over_time), {})

    size_before = tracer.network.size
    if unrolling.is_general:
        tracer.prepare(all_steps)
    for nodes, depth, start, value in zip(series, depths, starts, all_steps, strict=False):
        tracer.network.define(nodes[:depth], start.take(numbered(start.shape)[:depth]))
        unrolling.define(nodes[depth:], value)
    unread = [
        unrolling.affine(value).broadcast((steps, *tracer.evaluator.shape(one)))
        for value, one in zip(all_steps[len(series) :], one_step[len(series) :], strict=True)
    ]
    # For the Kalman filter a node may read only variables with lower numbers.
    if tracer.network.size != size_before and not unrolling.is_general:
        raise tracer.refuse(var, "its scan holds another scan or a cumsum. Take that out of it.")

    outputs = [*op.outer_mitsot_outs(node.outputs), *op.outer_sitsot_outs(node.outputs)]
    outputs += op.outer_nitsot_outs(node.outputs)
    return dict(zip(outputs, [*map(AffineMap.of, series), *unread], strict=True))


def scan(tracer: Tracer, var: Variable) -> AffineMap | None:
    """Trace a scan of a fixed number of steps."""
    op = var.owner.op
    if not isinstance(op, Scan):
        return None
    carried = op.outer_untraced_sit_sot(var.owner.inputs)
    if (
        op.info.as_while
        or op.info.n_mit_mot
        or any(isinstance(x.type, TensorType) for x in carried)
    ):
        raise tracer.refuse(var, "its scan has a stopping rule or updates a shared variable.")
    maps = _unroll(tracer, var)
    tracer.remember(maps)
    return maps[var]


def any_start(tracer: Tracer, var: Variable) -> AffineMap | None:
    """Trace the start of a `Markov` process that is not Gaussian."""
    if not is_random(var.owner):
        return None
    owner = tracer.owner(var)
    if not tracer.snapshot.free[owner].any_law:
        return None
    if isinstance(var.owner.op, SymbolicRandomVariable):
        return tracer.affine(tracer.inline(var))
    shape = tracer.evaluator.shape(var)
    token = tracer.stand_in(AffineMap.zero(shape), owner)
    value = _draw(tracer, var, var.owner, var.owner.op.dist_params(var.owner), token)
    nodes = tracer.network.chain((1, *shape), owner)[0, ...]
    _define_by_drawing(tracer, owner, nodes, value)
    return AffineMap.of(nodes)


RULES = (scan, any_start)
