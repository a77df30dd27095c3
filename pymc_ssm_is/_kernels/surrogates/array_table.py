"""Contiguous arrays of one or two dimensions, as a table of their addresses and shapes."""

from collections.abc import Sequence

import numba
import numpy as np
from numba.core import types

from ..._arrays import Array, Index, Ints
from ..compile.addresses import pointer
from ..compile.jit import VECTOR, view

#: The columns of a table, which has a row for each array. A vector has one row.
_ADDRESS, _ROWS, _COLUMNS = range(3)
WIDTH = 3
#: Of every surrogate.
SIGNATURE = types.float64(types.int64[:, ::1], VECTOR, VECTOR)


def table_of(arrays: Sequence[Array | Index]) -> Ints:
    """Return the table for these arrays, which the caller must keep alive."""
    if not all(x.flags.c_contiguous and x.dtype in (np.float64, np.uint32) for x in arrays):
        raise TypeError("The arrays of a surrogate must be contiguous, of float64 or uint32.")
    return np.array([(x.ctypes.data, *np.atleast_2d(x).shape) for x in arrays], dtype=np.int64)


@view
def numbers(table: Ints, row: int) -> Array:
    shape = (table[row, _ROWS], table[row, _COLUMNS])
    return numba.carray(pointer(table[row, _ADDRESS]), shape, np.float64)


@view
def indices(table: Ints, row: int) -> Index:
    shape = (table[row, _ROWS], table[row, _COLUMNS])
    return numba.carray(pointer(table[row, _ADDRESS]), shape, np.uint32)
