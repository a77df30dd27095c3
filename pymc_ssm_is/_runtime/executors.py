"""Run one task on many items: in this process, on an executor, or on a Dask cluster.

A worker gets the model with every batch of items, and builds the task from it once.
"""

import concurrent.futures as futures
import contextlib
import functools
import pickle
import queue
import sys
import threading
from collections import deque
from collections.abc import Callable, Sequence
from multiprocessing.context import BaseContext
from typing import Any, NamedTuple, Protocol, TypeAlias, cast

from .._errors import collecting
from . import pickling, threads
from .progress import progress
from .warning_filters import keeps_filters

#: Batches to aim for, and the most items in one. A lost worker's batch is done again.
_BATCHES, _LARGEST = 32, 50
_LOADING = threading.Lock()


class DaskClient(Protocol):
    """What is needed of `distributed.Client`, which need not be installed."""

    def get_executor(self, *, pure: bool) -> futures.Executor: ...


Executor: TypeAlias = futures.Executor | DaskClient


class Work(Protocol):
    """The work on one item. `type(task)(*task.arguments)` makes it anew in another process."""

    arguments: tuple[Any, ...]

    def __call__(self, item: Any) -> object: ...


class Done(NamedTuple):
    """What became of one item."""

    #: What the task returned, or the exception that it raised.
    result: Any
    warnings: list[str]

    @property
    def has_failed(self) -> bool:
        return isinstance(self.result, Exception)


@functools.lru_cache(maxsize=2)
def _load(payload: bytes) -> Work:
    factory, arguments = pickle.loads(payload)
    return cast(Work, factory(*arguments))


def _attempt(task: Work, item: object) -> Done:
    with collecting() as messages:
        try:
            return Done(task(item), messages)
        except Exception as error:
            return Done(error, messages)


@keeps_filters
def _work(payload: bytes, items: Sequence[object]) -> list[Done]:
    """Do one batch on a worker, without threads of its own."""
    with _LOADING:
        # ArviZ leaves JAX to be imported at its first use, which is not safe in two threads.
        getattr(sys.modules.get("jax"), "Array", None)
        task = _load(payload)
    token = threads.SINGLE.set(True)
    try:
        return [_attempt(task, item) for item in items]
    finally:
        threads.SINGLE.reset(token)


def _as_executor(executor: Executor) -> futures.Executor:
    if hasattr(executor, "get_executor"):  # a Dask client, which replaces lost workers by itself
        return executor.get_executor(pure=False)
    if not hasattr(executor, "submit"):
        raise TypeError(
            f"`executor` must be a concurrent.futures.Executor or a Dask Client, not {executor!r}."
        )
    return executor


def _error_of(future: futures.Future[list[Done]]) -> Exception | None:
    """Wait for a future, and return why it has no result, if it has none."""
    error = None if future.cancelled() else future.exception()
    if future.cancelled() or not isinstance(error, Exception | None):  # as asyncio's cancelling
        return futures.CancelledError("The task was cancelled.")
    return error


def _remotely(
    executor: futures.Executor,
    payload: bytes,
    items: Sequence[object],
    finish: Callable[[int, Done], None],
) -> None:
    """Do the items in batches. Those that a broken executor can no longer take stay unfinished."""
    size = max(1, min(_LARGEST, len(items) // _BATCHES))
    pending = {}
    # `futures.wait` would not notice a future that was cancelled before it ran.
    ended: queue.SimpleQueue[futures.Future[list[Done]]] = queue.SimpleQueue()

    def submit(batch: range) -> None:
        with contextlib.suppress(futures.BrokenExecutor):
            future = executor.submit(_work, payload, [items[i] for i in batch])
            pending[future] = batch
            future.add_done_callback(ended.put)

    try:
        for start in range(0, len(items), size):
            submit(range(start, min(start + size, len(items))))
        while pending:
            future = ended.get()
            batch = pending.pop(future)
            error = _error_of(future)
            if error is None:
                for i, done in zip(batch, future.result(), strict=True):
                    finish(i, done)
            elif len(batch) > 1 and not isinstance(error, futures.CancelledError):
                for i in batch:  # one item may be to blame
                    submit(range(i, i + 1))
            elif not isinstance(error, futures.BrokenExecutor):
                for i in batch:
                    finish(i, Done(error, []))
    finally:
        for future in pending:
            future.cancel()


def _one_at_a_time(
    context: BaseContext | None,
    payload: bytes,
    items: Sequence[object],
    lost: list[int],
    finish: Callable[[int, Done], None],
) -> None:
    """Do what a broken pool has lost in a new process, so that only an item that kills it fails."""
    waiting = deque(lost)
    while waiting:
        with futures.ProcessPoolExecutor(1, mp_context=context) as pool:
            error = None
            while waiting and not isinstance(error, futures.BrokenExecutor):
                i = waiting.popleft()
                future = pool.submit(_work, payload, [items[i]])
                error = _error_of(future)
                finish(i, future.result()[0] if error is None else Done(error, []))


def run_all(
    task: Work, items: Sequence[object], executor: Executor | None, label: str, progressbar: bool
) -> list[Done]:
    """Call the task on each item. None is run here in the place of a worker that has died."""
    done: dict[int, Done] = {}
    with progress(progressbar, label, len(items)) as advance:

        def finish(i: int, outcome: Done) -> None:
            done[i] = outcome
            advance(1)

        if executor is None:
            for i, item in enumerate(items):
                finish(i, _attempt(task, item))
        else:
            payload = pickling.dumps((type(task), task.arguments))
            _remotely(_as_executor(executor), payload, items, finish)
            lost = [i for i in range(len(items)) if i not in done]
            _one_at_a_time(getattr(executor, "_mp_context", None), payload, items, lost, finish)
    return [done[i] for i in range(len(items))]
