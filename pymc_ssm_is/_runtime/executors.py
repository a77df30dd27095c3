"""Run one task on many items: in this process, on an executor, or on a Dask cluster.

A worker gets the model with every batch of items, and builds the task from it once.
"""

import concurrent.futures as futures
import contextlib
import functools
import pickle
import threading
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol, TypeAlias, cast

import cloudpickle
from pymc.distributions.distribution import _support_point
from pymc.logprob.abstract import _logcdf, _logprob
from pytensor.graph.traversal import toposort

from .._errors import collecting
from . import threads
from .progress import progress

#: PyMC makes a class for each CustomDist, and pickling a model leaves its entries in these behind.
_DISPATCHERS = (_logprob, _logcdf, _support_point)
#: Batches to aim for, and the most items in one. A lost worker's batch is done again.
_BATCHES, _LARGEST = 32, 50
_LOADING = threading.Lock()


class DaskClient(Protocol):
    """What is needed of `distributed.Client`, which need not be installed."""

    def get_executor(self, *, pure: bool) -> futures.Executor: ...


Executor: TypeAlias = futures.Executor | DaskClient


class Task(Protocol):
    """The work on one item. `type(task)(*task.arguments)` makes it anew in another process."""

    #: The first is a PyMC model.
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


def _dump(task: Task) -> bytes:
    """Pickle what it takes to make a task anew, with the rules of its model's CustomDists."""
    model, *_ = task.arguments
    kinds = {type(node.op) for node in toposort(model.basic_RVs)}
    custom = [x for x in kinds if any(base.__name__.startswith("Custom") for base in x.__mro__)]
    rules = [[(x, f.registry[x]) for x in custom if x in f.registry] for f in _DISPATCHERS]
    return bytes(cloudpickle.dumps((type(task), task.arguments, rules)))


@functools.lru_cache(maxsize=2)
def _load(payload: bytes) -> Task:
    factory, arguments, rules = pickle.loads(payload)
    for dispatcher, own in zip(_DISPATCHERS, rules, strict=True):
        for kind, rule in own:
            dispatcher.register(kind, rule)
    return cast(Task, factory(*arguments))


def _attempt(task: Task, item: object) -> Done:
    with collecting() as messages:
        try:
            return Done(task(item), messages)
        except Exception as error:
            return Done(error, messages)


def _work(payload: bytes, items: Sequence[object]) -> list[Done]:
    """Do one batch on a worker, without threads of its own."""
    with _LOADING:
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


def _remotely(
    executor: futures.Executor,
    payload: bytes,
    items: Sequence[object],
    finish: Callable[[int, Done], None],
) -> None:
    """Do the items in batches. Those that a broken executor can no longer take stay unfinished."""
    size = max(1, min(_LARGEST, len(items) // _BATCHES))
    pending = {}

    def submit(batch: range) -> None:
        with contextlib.suppress(futures.BrokenExecutor):
            pending[executor.submit(_work, payload, [items[i] for i in batch])] = batch

    try:
        for start in range(0, len(items), size):
            submit(range(start, min(start + size, len(items))))
        while pending:
            for future in futures.wait(pending, return_when=futures.FIRST_COMPLETED).done:
                batch = pending.pop(future)
                error = future.exception()
                if error is None:
                    for i, done in zip(batch, future.result(), strict=True):
                        finish(i, done)
                elif len(batch) > 1:  # one item may be to blame
                    for i in batch:
                        submit(range(i, i + 1))
                elif not isinstance(error, futures.BrokenExecutor):
                    finish(batch.start, Done(error, []))
    finally:
        for future in pending:
            future.cancel()


def run_all(
    task: Task, items: Sequence[object], executor: Executor | None, label: str, progressbar: bool
) -> list[Done]:
    """Call the task on each item. What the executor leaves undone is done in this process."""
    done: dict[int, Done] = {}
    with progress(progressbar, label, len(items)) as advance:

        def finish(i: int, outcome: Done) -> None:
            done[i] = outcome
            advance(1)

        if executor is not None:
            _remotely(_as_executor(executor), _dump(task), items, finish)
        for i, item in enumerate(items):
            if i not in done:
                finish(i, _attempt(task, item))
    return [done[i] for i in range(len(items))]
