"""Draw from a distribution of the model for many values of its parents at once."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.truncated import TruncatedRV
from pytensor.graph import Apply, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType

from .._errors import ModelError
from .._graph.codegen import batched_function
from .._graph.evaluator import RANDOM
from .._graph.lock import LOCK
from .._recognition.model.snapshot import Snapshot
from .._runtime.seeds import short_seed
from .._types import Shape
from .elements import SomeElements

#: Draws along a first axis: of free variables by name, and of other inputs by variable.
Values: TypeAlias = Mapping[str | Variable, np.ndarray]
#: An index into one draw.
Elements: TypeAlias = tuple[int | slice | np.ndarray, ...]

#: A truncated law gets this many rounds of rejection, of at least this many candidates each.
_ROUNDS, _CANDIDATES = 200, 50_000
#: Below this share of the elements, their parameters are worked out without the others.
_FEW = 0.25


class _Truncated:
    """Stands in for the op of a `pm.Truncated`, whose own graph loops over one draw at a time."""

    ndim_supp = 0

    def __init__(self, node: Apply) -> None:
        self._base = node.op.base_rv_op
        self.ndims_params = [0] * len(node.inputs[2:])

    @staticmethod
    def suits(node: Apply) -> bool:
        """Return whether a node truncates a distribution with scalar parameters."""
        base = node.op.base_rv_op if isinstance(node.op, TruncatedRV) else None
        return isinstance(base, RandomVariable) and not any(base.ndims_params)

    def dist_params(self, node: Apply) -> list[Variable]:
        return [pt.atleast_Nd(x, n=node.outputs[0].ndim) for x in node.inputs[2:]]

    def rng_fn(self, rng: np.random.Generator, *arguments: Any) -> np.ndarray:
        """Draw by rejection, with NaN where no candidate fell between the bounds."""
        *parameters, shape = arguments
        flat = [np.broadcast_to(x, shape).ravel() for x in parameters]
        out = np.full(flat[0].size, np.nan)
        waiting = np.arange(out.size)
        for turn in range(_ROUNDS):
            *own, lower, upper = (x[waiting] for x in flat)
            tries = min(2**turn, 1 + _CANDIDATES // waiting.size)
            drawn = _draw(self._base, rng, own, (tries, waiting.size))
            done = ~((drawn < lower) | (drawn > upper))
            first = drawn[done.argmax(axis=0), np.arange(waiting.size)]
            out[waiting] = np.where(done.any(axis=0), first, np.nan)
            waiting = waiting[~done.any(axis=0)]
            if not waiting.size:
                break
        return out.astype(float if np.isnan(out).any() else self._base.dtype).reshape(shape)


def _draw(
    op: "RandomVariable | _Truncated",
    rng: np.random.Generator,
    parameters: Sequence[np.ndarray],
    shape: Shape,
) -> np.ndarray:
    """Return draws, with NaN where the parameters are out of the generator's range."""
    batch, core = shape[: len(shape) - op.ndim_supp], shape[len(shape) - op.ndim_supp :]
    if isinstance(op, pm.Binomial):  # NumPy wants integers, and pm.Data often holds floats
        parameters = [np.asarray(parameters[0]).astype(np.int64), *parameters[1:]]
    try:
        with np.errstate(all="ignore"):
            return np.asarray(op.rng_fn(rng, *parameters, batch))
    except ValueError:
        count = int(np.prod(batch))

    # One bad parameter spoils all draws, so halve the batch until it stands alone.
    if count == 1:
        return np.full(shape, np.nan)
    cores = [
        np.shape(x)[np.ndim(x) - n :] for x, n in zip(parameters, op.ndims_params, strict=True)
    ]
    flat = [
        np.broadcast_to(x, batch + own).reshape(count, *own)
        for x, own in zip(parameters, cores, strict=True)
    ]
    halves = (slice(0, count // 2), slice(count // 2, count))
    parts = [_draw(op, rng, [x[at] for x in flat], (at.stop - at.start, *core)) for at in halves]
    return np.concatenate(parts).reshape(shape)


class BatchedFunction:
    """Graphs as a function of free variables and of `others`, which have draws along a new axis."""

    def __init__(
        self, snapshot: Snapshot, outputs: Sequence[Variable], others: Sequence[Variable] = ()
    ) -> None:
        """Write the function, for those inputs that the graphs read."""
        roots = set().union(*map(snapshot.evaluator.roots, outputs))
        self._names = [name for name, x in snapshot.free.items() if x.placeholder in roots]
        self._others = [x for x in others if x in roots]
        self._given = [x for x in snapshot.given if x in roots]
        self.inputs = [*(snapshot.free[x].placeholder for x in self._names), *self._others]
        self._run = batched_function(self.inputs, outputs, self._given)

    def __call__(self, snapshot: Snapshot, values: Values) -> list[np.ndarray]:
        """Return the outputs. One that reads none of the values lacks the axis of draws."""
        batch = (values[x] for x in (*self._names, *self._others))
        return self._run(*batch, *(snapshot.given[x] for x in self._given))


class ElementsFunction:
    """The same for a few elements of some graphs, all of which broadcast to one shape."""

    def __init__(
        self,
        snapshot: Snapshot,
        outputs: Sequence[Variable],
        shape: Shape,
        others: Sequence[Variable] = (),
    ) -> None:
        elements = SomeElements(snapshot.evaluator)
        self._positions = elements.positions
        self._numbers = np.arange(math.prod(shape)).reshape(shape)
        taking = replace(snapshot, given=snapshot.given | {self._positions: self._numbers})
        self._function = BatchedFunction(taking, [elements.of(x, shape) for x in outputs], others)

    def __call__(
        self, snapshot: Snapshot, values: Values, count: int, at: Elements
    ) -> list[np.ndarray]:
        """Return those elements of each output, with so many draws along a first axis."""
        positions = np.asarray(self._numbers[at])
        taking = replace(snapshot, given=snapshot.given | {self._positions: positions.ravel()})
        found = (
            np.broadcast_to(x, (count, positions.size)) for x in self._function(taking, values)
        )
        return [x.reshape(count, *positions.shape) for x in found]


def _locked_elements(*arguments: Any) -> ElementsFunction:
    with LOCK:
        return ElementsFunction(*arguments)


class _Step(NamedTuple):
    """One random node of a distribution's graph."""

    op: "RandomVariable | _Truncated"
    parameters: BatchedFunction
    #: The input that stands for its draws in later steps.
    drawn: Variable


class ForwardSampler:
    """Draws from one distribution, node by node.

    A vectorised graph would not do: PyTensor would share among the draws any random node whose
    parameters do not vary.
    """

    def __init__(
        self, snapshot: Snapshot, name: str, dist: Variable, others: Sequence[Variable] = ()
    ) -> None:
        """Take the graph of `dist` apart at its random nodes. It may read the inputs `others`."""
        evaluator = snapshot.evaluator
        self._name = name
        self._dist = dist
        self.shape = evaluator.shape(dist)
        (flat,) = evaluator.flatten([dist], {}, keep=_Truncated.suits)
        nodes = [
            x for x in toposort([flat]) if any(isinstance(y.type, RandomType) for y in x.inputs)
        ]
        #: Whether it is one draw of independent elements, of which any may be left out.
        self._is_plain = nodes == [flat.owner] and getattr(flat.owner.op, "ndim_supp", None) == 0
        self._steps: list[_Step] = []
        self._last: BatchedFunction | None = None
        #: For plain draws with scalar parameters: writes those for some of the elements.
        self._for_some: Callable[[], ElementsFunction] | None = None
        if not all(isinstance(x.op, RandomVariable) or _Truncated.suits(x) for x in nodes):
            return  # as in a scan, which is then drawn one draw at a time

        inputs = list(others)
        new: dict[Variable, Variable] = {}
        for node in nodes:
            op = _Truncated(node) if _Truncated.suits(node) else node.op
            parameters = evaluator.rebuild(op.dist_params(node), new)
            out = node.default_output()
            new[out] = drawn = pt.tensor(dtype=out.dtype, shape=evaluator.shape(out))
            evaluator.known[drawn] = evaluator.value(out)
            self._steps.append(_Step(op, BatchedFunction(snapshot, parameters, inputs), drawn))
            if self._is_plain and not any(op.ndims_params):
                how = (snapshot, parameters, self.shape, list(others))
                self._for_some = functools.cache(functools.partial(_locked_elements, *how))
            inputs.append(drawn)
        self._last = BatchedFunction(snapshot, evaluator.rebuild([flat], new), inputs)

    @property
    def is_vectorised(self) -> bool:
        """Whether many draws cost about as much as one, and nothing is compiled."""
        return self._last is not None

    def _one_by_one(
        self, snapshot: Snapshot, values: Values, count: int, rng: np.random.Generator
    ) -> np.ndarray:
        """Draw with PyTensor's own code, which is slow but takes any graph."""
        roots = [x for x in snapshot.evaluator.roots(self._dist) if x is not RANDOM]
        options = {"mode": "FAST_COMPILE", "allow_input_downcast": True}
        run = pm.pytensorf.compile(roots, self._dist, random_seed=short_seed(rng), **options)

        def value(root: Variable, i: int) -> np.ndarray:
            if root in snapshot.given:
                return snapshot.given[root]
            return values[root if root in values else root.name][i]

        return np.stack([run(*(value(x, i) for x in roots)) for i in range(count)])

    def _batch(
        self, snapshot: Snapshot, values: Values, count: int, rng: np.random.Generator, at: Elements
    ) -> np.ndarray:
        """Draw each random node for all draws at once, and then work out the rest."""
        if self._last is None:
            return self._one_by_one(snapshot, values, count, rng)[:, *at]
        values = dict(values)
        whole = (count, *self.shape)
        for op, function, drawn in self._steps:
            shape = np.broadcast_to(0, whole)[:, *at].shape
            if self._for_some and math.prod(shape) < _FEW * math.prod(whole):
                return _draw(op, rng, self._for_some()(snapshot, values, count, at), shape)
            parameters = function(snapshot, values)
            if self._for_some:  # the rest need not be drawn
                parameters = [np.broadcast_to(x, whole)[:, *at] for x in parameters]
                return _draw(op, rng, parameters, shape)
            values[drawn] = _draw(op, rng, parameters, (count, *drawn.type.shape))
        (result,) = self._last(snapshot, values)
        return np.broadcast_to(result, whole)[:, *at]

    def __call__(
        self,
        snapshot: Snapshot,
        values: Values,
        count: int,
        rng: np.random.Generator,
        at: Elements = (),
    ) -> np.ndarray:
        """Return draws of the elements `at`, along a new first axis."""
        try:
            return np.asarray(self._batch(snapshot, values, count, rng, at))
        except NotImplementedError:
            raise ModelError(
                f"'{self._name}' cannot be drawn from. Give its CustomDist a `dist` or a `random`, "
                "or leave it out of `var_names`."
            ) from None
