"""Terms without a density, which make a filter report the variables of a model as it goes."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from pytensor.graph import Variable

from ..._arrays import Ints
from ..._density.expression import ZERO, raw_parameter, signal, substitute
from ..._density.source import site_signals
from ..._errors import ModelError, NotMarginalised, listed
from ..._kernels.dispatch.roles import AHEAD, DRAWN, OBSERVED, PROBE
from ..latents.affine_maps import AffineMap, numbered
from ..latents.network import NODE
from ..latents.tracer import Tracer
from ..observations.terms import Source, TermBatch, read_terms
from .clock import NO_TIME
from .disturbances import disturbance
from .variables import Variables, extreme


class ProbeRequest(NamedTuple):
    """What a filter is to report."""

    names: Sequence[str] = ()
    #: Whether a variable that cannot be reported is an error.
    strict: bool = True
    #: How many later times a report waits for.
    lag: int = 0
    #: Whether the hyperparameters differ between particles, so that all that reads them is a
    #: signal.
    learning: bool = False
    #: Whether to probe the sums of signals too, which gives their covariances.
    joint: bool = False
    #: By observed variable, tensors by label, whose elements are reported just before its own.
    ahead: Mapping[str, Mapping[str, Variable]] = {}
    #: Variables of which only the disturbances are reported.
    disturbances: Sequence[str] = ()

    def without(self, too_early: list[str]) -> "ProbeRequest":
        """Return the request without the variables that read later times, unless it is strict."""
        if self.strict:
            raise ModelError(
                f"{listed(too_early)} cannot be filtered, as it reads the latents at later times "
                "than its own. Leave it out of `var_names`."
            )
        return self._replace(names=[x for x in self.names if x not in too_early])


class ProbedBatch(NamedTuple):
    """Elements of a variable, as an expression of signals and columns."""

    batch: TermBatch
    #: The probe of each signal, and then of each sum of two: (probes, elements).
    terms: Ints
    #: The term of the observation that each element is reported ahead of, if any.
    before: Ints | None = None

    def renumber(self, entries: Ints) -> None:
        """Follow a renumbering of the table of coefficients."""
        parameters = self.batch.parameters
        parameters[:] = [x._replace(entry=entries[x.entry]) for x in parameters]


class _Wanted(NamedTuple):
    """Elements to report, and the terms whose place in time they take."""

    batch: TermBatch
    beside: TermBatch
    before: Ints | None


def _columns_as_signals(batch: TermBatch) -> TermBatch:
    """Make a signal of each parameter that the hyperparameters change."""
    signals = list(batch.signals)
    swaps = {}
    for i, parameter in enumerate(batch.parameters):
        if parameter.entry.any():
            swaps[raw_parameter(i)] = signal(len(signals))
            signals.append(AffineMap.constant(parameter))
    return batch._replace(log_density=substitute(batch.log_density, swaps), signals=signals)


def _variables(tracer: Tracer, wanted: ProbeRequest) -> Iterator[_Wanted]:
    """Yield the named variables, each element as an expression in the place of a log density."""
    snapshot = tracer.snapshot
    for name in wanted.names:
        is_free = name in snapshot.free
        var = snapshot.free[name].placeholder if is_free else snapshot.deterministics[name]
        source = Source.of_tensor(name, var, tracer.evaluator.shape(var))
        try:
            if any(map(snapshot.is_imputed, snapshot.reads(var))):
                raise NotMarginalised("it holds the gaps of an observed variable.")
            yield from (_Wanted(x, x, None) for x in read_terms(tracer, source))
        except NotMarginalised as error:
            if wanted.strict:
                raise ModelError(
                    f"'{name}' cannot be filtered. Leave it out of `var_names`: {error}"
                ) from None


def _disturbances(tracer: Tracer, wanted: ProbeRequest) -> Iterator[_Wanted]:
    """Yield the disturbances of variables that are affine in the latents, where they have any."""
    snapshot = tracer.snapshot
    for name in wanted.disturbances:
        is_free = name in snapshot.free
        var = snapshot.free[name].placeholder if is_free else snapshot.deterministics[name]
        affine = disturbance(tracer.network, tracer.affine(var))
        source = Source.of_tensor(name, var, affine.shape)
        at = np.unique(affine.element)
        batch = TermBatch(source, at, signal(0), [], [affine.take(at)], [])
        if at.size:
            yield _Wanted(batch, batch, None)


def no_residuals(name: str) -> ModelError:
    """Return the error for an observed variable without a distribution function."""
    return ModelError(
        f"PyMC has no elementwise distribution function for '{name}', so it has no residuals. Give "
        "a CustomDist a `logcdf`, use the `pit` of ssm.backtest, or name other observed variables "
        "in `var_names`."
    )


def _ahead(tracer: Tracer, wanted: ProbeRequest, given: list[TermBatch]) -> Iterator[_Wanted]:
    """Yield what is to be reported just before each observation."""
    first = 0
    for data in given:
        tensors = wanted.ahead.get(data.source.name, {}) if data.role == OBSERVED else {}
        for label, tensor in tensors.items():
            (var,) = tracer.evaluator.rebuild([tensor], {})
            source = data.source._replace(name=label, dist=var, logp=var, reference=var)
            try:
                batches = read_terms(tracer, source, data.at)
            except NotMarginalised:
                raise no_residuals(data.source.name) from None
            for batch in batches:
                own = np.searchsorted(data.at, batch.at)
                beside = data._replace(signals=[x.take(own) for x in data.signals])
                yield _Wanted(batch, beside, first + own)
        first += data.at.size


def _first_moved(variables: Variables) -> Ints:
    """Return for each shock the first node that it moves, and 0 for any other variable."""
    moved = np.zeros(variables.kind.size, dtype=np.int64)
    moved[variables.definitions.variable[::-1]] = variables.definitions.element[::-1]
    moved[variables.kind <= NODE] = 0
    return moved


def add_probes(
    tracer: Tracer, wanted: ProbeRequest, given: list[TermBatch]
) -> tuple[list[TermBatch], list[ProbedBatch]]:
    """Return the probes, which are numbered after `given`, and how to read the variables."""
    parts = [
        *_variables(tracer, wanted),
        *_disturbances(tracer, wanted),
        *_ahead(tracer, wanted, given),
    ]
    moved = _first_moved(Variables.of(tracer.network))
    probes = []
    probed = []
    first = sum(x.at.size for x in given)
    for batch, beside, before in parts:
        if wanted.learning:
            batch = _columns_as_signals(batch)
        layout = site_signals(len(batch.signals))
        if not wanted.joint:
            layout = layout[: len(batch.signals)]

        # Every probe reads all that the element does, so they share a group. A shock has the time
        # of the node that it moves.
        read = AffineMap.total(batch.at.shape, beside.signals)
        if before is None:
            read = AffineMap.total(read.shape, [read, replace(read, variable=moved[read.variable])])
        role = PROBE if before is None else AHEAD
        for members in layout:
            affine = AffineMap.total(
                read.shape, [read.muted(), *(batch.signals[a] for a in members)]
            )
            probes.append(TermBatch(batch.source, batch.at, ZERO, [], [affine], [], role))
        terms = numbered((len(layout), batch.at.size), first)
        probed.append(ProbedBatch(batch, terms, before))
        first += terms.size
    return probes, probed


def _first_times(tracer: Tracer, given: list[TermBatch], clock: Ints) -> dict[int, int]:
    """Return the time at the start of each observed axis that runs along time, by its length."""
    found: dict[int, set[int]] = {}
    for batch, end in zip(given, np.cumsum([x.at.size for x in given]), strict=True):
        shape = tracer.evaluator.shape(batch.source.logp)
        if batch.role != OBSERVED or batch.source.name not in tracer.snapshot.observed or not shape:
            continue
        for length, place in zip(shape, np.unravel_index(batch.at, shape), strict=True):
            offsets = clock[end - batch.at.size : end] - place
            if np.ptp(place) and not np.ptp(offsets):
                found.setdefault(length, set()).add(int(offsets[0]))
    return {length: min(times) for length, times in found.items() if len(times) == 1}


def _own_times(latest_read: Ints, first_times: dict[int, int]) -> Ints | None:
    """Return the time of each element of a variable, if one axis runs beside the observations."""
    shape = latest_read.shape
    every_axis = range(len(shape))
    moving = [i for i in every_axis if np.diff(latest_read, axis=i).any()]
    axes = [i for i in moving or every_axis if shape[i] in first_times]
    if len(axes) != 1 or (latest_read == NO_TIME).all():
        return None
    (axis,) = axes
    return np.broadcast_to(first_times[shape[axis]] + np.indices(shape, sparse=True)[axis], shape)


def align_probes(
    tracer: Tracer, given: list[TermBatch], probed: list[ProbedBatch], clock: Ints
) -> list[str]:
    """Move a variable that runs beside the observations to their times, as a lagged one needs.

    Return the names of those that read later times, and so cannot be reported when they are due.
    """
    first_times = _first_times(tracer, given, clock)
    too_early = []
    for name in dict.fromkeys(x.batch.source.name for x in probed if x.before is None):
        own = [x for x in probed if x.batch.source.name == name and x.before is None]
        latest_read = np.full(tracer.evaluator.shape(own[0].batch.source.logp), NO_TIME)
        for x in own:
            latest_read.flat[x.batch.at] = clock[x.terms].max(axis=0, initial=NO_TIME)
        times = _own_times(latest_read, first_times)
        if times is None:
            continue
        if (latest_read > times).any():
            too_early.append(name)
        for x in own:
            clock[x.terms] = times.flat[x.batch.at]
    return too_early


def place_probes(
    clock: Ints, roles: Ints, signals: AffineMap, probed: list[ProbedBatch], lag: int
) -> tuple[Ints, Ints]:
    """Return the time of each term, and when it is due, given the clock of those with nodes."""
    timed = clock > NO_TIME
    clock = np.where(timed, clock, clock[timed].min(initial=1) - 1)
    seen = signals.select((roles[signals.element] == OBSERVED) & (signals.variable > 0))
    variables = int(signals.variable.max()) + 1
    last_seen = extreme(np.maximum, variables, NO_TIME, seen.variable, clock[seen.element])
    last_use = extreme(
        np.maximum, clock.size, NO_TIME, signals.element, last_seen[signals.variable]
    )
    for name in {x.batch.source.name for x in probed if x.before is None}:
        terms = np.concatenate([x.terms.ravel() for x in probed if x.batch.source.name == name])
        if not timed[terms].any():  # noise, or a static effect: it is reported after its last use
            clock[terms] = np.where(last_use[terms] > NO_TIME, last_use[terms], clock.max())
    for x in probed:
        clock[x.terms] = clock[x.terms if x.before is None else x.before]
    return clock, np.where(roles == PROBE, clock + lag, clock)


def term_ranks(due: Ints, roles: Ints, probed: list[ProbedBatch]) -> Ints:
    """Order the terms of each time: transitions, observations after what is AHEAD, and probes."""
    beside = np.arange(due.size)
    for x in probed:
        beside[x.terms] = x.terms if x.before is None else x.before
    return np.argsort(np.lexsort((roles != AHEAD, beside, roles == PROBE, roles != DRAWN, due)))
