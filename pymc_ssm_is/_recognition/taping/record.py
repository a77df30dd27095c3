"""Walk a graph, and record each node that reads an argument. A `scan` is unrolled."""

from collections.abc import Sequence

import numpy as np
from pytensor.graph import Apply, Variable
from pytensor.graph.traversal import toposort
from pytensor.scan.op import Scan

from ..._arrays import Ints
from ..._errors import NotMarginalised
from ..._graph.evaluator import RANDOM, Evaluator, constant_like
from ..._graph.numpy_ops import node_function
from ..latents.affine_maps import numbered
from ..latents.index_ops import Movement, increment, indexing_inputs, movement
from .recorder import Recorder, Tape, UnsupportedError
from .rules import computed, increased


class _Graph:
    """A graph that can be recorded many times, as the step of a scan is."""

    def __init__(
        self, r: Recorder, outputs: Sequence[Variable], new: dict[Variable, Variable], at: Evaluator
    ) -> None:
        """Take the outputs with the replacements `new`, and an evaluator for their shapes."""
        self._r = r
        self._evaluator = at
        self._outputs = at.flatten(list(outputs), new, lambda node: False)
        if any(RANDOM in at.roots(x) for x in self._outputs):
            raise UnsupportedError
        self._nodes = [x for x in toposort(self._outputs) if at.roots(x.outputs[0])]
        self._moves = {x: movement(x, at) for node in self._nodes for x in node.outputs}
        self._constants: dict[Variable, Ints] = {}
        self._slots: dict[Variable, Ints] = {}

    def _slots_of(self, var: Variable) -> Ints:
        if var in self._slots:
            return self._slots[var]
        if not hasattr(var.type, "dtype"):
            raise UnsupportedError
        if var not in self._constants:
            self._constants[var] = self._r.constant(self._evaluator.value(var))
        return self._constants[var]

    def _known(self, var: Variable) -> object | None:
        """Return the value of a variable, unless it reads an argument of the tape."""
        if var not in self._slots:
            return self._evaluator.value(var)
        value = self._r.known(self._slots[var])
        return None if value is None else value.astype(var.dtype)

    def _with_fixed_indices(self, var: Variable) -> Variable:
        """Return a variable with constants for its indices, as which those of one step count."""
        fixed = {x: x for x in var.owner.inputs}
        for index in filter(self._slots.__contains__, indexing_inputs(var)):
            if (value := self._known(index)) is None:
                raise UnsupportedError
            fixed[index] = constant_like(index, value)
        return self._evaluator.rebuild([var], fixed)[0]

    def _moved(self, moved: Movement) -> Ints:
        sources = np.concatenate([self._slots_of(x) for x in moved.sources], axis=None)
        return np.asarray(sources[moved.positions])

    def _output(self, var: Variable) -> Ints:
        """Record one output of a node."""
        if (moved := self._moves[var]) is not None:
            return self._moved(moved)
        if indexing_inputs(var):
            fixed = self._with_fixed_indices(var)
            if (moved := movement(fixed, self._evaluator)) is not None:
                return self._moved(moved)
            if (places := increment(fixed, self._evaluator)) is not None:
                base, increase = map(self._slots_of, var.owner.inputs[:2])
                return increased(self._r, base, places, increase)
        return computed(self._r, var.owner, [self._slots_of(x) for x in var.owner.inputs])

    def _scan(self, node: Apply) -> list[Ints]:
        """Record all steps. The traces that later steps read come first, with their starts."""
        op = node.op
        info = op.info
        steps = self._known(node.inputs[0])
        is_plain = info.n_mit_sot + info.n_sit_sot + info.n_nit_sot == len(node.outputs)
        if steps is None or info.as_while or not is_plain:
            raise UnsupportedError
        given = [self._slots_of(x) for x in node.inputs]
        traces = [x.copy() for x in (*op.outer_mitsot(given), *op.outer_sitsot(given))]
        taps = [*info.mit_sot_in_slices, *info.sit_sot_in_slices]

        def read_at(t: int) -> list[Ints]:
            now = [x[t, ...] for x in op.outer_seqs(given)]
            for trace, lags in zip(traces, taps, strict=True):
                now += [trace[t + lag - min(lags), ...] for lag in lags]
            return [*now, *op.outer_non_seqs(given)]

        inputs = [x.type() for x in op.inner_inputs]
        for x, slots in zip(inputs, read_at(0), strict=True):
            self._evaluator.known[x] = np.zeros(slots.shape, dtype=x.dtype)
        new = dict(zip(op.inner_inputs, inputs, strict=True))
        step = _Graph(self._r, op.inner_outputs, new, self._evaluator)
        unread = []
        for t in range(int(np.asarray(steps))):
            results = step.record(dict(zip(inputs, read_at(t), strict=True)))
            for trace, lags, result in zip(traces, taps, results, strict=False):
                trace[t - min(lags)] = result
            unread.append(results[len(traces) :])
        return [*traces, *map(np.stack, zip(*unread, strict=True))]

    def _node(self, node: Apply) -> list[Ints]:
        if isinstance(node.op, Scan):
            return self._scan(node)
        if all(self._known(x) is not None for x in node.inputs):  # as an index in one step is
            with np.errstate(all="ignore"):
                values = node_function(node)(*map(self._known, node.inputs))
            return [self._r.constant(x) for x in values]
        return [self._output(x) for x in node.outputs]

    def record(self, inputs: dict[Variable, Ints]) -> list[Ints]:
        """Return the slots of the outputs, given those of the inputs."""
        self._slots = dict(inputs)
        for node in self._nodes:
            self._slots.update(zip(node.outputs, self._node(node), strict=True))
        return [self._slots_of(x) for x in self._outputs]


def record(
    arguments: Sequence[Variable], outputs: Sequence[Variable], evaluator: Evaluator
) -> Tape | None:
    """Return the tape from the arguments, laid end to end, to the outputs, if there is one.

    The evaluator must know a value of each argument, and all other inputs must be constants.
    """
    shapes = [evaluator.shape(x) for x in arguments]
    starts = np.cumsum([0, *(np.prod(x, dtype=int) for x in shapes)]).tolist()
    slots = {x: numbered(shapes[i], starts[i]) for i, x in enumerate(arguments)}
    try:
        r = Recorder(starts[-1])
        found = _Graph(r, outputs, {}, evaluator).record(slots)
        return r.finish(np.concatenate(found, axis=None))
    except (UnsupportedError, NotMarginalised):
        return None
