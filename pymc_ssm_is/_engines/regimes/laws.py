"""The law of the discrete variables in each window, given some or all of the factors."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..._arrays import Array, Ints
from ..._density.expression import evaluate_all, ordered, raw_parameter
from ..._ops.regime_program import log_messages
from ..._recognition.regime_space import RegimeSpace
from ..._recognition.regimes.order import Batch


def by_window(space: RegimeSpace, batch: Batch, inputs: Array, beyond: float) -> Array:
    """Return a batch's values (draws, factors, windows), at inputs (draws, inputs).

    A window that holds no value of some variable gets `beyond`.
    """
    table, columns = batch.factors.table, batch.factors.columns
    roots = table.ravel().tolist()
    leaves = {x: inputs[:, x.value, None] for x in ordered(roots) if x.op == "input"}
    for i, (values, is_input) in enumerate(columns):
        leaves[raw_parameter(i)] = inputs[:, values] if is_input else values
    found = np.full((len(inputs), batch.steps.size, table.size + 1), beyond)
    for i, value in enumerate(evaluate_all(roots, leaves)):
        found[..., i] = value
    numbers = np.arange(table.size).reshape(table.shape)
    return found[..., batch.by_window(numbers, space.variables.regimes, space.width, table.size)]


def log_sum(logs: Array) -> Array:
    """Return the log of the sum of the exponentials along the last axis, which is short."""
    peak = np.fmax(logs.max(axis=-1), np.finfo(float).min)
    with np.errstate(divide="ignore"):
        return np.asarray(peak + np.log(np.exp(logs - peak[..., None]).sum(axis=-1)))


def normalised(logs: Array) -> Array:
    """Return the logs of probabilities along the last axis, given those of their odds."""
    with np.errstate(invalid="ignore"):
        return np.asarray(logs - log_sum(logs)[..., None])


def ranks(steps: Ints) -> Ints:
    """Return how many of some ascending steps precede each, among those that equal it."""
    return np.arange(steps.size) - np.searchsorted(steps, steps)


def _add_by_step(table: np.ndarray, steps: Ints, values: np.ndarray) -> None:
    firsts = np.flatnonzero(ranks(steps) == 0)
    if firsts.size < steps.size:
        values = np.add.reduceat(values, firsts, axis=1, dtype=table.dtype)
    table[:, steps[firsts]] += values


class Laws:
    """Each law is an array (draws, steps or factors, windows) of log probabilities."""

    def __init__(self, space: RegimeSpace, inputs: Array) -> None:
        """Run both passes at inputs (draws, inputs)."""
        self._space = space
        self._inputs = inputs
        #: The log factors of each batch among the data.
        self.data = [self._logs(x) for x in space.data]
        self._of_priors = self._summed(space.priors, [*map(self._logs, space.priors)])
        self._table = self._of_priors + self._summed(space.data, self.data)
        self._before, self._after, self._scales = log_messages(self._table, space.states)

    def _logs(self, batch: Batch) -> Array:
        return np.asarray(np.fmax(by_window(self._space, batch, self._inputs, -np.inf), -np.inf))

    def _summed(self, batches: Sequence[Batch], values: Sequence[np.ndarray]) -> Array:
        space = self._space
        table = np.zeros((len(self._inputs), space.variables.size, space.windows))
        for batch, own in zip(batches, values, strict=True):
            _add_by_step(table, batch.steps, own)
        return table

    def _earlier(self, steps: Ints) -> Array:
        return np.repeat(self._before[:, steps], self._space.variables.regimes, axis=-1)

    def _later(self, by_state: Array) -> Array:
        return np.tile(by_state, self._space.variables.regimes)

    @property
    def log_increments(self) -> Array:
        """(draws, steps) The log density of each step's factors, given all earlier ones."""
        last = self._earlier(np.array([-1])) + self._table[:, -1:]
        totals = log_sum(self._before)
        inner = self._scales[:, :-1] + np.diff(totals, axis=1)
        return np.hstack([inner, log_sum(last) - totals[:, -1:]])

    def smoothed(self, steps: Ints) -> Array:
        """Return the law at some steps given all the data."""
        later = self._later(self._after[:, steps])
        return normalised(self._earlier(steps) + self._table[:, steps] + later)

    def filtered(self, steps: Ints, lag: int) -> Array:
        """Return the law at some steps given the data up to `lag` times later."""
        space = self._space
        reach = space.order.last_step(steps, lag) - steps
        after = np.zeros((len(self._inputs), steps.size, space.states))
        for distance in range(int(reach.max()), 0, -1):
            own = np.flatnonzero(reach >= distance)
            joint = self._table[:, steps[own] + distance] + self._later(after[:, own])
            after[:, own] = log_sum(joint.reshape(*joint.shape[:2], space.states, -1))
        return normalised(self._earlier(steps) + self._table[:, steps] + self._later(after))

    @cached_property
    def predicted(self) -> list[Array]:
        """For each batch among the data, the law of each factor's window given the earlier ones.

        Within a step, those are in the order of the variables and of their elements.
        """
        batches = self._space.data
        names = list(dict.fromkeys(x.factors.name for x in batches))
        steps = np.concatenate([x.steps for x in batches])
        at = np.concatenate([x.factors.at for x in batches])
        sizes = [x.steps.size for x in batches]
        owners = np.repeat([names.index(x.factors.name) for x in batches], sizes)
        in_order = np.lexsort((at, owners, steps))
        rank, logs = ranks(steps[in_order]), np.concatenate(self.data, axis=1)
        so_far = self._earlier(np.arange(self._table.shape[1])) + self._of_priors
        laws = np.empty(logs.shape)
        for turn in range(int(rank.max()) + 1):
            own = in_order[rank == turn]
            laws[:, own] = so_far[:, steps[own]]
            so_far[:, steps[own]] += logs[:, own]
        return np.split(normalised(laws), np.cumsum(sizes)[:-1], axis=1)

    @cached_property
    def cavities(self) -> list[Array]:
        """The same given all other factors. One that is 0 in a window cannot be divided out."""
        batches = self._space.data
        are_zero = [np.isneginf(x) for x in self.data]
        finite = [np.where(zero, 0.0, x) for zero, x in zip(are_zero, self.data, strict=True)]
        total, zeros = (
            self._of_priors + self._summed(batches, finite),
            self._summed(batches, are_zero),
        )
        laws = []
        for batch, own, is_zero in zip(batches, finite, are_zero, strict=True):
            steps = batch.steps
            others = np.where(zeros[:, steps] > is_zero, -np.inf, total[:, steps] - own)
            later = self._later(self._after[:, steps])
            laws.append(normalised(self._earlier(steps) + others + later))
        return laws
