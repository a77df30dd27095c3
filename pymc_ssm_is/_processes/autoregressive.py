"""Stationary ARMA and vector autoregressions (Durbin and Koopman 2012, section 3.4)."""

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.graph import Variable

from .._errors import ModelError
from .._ops.covariance import psd_root
from .._types import Dims, ShapeLike, TensorLike
from .linear_gaussian import as_float, stationary_start
from .registration import Axes, length_of, register


def _lags(values: TensorLike) -> list[Variable]:
    """Return one tensor per lag."""
    if isinstance(values, list | tuple):
        return [as_float(x) for x in values]
    tensor = pt.atleast_1d(as_float(values))
    return [tensor[..., i] for i in range(length_of(tensor, -1))]


def _down_a_column(lags: list[Variable], units: np.ndarray) -> list[Variable]:
    """Return each coefficient times its unit vector, as a matrix of one column."""
    return [x[..., None, None] * unit[:, None] for x, unit in zip(lags, units, strict=False)]


def _shape(dims: Dims, shape: ShapeLike, observed: TensorLike | None) -> ShapeLike:
    """Return the shape that is given, or else that of any data, unless the dims have one."""
    if observed is None or dims is not None or shape is not None:
        return shape
    return tuple(observed.shape) if isinstance(observed, Variable) else np.shape(observed)


def _stationary(
    axes: Axes, labels: list[str], transition: Variable, root: Variable, scales: list[Variable]
) -> Variable:
    """Add a state that starts in its stationary law, and return it."""
    _, init_root = stationary_start(transition, pt.constant(0.0), root)
    return register(axes, labels, transition, root[..., None, :, :], scales, init_root=init_root)


def ARMA(
    name: str,
    ar: TensorLike = (),
    ma: TensorLike = (),
    sigma: TensorLike = 1,
    *,
    dims: Dims = None,
    shape: ShapeLike = None,
    observed: TensorLike | None = None,
) -> Variable:
    """A zero-mean ARMA process, which starts in its stationary law.

    x[t] = ar[0] x[t-1] + ... + e[t] + ma[0] e[t-1] + ..., with e[t] ~ N(0, sigma**2).

    Parameters
    ----------
    name : str
        The series. The state is registered as `f"{name}_state"`.
    ar, ma : tensor_like
        A list with one item per lag, or a tensor with the lags along its last axis. Coefficients
        that are not stationary have no likelihood.
    sigma : tensor_like
        A vector makes a batch of processes.
    dims, shape
        Of the series, with time last.
    observed : tensor_like, optional
        The series itself, seen without noise. NaN is a gap. To estimate a mean as well, write
        `pm.DiracDelta("y", mean + x, observed=...)` instead.

    Examples
    --------
    >>> with pm.Model():
    ...     x = ssm.ARMA("x", ar=[0.5], ma=[0.3], sigma=0.1, shape=50)
    ...     y = pm.Poisson("y", pm.math.exp(x), observed=np.ones(50))
    """
    if dims is None and shape is None and isinstance(observed, pd.DataFrame):
        raise ModelError(
            f"'{name}' has time as its last axis, and a table mostly has it first. Give it `dims` "
            "or a `shape` of (series, time), and the table transposed to suit them."
        )
    phi, theta, sd = _lags(ar), _lags(ma), as_float(sigma)
    axes = Axes(name, dims, _shape(dims, shape, observed), sd, *phi, *theta)
    if any(x.ndim >= len(axes.shape) and x.type.shape[-1:] != (1,) for x in (sd, *phi, *theta)):
        raise ModelError(
            f"'{name}' is stationary, so it takes one value per series for `sigma` and for each "
            "lag, with the series first in its dims or shape. For values that change over time, "
            "use ssm.LinearGaussian."
        )
    m = max(len(phi), len(theta) + 1)
    unit = np.eye(m)
    transition = as_float(np.eye(m, k=1))
    if phi:
        transition += sum(_down_a_column(phi, unit)) * unit[0]
    loading = sum(_down_a_column(theta, unit[1:]), as_float(unit[:, :1]))
    labels = ["value", *(f"ahead{i}" for i in range(1, m))]
    state = _stationary(axes, labels, transition, sd[..., None, None] * loading, [sd])
    return axes.name_series(state[..., 0], observed)


def VAR(
    name: str,
    coefs: TensorLike,
    cov: TensorLike,
    *,
    dims: Dims = None,
    shape: ShapeLike = None,
    observed: TensorLike | None = None,
) -> Variable:
    """A zero-mean vector autoregression of shape (time, series), with a stationary start.

    x[t] = coefs[0] x[t-1] + coefs[1] x[t-2] + ... + N(0, cov).

    Parameters
    ----------
    name : str
        The series. The state, which holds the lags too, is registered as `f"{name}_state"`.
    coefs : (series, series) or (lag, series, series)
    cov : (series, series)
    dims, shape
        (time, series).
    observed : tensor_like, optional
        As in `ARMA`.

    Examples
    --------
    >>> with pm.Model():
    ...     x = ssm.VAR("x", [[0.5, 0.2], [0.0, 0.7]], 0.1 * np.eye(2), shape=(50, 2))
    ...     y = pm.Poisson("y", pm.math.exp(x), observed=np.ones((50, 2)))
    """
    by_lag = pt.atleast_3d(as_float(coefs))
    noise_cov = as_float(cov)
    if by_lag.ndim != 3 or noise_cov.ndim != 2:
        raise ModelError(
            f"'{name}' takes `coefs` of shape (lag, series, series) and a square matrix `cov`."
        )
    order, k = length_of(by_lag, 0), length_of(by_lag, -1)
    axes = Axes(name, dims, _shape(dims, shape, observed), vector=True)
    top = by_lag.dimshuffle(1, 0, 2).reshape((k, order * k))
    transition = pt.concatenate([top, np.eye((order - 1) * k, order * k)]) if order > 1 else top
    root = pt.zeros((order * k, k), dtype="float64")[:k].set(psd_root(noise_cov))
    labels = [f"lag{lag}_{i}" for lag in range(order) for i in range(k)]
    return axes.name_series(_stationary(axes, labels, transition, root, [])[..., :k], observed)
