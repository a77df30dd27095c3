"""Copy a PyMC model into a `Snapshot`, refusing what cannot be copied faithfully."""

import contextlib
import copy
import itertools
import math
from collections.abc import Iterable, Iterator

import numpy as np
import pymc as pm
import pytensor
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.distributions.distribution import (
    PartialObservedRV,
    create_partial_observed_rv,
    support_point,
)
from pymc.distributions.shape_utils import change_dist_size
from pymc.distributions.transforms import _default_transform
from pymc.logprob.transforms import Transform
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph import Apply, Variable
from pytensor.graph.traversal import graph_inputs, toposort
from pytensor.tensor import TensorType
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.subtensor import Subtensor

from ..._arrays import Mask
from ..._compat import indices_of
from ..._errors import ModelError, NotMarginalised
from ..._graph.evaluator import RANDOM, Evaluator, constant_like
from ..._graph.jumps import values_read
from ..._hints import dim_timed_by, hints_of
from ..._processes.markov import chain_of, is_markov
from .named_dims import in_tensors
from .pymc_patches import first_loss, held, noted_loss, warn_if_unwatched
from .snapshot import DataPart, Free, InitialValue, Observed, Snapshot


def _initial_value(dist: Variable, initval: InitialValue, evaluator: Evaluator) -> np.ndarray:
    """Return the user's initial value, or else PyMC's support point, or else ones."""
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


def _is_constrained(x: Free, evaluator: Evaluator) -> bool:
    """Return whether a transform has another range than the one that PyMC would choose."""
    if x.transform is None:
        return False
    default = _default_transform(x.dist.owner.op, x.dist)
    if x.transform is default:
        return False
    if type(x.transform) is not type(default):
        return True
    shape = evaluator.shape(x.unconstrained())
    trial = pt.constant(np.cos(np.arange(math.prod(shape), dtype=float)).reshape(shape))
    own, usual = (y.backward(trial, *x.dist.owner.inputs) for y in (x.transform, default))
    return not np.array_equal(evaluator.value(own), evaluator.value(usual))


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
        dtype = value.dtype
        (value,) = value.owner.inputs
        if loss := first_loss(np.asarray(evaluator.value(value)), dtype):
            raise ModelError(
                f"PyMC casts the data of '{name}' to {dtype}, which cannot hold {loss.value} at "
                f"position {loss.position}. Give them as floats."
            )
    return data


def _root(value: Variable) -> Variable:
    """Return what PyMC made the data of an observed variable from."""
    while _is_cast(value) or (value.owner and type(value.owner.op).__name__ == "SpecifyShape"):
        value = value.owner.inputs[0]
    return value


def _source(model: pm.Model, value: Variable) -> DataPart | None:
    """Return the part of a `pm.Data` that holds these data, if one does."""
    root = _root(value)
    if root in model.data_vars:
        return DataPart(root.name)
    if root.owner and isinstance(root.owner.op, Subtensor):
        whole = _source(model, root.owner.inputs[0])
        index = indices_of(root.owner, lambda x: int(Evaluator().value(x)))
        return whole and DataPart(whole.name, (*whole.indices, index))
    return None


def _gaps_in(value: Variable) -> Mask:
    """Return where data are masked or NaN, as `pm.observe` and `pm.set_data` leave them."""
    data = held(_root(value))
    if not isinstance(data, np.ndarray):
        return np.zeros((), dtype=bool)
    return np.asarray(np.ma.getmaskarray(data) | np.isnan(np.ma.getdata(data)))


def _check_unmasked(model: pm.Model) -> None:
    """Refuse masked values anywhere but in observations: PyTensor reads what is under the mask."""
    for root in values_read([*model.basic_RVs, *model.deterministics, *model.potentials]):
        if np.ma.is_masked(held(root)):
            raise ModelError(
                f"{repr(root.name) if root.name else 'An array'} has masked values, which the "
                "model would read as they are. Fill them in, or give it a distribution with "
                "`observed=`, so that its gaps are integrated out."
            )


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


