"""The tracer that makes nodes of functions, and terms of the densities that are not Gaussian."""

from collections.abc import Collection, Iterable, Mapping, Sequence

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor import TensorType

from ..._arrays import Array, Ints
from ..._density.expression import signal
from ..._errors import NotMarginalised
from ..._graph.evaluator import RANDOM
from ..latents.affine_maps import AffineMap
from ..latents.tracer import Rule, Tracer, scalar_op
from ..model.gap_laws import is_joined, log_prior
from ..model.snapshot import Snapshot
from ..observations.terms import Source, TermBatch, read_terms
from . import matrices
from .loops import Loops, count_readers
from .sums import summands
from .support import support_of

#: A tensor with more readers than this, or a sum with more addends, is not read through. An
#: expression would repeat it, or have too many signals.
_MANY = 6
_STACKS = ("Join", "MakeVector")


class GeneralTracer(Tracer):
    """Traces any smooth function of the latents. `affine` still gives affine tensors only."""

    is_general = True

    def __init__(self, snapshot: Snapshot, latents: Collection[str], rules: Sequence[Rule]) -> None:
        super().__init__(snapshot, latents, rules)
        #: The functions, each with the `nodes` that it defines.
        self.functions: list[TermBatch] = []
        #: The latents that have flat shocks for their values, their densities, and the Jacobians of
        #: their transforms.
        self.by_density: list[str] = []
        self.priors: list[TermBatch] = []
        self.jacobians: list[TermBatch] = []
        #: Those shocks, with their initial values.
        self.starts: list[tuple[Ints, Array]] = []
        self._operands: dict[Variable, AffineMap] = {}
        self._written_out: dict[Variable, Variable | None] = {}

    def trace_model(self) -> None:
        """Trace the latents, and make nodes of the tensors that should not be read through."""
        loops = Loops(self.snapshot, list(self.latents.values()))
        self._settle_some(loops.level, loops.readers, 1 if loops.exist else _MANY)

    def prepare(self, outputs: Sequence[Variable]) -> None:
        variables = [x for node in toposort(outputs) for x in node.outputs]
        self._settle_some(variables, count_readers(outputs), _MANY)

    def _settle_some(
        self, variables: Iterable[Variable], readers: Mapping[Variable, int], most_readers: int
    ) -> None:
        """Go through some variables in order, which keeps the recursion of the rules shallow."""
        addends: dict[Variable, list[Variable]] = {}
        for var in variables:
            is_real = isinstance(var.type, TensorType) and var.dtype.startswith("float")
            if not is_real or not self.is_latent(var) or RANDOM in self.evaluator.roots(var):
                continue
            if var in self.latents:
                self.affine(var)
            if var.owner is not None and type(var.owner.op).__name__ in _STACKS:
                self._settle_items(var)
            if isinstance(scalar_op(var), ps.Add):
                parts = filter(self.is_latent, var.owner.inputs)
                addends[var] = [x for part in parts for x in addends.get(part, [part])]
            if readers.get(var, 0) > most_readers:
                self._settle(var, narrow=most_readers == 1)
                addends.pop(var, None)
            elif len(addends.get(var, ())) > _MANY and not self.is_affine(var):
                total = AffineMap.zero(self.evaluator.shape(var))
                self._maps[var] = sum(map(self.operand, self._all_addends(var)), total)
                self.settled.add(var)
                addends[var] = []

    def _settle_items(self, stack: Variable) -> None:
        """Make a stack of many tensors affine, or each would need an expression of its own."""
        items = [x for x in stack.owner.inputs if self.is_latent(x)]
        for item in items if len(items) > _MANY else ():
            if not self.is_affine(item):
                self._settle(item, narrow=False)

    def _all_addends(self, var: Variable) -> list[Variable]:
        if var in self.settled or not isinstance(scalar_op(var), ps.Add):
            return [var]
        return [x for part in var.owner.inputs for x in self._all_addends(part)]

    def _settle(self, var: Variable, narrow: bool) -> None:
        """Make a tensor a leaf for all that follows. If `narrow`, each element is one variable."""
        affine = self.operand(var)
        if narrow and np.count_nonzero(affine.variable) > affine.size:
            nodes = self.new_nodes(var)
            self.network.define(nodes, affine)
            affine = AffineMap.of(nodes)
        self._maps[var] = affine
        self.settled.add(var)

    def new_nodes(self, var: Variable) -> Ints:
        """Return a node for each element of a tensor. They have no time of their own."""
        return self.network.chain((1, *self.evaluator.shape(var)), self.owner(var))[0, ...]

    def operand(self, var: Variable) -> AffineMap:
        """Return a tensor as an affine map, in new nodes if it is not affine."""
        if self.is_affine(var) or RANDOM in self.evaluator.roots(var):
            return self.affine(var)
        if var not in self._operands:
            batches = self.terms_of(self.owner(var), var)
            nodes = self.new_nodes(var)
            for x in batches:
                own = nodes.ravel()[x.at]
                if x.log_density is signal(0):  # as where a window of lags moves on
                    self.network.define(own, x.signals[0])
                else:
                    self.functions.append(x._replace(nodes=own))
            self._operands[var] = AffineMap.of(nodes)
        return self._operands[var]

    def terms_of(self, name: str, var: Variable) -> list[TermBatch]:
        """Return the expressions for the elements of a tensor."""
        return read_terms(self, Source.of_tensor(name, var, self.evaluator.shape(var)))

    def summed(self, name: str, density: Variable) -> list[TermBatch]:
        """Return the terms whose sum is that of a log density."""
        parts = self.evaluator.rebuild(summands(self, density, pt.ones((), "float64")), {})
        return [batch for var in parts for batch in self.terms_of(name, var)]

    def written_out(self, var: Variable) -> Variable | None:
        if var not in self._written_out:
            plain = matrices.by_element(var, self.evaluator)
            self._written_out[var] = (
                None if plain is None else self.evaluator.rebuild([plain], {})[0]
            )
        return self._written_out[var]

    def _unknown(self, var: Variable) -> NotMarginalised:
        return self.refuse(
            var,
            f"the operation {var.owner.op} is not smooth in it, or its derivatives are not known "
            "here. Write it with sums, products and elementwise functions, or use ssm.sample.",
        )

    def _trace(self, var: Variable) -> AffineMap:
        """Trace a latent by its shocks if it is Gaussian, and otherwise by its density."""
        if var not in self.latents:
            return super()._trace(var)
        name = self.latents[var]
        x = self.snapshot.free[name]
        if not var.dtype.startswith("float") or is_joined(x.dist):
            raise self.refuse(var, "it is discrete, or has no density of its own. Use ssm.sample.")
        if x.has_plain_values and not x.any_law:
            try:
                return super()._trace(var)
            except NotMarginalised:
                pass
        return self._by_density(name)

    def _by_density(self, name: str) -> AffineMap:
        """Give a latent flat shocks for its unconstrained values, and terms for its density."""
        x = self.snapshot.free[name]
        evaluator = self.evaluator
        try:
            (density,) = evaluator.rebuild([log_prior(self.snapshot, name)], {})
        except NotImplementedError:
            raise self.refuse(x.placeholder, "PyMC has no log density for it.") from None
        transform = x.transform or support_of(x.placeholder, density, evaluator)
        (unconstrained,) = evaluator.rebuild([x._replace(transform=transform).unconstrained()], {})
        start = evaluator.value(unconstrained)
        shocks = self.network.shocks(start.shape, name, flat=True)
        self.starts.append((shocks, np.where(np.isfinite(start), start, 0.0)))

        affine = AffineMap.of(shocks)
        if transform is not None:
            arguments = (self.stand_in(affine, name), *x.dist.owner.inputs)
            graphs = [transform.backward(*arguments), transform.log_jac_det(*arguments)]
            natural, jacobian = evaluator.rebuild(graphs, {})
            affine = self.operand(natural)
            self.jacobians += self.summed(name, jacobian)
        self._maps[x.placeholder] = affine
        self.by_density.append(name)
        self.priors += self.summed(name, density)
        return affine
