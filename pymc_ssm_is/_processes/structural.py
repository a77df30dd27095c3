"""Levels, trends, seasons, cycles and drifting coefficients (Durbin and Koopman 2012, ch. 3)."""

import numbers

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable

from .._errors import ModelError
from .._types import Dims, ShapeLike, TensorLike
from .linear_gaussian import as_float
from .registration import Axes, diagonal, length_of, matrix, register


def LocalLevel(
    name: str,
    sigma: TensorLike,
    init_mean: TensorLike = 0,
    init_sigma: TensorLike = np.inf,
    *,
    dims: Dims = None,
    shape: ShapeLike = None,
) -> Variable:
    """A random walk: level[t+1] = level[t] + N(0, sigma**2).

    Parameters
    ----------
    name : str
        The series. The state is registered as `f"{name}_state"`.
    sigma : tensor_like
        The sd of a step. A vector makes a batch of processes. For one sd per step, add a last axis
        of length n - 1.
    init_mean, init_sigma : tensor_like
        The start. An infinite sd, the default, is an exact diffuse start.
    dims, shape
        Of the series, with time last.

    Examples
    --------
    >>> with pm.Model():
    ...     level = ssm.LocalLevel("level", sigma=0.1, shape=50)
    ...     y = pm.Poisson("y", pm.math.exp(level), observed=np.ones(50))
    """
    axes = Axes(name, dims, shape, sigma)
    root = axes.by_step("sigma", sigma)[..., None, None]
    start = (as_float(init_mean)[..., None], as_float(init_sigma)[..., None])
    state = register(axes, ["level"], np.ones((1, 1)), root, [sigma], start=start)
    return axes.name_series(state[..., 0])


def LocalLinearTrend(
    name: str,
    level_sigma: TensorLike,
    slope_sigma: TensorLike,
    damping: TensorLike = 1,
    init_mean: TensorLike = 0,
    init_sigma: TensorLike = np.inf,
    *,
    dims: Dims = None,
    shape: ShapeLike = None,
) -> Variable:
    """A level whose slope is itself a random walk, or a damped one.

    level[t+1] = level[t] + slope[t] + N(0, level_sigma**2) and
    slope[t+1] = damping slope[t] + N(0, slope_sigma**2).

    Parameters
    ----------
    name : str
        The level. The state (level, slope) is registered as `f"{name}_state"`.
    level_sigma, slope_sigma : tensor_like
        As `sigma` of `LocalLevel`.
    damping : tensor_like
    init_mean, init_sigma : tensor_like
        The start of (level, slope), along the last axis. A scalar `init_mean` is the level's, and
        the slope then starts around 0; a scalar `init_sigma` serves both.
    dims, shape
        Of the series, with time last.

    Examples
    --------
    >>> with pm.Model():
    ...     trend = ssm.LocalLinearTrend("trend", level_sigma=0.1, slope_sigma=0.01, shape=50)
    ...     y = pm.Poisson("y", pm.math.exp(trend), observed=np.ones(50))
    """
    axes = Axes(name, dims, shape, level_sigma, slope_sigma)
    root = matrix(
        [
            [axes.by_step("level_sigma", level_sigma), 0],
            [0, axes.by_step("slope_sigma", slope_sigma)],
        ]
    )
    mean = as_float(init_mean)
    start = (mean if mean.ndim else mean * np.array([1.0, 0.0]), as_float(init_sigma))
    transition = matrix([[1, 1], [0, damping]])
    scales = [level_sigma, slope_sigma]
    state = register(axes, ["level", "slope"], transition, root, scales, start=start)
    return axes.name_series(state[..., 0])


def _rotation(angle: TensorLike, damping: TensorLike = 1.0) -> Variable:
    cos, sin = damping * pt.cos(angle), damping * pt.sin(angle)
    return matrix([[cos, sin], [-sin, cos]])


def _harmonics(name: str, period: TensorLike, count: int) -> tuple[list[str], Variable]:
    """Return the labels of the states and the transition of a trigonometric season."""
    most = float(period) / 2 if isinstance(period, numbers.Real) else np.inf
    if not isinstance(count, numbers.Integral) or not 1 <= count <= most:
        raise ModelError(f"`harmonics` of '{name}' must be a whole number from 1 to period / 2.")
    labels = [f"{part}{j}" for j in range(1, int(count) + 1) for part in ("cos", "sin")]
    m = len(labels) - 1 if count == most else len(labels)  # at half the period the sine vanishes
    blocks = _rotation(2 * np.pi * np.arange(1, count + 1) / as_float(period))
    on_diagonal = blocks[:, :, None, :] * np.eye(count)[:, None, :, None]
    return labels[:m], on_diagonal.reshape((len(labels), len(labels)))[:m, :m]


