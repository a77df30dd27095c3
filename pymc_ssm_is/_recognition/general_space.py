"""The internal form of a model that the Kalman filter cannot take: see `general`."""

import copy
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._arrays import Array, Ints
from .._errors import NotMarginalised, listed
from .._kernels.dispatch.columns import MEAN, MEANS_ONLY
from .._kernels.general.structures import FLAT, FUNCTION, LINEAR, NORMAL
from .._kernels.system.statuses import INVALID_SYSTEM
from .._methods import EIS, Laplace, Method, Twisted
from .._ops.program import Program
from . import build
from .general import rules, tables
from .general.clock import term_times
from .general.network_graph import NetworkGraph
from .general.schedule import EliminationOrder, schedule
from .general.tracer import GeneralTracer
from .latents.affine_maps import AffineMap, Coefficients
from .latents.distribution_rules import is_written_out
from .latents.selection import is_series
from .lowering import checks, student_t
from .lowering.clock import time_axis
from .lowering.combine import without_derivatives
from .lowering.packing import CoefficientTable
from .lowering.readout import Readout
from .model.gap_laws import log_prior
from .model.logp import has_latent_covariance
from .model.noise_free import is_noise_free
from .model.snapshot import Snapshot
from .observations.terms import TermBatch, read_terms, source_of, student_t_source
from .precision.static_effects import beyond_offsets
from .state_space import PER_SITE, StateSpace
from .variable_roles import other_variables

#: The sds of the noise on the guesses. The first only takes a start off a saddle, such as 0 is for
#: a latent that is seen through its square.
_SPREADS = (0.01, 1.0)
#: One elimination may take this many multiplications, which is about a second.
_MOST_WORK = 4_000_000_000


class TermSites(NamedTuple):
    """Where a batch of terms is among the sites, and where their signals (terms, signals) are."""

    terms: Ints
    signals: Ints


@dataclass(kw_only=True)
class GeneralSpace(StateSpace):
    """A `StateSpace` whose state is a network's frontier, and whose sites are its variables."""

    #: By site: its kind, and its initial value if it is a shock.
    kinds: Ints
    initial: Array
    #: The multiplications of one elimination.
    work: int
    #: For each of the `batches`, which hold the data alone.
    term_sites: list[TermSites]
    #: The variables and Potentials whose own log densities are terms, and all those terms.
    stated: list[str]
    stated_terms: list[tuple[TermBatch, TermSites]]

    def offers(self, method: Method) -> bool:
        return isinstance(method, Laplace | EIS | Twisted)

    @property
    def pass_work(self) -> float:
        return self.work + PER_SITE * self.kinds.size

    @property
    def has_functions(self) -> bool:
        """Whether any node is not linear in what it reads."""
        return bool((self.kinds == FUNCTION).any())

    def _of_shocks(self, values: Array) -> Array:
        """Return a guess in which only the shocks count."""
        return np.where(np.isin(self.kinds, (NORMAL, FLAT)), values, 0.0)

    def guesses(self) -> Iterator[ArrayLike]:
        """Yield the initial values with some noise, and then flat shocks level with the data."""
        noise = np.random.default_rng(0).standard_normal(self.initial.size)
        for spread in _SPREADS:
            yield self._of_shocks(self.initial + spread * noise)
        is_flat = self.kinds == FLAT
        if is_flat.any() and self.observed:
            level = np.median(self.snapshot.observed[self.observed[0]].data)
            for value in (level, np.log(abs(level) + 0.5)):
                yield self._of_shocks(np.where(is_flat, value, 0.0) + _SPREADS[0] * noise)

    def rival_guesses(self, mode: Array) -> Iterator[ArrayLike]:
        yield from self.guesses()
        yield self._of_shocks(-mode)

    def signal_series(self) -> Iterator[Ints]:
        for batch in self.term_sites:
            yield from np.sort(batch.signals, axis=0).T

    def mirrored(self, mode: Array, sites: Ints, pivot: float) -> Array:
        """Return a guess in which the steps after the first of some signals go the other way."""
        is_later = np.arange(mode.size) > sites[0]
        is_step = self.kinds == NORMAL
        image = np.where(is_step, -mode, 2 * pivot - mode)  # a flat shock is a value
        return self._of_shocks(np.where(is_later, image, mode))

    def _best(self, inputs: Array, guesses: Iterator[ArrayLike]) -> Program | None:
        """Return a program whose guess is the heaviest of the modes that these guesses lead to."""
        found = [x for guess in guesses if (x := self._from_mode(inputs, [guess]))]
        return max(found, key=lambda x: x.run(inputs).value, default=None)

    @cached_property
    def program(self) -> Program:
        """The program, with a mode at the initial point as the start of every search."""
        self.check_size()
        found = self._best(self.inputs_at(self.initial_point()), self.guesses())
        return found or self.packed.program

    def starting_from(self, inputs: Array) -> StateSpace:
        other = copy.copy(self)
        guesses = iter([self.program.numbers[self.packed.guesses], *self.guesses()])
        other.program = self._best(inputs, guesses) or self.program
        return other


