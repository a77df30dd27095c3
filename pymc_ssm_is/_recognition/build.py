"""Put the internal form together, for a given set of latents."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
from pymc.distributions.distribution import PartialObservedRV
from pymc.distributions.transforms import ZeroSumTransform

from .._errors import ModelError, listed
from .._kernels.dispatch.roles import DRAWN, OBSERVED
from .._ops.program import Program
from .latents import distribution_rules, linear_rules
from .latents.network import FLAT, Coefficients, Declined, Form
from .latents.tracer import Tracer
from .lowering import checks
from .lowering.filter_probes import (
    ProbedBatch,
    ProbeRequest,
    add_probes,
    align_probes,
    place_probes,
    term_ranks,
)
from .lowering.initial_states import DiffuseStarts, proper_starts
from .lowering.packing import CoefficientTable, combine, pack
from .lowering.readout import Readout
from .lowering.schedule import Schedule, Variables, by_term, schedule, site_times, with_anchor
from .model.snapshot import Snapshot
from .observations import merge_terms, scan_rule
from .observations.terms import TermBatch, read_terms, site_forms, source_of, student_t_source
from .state_space import FilterPlan, StateSpace

RULES = (*linear_rules.RULES, *distribution_rules.RULES, *scan_rule.RULES)
MAX_STATE = 1000
#: Rows and shocks, each times the state size. A gradient of EIS needs about 60 bytes for each.
MAX_CELLS = 200_000_000


def _roles(snapshot: Snapshot, latents: Collection[str]) -> tuple[list[str], list[str]]:
    """Return the hyperparameters and the predictive variables."""
    for name, potential in snapshot.potentials.items():
        if read := sorted(snapshot.reads(potential).intersection(latents)):
            raise Declined(
                f"The Potential '{name}' reads {listed(read)}, which then cannot be integrated "
                "out. Write it as an observed variable, for instance with pm.CustomDist.",
                read,
            )
    ends = [x.dist for x in snapshot.observed.values()] + list(snapshot.potentials.values())
    upstream = snapshot.ancestors(ends + [snapshot.free[x].dist for x in latents])
    hyperparameters: list[str] = []
    predictive: list[str] = []
    for name, x in snapshot.free.items():
        parents = snapshot.ancestors([x.dist])
        read = sorted(parents.intersection(latents))
        if name in latents:
            if x.transform is not None and not isinstance(x.transform, ZeroSumTransform):
                raise Declined(
                    f"'{name}' has a transform, so it may not be Gaussian. Remove it.", [name]
                )
        elif read and name in upstream:
            raise Declined(
                f"'{name}' depends on {listed(read)} and is neither observed nor Gaussian, so the "
                "latter cannot be integrated out. If it is Normal, name it in `latents` too.",
                read,
            )
        else:
            gap = snapshot.is_imputed(name) and not isinstance(x.dist.owner.op, PartialObservedRV)
            later = read or (name not in upstream and (gap or parents.intersection(predictive)))
            (predictive if later else hyperparameters).append(name)
    return hyperparameters, predictive


def _time_axis(variables: Variables, form: Form) -> int | None:
    """Return the axis along which a latent's elements enter at later and later times."""
    terms, time = variables.definitions, variables.time.copy()
    is_shock = variables.kind[terms.variable] > 1
    time[terms.variable[is_shock]] = variables.time[terms.element[is_shock]]
    latest = np.zeros(form.size, dtype=np.int64)
    np.maximum.at(latest, form.element, time[form.variable])
    axes = range(len(form.shape))
    return next((i for i in axes if np.diff(latest.reshape(form.shape), axis=i).any()), None)


def _check_noise(
    names: Collection[str], owners: list[str], variables: Variables, signals: Form
) -> None:
    """Decline a supposed white noise if any element of it acts at several times, or at none."""
    clock = site_times(variables, signals)
    for name in names:
        read = signals.select((np.array(owners) == name)[variables.chain[signals.variable]])
        pairs = np.unique(np.stack([read.variable, clock[read.element]]), axis=1)
        if pairs.shape[1] > np.unique(read.variable).size or np.unique(pairs[1]).size < 2:
            raise Declined(f"'{name}' is a static effect.", [name])


