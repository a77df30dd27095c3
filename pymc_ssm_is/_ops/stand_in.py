"""A kernel of `_kernels.stand_ins` together with its arrays."""

from collections.abc import Callable, Sequence

import numpy as np

from .._arrays import Array, Index, Ints
from .._kernels.stand_ins.array_table import table_of


class StandIn:
    """An approximate log density of a whitened vector. Any thread may call it."""

    def __init__(
        self, kernel: Callable[[Ints, Array, Array], float], arrays: Sequence[Array | Index]
    ) -> None:
        self.kernel = kernel
        self._arrays = [x.copy(order="C") for x in arrays]  # the table points into these
        self.table = table_of(self._arrays)

    def __call__(self, z: Array) -> tuple[float, Array]:
        """Return the value and the gradient. The value is not finite where it does not serve."""
        gradient = np.empty(z.size)
        return self.kernel(self.table, z, gradient), gradient