def _data_terms(tracer: GeneralTracer, name: str) -> list[TermBatch]:
    """Return the terms of an observed variable. A vector with a latent covariance is one term."""
    x = tracer.snapshot.observed[name]
    if is_noise_free(x.dist):
        raise NotMarginalised(
            f"'{name}' has no noise, which needs latents that enter linearly. Give it some, as "
            "with pm.Normal."
        )
    if has_latent_covariance(x.dist, tracer.is_latent):
        x = x._replace(joint=True)
    return read_terms(tracer, source_of(tracer, name, x))


def _student_t_terms(tracer: GeneralTracer) -> Iterator[TermBatch]:
    for name, shocks, nu in tracer.network.student_t:
        source = student_t_source(tracer, name, nu, AffineMap.of(shocks), np.arange(shocks.size))
        yield from read_terms(tracer, source)


def _places(network: NetworkGraph, plan: EliminationOrder) -> Ints:
    """Return each variable's row among the kernel's nodes or among its shocks, or -1."""
    place = np.full(network.kind.size, -1)
    for kinds in ((LINEAR, FUNCTION), (NORMAL, FLAT)):
        own = plan.variables[np.isin(network.kind[plan.variables], kinds)]
        place[own] = np.arange(own.size)
    return place


def _term_sites(network: NetworkGraph, plan: EliminationOrder) -> list[TermSites]:
    site = np.zeros(network.kind.size, dtype=np.int64)
    site[plan.variables] = np.arange(plan.variables.size)
    return [TermSites(site[x.nodes], site[x.parents]) for x in network.terms]


def _own_time_axis(snapshot: Snapshot, name: str) -> int:
    """Return the axis of time of a process whose values are flat shocks."""
    x = snapshot.free[name]
    if not is_written_out(x.dist.owner.op):
        return int(x.dist.ndim - x.dist.owner.op.ndim_supp)
    if x.any_law:  # a `Markov` has a density for each time, and any vector comes after that
        return int(log_prior(snapshot, name).ndim - 1)
    return 0  # as `scan` stacks its steps


def _time_axes(
    snapshot: Snapshot, network: NetworkGraph, forms: dict[str, AffineMap]
) -> dict[str, int]:
    """Return the axis of time of each latent that has one."""
    variables = network.timed()
    axes = {}
    for name, form in forms.items():
        axis = time_axis(variables, form)
        if axis is None and is_series(snapshot.free[name].dist):
            axis = _own_time_axis(snapshot, name)
        if axis is not None:
            axes[name] = axis
    return axes


def _check_reading(
    space: GeneralSpace,
    tracer: GeneralTracer,
    network: NetworkGraph,
    plan: EliminationOrder,
    terms: list[TermBatch],
) -> None:
    """Check the kernel's variables against the user's graph, wherever a search ends."""
    outcome = space.packed.program.run(space.inputs_at(space.initial_point()), summary=MEANS_ONLY)
    if outcome.status == INVALID_SYSTEM or not outcome.summary[plan.variables == 0, MEAN].all():
        return
    path = np.zeros(network.kind.size)
    path[plan.variables] = outcome.summary[:, MEAN]
    checks.check_path(tracer, terms, path[network.variables.alias])


