"""Put the internal form together, for a given set of latents."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from .._arrays import Ints
from .._errors import NotMarginalised, listed
from .._kernels.dispatch.roles import DRAWN, OBSERVED
from .latents import distribution_rules, linear_rules
from .latents.affine_maps import AffineMap, Coefficients
from .latents.network import FLAT
from .latents.tracer import Tracer
from .lowering import checks, filter_probes, student_t
from .lowering.clock import by_term, site_times, time_axis
from .lowering.combine import combine
from .lowering.filter_probes import ProbedBatch, ProbeRequest
from .lowering.initial_states import DiffuseStarts, proper_starts
from .lowering.packing import CoefficientTable, pack
from .lowering.readout import Readout
from .lowering.schedule import Schedule, schedule, with_anchor
from .lowering.variables import Variables
from .model.snapshot import Snapshot
from .observations import merge_terms, scan_rule, transition_factors
from .observations.terms import TermBatch, read_terms, site_maps, source_of
from .precision.static_effects import beyond_offsets
from .state_space import FilterPlan, StateSpace
from .variable_roles import check_gaussian, other_variables

#: All the tracer's rules, in the order in which they are tried.
RULES = (*linear_rules.RULES, *distribution_rules.RULES, *scan_rule.RULES)


def data_terms(
    tracer: Tracer, observed: list[str], keep_apart: bool
) -> tuple[list[TermBatch], list[TermBatch]]:
    """Return the terms of the data: one for each observation, and merged by row where that pays."""
    by_variable = [read_terms(tracer, source_of(tracer, name)) for name in observed]
    apart = [batch for batches in by_variable for batch in batches]
    if keep_apart:
        return apart, list(apart)
    return apart, [batch for x in by_variable for batch in merge_terms.merged(tracer, x)]


def unobserved(latents: list[str]) -> NotMarginalised:
    """Return the error for latents without data."""
    return NotMarginalised(
        f"No observation reads {listed(latents)}. Give a variable that depends on it some "
        "`observed` data."
    )


def _check_noise(tracer: Tracer, names: Collection[str], data: list[TermBatch]) -> None:
    """Refuse a supposed white noise if any element of it acts at several times, or at none."""
    variables = Variables.of(tracer.network)
    signals = by_term(site_maps(data))
    clock = site_times(variables, signals)
    owner = np.array(tracer.network.owners)[variables.chain[signals.variable]]
    for name in names:
        read = signals.select(owner == name)
        elements, times = np.unique(np.stack([read.variable, clock[read.element]]), axis=1)
        if elements.size > np.unique(elements).size or np.unique(times).size < 2:
            raise NotMarginalised(f"'{name}' is a static effect.", [name])


def _roles_by_site(batches: list[TermBatch], roles: Ints, plan: Schedule) -> Ints:
    """Put the roles in the order of the schedule, with each drawn node's row in its group."""
    width = plan.site_step.size // roles.size
    is_drawn = roles == DRAWN
    rows = plan.place[np.concatenate([x.nodes for x in batches])]
    steps = plan.site_step[np.argsort(plan.term_order)[is_drawn] * width]
    if (plan.row_step[rows] != steps).any():
        names = listed(dict.fromkeys(x.source.name for x in batches if x.role == DRAWN))
        raise NotMarginalised(
            f"The steps of {names} cannot be put in one order with the other latents. Let the "
            "transition read other processes at the same or an earlier time only."
        )
    row_group = plan.step_group[plan.row_step]
    roles = roles.copy()
    roles[is_drawn] += rows - np.searchsorted(row_group, row_group[rows])
    return np.repeat(roles[plan.term_order], width)


