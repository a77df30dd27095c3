"""Terms without a density, which make a filter report the variables of a model as it goes."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._density.expression import ZERO, Expr, signal, substitute
from .._density.source import site_signals
from .._errors import ModelError
from .._kernels.jit import Ints
from .._kernels.swarm import OBSERVED, PROBE
from .network import NODE, Declined, Form, numbered
from .observations import Sites, Source, sites_of
from .schedule import NO_TIME, Variables, extreme
from .tracer import Tracer


class Wanted(NamedTuple):
    names: Sequence[str]
    #: Whether a variable that cannot be reported is an error.
    strict: bool
    lag: int
    #: Whether the hyperparameters differ between particles, so that all that reads them is a
    #: signal.
    learning: bool
    #: Whether to probe the sums of signals too, which gives their covariances.
    joint: bool


class Reading(NamedTuple):
    """Elements of a variable, as an expression of signals and columns."""

    sites: Sites
    #: The probe of each signal, and then of each sum of two: (probes, elements).
    terms: Ints


def _columns_as_signals(sites: Sites) -> Sites:
    moving = [i for i, x in enumerate(sites.columns) if x.entry.any()]
    swaps: dict[Expr, Expr] = {
        Expr("raw", value=i): signal(len(sites.signals) + n) for n, i in enumerate(moving)
    }
    signals = sites.signals + [Form.of(np.array(0), sites.columns[i]) for i in moving]
    return sites._replace(log_density=substitute(sites.log_density, swaps), signals=signals)


def add_probes(tracer: Tracer, wanted: Wanted, first: int) -> tuple[list[Sites], list[Reading]]:
    """Return the probes, numbered from `first` on, and how to read the variables from them."""
    snapshot, probes, readings = tracer.snapshot, [], []
    variables = Variables.of(tracer.network)
    moved = np.zeros(variables.kind.size, dtype=np.int64)
    moved[variables.definitions.variable[::-1]] = variables.definitions.element[::-1]
    moved[variables.kind <= NODE] = 0
    for name in wanted.names:
        var = (
            snapshot.free[name].placeholder
            if name in snapshot.free
            else snapshot.deterministics[name]
        )
        shape = tracer.evaluator.shape(var)
        try:
            if not snapshot.reads(var).isdisjoint(
                f"{x[:-9]}_unobserved" for x in snapshot.observed
            ):
                raise Declined("it holds the gaps of an observed variable.")
            parts = sites_of(
                tracer, Source(name, var, np.zeros(shape), var, numbered(shape).ravel(), var)
            )
        except Declined as error:
            if wanted.strict:
                raise ModelError(
                    f"'{name}' cannot be filtered. Leave it out of `var_names`: {error}"
                ) from None
            continue
        for sites in map(_columns_as_signals, parts) if wanted.learning else parts:
            layout = site_signals(len(sites.signals))[
                : None if wanted.joint else len(sites.signals)
            ]
            # Every probe reads all that the element does, so they share a group. A shock has the
            # time of the node that it moves.
            read = Form.total(
                sites.at.shape, [Form.of(np.zeros(0, dtype=np.int64)), *sites.signals]
            )
            read = Form.total(
                read.shape, [read, replace(read, variable=moved[read.variable])]
            ).muted()
            for members in layout:
                form = Form.total(read.shape, [read, *(sites.signals[a] for a in members)])
                probes.append(Sites(sites.source, sites.at, ZERO, [], [form], [], PROBE))
            readings.append(Reading(sites, numbered((len(layout), sites.at.size), first)))
            first += readings[-1].terms.size
    return probes, readings


def place_probes(
    clock: Ints, roles: Ints, signals: Form, readings: list[Reading], lag: int
) -> tuple[Ints, Ints]:
    """Return the time of each term, and when it is due, given the clock of those with nodes."""
    timed = clock > NO_TIME
    clock = np.where(timed, clock, clock[timed].min(initial=0) - 1)
    seen = signals.select((roles[signals.element] == OBSERVED) & (signals.variable > 0))
    last_use = extreme(
        np.maximum, int(signals.variable.max()) + 1, NO_TIME, seen.variable, clock[seen.element]
    )
    last_use = extreme(np.maximum, clock.size, NO_TIME, signals.element, last_use[signals.variable])
    for name in {x.sites.source.name for x in readings}:
        terms = np.concatenate([x.terms.ravel() for x in readings if x.sites.source.name == name])
        if not timed[terms].any():  # noise, or a static effect: it is reported after its last use
            clock[terms] = np.where(last_use[terms] > NO_TIME, last_use[terms], clock.max())
    return clock, clock + lag * (roles == PROBE)
