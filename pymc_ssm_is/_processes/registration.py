"""What the ready-made processes share: their axes, their start, and their place in the model."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import convert_dims, convert_shape, shape_from_dims

from .._errors import ModelError
from .linear_gaussian import Process, as_float


class Axes:
    """The batch axes and the time axis of a series, from its `dims` or `shape`.

    Without dims, parameters with more axes than the shape allows for add batch axes in front.
    """

    def __init__(
        self, name: str, dims: Any, shape: Any, *parameters: Any, vector: bool = False
    ) -> None:
        self.name, self.model, self.dims = name, pm.modelcontext(None), convert_dims(dims)
        if shape is not None:
            full = tuple(convert_shape(shape))
        elif self.dims is not None:
            full = tuple(shape_from_dims(self.dims, self.model))
        else:
            raise ModelError(f"'{name}' needs a length: give it `dims` or `shape`.")
        if len(full) < 1 + vector:
            raise ModelError(f"The `dims` or `shape` of '{name}' are (time, series).")
        self.shape = full[: len(full) - vector]
        if self.dims is None and len(full) == 1:
            widest = max(map(as_float, parameters), key=lambda x: x.ndim, default=None)
            if widest is not None and widest.ndim and not self._has_steps(widest):
                self.shape = (*widest.shape, *full)

    def _has_steps(self, x: Any) -> bool:
        given, length = (
            int(pt.as_tensor(n).eval(mode="FAST_COMPILE")) for n in (x.shape[-1], self.shape[-1])
        )
        return given == length - 1

    def by_step(self, label: str, value: Any) -> Any:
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

    def name_series(self, series: Any) -> Any:
        return pm.Deterministic(self.name, series, dims=self.dims)


def matrix(rows: Sequence[Sequence[Any]]) -> Any:
    """Stack entries that broadcast against each other into matrices along two new last axes."""
    entries = pt.broadcast_arrays(*(as_float(x) for row in rows for x in row))
    width = len(rows[0])
    lines = [pt.stack(entries[i : i + width], axis=-1) for i in range(0, len(entries), width)]
    return pt.stack(lines, axis=-2)


def diagonal(values: Any, m: int) -> Any:
    return pt.atleast_1d(as_float(values))[..., None] * np.eye(m)


def register(
    axes: Axes,
    labels: list[str],
    transition: Any,
    root: Any,
    scales: Sequence[Any],
    *,
    start: tuple[Any, Any] | None = None,
    init_root: Any = None,
) -> Any:
    """Add the state of a process to the model, and return it.

    `root` has an axis over the steps and `transition` has none. The process starts either at
    `start`, a mean and an sd along the state, or around 0 with the covariance root `init_root`.
    """
    m = len(labels)
    mean, diffuse = pt.zeros(m), pt.zeros(m, dtype="bool")
    if start is not None:
        mean, sd = start[0] + mean, pt.atleast_1d(start[1])
        if any(x.type.shape[-1] not in (None, 1, m) for x in (mean, sd)):
            raise ModelError(f"The start of '{axes.name}' takes one value, or one per state ({m}).")
        infinite = _infinite(sd)
        finite = pt.switch(infinite, 0.0, sd) if infinite.any() else sd
        diffuse, init_root, scales = diffuse | infinite, diagonal(finite, m), [*scales, finite]
    dims = None
    if axes.dims is not None:
        dims = (*axes.dims[: len(axes.shape)], f"{axes.model.name_for(axes.name)}_component")
        axes.model.add_coord(dims[-1], labels)
    return Process(
        f"{axes.name}_state",
        as_float(transition)[..., None, :, :],
        pt.zeros((1, m)),
        root,
        mean,
        init_root,
        diffuse,
        pt.concatenate([pt.zeros(1), *(as_float(x).ravel() for x in scales)]),
        dims=dims,
        shape=(*axes.shape, m),
    )


def _infinite(sd: Any) -> np.ndarray:
    """Return where an sd is infinite, which only a constant can be."""
    (value,) = pm.pytensorf.constant_fold([sd], raise_not_constant=False)
    return np.isposinf(value) if isinstance(value, np.ndarray) else np.zeros(1, dtype=bool)
