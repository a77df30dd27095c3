"""Spread calls of the kernels, which release the interpreter's lock, over threads."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from contextvars import ContextVar
from typing import TypeVar

import numpy as np
from threadpoolctl import threadpool_limits

from .._errors import check_whole

_T = TypeVar("_T")
#: As many as `pm.sample` uses by default.
_MOST = 4
#: Set where the caller has spread the work already, as on a worker of a cluster.
SINGLE: ContextVar[bool] = ContextVar("single", default=False)


def default_count() -> int:
    """Return the number of threads to use if the user does not say."""
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return 1 if SINGLE.get() else min(_MOST, usable or 1)


def default_chains(cores: int | None) -> int:
    """Return the number of chains that `pm.sample` would run on these cores."""
    return max(2, cores or default_count())


def blas_limit(cores: int | str | None) -> AbstractContextManager[object]:
    """Return a context in which BLAS has this many threads. The kernels make no use of it."""
    if cores in (None, "auto"):
        return nullcontext()
    check_whole("blas_cores", cores, 1)
    limit: AbstractContextManager[object] = threadpool_limits(limits=cores)
    return limit


def each(
    function: Callable[[int], _T], items: Sequence[int], threads: int | None = None
) -> list[_T]:
    """Return the function of each item. A thread takes one stretch of them."""
    threads = min(threads or default_count(), len(items))
    if threads < 2:
        return [function(i) for i in items]
    with ThreadPoolExecutor(threads) as pool:
        parts = pool.map(lambda part: [function(i) for i in part], np.array_split(items, threads))
        return [x for part in parts for x in part]
