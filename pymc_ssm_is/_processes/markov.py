"""A Markov process of any law."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.shape_utils import (
    change_dist_size,
    convert_dims,
    convert_shape,
    shape_from_dims,
)
from pymc.pytensorf import collect_default_updates, find_rng_nodes
from pymc.util import check_dist_not_registered
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph import Apply, Op, Variable, graph_replace, vectorize_graph
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorType

from .._errors import ModelError
from .._graph.batched_indices import without_blockwise_indices
from .._graph.evaluator import Evaluator
from .._types import Dims, Shape, ShapeLike, TensorLike

_OP_NAME = "Markov"
#: That of a process on the whole numbers from 0. Its last parameters are those of `Chain`.
CHAIN_OP_NAME = "MarkovChain"
#: The same for `Regimes`, where the transition matrix and the initial law come before those.
REGIMES_OP_NAME = "Regimes"
#: Probabilities may miss a sum of 1 by this much, as in PyMC.
ROUNDING = 1e-5


class Chain(NamedTuple):
    """What marks a process on 0 to `regimes` - 1."""

    regimes: int
    #: Counted from the end.
    time_axis: int


def is_markov(op: Op) -> bool:
    """Return whether an Op is that of a `Markov` process, or of `Regimes`."""
    return type(op).__name__ in (_OP_NAME, CHAIN_OP_NAME, REGIMES_OP_NAME)


def is_regimes(op: Op) -> bool:
    return type(op).__name__ == REGIMES_OP_NAME


def is_from_extras(op: Op) -> bool:
    """Return whether an Op is that of pymc-extras' `DiscreteMarkovChain`, without importing it."""
    return type(op).__name__ == "DiscreteMarkovChainRV"


def parameters_of(dist: Variable) -> list[Variable]:
    """Return those of a `Markov` process or of `Regimes`, after its size and its lengths."""
    return [x for x in dist.owner.inputs[1 + dist.ndim :] if isinstance(x.type, TensorType)]


def chain_of(dist: Variable, evaluator: Evaluator) -> Chain | None:
    """Return the marks of a distribution, if it is a Markov chain on a few values."""
    op = dist.owner.op
    if is_from_extras(op):
        return Chain(evaluator.shape(dist.owner.inputs[0])[-1], -1)
    if type(op).__name__ in (CHAIN_OP_NAME, REGIMES_OP_NAME):
        return Chain(*(int(evaluator.value(x)) for x in parameters_of(dist)[-2:]))
    return None


def _regimes(step: Variable, last: Variable, shape: Sequence[TensorLike]) -> int:
    """Return how many values a step can take, if it is Categorical or Bernoulli, and else 0."""
    op = getattr(step.owner, "op", None)
    if isinstance(op, pm.Bernoulli):
        return 2
    if not isinstance(op, pm.Categorical):
        return 0
    lengths = [int(Evaluator().value(pt.as_tensor(x))) for x in shape]
    try:
        return Evaluator({last: np.zeros(lengths, last.dtype)}).shape(step.owner.inputs[-1])[-1]
    except (IndexError, ValueError):  # the model will say what is wrong, at its initial point
        return 0


def _chances(dist: Variable) -> Variable:
    """Return the probabilities of a Categorical or a Bernoulli, along a last axis."""
    p = dist.owner.inputs[-1]
    return pt.stack([1 - p, p], axis=-1) if isinstance(dist.owner.op, pm.Bernoulli) else p


def _log_chance(p: Variable, values: Variable) -> Variable:
    """Return that of each value, or -inf where the last axis of p holds no probabilities."""
    p = pt.atleast_Nd(p, n=values.ndim + 1)
    is_stochastic = (abs(p.sum(-1) - 1) <= ROUNDING) & (p >= 0).all(-1)
    return pt.switch(is_stochastic, pt.log(p[*places(p, values.ndim), values]), -np.inf)


def places(x: Variable, ndim: int) -> list[Variable]:
    """Return an index that takes each element along the first `ndim` axes of a tensor."""
    return [
        pt.arange(x.shape[axis]).dimshuffle([0 if i == axis else "x" for i in range(ndim)])
        for axis in range(ndim)
    ]


def _chain_logp(
    path: Variable, start: Variable, step: Variable, last: Variable, regimes: int
) -> Variable:
    """Return the log probability of each value of a chain, with time as the first axis.

    PyMC's own would serve, but its graph takes several times as long to build.
    """
    within = pt.clip(path, 0, regimes - 1)  # a Metropolis step may propose any whole number
    p = pt.atleast_Nd(_chances(step), n=last.ndim + 1)
    by_time = vectorize_graph(p, {last: within[:-1]})
    later = _log_chance(without_blockwise_indices(by_time), within[1:])
    first = pm.logp(start, path[:1], warn_rvs=False)
    return pt.switch(pt.eq(path, within), pt.concatenate([first, later]), -np.inf)


def with_shape(node: Apply, inputs: Sequence[Variable], shape: Shape) -> Apply:
    """Return a process anew from these inputs, of which the first are its size and its lengths."""
    size = np.array(shape[: len(shape) - node.op.ndim_supp])
    values = zip(inputs, [size, *shape], strict=False)
    constants = [pt.constant(value, dtype=x.dtype) for x, value in values]
    return node.op.make_node(*constants, *inputs[len(constants) :])


