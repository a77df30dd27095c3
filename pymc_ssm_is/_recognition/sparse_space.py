"""A recognised model whose latents have a sparse precision matrix: see `precision`."""

import functools
from collections.abc import Collection
from dataclasses import dataclass, field, replace

import numpy as np

from .._arrays import Array, Ints
from .._density.source import Density, quadratic_parameters
from .._errors import NotMarginalised
from .._kernels.dispatch.roles import OBSERVED
from .._methods import EIS, Laplace, Method
from .._ops.precision_program import PrecisionProgram
from .build import RULES, data_terms
from .latents.affine_maps import AffineMap
from .latents.network import NORMAL, Network
from .latents.tracer import Tracer
from .lowering import checks
from .lowering.clock import by_term, site_times, time_axis
from .lowering.combine import combine
from .lowering.filter_probes import place_probes
from .lowering.initial_states import DiffuseStarts, start_shocks
from .lowering.packing import CoefficientTable
from .lowering.variables import Variables
from .model.snapshot import Snapshot
from .observations.terms import TermBatch, site_maps
from .precision import fields, repeats, static_effects, tables
from .precision.prior import in_coordinates
from .precision.starts import with_starts_merged
from .precision.system import as_system
from .state_space import PER_SITE, StateSpace
from .variable_roles import check_gaussian, other_variables

#: The others need the order of time.
METHODS = (Laplace, EIS)
#: An entry of a sparse factor is reached through an index, which makes it this much dearer.
INDEXED = 2
#: With fewer operations than this for each coordinate, the factor is not the main cost.
_WIDE = 100
#: Merged starts lose digits as a step size nears 0, so they must cut the work to this share.
_WORTH_MERGING = 0.7


@dataclass(kw_only=True)
class SparseSpace(StateSpace):
    """A `StateSpace` whose rows are coordinates, and whose shocks are the rows of the prior."""

    normalises_fields = True

    #: The same model for the kernels that take many points at once. Equal terms are one there,
    #: unless the observations are to be left out or hidden.
    in_lanes: PrecisionProgram
    #: By site of that program, an observation that reads it.
    data_by_site: Array
    #: Gaussian variables that stay hyperparameters, with the reason.
    left_out: dict[str, str] = field(default_factory=dict)

    def offers(self, method: Method) -> bool:
        return isinstance(method, METHODS)

    def with_precision(self, shocks: Ints, precision: float) -> "SparseSpace":
        lanes = self.in_lanes
        curvature = lanes.constants.curvature.copy()
        curvature[lanes.tables.n_sites + shocks] = precision
        lanes = replace(lanes, constants=lanes.constants._replace(curvature=curvature))
        return replace(self, pack=super().with_precision(shocks, precision).pack, in_lanes=lanes)

    @property
    def pass_work(self) -> float:
        return INDEXED * self.in_lanes.operations + PER_SITE * self.term_order.size

    @property
    def fits_in_memory(self) -> bool:
        return True  # or else it would not have been built

    def check_size(self) -> None:
        """Refuse nothing, since there is no state."""


def _data_by_site(batches: list[TermBatch], sites: Ints) -> Array:
    data = np.concatenate([x.data().reshape(x.at.size, -1)[:, 0] for x in batches])
    by_site = np.zeros(sites.max() + 1)
    by_site[sites] = data[:, None]
    return by_site


def _cheapest(network: Network, rows: tables.Rows, density: Density) -> tables.Ordered:
    """Order the rows as they are, or with the starts merged if that pays."""

    def ordered(rows: tables.Rows) -> tables.Ordered:
        return tables.ordered(rows, density, CoefficientTable.of(network, rows.entries()))

    plain = ordered(rows)
    work = plain.program.operations
    if work > _WIDE * plain.program.n and (merged := with_starts_merged(network, rows)):
        other = ordered(merged)
        if other.program.operations < _WORTH_MERGING * work:
            return other
    return plain


def _terms(
    tracer: Tracer, batches: list[TermBatch], sites: Ints, keep_apart: bool
) -> tuple[Density, repeats.CountedTerms, repeats.CountedTerms]:
    """Return the density, as few terms as can stand for all, and all."""
    density, columns = combine(batches, tracer.varying_entries())
    every = repeats.CountedTerms(sites, columns, np.ones(len(sites)))
    if keep_apart:
        return density, every, every
    quadratic = quadratic_parameters(batches[0].log_density) if len(batches) == 1 else []
    return density, repeats.counted_terms(every, quadratic), every


