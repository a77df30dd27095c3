"""A filter for panels, and for any large state: `_kernels.filters.assumed_density`, with refits.

That kernel fits each term's Gaussian site once, when its signal may still be very uncertain, as
after a wide start. So at some times after such a term, all Gaussian sites are fitted anew by EIS,
given the data up to then, and the filter runs again with those.
"""

import contextlib

import numpy as np

from ..._arrays import Array, Ints
from ..._errors import NotMarginalised
from ..._graph.lock import LOCK
from ..._kernels.dispatch import columns
from ..._kernels.dispatch.roles import OBSERVED, PROBE
from ..._methods import EIS
from ..._ops.fixed_seed_estimator import Driver
from ..._recognition.build import build
from ..._recognition.model.snapshot import Snapshot
from ..._recognition.sparse_space import build_sparse
from ..._recognition.state_space import StateSpace
from ..._recognition.windows import Windows, in_window
from ..._types import Advance, Point
from ..likelihood.estimator import Estimator

#: A term is fitted again if its signal is more skewed than this.
_SKEWED = 0.3
#: `skewness` is this quantile over the observations. The first few are skewed in any model.
_TYPICAL = 0.9
#: The multiplications of all runs together, a second's worth, and the refits that are made anyway.
_MOST_WORK, _FEWEST_REFITS = 3_000_000_000, 6
#: Beside the square of the state, what a run and a refit cost for each site.
_PER_SITE = 5000
#: From this size of the state on, the refits are cheaper by the sparse precision.
_LARGE_STATE = 16


def _without_probes(plain: StateSpace, snapshot: Snapshot) -> StateSpace:
    """Return the form in which the Gaussian sites are fitted."""
    with LOCK:
        if max(x.m for x in plain.packed.program.sizes) >= _LARGE_STATE:
            with contextlib.suppress(NotMarginalised):
                return build_sparse(snapshot, plain.latents, plain)
        return build(snapshot, plain.latents, ())


