"""Draw from a distribution of the model for many values of its parents at once."""

from collections.abc import Mapping, Sequence
from typing import Any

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
from .._recognition.model.snapshot import Snapshot

#: A truncated law gets this many rounds of rejection, of at least this many candidates each.
_ROUNDS, _CANDIDATES = 200, 50_000


class _Truncated:
    """Stands in for the op of a `pm.Truncated`, whose own graph loops over one draw at a time."""

    ndim_supp = 0

    def __init__(self, node: Apply) -> None:
        self._base = node.op.base_rv_op
        self.ndims_params = [0] * len(node.inputs[2:])

    @staticmethod
    def suits(node: Apply) -> bool:
        base = node.op.base_rv_op if isinstance(node.op, TruncatedRV) else None
        return isinstance(base, RandomVariable) and not any(base.ndims_params)

    def dist_params(self, node: Apply) -> list[Variable]:
        return [pt.atleast_Nd(x, n=node.outputs[0].ndim) for x in node.inputs[2:]]

    def rng_fn(self, rng: np.random.Generator, *arguments: Any) -> np.ndarray:
        """Return NaN where no candidate fell between the bounds."""
        *parameters, shape = arguments
        flat = [np.broadcast_to(x, shape).ravel() for x in parameters]
        out, waiting = np.full(flat[0].size, np.nan), np.arange(flat[0].size)
        for turn in range(_ROUNDS):
            *own, lower, upper = (x[waiting] for x in flat)
            tries = min(2**turn, 1 + _CANDIDATES // waiting.size)
            drawn = _draw(self._base, rng, own, (tries, waiting.size))
            done = ~((drawn < lower) | (drawn > upper))
            first = drawn[done.argmax(axis=0), np.arange(waiting.size)]
            out[waiting] = np.where(done.any(axis=0), first, np.nan)
            if not (waiting := waiting[~done.any(axis=0)]).size:
                break
        return out.astype(float if np.isnan(out).any() else self._base.dtype).reshape(shape)


def _draw(
    op: Any, rng: np.random.Generator, parameters: Sequence[Any], shape: tuple[int, ...]
) -> Any:
    """Return draws, with NaN where the parameters are out of the generator's range."""
    batch, core = shape[: len(shape) - op.ndim_supp], shape[len(shape) - op.ndim_supp :]
    if isinstance(op, pm.Binomial):  # NumPy wants integers, and pm.Data often holds floats
        parameters = [np.asarray(parameters[0]).astype(np.int64), *parameters[1:]]
    try:
        with np.errstate(all="ignore"):
            return np.asarray(op.rng_fn(rng, *parameters, batch))
    except ValueError:
        count = int(np.prod(batch))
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
        roots = set().union(*map(snapshot.evaluator.roots, outputs))
        self._names = [name for name, x in snapshot.free.items() if x.placeholder in roots]
        self._others = [x for x in others if x in roots]
        self._given = [x for x in snapshot.given if x in roots]
        self.inputs = [*(snapshot.free[x].placeholder for x in self._names), *self._others]
        self._run = batched_function(self.inputs, outputs, self._given)

    def __call__(self, snapshot: Snapshot, values: Mapping[Any, Any]) -> list[Any]:
        """`values` is by name, and for `others` by variable. What reads none lacks the axis."""
        batch = (values[x] for x in (*self._names, *self._others))
        return self._run(*batch, *(snapshot.given[x] for x in self._given))


class ForwardSampler:
    """PyTensor would share among the draws any random node whose parameters do not vary."""

    def __init__(
        self, snapshot: Snapshot, name: str, dist: Variable, others: Sequence[Variable] = ()
    ) -> None:
        evaluator, others = snapshot.evaluator, list(others)
        self._name, self._dist, self.shape = name, dist, evaluator.shape(dist)
        (flat,) = evaluator.flatten([dist], {}, keep=_Truncated.suits)
        nodes = [
            x for x in toposort([flat]) if any(isinstance(y.type, RandomType) for y in x.inputs)
        ]
        self._steps: list[tuple[Any, BatchedFunction, Variable]] = []
        self._last, self._is_plain = (
            None,
            nodes == [flat.owner] and not getattr(flat.owner.op, "ndim_supp", 1),
        )
        if not all(isinstance(x.op, RandomVariable) or _Truncated.suits(x) for x in nodes):
            return  # as in a scan
        new: dict[Variable, Variable] = {}
        for node in nodes:
            op = _Truncated(node) if _Truncated.suits(node) else node.op
            parameters, out = evaluator.rebuild(op.dist_params(node), new), node.default_output()
            new[out] = drawn = pt.tensor(dtype=out.dtype, shape=evaluator.shape(out))
            evaluator.known[drawn] = evaluator.value(out)
            self._steps.append((op, BatchedFunction(snapshot, parameters, others), drawn))
            others.append(drawn)
        self._last = BatchedFunction(snapshot, evaluator.rebuild([flat], new), others)

    def _one_by_one(
        self, snapshot: Snapshot, values: Mapping[Any, Any], count: int, rng: Any
    ) -> Any:
        roots = [x for x in snapshot.evaluator.roots(self._dist) if x is not RANDOM]
        options = {"mode": "FAST_COMPILE", "allow_input_downcast": True}
        run = pm.pytensorf.compile(
            roots, self._dist, random_seed=int(rng.integers(2**30)), **options
        )
        columns = [
            [snapshot.given[x]] * count
            if x in snapshot.given
            else values[x if x in values else x.name]
            for x in roots
        ]
        return np.stack([run(*(x[i] for x in columns)) for i in range(count)])

    def _batch(
        self, snapshot: Snapshot, values: Mapping[Any, Any], count: int, rng: Any, at: Any
    ) -> Any:
        if self._last is None:
            return self._one_by_one(snapshot, values, count, rng)[:, *at]
        values, whole = dict(values), (count, *self.shape)
        for op, function, drawn in self._steps:
            parameters = function(snapshot, values)
            if self._is_plain and not any(op.ndims_params):  # the rest need not be drawn
                parameters = [np.broadcast_to(x, whole)[:, *at] for x in parameters]
                return _draw(op, rng, parameters, np.broadcast_to(0, whole)[:, *at].shape)
            values[drawn] = _draw(op, rng, parameters, (count, *drawn.type.shape))
        return np.broadcast_to(self._last(snapshot, values)[0], whole)[:, *at]

    def __call__(
        self,
        snapshot: Snapshot,
        values: Mapping[Any, Any],
        count: int,
        rng: Any,
        at: tuple[Any, ...] = (),
    ) -> np.ndarray:
        """Return the elements `at`, along a new first axis. See `BatchedFunction`."""
        try:
            return np.asarray(self._batch(snapshot, values, count, rng, at))
        except NotImplementedError:
            raise ModelError(
                f"'{self._name}' cannot be drawn from. Give its CustomDist a `dist` or a `random`, "
                "or leave it out of `var_names`."
            ) from None
