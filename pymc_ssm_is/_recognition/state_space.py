"""The internal form of a model."""

import copy
import hashlib
import itertools
import threading
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, TypeVar, cast

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorConstant

from .._arrays import Array, Ints
from .._graph.codegen import batched_function, numpy_function
from .._graph.jumps import only_in_jumps
from .._kernels.dispatch.columns import MEAN, MEANS_ONLY, ROLE, SITE_TABLE_WIDTH
from .._kernels.dispatch.roles import OBSERVED
from .._kernels.system.statuses import OK
from .._ops.job import Driver, Job, Passes
from .._ops.program import Program
from .._types import Draws, Point
from .latents.forms import Form
from .lowering.filter_probes import ProbedBatch
from .lowering.initial_states import DiffuseStarts
from .lowering.packing import Packed
from .lowering.readout import Readout
from .lowering.schedule import Schedule
from .model.gap_laws import data_log_density
from .model.snapshot import Snapshot
from .observations.terms import TermBatch

_T = TypeVar("_T")
#: PyTensor's graphs and our expressions are not safe to build on two threads at once.
LOCK = threading.RLock()
_NOTHING = np.zeros(0)


def concatenated(arrays: Iterable[ArrayLike]) -> Array:
    """Return any number of arrays as one flat array of floats."""
    return np.concatenate([_NOTHING, *arrays], axis=None)


class FilterPlan(NamedTuple):
    """What a filter's report needs."""

    probed: list[ProbedBatch]
    #: When each term is due, before they are put in order.
    due: Ints
    plan: Schedule
    #: From an entry of the network's table of coefficients to one of the program's.
    renumber: Ints


