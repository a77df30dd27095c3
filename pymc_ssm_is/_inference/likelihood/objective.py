"""The log-likelihood or log posterior, as a function of one unconstrained vector."""

import copy
import math
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from ..._arrays import Array
from ..._errors import ModelError, listed
from ..._graph.codegen import batched_function, numpy_function
from ..._ops.job import Driver, Job
from ..._ops.program import Program
from ..._recognition.state_space import StateSpace, concatenated
from ..._types import Point


class _Graphs:
    """The parts of an objective that do not depend on the values of `Snapshot.given`."""

    def __init__(self, space: StateSpace, with_priors: bool, jacobian: bool) -> None:
        snapshot, evaluator = space.snapshot, space.snapshot.evaluator.copy()
        free, given = [snapshot.free[x] for x in space.hyperparameters], list(snapshot.given)
        starts = [evaluator.value(x.unconstrained()) for x in free]
        ends = np.cumsum([0, *map(np.size, starts)]).tolist()
        self.parts = [(slice(*ends[i : i + 2]), np.shape(x)) for i, x in enumerate(starts)]
        values = [
            pt.tensor(dtype=x.placeholder.dtype, shape=np.shape(u))
            for x, u in zip(free, starts, strict=True)
        ]
        evaluator.known.update(zip(values, starts, strict=True))

        new: dict[Any, Any] = {}
        rest = space.other_log_likelihood
        for x, value in zip(free, values, strict=True):
            natural = value
            if x.transform is not None:
                natural = x.transform.backward(value, *x.dist.owner.inputs)
                if jacobian:
                    rest += x.transform.log_jac_det(value, *x.dist.owner.inputs).sum()
            new[x.placeholder] = evaluator.rebuild([natural], new)[0]
        if with_priors:
            rest += sum(pm.logp(x.dist, x.placeholder, warn_rvs=False).sum() for x in free)
            rest += sum(x.sum() for x in snapshot.potentials.values())
        *pieces, rest = evaluator.rebuild([*space.pieces, rest], new)

        #: The pieces of the inputs that the hyperparameters move. The rest are worked out once.
        self.moving = [i for i, x in enumerate(pieces) if not evaluator.roots(x).issubset(given)]
        self.pieces = numpy_function([*values, *given], pieces)
        self.start = starts
        adjoint, total, start = pt.dvector(), rest, 0
        for piece in pieces:
            shape = evaluator.shape(piece)
            own = (
                adjoint[start : start + int(np.prod(shape))].reshape(shape)
                if shape
                else adjoint[start]
            )
            total, start = total + (piece * own).sum(), start + int(np.prod(shape))
        evaluator.known[adjoint] = np.zeros(start)
        gradients = pt.grad(total, values, disconnected_inputs="ignore") if values else []
        self.values, self.naturals, self.given = values, [new[x.placeholder] for x in free], given
        self.natural = numpy_function([*values, *given], self.naturals)
        self.forward = numpy_function([*values, *given], [rest, *(pieces[i] for i in self.moving)])
        self.reverse = numpy_function([adjoint, *values, *given], evaluator.rebuild(gradients, {}))


class Objective:
    def __init__(self, space: StateSpace, with_priors: bool, jacobian: bool = False) -> None:
        self._warm: Program | None = None
        self.space, self._free = space, [space.snapshot.free[x] for x in space.hyperparameters]
        for name, x in zip(space.hyperparameters, self._free, strict=True):
            if not x.placeholder.dtype.startswith("float"):
                raise ModelError(
                    f"'{name}' is discrete, which only ssm.sample with a likelihood that has a "
                    "gradient can treat."
                )
        self._key = ("objective", with_priors, jacobian)
        self._graphs = space.remembered(self._key, lambda: _Graphs(space, with_priors, jacobian))
        self._given = list(space.snapshot.given.values())
        self._pieces = self._graphs.pieces(*self._graphs.start, *self._given)
        sizes = [part.stop - part.start for part, _ in self._graphs.parts]
        #: The hyperparameter that each element of the vector belongs to.
        self.owners = np.repeat(np.array(space.hyperparameters, dtype=object), sizes)
        self.transformed = np.repeat([x.transform is not None for x in self._free], sizes).astype(
            bool
        )

    def warm(self) -> "Objective":
        """Return a copy for one thread, whose searches start from the mode at its last call."""
        other = copy.copy(self)
        other._warm = self.space.program.copy()
        return other

    def named(self, mask: np.ndarray) -> str:
        """Quote the hyperparameters that these elements belong to."""
        return listed(list(dict.fromkeys(self.owners[mask])))

    def _arguments(self, x: Array) -> list[Any]:
        parts = self._graphs.parts
        return [x[at].reshape(shape) if shape else x[at.start] for at, shape in parts] + self._given

    def unconstrain(self, point: Point) -> Array:
        return concatenated(
            self.space.evaluate(
                "unconstrained", lambda: [x.unconstrained() for x in self._free], point
            )
        )

    def natural(self, x: Array) -> Point:
        values = self._graphs.natural(*self._arguments(x))
        return {k: np.asarray(x) for k, x in zip(self.space.hyperparameters, values, strict=True)}

    def naturals(self, xs: Array) -> Point:
        """Like `natural`, for vectors along the first axis."""
        graphs = self._graphs
        run = self.space.remembered(
            (*self._key, "many"),
            lambda: batched_function(graphs.values, graphs.naturals, graphs.given),
        )
        values = run(
            *(xs[:, at].reshape(len(xs), *shape) for at, shape in graphs.parts), *self._given
        )
        return dict(zip(self.space.hyperparameters, map(np.array, values), strict=True))

    def _forward(self, arguments: list[Any]) -> tuple[Array, float]:
        (rest, *moving), pieces = self._graphs.forward(*arguments), list(self._pieces)
        for i, piece in zip(self._graphs.moving, moving, strict=True):
            pieces[i] = piece
        return concatenated(pieces), float(rest)

    def forward(self, x: Array) -> tuple[Array, float]:
        """Return the kernel's inputs, and all of the objective that is not the kernel's."""
        return self._forward(self._arguments(x))

    def __call__(self, job: Job, x: Array) -> tuple[float, Array]:
        """Return the value and its gradient; -inf and zeros where either is not finite."""
        inputs, rest = self._forward(arguments := self._arguments(x))
        if self._warm is None or job.driver == Driver.CROSS_ENTROPY:
            outcome = self.space.program.run(inputs, job, gradient=True)
        elif not (outcome := self._warm.run(inputs, job, gradient=True, summary=1)).status:
            self._warm.numbers[self.space.packed.guesses] = outcome.summary[:, 0]
        value = outcome.value + rest
        gradient = concatenated(self._graphs.reverse(outcome.gradient, *arguments))
        if math.isfinite(value + sum(gradient.tolist())):
            return value, gradient
        return -np.inf, np.zeros(x.size)
