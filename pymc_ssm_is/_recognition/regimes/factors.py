"""The factors of a model's joint density that read some discrete variables."""

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.math import Sum

from ..latents.affine_maps import numbered
from ..latents.index_ops import movement
from ..latents.tracer import scalar_op
from ..model.gap_laws import is_joined, log_prior
from ..observations.read_density import CONJUNCTIONS
from ..observations.terms import source_of
from .reader import DiscreteTracer, Factors, read_factors


def _clauses(condition: Variable) -> list[Variable]:
    """Return the tensors of which a condition says that all their elements are true."""
    if type(getattr(condition.owner, "op", None)).__name__ not in CONJUNCTIONS:
        return [pt.as_tensor(condition)]
    return [x for part in condition.owner.inputs for x in _clauses(part)]


def _addends(tracer: DiscreteTracer, var: Variable) -> list[Variable]:
    """Return tensors whose elements add up to the sum of this one's, with its own sums undone."""
    node, evaluator = var.owner, tracer.evaluator
    if node is None or not tracer.is_latent(var):
        return [var]
    size = np.size(evaluator.value(var))
    if isinstance(node.op, Sum):
        return _addends(tracer, node.inputs[0])
    if isinstance(scalar_op(var), ps.Add):
        if all(np.size(evaluator.value(x)) == size for x in node.inputs):
            return [x for part in node.inputs for x in _addends(tracer, part)]
    elif isinstance(node.op, CheckAndRaise):
        checked, *conditions = node.inputs
        parts = _addends(tracer, checked)
        if parts != [checked]:
            return [*parts, *(pt.switch(x, 0.0, -np.inf) for y in conditions for x in _clauses(y))]
    elif (moved := movement(var, evaluator)) is not None and len(moved.sources) == 1:
        (source,) = moved.sources
        if np.array_equal(moved.positions.ravel(), np.arange(np.size(evaluator.value(source)))):
            return _addends(tracer, source)
    return [var]


def of_sum(tracer: DiscreteTracer, name: str, logp: Variable) -> list[Factors]:
    """Return the factors of a log density that counts only as a whole."""
    evaluator = tracer.evaluator
    (logp,) = evaluator.flatten([logp], {}, lambda node: False)
    return [
        batch
        for x in _addends(tracer, logp)
        for batch in read_factors(tracer, name, x, numbered(evaluator.shape(x)).ravel())
    ]


def of_prior(tracer: DiscreteTracer, name: str) -> list[Factors]:
    """Return the factors of a free variable's prior."""
    x = tracer.snapshot.free[name]
    if is_joined(x.dist):
        raise tracer.refuse(x.dist, f"the gaps '{name}' have no density of their own.")
    try:
        logp = log_prior(tracer.snapshot, name)
    except NotImplementedError:
        problem = f"PyMC has no density for '{name}' as it stands."
        raise tracer.refuse(x.placeholder if x.chain else x.dist, problem) from None
    return of_sum(tracer, name, logp)


def of_observations(tracer: DiscreteTracer, name: str) -> list[Factors]:
    """Return a factor for each observation of a variable."""
    source = source_of(tracer, name)
    return read_factors(tracer, name, source.logp, source.seen)