@dataclass
class StateSpace:
    """A recognised model: the roles of its variables, its tables, and the ways there and back.

    `inputs_at` takes the hyperparameters to the kernel's inputs, `program` runs the kernel on
    those, and `paths` takes what it draws to the user's latents.
    """

    snapshot: Snapshot
    latents: list[str]
    hyperparameters: list[str]
    #: Free variables that no data depend on, such as the gaps. They are drawn last.
    predictive: list[str]
    #: Time series that stay ordinary variables, with the reason.
    declined: dict[str, str]
    #: The observed variables that read latents.
    observed: list[str]
    #: All terms: the data first, and then any transitions, probes and Student-t shocks.
    batches: list[TermBatch]
    #: The axis of time, for each latent that has one.
    time_axes: dict[str, int]
    #: The inputs of the kernel, piece by piece, as graphs of the hyperparameters' placeholders.
    pieces: list[Variable]
    packed: Packed
    #: The number that each term of the schedule has among the batches.
    term_order: Ints
    readout: Readout
    #: Whether any start is diffuse.
    diffuse: bool
    #: By site, the degrees of freedom of the Student-t shocks.
    student_t_nu: Form
    #: By site, the role of its term in a particle filter; see `_kernels.dispatch.roles`.
    roles: Ints
    #: The latents that only particle methods can treat.
    nonlinear: list[str]
    #: In any one step.
    most_shocks: int
    #: Only if it was built for a filter.
    filtering: FilterPlan | None
    #: The time of each term, before they are put in order.
    clock: Ints
    #: For a model whose observations are `maskable`.
    starts: DiffuseStarts | None
    #: By latent, the shocks of a start that is not diffuse.
    proper_starts: dict[str, Ints]
    #: Whether the latents can have one mode only, or else no search for a mode is made.
    log_concave: bool

    #: Whatever `remembered` has made. Copies for other data share it.
    memory: dict[Hashable, object] = field(default_factory=dict)

    def remembered(self, key: Hashable, make: Callable[[], _T]) -> _T:
        """Return what `make` gives, making it only once for each key."""
        if key not in self.memory:
            with LOCK:
                self.memory[key] = make()
        return cast(_T, self.memory[key])

    def evaluate(
        self,
        key: Hashable,
        outputs: Callable[[], Sequence[Variable]],
        point: Mapping[str, ArrayLike],
    ) -> list[np.ndarray]:
        """Work out variables of the hyperparameters, whose graph is made once for each key."""
        given = self.snapshot.given
        run = self.remembered(key, lambda: numpy_function([*self.placeholders, *given], outputs()))
        return run(*(point[x] for x in self.hyperparameters), *given.values())

    @property
    def inputs(self) -> Variable:
        """The graph of the kernel's inputs."""
        flat = [x.astype("float64").ravel() for x in self.pieces]
        return pt.concatenate(flat or [pt.zeros(0, dtype="float64")])

    @property
    def placeholders(self) -> list[Variable]:
        return [self.snapshot.free[x].placeholder for x in self.hyperparameters]

    def inputs_at(self, point: Mapping[str, ArrayLike]) -> Array:
        return concatenated(self.evaluate("inputs", lambda: self.pieces, point))

    def inputs_for(self, draws: Draws, count: int) -> Array:
        """Return the inputs (count, inputs) of many points at once."""
        given = self.snapshot.given
        shape = self.snapshot.evaluator.shape
        run = self.remembered(
            "many inputs", lambda: batched_function(self.placeholders, self.pieces, list(given))
        )
        pieces = run(*(draws[x] for x in self.hyperparameters), *given.values())
        pieces = [
            np.broadcast_to(x, (count, *shape(var)))
            for x, var in zip(pieces, self.pieces, strict=True)
        ]
        flat = [np.zeros((count, 0)), *(x.reshape(count, -1) for x in pieces)]
        return np.ascontiguousarray(np.hstack(flat))

    def initial_point(self) -> Point:
        """Return the hyperparameters where PyMC would start, without jitter."""
        snapshot = self.snapshot
        return {
            x: snapshot.evaluator.value(snapshot.free[x].placeholder) for x in self.hyperparameters
        }

    @property
    def other_log_likelihood(self) -> Variable:
        """The graph of the log density of the observed variables that read no latent."""
        others = [name for name in self.snapshot.observed if name not in self.observed]
        densities = [data_log_density(self.snapshot, x, self.hyperparameters) for x in others]
        return sum(densities, pt.constant(0.0, dtype="float64"))

    def other_observations(self, point: Mapping[str, ArrayLike]) -> float:
        """Return `other_log_likelihood` at a point."""
        if len(self.observed) == len(self.snapshot.observed):
            return 0.0
        rebuild = self.snapshot.evaluator.rebuild
        return float(
            self.evaluate("others", lambda: rebuild([self.other_log_likelihood], {}), point)[0]
        )

    @property
    def has_student_t(self) -> bool:
        """Whether any shock is Student-t."""
        return bool(self.student_t_nu.element.size)

    @property
    def has_gaussian_shocks(self) -> bool:
        """Whether the prior of the latents is Gaussian: linear, and without Student-t shocks."""
        return not self.nonlinear and not self.has_student_t

    @property
    def is_continuous(self) -> bool:
        """Whether all hyperparameters are."""
        return all(
            self.snapshot.free[x].placeholder.dtype.startswith("float")
            for x in self.hyperparameters
        )

    @property
    def stepwise(self) -> list[str]:
        """The continuous hyperparameters that move the likelihood in jumps only, as `t >= tau`."""

        def find() -> list[str]:
            jumping = only_in_jumps([*self.pieces, self.other_log_likelihood])
            return [x.name for x in self.placeholders if x in jumping]

        return self.remembered("stepwise", find)

    @property
    def is_smooth(self) -> bool:
        """Whether the likelihood has a gradient in all hyperparameters."""
        return self.is_continuous and not self.stepwise

    @property
    def is_plain_scalar(self) -> bool:
        """Whether there is one state per group and signal per term, and no step has two shocks."""
        program = self.packed.program
        return (
            program.passes == Passes.SCALAR
            and program.density.signals == 1
            and self.most_shocks <= 1
        )

    def observed_batches(self) -> Iterator[tuple[TermBatch, slice]]:
        """Yield the terms that hold data, with their numbers before they are put in order."""
        start = 0
        for batch in self.batches:
            if batch.role == OBSERVED and batch.source.name in self.observed:
                yield batch, slice(start, start + batch.at.size)
            start += batch.at.size

    def site_table(self) -> Array:
        """Return the table of that name for a job, with the roles filled in."""
        table = np.zeros((self.roles.size, SITE_TABLE_WIDTH))
        table[:, ROLE] = self.roles
        return table

    def kalman_job(self) -> Job:
        return self.program.laplace._replace(driver=Driver.KALMAN, site_table=self.site_table())

    @property
    def gaussian(self) -> bool:
        """Whether the posterior of the latents is, so that the Laplace method is exact."""
        return self.packed.program.density.gaussian

    def _data_by_site(self) -> np.ndarray:
        """Return each term's observation, or its first element, at each of its sites."""
        snapshot = self.snapshot
        parts = []
        for batch in self.batches:
            data = batch.source.data
            if batch.role == OBSERVED and batch.source.name in snapshot.observed:
                data = snapshot.given.get(snapshot.observed[batch.source.name].value, data)
            terms = np.prod(data.shape[: batch.source.logp.ndim], dtype=int)
            parts.append(data.reshape(terms, -1)[batch.at, 0])
        data = np.concatenate(parts)[self.term_order]
        return np.repeat(data, self.packed.guesses.size // data.size)

    def guesses(self) -> Iterator[ArrayLike]:
        """Yield signals from which the mode search may start, the most natural first.

        The prior mean may be too far from huge counts, or without a link outside the support.
        """
        yield np.nan  # the prior mean
        data = self._data_by_site()
        yield np.log(np.abs(data) + 0.5)  # for a log link
        yield np.where(data == 0, 0.5, data)  # for a mean without a link
        yield 0.5  # for a probability without one

    def _from_mode(self, inputs: Array, guesses: Iterable[ArrayLike]) -> Program | None:
        """Return a program whose guess is the mode at these inputs, if any guess leads there."""
        program = self.packed.program.copy()
        for guess in guesses:
            program.numbers[self.packed.guesses] = guess
            outcome = program.run(inputs, summary=MEANS_ONLY)
            if outcome.status == OK:
                program.numbers[self.packed.guesses] = outcome.summary[:, MEAN]
                return program
        return None

    @cached_property
    def program(self) -> Program:
        """The program, with the mode at the initial point as the start of every search."""
        if self.nonlinear or self.filtering:
            return self.packed.program
        inputs = self.inputs_at(self.initial_point())
        return self._from_mode(inputs, self.guesses()) or self.packed.program

    def starting_from(self, inputs: Array) -> "StateSpace":
        """Return a copy whose searches start from the mode at these inputs, in fewer steps."""
        guesses = itertools.chain([self.program.numbers[self.packed.guesses]], self.guesses())
        other = copy.copy(self)
        other.program = self._from_mode(inputs, guesses) or self.program
        return other

    def on(self, snapshot: Snapshot) -> "StateSpace":
        """Return a copy for a snapshot that differs in the values of its `given` inputs."""
        return replace(self, snapshot=snapshot)

    def _graph_digest(self) -> bytes:
        """Return a digest of the constants and operations behind the inputs.

        The inputs at one point can hide data, as a coefficient of 0 hides its covariate.
        """
        digest = hashlib.sha256()
        for x in ancestors(self.pieces):
            if isinstance(x, TensorConstant):
                digest.update(x.data.tobytes())
            elif x.owner is not None:
                digest.update(type(getattr(x.owner.op, "scalar_op", x.owner.op)).__name__.encode())
        return digest.digest()

    @cached_property
    def fingerprint(self) -> str:
        """A name for the likelihood, which changes with the data and with the model."""
        program = self.packed.program
        arrays = [program.indices, program.numbers, *self.snapshot.given.values()]
        arrays.append(self.inputs_at(self.initial_point()))
        digest = hashlib.sha256(program.density.source.encode())
        digest.update(self.remembered("graph", self._graph_digest))
        for x in arrays:
            digest.update(np.asarray(x).tobytes())
        return digest.hexdigest()[:16]

    def paths(self, inputs: Array, x: Array, eta: Array, rng: np.random.Generator) -> Draws:
        """Return the latents along a new first axis. `inputs` may have one too."""
        paths = self.readout(self.packed.program.coefficients(inputs), x, eta, rng)
        for name in self.nonlinear:
            dtype = self.snapshot.free[name].placeholder.dtype
            if not dtype.startswith("float"):
                paths[name] = paths[name].astype(dtype)
        return paths
