"""Read a tensor as one expression for each combination of the discrete elements that it reads.

The walk is that of `observations.read_density`. It ends at the discrete variables, and at tensors
that read none of them. Its result is then worked out for each value of those variables, node by
node, so that all combinations share what they can. An index is known by then, which picks the
elements of what it indexes.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.scan.op import Scan
from pytensor.tensor.elemwise import CAReduce
from pytensor.tensor.extra_ops import CumOp

from ..._arrays import Ints
from ..._compat import indices_of
from ..._density.algebra import stable
from ..._density.expression import Expr, const, evaluate_all, ordered, raw_parameter
from ..._errors import NotMarginalised, listed
from ..general.matrices import by_element
from ..latents.affine_maps import numbered
from ..latents.index_ops import movement
from ..latents.tracer import Tracer
from ..model.snapshot import Snapshot
from ..observations.read_density import Reader, Split
from .variables import DiscreteVariables

#: Each combination has expressions of its own. So many take seconds to write, and a gradient over
#: a thousand times takes a tenth of one.
MOST_COMBINATIONS = 2**14
_INDEXING = ("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1")


class TooLarge(NotMarginalised):
    """Discrete variables that have too many combinations to be summed over."""


class Column(NamedTuple):
    """A number for each factor: a datum, or else the position of an input."""

    values: np.ndarray
    is_input: bool


class Factors(NamedTuple):
    """Elements of a tensor that share their expressions."""

    #: The variable or Potential that they belong to, and their flat positions in the tensor.
    name: str
    at: Ints
    #: The discrete elements that each reads, (axes of `table`, factors).
    reads: Ints
    #: The expression for each combination of their values. Its leaves are constants, inputs that
    #: all factors share, and raw parameters, which number the `columns`.
    table: np.ndarray
    columns: list[Column]

    def take(self, which: Ints) -> "Factors":
        columns = [Column(x.values[which], x.is_input) for x in self.columns]
        return Factors(self.name, self.at[which], self.reads[:, which], self.table, columns)


def shared_input(position: int) -> Expr:
    return Expr("input", value=position)


class DiscreteTracer(Tracer):
    """Knows which tensors read some discrete variables, and lists the others that those meet."""

    is_general = True

    def __init__(self, snapshot: Snapshot, variables: DiscreteVariables, most: int) -> None:
        """Allow `most` combinations in one factor."""
        super().__init__(snapshot, variables.elements, ())
        self.variables = variables
        self.most = most
        #: The pieces of the inputs, each with the position at which it starts.
        self.pieces: dict[Variable, int] = {}
        self.inputs = 0
        self._written_out: dict[Variable, Variable | None] = {}

    def is_affine(self, var: Variable) -> bool:
        return False

    def written_out(self, var: Variable) -> Variable | None:
        if var not in self._written_out:
            plain = by_element(var, self.evaluator)
            self._written_out[var] = (
                None if plain is None else self.evaluator.rebuild([plain], {})[0]
            )
        return self._written_out[var]

    def start_of(self, var: Variable) -> int:
        """Return where a tensor starts among the inputs, to which it is added if need be."""
        if var not in self.pieces:
            self.pieces[var] = self.inputs
            self.inputs += math.prod(self.evaluator.shape(var))
        return self.pieces[var]

    def refuse(self, var: Variable, problem: str) -> NotMarginalised:
        names = self.latents_in(var)
        return NotMarginalised(f"{listed(names)} cannot be summed out: {problem}", names)


def too_large(names: Sequence[str], problem: str) -> TooLarge:
    return TooLarge(f"The state of {listed(names)} is too large to be summed out: {problem}", names)


class _Lookup(NamedTuple):
    """Some elements of x[index], where parts of the index read discrete variables."""

    var: Variable
    at: Ints
    indices: tuple[Any, ...]
    #: For each such part, its place in the index and the flat position in it for each factor.
    parts: dict[int, Ints]


class _FactorReader(Reader):
    """Reads one tensor. The n-th discrete element that it meets gets the n-th axis from the end."""

    tracer: DiscreteTracer

    def __init__(self, tracer: DiscreteTracer, name: str, at: Ints) -> None:
        super().__init__(tracer, at)
        self._name = name
        self.reads: list[Ints] = []
        self.own_columns: list[Column] = []
        self._leaves: dict[tuple[str, bytes], Expr] = {}
        self._lookups: list[_Lookup] = []
        self._tables: dict[Expr, np.ndarray] = {}
        self._names: list[str] = []

    # The walk.

    def _element(self, name: str, at: Ints) -> Expr:
        """Return the leaf for one element of a discrete variable in each factor."""
        key = (name, at.tobytes())
        if key not in self._leaves:
            variables = self.tracer.variables
            self._leaves[key] = leaf = Expr("element", value=len(self.reads))
            values = np.array([const(x) for x in variables.supports[name][: self.tracer.most + 1]])
            self._tables[leaf] = values.reshape(-1, *[1] * len(self.reads))
            self.reads.append(variables.elements[name].ravel()[at])
            self._names.append(name)
            count = math.prod(len(variables.supports[x]) for x in self._names)
            if count > self.tracer.most:
                raise too_large(
                    list(dict.fromkeys(self._names)),
                    f"one density of '{self._name}' reads at least {len(self.reads)} of its "
                    f"values, which have {count:,} combinations, and the limit is "
                    f"{self.tracer.most:,}. Use fewer regimes or fewer lags.",
                )
        return self._leaves[key]

    def _column(self, var: Variable, at: Ints) -> Expr:
        """Return the leaf for a tensor that reads no discrete variable."""
        is_input = bool(self.evaluator.roots(var))
        moved = movement(var, self.evaluator) if is_input else None
        if moved is not None and (found := self._moved(var, moved, at)) is not None:
            return found
        if is_input:
            values = self.tracer.start_of(var) + at
        else:
            values = np.ravel(self.evaluator.value(var))[at].astype(float)
        if (values == values[0]).all():
            return shared_input(int(values[0])) if is_input else const(values[0])
        key = ("input" if is_input else "data", values.tobytes())
        if key not in self._leaves:
            self._leaves[key] = raw_parameter(len(self.own_columns))
            self.own_columns.append(Column(values, is_input))
        return self._leaves[key]

    def _lookup(self, var: Variable, at: Ints) -> Expr | None:
        """Return the node for x[index], if its index reads discrete variables and data alone."""
        tracer, value = self.tracer, self.evaluator.value
        table, *given = var.owner.inputs
        if not all(self.evaluator.roots(x) <= tracer.latents.keys() for x in given):
            return None
        variables, index = indices_of(var.owner, lambda x: x), indices_of(var.owner, value)
        places = [
            i for i, x in enumerate(variables) if isinstance(x, Variable) and tracer.is_latent(x)
        ]
        shape = self.evaluator.shape(var)  # which refuses a slice or a mask that reads them
        parts, arguments = {}, []
        for i in places:
            # With that part numbering its own elements, a table of numbers tells which is read.
            axis = sum(
                np.ndim(x) if np.asarray(x).dtype == bool else x is not None for x in index[:i]
            )
            own = numbered(np.shape(index[i]))
            lengths = list(self.evaluator.shape(table))
            lengths[axis] = own.size
            numbers = np.arange(own.size).reshape(-1, *[1] * (len(lengths) - axis - 1))
            others = [0 * x if j in places else x for j, x in enumerate(index)]
            others[i] = own
            parts[i] = np.broadcast_to(numbers, lengths)[*others].reshape(shape).ravel()[at]
            part = variables[i]
            is_scalar = isinstance(part.type, ps.ScalarType)
            arguments.append(self.read(part.owner.inputs[0] if is_scalar else part, parts[i]))
        self._lookups.append(_Lookup(var, at, index, parts))
        return Expr("lookup", *arguments, value=len(self._lookups) - 1)

    def _unknown(self, var: Variable) -> NotMarginalised:
        op = var.owner.op
        if isinstance(op, CumOp | Scan | CAReduce):
            return too_large(
                self.tracer.latents_in(var),
                f"through the operation {op}, one density of '{self._name}' may read all of its "
                "values. Let each read a few, as the sd of a Normal step does.",
            )
        return self.tracer.refuse(
            var,
            f"'{self._name}' reads it through the operation {op}, which is not known here. Use "
            "elementwise functions, short sums, and indices that read no hyperparameter.",
        )

    def _follow(self, var: Variable, at: Ints) -> Expr:
        tracer = self.tracer
        if var in tracer.latents:
            return self._element(tracer.latents[var], at)
        if not tracer.is_latent(var):
            return self._column(var, at)
        is_indexed = type(var.owner.op).__name__ in _INDEXING
        if is_indexed and any(map(tracer.is_latent, var.owner.inputs[1:])):
            found = self._lookup(var, at)
        else:
            found = self._operation(var, at, latent=True)
        if found is None:
            raise self._unknown(var)
        return found

    # The combinations.

    def _looked_up(self, lookup: _Lookup, *values: Expr) -> Expr:
        """Return what x[index] reads, given each part of the index as an expression of the data."""
        var, at, index, parts = lookup
        table = var.owner.inputs[0]
        data = {raw_parameter(i): x.values for i, x in enumerate(self.own_columns)}
        whole = list(index)
        for (i, positions), own in zip(parts.items(), evaluate_all(values, data), strict=True):
            whole[i] = filled = np.zeros(np.shape(index[i]), dtype=np.int64)
            filled.flat[positions] = own
        try:
            picked = numbered(self.evaluator.shape(table))[*whole]
        except IndexError as error:
            raise self.tracer.refuse(
                var,
                f"in '{self._name}', one of its values indexes beyond an array ({error}). Give "
                "that array an element for each regime.",
            ) from None
        return self._through(table, np.asarray(picked), at)

    def _of_lookup(self, node: Expr, arguments: list[np.ndarray]) -> np.ndarray:
        """Return the table of x[index], where x may read discrete variables too."""
        lookup = partial(self._looked_up, self._lookups[node.value])
        items = np.asarray(np.frompyfunc(lookup, len(arguments), 1)(*arguments))
        tables = {x: self.table(x) for x in items.flat}
        shape = np.broadcast_shapes(items.shape, *(x.shape for x in tables.values()))
        items, table = np.broadcast_to(items, shape), np.empty(shape, dtype=object)
        tables = {k: np.broadcast_to(x, shape) for k, x in tables.items()}
        for place in np.ndindex(shape):
            table[place] = tables[items[place]][place]
        return table

    def table(self, root: Expr) -> np.ndarray:
        """Return an expression for each combination of the elements that this one reads."""
        for node in ordered([root]):
            if node in self._tables:
                continue
            arguments = [self._tables[x] for x in node.args]
            if node.op == "lookup":
                self._tables[node] = self._of_lookup(node, arguments)
            elif arguments:
                operation = np.frompyfunc(partial(stable, (), node.op), len(arguments), 1)
                self._tables[node] = np.asarray(operation(*arguments))
            else:
                self._tables[node] = np.array(node)
        return self._tables[root]


def read_factors(tracer: DiscreteTracer, name: str, var: Variable, at: Ints) -> list[Factors]:
    """Return some elements of a tensor, in batches that share their expressions."""
    if not at.size:
        return []
    reader = _FactorReader(tracer, name, at)
    try:
        with np.errstate(all="ignore"):
            table = reader.table(reader.read(pt.as_tensor(var), at))
    except Split as split:
        parts = [at[split.labels == label] for label in np.unique(split.labels)]
        return [batch for part in parts for batch in read_factors(tracer, name, var, part)]
    axes = [i for i, length in enumerate(table.shape) if length > 1]
    reads = [reader.reads[table.ndim - 1 - i] for i in axes]
    elements = np.array(reads, dtype=np.int64).reshape(len(axes), at.size)
    return [Factors(name, at, elements, table.squeeze(), reader.own_columns)]
