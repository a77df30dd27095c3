"""The hyperparameters as one unconstrained vector.

A function of it is a kernel's likelihood plus the *rest*: the observations that read no latent, and
any priors and Jacobians. The way from the vector to the kernel's inputs, the rest, and the gradient
of both are PyTensor graphs, written out as NumPy code or as a tape. So PyTensor compiles nothing.
"""

import copy
import math
from functools import cached_property, partial
from typing import Generic, NamedTuple, Self, TypeVar

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pytensor.gradient import NullTypeGradError
from pytensor.graph import Variable
from pytensor.graph.traversal import toposort
from pytensor.scan.op import Scan

from .._arrays import Array, Ints, Mask
from .._errors import NotMarginalised, listed
from .._graph import numpy_ops
from .._graph.codegen import batched_function, numpy_function, stable_function
from .._graph.evaluator import Evaluator, constant_like
from .._graph.lock import LOCK
from .._graph.stabilised import specialised, stabilised, stabilised_if_cancelling, with_fallback
from .._ops.compiled_functions import CompiledFunction, InPython, either, taped
from .._recognition.model.gap_laws import log_prior
from .._recognition.model.snapshot import Free
from .._recognition.partition import Partition, concatenated
from .._recognition.taping.record import record
from .._recognition.taping.recorder import Tape
from .._types import Draws, Function, Point, Shape
from .non_centred import non_centred

_Space = TypeVar("_Space", bound=Partition)


class _Part(NamedTuple):
    """Where one variable is in a flat vector."""

    at: slice
    shape: Shape


class _Rounded(Transform):
    """Spreads the probability of each whole number evenly over the reals that round to it."""

    name = "rounded"

    def forward(self, value: Variable, *inputs: Variable) -> Variable:
        return value.astype("float64")

    def backward(self, value: Variable, *inputs: Variable) -> Variable:
        return pt.round(value).astype("int64")

    def log_jac_det(self, value: Variable, *inputs: Variable) -> Variable:
        return pt.zeros_like(value)


def _parts(shapes: list[Shape]) -> list[_Part]:
    starts = np.cumsum([0, *map(math.prod, shapes)]).tolist()
    return [_Part(slice(starts[i], starts[i + 1]), shape) for i, shape in enumerate(shapes)]


def _nodes(outputs: list[Variable], evaluator: Evaluator) -> int:
    """Count the nodes of a graph that read its inputs, those of a scan once for each step."""
    total = 0
    for node in toposort(outputs):
        if isinstance(node.op, Scan):
            total += int(evaluator.value(node.inputs[0])) * len([*toposort(node.op.inner_outputs)])
        total += bool(evaluator.roots(node.outputs[0]))
    return total


def _pullback(
    evaluator: Evaluator,
    outputs: list[Variable],
    values: list[Variable],
    inputs_bar: Variable,
    skips_unread: bool,
) -> list[Variable]:
    """Return the whole gradient, given the rest and the pieces, and the kernel's gradient.

    If it `skips_unread` inputs, as of a branch not taken, PyTensor can rewrite their NaNs away.
    """
    total, *pieces = outputs
    parts = _parts([np.shape(evaluator.value(x)) for x in pieces])
    for piece, (at, shape) in zip(pieces, parts, strict=True):
        piece_bar = inputs_bar[at].reshape(shape) if shape else inputs_bar[at.start]
        read = pt.switch(pt.eq(piece_bar, 0), 0, piece) if skips_unread else piece
        total += (read * piece_bar).sum()
    evaluator.known[inputs_bar] = np.zeros(parts[-1].at.stop if parts else 0)
    try:
        gradients = pt.grad(total, values, disconnected_inputs="ignore") if values else []
    except (NotImplementedError, NullTypeGradError) as error:
        raise NotMarginalised(
            f"PyTensor has no gradient for an operation on the hyperparameters ({error!r}). Write "
            "it in another way, or use ssm.sample."
        ) from None
    return evaluator.rebuild(gradients, {})


