"""The general linear Gaussian process, on which all our other processes are built.

x[0] = init_mean + init_root e[0]  (plus a flat prior on the diffuse states)
x[t+1] = transition[t] x[t] + intercept[t] + root[t] e[t+1],     e[t] ~ N(0, I)
"""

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
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.random.utils import normalize_size_param

from .._compat import standard_normal
from .._errors import ModelError
from .._ops.covariance import psd_root, stationary_cov

_NO_PRIOR = (
    "A diffuse start is a flat prior, which cannot be drawn from. Give the process a finite "
    "init_sigma (or an init_cov without `diffuse`) to draw from its prior. If this is "
    "pm.sample_posterior_predictive, pass it model=freeze_dims_and_data(model) instead."
)
_NO_DENSITY = (
    "has states without noise of their own, so it has no density and pm.sample cannot sample it. "
    "Use ssm.sample, which integrates it out."
)


class Parameters(NamedTuple):
    """The inputs of `LinearGaussianRV`. Each may have batch axes in front."""

    transition: Any  # (1 or steps, m, m)
    intercept: Any  # (1 or steps, m)
    root: Any  # (1 or steps, m, rank)
    init_mean: Any  # (m,)
    init_root: Any  # (m, rank at the start)
    diffuse: Any  # (m,) boolean
    scales: Any  # (any,) standard deviations, which must not be negative
    steps: Any


class LinearGaussianRV(SymbolicRandomVariable):
    name = "linear_gaussian"
    extended_signature = "[rng],[size],(a,m,m),(b,m),(c,m,r),(m),(m,q),(m),(k),()->[rng],(t,m)"
    _print_name = ("LinearGaussian", "\\operatorname{LinearGaussian}")

    @classmethod
    def rv_op(cls, *inputs: Any, size: Any = None, rng: Any = None) -> Any:
        rng, size = normalize_rng_param(rng), normalize_size_param(size)
        given = [pt.as_tensor_variable(x) for x in inputs]
        p = Parameters(*(x.type() for x in given))
        inner_rng, inner_size = rng.type(), size.type()
        if rv_size_is_none(size):
            cores = zip(p[:6], (3, 2, 3, 1, 2, 1), strict=True)
            shapes = [tuple(x.shape)[: x.ndim - core] for x, core in cores]
            batch = tuple(pt.broadcast_shape(*shapes, arrays_are_shapes=True))
        else:
            batch = tuple(inner_size[i] for i in range(pt.get_vector_length(size)))
        m = p.transition.shape[-1]

        def by_step(x: Any, *core: Any) -> Any:
            return pt.moveaxis(pt.broadcast_to(x, (*batch, p.steps, *core)), len(batch), 0)

        next_rng, first = standard_normal(inner_rng, (*batch, 1, p.init_root.shape[-1]))
        next_rng, later = standard_normal(next_rng, (*batch, p.steps, 1, p.root.shape[-1]))
        start = p.init_mean + (p.init_root * first).sum(-1)
        start = CheckAndRaise(ModelError, _NO_PRIOR)(start, ~p.diffuse.any())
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
        return op(rng, size, *given)


@_support_point.register(LinearGaussianRV)
def _start_everywhere(op: Any, rv: Any, rng: Any, size: Any, *inputs: Any) -> Any:
    return pt.broadcast_to(Parameters(*inputs).init_mean[..., None, :], tuple(rv.shape))


def _may_have_full_rank(root: Any) -> bool:
    """Whether the shape and the constants of a root leave room for a density."""
    rows, columns, folded = constant_fold(
        [root.shape[-2], root.shape[-1], root], raise_not_constant=False
    )
    if isinstance(folded, np.ndarray):
        return bool(np.all(np.linalg.matrix_rank(folded) == rows)) if folded.size else False
    return not (isinstance(rows - columns, np.ndarray | np.number) and rows > columns)


@_logprob.register(LinearGaussianRV)
def _log_density(op: Any, values: Any, rng: Any, size: Any, *inputs: Any, **kwargs: Any) -> Any:
    (x,), p = values, Parameters(*inputs)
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
    def dist(cls, *parameters: Any, **kwargs: Any) -> Any:
        steps = kwargs.pop("steps", None)
        if steps is None and kwargs.get("shape") is None:
            raise ModelError("A process needs a length: give it `dims` or `shape`.")
        if steps is None:
            shape = convert_shape(kwargs["shape"])
            if len(shape) < 2:
                raise ModelError("The `shape` or `dims` of a LinearGaussian are (time, state).")
            steps = shape[-2] - 1
        return super().dist([*parameters, pt.as_tensor_variable(steps, dtype="int64")], **kwargs)


def as_float(x: Any) -> Any:
    return pt.as_tensor_variable(x).astype("float64")


