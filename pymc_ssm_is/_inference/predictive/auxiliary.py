"""Auxiliary residuals (Harvey and Koopman 1992): the smoothed disturbances, each over its own sd.

For a disturbance of prior variance Q and posterior variance V, that sd is sqrt(Q - V). For a
Gaussian observation the result equals its standard score given all other data, which is what other
families get too. Both come from one Gaussian approximation of a model with probes.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import pymc as pm
import xarray as xr
from scipy import sparse

from ..._arrays import Array, Ints
from ..._errors import ModelError, listed
from ..._kernels.dispatch.columns import (
    FIRST_VALUE,
    KALMAN_SUMMARY_WIDTH,
    MEAN,
    PREDICTED_MEAN,
    PREDICTED_VARIANCE,
    VARIANCE,
)
from ..._recognition.build import build
from ..._recognition.latents.selection import is_series
from ..._recognition.lowering.combine import normal_points
from ..._recognition.lowering.filter_probes import ProbeRequest
from ..._recognition.model.logp import given_the_rest
from ..._recognition.model.missing import restored
from ..._recognition.model.noise_free import for_leaving_out
from ..._recognition.model.snapshot import Snapshot
from ..._recognition.partition import LOCK
from ..._recognition.state_space import StateSpace
from ..._results import arviz_groups
from ..._results.derived import names_in
from ..._types import Names, Point
from ..diagnostics.multimodality import check_modes
from ..filtering.choose_filter import Filtered
from ..filtering.reports import normal_scores, observed_series
from . import loo_cavity

#: The points on which a distribution function is averaged. They reach 3.5 sds of the cavity.
_POINTS = 2048
#: Data that explain less than this share of a disturbance's variance leave only rounding error.
_LEAST_EXPLAINED = 1e-10


class _Smoothed:
    """The Gaussian approximation of a model with probes, by term in the order of the batches."""

    def __init__(
        self, plain: StateSpace, whole: Snapshot, wanted: ProbeRequest, point: Point
    ) -> None:
        with LOCK:
            space = build(whole, plain.latents, (), wanted)
        inputs = space.inputs_at(point)
        self.space = space = space.starting_from(inputs)
        self.table = space.program.coefficients(inputs)
        draws = {name: x[None] for name, x in point.items()}
        (self._by_site,) = loo_cavity.summaries_at(space, draws, 1)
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
        cavities = loo_cavity.cavities(space, [self._by_site])
        (roots,) = cavities.roots()
        width = KALMAN_SUMMARY_WIDTH if is_exact else FIRST_VALUE + _POINTS
        summary = np.full((space.term_order.size, width), np.nan)
        is_determined = loo_cavity.is_determined(space, self._by_site)
        ahead = [x for x in space.filtering.probed if x.before is not None]
        for probed in ahead:
            data = np.asarray(probed.before)
            means = np.transpose([self.column(data, MEAN, a) for a in range(q)])
            for terms in probed.terms:
                slopes = self._slopes(terms, data, q)
                mean = self.column(terms, MEAN) + (slopes * (cavities.mean[0, data] - means)).sum(1)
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

    def standardised(self, prior_variance: float | None = None) -> dict[str, Array]:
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


def _processes(space: StateSpace, whole: Snapshot) -> dict[str, str]:
    """Return the variables that have disturbances, each with its latent."""
    found = {}
    for latent in filter(whole.free.__contains__, space.latents):
        series = latent.removesuffix("_state")
        if series in whole.deterministics and whole.reads(whole.deterministics[series]) == {latent}:
            found[series] = latent
        found[latent] = latent
    return found


def _of_processes(
    plain: StateSpace, whole: Snapshot, smoothed: _Smoothed, processes: dict[str, str]
) -> dict[str, Array]:
    """Return the residuals of the processes. A step stands at the time from which it leads on."""
    found = smoothed.standardised()
    for name, values in found.items():
        latent = processes[name]
        if is_series(whole.free[latent].dist) and latent in plain.time_axes:
            by_time = np.moveaxis(values, plain.time_axes[latent], 0)
            by_time[:-1] = by_time[1:].copy()
            by_time[-1] = np.nan
    return found


def _without_repeats(found: dict[str, Array], processes: dict[str, str]) -> dict[str, Array]:
    """Drop the processes without any residual, and each state that has only those of its series."""
    dropped = {name for name, x in found.items() if np.isnan(x).all()}
    for name, latent in processes.items():
        if name != latent and name in found and latent in found:
            series, state = abs(found[name]), abs(found[latent])
            if series.ndim < state.ndim:
                series = series[..., None]
            else:  # a vector series is the first part of its state
                state = state[..., : series.shape[-1]]
            if (np.isclose(state, series) | np.isnan(state)).all():
                dropped.add(latent)
    return {name: x for name, x in found.items() if name not in dropped}


def auxiliary_residuals(
    space: StateSpace, point: Point, var_names: Names | None, rng: np.random.Generator
) -> xr.Dataset:
    """Return the result of `residuals` for kind="auxiliary"."""
    if not space.has_gaussian_shocks:
        raise ModelError(
            "Auxiliary residuals need linear steps with Normal noise, which "
            f"{listed(space.latents)} has not. Use kind='one_step', or look at the steps in a "
            "result of ssm.smooth."
        )
    whole = restored(space.snapshot)
    whole = replace(whole, observed={k: for_leaving_out(x) for k, x in whole.observed.items()})
    observed, processes = observed_series(space, whole), _processes(space, whole)
    names = [*observed, *processes] if var_names is None else names_in(var_names)
    if unknown := [x for x in names if x not in observed and x not in processes]:
        raise ModelError(
            f"`var_names` has {listed(unknown)}. Choose from {listed([*observed, *processes])}."
        )
    check_modes(space, space.inputs_at(point))

    smooth = partial(_Smoothed, space, whole, point=point)
    found: dict[str, Array] = {}
    vectors = [x for x in observed if isinstance(whole.observed[x].dist.owner.op, pm.MvNormal)]
    if own := [x for x in names if x in observed and x not in vectors]:
        found, _ = normal_scores(whole, own, lambda wanted: smooth(wanted).left_out(), rng)
    # The terms of an MvNormal are each given the elements before it only, so it takes the formula.
    if own := [x for x in names if x in vectors]:
        scores = {name: {name: given_the_rest(whole.observed[name])} for name in own}
        found |= smooth(ProbeRequest(ahead=scores)).standardised(prior_variance=1.0)
    if own := [x for x in names if x in processes]:
        steps = _of_processes(space, whole, smooth(ProbeRequest(disturbances=own)), processes)
        found |= _without_repeats(steps, processes) if var_names is None else steps
    attrs = {"method": "Kalman" if space.gaussian else "EIS", "kind": "auxiliary"}
    return arviz_groups.dataset(whole, found, {}, None, **attrs, **arviz_groups.times(space))
