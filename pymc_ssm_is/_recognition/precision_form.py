"""The second internal form of a model, for `sample` alone: the sparse precision of the latents."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable

from .._arrays import Array, Ints
from .._density.source import Density, parabolic_parameters
from .._errors import Declined, ModelError
from .._ops.precision_program import PrecisionProgram
from .build import RULES, data_terms
from .latents.forms import Coefficients, Form
from .latents.network import NORMAL, Network
from .latents.tracer import Tracer
from .lowering import checks
from .lowering.combine import combine
from .lowering.initial_states import start_shocks
from .lowering.packing import CoefficientTable
from .lowering.variables import Variables
from .observations.terms import TermBatch, site_forms
from .partition import Partition
from .precision import fields, repeats, static_effects, tables
from .precision.coordinates import Coordinates
from .precision.starts import with_starts_merged
from .state_space import StateSpace
from .variable_roles import check_gaussian, other_variables

#: With fewer operations than this for each coordinate, the factor is not the main cost.
_WIDE = 100
#: Merged starts lose digits as a step size nears 0, so they must cut the work to this share.
_WORTH_MERGING = 0.7


@dataclass(kw_only=True)
class PrecisionForm(Partition):
    """A recognised model, with its tables for `_kernels.precision`."""

    program: PrecisionProgram
    #: The part of the latents' log prior that no row holds.
    log_constant: Variable
    #: By site, an observation that reads it.
    data_by_site: Array
    #: By latent, the rows of the shocks of a start that is not diffuse.
    proper_starts: dict[str, Ints]
    #: Gaussian variables that stay hyperparameters, with the reason.
    left_out: dict[str, str]

    @property
    def other_log_likelihood(self) -> Variable:
        """The graph of all that the kernel leaves out of the log-likelihood."""
        return super().other_log_likelihood + self.log_constant


def _width(batch: TermBatch) -> int:
    return len(batch.signals)


def _data_by_site(batches: list[TermBatch], sites: Ints) -> Array:
    data = np.concatenate([x.data().reshape(x.at.size, -1)[:, 0] for x in batches])
    by_site = np.zeros(sites.max() + 1)
    by_site[sites] = data[:, None]
    return by_site


def _cheapest(
    network: Network, rows: tables.Rows, density: Density
) -> tuple[CoefficientTable, PrecisionProgram]:
    """Return the tables for the rows as they are, or with the starts merged if that pays."""

    def packed(rows: tables.Rows) -> tuple[CoefficientTable, PrecisionProgram]:
        table = CoefficientTable.of(network, rows.entries())
        return table, tables.pack(rows, density, table)

    table, program = packed(rows)
    if program.operations > _WIDE * program.n and (merged := with_starts_merged(network, rows)):
        other_table, other = packed(merged)
        if other.operations < _WORTH_MERGING * program.operations:
            return other_table, other
    return table, program


def _build(space: StateSpace, effects: Collection[str]) -> PrecisionForm:
    """Return the form that integrates out these effects too, or raise `Declined`."""
    snapshot = space.snapshot
    latents = [x for x in snapshot.free if x in space.latents or x in effects]
    tracer = Tracer(snapshot, latents, (*fields.RULES, *RULES))
    network = tracer.network
    outputs = Form.joined([tracer.form(snapshot.free[name].placeholder) for name in latents])
    check_gaussian(snapshot, latents)
    hyperparameters, predictive = other_variables(snapshot, latents)

    observed = [n for n, x in snapshot.observed.items() if snapshot.reads(x.dist) & {*latents}]
    _, batches = data_terms(tracer, observed, any(x.joint for x in snapshot.observed.values()))
    most_signals = {x.source.name: len(x.signals) for x in sorted(space.batches, key=_width)}
    static_effects.check_signals(tracer, batches, most_signals, effects)
    variables = Variables.of(network)
    checks.check_agreement(tracer, batches, variables)

    # Each signal and each term is kept once.
    signals = variables.resolve(site_forms(batches))
    distinct, sites = repeats.distinct_sites(signals)
    sites = sites.reshape(signals.shape)
    density, columns = combine(batches, tracer.varying_entries())
    quadratic = parabolic_parameters(batches[0].log_density) if len(batches) == 1 else []
    terms = repeats.counted_terms(sites, columns, quadratic)

    # The prior is a row for each Normal shock, and the rows of the penalties.
    penalties = [x.rows for x in network.penalties]
    coordinates = Coordinates(network, variables, Form.joined([distinct, outputs, *penalties]))
    shocks = np.flatnonzero(coordinates.needed & (variables.kind == NORMAL))
    curvatures = [Coefficients.known(np.ones(shocks.size)), *(x.weight for x in network.penalties)]
    rows = tables.Rows(
        free=coordinates.free,
        sites=coordinates.express(distinct),
        prior=coordinates.express(Form.joined([Form.of(shocks), *penalties])),
        prior_curvature=Coefficients.joined(curvatures),
        terms=terms,
        jacobian=coordinates.jacobian,
        signs=network.signs(),
        outputs=coordinates.express(outputs),
    )
    table, program = _cheapest(network, rows, density)
    starts = start_shocks(variables, shocks, network.owners, len(space.packed.program.sizes))
    known_jacobian = np.log(abs(rows.jacobian.weight)).sum()
    return PrecisionForm(
        snapshot=snapshot,
        latents=latents,
        hyperparameters=hyperparameters,
        predictive=predictive,
        observed=observed,
        pieces=table.inputs,
        program=program,
        log_constant=sum((x.log_constant for x in network.penalties), pt.constant(known_jacobian)),
        data_by_site=_data_by_site(batches, sites),
        proper_starts={
            name: distinct.size + np.searchsorted(shocks, own)
            for name, own in starts.items()
            if name in space.proper_starts
        },
        left_out={},
    )


def precision_form(space: StateSpace, kept: Collection[str]) -> PrecisionForm | str:
    """Return the form with all static effects that can go in it, or why the model has none.

    The variables in `kept` stay hyperparameters.
    """
    snapshot = space.snapshot
    gaussians = static_effects.candidates(snapshot, space.hyperparameters)
    left_out = {x: "it is named in `initvals` or not in `latents`" for x in gaussians if x in kept}
    scaling = "it scales a latent, or is a parameter of the density beside the signal"
    left_out |= {x: scaling for x in gaussians if x in space.beyond_offsets}
    while True:
        effects = [x for x in gaussians if x not in left_out]
        try:
            return replace(_build(space, effects), left_out=left_out)
        except ModelError as error:
            if not effects:
                return str(error)
            guilty = [x for x in effects if isinstance(error, Declined) and x in error.culprits]
            given_up = [static_effects.least_costly(snapshot, guilty)] if guilty else effects
            left_out |= dict.fromkeys(given_up, str(error))
