"""Read a tensor graph as one scalar expression per observation.

The walk follows, for every observation at once, which element of each tensor it reads. It ends at
*columns*, which have one number per observation, and at tensors that are affine in the latents.
"""

import math
from functools import reduce

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.graph import Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.elemwise import CAReduce

from ..._arrays import Ints
from ..._density.expression import Expr, const, raw_parameter
from ..._graph.stabilised import as_log1p
from ..._types import Shape
from ..latents.affine_maps import Coefficients, numbered
from ..latents.index_ops import Movement, movement
from ..latents.tracer import Tracer, scalar_op
from .random_ops import Draw, written_lookup
from .scalar_ops import builder, fold
from .signs import is_never_negative

#: Numbers that the identities in `algebra` look for. All others are data, so that a density is
#: compiled once whatever they are.
_LITERALS = (0.0, 1.0, -1.0, 2.0, -2.0, 0.5, -0.5, math.inf, -math.inf)
#: The longest axis that a density may sum over, as a mixture does. Each item is written out, so
#: the time to compile grows with it.
_MAX_TERMS = 64
#: The Ops by which PyMC makes one check of many.
CONJUNCTIONS = ("All", "MakeVector", "ScalarFromTensor")


def _in_plain_terms(var: Variable) -> Variable | None:
    """Write out the functions of exponentials, whose stable form `algebra` finds by itself."""
    name = type(var.owner.op).__name__
    inputs = var.owner.inputs
    if name == "LogAddExp":
        return pt.log(pt.add(*map(pt.exp, inputs)))
    if name not in ("LogSumExp", "Softmax", "LogSoftmax"):
        return None
    total = pt.log(pt.exp(inputs[0]).sum(var.owner.op.axis, keepdims=name != "LogSumExp"))
    if name == "LogSumExp":
        return total
    return inputs[0] - total if name == "LogSoftmax" else pt.exp(inputs[0] - total)


class Split(Exception):
    """The observations do not share one expression. `labels` tells them apart."""

    def __init__(self, labels: Ints) -> None:
        self.labels = labels


