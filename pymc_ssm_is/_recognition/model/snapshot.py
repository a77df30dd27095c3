"""A private copy of a PyMC model's graph, with its data and shapes fixed at today's values.

Each free variable is replaced by a plain *placeholder*, so no later step can touch the user's
model, and a variable's roots say at once what it depends on.
"""

import contextlib
import copy
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.scalar as ps
from pymc.distributions.distribution import PartialObservedRV, support_point
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph import Variable
from pytensor.graph.traversal import graph_inputs, toposort
from pytensor.tensor import TensorType
from pytensor.tensor.random.type import RandomType

from ..._errors import ModelError
from ..._graph.evaluator import RANDOM, Evaluator, constant_like
from ..._processes.markov import OP_NAME
from .pymc_patches import first_loss, noted_loss


class Free(NamedTuple):
    placeholder: Variable
    #: Its distribution, in terms of other placeholders.
    dist: Variable
    transform: Any
    initval: Any
    #: Whether it may have any transition, at the price of needing particle methods.
    any_law: bool

    def unconstrained(self) -> Variable:
        if self.transform is None:
            return self.placeholder
        return self.transform.forward(self.placeholder, *self.dist.owner.inputs)


class Observed(NamedTuple):
    dist: Variable
    data: np.ndarray
    #: The `pm.Data` that holds the data, if one does.
    holder: str | None = None
    #: False at the gaps, once `gaps.restored` has put those back.
    seen: np.ndarray | None = None
    #: Inputs among `Snapshot.given`: one in place of the data, and a mask of what counts.
    value: Variable | None = None
    shown: Variable | None = None
    #: Whether each vector of an MvNormal is one term, and not each of its elements.
    joint: bool = False

    @property
    def mask(self) -> np.ndarray:
        return np.ones(self.data.shape, dtype=bool) if self.seen is None else self.seen


@dataclass
class Snapshot:
    free: dict[str, Free]
    observed: dict[str, Observed]
    deterministics: dict[str, Variable]
    potentials: dict[str, Variable]
    #: Every `pm.Data`, and the values of those that are not the data of an observed variable.
    data: dict[str, Variable]
    constants: dict[str, np.ndarray]
    dims: dict[str, tuple[str | None, ...]]
    coords: dict[str, Any]
    lengths: dict[str, int]
    #: At the initial point of the model.
    evaluator: Evaluator
    #: The model's shared variables, and the values that they held.
    sources: dict[SharedVariable, Any]
    #: The constants that stand for the lengths of dims.
    sizes: dict[Variable, str]
    #: Further inputs of the graph, by which one recognised model serves other data.
    given: dict[Variable, np.ndarray] = field(default_factory=dict)
    _labels: dict[int, tuple[Any, pd.Index]] = field(default_factory=dict)

    def reads(self, var: Variable) -> set[str]:
        """Return the names of the free variables that `var` reads directly."""
        return {x.name for x in self.evaluator.roots(var) if x is not RANDOM} & self.free.keys()

    def ancestors(self, variables: Any) -> set[str]:
        """Return the names of the free variables that any of these depend on, however remotely."""
        found: set[str] = set().union(*map(self.reads, variables))
        for name in reversed(self.free):
            if name in found:
                found |= self.reads(self.free[name].dist)
        return found

    def shape(self, name: str) -> tuple[int, ...]:
        return self.evaluator.shape(self.free[name].placeholder)

    def labels(self, dim: str) -> Any:
        values = self.coords[dim]
        if values is None:
            return pd.RangeIndex(self.lengths[dim])
        if isinstance(values, pd.Index):
            return values
        if id(values) not in self._labels:  # holding on to the values keeps their id in use
            self._labels[id(values)] = values, pd.Index(list(values), tupleize_cols=False)
        return self._labels[id(values)][1]

    def is_imputed(self, name: str) -> bool:
        stem = name.removesuffix("_unobserved")
        return stem != name and f"{stem}_observed" in self.observed

    def gaps(self, name: str) -> np.ndarray:
        """Return the mask of the gaps in a variable that PyMC imputes."""
        missing = self.free[f"{name}_unobserved"].placeholder
        low, high = (
            Evaluator({missing: np.full(self.evaluator.shape(missing), x)}).value(
                self.deterministics[name]
            )
            for x in (0, 1)
        )
        return np.asarray(low != high)

    def dim_name(self, name: str, axis: int) -> str:
        """Return the name that an axis of a variable has in results."""
        return (self.dims.get(name) or (None,) * (axis + 1))[axis] or f"{name}_dim_{axis}"

    def is_current(self) -> bool:
        """Whether `pm.set_data` has left the model as it was."""
        return all(np.array_equal(x.get_value(borrow=True), old) for x, old in self.sources.items())


def _initial_value(dist: Variable, initval: Any, evaluator: Evaluator) -> np.ndarray:
    value = np.ones(())
    if isinstance(initval, Variable):
        value = evaluator.value(initval)
    elif initval is not None and not isinstance(initval, str):
        value = np.asarray(initval)
    else:
        with contextlib.suppress(NotImplementedError):
            value = evaluator.value(support_point(dist))
    dtype = float if dist.dtype.startswith("float") else dist.dtype
    return np.array(np.broadcast_to(value, evaluator.shape(dist)), dtype=dtype)


def _is_cast(value: Variable) -> bool:
    return bool(value.owner) and isinstance(getattr(value.owner.op, "scalar_op", None), ps.Cast)


