"""The internal form of a model."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable

from .._kernels import tables
from .._kernels.jit import Array
from .._kernels.system import OK
from .._ops.program import Job, Outcome, Program
from .evaluation import numpy_function
from .families import pymc_log_density
from .network import Form
from .observations import Sites
from .packing import Packed, Table
from .probes import Reading
from .readout import Readout
from .schedule import Schedule
from .snapshot import Snapshot


class Filtering(NamedTuple):
    """What a filter's report needs."""

    readings: list[Reading]
    #: The time of each term and when it is due, before they are put in order.
    clock: np.ndarray
    due: np.ndarray
    plan: Schedule
    table: Table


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
    #: By site, the role of its term in a particle filter; see `_kernels.swarm`.
    roles: np.ndarray
    #: The latents that only particle methods can treat.
    nonlinear: list[str]
    #: In any one step.
    most_shocks: int
    filtering: Filtering | None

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
    def is_continuous(self) -> bool:
        """Whether all hyperparameters are."""
        return all(
            self.snapshot.free[x].placeholder.dtype.startswith("float")
            for x in self.hyperparameters
        )

    @property
    def is_plain_scalar(self) -> bool:
        """Whether there is one state per group and signal per term, and no step has two shocks."""
        program = self.packed.program
        return program.passes == "scalar" and program.density.signals == 1 and self.most_shocks <= 1

    def tails(self) -> Array:
        """Return the table of that name for a job, with the roles filled in."""
        return np.c_[np.zeros((self.roles.size, 3)), self.roles]

    def kalman_job(self) -> Job:
        return self.program.laplace._replace(kernel=("kalman", "importance"), tails=self.tails())

    @property
    def gaussian(self) -> bool:
        return self.packed.program.density.gaussian

    @cached_property
    def program(self) -> Program:
        """The program, with the mode at the initial point as the start of every search."""
        program, where = self.packed
        if self.nonlinear or self.filtering:
            return program
        inputs = self.inputs_at(self.initial_point())
        data = np.concatenate([x.data().reshape(x.at.size, -1)[:, 0] for x in self.sites])
        data = np.repeat(data[self.term_order], where.size // data.size)
        # The prior mean may be too far from huge counts, or without a link outside the support.
        for guess in (np.nan, np.log(np.abs(data) + 0.5), data + 0.5 * (data == 0), 0.5):
            program.numbers[where] = guess
            outcome = program.run(inputs, summary=4)
            if outcome.status == OK:
                break
        program.numbers[where] = outcome.summary[:, 0] if outcome.status == OK else np.nan
        return program

    def guess_from(self, inputs: Array) -> None:
        """Start every search from the mode at these inputs instead, which saves Newton steps."""
        outcome = self.program.run(inputs, summary=4)
        if outcome.status == OK:
            self.program.numbers[self.packed.guesses] = outcome.summary[:, 0]

    def paths(self, inputs: Array, outcome: Outcome, rng: np.random.Generator) -> dict[str, Array]:
        """Return the latents on the paths of an outcome, along a new first axis."""
        coefficients = tables.coefficients(self.program.indices, inputs)
        paths = self.readout(coefficients, outcome.x, outcome.eta, rng)
        for name in self.nonlinear:
            if not (dtype := self.snapshot.free[name].placeholder.dtype).startswith("float"):
                paths[name] = paths[name].astype(dtype)
        return paths
