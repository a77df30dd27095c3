"""The roles of a model's variables, and all that follows from the hyperparameters alone."""

import math
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar, TypeVar, cast

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.graph import Variable

from .._arrays import Array
from .._errors import ModelError
from .._graph.codegen import batched_function, stable_function
from .._graph.jumps import without_gradient
from .._graph.lock import LOCK
from .._types import Draws, Point
from .model.gap_laws import data_log_density, log_prior
from .model.snapshot import Snapshot

_T = TypeVar("_T")
_NOTHING = np.zeros(0)


def concatenated(arrays: Iterable[ArrayLike]) -> Array:
    """Return any number of arrays as one flat array of floats."""
    return np.concatenate([_NOTHING, *arrays], axis=None)


@dataclass(kw_only=True)
class Partition:
    """A model's free variables, split into those that are integrated out and the others.

    `StateSpace` adds the kernels' tables to this. By itself, and without latents, it is the joint
    model.
    """

    #: Whether the fields among the latents have the constants that PyMC's densities lack.
    normalises_fields: ClassVar[bool] = False

    snapshot: Snapshot
    latents: list[str]
    hyperparameters: list[str]
    #: Free variables that no data depend on, such as the gaps. They are drawn last.
    predictive: list[str]
    #: The observed variables that read latents.
    observed: list[str]
    #: The inputs of the kernel, piece by piece, as graphs of the hyperparameters' placeholders.
    pieces: list[Variable]
    #: The axis of time, for each latent that has one.
    time_axes: dict[str, int] = field(default_factory=dict)
    #: The latents that are random effects, and so count as hyperparameters by default.
    effects: list[str] = field(default_factory=list)
    #: What the kernel leaves out of the latents' log density, and of the hyperparameters' log
    #: prior.
    log_constant: Variable | float = 0.0
    log_prior_factor: Variable | float = 0.0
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
        run = self.remembered(key, lambda: stable_function([*self.placeholders, *given], outputs()))
        return run(*(point[x] for x in self.hyperparameters), *given.values())

    @cached_property
    def fingerprint(self) -> str | None:
        """A name for the likelihood, under which a result keeps its paths, if there are any."""
        return None

    @property
    def size(self) -> int:
        """The number of values in the hyperparameters."""
        return sum(math.prod(self.snapshot.shape(x)) for x in self.hyperparameters)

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
    def potentials(self) -> dict[str, Variable]:
        """The Potentials that read no latent. Any others are part of the likelihood."""
        snapshot = self.snapshot
        return {
            k: x for k, x in snapshot.potentials.items() if not snapshot.reads(x) & {*self.latents}
        }

    @property
    def other_log_likelihood(self) -> Variable:
        """The graph of `log_constant`, plus the log density of the data that read no latent."""
        others = [name for name in self.snapshot.observed if name not in self.observed]
        densities = [data_log_density(self.snapshot, x, self.hyperparameters) for x in others]
        return sum(densities, pt.as_tensor(self.log_constant, dtype="float64"))

    def other_observations(self, point: Mapping[str, ArrayLike]) -> float:
        """Return `other_log_likelihood` at a point."""
        is_known = isinstance(self.log_constant, float)
        if is_known and len(self.observed) == len(self.snapshot.observed):
            return float(self.log_constant)
        rebuild = self.snapshot.evaluator.rebuild
        return float(
            self.evaluate("others", lambda: rebuild([self.other_log_likelihood], {}), point)[0]
        )

    @property
    def has_prior_density(self) -> bool:
        """Whether all hyperparameters have one. A process with a fixed seasonal has none."""

        def find() -> bool:
            try:
                for name in self.hyperparameters:
                    log_prior(self.snapshot, name)
            except ModelError:
                return False
            return True

        return self.remembered("has prior density", find)

    @property
    def is_continuous(self) -> bool:
        """Whether all hyperparameters are."""
        return all(
            self.snapshot.free[x].placeholder.dtype.startswith("float")
            for x in self.hyperparameters
        )

    @property
    def stepwise(self) -> list[str]:
        """The continuous hyperparameters without a gradient, as where they enter by `t >= tau`."""

        def find() -> list[str]:
            jumping = without_gradient([*self.pieces, self.other_log_likelihood])
            return [x.name for x in self.placeholders if x in jumping]

        return self.remembered("stepwise", find)

    @property
    def is_smooth(self) -> bool:
        """Whether the likelihood has a gradient in all hyperparameters."""
        return self.is_continuous and not self.stepwise


def joint_partition(snapshot: Snapshot, predictive: list[str]) -> Partition:
    """Return the partition that integrates nothing out."""
    sampled = [name for name in snapshot.free if name not in predictive]
    return Partition(
        snapshot=snapshot,
        latents=[],
        hyperparameters=sampled,
        predictive=predictive,
        observed=[],
        pieces=[],
    )
