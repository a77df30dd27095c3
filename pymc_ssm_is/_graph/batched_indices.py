"""Indexing that `vectorize_graph` has left as a loop, written as one index into the whole batch."""

from types import SimpleNamespace

import pytensor.tensor as pt
from pytensor.graph import Apply, Variable
from pytensor.graph.traversal import toposort

from .._compat import indices_of

_INDEXING = ("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1")


def _as_one_index(node: Apply, inputs: list[Variable]) -> Variable | None:
    """Return a `Blockwise` index of whole slices and of one run of integers, if it is such."""
    core = getattr(node.op, "core_op", None)
    if type(core).__name__ not in _INDEXING:
        return None
    index = indices_of(SimpleNamespace(op=core, inputs=inputs), lambda x: x)
    arrays = [i for i, x in enumerate(index) if isinstance(x, Variable) and x.dtype != "bool"]
    others = [x for i, x in enumerate(index) if i not in arrays]
    if any(not isinstance(x, slice) or x != slice(None) for x in others):
        return None
    if not arrays or arrays[-1] - arrays[0] >= len(arrays):
        return None

    table, batch = inputs[0], node.op.batch_ndim(node)
    ndim = max(index[i].ndim for i in arrays)
    within_batch = [
        pt.arange(table.shape[axis]).dimshuffle([0 if i == axis else "x" for i in range(ndim)])
        for axis in range(batch)
    ]
    own = [
        pt.expand_dims(index[i], tuple(range(batch, batch + ndim - index[i].ndim))) for i in arrays
    ]
    # The sliced axes before the run wait at the end, so that all integer indices are adjacent.
    sliced, end = tuple(range(batch, batch + arrays[0])), tuple(range(-arrays[0], 0))
    return pt.moveaxis(pt.moveaxis(table, sliced, end)[*within_batch, *own], end, sliced)


def without_blockwise_indices(output: Variable) -> Variable:
    """Return an equal graph. PyTensor's Python would take a batch one element at a time."""
    new: dict[Variable, Variable] = {}
    for node in toposort([output]):
        inputs = [new.get(x, x) for x in node.inputs]
        if (indexed := _as_one_index(node, inputs)) is not None:
            new[node.outputs[0]] = node.outputs[0].type.filter_variable(indexed)
        elif any(x in new for x in node.inputs):
            copy = node.clone_with_new_inputs(inputs)
            new.update(zip(node.outputs, copy.outputs, strict=True))
    return new.get(output, output)