def own_generator(shared: SharedVariable) -> SharedVariable:
    """Return a copy of a random number generator, so that drawing leaves the user's as it was."""
    return pytensor.shared(copy.deepcopy(shared.get_value(borrow=True)), borrow=True)


def _random_nodes(model: pm.Model) -> list[Apply]:
    """Return the nodes of the random variables in the model's order, but with parents first."""
    position = {x: i for i, x in enumerate(model.named_vars.values())}
    nodes = dict.fromkeys(x.owner for x in sorted(model.basic_RVs, key=position.__getitem__))
    in_order: dict[Apply, None] = {}
    for node in nodes:
        in_order |= dict.fromkeys(x for x in toposort(node.outputs[-1:]) if x in nodes)
    return list(in_order)


class _Copier:
    """Copies a model's variables one by one, parents first."""

    def __init__(self, model: pm.Model, outputs: list[Variable]) -> None:
        self.model = model
        self.evaluator = Evaluator()
        self.free: dict[str, Free] = {}
        self.observed: dict[str, Observed] = {}
        #: The variables that were split at their gaps here, each put together again.
        self.joined: dict[str, Variable] = {}
        self.sources: dict[SharedVariable, np.ndarray] = {}
        #: From the model's variables to ours.
        self._new: dict[Variable, Variable] = {}
        for root in graph_inputs(outputs):
            if isinstance(root, SharedVariable):
                self._fix(root)

    def _fix(self, shared: SharedVariable) -> None:
        if isinstance(shared.type, RandomType):
            self._new[shared] = own_generator(shared)
        else:
            self._new[shared] = constant_like(shared, shared.get_value())
            self.sources[shared] = copy.copy(shared.get_value(borrow=True))  # with any mask

    def copy(self, variables: Iterable[Variable]) -> list[Variable]:
        return self.evaluator.rebuild(variables, self._new)

    def by_name(self, variables: Iterable[Variable]) -> dict[str, Variable]:
        return {x.name: self.copy([x])[0] for x in variables}

    def add_node(self, node: Apply) -> None:
        """Copy the random variables that one node draws."""
        model = self.model
        known = len(self._new)
        with fitting_shapes(next(x.name for x in node.outputs if x in model.basic_RVs)):
            if isinstance(node.op, pm.Interpolated):  # whose density needs its table as constants
                for x in node.op.dist_params(node):
                    self._new[x] = constant_like(x, self.evaluator.value(self.copy([x])[0]))
            dists = self.copy(node.outputs)
            for x in dists[0].owner.inputs:  # a parameter that cannot be worked out fails here
                if RANDOM not in self.evaluator.roots(x):
                    self.evaluator.value(x)
        # To PyMC an unnamed `.dist()` is a law, so each variable that uses it has its own draws.
        added = list(itertools.islice(reversed(self._new), len(self._new) - known))
        for x in added:
            if RANDOM in self.evaluator.roots(self._new[x]):
                del self._new[x]
        for rv, dist in zip(node.outputs, dists, strict=True):
            if rv in model.free_RVs:
                self._add_free(rv, dist)
            elif rv in model.observed_RVs:
                self._add_observed(rv, dist)

    def _add_free(self, rv: Variable, dist: Variable) -> None:
        """Replace a free variable by a placeholder that holds its initial value."""
        initval = self.model.rvs_to_initial_values.get(rv)
        if isinstance(initval, Variable):
            (initval,) = self.copy([initval])
        placeholder = self._new[rv] = rv.type(name=rv.name)
        self._register(placeholder, dist, self.model.rvs_to_transforms[rv], initval)
        self.free[rv.name] = self.free[rv.name]._replace(hints=hints_of(rv))

    def _register(
        self,
        placeholder: Variable,
        dist: Variable,
        transform: Transform | None,
        initval: InitialValue,
    ) -> None:
        evaluator = self.evaluator
        op = dist.owner.op
        if isinstance(op, PartialObservedRV):  # whose shape has no formula
            _, gaps, *_ = dist.owner.inputs
            evaluator.known[dist] = np.zeros(evaluator.value(gaps).sum())
        if is_markov(op):  # whose lengths follow its size. PyTensor would be slow to infer them.
            shape = [int(evaluator.value(x)) for x in dist.owner.inputs[1 : 1 + dist.ndim]]
            evaluator.known[dist] = np.zeros(shape, dist.dtype)
        chain = chain_of(dist, evaluator)
        start = 0 if chain and initval is None else initval  # its support point is a long scan
        evaluator.known[placeholder] = _initial_value(dist, start, evaluator)
        any_law = bool(chain) or is_markov(op) or isinstance(op, pm.EulerMaruyama)
        x = Free(placeholder, dist, transform, initval, any_law, chain=chain)
        self.free[placeholder.name] = x._replace(is_constrained=_is_constrained(x, evaluator))

    def _add_observed(self, rv: Variable, dist: Variable) -> None:
        """Replace an observed variable by its data."""
        original = self.model.rvs_to_values[rv]
        (value,) = self.copy([original])
        data = _data(rv.name, original, value, self.evaluator)
        if (gaps := _gaps_in(original)).any():
            value = self._split(rv.name, dist, data, gaps)
        else:
            self.observed[rv.name] = Observed(dist, data, _source(self.model, original))
        self._new[rv] = value

    def _split(self, name: str, dist: Variable, data: np.ndarray, gaps: Mask) -> Variable:
        """Split a variable at its gaps as `observed=` does, and return the two parts joined."""
        if self.evaluator.shape(dist) != gaps.shape:
            dist = change_dist_size(dist, gaps.shape[: gaps.ndim - dist.owner.op.ndim_supp])
        with fitting_shapes(name):
            (seen_part, seen), (gap_part, _), _ = create_partial_observed_rv(dist, gaps)
            gaps = ~self.evaluator.value(pt.as_tensor(seen))  # of whole vectors, if only those miss
            seen_part, gap_part = self.evaluator.rebuild([seen_part, gap_part], {})
        placeholder = gap_part.type(name=f"{name}_unobserved")
        transform = _default_transform(gap_part.owner.op, gap_part)
        self._register(placeholder, gap_part, transform, None)
        self.observed[f"{name}_observed"] = Observed(seen_part, data[~gaps])
        self.joined[name] = pt.constant(np.nan_to_num(data))[gaps].set(placeholder)
        return self.joined[name]


