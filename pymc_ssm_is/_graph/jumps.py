"""What a graph reads: all values, those that it reads periodically, and those only in jumps."""

from collections.abc import Iterable

import pytensor.scalar as ps
from pytensor.graph import Variable
from pytensor.graph.traversal import graph_inputs, walk

_ROUNDING = (ps.Floor, ps.Ceil, ps.Trunc, ps.RoundHalfToEven, ps.RoundHalfAwayFromZero, ps.Sign)
_PERIODIC = (ps.Sin, ps.Cos, ps.Tan, ps.Mod)
#: The Ops that read no more than the shape of their input.
_SHAPES = ("Shape", "Shape_i")


def _is_real(var: Variable) -> bool:
    return str(getattr(var, "dtype", "")).startswith("float")


def _read(var: Variable) -> list[Variable]:
    """Return the variables whose values this one is worked out from."""
    if var.owner is None or type(var.owner.op).__name__ in _SHAPES:
        return []
    return list(var.owner.inputs)


def _read_smoothly(var: Variable) -> list[Variable]:
    """Return those of them whose small changes can come through."""
    if not _is_real(var) or isinstance(
        getattr(getattr(var.owner, "op", None), "scalar_op", None), _ROUNDING
    ):
        return []
    return _read(var)


def values_read(outputs: Iterable[Variable]) -> set[Variable]:
    """Return the variables of a graph whose values matter, and not just their shapes."""
    return set(walk(outputs, _read))


def read_periodically(outputs: Iterable[Variable]) -> set[Variable]:
    """Return the variables that reach the outputs through a periodic function."""
    waves = [
        x
        for x in values_read(outputs)
        if isinstance(getattr(getattr(x.owner, "op", None), "scalar_op", None), _PERIODIC)
    ]
    return values_read(waves)


def only_in_jumps(outputs: Iterable[Variable]) -> set[Variable]:
    """Return the real inputs that reach the outputs through comparisons or rounding alone."""
    outputs = list(outputs)
    real = {x for x in graph_inputs(outputs) if _is_real(x)}
    return (real & values_read(outputs)) - set(walk(outputs, _read_smoothly))
