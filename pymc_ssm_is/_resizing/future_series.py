"""Draw the future of a time series, given its values so far.

Each past element fixes the last variable of the network that it reads: that variable is
solved for, in terms of the element and of earlier variables. If the future then needs no other
variable of the past, it follows from those and from fresh shocks.

The past elements are variables too, numbered after those of the network.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._arrays import Array, Ints, Mask
from .._density.expression import evaluate
from .._errors import ModelError
from .._graph.codegen import batched_function
from .._recognition.build import RULES
from .._recognition.latents.affine_maps import AffineMap, Coefficients, numbered
from .._recognition.latents.network import FLAT, NODE, NORMAL
from .._recognition.latents.tracer import Tracer
from .._recognition.lowering.variables import Variables, extreme, with_sources
from .._recognition.model.snapshot import Snapshot
from .._recognition.observations.terms import TermBatch
from .._types import Draws


class _Solved(NamedTuple):
    """The network, with the variables that the past fixes solved for."""

    fixed: Ints
    #: All definitions in order. Those of a fixed variable are still to be divided by its pivot.
    edges: AffineMap
    #: The coefficient of each fixed variable in the element that fixes it.
    pivots: AffineMap


class _Transition(NamedTuple):
    """The nodes of one time that a nonlinear process draws."""

    nodes: Ints
    batch: TermBatch
    terms: Ints
    signals: list[AffineMap]


def flat_future(name: str) -> ModelError:
    return ModelError(
        f"'{name}' has a flat prior in the future, so it cannot be forecast. Give it a proper one."
    )


def _solve(variables: Variables, past: AffineMap) -> _Solved:
    """Solve each past element for the last variable that it reads."""
    last = extreme(np.maximum, past.size, 0, past.element, past.variable)
    fixed, by_element = np.unique(last, return_index=True)
    by_element = by_element[fixed > 0]  # the constant needs no fixing
    fixed = fixed[fixed > 0]

    terms = past.select(np.isin(past.element, by_element))
    terms = replace(terms, element=last[terms.element])
    is_pivot = terms.variable == terms.element
    earlier = terms.select(~is_pivot)
    definitions = variables.definitions
    edges = [
        definitions.select(~np.isin(definitions.element, fixed)),
        AffineMap.of(variables.kind.size + by_element).into(fixed, ()),
        replace(earlier, weight=-earlier.weight),
    ]
    every = AffineMap.total((), edges)
    in_order = every.select(np.argsort(every.element, kind="stable"))
    return _Solved(fixed, in_order, terms.select(is_pivot))


class FutureSeries:
    """Continues draws of one series into the future."""

    def __init__(self, snapshot: Snapshot, name: str, is_past: Mask) -> None:
        """Trace a free variable at its new length, or raise `NotMarginalised`."""
        self._tracer = tracer = Tracer(snapshot, [name], RULES)
        self._name = name
        self._is_past = is_past.ravel()
        affine = AffineMap.joined([tracer.affine(snapshot.free[name].placeholder)])

        variables = Variables.of(tracer.network)
        count = variables.kind.size
        outputs = variables.resolve(affine)
        past = outputs.select(self._is_past[outputs.element])
        ahead = outputs.select(~self._is_past[outputs.element])
        fixed, edges, pivots = _solve(variables, past)
        needed = with_sources(count + past.size, np.append(0, ahead.variable), edges)

        is_random = variables.kind > NODE
        for batch in tracer.transitions:
            is_random[batch.nodes] = True
        to_draw = needed[:count] & is_random
        to_draw[fixed] = False
        #: False if the series hides some of its past, which only the data can tell.
        self.is_determined = not (to_draw & variables.needed_for(past.variable)).any()
        if self.is_determined:
            self._check_proper(variables, to_draw)

        # Only the variables that are needed get a row among the values.
        self._row = np.cumsum(needed) - 1
        self._edges = self._by_row(edges.select(needed[edges.element]))
        self._pivots = self._by_row(pivots.select(needed[pivots.element]))
        self._ahead = self._by_row(ahead)
        self._given = np.flatnonzero(needed[count:])
        self._given_rows = self._row[count + self._given]
        self._normal_rows = self._row[:count][to_draw & (variables.kind == NORMAL)]
        self._student_t = self._student_t_shocks(to_draw)
        self._transitions = self._transitions_in_order(variables, to_draw)

        self._parents = sorted(snapshot.reads(snapshot.free[name].dist))
        placeholders = [snapshot.free[x].placeholder for x in self._parents]
        self._inputs = batched_function(placeholders, list(tracer.network.inputs))

    def _by_row(self, affine: AffineMap) -> AffineMap:
        return replace(affine, variable=self._row[affine.variable])

    def _check_proper(self, variables: Variables, to_draw: Mask) -> None:
        """Refuse a future that needs a draw from a flat prior."""
        is_flat = to_draw & (variables.kind == FLAT)
        for student_t in self._tracer.network.student_t:
            is_flat[student_t.numbers] = False
        if is_flat.any():
            raise flat_future(self._name)

    def _student_t_shocks(self, to_draw: Mask) -> list[tuple[Ints, Coefficients]]:
        """Return the rows of the Student-t shocks to draw, with their degrees of freedom."""
        found = []
        for _, shocks, nu in self._tracer.network.student_t:
            own = to_draw[shocks]
            entry, weight = self._tracer.coefficients(nu).broadcast(shocks.shape)
            found.append((self._row[shocks[own]], Coefficients(entry[own], weight[own])))
        return found

    def _transitions_in_order(self, variables: Variables, to_draw: Mask) -> list[_Transition]:
        """Return the nonlinear draws, time by time, in the order of the network."""
        found = []
        for batch in self._tracer.transitions:
            times = np.where(to_draw[batch.nodes], variables.time[batch.nodes], -1)
            for time in np.unique(times[times >= 0]):
                terms = np.flatnonzero(times == time)
                signals = [self._by_row(variables.resolve(x.take(terms))) for x in batch.signals]
                found.append(_Transition(batch.nodes[terms], batch, terms, signals))
        return sorted(found, key=lambda x: x.nodes.min())

    def _coefficients(self, table: Array) -> Array:
        """Return those of the edges, each divided by the pivot of the variable that it defines."""
        own = self._pivots
        pivots = np.ones((self._row[-1] + 1, table.shape[1]))
        pivots[own.variable] = 0.0
        np.add.at(pivots, own.variable, own.weight[:, None] * table[own.entry])
        pivots[pivots == 0] = np.inf  # such a variable has no effect, and any value serves
        return np.asarray(table[self._edges.entry] / pivots[self._row[self._edges.element]])

    def _run_network(self, table: Array, values: Array, rng: np.random.Generator) -> None:
        """Fill in the nodes of `values` (rows, draws), stopping for each nonlinear draw."""
        target = self._edges.element
        coefficients = self._coefficients(table)
        edges = replace(self._edges, element=self._row[target], entry=numbered(target.shape))
        done = 0
        for nodes, batch, terms, signals in self._transitions:
            stop = max(done, int(np.searchsorted(target, nodes.max(), side="right")))
            edges.select(slice(done, stop)).substitute(coefficients, values)
            done = stop
            given = [x.at(table, values) for x in signals]
            parameters = batch.parameters_at(table, terms)
            size = (terms.size, values.shape[1])
            try:
                values[self._row[nodes]] = evaluate(batch.transition, given, parameters, rng, size)
            except ValueError as error:
                raise ModelError(
                    f"'{batch.source.name}' left the range of its transition ({error}). "
                    "Forecast fewer steps."
                ) from None
        edges.select(slice(done, None)).substitute(coefficients, values)

    def __call__(self, draws: Draws, rng: np.random.Generator) -> np.ndarray:
        """Return the series, given draws of its parents, and of itself with the past filled in."""
        own = draws[self._name]
        count = len(own)
        table = self._tracer.network.table(self._inputs(*(draws[x] for x in self._parents)), count)
        whole = np.where(self._is_past[:, None], own.reshape(count, -1).T, 0.0)

        values = np.zeros((self._row[-1] + 1, count))
        values[0] = 1.0
        values[self._given_rows] = whole[self._given]
        values[self._normal_rows] = rng.standard_normal((self._normal_rows.size, count))
        for rows, nu in self._student_t:
            values[rows] = rng.standard_t(nu.weight[:, None] * table[nu.entry])
        self._run_network(table, values, rng)

        whole += self._ahead.at(table, values)
        return whole.T.reshape(own.shape).astype(own.dtype, copy=False)