class _Graphs:
    """The parts of an objective that do not depend on the values of `Snapshot.given`.

    Each function takes the unconstrained hyperparameters one by one, and then those values.
    """

    def __init__(
        self, space: Partition, free: list[Free], with_priors: bool, jacobian: bool
    ) -> None:
        """Build the graphs for the hyperparameters with these transforms, and write them out."""
        snapshot = space.snapshot
        evaluator = snapshot.evaluator.copy()
        self.given = given = list(snapshot.given)
        self.start = [evaluator.value(x.unconstrained()) for x in free]
        self.parts = _parts([np.shape(x) for x in self.start])
        self.values = values = [
            pt.tensor(
                dtype="float64" if isinstance(x.transform, _Rounded) else x.placeholder.dtype,
                shape=part.shape,
            )
            for x, part in zip(free, self.parts, strict=True)
        ]
        evaluator.known.update(zip(values, self.start, strict=True))

        new: dict[Variable, Variable] = {}
        rest = space.other_log_likelihood
        if with_priors:
            rest += sum(log_prior(snapshot, name).sum() for name in space.hyperparameters)
            rest += sum(x.sum() for x in space.potentials.values()) + space.log_prior_factor
        (rest,) = stabilised_if_cancelling([rest])
        for x, value in zip(free, values, strict=True):
            natural = value
            if x.transform is not None:
                natural = x.transform.backward(value, *x.dist.owner.inputs)
                if jacobian:
                    rest += x.transform.log_jac_det(value, *x.dist.owner.inputs).sum()
            (new[x.placeholder],) = evaluator.rebuild([natural], new)
        *pieces, rest = evaluator.rebuild([*space.pieces, rest], new)
        self.evaluator = evaluator
        self.outputs = [rest, *pieces]
        #: The tape, once it has been recorded, if it serves all data.
        self.recorded: Tape | None = None

        #: The pieces of the inputs that the hyperparameters move. The others are worked out once.
        self.moving = [i for i, x in enumerate(pieces) if not evaluator.roots(x).issubset(given)]
        self.naturals = [new[x.placeholder] for x in free]
        self.natural = numpy_function([*values, *given], self.naturals)
        self.pieces = numpy_function([*values, *given], pieces)
        self.forward = stable_function([*values, *given], [rest, *(pieces[i] for i in self.moving)])

    @cached_property
    def reverse(self) -> numpy_ops.Function:
        """From the kernel's gradient, and then the usual arguments, to the whole gradient."""
        inputs_bar = pt.dvector()
        arguments = [inputs_bar, *self.values, *self.given]

        def gradients(outputs: list[Variable], skips_unread: bool) -> list[Variable]:
            return _pullback(self.evaluator, outputs, self.values, inputs_bar, skips_unread)

        def write_stable() -> numpy_ops.Function:
            graphs = gradients(stabilised(self.outputs), skips_unread=True)
            return numpy_function(arguments, specialised(graphs))

        with LOCK:
            plain = numpy_function(arguments, gradients(self.outputs, skips_unread=False))
            return with_fallback(plain, write_stable)

    def tape(self, given: list[np.ndarray]) -> Tape | None:
        """Return `outputs` as a tape for these given values, if it can hold them."""
        if self.recorded is not None:
            return self.recorded
        with LOCK:
            evaluator = self.evaluator.copy()
            fixed = {x: constant_like(x, value) for x, value in zip(self.given, given, strict=True)}
            tape = record(self.values, evaluator.rebuild(self.outputs, fixed), evaluator)
        self.recorded = None if given else tape
        return tape


