"""A Markov process of any law."""

from collections.abc import Callable, Sequence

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
from .._types import Dims, Shape, ShapeLike

_OP_NAME = "Markov"


def is_markov(op: Op) -> bool:
    """Return whether an Op is that of a `Markov` process."""
    return type(op).__name__ == _OP_NAME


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
    filters in any case.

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

    def laws(parameters: Sequence[Variable]) -> Sequence[Variable]:
        """Return the start and the step, in terms of the CustomDist's own parameters."""
        own = dict(zip(outer, parameters, strict=True))
        return graph_replace([init_dist, step], own, strict=False) if own else (init_dist, step)

    def logp(value: Variable, *args: Variable) -> Variable:
        """Return the log density of each time given the one before, for all times at once."""
        start, law = laws(args[ndim:])
        path = pt.moveaxis(value, time_axis, 0)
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

    return pm.CustomDist(
        name, *shape, *outer, dist=dist, logp=logp, class_name=_OP_NAME, dims=dims, shape=shape
    )
