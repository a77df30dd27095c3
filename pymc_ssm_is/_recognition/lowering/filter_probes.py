"""Terms without a density, which make a filter report the variables of a model as it goes."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from pytensor.graph import Variable

from ..._arrays import Ints
from ..._density.expression import ZERO, Expr, signal, substitute
from ..._density.source import site_signals
from ..._errors import ModelError
from ..._kernels.dispatch.roles import AHEAD, DRAWN, OBSERVED, PROBE
from ..latents.network import NODE, Declined, Form, numbered
from ..latents.tracer import Tracer
from ..observations.terms import Source, TermBatch, read_terms
from .schedule import NO_TIME, Variables, extreme


class ProbeRequest(NamedTuple):
    names: Sequence[str] = ()
    #: Whether a variable that cannot be reported is an error.
    strict: bool = True
    lag: int = 0
    #: Whether the hyperparameters differ between particles, so that all that reads them is a
    #: signal.
    learning: bool = False
    #: Whether to probe the sums of signals too, which gives their covariances.
    joint: bool = False
    #: By observed variable, a tensor whose elements are reported just before its own are seen.
    ahead: Mapping[str, Variable] = {}


class ProbedBatch(NamedTuple):
    """Elements of a variable, as an expression of signals and columns."""

    batch: TermBatch
    #: The probe of each signal, and then of each sum of two: (probes, elements).
    terms: Ints
    #: The term of the observation that each element is reported ahead of, if any.
    before: Ints | None = None


def _columns_as_signals(sites: TermBatch) -> TermBatch:
    moving = [i for i, x in enumerate(sites.parameters) if x.entry.any()]
    swaps: dict[Expr, Expr] = {
        Expr("raw", value=i): signal(len(sites.signals) + n) for n, i in enumerate(moving)
    }
    signals = sites.signals + [Form.of(np.array(0), sites.parameters[i]) for i in moving]
    return sites._replace(log_density=substitute(sites.log_density, swaps), signals=signals)


def _variables(tracer: Tracer, wanted: ProbeRequest) -> Iterator[TermBatch]:
    snapshot = tracer.snapshot
    for name in wanted.names:
        var = (
            snapshot.free[name].placeholder
            if name in snapshot.free
            else snapshot.deterministics[name]
        )
        shape = tracer.evaluator.shape(var)
        try:
            if any(map(snapshot.is_imputed, snapshot.reads(var))):
                raise Declined("it holds the gaps of an observed variable.")
            yield from read_terms(
                tracer, Source(name, var, np.zeros(shape), var, numbered(shape).ravel(), var)
            )
        except Declined as error:
            if wanted.strict:
                raise ModelError(
                    f"'{name}' cannot be filtered. Leave it out of `var_names`: {error}"
                ) from None


def no_residuals(name: str) -> ModelError:
    return ModelError(
        f"PyMC has no elementwise distribution function for '{name}', so it has no residuals. Give "
        "a CustomDist a `logcdf`, use the `pit` of ssm.backtest, or name other observed variables "
        "in `var_names`."
    )


def _ahead(
    tracer: Tracer, wanted: ProbeRequest, given: list[TermBatch]
) -> Iterator[tuple[TermBatch, TermBatch, Ints]]:
    """Yield what to report, the observations that it stands before, and the numbers of those."""
    first = 0
    for data in given:
        if data.role == OBSERVED and data.source.name in wanted.ahead:
            (var,) = tracer.evaluator.rebuild([wanted.ahead[data.source.name]], {})
            source = data.source._replace(dist=var, logp=var, reference=var)
            try:
                parts = read_terms(tracer, source, data.at)
            except Declined:
                raise no_residuals(source.name) from None
            for sites in parts:
                own = np.searchsorted(data.at, sites.at)
                yield sites, data._replace(signals=[x.take(own) for x in data.signals]), first + own
        first += data.at.size


def add_probes(
    tracer: Tracer, wanted: ProbeRequest, given: list[TermBatch]
) -> tuple[list[TermBatch], list[ProbedBatch]]:
    """Return the probes, which are numbered after `given`, and how to read the variables."""
    probes, probed, first = [], [], sum(x.at.size for x in given)
    parts = [*((x, x, None) for x in _variables(tracer, wanted)), *_ahead(tracer, wanted, given)]
    variables = Variables.of(tracer.network)
    moved = np.zeros(variables.kind.size, dtype=np.int64)
    moved[variables.definitions.variable[::-1]] = variables.definitions.element[::-1]
    moved[variables.kind <= NODE] = 0
    for sites, beside, before in parts:
        sites = _columns_as_signals(sites) if wanted.learning else sites
        layout = site_signals(len(sites.signals))[: None if wanted.joint else len(sites.signals)]
        # Every probe reads all that the element does, so they share a group. A shock has the time
        # of the node that it moves.
        read = Form.total(sites.at.shape, [Form.of(np.zeros(0, dtype=np.int64)), *beside.signals])
        if before is None:
            read = Form.total(read.shape, [read, replace(read, variable=moved[read.variable])])
        for members in layout:
            form = Form.total(read.shape, [read.muted(), *(sites.signals[a] for a in members)])
            role = PROBE if before is None else AHEAD
            probes.append(TermBatch(sites.source, sites.at, ZERO, [], [form], [], role))
        probed.append(ProbedBatch(sites, numbered((len(layout), sites.at.size), first), before))
        first += probed[-1].terms.size
    return probes, probed


def _first_times(tracer: Tracer, given: list[TermBatch], clock: Ints) -> dict[int, int]:
    """Return the time at the start of each observed axis that runs along time, by its length."""
    found: dict[int, set[int]] = {}
    for sites, end in zip(given, np.cumsum([x.at.size for x in given]), strict=True):
        shape = tracer.evaluator.shape(sites.source.logp)
        if sites.role == OBSERVED and sites.source.name in tracer.snapshot.observed and shape:
            for n, place in zip(shape, np.unravel_index(sites.at, shape), strict=True):
                offsets = clock[end - sites.at.size : end] - place
                if np.ptp(place) and not np.ptp(offsets):
                    found.setdefault(n, set()).add(int(offsets[0]))
    return {n: min(times) for n, times in found.items() if len(times) == 1}


def align_probes(
    tracer: Tracer, given: list[TermBatch], probed: list[ProbedBatch], clock: Ints
) -> list[str]:
    """Move a variable that runs beside the observations to their times, as a lagged one needs.

    Return the names of those that read later times, and so cannot be reported when they are due.
    """
    firsts, ahead = _first_times(tracer, given, clock), []
    for name in dict.fromkeys(x.batch.source.name for x in probed if x.before is None):
        own = [x for x in probed if x.batch.source.name == name and x.before is None]
        shape = tracer.evaluator.shape(own[0].batch.source.logp)
        times = np.full(shape, NO_TIME)
        for x in own:
            times.flat[x.batch.at] = clock[x.terms].max(axis=0, initial=NO_TIME)
        moving = [i for i in range(times.ndim) if np.diff(times, axis=i).any()]
        axes = [i for i in moving or range(times.ndim) if shape[i] in firsts]
        if len(axes) != 1 or (times == NO_TIME).all():
            continue
        labels = np.broadcast_to(
            firsts[shape[axes[0]]] + np.indices(shape, sparse=True)[axes[0]], shape
        )
        if (times > labels).any():
            ahead.append(name)
        for x in own:
            clock[x.terms] = labels.flat[x.batch.at]
    return ahead


def place_probes(
    clock: Ints, roles: Ints, signals: Form, probed: list[ProbedBatch], lag: int
) -> tuple[Ints, Ints]:
    """Return the time of each term, and when it is due, given the clock of those with nodes."""
    timed = clock > NO_TIME
    clock = np.where(timed, clock, clock[timed].min(initial=0) - 1)
    seen = signals.select((roles[signals.element] == OBSERVED) & (signals.variable > 0))
    last_use = extreme(
        np.maximum, int(signals.variable.max()) + 1, NO_TIME, seen.variable, clock[seen.element]
    )
    last_use = extreme(np.maximum, clock.size, NO_TIME, signals.element, last_use[signals.variable])
    for name in {x.batch.source.name for x in probed if x.before is None}:
        terms = np.concatenate([x.terms.ravel() for x in probed if x.batch.source.name == name])
        if not timed[terms].any():  # noise, or a static effect: it is reported after its last use
            clock[terms] = np.where(last_use[terms] > NO_TIME, last_use[terms], clock.max())
    for x in probed:
        clock[x.terms] = clock[x.terms if x.before is None else x.before]
    return clock, clock + lag * (roles == PROBE)


def term_ranks(due: Ints, roles: Ints, probed: list[ProbedBatch]) -> Ints:
    """Order the terms of each time: transitions, observations after what is AHEAD, and probes."""
    beside = np.arange(due.size)
    for x in probed:
        beside[x.terms] = x.terms if x.before is None else x.before
    return np.argsort(np.lexsort((roles != AHEAD, beside, roles == PROBE, roles != DRAWN, due)))
