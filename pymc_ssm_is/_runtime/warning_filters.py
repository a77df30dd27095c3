"""Put the warning filters back after verbs that ran at the same time.

pandas and PyTensor use `warnings.catch_warnings`, which restores what it found on entry. Where two
threads overlap in it, the later finds the earlier's filter, and leaves that in place for good.
"""

import functools
import threading
import warnings
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar, cast

_P = ParamSpec("_P")
_T = TypeVar("_T")


class _Calls:
    """The calls under way, and the filters from before the first of them."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._count = 0
        self._have_overlapped = False
        self._filters: list[Any] = []

    def enter(self) -> None:
        with self._lock:
            self._have_overlapped = self._count > 0
            if not self._count:
                self._filters = list(warnings.filters)
            self._count += 1

    def leave(self) -> None:
        with self._lock:
            self._count -= 1
            if not self._count and self._have_overlapped and warnings.filters != self._filters:
                warnings.resetwarnings()
                cast(list[Any], warnings.filters).extend(self._filters)


_CALLS = _Calls()


def keeps_filters(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """Return a function that leaves the filters as they were, on whatever threads it runs."""

    @functools.wraps(function)
    def guarded(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        _CALLS.enter()
        try:
            return function(*args, **kwargs)
        finally:
            _CALLS.leave()

    return guarded
