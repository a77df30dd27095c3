"""Where the factor of a sparse precision matrix has entries.

Row j of L has an entry for each coordinate on the way from an entry of the matrix's row j up the
*elimination tree* to j. A coordinate's parent in that tree is the first entry of its column of L.
See Davis (2006), Direct Methods for Sparse Linear Systems, ch. 4.
"""

import numpy as np

from ..._arrays import Index, Ints
from ..compile.jit import entry
from .structures import Lines

_NONE = -1


@entry
def walk_factor(Z: Lines, filled: Ints, index: Index, most: int) -> int:
    """Count the entries of each column of L into `filled`. Return their total, or stop past `most`.

    If `index` is not empty, `filled` holds where each column starts in it, and they are written.
    """
    n = filled.size
    parent = np.full(n, _NONE)
    last_row = np.full(n, _NONE)
    total = 0
    for j in range(n):
        last_row[j] = j
        for reader in range(Z.reader_start[j], Z.reader_start[j + 1]):
            # A row of Z joins all its coordinates, so the others lie on the way up from its first.
            k = np.int64(Z.coordinate[Z.start[Z.reader_line[reader]]])
            while last_row[k] != j:
                last_row[k] = j
                if index.size:
                    index[filled[k]] = j
                filled[k] += 1
                total += 1
                if parent[k] == _NONE:
                    parent[k] = j
                k = parent[k]
        if total > most:
            break
    return total


@entry
def find_alike(P: Lines) -> None:
    """Fill in `P.alike`."""
    # How many entries at its end each line has in common with the next.
    common = np.zeros(P.start.size - 1, dtype=np.int64)
    for k in range(common.size - 1):
        first, middle, last = (
            np.int64(P.start[k]),
            np.int64(P.start[k + 1]),
            np.int64(P.start[k + 2]),
        )
        shorter = min(middle - first, last - middle)
        same = 0
        while same < shorter and P.coordinate[middle - 1 - same] == P.coordinate[last - 1 - same]:
            same += 1
        common[k] = same

    for j in range(P.reader_start.size - 1):
        run = 0
        for reader in range(
            np.int64(P.reader_start[j + 1]) - 1, np.int64(P.reader_start[j]) - 1, -1
        ):
            k = P.reader_line[reader]
            # If so, the next line has this coordinate too, and is the next reader.
            is_like_next = P.start[k + 1] - P.reader_at[reader] <= common[k]
            run = run + 1 if is_like_next else 1
            P.alike[reader] = run
