"""The future observations and Deterministics, given all free variables of the longer model."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor import TensorType
from pytensor.tensor.math import Dot

from ..._errors import ModelError, listed
from ..._recognition.latents.distribution_rules import SERIES
from ..._recognition.latents.index_ops import core_op
from ..._recognition.latents.selection import draws_a_path
from ..._recognition.latents.tracer import scalar_op
from ..._recognition.model.gap_laws import has_partly_seen_vectors, law_given_seen
from ..._recognition.model.missing import as_input
from ..._recognition.model.snapshot import Free, Observed, Snapshot
from ..._resizing.future_model import FutureModel
from ..._resizing.overlap import as_index
from ..._results.derived import check_not_random
from ..._results.forward_sampling import BatchedFunction, Elements, ForwardSampler
from ..._types import Draws
from ..predictive.feedback import Feedback, Turn, Values
from .continuation import Continuation


def _depends_on_own_data(snapshot: Snapshot, x: Observed) -> bool:
    """Return whether gaps share a series or a vector with data, and no formula takes that in."""
    if draws_a_path(snapshot, x.dist):
        return True
    return has_partly_seen_vectors(x) and not isinstance(x.dist.owner.op, pm.MvNormal)


def _check_boundaries(snapshot: Snapshot, graphs: list[Variable]) -> None:
    """Refuse inputs beyond the domain of an HSGP, where its basis mirrors the curve within."""
    coefficients = {name for name in snapshot.free if name.endswith("_hsgp_coeffs")}
    products = [x for x in toposort(graphs) if isinstance(core_op(x), Dot)] if coefficients else []
    for basis, weights in (node.inputs for node in products):
        names = snapshot.reads(weights) & coefficients
        waves = [x for x in ancestors([basis]) if isinstance(scalar_op(x), ps.Sin | ps.Cos)]
        for wave in waves if names else ():
            # The slowest wave has half a period across the domain.
            phases = np.atleast_2d(snapshot.evaluator.value(wave.owner.inputs[0]))
            slowest = phases[:, abs(phases).max(axis=0).argmin()]
            if slowest.min() < 0 or slowest.max() > np.pi:
                raise ModelError(
                    f"The new inputs of {listed(names)} lie beyond the boundary of its HSGP. Raise "
                    "its `c` or `L`, and `m` in proportion, and sample that model."
                )


def _as_free(snapshot: Snapshot, observed: dict[str, Observed]) -> Snapshot:
    """Return the model with these variables among the free ones, so that they can be continued."""
    free = dict(snapshot.free)
    for name, x in observed.items():
        placeholder = pt.tensor(name, dtype=x.dist.dtype, shape=x.data.shape)
        snapshot.evaluator.known[placeholder] = x.data
        is_gaussian = isinstance(x.dist.owner.op, SERIES)
        free[name] = Free(placeholder, x.dist, None, None, any_law=not is_gaussian)
    return replace(snapshot, free=free)


class FutureObservations:
    """Works out the future part of every variable to forecast."""

    def __init__(self, extension: FutureModel) -> None:
        """Write the functions, and refuse a free variable that reads the observations."""
        self._extension = extension
        self._snapshot = snapshot = extension.snapshot
        evaluator, observed = snapshot.evaluator, extension.observations
        inputs = list(dict.fromkeys(x.array for x in extension.feedback))
        for name, x in snapshot.free.items():
            if not evaluator.roots(x.dist).isdisjoint(inputs):
                raise ModelError(
                    f"'{name}' reads the values of '{extension.feedback[0].name}', so it cannot be "
                    "forecast. Let the observations read their own past instead."
                )
        deterministics = {k: x for k, x in snapshot.deterministics.items() if k in extension.future}
        check_not_random(snapshot, deterministics)
        _check_boundaries(
            snapshot, [*deterministics.values(), *(x.dist for x in observed.values())]
        )
        self._names = list(deterministics)
        self._function = BatchedFunction(snapshot, list(deterministics.values()), inputs)

        self._series = {
            name: x for name, x in observed.items() if _depends_on_own_data(snapshot, x)
        }
        seen = {name: x.mask for name, x in self._series.items()}
        self._continuation = Continuation(_as_free(snapshot, self._series), seen)
        #: The observed variables whose draws must be given.
        self.undetermined = self._continuation.undetermined
        laws = {name: law_given_seen(x) for name, x in observed.items() if name not in seen}
        laws = dict(zip(laws, evaluator.rebuild(laws.values(), {}), strict=True))
        self._samplers = {k: ForwardSampler(snapshot, k, x, inputs) for k, x in laws.items()}
        self._feedback = Feedback(snapshot, observed, extension.feedback, self._samplers)

        read = set(ancestors(list(extension.of_observed.values())))
        #: An input for each observed variable that a Deterministic reads, which is drawn in full.
        self._whole = {
            name: as_input(snapshot, x.data, x.dist.dtype)
            for name, x in observed.items()
            if x.dist in read
        }
        new = {observed[name].dist: x for name, x in self._whole.items()}
        afterwards = evaluator.rebuild(extension.of_observed.values(), new)
        self._afterwards = BatchedFunction(snapshot, afterwards, [*inputs, *self._whole.values()])

        graphs = {name: x.placeholder for name, x in snapshot.free.items()} | deterministics
        graphs |= zip(extension.of_observed, afterwards, strict=True)
        graphs |= {name: x.dist for name, x in observed.items()}
        self._shapes = {name: evaluator.shape(graphs[name]) for name in extension.future}
        self._index = {k: as_index(x, self._shapes[k]) for k, x in extension.future.items()}
        #: The numbers in one draw of the future of each variable.
        self.sizes = {
            k: np.broadcast_to(0, self._shapes[k])[x].size for k, x in self._index.items()
        }
        on_the_way = ancestors([*graphs.values(), *(x.dist for x in snapshot.free.values())])
        #: The most numbers that one draw takes on the way, as a covariance matrix does.
        self.largest = max(
            (
                np.size(evaluator.value(x))
                for x in on_the_way
                if isinstance(x.type, TensorType) and evaluator.roots(x)
            ),
            default=1,
        )

    def _turns(self) -> list[Turn]:
        """Return the future times of the variables that read their own past, in order."""
        turns = []
        for name in self._feedback.names:
            places, cuts = self._extension.future[name], self._index[name]
            axis, times = next((i, x) for i, x in enumerate(places) if x is not None)
            for step, t in enumerate(times):
                turns.append(Turn(step, name, (*cuts[:axis], t, *cuts[axis + 1 :]), True))
        return sorted(turns, key=lambda turn: turn.step)

    def _drawn(
        self, name: str, at: Elements, values: Values, count: int, rng: np.random.Generator
    ) -> np.ndarray:
        """Return draws of some elements of an observed variable, or their data."""
        x = self._extension.observations[name]
        drawn = self._samplers[name](self._snapshot, values, count, rng, at)
        return np.where(x.mask[at], x.data[at].astype(drawn.dtype), drawn)

    def __call__(self, given: Draws, count: int, rng: np.random.Generator) -> Draws:
        """Return the future, given draws of the free variables and of any that are undetermined."""
        if wanted := self._series.keys() - given.keys():
            data = {x: np.repeat(self._series[x].data[None], count, axis=0) for x in self._series}
            continued = self._continuation(given | data, count, rng)
            given = given | {name: continued[name] for name in wanted}
        values: Values = {**given, **self._feedback.start(count)}
        self._feedback.run(values, count, self._turns(), rng)
        values |= zip(self._names, self._function(self._snapshot, values), strict=True)
        for name, whole in self._whole.items():
            if name not in values:
                values[name] = self._drawn(name, (), values, count, rng)
            values[whole] = values[name]
        afterwards = self._afterwards(self._snapshot, values)
        values |= zip(self._extension.of_observed, afterwards, strict=True)
        future = {}
        for name, at in self._index.items():
            if name in values:
                future[name] = np.broadcast_to(values[name], (count, *self._shapes[name]))[:, *at]
            else:
                future[name] = self._drawn(name, at, values, count, rng)
        return future
