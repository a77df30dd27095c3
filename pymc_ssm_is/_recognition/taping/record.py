"""Walk a graph, and record each node that reads an argument."""

from collections.abc import Sequence

import numpy as np
from pytensor.graph import Variable
from pytensor.graph.traversal import toposort

from ..._arrays import Ints
from ..._graph.evaluator import Evaluator
from ..latents.affine_maps import numbered
from ..latents.index_ops import increment, movement
from .recorder import Recorder, Tape, UnsupportedError
from .rules import computed, increased


def record(
    arguments: Sequence[Variable], outputs: Sequence[Variable], evaluator: Evaluator
) -> Tape | None:
    """Return the tape from the arguments, laid end to end, to the outputs, if there is one.

    The evaluator must know a value of each argument, and all other inputs must be constants.
    """
    shapes = [evaluator.shape(x) for x in arguments]
    starts = np.cumsum([0, *(np.prod(x, dtype=int) for x in shapes)]).tolist()
    slots = {x: numbered(shapes[i], starts[i]) for i, x in enumerate(arguments)}
    r = Recorder(starts[-1])

    def slots_of(var: Variable) -> Ints:
        if var not in slots:
            slots[var] = r.constant(evaluator.value(var))
        return slots[var]

    def flat(variables: Sequence[Variable]) -> Ints:
        return np.concatenate([slots_of(x) for x in variables], axis=None)

    outputs = evaluator.flatten(list(outputs), {}, lambda node: False)
    try:
        for node in toposort(outputs):
            for var in filter(evaluator.roots, node.outputs):
                if (moved := movement(var, evaluator)) is not None:
                    slots[var] = np.asarray(flat(moved.sources)[moved.positions])
                elif (places := increment(var, evaluator)) is not None:
                    base, increase = map(slots_of, node.inputs[:2])
                    slots[var] = increased(r, base, places, increase)
                elif all(hasattr(x.type, "dtype") for x in node.inputs):
                    slots[var] = computed(r, node, [slots_of(x) for x in node.inputs])
                else:
                    raise UnsupportedError
        return r.finish(flat(outputs))
    except UnsupportedError:
        return None