def _with_times(
    space: SparseSpace, variables: Variables, shocks: Ints, diffuse: Ints
) -> SparseSpace:
    """Return a model whose data are `maskable`, with the times at which they come."""
    signals = by_term(site_maps(space.batches))
    roles = np.full(signals.size, OBSERVED)
    clock, _ = place_probes(site_times(variables, signals), roles, signals, [], 0)
    place = np.full(variables.kind.size, -1)
    place[shocks] = np.arange(shocks.size)
    starts = DiffuseStarts.of(variables, place, diffuse, signals, clock, roles == OBSERVED)
    return replace(space, clock=clock, starts=starts)


def build_sparse(
    snapshot: Snapshot, latents: Collection[str], like: StateSpace | None = None
) -> SparseSpace:
    """Return the sparse form of a model, or raise `NotMarginalised`.

    `like` is a form of the same model with some of these latents. The others are effects.
    """
    latents = [x for x in snapshot.free if x in latents]
    tracer = Tracer(snapshot, latents, (*fields.RULES, *RULES))
    network = tracer.network
    forms = {name: tracer.affine(snapshot.free[name].placeholder) for name in latents}
    outputs = AffineMap.joined(list(forms.values()))
    check_gaussian(snapshot, latents)
    hyperparameters, predictive = other_variables(snapshot, latents)

    observed = [n for n, x in snapshot.observed.items() if snapshot.reads(x.dist) & {*latents}]
    is_masked = any(x.shown is not None for x in snapshot.observed.values())
    keep_apart = is_masked or any(x.joint for x in snapshot.observed.values())
    observations, batches = data_terms(tracer, observed, keep_apart)
    if tracer.transitions or network.student_t or not batches:
        raise NotMarginalised("The latents are not linear and Gaussian.")
    variables = Variables.of(network)
    is_alike = like is not None and like.snapshot is snapshot and like.observed == observed
    if like is not None:
        static_effects.check_signals(tracer, batches, like.batches, {*latents} - {*like.latents})
    if not is_alike:
        checks.check_covariates(tracer, observations, variables)
        checks.check_support(tracer, observations)
    checks.check_agreement(tracer, batches, variables)

    # Each signal is kept once.
    signals = variables.resolve(site_maps(batches))
    distinct, sites = repeats.distinct_sites(signals)
    sites = sites.reshape(signals.shape)
    density, terms, every_term = _terms(tracer, batches, sites, keep_apart)

    prior = in_coordinates(network, variables, distinct, outputs, terms, every_term)
    network.products_as_inputs(prior.rows.entries())
    model = _cheapest(network, prior.rows, density)

    shocks = prior.shocks
    is_normal = variables.kind[shocks] == NORMAL
    owners = np.array(network.owners)[variables.chain[shocks]]
    is_field = np.isin(owners, [x for x in latents if fields.is_field(snapshot.free[x].dist)])
    diffuse = shocks[~is_normal & ~is_field]
    groups = 1 if like is None or isinstance(like, SparseSpace) else len(like.packed.program.sizes)
    starts = start_shocks(variables, shocks[is_normal], network.owners, groups)
    axes = {name: time_axis(variables, x) for name, x in forms.items()} if like is None else {}
    shapes = {name: x.shape for name, x in forms.items()}
    space = SparseSpace(
        snapshot=snapshot,
        latents=latents,
        hyperparameters=hyperparameters,
        predictive=predictive,
        observed=observed,
        pieces=model.table.inputs,
        time_axes=like.time_axes if like else {k: x for k, x in axes.items() if x is not None},
        log_constant=prior.log_constant,
        log_prior_factor=prior.log_prior_factor,
        batches=batches,
        density=density,
        pack=functools.cache(functools.partial(as_system, model)),
        term_order=np.arange(len(sites)),
        renumber=model.table.renumber,
        readout=tables.readout(model.rows, model.table, model.place, shapes),
        diffuse=bool(diffuse.size),
        log_concave=like.log_concave
        if like and is_alike
        else checks.is_log_concave(tracer, batches),
        beyond_offsets=like.beyond_offsets
        if like
        else static_effects.beyond_offsets(tracer, batches),
        proper_starts={
            name: np.searchsorted(shocks, own)
            for name, own in starts.items()
            if like is None or name in like.proper_starts
        },
        in_lanes=model.program,
        data_by_site=_data_by_site(batches, sites),
    )
    return _with_times(space, variables, shocks, diffuse) if is_masked else space
