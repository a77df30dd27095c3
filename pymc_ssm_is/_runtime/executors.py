"""Run one task on many items: in this process, on an executor, or on a Dask cluster.

A worker gets the model with every batch of items, and builds the task from it once.
"""

import concurrent.futures as futures
import contextlib
import functools
import pickle
import threading
from collections.abc import Callable, Sequence
from typing import Any

import cloudpickle
import pymc as pm
from pymc.distributions.distribution import _support_point
from pymc.logprob.abstract import _logcdf, _logprob
from pytensor.graph.traversal import toposort

from .._errors import collecting
from . import threads
from .progress import progress

#: What became of one item: its result or its exception, and its warnings.
Done = tuple[Any, list[str]]

#: PyMC makes a class for each CustomDist, and pickling a model leaves its entries in these behind.
_DISPATCHERS = (_logprob, _logcdf, _support_point)
#: Batches to aim for, and the most items in one. A lost worker's batch is done again.
_BATCHES, _LARGEST = 32, 50
_LOADING = threading.Lock()


def _dump(factory: Callable[..., Any], model: pm.Model, arguments: tuple[Any, ...]) -> bytes:
    kinds = {type(node.op) for node in toposort(model.basic_RVs)}
    custom = [x for x in kinds if any(base.__name__.startswith("Custom") for base in x.__mro__)]
    rules = [[(x, f.registry[x]) for x in custom if x in f.registry] for f in _DISPATCHERS]
    return bytes(cloudpickle.dumps((factory, model, arguments, rules)))


@functools.lru_cache(maxsize=2)
def _load(payload: bytes) -> Any:
    factory, model, arguments, rules = pickle.loads(payload)
    for dispatcher, own in zip(_DISPATCHERS, rules, strict=True):
        for kind, rule in own:
            dispatcher.register(kind, rule)
    return factory(model, *arguments)


def _attempt(task: Callable[[Any], Any], item: Any) -> Done:
    with collecting() as messages:
        try:
            return task(item), messages
        except Exception as error:
            return error, messages


def _work(payload: bytes, items: Sequence[Any]) -> list[Done]:
    with _LOADING:
        task = _load(payload)
    token = threads.SINGLE.set(True)
    try:
        return [_attempt(task, item) for item in items]
    finally:
        threads.SINGLE.reset(token)


def _as_executor(executor: Any) -> Any:
    if hasattr(executor, "get_executor"):  # a Dask client, which replaces lost workers by itself
        return executor.get_executor(pure=False)
    if not hasattr(executor, "submit"):
        raise TypeError(
            f"`executor` must be a concurrent.futures.Executor or a Dask Client, not {executor!r}."
        )
    return executor


def _remotely(
    executor: Any, payload: bytes, items: Sequence[Any], finish: Callable[[int, Done], None]
) -> None:
    """Items that a broken executor can no longer take are left unfinished."""
    size, pending = max(1, min(_LARGEST, len(items) // _BATCHES)), {}

    def submit(batch: range) -> None:
        with contextlib.suppress(futures.BrokenExecutor):
            pending[executor.submit(_work, payload, [items[i] for i in batch])] = batch

    try:
        for start in range(0, len(items), size):
            submit(range(len(items))[start : start + size])
        while pending:
            for future in futures.wait(pending, return_when=futures.FIRST_COMPLETED).done:
                batch, error = pending.pop(future), future.exception()
                if error is None:
                    for i, done in zip(batch, future.result(), strict=True):
                        finish(i, done)
                elif len(batch) > 1:  # one item may be to blame
                    for i in batch:
                        submit(range(i, i + 1))
                elif not isinstance(error, futures.BrokenExecutor):
                    finish(batch[0], (error, []))
    finally:
        for future in pending:
            future.cancel()


def run_all(
    task: Any, items: Sequence[Any], executor: Any, label: str, progressbar: object
) -> list[Done]:
    """Call the task on each item. `type(task)(*task.arguments)` makes it anew, model first."""
    done: dict[int, Done] = {}
    with progress(progressbar, label, len(items)) as advance:

        def finish(i: int, outcome: Done) -> None:
            done[i] = outcome
            advance(1)

        if executor is not None:
            payload = _dump(type(task), task.arguments[0], task.arguments[1:])
            _remotely(_as_executor(executor), payload, items, finish)
        for i, item in enumerate(items):
            if i not in done:
                finish(i, _attempt(task, item))
    return [done[i] for i in range(len(items))]
