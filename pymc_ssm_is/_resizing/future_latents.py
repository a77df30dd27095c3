"""Draw the future of the latents, given their values so far.

Each past element of a latent fixes the last variable of the network that it reads. If the future
then needs no other variable of the past, it follows from those and from fresh shocks.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .._arrays import Array, Ints
from .._density.expression import Expr, evaluate, signal
from .._errors import ModelError, listed
from .._graph.codegen import batched_function
from .._kernels.numerics import ordering
from .._recognition.build import RULES
from .._recognition.latents.network import FLAT, NODE, NORMAL, Form, numbered
from .._recognition.latents.tracer import Tracer
from .._recognition.lowering.schedule import Variables, extreme
from .._recognition.model.snapshot import Snapshot


def _marked(size: int, start: Ints, edges: Form) -> np.ndarray:
    marked = np.zeros(size, dtype=bool)
    marked[start] = True
    ordering.mark_sources(edges.element, edges.variable, marked)
    return marked


class FutureLatents:
    """`snapshot` has the longer latents, and `shapes` says how much of each is past."""

    def __init__(
        self, snapshot: Snapshot, shapes: Mapping[str, tuple[int, ...]], hyperparameters: list[str]
    ) -> None:
        self._tracer = tracer = Tracer(snapshot, shapes, RULES)
        forms = {name: tracer.form(snapshot.free[name].placeholder) for name in shapes}
        self._known = {name: np.zeros(x.shape, dtype=bool) for name, x in forms.items()}
        for name, shape in shapes.items():
            self._known[name][tuple(map(slice, shape))] = True
        known = np.concatenate([x.ravel() for x in self._known.values()])
        network, variables = tracer.network, Variables.of(tracer.network)
        outputs, count = variables.resolve(Form.joined(list(forms.values()))), network.size
        past, ahead = (
            outputs.select(known[outputs.element]),
            outputs.select(~known[outputs.element]),
        )

        # The past values are variables too, numbered after those of the network.
        last = extreme(np.maximum, known.size, 0, past.element, past.variable)
        fixed, by = np.unique(np.append(0, last), return_index=True)
        fixed, by = fixed[1:], by[1:] - 1
        terms = past.select(np.isin(past.element, by))
        terms = replace(terms, element=last[terms.element])
        own, rest = (terms.select((terms.variable == terms.element) == x) for x in (True, False))
        solved = [Form.of(count + by).into(fixed, ()), replace(rest, weight=-rest.weight)]
        definitions = variables.definitions
        edges = Form.total((), [definitions.select(~np.isin(definitions.element, fixed)), *solved])
        edges = edges.select(np.argsort(edges.element, kind="stable"))
        needed = _marked(count + known.size, np.append(0, ahead.variable), edges)

        free = needed[:count] & ~np.isin(np.arange(count), fixed)
        drawn = np.concatenate(
            [np.zeros(0, dtype=np.int64), *(x.nodes for x in tracer.transitions)]
        )
        random = free & ((variables.kind > NODE) | np.isin(np.arange(count), drawn))
        heavy = [x.ravel() for _, x, _ in network.student_t]
        flat = np.setdiff1d(
            np.flatnonzero(random & (variables.kind == FLAT)), np.hstack([[], *heavy])
        )
        #: False if the latents hide some of their past, which only the data can tell.
        self.is_determined = not (random & variables.needed_for(past.variable)).any()
        if flat.size and self.is_determined:
            raise ModelError(
                f"'{network.owners[variables.chain[flat[0]]]}' has a flat prior in the future, so "
                "it cannot be forecast. Give it a proper one."
            )

        self._row, self._count = np.cumsum(needed) - 1, count
        self._edges, self._own, self._ahead = (
            replace(x, variable=self._row[x.variable])
            for x in (edges.select(needed[edges.element]), own.select(needed[own.element]), ahead)
        )
        self._given = np.flatnonzero(needed[count:])
        self._normal = self._row[:count][random & (variables.kind == NORMAL)]
        self._heavy = [
            (
                x[random[x]],
                tracer.coefficients(nu).broadcast(x.shape).map(lambda c, x=x: c[random[x]]),
            )
            for _, x, nu in network.student_t
        ]
        self._draws = []
        for sites in tracer.transitions:
            times = np.where(random[sites.nodes], variables.time[sites.nodes], -1)
            for at in (np.flatnonzero(times == t) for t in np.unique(times[times >= 0])):
                signals = [variables.resolve(x.take(at)) for x in sites.signals]
                signals = [replace(x, variable=self._row[x.variable]) for x in signals]
                self._draws.append((sites.nodes[at], sites, at, signals))
        self._draws.sort(key=lambda x: x[0].min())
        self._names = hyperparameters
        placeholders = [snapshot.free[x].placeholder for x in hyperparameters]
        self._inputs = batched_function(placeholders, list(network.inputs))

    def _coefficients(self, table: Array) -> Array:
        """Return those of the edges, each divided by that of the variable that it solves for."""
        edges, own = self._edges, self._own
        pivots = np.ones((self._row[-1] + 1, table.shape[1]))
        pivots[own.variable] = 0.0
        np.add.at(pivots, own.variable, own.weight[:, None] * table[own.entry])
        pivots[pivots == 0] = np.inf  # such a variable has no effect, and any value serves
        return np.asarray(table[edges.entry] / pivots[self._row[edges.element]])

    def __call__(
        self, point: Mapping[str, Any], latents: Mapping[str, Any], rng: np.random.Generator
    ) -> dict[str, Array]:
        """Return the longer latents. All have the draws along their first axis."""
        count = len(next(iter(latents.values())))
        table = self._tracer.network.table(self._inputs(*(point[x] for x in self._names)), count)
        whole = np.zeros((self._ahead.size, count))
        known = np.concatenate([x.ravel() for x in self._known.values()])
        whole[known] = np.hstack([np.reshape(latents[x], (count, -1)) for x in self._known]).T
        values = np.zeros((self._row[-1] + 1, count))
        values[0], values[self._row[self._count + self._given]] = 1.0, whole[self._given]
        values[self._normal] = rng.standard_normal((self._normal.size, count))
        for shocks, nu in self._heavy:
            values[self._row[shocks]] = rng.standard_t(nu.weight[:, None] * table[nu.entry])

        target, coefficients, done = self._edges.element, self._coefficients(table), 0
        edges = replace(self._edges, element=self._row[target], entry=numbered(target.shape))
        for nodes, sites, at, signals in self._draws:
            stop = max(done, int(np.searchsorted(target, nodes.max(), side="right")))
            edges.select(slice(done, stop)).substitute(coefficients, values)
            leaves = {signal(a): x.at(table, values) for a, x in enumerate(signals)}
            for i, x in enumerate(sites.parameters):
                leaves[Expr("raw", value=i)] = x.weight[at, None] * table[x.entry[at]]
            try:
                values[self._row[nodes]] = evaluate(sites.transition, leaves, rng, (at.size, count))
            except ValueError as error:
                raise ModelError(
                    f"{listed([sites.source.name])} left the range of its transition ({error}). "
                    "Forecast fewer steps."
                ) from None
            done = stop
        edges.select(slice(done, None)).substitute(coefficients, values)
        whole += self._ahead.at(table, values)

        out, start = {}, 0
        for name, mask in self._known.items():
            part, start = whole[start : start + mask.size], start + mask.size
            out[name] = part.T.reshape(count, *mask.shape).astype(latents[name].dtype)
        return out
