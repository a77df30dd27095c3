"""Keep a kernel that draws with Numba's generator away from the user's.

A nonlinear transition seeds and uses that generator. Numba has one for each thread, so such a
kernel is called on a thread of its own.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from .._density.source import Density

_T = TypeVar("_T")


def call_kernel(density: Density, kernel: Callable[..., _T], *arguments: object) -> _T:
    """Return the result of a kernel that works with this density."""
    if "np.random." not in density.source:
        return kernel(*arguments)
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(kernel, *arguments).result()
