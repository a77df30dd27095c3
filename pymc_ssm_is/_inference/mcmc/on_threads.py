"""Work on several threads: a log posterior at many points, and chains that run in Python."""

import itertools
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np

from ..._arrays import Array
from ..._engines.interface.protocol import Exact
from ..._runtime import threads
from ..._runtime.seeds import generator
from .starts import Start

_Draw = TypeVar("_Draw")

_T = TypeVar("_T")
#: Fewer points than this for each thread are not worth starting it.
_FEWEST_POINTS = 8


class OnThreads:
    """An `Exact` that holds a copy for each thread. Its values do not depend on their number."""

    def __init__(self, new_exact: Callable[[], Exact], cores: int) -> None:
        self._new_exact = new_exact
        self._cores = cores
        self._copies = [new_exact()]
        self.objective = self._copies[0].objective

    def _shared_out(self, work: Callable[[Exact, Array], _T], points: Array) -> list[_T]:
        count = int(np.clip(len(points) // _FEWEST_POINTS, 1, self._cores))
        self._copies += [self._new_exact() for _ in range(len(self._copies), count)]
        parts = np.array_split(points, count)
        return threads.each(lambda i: work(self._copies[i], parts[i]), range(count), count)

    def __call__(self, x: Array) -> tuple[float, Array]:
        return self._copies[0](x)

    def many(self, xs: Array) -> list[tuple[float, Array]]:
        parts = self._shared_out(lambda exact, part: exact.many(part), xs)
        return [x for part in parts for x in part]

    def likelihoods(self, inputs: Array) -> tuple[Array, Array]:
        parts = self._shared_out(lambda exact, part: exact.likelihoods(part), inputs)
        values, gradients = zip(*parts, strict=True)
        return np.concatenate(values), np.concatenate(gradients)


def chains_on_threads(
    chain: Callable[[Start, np.random.Generator], list[_Draw]],
    stop: threading.Event,
    starts: list[Start],
    chain_seeds: list[int],
    cores: int,
) -> list[list[_Draw]]:
    """Return chains that run in Python until `stop` is set, cut to one length if interrupted."""
    with ThreadPoolExecutor(cores) as pool:
        pairs = zip(itertools.cycle(starts), chain_seeds)
        futures = [pool.submit(chain, start, generator(seed)) for start, seed in pairs]
        try:
            for future in futures:
                future.result()
        except KeyboardInterrupt:
            pass
        finally:
            stop.set()
    chains = [future.result() for future in futures if future.result()]
    if not chains:
        raise KeyboardInterrupt
    length = min(map(len, chains))
    return [own[:length] for own in chains]
