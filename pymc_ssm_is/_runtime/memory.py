"""Refuse a result that cannot fit into memory, before the work on it starts."""

import contextlib
from pathlib import Path

import psutil

from .._errors import ModelError

#: The numbers that one chunk of work may hold: 32 MB.
CHUNK = 4_000_000
#: Below this many bytes the question is not worth the system calls.
_SMALL = 100_000_000


def available() -> int:
    """Return the free bytes of the machine, or what a container or `ulimit -v` leaves of them."""
    free = int(psutil.virtual_memory().available)
    with contextlib.suppress(OSError, ValueError):
        free = min(free, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        limit, _ = process.rlimit(psutil.RLIMIT_AS)
        if limit != psutil.RLIM_INFINITY:
            free = min(free, max(limit - process.memory_info().vms, 0))
    return free


def shortage(needed: int) -> str | None:
    """Return a clause that says so if this many bytes are not free."""
    if needed <= _SMALL or needed <= (free := available()):
        return None
    return f"need {needed / 1e9:.1f} GB, and {free / 1e9:.1f} GB are free"


def require(draws: int, sizes: dict[str, int]) -> None:
    """Refuse draws that would not fit. `sizes` holds the numbers in one draw of each variable."""
    # The largest variable may be copied once.
    needed = 8 * draws * (sum(sizes.values()) + max(sizes.values(), default=0))
    if lack := shortage(needed):
        largest = max(sizes, key=sizes.__getitem__)
        raise ModelError(
            f"{draws:,} draws of {sum(sizes.values()):,} values each {lack}. Ask for fewer "
            f"draws, or keep less with `var_names`: the largest is '{largest}'."
        )
