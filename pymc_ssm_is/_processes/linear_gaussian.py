"""The general linear Gaussian process, in the terms that a user thinks in."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pymc.distributions.shape_utils import convert_shape
from pytensor.graph import Variable

from .._errors import ModelError
from .._ops.covariance import psd_root, stationary_cov
from .._types import TensorLike
from .linear_gaussian_rv import LinearGaussianRV, Process


def as_float(x: TensorLike) -> Variable:
    return pt.as_tensor_variable(x).astype("float64")


def stationary_start(
    transition: Variable, intercept: Variable, root: Variable
) -> tuple[Variable, Variable]:
    """Return the mean and the covariance root of the stationary law, for matrices without time."""
    init_root = psd_root(stationary_cov(transition, root @ root.mT))
    if isinstance(intercept, pt.TensorConstant) and not intercept.data.any():
        return pt.zeros(transition.shape[-1]), init_root
    lag = pt.eye(transition.shape[-1]) - transition
    return pt.linalg.solve(lag, pt.broadcast_to(intercept, lag.shape[-1:]), b_ndim=1), init_root


def _with_time(name: str, x: Variable, core: int) -> Variable:
    """Return a parameter with an axis of time in front, of length 1 if it is constant."""
    if x.ndim > core + 1:
        raise ModelError(
            f"`{name}` of a LinearGaussian has {x.ndim} axes; it takes {core}, or {core + 1} with "
            "time in front."
        )
    return pt.atleast_Nd(x, n=core + 1)


def _as_matrix(value: TensorLike, m: int | Variable) -> Variable:
    """Return a matrix as it is, and a scalar or a vector as its diagonal."""
    x = as_float(value)
    return x * pt.eye(m, dtype="float64") if x.ndim < 2 else x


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
        transition: TensorLike,
        innovation_cov: TensorLike | None = None,
        *,
        innovation_chol: TensorLike | None = None,
        intercept: TensorLike = 0,
        init_mean: TensorLike = 0,
        init_cov: TensorLike | None = None,
        diffuse: ArrayLike | None = None,
        **kwargs: Any,
    ) -> Variable:
        """Return an unnamed process. The class describes the parameters."""
        if (innovation_cov is None) == (innovation_chol is None):
            raise ModelError("Give a LinearGaussian one of `innovation_cov` and `innovation_chol`.")
        A = pt.atleast_2d(as_float(transition))
        u = as_float(intercept)
        m = A.type.shape[-1] or A.shape[-1]
        shape = tuple(convert_shape(kwargs.get("shape")) or ())
        width = shape[-1] if len(shape) > 1 else None
        if isinstance(width, int) and isinstance(m, int) and width != m:
            raise ModelError(f"`transition` has {m} states, and the last axis of `shape` has not.")
        if innovation_chol is None:
            root = psd_root(_as_matrix(innovation_cov, m))
        else:
            root = _as_matrix(innovation_chol, m)

        flat = np.asarray(False if diffuse is None else diffuse)
        if flat.dtype != bool and not np.isin(flat, (0, 1)).all():
            raise ModelError("`diffuse` of a LinearGaussian is a mask: True or False per state.")
        mask = pt.broadcast_to(pt.as_tensor_variable(flat.astype(bool)), (m,))
        mean = pt.broadcast_to(as_float(init_mean), (m,))
        if init_cov is not None:
            init_root = psd_root(_as_matrix(init_cov, m))
        elif flat.all():
            init_root = pt.zeros((m, 1))
        elif max(A.ndim, root.ndim, u.ndim + 1) > 2:
            raise ModelError(
                "A LinearGaussian that varies in time has no stationary law: give `init_cov`."
            )
        else:
            if flat.any():  # the others are stationary by themselves
                centre, init_root = stationary_start(
                    A * ~mask * ~mask[:, None], u * ~mask, root * ~mask[:, None]
                )
            else:
                centre, init_root = stationary_start(A, u, root)
            mean = mean + centre
        return super().dist(
            _with_time("transition", A, 2),
            _with_time("intercept", u, 1),
            _with_time("innovation_cov", root, 2),
            mean,
            init_root,
            mask,
            pt.zeros(1),
            **kwargs,
        )
