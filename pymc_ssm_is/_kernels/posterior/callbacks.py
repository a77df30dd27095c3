"""The two C functions that nutpie calls: one at each leapfrog step, and one at each draw.

All chains get the same record. It has a copy of the log density for each thread, and a call takes
any that is free. Python runs only to move a progress bar.
"""

import math

import numba
import numpy as np
from numba.core import types

from ..compile.addresses import call_c, exchange, pointer
from .handles import Handle, call

#: The columns of the record. ON_DRAW is a C function of the address of z, or 0. A row fills a line
#: of the processor's cache, so that threads do not wait for each other's.
KERNEL, STATE, IS_TAKEN, COPIES, ON_DRAW = range(5)
WIDTH = 16
#: What the functions return, in nutpie's numbers. The second ends a trajectory as divergent.
FINE, NOT_FINITE = 0, 4

_SIZE, _ADDRESS = types.uint64, types.int64
LOG_DENSITY = types.int64(_SIZE, _ADDRESS, _ADDRESS, _ADDRESS, _ADDRESS)
KEEP_DRAW = types.int64(_SIZE, _SIZE, _ADDRESS, _ADDRESS, _ADDRESS)


def log_density(size: int, z: int, gradient: int, value: int, record: int) -> int:
    """Write the value and the gradient at z, and return a status."""
    copies = numba.carray(pointer(record), WIDTH, np.int64)[COPIES]
    rows = numba.carray(pointer(record), (copies, WIDTH), np.int64)
    row = 0
    while exchange(rows[row, IS_TAKEN:], 1):
        row = (row + 1) % copies
    point = numba.carray(pointer(z), size, np.float64)
    slopes = numba.carray(pointer(gradient), size, np.float64)
    found = call(Handle(rows[row, KERNEL], rows[row, STATE]), point, slopes)
    exchange(rows[row, IS_TAKEN:], 0)
    numba.carray(pointer(value), 1, np.float64)[0] = found
    for slope in slopes:
        found += 0.0 * slope
    return FINE if math.isfinite(found) else NOT_FINITE


def keep_draw(size: int, kept_size: int, z: int, kept: int, record: int) -> int:
    """Copy a draw, and return a status."""
    source = numba.carray(pointer(z), size, np.float64)
    target = numba.carray(pointer(kept), kept_size, np.float64)
    for i in range(size):
        target[i] = source[i]
    on_draw = numba.carray(pointer(record), WIDTH, np.int64)[ON_DRAW]
    if on_draw:
        call_c(on_draw, (z,))
    return FINE
