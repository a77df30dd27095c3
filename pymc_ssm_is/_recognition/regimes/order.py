"""Put the discrete elements in one row, in which each factor reads only neighbours."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..._arrays import Ints
from .reader import Factors
from .variables import TIMELESS, DiscreteVariables


class Order(NamedTuple):
    """Groups that no factor joins follow each other, and within a group the times do."""

    #: By element.
    step_of: Ints
    #: By step.
    group: Ints
    time: Ints

    def last_step(self, steps: Ints, lag: int) -> Ints:
        """Return the last step of the same group that is at most `lag` times after each."""
        span = int(self.time.max()) + 1
        clock = self.group * span + self.time
        latest = self.group[steps] * span + np.minimum(self.time[steps] + lag, span - 1)
        return np.searchsorted(clock, latest, side="right") - 1


class Batch(NamedTuple):
    """Factors in the order of their steps, which all read the same places in their windows."""

    factors: Factors
    steps: Ints
    #: For each axis of the table, by how many steps its element precedes the factor's own.
    lags: tuple[int, ...]

    def head(self, count: int) -> "Batch":
        first = np.arange(min(count, self.steps.size))
        return Batch(self.factors.take(first), self.steps[first], self.lags)

    def by_window(self, table: np.ndarray, regimes: int, width: int, beyond: object) -> np.ndarray:
        """Lay a table like that of the factors out by window.

        A variable with fewer values than `regimes` gets `beyond` for the others.
        """
        padded = np.full((regimes,) * table.ndim, beyond, dtype=table.dtype)
        own: tuple[Any, ...] = (*map(slice, table.shape), ...)
        padded[own] = table
        windows = np.arange(regimes**width)
        digits = [windows // regimes**lag % regimes for lag in self.lags]
        return np.broadcast_to(padded[(*digits, ...)], windows.shape)


def in_order(variables: DiscreteVariables, factors: Sequence[Factors]) -> Order:
    """Return the order. An element of no chain takes the time of those that it is read with."""
    reads = [x.reads for x in factors if len(x.reads) > 1]
    pairs = np.hstack([np.zeros((2, 0), int), *(np.stack([x[0], y]) for x in reads for y in x[1:])])
    links = sparse.coo_array((np.ones(pairs.shape[1], bool), tuple(pairs)), (variables.size,) * 2)
    _, group = connected_components(links, directed=False)

    time = np.maximum(variables.times, 0)
    if (is_timeless := variables.times == TIMELESS).any():
        for own in reads:
            latest = variables.times[own].max(axis=0)
            for elements in own:
                np.maximum.at(time, elements, np.where(is_timeless[elements], latest, 0))
    by_step = np.lexsort((time, group))
    step_of = np.empty_like(by_step)
    step_of[by_step] = np.arange(by_step.size)
    return Order(step_of, group[by_step].astype(np.int64), time[by_step])


def _same_rows(lags: Ints) -> Iterator[Ints]:
    """Yield the factors that share each column of lags."""
    if (lags == lags[:, :1]).all():
        yield np.arange(lags.shape[1])
        return
    _, kinds = np.unique(lags, axis=1, return_inverse=True)
    by_kind = np.argsort(kinds.ravel(), kind="stable")
    yield from np.split(by_kind, np.flatnonzero(np.diff(kinds.ravel()[by_kind])) + 1)


def reach(factors: Factors, order: Order) -> int:
    """Return the most steps by which two elements of one factor lie apart."""
    return int(np.ptp(order.step_of[factors.reads], axis=0).max()) if len(factors.reads) else 0


def batches_of(factors: Factors, order: Order, steps: Ints | None = None) -> list[Batch]:
    """Return some factors at these steps, or else each at that of the last element it reads."""
    read = order.step_of[factors.reads]
    steps = read.max(axis=0, initial=0) if steps is None else steps
    lags = steps - read
    batches = []
    for which in _same_rows(lags):
        which = which[np.argsort(steps[which], kind="stable")]
        batches.append(Batch(factors.take(which), steps[which], (*lags[:, which[0]].tolist(),)))
    return batches
