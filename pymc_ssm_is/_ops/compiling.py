"""Compile several kernels at once, on the spare cores.

Numba compiles under one lock, so only other processes can help. They leave their work in the cache
on disk, from which this one loads it. Whatever a helper fails to do is compiled here after all.
"""

import contextlib
import functools
import logging
import os
import pickle
import subprocess
import sys
import threading
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numba
from numba.core.dispatcher import Dispatcher
from numba.core.typing import Signature

from .._kernels.compile import helper, numba_internals
from .._runtime import threads
from .._runtime.progress import progress
from .._types import Advance

_LOG = logging.getLogger("pymc.ssm_is")


def require_compiler() -> None:
    if numba.config.DISABLE_JIT:
        raise RuntimeError(
            "NUMBA_DISABLE_JIT is set, but the kernels of pymc-ssm-is run only when compiled. "
            "Unset it."
        )


def _announce() -> None:
    _LOG.info("Compiling kernels for their first use. They are kept on disk for the next.")


def announcing() -> contextlib.AbstractContextManager[None]:
    """Return a context that tells the user once if a kernel compiles at its first call."""
    return numba_internals.on_compiling(functools.cache(_announce))


class Kernel(NamedTuple):
    """A kernel of `_kernels`, with the types that it is called with."""

    dispatcher: Dispatcher
    signature: Signature

    @property
    def is_loaded(self) -> bool:
        return self.signature.args in self.dispatcher.overloads


class _Helper(threading.Thread):
    """Starts a process, and hands it kernels from a queue that others take from too."""

    def __init__(self, queue: deque[Kernel], advance: Advance) -> None:
        super().__init__(daemon=True)
        self._queue = queue
        self._advance = advance
        self._is_busy = False
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
        if numba.config.CACHE_DIR:
            environment["NUMBA_CACHE_DIR"] = str(numba.config.CACHE_DIR)
        self._process = subprocess.Popen(
            [sys.executable, "-P", helper.__file__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=environment,
        )
        self.start()

    def run(self) -> None:
        """Answer each call for work, until the queue is empty or the process has ended."""
        requests, replies = self._process.stdin, self._process.stdout
        assert requests is not None
        assert replies is not None
        with contextlib.suppress(IndexError, OSError):
            for _ in filter(helper.FREE.__eq__, replies):
                self._advance(self._is_busy)
                self._is_busy = True
                dispatcher, signature = self._queue.popleft()
                function = dispatcher.py_func
                pickle.dump((function.__module__, function.__name__, signature), requests)
                requests.flush()

    def finish(self) -> None:
        """Wait for any kernel in hand, once the queue is empty."""
        if self._is_busy:
            self.join()

    def close(self) -> None:
        self._process.kill()
        self.join()
        with contextlib.suppress(OSError):
            self._process.__exit__(None, None, None)


class _Batch(contextlib.ExitStack):
    """Kernels to load. Only the first that is not in the cache starts the helpers and the bar."""

    def __init__(self, kernels: Sequence[Kernel], progressbar: bool) -> None:
        super().__init__()
        self._queue = deque(kernels)
        self._progressbar = progressbar
        self._helpers: list[_Helper] = []
        self._advance: Advance | None = None

    def _begin(self) -> None:
        """Tell the user, and call for help."""
        if self._advance is not None:
            return
        _announce()
        left = 1 + len(self._queue)
        self._advance = self.enter_context(progress(self._progressbar, "Compiling", left))
        has_cache = all(x.dispatcher.stats.cache_path for x in self._queue)
        is_python = sys.executable and not getattr(sys, "frozen", False)
        for _ in range(min(threads.default_count(), left) - 1 if has_cache and is_python else 0):
            with contextlib.suppress(OSError):
                self._helpers.append(_Helper(self._queue, self._advance))
                self.callback(self._helpers[-1].close)

    def work(self) -> None:
        """Take kernels from the queue until it is empty, and wait for those that helpers took."""
        with numba_internals.on_compiling(self._begin):
            while True:
                try:
                    dispatcher, signature = self._queue.popleft()
                except IndexError:
                    break
                dispatcher.compile(signature)
                if self._advance is not None:
                    self._advance(1)
        for each in self._helpers:
            each.finish()


def compile_all(kernels: Sequence[Kernel], progressbar: bool = False) -> None:
    """Load or compile these kernels. The work is shared best if the largest come first."""
    require_compiler()
    missing = [x for x in kernels if not x.is_loaded]
    with _Batch(missing, progressbar) as batch:
        batch.work()
    for dispatcher, signature in missing:
        dispatcher.compile(signature)
