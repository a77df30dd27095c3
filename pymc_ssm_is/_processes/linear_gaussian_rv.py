"""The distribution on which all our Gaussian processes are built.

x[0] = init_mean + init_root e[0]  (plus a flat prior on the diffuse states)
x[t+1] = transition[t] x[t] + intercept[t] + root[t] e[t+1],     e[t] ~ N(0, I)
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Distribution, SymbolicRandomVariable, _support_point
from pymc.distributions.shape_utils import convert_shape, rv_size_is_none
from pymc.logprob.abstract import _logprob
from pymc.pytensorf import constant_fold, normalize_rng_param
from pytensor.compile import optdb
from pytensor.graph import Apply, FunctionGraph, Variable
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.random.utils import normalize_size_param

from .._compat import standard_normal
from .._errors import ModelError
from .._types import ShapeLike, TensorLike

_NO_PRIOR = (
    "A diffuse start is a flat prior, which cannot be drawn from. Give the process a finite "
    "init_sigma (or an init_cov without `diffuse`) to draw from its prior. If this is "
    "pm.sample_posterior_predictive, pass it model=freeze_dims_and_data(model) instead."
)
_NO_DENSITY = (
    "has states without noise of their own, so it has no density, which pm.sample and "
    "pm.compute_log_likelihood need. Use ssm.sample and ssm.compute_log_likelihood, which "
    "integrate it out."
)


class Parameters(NamedTuple):
    """The inputs of `LinearGaussianRV`. Each may have batch axes in front."""

    transition: Variable  # (1 or steps, m, m)
    intercept: Variable  # (1 or steps, m)
    root: Variable  # (1 or steps, m, rank)
    init_mean: Variable  # (m,)
    init_root: Variable  # (m, rank at the start)
    diffuse: Variable  # (m,) boolean
    scales: Variable  # (any,) standard deviations, which must not be negative
    steps: Variable


#: The axes of each of the `Parameters` that can have batch axes in front.
_CORE_RANKS = (3, 2, 3, 1, 2, 1)


class LinearGaussianRV(SymbolicRandomVariable):
    """The Op of the process. Recognition reads its parameters, and PyMC its inner graph."""

    name = "linear_gaussian"
    extended_signature = "[rng],[size],(a,m,m),(b,m),(c,m,r),(m),(m,q),(m),(k),()->[rng],(t,m)"
    _print_name = ("LinearGaussian", "\\operatorname{LinearGaussian}")

    @classmethod
    def rv_op(
        cls, *inputs: TensorLike, size: ShapeLike = None, rng: Variable | None = None
    ) -> Variable:
        """Return a draw of the process, as an Op around a scan. The inputs are `Parameters`."""
        rng = normalize_rng_param(rng)
        batch_size = normalize_size_param(size)
        given = [pt.as_tensor_variable(x) for x in inputs]
        p = Parameters(*(x.type() for x in given))
        inner_rng, inner_size = rng.type(), batch_size.type()
        if rv_size_is_none(batch_size):
            cores = zip(p, _CORE_RANKS, strict=False)
            shapes = [tuple(x.shape)[: x.ndim - core] for x, core in cores]
            batch = tuple(pt.broadcast_shape(*shapes, arrays_are_shapes=True))
        else:
            batch = tuple(inner_size[i] for i in range(pt.get_vector_length(batch_size)))
        m = p.transition.shape[-1]

        def by_step(x: Variable, *core: Variable) -> Variable:
            return pt.moveaxis(pt.broadcast_to(x, (*batch, p.steps, *core)), len(batch), 0)

        next_rng, first = standard_normal(inner_rng, (*batch, 1, p.init_root.shape[-1]))
        next_rng, later = standard_normal(next_rng, (*batch, p.steps, 1, p.root.shape[-1]))
        start = p.init_mean + (p.init_root * first).sum(-1)
        start = pt.broadcast_to(start, (*batch, m))
        pushes = by_step(p.intercept + (p.root * later).sum(-1), m)
        path = pytensor.scan(
            lambda A, push, x: pt.specify_shape((A * x[..., None, :]).sum(-1) + push, x.type.shape),
            sequences=[by_step(p.transition, m, m), pushes],
            outputs_info=[start],
            return_updates=False,
        )
        path = pt.moveaxis(pt.concatenate([start[None], path]), 0, -2)
        # The shape stands apart from the draws, so that asking for it draws nothing.
        path = pt.broadcast_to(path.astype(pytensor.config.floatX), (*batch, p.steps + 1, m))
        op = cls(inputs=[inner_rng, inner_size, *p], outputs=[next_rng, path])
        return op(rng, batch_size, *given)


@_support_point.register(LinearGaussianRV)
def _start_everywhere(
    op: LinearGaussianRV, rv: Variable, rng: Variable, size: Variable, *inputs: Variable
) -> Variable:
    return pt.broadcast_to(Parameters(*inputs).init_mean[..., None, :], tuple(rv.shape))


@node_rewriter([LinearGaussianRV])
def _refuse_diffuse_draws(graph: FunctionGraph, node: Apply) -> list[Variable] | None:
    """Make the draw of a diffuse process an error, in every mode that rewrites graphs.

    The check is not part of the process itself because of `pm.model_to_graphviz`. That learns each
    shape by drawing the variable, in a mode without rewrites.
    """
    rng, size, *inputs = node.inputs
    p = Parameters(*inputs)
    checked = CheckAndRaise(ModelError, _NO_PRIOR)(p.init_mean, ~p.diffuse.any())
    return list(node.op.make_node(rng, size, *p._replace(init_mean=checked)).outputs)


_REWRITE = "pymc_ssm_is_refuse_diffuse_draws"
if _REWRITE not in optdb:  # it is there after a reload
    _ONCE = in2out(_refuse_diffuse_draws, ignore_newtrees=True)
    optdb.register(_REWRITE, _ONCE, "fast_compile", "fast_run", position=-1)


def _may_have_full_rank(root: Variable) -> bool:
    """Return whether the shape and the constants of a root leave room for a density."""
    rows, columns, folded = constant_fold(
        [root.shape[-2], root.shape[-1], root], raise_not_constant=False
    )
    if isinstance(folded, np.ndarray):
        return bool(np.all(np.linalg.matrix_rank(folded) == rows)) if folded.size else False
    return not (isinstance(rows - columns, np.ndarray | np.number) and rows > columns)


@_logprob.register(LinearGaussianRV)
def _log_density(
    op: LinearGaussianRV,
    values: Sequence[Variable],
    rng: Variable,
    size: Variable,
    *inputs: Variable,
    **kwargs: object,
) -> Variable:
    """Return the log density, so that `pm.sample` can sample a process too."""
    (x,) = values
    p = Parameters(*inputs)
    if not _may_have_full_rank(p.root):
        raise ModelError(f"'{x.name or op.name}' {_NO_DENSITY}")
    mean = (p.transition * x[..., :-1, None, :]).sum(-1) + p.intercept
    later = pm.logp(pm.MvNormal.dist(mean, p.root @ p.root.mT), x[..., 1:, :]).sum(-1)
    # A diffuse state stands in as a standard normal at 0, whose density is then taken out.
    proper = p.init_root * ~p.diffuse[..., None]
    cov = proper @ proper.mT + pt.eye(x.shape[-1]) * p.diffuse[..., None]
    gap = pt.switch(p.diffuse, 0.0, x[..., 0, :] - p.init_mean)
    first = pm.logp(pm.MvNormal.dist(pt.zeros_like(gap), cov), gap)
    first += 0.5 * np.log(2 * np.pi) * p.diffuse.sum(-1)
    return check_parameters(first + later, p.scales >= 0, msg="sigma >= 0")


class Process(Distribution):
    """`LinearGaussianRV` as a PyMC distribution that takes `Parameters` without `steps`."""

    rv_type = LinearGaussianRV
    rv_op = LinearGaussianRV.rv_op

    @classmethod
    def dist(cls, *parameters: Variable, **kwargs: Any) -> Variable:
        """Return an unnamed process, whose length is `steps` + 1 or follows from `shape`."""
        steps = kwargs.pop("steps", None)
        if steps is None and kwargs.get("shape") is None:
            raise ModelError("A process needs a length: give it `dims` or `shape`.")
        if steps is None:
            shape = convert_shape(kwargs["shape"])
            if len(shape) < 2:
                raise ModelError("The `shape` or `dims` of a LinearGaussian are (time, state).")
            steps = shape[-2] - 1
        return super().dist([*parameters, pt.as_tensor_variable(steps, dtype="int64")], **kwargs)
