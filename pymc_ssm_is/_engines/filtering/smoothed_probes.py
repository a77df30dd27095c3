"""The probes of a filter given all data, or all but their own: for auxiliary residuals."""

import numpy as np
from scipy import sparse

from ..._arrays import Array, Ints
from ..._graph.lock import LOCK
from ..._kernels.dispatch.columns import (
    FIRST_VALUE,
    KALMAN_SUMMARY_WIDTH,
    MEAN,
    PREDICTED_MEAN,
    PREDICTED_VARIANCE,
    VARIANCE,
)
from ..._recognition.build import build
from ..._recognition.lowering.combine import normal_points
from ..._recognition.lowering.filter_probes import ProbeRequest
from ..._recognition.model.snapshot import Snapshot
from ..._recognition.state_space import StateSpace
from ..._types import Point
from ..smoothing import cavities
from .choose_filter import Filtered

#: The points on which a distribution function is averaged. They reach 3.5 sds of the cavity.
_POINTS = 2048
#: Data that explain less than this share of a disturbance's variance leave only rounding error.
_LEAST_EXPLAINED = 1e-10


class SmoothedProbes:
    """The Gaussian approximation of a model with probes, by term in the order of the batches."""

    def __init__(
        self, plain: StateSpace, whole: Snapshot, wanted: ProbeRequest, point: Point
    ) -> None:
        plain.check_size()
        with LOCK:
            space = build(whole, plain.latents, (), wanted)
        inputs = space.inputs_at(point)
        self.space = space = space.starting_from(inputs)
        self.table = space.program.coefficients(inputs)
        draws = {name: x[None] for name, x in point.items()}
        (self._by_site,) = cavities.summaries_at(space, draws, 1)
        width = len(self._by_site) // space.term_order.size
        self._first_site = width * np.argsort(space.term_order)
        self.loadings, _ = space.loadings(self.table)

    def column(self, terms: Ints, column: int, signal: int = 0) -> Array:
        return self._by_site[self._first_site[terms] + signal, column]

    def rows(self, terms: Ints, signal: int = 0) -> sparse.csr_array:
        return self.loadings[self._first_site[terms] + signal]

    def left_out(self) -> Filtered:
        """Return each observation's leave-one-out prediction, laid out as a filter's would be.

        The law of its signals is their cavity, and its probes are linear in those signals.
        """
        space = self.space
        assert space.filtering is not None
        q = space.program.density.signals
        is_exact = space.gaussian and q == 1
        laws = cavities.cavities(space, [self._by_site])
        (roots,) = laws.roots()
        width = KALMAN_SUMMARY_WIDTH if is_exact else FIRST_VALUE + _POINTS
        summary = np.full((space.term_order.size, width), np.nan)
        is_determined = cavities.is_determined(space, self._by_site)
        ahead = [x for x in space.filtering.probed if x.before is not None]
        for probed in ahead:
            data = np.asarray(probed.before)
            means = np.transpose([self.column(data, MEAN, a) for a in range(q)])
            for terms in probed.terms:
                slopes = self._slopes(terms, data, q)
                mean = self.column(terms, MEAN) + (slopes * (laws.mean[0, data] - means)).sum(1)
                spread = (slopes[:, None] @ roots[data])[:, 0]
                if is_exact:
                    summary[terms, PREDICTED_MEAN] = mean
                    summary[terms, PREDICTED_VARIANCE] = spread[:, 0] ** 2
                else:
                    summary[terms, FIRST_VALUE:] = (
                        mean[:, None] + spread @ normal_points(q, _POINTS).T
                    )
                summary[terms[~is_determined[data]]] = np.nan
        return Filtered(space, ahead, summary, self.table, "Kalman" if is_exact else "EIS", 1.0, {})

    def _slopes(self, probes: Ints, data: Ints, q: int) -> Array:
        """Return how each probe moves with the signals of its observation, which determine it."""
        signals = [self.rows(data, a) for a in range(q)]

        def products(rows: sparse.csr_array) -> Array:
            return np.transpose([rows.multiply(x).sum(axis=1) for x in signals])

        gram = np.stack([products(x) for x in signals], axis=1)
        return np.asarray(np.linalg.pinv(gram) @ products(self.rows(probes))[..., None])[..., 0]

    def standardised(self, prior_variance: float | None) -> dict[str, Array]:
        """Return the residuals of probes that are disturbances.

        Without a `prior_variance`, each row that they read is a shock.
        """
        assert self.space.filtering is not None
        found: dict[str, Array] = {}
        for probed in self.space.filtering.probed:
            source, (terms,) = probed.batch.source, probed.terms
            prior = prior_variance or self.rows(terms).power(2).sum(axis=1)
            explained = prior - self.column(terms, VARIANCE)
            sd = np.sqrt(np.where(explained > _LEAST_EXPLAINED * prior, explained, np.nan))
            values = found.setdefault(source.name, np.full(source.data.shape, np.nan))
            values.flat[probed.batch.at] = self.column(terms, MEAN) / sd
        return found