class Reader:
    """Reads tensors for one set of terms, given by their flat positions `at` in the logp."""

    def __init__(self, tracer: Tracer, at: Ints) -> None:
        self._terms = at
        self.tracer = tracer
        self.evaluator = tracer.evaluator
        #: The values of each raw parameter, by term.
        self.columns: dict[Expr, Coefficients] = {}
        #: Those that are at least 0, whatever the hyperparameters are.
        self.not_negative: set[Expr] = set()
        #: For each expression of the latents, the tensors and positions that it stands for.
        self.origins: dict[Expr, list[tuple[Variable, Ints]]] = {}
        self._read: dict[tuple[Variable, int], Expr] = {}
        self._positions: dict[bytes, Ints] = {}
        self._column_names: dict[bytes, Expr] = {}

    def read(self, var: Variable, at: Ints) -> Expr:
        """Return the expression for the flat positions `at` of a tensor."""
        key = (var, id(at))
        if key not in self._read:
            self._positions.setdefault(str(id(at)).encode(), at)  # keeps the id in use
            self._read[key] = found = self._follow(var, at)
            if self.tracer.is_latent(var):
                self.origins.setdefault(found, []).append((var, at))
        return self._read[key]

    def _through(self, var: Variable, positions: Ints, at: Ints) -> Expr:
        """Read `var`, of which another tensor holds these flat positions."""
        picked = positions.ravel()[at]
        if not np.array_equal(picked, at):
            at = self._positions.setdefault(picked.tobytes(), picked)
        return self.read(var, at)

    def _broadcast(self, var: Variable, shape: Shape, at: Ints) -> Expr:
        """Read `var` as if it were broadcast to a shape."""
        own = self.evaluator.shape(var)
        if own == shape:
            return self.read(var, at)
        return self._through(var, np.broadcast_to(numbered(own), shape), at)

    def _column(self, var: Variable, at: Ints) -> Expr:
        """Return a leaf for a tensor without latents. Equal columns share one."""
        whole = self.tracer.coefficients(var)
        if whole.weight.size == 1 and not whole.entry.any() and whole.weight.item() in _LITERALS:
            return const(whole.weight.item())
        column = whole.map(lambda x: x.ravel()[at])
        # The general form compiles nothing, and so gains by the zeros of a matrix.
        is_uniform = (
            at.size > 1 and not column.entry.any() and (column.weight == column.weight[0]).all()
        )
        if self.tracer.is_general and is_uniform and column.weight[0] in _LITERALS:
            return const(column.weight[0])
        key = column.entry.tobytes() + column.weight.tobytes()
        leaf = self._column_names.setdefault(key, raw_parameter(len(self._column_names)))
        self.columns[leaf] = column
        if is_never_negative(var, self.tracer.snapshot):
            self.not_negative.add(leaf)
        return leaf

    def _follow(self, var: Variable, at: Ints) -> Expr:
        """Return an operation if the tensor's node can be read, and otherwise a leaf."""
        latent = self.tracer.is_latent(var)
        if var.owner is not None and self.tracer.varies(var) and var not in self.tracer.settled:
            found = self._operation(var, at, latent)
            if found is not None:
                return found
        if not latent:
            return self._column(var, at)
        self.tracer.affine(var)  # raises the reason if it is not affine
        return Expr("latent", value=(id(var), hash(at.tobytes())))

    def _operation(self, var: Variable, at: Ints, latent: bool) -> Expr | None:
        """Return the expression for the node of `var`, or None if the walk ends there."""
        node = var.owner
        shape = self.evaluator.shape(var)
        if isinstance(node.op, CheckAndRaise):
            return self._checked(var, at)
        if (moved := movement(var, self.evaluator)) is not None:
            return self._moved(var, moved, at)
        if isinstance(scalar_op(var), Draw):
            return self._drawn(var, at)
        if latent and (stable := as_log1p(var)) is not None:  # or 1 + x would be the signal
            return self.read(stable, at)
        if (build := builder(scalar_op(var), var)) is not None:
            return build(*(self._broadcast(x, shape, at) for x in node.inputs))

        # The rest mix elements, and are written out only if they must be.
        if not latent or self.tracer.is_affine(var):
            return None
        ways = (_in_plain_terms(var), written_lookup(var, self.evaluator))
        for plain in (*ways, self.tracer.written_out(var)):
            if plain is not None:
                return self.read(plain, at)
        if isinstance(node.op, OpFromGraph):
            return self.read(self.tracer.inline(var), at)
        return self._reduced(var, at) if isinstance(node.op, CAReduce) else None

    def _checked(self, var: Variable, at: Ints) -> Expr:
        """Read a value with checks on it, as -inf for the observations whose checks fail."""
        checked, *conditions = var.owner.inputs
        shape = self.evaluator.shape(var)
        checks = [x for condition in conditions for x in self._checks(condition, shape, at)]
        value = self.read(checked, at)
        return Expr("switch", fold("and", *checks), value, const(-math.inf)) if checks else value

    def _moved(self, var: Variable, moved: Movement, at: Ints) -> Expr | None:
        """Read a rearrangement, if all terms take their element from the same source."""
        starts = np.cumsum([0, *(np.size(self.evaluator.value(x)) for x in moved.sources)])
        source_of_term = np.searchsorted(starts, moved.positions.ravel()[at], side="right") - 1
        first = source_of_term[0]
        if (source_of_term == first).all():
            return self._through(moved.sources[first], moved.positions - starts[first], at)
        if self.tracer.is_latent(var) and not self.tracer.is_affine(var):
            raise Split(source_of_term)
        return None

    def _drawn(self, var: Variable, at: Ints) -> Expr:
        """Read a draw in a nonlinear transition. Each term makes its own, so none may share one."""
        *inputs, token = var.owner.inputs
        shape = self.evaluator.shape(var)
        if self.evaluator.shape(token) != shape or not np.array_equal(at, self._terms):
            raise self.tracer.refuse(
                var, "its elements share a draw that is not Normal. Give each its own."
            )
        draw = var.owner.op.scalar_op
        parameters = [self._broadcast(x, shape, at) for x in inputs]
        return Expr(f"random_{draw.law}", *parameters, const(draw.number))

    def _reduced(self, var: Variable, at: Ints) -> Expr | None:
        """Read a sum, maximum or the like over short axes, by writing its items out."""
        op = var.owner.op
        (reduced,) = var.owner.inputs
        build = builder(op.scalar_op, var)
        if build is None:
            return None
        size = math.prod(self.evaluator.shape(var))
        positions = numbered(self.evaluator.shape(reduced))
        axes = tuple(range(positions.ndim)) if op.axis is None else op.axis
        items = np.moveaxis(positions, axes, range(len(axes))).reshape(-1, size)
        ties_all_terms = size <= 1 and at.size != 1 and not self.tracer.is_general
        if len(items) > _MAX_TERMS or ties_all_terms:
            return None
        return reduce(build, (self._through(reduced, x, at) for x in items))

    def _checks(self, check: Variable, shape: Shape, at: Ints) -> list[Expr]:
        """Take PyMC's one check on all parameters apart, into checks on each observation."""
        if not self.evaluator.roots(check) and np.all(self.evaluator.value(check)):
            return []
        name = type(getattr(check.owner, "op", None)).__name__
        if name in CONJUNCTIONS:
            return [x for part in check.owner.inputs for x in self._checks(part, shape, at)]
        own = numbered(self.evaluator.shape(check))
        by_term = own.reshape(*own.shape[: len(shape)], -1)
        try:
            terms = np.moveaxis(np.broadcast_to(by_term, (*shape, by_term.shape[-1])), -1, 0)
        except ValueError:
            return [self._broadcast(pt.all(check), shape, at)]
        return [self._through(check, x, at) for x in terms]