def Seasonal(
    name: str,
    period: TensorLike,
    sigma: TensorLike = 0,
    harmonics: int | None = None,
    init_sigma: TensorLike = np.inf,
    *,
    dims: Dims = None,
    shape: ShapeLike = None,
) -> Variable:
    """A seasonal pattern, fixed or drifting.

    Without `harmonics`, any `period` consecutive effects sum to N(0, sigma**2), and the state is
    the current effect and the `period` - 2 before it. With `harmonics`, the effect is a sum of
    waves. Each is a rotating pair of states (one state at half the period), and each state has the
    noise N(0, sigma**2).

    Parameters
    ----------
    name : str
        The effect. The state is registered as `f"{name}_state"`.
    period : int, or any number with `harmonics`
    sigma : tensor_like
        As in `LocalLevel`. With 0 the pattern is fixed.
    harmonics : int, optional
    init_sigma : tensor_like
        Every state starts at N(0, init_sigma**2). The default is an exact diffuse start.
    dims, shape
        Of the series, with time last.

    Examples
    --------
    >>> with pm.Model():
    ...     season = ssm.Seasonal("season", period=7, shape=50)
    ...     y = pm.Poisson("y", pm.math.exp(1 + season), observed=np.ones(50))
    """
    axes = Axes(name, dims, shape, sigma)
    scale = axes.by_step("sigma", sigma)[..., None, None]
    if harmonics is not None:
        labels, transition = _harmonics(name, period, harmonics)
        root = scale * np.eye(len(labels))
    elif isinstance(period, numbers.Real) and float(period).is_integer() and float(period) >= 2:
        m = int(float(period)) - 1
        labels = [f"lag{j}" for j in range(m)]
        transition = np.vstack([-np.ones((1, m)), np.eye(m - 1, m)])
        root = scale * np.eye(m, 1)
    else:
        raise ModelError(
            f"`period` of '{name}' must be a whole number of at least 2. For any other period, "
            "give `harmonics`."
        )
    start = (pt.zeros(1), as_float(init_sigma)[..., None])
    state = register(axes, labels, transition, root, [sigma], start=start)
    return axes.name_series(state[..., 0] if harmonics is None else state[..., ::2].sum(-1))


def Cycle(
    name: str,
    period: TensorLike,
    damping: TensorLike,
    sigma: TensorLike,
    *,
    dims: Dims = None,
    shape: ShapeLike = None,
) -> Variable:
    """A damped stochastic cycle, which starts in its stationary law.

    A pair of states turns by 2 pi / period at each step, shrinks by `damping`, and gets the noise
    N(0, sigma**2) in both.

    Parameters
    ----------
    name : str
        The first state. The pair is registered as `f"{name}_state"`.
    period, sigma : tensor_like
    damping : tensor_like
        Below 1 in size.
    dims, shape
        Of the series, with time last.

    Examples
    --------
    >>> with pm.Model():
    ...     cycle = ssm.Cycle("cycle", period=9.5, damping=0.9, sigma=0.1, shape=50)
    ...     y = pm.Poisson("y", pm.math.exp(cycle), observed=np.ones(50))
    """
    axes = Axes(name, dims, shape, period, damping, sigma)
    sd, damping = as_float(sigma), as_float(damping)
    transition = _rotation(2 * np.pi / as_float(period), damping)
    root = sd[..., None, None, None] * np.eye(2)
    init_root = (sd / pt.sqrt(1 - damping**2))[..., None, None] * np.eye(2)
    state = register(axes, ["cos", "sin"], transition, root, [sigma], init_root=init_root)
    return axes.name_series(state[..., 0])


def DynamicRegression(
    name: str,
    X: TensorLike,
    sigma: TensorLike,
    init_sigma: TensorLike = np.inf,
    *,
    dims: Dims = None,
    shape: ShapeLike = None,
) -> Variable:
    """The effect X[t] . beta[t] of covariates whose coefficients are random walks.

    Parameters
    ----------
    name : str
        The effect. The coefficients are registered as `f"{name}_state"`.
    X : (time, covariate) or (time,)
    sigma, init_sigma : scalar or (covariate,)
        The sd of each coefficient's step and start. A `sigma` of 0 fixes the coefficient, and an
        infinite `init_sigma` is an exact diffuse start.
    dims, shape
        Of the series. By default its length is that of X.

    Examples
    --------
    >>> with pm.Model():
    ...     effect = ssm.DynamicRegression("effect", np.linspace(1, 2, 50), sigma=0.1)
    ...     y = pm.Poisson("y", pm.math.exp(effect), observed=np.ones(50))
    """
    labels = [str(column) for column in getattr(X, "columns", ())]
    covariates = as_float(X if isinstance(X, Variable) else np.asarray(X))
    if covariates.ndim == 1:
        covariates = covariates[:, None]
    m = length_of(covariates, -1)
    if dims is None and shape is None:
        shape = tuple(covariates.shape)[:-1]
    axes = Axes(name, dims, shape)
    root = diagonal(sigma, m)[..., None, :, :]
    start = (pt.zeros(1), as_float(init_sigma))
    labels = labels or [f"x{i}" for i in range(m)]
    state = register(axes, labels, np.eye(m), root, [sigma], start=start)
    return axes.name_series((state * covariates).sum(-1))
