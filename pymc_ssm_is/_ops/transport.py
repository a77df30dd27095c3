"""The change of variables of `_kernels.posterior.transport`, as seen from Python."""

from typing import NamedTuple

import numpy as np

from .._arrays import Array
from .._kernels.numerics.tape import Code
from .._kernels.posterior import transport
from .._kernels.precision.structures import Decomposition, Inverse, Tables
from .compiled_functions import CompiledFunction
from .precision_program import Constants


class Sites(NamedTuple):
    """For each signal s, the Gaussian site linear s - curvature s**2 / 2."""

    linear: Array
    curvature: Array


class Transported(CompiledFunction):
    """A log density of theta and the signals, as one of theta and the standard vector."""

    def __init__(
        self, inner: CompiledFunction, code: Code, tables: Tables, constants: Constants, size: int
    ) -> None:
        """Take the tape from theta to the block's inputs, its tables, and the size of theta."""
        L = tables.sparsity.L
        n, in_factor, rows = L.start.size - 1, L.coordinate.size, constants.offset.size
        entries = code.outputs.size + tables.left.size
        zeros = np.zeros
        z, curvature = constants.z.copy(), constants.curvature.copy()
        block = transport.Block(
            table=np.ones(entries),
            F=Decomposition(z, curvature, zeros(in_factor), zeros(n), zeros(1), zeros(n)),
            offset=constants.offset.copy(),
            linear=zeros(rows),
            slope=zeros(rows),
            h=zeros(n),
            x=zeros(n),
            rows=zeros(rows),
        )
        bar = transport.BlockBar(
            table=zeros(entries),
            L=zeros(in_factor),
            D=zeros(n),
            rows=zeros(rows),
            slope=zeros(rows),
            y=zeros(n),
            pull=zeros(n),
            V=Inverse(zeros(in_factor), zeros(z.size), zeros(rows)),
        )
        points = zeros((2, size + tables.n_sites))
        state = transport.Transported(inner.handle, code, tables, block, bar, *points)
        super().__init__(transport.transported, state, [inner])
        self._block, self._size = block, size

    def use(self, sites: Sites) -> None:
        self._block.linear[: sites.linear.size] = sites.linear
        self._block.F.curvature[: sites.linear.size] = sites.curvature

    # What the last call has left.

    @property
    def signals(self) -> Array:
        return np.array(self.state.point[self._size :])

    @property
    def slopes(self) -> Array:
        """The gradient of the inner function by the signals."""
        return np.array(self.state.point_bar[self._size :])

    @property
    def coordinates(self) -> Array:
        return self._block.x.copy()

    @property
    def coefficients(self) -> Array:
        return self._block.table.copy()
