"""The log-likelihood or log posterior, as a function of one unconstrained vector."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from .._errors import ModelError
from .._kernels.jit import Array
from .._ops.program import Job
from .._recognition.evaluation import numpy_function
from .._recognition.state_space import StateSpace
from .parameters import Point


class Objective:
    def __init__(self, space: StateSpace, with_priors: bool, jacobian: bool = False) -> None:
        self.space, snapshot = space, space.snapshot
        evaluator, free = snapshot.evaluator, [snapshot.free[x] for x in space.hyperparameters]
        for name, x in zip(space.hyperparameters, free, strict=True):
            if not x.placeholder.dtype.startswith("float"):
                raise ModelError(
                    f"'{name}' is discrete, which only ssm.sample with a likelihood that has a "
                    "gradient can treat."
                )
        unconstrained = [x.unconstrained() for x in free]
        self._unconstrain = space.function(unconstrained)
        shapes = [evaluator.shape(x) for x in unconstrained]
        sizes = [int(np.prod(shape)) for shape in shapes]
        #: The hyperparameter that each element of the vector belongs to.
        self.owners = np.repeat(np.array(space.hyperparameters, dtype=object), sizes)
        self.transformed = np.repeat([x.transform is not None for x in free], sizes).astype(bool)
        self._cuts, self._shapes = np.cumsum(sizes)[:-1], shapes

        values = [
            pt.tensor(dtype=x.dtype, shape=shape)
            for x, shape in zip(unconstrained, shapes, strict=True)
        ]
        evaluator.known |= {
            x: evaluator.value(u) for x, u in zip(values, unconstrained, strict=True)
        }
        new: dict[Any, Any] = {}
        for x, value in zip(free, values, strict=True):
            natural = (
                value if x.transform is None else x.transform.backward(value, *x.dist.owner.inputs)
            )
            new[x.placeholder] = evaluator.rebuild([natural], new)[0]
        rest = space.other_log_likelihood
        if with_priors:
            rest += sum(pm.logp(x.dist, x.placeholder, warn_rvs=False).sum() for x in free)
            rest += sum(x.sum() for x in snapshot.potentials.values())
        for x, value in zip(free, values, strict=True):
            if jacobian and x.transform is not None:
                rest += x.transform.log_jac_det(value, *x.dist.owner.inputs).sum()
        inputs, rest = evaluator.rebuild([space.inputs, rest], new)
        adjoint = pt.dvector()
        total = (inputs * adjoint).sum() + rest
        gradients = pt.grad(total, values, disconnected_inputs="ignore") if values else []
        self._natural = numpy_function(values, [new[x.placeholder] for x in free])
        self._forward = numpy_function(values, [inputs, rest])
        self._reverse = numpy_function([*values, adjoint], gradients)

    def _split(self, x: Array) -> list[Array]:
        return [
            part.reshape(n) for part, n in zip(np.split(x, self._cuts), self._shapes, strict=False)
        ]

    def unconstrain(self, point: Point) -> Array:
        return _flat(self._unconstrain(point))

    def natural(self, x: Array) -> Point:
        values = self._natural(*self._split(x))
        return {k: np.asarray(x) for k, x in zip(self.space.hyperparameters, values, strict=True)}

    def forward(self, x: Array) -> tuple[Array, float]:
        """Return the kernel's inputs, and all of the objective that is not the kernel's."""
        inputs, rest = self._forward(*self._split(x))
        return np.array(inputs, dtype=float), float(rest)

    def __call__(self, job: Job, x: Array) -> tuple[float, Array]:
        """Return the value and its gradient; -inf and zeros where either is not finite."""
        parts = self._split(x)
        inputs, rest = self.forward(x)
        outcome = self.space.program.run(inputs, job, gradient=True)
        value, gradient = (
            outcome.value + rest,
            _flat(self._reverse(*parts, outcome.gradient)),
        )
        if np.isfinite(value) and np.isfinite(gradient).all():
            return value, gradient
        return -np.inf, np.zeros(x.size)


def _flat(arrays: list[Any]) -> Array:
    return np.concatenate([np.zeros(0), *map(np.ravel, arrays)])
