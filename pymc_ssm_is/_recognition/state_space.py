"""Recognition from end to end: a PyMC model in, its internal form out."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import PartialObservedRV
from pymc.distributions.transforms import ZeroSumTransform
from pytensor.graph import Variable

from .._errors import ModelError, listed
from .._kernels import tables
from .._kernels.jit import Array
from .._kernels.system import OK
from .._ops.program import Outcome, Program
from . import checks, gaussians, linear, recursion
from .evaluation import numpy_function
from .families import pymc_log_density
from .network import FLAT, Coefficients, Declined, Form
from .observations import Sites, heavy_source, site_forms, sites_of, source_of
from .packing import Packed, Table, combine, pack
from .readout import Readout
from .schedule import Variables, by_term, schedule, site_times, with_anchor
from .selection import candidates, is_series
from .snapshot import Snapshot, take_snapshot
from .tracer import Tracer

_RULES = (*linear.RULES, *gaussians.RULES, *recursion.RULES)
MAX_STATE = 1000
#: Rows and shocks, each times the state size. A gradient of EIS needs about 60 bytes for each.
MAX_CELLS = 200_000_000


@dataclass
class StateSpace:
    snapshot: Snapshot
    latents: list[str]
    hyperparameters: list[str]
    #: Free variables that no data depend on, such as the gaps. They are drawn last.
    predictive: list[str]
    #: Time series that stay ordinary variables, with the reason.
    declined: dict[str, str]
    #: The observed variables that read latents.
    observed: list[str]
    sites: list[Sites]
    #: The axis of time, for each latent that has one.
    time_axes: dict[str, int]
    #: The inputs of the kernel, as a graph of the hyperparameters' placeholders.
    inputs: Variable
    packed: Packed
    term_order: np.ndarray
    readout: Readout
    #: Whether any start is diffuse.
    diffuse: bool
    #: By site, the degrees of freedom of the Student-t shocks.
    heavy: Form

    def function(self, outputs: Sequence[Variable]) -> Callable[[Mapping[str, Any]], list[Any]]:
        """Return a function from the hyperparameters to these variables."""
        names = self.hyperparameters
        run = numpy_function([self.snapshot.free[x].placeholder for x in names], outputs)
        return lambda point: run(*(point[x] for x in names))

    @cached_property
    def _inputs(self) -> Callable[[Mapping[str, Any]], list[Any]]:
        return self.function([self.inputs])

    def inputs_at(self, point: Mapping[str, Any]) -> Array:
        return np.array(self._inputs(point)[0], dtype=float)

    def initial_point(self) -> dict[str, np.ndarray]:
        snapshot = self.snapshot
        return {
            x: snapshot.evaluator.value(snapshot.free[x].placeholder) for x in self.hyperparameters
        }

    @cached_property
    def other_log_likelihood(self) -> Variable:
        """The graph of the log density of the observed variables that read no latent."""
        others = [x for name, x in self.snapshot.observed.items() if name not in self.observed]
        return sum((pymc_log_density(*x).sum() for x in others), pt.constant(0.0, dtype="float64"))

    @cached_property
    def _others(self) -> Callable[[Mapping[str, Any]], list[Any]]:
        return self.function(self.snapshot.evaluator.rebuild([self.other_log_likelihood], {}))

    def other_observations(self, point: Mapping[str, Any]) -> float:
        return float(self._others(point)[0])

    @property
    def gaussian(self) -> bool:
        return self.packed.program.density.gaussian

    @cached_property
    def program(self) -> Program:
        """The program, with the mode at the initial point as the start of every search."""
        program, where = self.packed
        inputs = self.inputs_at(self.initial_point())
        data = np.concatenate([x.data().reshape(x.at.size, -1)[:, 0] for x in self.sites])
        data = np.repeat(data[self.term_order], where.size // data.size)
        # Without a link the prior mean may lie outside the support, and the data are a better
        # guess.
        for guess in (np.nan, data + 0.5 * (data == 0), 0.5):
            program.numbers[where] = guess
            outcome = program.run(inputs, summary=1)
            if outcome.status == OK:
                break
        program.numbers[where] = outcome.summary[0] if outcome.status == OK else np.nan
        return program

    def paths(self, inputs: Array, outcome: Outcome, rng: np.random.Generator) -> dict[str, Array]:
        """Return the latents on the paths of an outcome, along a new first axis."""
        coefficients = tables.coefficients(self.program.indices, inputs)
        return self.readout(coefficients, outcome.x, outcome.eta, rng)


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


def _heavy_sites(tracer: Tracer, observations: list[Sites]) -> list[Sites]:
    """Return the terms of the Student-t shocks that some observation depends on."""
    if not tracer.network.heavy:
        return []
    variables, found = Variables.of(tracer.network), []
    needed = variables.needed_for(variables.resolve(site_forms(observations)).variable)
    terms = variables.definitions.select(needed[variables.definitions.element])
    moved = np.zeros(needed.size, dtype=np.int64)
    moved[terms.variable] = terms.element
    for name, shocks, nu in tracer.network.heavy:
        # Reading the node that the shock moves, with weight 0, puts the term at that node's time.
        form = Form.of(shocks) + Form.of(moved[shocks]).muted()
        found += sites_of(
            tracer, heavy_source(tracer, name, nu, form, np.flatnonzero(needed[shocks]))
        )
    return found


def _build(snapshot: Snapshot, latents: list[str], noise: Collection[str]) -> StateSpace:
    tracer = Tracer(snapshot, latents, _RULES)
    forms = {name: tracer.form(snapshot.free[name].placeholder) for name in latents}
    hyperparameters, predictive = _roles(snapshot, latents)
    observed = [n for n, x in snapshot.observed.items() if snapshot.reads(x.dist) & forms.keys()]
    sites = [part for name in observed for part in sites_of(tracer, source_of(tracer, name))]
    if not sites:
        raise ModelError(
            f"No observation reads {listed(latents)}. Give a variable that depends on it some "
            "`observed` data."
        )
    network = tracer.network
    _check_noise(noise, network.owners, Variables.of(network), by_term(site_forms(sites)))
    count = sum(x.at.size for x in sites)
    sites += _heavy_sites(tracer, sites)
    signals = with_anchor(network, site_forms(sites))
    variables = Variables.of(network)
    checks.check_covariates(tracer, sites, variables)
    checks.check_support(tracer, sites)
    checks.check_agreement(tracer, sites, variables)

    plan = schedule(variables, signals)
    laws = [Form.of(0 * x, tracer.coefficients(nu)).into(x, ()) for _, x, nu in network.heavy]
    nu = Form.total((), [Form.of(np.zeros(0, dtype=np.int64)), *laws])
    shock = signals.select(np.isin(signals.variable, nu.element) & (signals.weight != 0))
    shock = shock.select(shock.element >= count * signals.shape[1])
    shock = shock.select(shock.element % signals.shape[1] == 0)
    heavy = replace(nu, shape=variables.kind.shape).take(shock.variable)
    heavy = heavy.into(
        np.argsort(plan.term_order)[shock.element // signals.shape[1]] * signals.shape[1], ()
    )
    readout = Readout(network, variables, plan, forms, nu)
    density, columns = combine(sites)
    scales = Form.joined(
        [Form.of(np.array(0), x) for x in [Coefficients.known(1.0), *network.scales]]
    )
    entry, sign = np.unique(np.stack([scales.entry, np.sign(scales.weight)]), axis=1)
    signs = Coefficients(entry.astype(np.int64), sign)
    used: list[Form | Coefficients] = [plan.rows, plan.sites, readout.terms, nu, signs, *columns]
    table = Table.of(network, [x.entry for x in used])
    readout.renumber(table.renumber)
    packed = pack(plan, density, columns, signs, table)
    _check_size(packed.program, latents)
    flat = [x.astype("float64").ravel() for x in table.inputs] or [pt.zeros(0, dtype="float64")]
    axes = {name: _time_axis(variables, form) for name, form in forms.items()}
    return StateSpace(
        *(snapshot, latents, hyperparameters, predictive, {}, observed, sites),
        {name: axis for name, axis in axes.items() if axis is not None},
        *(pt.concatenate(flat), packed, plan.term_order, readout),
        bool(
            (
                plan.place[np.setdiff1d(np.flatnonzero(variables.kind == FLAT), nu.element)] >= 0
            ).any()
        ),
        replace(heavy, entry=table.renumber[heavy.entry]),
    )


def _check_size(program: Program, latents: list[str]) -> None:
    largest = max(program.sizes, key=lambda x: (x.m > MAX_STATE, x.m * (x.rows + x.shocks)))
    if largest.m > MAX_STATE or largest.m * (largest.rows + largest.shocks) > MAX_CELLS:
        raise ModelError(
            f"{listed(latents)} need a state of size {largest.m} over {largest.steps:,} steps. The "
            f"limits are {MAX_STATE} states and {MAX_CELLS:,} for states times latent values. "
            "Leave effects that tie many series or times together out of `latents`."
        )


def _named(snapshot: Snapshot, latents: Any) -> list[str]:
    """Return the free variables that the user means, in the model's order."""
    given = [latents] if isinstance(latents, str | Variable) else list(latents)
    names = set()
    for name in (getattr(x, "name", x) for x in given):
        if name not in snapshot.free and f"{name}_state" not in snapshot.free:
            raise ModelError(
                f"`latents` names {name!r}, which is not a free variable of the model. Choose from "
                f"{listed(list(snapshot.free))}."
            )
        names.add(name if name in snapshot.free else f"{name}_state")
    if not names:
        raise ModelError("`latents` is empty. Name at least one variable, or use pm.sample.")
    return [name for name in snapshot.free if name in names]


def recognise(model: pm.Model | None, latents: Any = None) -> StateSpace:
    snapshot = take_snapshot(pm.modelcontext(model))
    if latents is not None:
        return _build(snapshot, _named(snapshot, latents), ())
    series, noise = candidates(snapshot)
    declined: dict[str, str] = {}
    while any(is_series(snapshot.free[x].dist) or np.prod(snapshot.shape(x)) > 1 for x in series):
        chosen = [name for name in snapshot.free if name in series | noise]
        try:
            return replace(_build(snapshot, chosen, noise), declined=declined)
        except Declined as error:
            if not (guilty := [name for name in chosen if name in error.culprits]):
                raise ModelError(str(error)) from None
            # Give up the least: noise before a series, and a short series before a long one.
            name = min(guilty[::-1], key=lambda x: (x in series, np.prod(snapshot.shape(x))))
            if name in series:
                declined[name] = str(error)
            series, noise = series - {name}, noise - {name}
    raise ModelError(
        next(iter(declined.values()), None)
        or "The model has no latent Gaussian time series. Use pm.GaussianRandomWalk, pm.AR or one "
        "of this package's processes, or name Normal variables in `latents`."
    )
