"""Gaussian processes of Matern covariance, as states (Hartikainen and Sarkka 2010).

With nu = m - 1/2, the process and its first m - 1 derivatives are Markov. Time is counted in units
of length_scale / sqrt(2 nu), in which (1 + d/dt)**m f is white noise. Its drift is then N - I with
a nilpotent N, so a step of length u has the transition exp(-u) sum of (N u)**k / k!, over k < m.
"""

import itertools
import math

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pymc.distributions.shape_utils import convert_dims
from pytensor.graph import Variable

from .._arrays import Array
from .._errors import ModelError
from .._hints import dim_timed_by, mark_as_times
from .._types import Dims, TensorLike
from .linear_gaussian import as_float
from .registration import Axes, length_of, matrix, register

_STATES = {0.5: 1, 1.5: 2, 2.5: 3}
_LABELS = ["value", "slope", "curvature"]
_DATES = ("datetime64", "datetime", "date", "string")


def _as_index(times: ArrayLike | pd.Index) -> pd.Index:
    """Return times as an index of numbers, of durations or of dates."""
    index = pd.Index(times)
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    return pd.DatetimeIndex(index) if index.inferred_type in _DATES else index


def as_numbers(times: ArrayLike | pd.Index, future: pd.Index | None = None) -> Array:
    """Return times as numbers, with dates counted in days from the first, and any future ones."""
    index = _as_index(times)
    if future is not None:
        later = _as_index(future)
        if isinstance(index, pd.DatetimeIndex) and isinstance(later, pd.DatetimeIndex):
            later = later.tz_localize(index.tz) if later.tz is None else later.tz_convert(index.tz)
            if index.tz is None and _as_index(future).tz is not None:
                raise TypeError("Only the future has a time zone.")
        elif {index.dtype.kind, later.dtype.kind} & {"M", "m"} and type(index) is not type(later):
            raise TypeError("The past and the future are of different kinds.")
        index = index.append(later)
    if isinstance(index, pd.DatetimeIndex):
        index = index - index[0]
    if isinstance(index, pd.TimedeltaIndex):
        index = index / pd.Timedelta(days=1)
    return np.asarray(index.to_numpy(dtype=float, na_value=np.nan))


def _checked_numbers(name: str, times: TensorLike) -> Array:
    """Return the times of a process as numbers, or refuse them."""
    try:
        numbers = as_numbers(times.eval() if isinstance(times, Variable) else times)
    except (TypeError, ValueError, IndexError):
        raise ModelError(f"`times` of '{name}' must be a vector of numbers or dates.") from None
    if not numbers.size or not np.isfinite(numbers).all():
        raise ModelError(f"`times` of '{name}' has a missing value. Drop the rows without a time.")
    if (back := np.flatnonzero(np.diff(numbers) < 0)).size:
        raise ModelError(
            f"`times` of '{name}' runs backwards after position {back[0]}. Sort the data by time."
        )
    return numbers


def _powers(m: int) -> list[Array]:
    """Return N**k / k! for each k below m."""
    drift = np.eye(m, k=1)
    drift[-1] = [-math.comb(m, k) for k in range(m)]
    return [np.linalg.matrix_power(drift + np.eye(m), k) / math.factorial(k) for k in range(m)]


def _covariance_parts(m: int) -> Array:
    """Return the C[p] whose sum, each times gammainc(p + 1, 2 u), is the covariance of a step.

    In this form no digits are lost for a short step. The process has the variance 1.
    """
    responses = [x[:, -1] for x in _powers(m)]
    parts = np.zeros((2 * m - 1, m, m))
    for (j, a), (k, b) in itertools.product(enumerate(responses), repeat=2):
        parts[j + k] += np.outer(a, b) * math.factorial(j + k) / 2 ** (j + k + 1)
    return np.asarray(parts / parts[:, 0, 0].sum())


def _step_root(u: Variable, m: int) -> Variable:
    """Return the Cholesky factor of the covariance of steps with these positive lengths."""
    shares = [-pt.expm1(-2 * u), *(pt.gammainc(p + 1.0, 2 * u) for p in range(1, 2 * m - 1))]
    parts = _covariance_parts(m)
    root: list[list[TensorLike]] = [[0.0] * m for _ in range(m)]
    for i in range(m):
        for j in range(i + 1):
            rest = pt.add(*(c * x for c, x in zip(parts[:, i, j], shares, strict=True) if c))
            for k in range(j):
                rest -= as_float(root[i][k]) * root[j][k]
            root[i][j] = pt.sqrt(rest) if i == j else rest / root[j][j]
    return matrix(root) * np.tri(m)