def build_general(snapshot: Snapshot, latents: Collection[str]) -> GeneralSpace:
    """Return the general form of a model, or raise `NotMarginalised`."""
    latents = list(latents)
    tracer = GeneralTracer(snapshot, latents, (*rules.RULES, *build.RULES))
    hyperparameters, predictive = other_variables(snapshot, latents)
    tracer.trace_model()
    forms = {name: tracer.affine(snapshot.free[name].placeholder) for name in latents}

    observed = [n for n, x in snapshot.observed.items() if snapshot.reads(x.dist) & forms.keys()]
    potentials = [n for n, x in snapshot.potentials.items() if snapshot.reads(x) & forms.keys()]
    data = [batch for name in observed for batch in _data_terms(tracer, name)]
    stated = data + [
        x for name in potentials for x in tracer.summed(name, snapshot.potentials[name])
    ]
    if not stated:
        raise build.unobserved(latents)
    in_model = [*stated, *tracer.priors]
    terms = [*in_model, *tracer.jacobians, *_student_t_terms(tracer)]
    scaling = beyond_offsets(tracer, [*terms, *tracer.functions])
    network = NetworkGraph.of(
        tracer.network, tracer.functions, terms, AffineMap.joined([*forms.values()])
    )
    checks.check_covariates(tracer, data, network.variables)
    checks.check_support(tracer, data)

    plan = schedule(network)
    if plan.work > _MOST_WORK:
        raise NotMarginalised(
            f"{listed(latents)} tie {plan.width.max():,} values together, which is too many to "
            "integrate out. Use ssm.sample, or a smaller model."
        )
    nu = student_t.nu_by_variable(tracer)
    readout = Readout(tracer.network, network.variables, _places(network, plan), forms, nu)
    signs = tracer.network.signs()
    linear = network.variables.definitions
    used: list[AffineMap | Coefficients] = [
        linear.select(network.is_needed[linear.element]),
        readout.terms,
        nu,
        signs,
    ]
    entries = [x.entry for x in used] + [
        y.entry for x in network.function_batches for y in x.parameters
    ]
    table = CoefficientTable.of(tracer.network, entries)
    readout.renumber(table.renumber)
    signals = max([1, *(len(x.signals) for x in data)])
    try:
        packed = tables.pack(network, plan, signs, table, tracer.varying_entries(), signals)
    except NotImplementedError as error:
        raise without_derivatives(terms, error) from None

    initial = np.zeros(network.kind.size)
    for shocks, values in tracer.starts:
        initial[shocks] = values
    by_density = sum(shocks.size for shocks, _ in tracer.starts) + nu.element.size
    clock = np.zeros(0, dtype=np.int64)
    time_axes = _time_axes(snapshot, network, forms)
    if data and any(x.shown is not None for x in snapshot.observed.values()):
        shapes = {x.source.name: snapshot.evaluator.shape(x.source.logp) for x in data}
        clock = term_times(network, plan, forms, time_axes, data, shapes)
    term_sites = _term_sites(network, plan)
    space = GeneralSpace(
        snapshot=snapshot,
        latents=latents,
        hyperparameters=hyperparameters,
        predictive=predictive,
        observed=observed,
        batches=data,
        time_axes=time_axes,
        pieces=table.inputs,
        density=packed.program.density,
        pack=lambda: packed,
        term_order=np.arange(sum(x.at.size for x in data)),
        readout=readout,
        diffuse=bool(np.count_nonzero(network.kind[plan.variables] == FLAT) > by_density),
        clock=clock,
        beyond_offsets=scaling,
        log_concave=packed.program.density.gaussian,
        kinds=network.kind[plan.variables],
        initial=initial[plan.variables],
        work=plan.work,
        term_sites=term_sites[: len(data)],
        stated=[*observed, *potentials, *tracer.by_density],
        stated_terms=list(zip(in_model, term_sites, strict=False)),
        renumber=table.renumber,
    )
    packed.program.numbers[packed.guesses] = next(space.guesses())
    _check_reading(space, tracer, network, plan, stated)
    return space
