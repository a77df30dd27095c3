"""A filter for states that particles cannot follow, such as a fixed season or a slow slope.

Resampling thins out a state that has little noise of its own, and it never recovers. This filter
draws whole paths by EIS given the data so far, and weights them by each new observation. When the
weights have grown uneven it draws afresh. So its cost grows as the square of the length.
"""

import numpy as np
from scipy import special

from ..._arrays import Array, Ints
from ..._density.expression import evaluate
from ..._kernels.dispatch.columns import EFFICIENCY_AFTER, FIRST_VALUE, LOG_PREDICTIVE, RESAMPLED
from ..._kernels.dispatch.roles import AHEAD, OBSERVED, PROBE
from ..._kernels.system import statuses
from ..._methods import EIS
from ..._recognition.state_space import StateSpace
from ..._recognition.windows import Windows, in_window, ready_by_term
from ..._results.weights import Weights, systematic
from ..._runtime.seeds import generator
from ..._types import Advance, Point
from ..likelihood.estimator import Estimator

#: At their least even these count as 1,000, which leaves a mean off by 0.03 sds.
PATHS = 2000
#: Paths are drawn afresh once their effective size has fallen to this share.
_THRESHOLD = 0.5
#: Times, by numbers in a path: about a minute if it has to draw afresh at every time.
_MOST_WORK = 15_000_000


def is_affordable(space: StateSpace) -> bool:
    """Return whether this filter would finish in a time that "auto" may take."""
    work = sum(x.rows + x.sites + x.shocks * x.m for x in space.packed.program.sizes)
    return bool(np.unique(space.clock).size * work <= _MOST_WORK)


class _Paths:
    """Weighted paths, for each group of series."""

    def __init__(self, x: Array, log_weights: Array, log_likelihood: float) -> None:
        self.x = x
        self.log_w = log_weights - special.logsumexp(log_weights, 1, keepdims=True)
        #: Of the data that they were drawn for.
        self.log_likelihood = log_likelihood
        self._at_first = Weights(self.log_w).efficiencies

    @property
    def are_uneven(self) -> bool:
        return bool((Weights(self.log_w).efficiencies < _THRESHOLD * self._at_first).any())


class EISFilter:
    """The filter for one model with probes, whose observations are `maskable`.

    Terms are numbered as in the schedule. Without paths, as while a diffuse state is undetermined,
    nothing is reported.
    """

    def __init__(self, space: StateSpace, point: Point, rng: np.random.Generator) -> None:
        """Write the signals as a sparse matrix on the rows of a path."""
        assert space.filtering is not None
        _, due, plan = space.filtering
        renumber = space.renumber
        program = space.packed.program
        self._space = space
        self._point = point
        self._rng = rng
        self._windows = Windows.of(space)
        coefficients = program.coefficients(space.inputs_at(point))
        self._table = coefficients[renumber]
        self._loadings, self._offsets = space.loadings(coefficients)

        self._width = plan.sites.size // space.term_order.size
        self._roles = space.roles[:: self._width]
        self._group = plan.step_group[plan.site_step[:: self._width]]
        self._due = due[space.term_order]
        self._ready = ready_by_term(space)[space.term_order]
        owners = [(batch, i) for batch in space.batches for i in range(batch.at.size)]
        self._owners = [owners[term] for term in space.term_order]
        self._paths: _Paths | None = None
        #: By term, as the summary of a particle filter; see `_kernels.dispatch.columns`.
        self.summary = np.full((len(owners), FIRST_VALUE + PATHS), np.nan)
        self.efficiency = 1.0

    def _signals(self, paths: _Paths, terms: Ints) -> Array:
        """Return the values (sites, paths) at all sites of these terms."""
        sites = np.ravel(self._width * terms[:, None] + np.arange(self._width))
        return np.asarray(self._loadings[sites] @ paths.x + self._offsets[sites, None])

    def _report(self, terms: Ints) -> None:
        """Put equally weighted values of these probes into the summary."""
        if self._paths is None:
            return
        for group in np.unique(self._group[terms]):
            own = terms[self._group[terms] == group]
            weights = Weights(self._paths.log_w[[group]])
            # A fixed seed, since the probes of one element must all get the same paths.
            picked = systematic(weights.normalised[0], PATHS, generator(0))
            self.summary[own, FIRST_VALUE:] = self._signals(self._paths, own)[
                :: self._width, picked
            ]
            self.efficiency = min(self.efficiency, weights.efficiency)

    def _observe(self, paths: _Paths, term: int) -> None:
        """Weight the paths by one observation, and give them up if none can explain it."""
        batch, i = self._owners[term]
        signals = self._signals(paths, np.array([term]))
        log_density = evaluate(batch.log_density, signals, batch.parameters_at(self._table, i))
        log_w = paths.log_w[self._group[term]]
        new = np.fmax(log_w + log_density, -np.inf)  # NaN is outside the support
        self.summary[term, LOG_PREDICTIVE] = gain = special.logsumexp(new)
        if np.isfinite(gain):
            log_w[:] = new - gain
        else:
            self._paths = None

    def _draw_afresh(self, time: int, is_last: bool) -> _Paths | None:
        """Return paths given the data up to a time, or None if later data must determine them."""
        window = in_window(self._space, self._windows.until(time), time)
        inputs = window.inputs_at(self._point)
        estimator = Estimator(window.starting_from(inputs), EIS(PATHS))
        seeded = estimator.seeded(self._rng)
        outcome = estimator.run(inputs, seeded)
        if outcome.status:
            no_mode = outcome.status in (statuses.SINGULAR, statuses.NO_MODE)
            if self._space.diffuse and no_mode and not is_last:
                return None
            raise estimator.failure(outcome.status, self._point)
        every_path = np.tile(np.arange(PATHS), (len(outcome.log_weights), 1))
        x = estimator.run(inputs, seeded, paths=every_path).x
        return _Paths(x, outcome.log_weights, outcome.value)

    def _renew(self, time: int, data: Ints) -> None:
        """Draw afresh after these observations, and let the new likelihood give their density."""
        is_last = time == self._due[self._roles == OBSERVED].max()
        self._paths = self._draw_afresh(time, is_last)
        gains = self.summary[:, LOG_PREDICTIVE]
        if self._paths is None:
            gains[data] = np.nan
        else:
            gains[data] = 0.0
            gains[data[0]] = self._paths.log_likelihood - np.nansum(gains)

    def run(self, advance: Advance) -> None:
        """Fill in `summary` and `efficiency`, time by time."""
        roles = self._roles
        self.summary[roles != OBSERVED, LOG_PREDICTIVE] = 0.0
        order = np.argsort(self._due, kind="stable")
        times, starts = np.unique(self._due[order], return_index=True)
        self._paths = self._draw_afresh(times[0] - 1, is_last=False)
        for time, terms in zip(times, np.split(order, starts[1:]), strict=True):
            for term in terms[roles[terms] != PROBE]:
                if self._ready[term] >= time:  # it is the first to read a diffuse start
                    self._paths = None
                elif roles[term] == AHEAD:
                    self._report(np.array([term]))
                elif self._paths is not None:
                    self._observe(self._paths, term)
            data = terms[roles[terms] == OBSERVED]
            if self._paths is not None:
                self.summary[terms, EFFICIENCY_AFTER] = Weights(self._paths.log_w).efficiency
            renews = bool(data.size) and (self._paths is None or self._paths.are_uneven)
            self.summary[terms, RESAMPLED] = renews
            if renews:
                self._renew(time, data)
            self._report(terms[(roles[terms] == PROBE) & (self._ready[terms] <= time)])
            advance(1)