def _heavy_sites(tracer: Tracer, observations: list[TermBatch]) -> list[TermBatch]:
    """Return the terms of the Student-t shocks that some observation depends on."""
    if not tracer.network.student_t:
        return []
    variables, found = Variables.of(tracer.network), []
    needed = variables.needed_for(variables.resolve(site_forms(observations)).variable)
    terms = variables.definitions.select(needed[variables.definitions.element])
    moved = np.zeros(needed.size, dtype=np.int64)
    moved[terms.variable] = terms.element
    for name, shocks, nu in tracer.network.student_t:
        # Reading the node that the shock moves, with weight 0, puts the term at that node's time.
        form = Form.of(shocks) + Form.of(moved[shocks]).muted()
        found += read_terms(
            tracer, student_t_source(tracer, name, nu, form, np.flatnonzero(needed[shocks]))
        )
    return found


def _heavy_by_site(nu: Form, signals: Form, heavy: np.ndarray, plan: Schedule) -> Form:
    """Return the degrees of freedom at the first site of each term in the mask `heavy`."""
    term, within = np.divmod(signals.element, signals.shape[1])
    own = heavy[term] & (within == 0) & (signals.weight != 0) & (signals.variable > 0)
    sites = np.argsort(plan.term_order)[term[own]] * signals.shape[1]
    return nu.take(signals.variable[own]).into(sites, ())


def _roles_by_site(sites: list[TermBatch], roles: np.ndarray, plan: Schedule) -> np.ndarray:
    """Put the roles in the order of the schedule, with each drawn node's row in its group."""
    nodes = np.concatenate([x.nodes for x in sites])
    width, drawn, roles = plan.site_step.size // roles.size, roles == DRAWN, roles.copy()
    places, steps = plan.place[nodes], plan.site_step[np.argsort(plan.term_order)[drawn] * width]
    if (plan.row_step[places] != steps).any():
        names = listed(list({x.source.name: None for x in sites if x.role == DRAWN}))
        raise ModelError(
            f"The steps of {names} cannot be put in one order with the other latents. Let the "
            "transition read other processes at the same or an earlier time only."
        )
    groups = plan.step_group[plan.row_step]
    roles[drawn] += places - np.searchsorted(groups, groups[places])
    return np.repeat(roles[plan.term_order], width)


def _signs(scales: list[Coefficients]) -> Coefficients:
    """Return the distinct coefficients that must not be negative."""
    terms = Form.joined([Form.of(np.array(0), x) for x in [Coefficients.known(1.0), *scales]])
    entry, sign = np.unique(np.stack([terms.entry, np.sign(terms.weight)]), axis=1)
    return Coefficients(entry.astype(np.int64), sign)


