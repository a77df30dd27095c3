"""A filter for states that particles cannot follow, such as a fixed season or a slow slope.

Resampling thins out a state that has little noise of its own, and it never recovers. This filter
draws whole paths by EIS given the data so far, and weights them by each new observation. When the
weights have grown uneven it draws afresh. So its cost grows as the square of the length.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse, special

from ..._arrays import Array
from ..._density.expression import Expr, evaluate, signal
from ..._kernels.dispatch.roles import AHEAD, OBSERVED, PROBE
from ..._kernels.system import statuses
from ..._methods import EIS
from ..._recognition.latents.network import NODE
from ..._recognition.state_space import FilterPlan, StateSpace
from ..._results.weights import Weights, systematic
from ..._types import Point
from ..likelihood.estimator import Estimator
from .windows import Windows

PATHS = 2000
#: Paths are drawn afresh once their effective size has fallen to this share.
_THRESHOLD = 0.5
#: Times, by numbers in a path: about a minute if it has to draw afresh at every time.
_MOST_WORK = 15_000_000


def is_affordable(space: StateSpace) -> bool:
    work = sum(x.rows + x.sites + x.shocks * x.m for x in space.packed.program.sizes)
    return bool(np.unique(space.clock).size * work <= _MOST_WORK)


class _Cloud:
    """Weighted paths, for each group of series."""

    def __init__(self, estimator: Estimator, inputs: Array, rng: Any) -> None:
        job, groups = estimator.job(rng), len(estimator.space.program.sizes)
        outcome = estimator.run(inputs, job)
        self.status, self.value = outcome.status, outcome.value
        if not self.status:
            self.x = estimator.run(inputs, job, paths=np.tile(np.arange(PATHS), (groups, 1))).x
            self.log_w = outcome.log_weights - special.logsumexp(
                outcome.log_weights, 1, keepdims=True
            )
            self.at_first = self.efficiencies()

    def efficiencies(self) -> Array:
        return Weights(self.log_w).efficiencies


class EISFilter:
    def __init__(self, space: StateSpace, filtering: FilterPlan, point: Point, rng: Any) -> None:
        self.space, self.point, self.rng, self.windows = space, point, rng, Windows(space)
        plan, program = filtering.plan, space.packed.program
        self.table = program.coefficients(space.inputs_at(point))[filtering.table.renumber]
        sites, rows = plan.sites, plan.kind[plan.sites.variable] == NODE
        values = sites.weight * self.table[sites.entry]
        self.offsets = np.bincount(sites.element[~rows], values[~rows], sites.size)
        where = (sites.element[rows], plan.place[sites.variable[rows]])
        self.loadings = sparse.csr_array((values[rows], where), (sites.size, program.total.rows))
        self.width = sites.size // space.term_order.size
        self.group = plan.step_group[plan.site_step[:: self.width]]
        self.due, self.ready = (
            filtering.due[space.term_order],
            self.windows.starts.ready[space.term_order],
        )
        owners = [(part, i) for part in space.batches for i in range(part.at.size)]
        self.owners = [owners[term] for term in space.term_order]
        #: By term, as the summary of `_kernels.particles`.
        self.summary = np.full((len(owners), 1 + PATHS), np.nan)
        self.efficiency = 1.0
        self.cloud: _Cloud | None = None

    def _signals(self, cloud: _Cloud, terms: Any) -> Array:
        sites = np.ravel(self.width * np.asarray(terms)[:, None] + np.arange(self.width))
        return np.asarray(self.loadings[sites] @ cloud.x + self.offsets[sites, None])

    def _report(self, terms: np.ndarray) -> None:
        """The terms of one element are neighbours, and must get the same paths."""
        for group in np.unique(self.group[terms]):
            if self.cloud is not None:
                own, weights = terms[self.group[terms] == group], Weights(self.cloud.log_w[[group]])
                picked = systematic(weights.normalised[0], PATHS, np.random.default_rng(0))
                self.summary[own, 1:] = self._signals(self.cloud, own)[:: self.width, picked]
                self.efficiency = min(self.efficiency, weights.efficiency)

    def _observe(self, cloud: _Cloud, term: int) -> None:
        (sites, i), log_w = self.owners[term], cloud.log_w[self.group[term]]
        leaves = {signal(a): x for a, x in enumerate(self._signals(cloud, [term]))}
        for n, x in enumerate(sites.parameters):
            leaves[Expr("raw", value=n)] = x.weight[i] * self.table[x.entry[i]]
        new = np.fmax(log_w + evaluate(sites.log_density, leaves), -np.inf)
        self.summary[term, 0] = gain = special.logsumexp(new)
        if np.isfinite(gain):
            log_w[:] = new - gain
        else:
            self.cloud = None

    def _draw_afresh(self, time: int, is_last: bool) -> _Cloud | None:
        window = self.windows.until(time)
        inputs = window.inputs_at(self.point)
        estimator = Estimator(window.starting_from(inputs), EIS(PATHS))
        cloud = _Cloud(estimator, inputs, self.rng)
        undetermined = self.space.diffuse and cloud.status in (statuses.SINGULAR, statuses.NO_MODE)
        if cloud.status and (is_last or not undetermined):
            raise estimator.failure(cloud.status, self.point)
        return None if cloud.status else cloud

    def run(self, advance: Callable[[int], None]) -> None:
        roles, gains = self.space.roles[:: self.width], self.summary[:, 0]
        gains[roles != OBSERVED] = 0.0
        order = np.argsort(self.due, kind="stable")
        times, starts = np.unique(self.due[order], return_index=True)
        self.cloud = self._draw_afresh(times[0] - 1, False)
        for time, turn in zip(times, np.split(order, starts[1:]), strict=True):
            for term in turn[roles[turn] != PROBE]:
                if self.ready[term] >= time:
                    self.cloud = None
                elif roles[term] == AHEAD:
                    self._report(np.array([term]))
                elif self.cloud is not None:
                    self._observe(self.cloud, term)
            cloud, data = self.cloud, turn[roles[turn] == OBSERVED]
            if data.size and (
                cloud is None or (cloud.efficiencies() < _THRESHOLD * cloud.at_first).any()
            ):
                self.cloud = self._draw_afresh(time, time == self.due[roles == OBSERVED].max())
                gains[data] = np.nan if self.cloud is None else 0.0
                if self.cloud is not None:
                    gains[data[0]] = self.cloud.value - np.nansum(gains)
            self._report(turn[(roles[turn] == PROBE) & (self.ready[turn] <= time)])
            advance(1)
