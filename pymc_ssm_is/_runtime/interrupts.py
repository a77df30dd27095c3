"""Let Ctrl-C end a loop at its next turn, so that the work so far is kept.

Python raises `KeyboardInterrupt` between any two lines, where results may be half written. So once
there is something to lose, the first Ctrl-C only sets a flag. A second one raises as usual.
"""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass


@dataclass
class _Watch:
    is_deferring: bool = False
    #: Whether a Ctrl-C waits for a loop to notice it, and whether there has been any.
    is_pending: bool = False
    has_happened: bool = False

    def handle(self, *_: object) -> None:
        self.has_happened = True
        if not self.is_deferring or self.is_pending:
            raise KeyboardInterrupt
        self.is_pending = True


_WATCH: ContextVar[_Watch | None] = ContextVar("watch", default=None)


def _current() -> _Watch:
    return _WATCH.get() or _Watch()


@contextmanager
def watched() -> Iterator[None]:
    """Return a context in which `defer` works, unless the user has a handler of their own."""
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    watch = _Watch()
    token = _WATCH.set(watch)
    try:
        signal.signal(signal.SIGINT, watch.handle)
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        _WATCH.reset(token)


def defer() -> None:
    """Have Ctrl-C wait for `take` from now on."""
    _current().is_deferring = True


def take() -> bool:
    """Return whether a Ctrl-C is waiting. The caller is then to stop, and keep what it has."""
    watch = _current()
    was_pending, watch.is_pending = watch.is_pending, False
    return was_pending


def has_happened() -> bool:
    return _current().has_happened


def begin_anew() -> None:
    """Stop deferring before work that starts from nothing, and raise for any Ctrl-C so far."""
    _current().is_deferring = False
    if has_happened():
        raise KeyboardInterrupt