class AssumedDensityFilter:
    """The filter for one model with probes, whose observations are `maskable`.

    Terms have one signal, and are numbered as in the schedule.
    """

    def __init__(self, plain: StateSpace, space: StateSpace, point: Point) -> None:
        assert space.filtering is not None
        self._space, self._point = space, point
        self._inputs = space.inputs_at(point)
        self._smoother = _without_probes(plain, space.snapshot)
        self._windows = Windows.of(space)
        self._due = space.filtering.due[space.term_order]
        self._is_data = space.roles == OBSERVED
        self._table = np.zeros((space.roles.size, columns.ASSUMED_TABLE_WIDTH))
        self._table[:, columns.ROLE] = space.roles
        #: By time, the log-likelihood of the data so far, up to one constant.
        self._log_likelihoods: dict[int, float] = {}
        #: By term; see `_kernels.dispatch.columns`.
        self.summary = np.zeros((space.roles.size, columns.ASSUMED_SUMMARY_WIDTH))

    @property
    def most_at_a_time(self) -> int:
        """The most observations that one group of series has at one time."""
        sizes = self._space.packed.program.sizes
        group = np.repeat(np.arange(len(sizes)), [x.sites for x in sizes])
        pairs = np.stack([group, self._due])[:, self._is_data]
        return int(np.unique(pairs, axis=1, return_counts=True)[1].max())

    @property
    def skewness(self) -> float:
        """How far from Gaussian the signals are, after all but a few of the observations."""
        own = abs(self.summary[self._is_data, columns.SKEWNESS])
        return (
            float(np.quantile(own[np.isfinite(own)], _TYPICAL)) if np.isfinite(own).any() else 0.0
        )

    def _smoothed(self, until: int) -> Array | None:
        """Return the summary by term of the data up to a time, unless they have no mode."""
        window = in_window(self._smoother, self._windows.until(until), until)
        estimator = Estimator(window, EIS(0))
        inputs = window.inputs_at(self._point)
        outcome = estimator.run(inputs, estimator.with_seed(0), summary=columns.WITH_VARIANCES)
        self._log_likelihoods[until] = np.nan if outcome.status else outcome.value
        # The data come first in both forms.
        return None if outcome.status else outcome.summary[np.argsort(window.term_order)]

    def _fit_sites(self, until: int) -> bool:
        """Put those of the data up to a time into the table. Return whether they have a mode."""
        by_term = self._smoothed(until)
        if by_term is None:
            return False
        seen = np.flatnonzero(self._is_data & (self._due <= until))
        given = by_term[self._space.term_order[seen]][
            :, [columns.MEAN, columns.SLOPE, columns.CURVATURE]
        ]
        self._table[seen, columns.GIVEN_SIGNAL : columns.GIVEN_CURVATURE + 1] = given
        return True

    def _run(self, after: int, until: int) -> bool:
        """Report from one time to another, given the Gaussian sites of the data up to the first."""
        due, is_probe = self._due, self._space.roles == PROBE
        is_new = ((due > after) | (is_probe & (due == after))) & (due <= until)
        is_given = self._is_data & (due <= after)
        treatment = np.where(is_given, columns.TAKE_GIVEN, columns.SKIP)
        self._table[:, columns.TREATMENT] = np.where(is_new, columns.MATCH_MOMENTS, treatment)
        seeded = self._space.program.laplace._replace(
            driver=Driver.ASSUMED_DENSITY, site_table=self._table
        )
        outcome = self._space.program.run(
            self._inputs, seeded, summary=columns.ASSUMED_SUMMARY_WIDTH
        )
        self.summary[is_new] = outcome.summary[is_new]
        return not outcome.status

    def start(self) -> bool:
        """Run once through all the data, whose Gaussian sites show where each term has its mass."""
        first, last = int(self._due.min()), int(self._due.max())
        return self._fit_sites(last) and self._run(first - 1, last)

    def _site_errors(self) -> Array:
        """Return how far each term's Gaussian site may be off, in sds of its signal at the time.

        That is its skewness, or more if later data move the signal away from where it was fitted.
        """
        summary, table = self.summary, self._table
        mean, variance = summary[:, columns.PREDICTED_MEAN], summary[:, columns.PREDICTED_VARIANCE]
        curvature = np.maximum(table[:, columns.GIVEN_CURVATURE], 0.0)
        gap = mean - table[:, columns.GIVEN_SIGNAL]
        with np.errstate(all="ignore"):  # a signal that is known or diffuse gives NaN
            after = variance / (1 + curvature * variance)
            moved = gap + after * (table[:, columns.GIVEN_SLOPE] - curvature * gap)
            return np.asarray(abs(summary[:, columns.SKEWNESS]) * np.fmax(1, moved**2 / after))

    def _refit_times(self) -> Ints:
        """Return the times of skewed terms and those 1, 2, 4, ... later, as the budget allows."""
        times = np.unique(self._due)
        is_skewed = self._is_data & (self._site_errors() > _SKEWED)
        skewed = np.searchsorted(times, np.unique(self._due[is_skewed]))
        lags = np.append(0, 2 ** np.arange(times.size.bit_length()))
        places = np.unique(skewed[:, None] + lags)
        places = places[places < times.size]
        work = sum(x.sites * (x.m**2 + _PER_SITE) for x in self._space.packed.program.sizes)
        most = max(_FEWEST_REFITS, _MOST_WORK // work)
        if places.size > most:  # the early ones matter most
            places = places[np.unique(np.geomspace(1, places.size, most).astype(int)) - 1]
        return np.asarray(times[places])

    def _mend_predictive_density(self, time: int) -> None:
        """Make a time's log predictive density the change in EIS's log-likelihood at that time.

        Matching moments term by term gathers errors, which EIS on all the data so far does not.
        This time also takes up those of any just before it, at which the state was still diffuse.
        """
        known, densities = self._log_likelihoods, self.summary[:, columns.LOG_PREDICTIVE]
        terms = self._is_data & (self._due == time)
        if not (terms.any() and np.isfinite(known[time])):
            return
        for before in range(time - 1, int(self._due.min()) - 2, -1):
            if before not in known:
                self._smoothed(before)
            if np.isfinite(known[before]):
                since = self._is_data & (self._due > before) & (self._due <= time)
                error = densities[since].sum() - (known[time] - known[before])
                densities[terms] -= error / terms.sum()
                return

    def refit(self, advance: Advance) -> None:
        """Improve the summary after each skewed term."""
        times = self._refit_times().tolist()
        for time, following in zip(times, [*times[1:], int(self._due.max())], strict=False):
            if not (self._fit_sites(time) and self._run(time, following)):
                # No mode exists yet, as after counts of 0 from a diffuse start.
                is_probe = self._space.roles == PROBE
                is_blank = ((self._due > time) | (is_probe & (self._due == time))) & (
                    self._due <= following
                )
                self.summary[is_blank & ~self._is_data, columns.PREDICTED_VARIANCE] = np.inf
            self._mend_predictive_density(time)
            advance(1)
