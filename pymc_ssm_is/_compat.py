"""Every difference between PyMC 5 (PyTensor 2, ArviZ 0) and PyMC 6 (PyTensor 3, ArviZ 1)."""

import functools
import importlib
import importlib.util
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pandas.tseries import frequencies
from pytensor.graph import Apply, Op, Variable
from pytensor.tensor import subtensor
from pytensor.tensor.type_other import NoneTypeT, SliceType

from ._types import Groups, Result

PYMC6 = int(pm.__version__.split(".")[0]) >= 6
_CONDITIONAL = "conditional.op" if importlib.util.find_spec("pytensor.conditional") else "ifelse"
IfElse = importlib.import_module(f"pytensor.{_CONDITIONAL}").IfElse  # it moved within PyTensor 3

_EMPTY = xr.Dataset()


def _linked(groups: Mapping[str, xr.Dataset]) -> xr.DataTree:
    """Return a tree of these groups, without xarray's check that each aligns with the root.

    The root is empty, and that check takes a fifth of the time of a small fit.
    """
    root = xr.DataTree(_EMPTY)
    for name, x in groups.items():
        child = root._children[name] = xr.DataTree(x, name=name)
        child._parent = root
    return root


@functools.cache
def _can_link() -> bool:
    """Return whether this xarray holds a tree in the private attributes that `_linked` sets."""
    groups = {"a": xr.Dataset({"x": 0})}
    try:
        ours, theirs = _linked(groups), xr.DataTree.from_dict(groups)
        return ours.identical(theirs) and ours["a"].root is ours and ours["a"].path == "/a"
    except (AttributeError, KeyError, TypeError):
        return False


def make_result(groups: Mapping[str, xr.Dataset], attrs: Mapping[str, object]) -> Result:
    """Return what `pm.sample` would, holding these groups."""
    if PYMC6:
        result = _linked(groups) if _can_link() else xr.DataTree.from_dict(groups)
    else:
        result = az.InferenceData(**groups)
    result.attrs = dict(attrs)
    return result


def groups_of(result: Result) -> Groups | None:
    """Return the groups of a result, or None if it is not one."""
    if isinstance(result, xr.DataTree):
        return {name: node.to_dataset() for name, node in result.children.items()}
    if not PYMC6 and isinstance(result, az.InferenceData):
        return {name: result[name] for name in result.groups()}
    return None


def pareto_k(log_weights: np.ndarray) -> float:
    """Return ArviZ's Pareto shape of the right tail, or infinity if that has too few values."""
    if not PYMC6:
        return float(az.psislw(log_weights.copy())[1])
    from arviz_stats.base import array_stats

    try:
        return float(array_stats.psislw(-log_weights)[1])  # it expects log-likelihoods
    except ValueError:
        return np.inf


def nutpie_options(options: dict[str, Any]) -> dict[str, Any]:
    """Return keywords for `pm.sample` under which nutpie gets the same settings on both lines."""
    if PYMC6:
        return options
    settings = {"cores": options["cores"]}
    settings["save_warmup"] = not options.get("discard_tuned_samples", True)
    for name, value in options.get("nuts", {}).items():
        if name != "target_accept":  # the only one that PyMC 5 hands on from `nuts`
            settings["maxdepth" if name == "max_treedepth" else name] = value
    return options | {"nuts_sampler_kwargs": settings}


def frequency(dates: pd.DatetimeIndex) -> str | pd.DateOffset | None:
    """Return the regular step of some dates, or None."""
    # Where pandas has both, `infer_freq` warns that it will return an offset. A filter for that
    # would not be safe on threads.
    infer = getattr(frequencies, "infer_freq_str", pd.infer_freq)
    return infer(dates) if len(dates) > 2 else None


def standard_normal(rng: Variable, size: Sequence[Variable | int]) -> tuple[Variable, Variable]:
    """Return the next state of the generator, and the draws."""
    next_rng, draws = pt.random.normal.make_node(rng, size, 0.0, 1.0).outputs
    return next_rng, draws


def indices_of(node: Apply, convert: Callable[[Variable], object]) -> tuple[Any, ...]:
    """Return the indices of a `Subtensor` or `IncSubtensor` of any kind, as `x[...]` takes them."""
    given = node.inputs[2 if "Inc" in type(node.op).__name__ else 1 :]
    positions = getattr(node.op, "idx_list", None)

    def plain(index: Any) -> object:
        """Return an index as a slice, None or what `convert` makes of a variable."""
        if isinstance(index, slice):
            return slice(plain(index.start), plain(index.stop), plain(index.step))
        if isinstance(getattr(index, "type", None), SliceType):
            return plain(slice(*index.owner.inputs) if index.owner else index.data)
        if isinstance(getattr(index, "type", None), NoneTypeT):
            return None
        return convert(index) if isinstance(index, Variable) else index

    indices = given if positions is None else subtensor.indices_from_subtensor(given, positions)
    return tuple(map(plain, indices))


#: Where an Op's `perform` puts its results: a list of one item for each output.
OutputStorage: TypeAlias = Sequence[list[np.ndarray | None]]
#: A shape as shape inference sees it.
SymbolicShape: TypeAlias = tuple[Variable | int, ...]


def inferred_shapes(node: Apply) -> Sequence[SymbolicShape | None]:
    """Return the shapes of a node's outputs, by its Op's own formula."""
    shapes = [tuple(x.shape) if isinstance(x.type, pt.TensorType) else None for x in node.inputs]
    arguments = (node, shapes) if PYMC6 else (None, node, shapes)
    return list(node.op.infer_shape(*arguments))


class DifferentiableOp(Op):
    """An Op that defines `pullback`, which PyTensor 2 calls `L_op`."""

    if not PYMC6:

        def L_op(
            self,
            inputs: Sequence[Variable],
            outputs: Sequence[Variable],
            output_grads: Sequence[Variable],
        ) -> list[Variable]:
            return self.pullback(inputs, outputs, output_grads)

    def infer_shape(self, *args: Any) -> Sequence[SymbolicShape]:
        return self.output_shapes(args[-1])  # PyTensor 2 passes the graph first

    def output_shapes(self, input_shapes: Sequence[SymbolicShape]) -> Sequence[SymbolicShape]:
        raise NotImplementedError