class Unconstrained(Generic[_Space]):
    """The hyperparameters as one vector, and the rest as a function of that."""

    _tape: Tape | None = None

    def __init__(
        self,
        space: _Space,
        with_priors: bool,
        jacobian: bool = False,
        standardised: bool = False,
        rounds: bool = False,
    ) -> None:
        """Build the graphs, once for each model.

        If the vector is `standardised`, any hierarchy is in its non-centred form there. A discrete
        hyperparameter is refused, unless it `rounds` the vector for that.
        """
        self.space = space
        snapshot = space.snapshot
        own = [snapshot.free[x] for x in space.hyperparameters]
        for name, x in zip(space.hyperparameters, own, strict=True):
            if not (rounds or x.placeholder.dtype.startswith("float")):
                raise NotMarginalised(
                    f"'{name}' is discrete, and is not summed out. Use ssm.sample with a "
                    "likelihood that has a gradient, or give it a prior with finitely many values."
                )
        #: The hyperparameters, with the transforms that lead to the vector.
        self.free: list[Free] = (
            [non_centred(snapshot, x) for x in space.hyperparameters] if standardised else own
        )
        self.is_standardised = any(a is not b for a, b in zip(self.free, own, strict=True))
        self.free = [
            x if x.placeholder.dtype.startswith("float") else x._replace(transform=_Rounded())
            for x in self.free
        ]
        self._key = ("objective", with_priors, jacobian, self.is_standardised)
        self._graphs = space.remembered(
            self._key, lambda: _Graphs(space, self.free, with_priors, jacobian)
        )
        self._given = list(space.snapshot.given.values())
        self._pieces = self._graphs.pieces(*self._graphs.start, *self._given)
        sizes = [math.prod(part.shape) for part in self._graphs.parts]
        #: The hyperparameter that each element of the vector belongs to.
        self.owners = np.repeat(np.array(space.hyperparameters, dtype=object), sizes)
        #: Whether that has a transform, and so a bounded range.
        self.transformed = np.repeat(np.array([x.transform is not None for x in own], bool), sizes)
        #: Whether it is discrete.
        self.is_whole = np.repeat(
            [isinstance(x.transform, _Rounded) for x in self.free], sizes
        ).astype(bool)

    @classmethod
    def for_sampling(cls, space: _Space) -> Self:
        """Return the log posterior density of the unconstrained vector."""
        return cls(space, with_priors=True, jacobian=True, standardised=True)

    @cached_property
    def tape(self) -> Tape | None:
        """The inputs and the rest as a tape, if one can hold them. Only a copy may be run."""
        return self._graphs.tape(self._given)

    @property
    def python_calls(self) -> int:
        """The calls of NumPy in `forward`, unless a tape serves."""
        return 0 if self.tape is not None else _nodes(self._graphs.outputs, self._graphs.evaluator)

    def taped(self, only_if_recorded: bool = False) -> Self:
        """Return a copy for one thread, with a tape in place of NumPy if the graphs allow that."""
        tape = self._graphs.recorded if only_if_recorded else self.tape
        other = copy.copy(self)
        other._tape = None if tape is None else tape.copy()
        return other

    def named(self, mask: Mask) -> str:
        """Quote the hyperparameters that these elements belong to."""
        return listed(dict.fromkeys(self.owners[mask]))

    def positions(self, name: str) -> Ints:
        """Return where a hyperparameter is in the vector, in the shape that it has there."""
        at, shape = self._graphs.parts[self.space.hyperparameters.index(name)]
        return np.arange(at.start, at.stop).reshape(shape)

    def _arguments(self, x: Array) -> list[np.ndarray]:
        parts = self._graphs.parts
        return [x[at].reshape(shape) if shape else x[at.start] for at, shape in parts] + self._given

    def unconstrain(self, point: Point) -> Array:
        """Return the vector for a point on the natural scale."""
        key = ("unconstrained", self.is_standardised)
        values = self.space.evaluate(key, lambda: [x.unconstrained() for x in self.free], point)
        return concatenated(values)

    def vectors(self, draws: Draws, count: int) -> Array:
        """Do `unconstrain` for many draws."""
        space, given = self.space, self._graphs.given
        run = space.remembered(
            (*self._key, "vectors"),
            lambda: batched_function(
                space.placeholders, [x.unconstrained() for x in self.free], given
            ),
        )
        values = run(*(draws[x] for x in space.hyperparameters), *self._given)
        return np.hstack([np.zeros((count, 0)), *(x.reshape(count, -1) for x in values)])

    def natural(self, x: Array) -> Point:
        """Return the point on the natural scale for a vector."""
        values = self._graphs.natural(*self._arguments(x))
        return {k: np.asarray(x) for k, x in zip(self.space.hyperparameters, values, strict=True)}

    def naturals(self, xs: Array) -> Draws:
        """Do `natural` for vectors along the first axis."""
        graphs = self._graphs
        run = self.space.remembered(
            (*self._key, "many"),
            lambda: batched_function(graphs.values, graphs.naturals, graphs.given),
        )
        columns = [xs[:, at].reshape(len(xs), *shape) for at, shape in graphs.parts]
        values = run(*columns, *self._given)
        return dict(zip(self.space.hyperparameters, map(np.array, values), strict=True))

    def _by_tape(self, x: Array) -> tuple[Array, float] | None:
        """Return `forward` if there is a tape, and it does not overflow. It has no rewrites."""
        if self._tape is None:
            return None
        inputs, rest = self._tape.run(x)
        return (inputs, rest) if math.isfinite(rest) and np.isfinite(inputs).all() else None

    def _by_numpy(self, x: Array) -> tuple[Array, float]:
        rest, *moving = self._graphs.forward(*self._arguments(x))
        pieces = list(self._pieces)
        for i, piece in zip(self._graphs.moving, moving, strict=True):
            pieces[i] = piece
        return concatenated(pieces), float(rest)

    def forward(self, x: Array) -> tuple[Array, float]:
        """Return the kernel's inputs, and the rest."""
        return self._by_tape(x) or self._by_numpy(x)

    def _gradient(self, x: Array, inputs_bar: Array, tape: Tape | None) -> Array | None:
        """Return the whole gradient if that is finite, given any tape that has just been run."""
        if tape is not None and (on_tape := tape.pull_back(inputs_bar, x.size)) is not None:
            return on_tape
        if not np.isfinite(inputs_bar).all():
            return None
        gradient = concatenated(self._graphs.reverse(inputs_bar, *self._arguments(x)))
        is_finite = math.isfinite(sum(gradient.tolist()))  # for a few numbers, faster than NumPy
        return gradient if is_finite else None

    def rest(self, x: Array) -> tuple[float, Array]:
        """Return the rest alone, and its gradient."""
        return self.plus(lambda inputs: (0.0, np.zeros(inputs.size)), x)

    def plus(self, likelihood: Function, x: Array) -> tuple[float, Array]:
        """Return the rest plus a function of the inputs, and the gradient of that sum.

        They are -inf and zeros where either is not finite.
        """
        taped = self._by_tape(x)
        inputs, rest = taped or self._by_numpy(x)
        value, inputs_bar = likelihood(inputs)
        gradient = None
        if math.isfinite(value + rest):
            gradient = self._gradient(x, inputs_bar, self._tape if taped else None)
        return (-np.inf, np.zeros(x.size)) if gradient is None else (value + rest, gradient)

    def compiled(self, likelihood: CompiledFunction) -> CompiledFunction:
        """Return `plus` for one thread. It calls Python only where no tape serves."""
        in_numpy = copy.copy(self)
        in_numpy._tape = None
        slow = InPython(partial(in_numpy.plus, likelihood), self.owners.size)
        return slow if self.tape is None else either(taped(self.tape.copy().code, likelihood), slow)