def build(
    snapshot: Snapshot,
    latents: list[str],
    noise: Collection[str],
    wanted: ProbeRequest | None = None,
) -> StateSpace:
    """Return the internal form of a model, or raise `NotMarginalised` if other latents might do.

    `noise` names the latents that are there only if they turn out to be white noise. `wanted` is
    what a filter is to report.
    """
    # The latents, as affine maps.
    tracer = Tracer(snapshot, latents, RULES)
    network = tracer.network
    maps = {name: tracer.affine(snapshot.free[name].placeholder) for name in latents}
    check_gaussian(snapshot, latents)
    hyperparameters, predictive = other_variables(snapshot, latents)

    # The data, as terms. Filters, masks and leave-one-out densities need one for each observation.
    observed = [n for n, x in snapshot.observed.items() if snapshot.reads(x.dist) & maps.keys()]
    is_masked = any(x.shown is not None for x in snapshot.observed.values())
    keep_apart = bool(wanted) or is_masked or any(x.joint for x in snapshot.observed.values())
    observations, data = data_terms(tracer, observed, keep_apart)
    if not data:
        raise unobserved(latents)
    _check_noise(tracer, noise, data)

    # The other terms: nonlinear transitions, their factors or probes, and those of Student-t
    # shocks.
    batches = data + tracer.transitions
    probed: list[ProbedBatch] = []
    if wanted is None:
        batches += transition_factors.transition_factors(tracer)
    else:
        probes, probed = filter_probes.add_probes(tracer, wanted, batches)
        batches += probes
    first_student_t = sum(x.at.size for x in batches)
    batches += student_t.shock_terms(tracer, batches)
    roles = np.concatenate([np.full(x.at.size, x.role) for x in batches])
    is_student_t = np.arange(roles.size) >= first_student_t
    signals = with_anchor(network, site_maps(batches))

    # The network is complete.
    variables = Variables.of(network)
    checks.check_covariates(tracer, observations, variables)
    checks.check_support(tracer, observations)
    checks.check_agreement(tracer, data, variables)

    # Put the terms in order of time, and the network into steps.
    clock = site_times(variables, by_term(signals))
    if (
        wanted
        and wanted.names
        and (too_early := filter_probes.align_probes(tracer, batches, probed, clock))
    ):
        return build(snapshot, latents, noise, wanted.without(too_early))
    lag = wanted.lag if wanted else 0
    clock, due = filter_probes.place_probes(clock, roles, by_term(signals), probed, lag)
    plan = schedule(variables, signals, filter_probes.term_ranks(due, roles, probed))

    # Keep the coefficients that anything reads, and write the tables.
    nu = student_t.nu_by_variable(tracer)
    readout = Readout(network, variables, plan.place, maps, nu)
    signs = network.signs()
    density, columns = combine(batches, tracer.varying_entries())
    used: list[AffineMap | Coefficients] = [
        plan.rows,
        plan.sites,
        readout.terms,
        nu,
        signs,
        *columns,
    ]
    used += [column for x in probed for column in x.batch.parameters]
    table = CoefficientTable.of(network, [x.entry for x in used])
    readout.renumber(table.renumber)
    for x in probed:
        x.renumber(table.renumber)
    nu = replace(nu, entry=table.renumber[nu.entry])
    packed = pack(plan, density, columns, signs, table)

    axes = {name: time_axis(variables, affine) for name, affine in maps.items()}
    diffuse = np.setdiff1d(np.flatnonzero(variables.kind == FLAT), nu.element)
    starts = None
    if is_masked:
        is_data = (roles == OBSERVED) & ~is_student_t
        starts = DiffuseStarts.of(variables, plan.place, diffuse, by_term(signals), clock, is_data)
    seeks_mode = not tracer.transitions and not wanted
    return StateSpace(
        snapshot=snapshot,
        latents=latents,
        hyperparameters=hyperparameters,
        predictive=predictive,
        observed=observed,
        batches=batches,
        time_axes={name: axis for name, axis in axes.items() if axis is not None},
        pieces=table.inputs,
        density=density,
        pack=lambda: packed,
        term_order=plan.term_order,
        renumber=table.renumber,
        readout=readout,
        diffuse=bool((plan.place[diffuse] >= 0).any()),
        student_t_nu=student_t.nu_by_site(nu, signals, is_student_t, plan),
        roles=_roles_by_site(batches, roles, plan),
        particle_only=list(dict.fromkeys(x.source.name for x in tracer.transitions)),
        most_shocks=int(np.bincount(plan.shock_step).max(initial=0)),
        filtering=FilterPlan(probed, due, plan) if wanted else None,
        clock=clock,
        starts=starts,
        proper_starts=proper_starts(variables, plan, network.owners),
        beyond_offsets=beyond_offsets(tracer, batches),
        log_concave=not seeks_mode or checks.is_log_concave(tracer, data),
    )