def Markov(
    name: str,
    init_dist: Variable,
    transition: Callable[[Variable], Variable],
    *,
    dims: Dims = None,
    shape: ShapeLike = None,
) -> Variable:
    """A process with any start and any transition.

    Laplace, EIS and the twisted filter serve if its density is smooth, and the plain particle
    filters in any case. With Categorical or Bernoulli steps it is summed out exactly, as `Regimes`
    is.

    Parameters
    ----------
    name : str
    init_dist : unnamed distribution
        Of the first value. If it is a vector, so is the state, and time is the last axis but one.
    transition : callable
        From the previous state to a distribution made with `.dist`. It may use the model's
        variables.
    dims, shape
        Of the process.

    Examples
    --------
    >>> with pm.Model():
    ...     growth = pm.HalfNormal("growth")
    ...     size = ssm.Markov(
    ...         "size",
    ...         pm.Gamma.dist(20, 2),
    ...         lambda last: pm.Gamma.dist(20, 20 / (last * pm.math.exp(growth * (1 - last / 10)))),
    ...         shape=50,
    ...     )
    ...     y = pm.Poisson("y", size, observed=np.full(50, 10))
    """
    if dims is None and shape is None:
        raise ModelError(f"'{name}' needs a length: give it `dims` or `shape`.")
    if not hasattr(getattr(getattr(init_dist, "owner", None), "op", None), "ndim_supp"):
        raise ModelError(f"`init_dist` of '{name}' must be a distribution made with `.dist`.")
    check_dist_not_registered(init_dist)
    model = pm.modelcontext(None)
    time_axis = -2 if init_dist.ndim else -1
    shape = tuple(
        shape_from_dims(convert_dims(dims), model) if shape is None else convert_shape(shape)
    )
    ndim = len(shape)
    last = TensorType(init_dist.dtype, (None,) * (ndim - 1))()
    step = pt.as_tensor_variable(transition(last))
    # What the two take from the model has to reach a CustomDist as its parameters.
    named = set(model.named_vars.values())
    outer = [
        x
        for x in ancestors([step, init_dist], blockers=named)
        if x in named or (isinstance(x, SharedVariable) and isinstance(x.type, TensorType))
    ]
    one_time = [x for i, x in enumerate(shape) if i != ndim + time_axis]
    regimes = _regimes(step, last, one_time)

    def laws(parameters: Sequence[Variable]) -> Sequence[Variable]:
        """Return the start and the step, in terms of the CustomDist's own parameters."""
        own = dict(zip(outer, parameters, strict=False))
        return graph_replace([init_dist, step], own, strict=False) if own else (init_dist, step)

    def logp(value: Variable, *args: Variable) -> Variable:
        """Return the log density of each time given the one before, for all times at once."""
        start, law = laws(args[ndim:])
        path = pt.moveaxis(value, time_axis, 0)
        if regimes:
            return pt.moveaxis(_chain_logp(path, start, law, last, regimes), 0, time_axis)
        following = last.type()
        one_step = pm.logp(law, following, warn_rvs=False)
        later = vectorize_graph(one_step, {last: path[:-1], following: path[1:]})
        first = pm.logp(start, path[0], warn_rvs=False)[None]
        if init_dist.ndim:  # a law may have a density for each element, or for the whole state
            first, later = (x.sum(-1) if x.ndim == ndim else x for x in (first, later))
        return pt.moveaxis(pt.concatenate([first, later]), 0, -1)

    def dist(*args: Variable) -> Variable:
        """Return the process as a scan, given its shape, the parameters and an unused size."""
        lengths = list(args[:ndim])
        parameters = args[ndim:-1]
        length = lengths.pop(time_axis)
        start, law = laws(parameters)
        start = change_dist_size(start, lengths[: len(lengths) - start.owner.op.ndim_supp])
        dtype = pytensor.scalar.upcast(start.dtype, law.dtype)
        if hasattr(law.owner.op, "ndim_supp"):
            law = change_dist_size(law, tuple(last.shape)[: last.ndim - law.owner.op.ndim_supp])
        rngs = find_rng_nodes([law])

        def advance(state: Variable, *generators: Variable) -> list[Variable]:
            inputs = dict(zip([last, *rngs], [state.astype(last.dtype), *generators], strict=True))
            new = graph_replace(law, inputs, strict=False)
            updates = collect_default_updates(
                new, inputs=[state, *parameters], must_be_shared=False
            )
            new = pt.specify_shape(new.astype(dtype), state.type.shape)
            return [new, *(updates[x] for x in generators)]

        if start.dtype != dtype:
            raise ModelError(
                f"'{name}' starts as {start.dtype} and goes on as {law.dtype}. Give it an "
                "`init_dist` of the same kind as its transition."
            )
        rest = pytensor.scan(
            advance, outputs_info=[start, *rngs], n_steps=length - 1, return_updates=False
        )
        return pt.moveaxis(pt.concatenate([start[None], rest[0] if rngs else rest]), 0, time_axis)

    parameters = (*shape, *outer, *(Chain(regimes, time_axis) if regimes else ()))
    kind = CHAIN_OP_NAME if regimes else _OP_NAME
    return pm.CustomDist(
        name, *parameters, dist=dist, logp=logp, class_name=kind, dims=dims, shape=shape
    )
