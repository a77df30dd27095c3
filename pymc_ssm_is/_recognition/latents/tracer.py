"""Follow a graph from a tensor back to the latents, for as long as it is affine in them."""

import itertools
from collections.abc import Callable, Collection, Sequence
from functools import reduce
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph import Apply, Variable

from ..._arrays import Mask
from ..._errors import NotMarginalised, listed
from ..._graph.evaluator import RANDOM, is_random
from ..._ops.covariance import StackOp
from ..model.snapshot import Snapshot
from .affine_maps import AffineMap, Coefficients
from .index_ops import movement
from .network import Network

#: Returns the affine map of a variable, or None if the variable's Op is not its business.
Rule = Callable[["Tracer", Variable], AffineMap | None]


class Tracer:
    """Turns the tensors of one model into affine maps over one network, each at most once."""

    #: Whether it is the one that makes nodes of functions; see `general.tracer`.
    is_general = False

    def __init__(self, snapshot: Snapshot, latents: Collection[str], rules: Sequence[Rule]) -> None:
        """Start with an empty network. Nothing is traced until it is asked for."""
        self.snapshot = snapshot
        self.evaluator = snapshot.evaluator
        self.rules = rules
        self.network = Network()
        #: The placeholders of the latents, with their names. Unnamed random variables count too.
        self.latents = {snapshot.free[name].placeholder: name for name in latents}
        self._maps: dict[Variable, AffineMap | NotMarginalised] = {}
        self._coefficients: dict[Variable, Coefficients] = {}
        self._inlined: dict[Apply, list[Variable]] = {}
        #: The latents whose distributions are being traced, the innermost last.
        self._defining: list[str] = []
        #: The terms that draw the nodes of nonlinear processes; see `observations.scan_rule`.
        self.transitions: list[Any] = []
        #: Keeps their draws apart.
        self.counter = itertools.count()
        #: The tensors that stand for their affine maps, whatever they are made of.
        self.settled: set[Variable] = set()

    def is_latent(self, var: Variable) -> bool:
        """Return whether a tensor reads a latent."""
        return any(x is RANDOM or x in self.latents for x in self.evaluator.roots(var))

    def varies(self, var: Variable) -> bool:
        """Return whether a tensor reads anything but data."""
        return not self.evaluator.roots(var).issubset(self.snapshot.given)

    def varying_entries(self) -> Mask:
        """Return which entries of the network's table depend on the hyperparameters."""
        # NaN spreads to every product that has such a factor.
        marks = [np.nan if self.varies(x) else 1.0 for x in self.network.inputs]
        return np.asarray(np.isnan(self.network.table(marks)[:, 0]))

    def latents_in(self, var: Variable) -> list[str]:
        """Return the names of the latents that a tensor reads."""
        roots = self.evaluator.roots(var)
        names = [name for x, name in self.latents.items() if x in roots]
        if RANDOM in roots:
            names += self._defining[-1:]
        return list(dict.fromkeys(names))

    def owner(self, var: Variable) -> str:
        """Return the name under which to report the variables that `var` introduces."""
        return self._defining[-1] if self._defining else self.latents_in(var)[-1]

    def bind(self, placeholder: Variable, affine: AffineMap, owner: str) -> None:
        """Make a new placeholder stand for an affine map."""
        self.latents[placeholder] = owner
        self._maps[placeholder] = affine

    def stand_in(self, affine: AffineMap, owner: str) -> Variable:
        """Return a new placeholder that stands for an affine map."""
        placeholder = pt.tensor(dtype="float64", shape=affine.shape)
        self.evaluator.known[placeholder] = np.zeros(affine.shape)
        self.bind(placeholder, affine, owner)
        return placeholder

    def remember(self, maps: dict[Variable, AffineMap]) -> None:
        """Record the affine maps of a node's other outputs, which share its shocks."""
        self._maps |= maps

    def inline(self, var: Variable) -> Variable:
        """Return an output of an `OpFromGraph`, written out."""
        if var.owner not in self._inlined:
            self._inlined[var.owner] = self.evaluator.inline(var.owner)
        return self._inlined[var.owner][var.index]

    def refuse(self, var: Variable, problem: str) -> NotMarginalised:
        """Return the error that gives up the latents in a tensor."""
        names = self.latents_in(var)
        return NotMarginalised(f"{listed(names)} cannot be integrated out: {problem}", names)

    def affine(self, var: Variable) -> AffineMap:
        """Return `var` as an affine map, or raise `NotMarginalised`."""
        if var not in self._maps:
            try:
                self._maps[var] = self._trace(var)
            except NotMarginalised as error:
                self._maps[var] = error
        found = self._maps[var]
        if isinstance(found, NotMarginalised):
            raise found
        return found

    def operand(self, var: Variable) -> AffineMap:
        """Return the affine map of a tensor whose elements a rule mixes. Here it must be affine."""
        return self.affine(var)

    def prepare(self, outputs: Sequence[Variable]) -> None:
        """Get ready to trace the graph of a recursion's step."""

    def written_out(self, var: Variable) -> Variable | None:
        """Return an operation on matrices in terms of plainer ones, if this tracer takes it so."""
        return None

    def is_affine(self, var: Variable) -> bool:
        try:
            self.affine(var)
        except NotMarginalised:
            return False
        return True

    def _trace(self, var: Variable) -> AffineMap:
        """Find the affine map of a tensor, by the first rule that knows its node."""
        if not self.is_latent(var):
            return AffineMap.constant(self.coefficients(var))
        if var in self.latents:
            self._defining.append(self.latents[var])
            try:
                return self.affine(self.snapshot.free[self.latents[var]].dist)
            finally:
                self._defining.pop()
        for rule in self.rules:
            if (affine := rule(self, var)) is not None:
                return affine
        if is_random(var.owner):
            kind = getattr(var.owner.op, "_print_name", (var.owner.op.name,))[0]
            raise NotMarginalised(
                f"'{self.owner(var)}' cannot be integrated out: it is built on a {kind} "
                "distribution, which is not Gaussian. Use Normal or StudentT steps, and a Normal "
                "or Flat start.",
                [self.owner(var)],
            )
        raise self._unknown(var)

    def _unknown(self, var: Variable) -> NotMarginalised:
        """Return the error for a node that no rule knows."""
        return self.refuse(
            var,
            f"the operation {var.owner.op} is not known to be linear in it, and is not part of a "
            "link that each observation applies by itself. Add, scale, sum and index the latents "
            "first, and apply the link last.",
        )

    def coefficients(self, var: Variable) -> Coefficients:
        """Return a tensor that must not depend on the latents.

        Products and indexing are followed, which finds the zeros of a matrix and leaves less to
        be worked out at each point.
        """
        if self.is_latent(var):
            raise self.refuse(
                var,
                "it scales another latent, so the two are not jointly Gaussian. Integrate out only "
                "one of them, with `latents`.",
            )
        if var not in self._coefficients:
            self._coefficients[var] = self._factorise(var)
        return self._coefficients[var]

    def _factorise(self, var: Variable) -> Coefficients:
        """Follow a tensor back to constants and to inputs of the table."""
        if not self.evaluator.roots(var):
            return Coefficients.known(self.evaluator.value(var))
        node = var.owner
        if (moved := movement(var, self.evaluator)) is not None:
            sources = [self.coefficients(x) for x in moved.sources]
            return Coefficients.joined(sources).map(lambda x: x[moved.positions])
        if node is not None and type(node.op).__name__ == "AllocDiag":
            return self.coefficients(self.inline(var))
        if isinstance(scalar_op(var), ps.Mul):
            return reduce(self.network.multiply, map(self.coefficients, node.inputs))
        whole = self.network.input(var, self.evaluator.shape(var))
        if node is not None and node.op == StackOp("root"):
            filled = _root_pattern(self.coefficients(node.inputs[0]).weight != 0)
            return Coefficients(whole.entry * filled, whole.weight * filled)
        return whole

    def standard_deviation(self, var: Variable) -> Coefficients:
        """Return coefficients that make the likelihood -inf where they are negative."""
        scale = self.coefficients(var)
        self.network.scales.append(scale)
        return scale


def _root_pattern(pattern: Mask) -> Mask:
    """Return where Cholesky factors may have entries, given that for matrices (stack, m, m)."""
    filled = np.tril(pattern | pattern.mT)
    for j in range(filled.shape[-1]):
        below = filled[:, j + 1 :, j]
        filled[:, j + 1 :, j + 1 :] |= np.tril(below[:, :, None] & below[:, None])
    return filled


def scalar_op(var: Variable) -> ps.ScalarOp | None:
    """Return the scalar Op of an elementwise node, or None."""
    is_elementwise = var.owner is not None and type(var.owner.op).__name__ == "Elemwise"
    return var.owner.op.scalar_op if is_elementwise else None