def take_snapshot(model: pm.Model) -> Snapshot:
    """Return a private copy of a model, at the data that it holds now."""
    model = in_tensors(model)
    named = [*model.basic_RVs, *model.deterministics, *model.potentials, *model.data_vars]
    for var in named:
        if not isinstance(var.type, TensorType):
            raise NotMarginalised(
                f"'{var.name}' is not an ordinary tensor. Give sparse data as a dense array."
            )
    _check_unmasked(model)
    warn_if_unwatched([x.name for x in model.observed_RVs if not x.dtype.startswith("float")])

    values = [model.rvs_to_values[x] for x in model.observed_RVs]
    initvals = [x for x in model.rvs_to_initial_values.values() if isinstance(x, Variable)]
    copier = _Copier(model, [*named, *values, *initvals, *model.dim_lengths.values()])
    for node in _random_nodes(model):
        copier.add_node(node)

    evaluator = copier.evaluator
    lengths = dict(zip(model.dim_lengths, copier.copy(model.dim_lengths.values()), strict=True))
    data = copier.by_name(model.data_vars)
    only_observed = set(graph_inputs(values)) - set(graph_inputs(model.basic_RVs))
    return Snapshot(
        free=copier.free,
        observed=copier.observed,
        deterministics=copier.joined | copier.by_name(model.deterministics),
        potentials=copier.by_name(model.potentials),
        data=data,
        constants={k: evaluator.value(x) for k, x in data.items() if model[k] not in only_observed},
        dims={name: tuple(dims) for name, dims in model.named_vars_to_dims.items()},
        coords=dict(model.coords),
        lengths={dim: int(evaluator.value(n)) for dim, n in lengths.items()},
        evaluator=evaluator,
        sources=copier.sources,
        sizes={n: dim for dim, n in lengths.items()},
        times={x.name: dim for x in model.data_vars if (dim := dim_timed_by(x))},
    )
