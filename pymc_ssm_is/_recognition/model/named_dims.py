"""A model that is written with `pymc.dims`, as the same model in ordinary tensors.

PyTensor rewrites operations on named dimensions into positional ones when it compiles. The same
rewrites are applied here to each variable, which is then registered under its name and dims.
"""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.transforms import _default_transform
from pytensor.compile.ops import ViewOp
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph import Constant, Variable, clone_replace, graph_replace, rewrite_graph
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorType
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.sharedvar import TensorSharedVariable

from ..._errors import NotMarginalised
from ..._graph.evaluator import is_random

_WAY_OUT = "Write it with pm.* and `dims`."


def _has_dims(var: Variable) -> bool:
    return type(var.type).__name__ == "XTensorType"


def _tensor_type(var: Variable) -> TensorType:
    return TensorType(var.type.dtype, var.type.shape)


def _like(var: Variable, tensor: Variable) -> Variable:
    """Return a tensor with the type of a variable, and so with any dims of that."""
    if not _has_dims(var):
        return tensor
    from pytensor.xtensor.basic import xtensor_from_tensor  # which warns that it is experimental

    return xtensor_from_tensor(tensor, var.type.dims)


def _generators(graph: Variable) -> list[Variable]:
    """Return the generators in a graph that are cast from those of named dimensions."""
    return [x for x in ancestors([graph]) if x.owner and type(x.owner.op).__name__ == "XRNGToRNG"]


def _untransposed(name: str, rv: Variable) -> Variable:
    """Return a random variable whose axes are put in another order as one that has that order."""
    order = np.arange(rv.ndim)
    while isinstance(rv.owner.op, DimShuffle) and rv.owner.op.is_transpose:
        order = np.array(rv.owner.op.new_order, dtype=int)[order]
        (rv,) = rv.owner.inputs
    if not is_random(rv.owner):
        raise NotMarginalised(f"'{name}' has a distribution that only pymc.dims has. {_WAY_OUT}")
    moved = np.flatnonzero(order != np.arange(rv.ndim))
    if not moved.size:
        return rv
    op = rv.owner.op
    batch = order[: rv.ndim - op.ndim_supp]
    if moved.max() >= batch.size:
        raise NotMarginalised(f"'{name}' does not have its core dims last. Put them there.")
    new = {}
    size = op.size_param(rv.owner)
    if isinstance(size.type, TensorType):
        new[size] = pt.stack([size[i] for i in batch])
    for x, core in zip(op.dist_params(rv.owner), op.ndims_params, strict=True):
        padded = pt.atleast_Nd(x, n=batch.size + core)
        new[x] = padded.transpose(*batch, *range(batch.size, padded.ndim))
    if hasattr(op, "rv_op"):
        return op.rv_op(*(new[x] for x in op.dist_params(rv.owner)), size=new.get(size))
    return op.make_node(*(new.get(x, x) for x in rv.owner.inputs)).outputs[rv.index]


class _Lowering:
    """Copies one variable after another into a new model."""

    def __init__(self, model: pm.Model) -> None:
        self._old = model
        self.new = pm.Model(model=None)
        for dim, length in model.dim_lengths.items():
            self.new.add_coord(dim, model.coords[dim], length=length)
        #: From the variables that are done to their ordinary tensors.
        self._done: dict[Variable, Variable] = {}

    def _root(self, root: Variable) -> Variable:
        """Return data as a tensor. One that `pm.set_data` can change has the same storage."""
        if root not in self._done:
            if isinstance(root, SharedVariable):
                kind = _tensor_type(root)
                own = TensorSharedVariable(kind, None, None, None, root.container, root.name)
            else:
                own = pt.constant(root.data)
            self._done[root] = own
        return self._done[root]

    def _lowered(self, var: Variable) -> Variable:
        """Return a graph in ordinary tensors, on the variables of the new model."""
        if var in self._done:
            return self._done[var]
        if var.owner and type(var.owner.op) is ViewOp:  # of a Deterministic, which no rewrite takes
            return self._lowered(var.owner.inputs[0])
        read = list(ancestors([var], blockers=self._done))
        leaves = {x: self._done[x] for x in read if x in self._done}
        leaves |= {x: self._root(x) for x in read if _has_dims(x) and not x.owner}
        # Rewrites work in place, so they get a copy on placeholders.
        stand_ins = {x: y if isinstance(y, Constant) else y.type() for x, y in leaves.items()}
        whole = var.values if _has_dims(var) else var.copy()
        (graph,) = graph_replace([whole], {x: _like(x, y) for x, y in stand_ins.items()})
        # PyTensor 2 would copy the placeholders too, if it were to make that copy itself.
        graph = rewrite_graph(clone_replace(graph), include=("lower_xtensor",), clone=False)
        if not _has_dims(var):
            (graph,) = graph.owner.inputs
        back = {y: leaves[x] for x, y in stand_ins.items() if not isinstance(y, Constant)}
        back |= {x: pytensor.shared(np.random.default_rng(0)) for x in _generators(graph)}
        return back[graph] if graph in back else graph_replace([graph], back, strict=False)[0]

    def _check_transform(self, var: Variable, rv: Variable) -> None:
        own, usual = self._old.rvs_to_transforms[var], _default_transform(rv.owner.op, rv)
        if own is not None and _has_dims(var) and own.name != getattr(usual, "name", None):
            raise NotMarginalised(f"'{var.name}' has a transform of pymc.dims. {_WAY_OUT}")

    def _random(self, var: Variable, dims: tuple[str | None, ...] | None) -> Variable:
        old = self._old
        rv = _untransposed(var.name, self._lowered(var))
        if var in old.observed_RVs:
            data = self._lowered(old.rvs_to_values[var])
            return self.new.register_rv(rv, var.name, observed=data, dims=dims)
        self._check_transform(var, rv)
        transform = old.rvs_to_transforms[var]
        if transform is not None and _has_dims(var):
            transform = _default_transform(rv.owner.op, rv)
        start = old.rvs_to_initial_values[var]
        start = self._lowered(start) if isinstance(start, Variable) else start
        return self.new.register_rv(
            rv, var.name, dims=dims, default_transform=transform, initval=start
        )

    def add(self, var: Variable) -> None:
        """Copy a variable of the model, whose parents are done."""
        old, new = self._old, self.new
        dims = old.named_vars_to_dims.get(var.name)
        if var in old.basic_RVs:
            own = self._random(var, dims)
        elif var in old.data_vars:
            own = self._root(var) if _has_dims(var) else var
            new.register_data_var(own, dims=dims)
        else:
            register = pm.Potential if var in old.potentials else pm.Deterministic
            own = register(var.name, self._lowered(var).copy(), model=new, dims=dims)
        self._done[var] = own


def in_tensors(model: pm.Model) -> pm.Model:
    """Return the model itself, or a copy if any of its variables has named dimensions."""
    variables = list(model.named_vars.values())
    if not any(map(_has_dims, variables)):
        return model
    lowering = _Lowering(model)
    for var in variables:
        lowering.add(var)
    return lowering.new
