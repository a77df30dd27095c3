"""What the ready-made processes share: their axes, their start, and their place in the model."""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import convert_dims, convert_shape, shape_from_dims
from pytensor.graph import Variable

from .._errors import ModelError
from .._types import Dims, ShapeLike, TensorLike
from .linear_gaussian import as_float
from .linear_gaussian_rv import Process


class Axes:
    """The batch axes and the time axis of a series, from its `dims` or `shape`.

    Without dims, parameters with more axes than the shape allows for add batch axes in front.
    """

    def __init__(
        self, name: str, dims: Dims, shape: ShapeLike, *parameters: TensorLike, vector: bool = False
    ) -> None:
        """Work out the shape. With `vector`, the last axis given is the state's, and is dropped."""
        self.name = name
        self.model = pm.modelcontext(None)
        self.dims = convert_dims(dims)
        if shape is not None:
            full = tuple(convert_shape(shape))
        elif self.dims is not None:
            full = tuple(shape_from_dims(self.dims, self.model))
        else:
            raise ModelError(f"'{name}' needs a length: give it `dims` or `shape`.")
        if len(full) < (2 if vector else 1):
            raise ModelError(f"The `dims` or `shape` of '{name}' are (time, series).")
        self.shape = full[:-1] if vector else full
        if self.dims is None and len(full) == 1:
            widest = max(map(as_float, parameters), key=lambda x: x.ndim, default=None)
            if widest is not None and widest.ndim and not self._has_steps(widest):
                self.shape = (*widest.shape, *full)

    def _has_steps(self, x: Variable) -> bool:
        """Return whether the last axis of a parameter has one value for each step."""
        given, length = (
            int(pt.as_tensor(n).eval(mode="FAST_COMPILE")) for n in (x.shape[-1], self.shape[-1])
        )
        return given == length - 1

    def by_step(self, label: str, value: TensorLike) -> Variable:
        """Return a parameter with a last axis over the steps, of length 1 if it is constant."""
        x = as_float(value)
        if x.ndim < len(self.shape):
            return x[..., None]
        if x.ndim > len(self.shape) or not (x.type.shape[-1] == 1 or self._has_steps(x)):
            raise ModelError(
                f"`{label}` of '{self.name}' takes one value per series, or a further last axis "
                "with one value per step (n - 1 of them). For a batch of series, give the process "
                "dims or a shape with the series first and time last."
            )
        return x

    def name_series(self, series: Variable, observed: TensorLike | None = None) -> Variable:
        """Add the series to the model under the name of the process, and return it."""
        if observed is not None:
            return pm.DiracDelta(self.name, series, observed=observed, dims=self.dims)
        return pm.Deterministic(self.name, series, dims=self.dims)


def length_of(x: Variable, axis: int) -> int:
    """Return the length of an axis as a number, even if the type does not hold it."""
    known = x.type.shape[axis]
    return int(x.shape[axis].eval(mode="FAST_COMPILE") if known is None else known)


def matrix(rows: Sequence[Sequence[TensorLike]]) -> Variable:
    """Stack entries that broadcast against each other into matrices along two new last axes."""
    entries = pt.broadcast_arrays(*(as_float(x) for row in rows for x in row))
    width = len(rows[0])
    lines = [pt.stack(entries[i : i + width], axis=-1) for i in range(0, len(entries), width)]
    return pt.stack(lines, axis=-2)


def diagonal(values: TensorLike, m: int) -> Variable:
    return pt.atleast_1d(as_float(values))[..., None] * np.eye(m)


def register(
    axes: Axes,
    labels: list[str],
    transition: TensorLike,
    root: Variable,
    scales: Sequence[TensorLike],
    *,
    start: tuple[Variable, Variable] | None = None,
    init_root: Variable | None = None,
    varies: bool = False,
) -> Variable:
    """Add the state of a process to the model, and return it.

    `root` has an axis over the steps, and `transition` only if it `varies`. The process starts at
    `start`, a mean and an sd along the state, or else around 0 with the covariance root
    `init_root`.
    `labels` name the states, and `scales` are the sds that must not be negative.
    """
    m = len(labels)
    mean = pt.zeros(m)
    diffuse = pt.zeros(m, dtype="bool")
    if start is not None:
        init_mean, init_sigma = start
        mean = init_mean + mean
        sd = pt.atleast_1d(init_sigma)
        if any(x.type.shape[-1] not in (None, 1, m) for x in (mean, sd)):
            raise ModelError(f"The start of '{axes.name}' takes one value, or one per state ({m}).")
        infinite = _infinite(sd)
        finite = pt.switch(infinite, 0.0, sd) if infinite.any() else sd
        diffuse = diffuse | infinite
        init_root = diagonal(finite, m)
        scales = [*scales, finite]
    dims = None
    if axes.dims is not None:
        dims = (*axes.dims[: len(axes.shape)], f"{axes.model.name_for(axes.name)}_component")
        axes.model.add_coord(dims[-1], labels)
    return Process(
        f"{axes.name}_state",
        as_float(transition) if varies else as_float(transition)[..., None, :, :],
        pt.zeros((1, m)),
        root,
        mean,
        init_root,
        diffuse,
        pt.concatenate([pt.zeros(1), *(as_float(x).ravel() for x in scales)]),
        dims=dims,
        shape=(*axes.shape, m),
    )


def _infinite(sd: Variable) -> np.ndarray:
    """Return where an sd is infinite, which only a constant can be."""
    (value,) = pm.pytensorf.constant_fold([sd], raise_not_constant=False)
    return np.isposinf(value) if isinstance(value, np.ndarray) else np.zeros(1, dtype=bool)
