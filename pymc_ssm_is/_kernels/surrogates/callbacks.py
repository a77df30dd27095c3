"""The two C functions that nutpie calls: one at each leapfrog step, and one at each draw.

Both get a pointer to a *record* of addresses. Python runs only where the surrogate does not serve,
and to move a progress bar.
"""

import math

import numba
import numpy as np
from numba.core import types

from ..compile.addresses import call_c, caller, pointer
from . import array_table

#: The fields of a record. EXACT is a C function of the addresses of z, the gradient and the value.
#: ON_DRAW is one of that of z, or 0.
SURROGATE, TABLE, TABLE_ROWS, EXACT, ON_DRAW = range(5)
FIELDS = 5
#: What the functions return, in nutpie's numbers. The second ends a trajectory as divergent.
FINE, NOT_FINITE = 0, 4

_SIZE, _ADDRESS = types.uint64, types.int64
LOG_DENSITY = types.int64(_SIZE, _ADDRESS, _ADDRESS, _ADDRESS, _ADDRESS)
KEEP_DRAW = types.int64(_SIZE, _SIZE, _ADDRESS, _ADDRESS, _ADDRESS)
_call_surrogate = caller(array_table.SIGNATURE)


def log_density(size: int, z: int, gradient: int, value: int, record: int) -> int:
    """Write the value and the gradient at z, and return a status."""
    fields = numba.carray(pointer(record), FIELDS, np.int64)
    shape = (fields[TABLE_ROWS], array_table.WIDTH)
    table = numba.carray(pointer(fields[TABLE]), shape, np.int64)
    point = numba.carray(pointer(z), size, np.float64)
    slopes = numba.carray(pointer(gradient), size, np.float64)
    found = _call_surrogate(fields[SURROGATE], (table, point, slopes))
    if not math.isfinite(found):
        return call_c(fields[EXACT], (z, gradient, value))
    numba.carray(pointer(value), 1, np.float64)[0] = found
    return FINE


def keep_draw(size: int, kept_size: int, z: int, kept: int, record: int) -> int:
    """Copy a draw, and return a status."""
    source = numba.carray(pointer(z), size, np.float64)
    target = numba.carray(pointer(kept), kept_size, np.float64)
    for i in range(size):
        target[i] = source[i]
    on_draw = numba.carray(pointer(record), FIELDS, np.int64)[ON_DRAW]
    if on_draw:
        call_c(on_draw, (z,))
    return FINE