def _data(name: str, original: Variable, value: Variable, evaluator: Evaluator) -> np.ndarray:
    """Return the data of an observed variable, unless PyMC's casts have changed them."""
    if evaluator.roots(value):
        raise ModelError(
            f"The data of '{name}' are random, as with a minibatch. Give all the data."
        )
    data = np.asarray(evaluator.value(value))
    loss = noted_loss(original)
    if _is_cast(value):
        loss = first_loss(np.asarray(evaluator.value(value.owner.inputs[0])), value.dtype)
    if loss:
        raise ModelError(
            f"'{name.removesuffix('_observed')}' takes whole numbers, but its data hold "
            f"{loss.value} at position {loss.position}. Correct or round the data, or use a "
            "continuous distribution."
        )
    while _is_cast(value) and value.owner.inputs[0].dtype.startswith("int"):
        dtype, value = value.dtype, value.owner.inputs[0]
        if loss := first_loss(np.asarray(evaluator.value(value)), dtype):
            raise ModelError(
                f"PyMC casts the data of '{name}' to {dtype}, which cannot hold {loss.value} at "
                f"position {loss.position}. Give them as floats."
            )
    return data


def _holder(model: pm.Model, value: Variable) -> str | None:
    while _is_cast(value) or (value.owner and type(value.owner.op).__name__ == "SpecifyShape"):
        value = value.owner.inputs[0]
    return value.name if value in model.data_vars else None


@contextlib.contextmanager
def fitting_shapes(name: str) -> Iterator[None]:
    """Explain a failure to work out the parameters or the density of a variable."""
    try:
        yield
    except ModelError:
        raise
    except (ValueError, IndexError) as error:
        stem = name.removesuffix("_unobserved").removesuffix("_observed")
        raise ModelError(
            f"The data and the parameters of '{stem}' do not fit together in shape "
            f"({str(error).strip().splitlines()[0]}). Check their lengths. To look ahead, leave "
            "the data as they were, and give the future to ssm.forecast, not to pm.set_data."
        ) from None


def take_snapshot(model: pm.Model) -> Snapshot:
    values = [model.rvs_to_values[x] for x in model.observed_RVs]
    initvals = [x for x in model.rvs_to_initial_values.values() if isinstance(x, Variable)]
    named = [*model.basic_RVs, *model.deterministics, *model.potentials, *model.data_vars]
    for var in named:
        if not isinstance(var.type, TensorType):
            raise ModelError(
                f"'{var.name}' is not an ordinary tensor. Write the model with pm.* and `dims`, "
                "not with pymc.dims or sparse data."
            )
    new: dict[Variable, Variable] = {}
    sources = {}
    for root in graph_inputs([*named, *values, *initvals, *model.dim_lengths.values()]):
        if isinstance(root.type, RandomType) and isinstance(root, SharedVariable):
            new[root] = pytensor.shared(copy.deepcopy(root.get_value(borrow=True)), borrow=True)
        elif isinstance(root, SharedVariable):
            new[root] = constant_like(root, root.get_value())
            sources[root] = root.get_value()

    evaluator = Evaluator()
    free, observed = {}, {}
    # In the model's own order where that is possible: a variable's parents come before it.
    position = {x: i for i, x in enumerate(model.named_vars.values())}
    nodes = list(dict.fromkeys(x.owner for x in sorted(model.basic_RVs, key=position.__getitem__)))
    nodes = [n for node in nodes for n in toposort(node.outputs[-1:]) if n in nodes]
    for node in dict.fromkeys(nodes):
        with fitting_shapes(next(x.name for x in node.outputs if x in model.basic_RVs)):
            dists = evaluator.rebuild(node.outputs, new)
            for x in dists[0].owner.inputs:
                if RANDOM not in evaluator.roots(x):
                    evaluator.value(x)
        for rv, dist in zip(node.outputs, dists, strict=True):
            if rv in model.free_RVs:
                initval = model.rvs_to_initial_values.get(rv)
                if isinstance(initval, Variable):
                    (initval,) = evaluator.rebuild([initval], new)
                placeholder = new[rv] = rv.type(name=rv.name)
                if isinstance(node.op, PartialObservedRV):  # whose shape has no formula
                    evaluator.known[dist] = np.zeros(evaluator.value(dist.owner.inputs[1]).sum())
                evaluator.known[placeholder] = _initial_value(dist, initval, evaluator)
                any_law = type(node.op).__name__ == OP_NAME or isinstance(node.op, pm.EulerMaruyama)
                transform = model.rvs_to_transforms[rv]
                free[rv.name] = Free(placeholder, dist, transform, initval, any_law)
            elif rv in model.observed_RVs:
                original = model.rvs_to_values[rv]
                (value,) = evaluator.rebuild([original], new)
                values_held = _data(rv.name, original, value, evaluator)
                observed[rv.name] = Observed(dist, values_held, _holder(model, original))
                new[rv] = value

    def copies(variables: Any) -> dict[str, Variable]:
        return {x.name: evaluator.rebuild([x], new)[0] for x in variables}

    lengths = evaluator.rebuild(model.dim_lengths.values(), new)
    data = copies(model.data_vars)
    as_observed = set(graph_inputs(values)) - set(graph_inputs(model.basic_RVs))
    return Snapshot(
        free,
        observed,
        copies(model.deterministics),
        copies(model.potentials),
        data,
        {name: evaluator.value(x) for name, x in data.items() if model[name] not in as_observed},
        {name: tuple(dims) for name, dims in model.named_vars_to_dims.items()},
        dict(model.coords),
        {d: int(evaluator.value(n)) for d, n in zip(model.dim_lengths, lengths, strict=True)},
        evaluator,
        sources,
        dict(zip(lengths, model.dim_lengths, strict=True)),
    )