def build(
    snapshot: Snapshot,
    latents: list[str],
    noise: Collection[str],
    wanted: ProbeRequest | None = None,
) -> StateSpace:
    """`noise` names the latents that are there only if they turn out to be white noise."""
    tracer = Tracer(snapshot, latents, RULES)
    network = tracer.network
    forms = {name: tracer.form(snapshot.free[name].placeholder) for name in latents}
    hyperparameters, predictive = _roles(snapshot, latents)
    observed = [n for n, x in snapshot.observed.items() if snapshot.reads(x.dist) & forms.keys()]
    cells = [read_terms(tracer, source_of(tracer, name)) for name in observed]
    # Filters, masks and leave-one-out densities need a term for each observation.
    apart = wanted or any(x.joint or x.shown is not None for x in snapshot.observed.values())
    data = [x for parts in cells for x in (parts if apart else merge_terms.merged(tracer, parts))]
    if not data:
        raise ModelError(
            f"No observation reads {listed(latents)}. Give a variable that depends on it some "
            "`observed` data."
        )
    variables = Variables.of(network)
    _check_noise(noise, network.owners, variables, by_term(site_forms(data)))
    sites, probed = data + tracer.transitions, list[ProbedBatch]()
    if wanted is not None:
        probes, probed = add_probes(tracer, wanted, sites)
        sites += probes
    heavy = _heavy_sites(tracer, sites)
    is_heavy = np.repeat([False, True], [sum(x.at.size for x in part) for part in (sites, heavy)])
    sites += heavy
    roles = np.concatenate([np.full(x.at.size, x.role) for x in sites])
    signals = with_anchor(network, site_forms(sites))
    variables = Variables.of(network)
    each = [x for parts in cells for x in parts]
    checks.check_covariates(tracer, each, variables)
    checks.check_support(tracer, each)
    checks.check_agreement(tracer, data, variables)

    clock = site_times(variables, by_term(signals))
    if wanted and (ahead := align_probes(tracer, sites, probed, clock)):
        if wanted.strict:
            raise ModelError(
                f"{listed(ahead)} cannot be filtered, as it reads the latents at later times than "
                "its own. Leave it out of `var_names`."
            )
        names = [x for x in wanted.names if x not in ahead]
        return build(snapshot, latents, noise, wanted._replace(names=names))
    clock, due = place_probes(clock, roles, by_term(signals), probed, wanted.lag if wanted else 0)
    plan = schedule(variables, signals, term_ranks(due, roles, probed))
    laws = [Form.of(0 * x, tracer.coefficients(nu)).into(x, ()) for _, x, nu in network.student_t]
    nu = Form.total((network.size,), [Form.of(np.zeros(0, dtype=np.int64)), *laws])
    readout, signs = Readout(network, variables, plan, forms, nu), _signs(network.scales)
    density, columns = combine(sites, tracer.varying_entries())
    used: list[Form | Coefficients] = [plan.rows, plan.sites, readout.terms, nu, signs, *columns]
    used += [column for x in probed for column in x.batch.parameters]
    table = CoefficientTable.of(network, [x.entry for x in used])
    readout.renumber(table.renumber)
    for reading in probed:
        reading.batch.parameters[:] = [
            x._replace(entry=table.renumber[x.entry]) for x in reading.batch.parameters
        ]
    packed = pack(plan, density, columns, signs, table)
    _check_size(packed.program, latents)
    axes = {name: _time_axis(variables, form) for name, form in forms.items()}
    diffuse = np.setdiff1d(np.flatnonzero(variables.kind == FLAT), nu.element)
    starts = None
    if any(x.shown is not None for x in snapshot.observed.values()):
        is_data = (roles == OBSERVED) & ~is_heavy
        starts = DiffuseStarts.of(variables, plan, diffuse, by_term(signals), clock, is_data)
    return StateSpace(
        snapshot=snapshot,
        latents=latents,
        hyperparameters=hyperparameters,
        predictive=predictive,
        declined={},
        observed=observed,
        batches=sites,
        time_axes={name: axis for name, axis in axes.items() if axis is not None},
        pieces=table.inputs,
        packed=packed,
        term_order=plan.term_order,
        readout=readout,
        diffuse=bool((plan.place[diffuse] >= 0).any()),
        student_t_nu=_heavy_by_site(
            replace(nu, entry=table.renumber[nu.entry]), signals, is_heavy, plan
        ),
        roles=_roles_by_site(sites, roles, plan),
        nonlinear=list({x.source.name: None for x in tracer.transitions}),
        most_shocks=int(np.bincount(plan.shock_step).max(initial=0)),
        filtering=FilterPlan(probed, due, plan, table) if wanted else None,
        clock=clock,
        starts=starts,
        proper_starts=proper_starts(variables, plan, network.owners),
        log_concave=bool(tracer.transitions or wanted) or checks.is_log_concave(tracer, data),
    )


def _check_size(program: Program, latents: list[str]) -> None:
    largest = max(program.sizes, key=lambda x: (x.m > MAX_STATE, x.m * (x.rows + x.shocks)))
    if largest.m > MAX_STATE or largest.m * (largest.rows + largest.shocks) > MAX_CELLS:
        raise ModelError(
            f"{listed(latents)} need a state of size {largest.m} over {largest.steps:,} steps. The "
            f"limits are {MAX_STATE} states and {MAX_CELLS:,} for states times latent values. "
            "Leave effects that tie many series or times together out of `latents`."
        )
