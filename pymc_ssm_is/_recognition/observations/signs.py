"""Which parameters of a density are never negative. Some identities of `algebra` need that."""

import numpy as np
import pytensor.scalar as ps
from pymc.logprob import transforms
from pytensor.graph import Variable

from ..latents.index_ops import moved_inputs
from ..model.snapshot import Free, Snapshot

#: Their values are never negative, and those of the next are not if no argument is.
_ALWAYS = (ps.Exp, ps.Sigmoid, ps.Softplus, ps.Sqr, ps.Abs, ps.Sqrt)
_KEEPING = (ps.Add, ps.Mul, ps.TrueDiv, ps.Reciprocal)
_POSITIVE_RANGES = (
    transforms.LogTransform,
    transforms.LogOddsTransform,
    transforms.SimplexTransform,
)
#: A graph is followed back this far. Beyond that its sign counts as unknown.
_DEEPEST = 12


def _has_positive_range(x: Free, snapshot: Snapshot, depth: int) -> bool:
    if isinstance(x.transform, transforms.IntervalTransform):
        lower, _ = x.transform.args_fn(*x.dist.owner.inputs)
        if not isinstance(lower, Variable):
            return lower is not None and bool(np.all(np.asarray(lower) >= 0))
        return is_never_negative(lower, snapshot, depth)
    return isinstance(x.transform, _POSITIVE_RANGES)


def is_never_negative(var: Variable, snapshot: Snapshot, depth: int = _DEEPEST) -> bool:
    """Return whether a tensor is known to be at least 0, whatever the hyperparameters are."""
    if not snapshot.evaluator.roots(var):
        return not (np.asarray(snapshot.evaluator.value(var)) < 0).any()
    if not depth:
        return False
    if var.owner is None:
        x = snapshot.free.get(var.name)
        return (
            x is not None and x.placeholder is var and _has_positive_range(x, snapshot, depth - 1)
        )

    inputs, op = var.owner.inputs, getattr(var.owner.op, "scalar_op", None)
    if isinstance(op, _ALWAYS):
        return True
    if isinstance(op, _KEEPING):
        parts = inputs
    elif isinstance(op, ps.Pow):
        parts = inputs[:1]
    else:
        parts = [inputs[i] for i in moved_inputs(var)]
    return bool(parts) and all(is_never_negative(x, snapshot, depth - 1) for x in parts)
