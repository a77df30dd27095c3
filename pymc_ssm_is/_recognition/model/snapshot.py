"""A private copy of a PyMC model's graph, with its data and shapes fixed at today's values.

Each free variable is replaced by a plain *placeholder*, so no later step can touch the user's
model, and a variable's roots say at once what it depends on.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np
import pandas as pd
import pymc as pm
from pymc.logprob.transforms import Transform
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph import Variable
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor import TensorConstant

from ..._arrays import Mask
from ..._graph.evaluator import RANDOM, Evaluator
from ..._hints import Hints
from ..._processes.markov import Chain
from ..._types import Shape, TensorLike

#: What a user may give as `initval`. A string names one of PyMC's strategies.
InitialValue: TypeAlias = TensorLike | str | None
_Tensor = TypeVar("_Tensor", np.ndarray, Variable)
#: The name of a variable that we have made up starts so, as none in a PyMC model can.
PRIVATE = "::"
#: A shape has a number for each axis, which is fewer than any series has.
_MOST_AXES = 3


class Free(NamedTuple):
    """A free variable of the model."""

    placeholder: Variable
    #: Its distribution, in terms of other placeholders.
    dist: Variable
    transform: Transform | None
    initval: InitialValue
    #: Whether it may have any transition, which a particle filter then draws.
    any_law: bool
    hints: Hints = Hints()
    #: Whether its transform is not the distribution's own, and so may change its law.
    is_constrained: bool = False
    #: If it is a Markov chain on a few values.
    chain: Chain | None = None

    @property
    def has_plain_values(self) -> bool:
        """Whether its law can be read from its distribution, without its transform."""
        if self.transform is None:
            return True
        return isinstance(self.dist.owner.op, pm.ZeroSumNormal) and not self.is_constrained

    def unconstrained(self) -> Variable:
        """Return the graph of its value on the scale that samplers work on."""
        if self.transform is None:
            return self.placeholder
        return self.transform.forward(self.placeholder, *self.dist.owner.inputs)


class DataPart(NamedTuple):
    """A `pm.Data`, or a part of one such as D[1:]."""

    name: str
    #: The plain indices that lead from the whole to the part, in turn.
    indices: tuple[tuple[int | slice, ...], ...] = ()

    def of(self, whole: _Tensor) -> _Tensor:
        """Return the same part of any array or tensor, of any length."""
        for index in self.indices:
            whole = whole[index]
        return whole


class Observed(NamedTuple):
    """An observed variable of the model."""

    dist: Variable
    data: np.ndarray
    #: Where in a `pm.Data` the data are, if one holds them.
    source: DataPart | None = None
    #: False at the gaps, once `missing.restored` has put those back.
    seen: Mask | None = None
    #: Inputs among `Snapshot.given`: one in place of the data, and a mask of what counts.
    value: Variable | None = None
    shown: Variable | None = None
    #: Whether each vector of an MvNormal is one term, and not each of its elements.
    joint: bool = False
    #: Multiplies the sd that stands in for none; see `noise_free`.
    noise_factor: float = 1.0

    @property
    def holder(self) -> str | None:
        """The `pm.Data` that holds these data and no others, if there is one."""
        return self.source.name if self.source and not self.source.indices else None

    @property
    def mask(self) -> Mask:
        """True wherever there is no gap."""
        return np.ones(self.data.shape, dtype=bool) if self.seen is None else self.seen

    @property
    def with_nan(self) -> np.ndarray:
        """The data, with NaN at the gaps."""
        return np.where(self.mask, self.data, np.nan)


@dataclass
class Snapshot:
    """A model's variables by name, as graphs of placeholders and constants."""

    free: dict[str, Free]
    observed: dict[str, Observed]
    deterministics: dict[str, Variable]
    potentials: dict[str, Variable]
    #: Every `pm.Data`, and the values of those that are not the data of an observed variable.
    data: dict[str, Variable]
    constants: dict[str, np.ndarray]
    dims: dict[str, tuple[str | None, ...]]
    coords: dict[str, Sequence[object] | pd.Index | None]
    lengths: dict[str, int]
    #: At the initial point of the model.
    evaluator: Evaluator
    #: The model's shared variables, and the values that they held.
    sources: dict[SharedVariable, np.ndarray]
    #: The constants that stand for the lengths of dims.
    sizes: dict[Variable, str]
    #: For each `pm.Data` that holds the times of a process, their dim.
    times: dict[str, str] = field(default_factory=dict)
    #: Further inputs of the graph, by which one recognised model serves other data.
    given: dict[Variable, np.ndarray] = field(default_factory=dict)
    #: Once gaps are restored, the Deterministics that read them, as graphs of the `Observed.dist`.
    of_observed: dict[str, Variable] = field(default_factory=dict)
    _labels: dict[int, tuple[object, pd.Index]] = field(default_factory=dict)

    @property
    def distributions(self) -> list[Variable]:
        """Those of the free variables, and then those of the observed ones."""
        return [x.dist for x in self.free.values()] + [x.dist for x in self.observed.values()]

    @property
    def conditions(self) -> list[Variable]:
        """All that the posterior is conditioned on: data, Potentials, and added constraints.

        A transform such as `ordered` cuts off part of a prior, and does not make up for that. So
        it tells on the variable's parents, as an observation would.
        """
        constrained = [x.placeholder for x in self.free.values() if x.is_constrained]
        return [*(x.dist for x in self.observed.values()), *self.potentials.values(), *constrained]

    def reads(self, var: Variable) -> set[str]:
        """Return the names of the free variables that `var` reads directly."""
        return {x.name for x in self.evaluator.roots(var) if x is not RANDOM} & self.free.keys()

    def ancestors(self, variables: Iterable[Variable]) -> set[str]:
        """Return the names of the free variables that any of these depend on, however remotely."""
        found: set[str] = set().union(*map(self.reads, variables))
        for name in reversed(self.free):
            if name in found:
                found |= self.reads(self.free[name].dist)
        return found

    def holds_data(self, potential: str) -> bool:
        """Return whether a Potential has an array in it, as a likelihood has and no penalty."""
        inputs = graph_inputs([self.potentials[potential]])
        arrays = [x.data for x in inputs if isinstance(x, TensorConstant)]
        return any(x.size > _MOST_AXES and np.ptp(x.astype(float)) for x in arrays)

    def shape(self, name: str) -> Shape:
        return self.evaluator.shape(self.free[name].placeholder)

    def labels(self, dim: str) -> pd.Index:
        """Return the labels of a dim, or its positions if it has none."""
        values = self.coords[dim]
        if values is None:
            return pd.RangeIndex(self.lengths[dim])
        if isinstance(values, pd.Index):
            return values
        if id(values) not in self._labels:  # holding on to the values keeps their id in use
            self._labels[id(values)] = values, pd.Index(list(values), tupleize_cols=False)
        _, labels = self._labels[id(values)]
        return labels

    def is_imputed(self, name: str) -> bool:
        """Return whether this is the free variable that PyMC makes of the gaps in some data."""
        stem = name.removesuffix("_unobserved")
        return stem != name and f"{stem}_observed" in self.observed

    def whole_name(self, name: str) -> str | None:
        """If this observed variable is what PyMC left of data with gaps, return the user's name."""
        stem = name.removesuffix("_observed")
        return stem if self.is_imputed(f"{stem}_unobserved") else None

    def gaps(self, name: str) -> Mask:
        """Return the mask of the gaps in a variable that PyMC imputes."""
        missing = self.free[f"{name}_unobserved"].placeholder

        def filled_with(value: int) -> np.ndarray:
            point = {missing: np.full(self.evaluator.shape(missing), value)}
            return Evaluator(point).value(self.deterministics[name])

        return np.asarray(filled_with(0) != filled_with(1))

    def dim_name(self, name: str, axis: int) -> str:
        """Return the name that an axis of a variable has in results."""
        dims = self.dims.get(name)
        return (dims[axis] if dims else None) or f"{name}_dim_{axis}"

    def is_current(self) -> bool:
        """Return whether `pm.set_data` has left the model as it was."""
        pairs = [(x.get_value(borrow=True), old) for x, old in self.sources.items()]
        return all(
            np.array_equal(now, old) and np.array_equal(np.ma.getmask(now), np.ma.getmask(old))
            for now, old in pairs
        )