def stationary_start(transition: Any, intercept: Any, root: Any) -> tuple[Any, Any]:
    """Return the mean and the covariance root of the stationary law, for matrices without time."""
    init_root = psd_root(stationary_cov(transition, root @ root.mT))
    if isinstance(intercept, pt.TensorConstant) and not intercept.data.any():
        return pt.zeros(transition.shape[-1]), init_root
    lag = pt.eye(transition.shape[-1]) - transition
    return pt.linalg.solve(lag, pt.broadcast_to(intercept, lag.shape[-1:]), b_ndim=1), init_root


def _with_time(name: str, x: Any, core: int) -> Any:
    if x.ndim > core + 1:
        raise ModelError(
            f"`{name}` of a LinearGaussian has {x.ndim} axes; it takes {core}, or {core + 1} with "
            "time in front."
        )
    return pt.atleast_Nd(x, n=core + 1)


def _as_covariance(cov: Any, m: Any) -> Any:
    cov = as_float(cov)
    return cov * pt.eye(m, dtype="float64") if cov.ndim < 2 else cov


class LinearGaussian(Process):
    """A linear Gaussian process of shape (time, state).

    x[0] ~ N(init_mean, init_cov) and x[t+1] = transition x[t] + intercept + N(0, innovation_cov).
    The length comes from `dims` or `shape`. A leading axis of length n - 1 makes `transition`,
    `intercept` or the innovations vary in time. Every parameter may be a PyMC variable.

    Parameters
    ----------
    name : str
    transition : (state, state)
    innovation_cov : (state, state), optional
        It may be singular. A scalar or a vector is the diagonal.
    innovation_chol : (state, rank), optional
        Any root of the innovation covariance, in place of it.
    intercept : scalar or (state,)
    init_mean : scalar or (state,)
    init_cov : (state, state), optional
        A scalar or a vector is the diagonal. By default the states that are not diffuse start in
        their stationary law, whose mean follows from `intercept` and is added to `init_mean`.
    diffuse : (state,) of bool, optional
        States whose start has the flat prior density 1.

    Examples
    --------
    >>> with pm.Model():
    ...     x = ssm.LinearGaussian("x", [[0.9, 0.1], [0.0, 0.5]], np.eye(2), shape=(50, 2))
    ...     y = pm.Poisson("y", pm.math.exp(x[:, 0]), observed=np.ones(50))
    """

    rv_type = LinearGaussianRV
    rv_op = LinearGaussianRV.rv_op

    @classmethod
    def dist(
        cls,
        transition: Any,
        innovation_cov: Any = None,
        *,
        innovation_chol: Any = None,
        intercept: Any = 0,
        init_mean: Any = 0,
        init_cov: Any = None,
        diffuse: Any = None,
        **kwargs: Any,
    ) -> Any:
        if (innovation_cov is None) == (innovation_chol is None):
            raise ModelError("Give a LinearGaussian one of `innovation_cov` and `innovation_chol`.")
        A, intercept = pt.atleast_2d(as_float(transition)), as_float(intercept)
        m = A.type.shape[-1] or A.shape[-1]
        width = tuple(convert_shape(kwargs.get("shape")) or ())[1:][-1:]
        if any(isinstance(n, int) and isinstance(m, int) and n != m for n in width):
            raise ModelError(f"`transition` has {m} states, and the last axis of `shape` has not.")
        if innovation_chol is None:
            root = psd_root(_as_covariance(innovation_cov, m))
        else:
            root = as_float(innovation_chol)
            root = root if root.ndim >= 2 else root * pt.eye(m, dtype="float64")
        flat = np.asarray(False if diffuse is None else diffuse)
        if flat.dtype != bool and not np.isin(flat, (0, 1)).all():
            raise ModelError("`diffuse` of a LinearGaussian is a mask: True or False per state.")
        mask = pt.broadcast_to(pt.as_tensor_variable(flat.astype(bool)), (m,))
        mean = pt.broadcast_to(as_float(init_mean), (m,))
        if init_cov is not None:
            init_root = psd_root(_as_covariance(init_cov, m))
        elif flat.all():
            init_root = pt.zeros((m, 1))
        elif max(A.ndim, root.ndim, intercept.ndim + 1) > 2:
            raise ModelError(
                "A LinearGaussian that varies in time has no stationary law: give `init_cov`."
            )
        else:
            if flat.any():  # the others are stationary by themselves
                centre, init_root = stationary_start(
                    A * ~mask * ~mask[:, None], intercept * ~mask, root * ~mask[:, None]
                )
            else:
                centre, init_root = stationary_start(A, intercept, root)
            mean = mean + centre
        return super().dist(
            _with_time("transition", A, 2),
            _with_time("intercept", intercept, 1),
            _with_time("innovation_cov", root, 2),
            mean,
            init_root,
            mask,
            pt.zeros(1),
            **kwargs,
        )