def _default_dim(name: str, numbers: Array) -> str:
    """Return the dim of another process on the same times, or else a new name."""
    for data in pm.modelcontext(None).data_vars:
        if (dim := dim_timed_by(data)) and np.array_equal(data.get_value(), numbers):
            return dim
    return f"{name}_time"


def _held_times(name: str, times: TensorLike, numbers: Array, dim: str) -> Variable:
    """Return the times as data of the model, along a dim that they label if nothing else does."""
    model = pm.modelcontext(None)
    if dim not in model.coords:
        model.add_coord(dim, numbers if isinstance(times, Variable) else pd.Index(times))
    if (length := int(model.dim_lengths[dim].eval())) != numbers.size:
        raise ModelError(f"'{name}' has {numbers.size} `times`, but '{dim}' has {length} labels.")
    held = times if isinstance(times, Variable) else pm.Data(f"{name}_times", numbers, dims=dim)
    mark_as_times(held, dim)
    return as_float(held)


def Matern(
    name: str,
    times: TensorLike,
    sigma: TensorLike,
    length_scale: TensorLike,
    nu: float = 0.5,
    *,
    dims: Dims = None,
) -> Variable:
    """A zero-mean Gaussian process on any times, exactly and at a cost that is linear in them.

    Its covariance is sigma**2 times that of `pm.gp.cov.Matern12`, `Matern32` or `Matern52`.

    Parameters
    ----------
    name : str
        The series. With its scaled derivatives it is registered as `f"{name}_state"`.
    times : vector of numbers or dates
        In order. They may be uneven or tied, and dates count in days. If they are the labels of
        their dim, `forecast` takes the future ones in `coords`. Otherwise it takes them in `data`,
        as numbers that go on from those of the `pm.Data` `f"{name}_times"`.
    sigma, length_scale : tensor_like
        A vector makes a batch of processes on the same times.
    nu : {0.5, 1.5, 2.5}
        The paths have nu - 0.5 derivatives.
    dims
        Of the series, with time last. By default the times label a new dim, `f"{name}_time"`,
        which later processes on the same times share.

    Examples
    --------
    >>> days = [0.0, 0.5, 0.5, 4.0, 9.0]
    >>> with pm.Model(coords={"day": days}):
    ...     f = ssm.Matern("f", days, sigma=1, length_scale=3, nu=1.5, dims="day")
    ...     y = pm.Poisson("y", pm.math.exp(f), observed=[1, 0, 2, 4, 3], dims="day")
    ...     future = ssm.forecast(coords={"day": [9.5, 20]}, random_seed=1, progressbar=False)
    >>> future.predictions["f"].shape
    (1, 1000, 2)
    """
    if nu not in _STATES:
        raise ModelError(f"`nu` of '{name}' must be 0.5, 1.5 or 2.5, not {nu!r}.")
    m = _STATES[nu]
    numbers = _checked_numbers(name, times)
    sd, length = pt.broadcast_arrays(as_float(sigma), as_float(length_scale))
    named = convert_dims(dims) or (*[None] * sd.ndim, _default_dim(name, numbers))
    if sd.ndim >= len(named) or named[-1] is None:
        raise ModelError(
            f"'{name}' takes one `sigma` and `length_scale` per series. For a batch, give it dims "
            "with the series first and time last."
        )
    held = _held_times(name, times, numbers, named[-1])
    if None in named:
        batch = [length_of(sd, axis) for axis in range(sd.ndim)]
        axes = Axes(name, None, (*batch, held.shape[0]))
    else:
        axes = Axes(name, named, None)

    gaps = held[1:] - held[:-1]
    rate = math.sqrt(2 * nu) / length[..., None]
    u = (rate * gaps)[..., None, None]
    transition = pt.exp(-u) * pt.add(*(u**k * x if k else x for k, x in enumerate(_powers(m))))
    # A tie has no noise. Its length is replaced, since a root has no derivative at 0.
    has_noise = pt.switch(gaps < 0, np.nan, gaps > 0)
    root = _step_root(rate * pt.switch(gaps > 0, gaps, 1.0), m) * has_noise[:, None, None]
    init_root = sd[..., None, None] * np.linalg.cholesky(_covariance_parts(m).sum(axis=0))
    root *= sd[..., None, None, None]
    state = register(
        axes, _LABELS[:m], transition, root, [sd, length], init_root=init_root, varies=True
    )
    return axes.name_series(state[..., 0])
